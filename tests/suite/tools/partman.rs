//! pg_partman makes partitions ahead, and retires old ones with their rows.

use crate::trial::{Site, assert_same_and_undoable_despite, has_extension};

const DROP: &str = "retention_keep_table = false";

fn partitions(site: &Site) -> Vec<String> {
    site.bag("SELECT inhrelid::regclass FROM pg_inherits WHERE inhparent = 'events'::regclass")
}

/// The sets go by number, since those that go by time would depend on when the test runs.
fn assert_retention_works(settings: &str, mistake: &str, caveats: &[&str]) {
    if !has_extension("pg_partman") {
        return;
    }
    assert_same_and_undoable_despite(caveats, |site| {
        site.run(
            "CREATE SCHEMA partman; CREATE SCHEMA archive; CREATE EXTENSION pg_partman SCHEMA partman;
             CREATE TABLE events (id int PRIMARY KEY, size int) PARTITION BY RANGE (id);
             SELECT partman.create_parent('public.events', 'id', p_interval => '10',
                 p_type => CASE WHEN extversion < '5' THEN 'native' ELSE 'range' END)
             FROM pg_extension WHERE extname = 'pg_partman';
             INSERT INTO events SELECT n, n FROM generate_series(1, 45) n",
        );
        let before = partitions(site);
        site.mistake(mistake);
        site.run(&format!(
            "UPDATE partman.part_config SET retention = '20', {settings};
             SELECT partman.run_maintenance()"
        ));
        site.run("INSERT INTO events SELECT n, n FROM generate_series(46, 55) n");
        site.run("CALL partman.run_maintenance_proc()");
        site.run("UPDATE events SET size = size + 1");
        let after = partitions(site);
        assert!(before.iter().any(|old| !after.contains(old)));
        assert!(after.iter().any(|new| !before.contains(new)));
        after.join("\n")
    });
}

#[test]
fn old_partitions_are_dropped() {
    assert_retention_works(DROP, "UPDATE events SET size = 0", &[]);
}

/// It decides by the greatest key, so with other rows it could have done something else.
#[test]
fn maintenance_that_read_other_keys_is_a_caveat() {
    assert_retention_works(
        DROP,
        "DELETE FROM events WHERE id IN (5, 35)",
        &["by-effect"],
    );
}

#[test]
fn old_partitions_are_detached() {
    let mistake = "UPDATE events SET size = 0 WHERE id > 40";
    assert_retention_works("retention_keep_table = true", mistake, &[]);
}

/// The archive keeps the mistake.
#[test]
fn an_archived_partition_that_differs_is_a_caveat() {
    let mistake = "UPDATE events SET size = 0";
    assert_retention_works("retention_schema = 'archive'", mistake, &["incomplete"]);
}
