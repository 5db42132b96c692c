//! Any name that PostgreSQL accepts works, and a label is only ever text.

use upprov_tests::{Db, Scenario, literal};

fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

fn awkward_names() -> Vec<String> {
    let short = [
        "Mixed Case",
        "a.b",
        "it's \"so\"",
        "select",
        "%s %I $1 $$ \\",
        "x; --",
        "ünï 🚲",
    ];
    // The longest names, which differ only in their last byte.
    let long = [
        "n".repeat(62) + "1",
        "n".repeat(62) + "2",
        "é".repeat(31) + "x",
    ];
    short.map(String::from).into_iter().chain(long).collect()
}

/// Gives each table, with its key and value columns, the same history but its own values.
fn assert_tables_work(definitions: &str, tables: &[(String, String, String)]) {
    let on_each = |statement: &dyn Fn(usize, &str, &str, &str) -> String| -> String {
        let statements = tables
            .iter()
            .enumerate()
            .map(|(i, (t, k, v))| statement(i, t, k, v) + ";");
        statements.collect()
    };
    let setup = on_each(&|i, t, k, v| {
        format!(
            "CREATE TABLE {t} ({k} int PRIMARY KEY, {v} int CHECK ({v} >= 0));
             INSERT INTO {t} VALUES (1, {i}), (2, {i})"
        )
    });
    let names: Vec<&str> = tables.iter().map(|(table, ..)| table.as_str()).collect();
    let s = Scenario::new(&format!("{definitions}; {setup}"), &names);
    s.commit(
        "p",
        &on_each(&|_, t, k, _| {
            format!("UPDATE {t} SET {k} = 3 WHERE {k} = 1; DELETE FROM {t} WHERE {k} = 2")
        }),
    );
    s.commit(
        "q",
        &on_each(&|_, t, k, v| {
            format!("UPDATE {t} AS \"An alias\" SET {v} = {v} + 100 WHERE {k} < 3")
        }),
    );
    s.assert_exact();
    s.assert_undoes(&["p"]);
    for table in names {
        let name = literal(table);
        s.run(&format!(
            "SELECT prov_history(prov) FROM {table}; SELECT prov_annotated(NULL::{table})"
        ));
        s.run(&format!("SELECT prov_forget({name}, now())"));
        s.assert_consistent(table);
        s.run(&format!("SELECT prov_untrack({name})"));
    }
    assert_eq!(s.value("SELECT count(*) FROM prov_tables"), "0");
}

#[test]
fn awkward_table_and_column_names() {
    let names: Vec<String> = awkward_names().iter().map(|name| quoted(name)).collect();
    let columns = names.iter().cycle().skip(1);
    let tables = names
        .iter()
        .zip(columns)
        .map(|(t, v)| (t.clone(), t.clone(), v.clone()));
    assert_tables_work("", &tables.collect::<Vec<_>>());
}

#[test]
fn one_name_in_several_schemas() {
    let schemas = ["public", "\"Public\"", "\"a.b\"", "\"it's \"\"so\"\"\""];
    let definitions: String = schemas[1..]
        .iter()
        .map(|s| format!("CREATE SCHEMA {s};"))
        .collect();
    assert_tables_work(
        &definitions,
        &schemas.map(|s| (format!("{s}.t"), "k".into(), "v".into())),
    );
}

#[test]
fn names_that_the_extension_uses_itself() {
    let tables = [
        ("journal", "\"Prov\"", "\"PROV\""),
        ("transactions", "\"row\"", "version"),
        ("tables", "\"old\"", "\"new\""),
        ("inputs", "t", "r"),
        ("upprov", "upprov", "\"?column?\""),
    ];
    assert_tables_work("", &tables.map(|(t, k, v)| (t.into(), k.into(), v.into())));
}

#[test]
fn awkward_names_of_types_and_constraints() {
    let s = Scenario::new(
        r#"CREATE SCHEMA "My ""Types"; CREATE TYPE "My ""Types"."A.b" AS ENUM ('it''s', '"');
           CREATE TABLE t (k int CONSTRAINT "Not ""zero""" CHECK (k <> 0), e "My ""Types"."A.b");
           INSERT INTO t VALUES (1, 'it''s')"#,
        &["t"],
    );
    s.commit("p", "UPDATE t SET k = 2");
    s.commit("q", "UPDATE t SET e = '\"' WHERE k = 1 AND e = 'it''s'");
    s.assert_exact();
    s.commit("r", "UPDATE t SET k = k - 1");
    let caveat = s.value("SELECT kind, detail FROM prov_caveats(prov_without('p'))");
    assert!(
        caveat.starts_with("check|") && caveat.contains("zero"),
        "{caveat}"
    );
}

fn awkward_labels() -> Vec<String> {
    let labels = [
        "'); DROP TABLE t; --",
        "a +I p",
        "0",
        "@1.1",
        "P",
        "p",
        " p",
        "line\nbreak",
        "tx#",
        "{\"p\": 1}",
    ];
    let mut labels: Vec<String> = labels.map(String::from).into();
    labels.extend(awkward_names());
    labels.push("long ".repeat(40));
    labels
}

#[test]
fn a_transactions_label_stays_text() {
    let s = Scenario::new("CREATE TABLE t (k int, v int)", &["t"]);
    for (i, label) in awkward_labels().iter().enumerate() {
        let text = literal(label);
        s.commit(
            label,
            &format!("SET LOCAL upprov.actor = {text}; INSERT INTO t VALUES ({i}, 0)"),
        );
        assert_eq!(
            &s.value(&format!(
                "SELECT actor FROM prov_transactions WHERE name = {text}"
            )),
            label
        );
        let named =
            format!("SELECT k FROM t WHERE {text} = ANY (prov_variables(prov_expand(prov)))");
        assert_eq!(s.rows(&named), [i.to_string()]);
    }
    assert_eq!(
        s.value("SELECT bool_and(prov::text::upexpr = prov) FROM t"),
        "t"
    );
    s.assert_exact();
    s.assert_undoes(&["'); DROP TABLE t; --"]);
}

#[test]
fn a_rows_label_stays_text() {
    let db = Db::new();
    let labels = awkward_labels();
    db.run("CREATE TABLE t (\"The \"\"tag\"\"\" text)");
    for label in &labels {
        db.run(&format!("INSERT INTO t VALUES ({})", literal(label)));
    }
    db.run("SELECT prov_track('t', 'The \"tag\"')");
    for label in &labels {
        let lost = format!(
            "SELECT (actual).\"The \"\"tag\"\"\" FROM prov_diff(NULL::t, prov_without({}))",
            literal(label)
        );
        assert_eq!(&db.value(&lost), label);
    }
}

#[test]
fn a_label_cannot_look_like_a_generated_name() {
    let db = Db::new();
    db.run("CREATE TABLE t AS SELECT 1 AS v; SELECT prov_track('t')");
    for label in ["tx#1", "row#1"] {
        db.fails(
            &format!("SET LOCAL upprov.label = '{label}'; UPDATE t SET v = 2"),
            "22023",
        );
        // A new connection has not loaded the library yet, so nothing checks the setting at first.
        db.connect().fails(
            &format!("SET upprov.label = '{label}'; UPDATE t SET v = 2"),
            "22023",
        );
        db.fails(
            &format!("CREATE TABLE u AS SELECT '{label}' AS tag; SELECT prov_track('u', 'tag')"),
            "22023",
        );
    }
    assert_eq!(db.value("SELECT v FROM t"), "1");
}
