//! A server that cannot load the library refuses to write tracked tables, and there are ways out.

use std::fs;
use std::path::PathBuf;
use upprov_tests::{Cluster, assert_sound};

const UNDEFINED_FILE: &str = "58P01";

/// A server that has history, and the paths where its library was and now is.
fn server_without_library() -> (Cluster, PathBuf, PathBuf) {
    let cluster = Cluster::options().private_installation().start();
    let session = cluster.create_database("app");
    session.run(
        "CREATE TABLE t (id int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 1);
         CREATE TABLE untracked (v int); SELECT prov_track('t')",
    );
    session.labelled("p", "UPDATE t SET v = v + 1");

    let library = cluster.pg_config("--pkglibdir").join("upprov.so");
    assert!(library.starts_with(cluster.directory()));
    let hidden = library.with_extension("hidden");
    fs::rename(&library, &hidden).expect("the library is installed");
    cluster.restart();
    (cluster, library, hidden)
}

#[test]
fn writes_fail_until_the_library_is_back() {
    let (cluster, library, hidden) = server_without_library();
    let session = cluster.connect("app");
    for role in ["origin", "replica"] {
        session.run(&format!("SET session_replication_role = {role}"));
        for write in [
            "INSERT INTO t (id, v) VALUES (2, 2)",
            "INSERT INTO t VALUES (2, 2, NULL)",
            "COPY t (id, v) FROM PROGRAM 'echo 2,2' (FORMAT csv)",
            "UPDATE t SET v = 5",
            "UPDATE t SET v = 5 WHERE false",
            "DELETE FROM t",
            "TRUNCATE t",
        ] {
            assert!(session.fails(write, UNDEFINED_FILE).mentions("upprov"));
        }
    }
    assert_eq!(session.run("INSERT INTO untracked VALUES (1)"), 1);

    fs::rename(hidden, library).expect("the directory is ours");
    session.labelled("q", "UPDATE t SET v = v * 10");
    let what_if = "SELECT id, v FROM prov_what_if(NULL::t, prov_without('p'))";
    assert_eq!(session.rows(what_if), ["1|10"]);
    assert_sound(&session);
}

#[test]
fn the_extension_can_be_dropped_without_its_library() {
    let (cluster, ..) = server_without_library();
    let session = cluster.connect("app");
    let disable_event_triggers = "
        SELECT format('ALTER EVENT TRIGGER %I DISABLE', evtname) FROM pg_event_trigger
        WHERE evtname LIKE 'upprov%'";
    for statement in session.rows(disable_event_triggers) {
        session.run(&statement);
    }
    session.run("DROP EXTENSION upprov CASCADE");

    session.run("INSERT INTO t VALUES (2, 2); UPDATE t SET v = v + 1");
    assert_eq!(session.bag("TABLE t"), ["1|3", "2|3"]);
}
