//! Whatever the plan, a query gives what it gives on a real copy of that world.

use crate::{ENTER, Shop};
use std::io::Read;
use upprov_tests::{Cluster, Db, Session};

const QUERIES: [&str; 16] = [
    "SELECT id, name, credit, twice FROM customer ORDER BY id",
    "SELECT id FROM customer ORDER BY id DESC LIMIT 15",
    "SELECT credit FROM customer WHERE credit < 40 ORDER BY credit",
    "SELECT min(id), max(id), min(credit), max(credit) FROM customer",
    "SELECT count(*) FROM customer",
    "SELECT id FROM customer WHERE lower(name) IN ('name 1995', 'stray')",
    "SELECT id FROM customer WHERE 100 / credit > 20 ORDER BY 1",
    "SELECT id, customer, amount FROM sale ORDER BY id",
    "SELECT id, amount FROM sale_low WHERE id < 30 ORDER BY id",
    "SELECT count(*), max(id) FROM sale_high",
    "SELECT tableoid::regclass, count(*) FROM sale GROUP BY 1 ORDER BY 2",
    "SELECT min(id), max(id) FROM sale",
    "SELECT * FROM turnover ORDER BY 1",
    "SELECT n, (SELECT count(*) FROM sale WHERE customer = n) FROM generate_series(1, 9) n",
    "SELECT n, credit_of(n) FROM generate_series(-1, 12) n",
    "SELECT sum(credit_of(id)) FROM past.customer WHERE id < 40",
];

const PLANS: [&str; 5] = [
    "",
    "SET enable_seqscan = off; SET enable_bitmapscan = off; SET enable_hashjoin = off",
    "SET enable_seqscan = off; SET enable_indexscan = off",
    "SET enable_hashjoin = off; SET enable_mergejoin = off",
    "SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0;
     SET parallel_leader_participation = off; SET enable_indexscan = off; SET enable_bitmapscan = off",
];

#[test]
fn every_plan_reads_that_world() {
    let shop = Shop::new();
    for (enter, schema) in shop.worlds() {
        let copy = shop.session_in(schema);
        for settings in PLANS {
            let session = shop.db.connect();
            session.run(&format!("BEGIN; {settings}; {enter}"));
            for query in QUERIES {
                assert_eq!(
                    session.rows(query),
                    copy.rows(query),
                    "{schema}: {settings}: {query}"
                );
            }
            assert_eq!(session.warnings(), []);
        }
    }
}

#[test]
fn a_look_up_uses_the_index() {
    let shop = Shop::new();
    shop.db.run(&format!("BEGIN; {ENTER}"));
    let plan = shop
        .db
        .rows("EXPLAIN SELECT name FROM customer WHERE id = 5")
        .join("\n");
    assert!(plan.contains("Index Scan using customer_pkey"), "{plan}");
}

#[test]
fn prov_is_as_the_functions_give_it() {
    let shop = Shop::new();
    let functions = [
        "prov_what_if(NULL::customer, prov_without('slip'))".to_owned(),
        format!("prov_as_of(NULL::customer, {})", shop.moment),
    ];
    for ((enter, _), function) in shop.worlds().iter().zip(functions) {
        let expected = shop.db.bag(&format!("SELECT * FROM {function}"));
        shop.db.run(&format!("BEGIN; {enter}"));
        assert_eq!(shop.db.bag("TABLE customer"), expected);
        shop.db.run("COMMIT");
    }
}

fn copied(session: &Session, what: &str) -> Vec<String> {
    let (mut text, mut client) = (String::new(), session.client());
    let mut reader = client.copy_out(&format!("COPY {what} TO STDOUT")).unwrap();
    reader.read_to_string(&mut text).unwrap();
    let mut lines: Vec<String> = text.lines().map(String::from).collect();
    lines.sort();
    lines
}

#[test]
fn copy_to_reads_that_world() {
    let shop = Shop::new();
    for (enter, schema) in shop.worlds() {
        let copy = shop.session_in(schema);
        shop.db.run(&format!("BEGIN; {enter}"));
        for what in [
            "customer (credit, id)",
            "sale_high (id, amount)",
            "(TABLE turnover)",
        ] {
            assert_eq!(copied(&shop.db, what), copied(&copy, what), "{what}");
        }
        assert_eq!(
            copied(&shop.db, "customer"),
            copied(&shop.db, "(SELECT id, name, credit, prov FROM customer)")
        );
        shop.db.run("COMMIT");
    }
}

#[test]
fn the_past_need_not_keep_todays_constraints() {
    let db = Db::new();
    db.run(
        "CREATE TABLE t (id int, n int); INSERT INTO t VALUES (1, -1), (1, NULL), (2, 2);
         CREATE TABLE copy AS TABLE t; SELECT prov_track('t')",
    );
    let moment = db.value("SELECT clock_timestamp()");
    db.run("DELETE FROM t WHERE id = 1");
    db.run("ALTER TABLE t ADD UNIQUE (id), ADD CHECK (n > 0), ALTER n SET NOT NULL");
    db.run(&format!(
        "BEGIN; SET constraint_exclusion = on; SELECT prov_enter_as_of('{moment}')"
    ));
    for query in [
        "SELECT id FROM {} WHERE n < 0",
        "SELECT id FROM {} WHERE n IS NULL",
        "SELECT g FROM generate_series(1, 2) g LEFT JOIN {} ON id = g",
    ] {
        let on = |table| db.bag(&query.replace("{}", table));
        assert_eq!(on("t"), on("copy"), "{query}");
    }
}

#[test]
fn a_partition_that_came_later_is_not_in_the_past() {
    let db = Db::new();
    db.run(
        "CREATE TABLE t (id int) PARTITION BY RANGE (id);
         CREATE TABLE early PARTITION OF t FOR VALUES FROM (0) TO (10);
         INSERT INTO t VALUES (1); SELECT prov_track('t')",
    );
    let moment = db.value("SELECT clock_timestamp()");
    db.run("CREATE TABLE late (LIKE t); INSERT INTO late VALUES (11), (12)");
    db.run("ALTER TABLE t ATTACH PARTITION late FOR VALUES FROM (10) TO (20)");
    db.run("UPDATE t SET id = id + 1 WHERE id < 12");
    db.run(&format!("BEGIN; SELECT prov_enter_as_of('{moment}')"));
    assert_eq!(db.rows("SELECT id FROM t"), ["1"]);
}

#[test]
fn upprovs_own_functions_see_the_real_world() {
    let shop = Shop::new();
    let questions = [
        "SELECT * FROM prov_what_if(NULL::sale, prov_without('slip'))",
        "SELECT * FROM prov_what_if(NULL::customer, '{}') WHERE id < 5",
        "SELECT * FROM prov_as_of(NULL::customer, 'infinity')",
        "SELECT * FROM prov_caveats(prov_without('slip'))",
        "SELECT * FROM prov_undo(prov_without('slip'), dry_run => true)",
        "SELECT * FROM prov_verify('customer')",
        "SELECT name, rows FROM prov_transactions",
    ];
    let answers = || questions.map(|sql| shop.db.bag(sql));
    let real = answers();
    for (enter, schema) in shop.worlds() {
        shop.db.run(&format!("BEGIN; {enter}"));
        assert_eq!(answers(), real);
        assert_eq!(
            shop.db.rows(QUERIES[0]),
            shop.session_in(schema).rows(QUERIES[0])
        );
        shop.db.run("COMMIT");
    }
}

#[test]
fn on_a_standby() {
    let primary = Cluster::options().start();
    let db = primary.create_database("shop");
    db.run("CREATE TABLE t AS SELECT 1 AS n; SELECT prov_track('t')");
    let moment = db.value("SELECT clock_timestamp()");
    db.labelled("slip", "UPDATE t SET n = 10");
    db.run("UPDATE t SET n = n + 1");
    let standby = primary.standby();
    let session = standby.connect("shop");
    session.run(&format!("BEGIN; {ENTER}"));
    assert_eq!(session.value("SELECT n FROM t"), "2");
    session.run(&format!("SELECT prov_enter_as_of('{moment}')"));
    assert_eq!(session.value("SELECT n FROM t"), "1");
    session.run("SELECT prov_leave()");
    assert_eq!(session.value("SELECT n FROM t"), "11");
    let past = format!("SELECT n FROM prov_as_of(NULL::t, '{moment}') WHERE n = 1");
    assert_eq!(session.value(&past), "1");
    session.fails("DELETE FROM t", "25006");
}
