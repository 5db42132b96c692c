//! The functions and operators that build, compare and show expressions.

use crate::check_values;
use std::io::Write;
use std::process::{Command, Stdio};
use upprov_tests::Db;
use upprov_tests::examples::paper_example;

#[test]
fn the_three_rules_give_the_normal_form() {
    check_values(
        &Db::new(),
        &[
            ("prov_insert('a', 'p')", "a +I p"),
            ("prov_insert('0', 'p')", "p"),
            ("prov_insert('(a - p) +M (b *M p)', 'p')", "a +I p"),
            ("prov_insert('a - q', 'p')", "(a - q) +I p"),
            ("prov_delete('0', 'p')", "0"),
            ("prov_delete('a', '0')", "a"),
            ("prov_delete('a +I p', 'p')", "a - p"),
            ("prov_delete('a +M (b *M p)', 'p')", "a - p"),
            ("prov_modify('0', 'p1 + p3', 'p')", "(p1 + p3) *M p"),
            ("prov_modify('a', '0', 'p')", "a"),
            ("prov_modify('a', '(b - p) + (c - p)', 'p')", "a"),
            ("prov_modify('a', '(b +I p) + c', 'p')", "a +I p"),
            ("prov_modify('a +I p', 'b', 'p')", "a +I p"),
            (
                "prov_modify('a +M (c *M p)', 'b', 'p')",
                "a +M ((b + c) *M p)",
            ),
            (
                "prov_modify('a', '(b +M (c *M p)) + d', 'p')",
                "a +M ((b + c + d) *M p)",
            ),
            ("prov_modify('a', 'b + (c - p)', 'p')", "a +M (b *M p)"),
            ("prov_modify('a - p', 'b', 'p')", "(a - p) +M (b *M p)"),
            ("prov_modify('a - p', 'a + b', 'p')", "a +M (b *M p)"),
            ("prov_modify('a - p', 'a *M p', 'p')", "a"),
        ],
    );
}

#[test]
fn functions_of_one_expression() {
    check_values(
        &Db::new(),
        &[
            (
                "prov_normalize('0 +M ((p1 +M (p3 *M p)) *M p)')",
                "(p1 + p3) *M p",
            ),
            (
                "prov_normalize('(a - p) +M ((a + b) *M p)')",
                "a +M (b *M p)",
            ),
            ("prov_normalize('(0 - p) +M (0 *M q)')", "0"),
            ("prov_expand('(a - p) - p')", "(a - p) - p"),
            ("prov_size('0')", "1"),
            ("prov_size('(a - p) +M ((a - p) *M q)')", "9"),
            ("pg_typeof(prov_size('a'))", "numeric"),
            (
                "prov_variables('(q - p) +M (\"a b\" *M p)')",
                "{\"a b\",p,q}",
            ),
            ("prov_variables('0')", "{}"),
            (
                "prov_without('p', 'a \"b\"')",
                r#"{"p": false, "a \"b\"": false}"#,
            ),
        ],
    );
}

#[test]
fn equality_order_and_hashing_are_structural_and_agree() {
    let db = Db::new();
    db.run(
        "CREATE TABLE t AS SELECT format(form, i % 7, i % 5)::upexpr AS e
         FROM generate_series(1, 70) i,
              unnest('{v%s + v%s, v%s - v%s, (v%s - v%s) - 0, (v%s *M p) @3.%s}'::text[]) form;
         CREATE TABLE probes AS SELECT DISTINCT e::text AS text FROM t",
    );
    let texts = db.value("SELECT count(*) FROM probes");
    for disabled in ["enable_hashagg", "enable_sort"] {
        let groups = format!(
            "SET LOCAL {disabled} = off; SELECT count(*) FROM (SELECT DISTINCT e FROM t) d"
        );
        assert_eq!(db.value(&groups), texts, "with {disabled} off");
    }
    let disorder = "
        WITH ranked AS (SELECT e, dense_rank() OVER (ORDER BY e) AS rank FROM t)
        SELECT count(*) FROM ranked a, ranked b
        WHERE (a.e < b.e, a.e <= b.e, a.e = b.e, a.e <> b.e, a.e >= b.e, a.e > b.e) <>
              (a.rank < b.rank, a.rank <= b.rank, a.e::text = b.e::text,
               a.rank <> b.rank, a.rank >= b.rank, a.rank > b.rank)";
    assert_eq!(db.value(disorder), "0");
    for method in ["btree", "hash"] {
        db.run(&format!(
            "BEGIN; CREATE INDEX by_value ON t USING {method} (e); SET LOCAL enable_seqscan = off"
        ));
        let found = "SELECT sum((SELECT count(*) FROM t WHERE e = text::upexpr)) FROM probes";
        assert!(
            db.rows(&format!("EXPLAIN {found}"))
                .concat()
                .contains("by_value")
        );
        assert_eq!(db.value(found), "280");
        db.run("ROLLBACK");
    }
}

#[test]
fn a_drawing_shows_shared_parts_once() {
    let drawing =
        Db::new().value(r#"SELECT prov_dot('(bike - p) +M ((bike - p) *M "say ""hi""\")')"#);
    let mut dot = Command::new("dot");
    dot.arg("-Tplain")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped());
    let mut dot = dot.spawn().expect("Graphviz is installed");
    dot.stdin
        .take()
        .unwrap()
        .write_all(drawing.as_bytes())
        .unwrap();
    let output = dot.wait_with_output().unwrap();
    assert!(output.status.success(), "{drawing}");
    let layout = String::from_utf8(output.stdout).unwrap();
    let count = |kind: &str| layout.lines().filter(|line| line.starts_with(kind)).count();
    assert_eq!((count("node "), count("edge ")), (6, 6), "{layout}");
}

#[test]
fn an_anchored_value_is_written_out_with_the_versions_that_never_existed() {
    let db = paper_example();
    db.labelled(
        "r",
        "UPDATE products SET price = 70 WHERE product = 'Tennis Racket'",
    );
    // Without q and r the racket costs 70 too, though not by the path that it took.
    let racket = "SELECT prov_expand(prov)::text !~ '@', prov_variables(prov_expand(prov)),
                         prov_eval(prov, prov_without('q', 'r')), prov_eval(prov, prov_without('r')),
                         prov_eval(substring(prov::text, '@.*')::upexpr, prov_without('q', 'r'))
                  FROM products WHERE product = 'Tennis Racket'";
    assert_eq!(db.value(racket), "t|{p2,q,r}|t|f|t");
}
