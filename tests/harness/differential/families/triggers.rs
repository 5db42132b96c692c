//! Triggers on tables. Plain statements fire most of them.

use crate::differential::family::Idiom;

/// The setup of a trigger that runs `$body` in PL/pgSQL.
macro_rules! trigger {
    ($kind:literal, $event:literal, $volatility:literal, $body:literal) => {
        concat!(
            "CREATE FUNCTION f@() RETURNS trigger LANGUAGE plpgsql ",
            $volatility,
            " AS $$ DECLARE x int; BEGIN ",
            $body,
            " END $$; CREATE ",
            $kind,
            " f@ ",
            $event,
            " EXECUTE FUNCTION f@();"
        )
    };
    ($event:literal, $volatility:literal, $body:literal) => {
        trigger!("TRIGGER", $event, $volatility, $body)
    };
    ($event:literal, $body:literal) => {
        trigger!($event, "VOLATILE", $body)
    };
}

const fn fired(setup: &'static str) -> Idiom {
    const COMMANDS: &[&str] = &[
        "UPDATE t SET v = (v + {1|2|3}) % 4 WHERE id = {1|2}",
        "{UPDATE t SET k = {k} WHERE id = {1|2}|{plain}}",
        "{plain}",
    ];
    Idiom::new(setup, COMMANDS).after(&["{shift_t}", "{shift_l}"])
}

/// For a trigger that keeps the table `totals@`.
const fn totals(setup: &'static str) -> Idiom {
    Idiom {
        setup,
        tables: &["totals@"],
        refill: "DELETE FROM totals@ WHERE id <> {k}",
        commands: &[
            "INSERT INTO t VALUES {row}",
            "DELETE FROM t WHERE id = {ID}; INSERT INTO t VALUES ({ID}, {1|2}, {v})",
        ],
        accidents: &["INSERT INTO t VALUES ({4|5}, {1|2}, {v})"],
        ..Idiom::NONE
    }
}

pub const BEFORE: &[Idiom] = &[
    fired(trigger!(
        "BEFORE {events} ON t FOR EACH ROW",
        "{volatility}",
        "NEW.v := (NEW.k + {v}) % 4; RETURN NEW;"
    )),
    fired(trigger!(
        "BEFORE {events} ON t FOR EACH ROW",
        "{volatility}",
        "SELECT v INTO x FROM l WHERE id = NEW.k; IF FOUND THEN NEW.v := x; END IF; RETURN NEW;"
    )),
    fired(trigger!(
        "BEFORE UPDATE OR DELETE ON t FOR EACH ROW",
        "{volatility}",
        "IF OLD.v {op} {{v}|{lookup}} THEN RETURN NULL; END IF; RETURN coalesce(NEW, OLD);"
    )),
    fired(trigger!(
        "BEFORE INSERT ON log FOR EACH ROW",
        "{volatility}",
        "IF NOT EXISTS (SELECT FROM l WHERE id = NEW.id) THEN RETURN NULL; END IF; RETURN NEW;"
    )),
    fired(trigger!(
        "BEFORE UPDATE ON t FOR EACH ROW WHEN (OLD.v {op} NEW.v)",
        "NEW.k := OLD.k % 4 + 1; RETURN NEW;"
    )),
    fired(trigger!(
        "BEFORE {events} ON t FOR EACH ROW",
        "{volatility}",
        "IF NEW.v = {{v}|{lookup}} THEN RAISE 'refused'; END IF; RETURN NEW;"
    )),
    fired(trigger!(
        "BEFORE DELETE ON t FOR EACH ROW",
        "INSERT INTO log VALUES (OLD.id, OLD.k, OLD.v); RETURN {OLD|NULL};"
    )),
    fired(trigger!(
        "BEFORE UPDATE OR DELETE ON t FOR EACH STATEMENT",
        "IF {lookup} {op} {v} THEN {{note}|RAISE 'closed'}; END IF; RETURN NULL;"
    )),
];

pub const AFTER: &[Idiom] = &[
    fired(trigger!(
        "AFTER {events} ON t FOR EACH ROW",
        "INSERT INTO log VALUES (NEW.id, NEW.k, {NEW.v|OLD.v|{lookup}}); RETURN NULL;"
    )),
    totals(concat!(
        "CREATE TABLE totals@ (id int PRIMARY KEY, k int, v int);",
        trigger!(
            "AFTER INSERT {|OR UPDATE} ON t FOR EACH ROW WHEN (NEW.k > 0)",
            "UPDATE totals@ SET v = v + NEW.v WHERE id = NEW.k;
             IF NOT FOUND THEN INSERT INTO totals@ VALUES (NEW.k, 1, NEW.v); END IF; RETURN NULL;"
        )
    )),
    totals(concat!(
        "CREATE TABLE totals@ (id int PRIMARY KEY, k int, v int);",
        trigger!(
            "AFTER INSERT OR UPDATE OR DELETE ON t FOR EACH ROW",
            "INSERT INTO totals@ AS a SELECT k, 1, n FROM (VALUES (NEW.k, 1)) s (k, n) WHERE k > 0
                 ON CONFLICT (id) DO UPDATE SET v = a.v + 1;
             INSERT INTO totals@ AS a SELECT k, 1, n FROM (VALUES (OLD.k, -1)) s (k, n) WHERE k > 0
                 ON CONFLICT (id) DO UPDATE SET v = a.v - 1; RETURN NULL;"
        )
    )),
    fired(trigger!(
        "AFTER UPDATE ON t FOR EACH ROW",
        "STABLE",
        "IF NEW.v = {v} AND NEW.id = {1|2} THEN RAISE 'refused'; END IF; RETURN NULL;"
    )),
    fired(concat!(
        "CREATE FUNCTION note@(x int) RETURNS void LANGUAGE sql AS $$ INSERT INTO log VALUES (1, 1, x) $$;",
        trigger!(
            "AFTER UPDATE ON t FOR EACH ROW",
            "STABLE",
            "IF NEW.v {op} {v} THEN PERFORM note@(NEW.k); END IF; RETURN NULL;"
        )
    )),
    fired(trigger!(
        "AFTER UPDATE ON t FOR EACH ROW WHEN (OLD.v {op} NEW.v)",
        "INSERT INTO log VALUES (NEW.id, 1, 1); RETURN NULL;"
    )),
    fired(trigger!(
        "AFTER UPDATE ON l FOR EACH ROW",
        "UPDATE t SET v = NEW.v WHERE k = NEW.id; RETURN NULL;"
    )),
    fired(trigger!(
        "AFTER {UPDATE ON t REFERENCING {OLD|NEW}|DELETE ON t REFERENCING OLD} TABLE AS changed FOR EACH STATEMENT",
        "INSERT INTO log SELECT {id, k, v|1, count(*), max(v)} FROM changed; RETURN NULL;"
    )),
    fired(trigger!(
        "AFTER UPDATE ON l REFERENCING NEW TABLE AS changed FOR EACH STATEMENT",
        "{volatility}",
        "IF (SELECT count(*) FROM changed WHERE v > 1) > 1 THEN RAISE 'too many'; END IF; RETURN NULL;"
    )),
    fired(trigger!(
        "AFTER INSERT OR UPDATE OR DELETE ON l FOR EACH STATEMENT",
        "SELECT sum(v) INTO x FROM l; IF x > 5 THEN {{note}|RAISE 'too much'}; END IF; RETURN NULL;"
    )),
];

pub const DEFERRED: &[Idiom] = &[
    Idiom::new(
        trigger!(
            "CONSTRAINT TRIGGER",
            "AFTER INSERT ON t DEFERRABLE INITIALLY DEFERRED FOR EACH ROW",
            "VOLATILE",
            "IF {lookup} > 1 THEN UPDATE t SET v = 3 WHERE id = NEW.id; END IF; RETURN NULL;"
        ),
        &[
            "INSERT INTO t VALUES {row}",
            "DELETE FROM t WHERE id = {ID}; INSERT INTO t VALUES ({ID}, {cells})",
        ],
    )
    .after(&["{shift_l}"]),
    Idiom::new(
        trigger!(
            "CONSTRAINT TRIGGER",
            "AFTER {events} ON t DEFERRABLE INITIALLY DEFERRED FOR EACH ROW",
            "VOLATILE",
            "INSERT INTO log SELECT NEW.id, NEW.k, v FROM l WHERE id = NEW.k AND v > 0; RETURN NULL;"
        ),
        &["UPDATE t SET {set} WHERE {where}; UPDATE l SET {set} WHERE {where}"],
    ),
    fired(trigger!(
        "CONSTRAINT TRIGGER",
        "AFTER {events} ON t DEFERRABLE INITIALLY DEFERRED FOR EACH ROW",
        "{volatility}",
        "IF NEW.v > (SELECT v + 1 FROM l WHERE id = NEW.k) THEN RAISE 'over the limit'; END IF; RETURN NULL;"
    )),
    fired(trigger!(
        "CONSTRAINT TRIGGER",
        "AFTER UPDATE OR DELETE ON l DEFERRABLE INITIALLY DEFERRED FOR EACH ROW",
        "{volatility}",
        "IF (SELECT sum(v) FROM l) % 4 = {v} THEN RAISE 'unbalanced'; END IF; RETURN NULL;"
    )),
    Idiom::new(
        trigger!(
            "CONSTRAINT TRIGGER",
            "AFTER UPDATE ON l DEFERRABLE INITIALLY DEFERRED FOR EACH ROW WHEN (NEW.v {op} {v})",
            "VOLATILE",
            "IF {lookup} > 0 THEN INSERT INTO log VALUES (NEW.id, OLD.k, 0); END IF; RETURN NULL;"
        ),
        &[
            "UPDATE l SET {set} WHERE {where}; SET CONSTRAINTS ALL IMMEDIATE; SET CONSTRAINTS ALL DEFERRED; {plain}",
        ],
    ),
];
