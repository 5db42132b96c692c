//! A condition on `prov_as_of` or `prov_what_if` changes how rows are found, and nothing else.

use crate::Shop;
use upprov_tests::Session;

/// The call that gives a table in each world, and the schema that holds it for real.
fn sources(shop: &Shop, table: &str) -> [(String, String); 2] {
    let what_if = format!("prov_what_if(NULL::{table}, prov_without('slip'))");
    let as_of = format!("prov_as_of(NULL::{table}, {})", shop.moment);
    [
        (what_if, format!("replay.{table}")),
        (as_of, format!("past.{table}")),
    ]
}

/// How many rows of `customer` the query reads in sequence.
fn scanned(session: &Session, query: &str) -> u32 {
    let count = || {
        let sql = "SELECT pg_stat_get_xact_tuples_returned('live.customer'::regclass)";
        session.value(sql).parse::<u32>().unwrap()
    };
    session.run("BEGIN");
    let before = count();
    session.run(query);
    let after = count();
    session.run("COMMIT");
    after - before
}

#[test]
fn the_rows_are_those_of_a_real_copy() {
    let shop = Shop::new();
    let of_customers = [
        "SELECT id, name, twice FROM {} c WHERE id = 1",
        "SELECT id, credit FROM {} c WHERE id IN (-1, 5, 500, 1995)",
        "SELECT id FROM {} c WHERE credit < 12 OR id = 77",
        "SELECT id FROM {} c WHERE credit = 0",
        "SELECT id FROM {} c WHERE lower(name) = 'name 1999'",
        "SELECT id FROM {} c WHERE name LIKE 'Name 19%' AND twice > 3900",
        "SELECT id FROM {} c WHERE name IS NULL",
        // It fails on today's rows, but on none of that world.
        "SELECT id FROM {} c WHERE 100 / credit > 20",
        "SELECT id FROM {} c WHERE id = (SELECT 40)",
        "SELECT n, (SELECT credit FROM {} c WHERE id = n AND id < 60) FROM generate_series(48, 52) n",
        "SELECT a.id, b.id FROM {} a, {} b WHERE a.id = 50 AND b.id = 60",
        "SELECT id FROM {} a WHERE id = 50 UNION ALL SELECT id FROM {} b WHERE id = 60",
        "WITH c AS MATERIALIZED (SELECT * FROM {} c) SELECT id FROM c WHERE id = 50 UNION ALL SELECT max(id) FROM c",
        "SELECT n, id FROM generate_series(49, 51) n LEFT JOIN {} c ON id = n AND id = 50",
    ];
    let of_sales = [
        "SELECT id, customer, amount FROM {} s WHERE id IN (3, 53, 1500, 3003)",
        "SELECT id, amount FROM {} s WHERE customer = 7",
    ];
    for (table, queries) in [("customer", &of_customers[..]), ("sale", &of_sales)] {
        for (call, copy) in sources(&shop, table) {
            for query in queries {
                let from = |source| shop.db.bag(&query.replace("{}", source));
                assert_eq!(from(&call), from(&copy), "{call}: {query}");
            }
        }
    }
    assert_eq!(shop.db.warnings(), []);
}

#[test]
fn order_and_numbering_stay() {
    let shop = Shop::new();
    for (call, _) in sources(&shop, "sale") {
        for source in [call.clone(), format!("{call} WITH ORDINALITY")] {
            let with = |fence| {
                shop.db.rows(&format!(
                    "SELECT * FROM (SELECT * FROM {source} {fence}) s WHERE customer IN (9, 3)"
                ))
            };
            assert_eq!(with(""), with("OFFSET 0"), "{source}");
        }
    }
}

#[test]
fn indexes_serve_even_the_query_that_loads_the_library() {
    let shop = Shop::new();
    let [_, (as_of, _)] = sources(&shop, "customer");
    shop.db
        .labelled("small", "UPDATE customer SET name = 'New' WHERE id = 100");
    for call in [&as_of, "prov_what_if(NULL::customer, '{\"small\": false}')"] {
        for condition in [
            "id = 500",
            "credit BETWEEN 500 AND 505",
            "lower(name) = 'name 500'",
        ] {
            let query = format!("SELECT * FROM {call} WHERE {condition}");
            assert!(scanned(&shop.db.connect(), &query) < 100, "{query}");
        }
        assert!(scanned(&shop.db, &format!("SELECT * FROM {call}")) > 1900);
    }
}

#[test]
fn parameters_count_anew_each_time() {
    let shop = Shop::new();
    let (db, [_, (call, _)]) = (&shop.db, sources(&shop, "customer"));
    db.run(&format!(
        "SET plan_cache_mode = force_generic_plan;
         PREPARE past(int) AS SELECT credit FROM {call} WHERE id = $1;
         CREATE FUNCTION past(wanted int) RETURNS numeric LANGUAGE plpgsql
             AS $$ BEGIN RETURN (SELECT credit FROM {call} WHERE id = wanted); END $$"
    ));
    for id in ["1", "500", "1995"] {
        for query in [format!("EXECUTE past({id})"), format!("SELECT past({id})")] {
            assert_eq!(db.value(&query), id);
            assert!(scanned(db, &query) < 100, "{query}");
        }
    }
}

#[test]
fn privileges_warnings_and_errors_stay() {
    let shop = Shop::new();
    let (db, [_, (call, _)]) = (&shop.db, sources(&shop, "customer"));
    let query = format!("SELECT credit FROM {call} WHERE id = 500");
    let role = db.role("clerk");
    let session = db.connect_as(&role);
    db.run(&format!("GRANT SELECT (id, credit) ON customer TO {role}"));
    session.fails(&query, "42501");
    db.run(&format!(
        "GRANT SELECT (name, twice, prov) ON customer TO {role}"
    ));
    assert_eq!(session.value(&query), "500");
    assert!(scanned(&session, &query) < 100);

    db.fails(
        "SELECT FROM prov_as_of(NULL::customer, '2000-01-01') WHERE id = 0",
        "22023",
    );
    db.fails(
        &format!("SELECT FROM {call} WHERE 1 / (id - 500) = 7"),
        "22012",
    );

    db.run(
        "CREATE FUNCTION noisy(n int) RETURNS bool LANGUAGE plpgsql IMMUTABLE
         AS $$ BEGIN IF n = 500 THEN RAISE WARNING 'seen'; END IF; RETURN true; END $$",
    );
    db.run(&format!("SELECT FROM {call} WHERE noisy(id)"));
    assert_eq!(db.warnings().len(), 1);

    db.run("ALTER TABLE customer DISABLE TRIGGER ALL");
    db.notices();
    db.run(&format!("SELECT FROM {call}"));
    let warnings = db.warnings();
    assert_eq!(warnings.len(), 1);
    db.run(&query);
    assert_eq!(db.warnings(), warnings);
}

#[test]
fn many_rows_are_found_by_a_scan() {
    let shop = Shop::new();
    let (db, [_, (call, _)]) = (&shop.db, sources(&shop, "customer"));
    db.run("INSERT INTO customer SELECT generate_series(3001, 9000); SET work_mem = 64");
    assert_eq!(
        db.value(&format!("SELECT count(*) FROM {call} WHERE id > 0")),
        "2000"
    );
    let today = "SELECT count(*) FROM prov_what_if(NULL::customer, '{}') WHERE id > 0";
    assert_eq!(
        db.value(today),
        db.value("SELECT count(*) FROM customer WHERE id > 0")
    );
}
