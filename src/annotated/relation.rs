//! The paper's annotated relation, and anchors written out.
//!
//! Each row is walked alone to learn which tuples each statement moves. The rules are then applied
//! to the set of all tuples, so that equal rows merge as they do in the paper.

use super::choices;
use crate::history::undos::Subject;
use crate::history::{BEGINNING, Change, Image, Order, Part};
use crate::past::lost;
use crate::past::row_set::RowSet;
use crate::past::snapshot::HistorySnapshot;
use crate::pg::backend::error;
use crate::pg::{Error, State};
use crate::replay::anchors;
use crate::replay::annotations::{Annotations, Symbols, Variables};
use crate::replay::timeline::Timeline;
use crate::replay::walk::walk;
use crate::replay::watcher::{CaveatCause, Step, Watcher};
use crate::table::{TrackedTable, scan};
use rustc_hash::FxHashMap;
use std::hash::BuildHasher;
use std::rc::Rc;
use upprov_algebra::rules::{self, Annotated, Move};
use upprov_algebra::{Anchor, Expr, Normal, Symbolic, UpdateStructure};
use xxhash_rust::xxh3::Xxh3DefaultBuilder;

/// The most moves that one row's versions, and all rows', may make.
const ROW_MOVES: usize = 1_000_000;
const TABLE_MOVES: usize = 10_000_000;

/// Each row's annotations are thrown away after its walk, so an arena this large is started anew.
const SCRATCH_NODES: usize = 1_000_000;

/// A tuple, and the row that it is kept apart for, or 0. Where equal rows fared differently, as
/// under a by-effect statement, they cannot share their history.
type Tuple = (Image, u64);

fn digest(image: &Image) -> u64 {
    Xxh3DefaultBuilder.hash_one(image)
}

fn too_large(message: String, hint: &str) -> ! {
    Error::new(State::ERRCODE_PROGRAM_LIMIT_EXCEEDED, message)
        .hint(format!(
            "prov_what_if and prov_eval have no such limit.{hint}"
        ))
        .raise()
}

/// Notes one row's moves, within the limits.
struct Recorder {
    max_versions: usize,
    moves: Vec<(Step, Move<Image>)>,
    is_irregular: bool,
    by_effect: Option<Part>,
    /// A column that a statement could read, and whose value is lost.
    lost: Option<usize>,
}

impl Recorder {
    fn new(max_versions: usize) -> Self {
        Self {
            max_versions,
            moves: Vec::new(),
            is_irregular: false,
            by_effect: None,
            lost: None,
        }
    }
}

impl Watcher for Recorder {
    const THOROUGH: bool = true;

    fn moved(&mut self, step: Step, moves: &[Move<Image>], _: Option<&Image>, exact: bool) {
        self.is_irregular |= !exact;
        self.moves
            .extend(moves.iter().map(|one| (step, one.clone())));
        if self.moves.len() > ROW_MOVES {
            too_large(
                format!(
                    "the versions of row#{} change more than {ROW_MOVES} times",
                    step.row
                ),
                "",
            );
        }
    }

    fn doubt(&mut self, step: Step, doubt: CaveatCause) {
        self.is_irregular |= matches!(doubt, CaveatCause::Gap);
        if matches!(doubt, CaveatCause::ByEffect(_)) {
            self.by_effect.get_or_insert(step.part);
        } else if let CaveatCause::Lost(column) = doubt {
            self.lost = Some(column);
        }
    }

    fn apart<V>(&mut self, step: Step, versions: &FxHashMap<Image, V>, _: Option<&Image>) {
        if versions.len() > self.max_versions {
            too_large(
                format!(
                    "row#{} has more than {} possible versions",
                    step.row, self.max_versions
                ),
                " The setting upprov.max_versions raises it.",
            );
        }
    }
}

fn warn_of_by_effect(past: &HistorySnapshot, table: &str, part: Part) {
    Error::new(
        State::ERRCODE_WARNING,
        format!("the history of table \"{table}\" holds a by-effect statement"),
    )
    .detail(format!(
        "Transaction {} has one. Its recorded change is applied to every version of the same row.",
        past.reader.name(part)
    ))
    .hint("prov_caveats tells whether it matters to a given valuation.")
    .warn();
}

/// Returns whether there was cause to.
fn warn_of_ignored_write_backs(
    past: &HistorySnapshot,
    table: impl FnOnce() -> Rc<TrackedTable>,
) -> bool {
    let undos = past
        .undos()
        .iter()
        .filter(|undo| undo.ignores_write_backs());
    let headers: Vec<_> = undos
        .filter_map(|undo| past.reader.header(undo.by))
        .collect();
    let tracked = (!headers.is_empty()).then(table);
    let concerns =
        |it: &Rc<TrackedTable>| headers.iter().find(|own| own.tables.contains(&it.table.id));
    let Some((header, tracked)) = tracked.as_ref().and_then(concerns).zip(tracked.as_ref()) else {
        return false;
    };
    let (name, undo) = (tracked.table.name(), past.reader.name(header.part));
    let message = format!("the history of table \"{name}\" holds an undo that ignored write-backs");
    Error::new(State::ERRCODE_WARNING, message)
        .detail(format!(
            "Write-backs count as they do today, whatever a valuation says of {undo}."
        ))
        .hint("prov_what_if is exact for every valuation.")
        .warn();
    true
}

/// The annotation of an anchored version in `structure`, with a warning if it may be inexact
/// and the caller has not been `warned` yet.
pub fn evaluate<S: UpdateStructure>(
    past: &HistorySnapshot,
    structure: S,
    variables: &dyn Variables<S>,
    anchor: Anchor,
    max_versions: usize,
    warned: &mut bool,
) -> (S, S::Value) {
    let mut recorder = Recorder::new(max_versions);
    let result = anchors::annotation(past, structure, variables, anchor, &mut recorder);
    if let Some(part) = recorder.by_effect
        && !std::mem::replace(warned, true)
    {
        warn_of_by_effect(past, &anchors::table_of(past, anchor).table.name(), part);
    } else if let Some(column) = recorder.lost
        && !std::mem::replace(warned, true)
    {
        lost::warn(&anchors::table_of(past, anchor).table, anchor.row, column);
    } else if !*warned && past.undos().iter().any(|undo| !undo.choices.is_empty()) {
        *warned = choices::warn(past, &anchors::table_of(past, anchor).table);
    }
    *warned = *warned || warn_of_ignored_write_backs(past, || anchors::table_of(past, anchor));
    result
}

pub fn expand(
    past: &HistorySnapshot,
    anchor: Anchor,
    max_versions: usize,
    warned: &mut bool,
) -> Result<Expr, upprov_algebra::Error> {
    let (normal, root) = evaluate(
        past,
        Normal::default(),
        &Symbols(past),
        anchor,
        max_versions,
        warned,
    );
    normal.0.export(root)
}

/// The rows that have history, sorted. Warns if a by-effect statement is among it.
fn rows_with_history(timeline: &Timeline) -> Vec<u64> {
    let (mut rows, mut by_effect) = (RowSet::default(), None);
    timeline
        .past
        .reader
        .each_record(timeline.tracked.table.id, |record, _| {
            let body = record.body();
            if !body.is_note() && !timeline.shape(body.shape).shape.is_exact() {
                by_effect.get_or_insert(body.part);
            }
            rows.extend(
                timeline
                    .past
                    .changes(record)
                    .iter()
                    .map(|change| change.row),
            );
        });
    if let Some(part) = by_effect {
        warn_of_by_effect(timeline.past, &timeline.tracked.table.name(), part);
    }
    rows.into_sorted()
}

/// The input tuples with their rows, and all moves in the order of history.
#[derive(Default)]
struct Script {
    inputs: Vec<(Tuple, u64)>,
    moves: Vec<(Step, Move<Tuple>)>,
}

fn script<S: Symbolic>(timeline: &Timeline, rows: &[u64], max_versions: usize) -> Script {
    let (symbols, mut script) = (Symbols(timeline.past), Script::default());
    let fresh = || Annotations::new(S::default(), &symbols, timeline.past.undos(), Order::END);
    let (mut annotations, mut warned) = (fresh(), false);
    for row in rows {
        if annotations.structure.arena().size() > SCRATCH_NODES {
            annotations = fresh();
        }
        let (changes, mut recorder) = (timeline.history(*row), Recorder::new(max_versions));
        walk(
            timeline,
            &mut annotations,
            *row,
            &changes,
            Order::END,
            &mut recorder,
        );
        let (table, olds) = (
            &timeline.tracked.table,
            changes.iter().filter_map(Change::old_image),
        );
        if let Some(column) = recorder.lost.or_else(|| lost::first_in(table, olds))
            && !std::mem::replace(&mut warned, true)
        {
            lost::warn(table, *row, column);
        }
        let tuple = |image: Image| (image, if recorder.is_irregular { *row } else { 0 });
        if let Some(input) = changes.first().and_then(Change::old_image) {
            script.inputs.push((tuple(input.clone()), *row));
        }
        for (step, one) in recorder.moves {
            let (source, target) = (one.source.map(tuple), one.target.map(tuple));
            script.moves.push((step, Move { source, target }));
        }
        if script.moves.len() > TABLE_MOVES {
            too_large(
                format!(
                    "the versions of the rows of table \"{}\" change more than {TABLE_MOVES} times",
                    timeline.tracked.table.name()
                ),
                "",
            );
        }
    }
    script.moves.sort_by_key(|(step, _)| step.order);
    script
}

/// Shows `emit` each distinct tuple whose annotation is not 0.
pub fn relation<S: Symbolic>(
    past: &HistorySnapshot,
    tracked: Rc<TrackedTable>,
    max_versions: usize,
    emit: &dyn Fn(&Image, Result<Expr, upprov_algebra::Error>),
) {
    warn_of_ignored_write_backs(past, || Rc::clone(&tracked));
    let timeline = Timeline::new(past, tracked, BEGINNING);
    let (tracked, rows) = (&timeline.tracked, rows_with_history(&timeline));
    choices::warn(past, &tracked.table);
    let mut script = script::<S>(&timeline, &rows, max_versions);

    // A row without history needs no memory, unless it equals another tuple.
    let each_untouched = |visit: &mut dyn FnMut(u64, Image)| {
        scan::each(tracked, past.snapshot(), |leaf, tuple| {
            if let Some(anchor) = leaf
                .anchor(&past.reader, tuple)
                .filter(|anchor| rows.binary_search(&anchor.row).is_err())
            {
                visit(anchor.row, leaf.image(tuple));
            }
        });
    };
    let tuples = script
        .inputs
        .iter()
        .map(|(tuple, _)| tuple)
        .chain(script.moves.iter().flat_map(|(_, one)| &one.target));
    let mut digests: Vec<u64> = tuples
        .map(|(image, _)| digest(&tracked.table.visible(image)))
        .collect();
    each_untouched(&mut |_, image| digests.push(digest(&image)));
    digests.sort_unstable();
    each_untouched(&mut |row, image| {
        let digest = digest(&image);
        if digests.get(digests.partition_point(|other| *other < digest) + 1) == Some(&digest) {
            script.inputs.push(((image, 0), row));
        } else {
            emit(&image, Ok(Expr::var(past.row_variable(row))));
        }
    });

    let symbols = Symbols(past);
    let mut annotations = Annotations::new(S::default(), &symbols, past.undos(), Order::END);
    let inputs: Vec<_> = script
        .inputs
        .into_iter()
        .map(|(tuple, row)| (tuple, annotations.of(Subject::Row(row))))
        .collect();
    let mut relation: Annotated<Tuple, S> = merged(&mut annotations.structure, inputs);
    for statement in script.moves.chunk_by(|(a, _), (b, _)| a.order == b.order) {
        error::check_interrupts();
        let Step { part, order, .. } = statement[0].0;
        let p = annotations.statement(part, order.statement);
        // The insertion of a row that was itself undone has an annotation of its own.
        let mut groups: FxHashMap<_, Vec<Move<Tuple>>> = FxHashMap::default();
        for (step, one) in statement {
            let p = match one.source {
                None => annotations.insertion(step.row, p),
                Some(_) => p,
            };
            groups.entry(p).or_default().push(one.clone());
        }
        for (p, moves) in &mut groups {
            rules::apply(&mut annotations.structure, &mut relation, moves, p);
        }
    }
    let visible = relation
        .into_iter()
        .map(|((image, _), annotation)| (tracked.table.visible(&image), annotation));
    for (image, annotation) in merged(&mut annotations.structure, visible) {
        error::check_interrupts();
        emit(&image, annotations.structure.arena().export(annotation));
    }
}

/// Equal tuples become one, with the sum of their annotations.
fn merged<T: std::hash::Hash + Eq, S: UpdateStructure>(
    structure: &mut S,
    tuples: impl IntoIterator<Item = (T, S::Value)>,
) -> Annotated<T, S> {
    let mut terms: FxHashMap<T, Vec<S::Value>> = FxHashMap::default();
    for (tuple, annotation) in tuples {
        terms.entry(tuple).or_default().push(annotation);
    }
    terms
        .into_iter()
        .map(|(tuple, terms)| (tuple, structure.sum(&terms)))
        .collect()
}
