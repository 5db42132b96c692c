//! History never holds what was handed to pgcrypto.

use crate::recording::is_stored;
use upprov_tests::cases::check_each;
use upprov_tests::examples::tracked;
use upprov_tests::{Db, assert_sound, release, trigger};

const SECRET: &str = "opensesame";

fn users() -> Db {
    let hash = "NEW.hash := crypt(NEW.hash, gen_salt('md5')); RETURN NEW";
    let login = "UPDATE users SET hash = crypt(NEW.word, gen_salt('md5')); RETURN NEW";
    let setup = format!(
        "CREATE EXTENSION pgcrypto;
         CREATE TABLE users (id int PRIMARY KEY, hash text, logins int, note text);
         INSERT INTO users VALUES (1, crypt('old', gen_salt('md5')), 0);
         CREATE TABLE hashing (LIKE users); INSERT INTO hashing TABLE users; {}
         CREATE VIEW form AS SELECT ''::text AS word; {}
         CREATE FUNCTION hashed(text) RETURNS text LANGUAGE sql RETURN encode(digest($1, 'sha1'), 'hex');
         CREATE FUNCTION maybe(word text, really bool) RETURNS void LANGUAGE plpgsql AS $$ BEGIN
           UPDATE users SET logins = (SELECT count(*) FROM users) WHERE note IS DISTINCT FROM word;
           IF really THEN UPDATE users SET hash = hashed(word); END IF;
         END $$;
         CREATE PROCEDURE dynamic(word text) LANGUAGE plpgsql AS $$ BEGIN
           PERFORM FROM users;
           EXECUTE format('UPDATE users SET hash = cry' || 'pt(%L, hash)', word);
         END $$;
         CREATE PROCEDURE indirect(word text) LANGUAGE plpgsql AS $$ BEGIN
           IF EXISTS (SELECT FROM users) THEN UPDATE hashing SET hash = word WHERE id = 1; END IF;
         END $$",
        trigger("hash", "BEFORE INSERT OR UPDATE ON hashing FOR EACH ROW", hash),
        trigger("login", "INSTEAD OF INSERT ON form FOR EACH ROW", login),
    );
    tracked(&setup, &["users", "hashing"])
}

#[test]
fn by_whichever_way_it_gets_there() {
    let statements = [
        "UPDATE users SET hash = crypt($1, gen_salt('md5')) WHERE id = 1",
        "UPDATE users SET logins = logins + 1 WHERE id = 1 AND hash = crypt($1, hash)",
        "UPDATE users SET logins = 1 WHERE hash = crypt($1, hash) AND length($1) > 3",
        "UPDATE users SET note = armor(pgp_sym_encrypt('a letter', $1))",
        "UPDATE users SET hash = hashed($1)",
        "UPDATE users SET hash = hashed(hash || $1)",
        "UPDATE users u SET hash = hashed($1) FROM users v WHERE u.id = v.id",
        "DELETE FROM users WHERE hash = encode(hmac($1, note, 'sha1'), 'hex')",
        "INSERT INTO users VALUES (2, crypt($1, gen_salt('md5')))",
        "INSERT INTO users VALUES (1, hashed($1)) ON CONFLICT (id) DO UPDATE SET hash = excluded.hash",
        "UPDATE hashing SET hash = $1 WHERE id = 1",
        "INSERT INTO hashing VALUES (2, $1)",
        "INSERT INTO form VALUES ($1)",
        "SELECT maybe($1, false)",
        "SELECT maybe($1, true)",
        "CALL dynamic($1)",
        "CALL indirect($1)",
    ];
    check_each(&statements, |sql| {
        let db = users();
        for mode in ["force_custom_plan", "force_generic_plan"] {
            let session = db.connect();
            session.run(&format!("SET plan_cache_mode = {mode}"));
            session.client().execute(*sql, &[&SECRET]).unwrap();
            session.run("DELETE FROM users WHERE id = 2");
            session.run(&sql.replace("$1", &format!("$q${SECRET}$q$")));
            session.run("DELETE FROM users WHERE id = 2");
        }
        assert!(!is_stored(&db, SECRET));
        assert_sound(&db);
    });
}

#[test]
fn in_a_block_or_a_comment() {
    let db = users();
    db.run(&format!(
        "DO $$ DECLARE word text = '{SECRET}'; BEGIN
           IF EXISTS (SELECT FROM users) THEN UPDATE users SET hash = crypt(word, hash); END IF;
         END $$;
         UPDATE users SET hash = crypt(E'\\'{SECRET}', hash) /* was {SECRET} */"
    ));
    assert!(!is_stored(&db, SECRET));
}

#[test]
fn other_statements_keep_their_text() {
    let db = users();
    let sql = "UPDATE users SET note = 'digest(' || gen_random_uuid() WHERE id = 1";
    db.run(sql);
    assert_eq!(db.rows("SELECT sql FROM prov_statements"), [sql]);
}

#[test]
fn the_statement_is_exact_where_its_outcome_does_not_depend_on_the_secret() {
    let db = users();
    db.labelled("note", "UPDATE users SET note = 'oops'");
    db.labelled("lock", "UPDATE users SET hash = '$1$locked'");
    db.labelled(
        "login",
        "UPDATE users SET logins = 1 WHERE id = 1 AND hash <> crypt('guess', hash)",
    );
    db.labelled(
        "reset",
        "UPDATE users SET hash = hashed('new') WHERE id = 1",
    );
    assert_eq!(db.caveats(&["note"]), [""; 0]);
    assert_eq!(
        db.what_if("users", &["note"]),
        db.rows("SELECT 1, hashed('new'), 1, NULL")
    );
    assert_eq!(db.caveats(&["lock"]), ["by-effect|users|login"]);
}

#[test]
fn an_exact_only_table_still_takes_it() {
    let db = users();
    db.run("SELECT prov_untrack('users'); SELECT prov_track('users', exact_only => true)");
    assert_eq!(
        db.run("UPDATE users SET logins = 1 WHERE hash = crypt('old', hash)"),
        1
    );
    db.fails(
        "UPDATE users SET logins = random() WHERE hash = crypt('old', hash)",
        "0A000",
    );
}

#[test]
fn those_that_the_first_release_stored_are_not_shown() {
    let db = Db::bare("");
    release::run_script(&db, &release::pinned("secrets-0.1.0.sql"));
    assert!(is_stored(&db, SECRET));
    for loss in ["", "DROP EXTENSION pgcrypto"] {
        db.run(loss);
        let shown = db.rows(
            "SELECT sql FROM prov_statements
             UNION ALL SELECT statement FROM users, prov_history(prov) WHERE version > 0
             UNION ALL SELECT detail FROM prov_caveats(prov_without('slip'))",
        );
        assert!(
            shown.iter().any(|text| text.contains("crypt(")),
            "{shown:#?}"
        );
        assert!(
            shown.iter().all(|text| !text.contains(SECRET)),
            "{shown:#?}"
        );
    }
}
