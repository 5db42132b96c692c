//! From the names in a valuation to the transactions and rows that they stand for.

use super::valuation::{Request, Valuation};
use super::{choosing, script};
use crate::history::choices::{Choice, Span};
use crate::history::undos::Subject;
use crate::history::{BEGINNING, Header, Order, TableId};
use crate::past::names;
use crate::past::snapshot::{self, HistorySnapshot};
use crate::pg::backend::error;
use crate::pg::{Error, State};
use crate::replay::annotations::{Annotations, Variables};
use rustc_hash::FxHashSet;
use std::rc::Rc;
use upprov_algebra::valuation::fold_name;
use upprov_algebra::{Booleans, Var};

/// What is switched off, and what else is different.
#[derive(Default)]
pub struct Hypothesis {
    pub off: FxHashSet<Subject>,
    /// The names that history does not know.
    pub unknown: Vec<String>,
    /// The rows among `off`, each with its table.
    pub rows: Vec<(TableId, u64)>,
    pub choices: Vec<Rc<Choice>>,
}

impl Variables<Booleans> for Hypothesis {
    fn value(&self, _: &mut Booleans, subject: Subject) -> bool {
        !self.off.contains(&subject)
    }

    fn names_row(&self, row: u64) -> bool {
        self.off.contains(&Subject::Row(row))
    }

    fn is_one_world(&self) -> bool {
        true
    }

    fn choices(&self) -> &[Rc<Choice>] {
        &self.choices
    }
}

impl Hypothesis {
    /// Names that history does not know are left aside, since they may be those of a
    /// self-contained expression.
    pub fn lenient(past: &HistorySnapshot, valuation: &Valuation) -> Self {
        let off = valuation.switches.iter().filter(|(_, on)| !**on);
        Self::resolve(past, off, |_| true).with_requests(past, valuation)
    }

    /// A misspelt name would read as "nothing changes", so it is refused.
    pub fn strict(past: &HistorySnapshot, valuation: &Valuation) -> Self {
        let hypothesis = Self::resolve(past, valuation.switches.iter(), |table| {
            may_use(past, table)
        });
        if let Some(name) = hypothesis.unknown.first() {
            refuse_unknown(past, name);
        }
        hypothesis.with_requests(past, valuation)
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
            match look_up(past, name, &visible) {
                None => hypothesis.unknown.push(name.clone()),
                Some(_) if *on => {}
                Some(Named::Command(span)) => hypothesis.choices.push(Choice::Without(span).into()),
                Some(Named::Variable(headers, mut rows)) => {
                    let parts = headers.iter().map(|own| Subject::Transaction(own.part));
                    (hypothesis.off)
                        .extend(parts.chain(rows.iter().map(|own| Subject::Row(own.1))));
                    hypothesis.rows.append(&mut rows);
                }
            }
        }
        hypothesis
    }

    fn with_requests(mut self, past: &HistorySnapshot, valuation: &Valuation) -> Self {
        for request in &valuation.requests {
            let choice = Rc::new(match request {
                Request::Instead { name, sql } => {
                    Choice::Instead(replaced(past, name), script::new(name, sql).into())
                }
                Request::Keeping(table) => choosing::keeping(table),
                Request::IgnoringWriteBacks {} => Choice::IgnoringWriteBacks,
            });
            if !self.choices.contains(&choice) {
                self.choices.push(choice);
            }
        }
        if !self.choices.is_empty() {
            let in_force = self.annotations(past).choices;
            choosing::check(past, (&self.off, &self.rows), &self.choices, &in_force);
        }
        self
    }
}

enum Named {
    /// The parts and the rows that have the name.
    Variable(Vec<Header>, Vec<(TableId, u64)>),
    Command(Span),
}

fn may_use(past: &HistorySnapshot, table: TableId) -> bool {
    past.may_read(table) || (past.table(table)).is_some_and(|own| snapshot::may_write(own.relation))
}

fn look_up(past: &HistorySnapshot, name: &str, visible: &dyn Fn(TableId) -> bool) -> Option<Named> {
    let (headers, rows) = match Var::from_name(name) {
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
    let is_known = |header: &Header| {
        let is_held = |table: &TableId| visible(*table) && past.keeps(*table, header.position);
        // One that wrote no table can still be named in a caveat.
        header.tables.is_empty() || header.tables.iter().any(is_held)
    };
    // A label goes first, even if it looks like a command's name: release 0.1.0 had only labels.
    if headers.iter().any(is_known) || rows.iter().any(|(table, _)| visible(*table)) {
        return Some(Named::Variable(headers, rows));
    }
    let parts = past.reader.transaction(names::parse_statement(name)?.0);
    let span = (parts.iter().any(is_known)).then(|| choosing::command(past, name))?;
    span.map(Named::Command)
}

fn replaced(past: &HistorySnapshot, name: &str) -> Span {
    match look_up(past, name, &|table| may_use(past, table)) {
        None => refuse_unknown(past, name),
        Some(Named::Command(span)) => span,
        Some(Named::Variable(parts, rows)) if rows.is_empty() => {
            choosing::transaction(past, name, &parts)
        }
        Some(Named::Variable(..)) => {
            let message = format!("\"{name}\" names a row");
            Error::new(State::ERRCODE_INVALID_PARAMETER_VALUE, message)
                .hint("prov_instead replaces a transaction or a command.")
                .raise()
        }
    }
}

pub fn refuse_unknown(past: &HistorySnapshot, name: &str) -> ! {
    let readable: Vec<TableId> = past
        .tables
        .iter()
        .map(|table| table.id)
        .filter(|table| past.may_read(*table))
        .collect();
    let (what, list) = match names::parse_statement(name) {
        Some(_) => ("command", "The view prov_statements names the commands."),
        None => (
            "transaction or row",
            "The view prov_transactions lists the transactions.",
        ),
    };
    let unknown = |suffix: &str| {
        let message = format!("\"{name}\" is not a known {what}{suffix}");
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
        None => error.hint(list),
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
