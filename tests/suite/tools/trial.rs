//! Runs a tool on a tracked schema and on untracked ones, with a mistake that is undone afterwards.

use std::io::Write;
use std::ops::Deref;
use std::thread;
use upprov_tests::{Db, assert_sound};

/// One of the databases of a trial.
pub struct Site {
    db: Db,
    errs: bool,
}

impl Site {
    /// Runs what will be undone, except in the database that shows the right result of that.
    pub fn mistake(&self, sql: &str) {
        if self.errs {
            self.db.labelled("mistake", sql);
        }
    }
}

impl Deref for Site {
    type Target = Db;

    fn deref(&self) -> &Db {
        &self.db
    }
}

pub fn has_extension(name: &str) -> bool {
    let offered = Db::bare("").rows("SELECT name FROM pg_available_extensions");
    let found = offered.iter().any(|offered| offered == name);
    if !found {
        // The test runner would hide what `eprintln!` says.
        let note = format!("skipped: this server has no {name}\n");
        std::io::stderr().write_all(note.as_bytes()).unwrap();
    }
    found
}

/// Every row of schema `public`, except in the tables where tools note the time of a migration.
fn contents(db: &Db) -> Vec<String> {
    let queries = db.rows(
        "SELECT format('SELECT %L, t::text FROM %I t', tablename, tablename) FROM pg_tables
         WHERE schemaname = 'public'
           AND tablename NOT IN ('django_migrations', 'ar_internal_metadata')",
    );
    db.bag(&queries.join(" UNION ALL "))
}

/// The dump of schema `public`, without upprov's triggers.
fn definitions(db: &Db) -> Vec<String> {
    let dump = db.tool("pg_dump", &["--schema-only", "--schema=public"]);
    let is_definition = |line: &&str| {
        !(line.is_empty() || line.starts_with(['-', '\\']) || line.contains("upprov_"))
    };
    dump.lines().filter(is_definition).map(Into::into).collect()
}

pub fn assert_same_and_undoable(story: impl Fn(&Site) -> String + Sync) -> Db {
    assert_same_and_undoable_despite(&[], story)
}

/// `story` returns what its tool printed. That, the rows and the definitions must not depend on
/// tracking, and undoing the mistake must give the rows of a database where it was never made.
/// Its caveats must be of just these `kinds`.
pub fn assert_same_and_undoable_despite(
    kinds: &[&str],
    story: impl Fn(&Site) -> String + Sync,
) -> Db {
    let run = |is_tracked: bool, errs: bool| {
        let db = Db::bare("");
        if is_tracked {
            db.run("CREATE EXTENSION upprov; SELECT prov_track_schema('public')");
        }
        let site = Site { db, errs };
        let printed = story(&site);
        (site.db, printed)
    };
    let [(tracked, printed), (untracked, expected), (flawless, _)] = thread::scope(|scope| {
        [(true, true), (false, true), (false, false)]
            .map(|(is_tracked, errs)| scope.spawn(move || run(is_tracked, errs)))
            .map(|thread| thread.join().unwrap())
    });
    assert_eq!(printed, expected);
    assert_eq!(definitions(&tracked), definitions(&untracked));
    assert_eq!(contents(&tracked), contents(&untracked));
    assert_ne!(contents(&tracked), contents(&flawless));
    assert_sound(&tracked);

    let caveats = |columns: &str| {
        tracked.bag(&format!(
            "SELECT {columns} FROM prov_caveats(prov_without('mistake'))"
        ))
    };
    assert_eq!(caveats("DISTINCT kind"), kinds, "{:#?}", caveats("*"));
    let force = !kinds.is_empty();
    tracked.run(&format!(
        "SELECT prov_undo(prov_without('mistake'), force => {force})"
    ));
    assert_eq!(contents(&tracked), contents(&flawless));
    assert_sound(&tracked);
    tracked
}
