//! A statement that a key would have stopped is a caveat, even if the final state satisfies the key.

use rand::Rng;
use rand::seq::IndexedRandom;
use upprov_tests::examples::{tracked, trigger, without};
use upprov_tests::release::{FIRST, left_by};
use upprov_tests::{Db, Scenario, seeded, seeds};

/// Each step is `label: statements`.
#[track_caller]
fn commit(scenario: &Scenario, steps: &[&str]) {
    for step in steps {
        let (label, sql) = step.split_once(": ").expect("a label");
        match label {
            "alter" => scenario.alter(sql),
            _ => scenario.commit(label, sql),
        }
    }
}

#[track_caller]
fn history(setup: &str, tables: &[&str], steps: &[&str]) -> Scenario {
    let scenario = Scenario::new(setup, tables);
    commit(&scenario, steps);
    scenario
}

fn single(definition: &str, steps: &[&str]) -> Scenario {
    let setup = format!(
        "CREATE TABLE t (id int, k int, v int); INSERT INTO t VALUES (1, 1, 0), (2, 2, 0); {definition}"
    );
    history(&setup, &["t"], steps)
}

fn family_setup(options: &str) -> String {
    format!(
        "CREATE TABLE p (id int PRIMARY KEY); CREATE TABLE c (id int, p int REFERENCES p {options});
         INSERT INTO p VALUES (1), (2), (3); INSERT INTO c VALUES (1, 1)"
    )
}

fn family(options: &str, steps: &[&str]) -> Scenario {
    history(&family_setup(options), &["p", "c"], steps)
}

/// Each `kind|transaction` of a key, with repeats.
#[track_caller]
fn broken_keys(db: &upprov_tests::Session, off: &[&str]) -> Vec<String> {
    db.bag(&format!(
        "SELECT kind, transaction FROM prov_caveats({}) WHERE kind <> 'by-effect'",
        without(off)
    ))
}

/// Without `bad`, the transaction `fails` does so in a real replay, and has the only caveat.
#[track_caller]
fn assert_fails(scenario: &Scenario, kind: &str) {
    let class = scenario.replay(&["bad"]).expect_err("the replay fails");
    let codes = match kind {
        "unique" => ["23505"; 2],
        "exclusion" => ["23P01"; 2],
        _ => ["23503", "23001"],
    };
    assert!(codes.contains(&class.as_str()), "{class}");
    assert_eq!(broken_keys(scenario, &["bad"]), [format!("{kind}|fails")]);
    assert_eq!(scenario.replay(&["bad", "fails"]), Ok(()));
    assert_eq!(broken_keys(scenario, &["bad", "fails"]), [""; 0]);
}

#[track_caller]
fn assert_passes(scenario: &Scenario) {
    assert_eq!(scenario.replay(&["bad"]), Ok(()));
    assert_eq!(broken_keys(scenario, &["bad"]), [""; 0]);
}

const UNIQUE: &str = "ALTER TABLE t ADD CONSTRAINT key UNIQUE (k)";
const CLASH: [&str; 3] = [
    "bad: DELETE FROM t WHERE id = 1",
    "fails: INSERT INTO t VALUES (3, 1, 0)",
    "clears: DELETE FROM t WHERE id = 3",
];

#[test]
fn a_clash_that_was_cleared_is_a_caveat_which_force_accepts_once() {
    let scenario = single(UNIQUE, &["early: UPDATE t SET v = 1 WHERE id = 2"]);
    commit(&scenario, &CLASH);
    assert_fails(&scenario, "unique");
    let refusal = scenario.fails("SELECT prov_undo(prov_without('bad'))", "55000");
    assert!(refusal.mentions("INSERT INTO t") && refusal.mentions("key (k)=(1)"));
    scenario.labelled(
        "repair",
        "SELECT prov_undo(prov_without('bad'), force => true)",
    );
    assert_eq!(scenario.live("t"), ["1|1|0", "2|2|1"]);
    assert_eq!(scenario.caveats(&["early"]), [""; 0]);
    assert_eq!(scenario.caveats(&["repair"]), [""; 0]);
}

#[test]
fn a_row_that_was_undone_clashes_with_nothing() {
    let scenario = single(
        UNIQUE,
        &[
            "bad: UPDATE t SET k = 10 WHERE id = 1",
            "undone: INSERT INTO t VALUES (3, 5, 0)",
            "passes: UPDATE t SET k = k + 4 WHERE id = 1",
            "leaves: UPDATE t SET k = k + 100 WHERE id = 1",
        ],
    );
    assert_eq!(broken_keys(&scenario, &["bad"]), ["unique|passes"]);
    scenario.run("SELECT prov_undo(prov_without('undone'))");
    assert_eq!(scenario.replay(&["bad", "undone"]), Ok(()));
    assert_eq!(scenario.caveats(&["bad"]), [""; 0]);
}

#[test]
fn the_other_row_need_not_be_reached_nor_last() {
    for last in [
        "DELETE FROM t WHERE id = 2",
        "UPDATE t SET k = 50 WHERE id = 2",
        "UPDATE t SET k = 60 WHERE id = 1",
    ] {
        let steps = [
            "bad: UPDATE t SET k = 10 WHERE id = 1",
            "fails: UPDATE t SET k = k + 1 WHERE id = 1",
            "unrelated: UPDATE t SET v = v + 1",
            &format!("clears: {last}"),
        ];
        assert_fails(&single(UNIQUE, &steps), "unique");
    }
}

#[test]
fn a_clash_that_lasts_is_reported_once() {
    let scenario = single(UNIQUE, &CLASH[..2]);
    assert_eq!(broken_keys(&scenario, &["bad"]), ["unique|fails"]);
    scenario.fails(
        "SELECT prov_undo(prov_without('bad'), force => true)",
        "23505",
    );
}

#[test]
fn a_statement_has_one_caveat_however_many_rows_and_keys() {
    let steps = [
        "bad: DELETE FROM t",
        "fails: INSERT INTO t VALUES (1, 1, 9), (2, 2, 9)",
        "clears: DELETE FROM t WHERE v = 9",
    ];
    assert_fails(
        &single(&format!("{UNIQUE}, ADD PRIMARY KEY (id)"), &steps),
        "unique",
    );
}

#[test]
fn a_deferrable_key_counts_at_the_end_of_the_transaction() {
    let deferred = format!("{UNIQUE} DEFERRABLE INITIALLY DEFERRED");
    let brief = [
        CLASH[0],
        "fails: INSERT INTO t VALUES (3, 1, 0); DELETE FROM t WHERE id = 3",
    ];
    assert_fails(&single(UNIQUE, &brief), "unique");
    assert_passes(&single(&deferred, &brief));
    assert_fails(&single(&deferred, &CLASH), "unique");
}

#[test]
fn keys_are_compared_as_their_indexes_do() {
    let cases = [
        (
            "CREATE UNIQUE INDEX ON t ((k % 10))",
            "(3, 11, 0)",
            Some("unique"),
        ),
        (
            "CREATE UNIQUE INDEX ON t (k) WHERE v = 0",
            "(3, 1, 0)",
            Some("unique"),
        ),
        (
            "CREATE UNIQUE INDEX ON t (k) WHERE v = 0",
            "(3, 1, 1)",
            None,
        ),
        ("CREATE UNIQUE INDEX ON t (nullif(k, 1))", "(3, 1, 0)", None),
        (
            "CREATE UNIQUE INDEX ON t (nullif(k, 1)) NULLS NOT DISTINCT",
            "(3, NULL, 0)",
            Some("unique"),
        ),
        (
            "ALTER TABLE t ADD EXCLUDE USING gist (int4range(k + v, k + 1) WITH &&)",
            "(3, 1, -5)",
            Some("exclusion"),
        ),
    ];
    for (key, row, kind) in cases {
        let insertion = format!("fails: INSERT INTO t VALUES {row}");
        let scenario = single(key, &[CLASH[0], &insertion, CLASH[2]]);
        match kind {
            Some(kind) => assert_fails(&scenario, kind),
            None => assert_passes(&scenario),
        }
    }
}

#[test]
fn partitions_have_the_keys_of_their_table_and_their_own() {
    let setup = "CREATE TABLE t (id int, k int, v int) PARTITION BY LIST (v);
                 CREATE TABLE t0 (v int, k int, id int); ALTER TABLE t ATTACH PARTITION t0 FOR VALUES IN (0);
                 CREATE TABLE t1 PARTITION OF t DEFAULT; INSERT INTO t VALUES (1, 1, 0)";
    for key in [
        "ALTER TABLE t ADD UNIQUE (k, v)",
        "ALTER TABLE t0 ADD UNIQUE (k)",
    ] {
        for (target, v) in [("t", 0), ("t0", 0), ("t", 1)] {
            let insertion = format!("fails: INSERT INTO {target} (id, k, v) VALUES (3, 1, {v})");
            let steps = [CLASH[0], &insertion, CLASH[2]];
            let scenario = history(&format!("{setup}; {key}"), &["t"], &steps);
            match v {
                0 => assert_fails(&scenario, "unique"),
                _ => assert_passes(&scenario),
            }
        }
    }
}

#[test]
fn a_key_counts_only_while_it_existed() {
    let (add, [bad, fails, clears]) = (format!("alter: {UNIQUE}"), CLASH);
    assert_passes(&single(
        "",
        &[
            bad,
            fails,
            clears,
            &add,
            "more: INSERT INTO t VALUES (4, 4, 0)",
        ],
    ));
    assert_fails(&single("", &[bad, &add, fails, clears]), "unique");
    let drop = "alter: ALTER TABLE t DROP CONSTRAINT key";
    let first = "first: INSERT INTO t VALUES (4, 4, 0)";
    assert_passes(&single(UNIQUE, &[bad, first, drop, fails, clears, &add]));
    let brief = "fails: INSERT INTO t VALUES (3, 1, 0); DELETE FROM t WHERE id = 3";
    let deferred = format!("{UNIQUE} DEFERRABLE INITIALLY DEFERRED");
    assert_passes(&single(&deferred, &[bad, brief, drop, &add]));
    // Older rows would make its expression fail.
    let zero = "zero: INSERT INTO t VALUES (3, 0, 0); DELETE FROM t WHERE id = 3";
    let index = "alter: CREATE UNIQUE INDEX ON t ((100 / k))";
    assert_passes(&single(
        "",
        &[bad, zero, "empties: TRUNCATE t", index, first],
    ));
}

#[test]
fn a_key_is_known_through_renames_and_a_dump() {
    let scenario = single(UNIQUE, &CLASH);
    scenario.alter("ALTER TABLE t RENAME k TO code; ALTER TABLE t RENAME CONSTRAINT key TO other");
    assert_fails(&scenario, "unique");
    let restored = Db::bare("");
    upprov_tests::release::run_script(&restored, &scenario.tool("pg_dump", &[]));
    assert_eq!(broken_keys(&restored, &["bad"]), ["unique|fails"]);
}

#[test]
fn a_key_that_history_cannot_tell_is_skipped_if_the_recorded_world_breaks_it() {
    let steps = [
        CLASH[0],
        "twins: INSERT INTO t VALUES (3, 1, 1), (3, 1, 1)",
        CLASH[2],
        "alter: DROP INDEX narrow; CREATE UNIQUE INDEX wide ON t (k) WHERE v >= 0",
    ];
    assert_passes(&single(
        "CREATE UNIQUE INDEX narrow ON t (k) WHERE v = 0",
        &steps,
    ));
}

#[test]
fn a_table_that_the_first_release_tracked_is_tested_too() {
    let db = left_by(FIRST);
    let insertion = "INSERT INTO items (id, code, price) VALUES (77, 'q', 9)";
    db.run(insertion);
    db.labelled("bad", "DELETE FROM items WHERE id = 77");
    db.labelled("fails", insertion);
    db.labelled("clears", "DELETE FROM items WHERE id = 77");
    assert_eq!(broken_keys(&db, &["bad"]), ["unique|fails"]);
}

const ORPHAN: [&str; 3] = [
    "bad: INSERT INTO p VALUES (9)",
    "fails: INSERT INTO c VALUES (2, 9)",
    "clears: DELETE FROM c WHERE id = 2",
];
const STRAY: [&str; 3] = [
    "bad: UPDATE c SET p = 3",
    "fails: UPDATE c SET p = p - 1",
    "clears: UPDATE c SET p = 1",
];

#[test]
fn a_child_needs_its_parent_when_it_is_written() {
    assert_fails(&family("", &ORPHAN), "foreign-key");
    assert_fails(&family("", &STRAY), "foreign-key");
    let late = [STRAY[0], STRAY[1], "clears: INSERT INTO p VALUES (0)"];
    assert_fails(&family("", &late), "foreign-key");
    let gone = [
        "before: INSERT INTO p VALUES (0)",
        STRAY[0],
        STRAY[1],
        STRAY[2],
        "after: DELETE FROM p WHERE id = 0",
    ];
    assert_passes(&family("", &gone));
    let added = "alter: ALTER TABLE c ADD FOREIGN KEY (p) REFERENCES p";
    let setup = format!(
        "{}; ALTER TABLE c DROP CONSTRAINT c_p_fkey",
        family_setup("")
    );
    assert_passes(&history(
        &setup,
        &["p", "c"],
        &[STRAY[0], STRAY[1], STRAY[2], added],
    ));
}

#[test]
fn a_parent_stays_while_it_has_a_child() {
    for removal in [
        "DELETE FROM p WHERE id = 1",
        "UPDATE p SET id = 7 WHERE id = 1",
    ] {
        let steps = [
            "bad: DELETE FROM c",
            &format!("fails: {removal}"),
            "clears: DELETE FROM c",
        ];
        assert_fails(&family("", &steps), "foreign-key");
        assert_fails(
            &family("DEFERRABLE INITIALLY DEFERRED", &steps),
            "foreign-key",
        );
        assert_passes(&family("ON DELETE CASCADE ON UPDATE SET NULL", &steps));
    }
    let brief = [
        "bad: DELETE FROM c",
        "fails: DELETE FROM p WHERE id = 1; DELETE FROM c",
    ];
    assert_passes(&family("DEFERRABLE INITIALLY DEFERRED", &brief));
    assert_fails(
        &family("ON DELETE RESTRICT DEFERRABLE INITIALLY DEFERRED", &brief),
        "foreign-key",
    );
    assert_passes(&family(
        "",
        &["bad: DELETE FROM c", "empties: TRUNCATE p, c"],
    ));
}

#[test]
fn a_table_without_history_counts_as_it_is_today() {
    assert_fails(&history(&family_setup(""), &["c"], &STRAY), "foreign-key");
    let setup = format!(
        "{}; ALTER TABLE p ADD old bool DEFAULT true",
        family_setup("")
    );
    let steps = [
        "bad: UPDATE p SET old = false WHERE id = 1",
        "fails: UPDATE p SET id = id + 10 WHERE old AND id < 10",
        "clears: UPDATE p SET id = id - 10 WHERE id > 10",
    ];
    assert_fails(&history(&setup, &["p"], &steps), "foreign-key");
    assert_fails(&history(&setup, &["p", "c"], &steps), "foreign-key");
}

#[test]
fn nothing_is_shown_of_a_history_that_the_caller_may_not_read() {
    let scenario = family("", &ORPHAN);
    let reader = scenario.role("reader");
    scenario.run(&format!("GRANT SELECT ON p TO {reader}"));
    assert_eq!(
        broken_keys(&scenario.connect_as(&reader), &["bad"]),
        [""; 0]
    );
    scenario.run(&format!("GRANT SELECT ON c TO {reader}"));
    assert_eq!(
        broken_keys(&scenario.connect_as(&reader), &["bad"]),
        ["foreign-key|fails"]
    );
}

#[test]
fn keys_are_not_tested_inside_a_command() {
    let adopts = trigger(
        "adopts",
        "BEFORE UPDATE ON c FOR EACH ROW",
        "IF NEW.id = 1 THEN INSERT INTO p VALUES (0); END IF; RETURN NEW",
    );
    let both = "both: WITH gone AS (DELETE FROM p WHERE id = 1) DELETE FROM c";
    assert_passes(&family("", &["bad: UPDATE c SET p = 2", both]));
    let both = "both: WITH gone AS (DELETE FROM c) DELETE FROM p WHERE id = 1";
    assert_passes(&family("", &["bad: UPDATE c SET p = 2", both]));
    let setup = format!("{}; {adopts}", family_setup(""));
    let scenario = Scenario::new(
        &format!("{setup}; ALTER TABLE c DISABLE TRIGGER adopts"),
        &["p", "c"],
    );
    let enable = "alter: ALTER TABLE c ENABLE TRIGGER adopts";
    let moves = "moves: DO $$ BEGIN UPDATE c SET p = 0; END $$";
    commit(
        &scenario,
        &["bad: INSERT INTO c VALUES (5, 3)", enable, moves],
    );
    assert_passes(&scenario);
}

#[test]
fn a_period_stays_covered() {
    if Db::new().major_version() < 18 {
        return;
    }
    let setup = "CREATE TABLE p (id int4range, at int4range, PRIMARY KEY (id, at WITHOUT OVERLAPS));
                 CREATE TABLE c (id int, p int4range, at int4range, FOREIGN KEY (p, PERIOD at) REFERENCES p);
                 INSERT INTO p VALUES ('[1,2)', '[0,10)'), ('[1,2)', '[10,20)');
                 INSERT INTO c VALUES (1, '[1,2)', '[5,15)')";
    let fails = |steps: &[&str]| assert_fails(&history(setup, &["p", "c"], steps), "foreign-key");
    let passes = |steps: &[&str]| assert_passes(&history(setup, &["p", "c"], steps));
    let (more, clears) = (
        "bad: INSERT INTO p VALUES ('[1,2)', '[20,30)')",
        "clears: DELETE FROM c",
    );
    fails(&[
        more,
        "fails: INSERT INTO c VALUES (2, '[1,2)', '[15,25)')",
        clears,
    ]);
    passes(&[
        more,
        "fits: INSERT INTO c VALUES (2, '[1,2)', '[5,20)')",
        clears,
    ]);
    fails(&[
        "bad: DELETE FROM c",
        "fails: DELETE FROM p WHERE at = '[0,10)'",
        clears,
    ]);
    passes(&[
        "bad: DELETE FROM c",
        "fits: UPDATE p SET at = '[3,10)' WHERE at = '[0,10)'",
        clears,
    ]);
}

#[test]
fn random_histories_have_a_caveat_just_where_the_replay_fails() {
    const STATEMENTS: [&str; 9] = [
        "INSERT INTO p VALUES (#, #)",
        "INSERT INTO c VALUES (#, #)",
        "DELETE FROM p WHERE id = #",
        "DELETE FROM p WHERE v = #",
        "DELETE FROM c WHERE id = #",
        "UPDATE p SET id = # WHERE id = #",
        "UPDATE p SET v = # WHERE id = #",
        "UPDATE c SET p = (p + #) % 4 WHERE id = #",
        "UPDATE c SET id = # WHERE p = #",
    ];
    let mut verdicts = [0, 0];
    for seed in seeds(12) {
        let mut rng = seeded(seed);
        let mut when = || {
            *["", "DEFERRABLE INITIALLY DEFERRED"]
                .choose(&mut rng)
                .unwrap()
        };
        let setup = format!(
            "CREATE TABLE p (id int PRIMARY KEY, v int);
             CREATE TABLE c (id int UNIQUE {}, p int REFERENCES p {});
             INSERT INTO p VALUES (0, 0), (1, 1); INSERT INTO c VALUES (0, 0), (1, 0)",
            when(),
            when()
        );
        let (db, copy) = (tracked(&setup, &["p", "c"]), Db::bare(""));
        let mut committed = Vec::new();
        for number in 0..30 {
            let mut statement = || {
                let template = STATEMENTS.choose(&mut rng).unwrap().chars();
                let digit = |sign| match sign {
                    '#' => char::from(b'0' + rng.random_range(0..4)),
                    _ => sign,
                };
                template.map(digit).collect::<String>()
            };
            let (label, sql) = (format!("t{number}"), [statement(), statement()].join("; "));
            if db
                .try_run(&format!("SET LOCAL upprov.label = {label}; {sql}"))
                .is_ok()
            {
                committed.push((label, sql));
            }
        }
        // So that no clash lasts.
        db.run("TRUNCATE p, c");
        for (off, _) in &committed {
            copy.run(&format!("DROP TABLE IF EXISTS p, c; {setup}"));
            let mut rest = committed.iter().filter(|(label, _)| label != off);
            let failed = rest.find(|(_, sql)| copy.try_run(sql).is_err());
            let first = db.rows(&format!(
                "SELECT transaction FROM prov_caveats(prov_without('{off}'))
                 ORDER BY substr(transaction, 2)::int LIMIT 1"
            ));
            let expected = Vec::from_iter(failed.map(|(label, _)| label.clone()));
            assert_eq!(
                first, expected,
                "seed {seed}, without {off} of {committed:#?}"
            );
            verdicts[expected.len()] += 1;
        }
    }
    assert!(verdicts.iter().all(|count| *count > 0), "{verdicts:?}");
}
