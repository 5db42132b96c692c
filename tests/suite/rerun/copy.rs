//! `COPY … FROM` into a table whose triggers decide from other tables what becomes of each row.

use crate::{assert_no_caveat, preview};
use upprov_tests::examples::tracked;
use upprov_tests::{Db, Scenario, trigger};

const RATE: &str = "CREATE TABLE rate (kind int PRIMARY KEY, factor int);
    INSERT INTO rate VALUES (1, 2), (2, 3);";
const ITEM: &str = "CREATE TABLE item (kind int, price int, note text DEFAULT 'new');";
const SLIP: &str = "UPDATE rate SET factor = factor - 2";

/// Leaves out the rows whose factor is 0.
fn pricing(table: &str) -> String {
    trigger(
        "pricing",
        &format!("BEFORE INSERT ON {table} FOR EACH ROW"),
        "NEW.price := NEW.price * (SELECT factor FROM rate WHERE kind = NEW.kind);
         IF NEW.price = 0 THEN RETURN NULL; END IF; RETURN NEW",
    )
}

fn load(table: &str) -> String {
    format!(r"COPY {table} (kind, price) FROM PROGRAM 'printf ''1,10\n2,20\n2,30\n''' (FORMAT csv)")
}

fn after_slip(setup: &str) -> Db {
    let db = tracked(&format!("{RATE} {setup}"), &["rate", "item"]);
    db.labelled("slip", SLIP);
    db.run("SET upprov.label = 'load'");
    db
}

#[test]
fn the_trigger_gets_the_rows_that_were_given() {
    let generated =
        "CREATE TABLE item (gone int, kind int, twice int GENERATED ALWAYS AS (price * 2) STORED,
        price int); ALTER TABLE item DROP gone;";
    let partitioned = "CREATE TABLE item (kind int, price int) PARTITION BY LIST (kind);
        CREATE TABLE rest PARTITION OF item DEFAULT;";
    for (item, fires_on) in [(ITEM, "item"), (generated, "item"), (partitioned, "rest")] {
        let s = Scenario::new(
            &format!("{RATE} {item} {}", pricing(fires_on)),
            &["rate", "item"],
        );
        s.commit("slip", SLIP);
        s.commit("load", &format!("{} WHERE price < 30", load("item")));
        s.assert_exact();
        s.assert_undoes(&["slip"]);
        assert_eq!(s.bag("SELECT kind, price FROM item"), ["1|20", "2|60"]);
    }
}

#[test]
fn they_keep_their_defaults_and_follow_later_columns() {
    let db = after_slip(&format!(
        "CREATE TABLE item (id serial, kind int, price int); {}",
        pricing("item")
    ));
    db.run(&load("item"));
    db.run("ALTER TABLE item ADD shelf int DEFAULT 7");
    assert_no_caveat(&db, "slip");
    let rows = preview(&db, "id, price, shelf", "item", "slip");
    assert_eq!(rows, ["1|20|7", "2|60|7", "3|90|7"]);
}

#[test]
fn the_client_notices_nothing() {
    let db = after_slip(&format!("{ITEM} {}", pricing("item")));
    let wrong = db.error(&format!("{} WHERE price", load("item")));
    assert!(
        wrong.mentions("argument of WHERE must be type boolean"),
        "{wrong:?}"
    );
    db.run(&format!(
        "TRUNCATE item; {}",
        load("item").replace("csv", "csv, FREEZE")
    ));
    db.fails("SELECT upprov.copied_row(ROW(1))", "0A000");

    let name = db.role("loader");
    db.run(&format!(
        "GRANT INSERT (kind, price) ON item TO {name}; GRANT SELECT ON rate TO {name}"
    ));
    let loader = db.connect_as(&name);
    // The first one loads the library.
    let copy = || {
        loader
            .try_copy_in("COPY item (kind, price) FROM STDIN", "2\t5\n")
            .unwrap()
    };
    copy();
    copy();
    db.run("REVOKE EXECUTE ON FUNCTION upprov.copied_row FROM PUBLIC");
    copy();
    assert_eq!(db.value("SELECT count(*) FROM item WHERE price = 5"), "3");
}

#[test]
fn input_that_history_does_not_hold_is_a_caveat() {
    let is_doubted = |db: &Db, why: &str| {
        let caveats = db.rows("SELECT * FROM prov_caveats(prov_without('slip'))");
        assert!(caveats.iter().any(|it| it.contains(why)), "{caveats:#?}");
    };
    let db = after_slip(&format!("{ITEM} {}", pricing("item")));
    let long = format!("1\t1\t{}\n", "x".repeat(600_000)).repeat(2);
    db.try_copy_in("COPY item (kind, price, note) FROM STDIN", &long)
        .unwrap();
    is_doubted(&db, "longer than history keeps");

    let hashing = pricing("item").replace("IF NEW", "NEW.note := digest(NEW.note, 'md5'); IF NEW");
    let db = after_slip(&format!("CREATE EXTENSION pgcrypto; {ITEM} {hashing}"));
    db.run(&load("item"));
    is_doubted(&db, "pgcrypto");

    let db = after_slip(&format!(
        "{ITEM} CREATE FUNCTION is_sold(int) RETURNS boolean LANGUAGE sql
         AS 'SELECT factor > 0 FROM rate WHERE kind = $1'"
    ));
    db.run(&format!("{} WHERE is_sold(kind)", load("item")));
    is_doubted(&db, "unknown rows");

    let passing_on = trigger(
        "pass_on",
        "AFTER INSERT ON inbox FOR EACH ROW",
        "INSERT INTO item SELECT kind, factor FROM rate WHERE kind = NEW.kind; RETURN NULL",
    );
    let db = after_slip(&format!(
        "{ITEM} CREATE TABLE inbox (kind int, price int); {passing_on}"
    ));
    db.run(&format!("{} WHERE kind = 1", load("inbox")));
    is_doubted(&db, "unknown rows");
}
