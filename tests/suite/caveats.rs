//! `prov_caveats` misses no reason to doubt a world, and is silent about those it cannot reach.

use upprov_tests::Db;
use upprov_tests::cases::check_each;
use upprov_tests::examples::{accounts, tracked, without};

/// The table's what-if and diff each raise this many warnings.
#[track_caller]
fn assert_warnings(db: &Db, table: &str, off: &str, count: usize) {
    db.notices();
    for function in ["prov_what_if", "prov_diff"] {
        db.run(&format!(
            "SELECT * FROM {function}(NULL::{table}, {})",
            without(&[off])
        ));
        assert_eq!(
            db.warnings().len(),
            count,
            "{function} of {table} without {off}"
        );
    }
}

#[track_caller]
fn assert_silent(db: &Db, off: &str) {
    assert_eq!(db.caveats(&[off]), [""; 0], "without {off}");
    for table in db.rows("SELECT relation FROM prov_tables") {
        assert_warnings(db, &table, off, 0);
    }
}

/// A case is a table's columns, the transactions `p` and `q`, and the caveat without `p`.
const BROKEN_CONSTRAINTS: [(&str, &str, &str, &str); 7] = [
    (
        "n int CONSTRAINT the_rule UNIQUE",
        "UPDATE t SET n = 5 WHERE id = 1",
        "UPDATE t SET n = 1 WHERE id = 2",
        "unique",
    ),
    (
        "n int CONSTRAINT the_rule PRIMARY KEY",
        "DELETE FROM t WHERE id = 1",
        "INSERT INTO t VALUES (3, 1)",
        "unique",
    ),
    (
        "n int, CONSTRAINT the_rule EXCLUDE USING gist (int4range(n * 10, n * 10 + 10) WITH &&)",
        "DELETE FROM t WHERE id = 1",
        "INSERT INTO t VALUES (3, 1)",
        "exclusion",
    ),
    (
        "n int, PRIMARY KEY (id), CONSTRAINT the_rule FOREIGN KEY (n) REFERENCES t",
        "INSERT INTO t VALUES (3, 1)",
        "UPDATE t SET n = 3 WHERE id = 2",
        "foreign-key",
    ),
    (
        "n int, PRIMARY KEY (id), CONSTRAINT the_rule FOREIGN KEY (n) REFERENCES t",
        "UPDATE t SET n = 2 WHERE id = 1",
        "UPDATE t SET id = 5 WHERE id = 1",
        "foreign-key",
    ),
    (
        "n int CONSTRAINT the_rule CHECK (n > 0)",
        "UPDATE t SET n = 5",
        "UPDATE t SET n = n - 1",
        "check",
    ),
    (
        "n int NOT NULL",
        "UPDATE t SET n = 5",
        "UPDATE t SET n = nullif(n, 1)",
        "not-null",
    ),
];

#[test]
fn each_kind_of_constraint_that_a_world_would_break() {
    check_each(&BROKEN_CONSTRAINTS, |&(columns, p, q, kind)| {
        let setup =
            format!("CREATE TABLE t (id int, {columns}); INSERT INTO t VALUES (1, 1), (2, 2)");
        let db = tracked(
            &format!("{setup}; CREATE TABLE bystander (n int)"),
            &["t", "bystander"],
        );
        db.labelled("p", p);
        db.labelled("q", q);
        let caveats = "SELECT DISTINCT kind, relation, detail ~ 'the_rule|\"n\"' FROM prov_caveats(prov_without('p'))";
        assert_eq!(db.rows(caveats), [format!("{kind}|t|t")]);
        assert_warnings(&db, "t", "p", 1);
        assert_warnings(&db, "bystander", "p", 0);
        assert_silent(&db, "q");
    });
}

#[test]
fn a_unique_index_is_judged_as_postgresql_judges_it() {
    let cases = [
        ("(lower(name))", "'BIKE', 1", true),
        ("(name)", "'BIKE', 1", false),
        ("(name) WHERE n > 0", "'bike', 0", false),
        ("(name) WHERE n > 0", "'bike', 2", true),
        ("(name, n)", "'bike', 2", false),
        ("(name) INCLUDE (n)", "'bike', 2", true),
        ("(n)", "'ball', 1.00", true),
        ("(name, nullif(n, 1))", "'bike', 1", false),
        ("(name, nullif(n, 1)) NULLS NOT DISTINCT", "'bike', 1", true),
    ];
    check_each(&cases, |&(index, values, clashes)| {
        let db = tracked(
            &format!(
                "CREATE TABLE t (name text, n numeric); INSERT INTO t VALUES ('bike', 1);
                 CREATE UNIQUE INDEX ON t {index}"
            ),
            &["t"],
        );
        db.labelled("p", "DELETE FROM t");
        db.run(&format!("INSERT INTO t VALUES ({values})"));
        let kinds = db.rows("SELECT DISTINCT kind FROM prov_caveats(prov_without('p'))");
        assert_eq!(kinds, clashes.then_some("unique").as_slice());
    });
}

#[test]
fn a_foreign_key_counts_whichever_side_is_tracked() {
    let setup =
        "CREATE TABLE parent (id int PRIMARY KEY); CREATE TABLE child (id int REFERENCES parent);
                 INSERT INTO parent VALUES (1); INSERT INTO child VALUES (1), (NULL)";
    let cases = [
        (
            "parent",
            "INSERT INTO parent VALUES (2)",
            "INSERT INTO child VALUES (2)",
        ),
        ("child", "DELETE FROM child", "DELETE FROM parent"),
    ];
    for (table, p, untracked) in cases {
        let db = tracked(setup, &[table]);
        db.labelled("p", p);
        assert_silent(&db, "p");
        db.run(untracked);
        let kinds = db.rows("SELECT kind FROM prov_caveats(prov_without('p'))");
        assert_eq!(kinds, ["foreign-key"], "{table}");
    }
}

#[test]
fn a_domains_constraint_is_not_passed_over() {
    let db = tracked(
        "CREATE DOMAIN positive AS int CHECK (VALUE > 0);
         CREATE TABLE t (n positive); INSERT INTO t VALUES (1)",
        &["t"],
    );
    db.labelled("p", "UPDATE t SET n = 5");
    db.labelled("later", "UPDATE t SET n = n - 1");
    // It is both a constraint and an error of the statement.
    match db.try_rows("SELECT kind, transaction FROM prov_caveats(prov_without('p'))") {
        Ok(caveats) => assert_eq!(caveats, ["check|later"]),
        Err(error) => assert!(
            error.code == "23514" && error.mentions("later"),
            "{error:#?}"
        ),
    }
}

/// A command that reads `untracked` cannot be run again.
fn with_totals() -> Db {
    tracked(
        "CREATE TABLE sales (n int); CREATE TABLE totals (n int); CREATE TABLE report (n int);
         CREATE TABLE notes (n int); CREATE VIEW all_sales AS TABLE sales;
         CREATE FUNCTION sold() RETURNS int STABLE LANGUAGE plpgsql
           AS 'BEGIN RETURN (SELECT sum(n) FROM sales); END';
         CREATE TABLE untracked AS SELECT; INSERT INTO totals VALUES (0)",
        &["sales", "totals", "report", "notes"],
    )
}

#[test]
fn a_by_effect_statement_that_read_a_changed_table() {
    let readers = [
        "UPDATE totals SET n = (SELECT sum(n) FROM sales, untracked)",
        "UPDATE totals SET n = (SELECT sum(n) FROM all_sales, untracked)",
        "UPDATE totals SET n = sold() FROM untracked",
        "DELETE FROM totals WHERE NOT EXISTS (SELECT FROM sales, untracked)",
        "INSERT INTO totals SELECT n FROM sales, untracked",
    ];
    check_each(&readers, |reader| {
        let db = with_totals();
        db.labelled("before", "INSERT INTO sales VALUES (5)");
        db.labelled("q", reader);
        db.labelled(
            "after",
            "INSERT INTO sales VALUES (6); UPDATE totals SET n = n + 1",
        );
        assert_eq!(db.caveats(&["before"]), ["by-effect|totals|q"]);
        assert_warnings(&db, "totals", "before", 1);
        assert_warnings(&db, "sales", "before", 0);
        assert_silent(&db, "after");
        assert_silent(&db, "q");
        assert_eq!(db.caveats(&["before", "q"]), [""; 0]);
    });
}

#[test]
fn doubt_spreads_to_the_tables_computed_from_a_doubtful_one_and_no_further() {
    let db = with_totals();
    db.labelled("sale", "INSERT INTO sales VALUES (5)");
    db.labelled("note", "INSERT INTO notes VALUES (1)");
    db.labelled(
        "sum",
        "UPDATE totals SET n = (SELECT sum(n) FROM sales, untracked)",
    );
    db.labelled("print", "INSERT INTO report SELECT n FROM totals");
    assert_eq!(
        db.caveats(&["sale"]),
        ["by-effect|report|print", "by-effect|totals|sum"]
    );
    assert_silent(&db, "note");
    assert!(db.rows("SELECT * FROM prov_caveats('{}')").is_empty());
}

#[test]
fn one_warning_stands_for_many_caveats_and_names_a_statement() {
    let db = accounts();
    db.run("CREATE TABLE bonus AS SELECT 10 AS amount");
    db.labelled("p", "UPDATE accounts SET balance = 1");
    for id in [1, 2] {
        db.labelled(
            &format!("shuffle{id}"),
            &format!("UPDATE accounts SET balance = balance + amount FROM bonus WHERE id = {id}"),
        );
    }
    assert_eq!(db.caveats(&["p"]).len(), 2);
    for question in [
        "prov_what_if(NULL::accounts, prov_without('p'))",
        "prov_annotated(NULL::accounts)",
    ] {
        db.notices();
        db.run(&format!("SELECT * FROM {question}"));
        let warnings = db.warnings();
        assert!(
            matches!(&warnings[..], [one] if one.mentions("shuffle")),
            "{warnings:#?}"
        );
    }
    db.run("SELECT prov_eval(prov, prov_without('p')) FROM accounts");
    assert_eq!(db.warnings().len(), 1);
}

#[test]
fn a_trigger_that_cannot_be_run_again_casts_doubt_on_what_it_could_write() {
    let db = tracked(
        "CREATE TABLE t (id int, n int); CREATE TABLE log (n int); INSERT INTO t VALUES (1, 0), (2, 0);
         CREATE TABLE untracked AS SELECT;
         CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql
           AS 'BEGIN INSERT INTO log SELECT OLD.n FROM untracked; RETURN NULL; END';
         CREATE TRIGGER note AFTER DELETE ON t FOR EACH ROW EXECUTE FUNCTION note()",
        &["t", "log"],
    );
    db.labelled("spared", "UPDATE t SET n = 1 WHERE id = 1");
    db.labelled("edited", "UPDATE t SET n = 2 WHERE id = 2");
    db.labelled("unseen", "INSERT INTO t VALUES (3, 9)");
    db.labelled("q", "DELETE FROM t WHERE n = 0");
    assert!(db.caveats(&["spared"]).contains(&"by-effect|log|q".into()));
    assert_warnings(&db, "log", "spared", 1);
    assert_silent(&db, "unseen");

    db.labelled("r", "DELETE FROM t WHERE id = 2");
    assert!(
        db.caveats(&["edited", "q"])
            .contains(&"by-effect|log|r".into())
    );
}

#[test]
fn an_insert_that_an_overlapping_update_did_not_see() {
    let db = accounts();
    db.labelled("elsewhere", "UPDATE accounts SET balance = 7 WHERE id = 1");
    let raiser = db.connect();
    raiser
        .run("BEGIN; SET LOCAL upprov.label = 'raise'; UPDATE accounts SET balance = balance + 1");
    db.run("INSERT INTO accounts VALUES (4, 0)");
    db.labelled("p", "UPDATE accounts SET balance = 50 WHERE id = 4");
    raiser.run("COMMIT");
    assert_eq!(
        db.what_if("accounts", &["p"]),
        ["1|8", "2|201", "3|301", "4|0"]
    );
    assert_eq!(db.caveats(&["p"]), ["concurrent|accounts|raise"]);
    assert_silent(&db, "elsewhere");
}

#[test]
fn a_transaction_whose_history_is_partly_gone_is_incomplete() {
    for loss in [
        "SELECT prov_forget('notes', now())",
        "SELECT prov_untrack('notes')",
    ] {
        let db = with_totals();
        db.labelled(
            "both",
            "INSERT INTO sales VALUES (1); INSERT INTO notes VALUES (1)",
        );
        db.labelled("one", "INSERT INTO sales VALUES (2)");
        db.run(loss);
        let caveats = "SELECT DISTINCT kind, transaction FROM prov_caveats(prov_without('both'))";
        assert_eq!(db.rows(caveats), ["incomplete|both"], "{loss}");
        assert_eq!(db.what_if("sales", &["both"]), ["2"]);
        db.fails("SELECT prov_undo(prov_without('both'))", "55000");
        assert_silent(&db, "one");
    }
}
