//! The peak private memory of a backend, sampled from `/proc`.

use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;
use upprov_tests::Session;

const INTERVAL: Duration = Duration::from_millis(5);

/// Runs `work`, and returns the most bytes that the session's backend held meanwhile.
pub fn peak_during<T>(session: &Session, work: impl FnOnce() -> T) -> (u64, T) {
    let status = format!("/proc/{}/status", session.backend_pid());
    let (working, finished) = channel::<()>();
    let sampler = std::thread::spawn(move || {
        let mut peak = private_bytes(&status);
        while finished.recv_timeout(INTERVAL) == Err(RecvTimeoutError::Timeout) {
            peak = peak.max(private_bytes(&status));
        }
        peak.max(private_bytes(&status))
    });
    let result = work();
    drop(working);
    let peak = sampler.join().expect("the sampler does not panic");
    (peak.expect("/proc shows the backend's memory"), result)
}

/// `RssAnon` leaves out shared buffers and mapped libraries.
fn private_bytes(status: &str) -> Option<u64> {
    let status = std::fs::read_to_string(status).ok()?;
    let line = status.lines().find_map(|l| l.strip_prefix("RssAnon:"))?;
    let kilobytes: u64 = line.split_whitespace().next()?.parse().ok()?;
    Some(kilobytes * 1024)
}
