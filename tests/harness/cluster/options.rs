//! How a new cluster is initialised.

use super::{Cluster, SUPERUSER};
use crate::output_of;
use std::path::PathBuf;

const BASE_SETTINGS: [(&str, &str); 7] = [
    ("listen_addresses", ""),
    ("fsync", "off"),
    ("shared_buffers", "64MB"),
    ("max_prepared_transactions", "20"),
    ("timezone", "UTC"),
    // Unlike POSIX shared memory, files go with the directory after a SIGKILL.
    ("dynamic_shared_memory_type", "mmap"),
    ("max_wal_size", "256MB"),
];

pub struct ClusterOptions {
    bin: PathBuf,
    is_private: bool,
    encoding: String,
    initdb_arguments: Vec<String>,
    settings: Vec<(String, String)>,
}

impl ClusterOptions {
    /// Another installation than the one in `UPPROV_PG_BIN`.
    pub fn bin(mut self, directory: impl Into<PathBuf>) -> Self {
        self.bin = directory.into();
        self
    }

    /// Runs from a copy of the installation, which the test may then damage.
    pub fn private_installation(mut self) -> Self {
        self.is_private = true;
        self
    }

    pub fn encoding(mut self, encoding: &str) -> Self {
        self.encoding = encoding.into();
        self
    }

    pub fn initdb_argument(mut self, argument: &str) -> Self {
        self.initdb_arguments.push(argument.into());
        self
    }

    pub fn setting(mut self, name: &str, value: &str) -> Self {
        self.settings.push((name.into(), value.into()));
        self
    }

    /// Creates the cluster and leaves it stopped.
    pub fn init(self) -> Cluster {
        let mut cluster = Cluster::without_data(self.bin);
        if self.is_private {
            cluster.copy_installation();
        }
        output_of(
            cluster
                .server_command("initdb")
                .args(["--no-sync", "--auth=trust", "--locale=C"])
                .args(["--username", SUPERUSER, "--encoding", &self.encoding])
                .args(&self.initdb_arguments)
                .arg(cluster.data_directory()),
        );
        for (name, value) in BASE_SETTINGS {
            cluster.configure(name, value);
        }
        for (name, value) in &self.settings {
            cluster.configure(name, value);
        }
        cluster
    }

    pub fn start(self) -> Cluster {
        let cluster = self.init();
        cluster.start();
        cluster
    }
}

impl Cluster {
    /// `Cluster::options().start()` is a running UTF-8 cluster in the C locale.
    pub fn options() -> ClusterOptions {
        let bin = std::env::var_os("UPPROV_PG_BIN")
            .expect("UPPROV_PG_BIN names a server's bin directory; `make test` sets it");
        ClusterOptions {
            bin: bin.into(),
            is_private: false,
            encoding: "UTF8".into(),
            initdb_arguments: Vec::new(),
            settings: Vec::new(),
        }
    }
}
