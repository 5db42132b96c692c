//! Progress goes to standard error, so that standard output is only the Markdown.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

const QUIET_SECONDS: u64 = 3;

static START: LazyLock<Instant> = LazyLock::new(Instant::now);
static LAST_LINE: AtomicU64 = AtomicU64::new(0);

pub fn say(message: &str) {
    let seconds = START.elapsed().as_secs();
    LAST_LINE.store(seconds, Ordering::Relaxed);
    eprintln!("[{}:{:02}] {message}", seconds / 60, seconds % 60);
}

pub fn step(message: &str) {
    say(&format!("  {message}"));
}

/// Speaks only after a silence.
pub fn tick(unit: &str, done: usize, total: usize) {
    if START.elapsed().as_secs() >= LAST_LINE.load(Ordering::Relaxed) + QUIET_SECONDS {
        step(&format!("{unit} {done} of {total}"));
    }
}
