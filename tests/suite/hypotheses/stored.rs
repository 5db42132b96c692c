//! What an undo keeps of its hypothesis.

use super::shop::{BOTH, MEANT, live, shop, undo, world};
use upprov_tests::release::run_script;
use upprov_tests::{Db, Tracking, assert_sound};

#[test]
fn each_survives_dump_and_restore() {
    for tracking in BOTH {
        let db = shop(tracking);
        db.labelled("sale", "UPDATE products SET stock = stock - 1 WHERE id = 2; UPDATE takings SET total = total + 50");
        db.labelled("rise", "UPDATE products SET price = price + 2");
        db.labelled("typo", "UPDATE products SET price = 0");
        undo(
            &db,
            "kept",
            "prov_without('tx#1.2') || prov_keeping('payments')",
        );
        undo(&db, "aborted", "prov_aborting(prov_without('tx#1.1'))");
        undo(
            &db,
            "replaced",
            "prov_instead('typo', 'UPDATE products SET price = price * 2')",
        );
        let saved = "(SELECT v FROM saved)";
        db.run("CREATE TABLE saved AS SELECT prov_without('kept') || prov_keeping('takings') AS v");

        let restored = Db::bare("");
        run_script(&restored, &db.tool("pg_dump", &[]));
        for db in [&db, &restored] {
            for (valuation, expected) in [
                ("'{}'", "{24,44}|{1,1}|2"),
                ("prov_without('rise')", "{20,40}|{1,1}|2"),
                ("prov_without('typo')", "{12,22}|{1,1}|2"),
                ("prov_without('oops')", "{24,44}|{1,1}|2"),
                ("prov_without('kept')", "{6,6}|{1,1}|2"),
                ("prov_without('aborted')", "{24,44}|{1,1}|52"),
                ("prov_without('replaced')", "{0,0}|{1,1}|2"),
                (saved, "{6,6}|{1,1}|2"),
            ] {
                assert_eq!(world(db, valuation), expected, "{valuation}");
            }
            undo(db, "back", "prov_without('kept', 'aborted', 'replaced')");
            assert_eq!(live(db), "{0,0}|{1,1}|52");
            assert_eq!(
                world(db, "prov_without('oops', 'typo', 'sale')"),
                "{12,22}|{10,20}|30"
            );
            assert_sound(db);
        }
    }
}

#[test]
fn the_view_shows_the_call() {
    let db = shop(Tracking::WithColumn);
    let valuation = format!("prov_without('tx#1.1') || {MEANT} || prov_keeping('payments')");
    undo(&db, "repair", &valuation);
    let shown = db.value("SELECT DISTINCT sql FROM prov_statements WHERE transaction = 'repair'");
    for call in valuation.split(" || ") {
        assert!(shown.contains(call), "{shown}");
    }
}

#[test]
fn its_sql_follows_a_rename_but_not_a_new_function() {
    let db = shop(Tracking::WithColumn);
    let define = |factor| {
        db.run(&format!(
            "CREATE OR REPLACE FUNCTION scaled(n int) RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN n * {factor}; END'"
        ))
    };
    define(2);
    db.labelled("rise", "UPDATE products SET stock = stock + 2");
    db.labelled("typo", "UPDATE products SET price = 0");
    undo(
        &db,
        "repair",
        "prov_instead('typo', 'UPDATE products SET price = scaled(stock)')",
    );
    db.run("ALTER TABLE products RENAME stock TO held");
    assert_eq!(world(&db, "prov_without('rise')"), "{2,4}|{1,1}|2");
    define(3);
    let kinds = db.bag("SELECT DISTINCT kind FROM prov_caveats(prov_without('rise'))");
    assert_eq!(kinds, ["by-effect"]);
    assert_eq!(world(&db, "prov_without('paid')"), "{6,8}|NULL|0");
}

#[test]
fn no_secret_is_stored() {
    let db = Db::new();
    db.run(
        "CREATE EXTENSION pgcrypto;
         CREATE TABLE users (id int PRIMARY KEY, hash bytea, token text);
         INSERT INTO users VALUES (1); SELECT prov_track('users'), prov_exclude('users', 'token')",
    );
    db.labelled("oops", "UPDATE users SET hash = ''");
    db.fails(
        "SELECT prov_undo(prov_instead('oops', $$UPDATE users SET token = 'sesame'$$))",
        "0A000",
    );
    undo(
        &db,
        "repair",
        "prov_instead('oops', $$UPDATE users SET hash = digest('sesame', 'md5')$$)",
    );
    assert_eq!(
        db.value("SELECT hash = digest('sesame', 'md5') FROM users"),
        "t"
    );
    let (dump, in_hex) = (
        db.tool("pg_dump", &[]),
        db.value("SELECT encode('sesame', 'hex')"),
    );
    assert!(!dump.contains("sesame") && !dump.contains(&in_hex));
}

#[test]
fn annotations_show_a_command_that_is_off_and_warn_of_the_rest() {
    let db = shop(Tracking::WithColumn);
    let holding =
        "SELECT id, price, stock FROM prov_annotated(NULL::products) WHERE prov_eval(prov, '{}')";
    undo(&db, "first", "prov_without('tx#1.1')");
    assert_eq!(db.bag(holding), ["1|1|1", "2|1|0"]);
    assert_eq!(db.warnings(), []);
    undo(&db, "second", MEANT);
    for sql in [holding, "SELECT prov_expand(prov) FROM products"] {
        db.run(sql);
        assert!(db.warnings()[0].mentions("Undo second"));
    }
    assert_eq!(
        db.value("SELECT bool_and(prov_eval(prov, '{}')) FROM products"),
        "t"
    );
}

#[test]
fn it_outlasts_forgetting_and_untracking() {
    for tracking in BOTH {
        let db = shop(tracking);
        db.labelled("rise", "UPDATE products SET stock = stock + 2");
        db.labelled("typo", "UPDATE products SET price = 0");
        let sql = "prov_instead('typo', 'UPDATE products SET price = stock')";
        undo(&db, "repair", &format!("{sql} || prov_keeping('payments')"));
        let forget = |name| {
            db.run(&format!(
                "SELECT prov_forget(committed_at - interval '1 microsecond') FROM prov_transactions WHERE name = '{name}'"
            ))
        };
        forget("rise");
        assert_eq!(world(&db, "prov_without('rise')"), "{1,2}|{1,1}|2");
        // What it replaced stays as long as it does.
        forget("repair");
        db.run("SELECT prov_untrack('payments')");
        let prices = |name| {
            db.bag(&format!(
                "SELECT price FROM prov_what_if(NULL::products, prov_without('{name}'))"
            ))
        };
        assert_eq!(prices("repair"), ["0", "0"]);
        assert_eq!(prices("typo"), ["1", "1"]);
        db.run("SELECT prov_forget(clock_timestamp())");
        assert_eq!(db.value("SELECT count(*) FROM upprov.undos"), "0");
        assert_sound(&db);
    }
}
