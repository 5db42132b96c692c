//! The server that every benchmark shares, and the choice between full and quick sizes.

use std::ops::Deref;
use std::path::PathBuf;
use upprov_tests::{Cluster, Session, unique_name};

const SETTINGS: [(&str, &str); 7] = [
    ("fsync", "on"),
    ("synchronous_commit", "off"),
    // Background work would land on whichever contender happened to be running.
    ("autovacuum", "off"),
    ("checkpoint_timeout", "1h"),
    ("max_wal_size", "16GB"),
    // A server that has been up for a while recycles its WAL files, and pays nothing to fill them.
    ("wal_init_zero", "off"),
    // A ratio should not depend on which side of it got a second core.
    ("max_parallel_workers_per_gather", "0"),
];

pub struct Lab {
    pub cluster: Cluster,
    /// Where plots are written, if anywhere.
    pub plots: Option<PathBuf>,
    quick: bool,
}

impl Lab {
    pub fn start(quick: bool, plots: Option<PathBuf>) -> Self {
        let buffers = if quick { "256MB" } else { "3GB" };
        let mut options = Cluster::options().setting("shared_buffers", buffers);
        for (name, value) in SETTINGS {
            options = options.setting(name, value);
        }
        Self {
            cluster: options.start(),
            plots,
            quick,
        }
    }

    pub fn size<T>(&self, full: T, quick: T) -> T {
        if self.quick { quick } else { full }
    }

    /// An empty database that goes when the value is dropped.
    pub fn database(&self) -> Database<'_> {
        let name = unique_name("bench");
        Database {
            cluster: &self.cluster,
            session: self.cluster.create_database(&name),
            name,
            kept: false,
        }
    }

    /// A database that is loaded by the first benchmark to ask for it, and kept for the others.
    pub fn shared(&self, name: &str, load: impl FnOnce(&Database)) -> Database<'_> {
        let admin = self.cluster.connect("postgres");
        let existing = format!("SELECT 1 FROM pg_database WHERE datname = '{name}'");
        if admin.rows(&existing).is_empty() {
            // Loaded under another name, so that a failure leaves no half for the next to find.
            let mut loading = self.database();
            load(&loading);
            loading.kept = true;
            let rename = format!("ALTER DATABASE {} RENAME TO {name}", loading.name);
            drop(loading);
            admin.run(&rename);
        }
        Database {
            cluster: &self.cluster,
            session: self.cluster.connect(name),
            name: name.into(),
            kept: true,
        }
    }

    /// One line on the hardware and the server.
    pub fn description(&self) -> String {
        let cpuinfo = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
        let model = cpuinfo
            .lines()
            .find_map(|line| line.strip_prefix("model name")?.split_once(": "))
            .map_or("unknown processor", |(_, model)| model);
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let admin = self.cluster.connect("postgres");
        format!(
            "{model}, {cores} cores; PostgreSQL {}, shared_buffers = {}.",
            admin.value("SHOW server_version"),
            admin.value("SHOW shared_buffers")
        )
    }
}

/// A database with the extension in it, and a first connection.
pub struct Database<'lab> {
    cluster: &'lab Cluster,
    session: Session,
    pub name: String,
    kept: bool,
}

impl Database<'_> {
    pub fn connect(&self) -> Session {
        self.cluster.connect(&self.name)
    }
}

impl Deref for Database<'_> {
    type Target = Session;

    fn deref(&self) -> &Session {
        &self.session
    }
}

impl Drop for Database<'_> {
    fn drop(&mut self) {
        if !self.kept && !std::thread::panicking() {
            let sql = format!("DROP DATABASE {} WITH (FORCE)", self.name);
            self.cluster.connect("postgres").run(&sql);
        }
    }
}

pub trait Numbers {
    /// The integer that a query returns, with NULL as zero.
    fn number(&self, query: &str) -> i64;
}

impl Numbers for Session {
    #[track_caller]
    fn number(&self, query: &str) -> i64 {
        match self.value(query).as_str() {
            "NULL" => 0,
            text => text.parse().expect("the query returns an integer"),
        }
    }
}
