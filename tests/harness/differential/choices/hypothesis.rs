//! Hypotheses of every kind, and the SQL that PostgreSQL must run to give their worlds.

use crate::differential::step::Transaction;
use std::collections::BTreeMap;

/// A transaction's number, and the index of one of its commands unless it is meant whole.
pub type Place = (usize, Option<usize>);

/// For each table that can be kept, the SQL that gives it the rows that it really had at some moment.
pub type Snapshot = BTreeMap<&'static str, String>;

#[derive(Clone, Debug, Default)]
pub struct Hypothesis {
    /// What runs in each place. With nothing, that is switched off.
    pub replaced: BTreeMap<Place, Vec<String>>,
    pub kept: Option<&'static str>,
}

impl Hypothesis {
    pub fn has_sql_in(&self, number: usize) -> bool {
        (self.replaced.iter()).any(|(place, sql)| place.0 == number && !sql.is_empty())
    }
}

pub enum Deed<'a> {
    Write(&'a Transaction),
    Undo(Hypothesis),
}

/// A step that committed.
pub struct Done<'a> {
    pub number: usize,
    pub deed: Deed<'a>,
    /// The names of those commands that can be left out or replaced.
    pub names: BTreeMap<usize, String>,
    /// At its start, after each command, and then after the commit.
    pub snapshots: Vec<Snapshot>,
}

/// One transaction of a replay.
pub struct Planned {
    pub number: usize,
    pub sql: String,
    /// Runs after it, even if it fails.
    pub afterwards: String,
}

/// The later hypothesis has the last word, and an undo has none if it is switched off.
pub fn plan(done: &[Done], hypothesis: &Hypothesis) -> Vec<Planned> {
    let mut replaced = hypothesis.replaced.clone();
    let (mut kept, mut all) = (Vec::from_iter(hypothesis.kept), Vec::new());
    for step in done.iter().rev() {
        let restore = |snapshot: &Snapshot| -> String {
            kept.iter().map(|table| &*snapshot[table]).collect()
        };
        let afterwards = restore(step.snapshots.last().expect("it has committed"));
        let (mut sql, whole) = (Vec::new(), replaced.get(&(step.number, None)).cloned());
        match &step.deed {
            Deed::Write(transaction) => {
                let before = restore(&step.snapshots[0]);
                sql.extend(transaction.prelude.iter().cloned());
                sql.extend(whole.iter().flatten().map(|own| format!("{own}; {before}")));
                for (index, command) in transaction.commands.iter().enumerate() {
                    match replaced.get(&(step.number, Some(index))) {
                        Some(script) => sql.extend(script.iter().cloned()),
                        None => sql.extend(command.for_replay().filter(|_| whole.is_none())),
                    }
                    sql.push(restore(&step.snapshots[index + 1]));
                }
            }
            Deed::Undo(_) if whole.is_some() => {}
            Deed::Undo(undone) => {
                for (place, script) in &undone.replaced {
                    if !replaced.contains_key(&(place.0, None)) {
                        replaced.entry(*place).or_insert_with(|| script.clone());
                    }
                }
                kept.extend(undone.kept);
            }
        }
        all.push(Planned {
            number: step.number,
            sql: sql.join(";"),
            afterwards,
        });
    }
    all.reverse();
    all
}
