//! Values of every type come back from history as they were stored.

use upprov_tests::cases::check_each;
use upprov_tests::examples::tracked;
use upprov_tests::{Db, Scenario, literal};

/// A type, and two of its values.
type Sample<'a> = (&'a str, &'a str, &'a str);

/// Takes the values through every place that stores one: inputs, constants and replaced versions.
fn assert_round_trip(definitions: &str, samples: &[Sample]) {
    let names: Vec<String> = (0..samples.len()).map(|i| format!("t{i}")).collect();
    let on_each = |template: &str| -> String {
        let fill = |(name, (ty, a, b)): (&String, &Sample)| {
            let sql = template.replace("$t", name).replace("$y", ty);
            sql.replace("$a", &literal(a)).replace("$b", &literal(b)) + ";"
        };
        names.iter().zip(samples).map(fill).collect()
    };
    let setup = on_each(
        "CREATE TABLE $t (id int, k int, x $y, y $y);
         INSERT INTO $t VALUES (1, 1, $a, NULL), (2, 2, $b, $a), (3, 3, $a, $b), (3, 3, $a, $b)",
    );
    let tables: Vec<&str> = names.iter().map(String::as_str).collect();
    let s = Scenario::new(&format!("{definitions}; {setup}"), &tables);
    s.commit(
        "p",
        &on_each("UPDATE $t SET k = 0 WHERE id = 1; DELETE FROM $t WHERE id = 2"),
    );
    s.commit(
        "q",
        &on_each("UPDATE $t SET x = $b, y = x WHERE k = 1; INSERT INTO $t VALUES (4, 1, $b, $a)"),
    );
    s.commit("r", &on_each("UPDATE $t SET x = y, y = x WHERE id <> 3"));
    s.assert_exact();
    for table in &tables {
        let tuples = "(id, k, x, y)::text";
        assert_eq!(
            s.bag(&format!(
                "SELECT {tuples} FROM prov_annotated(NULL::{table}) WHERE prov_eval(prov, '{{}}')"
            )),
            s.bag(&format!("SELECT DISTINCT {tuples} FROM {table}"))
        );
    }
    s.assert_undoes(&["p"]);
}

#[test]
fn types_without_equality() {
    assert_round_trip(
        "",
        &[
            ("json", r#"{"a": 1,  "a": 2}"#, r#"{"a":2}"#),
            ("point", "(0.1,-0)", "(0.1,0)"),
            ("polygon", "((0,0),(1,1),(2,0))", "((0,0))"),
            ("json[]", r#"{"[1, 2]",NULL}"#, "{}"),
            ("jsonpath", "$.x ? (@ > 1)", "strict $[*]"),
        ],
    );
}

#[test]
fn equal_values_that_are_stored_differently() {
    assert_round_trip(
        "CREATE EXTENSION citext",
        &[
            ("numeric", "1.0", "1.000"),
            ("float8", "0", "-0"),
            ("interval", "1 day", "24 hours"),
            ("jsonb", "[1.0]", "[1.00]"),
            ("citext", "Bike", "BIKE"),
            ("box", "(0,0),(1,4)", "(0,0),(2,2)"),
        ],
    );
}

#[test]
fn extreme_values() {
    assert_round_trip(
        "",
        &[
            ("float4", "NaN", "1e-45"),
            ("numeric", "-Infinity", "1e-300"),
            ("int8", "-9223372036854775808", "9223372036854775807"),
            (
                "timestamptz",
                "infinity",
                "4713-01-01 00:00:00.000001+00 BC",
            ),
            ("text", "", "NULL \\N \"'\n\u{1F6B2}"),
            ("bytea", "\\x00ff00", ""),
            ("char(4)", "a", " b"),
            ("bit varying(9)", "", "101010101"),
        ],
    );
}

#[test]
fn types_of_unusual_size_or_form() {
    assert_round_trip(
        "CREATE EXTENSION seg",
        &[
            ("\"char\"", "a", "\\377"),
            ("name", "short", "Mixed Case"),
            ("macaddr", "08:00:2b:01:02:03", "00:00:00:00:00:00"),
            ("timetz", "01:02:03+04", "01:02:03-04"),
            ("tsvector", "a:1A b:2", ""),
            ("regclass", "pg_class", "t0"),
            // These two have no binary input or output.
            ("aclitem", "postgres=r/postgres", "=w/postgres"),
            ("seg", "1.0 .. 2.00", "~5"),
        ],
    );
}

#[test]
fn arrays_enums_domains_composites_and_ranges() {
    assert_round_trip(
        "CREATE TYPE mood AS ENUM ('sad', 'it''s ok');
         CREATE DOMAIN code AS varchar(3) CHECK (VALUE <> 'bad');
         CREATE TYPE item AS (gone int, moods mood[], code code, raw json);
         ALTER TYPE item DROP ATTRIBUTE gone",
        &[
            ("int[]", "[0:1][5:5]={{1},{NULL}}", "{}"),
            ("mood", "sad", "it's ok"),
            ("code", "abc", ""),
            ("code[]", "{a,NULL}", "{}"),
            ("item", "({sad},x,[1])", "(,,)"),
            ("item[]", r#"{"({sad},x,1)",NULL}"#, r#"{"(,,)"}"#),
            ("numrange", "[1.50,)", "empty"),
            (
                "datemultirange",
                "{[2020-01-01,2020-02-01),[2021-01-01,)}",
                "{}",
            ),
        ],
    );
}

#[test]
fn assignments_to_parts_of_values_and_their_coercions_replay() {
    let s = Scenario::new(
        "CREATE TYPE pair AS (a int, b text);
         CREATE TABLE t (list int[], pair pair, doc jsonb, price numeric(5, 1), code char(3));
         INSERT INTO t VALUES ('{1,2,3}', (1, 'x'), '{\"a\": 1}', 1.1, 'a')",
        &["t"],
    );
    s.commit(
        "p",
        "UPDATE t SET list = '{7}', pair = (7, 'y'), doc = '{}', price = 7, code = 'b'",
    );
    s.commit(
        "q",
        "UPDATE t SET list[2] = 0, list[5] = 9, pair.a = 0, doc['b'] = '2'",
    );
    s.commit(
        "r",
        "UPDATE t SET list[1:2] = '{4,4}', price = price / 3, code = code || 'z'",
    );
    s.assert_exact();
}

#[test]
fn large_values_outlive_their_toast_rows() {
    let s = Scenario::new(
        "CREATE TABLE t (id int, k int, noise text, padding text);
         INSERT INTO t SELECT id, id, string_agg(md5(id || ':' || g), ''), repeat('x', 200000)
         FROM generate_series(1, 3) id, generate_series(1, 3000) g GROUP BY id",
        &["t"],
    );
    let constant = s.value("SELECT string_agg(md5(g::text), '') FROM generate_series(1, 3000) g");
    s.commit(
        "p",
        "UPDATE t SET k = 0 WHERE id = 1; DELETE FROM t WHERE id = 2",
    );
    s.commit(
        "q",
        &format!("UPDATE t SET noise = '{constant}' || noise WHERE k IN (1, 3)"),
    );
    s.commit(
        "r",
        &format!("UPDATE t SET padding = noise WHERE noise <> '{constant}'"),
    );
    s.commit("s", "TRUNCATE t");
    s.run("VACUUM FULL t");
    s.assert_exact();
    s.assert_undoes(&["p", "s"]);
}

#[test]
fn generated_columns_are_computed_for_versions_that_never_existed() {
    let db = Db::new();
    let kind = if db.major_version() >= 18 {
        "VIRTUAL"
    } else {
        "STORED"
    };
    let setup = format!(
        "CREATE TABLE t (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, price int, count int,
            total int GENERATED ALWAYS AS (price * count) STORED,
            dear boolean GENERATED ALWAYS AS (price > 5) {kind}, note text);
         INSERT INTO t (price, count) VALUES (2, 3), (10, 1), (4, 4)"
    );
    let s = Scenario::on(db, &setup, &["t"]);
    s.commit(
        "p",
        "UPDATE t SET price = 7 WHERE id = 1; DELETE FROM t WHERE id = 2",
    );
    s.commit(
        "q",
        "INSERT INTO t (price, count) VALUES (1, 8); UPDATE t SET count = count + 1",
    );
    s.commit(
        "r",
        "UPDATE t SET note = 'eight' WHERE total = 8; UPDATE t SET count = total WHERE dear",
    );
    s.commit(
        "s",
        "INSERT INTO t OVERRIDING SYSTEM VALUE VALUES (50, 6, 6)",
    );
    s.assert_exact();
    s.assert_undoes(&["p"]);
    assert_eq!(
        s.value("INSERT INTO t (price) VALUES (1) RETURNING id"),
        "5"
    );
}

#[test]
fn the_narrowest_and_the_widest_table() {
    let columns: Vec<String> = (1..1600).map(|i| format!("c{i} int2")).collect();
    let s = Scenario::new(
        &format!(
            "CREATE TABLE narrow (); CREATE TABLE wide ({})",
            columns.join(", ")
        ),
        &["narrow", "wide"],
    );
    s.commit(
        "p",
        "INSERT INTO narrow DEFAULT VALUES; INSERT INTO wide (c1, c1599) VALUES (1, 2)",
    );
    s.commit("q", "DELETE FROM narrow; UPDATE wide SET c800 = 5");
    s.commit(
        "r",
        "INSERT INTO narrow DEFAULT VALUES; UPDATE wide SET c1599 = c800 + c1",
    );
    s.assert_exact();
    s.assert_undoes(&["q"]);
}

#[test]
fn a_name_that_another_object_has_taken_is_a_caveat() {
    let table = ("CREATE TABLE x ()", "ALTER TABLE x RENAME TO y");
    let cases = [
        ("regclass", "x", table),
        ("regclass[]", "{pg_class,x}", table),
        ("job[]", r#"{"(1,x)"}"#, table),
        ("regclass", "x", ("CREATE SEQUENCE x", "DROP SEQUENCE x")),
        (
            "regclass",
            "s.x",
            (
                "CREATE SCHEMA s CREATE TABLE x ()",
                "ALTER SCHEMA s RENAME TO z",
            ),
        ),
        (
            "regtype",
            "x",
            ("CREATE DOMAIN x AS int", "ALTER DOMAIN x RENAME TO y"),
        ),
        (
            "regproc",
            "x",
            (
                "CREATE FUNCTION x() RETURNS int RETURN 1",
                "ALTER FUNCTION x RENAME TO y",
            ),
        ),
        (
            "regnamespace",
            "x",
            ("CREATE SCHEMA x", "ALTER SCHEMA x RENAME TO y"),
        ),
    ];
    check_each(&cases, |(kind, value, (create, rename))| {
        let setup =
            format!("CREATE TYPE job AS (n int, target regclass); CREATE TABLE t (v {kind})");
        let db = tracked(&setup, &["t"]);
        db.run(&format!("{create}; INSERT INTO t VALUES ('{value}')"));
        let (before, then) = (db.live("t"), db.now());
        db.labelled("p", "DELETE FROM t");
        assert_eq!(db.what_if("t", &["p"]), before);
        assert_eq!(db.caveats(&["p"]), [""; 0]);

        db.run(rename);
        let error = db.error("SELECT prov_what_if(NULL::t, prov_without('p'))");
        assert!(
            error.mentions("history") && error.mentions("renamed"),
            "{error:#?}"
        );

        db.run(create);
        assert_eq!(db.caveats(&["p"]), ["incomplete|t|NULL"]);
        db.fails("SELECT prov_undo(prov_without('p'))", "55000");
        db.notices();
        db.run(&format!("SELECT prov_as_of(NULL::t, '{then}')"));
        assert_eq!(db.warnings().len(), 1);
    });
}

#[test]
fn everyday_changes_to_a_named_table_are_no_caveat() {
    let db = tracked(
        "CREATE TABLE x (); CREATE TABLE t AS SELECT 'x'::regclass AS v",
        &["t"],
    );
    db.labelled("p", "DELETE FROM t");
    db.run("ALTER TABLE x ADD n int PRIMARY KEY; TRUNCATE x; GRANT SELECT ON x TO public");
    db.run("VACUUM FREEZE");
    assert_eq!(db.undo_as("u", &["p"]), ["t|1|0|0"]);
}

#[test]
fn a_value_that_its_type_has_lost_is_a_caveat_or_a_clear_error() {
    let after_rename = |condition: &str| {
        let db = tracked(
            "CREATE TYPE mood AS ENUM ('sad', 'ok'); CREATE TYPE moods AS (m mood);
             CREATE TABLE t (n int, m mood, whole moods); INSERT INTO t VALUES (1, 'sad', '(sad)')",
            &["t"],
        );
        db.labelled("p", "UPDATE t SET n = 0");
        db.labelled("q", &format!("UPDATE t SET n = n + 1 WHERE {condition}"));
        db.run("ALTER TABLE t DROP m, DROP whole; ALTER TYPE mood RENAME VALUE 'sad' TO 'blue'");
        db
    };
    assert_eq!(after_rename("m < 'ok'").caveats(&["p"]), ["by-effect|t|q"]);

    let db = after_rename("num_nulls(whole) = 0");
    let error = db.fails("SELECT prov_what_if(NULL::t, prov_without('p'))", "22P02");
    assert!(
        ["history", "mood", "sad"]
            .iter()
            .all(|word| error.mentions(word)),
        "{error:#?}"
    );
    assert_eq!(db.value("SELECT n FROM t"), "1");
}
