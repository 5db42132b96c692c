//! Short histories of the kind that every application has.

use crate::{assert_no_caveat, preview, touch};
use upprov_tests::examples::tracked;
use upprov_tests::{Scenario, assert_sound};

#[test]
fn an_update_that_fires_an_updated_at_trigger_is_run_again_at_its_own_time() {
    let db = tracked(
        &format!(
            "CREATE TABLE wallet (id int PRIMARY KEY, coins int, updated_at timestamptz);
             CREATE TABLE ticket (id int PRIMARY KEY, solved_by text, updated_at timestamptz);
             INSERT INTO wallet VALUES (1, 100), (2, 200); INSERT INTO ticket VALUES (1); {} {}",
            touch("wallet"),
            touch("ticket")
        ),
        &["wallet", "ticket"],
    );
    db.labelled(
        "slip",
        "UPDATE wallet SET coins = 0; UPDATE ticket SET solved_by = 'nobody'",
    );
    let paid = db.value("UPDATE wallet SET coins = coins + 20 WHERE id = 2; SELECT now()");
    // It meets no row in the recorded world.
    let solved =
        db.value("UPDATE ticket SET solved_by = 'ada' WHERE solved_by IS NULL; SELECT now()");
    assert_eq!(
        db.rows("SELECT DISTINCT class FROM prov_statements"),
        ["re-run"]
    );

    let wallets = ["1|100|NULL".into(), format!("2|220|{paid}")];
    assert_no_caveat(&db, "slip");
    assert_eq!(db.what_if("wallet", &["slip"]), wallets);
    let surviving = "SELECT id FROM wallet WHERE prov_eval(prov, prov_without('slip'))";
    assert_eq!(db.rows(surviving), [""; 0]);
    db.undo_as("repair", &["slip"]);
    assert_eq!(db.live("wallet"), wallets);
    assert_eq!(db.live("ticket"), [format!("1|ada|{solved}")]);
    assert_sound(&db);
}

#[test]
fn a_search_vector_loses_the_words_of_the_accident() {
    let s = Scenario::new(
        "CREATE TABLE book (id int PRIMARY KEY, title text, summary text, words tsvector);
         CREATE TRIGGER words BEFORE INSERT OR UPDATE ON book FOR EACH ROW
             EXECUTE FUNCTION tsvector_update_trigger(words, 'pg_catalog.simple', title, summary);
         INSERT INTO book VALUES (1, 'dune', 'sand')",
        &["book"],
    );
    s.commit("slip", "UPDATE book SET title = 'qqq'");
    s.commit("edit", "UPDATE book SET summary = 'spice' WHERE id = 1");
    s.assert_exact();
    s.assert_undoes(&["slip"]);
    assert_eq!(s.value("SELECT words FROM book"), "'dune':1 'spice':2");
}

#[test]
fn an_upsert_meets_the_row_that_comes_back() {
    let s = Scenario::new(
        "CREATE TABLE tagging (id serial PRIMARY KEY, post int, tag int, UNIQUE (post, tag));
         INSERT INTO tagging (post, tag) VALUES (7, 1), (8, 1)",
        &["tagging"],
    );
    s.commit("slip", "DELETE FROM tagging");
    s.commit(
        "again",
        "INSERT INTO tagging (post, tag) VALUES (7, 1) ON CONFLICT DO NOTHING",
    );
    s.assert_exact();
    s.assert_undoes(&["slip"]);
    assert_eq!(s.live("tagging"), ["1|7|1", "2|8|1"]);
}

#[test]
fn a_worker_claims_the_job_that_it_would_have_found() {
    let s = Scenario::new(
        "CREATE TABLE task (id serial PRIMARY KEY, queue text, is_taken boolean DEFAULT false);
         INSERT INTO task (queue) VALUES ('sms'), ('sms'), ('pdf')",
        &["task"],
    );
    s.commit("purge", "DELETE FROM task WHERE queue = 'sms'");
    for queue in ["pdf", "sms"] {
        let claim = format!(
            "WITH first AS (SELECT id FROM task WHERE queue = '{queue}' AND NOT is_taken
                            ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED)
             UPDATE task SET is_taken = true FROM first WHERE task.id = first.id"
        );
        s.commit(queue, &claim);
    }
    s.assert_exact();
    s.assert_undoes(&["purge"]);
    assert_eq!(s.live("task"), ["1|sms|t", "2|sms|f", "3|pdf|t"]);
}

#[test]
fn a_clash_of_keys_is_a_caveat_though_a_later_statement_clears_it() {
    let db = tracked(
        "CREATE TABLE seat (id int PRIMARY KEY, guest text); INSERT INTO seat VALUES (1, 'ada');
         CREATE TABLE till (cash int); INSERT INTO till VALUES (50)",
        &["seat", "till"],
    );
    db.labelled("slip", "DELETE FROM seat");
    db.labelled(
        "sale",
        "INSERT INTO seat VALUES (1, 'bo'); UPDATE till SET cash = 60",
    );
    db.labelled("closing", "DELETE FROM seat");
    assert_eq!(db.caveats(&["slip"]), ["unique|seat|sale"]);
    db.error("SELECT prov_undo(prov_without('slip'))");
    assert_eq!(db.caveats(&["slip", "sale"]), [""; 0]);
    db.undo_as("repair", &["slip", "sale"]);
    assert_eq!(db.live("till"), ["50"]);
}

#[test]
fn a_typo_that_nothing_reads_casts_no_doubt() {
    let db = tracked(
        &format!(
            "CREATE TABLE home (id int PRIMARY KEY, phone text, updated_at timestamptz);
             CREATE TABLE member (id int PRIMARY KEY, name text, home int);
             CREATE TABLE plan (id int PRIMARY KEY, fee int); CREATE TABLE invoice (fee int);
             INSERT INTO home VALUES (1), (2); INSERT INTO plan VALUES (1, 9);
             INSERT INTO member VALUES (1, 'ada', 1), (2, 'bo', 2); {}",
            touch("home")
        ),
        &["home", "member", "plan", "invoice"],
    );
    db.labelled("typo", "UPDATE member SET name = 'aad' WHERE id = 1");
    db.run("UPDATE home SET phone = '12' WHERE id = (SELECT home FROM member WHERE id = 2)");
    db.run("INSERT INTO invoice SELECT fee FROM plan WHERE id = 1");
    assert_no_caveat(&db, "typo");
    assert_eq!(preview(&db, "name", "member", "typo"), ["ada", "bo"]);
    assert_eq!(db.undo_as("repair", &["typo"]), ["member|0|1|0"]);
}

#[test]
fn a_command_that_changed_rows_only_in_an_undo_can_be_switched_off() {
    let s = Scenario::new(
        "CREATE TABLE item (id int PRIMARY KEY, kind int, price int);
         CREATE TABLE rate (kind int PRIMARY KEY, price int);
         INSERT INTO item VALUES (1, 1, 0), (2, 2, 0); INSERT INTO rate VALUES (1, 10), (2, 20)",
        &["item", "rate"],
    );
    s.commit("slip", "UPDATE item SET kind = 3");
    s.commit(
        "pricing",
        "UPDATE item SET price = rate.price FROM rate WHERE rate.kind = item.kind",
    );
    s.assert_undoes(&["slip"]);
    s.assert_exact_without(&["slip", "pricing"]);
}
