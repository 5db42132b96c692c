//! From what a valuation asks for to the choices that history can hold.

use super::script;
use crate::history::choices::{Choice, Span};
use crate::history::undos::Subject;
use crate::history::{Header, Order, TableId};
use crate::past::snapshot::{self, HistorySnapshot, Undo};
use crate::past::{names, spans};
use crate::pg::backend::quoting::quote_literal;
use crate::pg::{Error, Lock, State, catalog};
use crate::replay::choices::Choices;
use rustc_hash::FxHashSet;
use std::rc::Rc;
use upprov_algebra::Var;

fn invalid(message: String) -> Error {
    Error::new(State::ERRCODE_INVALID_PARAMETER_VALUE, message)
}

/// The command that `name` names, if history has such a statement.
pub fn command(past: &HistorySnapshot, name: &str) -> Option<Span> {
    let (transaction, number) = names::parse_statement(name)?;
    let commands = spans::commands(past, transaction);
    let command = (commands.iter()).find(|own| own.statements.contains(&number))?;
    if command.is_deferred {
        invalid(format!("statement {name} was issued by a deferred trigger"))
            .hint("Name the command that fired the trigger, or the whole transaction.")
            .raise();
    } else if command.statements[0] != number {
        let whole = command.name();
        invalid(format!(
            "statement {name} is only a part of command {whole}"
        ))
        .detail("A command is left out or replaced whole, with all that it caused.")
        .hint(format!("Name '{whole}' instead."))
        .raise();
    }
    Some(command.span)
}

/// What `name` stands for, if it has these `parts`.
pub fn transaction(past: &HistorySnapshot, name: &str, parts: &[Header]) -> Span {
    let mut all: Vec<_> = (parts.iter().map(|it| (it.position, it.part.transaction))).collect();
    all.sort_unstable();
    all.dedup();
    if all.len() > 1 {
        let names = all
            .iter()
            .take(6)
            .map(|it| quote_literal(&Var::Tx(it.1 as u64).name()));
        let names: Vec<String> = names.collect();
        let more = if all.len() > names.len() { ", ..." } else { "" };
        invalid(format!("\"{name}\" names {} transactions", all.len()))
            .detail("prov_instead replaces one transaction or one command.")
            .hint(format!(
                "Name one, and switch off the rest: prov_instead({}, ...) || prov_without({}{more})",
                names[0],
                names[1..].join(", ")
            ))
            .raise();
    }
    let part = parts.iter().map(|it| it.part).min().expect("a known name");
    let whole = Span {
        transaction: part.transaction,
        part: part.number,
        is_one_part: false,
        first: 1,
        last: u32::MAX,
    };
    if past.reader.transaction(part.transaction).len() == parts.len() {
        return whole;
    }
    let commands = spans::commands(past, part.transaction);
    let first = commands.iter().find(|own| own.span.part == part.number);
    let Some(first) = first else {
        invalid(format!(
            "no command of its transaction begins under the label \"{name}\""
        ))
        .hint("Name a command, as the view prov_statements does.")
        .raise()
    };
    Span {
        is_one_part: true,
        first: first.span.first,
        ..whole
    }
}

pub fn keeping(name: &str) -> Choice {
    let Some(relation) = catalog::relation_named(name) else {
        let message = format!("table {name}, which prov_keeping names, does not exist");
        Error::new(State::ERRCODE_UNDEFINED_TABLE, message).raise()
    };
    let tracked = snapshot::tracked(relation, Lock::AccessShare);
    snapshot::require_reader(relation);
    Choice::Keeping(tracked.table.id)
}

fn contradiction(detail: String) -> ! {
    invalid("the hypotheses contradict each other".into())
        .detail(detail)
        .hint("Leave out one of them.")
        .raise()
}

/// `in_force` are a hypothesis's own `choices`, with those of the undos that it leaves on.
pub fn check(
    past: &HistorySnapshot,
    (off, rows): (&FxHashSet<Subject>, &[(TableId, u64)]),
    choices: &[Rc<Choice>],
    in_force: &Choices,
) {
    for (at, choice) in choices.iter().enumerate() {
        if let Some(span) = choice.span() {
            let is_within = |undo: &Undo| span.holds(undo.by, undo.order.statement);
            // The annotations of undos are those of whole parts.
            if past.undos().iter().any(is_within) {
                let name = spans::name_of(past, span);
                let undo = quote_literal(&past.reader.name(span.first_part()));
                invalid(format!(
                    "\"{name}\" holds an undo, which cannot be replaced or left out alone"
                ))
                .hint(format!("Switch off its transaction: prov_without({undo})"))
                .raise();
            }
        }
        match &**choice {
            Choice::Instead(span, script) => {
                let name = spans::name_of(past, span);
                let parts = past.reader.transaction(span.transaction);
                let is_off = |own: &Header| {
                    let is_within = own.part == span.first_part() || span.holds(own.part, u32::MAX);
                    is_within && off.contains(&Subject::Transaction(own.part))
                };
                if parts.iter().any(is_off) {
                    contradiction(format!("\"{name}\" is both replaced and switched off."));
                }
                let others = (choices.iter().enumerate()).filter(|(other, _)| *other != at);
                for other in others.filter_map(|(_, other)| other.span()) {
                    if span.covers(other) || other.covers(span) {
                        let other = spans::name_of(past, other);
                        contradiction(format!(
                            "\"{name}\" is replaced, and another hypothesis replaces or leaves out \"{other}\"."
                        ));
                    }
                }
                let order = Order::start_of(parts[0].position);
                script::check_targets(past, (&name, script), order, in_force);
            }
            Choice::Keeping(table) => {
                if let Some((_, row)) = rows.iter().find(|(own, _)| own == table) {
                    contradiction(format!(
                        "Table {} is kept as it was, but its row \"{}\" is switched off.",
                        past.table_name(*table),
                        past.row_variable(*row).name()
                    ));
                }
            }
            Choice::Without(_) | Choice::IgnoringWriteBacks => {}
        }
    }
}
