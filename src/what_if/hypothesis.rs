//! From the names in a valuation to the transactions and rows that they stand for.

use crate::history::undos::Subject;
use crate::history::{BEGINNING, Header, Order, TableId};
use crate::past::snapshot::{self, HistorySnapshot};
use crate::pg::backend::error;
use crate::pg::{Error, State};
use crate::replay::annotations::{Annotations, Variables};
use rustc_hash::FxHashSet;
use std::collections::BTreeMap;
use upprov_algebra::valuation::fold_name;
use upprov_algebra::{Booleans, Var};

/// What is switched off.
#[derive(Default)]
pub struct Hypothesis {
    pub off: FxHashSet<Subject>,
    /// The names that history does not know.
    pub unknown: Vec<String>,
    /// The rows among `off`, each with its table.
    pub rows: Vec<(TableId, u64)>,
}

impl Variables<Booleans> for Hypothesis {
    fn value(&self, _: &mut Booleans, subject: Subject) -> bool {
        !self.off.contains(&subject)
    }

    fn names_row(&self, row: u64) -> bool {
        self.off.contains(&Subject::Row(row))
    }
}

impl Hypothesis {
    /// Names that history does not know are left aside, since they may be those of a
    /// self-contained expression.
    pub fn lenient(past: &HistorySnapshot, valuation: &BTreeMap<String, bool>) -> Self {
        Self::resolve(past, valuation.iter().filter(|(_, on)| !**on), |_| true)
    }

    /// A misspelt name would read as "nothing changes", so it is refused.
    pub fn strict(past: &HistorySnapshot, valuation: &BTreeMap<String, bool>) -> Self {
        let hypothesis = Self::resolve(past, valuation.iter(), |table| {
            past.may_read(table)
                || past
                    .table(table)
                    .is_some_and(|table| snapshot::may_write(table.relation))
        });
        if let Some(name) = hypothesis.unknown.first() {
            refuse_unknown(past, name);
        }
        hypothesis
    }

    /// Which transactions and rows are on, once all undos are counted.
    pub fn annotations(&self, past: &HistorySnapshot) -> Annotations<'_, Booleans> {
        Annotations::new(Booleans, self, past.undos(), Order::END)
    }

    fn resolve<'a>(
        past: &HistorySnapshot,
        names: impl Iterator<Item = (&'a String, &'a bool)>,
        visible: impl Fn(TableId) -> bool,
    ) -> Self {
        let mut hypothesis = Self::default();
        for (name, on) in names {
            error::check_interrupts();
            let (headers, mut rows): (Vec<Header>, Vec<(TableId, u64)>) = match Var::from_name(name)
            {
                Var::Tx(id) => (past.reader.transaction(id as i64), Vec::new()),
                Var::Row(row) => (
                    Vec::new(),
                    Vec::from_iter(past.table_of_row(row).map(|table| (table, row))),
                ),
                Var::Name(label) => (
                    past.reader.labelled(&label),
                    past.labels().rows_labelled(&label),
                ),
            };
            let known = headers.iter().any(|header| {
                let is_held =
                    |table: &TableId| visible(*table) && past.keeps(*table, header.position);
                // One that wrote no table can still be named in a caveat.
                header.tables.is_empty() || header.tables.iter().any(is_held)
            });
            if !known && !rows.iter().any(|(table, _)| visible(*table)) {
                hypothesis.unknown.push(name.clone());
            } else if !on {
                hypothesis.off.extend(
                    headers
                        .iter()
                        .map(|header| Subject::Transaction(header.part)),
                );
                hypothesis
                    .off
                    .extend(rows.iter().map(|(_, row)| Subject::Row(*row)));
                hypothesis.rows.append(&mut rows);
            }
        }
        hypothesis
    }
}

pub fn refuse_unknown(past: &HistorySnapshot, name: &str) -> ! {
    let readable: Vec<TableId> = past
        .tables
        .iter()
        .map(|table| table.id)
        .filter(|table| past.may_read(*table))
        .collect();
    let unknown = |suffix: &str| {
        let message = format!("\"{name}\" is not a known transaction or row{suffix}");
        Error::new(State::ERRCODE_UNDEFINED_OBJECT, message)
    };
    let error = if readable.iter().any(|table| past.has_forgotten(*table)) {
        unknown(", or has been forgotten").detail(
            "prov_forget has dropped older history; prov_tables shows where each table's starts.",
        )
    } else {
        unknown("")
    };
    match near_miss(past, name, &readable) {
        Some(known) => error.hint(format!("Perhaps you meant \"{known}\".")),
        None => error.hint("The view prov_transactions lists the transactions."),
    }
    .raise()
}

/// A known name that differs from `name` only by case or spacing.
fn near_miss(past: &HistorySnapshot, name: &str, readable: &[TableId]) -> Option<String> {
    let folded = fold_name(name);
    let is_readable = |header: &Header| header.tables.iter().all(|table| readable.contains(table));
    let generated = match Var::from_name(&folded) {
        Var::Tx(id) => past.reader.transaction(id as i64).iter().any(is_readable),
        Var::Row(row) => past
            .table_of_row(row)
            .is_some_and(|table| readable.contains(&table)),
        Var::Name(_) => false,
    };
    let mut found = generated.then(|| folded.clone());
    if !Var::looks_generated(&folded) {
        past.reader.each_header(BEGINNING, |header| {
            if found.is_none() && is_readable(header) {
                found = header
                    .origin
                    .label
                    .clone()
                    .filter(|label| fold_name(label) == folded);
            }
        });
        past.labels().each(|table, label| {
            if found.is_none() && readable.contains(&table) && fold_name(&label) == folded {
                found = Some(label);
            }
            found.is_none()
        });
    }
    found.filter(|known| known != name)
}
