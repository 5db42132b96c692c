//! Answers depend on the writer's settings where the statement did, and never on the reader's.

use upprov_tests::{Db, Scenario};

/// Each differs from the defaults in everything that changes how values are read or printed.
const SETTINGS: [&str; 2] = [
    "SET LOCAL DateStyle = 'SQL, DMY'; SET LOCAL TimeZone = 'Europe/Berlin';
     SET LOCAL IntervalStyle = sql_standard; SET LOCAL extra_float_digits = -10;
     SET LOCAL bytea_output = escape; SET LOCAL array_nulls = off;
     SET LOCAL standard_conforming_strings = off; SET LOCAL quote_all_identifiers = on;",
    "SET LOCAL DateStyle = 'Postgres, YMD'; SET LOCAL TimeZone = 'Asia/Kolkata';
     SET LOCAL IntervalStyle = iso_8601; SET LOCAL extra_float_digits = 0;
     SET LOCAL transform_null_equals = on; SET LOCAL enable_seqscan = off; SET LOCAL jit = off;
     SET LOCAL default_text_search_config = simple; SET LOCAL search_path = shadow, public, pg_catalog;",
];

/// Berlin's clocks go forward in the night after `due`. Schema `shadow` has wrong arithmetic.
const EVENTS: &str = "CREATE TABLE t (k int, due timestamptz, day date, span interval, f float8,
        raw bytea, list text[], note text DEFAULT '');
    INSERT INTO t VALUES
        (1, '2024-03-30 23:30+00', '2024-02-03', '-1 day +2 hours', 0.1234567890123456789, 'a', '{NULL}');
    CREATE SCHEMA shadow;
    CREATE FUNCTION shadow.wrong(int, int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT -1';
    CREATE OPERATOR shadow.* (function = shadow.wrong, leftarg = int, rightarg = int);
    CREATE FUNCTION shadow.abs(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT -1';
    CREATE DOMAIN shadow.float8 AS int;";

/// No later statement matches the row, unless `p` is switched off.
fn with_hidden_row() -> Scenario {
    let s = Scenario::new(EVENTS, &["t"]);
    s.commit("p", "UPDATE t SET k = 0");
    s
}

#[test]
fn constants_keep_the_value_that_the_writer_meant() {
    let s = with_hidden_row();
    for settings in SETTINGS {
        s.commit(
            "q",
            &format!(
                "{settings}
                 UPDATE t SET due = '01/02/03 04:05', day = '01/02/03', span = '-1 2:03:04',
                    f = 0.3333333333333333, raw = decode('5c00', 'hex'), list = '{{NULL}}' WHERE k = 1;
                 INSERT INTO t VALUES (2, '04/05/06', '04/05/06', '-1 2:03', 1e-7 / 3, 'b', ARRAY[NULL])"
            ),
        );
        s.assert_exact_without(&["p"]);
    }
    s.assert_recorded();
}

#[test]
fn expressions_replay_under_the_writers_settings() {
    let expressions = [
        "extract(epoch FROM due + interval '1 day')",
        "due::date - day",
        "extract(hour FROM due)",
        "extract(epoch FROM date_trunc('day', due))",
        "extract(epoch FROM day::timestamptz)",
        "due < timestamp '2024-03-31 00:00'",
        "to_char(due, 'HH24 TZ')",
        "due",
        "day",
        "span",
        "f",
        "raw",
        "ARRAY[day]",
        "concat(day, f)",
        "to_jsonb(due)",
        "to_tsvector('running ' || k)",
    ];
    let s = with_hidden_row();
    for settings in ["", SETTINGS[0], SETTINGS[1]] {
        let updates = expressions
            .map(|e| format!("UPDATE t SET note = note || ' ' || ({e})::text WHERE k = 1;"));
        s.commit("q", &(settings.to_owned() + &updates.concat()));
    }
    s.assert_exact_without(&["p"]);
}

#[test]
fn a_cast_of_text_to_a_date_is_replayed_under_the_writers_settings() {
    let s = with_hidden_row();
    let update = "UPDATE t SET day = ('01/02/0' || k)::date WHERE k = 1";
    s.commit("q", &format!("{} {update}", SETTINGS[0]));
    s.assert_exact_without(&["p"]);
}

#[test]
fn text_that_reads_the_clock_is_a_caveat() {
    let db = Db::new();
    db.run("CREATE TABLE t (word text, day date); INSERT INTO t VALUES ('Today'); SELECT prov_track('t')");
    db.labelled("p", "DELETE FROM t");
    db.labelled("q", "UPDATE t SET day = word::date");
    let caveats = db.rows("SELECT kind, transaction FROM prov_caveats(prov_without('p'))");
    assert_eq!(caveats, ["by-effect|q"]);
}

#[test]
fn a_cached_plan_replays_under_the_settings_of_each_execution() {
    let s = with_hidden_row();
    s.alter(
        "CREATE FUNCTION postpone() RETURNS void LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan
         AS $$ BEGIN UPDATE t SET due = date_trunc('day', due) + interval '1 day' WHERE k = 1; END $$",
    );
    for zone in ["Europe/Berlin", "America/Lima", "Asia/Tokyo"] {
        s.commit(
            "q",
            &format!("SET LOCAL TimeZone = '{zone}'; SELECT postpone()"),
        );
    }
    s.commit(
        "r",
        "SELECT postpone(); SET LOCAL TimeZone = 'Asia/Kolkata'; SELECT postpone()",
    );
    s.assert_exact();
}

#[test]
fn stable_calls_keep_the_value_that_they_had() {
    let s = with_hidden_row();
    let expected = s.value(
        "BEGIN; SET LOCAL app.tenant = 'acme';
         UPDATE t SET due = now(), day = current_date,
            note = current_setting('app.tenant') || current_user || pg_backend_pid() WHERE k = 1;
         SELECT now(), current_date, 'acme' || current_user || pg_backend_pid(); COMMIT",
    );
    let reader = s.connect();
    let what_if = "SELECT due, day, note FROM prov_what_if(NULL::t, prov_without('p'))";
    assert_eq!(reader.value(what_if), expected);
    assert_eq!(reader.warnings(), []);
}

#[test]
fn a_function_that_the_writers_path_chose_is_not_taken_for_the_built_in_one() {
    let s = with_hidden_row();
    s.commit(
        "q",
        &format!(
            "{} UPDATE t SET f = abs(k) + k * 5 WHERE k = 1",
            SETTINGS[1]
        ),
    );
    s.assert_exact();
}

#[test]
fn no_answer_depends_on_the_readers_settings() {
    let s = with_hidden_row();
    s.commit(
        "q",
        "UPDATE t SET k = abs(k) * 3, due = due + interval '1 day', day = '2024-01-02', span = '-1 day -1 hour',
            f = k::float8 / 7, list = list || '{NULL}', note = concat(due, day, span, f, raw, 'a\\b');
         INSERT INTO t VALUES (2, '2024-05-06 07:08+00', '2024-05-06', '-1 day -1 hour', 1 / 3.0, '\\x5c', '{NULL}')",
    );
    s.assert_exact();
    let moment =
        s.value("SELECT extract(epoch FROM committed_at) FROM prov_transactions WHERE name = 'p'");
    let questions = [
        "prov_what_if(NULL::t, prov_without('p'))".into(),
        "prov_diff(NULL::t, prov_without('q'))".into(),
        "prov_annotated(NULL::t)".into(),
        format!("prov_as_of(NULL::t, to_timestamp({moment}))"),
        "(SELECT prov_expand(prov), prov_eval(prov, prov_without('p')) FROM t) e".into(),
        "prov_caveats(prov_without('p'))".into(),
        "prov_verify('t')".to_owned(),
    ];
    for settings in SETTINGS {
        for question in &questions {
            // The answer is computed under the settings, and printed once they have ended.
            let reader = s.connect();
            reader.run(&format!(
                "{settings} CREATE TEMP TABLE answer AS SELECT * FROM {question}"
            ));
            let expected = s.bag(&format!("SELECT * FROM {question}"));
            assert_eq!(
                reader.bag("TABLE answer"),
                expected,
                "{settings}\n{question}"
            );
        }
    }
    let expected = s.bag("SELECT k, due, day, span, f, raw, list, note FROM prov_what_if(NULL::t, prov_without('p'))");
    s.connect().run(&format!(
        "{} SELECT prov_undo(prov_without('p'))",
        SETTINGS[0]
    ));
    assert_eq!(
        s.bag("SELECT k, due, day, span, f, raw, list, note FROM t"),
        expected
    );
}

#[test]
fn a_what_if_leaves_the_readers_settings_alone() {
    let s = with_hidden_row();
    s.commit(
        "q",
        &format!(
            "{} UPDATE t SET note = due::text || f WHERE k = 1",
            SETTINGS[0]
        ),
    );
    let all = "SELECT name, setting FROM pg_settings UNION ALL SELECT 'user', current_user";
    s.run("BEGIN; SET LOCAL TimeZone = 'America/Lima'");
    let before = s.bag(all);
    s.run("SELECT prov_what_if(NULL::t, prov_without('p')); UPDATE t SET f = 1 / (k - 1) WHERE due::date > day");
    assert_eq!(s.bag(all), before);
    let caveats = s.bag("SELECT kind FROM prov_caveats(prov_without('p'))");
    assert_eq!(caveats, ["error"]);
    assert_eq!(s.bag(all), before);
    s.run(
        "DO $$ BEGIN PERFORM prov_annotated(NULL::t); RAISE 'no error';
         EXCEPTION WHEN division_by_zero THEN END $$",
    );
    assert_eq!(s.bag(all), before);
    s.run("COMMIT");
}

#[test]
fn everything_works_with_an_empty_search_path() {
    let db = Db::new();
    db.run("CREATE TABLE t AS SELECT 1 AS v; SET search_path = ''");
    db.run("SELECT public.prov_track('public.t')");
    db.labelled("p", "UPDATE public.t SET v = v + 1");
    db.labelled("q", "UPDATE public.t SET v = v * 10");
    db.run("SELECT public.prov_undo(public.prov_without('p'))");
    db.run("ALTER TABLE public.t ADD w int; SELECT public.prov_forget('public.t', now())");
    assert_eq!(
        db.rows("SELECT * FROM public.prov_verify('public.t')"),
        [""; 0]
    );
    assert_eq!(
        db.rows("SELECT relation FROM public.prov_tables"),
        ["public.t"]
    );
    db.run("SELECT public.prov_untrack('public.t')");
    assert_eq!(db.value("TABLE public.t"), "10|NULL");
}
