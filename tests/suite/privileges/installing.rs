//! Only a superuser creates the extension, and doing so lends no role any rights.

use upprov_tests::Db;

#[test]
fn only_a_superuser_creates_it() {
    let db = Db::bare("");
    let owner = db.role("owner");
    db.run(&format!("ALTER DATABASE {} OWNER TO {owner}", db.name()));
    db.connect_as(&owner)
        .fails("CREATE EXTENSION upprov", "42501");
}

#[test]
fn installing_runs_nothing_that_was_planted_in_the_schema() {
    let db = Db::bare("");
    db.run(
        "CREATE FUNCTION format(text, regclass) RETURNS text LANGUAGE plpgsql AS 'BEGIN RAISE ''planted''; END';
         CREATE FUNCTION pg_column_size(bytea) RETURNS int LANGUAGE plpgsql AS 'BEGIN RAISE ''planted''; END';
         CREATE EXTENSION upprov; CREATE TABLE t (v int); SELECT prov_track('t'); INSERT INTO t VALUES (1)",
    );
    assert_eq!(db.value("SELECT history_bytes > 0 FROM prov_tables"), "t");
}

#[test]
fn default_privileges_do_not_hand_out_the_trigger_functions() {
    let db = Db::bare("");
    let app = db.role("app");
    db.run(&format!(
        "ALTER DEFAULT PRIVILEGES GRANT EXECUTE ON FUNCTIONS TO {app}; CREATE EXTENSION upprov"
    ));
    assert_eq!(
        db.value(&format!(
            "SELECT has_function_privilege('{app}', 'upprov.record_row()', 'EXECUTE')"
        )),
        "f"
    );
}
