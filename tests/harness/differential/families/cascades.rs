//! Foreign keys, and their actions.

use crate::differential::family::Idiom;

const PARENT_CHANGES: &[&str] = &[
    "DELETE FROM t WHERE {id = {id}|{where}}",
    "UPDATE t SET id = {id} WHERE id = {id}",
];

const CHILDREN: Idiom = Idiom {
    setup: "",
    tables: &["c@", "c@"],
    refill: "INSERT INTO c@ SELECT id, id, {v} FROM t ON CONFLICT DO NOTHING",
    commands: PARENT_CHANGES,
    accidents: &["{UPDATE c@ SET k = {1|2} WHERE {where}|DELETE FROM c@ WHERE {where}}"],
    ..Idiom::NONE
};

pub const CASCADES: &[Idiom] = &[
    Idiom {
        setup: "CREATE TABLE c@ (id int PRIMARY KEY, k int REFERENCES t ON DELETE CASCADE ON UPDATE CASCADE, v int)",
        ..CHILDREN
    },
    Idiom {
        setup: "CREATE TABLE c@ (id int PRIMARY KEY, k int DEFAULT 1 REFERENCES t
            ON DELETE {SET NULL|SET NULL|SET DEFAULT} ON UPDATE {SET NULL|CASCADE}, v int)",
        ..CHILDREN
    },
    // A chain, in which a change of the key goes all the way.
    Idiom {
        setup: "CREATE TABLE c@ (id int PRIMARY KEY REFERENCES t ON DELETE CASCADE ON UPDATE CASCADE, k int, v int);
            CREATE TABLE g@ (id int, k int REFERENCES c@ ON DELETE {CASCADE|SET NULL} ON UPDATE CASCADE, v int)",
        tables: &["c@", "g@"],
        refill: "INSERT INTO c@ SELECT id, k, {v} FROM t ON CONFLICT DO NOTHING;
            DELETE FROM g@; INSERT INTO g@ SELECT {id}, id, v FROM c@",
        commands: PARENT_CHANGES,
        ..Idiom::NONE
    },
    // The action fires a trigger that reads another table.
    Idiom {
        setup: "CREATE TABLE c@ (id int PRIMARY KEY, k int REFERENCES t ON DELETE SET NULL ON UPDATE CASCADE, v int);
            CREATE FUNCTION f@() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
                NEW.v := {digest}; RETURN NEW;
            END $$;
            CREATE TRIGGER f@ BEFORE UPDATE ON c@ FOR EACH ROW EXECUTE FUNCTION f@()",
        tables: &[],
        commands: &["DELETE FROM t WHERE id {=|<=} {k}"],
        accidents: &["{shift_l}", "{shift_l}"],
        ..CHILDREN
    },
    Idiom {
        setup: "CREATE TABLE c@ (id int PRIMARY KEY, k int REFERENCES t ON DELETE CASCADE ON UPDATE SET NULL, v int);
            CREATE FUNCTION f@() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
                IF OLD.v {op} {lookup} THEN INSERT INTO log VALUES (OLD.id, OLD.k, OLD.v); END IF;
                RETURN OLD;
            END $$;
            CREATE TRIGGER f@ {BEFORE|AFTER} DELETE ON c@ FOR EACH ROW EXECUTE FUNCTION f@()",
        ..CHILDREN
    },
    // A tree in one table.
    Idiom {
        setup: "CREATE TABLE c@ (id int PRIMARY KEY, k int REFERENCES c@ ON DELETE {CASCADE|SET NULL} ON UPDATE CASCADE, v int)",
        tables: &["c@", "c@", "c@", "c@"],
        refill: "INSERT INTO c@ VALUES (1, NULL, {v}), (2, 1, {v}), (3, {1|2}, {v}), (4, 3, {v}) ON CONFLICT DO NOTHING",
        commands: &["DELETE FROM c@ WHERE {id = {id}|v = {v}}"],
        ..Idiom::NONE
    },
    // No action at all.
    Idiom {
        setup: "CREATE TABLE c@ (id int PRIMARY KEY, k int REFERENCES t {|DEFERRABLE INITIALLY DEFERRED}, v int)",
        refill: "INSERT INTO c@ SELECT {id}, min(id), {v} FROM t ON CONFLICT DO NOTHING",
        ..CHILDREN
    },
];
