//! Functions that return a table as it might have been, or as it was, and the one that makes it so.

use super::{MAX_VERSIONS, OrRaise, table_of, valuation};
use crate::capture::label;
use crate::engine::archive::{self, Archive};
use crate::engine::hypothesis::Hypothesis;
use crate::engine::progress::Progress;
use crate::engine::what_if::caveat;
use crate::engine::what_if::study::{Scope, Study};
use crate::engine::{annotated, live, past, undo};
use crate::journal::{Image, Layout};
use crate::pg::call::{Call, sql_functions};
use crate::pg::rows::{RowBuilder, Sink};
use crate::pg::types::{Element, Jsonb, Timestamp};
use crate::pg::{Lock, Relation, Snapshot, Value, scratch};
use std::rc::Rc;
use upprov_algebra::{Naive, Normal};

sql_functions![
    prov_what_if,
    prov_diff,
    prov_annotated,
    prov_as_of,
    prov_caveats,
    prov_undo
];

/// A question about one table, and the rows of its answer.
struct Question<'c> {
    archive: Archive,
    layout: Rc<Layout>,
    builder: RowBuilder,
    rows: Sink<'c>,
}

impl<'c> Question<'c> {
    fn new(call: Call<'c>, table: Element) -> Self {
        let (archive, layout) = Archive::about(table_of(table));
        let builder = RowBuilder::new(&Relation::open(layout.relation, Lock::AlreadyHeld));
        Self {
            archive,
            layout,
            builder,
            rows: call.rows(),
        }
    }

    fn study(&self, valuation: &Jsonb) -> Study {
        let hypothesis = Hypothesis::strict(&self.archive, &valuation::booleans(valuation));
        let study = Study::run(
            &self.archive,
            &hypothesis,
            Scope::Table(&self.layout),
            &mut Progress::silent(),
        );
        caveat::warn(&study.caveats, self.layout.relation);
        study
    }

    fn push(&self, image: &Image, stamp: Option<&[u8]>) {
        scratch(|memory| {
            self.rows.push(
                &self
                    .builder
                    .complete(memory, self.layout.values(memory, image, stamp)),
            )
        });
    }

    fn push_live_rows_except(&self, is_left_out: impl Fn(u64) -> bool) {
        live::each(&self.layout, self.archive.snapshot(), |leaf, row| {
            if leaf
                .anchor(row)
                .is_some_and(|anchor| is_left_out(anchor.row))
            {
                return;
            }
            let is_whole = leaf.relation == self.layout.relation
                && self.builder.keeps_stored_rows()
                && self.rows.push_stored(row);
            if !is_whole {
                self.push(&leaf.image(row), Some(&leaf.stamp(row)));
            }
        });
    }
}

fn prov_what_if<'c>(call: Call<'c>, table: Element, valuation: Jsonb) -> Sink<'c> {
    let question = Question::new(call, table);
    let study = question.study(&valuation);
    let outcome = study.outcome(question.layout.table.id);
    question
        .push_live_rows_except(|row| outcome.is_some_and(|outcome| outcome.verdicts.differs(row)));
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
    if let Some(outcome) = question.study(&valuation).outcome(question.layout.table.id) {
        outcome.differences.each(|difference| {
            let change = match (&difference.actual, &difference.hypothetical) {
                _ if !difference.is_real() => return,
                (None, _) => "insert",
                (_, None) => "delete",
                _ => "update",
            };
            scratch(|memory| {
                let composite = |image: &Image, stamp: Option<&[u8]>| {
                    let values = question.layout.values(memory, image, stamp);
                    question.builder.composite(memory, values)
                };
                let actual = Value::optional(difference.actual.as_ref(), |actual| {
                    composite(&actual.image, Some(&actual.stamp))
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
    let emit = |image: &Image, annotation: Result<upprov_algebra::Expr, _>| {
        question.push(image, Some(&annotation.or_raise().to_stored()))
    };
    let construction = if normal_form {
        annotated::relation::<Normal>
    } else {
        annotated::relation::<Naive>
    };
    construction(
        &question.archive,
        Rc::clone(&question.layout),
        MAX_VERSIONS.get(),
        &emit,
    );
    question.rows
}

fn prov_as_of<'c>(call: Call<'c>, table: Element, Timestamp(moment): Timestamp) -> Sink<'c> {
    let question = Question::new(call, table);
    let changed = past::changed_since(&question.archive, &question.layout, moment, |version| {
        question.push(&version.image, Some(&version.stamp))
    });
    question.push_live_rows_except(|row| changed.binary_search(&row).is_ok());
    question.rows
}

fn prov_caveats<'c>(call: Call<'c>, valuation: Jsonb) -> Sink<'c> {
    let (rows, archive) = (call.rows(), Archive::new(Snapshot::active()));
    let hypothesis = Hypothesis::strict(&archive, &valuation::booleans(&valuation));
    let study = Study::run(
        &archive,
        &hypothesis,
        Scope::Everything,
        &mut Progress::silent(),
    );
    let may_see = |caveat: &&caveat::Caveat| {
        caveat.relation.is_none()
            || caveat
                .relation
                .into_iter()
                .chain(caveat.referenced)
                .any(archive::may_read)
    };
    let memory = call.memory();
    for caveat in study.caveats.iter().filter(may_see) {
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

fn prov_undo<'c>(call: Call<'c>, valuation: Jsonb, dry_run: bool, force: bool) -> Sink<'c> {
    let rows = call.rows();
    for (relation, counts) in undo::undo(
        &valuation::booleans(&valuation),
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
