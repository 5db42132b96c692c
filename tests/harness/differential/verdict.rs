//! Judges upprov's answer by the replay.

use super::keys::Keys;
use super::replay::Replayed;
use crate::Report;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    /// Every table equals the replay, and there is no caveat.
    Right,
    /// Every table equals the replay, in which nothing failed, and yet there is a caveat.
    FalseAlarm,
    /// Each table that differs from the replay has warned.
    WrongWithCaveat,
    /// A later transaction fails in the replay, and some table has a caveat or raises an error.
    WouldFail,
    /// One of the first three, in a history with a command that reads a table without history.
    ReadsUntracked,
    /// Only caveats that the manual foretells, for what a later migration has put out of reach.
    CrossesMigration,
    /// A later transaction fails on a unique or foreign key, and there is no caveat.
    PassingClash,
    /// `prov_caveats` disagrees with the warnings, or a question raised an error that no command can.
    Inconsistent,
    /// An undo whose what-if was right was refused, or left other rows.
    BadUndo,
    SilentlyWrong,
}

impl Verdict {
    /// Whether it counts towards the share of what-ifs that must be right with no caveat.
    pub fn is_measured(self) -> bool {
        matches!(self, Self::Right | Self::FalseAlarm | Self::WrongWithCaveat)
    }
}

pub struct TableAnswer {
    pub table: String,
    pub rows: Result<Vec<String>, Box<Report>>,
    pub warned: bool,
}

#[derive(Debug)]
pub struct Caveat {
    pub kind: String,
    pub table: Option<String>,
    pub detail: String,
}

pub struct Answer {
    pub tables: Vec<TableAnswer>,
    pub caveats: Result<Vec<Caveat>, Box<Report>>,
}

/// A part of the detail of each such caveat.
const LOST_TO_MIGRATIONS: &[&str] = &[
    "otherwise in the partition that it detached",
    "which has changed since",
    "which may mean something else since",
    "that has since been renamed or dropped",
    "fails on the recorded rows: null value in column \"n\"",
];

impl Answer {
    pub fn blames_migration(&self) -> bool {
        let blames = |own: &Caveat| {
            LOST_TO_MIGRATIONS
                .iter()
                .any(|text| own.detail.contains(text))
        };
        (self.caveats.as_ref()).is_ok_and(|all| !all.is_empty() && all.iter().all(blames))
    }
}

/// Whether generated commands are meant to fail in this way: by a constraint, a policy, a check
/// option, a division, a cursor without a row, or an exception of their own.
pub fn is_intended(report: &Report) -> bool {
    let codes = ["23", "P0", "22012", "24000", "44000"];
    codes.iter().any(|code| report.code.starts_with(code))
        || report.message.contains("row-level security policy")
}

/// The verdict, and what led to it.
pub fn judge(answer: &Answer, replayed: &Replayed, keys: &Keys) -> (Verdict, String) {
    if let Some(fault) = inconsistency(answer, keys) {
        return (Verdict::Inconsistent, fault);
    }
    let is_wrong = |own: &&TableAnswer| own.rows.as_ref() != Ok(&replayed.world[&own.table]);
    let is_silent = |own: &&TableAnswer| own.rows.is_ok() && !own.warned;
    let wrong: Vec<&TableAnswer> = answer.tables.iter().filter(is_wrong).collect();
    let has_caveat = !answer.caveats.as_ref().is_ok_and(Vec::is_empty);
    let verdict = match &replayed.failure {
        Some(_) if has_caveat => Verdict::WouldFail,
        Some((_, report)) if is_key(report) => Verdict::PassingClash,
        _ if wrong.is_empty() && !has_caveat => Verdict::Right,
        _ if wrong.iter().any(is_silent) => Verdict::SilentlyWrong,
        _ if wrong.is_empty() => Verdict::FalseAlarm,
        _ => Verdict::WrongWithCaveat,
    };
    let mut lines = Vec::new();
    for own in wrong {
        let rows = own.rows.as_ref().map_err(|report| &report.message);
        let (table, right) = (&own.table, &replayed.world[&own.table]);
        let warning = if own.warned { "a" } else { "no" };
        lines.push(format!(
            "{table} is {rows:?} with {warning} warning, and {right:?} in the replay"
        ));
    }
    if let Some((number, report)) = &replayed.failure {
        lines.push(format!("p{number} fails in the replay: {}", report.message));
    }
    for Caveat { kind, detail, .. } in answer.caveats.iter().flatten() {
        lines.push(format!("caveat {kind}: {detail}"));
    }
    (verdict, lines.join("\n"))
}

fn is_key(report: &Report) -> bool {
    ["23001", "23503", "23505"].contains(&report.code.as_str())
}

fn inconsistency(answer: &Answer, keys: &Keys) -> Option<String> {
    let errors = answer.tables.iter().map(|own| own.rows.as_ref().err());
    let errors: Vec<_> = errors.flatten().collect();
    let mut all = errors.iter().copied().chain(answer.caveats.as_ref().err());
    if let Some(report) = all.find(|report| !is_intended(report)) {
        return Some(format!("a question raised {report:?}"));
    }
    let caveats = match &answer.caveats {
        Ok(caveats) => caveats,
        Err(_) if errors.is_empty() => return Some("only prov_caveats raised an error".into()),
        Err(_) => return None,
    };
    answer.tables.iter().find_map(|own| {
        let is_own = |caveat: &Caveat| caveat.table.as_ref() == Some(&own.table);
        // A foreign key's caveat is listed for the referring table, and both tables warn of it.
        let is_shared = |caveat: &Caveat| {
            let refers = |child: &String| keys.refers(child, &own.table);
            caveat.kind == "foreign-key" && caveat.table.as_ref().is_some_and(refers)
        };
        let agrees = if own.warned || own.rows.is_err() {
            caveats.iter().any(|c| is_own(c) || is_shared(c))
        } else {
            !caveats.iter().any(is_own)
        };
        let (table, warned) = (&own.table, own.warned);
        (!agrees).then(|| format!("{table} warned: {warned}, but prov_caveats has {caveats:?}"))
    })
}
