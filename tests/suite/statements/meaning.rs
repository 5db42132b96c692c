//! A replayed statement keeps PostgreSQL's operators, casts, collations and the writer's settings.

use upprov_tests::Db;
use upprov_tests::cases::check_each;
use upprov_tests::deleted_rows::check_on_deleted_rows;

/// A case is the type of the column `v`, its values in rows 1, 2 and so on, and a statement.
fn check_cases(db: &Db, cases: &[(&str, &str, &str)]) {
    check_each(cases, |(column_type, values, sql)| {
        let setup = format!(
            "CREATE TABLE t (id int, v {column_type}, note text);
             INSERT INTO t SELECT id, v::{} FROM unnest(ARRAY[{values}]) WITH ORDINALITY u (v, id)",
            column_type.split(" COLLATE").next().unwrap()
        );
        let classes = check_on_deleted_rows(db, &setup, |db| _ = db.run(sql));
        assert!(
            classes
                .iter()
                .all(|class| class == "hyperplane" || class == "row-local"),
            "{sql}"
        );
    });
}

#[test]
fn equal_values_match_however_they_are_stored() {
    let db = Db::new();
    db.run("CREATE EXTENSION citext; CREATE TYPE mood AS ENUM ('sad', 'ok')");
    check_cases(
        &db,
        &[
            ("numeric", "'1.00', '1', '2'", "DELETE FROM t WHERE v = 1.0"),
            ("int2", "1, 2", "DELETE FROM t WHERE v = 1::int8"),
            ("int8", "-1, 2", "DELETE FROM t WHERE v = -1"),
            ("int", "1, 2", "DELETE FROM t WHERE v = 1.0::float8"),
            ("float8", "'-0', '0', '1'", "DELETE FROM t WHERE v = 0"),
            (
                "float4",
                "'NaN', '1'",
                "DELETE FROM t WHERE v = 'NaN'::float8",
            ),
            ("char(4)", "'ab', 'b'", "DELETE FROM t WHERE v = 'ab '"),
            (
                "varchar(4)",
                "'ab', 'b', 'ab '",
                "DELETE FROM t WHERE v = 'ab'",
            ),
            ("text", "'ab', 'b'", "DELETE FROM t WHERE v = 'ab'::name"),
            ("citext", "'Bike', 'b'", "DELETE FROM t WHERE v = 'bIKE'"),
            (
                "citext",
                "'Bike', 'b', 'bike'",
                "DELETE FROM t WHERE v::text = 'bike'",
            ),
            (
                "interval",
                "'24 hours', '1 hour'",
                "DELETE FROM t WHERE v = '1 day'",
            ),
            (
                "date",
                "'2024-03-01', '2024-03-02'",
                "DELETE FROM t WHERE v = timestamp '2024-03-01'",
            ),
            ("jsonb", "'[1.0]', '[2]'", "DELETE FROM t WHERE v = '[1]'"),
            (
                "numeric[]",
                "'{1.0}', '{2}'",
                "DELETE FROM t WHERE v = '{1}'",
            ),
            (
                "box",
                "'(1,1),(0,0)', '(2,2),(0,0)'",
                "DELETE FROM t WHERE v = '(6,6),(5,5)'",
            ),
            ("mood", "'ok', 'sad'", "DELETE FROM t WHERE v = 'ok'"),
            ("bool", "true, false, false", "DELETE FROM t WHERE NOT v"),
        ],
    );
}

#[test]
fn assignments_round_and_pad_as_the_column_does() {
    check_cases(
        &Db::new(),
        &[
            ("numeric(6, 2)", "1.25, 2.5", "UPDATE t SET v = v / 3"),
            ("numeric(6, 2)", "1.25, 2.5", "UPDATE t SET v = 1.005"),
            ("numeric", "1.25, 2.5", "UPDATE t SET v = 1.2500"),
            (
                "float8",
                "0.1, 0.7",
                "UPDATE t SET v = v + 0.1234567890123456789::float8",
            ),
            ("char(3)", "'a', 'b'", "UPDATE t SET v = v || 'x'"),
            (
                "timestamp(0)",
                "'2024-03-01'",
                "UPDATE t SET v = v + interval '1.7 seconds'",
            ),
            ("bytea", r"'\x00ff'", r"UPDATE t SET v = v || '\x0027'"),
            ("text", "'a'", r"UPDATE t SET v = v || E'''\\ $1 \n é'"),
            (
                "json",
                "'{}'",
                r#"UPDATE t SET v = '{"b":  1, "a": 2, "a": 3}'"#,
            ),
            ("int[]", "'{1}'", "UPDATE t SET v = '[0:1]={5,6}'"),
        ],
    );
}

#[test]
fn assignments_to_a_part_of_a_column() {
    let db = Db::new();
    db.run("CREATE TYPE pair AS (x int, y int[])");
    check_cases(
        &db,
        &[
            ("point", "'(1,2)'", "UPDATE t SET v[0] = v[1] + 0.1"),
            ("int[]", "'{1,2}', NULL", "UPDATE t SET v[1] = 7, v[3] = id"),
            ("int[]", "'{1,2,3}'", "UPDATE t SET v[1:2] = '{8,9}'"),
            ("jsonb", "'{}'", "UPDATE t SET v['a']['b'] = '1'"),
            ("pair", "'(1,{2})'", "UPDATE t SET v.x = (v).x + 1"),
            ("pair", "'(1,{2})'", "UPDATE t SET v.x = 5, v.y[2] = 6"),
        ],
    );
}

#[test]
fn icu_collations_decide_comparisons() {
    let db = Db::new();
    // A server built without ICU cannot make them; `comparisons` covers its other collations.
    if db.value("SELECT count(*) FROM pg_collation WHERE collname = 'und-x-icu'") == "0" {
        db.fails(
            "CREATE COLLATION english (provider = icu, locale = 'en')",
            "0A000",
        );
        return;
    }
    db.run(
        "CREATE COLLATION english (provider = icu, locale = 'en');
         CREATE COLLATION blind (provider = icu, locale = '@colStrength=secondary',
                                 deterministic = false)",
    );
    let letters = "'a', 'Z', 'B', 'b', 'é'";
    check_cases(
        &db,
        &[
            (
                "text COLLATE english",
                letters,
                "DELETE FROM t WHERE v < 'f'",
            ),
            (
                "text",
                letters,
                "DELETE FROM t WHERE v < 'f' COLLATE english",
            ),
            (
                "text COLLATE english",
                letters,
                "DELETE FROM t WHERE v COLLATE \"C\" < 'a'",
            ),
            ("text COLLATE english", letters, "UPDATE t SET v = upper(v)"),
            ("text COLLATE blind", letters, "DELETE FROM t WHERE v = 'b'"),
            ("text", letters, "DELETE FROM t WHERE v = 'b' COLLATE blind"),
        ],
    );
}

#[test]
fn a_statement_replays_under_the_writers_settings() {
    let new_york = "SET LOCAL TimeZone = 'America/New_York'";
    let cases = [
        (
            "timestamptz",
            new_york,
            "UPDATE t SET v = v + interval '1 day'",
        ),
        (
            "timestamptz",
            new_york,
            "UPDATE t SET v = date_trunc('day', v)",
        ),
        (
            "timestamptz",
            new_york,
            "DELETE FROM t WHERE v::date = '2024-03-09'",
        ),
        (
            "timestamptz",
            new_york,
            "DELETE FROM t WHERE v = timestamp '2024-03-09 21:00'",
        ),
        (
            "timestamptz",
            new_york,
            "UPDATE t SET note = to_char(v, 'HH24')",
        ),
        (
            "timestamp",
            "SET LOCAL TimeZone = 'Asia/Tokyo'",
            "DELETE FROM t WHERE v = timestamptz '2024-03-09 17:00Z'",
        ),
        (
            "date",
            "SET LOCAL DateStyle = 'German'",
            "UPDATE t SET note = v",
        ),
        (
            "date",
            "SET LOCAL DateStyle = 'ISO, DMY'",
            "UPDATE t SET v = (id || '/02/2024')::date",
        ),
        (
            "date",
            "SET LOCAL DateStyle = 'SQL, DMY'",
            "UPDATE t SET v = '01/02/2024'",
        ),
        (
            "timestamp",
            "SET LOCAL IntervalStyle = iso_8601",
            "UPDATE t SET note = v - '2024-01-01'",
        ),
        (
            "date",
            "SET LOCAL extra_float_digits = -5",
            "UPDATE t SET note = id / 3::float8",
        ),
        (
            "date",
            "SET LOCAL bytea_output = escape",
            "UPDATE t SET note = int4send(id)",
        ),
    ];
    let values = "'2024-03-10 02:00', '2024-06-01 12:00'";
    let scripts =
        cases.map(|(column_type, setting, sql)| (column_type, format!("{setting}; {sql}")));
    let cases = scripts
        .each_ref()
        .map(|(column_type, script)| (*column_type, values, script.as_str()));
    check_cases(&Db::new(), &cases);
}
