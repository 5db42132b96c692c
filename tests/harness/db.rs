//! A database of one test's own, on a server that the tests of a binary share.

use crate::Tracking;
use crate::{Cluster, Session, output_of};
use std::ops::Deref;
use std::process::Command;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering};

static SHARED: LazyLock<Cluster> = LazyLock::new(|| Cluster::options().start());

/// A name that no other test of this binary gets: for roles, prepared transactions and whatever
/// else belongs to the whole cluster.
pub fn unique_name(prefix: &str) -> String {
    static NEXT: AtomicU32 = AtomicU32::new(1);
    format!("{prefix}_{}", NEXT.fetch_add(1, Ordering::Relaxed))
}

/// A fresh database. It dereferences to a superuser's [`Session`] there.
pub struct Db {
    name: String,
    session: Session,
}

impl Db {
    /// With the extension created.
    #[expect(clippy::new_without_default, reason = "it may start a server")]
    pub fn new() -> Self {
        let db = Self::bare("");
        db.run("CREATE EXTENSION upprov");
        db
    }

    /// Without the extension. `options` are those of `CREATE DATABASE`, such as `ENCODING LATIN1`.
    pub fn bare(options: &str) -> Self {
        let name = unique_name("db");
        let create = format!("CREATE DATABASE {name} TEMPLATE template0 {options}");
        SHARED.connect("postgres").run(&create);
        let session = SHARED.connect(&name);
        Self { name, session }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// The shared server, which a test must not stop or reconfigure.
    pub fn cluster(&self) -> &'static Cluster {
        &SHARED
    }

    pub fn connect(&self) -> Session {
        SHARED.connect(&self.name)
    }

    pub fn connect_as(&self, role: &str) -> Session {
        SHARED.connect_as(&self.name, role)
    }

    #[track_caller]
    pub(crate) fn track(&self, tables: &[&str], tracking: Tracking) {
        for table in tables {
            self.run(&tracking.sql(table));
        }
    }

    /// Creates a role that can log in and has no other right, and returns its name.
    pub fn role(&self, prefix: &str) -> String {
        let role = unique_name(prefix);
        self.run(&format!("CREATE ROLE {role} LOGIN"));
        role
    }

    /// A client program, such as `psql` or `pgbench`, whose environment points at this database.
    pub fn command(&self, program: &str) -> Command {
        let mut command = SHARED.command(program);
        command.env("PGDATABASE", &self.name);
        command
    }

    /// Like [`Self::command`], for `UPPROV_PYTHON` or else the interpreter of Debian's packages.
    pub fn python(&self) -> Command {
        let python = std::env::var("UPPROV_PYTHON").unwrap_or_else(|_| "/usr/bin/python3".into());
        let mut command = self.command(&python);
        // A module that is rewritten within a second would otherwise be taken from the cache.
        command.arg("-B");
        command
    }

    /// Runs a client program that must succeed, and returns its standard output.
    #[track_caller]
    pub fn tool(&self, program: &str, arguments: &[&str]) -> String {
        output_of(self.command(program).args(arguments))
    }
}

impl Deref for Db {
    type Target = Session;

    fn deref(&self) -> &Session {
        &self.session
    }
}

impl Drop for Db {
    fn drop(&mut self) {
        // Only to save disk space, so failure is fine. A second panic would abort the binary.
        if !std::thread::panicking() {
            let drop = format!("DROP DATABASE {} WITH (FORCE)", self.name);
            let _ = SHARED.connect("postgres").try_run(&drop);
        }
    }
}
