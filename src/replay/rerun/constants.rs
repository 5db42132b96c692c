//! The constants that a command assigns to rows, as its two runs show them.
//!
//! A routine's variable looks like a constant to its statement. So a value counts only if the run in
//! the hypothetical world assigns it too: to the same row or key, beside the same other columns.

use super::effect::{Effect, RowKey};
use crate::history::definition::Definition;
use crate::history::reader::Record;
use crate::history::shape::Given;
use crate::history::{Cell, Image, Order, Part, Shape, StatementKind, TableId, image};
use crate::past::snapshot::HistorySnapshot;
use crate::pg::Oid;
use crate::pg::backend::error;
use crate::pg::overlay::Assignment;
use crate::pg::storage::tuple::Tuple;
use crate::replay::overwrite::{Overwrite, Written};
use crate::table::TrackedTable;
use rustc_hash::{FxHashMap, FxHashSet};
use std::cell::RefCell;
use std::rc::Rc;

/// An update of one row in a run. Its images have only the columns that it assigns, and the keys.
pub struct Seen {
    table: TableId,
    row: Option<u64>,
    columns: Vec<usize>,
    old: Image,
    new: Image,
}

/// What stands for the same row in both worlds.
#[derive(PartialEq, Eq, Hash)]
enum Name {
    Row(u64),
    /// With the key's place in the list.
    Key(usize, Image),
}

/// What a shape sets.
struct SetList {
    /// Sorted. An upsert and a `MERGE` do not say.
    columns: Option<Vec<usize>>,
    given: Rc<Given>,
}

#[derive(Clone)]
struct Statement {
    order: Order,
    part: Part,
    sets: Rc<SetList>,
}

/// An update, with the columns that it assigned.
type Assigned = (Vec<usize>, Written);

#[derive(Default)]
pub struct Constants {
    /// The roots of the tables that are assigned any.
    pub tables: Vec<Oid>,
    /// The first statement of each shape.
    statements: Vec<(TableId, Statement)>,
    /// The recorded updates of each row, with the row before and after.
    changes: FxHashMap<RowKey, Vec<(Statement, Image, Image)>>,
    /// From the run in the recorded world.
    written: FxHashMap<(TableId, Name), Vec<Assigned>>,
    /// One for each key by which a statement names rows.
    keys: Vec<(TableId, Rc<Given>)>,
}

impl SetList {
    fn of(past: &HistorySnapshot, record: &Record) -> Rc<Self> {
        let id = record.body().shape;
        let load = || {
            let tracked = past.tracked(record.table);
            let Shape {
                command,
                mut writes,
                given,
                ..
            } = Shape::load(id);
            writes.sort_unstable();
            writes.retain(|column| tracked.is_assignable(*column));
            let columns = (command != StatementKind::Mixed).then_some(writes);
            Rc::new(Self {
                columns,
                given: given.into(),
            })
        };
        let known = past.cache::<RefCell<FxHashMap<i64, Rc<Self>>>>();
        Rc::clone(known.borrow_mut().entry(id).or_insert_with(load))
    }

    fn fits(&self, seen: &Seen) -> bool {
        (self.columns.as_ref()).is_none_or(|it| *it == seen.columns)
    }
}

impl Constants {
    /// Of the command that has these records.
    pub fn new(past: &HistorySnapshot, records: &[Record]) -> Self {
        let sets = |record: &Record| SetList::of(past, record);
        let tracked = records.iter().filter(|it| past.table(it.table).is_some());
        let giving = tracked.filter(|it| !sets(it).given.columns.is_empty());
        let tables: FxHashSet<TableId> = giving.map(|it| it.table).collect();
        let tables: FxHashMap<_, _> =
            (tables.into_iter().map(|it| (it, past.tracked(it)))).collect();
        let (mut all, mut shapes) = (Self::default(), FxHashSet::default());
        for record in records {
            error::check_interrupts();
            let Some(tracked) = tables.get(&record.table) else {
                continue;
            };
            let statement = Statement {
                order: record.order(),
                part: record.part,
                sets: sets(record),
            };
            for change in past.changes(record) {
                if let (Some(old), Some(new)) = change.images(&tracked.table) {
                    let own = all.changes.entry((record.table, change.row)).or_default();
                    own.push((statement.clone(), old, new));
                }
            }
            if shapes.insert(record.body().shape) {
                let given = &statement.sets.given;
                let is_known = |(table, it): &(TableId, Rc<Given>)| {
                    *table == record.table && it.key == given.key
                };
                if !given.key.is_empty() && !all.keys.iter().any(is_known) {
                    all.keys.push((record.table, Rc::clone(given)));
                }
                all.statements.push((record.table, statement));
            }
        }
        all.tables = tables.values().map(|it| it.relation).collect();
        all
    }

    pub fn see(&self, leaf: &TrackedTable, assignment: &Assignment) -> Seen {
        let is_assigned = |column: &usize| {
            let number = leaf.fields[*column].as_ref().map(|it| it.attribute.number);
            leaf.is_assignable(*column) && number.is_some_and(|it| assignment.columns.contains(&it))
        };
        let columns: Vec<usize> = (0..leaf.fields.len()).filter(is_assigned).collect();
        let is_key = |column| {
            (self.keys.iter())
                .any(|(table, it)| *table == leaf.table.id && it.key.contains(&column))
        };
        let image = |row: &Tuple| {
            let mut cells = Vec::new();
            for (column, field) in leaf.fields.iter().enumerate() {
                match field
                    .as_ref()
                    .filter(|it| !it.is_excluded && (columns.contains(&column) || is_key(column)))
                {
                    Some(it) => {
                        image::put_value(&mut cells, &it.codec, row.get(it.attribute.number))
                    }
                    None => Cell::Absent.put(&mut cells),
                }
            }
            Image::new(&cells)
        };
        Seen {
            table: leaf.table.id,
            row: assignment.row,
            old: image(assignment.old),
            new: image(assignment.new),
            columns,
        }
    }

    /// The names that a row could go by, each with the key that gives it, if one does.
    fn names<'a>(&'a self, seen: &'a Seen) -> impl Iterator<Item = (&'a [usize], Name)> {
        let keys = (self.keys.iter().enumerate()).filter(|(_, (table, _))| *table == seen.table);
        keys.map(|(at, (_, it))| (&it.key[..], Name::Key(at, it.key_of(&seen.old))))
            .chain(seen.row.map(|row| (&[][..], Name::Row(row))))
    }

    /// Takes what the run in the recorded world assigned.
    pub fn learn(&mut self, updates: Vec<Seen>) {
        for seen in updates {
            error::check_interrupts();
            let changes = (seen.row).and_then(|row| self.changes.get_mut(&(seen.table, row)));
            let is_it = |(statement, old, _): &(Statement, Image, Image)| {
                statement.sets.fits(&seen) && !old.differs_in(&seen.old, &seen.columns)
            };
            let change = changes.and_then(|all| Some(all.remove(all.iter().position(is_it)?)));
            // History has no such update if a trigger skipped the row or it left its partition, and a new row has no number.
            let found = change
                .map(|(statement, _, new)| (statement, new))
                .or_else(|| {
                    let fits =
                        |it: &&(TableId, Statement)| it.0 == seen.table && it.1.sets.fits(&seen);
                    Some((
                        self.statements.iter().find(fits)?.1.clone(),
                        seen.new.clone(),
                    ))
                });
            if let Some((Statement { order, part, sets }, stored)) = found
                && let Some((_, name)) =
                    { self.names(&seen).find(|(key, _)| *key == sets.given.key) }
            {
                let written = Written {
                    order,
                    part,
                    given: Rc::clone(&sets.given),
                    was: seen.old,
                    assigned: seen.new,
                    stored,
                };
                (self.written.entry((seen.table, name)).or_default()).push((seen.columns, written));
            }
        }
    }

    /// The recorded updates that gave `column` what this one of the other run gives it.
    fn alike<'a>(&'a self, seen: &'a Seen, column: usize) -> impl Iterator<Item = &'a Written> {
        let all = (self.names(seen))
            .filter_map(|(_, name)| self.written.get(&(seen.table, name)))
            .flatten();
        all.filter(|(columns, _)| *columns == seen.columns)
            .map(|(_, written)| written)
            .filter(move |it| it.assigned.cell(column) == seen.new.cell(column))
    }

    fn is_write_back(&self, seen: &Seen, column: usize) -> bool {
        let mut all = self.alike(seen, column).peekable();
        all.peek().is_some() && all.all(|it| it.is_write_back(column))
    }

    /// The columns that an update in the hypothetical world writes back.
    pub fn write_backs<'a>(&'a self, seen: &'a Seen) -> impl Iterator<Item = usize> {
        (seen.columns.iter().copied()).filter(|column| self.is_write_back(seen, *column))
    }

    /// Those among the `updates` of the run in the hypothetical world, which had this `effect`.
    pub fn overwrites(
        &self,
        past: &HistorySnapshot,
        updates: &[Seen],
        effect: &Effect,
        ignores_write_backs: bool,
    ) -> Vec<(RowKey, Overwrite)> {
        let (mut all, mut tables) = (Vec::new(), FxHashMap::default());
        for seen in updates {
            error::check_interrupts();
            let Some(key) = seen.row.map(|row| (seen.table, row)) else {
                continue;
            };
            let tracked = &*tables
                .entry(seen.table)
                .or_insert_with(|| past.tracked(seen.table));
            let left = effect.changed.get(&key).and_then(|it| it.new.as_ref());
            let overwrite = |column: usize| {
                let first = self
                    .alike(seen, column)
                    .find(|it| it.given.columns.contains(&column))?;
                // A trigger may have put a value of the row's own in the constant's place.
                let lasts = first.stored.cell(column) == first.assigned.cell(column)
                    || left.is_some_and(|it| it.cell(column) == first.stored.cell(column));
                let differs = (self.alike(seen, column))
                    .all(|it| it.was.cell(column) != seen.old.cell(column));
                let is_left = ignores_write_backs && self.is_write_back(seen, column);
                (left.is_some() && lasts && differs && !is_left)
                    .then(|| first.overwrite(tracked, column, &seen.old))?
            };
            let found = seen.columns.iter().copied().filter_map(overwrite);
            all.extend(found.map(|it| (key, it)));
        }
        all
    }
}
