//! One run of a command in one world.

use super::constants::Seen;
use super::effect::Effect;
use crate::pg::backend::settings::SizeSetting;
use crate::pg::catalog::{self, Function};
use crate::pg::overlay::{Deferred, Drawn, Met, Report, Stop, Timing};
use crate::pg::{Error, Oid, State};

pub static MAX_OVERLAY: SizeSetting = SizeSetting::new(256 << 10);

#[derive(Default)]
pub struct Run {
    pub effect: Effect,
    pub drawn: Vec<Drawn>,
    pub deferred: Vec<Deferred>,
    pub timing: Timing,
    pub tables_met: Vec<Oid>,
    pub untracked_written: Vec<Oid>,
    pub queries: usize,
    pub reads_unrecorded: bool,
    /// Of the tables that the command assigns constants.
    pub updates: Vec<Seen>,
}

/// Why a run gave no effect.
pub enum Halt {
    /// It met a table that it was not given.
    Needs(Oid),
    /// With the end of a sentence that starts with "it".
    Impossible(String),
    Failed {
        state: State,
        message: String,
    },
}

pub fn check_size(bytes: usize) {
    if bytes > MAX_OVERLAY.bytes() {
        too_large();
    }
}

fn too_large() -> ! {
    Error::new(
        State::ERRCODE_PROGRAM_LIMIT_EXCEEDED,
        "running a command again needs more memory than upprov.max_overlay allows",
    )
    .detail(
        "That memory holds the rows which differ or have changed since, \
         of the tables that such commands use.",
    )
    .hint("Raise upprov.max_overlay for this session.")
    .raise()
}

impl From<Report> for Run {
    fn from(mut report: Report) -> Self {
        Self {
            effect: Effect::of_run(&report),
            drawn: std::mem::take(&mut report.drawn),
            deferred: std::mem::take(&mut report.deferred),
            timing: std::mem::take(&mut report.timing),
            tables_met: std::mem::take(&mut report.tables_met),
            untracked_written: std::mem::take(&mut report.untracked_written),
            queries: report.queries,
            reads_unrecorded: report.reads_unrecorded,
            updates: Vec::new(),
        }
    }
}

impl From<Stop> for Halt {
    fn from(stop: Stop) -> Self {
        let unknown = |what: String| {
            Self::Impossible(format!("uses {what}, which history does not describe"))
        };
        match stop {
            Stop::Needs(table) => Self::Needs(table),
            Stop::Unknown(
                Met::Relation(own) | Met::Inserted(own) | Met::Updated(own) | Met::Deleted(own),
            ) => unknown(catalog::short_name(own)),
            Stop::Unknown(Met::Function(own)) => unknown(format!("{}()", Function(own).name())),
            Stop::Refused(why) => Self::Impossible(why),
            Stop::TooLarge => too_large(),
            Stop::Failed { state, message } if is_about_data(state) => {
                Self::Failed { state, message }
            }
            Stop::Failed { message, .. } => Self::Impossible(format!("fails today: {message}")),
        }
    }
}

/// False for an error that may come from today's catalogs, or from the fence.
fn is_about_data(state: State) -> bool {
    // The first two characters of a SQLSTATE, as `ERRCODE_TO_CATEGORY` takes them.
    let class = |state: State| state as i32 & 0xfff;
    let others = [
        State::ERRCODE_FEATURE_NOT_SUPPORTED,
        State::ERRCODE_INVALID_TRANSACTION_STATE,
        State::ERRCODE_INVALID_TRANSACTION_TERMINATION,
        State::ERRCODE_INVALID_SCHEMA_NAME,
        State::ERRCODE_SYNTAX_ERROR,
        State::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
    ];
    state == State::ERRCODE_INSUFFICIENT_PRIVILEGE || !others.map(class).contains(&class(state))
}
