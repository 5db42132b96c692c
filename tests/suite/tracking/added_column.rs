//! An application that knows nothing of the `prov` column goes on working.

use postgres::types::{FromSql, IsNull, ToSql, Type, private::BytesMut, to_sql_checked};
use std::error::Error;
use std::io::{Read, Write};
use upprov_tests::examples::tracked;
use upprov_tests::{Db, Scenario};

const ITEMS: &str =
    "CREATE TABLE t (id int, v int); INSERT INTO t VALUES (1, 10), (2, 20), (2, 20);";

#[test]
fn inserts_need_no_column_list() {
    let s = Scenario::new(ITEMS, &["t"]);
    s.commit(
        "p",
        "INSERT INTO t VALUES (3, 30); INSERT INTO t VALUES (4, DEFAULT), (5, 50)",
    );
    s.commit(
        "q",
        "INSERT INTO t SELECT 6, 60; INSERT INTO t DEFAULT VALUES; INSERT INTO t VALUES (7)",
    );
    s.assert_exact();
}

#[test]
fn a_row_copied_whole_is_a_new_row() {
    let s = Scenario::new(ITEMS, &["t"]);
    s.commit("p", "UPDATE t SET v = 11 WHERE id = 1");
    s.commit("q", "INSERT INTO t SELECT * FROM t");
    s.commit(
        "r",
        "INSERT INTO t SELECT (jsonb_populate_record(NULL::t, to_jsonb(t) || '{\"id\": 9}')).* FROM t",
    );
    assert_eq!(s.value("SELECT count(DISTINCT prov) FROM t"), "12");
    s.assert_exact_where_possible();
}

#[test]
fn a_row_written_back_whole_keeps_its_identity() {
    let db = tracked(ITEMS, &["t"]);
    db.labelled("p", "INSERT INTO t VALUES (3, 0)");
    let stale = db.value("SELECT prov FROM t WHERE id = 3");
    let foreign = db.value("SELECT prov FROM t WHERE id = 1");
    let values = [
        format!("'{stale}'"),
        format!("'{foreign}'"),
        "prov".into(),
        "NULL".into(),
        "DEFAULT".into(),
    ];
    for value in values {
        // A new connection, since supplying the column must not hide its first statement.
        db.connect().labelled(
            "q",
            &format!("UPDATE t SET id = 3, v = v + 1, prov = {value} WHERE id = 3"),
        );
    }
    assert_eq!(
        db.past_values("v", "t WHERE id = 3"),
        ["0", "1", "2", "3", "4", "5"]
    );
    assert_eq!(db.statements_of("q"), ["row-local|1"; 5]);
    db.assert_consistent("t");
}

#[test]
fn a_plain_value_in_the_column_is_an_error_that_points_to_column_lists() {
    let db = tracked(ITEMS, &["t"]);
    db.run("ALTER TABLE t ADD note text");
    for write in [
        "INSERT INTO t VALUES (3, 30, 'hello')",
        "COPY t (id, v, prov) FROM PROGRAM 'echo 3,30,hello' (FORMAT csv)",
        "UPDATE t SET prov = 'p1 +I p'",
    ] {
        let error = db.connect().fails(write, "428C9");
        assert!(error.hint.contains("column list"), "{error:?}");
    }
    db.run("INSERT INTO t (id, v, note) VALUES (3, 30, 'hello'); INSERT INTO t VALUES (4, 40, NULL, 'hi')");
    assert_eq!(db.bag("SELECT note FROM t WHERE id > 2"), ["hello", "hi"]);
    db.assert_consistent("t");
}

#[test]
fn returning_gives_the_stored_value() {
    let db = tracked(ITEMS, &["t"]);
    for write in [
        "INSERT INTO t VALUES (3, 30)",
        "UPDATE t SET v = 31 WHERE id = 3",
    ] {
        let returned = db.value(&format!("{write} RETURNING *"));
        assert_eq!(returned, db.value("SELECT * FROM t WHERE id = 3"));
    }
}

#[test]
fn whole_rows_can_be_sorted_hashed_and_compared() {
    let db = tracked(ITEMS, &["t"]);
    db.run("UPDATE t SET v = v + 1");
    let rows = db.bag("TABLE t");
    for plan in [
        "SET jit = off; SET enable_hashagg = off",
        "RESET enable_hashagg; SET enable_sort = off",
    ] {
        db.run(plan);
        for query in [
            "SELECT DISTINCT * FROM t",
            "TABLE t UNION TABLE t",
            "TABLE t INTERSECT TABLE t",
            "TABLE t EXCEPT SELECT * FROM t WHERE false",
            "SELECT (t).* FROM (SELECT t FROM t GROUP BY t ORDER BY t) s",
            "SELECT a.* FROM t a JOIN t b ON a = b",
            "SELECT * FROM t a NATURAL JOIN t b",
        ] {
            assert_eq!(db.bag(query), rows, "{query}");
        }
    }
    db.run(
        "CREATE TABLE u AS SELECT 1 AS id; SELECT prov_track('u'); ANALYZE t;
         CREATE MATERIALIZED VIEW m AS SELECT * FROM t WHERE id = 1; CREATE UNIQUE INDEX ON m (id);
         REFRESH MATERIALIZED VIEW CONCURRENTLY m",
    );
    // As the manual warns, a natural join of two tracked tables also compares `prov`.
    assert_eq!(db.value("SELECT count(*) FROM t NATURAL JOIN u"), "0");
}

/// A value of a type that the driver does not know, in binary form.
#[derive(Debug)]
struct Opaque(Vec<u8>);

impl FromSql<'_> for Opaque {
    fn from_sql(_: &Type, raw: &[u8]) -> Result<Self, Box<dyn Error + Sync + Send>> {
        Ok(Self(raw.into()))
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}

impl ToSql for Opaque {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, Box<dyn Error + Sync + Send>> {
        out.extend_from_slice(&self.0);
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}

#[test]
fn a_binary_client_reads_and_writes_whole_rows() -> Result<(), postgres::Error> {
    let db = tracked(ITEMS, &["t"]);
    db.labelled("p", "UPDATE t SET v = 11 WHERE id = 1");
    let row = db.client().query_one("SELECT * FROM t WHERE id = 1", &[])?;
    let (v, prov): (i32, Opaque) = (row.get("v"), row.get("prov"));
    let update = "UPDATE t SET v = $1, prov = $2 WHERE id = 1";
    assert_eq!(db.client().execute(update, &[&(v + 1), &prov])?, 1);
    let insert = "INSERT INTO t VALUES (3, $1, $2)";
    assert_eq!(db.connect().client().execute(insert, &[&v, &prov])?, 1);
    assert_eq!(
        db.past_values("v", "t WHERE id = 1").last(),
        Some(&"12".into())
    );
    assert_eq!(db.past_values("v", "t WHERE id = 3"), ["11"]);
    db.assert_consistent("t");
    Ok(())
}

#[test]
fn what_copy_writes_out_it_reads_back_as_new_rows() -> Result<(), Box<dyn Error>> {
    let db = tracked(ITEMS, &["t"]);
    db.labelled("fix \"EU\", prices", "UPDATE t SET v = v + 1");
    for format in ["text", "csv", "binary"] {
        let before = db.bag("SELECT id, v FROM t");
        let mut data = Vec::new();
        db.client()
            .copy_out(&format!("COPY t TO STDOUT (FORMAT {format})"))?
            .read_to_end(&mut data)?;

        let loader = db.connect();
        loader.run(&format!("SET upprov.label = '{format}'"));
        let mut client = loader.client();
        let mut sink = client.copy_in(&format!("COPY t FROM STDIN (FORMAT {format})"))?;
        sink.write_all(&data)?;
        assert_eq!(sink.finish()?, before.len() as u64);
        let without = format!("SELECT id, v FROM prov_what_if(NULL::t, prov_without('{format}'))");
        assert_eq!(db.bag(&without), before);
    }
    db.assert_consistent("t");
    // As the manual warns, a file without the column needs a column list.
    db.fails("COPY t FROM PROGRAM 'echo 3,30' (FORMAT csv)", "22P04");
    Ok(())
}

#[test]
fn sequences_report_only_the_applications_values() {
    let s = Scenario::new(
        "CREATE TABLE t (id serial, v int); CREATE TABLE u (v int)",
        &["t", "u"],
    );
    assert_eq!(
        s.attempt("p", &["INSERT INTO u VALUES (1)", "SELECT lastval()"]),
        ["55000"]
    );
    s.run("SELECT setval('t_id_seq', 700); DISCARD SEQUENCES; INSERT INTO t (v) VALUES (1)");
    for call in [
        "INSERT INTO u SELECT generate_series(1, 5000)",
        "SET LOCAL upprov.label = 'q'; UPDATE t SET v = 2",
        "DELETE FROM u; TRUNCATE u",
        "SELECT prov_undo(prov_without('q'))",
        "SELECT prov_forget('u', now())",
        "SELECT prov_untrack('u'); SELECT prov_track('u')",
    ] {
        let last = "SELECT lastval(), currval('t_id_seq')";
        assert_eq!(
            s.rows(&format!("{call}; {last}")).last(),
            Some(&"701|701".into()),
            "{call}"
        );
        assert_eq!(s.value(last), "701|701", "after the commit of {call}");
    }
}

#[test]
fn procedural_code_sees_the_same_counts_and_rows() {
    let s = Scenario::new(
        &format!(
            "{ITEMS} CREATE VIEW older AS SELECT * FROM t;
             CREATE FUNCTION work() RETURNS SETOF text LANGUAGE plpgsql AS $$
             DECLARE r t%ROWTYPE; n int;
             BEGIN
                UPDATE t SET v = 0 WHERE id = 9; RETURN NEXT FOUND;
                UPDATE t SET v = v + 1; GET DIAGNOSTICS n = ROW_COUNT; RETURN NEXT n;
                SELECT * INTO STRICT r FROM t WHERE id = 1;
                r.id := 3; INSERT INTO t VALUES (r.*) RETURNING * INTO r; RETURN NEXT r.v;
             END $$"
        ),
        &["t"],
    );
    s.commit("p", "SELECT work()");
    s.commit(
        "q",
        "INSERT INTO older VALUES (4, 40); UPDATE older SET v = v * 2 RETURNING *",
    );
    s.assert_recorded();
}

#[test]
fn an_update_that_changes_nothing_is_still_suppressed() {
    for name in ["\"!first\"", "z_min_update"] {
        let s = Scenario::new(
            &format!(
                "{ITEMS} CREATE TRIGGER {name} BEFORE UPDATE ON t
                 FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger()"
            ),
            &["t"],
        );
        s.commit("p", "UPDATE t SET v = 20");
        s.commit("q", "UPDATE t SET v = 20");
        s.assert_exact_where_possible();
    }
}

#[test]
fn copies_of_a_tracked_table_are_ordinary_tables() {
    let db = tracked(ITEMS, &["t"]);
    db.labelled("p", "UPDATE t SET v = 11 WHERE id = 1");
    db.run("CREATE TABLE alike (LIKE t INCLUDING ALL); CREATE TABLE snapshot AS TABLE t");
    let history = db.internal_row_counts();
    let writer = db.connect();
    for copy in ["alike", "snapshot"] {
        writer.run(&format!(
            "INSERT INTO {copy} VALUES (7, 70); UPDATE {copy} SET v = 0 WHERE id = 7"
        ));
        assert_eq!(
            writer.value(&format!("SELECT v, prov FROM {copy} WHERE id = 7")),
            "0|NULL"
        );
    }
    assert_eq!(
        db.value("SELECT prov_eval(prov, prov_without('p')) FROM snapshot WHERE id = 1"),
        "f"
    );
    db.run("ALTER TABLE alike DROP prov; DROP TABLE snapshot");
    assert_eq!(db.internal_row_counts(), history);

    db.run("SELECT prov_track('alike'); UPDATE alike SET v = 1");
    db.assert_consistent("alike");
    db.run("DROP TABLE alike");
    db.assert_consistent("t");
}

#[test]
fn a_value_that_is_bound_as_a_string_is_ignored() {
    let db = Db::new();
    db.run("CREATE TABLE t AS SELECT 1 AS id; SELECT prov_track('t')");
    let own = db.value("SELECT prov FROM t");
    db.run(&format!(
        "INSERT INTO t VALUES (2, '{own}'::varchar), (3, NULL::varchar);
         UPDATE t SET prov = '{own}'::text WHERE id = 2"
    ));
    assert_eq!(db.value("SELECT count(DISTINCT prov) FROM t"), "3");
    db.assert_consistent("t");
}
