//! One row that is updated again and again, so that its possible versions double each time.

use upprov_tests::examples::accounts;
use upprov_tests::{Db, assert_sound};

/// Transaction `d<i>` sets account 1's balance to `value`, for each `i`. Returns the largest size
/// that its `prov` had, stored or printed.
fn update_each(db: &Db, range: &str, value: &str) -> u32 {
    db.run(&format!(
        "DO $$ DECLARE largest int = 0; BEGIN
           FOR i IN {range} LOOP
             PERFORM set_config('upprov.label', 'd' || i, true);
             UPDATE accounts SET balance = {value} WHERE id = 1
             RETURNING greatest(largest, pg_column_size(prov), length(prov::text)) INTO largest;
             COMMIT;
           END LOOP;
           PERFORM set_config('test.largest', largest::text, false);
         END $$"
    ));
    db.value("SHOW test.largest").parse().unwrap()
}

#[test]
fn ten_thousand_updates_of_one_row() {
    let db = accounts();
    let mut growth = Vec::new();
    for range in ["1..2500", "2501..5000", "5001..7500", "7501..10000"] {
        let before = db.history_bytes();
        let largest = update_each(&db, range, "balance + i");
        assert!(largest < 200, "prov took {largest} bytes in {range}");
        growth.push(db.history_bytes() - before);
    }
    assert!(
        growth[0] > 0 && growth[3] * 4 <= growth[0] * 5,
        "{growth:?}"
    );

    let today = 100 + 10_000 * 10_001 / 2;
    assert_eq!(db.live("accounts")[0], format!("1|{today}"));
    for i in [1, 5000, 10_000] {
        let world = db.what_if("accounts", &[&format!("d{i}")]);
        assert_eq!(world, [&format!("1|{}", today - i), "2|200", "3|300"]);
    }
    let survivors = "SELECT id FROM accounts WHERE prov_eval(prov, prov_without('d1'))";
    assert_eq!(db.bag(survivors), ["2", "3"]);
    let versions = "SELECT count(*) FROM accounts, prov_history(prov) WHERE id = 1";
    assert_eq!(db.value(versions), "10001");
    assert_sound(&db);
}

#[test]
fn sets_and_trust_follow_the_length_of_the_history() {
    let db = accounts();
    update_each(&db, "1..1000", "balance + i");
    db.labelled(
        "cap",
        "UPDATE accounts SET balance = least(balance, 500590)",
    );
    // Only a world that misses at most 10 of the deposited 500,500 still reaches the cap.
    let on_account = |call: &str| db.value(&format!("SELECT {call} FROM accounts WHERE id = 1"));
    assert_eq!(
        on_account(
            r#"prov_eval_set(prov, '{"d3": ["DE", "IL"], "d8": ["IL", "US"], "d900": ["DE", "US"]}',
                             '{DE,FR,IL,US}')"#
        ),
        "{DE,US}"
    );
    let scores = r#"'{"d4": 0.2, "d6": 0.4, "d1": 0.6}'"#;
    assert_eq!(
        on_account(&format!("prov_eval_trust(prov, {scores}, 0.5)")),
        "t"
    );
    assert_eq!(
        on_account(&format!("prov_eval_trust(prov, {scores}, 0.7)")),
        "f"
    );
}

#[test]
fn writing_every_version_out_stops_at_the_limit() {
    let db = accounts();
    update_each(&db, "0..19", "balance + (1 << i)");
    assert_eq!(db.value("SHOW upprov.max_versions"), "10000");
    for sql in [
        "SELECT count(*) FROM prov_annotated(NULL::accounts)",
        "SELECT count(prov_expand(prov)) FROM accounts",
    ] {
        let error = db.fails(sql, "54000");
        assert!(error.mentions("prov_what_if"), "{error:#?}");
    }
    db.run("SET upprov.max_versions = 2");
    let balance = 100 + (1 << 20) - 2;
    assert_eq!(db.what_if("accounts", &["d0"])[0], format!("1|{balance}"));
}

#[test]
fn the_limit_counts_the_versions_of_one_row() {
    let db = accounts();
    update_each(&db, "0..3", "balance + (1 << i)");
    let tuples = "SELECT count(*) FROM prov_annotated(NULL::accounts)";
    db.run("SET upprov.max_versions = 16");
    assert_eq!(db.value(tuples), "18");
    db.run("SET upprov.max_versions = 15");
    db.fails(tuples, "54000");
}

#[test]
fn thirty_constants_give_a_huge_tree_but_a_small_value() {
    let db = accounts();
    assert!(update_each(&db, "1..30", "i") < 200);
    assert_eq!(
        db.value(
            "SELECT prov_size(e) > 1e9, length(e::text) < 100000, e::text::upexpr = e,
                    prov_eval(e, prov_without('d29')), prov_eval(e, prov_without('d30'))
             FROM accounts, prov_expand(prov) e WHERE id = 1"
        ),
        "t|t|t|t|f"
    );
}
