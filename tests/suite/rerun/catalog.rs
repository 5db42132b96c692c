//! A command runs as it ran: on the same definitions, and under the same settings.

use crate::{assert_no_caveat, preview};
use upprov_tests::examples::tracked;
use upprov_tests::{Db, Scenario, trigger};

const SHOP: &str = "
    CREATE TABLE price (id int PRIMARY KEY, cents int);
    CREATE TABLE sale (id int, cents int, fee int DEFAULT 1, tax int);
    CREATE TABLE other (id int);
    CREATE VIEW offer AS SELECT id, cents - 1 AS cents FROM price;
    CREATE FUNCTION tax_on(cents int) RETURNS int LANGUAGE plpgsql AS $$ BEGIN RETURN cents / 10; END $$;
    CREATE FUNCTION add_tax() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        NEW.tax := tax_on(NEW.cents) + NEW.fee; RETURN NEW;
    END $$;
    CREATE TRIGGER add_tax BEFORE INSERT ON sale FOR EACH ROW EXECUTE FUNCTION add_tax();
    INSERT INTO price VALUES (1, 100), (2, 200)";
const SLIP: &str = "UPDATE price SET cents = 1";
const SELL: &str = "INSERT INTO sale (id, cents) SELECT id, cents FROM offer";

/// Without `slip`, each would make `SELL` do something else. With it, all but the last two do not,
/// so running it in the recorded world does not give the change away.
const CHANGES: [&str; 7] = [
    "CREATE OR REPLACE FUNCTION tax_on(cents int) RETURNS int LANGUAGE plpgsql AS $$ BEGIN RETURN cents / 5; END $$",
    "CREATE OR REPLACE FUNCTION add_tax() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
         NEW.tax := NEW.cents + NEW.fee; RETURN NEW;
     END $$",
    "CREATE OR REPLACE VIEW offer AS SELECT id, cents / 2 AS cents FROM price",
    "CREATE OR REPLACE TRIGGER add_tax BEFORE INSERT ON sale FOR EACH ROW WHEN (NEW.cents < 150)
     EXECUTE FUNCTION add_tax()",
    "CREATE FUNCTION cap() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
         NEW.cents := least(NEW.cents, 50); RETURN NEW;
     END $$;
     CREATE TRIGGER cap BEFORE INSERT ON sale FOR EACH ROW EXECUTE FUNCTION cap()",
    "DROP TRIGGER add_tax ON sale",
    "ALTER TABLE sale ALTER fee SET DEFAULT 2",
];

fn shop() -> Scenario {
    let s = Scenario::new(SHOP, &["price", "sale", "other"]);
    s.commit("elsewhere", "INSERT INTO other VALUES (1)");
    s.commit("slip", SLIP);
    s
}

/// Code that is not run again might have written other tables too.
#[track_caller]
fn assert_sell_is_by_effect(s: &Scenario, table: &str, change: &str) {
    let causes = "SELECT DISTINCT kind, transaction FROM prov_caveats(prov_without('slip'))";
    assert_eq!(s.rows(causes), ["by-effect|sell"], "{change}");
    let caveat = format!("by-effect|{table}|sell");
    assert!(s.caveats(&["slip"]).contains(&caveat), "{change}");
}

#[test]
fn a_command_whose_definitions_have_changed_keeps_its_effect() {
    for change in CHANGES {
        let s = shop();
        s.commit("sell", SELL);
        s.alter(change);
        assert_sell_is_by_effect(&s, "sale", change);
        assert_eq!(s.what_if("sale", &["slip"]), s.live("sale"), "{change}");
        s.assert_exact_without(&["elsewhere"]);
    }
}

#[test]
fn a_change_before_the_command_does_no_harm() {
    for change in CHANGES {
        let s = shop();
        s.alter(change);
        s.commit("sell", SELL);
        s.assert_exact_without(&["slip"]);
    }
}

#[test]
fn a_change_to_what_the_command_never_meets_does_no_harm() {
    let s = shop();
    s.commit("sell", SELL);
    s.alter(&trigger(
        "idle",
        "AFTER INSERT ON other FOR EACH ROW",
        "RETURN NULL",
    ));
    s.alter("CREATE INDEX ON sale (cents); COMMENT ON FUNCTION tax_on IS 'a tenth'; ANALYZE");
    s.assert_exact_without(&["slip"]);
}

#[test]
fn a_changed_function_that_only_the_other_world_calls_is_a_caveat() {
    let s = shop();
    s.commit(
        "sell",
        "DO $$ BEGIN IF (SELECT max(cents) FROM price) > 1 THEN
             INSERT INTO other VALUES (tax_on(100)); ELSE INSERT INTO other VALUES (0);
         END IF; END $$",
    );
    s.assert_exact_without(&["slip"]);
    s.alter(CHANGES[0]);
    assert_sell_is_by_effect(&s, "other", CHANGES[0]);
}

#[test]
fn a_command_follows_renamed_tables() {
    let s = shop();
    s.commit("sell", SELL);
    s.commit(
        "copy",
        "INSERT INTO other SELECT cents FROM price WHERE price.id = 2;
         UPDATE sale SET fee = p.cents FROM price p WHERE p.id = sale.id",
    );
    s.alter(
        "ALTER TABLE price RENAME TO tariff; ALTER TABLE sale RENAME TO receipt;
         ALTER TABLE other RENAME TO copied; CREATE TABLE price (id int, cents int)",
    );
    s.rename_tables(&["tariff", "receipt", "copied"]);
    s.assert_exact_without(&["slip"]);
    s.assert_undoes(&["slip"]);
}

#[test]
fn a_command_follows_a_renamed_column() {
    let s = shop();
    s.commit("copy", "INSERT INTO other SELECT cents FROM price");
    s.commit("sell", SELL);
    s.alter("ALTER TABLE price RENAME cents TO amount");
    s.assert_exact_without(&["slip"]);
}

/// `sign` meets its row only without `slip`, and the row's trigger then gives it this note.
fn signed(note: &str, settings: &str) -> Db {
    let setup = format!(
        "CREATE TABLE doc (is_ready boolean, is_signed boolean, note text);
         INSERT INTO doc VALUES (true, false); {}",
        trigger(
            "stamp",
            "BEFORE UPDATE OF is_signed ON doc FOR EACH ROW",
            &format!("NEW.note := {note}; RETURN NEW")
        )
    );
    let db = tracked(&setup, &["doc"]);
    db.labelled("slip", "UPDATE doc SET is_ready = false");
    let writer = db.connect();
    writer.run(&format!("LOAD 'upprov'; {settings}"));
    writer.labelled("sign", "UPDATE doc SET is_signed = true WHERE is_ready");
    db
}

#[test]
fn a_command_runs_under_its_own_settings() {
    let db = signed(
        "'2020-01-02 00:00+00'::timestamptz::text",
        "SET timezone = 'Asia/Tokyo'; SET datestyle = 'German'",
    );
    assert_no_caveat(&db, "slip");
    assert_eq!(
        preview(&db, "note", "doc", "slip"),
        ["02.01.2020 09:00:00 JST"]
    );
}

#[test]
fn a_recorded_setting_has_the_value_that_the_writer_gave_it() {
    let db = signed(
        "current_setting('app.user_id')",
        "SET upprov.recorded_settings = 'app.tenant, app.user_id'; SET app.user_id = 'ada'",
    );
    db.run("SET app.user_id = 'caller'");
    assert_no_caveat(&db, "slip");
    assert_eq!(preview(&db, "note", "doc", "slip"), ["ada"]);
    assert_eq!(db.value("SHOW app.user_id"), "caller");
}

#[test]
fn another_custom_setting_is_not_kept_and_is_a_caveat() {
    let db = signed(
        "current_setting('app.key', true)",
        "SET upprov.recorded_settings = 'app.user_id'; SET app.key = 'swordfish'",
    );
    db.run("SET app.key = 'caller'");
    assert_eq!(db.caveats(&["slip"]), ["by-effect|doc|sign"]);
    assert_eq!(preview(&db, "note", "doc", "slip"), ["NULL"]);
    let dump = db.tool("pg_dump", &[]);
    let hex: String = "swordfish".bytes().map(|b| format!("{b:02x}")).collect();
    assert!(!dump.contains("swordfish") && !dump.contains(&hex));
}

#[test]
fn only_a_superuser_chooses_the_recorded_settings() {
    let db = Db::new();
    let user = db.connect_as(&db.role("user"));
    user.run("SELECT prov_var('loads the library')");
    user.fails("SET upprov.recorded_settings = 'app.key'", "42501");
}

#[test]
fn a_command_that_needs_too_large_an_overlay_is_refused() {
    let db = tracked(
        "CREATE TABLE size (n int); INSERT INTO size VALUES (5000); CREATE TABLE pile (id int, pad text)",
        &["size", "pile"],
    );
    db.labelled("slip", "UPDATE size SET n = 1");
    db.run("INSERT INTO pile SELECT i, md5(i::text) FROM size, generate_series(1, n) i");
    db.run("SET upprov.max_overlay = '64kB'");
    for call in ["prov_what_if(NULL::pile, ", "prov_undo("] {
        let error = db.fails(&format!("SELECT {call}prov_without('slip'))"), "54000");
        assert!(error.hint.contains("upprov.max_overlay"), "{error:#?}");
    }
    db.run("RESET upprov.max_overlay");
    assert_no_caveat(&db, "slip");
    assert_eq!(preview(&db, "count(*)", "pile", "slip"), ["5000"]);
}
