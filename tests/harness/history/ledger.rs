//! What a history did, and which parts of it count under a valuation.

use super::statement::Statement;
use crate::literal;
use std::collections::{BTreeMap, BTreeSet};

/// A timestamp as the server prints it in UTC. Such texts sort by time.
pub type Moment = String;

#[derive(Clone, Debug, Default)]
pub struct Valuation(pub BTreeMap<String, bool>);

impl Valuation {
    pub fn without(names: impl IntoIterator<Item = String>) -> Self {
        Self(names.into_iter().map(|name| (name, false)).collect())
    }

    pub fn switches_off(&self, name: &str) -> bool {
        self.0.get(name) == Some(&false)
    }

    pub fn sql(&self) -> String {
        literal(&serde_json::json!(self.0).to_string()) + "::jsonb"
    }
}

pub(super) enum Deed {
    /// A row that was there before tracking, as the statement that would insert it.
    Input(Statement),
    Write(Statement),
    /// The positions of the entries that had the undone names then.
    Undo(Vec<usize>),
}

#[derive(Clone)]
pub(super) struct Commit {
    /// `tx#N`.
    pub name: String,
    pub at: Moment,
}

pub(super) struct Entry {
    pub deed: Deed,
    pub label: Option<String>,
    /// None for input rows and in the open transaction.
    pub commit: Option<Commit>,
}

impl Entry {
    pub fn names(&self) -> impl Iterator<Item = &String> {
        self.label.iter().chain(self.commit.iter().map(|c| &c.name))
    }

    pub fn is_switched_off(&self, valuation: &Valuation) -> bool {
        self.names().any(|name| valuation.switches_off(name))
    }

    fn statement(&self) -> Option<&Statement> {
        match &self.deed {
            Deed::Input(statement) | Deed::Write(statement) => Some(statement),
            Deed::Undo(_) => None,
        }
    }
}

#[derive(Default)]
pub(super) struct Ledger {
    pub entries: Vec<Entry>,
    /// What `prov_forget` returned, by table.
    pub cutoffs: BTreeMap<&'static str, Moment>,
}

impl Ledger {
    /// For each entry, the statement that it runs in that world, if any.
    pub fn statements(&self, valuation: &Valuation) -> Vec<Option<&Statement>> {
        let entries = &self.entries;
        let mut off: Vec<bool> = entries
            .iter()
            .map(|e| e.is_switched_off(valuation))
            .collect();
        // Only later entries can undo one, so walking backwards settles each before it is read.
        for (position, entry) in entries.iter().enumerate().rev() {
            if let (Deed::Undo(undone), false) = (&entry.deed, off[position]) {
                undone.iter().for_each(|&target| off[target] = true);
            }
        }
        let counted = entries.iter().zip(off);
        counted
            .map(|(entry, off)| entry.statement().filter(|_| !off))
            .collect()
    }

    fn may_be_forgotten(&self, entry: &Entry) -> bool {
        let cutoff = match entry.statement() {
            Some(statement) => self.cutoffs.get(statement.table),
            None => self.cutoffs.values().max(),
        };
        cutoff.is_some_and(|cutoff| match &entry.commit {
            Some(commit) => commit.at <= *cutoff,
            None => matches!(entry.deed, Deed::Input(_)),
        })
    }

    fn names_where(&self, wanted: impl Fn(&Entry) -> bool) -> BTreeSet<String> {
        let entries = self.entries.iter().filter(|entry| wanted(entry));
        entries.flat_map(Entry::names).cloned().collect()
    }

    /// The names of wanted entries, unless a part of a transaction that has one is forgotten.
    pub fn kept_names(&self, wanted: impl Fn(&Entry) -> bool) -> Vec<String> {
        let forgotten = self.names_where(|entry| self.may_be_forgotten(entry));
        let damaged = self.names_where(|entry| entry.names().any(|name| forgotten.contains(name)));
        let names = self.names_where(wanted);
        names.difference(&damaged).cloned().collect()
    }

    /// The names that nothing after a cutoff has.
    pub fn forgotten_names(&self) -> Vec<String> {
        let is_gone = |entry: &Entry| match (&entry.deed, &entry.commit) {
            (Deed::Write(statement), Some(commit)) => {
                let cutoff = self.cutoffs.get(statement.table);
                cutoff.is_some_and(|cutoff| commit.at < *cutoff)
            }
            _ => false,
        };
        let others = self.names_where(|entry| !is_gone(entry));
        let gone = self.names_where(is_gone);
        gone.difference(&others).cloned().collect()
    }

    /// Whether a self-contained expression calls everything of this name so. It does not know the
    /// `tx#N` of a labelled transaction.
    pub fn is_variable(&self, name: &str) -> bool {
        !self.entries.iter().any(|entry| {
            entry.label.is_some() && entry.commit.as_ref().is_some_and(|c| c.name == name)
        })
    }
}
