//! A throwaway server, reachable only through a socket in its own private directory.

mod options;

pub use options::ClusterOptions;

use crate::process::{Janitor, kill_family, output_of, pid_of, server_account, wait_until};
use crate::session::{Session, literal};
use nix::sys::signal::{Signal, kill};
use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::Mutex;

const SUPERUSER: &str = "postgres";
/// Only names the socket file: nothing listens on TCP.
const PORT: u16 = 5432;

/// A server and its files. Both go when this is dropped, or when the test process ends in any way.
pub struct Cluster {
    bin: PathBuf,
    directory: PathBuf,
    postmaster: Mutex<Option<Child>>,
    _janitor: Janitor,
}

impl Cluster {
    fn without_data(bin: PathBuf) -> Self {
        let directory = tempfile::Builder::new()
            .prefix("upprov-test-")
            .permissions(Permissions::from_mode(0o700))
            .tempdir()
            .expect("a temporary directory")
            .keep();
        let janitor = Janitor::watch(&directory);
        if let Some(account) = server_account() {
            chown(&directory, Some(account.uid.as_raw()), None).expect("root may chown");
        }
        Self {
            bin,
            directory,
            postmaster: Mutex::new(None),
            _janitor: janitor,
        }
    }

    /// PostgreSQL finds its files relative to its programs, so the copy keeps their whole paths.
    fn copy_installation(&mut self) {
        let prefix = self.bin.parent().expect("an absolute path").to_owned();
        if prefix.join("conda-meta").is_dir() {
            return self.clone_conda_environment(&prefix);
        }
        let parts = ["--bindir", "--pkglibdir", "--sharedir"].map(|part| self.pg_config(part));
        output_of(
            Command::new("cp")
                .args(["-R", "--parents"])
                .args(&parts)
                .arg(&self.directory),
        );
        let bin = parts[0].strip_prefix("/").expect("an absolute path");
        self.bin = self.directory.join(bin);
    }

    /// Its programs have its path written into them. A clone has the packages, but not upprov.
    fn clone_conda_environment(&mut self, prefix: &Path) {
        let clone = self.directory.join("installation");
        output_of(
            Command::new("micromamba")
                .args(["create", "--yes", "--quiet", "--override-channels"])
                .args(["--channel", "conda-forge", "--clone"])
                .arg(prefix)
                .arg("--prefix")
                .arg(&clone),
        );
        for part in ["lib", "share/extension"] {
            for entry in fs::read_dir(prefix.join(part)).expect("a part of the installation") {
                let name = entry.expect("a readable directory").file_name();
                if name.to_string_lossy().starts_with("upprov") {
                    let [from, to] = [prefix, &clone].map(|root| root.join(part).join(&name));
                    fs::copy(from, to).expect("the clone is ours");
                }
            }
        }
        self.bin = clone.join("bin");
    }

    /// One of the installation's paths, such as `--pkglibdir`.
    pub fn pg_config(&self, option: &str) -> PathBuf {
        self.tool("pg_config", &[option]).trim_end().into()
    }

    /// Starts a hot standby that streams from this server.
    pub fn standby(&self) -> Self {
        let standby = Self::without_data(self.bin.clone());
        output_of(
            self.server_command("pg_basebackup")
                .current_dir(standby.directory())
                .args(["--write-recovery-conf", "--checkpoint=fast", "--no-sync"])
                .arg("--pgdata")
                .arg(standby.data_directory()),
        );
        standby.start();
        standby
    }

    pub fn bin(&self) -> &Path {
        &self.bin
    }

    /// Holds the socket, and is the place for a test's own files.
    pub fn directory(&self) -> &Path {
        &self.directory
    }

    pub fn data_directory(&self) -> PathBuf {
        self.directory.join("data")
    }

    fn log_file(&self) -> PathBuf {
        self.directory.join("server.log")
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log_file()).unwrap_or_default()).into_owned()
    }

    /// Adds a line to `postgresql.conf`, for the next start.
    pub fn configure(&self, name: &str, value: &str) {
        let path = self.data_directory().join("postgresql.conf");
        let mut file = File::options().append(true).open(path).expect("a cluster");
        writeln!(file, "{name} = {}", literal(value)).expect("postgresql.conf is writable");
    }

    /// Starts the stopped server, and waits until it accepts connections.
    pub fn start(&self) {
        self.start_with(&[]);
    }

    /// Like [`Self::start`], with more variables in the server's environment.
    pub fn start_with(&self, environment: &[(&str, &OsStr)]) {
        let log = File::options()
            .create(true)
            .append(true)
            .open(self.log_file());
        let log = log.expect("the log is writable");
        let mut child = self
            .server_command("postgres")
            .envs(environment.iter().copied())
            .arg("-D")
            .arg(self.data_directory())
            .arg("-k")
            .arg(&self.directory)
            .stdout(log.try_clone().expect("a second descriptor"))
            .stderr(log)
            .spawn()
            .expect("postgres starts");
        wait_until("the server accepts connections", || {
            let is_running = matches!(child.try_wait(), Ok(None));
            assert!(is_running, "the server did not start:\n{}", self.log());
            self.config("postgres").connect(postgres::NoTls).is_ok()
        });
        *self.postmaster.lock().expect("not poisoned") = Some(child);
    }

    /// Shuts down cleanly.
    pub fn stop(&self) {
        self.shut_down(Signal::SIGINT);
    }

    pub fn restart(&self) {
        self.stop();
        self.start();
    }

    /// Sends `SIGKILL` to every process of the server. The next start runs crash recovery.
    pub fn kill(&self) {
        kill_family(self.take_postmaster().expect("the server is running"));
        // The janitor must not signal whatever process gets that id next.
        fs::remove_file(self.data_directory().join("postmaster.pid")).expect("it was left behind");
    }

    fn shut_down(&self, signal: Signal) {
        if let Some(mut child) = self.take_postmaster() {
            let _ = kill(pid_of(&child), signal);
            let _ = child.wait();
        }
    }

    fn take_postmaster(&self) -> Option<Child> {
        self.postmaster.lock().expect("not poisoned").take()
    }

    /// A libpq connection string for the superuser.
    pub fn conninfo(&self, database: &str) -> String {
        let host = self.directory.display();
        format!("host={host} port={PORT} user={SUPERUSER} dbname={database}")
    }

    fn config(&self, database: &str) -> postgres::Config {
        self.conninfo(database).parse().expect("a valid conninfo")
    }

    pub fn connect(&self, database: &str) -> Session {
        self.connect_as(database, SUPERUSER)
    }

    pub fn connect_as(&self, database: &str, role: &str) -> Session {
        Session::open(self.config(database).user(role), self.log_file())
    }

    /// Creates a database with the extension in it, and connects to it.
    pub fn create_database(&self, name: &str) -> Session {
        self.connect("postgres")
            .run(&format!("CREATE DATABASE {name}"));
        let session = self.connect(name);
        session.run("CREATE EXTENSION upprov");
        session
    }

    /// A client program, from the server's `bin` or else from `PATH`, whose environment points at
    /// this server and no other.
    pub fn command(&self, program: &str) -> Command {
        let own = self.bin.join(program);
        let mut command = Command::new(if own.exists() { own } else { program.into() });
        for (name, _) in std::env::vars_os() {
            if name.as_encoded_bytes().starts_with(b"PG") {
                command.env_remove(name);
            }
        }
        command
            .current_dir(&self.directory)
            .env("PGHOST", &self.directory)
            .env("PGPORT", PORT.to_string())
            .env("PGUSER", SUPERUSER)
            .env("PGDATABASE", "postgres")
            .env("PSQLRC", "/dev/null")
            .env("LC_ALL", "C");
        // A relocated server's WAL receiver would otherwise load the system's older libpq.
        let libraries = self.bin.join("../lib");
        if libraries.join("libpq.so.5").exists() {
            command.env("LD_LIBRARY_PATH", libraries);
        }
        command
    }

    /// Like [`Self::command`], run as the account that owns the server's files.
    pub fn server_command(&self, program: &str) -> Command {
        let mut command = self.command(program);
        if let Some(account) = server_account() {
            command.uid(account.uid.as_raw()).gid(account.gid.as_raw());
        }
        command
    }

    /// Runs a client program that must succeed, and returns its standard output.
    #[track_caller]
    pub fn tool(&self, program: &str, arguments: &[&str]) -> String {
        output_of(self.command(program).args(arguments))
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.shut_down(Signal::SIGQUIT);
    }
}
