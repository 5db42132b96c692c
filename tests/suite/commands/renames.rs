//! A command follows the renaming of tracked tables and columns, where its meaning is clear.

use crate::changed_objects::{assert_says, warnings_after};
use crate::scenario;
use upprov_tests::cases::check_each;
use upprov_tests::{Scenario, trigger};

fn history(objects: &str, command: &str) -> Scenario {
    let touch = trigger("touch", "BEFORE UPDATE ON item FOR EACH ROW", "RETURN NEW");
    let s = scenario(&format!("{touch} {objects}"));
    s.commit("slip", "UPDATE item SET n = n + 100");
    s.commit("later", command);
    s
}

#[test]
fn columns_are_followed() {
    let commands = [
        "UPDATE item SET n = N * 2, tag = 'n' /* n */ WHERE item.\"n\" > 15",
        "DO $$ DECLARE r record; BEGIN
             SELECT * INTO r FROM item WHERE id = 1; UPDATE item SET n = r.n WHERE tag = 'b';
         END $$",
        "INSERT INTO item (id, n) VALUES (1, 1) ON CONFLICT (id) DO UPDATE SET n = item.n + excluded.n",
    ];
    check_each(&commands, |command| {
        let s = history("", command);
        // The two trade names, and then one becomes a keyword.
        s.alter("ALTER TABLE item RENAME n TO x; ALTER TABLE item RENAME tag TO n");
        s.alter("ALTER TABLE item RENAME x TO \"order\"; ALTER TABLE item ADD extra int");
        s.assert_exact_without(&["slip"]);
    });
}

#[test]
fn a_column_is_told_from_its_namesake_where_the_text_shows_whose_it_is() {
    let s = history(
        "",
        "UPDATE item SET tag = 'x', n = item.n + r.n FROM rate AS r WHERE r.id = item.id",
    );
    s.commit(
        "copy",
        "INSERT INTO rate (id, n) SELECT i.id + 5, i.n FROM item i",
    );
    s.alter("ALTER TABLE item RENAME n TO x; ALTER TABLE rate RENAME n TO y");
    s.assert_exact_without(&["slip"]);
}

#[test]
fn a_table_is_followed_into_another_schema() {
    let s = history(
        "",
        "UPDATE item SET n = item.n + (SELECT max(o.n) FROM public.item o) WHERE tag <> 'item'",
    );
    s.alter(
        "ALTER TABLE item RENAME TO \"Thing\"; CREATE SCHEMA s; ALTER TABLE \"Thing\" SET SCHEMA s",
    );
    s.rename_tables(&["s.\"Thing\"", "rate"]);
    s.assert_exact_without(&["slip"]);
}

#[test]
fn the_type_of_a_parameter_is_followed() {
    let s = history(
        "CREATE TYPE mood AS ENUM ('calm', 'wild'); ALTER TABLE item ADD m mood DEFAULT 'calm'",
        "SELECT",
    );
    s.run("SET upprov.label = prepared");
    s.run("PREPARE q AS UPDATE item SET m = $1 WHERE n < 15; EXECUTE q('wild')");
    s.run("ALTER TYPE mood RENAME TO feeling");
    assert_eq!(s.what_if("item", &["slip"]), ["1|10|a|wild", "2|20|b|calm"]);
    assert_eq!(s.warnings(), []);
}

#[test]
fn what_is_not_clear_is_a_caveat() {
    const UNCLEAR: &str = "may mean something else";
    const WHOLE: &str = "takes whole rows";
    let (rename, add) = (
        "ALTER TABLE item RENAME n TO x",
        "ALTER TABLE item ADD x int",
    );
    let cases = [
        (
            "UPDATE item SET n = n + (SELECT max(n) FROM rate)",
            rename,
            UNCLEAR,
        ),
        (
            "UPDATE item SET n = (SELECT n + x FROM (VALUES (1)) v (x))",
            rename,
            UNCLEAR,
        ),
        (
            "UPDATE item SET n = n + (SELECT (SELECT x FROM item LIMIT 1) FROM (VALUES (1)) v (x))",
            add,
            UNCLEAR,
        ),
        (
            "DO $$ BEGIN EXECUTE 'UPDATE item SET n = n * 2'; END $$",
            rename,
            UNCLEAR,
        ),
        (
            "UPDATE item i SET tag = to_jsonb(i) - 'prov' WHERE n < 15",
            rename,
            WHOLE,
        ),
        (
            "UPDATE item SET tag = (SELECT to_jsonb(s) - 'prov' FROM (SELECT * FROM item) s WHERE s.id = 1) WHERE n < 15",
            add,
            WHOLE,
        ),
        ("UPDATE item SET n = reads() WHERE id = 2", rename, UNCLEAR),
        (
            "INSERT INTO item SELECT 3, n FROM item WHERE n < 15",
            "ALTER TABLE item ADD x int DEFAULT 1; ALTER TABLE item ALTER x SET DEFAULT 2",
            "new column \"x\"",
        ),
    ];
    let reads = "CREATE FUNCTION reads() RETURNS int LANGUAGE sql AS 'SELECT min(n) FROM item'";
    check_each(&cases, |(command, change, cause)| {
        assert_says(
            warnings_after(&history(reads, command), "item", change),
            cause,
        );
    });
}
