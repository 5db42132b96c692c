//! `ALTER EXTENSION upprov UPDATE` leaves what a new installation has.

use upprov_tests::{Db, Session, assert_sound, shop};

/// Each member's definition, comment and privileges, and what a dump includes.
fn members(session: &Session) -> Vec<String> {
    session.bag(
        "SELECT pg_describe_object(classid, objid, 0), obj_description(objid, classid::regclass::name)
         FROM pg_depend WHERE deptype = 'e'
           AND refobjid = (SELECT oid FROM pg_extension WHERE extname = 'upprov');
         SELECT pg_get_functiondef(oid), proacl FROM pg_proc WHERE oid > 16383 AND prokind = 'f';
         SELECT oid::regclass, relacl, reloptions, relreplident, pg_get_viewdef(oid)
         FROM pg_class WHERE oid > 16383 AND relnamespace <> 'pg_toast'::regnamespace;
         SELECT attrelid::regclass, attnum, attname, atttypid::regtype, attnotnull, attstorage
         FROM pg_attribute JOIN pg_class c ON c.oid = attrelid
         WHERE attrelid > 16383 AND relnamespace <> 'pg_toast'::regnamespace;
         SELECT pg_get_triggerdef(oid), tgenabled FROM pg_trigger;
         SELECT unnest(extconfig)::regclass FROM pg_extension",
    )
}

#[test]
fn the_objects_are_the_same_whatever_the_default_privileges() {
    let (new, updated) = (Db::bare(""), Db::bare(""));
    let role = new.role("app");
    for (db, version) in [(&new, ""), (&updated, "VERSION '0.1.0'")] {
        db.run(&format!(
            "ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO {role};
             ALTER DEFAULT PRIVILEGES GRANT ALL ON FUNCTIONS TO {role};
             CREATE EXTENSION upprov {version}"
        ));
    }
    updated.run("ALTER EXTENSION upprov UPDATE");
    assert_eq!(members(&updated), members(&new));
}

#[test]
fn history_and_the_views_of_users_survive() {
    let db = Db::bare("");
    db.run("CREATE EXTENSION upprov VERSION '0.1.0'");
    shop::create(&db);
    db.run(
        "CREATE VIEW mine AS SELECT relation, (SELECT count(*) FROM prov_verify(relation))
         FROM prov_tables JOIN prov_statements USING (relation)",
    );
    let (answers, mine) = (shop::Answers::of(&db), db.bag("TABLE mine"));
    db.run("ALTER EXTENSION upprov UPDATE");
    answers.assert_same_in(&db);
    assert_eq!(db.bag("TABLE mine"), mine);
    shop::assert_tracking_goes_on(&db);
}

#[test]
fn triggers_that_a_replica_passes_by_are_reported_and_then_mended() {
    let db = Db::bare("");
    db.run(
        "CREATE EXTENSION upprov VERSION '0.1.0'; CREATE TABLE t (v int); SELECT prov_track('t')",
    );
    db.run(
        "ALTER EVENT TRIGGER upprov_after_ddl DISABLE; ALTER TABLE t ENABLE TRIGGER ALL;
         ALTER EVENT TRIGGER upprov_after_ddl ENABLE ALWAYS",
    );
    assert_eq!(db.run("SELECT prov_verify('t')"), 4);
    db.run("ALTER EXTENSION upprov UPDATE");
    assert_sound(&db);
}

#[test]
fn the_update_holds_no_table_of_history_while_it_waits_for_another() {
    for held in ["tables", "shapes", "transactions", "journal", "undos"] {
        let db = Db::bare("");
        db.run(
            "CREATE EXTENSION upprov VERSION '0.1.0'; CREATE TABLE t (v int); SELECT prov_track('t')",
        );
        let (writer, updater) = (db.connect(), db.connect());
        writer.run(&format!("BEGIN; LOCK upprov.{held} IN ROW EXCLUSIVE MODE"));
        updater.run("SET lock_timeout = '20ms'");
        updater.fails("ALTER EXTENSION upprov UPDATE", "55P03");
        updater.run("RESET lock_timeout");
        let waits = format!(
            "SELECT pg_blocking_pids({}) <> '{{}}'",
            updater.backend_pid()
        );
        let update = std::thread::spawn(move || updater.run("ALTER EXTENSION upprov UPDATE"));
        db.wait_for(&waits);
        writer.run("INSERT INTO t VALUES (1); TABLE prov_tables; COMMIT");
        update.join().unwrap();
        assert_eq!(db.run("TABLE prov_transactions"), 1);
        assert_sound(&db);
    }
}
