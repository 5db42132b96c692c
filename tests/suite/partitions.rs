//! A partitioned table has one history, whichever way its rows are reached.

use upprov_tests::cases::check_each;
use upprov_tests::{Db, Scenario, trigger};

/// `high` has its columns in another order and a dropped one, and `far` is partitioned again.
const SALES: &str =
    "CREATE TABLE t (id int, k int, v int, PRIMARY KEY (id, k)) PARTITION BY RANGE (k);
    CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (10);
    CREATE TABLE high (gone text, v int, k int NOT NULL, id int NOT NULL);
    ALTER TABLE high DROP gone;
    ALTER TABLE t ATTACH PARTITION high FOR VALUES FROM (10) TO (20);
    CREATE TABLE far PARTITION OF t FOR VALUES FROM (20) TO (30) PARTITION BY HASH (id);
    CREATE TABLE far0 PARTITION OF far FOR VALUES WITH (MODULUS 2, REMAINDER 0);
    CREATE TABLE far1 PARTITION OF far FOR VALUES WITH (MODULUS 2, REMAINDER 1);
    INSERT INTO t SELECT g, g * 4, g * 100 FROM generate_series(1, 7) g;";

/// `p` moves a row out of each partition, so that later statements differ without it.
fn with_moved_rows(objects: &str) -> Scenario {
    let s = Scenario::new(&format!("{SALES} {objects}"), &["t"]);
    s.commit("p", "UPDATE t SET k = (k + 10) % 30 WHERE id IN (1, 3, 5)");
    s
}

#[test]
fn writes_through_the_parent() {
    let s = with_moved_rows("");
    s.commit("q", "INSERT INTO t VALUES (8, 1, 0), (9, 11, 0), (10, 21, 0); UPDATE t SET v = v + k WHERE k < 15");
    s.commit(
        "r",
        "COPY t (id, k, v) FROM PROGRAM 'printf \"11,2,0\\n12,12,0\\n\"' (FORMAT csv)",
    );
    s.commit(
        "s",
        "DELETE FROM t WHERE k = 12; UPDATE t SET v = -v WHERE k = 4",
    );
    assert_eq!(s.rows("SELECT relation FROM prov_tables"), ["t"]);
    assert_eq!(
        s.rows("SELECT DISTINCT relation FROM prov_statements"),
        ["t"]
    );
    s.assert_exact();
    s.assert_undoes(&["p", "s"]);
}

#[test]
fn a_write_through_a_partition_reaches_only_its_rows() {
    let writes = [
        "UPDATE low SET v = v + 1; UPDATE high SET v = v - id WHERE k > 0",
        "UPDATE far SET v = 0; UPDATE far0 SET v = 1; DELETE FROM ONLY high",
        "INSERT INTO high VALUES (900, 19, 9); COPY high (v, k, id) FROM PROGRAM 'echo 1,18,10' (FORMAT csv)",
        "TRUNCATE low",
        "TRUNCATE far",
        "TRUNCATE t",
        "UPDATE ONLY t SET v = 0; DELETE FROM ONLY far",
    ];
    check_each(&writes, |write| {
        let s = with_moved_rows("");
        s.commit_in(&s.connect(), "q", write);
        s.commit("r", "UPDATE t SET v = v * 2");
        s.assert_exact();
    });
}

#[test]
fn a_row_that_moves_keeps_its_identity() {
    let s = with_moved_rows("");
    s.commit("q", "INSERT INTO t VALUES (8, 1, 0)");
    s.commit(
        "r",
        "UPDATE t SET k = k + 10, v = v + 1 WHERE k < 20 RETURNING id, k, v",
    );
    s.commit(
        "s",
        "UPDATE t SET k = 29 WHERE id = 8; UPDATE far SET id = id + 101",
    );
    assert_eq!(
        s.past_values("k", "t WHERE id = 109"),
        ["1", "11", "29", "29"]
    );
    assert_eq!(s.statements_of("p"), ["row-local|3"]);
    assert_eq!(
        s.rows("SELECT DISTINCT change FROM prov_diff(NULL::t, prov_without('r'))"),
        ["update"]
    );
    s.assert_exact();
    s.assert_undoes(&["r"]);
}

#[test]
fn a_statement_whose_partitions_are_all_pruned_is_recorded() {
    let s = with_moved_rows(
        "CREATE FUNCTION zero(key int) RETURNS void LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan
         AS 'BEGIN UPDATE t SET v = 0 WHERE k = key; END'",
    );
    s.commit(
        "q",
        "UPDATE t SET v = 0 WHERE k = 99; SELECT zero(4), zero(99), zero(14)",
    );
    assert_eq!(
        s.statements_of("q"),
        [
            "hyperplane|0",
            "hyperplane|0",
            "hyperplane|0",
            "hyperplane|1"
        ]
    );
    s.assert_exact();
}

#[test]
fn upserts_merges_and_cascades_find_their_partition() {
    let s = with_moved_rows(
        "CREATE TABLE keys (k int PRIMARY KEY); INSERT INTO keys SELECT generate_series(0, 28);
         ALTER TABLE t ADD FOREIGN KEY (k) REFERENCES keys ON UPDATE CASCADE ON DELETE CASCADE",
    );
    s.commit(
        "q",
        "INSERT INTO t VALUES (4, 16, 1), (8, 1, 1) ON CONFLICT (id, k) DO UPDATE SET v = t.v + 1",
    );
    s.commit(
        "r",
        "MERGE INTO t USING (VALUES (8), (6), (9)) s (id) ON t.id = s.id
         WHEN MATCHED AND k > 20 THEN DELETE WHEN MATCHED THEN UPDATE SET k = 11
         WHEN NOT MATCHED THEN INSERT VALUES (s.id, 12, 0)",
    );
    s.commit(
        "s",
        "UPDATE keys SET k = 29 WHERE k = 11; DELETE FROM keys WHERE k = 16",
    );
    assert_eq!(s.past_values("k", "t WHERE id = 8"), ["1", "11", "29"]);
    s.assert_exact_or_warned();
}

#[test]
fn the_triggers_of_one_partition_count() {
    let triggers = [
        (
            "BEFORE INSERT ON high FOR EACH ROW",
            "NEW.v := -1; RETURN NEW",
        ),
        (
            "BEFORE INSERT ON high FOR EACH ROW WHEN (NEW.id = 2)",
            "RETURN NULL",
        ),
        (
            "BEFORE DELETE ON low FOR EACH ROW WHEN (OLD.id = 2)",
            "RETURN NULL",
        ),
        (
            "BEFORE UPDATE ON low FOR EACH ROW",
            "NEW.v := -1; RETURN NEW",
        ),
    ];
    check_each(&triggers, |(event, body)| {
        let s = with_moved_rows(&trigger("meddle", event, body));
        s.commit("q", "UPDATE t SET k = k + 10 WHERE k < 10");
        s.commit(
            "r",
            "INSERT INTO t VALUES (8, 1, 0), (9, 11, 0); UPDATE t SET v = v + 1",
        );
        s.assert_exact_or_warned();
    });
}

#[test]
fn partitions_added_later_are_tracked() {
    let additions = [
        "CREATE TABLE new PARTITION OF t FOR VALUES FROM (30) TO (40)",
        "CREATE TABLE new (LIKE t); ALTER TABLE t ATTACH PARTITION new FOR VALUES FROM (30) TO (40)",
        "CREATE TABLE new (LIKE high INCLUDING ALL); ALTER TABLE t ATTACH PARTITION new DEFAULT",
        "CREATE TABLE mid PARTITION OF t DEFAULT PARTITION BY LIST (k); CREATE TABLE new PARTITION OF mid DEFAULT",
    ];
    check_each(&additions, |addition| {
        let s = with_moved_rows("");
        s.alter(addition);
        s.commit_in(
            &s.connect(),
            "q",
            "INSERT INTO new (id, k, v) VALUES (8, 31, 0)",
        );
        s.commit("r", "UPDATE t SET k = 35 WHERE k < 10");
        s.commit_in(&s.connect(), "s", "UPDATE new SET v = v + 1");
        s.assert_exact();
        s.commit_in(&s.connect(), "u", "TRUNCATE new");
        s.assert_exact_without(&["u"]);
        s.assert_exact_without(&["p"]);
    });
}

#[test]
fn a_statement_keeps_the_bounds_that_its_partition_had() {
    let s = Scenario::new(
        "CREATE TABLE t (k int, v int) PARTITION BY LIST (k);
         CREATE TABLE one PARTITION OF t FOR VALUES IN (1); CREATE TABLE rest PARTITION OF t DEFAULT;
         INSERT INTO t VALUES (2, 0), (NULL, 0)",
        &["t"],
    );
    s.commit("p", "UPDATE t SET k = 1");
    s.commit("q", "UPDATE rest SET v = v + 1");
    s.alter("CREATE TABLE two PARTITION OF t FOR VALUES IN (2); ALTER TABLE rest RENAME TO others");
    s.commit("r", "UPDATE others SET v = v + 10");
    assert_eq!(
        s.bag("SELECT k, v FROM prov_what_if(NULL::t, prov_without('p'))"),
        ["2|1", "NULL|11"]
    );
}

/// PostgreSQL's test for a hash partition's bound names the parent, so a stored one could go stale.
#[test]
fn a_write_through_a_hash_partition_replays_after_its_parent_is_renamed() {
    let s = Scenario::new(
        "CREATE TABLE t (id int, v int) PARTITION BY HASH (id);
         CREATE TABLE t0 PARTITION OF t FOR VALUES WITH (MODULUS 2, REMAINDER 0);
         CREATE TABLE t1 PARTITION OF t FOR VALUES WITH (MODULUS 2, REMAINDER 1);
         INSERT INTO t SELECT g, g FROM generate_series(1, 8) g",
        &["t"],
    );
    // `q` matches no row unless `p` is switched off.
    s.commit("p", "UPDATE t SET v = 0");
    s.commit("q", "UPDATE t0 SET v = v + 100 WHERE v > 1");
    s.assert_exact();

    s.alter("ALTER TABLE t RENAME TO renamed");
    s.rename_tables(&["renamed"]);
    s.assert_exact();
    // Another connection has cached nothing from before the rename.
    assert_eq!(
        s.connect().what_if("renamed", &["p"]),
        s.what_if("renamed", &["p"])
    );
    s.assert_undoes(&["p"]);
}

#[test]
fn a_move_that_a_partition_would_have_refused_is_not_passed_as_exact() {
    let s = Scenario::new(SALES, &["t"]);
    s.commit("p", "UPDATE t SET k = 0 WHERE k < 10");
    s.commit("q", "UPDATE low SET k = k + 5");
    match s.try_run("SELECT prov_what_if(NULL::t, prov_without('p'))") {
        Ok(_) => assert_eq!(s.warnings().len(), 1),
        Err(error) => assert_eq!(error.code, "23514", "{error:?}"),
    }
}

#[test]
fn rows_come_and_go_with_their_partition() {
    let changes = [
        "ALTER TABLE t DETACH PARTITION low CONCURRENTLY",
        "ALTER TABLE t DETACH PARTITION far",
        "ALTER TABLE far DETACH PARTITION far1",
        "DROP TABLE high, far0",
        "DROP TABLE far",
        "CREATE TABLE new (LIKE t); INSERT INTO new VALUES (8, 31, 0); ALTER TABLE t ATTACH PARTITION new DEFAULT",
    ];
    check_each(&changes, |change| {
        let s = with_moved_rows("");
        s.alter(change);
        s.commit("q", "UPDATE t SET v = v + k");
        s.assert_recorded();
        s.assert_right_without(&["p"]);
        s.assert_exact_without(&["q"]);
    });
}

#[test]
fn an_empty_partition_can_be_detached_or_dropped() {
    let s = with_moved_rows("");
    s.commit("q", "DELETE FROM t WHERE k >= 10");
    let before = s.bag("SELECT id, k, v FROM prov_what_if(NULL::t, prov_without('q'))");
    s.labelled("ddl", "ALTER TABLE t DETACH PARTITION high; DROP TABLE far");
    assert_eq!(s.what_if("t", &["q"]), s.live("t"));
    assert_eq!(s.caveats(&["q"]), ["incomplete|t|ddl"]);
    assert_eq!(
        s.bag("SELECT id, k, v FROM prov_what_if(NULL::t, prov_without('q', 'ddl'))"),
        before
    );
    let undo = "SELECT prov_undo(prov_without('q', 'ddl'), force => true)";
    s.fails(undo, "23514");

    let history = s.internal_row_counts();
    s.connect()
        .run("INSERT INTO high VALUES (1, 1, 1); UPDATE high SET v = 2; TRUNCATE high");
    assert_eq!(s.internal_row_counts(), history);
    s.run("ALTER TABLE high ADD IF NOT EXISTS prov upexpr");
    s.run("ALTER TABLE t ATTACH PARTITION high FOR VALUES FROM (10) TO (30)");
    s.run(undo);
    assert_eq!(s.bag("SELECT id, k, v FROM t"), before);
    s.assert_consistent("t");
}

#[test]
fn columns_change_in_every_partition() {
    let s = with_moved_rows("");
    s.commit("q", "UPDATE high SET v = v + 1");
    s.alter("ALTER TABLE t ADD extra int DEFAULT 3; ALTER TABLE t RENAME v TO w");
    s.commit("r", "UPDATE high SET w = w * extra; UPDATE t SET extra = k");
    s.assert_exact();
}

fn one_partition() -> Db {
    let db = Db::new();
    db.run(
        "CREATE TABLE t (v int) PARTITION BY RANGE (v); CREATE TABLE only_one PARTITION OF t DEFAULT;
         INSERT INTO t VALUES (1); SELECT prov_track('t')",
    );
    db
}

#[test]
fn a_trigger_on_one_partition_counts_even_where_no_row_fired_it() {
    let db = one_partition();
    db.run(
        "CREATE FUNCTION cap() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.v := least(NEW.v, 10); RETURN NEW; END';
         CREATE TRIGGER cap BEFORE UPDATE ON only_one FOR EACH ROW EXECUTE FUNCTION cap()",
    );
    db.labelled("p", "DELETE FROM t");
    db.labelled("q", "UPDATE t SET v = 99");
    assert_eq!(db.what_if("t", &["p"]), ["10"]);
    assert_eq!(db.caveats(&["p"]), [""; 0]);
}

#[test]
fn a_row_that_is_copied_back_is_a_new_row() {
    let db = one_partition();
    db.run(
        "UPDATE t SET v = 2; CREATE TABLE saved AS TABLE t; TRUNCATE t; INSERT INTO t TABLE saved",
    );
    assert_eq!(
        db.value("SELECT t.v, t.prov = saved.prov FROM t, saved"),
        "2|f"
    );
    assert!(db.rows("SELECT prov_verify('t')").is_empty());
}

#[test]
fn a_partition_that_a_dump_like_session_drops_is_followed() {
    let db = one_partition();
    db.run("UPDATE t SET v = 2; SET check_function_bodies = off; DROP TABLE only_one");
    db.assert_consistent("t");
}

#[test]
fn the_bound_of_a_hash_partition_replays_for_any_key() {
    let s = Scenario::new(
        "CREATE DOMAIN code AS varchar(9);
         CREATE TABLE t (id int, name code, tags int[], v int) PARTITION BY HASH (name, (id % 7), tags);
         CREATE TABLE t0 PARTITION OF t FOR VALUES WITH (MODULUS 3, REMAINDER 0);
         CREATE TABLE t1 PARTITION OF t FOR VALUES WITH (MODULUS 3, REMAINDER 1);
         CREATE TABLE t2 PARTITION OF t FOR VALUES WITH (MODULUS 3, REMAINDER 2) PARTITION BY HASH (id);
         CREATE TABLE t20 PARTITION OF t2 FOR VALUES WITH (MODULUS 2, REMAINDER 0);
         CREATE TABLE t21 PARTITION OF t2 FOR VALUES WITH (MODULUS 2, REMAINDER 1);
         INSERT INTO t SELECT nullif(g, 9), 'n' || nullif(g % 5, 0), ARRAY[g], g
         FROM generate_series(1, 60) g",
        &["t"],
    );
    s.commit("p", "UPDATE t SET v = 0");
    s.commit("q", "UPDATE t1 SET v = v + 100 WHERE v > 1");
    s.commit("r", "DELETE FROM t21 WHERE v > 1");
    s.alter("ALTER TABLE t2 RENAME TO renamed");
    s.assert_exact();
}
