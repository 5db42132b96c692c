//! What each hypothesis means.

use super::shop::{BOTH, MEANT, live, shop, undo, world};
use upprov_tests::{Db, Tracking, assert_sound};

#[test]
fn each_gives_its_world() {
    for tracking in BOTH {
        let db = shop(tracking);
        let kept = format!("{MEANT} || prov_keeping('payments')");
        for (valuation, expected) in [
            ("prov_without('tx#1.1')", "{1,1}|{1,1}|2"),
            ("prov_without('tx#1.2')", "{10,20}|{10,20}|30"),
            ("prov_without('tx#2.1')", "{1,1}|NULL|0"),
            (MEANT, "{10,1}|{10,1}|11"),
            (&kept, "{10,1}|{1,1}|2"),
            ("prov_keeping('payments', 'takings')", "{1,1}|{1,1}|2"),
            (
                "prov_instead('oops', 'UPDATE products SET price = 3 -- first',
                    'UPDATE products SET price = price * id; DO $$ BEGIN NULL; END $$;')",
                "{3,6}|{3,6}|9",
            ),
        ] {
            assert_eq!(world(&db, valuation), expected, "{valuation}");
        }
        assert_eq!(live(&db), "{1,1}|{1,1}|2");
    }
}

#[test]
fn every_function_takes_them() {
    let db = shop(Tracking::WithColumn);
    let ask = |sql: &str| db.bag(&sql.replace('@', MEANT));
    assert_eq!(
        ask("SELECT id FROM products WHERE prov_eval(prov, @)"),
        ["2"]
    );
    assert_eq!(ask("SELECT count(*) FROM prov_diff(@)"), ["3"]);
    assert!(ask("SELECT transaction FROM prov_affected(@)").contains(&"paid".into()));
    assert_eq!(
        ask("SELECT updated FROM prov_undo(@, dry_run => true)"),
        ["1"; 3]
    );
    db.run(&format!("BEGIN; SELECT prov_enter({MEANT})"));
    assert_eq!(db.value("SELECT total FROM takings"), "11");
}

#[test]
fn a_row_that_other_sql_inserts_keeps_its_number_or_draws_one() {
    for tracking in BOTH {
        let db = shop(tracking);
        db.labelled(
            "tip",
            "UPDATE payments SET amount = amount + 100 WHERE id = 2",
        );
        let three = "prov_instead('paid', 'INSERT INTO payments (product, amount) VALUES (1, 5), (2, 6), (2, 7)')";
        assert_eq!(world(&db, three), "{1,1}|{5,106,7}|18");
        assert_eq!(db.value("SELECT last_value FROM payments_id_seq"), "2");
        undo(&db, "repair", three);
        db.run("INSERT INTO payments (product, amount) VALUES (1, 8)");
        assert_eq!(live(&db), "{1,1}|{5,106,7,8}|26");
        assert_eq!(world(&db, "prov_without('tip')"), "{1,1}|{5,6,7,8}|26");
        assert_sound(&db);
    }
}

#[test]
fn aborting_follows_each_failure_from_the_one_before() {
    for tracking in BOTH {
        let db = Db::new();
        db.run("CREATE TABLE t (id int PRIMARY KEY, v int CHECK (v >= 0)); INSERT INTO t VALUES (1, 5), (2, 0), (3, 0)");
        db.run(&tracking.sql("t"));
        for (label, sql) in [
            (
                "gift",
                "UPDATE t SET v = v + 10 WHERE id = 1; DELETE FROM t WHERE id = 3",
            ),
            (
                "big",
                "UPDATE t SET v = v - 8 WHERE id = 1; UPDATE t SET v = v + 8 WHERE id = 2",
            ),
            // It fails only while the one before counts.
            ("shared", "UPDATE t SET v = v - 4 WHERE id = 1"),
            // It fails only once that does not.
            ("shared", "UPDATE t SET v = v - 1 WHERE id = 2"),
            ("again", "INSERT INTO t VALUES (3, 7)"),
            ("ratio", "UPDATE t SET v = 70 / v WHERE id = 3"),
        ] {
            db.labelled(label, sql);
        }
        let aborting = "prov_aborting(prov_without('gift'))";
        let keys = db.bag(&format!("SELECT jsonb_object_keys({aborting})"));
        assert_eq!(keys, ["again", "big", "gift", "ratio", "tx#4"]);
        undo(&db, "repair", aborting);
        assert_eq!(db.bag("SELECT id, v FROM t"), ["1|1", "2|0", "3|0"]);
        assert_eq!(db.value("SELECT prov_aborting('{}')"), "{}");
        assert_sound(&db);
    }
}

#[test]
fn aborting_a_transaction_drops_the_sql_that_stood_in_it() {
    let db = shop(Tracking::WithColumn);
    db.labelled(
        "sale",
        "UPDATE takings SET total = 50; UPDATE products SET stock = stock - 2 WHERE id = 2",
    );
    let both =
        "prov_aborting(prov_without('tx#1.1') || prov_instead('tx#3.1', 'DELETE FROM takings'))";
    assert_eq!(
        db.value(&format!("SELECT {both}")),
        r#"{"sale": false, "tx#1.1": false}"#
    );
}

#[test]
fn every_command_name_of_the_view_can_be_switched_off() {
    let db = shop(Tracking::WithColumn);
    db.run(
        "CREATE TABLE log (n int); SELECT prov_track('log');
         CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS
         'BEGIN INSERT INTO log VALUES (1); RETURN NULL; END';
         CREATE TRIGGER note AFTER UPDATE ON products FOR EACH ROW EXECUTE FUNCTION note()",
    );
    db.labelled(
        "block",
        "DO $$ BEGIN UPDATE products SET price = 7 WHERE id = 1; UPDATE takings SET total = 9; END $$",
    );
    let names = db.bag("SELECT DISTINCT command_name FROM prov_statements");
    for name in names {
        world(&db, &format!("prov_without('{name}')"));
    }
}

#[test]
fn one_label_of_a_transaction_is_replaced_in_a_keyless_partitioned_table() {
    for tracking in BOTH {
        let db = Db::new();
        db.run(
            "CREATE TABLE t (k int, v int) PARTITION BY LIST (k);
             CREATE TABLE t1 PARTITION OF t FOR VALUES IN (1);
             CREATE TABLE t2 PARTITION OF t FOR VALUES IN (2);
             INSERT INTO t VALUES (1, 1), (1, 1), (2, 5)",
        );
        db.run(&tracking.sql("t"));
        db.labelled(
            "before",
            "UPDATE t SET v = v + 1; SET LOCAL upprov.label = 'wipe'; TRUNCATE t;
             SET LOCAL upprov.label = 'after'; UPDATE t SET v = v * 10",
        );
        undo(
            &db,
            "repair",
            "prov_instead('wipe', 'DELETE FROM t2', 'UPDATE t SET k = 2')",
        );
        assert_eq!(db.bag("SELECT k, v FROM t"), ["2|20", "2|20"]);
        let without = |name| {
            db.bag(&format!(
                "SELECT k, v FROM prov_what_if(NULL::t, prov_without('{name}'))"
            ))
        };
        assert_eq!(without("before"), ["2|10", "2|10"]);
        assert_eq!(without("wipe"), ["1|20", "1|20", "2|60"]);
        assert_eq!(db.warnings(), []);
        assert_sound(&db);
    }
}

#[test]
fn a_trigger_on_a_row_that_a_kept_table_never_had_is_a_caveat() {
    let db = shop(Tracking::WithColumn);
    db.run("CREATE PROCEDURE pay() LANGUAGE sql AS 'INSERT INTO payments (product, amount) VALUES (1, 9)'");
    for valuation in [
        "prov_instead('oops', 'CALL pay()')",
        "prov_instead('oops', 'INSERT INTO products VALUES (3, 30, 0)')",
    ] {
        let caveats = db.bag(&format!(
            "SELECT kind, relation FROM prov_caveats({valuation} || prov_keeping('payments'))"
        ));
        assert!(
            caveats.contains(&"by-effect|takings".into()),
            "{valuation}: {caveats:?}"
        );
    }
}
