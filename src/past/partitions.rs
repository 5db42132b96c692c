//! The partitions that came or went with rows. History holds their bounds, and none of those rows.

use crate::history::by_key::departure;
use crate::history::definition::Definition;
use crate::history::reader::Record;
use crate::history::shape::Departure;
use crate::history::{BEGINNING, Change, Image, Order, Reader, Shape, Table, TableId, key};
use crate::pg::backend::transaction;
use crate::pg::{Lock, Relation, Snapshot};
use crate::statement::program::Program;
use crate::table::TrackedTable;
use std::rc::Rc;

struct Move {
    record: Record,
    /// `None` if the bound cannot be evaluated.
    bound: Option<Rc<Program>>,
}

impl Move {
    fn holds(&self, row: &Image) -> bool {
        let constants = self.record.body().constants.unwrap_or_default();
        (self.bound.as_ref())
            .is_some_and(|bound| bound.has_inputs(row) && bound.matches(row, constants))
    }
}

/// Each list is in order.
#[derive(Default)]
pub struct Moves {
    arrivals: Vec<Move>,
    departures: Vec<Move>,
}

/// Whether that has ever happened to the table, so that its inputs are not those that were summed.
pub fn have_moved(table: TableId) -> bool {
    (Shape::all_of(table).iter()).any(|(_, shape)| shape.moves_rows)
}

/// One that knows when a row of a table without the column has left with its partition.
pub fn reader(snapshot: Snapshot) -> Reader {
    Reader::with_departures(snapshot, departures)
}

fn departures(reader: &Reader, table: &Table) -> Vec<departure::Departure> {
    let relation = Relation::try_open(table.relation, Lock::AccessShare);
    let Some(root) = relation.filter(|it| !it.holds_rows()) else {
        return Vec::new();
    };
    let tracked = TrackedTable::new(Rc::new(table.clone()), &root);
    let describe = |it: Move| departure::Departure {
        order: it.record.order(),
        name: (it.record.part.transaction, it.record.order().statement),
        holds: Box::new(move |row| it.holds(row)),
    };
    let moves = Moves::new(reader, &tracked, BEGINNING);
    moves.departures.into_iter().map(describe).collect()
}

impl Moves {
    /// Those from position `from` on.
    pub fn new(reader: &Reader, tracked: &TrackedTable, from: i64) -> Self {
        let (id, mut moves) = (tracked.table.id, Self::default());
        let mut shapes = Shape::all_of(id);
        shapes.retain(|(_, shape)| shape.moves_rows);
        if shapes.is_empty() {
            return moves;
        }
        let mut bounds = vec![None; shapes.len()];
        for record in reader.with_key(key::of_values(id, []), from) {
            let Some(at) = shapes.iter().position(|(id, _)| *id == record.body().shape) else {
                continue;
            };
            let shape = &shapes[at].1;
            let bound = bounds[at].get_or_insert_with(|| {
                let compile = || Rc::new(Program::compile(tracked, shape));
                (shape.is_exact()).then(|| transaction::attempt(compile))?
            });
            let list = match shape.departure {
                Some(Departure::Attached) => &mut moves.arrivals,
                _ => &mut moves.departures,
            };
            list.push(Move {
                record,
                bound: bound.clone(),
            });
        }
        moves
    }

    pub fn has_arrivals(&self) -> bool {
        !self.arrivals.is_empty()
    }

    pub fn has_departures(&self) -> bool {
        !self.departures.is_empty()
    }

    /// Whether it is not known which rows some partition had.
    pub fn are_vague(&self) -> bool {
        (self.arrivals.iter().chain(&self.departures)).any(|it| it.bound.is_none())
    }

    /// Whether a row that stayed as it is until `until` came with a partition before that.
    pub fn brought(&self, row: &Image, until: Order) -> bool {
        (self.arrivals.iter()).any(|it| it.record.order() < until && it.holds(row))
    }

    /// Adds to a row's changes the deletion that its partition's leaving was. Returns whether it left.
    pub fn add_deletions(&self, changes: &mut Vec<Change>) -> bool {
        let count = changes.len();
        for at in (0..count).rev().filter(|_| self.has_departures()) {
            let (change, next) = (&changes[at], changes.get(at + 1));
            // Only an undo can follow, which inserts it again.
            let Some(last) =
                (change.new.as_ref()).filter(|_| next.is_none_or(|it| it.old.is_none()))
            else {
                continue;
            };
            let between = change.order..next.map_or(Order::END, |next| next.order);
            let took_it =
                |it: &&Move| between.contains(&it.record.order()) && it.holds(&last.image);
            if let Some(Move { record, .. }) = self.departures.iter().find(took_it) {
                let deletion = Change {
                    excluded: None,
                    order: record.order(),
                    part: record.part,
                    shape: record.body().shape,
                    version: change.version + 1,
                    old: Some(last.clone()),
                    new: None,
                };
                changes.insert(at + 1, deletion);
            }
        }
        changes.len() > count
    }
}
