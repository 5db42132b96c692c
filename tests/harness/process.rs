//! Running programs, and making sure that they end.

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, User, geteuid};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};
use std::{fs, thread};

/// Only a hang takes this long, even on a busy machine.
const PATIENCE: Duration = Duration::from_secs(180);

/// Polls until `condition` holds. Panics, naming `what`, if it never does.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(20));
    }
}

/// Runs a program that must succeed, and returns its standard output.
#[track_caller]
pub fn output_of(command: &mut Command) -> String {
    let output = match command.output() {
        Ok(output) => output,
        Err(error) => panic!("cannot run {command:?}: {error}"),
    };
    let stdout = String::from_utf8_lossy(&output.stdout).into_owned();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.success(),
        "{command:?}: {}\n{stdout}{stderr}",
        output.status
    );
    stdout
}

/// A program that runs beside the test, and is killed if dropped.
pub struct Background(Option<Child>);

impl Background {
    pub fn spawn(command: &mut Command) -> Self {
        let child = command
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn();
        Self(Some(child.expect("the program starts")))
    }

    pub fn is_running(&mut self) -> bool {
        self.0
            .as_mut()
            .is_some_and(|child| matches!(child.try_wait(), Ok(None)))
    }

    /// Waits for the program to end by itself.
    pub fn finish(mut self) -> Output {
        let child = self.0.take().expect("only finish and drop take the child");
        child.wait_with_output().expect("the program is our child")
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        if let Some(mut child) = self.0.take() {
            let _ = child.kill();
            let _ = child.wait();
        }
    }
}

/// Stops a cluster's server and removes its directory once the pipe from this process closes.
/// That also happens when no destructor runs: for statics, on Ctrl-C and on `SIGKILL`.
pub(crate) struct Janitor(Child);

impl Janitor {
    pub(crate) fn watch(directory: &Path) -> Self {
        const SCRIPT: &str = r#"
            trap '' HUP INT TERM
            read -r _
            if read -r pid <"$1/data/postmaster.pid" && kill -QUIT "$pid"; then
                for _ in $(seq 100); do [ -e "$1/data/postmaster.pid" ] && sleep 0.1; done
            fi
            rm -rf "$1""#;
        let child = Command::new("sh")
            .args(["-c", SCRIPT, "janitor"])
            .arg(directory)
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn();
        Self(child.expect("sh starts"))
    }
}

impl Drop for Janitor {
    fn drop(&mut self) {
        // Waiting closes the pipe first.
        let _ = self.0.wait();
    }
}

/// The account that servers run as, if it cannot be ours: PostgreSQL refuses root.
pub(crate) fn server_account() -> Option<User> {
    geteuid().is_root().then(|| {
        let nobody = User::from_name("nobody").ok().flatten();
        nobody.expect("running as root needs the account \"nobody\"")
    })
}

pub(crate) fn pid_of(child: &Child) -> Pid {
    Pid::from_raw(child.id().cast_signed())
}

/// Sends `SIGKILL` to a postmaster and its children, which are each in a process group of their own.
pub(crate) fn kill_family(mut postmaster: Child) {
    let parent = pid_of(&postmaster);
    // Frozen, it can neither start another child nor react to a death.
    kill(parent, Signal::SIGSTOP).expect("the postmaster is our child");
    wait_until("the postmaster is frozen", || {
        status_of(parent).is_none_or(|(state, _)| matches!(state, 'T' | 'Z'))
    });
    let children: Vec<Pid> = fs::read_dir("/proc")
        .expect("/proc lists processes")
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
        .map(Pid::from_raw)
        .filter(|&pid| status_of(pid).is_some_and(|(_, its_parent)| its_parent == parent))
        .collect();
    for &pid in children.iter().chain([&parent]) {
        let _ = kill(pid, Signal::SIGKILL);
    }
    postmaster.wait().expect("the postmaster is our child");
    wait_until("the server's processes are gone", || {
        let is_dead = |&pid| status_of(pid).is_none_or(|(state, _)| state == 'Z');
        children.iter().all(is_dead)
    });
}

/// A process's state letter and parent.
fn status_of(pid: Pid) -> Option<(char, Pid)> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let mut fields = stat.rsplit_once(')')?.1.split_whitespace();
    let state = fields.next()?.chars().next()?;
    Some((state, Pid::from_raw(fields.next()?.parse().ok()?)))
}
