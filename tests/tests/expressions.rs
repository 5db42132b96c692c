//! The type `upexpr`: its text form, its operator classes, and the functions on one expression.

use std::io::Write;
use std::process::{Command, Stdio};
use upprov_tests::cases::check_each;
use upprov_tests::examples::paper_example;
use upprov_tests::{Db, literal};

/// Each case is an SQL expression and the text of its value.
fn check_values(db: &Db, cases: &[(&str, &str)]) {
    check_each(cases, |(sql, value)| {
        assert_eq!(db.value(&format!("SELECT {sql}")), *value, "{sql}");
    });
}

fn check_reading(cases: &[(&str, &str)]) {
    let db = Db::new();
    check_each(cases, |(input, printed)| {
        let (input, clean) = (literal(input), literal(printed));
        let read = format!("SELECT e, e = {clean} FROM CAST({input} AS upexpr) e");
        assert_eq!(db.value(&read), format!("{printed}|t"));
    });
}

#[test]
fn input_applies_no_rule() {
    let texts = [
        "0",
        "p1",
        "row#17",
        "tx#42",
        r#""fix ""EU"" prices""#,
        "0 +I p",
        "(a - p) - p",
        "a +M (0 *M p)",
        "a - (b - c)",
        "(p2 *M q) @17.2",
        "p @17.2",
        "@17.2",
    ];
    check_reading(&texts.map(|text| (text, text)));
}

#[test]
fn products_bind_tighter_and_the_rest_associate_to_the_left() {
    check_reading(&[
        ("a +M b *M p", "a +M (b *M p)"),
        ("a - p +I q - r", "((a - p) +I q) - r"),
        ("a *M p *M q", "(a *M p) *M q"),
        ("a + b - p", "(a + b) - p"),
        ("  (((a))  -p)", "a - p"),
    ]);
}

#[test]
fn a_sum_is_a_set() {
    check_reading(&[
        ("c + a + b", "a + b + c"),
        ("(c + a) + (b + a)", "a + b + c"),
        ("a + a", "a"),
    ]);
    check_values(
        &Db::new(),
        &[
            (
                "'(x - p) + y + (z *M q)'::upexpr = '(z *M q) + (x - p) + y'",
                "t",
            ),
            (
                "prov_sum(e) FROM unnest('{c, a + b, 0, a, NULL}'::upexpr[]) e",
                "a + b + c",
            ),
        ],
    );
}

#[test]
fn pasted_text_reads_as_the_clean_one() {
    check_reading(&[
        ("a +_I p", "a +I p"),
        ("a +_M (b *_M p)", "a +M (b *M p)"),
        ("(p1 + p3) ·M p", "(p1 + p3) *M p"),
        ("(p1 \u{2212} p) · q", "(p1 - p) *M q"),
        ("p1\u{a0}+M\r\n\t(p3\u{202f}*M p)\n", "p1 +M (p3 *M p)"),
    ]);
}

#[test]
fn any_name_is_a_variable_that_reads_back() {
    let db = Db::new();
    let long = "long ".repeat(200);
    let names = [
        "P", "0", "1a", "a b", " a", "a-b", "a +I b", "\"", "'", "\\", "@1.2", "$1", "M", "I",
        "row#", "tx#007", "é", "名前", "a\nb", "a\u{a0}b", "\u{2212}", "·", "(", &long,
    ];
    check_each(&names, |name| {
        let name = literal(name);
        let checks = format!(
            "SELECT v::text::upexpr = v, prov_variables(v) = ARRAY[{name}], prov_size(v),
                    prov_eval(v, prov_without({name})), e::text::upexpr = e
             FROM prov_var({name}) v, prov_modify('a', v, v) e"
        );
        assert_eq!(db.value(&checks), "t|t|1|f|t");
    });
    assert_eq!(db.value("SELECT prov_var('P') = prov_var('p')"), "f");
}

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
fn a_chain_of_100_000_operators_needs_no_deep_stack() {
    let db = Db::new();
    db.run("SET max_stack_depth = '200kB'");
    let chains = [
        "'a' || string_agg(' - p' || i, '' ORDER BY i)",
        "'a' || string_agg(' - (p' || i, '' ORDER BY i) || repeat(')', 100000)",
    ];
    for chain in chains {
        db.run(&format!(
            "DROP TABLE IF EXISTS t;
             CREATE TABLE t AS SELECT ({chain})::upexpr AS e FROM generate_series(1, 100000) i"
        ));
        let facts = "SELECT prov_size(e), cardinality(prov_variables(e)), e::text::upexpr = e,
                            e < prov_delete(e, 'z') OR e > prov_delete(e, 'z'),
                            prov_normalize(e) = e, length(prov_dot(e)) > 200001 FROM t";
        assert_eq!(db.value(facts), "200001|100001|t|t|t|t");
        let values =
            "SELECT prov_eval(e, prov_without(VARIADIC array_remove(prov_variables(e), 'a'))),
                             prov_eval(e, prov_without('a')) FROM t";
        assert_eq!(db.value(values), "t|f");
    }
}

#[test]
fn a_shared_expression_with_a_tree_of_2_to_the_60_nodes_stays_small() {
    let facts = "
        WITH RECURSIVE doubled (level, e) AS (
          SELECT 0, 'a'::upexpr
          UNION ALL
          SELECT level + 1, prov_modify(prov_delete(e, prov_var('d' || level)), e, prov_var('m' || level))
          FROM doubled WHERE level < 60)
        SELECT prov_size(e) > 2::numeric ^ 60, length(e::text) < 10000, e::text::upexpr = e,
               prov_normalize(e) = e, cardinality(prov_variables(e)), length(prov_dot(e)) < 100000,
               prov_eval(e, prov_without('m7', 'd7')), prov_eval(e, prov_without('m7'))
        FROM doubled WHERE level = 60";
    assert_eq!(Db::new().value(facts), "t|t|t|t|121|t|t|f");
}

#[test]
fn an_expression_past_the_size_limit_is_refused() {
    let error = Db::new().fails("SELECT ('a' || repeat(' - p', 2100000))::upexpr", "54000");
    assert!(
        error.mentions("2000000") || error.mentions("2,000,000"),
        "{error:#?}"
    );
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
