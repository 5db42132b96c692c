//! Nothing loads the library before a connection's first write is planned.

use upprov_tests::Scenario;

fn accident() -> Scenario {
    let s = Scenario::without_column(
        "CREATE TABLE t (id int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 10), (2, 20)",
        &["t"],
    );
    s.commit("bad", "UPDATE t SET v = 0");
    s
}

#[test]
fn a_first_statement_is_as_exact_as_any() {
    let s = accident();
    for (number, sql) in [
        "UPDATE t SET v = v + 1 WHERE v > 5",
        "SELECT 1; UPDATE t SET v = v * 2 WHERE id = 1 RETURNING v",
        "INSERT INTO t SELECT 3, max(v) FROM t",
        "INSERT INTO t VALUES (1, 1) ON CONFLICT (id) DO UPDATE SET v = t.v + 1",
        "WITH gone AS (DELETE FROM t WHERE id = 2 AND v > 5 RETURNING 1) SELECT * FROM gone",
    ]
    .into_iter()
    .enumerate()
    {
        s.commit_in(&s.connect(), &format!("first{number}"), sql);
    }
    s.assert_exact();
}

#[test]
fn so_is_one_with_parameters() {
    let s = accident();
    let sql = "UPDATE t SET v = v + $1 WHERE v > $2";
    s.connect().client().execute(sql, &[&1, &15]).unwrap();
    s.connect()
        .run("PREPARE p (int) AS UPDATE t SET v = v * $1 WHERE v > 5; EXECUTE p (2)");
    assert_eq!(s.what_if("t", &["bad"]), ["1|20", "2|42"]);
    assert_eq!(s.caveats(&["bad"]), [""; 0]);
}

#[test]
fn one_that_fails_leaves_nothing_behind() {
    let s = accident();
    let session = s.connect();
    session.fails("UPDATE t SET v = 1 / v", "22012");
    s.commit_in(&session, "next", "UPDATE t SET v = v + 1");
    s.assert_exact();
}

#[test]
fn one_inside_a_routine_is_exact_or_warned_of() {
    let s = accident();
    let block = "DO $$ BEGIN UPDATE t SET v = v + 1 WHERE v > 5; END $$";
    s.commit_in(&s.connect(), "block", block);
    s.assert_exact_or_warned();
}

#[test]
fn one_that_was_parsed_under_other_settings_is_not_misread() {
    let writes = [
        "UPDATE t SET v = extract(epoch FROM timestamptz '2020-01-01 00:00')",
        // No constant is left in the plan.
        "UPDATE t SET v = CASE WHEN timestamptz '2020-01-01 00:00' < '2020-01-01 00:00Z' THEN v ELSE id END",
    ];
    for write in writes {
        let s = accident();
        s.run("DELETE FROM t WHERE id = 1; SET upprov.label = 'gone'; DELETE FROM t; RESET upprov.label");
        s.run("INSERT INTO t VALUES (3, 30)");
        let session = s.connect();
        session.run(&format!("SET timezone = 'UTC'; PREPARE p AS {write}"));
        session.run("SET timezone = 'Asia/Tokyo'; SET upprov.label = 'first'");
        session.run("EXECUTE p");
        assert_eq!(s.caveats(&["gone"]), ["by-effect|t|first"]);
    }
}

#[test]
fn one_with_a_generic_plan_is_exact() {
    let s = accident();
    s.connect().run(
        "SET plan_cache_mode = force_generic_plan;
         PREPARE p AS UPDATE t SET v = v * $1 WHERE v > 15; EXECUTE p (2)",
    );
    assert_eq!(s.what_if("t", &["bad"]), ["1|10", "2|40"]);
    assert_eq!(s.caveats(&["bad"]), [""; 0]);
}
