//! Bad input gets a clear error with a SQLSTATE, and nothing is lost.

use upprov_tests::cases::check_each;
use upprov_tests::examples::paper_example;
use upprov_tests::{Db, assert_sound, literal};

/// Each case is a statement, its SQLSTATE, and the words that the error must hold.
fn check_refusals<S: AsRef<str> + std::fmt::Debug>(db: &Db, cases: &[(S, &str, &[&str])]) {
    let state =
        || db.bag("TABLE products; TABLE prov_transactions; SELECT relation FROM prov_tables");
    let before = state();
    check_each(cases, |(sql, code, words)| {
        let error = db.fails(sql.as_ref(), code);
        assert!(words.iter().all(|word| error.mentions(word)), "{error:#?}");
    });
    assert_eq!(state(), before);
    assert_sound(db);
}

/// Every function that takes a Boolean valuation of tracked names, with `$` in its place.
const WHAT_IFS: [&str; 5] = [
    "SELECT * FROM prov_what_if(NULL::products, $)",
    "SELECT * FROM prov_diff(NULL::products, $)",
    "SELECT * FROM prov_caveats($)",
    "SELECT * FROM prov_undo($)",
    "SELECT * FROM prov_undo($, dry_run => true, force => true)",
];

fn check_valuations(calls: &[&str], code: &str, valuations: &[(&str, &[&str])]) {
    let cases: Vec<_> = (calls.iter())
        .flat_map(|call| {
            let filled =
                |(json, words): &(&str, _)| (call.replace('$', &literal(json)), code, *words);
            valuations.iter().map(filled).collect::<Vec<_>>()
        })
        .collect();
    check_refusals(&paper_example(), &cases);
}

#[test]
fn malformed_text_gives_its_position() {
    let db = Db::new();
    let cases = [
        ("", 1),
        ("abcdef - - p", 10),
        ("abcdef ghi", 8),
        ("(abc - p))", 10),
        ("ééééé − p ?", 11),
        ("abcdef - \"open", 10),
        ("abcdef +M", 10),
        ("abcdef / p", 8),
    ];
    check_each(&cases, |(text, position)| {
        let error = db.fails(&format!("SELECT {}::upexpr", literal(text)), "22P02");
        assert!(
            error.mentions(&format!("position {position}")),
            "{error:#?}"
        );
    });
    let others = [
        "(a",
        "()",
        "1",
        "a @1",
        "@1.99999999999999999999999",
        "a * b +X c",
        "$1",
    ];
    check_each(&others, |text| {
        _ = db.fails(&format!("SELECT '{text}'::upexpr"), "22P02")
    });
}

#[test]
fn a_boolean_valuation_that_is_not_an_object_of_booleans() {
    let evaluations = [
        "SELECT prov_eval('q', $)",
        "SELECT prov_eval(prov, $) FROM products",
    ];
    check_valuations(
        &[&WHAT_IFS[..], &evaluations].concat(),
        "22023",
        &[
            (r#"["p"]"#, &["object"]),
            ("false", &["object"]),
            ("null", &["object"]),
            (r#"{"p": false, "p2": null}"#, &["p2", "null"]),
            (r#"{"p2": "maybe"}"#, &["p2", "maybe"]),
            (r#"{"p2": 0.7}"#, &["p2", "0.7"]),
            (r#"{"p2": ""}"#, &["p2"]),
            (r#"{"p2": [false]}"#, &["p2"]),
        ],
    );
}

#[test]
fn a_trust_valuation_that_is_ambiguous() {
    check_valuations(
        &[
            "SELECT prov_eval_trust('p2', $, 0.5)",
            "SELECT prov_trusted($, 0.5)",
        ],
        "22023",
        &[
            ("0.7", &["object"]),
            (r#"{"p2": null}"#, &["p2", "null"]),
            (r#"{"p2": "0,7"}"#, &["p2", "0,7"]),
            (r#"{"p2": 7}"#, &["p2", "7"]),
            (r#"{"p2": -0.1}"#, &["p2", "-0.1"]),
            (r#"{"p2": "NaN"}"#, &["p2", "NaN"]),
        ],
    );
}

#[test]
fn a_set_valuation_that_is_not_one_of_members() {
    let in_universe = "SELECT prov_eval_set('p2', $, '{DE,FR}')";
    check_valuations(
        &[in_universe, "SELECT prov_visible_to($, 'DE')"],
        "22023",
        &[
            (r#"{"p2": null}"#, &["p2", "null"]),
            (r#"{"p2": false}"#, &["p2"]),
            (r#"{"p2": ["DE", null]}"#, &["p2", "null"]),
        ],
    );
    let outside = (r#"{"p2": ["DE", "US"]}"#, &["p2", "US", "universe"][..]);
    check_valuations(&[in_universe], "22023", &[outside]);
}

#[test]
fn an_unknown_name() {
    check_valuations(
        &WHAT_IFS,
        "42704",
        &[
            (r#"{"p": false, "nobody": false}"#, &["nobody"]),
            (r#"{"nobody": true}"#, &["nobody"]),
            (r#"{"tx#999999": false}"#, &["tx#999999"]),
            (r#"{"row#999999": false}"#, &["row#999999"]),
            (r#"{"tx#99999999999999999999999": false}"#, &["tx#9999"]),
        ],
    );
}

#[test]
fn a_name_that_differs_by_case_or_spacing_gets_a_hint() {
    let db = paper_example();
    db.labelled("Nightly load", "DELETE FROM products WHERE price = 0");
    let generated = db.generated_name("q");
    let shouted = generated.to_uppercase();
    let cases = [
        ("nightly load", "Nightly load"),
        (" Nightly  load ", "Nightly load"),
        ("Nightly\u{a0}load", "Nightly load"),
        ("P2", "p2"),
        (&shouted, &generated),
    ];
    check_each(&cases, |(typed, known)| {
        let sql = WHAT_IFS[0].replace('$', &format!("prov_without('{typed}')"));
        let error = db.fails(&sql, "42704");
        assert!(error.hint.contains(known), "{error:#?}");
    });
}

#[test]
fn a_rolled_back_transaction_is_unknown() {
    let db = paper_example();
    db.run("BEGIN; SET LOCAL upprov.label = 'gone'; DELETE FROM products; ROLLBACK");
    db.fails(&WHAT_IFS[0].replace('$', "prov_without('gone')"), "42704");
}

#[test]
fn an_untracked_table() {
    let db = paper_example();
    db.run("CREATE TABLE plain (n int); CREATE TABLE lookalike AS TABLE products");
    let calls = [
        "prov_what_if(NULL::$, '{}')",
        "prov_diff(NULL::$, '{}')",
        "prov_annotated(NULL::$)",
        "prov_as_of(NULL::$, now())",
        "prov_verify('$')",
        "prov_forget('$', now())",
        "prov_untrack('$')",
    ];
    for table in ["plain", "lookalike"] {
        let words = [table];
        let refusal = |call: &str| {
            let sql = format!("SELECT * FROM {}", call.replace('$', table));
            (sql, "55000", &words[..])
        };
        check_refusals(&db, &calls.map(refusal));
    }
}

#[test]
fn a_table_that_cannot_be_tracked_as_asked() {
    let db = paper_example();
    db.run(
        "CREATE TABLE own (prov text); INSERT INTO own VALUES ('Ontario');
         CREATE TABLE tagged (tag text); INSERT INTO tagged VALUES ('a'), ('tx#1')",
    );
    check_refusals(
        &db,
        &[
            ("SELECT prov_track('own')", "42701", &["prov", "own"]),
            ("SELECT prov_track('products')", "42710", &["products"]),
            ("SELECT prov_track('tagged', 'label')", "42703", &["label"]),
            ("SELECT prov_track('tagged', 'tag')", "22023", &["tx#1"]),
            ("SELECT prov_track(4000000000)", "42P01", &[]),
        ],
    );
    assert_eq!(db.bag("TABLE own; TABLE tagged"), ["Ontario", "a", "tx#1"]);
}

#[test]
fn a_label_that_looks_like_a_generated_name() {
    let refusal = |label| {
        let sql = format!("SET LOCAL upprov.label = '{label}'; DELETE FROM products");
        (sql, "22023", &[][..])
    };
    check_refusals(&paper_example(), &["tx#1", "row#17"].map(refusal));
}

#[test]
fn a_plain_value_written_to_the_column() {
    check_refusals(
        &paper_example(),
        &[
            (
                "INSERT INTO products VALUES ('Ball', 'Sport', 5, 'red')",
                "428C9",
                &["column list"],
            ),
            (
                "UPDATE products SET prov = 'p1 - p'",
                "428C9",
                &["column list"],
            ),
        ],
    );
}

#[test]
fn other_bad_arguments() {
    let db = paper_example();
    check_refusals(
        &db,
        &[
            ("SELECT prov_eval_trust('p', '{}', 7)", "22023", &["7"]),
            ("SELECT prov_trusted('{}', 'NaN')", "22023", &["NaN"]),
            ("SELECT prov_without('p', NULL)", "22004", &[]),
        ],
    );
    let nonsense = [
        "SELECT * FROM prov_what_if(NULL::int, '{}')",
        "SELECT * FROM prov_what_if(ROW(1, 2), '{}')",
        "SELECT prov_eval('@999999.0', prov_without('p'))",
        "SELECT prov_expand('@1.999999')",
        "SELECT * FROM prov_history('p1 - p')",
    ];
    check_each(&nonsense, |sql| assert_ne!(db.error(sql).code, "XX000"));
}

#[test]
fn a_null_argument_never_reads_as_an_empty_world() {
    let db = paper_example();
    let before = db.live("products");
    let calls = [
        &WHAT_IFS[..],
        &["SELECT * FROM prov_as_of(NULL::products, $)"],
    ]
    .concat();
    check_each(&calls, |call| {
        let error = db.error(&call.replace('$', "NULL"));
        assert!(error.code.starts_with("22"), "{error:#?}");
    });
    assert_eq!(db.live("products"), before);
}
