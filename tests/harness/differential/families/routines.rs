//! Functions, procedures and `DO`.

use crate::differential::family::Idiom;

/// Commands in which a value passes between the statements of a routine.
macro_rules! passing_values {
    ($head:literal, $tail:literal) => {
        concat!(
            $head,
            "DECLARE x int; r record; c CURSOR FOR SELECT id FROM t WHERE {where} FOR UPDATE; BEGIN {
                SELECT v INTO x FROM {t|l} WHERE id = {id}; UPDATE t SET v = (x + 1) % 4 WHERE {where}|
                x := {lookup}; INSERT INTO log VALUES ({id}, {k}, x)|
                UPDATE t SET v = {V} WHERE id = {ID}; IF NOT FOUND THEN INSERT INTO t VALUES ({ID}, {k}, {V}); END IF|
                {write_t}; GET DIAGNOSTICS x = ROW_COUNT; INSERT INTO log VALUES ({id}, {k}, x)|
                UPDATE l SET {set} WHERE id = {id} RETURNING v INTO x; UPDATE t SET v = x WHERE {where}|
                IF EXISTS (SELECT FROM {l|t} WHERE {where}) THEN {{write_t}|{note}}; END IF|
                PERFORM FROM l WHERE {where}; IF FOUND THEN RETURN; END IF; {write_t}|
                FOR r IN SELECT id, v FROM l WHERE {where} ORDER BY id LOOP UPDATE t SET v = r.v WHERE k = r.id; END LOOP|
                FOR r IN c LOOP {DELETE FROM t|UPDATE t SET v = {v}} WHERE CURRENT OF c; END LOOP|
                EXECUTE 'SELECT max(v) FROM l' INTO x; EXECUTE 'UPDATE t SET v = $1 WHERE {where}' USING x|
                {write_t}; IF {lookup} = {v} THEN RAISE 'refused'; END IF
             }; END",
            $tail
        )
    };
}

pub const FUNCTIONS: &[Idiom] = &[
    Idiom::new(
        concat!(
            passing_values!("CREATE FUNCTION f@() RETURNS void LANGUAGE plpgsql AS $$ ", " $$;"),
            passing_values!("CREATE FUNCTION g@() RETURNS void LANGUAGE plpgsql AS $$ ", " $$;"),
            passing_values!("CREATE FUNCTION h@() RETURNS void LANGUAGE plpgsql AS $$ ", " $$;"),
        ),
        &["SELECT f@()", "SELECT g@()", "SELECT * FROM h@()", "SELECT {f|g|h}@(); {note}"],
    ),
    // The calling query decides how often a function runs, and with what.
    Idiom::new(
        "CREATE FUNCTION note@(a int, b int) RETURNS int LANGUAGE {
             sql AS $$ INSERT INTO log VALUES (a, 1, b) RETURNING 1 $$|
             plpgsql AS $$ BEGIN INSERT INTO log VALUES (a, 1, b); RETURN 1; END $$}",
        &[
            "SELECT note@(id, v) FROM t WHERE {where}",
            "SELECT note@({id}, {lookup})",
            "SELECT note@({id}, {v}) WHERE {lookup} {op} {v}; UPDATE l SET {set}",
            "UPDATE t SET {set} WHERE {where} RETURNING note@(id, {k|v})",
            "DELETE FROM t WHERE {where} RETURNING note@(id, v)",
            "UPDATE t SET k = note@(id, v) WHERE {where}",
            "INSERT INTO t VALUES {row} RETURNING note@(id, {lookup})",
        ],
    ),
    Idiom::new(
        "CREATE FUNCTION price@(x int) RETURNS int LANGUAGE {
             sql {volatility} AS $$ SELECT v FROM l WHERE id = x $$|
             plpgsql {volatility} AS $$ BEGIN RETURN (SELECT v FROM l WHERE id = x); END $$};
         CREATE FUNCTION prices@(x int) RETURNS TABLE (a int, b int) LANGUAGE sql {volatility} AS $$
             SELECT id, v FROM l WHERE k <> x $$",
        &[
            "UPDATE t SET v = price@({k|{id}}) WHERE {where}",
            "UPDATE t SET {set} WHERE price@({k|{id}}) {op} {v}",
            "DELETE FROM t WHERE v = price@({k|{id}})",
            "INSERT INTO log VALUES ({id}, {k}, price@({id}))",
            "INSERT INTO log SELECT a, 1, b FROM prices@({k})",
            "UPDATE t SET v = b FROM prices@({k}) WHERE a = k",
        ],
    ),
    Idiom {
        setup: "CREATE FUNCTION price@() RETURNS int LANGUAGE {
                sql {volatility} AS $$ SELECT {lookup} $$|
                plpgsql {volatility} AS $$ BEGIN RETURN {lookup}; END $$};
            CREATE TABLE d@ (id int, k int, v int DEFAULT price@())",
        tables: &["d@", "l"],
        refill: "DELETE FROM d@; INSERT INTO d@ VALUES {row}, {row}",
        commands: &[
            "INSERT INTO d@ (id, k) VALUES ({id}, {k})",
            "UPDATE d@ SET v = DEFAULT WHERE {where}",
        ],
        ..Idiom::NONE
    },
    // Functions of their arguments alone, one of which can raise an error.
    Idiom::new(
        "CREATE FUNCTION next@(x int) RETURNS int LANGUAGE {
             sql IMMUTABLE AS $$ SELECT (x + 1) % 4 $$|
             plpgsql {IMMUTABLE|VOLATILE} AS $$ BEGIN RETURN (x + 1) % 4; END $$};
         CREATE FUNCTION demand@(x int) RETURNS int LANGUAGE plpgsql {IMMUTABLE|STABLE} AS $$ BEGIN
             IF x = {v} THEN RAISE 'refused'; END IF; RETURN x;
         END $$",
        &[
            "UPDATE t SET v = next@({k|v}) WHERE {where}",
            "DELETE FROM t WHERE next@(v) = k",
            "UPDATE t SET {set} WHERE {where} RETURNING demand@(v)",
        ],
    ),
    Idiom::new(
        "CREATE FUNCTION take@(x int) RETURNS int LANGUAGE sql AS $$
             UPDATE t SET v = (v + 3) % 4 WHERE id = x RETURNING v $$;
         CREATE FUNCTION put@(x int) RETURNS void LANGUAGE sql AS $$
             UPDATE l SET v = x WHERE {where}; INSERT INTO log SELECT id, k, v FROM l WHERE {where} $$",
        &[
            "SELECT put@(take@({id}))",
            "SELECT put@({v}) WHERE take@({id}) > 1",
            "INSERT INTO log VALUES ({id}, {k}, take@({id}))",
        ],
    ),
    Idiom::new(
        passing_values!(
            "CREATE FUNCTION inner@() RETURNS void LANGUAGE plpgsql AS $$ ",
            " $$; CREATE FUNCTION outer@() RETURNS void LANGUAGE plpgsql SECURITY DEFINER AS $$ BEGIN
                 {note}; PERFORM inner@();
             END $$"
        ),
        &["SELECT outer@()"],
    ),
];

pub const PROCEDURES: &[Idiom] = &[
    Idiom::new("", &[passing_values!("DO $$ ", " $$")]),
    Idiom::new(
        concat!(
            passing_values!("CREATE PROCEDURE p@() LANGUAGE plpgsql AS $$ ", " $$;"),
            passing_values!("CREATE PROCEDURE q@() LANGUAGE plpgsql AS $$ ", " $$;"),
            passing_values!("CREATE PROCEDURE r@() LANGUAGE plpgsql AS $$ ", " $$;"),
        ),
        &["CALL p@()", "CALL q@()", "CALL r@()"],
    ),
    // Through arguments.
    Idiom::new(
        "CREATE FUNCTION price@() RETURNS int LANGUAGE sql {volatility} AS $$ SELECT {lookup} $$;
         CREATE PROCEDURE get@(INOUT x int) LANGUAGE sql AS $$ SELECT {lookup} $$;
         CREATE PROCEDURE put@(x int) LANGUAGE {
             sql AS $$ UPDATE t SET v = x WHERE {where} $$|
             plpgsql AS $$ BEGIN UPDATE t SET v = x WHERE {where}; END $$}",
        &[
            "CALL put@(price@())",
            "DO $$ DECLARE x int; BEGIN CALL get@(x); CALL put@(x); END $$",
            "DO $$ DECLARE x int := price@(); BEGIN INSERT INTO log VALUES ({id}, {k}, x); END $$",
        ],
    ),
    // Through a cursor of the client's, which has no history.
    Idiom::new(
        "",
        &[
            "DECLARE c CURSOR FOR SELECT id FROM l WHERE {where} ORDER BY k, id FOR UPDATE; MOVE c;
           {DELETE FROM l|UPDATE l SET {set}} WHERE CURRENT OF c; CLOSE c",
        ],
    )
    .reading_untracked(&["DECLARE c CURSOR"]),
];

/// Routines whose statements pass nothing to each other.
pub const STRAIGHT: &[Idiom] = &[Idiom::new(
    "CREATE PROCEDURE p@(x int) LANGUAGE {
         sql AS $$ UPDATE t SET v = x WHERE {where}; {plain} $$|
         plpgsql AS $$ BEGIN UPDATE t SET v = x WHERE {where}; {plain}; END $$};
     CREATE FUNCTION f@(x int) RETURNS void LANGUAGE {
         sql AS $$ {plain}; INSERT INTO log VALUES ({id}, {k}, x) $$|
         plpgsql AS $$ BEGIN {plain}; INSERT INTO log VALUES ({id}, {k}, x); END $$}",
    &[
        "CALL p@({v})",
        "SELECT f@({v})",
        "DO $$ BEGIN {plain}; {plain}; END $$",
        "DO $$ BEGIN FOR i IN 1..{k} LOOP UPDATE t SET v = (v + i) % 4 WHERE k = i; END LOOP; END $$",
    ],
)];

pub const HANDLERS: &[Idiom] = &[
    Idiom::new(
        "",
        &[
            "DO $$ BEGIN INSERT INTO t VALUES ({ID}, {k}, {V});
             EXCEPTION WHEN unique_violation THEN {NULL|UPDATE t SET v = {V} WHERE id = {ID}}; END $$",
            "DO $$ BEGIN UPDATE t SET v = 3 / v WHERE {where};
             EXCEPTION WHEN division_by_zero THEN {NULL|{note}}; END $$",
            "DO $$ DECLARE x int; BEGIN SELECT v INTO STRICT x FROM l WHERE {where}; UPDATE t SET v = x WHERE {where};
             EXCEPTION WHEN no_data_found OR too_many_rows THEN {NULL|{note}}; END $$",
            "DO $$ BEGIN {write_t}; IF {lookup} {op} {v} THEN RAISE 'back'; END IF;
             EXCEPTION WHEN raise_exception THEN NULL; END $$",
            "DO $$ DECLARE x int; BEGIN
                 BEGIN UPDATE l SET {set} WHERE id = {id} RETURNING v INTO x; RAISE 'back';
                 EXCEPTION WHEN raise_exception THEN NULL; END;
                 INSERT INTO log VALUES ({id}, {k}, x);
             END $$",
        ],
    ),
    Idiom::new(
        "CREATE FUNCTION price@(x int) RETURNS int LANGUAGE plpgsql {volatility} AS $$ DECLARE r int; BEGIN
             SELECT v INTO STRICT r FROM l WHERE {id|k} = x; RETURN r;
         EXCEPTION WHEN no_data_found OR too_many_rows THEN RETURN 0; END $$",
        &[
            "UPDATE t SET v = price@({k|{id}}) WHERE {where}",
            "INSERT INTO log VALUES ({id}, {k}, price@({id}))",
        ],
    ),
    Idiom::new(
        "CREATE FUNCTION f@() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             NEW.v := 3 / {lookup}; RETURN NEW;
         EXCEPTION WHEN division_by_zero THEN RETURN {NEW|NULL}; END $$;
         CREATE TRIGGER f@ BEFORE {events} ON t FOR EACH ROW EXECUTE FUNCTION f@()",
        &["UPDATE l SET v = 0 WHERE {where}"],
    ),
    Idiom {
        setup: "CREATE TABLE totals@ (id int PRIMARY KEY, k int, v int);
            CREATE FUNCTION f@() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
                INSERT INTO totals@ VALUES (NEW.k, 1, NEW.v); RETURN NULL;
            EXCEPTION WHEN unique_violation THEN
                UPDATE totals@ SET v = v + NEW.v WHERE id = NEW.k; RETURN NULL;
            END $$;
            CREATE TRIGGER f@ AFTER {events} ON t FOR EACH ROW WHEN (NEW.k > 0) EXECUTE FUNCTION f@()",
        tables: &["totals@"],
        refill: "DELETE FROM totals@ WHERE id <> {k}",
        ..Idiom::NONE
    },
    Idiom::new(
        "CREATE FUNCTION add@(x int) RETURNS void LANGUAGE plpgsql AS $$ BEGIN
             INSERT INTO t VALUES (x, {cells});
         EXCEPTION WHEN unique_violation THEN {NULL|{note}}; END $$",
        &["SELECT add@({id})", "SELECT add@({id}); {note}"],
    ),
];
