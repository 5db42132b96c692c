//! A statement that is row-local but for `BEFORE` row triggers is evaluated row by row, with them.

use upprov_tests::{Db, Scenario, assert_sound, trigger};

const TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY, n int, note text, edits int DEFAULT 0);
                     INSERT INTO t VALUES (1, 100, 'One'), (2, 200, 'Two'), (3, 300, NULL);";
const ON_UPDATE: &str = "BEFORE UPDATE ON t FOR EACH ROW";
const COUNT_EDITS: &str = "NEW.edits = OLD.edits + 1; RETURN NEW";

fn scenario(triggers: &[(&str, &str, &str)]) -> Scenario {
    let create = |(name, event, body): &(&str, &str, &str)| trigger(name, event, body);
    let triggers: String = triggers.iter().map(create).collect();
    Scenario::new(&format!("{TABLE} {triggers}"), &["t"])
}

/// Accounts whose `stamp`, of type `kind`, is set to `clock`, and an accident that empties them.
fn stamped_accounts(kind: &str, clock: &str) -> Db {
    let db = Db::new();
    db.run(&format!(
        "CREATE TABLE t (id int PRIMARY KEY, n int, stamp {kind});
         INSERT INTO t VALUES (1, 100), (2, 200), (3, 300)"
    ));
    let body = format!("NEW.stamp = {clock}; RETURN NEW");
    db.run(&trigger("touch", ON_UPDATE, &body));
    db.run("SELECT prov_track('t')");
    db.labelled("oops", "UPDATE t SET n = 0");
    db
}

#[test]
fn a_stamp_keeps_the_time_of_its_own_statement() {
    for (kind, clock) in [
        ("timestamptz", "now()"),
        ("timestamptz", "statement_timestamp()"),
        ("timestamp(3)", "localtimestamp"),
        ("text", "current_timestamp::text"),
        ("timestamptz", "clock_timestamp()"),
        ("timestamptz(3)", "clock_timestamp()"),
        ("timestamp", "clock_timestamp() AT TIME ZONE 'utc'"),
    ] {
        let db = stamped_accounts(kind, clock);
        db.run("SET TimeZone = 'Asia/Tokyo'");
        db.labelled("deposit", "UPDATE t SET n = n + 20 WHERE id = 2");
        db.run("RESET TimeZone");
        let stamp = db.value("SELECT stamp FROM t WHERE id = 2");
        let expected = ["1|100|NULL", &format!("2|220|{stamp}"), "3|300|NULL"];
        assert_eq!(db.what_if("t", &["oops"]), expected, "{clock}");
        assert_eq!(db.caveats(&["oops"]), [""; 0], "{clock}");
        db.undo_as("repair", &["oops"]);
        assert_eq!(db.live("t"), expected, "{clock}");
        assert_sound(&db);
    }
}

#[test]
fn a_row_that_matches_only_in_that_world_is_stamped_with_the_past() {
    for clock in ["now()", "clock_timestamp()"] {
        let db = stamped_accounts("timestamptz", clock);
        let before = db.now();
        db.labelled("fee", "UPDATE t SET n = n - 1 WHERE n > 250");
        let after = db.now();
        let rows = db.rows(&format!(
            "SELECT n, stamp BETWEEN '{before}' AND '{after}'
             FROM prov_what_if(NULL::t, prov_without('oops')) ORDER BY id"
        ));
        assert_eq!(rows, ["100|NULL", "200|NULL", "299|t"], "{clock}");
        assert_eq!(db.warnings(), []);
    }
}

#[test]
fn moddatetime_is_run() {
    let db = Db::new();
    db.run(
        "CREATE EXTENSION moddatetime;
         CREATE TABLE t (id int PRIMARY KEY, n int, stamp timestamptz);
         CREATE TRIGGER touch BEFORE UPDATE ON t FOR EACH ROW EXECUTE FUNCTION moddatetime(stamp);
         INSERT INTO t VALUES (1, 100); SELECT prov_track('t')",
    );
    db.labelled("oops", "UPDATE t SET n = 0");
    db.labelled("deposit", "UPDATE t SET n = n + 20 WHERE id = 1");
    let stamp = db.value("SELECT stamp FROM t");
    assert_eq!(db.what_if("t", &["oops"]), [format!("1|120|{stamp}")]);
    assert_eq!(db.warnings(), []);
}

#[test]
fn a_search_vector_is_made_from_the_words_of_that_world() {
    let db = Scenario::new(
        "CREATE TABLE books (id int PRIMARY KEY, title text, blurb text, stock int, words tsvector);
         CREATE TRIGGER words BEFORE INSERT OR UPDATE ON books FOR EACH ROW
             EXECUTE FUNCTION tsvector_update_trigger(words, 'pg_catalog.english', title, blurb);
         INSERT INTO books VALUES (1, 'Whales', 'long', 1), (2, 'Islands', 'short', 1)",
        &["books"],
    );
    db.commit("oops", "UPDATE books SET title = 'xxx'");
    db.commit("blurb", "UPDATE books SET blurb = 'gripping' WHERE id = 1");
    db.commit("clear", "UPDATE books SET words = NULL WHERE id = 2");
    db.commit("stock", "UPDATE books SET stock = stock + 1");
    db.assert_exact();
    db.assert_undoes(&["oops"]);
}

#[test]
fn triggers_fire_in_order_under_their_conditions() {
    let db = scenario(&[
        ("a", ON_UPDATE, "NEW.note = lower(NEW.note); RETURN NEW"),
        (
            "b",
            "BEFORE UPDATE OF n ON t FOR EACH ROW",
            "NEW.note = concat(NEW.note, 'N'); RETURN NEW",
        ),
        (
            "c",
            "BEFORE UPDATE ON t FOR EACH ROW WHEN (NEW.n > 150)",
            "NEW.note = concat(NEW.note, 'Big', TG_TABLE_NAME); RETURN NEW",
        ),
        (
            "d",
            "BEFORE UPDATE ON t FOR EACH ROW WHEN (OLD.* IS DISTINCT FROM NEW.*)",
            COUNT_EDITS,
        ),
    ]);
    db.commit("oops", "UPDATE t SET n = 0, note = 'x'");
    db.commit("same", "UPDATE t SET id = id");
    db.commit("raise", "UPDATE t SET n = n + 60 WHERE id < 3");
    db.commit("name", "UPDATE t SET note = note || 'Z' WHERE n > 100");
    db.assert_exact();
    db.assert_undoes(&["oops"]);
}

#[test]
fn a_trigger_can_skip_a_row_in_either_world() {
    let db = scenario(&[
        (
            "frozen",
            ON_UPDATE,
            "IF OLD.note = 'frozen' AND NEW.note = OLD.note THEN RETURN NULL; END IF; RETURN NEW",
        ),
        (
            "kept",
            "BEFORE DELETE ON t FOR EACH ROW",
            "IF OLD.n > 250 THEN RETURN NULL; END IF; RETURN OLD",
        ),
    ]);
    db.commit("freeze", "UPDATE t SET note = 'frozen' WHERE id <> 2");
    db.commit("thaw", "UPDATE t SET note = 'free' WHERE id = 3");
    db.commit("cut", "UPDATE t SET n = n - 90");
    db.commit("add", "UPDATE t SET n = n + 150 WHERE id = 2");
    db.commit("purge", "DELETE FROM t WHERE id > 1");
    db.assert_exact();
}

#[test]
fn generated_columns_come_after_the_triggers() {
    let setup = format!(
        "CREATE TABLE t (gone int, id int PRIMARY KEY, n int, twice int GENERATED ALWAYS AS (n * 2) STORED);
         ALTER TABLE t DROP gone; INSERT INTO t VALUES (1, 10), (2, 90); {}",
        trigger("cap", ON_UPDATE, "NEW.n = least(NEW.n, 100); RETURN NEW")
    );
    let db = Scenario::new(&setup, &["t"]);
    db.commit("oops", "UPDATE t SET n = 0");
    db.commit("add", "UPDATE t SET n = n + 50");
    db.assert_exact();
}

#[test]
fn a_trigger_that_cannot_write_casts_no_doubt_on_other_tables() {
    let setup = format!(
        "{TABLE} CREATE TABLE other AS SELECT 1 AS id; {}",
        trigger("edits", ON_UPDATE, COUNT_EDITS)
    );
    let db = Scenario::new(&setup, &["t", "other"]);
    db.commit("add", "INSERT INTO t VALUES (4, 400)");
    db.commit("drop", "DELETE FROM t WHERE id = 1");
    db.commit("all", "UPDATE t SET n = n + 1; UPDATE other SET id = 2");
    db.assert_exact();
    db.commit("dice", "UPDATE t SET n = n + (random() * 0)::int");
    assert!(!db.caveats(&["add"]).concat().contains("other"));
}

#[test]
fn a_trigger_runs_as_its_writer_did() {
    let db = scenario(&[(
        "sign",
        ON_UPDATE,
        "NEW.note = concat_ws(' ', current_user, 0.1::float8 + NEW.n, '2020-03-04'::date + NEW.n);
         RETURN NEW",
    )]);
    let clerk = db.role("clerk");
    db.alter(&format!("GRANT ALL ON t TO {clerk}"));
    db.commit("oops", "UPDATE t SET n = 0");
    db.commit(
        "rich",
        &format!(
            "SET LOCAL ROLE {clerk}; SET LOCAL extra_float_digits = -13;
             UPDATE t SET n = n + 1 WHERE n > 150"
        ),
    );
    db.commit("first", "UPDATE t SET n = n + 1 WHERE id = 1");
    db.assert_exact();
    assert!(db.what_if("t", &["oops"])[1].contains(&clerk));
}

#[test]
fn each_partition_fires_its_own_triggers() {
    let setup = format!(
        "CREATE TABLE t (id int, n int, note text, edits int DEFAULT 0) PARTITION BY RANGE (n);
         CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (100);
         CREATE TABLE high (edits int DEFAULT 0, note text, n int, id int);
         ALTER TABLE t ATTACH PARTITION high DEFAULT;
         INSERT INTO t VALUES (1, 10), (2, 200), (3, 300); {} {}",
        trigger("place", ON_UPDATE, "NEW.note = TG_TABLE_NAME; RETURN NEW"),
        trigger("edits", "BEFORE UPDATE ON high FOR EACH ROW", COUNT_EDITS)
    );
    let db = Scenario::new(&setup, &["t"]);
    db.commit("oops", "UPDATE t SET n = 0");
    db.commit("all", "UPDATE t SET n = n + 1");
    db.commit("high", "UPDATE high SET n = n + 1");
    db.assert_exact();
    db.commit("move", "UPDATE t SET n = n + 95 WHERE id = 1");
    db.assert_exact_or_warned();
}

#[test]
fn a_trigger_that_would_have_raised_an_error_is_a_caveat() {
    let db = scenario(&[(
        "solvent",
        ON_UPDATE,
        "IF NEW.n < 0 THEN RAISE 'overdrawn'; END IF; RETURN NEW",
    )]);
    db.commit("deposit", "UPDATE t SET n = n + 100");
    db.commit("large", "UPDATE t SET n = n - 150 WHERE id = 1");
    db.commit("small", "UPDATE t SET n = n - 150 WHERE id = 2");
    db.assert_exact_or_warned();
    let caveats = db.caveats(&["deposit"]);
    assert!(matches!(&caveats[..], [only] if only.ends_with("|t|large")));
    assert_eq!(db.what_if("t", &["deposit"])[1], "2|50|Two|0");
}

#[test]
fn a_domain_is_checked_before_a_trigger_can_mend_the_value() {
    let setup = format!(
        "CREATE DOMAIN amount AS int CHECK (VALUE >= 0);
         CREATE TABLE t (id int, n amount); INSERT INTO t VALUES (1, 10); {}",
        trigger("mend", ON_UPDATE, "NEW.n = abs(NEW.n); RETURN NEW")
    );
    let db = Scenario::new(&setup, &["t"]);
    db.commit("deposit", "UPDATE t SET n = n + 100");
    db.commit("spend", "UPDATE t SET n = n - 50");
    db.assert_exact_or_warned();
}

#[test]
fn a_trigger_that_is_more_than_a_function_of_its_row_is_never_silently_wrong() {
    let bodies = [
        "NEW.edits = (SELECT sum(n) FROM t)",
        "IF NEW.n > 150 THEN NEW.edits = (SELECT max(n) FROM t); END IF",
        "IF NEW.n > 150 THEN NEW.edits = (SELECT id FROM other); END IF",
        "IF NEW.n > 150 THEN UPDATE other SET id = id + 1; END IF",
        "IF NEW.n > 150 THEN NEW.note = current_setting('app.who', true); END IF",
        "NEW.note = current_setting('app.last', true);
         PERFORM set_config('app.last', NEW.n::text, true)",
        "BEGIN IF NEW.n > 150 THEN NEW.edits = (SELECT id FROM other); END IF;
         EXCEPTION WHEN OTHERS THEN NULL; END",
    ];
    for body in bodies {
        let setup = format!(
            "{TABLE} CREATE TABLE other AS SELECT 1 AS id; {}",
            trigger("odd", ON_UPDATE, &format!("{body}; RETURN NEW"))
        );
        let db = Scenario::new(&setup, &["t", "other"]);
        db.commit("oops", "UPDATE t SET n = 0");
        db.commit("first", "SET LOCAL app.who = 'ann'; UPDATE t SET n = n + 1");
        db.commit("other", "UPDATE other SET id = 7");
        db.commit(
            "second",
            "SET LOCAL app.who = 'bob'; UPDATE t SET n = n + 1",
        );
        db.assert_exact_or_warned_without(&["oops"]);
    }
}

#[test]
fn a_write_that_a_view_hides_from_the_text_still_counts() {
    let setup = format!(
        "{TABLE} CREATE TABLE log (n int);
         CREATE FUNCTION note() RETURNS int LANGUAGE sql AS 'INSERT INTO log VALUES (1) RETURNING n';
         CREATE VIEW noting AS SELECT note(); {}",
        trigger("sly", ON_UPDATE, "PERFORM * FROM noting; RETURN NEW")
    );
    let db = Scenario::new(&setup, &["t", "log"]);
    db.commit("new", "INSERT INTO t VALUES (4, 400)");
    db.commit("all", "UPDATE t SET n = 0");
    db.commit("zero", "UPDATE t SET n = 1 WHERE n = 0");
    db.assert_exact_or_warned();
}

#[test]
fn a_second_reason_is_not_hidden_by_the_trigger() {
    for statement in [
        "UPDATE t SET n = n + (SELECT max(n) FROM t)",
        "UPDATE t SET n = n + 1 WHERE id IN (SELECT id FROM t WHERE n > 150)",
        "UPDATE t SET n = t.n + u.n FROM t u WHERE u.id = t.id + 1",
        "UPDATE t SET n = n + 1 WHERE is_big(n)",
        "WITH u AS (UPDATE t SET n = n + 1 RETURNING n) INSERT INTO t SELECT 9, sum(n) FROM u",
        "DO $$ BEGIN UPDATE t SET n = n + 1 WHERE n > 150;
                     IF FOUND THEN DELETE FROM t WHERE id = 1; END IF; END $$",
    ] {
        let db = scenario(&[("edits", ON_UPDATE, COUNT_EDITS)]);
        db.alter(
            "CREATE FUNCTION is_big(n int) RETURNS bool LANGUAGE plpgsql
             AS 'BEGIN RETURN n > 150; END'",
        );
        db.commit("oops", "UPDATE t SET n = 0");
        db.commit("later", statement);
        db.assert_exact_or_warned();
    }
}

#[test]
fn what_else_the_statement_sets_off_still_counts() {
    for (event, body) in [
        ("ROW", "INSERT INTO log VALUES (NEW.n); RETURN NULL"),
        ("ROW", "IF NEW.n = 301 THEN RAISE 'no'; END IF; RETURN NULL"),
        (
            "STATEMENT",
            "INSERT INTO log SELECT sum(n) FROM t; RETURN NULL",
        ),
    ] {
        let setup = format!(
            "{TABLE} CREATE TABLE log (n int); {} {}",
            trigger("edits", ON_UPDATE, COUNT_EDITS),
            trigger(
                "later",
                &format!("AFTER UPDATE ON t FOR EACH {event}"),
                body
            )
        );
        let db = Scenario::new(&setup, &["t", "log"]);
        db.commit("oops", "UPDATE t SET n = 0");
        db.commit("add", "UPDATE t SET n = n + 1");
        db.assert_exact_or_warned();
    }
}

#[test]
fn a_trigger_that_has_changed_since_is_not_run() {
    // None of these shows on the recorded rows, whose `n` is small.
    let doubling = "IF NEW.n > 150 THEN NEW.n = NEW.n * 2; END IF; RETURN NEW";
    for change in [
        "CREATE OR REPLACE FUNCTION doubling() RETURNS trigger LANGUAGE plpgsql
         AS 'BEGIN RETURN NEW; END'",
        "DROP TRIGGER doubling ON t",
        "ALTER TABLE t DISABLE TRIGGER doubling",
        "CREATE TRIGGER again BEFORE UPDATE ON t FOR EACH ROW EXECUTE FUNCTION doubling()",
        "CREATE OR REPLACE TRIGGER doubling BEFORE UPDATE ON t FOR EACH ROW
         WHEN (NEW.n < 250) EXECUTE FUNCTION doubling()",
    ] {
        let db = scenario(&[("doubling", ON_UPDATE, doubling)]);
        db.commit("oops", "UPDATE t SET n = 0");
        db.commit("add", "UPDATE t SET n = n + 1");
        db.alter(change);
        db.assert_exact_or_warned_without(&["oops"]);
    }
}

#[test]
fn a_column_that_has_come_or_gone_since_does_not_mislead_a_trigger() {
    for change in ["ALTER TABLE t DROP note", "ALTER TABLE t ADD more int"] {
        let db = scenario(&[(
            "size",
            ON_UPDATE,
            "IF NEW.n > 150 THEN
                 NEW.edits = (SELECT count(*) FROM json_object_keys(to_json(NEW)) k WHERE k <> 'prov');
             END IF; RETURN NEW",
        )]);
        db.commit("oops", "UPDATE t SET n = 0");
        db.commit("add", "UPDATE t SET n = n + 1");
        db.alter(change);
        db.assert_exact_or_warned_without(&["oops"]);
    }
}

#[test]
fn an_undo_outlasts_the_function_that_it_ran() {
    let db = scenario(&[("edits", ON_UPDATE, COUNT_EDITS)]);
    db.labelled("oops", "UPDATE t SET n = 0");
    db.labelled("deposit", "UPDATE t SET n = n + 20 WHERE id = 2");
    db.labelled("fee", "UPDATE t SET n = n - 1 WHERE n > 250");
    db.undo_as("repair", &["oops"]);
    let repaired = ["1|100|One|0", "2|220|Two|1", "3|299|NULL|1"];
    assert_eq!(db.live("t"), repaired);
    db.run(
        "CREATE OR REPLACE FUNCTION edits() RETURNS trigger LANGUAGE plpgsql
         AS 'BEGIN NEW.edits = OLD.edits + 10; RETURN NEW; END'",
    );
    assert_eq!(db.what_if("t", &["oops"]), repaired);
    db.labelled("again", "UPDATE t SET n = -1");
    db.labelled("bonus", "UPDATE t SET n = n + 5 WHERE id = 2");
    let expected = ["1|100|One|0", "2|225|Two|11", "3|299|NULL|1"];
    assert_eq!(db.what_if("t", &["oops"]), db.live("t"));
    assert_eq!(db.what_if("t", &["again"]), expected);
    assert_eq!(db.warnings(), []);
    // It changed a row only in the undo's world, which can no longer be worked out.
    assert_ne!(db.caveats(&["fee"]), [""; 0]);
    db.undo_as("second repair", &["again"]);
    assert_eq!(db.live("t"), expected);
    assert_sound(&db);
}

#[test]
fn a_row_whose_triggers_cannot_be_run_any_more_is_not_taken_to_fare_as_today() {
    let db = scenario(&[("edits", ON_UPDATE, COUNT_EDITS)]);
    db.labelled("oops", "UPDATE t SET n = 0 WHERE id = 3");
    db.labelled("deposit", "UPDATE t SET n = n + 20 WHERE id = 3");
    db.labelled("fee", "UPDATE t SET n = n - 1 WHERE n > 250");
    db.undo_as("repair", &["oops"]);
    assert_eq!(db.what_if("t", &["fee"])[2], "3|320|NULL|1");
    db.run("DROP TRIGGER edits ON t");
    assert_eq!(db.what_if("t", &["oops"]), db.live("t"));
    assert_eq!(db.warnings(), []);
    assert_eq!(db.caveats(&["fee"]), ["by-effect|t|deposit"]);
}

#[test]
fn differing_rows_are_not_held_in_memory() {
    let partitioned = "PARTITION BY HASH (id);
        CREATE TABLE t0 PARTITION OF t FOR VALUES WITH (MODULUS 2, REMAINDER 0);
        CREATE TABLE t1 PARTITION OF t FOR VALUES WITH (MODULUS 2, REMAINDER 1)";
    let plpgsql = |body: &str| trigger("touch", ON_UPDATE, &format!("{body}; RETURN NEW"));
    let compiled = |call| format!("CREATE TRIGGER touch {ON_UPDATE} EXECUTE FUNCTION {call}");
    for (layout, touch) in [
        ("", plpgsql("NEW.stamp = now()")),
        (partitioned, plpgsql("NEW.stamp = now()")),
        ("", plpgsql("NEW.stamp = clock_timestamp()")),
        ("", plpgsql("NEW.note = current_setting('app.who')")),
        ("", plpgsql("IF NEW.n < -5 THEN RAISE 'too low'; END IF")),
        ("", compiled("moddatetime(stamp)")),
        (
            "",
            compiled("tsvector_update_trigger(words, 'pg_catalog.simple', note)"),
        ),
    ] {
        let db = Db::new();
        db.run(&format!(
            "CREATE EXTENSION moddatetime;
             CREATE TABLE t (id int, n int, note text, stamp timestamptz, words tsvector) {layout};
             INSERT INTO t SELECT id, 100 FROM generate_series(1, 2000) id; {touch};
             SELECT prov_track('t');
             SET upprov.recorded_settings = 'app.who'; SET app.who = 'ann'"
        ));
        db.labelled("oops", "UPDATE t SET n = 0");
        db.labelled("new", "INSERT INTO t VALUES (0, 0)");
        db.labelled("all", "UPDATE t SET n = n + 1, note = 'seen'");
        db.labelled("some", "UPDATE t SET n = n + 1 WHERE n = 1");
        db.labelled("one", "UPDATE t SET n = n + 1 WHERE id = 7");
        db.run("SET upprov.max_overlay = '64kB'; RESET app.who");
        let totals =
            "SELECT count(*), sum(n) FROM prov_what_if(NULL::t, prov_without('oops', 'new'))";
        assert_eq!(db.rows(totals), ["2000|202001"], "{touch}");
        assert_eq!(db.warnings(), [], "{touch}");
    }
}

#[test]
fn a_preview_is_silent_and_needs_no_right_to_write() {
    let db = scenario(&[("loud", ON_UPDATE, "RAISE NOTICE 'hello'; RETURN NEW")]);
    db.commit("oops", "UPDATE t SET n = 0");
    db.commit("add", "UPDATE t SET n = n + 1");
    db.notices();
    db.run("BEGIN READ ONLY");
    assert_eq!(db.what_if("t", &["oops"])[0], "1|101|One|0");
    assert_eq!(db.value("SELECT txid_current_if_assigned() IS NULL"), "t");
    db.run("COMMIT");
    assert_eq!(db.notices(), []);
}

#[test]
fn a_trigger_that_loops_in_that_world_answers_to_cancel() {
    let db = scenario(&[(
        "spin",
        ON_UPDATE,
        "WHILE NEW.n > 150 LOOP END LOOP; RETURN NEW",
    )]);
    db.commit("oops", "UPDATE t SET n = 0");
    db.commit("add", "UPDATE t SET n = n + 1");
    db.fails(
        "SET LOCAL statement_timeout = 300; SELECT FROM prov_what_if(NULL::t, prov_without('oops'))",
        "57014",
    );
    db.commit("next", "UPDATE t SET n = n + 1");
    db.assert_exact_without(&["add"]);
}

#[test]
fn the_annotated_relation_runs_no_trigger() {
    let db = scenario(&[("edits", ON_UPDATE, COUNT_EDITS)]);
    db.commit("oops", "UPDATE t SET n = 0");
    db.commit("add", "UPDATE t SET n = n + 1");
    db.notices();
    db.run("SELECT prov_expand(prov) FROM t");
    assert!(db.warnings()[0].mentions("by-effect"));
}
