//! A replayed condition compares values as PostgreSQL does, by their type and collation.

use upprov_tests::{Db, Scenario, literal};

/// Each case is a type, a stored value, and a condition that holds for that value. The row is out
/// of the statement's reach unless `p` is switched off.
fn assert_conditions_hold(db: Db, definitions: &str, cases: &[(&str, &str, &str)]) {
    let mut setup = format!("{definitions}; CREATE TABLE t (hits text DEFAULT ''");
    let (mut hide, mut probe) = (Vec::new(), String::new());
    for (i, (ty, value, condition)) in cases.iter().enumerate() {
        setup += &format!(", c{i} {ty} DEFAULT {}", literal(value));
        hide.push(format!("c{i} = NULL"));
        let condition = condition.replace("$x", &format!("c{i}"));
        probe += &format!("UPDATE t SET hits = hits || ' {i}' WHERE {condition};");
    }
    let s = Scenario::on(
        db,
        &format!("{setup}); INSERT INTO t DEFAULT VALUES"),
        &["t"],
    );
    s.commit("p", &format!("UPDATE t SET {}", hide.join(", ")));
    s.commit("q", &probe);
    s.assert_exact();
    let hits = s.value("SELECT hits FROM prov_what_if(NULL::t, prov_without('p'))");
    assert_eq!(hits.split_whitespace().count(), cases.len(), "{hits}");
}

#[test]
fn equality_is_the_types_own() {
    assert_conditions_hold(
        Db::new(),
        "CREATE EXTENSION citext",
        &[
            ("numeric", "1.0", "$x = 1.000"),
            ("numeric", "1.0", "$x = 1"),
            ("float8", "-0", "$x = 0"),
            ("float4", "0.5", "$x = 0.5::float8"),
            ("int2", "-7", "$x = -7::int8"),
            ("int8", "7", "7 = $x"),
            ("char(5)", "a", "$x = 'a  '"),
            ("varchar(5)", "a", "$x = 'a'::name"),
            ("interval", "1 day", "$x = '24 hours'"),
            ("date", "2020-01-01", "$x = timestamp '2020-01-01 00:00'"),
            ("jsonb", "[1.0]", "$x = '[1]'"),
            ("citext", "Bike", "$x = 'BIKE'"),
            ("numeric[]", "{1.0}", "$x = '{1.00}'"),
            ("box", "(0,0),(1,4)", "$x = '(0,0),(2,2)'"),
        ],
    );
}

#[test]
fn conditions_reach_inside_values() {
    assert_conditions_hold(
        Db::new(),
        "CREATE TYPE size AS ENUM ('small', 'large'); CREATE TYPE pair AS (a int, b text);
         CREATE DOMAIN positive AS int CHECK (VALUE > 0); CREATE EXTENSION hstore",
        &[
            ("size", "small", "$x < 'large'"),
            ("size", "small", "$x = ANY ('{small}')"),
            ("pair", "(1,x)", "($x).b = 'x'"),
            ("pair", "(1,x)", "$x = (1, 'x')::pair"),
            ("positive", "3", "$x = 3::positive"),
            (
                "int[]",
                "[0:1]={5,6}",
                "$x[0] = 5 AND $x @> '{6}' AND 6 = ANY ($x)",
            ),
            ("json", r#"{"a": [1]}"#, "$x -> 'a' ->> 0 = '1'"),
            ("jsonb", r#"{"a": 1}"#, "$x['a'] = '1' AND $x ? 'a'"),
            ("point", "(1,1)", "$x <@ circle '((0,0),2)'"),
            ("int4range", "[1,5)", "$x @> 4"),
            ("hstore", "a=>1", "$x -> 'a' = '1'"),
        ],
    );
}

#[test]
fn conditions_use_their_collation() {
    let db = Db::new();
    let has = |name: &str| {
        db.try_run(&format!("SELECT 'a' COLLATE \"{name}\""))
            .is_ok()
    };
    let mut definitions = "";
    let mut cases = vec![(
        "text COLLATE \"POSIX\"",
        "é",
        "upper($x) = 'é' AND $x > 'z'",
    )];
    // Which other collations exist depends on the server's build and on the machine.
    if has("C.utf8") {
        cases.push(("text COLLATE \"C.utf8\"", "é", "upper($x) = 'É'"));
        cases.push(("text", "é", "$x COLLATE \"C.utf8\" ILIKE 'É'"));
    }
    if has("und-x-icu") {
        definitions = "CREATE COLLATION caseless
            (provider = icu, locale = 'und-u-ks-level2', deterministic = false)";
        cases.push(("text COLLATE \"und-x-icu\"", "a", "$x < 'B'"));
        cases.push(("text COLLATE \"und-x-icu\"", "a", "$x COLLATE \"C\" > 'B'"));
        cases.push(("text COLLATE caseless", "Bike", "$x = 'BIKE'"));
        cases.push(("text", "Bike", "$x = 'BIKE' COLLATE caseless"));
    }
    assert_conditions_hold(db, definitions, &cases);
}
