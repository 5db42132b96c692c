//! Functions that return a table as it might have been, or as it was, and the one that makes it so.

use super::prov;
use super::{MAX_VERSIONS, OrRaise, table_of, valuation};
use crate::annotated::relation;
use crate::capture::label;
use crate::history::Image;
use crate::past::as_of;
use crate::past::prov_values::ByValues;
use crate::past::snapshot::HistorySnapshot;
use crate::pg::fmgr::call::{Call, sql_functions};
use crate::pg::fmgr::types::{Element, Jsonb, Timestamp};
use crate::pg::storage::rows::{RowBuilder, Sink};
use crate::pg::storage::tuple::Tuple;
use crate::pg::{Lock, Relation, Snapshot, Value, scratch};
use crate::table::progress::Progress;
use crate::table::{TrackedTable, scan};
use crate::undo;
use crate::what_if::aborting::aborting;
use crate::what_if::caveat;
use crate::what_if::hypothesis::Hypothesis;
use crate::what_if::outcome::{Outcome, Scope};
use crate::what_if::run::WhatIf;
use std::cell::RefCell;
use std::rc::Rc;
use upprov_algebra::{Naive, Normal};

sql_functions![
    prov_what_if,
    prov_diff,
    prov_annotated,
    prov_as_of,
    prov_caveats,
    prov_aborting,
    prov_undo
];

/// A question about one table, and the rows of its answer.
struct Question<'c> {
    call: Call<'c>,
    past: HistorySnapshot,
    tracked: Rc<TrackedTable>,
    builder: RowBuilder,
    rows: Sink<'c>,
}

impl<'c> Question<'c> {
    fn new(call: Call<'c>, table: Element) -> Self {
        let (past, tracked) = HistorySnapshot::about(table_of(table));
        let builder = RowBuilder::new(&Relation::open(tracked.relation, Lock::AlreadyHeld));
        Self {
            call,
            past,
            tracked,
            builder,
            rows: call.rows(),
        }
    }

    fn what_if(&self, valuation: &Jsonb) -> WhatIf {
        let hypothesis = Hypothesis::strict(&self.past, &valuation::read(valuation));
        let what_if = WhatIf::run(
            &self.past,
            &hypothesis,
            Scope::Table(&self.tracked),
            &mut Progress::silent(),
        );
        caveat::warn(&what_if.caveats, self.tracked.relation);
        what_if
    }

    fn push(&self, image: &Image, prov_value: Option<&[u8]>) {
        scratch(|memory| {
            self.rows.push(
                &self
                    .builder
                    .complete(memory, self.tracked.values(memory, image, prov_value)),
            )
        });
    }

    /// Also leaves out rows that the query is sure to drop.
    fn push_live_rows_except(&self, is_left_out: impl Fn(&TrackedTable, &Tuple) -> bool) {
        let wanted = self.call.conditions();
        scan::each_wanted(&self.tracked, self.past.snapshot(), wanted, |leaf, row| {
            if is_left_out(leaf, row) {
                return;
            }
            let is_whole = leaf.relation == self.tracked.relation
                && self.builder.keeps_stored_rows()
                && self.rows.push_stored(row);
            if !is_whole {
                self.push(&leaf.whole_image(row), Some(&leaf.stored_prov_value(row)));
            }
        });
    }
}

fn prov_what_if<'c>(call: Call<'c>, table: Element, valuation: Jsonb) -> Sink<'c> {
    let question = Question::new(call, table);
    let what_if = question.what_if(&valuation);
    let outcome = what_if.outcome(question.tracked.table.id);
    question.push_live_rows_except(|leaf, row| {
        let differs = |it: &Outcome| {
            (leaf.known_anchor(&question.past.reader, row))
                .is_some_and(|own| it.verdicts.differs(own.row))
        };
        outcome.is_some_and(differs)
    });
    if let Some(outcome) = outcome {
        outcome.differences.each(|difference| {
            if difference.is_real()
                && let Some(image) = &difference.hypothetical
            {
                question.push(image, None);
            }
        });
    }
    question.rows
}

fn prov_diff<'c>(call: Call<'c>, table: Element, valuation: Jsonb) -> Sink<'c> {
    let question = Question::new(call, table);
    if let Some(outcome) = question
        .what_if(&valuation)
        .outcome(question.tracked.table.id)
    {
        outcome.differences.each(|difference| {
            let change = match (&difference.actual, &difference.hypothetical) {
                _ if !difference.is_real() => return,
                (None, _) => "insert",
                (_, None) => "delete",
                _ => "update",
            };
            scratch(|memory| {
                let composite = |image: &Image, prov_value: Option<&[u8]>| {
                    let values = question.tracked.values(memory, image, prov_value);
                    question.builder.composite(memory, values)
                };
                let actual = Value::optional(difference.actual.as_ref(), |actual| {
                    composite(&actual.image, Some(&actual.prov_value))
                });
                question.rows.push(&[
                    Value::text(memory, change),
                    actual,
                    Value::optional(difference.hypothetical.as_ref(), |image| {
                        composite(image, None)
                    }),
                ]);
            });
        });
    }
    question.rows
}

fn prov_annotated<'c>(call: Call<'c>, table: Element, normal_form: bool) -> Sink<'c> {
    let question = Question::new(call, table);
    let (is_kept, kept) = (
        question.tracked.identity.is_none(),
        RefCell::new(ByValues::default()),
    );
    let emit = |image: &Image, annotation: Result<upprov_algebra::Expr, _>| {
        let stored = annotation.or_raise().to_stored();
        question.push(image, Some(&stored));
        if is_kept {
            kept.borrow_mut().add(image, stored);
        }
    };
    let construction = if normal_form {
        relation::relation::<Normal>
    } else {
        relation::relation::<Naive>
    };
    construction(
        &question.past,
        Rc::clone(&question.tracked),
        MAX_VERSIONS.get(),
        &emit,
    );
    if is_kept {
        prov::keep_annotations(question.tracked.table.id, kept.into_inner());
    }
    question.rows
}

fn prov_as_of<'c>(call: Call<'c>, table: Element, Timestamp(moment): Timestamp) -> Sink<'c> {
    let question = Question::new(call, table);
    let changed = as_of::changed_since(&question.past, &question.tracked, moment, |_, then| {
        if let Some(version) = then {
            question.push(&version.image, Some(&version.prov_value))
        }
    });
    question.push_live_rows_except(|leaf, row| changed.contains(&question.past, leaf, row));
    question.rows
}

fn prov_caveats<'c>(call: Call<'c>, valuation: Jsonb) -> Sink<'c> {
    let (rows, past) = (call.rows(), HistorySnapshot::new(Snapshot::active()));
    let hypothesis = Hypothesis::strict(&past, &valuation::read(&valuation));
    let what_if = WhatIf::run(
        &past,
        &hypothesis,
        Scope::Everything,
        &mut Progress::silent(),
    );
    let memory = call.memory();
    for caveat in what_if.caveats.iter().filter(|own| own.is_visible()) {
        let transaction = Value::optional(caveat.transaction.as_deref(), |text| {
            Value::text(memory, text)
        });
        rows.push(&[
            Value::text(memory, caveat.kind.name()),
            Value::optional(caveat.relation, Value::oid),
            transaction,
            Value::text(memory, &caveat.detail),
        ]);
    }
    rows
}

fn prov_aborting(valuation: Jsonb) -> serde_json::Value {
    aborting(&valuation::read(&valuation)).to_json()
}

fn prov_undo<'c>(call: Call<'c>, valuation: Jsonb, dry_run: bool, force: bool) -> Sink<'c> {
    let rows = call.rows();
    for (relation, counts) in undo::undo(
        &valuation::read(&valuation),
        &undo::Options { dry_run, force },
        label::current_part,
    ) {
        rows.push(&[
            Value::oid(relation),
            Value::integer(counts.inserted),
            Value::integer(counts.updated),
            Value::integer(counts.deleted),
        ]);
    }
    rows
}
