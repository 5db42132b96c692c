//! `upexpr` as people write and read it.

use crate::check_values;
use upprov_tests::cases::check_each;
use upprov_tests::{Db, literal};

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
