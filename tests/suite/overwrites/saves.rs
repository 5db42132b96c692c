//! A client reads rows and saves them whole. The repair equals its run without the accident.

use super::{BOTH, IGNORING, OOPS};
use upprov_tests::cases::check_each;
use upprov_tests::{Db, assert_sound, literal};

/// Each saves the customer `{id}` with the `{tier}` that it has just read, and a new note.
const SAVES: &[&str] = &[
    "UPDATE customer SET tier = {tier}, note = 'n' WHERE id = {id}",
    "UPDATE customer SET id = {id}, tier = {tier}::char(8)::text, note = 'n' WHERE {id}::bigint = id",
    "EXECUTE save({id}, {tier})",
    "EXECUTE patch({id}, {tier}, NULL)",
    "UPDATE customer SET tier = (CASE WHEN id = {id} THEN {tier} WHEN id = 99 THEN 'x' ELSE NULL END)::varchar(8),
         note = (CASE WHEN id = {id} THEN 'n' WHEN id = 99 THEN 'x' ELSE NULL END)::text WHERE id IN ({id}, 99)",
    "UPDATE customer c SET tier = v.tier, note = v.note
     FROM (VALUES ({id}, {tier}, 'n'), (99, 'x', 'x')) v (id, tier, note) WHERE c.id = v.id",
    "UPDATE customer c SET tier = v.tier, note = 'n'
     FROM unnest(ARRAY[{id}, 99], ARRAY[{tier}, 'x']) v (id, tier) WHERE c.id = v.id",
    "UPDATE shown SET tier = {tier}, note = 'n' WHERE id = {id}",
    "WITH saved AS (UPDATE customer SET tier = {tier}, note = 'n' WHERE id = {id} RETURNING id) TABLE saved",
    "UPDATE customer SET tier = {tier}, note = (SELECT max(tier) FROM perk) WHERE id = {id}",
    "SELECT save_or_fail({id}, {tier})",
];

const COMMON: &str = "
    CREATE TABLE perk (tier text); INSERT INTO perk VALUES ('gold'), ('banned');
    CREATE TABLE audit (id int, old text, new text);
    CREATE VIEW shown AS SELECT id, tier, note FROM customer;
    CREATE FUNCTION save_or_fail(own int, given text) RETURNS void LANGUAGE plpgsql AS $$ BEGIN
        UPDATE customer SET tier = given, note = 'n' WHERE id = own;
        IF NOT FOUND THEN INSERT INTO audit VALUES (own); END IF; END $$;
    PREPARE save(int, varchar) AS UPDATE customer SET tier = $2, note = 'n' WHERE id = $1;
    PREPARE patch(int, text, text) AS
        UPDATE customer SET tier = coalesce($2, tier), note = coalesce($3, note) WHERE id = $1;
    SET plan_cache_mode = force_generic_plan";

fn trigger(event: &str, body: &str) -> String {
    format!(
        "CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {body}; RETURN NEW; END $$;
         CREATE TRIGGER f {event} ON customer FOR EACH ROW EXECUTE FUNCTION f()"
    )
}

/// What follows the first columns of the table.
fn schemas() -> Vec<String> {
    let audit = trigger(
        "AFTER UPDATE OF tier",
        "INSERT INTO audit VALUES (NEW.id, OLD.tier, NEW.tier)",
    );
    vec![
        "extra text)".into(),
        format!(
            "extra text, at timestamptz); {}",
            trigger("BEFORE UPDATE", "NEW.at = now(); NEW.extra = NEW.tier")
        ),
        format!("extra text GENERATED ALWAYS AS (upper(tier)) STORED); {audit}"),
        format!(
            "extra text); {}",
            trigger(
                "BEFORE UPDATE",
                "NEW.extra = (SELECT count(*) FROM perk WHERE tier = NEW.tier)"
            )
        ),
        "extra text); CREATE TRIGGER f BEFORE UPDATE ON customer FOR EACH ROW
             EXECUTE FUNCTION suppress_redundant_updates_trigger()"
            .into(),
        format!(
            "extra text) PARTITION BY RANGE (id);
             CREATE TABLE low PARTITION OF customer FOR VALUES FROM (0) TO (5);
             CREATE TABLE high (note text, extra text, tier varchar(8), id int NOT NULL);
             ALTER TABLE customer ATTACH PARTITION high DEFAULT; {audit}"
        ),
    ]
}

fn contents(db: &Db, source: impl Fn(&str) -> String) -> [Vec<String>; 2] {
    [
        ("id, tier, note, extra", "customer"),
        ("id, old, new", "audit"),
    ]
    .map(|(columns, table)| db.bag(&format!("SELECT {columns} FROM {} r", source(table))))
}

fn work(db: &Db) {
    for (id, save) in SAVES.iter().enumerate() {
        let tier = literal(&db.value(&format!("SELECT tier FROM customer WHERE id = {id}")));
        db.run(
            &save
                .replace("{id}", &id.to_string())
                .replace("{tier}", &tier),
        );
    }
}

fn assert_repaired(accident: &str) {
    let cases: Vec<_> = schemas()
        .into_iter()
        .zip(BOTH.into_iter().cycle())
        .collect();
    check_each(&cases, |(schema, tracking)| {
        let (db, twin) = (Db::new(), Db::bare(""));
        for db in [&db, &twin] {
            db.run(&format!(
                "CREATE TABLE customer (id int PRIMARY KEY, tier varchar(8), note text, {schema}; {COMMON};
                 INSERT INTO customer SELECT id, CASE id % 2 WHEN 0 THEN 'gold' ELSE 'vip' END
                 FROM generate_series(0, {}) id",
                SAVES.len()
            ));
        }
        for table in ["customer", "perk", "audit"] {
            db.run(&tracking.sql(table));
        }
        db.run("BEGIN; SET LOCAL upprov.label = 'oops'");
        for sql in accident.split(';') {
            db.run(sql);
        }
        db.run("COMMIT");
        work(&db);
        work(&twin);
        let (damaged, right) = (contents(&db, str::to_owned), contents(&twin, str::to_owned));

        let listed = db.rows(&format!(
            "SELECT key -> 'id' FROM prov_overwrites({OOPS})
             WHERE kind = 'write-back' AND \"column\" = 'tier' ORDER BY 1"
        ));
        assert_eq!(
            listed,
            Vec::from_iter((0..SAVES.len()).map(|id| id.to_string()))
        );
        let what_if = |valuation: &str| {
            contents(&db, |table| {
                format!("prov_what_if(NULL::{table}, {valuation})")
            })
        };
        assert_ne!(what_if(OOPS), right);
        assert_eq!(what_if(IGNORING), right);

        db.labelled("repair", &format!("SELECT prov_undo({IGNORING})"));
        assert_eq!(contents(&db, str::to_owned), right);
        assert_eq!(what_if("prov_without('repair')"), damaged);
        assert_eq!(what_if(OOPS), right);
        assert_eq!(db.warnings(), []);
        db.undo_as("back", &["repair"]);
        assert_eq!(contents(&db, str::to_owned), damaged);
        assert_eq!(what_if("prov_without('back')"), right);
        assert_sound(&db);
    });
}

#[test]
fn after_an_update() {
    assert_repaired("UPDATE customer SET tier = 'banned'");
}

#[test]
fn after_the_rows_were_replaced_by_others_with_their_keys() {
    assert_repaired(
        "DELETE FROM customer; INSERT INTO customer SELECT generate_series(0, 20), 'banned'",
    );
}
