//! An undo that ignores write-backs is part of history like any other.

use super::{BOTH, IGNORING, OOPS, banned};
use upprov_tests::release::run_script;
use upprov_tests::{Db, Tracking, assert_sound};

const SAVE: &str = "UPDATE customer SET tier = 'banned', note = 'saved' WHERE id = 1";

#[test]
fn it_says_nothing_of_later_write_backs() {
    let db = banned("", Tracking::WithColumn);
    db.run(SAVE);
    db.labelled("repair", &format!("SELECT prov_undo({IGNORING})"));
    db.run("UPDATE customer SET tier = 'vip', note = 'later' WHERE id = 2");
    assert_eq!(
        db.what_if("customer", &["repair"]),
        ["1|banned|saved", "2|vip|later", "3|banned|NULL"]
    );
}

#[test]
fn it_survives_a_dump() {
    for tracking in BOTH {
        let db = banned("", tracking);
        db.labelled("note", "UPDATE customer SET note = 'noted'");
        db.run(SAVE);
        db.run("UPDATE customer SET tier = 'banned', note = 'noted' WHERE id = 2");
        db.labelled("repair", &format!("SELECT prov_undo({IGNORING})"));
        let restored = Db::bare("");
        run_script(&restored, &db.tool("pg_dump", &[]));
        assert_eq!(
            restored.what_if("customer", &["note"]),
            ["1|gold|saved", "2|vip|NULL", "3|NULL|NULL"]
        );
        restored.undo_as("back", &["repair"]);
        assert_eq!(
            restored.live("customer"),
            ["1|banned|saved", "2|banned|noted", "3|banned|noted"]
        );
        assert_sound(&restored);
    }
}

#[test]
fn it_reaches_back_to_what_earlier_undos_left_and_keeps_that_from_being_forgotten() {
    for tracking in BOTH {
        let db = banned("", tracking);
        db.run(SAVE);
        db.undo_as("plain", &["oops"]);
        let moment = db.now();
        db.labelled("note", "UPDATE customer SET note = 'noted'");
        db.run("SELECT prov_undo(prov_ignoring_write_backs('{}'))");
        assert_eq!(
            db.live("customer"),
            ["1|gold|noted", "2|vip|noted", "3|NULL|noted"]
        );
        db.run(&format!("SELECT prov_forget('customer', '{moment}')"));
        assert_eq!(
            db.what_if("customer", &["note"]),
            ["1|gold|saved", "2|vip|NULL", "3|NULL|NULL"]
        );
    }
}

#[test]
fn a_transaction_that_fails_only_on_the_repaired_value_is_aborted() {
    for tracking in BOTH {
        let check = "ALTER TABLE customer ADD CHECK (tier <> 'gold' OR note <> 'owes')";
        let db = banned(check, tracking);
        db.run(SAVE);
        db.labelled("debt", "UPDATE customer SET note = 'owes' WHERE id < 3");
        let aborts = |valuation| db.value(&format!("SELECT prov_aborting({valuation}) ? 'debt'"));
        assert_eq!([aborts(OOPS), aborts(IGNORING)], ["f", "t"]);
        db.labelled(
            "repair",
            &format!("SELECT prov_undo(prov_aborting({IGNORING}))"),
        );
        assert_eq!(
            db.live("customer"),
            ["1|gold|saved", "2|vip|NULL", "3|NULL|NULL"]
        );
        db.undo_as("back", &["repair"]);
        assert_eq!(
            db.live("customer"),
            ["1|banned|owes", "2|banned|owes", "3|banned|NULL"]
        );
        assert_sound(&db);
    }
}

#[test]
fn every_way_to_ask_agrees() {
    let db = banned("", Tracking::WithColumn);
    db.run(SAVE);
    let ask = |sql: &str| db.rows(&sql.replace("{}", IGNORING));
    assert_eq!(
        ask("SELECT prov_eval(prov, {}) FROM customer WHERE id = 1"),
        ["f"]
    );
    assert_eq!(
        ask("SELECT count(*) FROM prov_diff(NULL::customer, {})"),
        ["3"]
    );
    db.run(&format!("BEGIN; SELECT prov_enter({IGNORING})"));
    assert_eq!(db.value("SELECT tier FROM customer WHERE id = 1"), "gold");
    db.run("COMMIT");
    ask("SELECT prov_undo(prov_ignoring_write_backs({}) || {})");
    assert_eq!(db.warnings(), []);
    assert_eq!(
        db.bag("SELECT id, tier FROM prov_annotated(NULL::customer) WHERE prov_eval(prov, '{}')"),
        ["1|gold", "2|vip", "3|NULL"]
    );
    assert!(db.warnings()[0].mentions("ignored write-backs"));
    let expanded = "SELECT bool_and(prov_eval(prov_expand(prov), '{ }')) FROM customer";
    assert_eq!(ask(expanded), ["t"]);
}
