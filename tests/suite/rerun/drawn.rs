//! Sequence numbers and random values: a row keeps those that it had, and a new row draws its own.

use crate::{assert_no_caveat, preview};
use upprov_tests::examples::tracked;
use upprov_tests::{Db, assert_sound, trigger};

const TABLES: [&str; 4] = ["price", "sale", "parcel", "review"];
const DRAWN: &str = "item, id, token, luck, code, sold_at";
const SEQUENCES: &str =
    "SELECT sequencename, last_value FROM pg_sequences WHERE schemaname = 'public'";

/// After the accident, each item is sold. A sale gets a parcel by trigger, and a review by its id.
fn shop(accident: &str) -> Db {
    let setup = format!(
        "CREATE TABLE price (item text PRIMARY KEY, cents int);
         CREATE TABLE sale (
             id serial PRIMARY KEY, token uuid UNIQUE DEFAULT gen_random_uuid(), luck float8 DEFAULT random(),
             code uuid, sold_at timestamptz DEFAULT clock_timestamp(), item text, cents int);
         CREATE TABLE parcel (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, sale int REFERENCES sale, insured int);
         CREATE TABLE review (sale int REFERENCES sale, token uuid REFERENCES sale (token));
         INSERT INTO price VALUES ('axe', 10), ('bow', 20), ('cap', 30); {} {}",
        trigger(
            "encode",
            "BEFORE INSERT ON sale FOR EACH ROW",
            "NEW.code := gen_random_uuid(); RETURN NEW"
        ),
        trigger(
            "pack",
            "AFTER INSERT ON sale FOR EACH ROW",
            "INSERT INTO parcel (sale, insured) VALUES (NEW.id, NEW.cents * 2); RETURN NULL"
        )
    );
    let db = tracked(&setup, &TABLES);
    db.labelled("slip", accident);
    db.labelled(
        "sell",
        "INSERT INTO sale (item, cents) SELECT item, cents FROM price ORDER BY item",
    );
    let cap = db.value("SELECT format('%s, %L', id, token) FROM sale WHERE item = 'cap'");
    db.labelled("praise", &format!("INSERT INTO review VALUES ({cap})"));
    db
}

/// Each item with its price and its parcel's insurance, and the item that has the review.
#[track_caller]
fn assert_references_hold(db: &Db, source: impl Fn(&str) -> String) {
    let [sale, parcel, review] = ["sale", "parcel", "review"].map(source);
    let parcels =
        format!("SELECT item, cents, insured FROM {sale} s FULL JOIN {parcel} p ON p.sale = s.id");
    let reviewed =
        format!("SELECT item FROM {sale} s JOIN {review} r ON (r.sale, r.token) = (s.id, s.token)");
    assert_eq!(db.bag(&parcels), ["axe|10|20", "bow|20|40", "cap|30|60"]);
    assert_eq!(db.bag(&reviewed), ["cap"]);
}

fn without_slip(table: &str) -> String {
    format!("prov_what_if(NULL::{table}, prov_without('slip'))")
}

#[test]
fn a_row_with_other_values_keeps_what_it_drew() {
    let db = shop("UPDATE price SET cents = 1");
    let drawn = db.bag(&format!("SELECT {DRAWN} FROM sale"));
    let parcels = db.bag("SELECT id, sale FROM parcel");
    assert_no_caveat(&db, "slip");
    assert_eq!(preview(&db, DRAWN, "sale", "slip"), drawn);
    assert_eq!(preview(&db, "id, sale", "parcel", "slip"), parcels);
    assert_references_hold(&db, without_slip);

    let sequences = db.bag(SEQUENCES);
    assert_eq!(
        db.undo_as("repair", &["slip"]),
        ["parcel|0|3|0", "price|0|3|0", "sale|0|3|0"]
    );
    assert_eq!(db.bag(&format!("SELECT {DRAWN} FROM sale")), drawn);
    assert_eq!(db.bag(SEQUENCES), sequences);
    assert_references_hold(&db, str::to_owned);
}

#[test]
fn a_row_keeps_what_it_drew_when_one_before_it_is_missing() {
    let db = shop("INSERT INTO price VALUES ('awl', 5)");
    let drawn = db.bag(&format!("SELECT {DRAWN} FROM sale WHERE item <> 'awl'"));
    assert_no_caveat(&db, "slip");
    assert_eq!(preview(&db, DRAWN, "sale", "slip"), drawn);
    assert_references_hold(&db, without_slip);
}

#[test]
fn a_new_row_has_provisional_values_in_a_preview() {
    let db = shop("DELETE FROM price WHERE item = 'bow'");
    let drawn = db.bag(&format!("SELECT {DRAWN} FROM sale"));
    let sequences = db.bag(SEQUENCES);
    assert_no_caveat(&db, "slip");
    let mut previewed = preview(&db, DRAWN, "sale", "slip");
    let bow = previewed.remove(1);
    assert_eq!(previewed, drawn);
    assert!(bow.starts_with("bow|") && !bow.contains("NULL"), "{bow}");
    let distinct = "count(DISTINCT id), count(DISTINCT token), count(DISTINCT code)";
    assert_eq!(preview(&db, distinct, "sale", "slip"), ["3|3|3"]);
    assert_references_hold(&db, without_slip);
    assert_eq!(db.bag(SEQUENCES), sequences);
}

#[test]
fn a_new_row_draws_real_values_in_an_undo() {
    let db = shop("DELETE FROM price WHERE item = 'bow'");
    let drawn = db.bag(&format!("SELECT {DRAWN} FROM sale"));
    // Another session holds these numbers, and may yet use them.
    let held = db
        .connect()
        .value("SELECT nextval('sale_id_seq'), nextval('parcel_id_seq')");
    assert_eq!(held, "3|3");
    db.undo_as("repair", &["slip"]);
    assert_eq!(
        db.bag(&format!("SELECT {DRAWN} FROM sale WHERE item <> 'bow'")),
        drawn
    );
    assert_references_hold(&db, str::to_owned);
    let is_real = "SELECT s.id BETWEEN 4 AND pg_sequence_last_value('sale_id_seq'),
                          p.id BETWEEN 4 AND pg_sequence_last_value('parcel_id_seq')
                   FROM sale s JOIN parcel p ON p.sale = s.id WHERE item = 'bow'";
    assert_eq!(db.value(is_real), "t|t");
    db.run("INSERT INTO sale (item, cents) VALUES ('dye', 40)");
    assert_sound(&db);
}

fn assert_later_what_ifs_agree(change: &str) {
    let db = shop("DELETE FROM price WHERE item = 'bow'; UPDATE price SET cents = 1");
    let damaged = TABLES.map(|table| db.live(table));
    db.undo_as("repair", &["slip"]);
    db.run(change);
    let repaired = TABLES.map(|table| db.live(table));
    let bow = db.value("SELECT id FROM sale WHERE item = 'bow'");
    db.labelled(
        "refund",
        &format!("UPDATE sale SET cents = 0 WHERE id = {bow}"),
    );
    for table in TABLES {
        db.assert_consistent(table);
    }

    assert_no_caveat(&db, "refund");
    assert_eq!(TABLES.map(|table| db.what_if(table, &["refund"])), repaired);
    assert_no_caveat(&db, "praise");
    assert_eq!(db.what_if("sale", &["praise"]), db.live("sale"));
    assert_eq!(db.what_if("parcel", &["praise"]), db.live("parcel"));
    assert_no_caveat(&db, "repair");
    assert_eq!(TABLES.map(|table| db.what_if(table, &["repair"])), damaged);
}

#[test]
fn later_what_ifs_agree_with_what_the_undo_drew() {
    assert_later_what_ifs_agree("");
}

#[test]
fn later_what_ifs_agree_after_the_trigger_function_is_replaced() {
    assert_later_what_ifs_agree(
        "CREATE OR REPLACE FUNCTION pack() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             INSERT INTO parcel (sale, insured) VALUES (NEW.id, -1); RETURN NULL;
         END $$",
    );
}

#[test]
fn a_uuid_that_is_stored_as_text_stays() {
    let db = tracked(
        "CREATE TABLE rate (cents int); INSERT INTO rate VALUES (100);
         CREATE TABLE bill (id text DEFAULT gen_random_uuid(), cents int)",
        &["rate", "bill"],
    );
    db.labelled("slip", "UPDATE rate SET cents = 1");
    db.run("INSERT INTO bill (cents) SELECT cents FROM rate");
    let id = db.value("SELECT id FROM bill");
    db.run("SELECT prov_undo(prov_without('slip'))");
    assert_eq!(db.rows("SELECT id, cents FROM bill"), [format!("{id}|100")]);
}

#[test]
fn rows_that_come_back_and_new_rows_share_a_sequence() {
    let db = tracked(
        "CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1), (2), (3)",
        &["t"],
    );
    db.labelled("slip", "DELETE FROM t WHERE id < 3");
    db.run("ALTER TABLE t ADD k serial");
    db.run("INSERT INTO t SELECT 10 FROM t WHERE id = 1");
    let distinct = |rows: &str| db.value(&format!("SELECT count(DISTINCT k) FROM {rows}"));
    assert_eq!(distinct("prov_what_if(NULL::t, prov_without('slip'))"), "4");
    db.run("SELECT prov_undo(prov_without('slip'))");
    assert_eq!(distinct("t"), "4");
}
