//! An update structure made of a semiring and the user's own SQL functions (Theorem 4.5).

use upprov_tests::Db;
use upprov_tests::cases::check_each;

const OPERATORS: &str = "
    CREATE FUNCTION plus(a bool, b bool) RETURNS bool RETURN a OR b;
    CREATE FUNCTION times(a bool, b bool) RETURNS bool RETURN a AND b;
    CREATE FUNCTION minus(a bool, b bool) RETURNS bool RETURN a AND NOT b;

    CREATE FUNCTION plus(a text[], b text[]) RETURNS text[]
      RETURN ARRAY(SELECT unnest(a) UNION SELECT unnest(b) ORDER BY 1);
    CREATE FUNCTION times(a text[], b text[]) RETURNS text[]
      RETURN ARRAY(SELECT unnest(a) INTERSECT SELECT unnest(b) ORDER BY 1);
    CREATE FUNCTION minus(a text[], b text[]) RETURNS text[]
      RETURN ARRAY(SELECT unnest(a) EXCEPT SELECT unnest(b) ORDER BY 1);

    CREATE FUNCTION plus(a int, b int) RETURNS int RETURN a + b;
    CREATE FUNCTION times(a int, b int) RETURNS int RETURN a * b;
    CREATE FUNCTION minus(a int, b int) RETURNS int RETURN greatest(a - b, 0);

    CREATE FUNCTION plus(a numeric, b numeric) RETURNS numeric RETURN greatest(a, b);
    CREATE FUNCTION times(a numeric, b numeric) RETURNS numeric RETURN least(a, b);
    CREATE FUNCTION minus(a numeric, b numeric) RETURNS numeric LANGUAGE plpgsql
      AS 'BEGIN RETURN CASE WHEN a > b THEN a ELSE 0 END; END'";

fn with_operators() -> Db {
    let db = Db::new();
    db.run(OPERATORS);
    db
}

/// The last five arguments of both functions.
fn structure(of: &str, zero: &str, one: &str) -> String {
    let [plus, times, minus] = ["plus", "times", "minus"].map(|f| format!("'{f}({of}, {of})'"));
    format!("'{zero}'::{of}, '{one}'::{of}, {plus}, {times}, {minus}")
}

fn failing_laws(samples: &str, structure: &str) -> Vec<String> {
    let laws = format!("SELECT * FROM prov_check_structure({samples}, {structure})");
    let rows = with_operators().cells(&laws).into_iter();
    rows.map(|row| match &row[..] {
        [Some(law), Some(counterexample)] if counterexample.contains("a = ") => law.clone(),
        other => panic!("no counterexample: {other:?}"),
    })
    .collect()
}

#[test]
fn values_are_the_types_text_form_and_a_variable_left_out_is_one() {
    let db = with_operators();
    let value = |e: &str, valuation: &str, structure: String| {
        db.value(&format!(
            "SELECT prov_eval_in('{e}', '{valuation}', {structure})"
        ))
    };
    let sets = || structure("text[]", "{}", "{DE,FR,US}");
    assert_eq!(value("0", "{}", sets()), "{}");
    assert_eq!(value("a - p", r#"{"p": "{FR}"}"#, sets()), "{DE,US}");
    let counts = r#"{"a": "9", "p": 2, "b": "3", "c": "4", "q": "10"}"#;
    let e = "((a - p) +M ((b + c) *M q)) +I r";
    assert_eq!(value(e, counts, structure("int", "0", "1")), "78");
    let truths = r#"{"p": "off"}"#;
    assert_eq!(value("a - p", truths, structure("bool", "f", "t")), "t");
}

#[test]
fn booleans_pass_the_check() {
    let laws = failing_laws("ARRAY[false, true]", &structure("bool", "f", "t"));
    assert_eq!(laws, [""; 0]);
}

#[test]
fn sets_pass_the_check() {
    // An array of arrays is no array of sets, so the sets are the bits of a string.
    let db = Db::new();
    db.run("CREATE FUNCTION bitclear(a bit, b bit) RETURNS bit RETURN a & ~b");
    let laws = "SELECT law FROM prov_check_structure(
                  ARRAY(SELECT n::bit(3) FROM generate_series(0, 7) n), B'000', B'111',
                  'bitor(bit, bit)', 'bitand(bit, bit)', 'bitclear(bit, bit)')";
    assert_eq!(db.rows(laws), [""; 0]);
}

#[test]
fn natural_numbers_under_monus_fail() {
    let laws = failing_laws("ARRAY[0, 1, 2, 3]", &structure("int", "0", "1"));
    let fails = |text: &str| laws.iter().any(|law| law.ends_with(text));
    for law in ["axiom 10", "axiom 2", "axiom 4", "a + 1 = 1", "a * a = a"] {
        assert!(fails(law), "{law} is not among {laws:?}");
    }
    for law in ["axiom 1", "axiom 6", "axiom 11", "commutative"] {
        assert!(!fails(law), "{law} is among {laws:?}");
    }
}

#[test]
fn only_the_laws_that_fail_are_named() {
    // Scores under max and min meet the theorem's conditions, but a deleted source can leak.
    let laws = failing_laws("ARRAY[0, 0.50, 0.5, 1]", &structure("numeric", "0", "1.0"));
    assert_eq!(laws, ["axiom 5", "axiom 12"]);
}

#[test]
fn operators_run_with_the_callers_rights() {
    let db = with_operators();
    db.run(
        "CREATE TABLE secret (n int);
         CREATE FUNCTION nosy(a int, b int) RETURNS int RETURN (SELECT count(*) FROM secret);
         CREATE FUNCTION signed(a text, b text) RETURNS text RETURN current_user;
         REVOKE EXECUTE ON FUNCTION minus(int, int) FROM PUBLIC",
    );
    let role = db.role("analyst");
    let analyst = db.connect_as(&role);
    let revoked = structure("int", "0", "1");
    for structure in [revoked.replace("minus", "nosy"), revoked] {
        analyst.fails(
            &format!("SELECT prov_eval_in('a - p', '{{}}', {structure})"),
            "42501",
        );
        analyst.fails(
            &format!("SELECT prov_check_structure(ARRAY[1], {structure})"),
            "42501",
        );
    }
    let who = "SELECT prov_eval_in('a - p', '{}', ''::text, 'x', f, f, f)
               FROM CAST('signed(text, text)' AS regprocedure) f";
    assert_eq!(analyst.value(who), role);
}

#[test]
fn a_function_or_value_that_does_not_fit_is_refused() {
    let db = with_operators();
    db.run("CREATE FUNCTION nothing(a int, b int) RETURNS int RETURN NULL::int");
    let counts = structure("int", "0", "1");
    let misfits = [
        "textcat(text, text)",
        "int4eq(int, int)",
        "int4abs(int)",
        "generate_series(int, int)",
        "nothing(int, int)",
    ];
    check_each(&misfits, |misfit| {
        let structure = counts.replace("minus(int, int)", misfit);
        let error = db.error(&format!(
            "SELECT prov_eval_in('a - p', '{{}}', {structure})"
        ));
        let name = misfit.split('(').next().unwrap();
        assert!(error.code != "XX000" && error.mentions(name), "{error:#?}");
    });
    let error = db.error(&format!(
        r#"SELECT prov_eval_in('bike', '{{"bike": "many"}}', {counts})"#
    ));
    assert!(
        error.code.starts_with("22") && error.mentions("bike"),
        "{error:#?}"
    );
}
