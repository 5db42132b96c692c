//! Counts a family's verdicts, and prints the table of them.

use super::family::Family;
use super::lab::{Mix, Outcome};
use super::verdict::Verdict;
use std::collections::{BTreeMap, BTreeSet};

const COLUMNS: [(Verdict, &str); 10] = [
    (Verdict::Right, "right"),
    (Verdict::FalseAlarm, "false alarm"),
    (Verdict::WrongWithCaveat, "wrong, caveat"),
    (Verdict::WouldFail, "would fail, caveat"),
    (Verdict::ReadsUntracked, "reads untracked"),
    (Verdict::CrossesMigration, "crosses migration"),
    (Verdict::PassingClash, "passing clash"),
    (Verdict::Inconsistent, "inconsistent"),
    (Verdict::BadUndo, "bad undo"),
    (Verdict::SilentlyWrong, "silently wrong"),
];

pub struct Tally {
    pub family: &'static Family,
    verdicts: Vec<Verdict>,
    /// The what-ifs whose replay differs from the live tables.
    pub mattered: usize,
    /// For each verdict that the family forbids, the seeds that gave it.
    pub faulty_seeds: BTreeMap<Verdict, BTreeSet<u64>>,
    pub mix: Mix,
    /// Some of the faults and needless caveats, as scripts for psql.
    pub reproductions: Vec<String>,
}

impl Tally {
    pub(super) fn new(family: &'static Family) -> Self {
        Self {
            family,
            verdicts: Vec::new(),
            mattered: 0,
            faulty_seeds: BTreeMap::new(),
            mix: Mix::default(),
            reproductions: Vec::new(),
        }
    }

    pub(super) fn add(&mut self, seed: u64, outcome: &Outcome) {
        for trial in &outcome.trials {
            self.verdicts.push(trial.verdict);
            self.mattered += usize::from(trial.matters);
            if self.family.forbids(trial.verdict) {
                let seeds = self.faulty_seeds.entry(trial.verdict).or_default();
                seeds.insert(seed);
            }
        }
        self.mix += outcome.mix;
    }

    /// The what-ifs that ought to be right with no caveat.
    pub fn measured(&self) -> usize {
        self.verdicts.iter().filter(|v| v.is_measured()).count()
    }

    pub fn compared(&self) -> usize {
        self.verdicts.len()
    }

    pub fn count(&self, verdict: Verdict) -> usize {
        self.verdicts.iter().filter(|&&v| v == verdict).count()
    }
}

/// In Markdown, with a last row for the sums.
pub fn table(tallies: &[Tally]) -> String {
    let mut headings = vec!["what-ifs", "unlike live", "undos"];
    headings.extend(COLUMNS.map(|(_, heading)| heading));
    let line = |name: &str, cells: Vec<String>| {
        let cells = cells.iter().zip(&headings);
        let cells: Vec<String> = cells.map(|(c, h)| format!("{c:>0$}", h.len())).collect();
        format!("| {name:<18} | {} |\n", cells.join(" | "))
    };
    let counts = |name: &str, tallies: &[Tally]| {
        let sum = |of: &dyn Fn(&Tally) -> usize| tallies.iter().map(of).sum::<usize>().to_string();
        let mut cells = vec![
            sum(&Tally::compared),
            sum(&|tally| tally.mattered),
            sum(&|tally| tally.mix.undos),
        ];
        cells.extend(COLUMNS.map(|(verdict, _)| sum(&|tally| tally.count(verdict))));
        line(name, cells)
    };
    let mut text = line("family", headings.iter().map(|&h| h.into()).collect());
    text += &line("---", vec!["--:".into(); headings.len()]);
    for tally in tallies {
        text += &counts(tally.family.name, std::slice::from_ref(tally));
    }
    text + &counts("all", tallies)
}
