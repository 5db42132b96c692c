//! `WHERE CURRENT OF` in a routine.

use upprov_tests::Scenario;

const PLAIN: &str = "CREATE TABLE item (id int, v int);";
const PARTITIONED: &str = "CREATE TABLE item (id int, v int) PARTITION BY LIST (id);
    CREATE TABLE odd PARTITION OF item FOR VALUES IN (1, 3); CREATE TABLE even PARTITION OF item DEFAULT;";

fn history(table: &str, lock: &str, body: &str) -> Scenario {
    let rows = "INSERT INTO item VALUES (1, 10), (2, 20), (3, 30), (4, 40)";
    let s = Scenario::new(&format!("{table} {rows}"), &["item"]);
    s.commit(
        "slip",
        "UPDATE item SET v = 99 WHERE id = 1; DELETE FROM item WHERE id = 2",
    );
    s.commit(
        "sweep",
        &format!("DO $$ DECLARE c CURSOR FOR SELECT id FROM item WHERE v < 35 {lock}; BEGIN {body}; END $$"),
    );
    s
}

const RAISE: &str = "UPDATE item SET v = v + 1 WHERE CURRENT OF c";

#[test]
fn it_meets_real_rows_and_those_in_memory() {
    for table in [PLAIN, PARTITIONED] {
        let body = format!(
            "SET LOCAL enable_seqscan = off; FOR r IN c LOOP {RAISE}; END LOOP; c := 'named';
             FOR r IN c LOOP IF r.id = 1 THEN EXECUTE 'DELETE FROM item WHERE CURRENT OF named'; END IF; END LOOP"
        );
        let s = history(table, "FOR UPDATE", &body);
        s.assert_exact();
        s.assert_undoes(&["slip"]);
        assert_eq!(s.live("item"), ["2|21", "3|31", "4|40"]);
    }
}

#[test]
fn a_row_that_is_not_locked_or_has_changed_is_a_caveat() {
    for (lock, writes) in [
        ("", RAISE.into()),
        ("FOR UPDATE", format!("{RAISE}; {RAISE}")),
    ] {
        let s = history(PLAIN, lock, &format!("FOR r IN c LOOP {writes}; END LOOP"));
        let caveats = s.rows("SELECT * FROM prov_caveats(prov_without('slip'))");
        assert!(
            caveats
                .iter()
                .any(|it| it.contains("uses WHERE CURRENT OF")),
            "{caveats:#?}"
        );
        s.assert_exact_or_warned();
    }
}
