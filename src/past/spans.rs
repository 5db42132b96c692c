//! The commands of a transaction, and their names.

use super::command::Command;
use super::names::statement_name;
use super::snapshot::HistorySnapshot;
use crate::history::Shape;
use crate::history::choices::Span;
use crate::history::context::CommandKind;
use crate::history::definition::Definition;
use crate::history::reason::ByEffectReason;
use rustc_hash::FxHashMap;
use std::collections::BTreeMap;
use upprov_algebra::Var;

/// A command, with all that it caused before its transaction's end.
pub struct Extent {
    pub span: Span,
    /// The numbers of its statements. The first names it.
    pub statements: Vec<u32>,
    /// Whether it stands for the triggers that ran at the end.
    pub is_deferred: bool,
}

impl Extent {
    pub fn name(&self) -> String {
        statement_name(self.span.transaction, self.statements[0])
    }
}

/// The name by which a valuation gives it.
pub fn name_of(past: &HistorySnapshot, span: &Span) -> String {
    if span.last != u32::MAX {
        let all = commands(past, span.transaction);
        let own = all.iter().find(|own| own.span.last >= span.first);
        return own.map_or_else(
            || statement_name(span.transaction, span.first),
            Extent::name,
        );
    }
    match span.is_one_part || past.reader.transaction(span.transaction).len() == 1 {
        true => past.reader.name(span.first_part()),
        false => Var::Tx(span.transaction as u64).name(),
    }
}

/// Release 0.1.0 has only the words.
fn is_nested(shape: &Shape) -> bool {
    let nested = [ByEffectReason::ByTrigger, ByEffectReason::ByFunction];
    (shape.reason()).is_some_and(|own| nested.iter().any(|it| it.to_string() == own.to_string()))
}

/// Those that have a statement, in order.
pub fn commands(past: &HistorySnapshot, transaction: i64) -> Vec<Extent> {
    let (mut statements, mut notes) = (BTreeMap::new(), BTreeMap::new());
    let (mut commands, mut nested) = (Vec::new(), FxHashMap::default());
    for header in past.reader.transaction(transaction) {
        past.reader.each_record_of(&header, |record| {
            let body = record.body();
            match body.first {
                None => _ = statements.insert(body.statement, (body.part.number, body.shape)),
                Some(0) => {}
                Some(first) => {
                    let last = notes.entry(first).or_insert(0);
                    *last = body.statement.max(*last);
                    commands.extend(
                        Command::of(past, record)
                            .map(|own| (first, own.definition.kind == CommandKind::Triggers)),
                    );
                }
            }
        });
    }
    commands.sort_unstable();
    let (mut all, mut notes) = (Vec::<Extent>::new(), notes.into_iter().peekable());
    for (number, (part, shape)) in statements {
        let (mut first, mut last) = (number, number);
        while let Some((start, end)) = notes.next_if(|(start, _)| *start <= number) {
            if end > number {
                (first, last) = (first.min(start), last.max(end));
            }
        }
        // A routine's statement has no note if its triggers read nothing.
        let noted = commands.binary_search_by_key(&first, |(first, _)| *first);
        let follows = noted.is_err()
            && *(nested.entry(shape)).or_insert_with(|| is_nested(&Shape::load(shape)));
        match all.last_mut() {
            Some(open) if follows || first <= open.span.last => {
                open.span.last = open.span.last.max(last);
                open.statements.push(number);
            }
            _ => all.push(Extent {
                span: Span {
                    transaction,
                    part,
                    is_one_part: false,
                    first,
                    last,
                },
                statements: vec![number],
                is_deferred: noted.is_ok_and(|at| commands[at].1),
            }),
        }
    }
    all
}
