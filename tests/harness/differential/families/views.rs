//! What the rewriter adds to a statement: views, rules and policies.

use crate::differential::family::Idiom;

const THROUGH_VIEW: &[&str] = &[
    "UPDATE w@ SET {set} WHERE {where}",
    "UPDATE w@ SET v = (v + 1) % 4 WHERE v {op} {v}",
    "DELETE FROM w@ WHERE {where}",
    "INSERT INTO w@ VALUES {row}",
];

pub const VIEWS_AND_RULES: &[Idiom] = &[
    Idiom::new(
        "CREATE VIEW w@ AS SELECT id, k, v FROM t;
         CREATE FUNCTION f@() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             IF TG_OP = 'INSERT' THEN INSERT INTO t VALUES (NEW.id, NEW.k, NEW.v);
             ELSIF TG_OP = 'UPDATE' THEN UPDATE t SET k = NEW.k, v = NEW.v WHERE id = OLD.id;
             ELSE DELETE FROM t WHERE id = OLD.id; RETURN OLD;
             END IF; RETURN NEW;
         END $$;
         CREATE TRIGGER f@ INSTEAD OF INSERT OR UPDATE OR DELETE ON w@ FOR EACH ROW EXECUTE FUNCTION f@()",
        THROUGH_VIEW,
    ),
    Idiom::new(
        "CREATE VIEW w@ AS SELECT t.id, t.k, l.v FROM t {|LEFT} JOIN l ON l.id = t.k;
         CREATE FUNCTION f@() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             IF NEW.v IS DISTINCT FROM {lookup} THEN INSERT INTO log VALUES (OLD.id, NEW.k, OLD.v); END IF;
             RETURN NULL;
         END $$;
         CREATE TRIGGER f@ INSTEAD OF INSERT OR UPDATE OR DELETE ON w@ FOR EACH ROW EXECUTE FUNCTION f@()",
        THROUGH_VIEW,
    ),
    Idiom::new(
        "CREATE VIEW w@ {|WITH (security_barrier)} AS SELECT id, k, v FROM t WHERE v {op} {v} {|WITH CHECK OPTION}",
        THROUGH_VIEW,
    ),
    Idiom::new(
        "CREATE VIEW w@ AS SELECT id, k, v FROM t WHERE k IN (SELECT id FROM l WHERE {where}) WITH CHECK OPTION",
        THROUGH_VIEW,
    ),
    Idiom::new(
        "CREATE VIEW w@ AS SELECT k AS id, count(*)::int AS k, max(v) AS v FROM t GROUP BY 1",
        &[
            "UPDATE l SET v = w@.v FROM w@ WHERE w@.id = l.id",
            "INSERT INTO log SELECT id, k, v FROM w@ WHERE {where}",
        ],
    ),
    Idiom::new(
        "CREATE VIEW w@ AS SELECT id, k, v FROM t;
         CREATE RULE a AS ON INSERT TO w@ DO INSTEAD INSERT INTO log VALUES (NEW.id, NEW.k, {NEW.v|{lookup}});
         CREATE RULE b AS ON UPDATE TO w@ DO INSTEAD UPDATE t SET k = NEW.k, v = NEW.v WHERE id = OLD.id;
         CREATE RULE c AS ON DELETE TO w@ DO INSTEAD UPDATE t SET v = 0 WHERE id = OLD.id",
        THROUGH_VIEW,
    ),
    // A table with rules takes no upsert, `MERGE` or writing CTE, so it is not `t`.
    Idiom {
        setup: "CREATE TABLE r@ (id int, k int, v int);
            CREATE RULE a AS ON UPDATE TO r@ {|WHERE NEW.v <> OLD.v} DO ALSO INSERT INTO log VALUES (OLD.id, OLD.v, NEW.v);
            CREATE RULE b AS ON DELETE TO r@ WHERE OLD.v = {{v}|{lookup}} DO INSTEAD NOTHING",
        tables: &["r@", "r@", "r@", "r@"],
        refill: "DELETE FROM r@; INSERT INTO r@ VALUES {row}, {row}, {row}",
        ..Idiom::NONE
    },
];

const AS_CLERK: &[&str] = &[
    "SET ROLE clerk; UPDATE t SET {set} WHERE {where}; RESET ROLE",
    "SET ROLE clerk; UPDATE t SET {k = {k}|v = {v}}; RESET ROLE",
    "SET ROLE clerk; DELETE FROM t WHERE {where}; RESET ROLE",
    "SET ROLE clerk; INSERT INTO t VALUES {row} {|ON CONFLICT (id) DO UPDATE SET v = excluded.v}; RESET ROLE",
    "SET ROLE clerk; INSERT INTO log SELECT id, 1, 1 FROM t; RESET ROLE",
];

macro_rules! policies {
    ($setup:literal) => {
        Idiom::new(
            concat!("ALTER TABLE t ENABLE ROW LEVEL SECURITY;", $setup),
            AS_CLERK,
        )
    };
}

pub const POLICIES: &[Idiom] = &[
    policies!("CREATE POLICY p@ ON t USING (v {op} {v}) {|WITH CHECK (k <> {k})}"),
    Idiom {
        commands: &[
            "SET ROLE clerk; UPDATE t SET k = {k} WHERE id = {1|2}; RESET ROLE",
            "SET ROLE clerk; UPDATE t SET {set} WHERE {where}; RESET ROLE",
        ],
        accidents: &["{shift_t}", "UPDATE t SET v = {1|2}"],
        ..policies!("CREATE POLICY p@ ON t USING (true) WITH CHECK (v IN (SELECT id FROM l WHERE id < 3))")
    },
    policies!(
        "CREATE POLICY p@ ON t USING (EXISTS (SELECT FROM l WHERE l.id = t.k AND l.v > 0)) WITH CHECK (true)"
    ),
    policies!(
        "CREATE FUNCTION allowed@(x int) RETURNS bool LANGUAGE {sql STABLE|sql STABLE SECURITY DEFINER} AS $$
             SELECT x IN (SELECT k FROM l) $$;
         CREATE POLICY p@ ON t USING ({true|allowed@(k)}) WITH CHECK (allowed@(k))"
    ),
    policies!(
        "CREATE POLICY a@ ON t FOR SELECT USING (k <> {k});
         CREATE POLICY b@ ON t FOR UPDATE USING (v <> {v}) WITH CHECK (true);
         CREATE POLICY c@ ON t FOR DELETE USING ({lookup} > 0);
         CREATE POLICY d@ ON t FOR INSERT WITH CHECK (v {op} {lookup});
         CREATE POLICY e@ ON t AS RESTRICTIVE USING (id <> {id})"
    ),
];
