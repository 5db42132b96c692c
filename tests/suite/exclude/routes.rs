//! By whichever way a value gets to an excluded column, history does not hold it.

use crate::{KINDS, SECRET, USERS, force_undo, is_dumped, is_stored, scenario};
use upprov_tests::cases::check_each;
use upprov_tests::{Scenario, Tracking, assert_sound, trigger};

fn shop(kind: Tracking) -> Scenario {
    let setup = format!(
        "{USERS}
         ALTER TABLE users ADD shout text GENERATED ALWAYS AS (password || '!') STORED;
         CREATE TABLE log (n int, what text); INSERT INTO log VALUES (0, '');
         CREATE TABLE parts (id int PRIMARY KEY, token text, plain text) PARTITION BY RANGE (id);
         CREATE TABLE low PARTITION OF parts FOR VALUES FROM (0) TO (100);
         CREATE TABLE high (token text, plain text, id int NOT NULL);
         ALTER TABLE parts ATTACH PARTITION high FOR VALUES FROM (100) TO (200);
         INSERT INTO parts VALUES (1, 'opensesame'), (101, 'opensesame'); {}
         CREATE VIEW renamed AS SELECT id AS k, password AS word, logins FROM users;
         CREATE VIEW form AS SELECT ''::text AS word; {}
         CREATE VIEW ruled AS SELECT ''::text AS word;
         CREATE RULE pass AS ON INSERT TO ruled DO INSTEAD
           (UPDATE users SET password = NEW.word WHERE id = 1; UPDATE log SET n = (SELECT 1 FROM users LIMIT 1));
         CREATE FUNCTION maybe(word text, really bool) RETURNS void LANGUAGE plpgsql AS $$ BEGIN
           UPDATE log SET n = (SELECT count(*) FROM users) WHERE what IS DISTINCT FROM word;
           UPDATE log SET n = n + length(word) WHERE what <> word;
           IF really THEN PERFORM change(word); END IF;
         END $$;
         CREATE FUNCTION change(word text) RETURNS void LANGUAGE sql
           BEGIN ATOMIC UPDATE users SET password = word WHERE id = 1; END;
         CREATE FUNCTION tally(word text) RETURNS text LANGUAGE plpgsql AS $$ BEGIN
           UPDATE log SET n = (SELECT count(*) FROM users) WHERE what <> word; RETURN word;
         END $$;
         CREATE FUNCTION everyone() RETURNS SETOF users LANGUAGE sql AS 'SELECT * FROM users';
         CREATE PROCEDURE dynamic(word text) LANGUAGE plpgsql AS $$ BEGIN
           PERFORM FROM users;
           EXECUTE format('UPDATE users SET pass' || 'word = %L WHERE random() < 2', word);
         END $$;
         CREATE PROCEDURE signup(word text) LANGUAGE plpgsql AS $$ BEGIN
           IF EXISTS (SELECT FROM log) THEN INSERT INTO users VALUES (9, word); END IF;
         END $$",
        trigger(
            "hide",
            "BEFORE INSERT OR UPDATE ON high FOR EACH ROW",
            "NEW.token := NEW.plain; NEW.plain := NULL; RETURN NEW"
        ),
        trigger(
            "submit",
            "INSTEAD OF INSERT ON form FOR EACH ROW",
            "UPDATE users SET password = NEW.word WHERE id = 2; RETURN NEW"
        ),
    );
    let s = scenario(kind, &setup, &["users", "log", "parts"]);
    s.run("SELECT prov_exclude('parts', 'token')");
    s
}

const WITH_PARAMETER: [&str; 35] = [
    "UPDATE users SET password = $1, logins = logins + 1 WHERE id = 1",
    "UPDATE users SET password = password || $1",
    "UPDATE users SET (password, logins) = (SELECT $1::text, max(n) FROM log)",
    "UPDATE users SET logins = logins + 1 WHERE password = $1",
    "UPDATE users SET logins = 1 WHERE id = 1 AND password LIKE $1 || '%'",
    "UPDATE users SET logins = CASE password WHEN $1 THEN 1 ELSE 2 END",
    "UPDATE users SET logins = 1 WHERE shout = $1",
    "UPDATE users u SET logins = 1 WHERE u::text ~ $1",
    "UPDATE users u SET logins = 1 WHERE to_jsonb(u) ->> 'password' = $1",
    "UPDATE users SET password = $1 FROM log WHERE n >= 0",
    "UPDATE users SET U&\"p\\0061ssword\" = $1 FROM log",
    "DELETE FROM users WHERE password = $1 AND id = 9",
    "INSERT INTO users VALUES (9, $1)",
    "INSERT INTO public.users AS u SELECT 9, $1 FROM log LIMIT 1",
    "INSERT INTO users (password, id) VALUES ($1, 1) ON CONFLICT (id) DO UPDATE SET logins = 5",
    "INSERT INTO users VALUES (9, tally($1))",
    "MERGE INTO users USING log ON false WHEN NOT MATCHED THEN INSERT VALUES (9, $1)",
    "WITH x AS (UPDATE users SET password = $1 RETURNING id) UPDATE log SET n = (SELECT max(id) FROM x)",
    "UPDATE log SET n = (SELECT count(*) FROM users WHERE password = $1)",
    "UPDATE log SET n = (SELECT count(*) FROM users AS u (a, b) WHERE b = $1)",
    "UPDATE log SET n = (SELECT count(*) FROM everyone() u (a, b) WHERE b = $1)",
    "SELECT tally($1) FROM users WHERE password <> $1",
    "UPDATE renamed SET word = $1, logins = logins + 1",
    "UPDATE log SET n = (SELECT count(*) FROM renamed WHERE word = $1)",
    "INSERT INTO form VALUES ($1)",
    "INSERT INTO ruled VALUES ($1)",
    "SELECT maybe($1, false)",
    "SELECT maybe($1, true)",
    "SELECT change($1) FROM log",
    "CALL dynamic($1)",
    "CALL signup($1)",
    "UPDATE parts SET plain = $1 WHERE id = 101",
    "UPDATE high SET plain = $1",
    "UPDATE low SET token = $1 FROM log",
    "UPDATE parts SET token = $1, id = CASE id WHEN 1 THEN 102 ELSE 1 END WHERE id <> 101",
];

const AS_TEXT: [&str; 8] = [
    "DO $$ BEGIN IF EXISTS (SELECT FROM log) THEN UPDATE users SET password = 'opensesame'; END IF; END $$",
    "PREPARE p(text) AS UPDATE users SET password = $1 FROM log; EXECUTE p('opensesame')",
    "PREPARE q(text) AS SELECT maybe($1, true); EXPLAIN ANALYZE EXECUTE q('opensesame')",
    "EXPLAIN ANALYZE UPDATE users SET password = 'opensesame' FROM log",
    "UPDATE log SET n = (SELECT 1); UPDATE users SET password = 'opensesame'; INSERT INTO ruled VALUES ('a')",
    "UPDATE users SET password = 'opensesame' || repeat('x', 5000) || id",
    "COPY (UPDATE users SET password = 'opensesame' FROM log RETURNING id) TO '/dev/null'",
    "TRUNCATE users",
];

#[test]
fn no_route_stores_the_value() {
    check_each(&KINDS, |kind| {
        let s = shop(*kind);
        let mut leaks = Vec::new();
        let mut check = |sql: &str| {
            s.run("DELETE FROM users WHERE id = 9");
            if is_stored(&s) {
                leaks.push(sql.to_owned());
                s.run("SELECT prov_forget(clock_timestamp())");
            }
        };
        for sql in WITH_PARAMETER {
            for mode in ["force_custom_plan", "force_generic_plan"] {
                s.run(&format!("SET plan_cache_mode = {mode}"));
                let outcome = s.client().execute(sql, &[&SECRET]);
                outcome.unwrap_or_else(|error| panic!("{sql}: {error:?}"));
                check(sql);
            }
            // As the first statement of its connection.
            s.connect().run(&sql.replace("$1", "'opensesame'"));
            check(sql);
        }
        s.try_copy_in("COPY users (id, password) FROM STDIN", "9\topensesame\n")
            .unwrap();
        check("COPY");
        for sql in AS_TEXT {
            s.run(sql);
            check(sql);
        }
        assert_eq!(leaks, [""; 0]);
        assert!(!is_dumped(&s));
        assert_sound(&s);
        s.run("UPDATE log SET what = 'opensesame'");
        assert!(is_stored(&s) && is_dumped(&s), "the search finds nothing");
    });
}

#[test]
fn nor_does_a_copy_whose_rows_are_kept() {
    let count = "NEW.logins := (SELECT count(*) FROM users); RETURN NEW";
    let setup = format!(
        "{USERS} ALTER TABLE users ALTER password SET DEFAULT 'opensesame'; {}",
        trigger("count_up", "BEFORE INSERT ON users FOR EACH ROW", count)
    );
    let s = scenario(Tracking::WithColumn, &setup, &["users"]);
    s.labelled("more", "INSERT INTO users (id) VALUES (4)");
    s.try_copy_in("COPY users (id, note) FROM STDIN", "5\tx\n")
        .unwrap();
    assert_eq!(s.caveats(&["more"]), [""; 0]);
    s.undo_as("undo", &["more"]);
    assert_eq!(
        s.value("SELECT logins || password FROM users WHERE id = 5"),
        "3opensesame"
    );
    s.try_copy_in("COPY users (id, password) FROM STDIN", "6\topensesame\n")
        .unwrap();
    assert!(!is_stored(&s));
}

#[test]
fn no_hash_depends_on_the_value() {
    let s = scenario(Tracking::WithColumn, USERS, &["users"]);
    assert_eq!(s.value("SELECT checksums[2] FROM upprov.inputs"), "0");
    for guess in ["one", "two"] {
        s.run(&format!(
            "DELETE FROM users WHERE id = 1 AND password = '{guess}'"
        ));
    }
    let distinct = "SELECT count(*), count(DISTINCT locators) FROM upprov.transactions";
    assert_eq!(s.rows(distinct), ["2|1"]);
}

#[test]
fn another_session_drops_its_plans() {
    check_each(&KINDS, |kind| {
        let s = scenario(*kind, USERS, &["users"]);
        let other = s.connect();
        other.run("SET plan_cache_mode = force_generic_plan");
        let statements = [
            "UPDATE users SET note = $1 WHERE id = 1",
            "UPDATE users SET note = $1 WHERE id IN (SELECT 2)",
            "UPDATE users SET logins = 1 WHERE note = $1",
        ];
        let prepared = statements.map(|sql| other.client().prepare(sql).unwrap());
        let run_all = |value: &str| {
            for (sql, prepared) in statements.iter().zip(&prepared) {
                other.client().execute(prepared, &[&value]).unwrap();
                other.run(&sql.replace("$1", &format!("'{value}'")));
            }
        };
        run_all("harmless");
        s.run("SELECT prov_exclude('users', 'note')");
        run_all(SECRET);
        assert!(!is_stored(&s));
        assert_sound(&s);
    });
}

#[test]
fn forgetting_removes_earlier_values() {
    check_each(&KINDS, |kind| {
        let s = scenario(*kind, USERS, &["users"]);
        s.run("UPDATE users SET note = 'opensesame'");
        s.run("ALTER TABLE users ADD token text DEFAULT 'opensesame'");
        s.labelled("bad", "UPDATE users SET logins = 0");
        s.notices();
        s.run("SELECT prov_exclude('users', 'note', 'token')");
        assert!(s.notices()[0].hint.contains("prov_forget('users', now())"));
        force_undo(&s, "bad");
        assert!(is_stored(&s));
        s.run("SELECT prov_forget('users', now())");
        s.run("SELECT prov_exclude('users', 'token')");
        assert!(!is_stored(&s));
        assert_sound(&s);
    });
}
