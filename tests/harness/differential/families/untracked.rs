//! Values that pass through something with no history.

use crate::differential::family::Idiom;

/// Writes to the untracked table `$table`, and reads of it.
macro_rules! through {
    ($table:literal) => {
        &[
            concat!(
                "DELETE FROM ",
                $table,
                "; INSERT INTO ",
                $table,
                " SELECT id, k, v FROM l WHERE {where};
                 {|UPDATE t SET v = s.v FROM ",
                $table,
                " s WHERE s.id = t.k}"
            ),
            concat!(
                "{UPDATE ",
                $table,
                " SET v = {lookup}|INSERT INTO log SELECT id, k, v FROM ",
                $table,
                "}"
            ),
            concat!(
                "{UPDATE ",
                $table,
                " SET {set}; {note}|
                  DELETE FROM t WHERE v IN (SELECT v FROM ",
                $table,
                " WHERE {where})}"
            ),
            concat!(
                "UPDATE t SET v = (SELECT max(v) FROM ",
                $table,
                ") WHERE {where}"
            ),
        ]
    };
}

pub const UNTRACKED: &[Idiom] = &[
    Idiom::new(
        "",
        &[
            "CREATE TEMP TABLE x AS SELECT id, v FROM l WHERE {where};
             UPDATE t SET v = x.v FROM x WHERE x.id = t.k; DROP TABLE x",
            "DO $$ BEGIN CREATE TEMP TABLE x AS SELECT id, k, v FROM t WHERE {where};
             INSERT INTO log TABLE x; DROP TABLE x; END $$",
            "CREATE TABLE aside.x AS SELECT id FROM l WHERE {where};
             DELETE FROM t WHERE k IN (TABLE aside.x); DROP TABLE aside.x",
        ],
    )
    .reading_untracked(&["DROP TABLE"]),
    Idiom {
        refill: "INSERT INTO s@ VALUES {row}, {row} ON CONFLICT DO NOTHING",
        untracked_reads: &["FROM s@", "UPDATE s@"],
        ..Idiom::new("CREATE TEMP TABLE s@ (id int PRIMARY KEY, k int, v int); GRANT ALL ON s@ TO clerk", through!("s@"))
    },
    Idiom {
        refill: "INSERT INTO aside.s@ VALUES {row}, {row} ON CONFLICT DO NOTHING",
        untracked_reads: &["aside.s@"],
        ..Idiom::new(
            "CREATE {|UNLOGGED} TABLE aside.s@ (id int PRIMARY KEY, k int, v int)",
            through!("aside.s@"),
        )
    },
    Idiom::new(
        "CREATE MATERIALIZED VIEW aside.m@ AS SELECT id, k, v FROM l",
        &[
            "REFRESH MATERIALIZED VIEW aside.m@; {|INSERT INTO log TABLE aside.m@}",
            "{REFRESH MATERIALIZED VIEW aside.m@|UPDATE t SET v = m.v FROM aside.m@ m WHERE m.id = t.k}",
        ],
    )
    .reading_untracked(&["aside.m@"]),
    // A trigger carries the value out.
    Idiom {
        setup: "CREATE TABLE aside.audit@ (id int, k int, v int);
            CREATE FUNCTION f@() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
                INSERT INTO aside.audit@ VALUES (OLD.id, OLD.k, OLD.v); RETURN NULL;
            END $$;
            CREATE TRIGGER f@ AFTER UPDATE OR DELETE ON t FOR EACH ROW EXECUTE FUNCTION f@()",
        refill: "DELETE FROM aside.audit@",
        commands: &[
            "INSERT INTO log SELECT {id}, count(*), max(v) FROM aside.audit@",
            "UPDATE l SET v = {v} WHERE id IN (SELECT k FROM aside.audit@)",
        ],
        untracked_reads: &["FROM aside.audit@"],
        ..Idiom::NONE
    },
    // The value takes two steps, or leaves by a cascade.
    Idiom {
        setup: "CREATE TABLE aside.a@ (id int PRIMARY KEY REFERENCES l ON DELETE CASCADE ON UPDATE CASCADE, k int, v int);
            CREATE TABLE aside.b@ (id int, k int, v int)",
        tables: &["l"],
        refill: "DELETE FROM aside.b@; INSERT INTO aside.a@ SELECT id, k, v FROM l ON CONFLICT DO NOTHING",
        commands: &[
            "{|UPDATE aside.a@ SET v = {lookup};} INSERT INTO aside.b@ TABLE aside.a@;
             {|INSERT INTO log SELECT {id}, count(*), max(v) FROM aside.b@}",
            "INSERT INTO log SELECT {id}, count(*), max(v) FROM aside.{a|b}@",
        ],
        // The foreign key's actions read it too.
        untracked_reads: &["aside.a@", "aside.b@", "DELETE FROM l ", "UPDATE l SET id"],
        ..Idiom::NONE
    },
];
