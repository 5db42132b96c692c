//! A command runs again under the custom settings that it began with.

use upprov_tests::examples::tracked;
use upprov_tests::{Db, trigger};

fn signed_by(signature: &str) -> Db {
    let body = format!("NEW.author = {signature}; RETURN NEW");
    let sign = trigger("sign", "BEFORE UPDATE ON t FOR EACH ROW", &body);
    let table = "CREATE TABLE t (id int PRIMARY KEY, n int, author text); INSERT INTO t VALUES (1, 1), (2, 2);";
    let db = tracked(&format!("{table} {sign}"), &["t"]);
    let name = db.name();
    db.run(&format!(
        "ALTER DATABASE {name} SET upprov.recorded_settings = 'app.author'"
    ));
    db.labelled("slip", "DELETE FROM t");
    db
}

fn write(db: &Db, sql: &str) {
    let session = db.connect();
    session.run("LOAD 'upprov'");
    session.run(sql);
}

#[test]
fn one_that_was_unset_is_so_again() {
    let db = signed_by("coalesce(current_setting('app.author', true), 'nobody')");
    write(
        &db,
        "SET app.author = 'ann'; UPDATE t SET n = 10 WHERE id = 1",
    );
    write(&db, "UPDATE t SET n = 20 WHERE id = 2");
    for own in ["NULL", "caller"] {
        assert_eq!(db.what_if("t", &["slip"]), ["1|10|ann", "2|20|nobody"]);
        assert_eq!(db.warnings(), []);
        assert_eq!(db.rows("SELECT current_setting('app.author', true)"), [own]);
        db.run("SET app.author = 'caller'");
    }
}

#[test]
fn reading_one_that_was_unset_fails_again() {
    let db = signed_by("current_setting('app.author')");
    write(&db, "UPDATE t SET n = 20 WHERE id = 2");
    db.run("SET app.author = 'caller'");
    db.what_if("t", &["slip"]);
    assert!(db.warnings()[0].mentions("unrecognized configuration parameter"));
}

#[test]
fn a_value_is_that_of_the_commands_start() {
    let db = signed_by("set_config('app.author', current_setting('app.author') || '!', false)");
    write(&db, "INSERT INTO t VALUES (3, 3)");
    write(
        &db,
        "SET app.author = 'bo'; UPDATE t SET n = 9 WHERE id IN (1, 3)",
    );
    let authors = "SELECT author FROM prov_what_if(NULL::t, prov_without('slip')) WHERE n = 9";
    assert_eq!(db.bag(authors), ["bo!", "bo!!"]);
    assert_eq!(db.warnings(), []);
}
