//! An administrator's indexes on the tables of history are kept right, and change no answer.

use upprov_tests::assert_sound;
use upprov_tests::examples::accounts;

#[test]
fn every_kind_of_index_holds_the_rows_that_it_should() {
    for definition in [
        "(actor)",
        "(actor COLLATE \"C\", id)",
        "(label, id)",
        "(id) WHERE label IS NULL",
        "(label) WHERE rows > 1",
        "(committed_at DESC)",
        "(lower(label))",
        "(role, actor, id) INCLUDE (rows)",
    ] {
        let db = accounts();
        db.run(&format!(
            "CREATE EXTENSION amcheck; CREATE INDEX added ON upprov.transactions {definition};
             CREATE INDEX ON upprov.journal (row_key)"
        ));
        // The added index then comes first among those that could serve a look-up.
        db.run("REINDEX INDEX CONCURRENTLY upprov.transactions_by_position");
        db.run("REINDEX INDEX CONCURRENTLY upprov.transactions_by_label");
        db.labelled("p", "UPDATE accounts SET balance = 0 WHERE id = 1");
        db.run("UPDATE accounts SET balance = balance + 1");
        db.connect().labelled(
            "q",
            "SET LOCAL upprov.actor = 'ann'; INSERT INTO accounts SELECT generate_series(4, 9000), 0;
             DELETE FROM accounts WHERE id > 3",
        );
        db.run(
            "SELECT bt_index_check(oid, true) FROM pg_class
             WHERE relnamespace = 'upprov'::regnamespace AND relkind = 'i'",
        );
        assert_eq!(
            db.what_if("accounts", &["p"]),
            ["1|101", "2|201", "3|301"],
            "{definition}"
        );
        assert_sound(&db);
    }
}

#[test]
fn a_query_finds_the_same_rows_through_an_added_index() {
    let db = accounts();
    db.run(
        "CREATE INDEX ON upprov.transactions USING hash (label);
         CREATE INDEX ON upprov.transactions (id) WHERE rows > 1",
    );
    db.labelled("p", "UPDATE accounts SET balance = 0 WHERE id = 1");
    db.labelled("q", "UPDATE accounts SET balance = 1");
    db.run("SET enable_seqscan = off");
    assert_eq!(
        db.rows("SELECT label FROM upprov.transactions WHERE rows > 1"),
        ["q"]
    );
    assert_eq!(
        db.rows("SELECT rows FROM upprov.transactions WHERE label = 'p'"),
        ["1"]
    );
}

#[test]
fn a_unique_index_is_enforced() {
    let db = accounts();
    db.run("CREATE UNIQUE INDEX ON upprov.transactions (label); SET upprov.label = 'p'");
    db.run("DELETE FROM accounts WHERE id = 1");
    db.fails("DELETE FROM accounts WHERE id = 2", "23505");
    assert_eq!(db.live("accounts"), ["2|200", "3|300"]);
    assert_sound(&db);
}
