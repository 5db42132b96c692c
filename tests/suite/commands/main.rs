//! A command is judged whole: by all that it read, ran and wrote.

mod changed_objects;
mod contexts;
mod guards;
mod hidden_reads;
mod lost_history;
mod precision;
mod recorded_settings;
mod recording;
mod renames;
mod schema;
mod secrets;
mod texts;
mod untracked;

use upprov_tests::Scenario;

/// Two tracked tables that the cases read and write, and one that none of them names.
const TABLES: &str = "
    CREATE TABLE item (id int PRIMARY KEY, n int, tag text);
    CREATE TABLE rate (id int PRIMARY KEY, n int, tag text);
    CREATE TABLE bystander (n int);
    INSERT INTO item VALUES (1, 10, 'a'), (2, 20, 'b');
    INSERT INTO rate VALUES (1, 7, 'x'), (2, 8, 'y');";

fn scenario(objects: &str) -> Scenario {
    Scenario::new(
        &format!("{TABLES} {objects}"),
        &["item", "rate", "bystander"],
    )
}

/// SQL for a PL/pgSQL function of no arguments.
fn function(name: &str, result: &str, body: &str) -> String {
    format!(
        "CREATE FUNCTION {name}() RETURNS {result} LANGUAGE plpgsql
         AS $body$ DECLARE v int; BEGIN {body}; END $body$;"
    )
}

/// Without `slip`, each table is as in the replay, with no caveat, and the undo makes it so.
#[track_caller]
fn assert_followed(s: &Scenario) {
    s.assert_exact_without(&["slip"]);
    s.assert_undoes(&["slip"]);
}

/// Without `slip`, the what-if of `table` warns, and the undo is refused.
#[track_caller]
fn assert_doubted(s: &Scenario, table: &str) {
    s.notices();
    s.what_if(table, &["slip"]);
    assert_eq!(s.warnings().len(), 1, "the what-if of {table}");
    s.fails("SELECT prov_undo(prov_without('slip'))", "55000");
}
