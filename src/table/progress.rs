//! Notices about work that takes more than a few seconds.

use crate::pg::{Error, State};
use std::time::{Duration, Instant};

const INTERVAL: Duration = Duration::from_secs(3);

pub struct Progress {
    /// `None` for work that stays silent.
    task: Option<&'static str>,
    stage: String,
    done: u64,
    total: Option<u64>,
    last_report: Instant,
}

impl Progress {
    pub fn new(task: &'static str) -> Self {
        Self {
            task: Some(task),
            ..Self::silent()
        }
    }

    pub fn silent() -> Self {
        Self {
            task: None,
            stage: String::new(),
            done: 0,
            total: None,
            last_report: Instant::now(),
        }
    }

    /// `stage` names what is counted, as in "rows of t read".
    pub fn begin(&mut self, stage: String, total: Option<usize>) {
        (self.stage, self.done, self.total) = (stage, 0, total.map(|total| total as u64));
    }

    #[inline]
    pub fn advance(&mut self) {
        self.done += 1;
        if self.done.is_multiple_of(256) {
            self.report();
        }
    }

    /// Work whose steps are slow calls this after each.
    pub fn report(&mut self) {
        if let Some(task) = self.task.filter(|_| self.last_report.elapsed() >= INTERVAL) {
            let total = self
                .total
                .map(|total| format!(" of {total}"))
                .unwrap_or_default();
            Error::new(
                State::ERRCODE_SUCCESSFUL_COMPLETION,
                format!("{task}: {}{total} {}", self.done, self.stage),
            )
            .notify();
            self.last_report = Instant::now();
        }
    }
}
