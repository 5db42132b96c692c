//! A preview runs triggers, and yet changes nothing.

use crate::{assert_no_caveat, preview};
use postgres::fallible_iterator::FallibleIterator;
use std::thread;
use upprov_tests::{Cluster, Db, Session, assert_sound, trigger, wait_until};

/// What a trigger does, and whether a preview must be exact all the same.
const EFFECTS: [(&str, bool); 14] = [
    (WRITE, true),
    ("INSERT INTO parted VALUES (NEW.id)", true),
    (
        "RAISE NOTICE 'from the trigger'; RAISE WARNING 'from the trigger'",
        true,
    ),
    ("NOTIFY news", true),
    ("PERFORM pg_notify('news', NEW.balance::text)", true),
    ("PERFORM nextval('counter')", true),
    ("UPDATE audit SET balance = -1; DELETE FROM parted", false),
    ("PERFORM setval('counter', NEW.balance + 1)", false),
    (
        "PERFORM set_config('app.mood', NEW.balance::text, false)",
        false,
    ),
    (
        "SET work_mem = '77MB'; SET LOCAL lock_timeout = '77s'",
        false,
    ),
    ("PERFORM pg_advisory_lock(NEW.balance)", false),
    ("PERFORM pg_current_xact_id(), lo_create(0)", false),
    ("TRUNCATE audit", false),
    (
        "CREATE TEMP TABLE IF NOT EXISTS scratch (); LISTEN gossip",
        false,
    ),
];
const WRITE: &str = "INSERT INTO audit (balance) VALUES (NEW.balance)";
const RIGHT: [&str; 2] = ["1|100", "2|220"];
const QUESTIONS: [&str; 5] = [
    "SELECT * FROM prov_what_if(NULL::account, prov_without('slip'))",
    "SELECT * FROM prov_diff(NULL::account, prov_without('slip'))",
    "SELECT * FROM prov_caveats(prov_without('slip'))",
    "SELECT prov_eval(prov, prov_without('slip')) FROM account",
    "SELECT * FROM prov_undo(prov_without('slip'), dry_run => true, force => true)",
];

/// The balances are zeroed by `slip`, and then `deposit` adds 20 to one. Its trigger runs `body`.
fn create_history(session: &Session, body: &str) {
    session.run(&format!(
        "CREATE TABLE account (id int PRIMARY KEY, balance int, note text);
         CREATE UNIQUE INDEX ON account (lower(note));
         CREATE TABLE audit (id serial PRIMARY KEY, balance int);
         CREATE TABLE parted (id int) PARTITION BY LIST (id);
         CREATE TABLE part PARTITION OF parted DEFAULT;
         CREATE SEQUENCE counter;
         INSERT INTO account VALUES (1, 100, 'one'), (2, 200, 'two');
         INSERT INTO audit (balance) VALUES (0); INSERT INTO parted VALUES (0);
         {} SELECT prov_track('account')",
        trigger(
            "react",
            "BEFORE UPDATE ON account FOR EACH ROW",
            &format!("{body}; RETURN NEW")
        )
    ));
    session.labelled("slip", "UPDATE account SET balance = 0");
    session.labelled(
        "deposit",
        "UPDATE account SET balance = balance + 20 WHERE id = 2",
    );
}

/// A body with a branch that only the world without `slip` takes.
fn only_there(effect: &str) -> String {
    format!("IF NEW.balance = 220 THEN {effect}; END IF")
}

/// Every row, sequence and setting, and what else a session can hold.
fn state(session: &Session) -> Vec<String> {
    let mut queries = session.rows(
        "SELECT format('SELECT %L, ctid, xmin, xmax, r::text FROM %1$s r', oid::regclass) FROM pg_class
         WHERE relkind = 'r' AND relnamespace IN ('public'::regnamespace, 'upprov'::regnamespace)",
    );
    queries.push(
        "SELECT relname, pg_relation_size(oid) FROM pg_class
         WHERE relnamespace IN ('public'::regnamespace, pg_my_temp_schema());
         SELECT sequencename, last_value FROM pg_sequences;
         SELECT name, setting FROM pg_settings;
         SELECT current_user, session_user, coalesce(current_setting('app.mood', true), '');
         SELECT objid FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid();
         SELECT oid FROM pg_largeobject_metadata; SELECT pg_listening_channels()"
            .into(),
    );
    session.bag(&queries.join(";"))
}

#[track_caller]
fn assert_state(session: &Session, before: &[String], after_what: &str) {
    let after = state(session);
    let gone: Vec<_> = before.iter().filter(|row| !after.contains(row)).collect();
    let new: Vec<_> = after.iter().filter(|row| !before.contains(row)).collect();
    assert!(
        after == before,
        "{after_what}\nturned {gone:#?} into {new:#?}"
    );
}

/// A new session with the libraries' settings in it, that has run no trigger yet.
fn fresh(session: Session) -> Session {
    session.run("LOAD 'upprov'; LOAD 'plpgsql'");
    session
}

/// Asks every question inside one transaction, which must stay without a transaction id.
fn assert_leaves_no_trace(session: &Session, begin: &str, body: &str) {
    let before = state(session);
    session.run(begin);
    let (within, started) = (state(session), session.value("SELECT now()"));
    for question in QUESTIONS {
        session.run(question);
        let xid = session.value("SELECT pg_current_xact_id_if_assigned()");
        assert_eq!(xid, "NULL", "{question}\nover {body}");
    }
    assert_state(session, &within, body);
    assert_eq!(session.value("SELECT now()"), started, "{body}");
    session.run("COMMIT");
    assert_state(session, &before, body);
    let mut heard = session.notices();
    heard.retain(|notice| notice.message.contains("from the trigger"));
    assert_eq!(heard, [], "{body}");
}

fn assert_answer(session: &Session, is_exact: bool, body: &str) {
    let caveats = session.caveats(&["slip"]);
    if caveats.is_empty() {
        assert_eq!(preview(session, "id, balance", "account", "slip"), RIGHT);
    } else {
        let details = session.rows(QUESTIONS[2]);
        assert!(!is_exact, "{body}\nhas {details:#?}");
        assert_eq!(caveats, ["by-effect|account|deposit"], "{body}");
    }
}

/// An upsert on the index of an expression, which also fires the trigger.
fn assert_next_write_is_right(session: &Session) {
    session.labelled(
        "next",
        "INSERT INTO account VALUES (3, 7, 'ONE'), (4, 8, 'four')
         ON CONFLICT (lower(note)) DO UPDATE SET balance = account.balance + excluded.balance",
    );
    assert_eq!(session.live("account"), ["1|7|one", "2|20|two", "4|8|four"]);
    let recorded = "SELECT rows FROM prov_transactions WHERE name = 'next'";
    assert_eq!(session.value(recorded), "2");
    assert_eq!(
        preview(session, "id, balance", "account", "next"),
        ["1|0", "2|20"]
    );
    assert_sound(session);
}

fn check_effects(body_of: fn(&str) -> String) {
    for (effect, is_exact) in EFFECTS {
        let (db, body) = (Db::new(), body_of(effect));
        create_history(&db, &body);
        db.run("SELECT pg_advisory_unlock_all(); LISTEN news");
        let session = fresh(db.connect());
        assert_leaves_no_trace(&session, "BEGIN", &body);
        assert_leaves_no_trace(&session, "BEGIN READ ONLY", &body);
        session.fails("SELECT lastval()", "55000");

        session.run("NOTIFY news, 'the first'");
        let first = db.client().notifications().blocking_iter().next();
        let first = first.expect("connected").expect("a notification");
        assert_eq!(first.payload(), "the first", "{body}");

        assert_answer(&session, is_exact, &body);
        assert_next_write_is_right(&session);
    }
}

#[test]
fn of_what_a_trigger_does_in_both_worlds() {
    check_effects(str::to_owned);
}

#[test]
fn of_what_a_trigger_does_only_in_the_other_world() {
    check_effects(only_there);
}

#[test]
fn a_real_write_later_in_the_transaction_has_its_effects() {
    let db = Db::new();
    create_history(&db, WRITE);
    db.run("BEGIN; SET LOCAL upprov.label = 'both'; UPDATE account SET balance = 1 WHERE id = 1");
    assert_eq!(
        preview(&db, "id, balance", "account", "slip"),
        ["1|1", "2|220"]
    );
    db.run("UPDATE account SET balance = balance + 2 WHERE id = 2; COMMIT");
    assert_eq!(
        db.bag("TABLE audit"),
        ["1|0", "2|0", "3|0", "4|20", "5|1", "6|22"]
    );
    assert_eq!(db.statements_of("both"), ["re-run|1", "re-run|1"]);
    assert_eq!(
        preview(&db, "id, balance", "account", "slip"),
        ["1|1", "2|222"]
    );
    assert_sound(&db);
}

#[test]
fn an_undo_names_the_untracked_tables_whose_writes_it_drops() {
    let db = Db::new();
    create_history(&db, WRITE);
    let audit = db.bag("TABLE audit");
    db.undo_as("repair", &["slip"]);
    let notices = db.notices();
    assert!(notices.iter().any(|n| n.mentions("audit")), "{notices:#?}");
    assert_eq!(db.bag("TABLE audit"), audit);
    assert_eq!(db.bag("SELECT id, balance FROM account"), RIGHT);
}

#[test]
fn of_an_error_which_becomes_a_caveat() {
    for failure in ["RAISE 'too rich'", "PERFORM 1 / (NEW.balance - 220)"] {
        let (db, body) = (Db::new(), only_there(&format!("{WRITE}; {failure}")));
        create_history(&db, &body);
        assert_leaves_no_trace(&db, "BEGIN", &body);
        assert_eq!(db.caveats(&["slip"]), ["error|account|deposit"]);
        db.fails("SELECT prov_undo(prov_without('slip'))", "55000");
        assert_next_write_is_right(&db);
    }
}

#[test]
fn of_a_loop_that_is_cancelled() {
    let loops = [
        "LOOP END LOOP".to_owned(),
        format!("LOOP BEGIN {WRITE}; RAISE 'again'; EXCEPTION WHEN OTHERS THEN END; END LOOP"),
    ];
    for endless in loops {
        let (db, body) = (Db::new(), only_there(&format!("{WRITE}; {endless}")));
        create_history(&db, &body);
        let before = state(&db);
        for question in QUESTIONS {
            db.fails(
                &format!("SET LOCAL statement_timeout = 200; {question}"),
                "57014",
            );
            assert_state(&db, &before, question);
        }
        assert_next_write_is_right(&db);
    }
}

const INVALIDATE: &str = "GRANT SELECT ON account, audit, parted, part TO PUBLIC;
    REVOKE SELECT ON account, audit, parted, part FROM PUBLIC";

/// The trigger waits for its second table, and takes in the invalidations when it gets the lock.
#[test]
fn when_caches_are_invalidated_inside_a_trigger() {
    let db = Db::new();
    let body = only_there(&format!("{WRITE}; INSERT INTO parted VALUES (1); {WRITE}"));
    create_history(&db, &body);
    let session = fresh(db.connect());
    let (before, pid) = (state(&session), session.backend_pid());
    db.run("BEGIN; LOCK parted");
    let asking = thread::spawn(move || {
        let rows = preview(&session, "id, balance", "account", "slip");
        (session, rows)
    });
    let is_waiting = format!("SELECT cardinality(pg_blocking_pids({pid})) > 0");
    wait_until("the preview waits or ends", || {
        asking.is_finished() || db.value(&is_waiting) == "t"
    });
    db.run(&format!("{INVALIDATE}; COMMIT"));
    let (session, rows) = asking.join().expect("the preview succeeds");
    assert_eq!(rows, RIGHT);
    assert_state(&session, &before, &body);
    assert_next_write_is_right(&session);
}

#[test]
fn while_caches_are_invalidated_all_the_time() {
    let (db, body) = (Db::new(), format!("{WRITE}; INSERT INTO parted VALUES (1)"));
    create_history(&db, &body);
    let session = fresh(db.connect());
    let before = state(&session);
    let asking = thread::spawn(move || {
        for _ in 0..30 {
            assert_eq!(preview(&session, "id, balance", "account", "slip"), RIGHT);
        }
        // Only a server that is built with assertions has this.
        if session.try_run("SET debug_discard_caches = 1").is_ok() {
            assert_eq!(preview(&session, "id, balance", "account", "slip"), RIGHT);
            session.run("RESET debug_discard_caches");
        }
        session
    });
    while !asking.is_finished() {
        db.run(INVALIDATE);
    }
    let session = asking.join().expect("every preview is right");
    assert_state(&session, &before, &body);
    assert_next_write_is_right(&session);
}

#[test]
fn on_a_standby() {
    let primary = Cluster::options().start();
    let exact = EFFECTS.iter().filter(|(_, is_exact)| *is_exact);
    let body = exact.map(|(sql, _)| *sql).collect::<Vec<_>>().join(";");
    create_history(&primary.create_database("bank"), &body);
    let standby = primary.standby();
    let session = fresh(standby.connect("bank"));
    assert_leaves_no_trace(&session, "BEGIN", &body);
    assert_no_caveat(&session, "slip");
    assert_eq!(preview(&session, "id, balance", "account", "slip"), RIGHT);
}
