//! History follows physical and logical replication.

use std::cell::Cell;
use upprov_tests::shop::{self, Answers};
use upprov_tests::{Cluster, Db, Session, assert_sound, literal, wait_until};

fn catch_up(standby: &Session, primary: &Session) {
    // The switch makes the primary flush, and so send, all that it has written.
    let position = literal(&primary.value("SELECT pg_switch_wal()"));
    standby.wait_for(&format!("SELECT pg_last_wal_replay_lsn() >= {position}"));
}

#[test]
fn a_standby_answers_as_the_primary_and_tracks_once_promoted() {
    let primary = Cluster::options().start();
    let writer = primary.create_database("shop");
    let standby = primary.standby();
    let reader = standby.connect("shop");
    shop::create(&writer);
    catch_up(&reader, &writer);

    let answers = Answers::of(&writer);
    answers.assert_same_in(&reader);
    reader.fails("SELECT prov_undo(prov_without('pay'))", "25006");

    writer.run("BEGIN; UPDATE orders SET amount = 1");
    catch_up(&reader, &primary.connect("shop"));
    primary.kill();
    assert_eq!(reader.value("SELECT pg_promote()"), "t");
    answers.assert_same_in(&reader);
    shop::assert_tracking_goes_on(&reader);
}

#[test]
fn a_standby_session_sees_history_grow_and_shrink() {
    let primary = Cluster::options().start();
    let writer = primary.create_database("app");
    writer.run("CREATE TABLE t AS SELECT 1 AS v; SELECT prov_track('t')");
    writer.labelled("p", "UPDATE t SET v = v + 1");
    let standby = primary.standby();
    let reader = standby.connect("app");
    let without_p = "SELECT v FROM prov_what_if(NULL::t, prov_without('p'))";
    assert_eq!(reader.value(without_p), "1");

    writer.labelled("q", "UPDATE t SET v = v * 10");
    catch_up(&reader, &writer);
    assert_eq!(reader.value(without_p), "10");

    writer.run("SELECT prov_forget('t', now())");
    catch_up(&reader, &writer);
    reader.fails(without_p, "42704");
}

#[test]
fn a_read_only_transaction_reads_everything_and_writes_nothing() {
    let db = Db::new();
    shop::create(&db);
    let answers = Answers::of(&db);

    let reader = db.connect();
    reader.run("SET default_transaction_read_only = on; COMMIT; BEGIN");
    answers.assert_same_in(&reader);
    assert_eq!(
        reader.value("SELECT pg_current_xact_id_if_assigned()"),
        "NULL"
    );
    reader.run("COMMIT");

    db.run("CREATE TABLE untracked (v int)");
    for call in [
        "prov_undo(prov_without('pay'))",
        "prov_forget('orders', now())",
        "prov_track('untracked')",
        "prov_untrack('orders')",
    ] {
        reader.fails(&format!("SELECT {call}"), "25006");
    }
    answers.assert_same_in(&db);
}

const ITEMS: &str = "CREATE TABLE items (id int PRIMARY KEY, v int)";

/// A tracked table in one database, and an empty database to subscribe from.
struct Logical {
    publisher: Session,
    subscriber: Session,
    cluster: Cluster,
    /// Errors before this place in the log were expected.
    log_start: Cell<usize>,
}

impl Logical {
    fn new() -> Self {
        let cluster = Cluster::options().setting("wal_level", "logical").start();
        let publisher = cluster.create_database("publisher");
        publisher.run(ITEMS);
        publisher.run("INSERT INTO items VALUES (1, 10), (2, 20); SELECT prov_track('items')");
        cluster.tool("createdb", &["subscriber"]);
        let subscriber = cluster.connect("subscriber");
        subscriber.run(ITEMS);
        Self {
            publisher,
            subscriber,
            cluster,
            log_start: Cell::new(0),
        }
    }

    fn subscribe(&self, published: &str) {
        self.subscriber.run(&self.publish(published));
        self.wait_for_same("SELECT id, v FROM items");
    }

    /// Returns the command that subscribes.
    fn publish(&self, published: &str) -> String {
        self.publisher
            .run(&format!("CREATE PUBLICATION changes FOR {published}"));
        // Within one cluster, CREATE SUBSCRIPTION would wait for itself to create the slot.
        self.publisher
            .run("SELECT pg_create_logical_replication_slot('changes', 'pgoutput')");
        format!(
            "CREATE SUBSCRIPTION changes CONNECTION {} PUBLICATION changes
             WITH (create_slot = false)",
            literal(&self.cluster.conninfo("publisher"))
        )
    }

    fn wait_for_same(&self, query: &str) {
        let expected = self.publisher.bag(query);
        wait_until("the subscriber has the publisher's rows", || {
            let log = self.cluster.log();
            assert!(!log[self.log_start.get()..].contains("ERROR"), "{log}");
            self.subscriber.bag(query) == expected
        });
    }

    fn assert_changes_arrive(&self, query: &str) {
        for sql in [
            "INSERT INTO items (id, v) VALUES (3, 30)",
            "SET LOCAL upprov.label = 'mistake'; UPDATE items SET v = 0 WHERE id > 1",
            "UPDATE items SET v = v + 1; DELETE FROM items WHERE id = 1",
            "SELECT prov_undo(prov_without('mistake'))",
            "TRUNCATE items; INSERT INTO items (id, v) VALUES (4, 40)",
        ] {
            self.publisher.run(sql);
            self.wait_for_same(query);
        }
    }
}

#[test]
fn a_subscriber_without_the_extension_takes_a_column_list() {
    let pair = Logical::new();
    pair.subscribe("TABLE items (id, v)");
    pair.assert_changes_arrive("SELECT id, v FROM items");
}

#[test]
fn a_subscriber_without_the_extension_takes_prov_as_text() {
    let pair = Logical::new();
    pair.subscriber.run("ALTER TABLE items ADD prov text");
    pair.subscribe("TABLE items");
    pair.assert_changes_arrive("SELECT id, v, prov FROM items");
}

#[test]
fn a_subscriber_that_tracks_keeps_a_history_of_its_own() {
    for published in ["TABLE items (id, v)", "TABLE items"] {
        let pair = Logical::new();
        pair.subscriber
            .run("CREATE EXTENSION upprov; SELECT prov_track('items')");
        pair.subscribe(published);
        pair.assert_changes_arrive("SELECT id, v FROM items");

        assert_sound(&pair.subscriber);
        let before_the_last = "
            SELECT t.id, v FROM prov_what_if(NULL::items, prov_without(
                (SELECT name FROM prov_transactions ORDER BY committed_at DESC LIMIT 1))) t";
        assert_eq!(pair.subscriber.bag(before_the_last), ["2|21", "3|31"]);
    }
}

#[test]
fn everything_works_under_a_publication_of_all_tables() {
    let Logical {
        publisher,
        cluster: _cluster,
        ..
    } = Logical::new();
    publisher.run("CREATE PUBLICATION everything FOR ALL TABLES");
    publisher.run("SELECT pg_create_logical_replication_slot('changes', 'test_decoding')");
    publisher.labelled(
        "old",
        "UPDATE items SET v = v + 1; DELETE FROM items WHERE id = 2",
    );
    publisher.run("SELECT prov_forget('items', now())");
    publisher.labelled("mistake", "UPDATE items SET v = 0");
    publisher.run("ALTER TABLE items RENAME v TO w; ALTER TABLE items ADD note text");
    publisher.run("SELECT prov_undo(prov_without('mistake'))");
    assert_eq!(publisher.rows("SELECT id, w FROM items"), ["1|11"]);
    assert_sound(&publisher);

    publisher.run("SELECT prov_untrack('items'); SELECT prov_track('items')");
    publisher.run("DROP TABLE items");
    let decoded = "SELECT count(*) FROM pg_logical_slot_get_changes('changes', NULL, NULL)
                   WHERE data LIKE 'table public.items: UPDATE%'";
    assert_eq!(publisher.value(decoded), "4");
}

const TRACK: &str = "SELECT prov_track('items')";
const DROP_KEY: &str = "ALTER TABLE items DROP CONSTRAINT items_pkey";

#[test]
fn a_subscriber_without_a_key_is_refused_whichever_step_comes_last() {
    for last in 0..3 {
        let pair = Logical::new();
        pair.publisher
            .run("ALTER TABLE items REPLICA IDENTITY FULL");
        pair.subscriber.run("CREATE EXTENSION upprov");
        let subscribe = pair.publish("TABLE items");
        pair.subscriber.run("ALTER TABLE items ADD prov text");
        let track = format!("ALTER TABLE items DROP prov; {TRACK}");
        let mut steps = vec![track.as_str(), DROP_KEY, &subscribe];
        let last = steps.remove(last);
        for step in steps {
            pair.subscriber.run(step);
        }
        assert!(pair.subscriber.fails(last, "0A000").mentions("needs a key"));
        if last != subscribe {
            pair.log_start.set(pair.cluster.log().len());
            pair.assert_changes_arrive("SELECT id, v FROM items");
        }
    }
}

#[test]
fn a_subscriber_made_from_the_schema_tracks_from_its_first_copy() {
    let pair = Logical::new();
    pair.subscriber.run("DROP TABLE items");
    pair.publisher
        .run("ALTER TABLE items REPLICA IDENTITY FULL");
    let tool = |program, arguments: &[&str]| pair.cluster.tool(program, arguments);
    tool("pg_dump", &["--schema-only", "-f", "schema", "publisher"]);
    tool(
        "psql",
        &["--set=ON_ERROR_STOP=1", "-f", "schema", "subscriber"],
    );
    pair.subscribe("TABLE items");
    pair.assert_changes_arrive("SELECT id, v FROM items");
    assert_sound(&pair.subscriber);
}

#[test]
fn a_subscriber_that_already_lacks_a_key_is_reported_and_can_be_mended() {
    let pair = Logical::new();
    let subscriber = &pair.subscriber;
    subscriber.run(&format!(
        "CREATE EXTENSION upprov VERSION '0.1.0'; {TRACK}; {DROP_KEY};
         ALTER EVENT TRIGGER upprov_after_ddl DISABLE"
    ));
    pair.subscribe("TABLE items");
    subscriber.run("ALTER EVENT TRIGGER upprov_after_ddl ENABLE ALWAYS");
    subscriber.run("ALTER EXTENSION upprov UPDATE");
    assert!(subscriber.warnings()[0].mentions("has no key"));
    let problem = subscriber.value("SELECT prov_verify('items')");
    assert!(problem.contains("has no key"), "{problem}");

    subscriber.run("ALTER TABLE items ALTER id SET NOT NULL");
    subscriber.run("ALTER TABLE items ADD PRIMARY KEY (id)");
    pair.assert_changes_arrive("SELECT id, v FROM items");
    assert_sound(subscriber);
}
