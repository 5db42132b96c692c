//! Finds single live rows for a reader of history: by a unique index, or else by one scan for all.

use super::TrackedTable;
use crate::history::reader::LiveRows;
use crate::history::{Cell, Image, Reader, Table, TableId};
use crate::pg::storage::tuple::{Place, Tuple};
use crate::pg::{Lock, Oid, Relation, catalog, scratch};
use rustc_hash::FxHashMap;
use std::cell::{OnceCell, RefCell};
use std::rc::Rc;

struct Leaf {
    tracked: TrackedTable,
    /// With its columns.
    index: Option<(Oid, Vec<usize>)>,
    /// Each row's place, in order of its number or, without the column, of its slot.
    places: OnceCell<Vec<(u64, Place)>>,
}

struct Leaves {
    all: Vec<Leaf>,
    /// Where the last row was, and so the next may be.
    last: std::cell::Cell<usize>,
}

#[derive(Default)]
pub struct Finder(RefCell<FxHashMap<TableId, Rc<Leaves>>>);

impl Leaves {
    fn of(table: &Table) -> Self {
        let shared = Rc::new(table.clone());
        let describe = |relation: Relation| {
            let tracked = TrackedTable::new(Rc::clone(&shared), &relation);
            let index = relation.unique_index().and_then(|(index, numbers)| {
                let columns = numbers.iter().map(|it| Some(tracked.column_at(*it)?.0));
                Some((index, columns.collect::<Option<_>>()?))
            });
            Leaf {
                tracked,
                index,
                places: OnceCell::new(),
            }
        };
        let members = catalog::family(table.relation, Lock::AccessShare).into_iter();
        let members = members.map(|oid| Relation::open(oid, Lock::AlreadyHeld));
        Self {
            all: members.filter(Relation::holds_rows).map(describe).collect(),
            last: 0.into(),
        }
    }
}

impl Leaf {
    /// Shows `visit` the rows that could be `row`, whose last version in history is `last`.
    fn each_like(&self, reader: &Reader, row: u64, last: &Image, visit: impl FnMut(&Tuple)) {
        let (tracked, table) = (&self.tracked, &self.tracked.table);
        let relation = Relation::open(tracked.relation, Lock::AccessShare);
        let is_known = |column: &usize| matches!(last.cell(*column), Cell::Bytes(_));
        if let Some((index, columns)) = &self.index
            && columns.iter().all(is_known)
            && let Some(index) = Relation::try_open(*index, Lock::AccessShare)
        {
            let cells = last.cells().enumerate();
            let key = cells.map(|(at, own)| {
                if columns.contains(&at) {
                    own
                } else {
                    Cell::Null
                }
            });
            let key = Image::from_cells(key);
            return scratch(|memory| {
                let values = tracked.values(memory, &key, None);
                relation.find(&index, &reader.snapshot, &values, visit)
            });
        }
        let places = self.places.get_or_init(|| self.scan(&relation, reader));
        let wanted = match &table.key {
            Some(key) => key.file(&table.first_rows, last.bytes()).slot,
            None => row,
        };
        let found: Vec<_> = (places[places.partition_point(|own| own.0 < wanted)..].iter())
            .take_while(|own| own.0 == wanted)
            .map(|own| (tracked.relation, own.1))
            .collect();
        scratch(|_| relation.fetch(&found, &reader.snapshot, visit));
    }

    fn scan(&self, relation: &Relation, reader: &Reader) -> Vec<(u64, Place)> {
        let mut places = Vec::new();
        relation.scan(&reader.snapshot, |row| {
            let name = match self.tracked.identity {
                Some(own) => (own.anchor(row).filter(|it| it.version > 0)).map(|it| it.row),
                None => self.tracked.filing(row).map(|filing| filing.slot),
            };
            places.extend(name.map(|name| (name, row.place())));
            true
        });
        places.sort_by_key(|own| own.0);
        places
    }
}

impl LiveRows for Finder {
    fn find(&self, reader: &Reader, table: &Table, row: u64, last: &Image) -> Option<(u64, Image)> {
        let new = || Rc::new(Leaves::of(table));
        let leaves = Rc::clone(self.0.borrow_mut().entry(table.id).or_insert_with(new));
        let (first, count) = (leaves.last.get(), leaves.all.len());
        (first..count).chain(0..first).find_map(|at| {
            let (leaf, mut found) = (&leaves.all[at], None);
            leaf.each_like(reader, row, last, |tuple| {
                if let Some(anchor) = leaf
                    .tracked
                    .anchor(reader, tuple)
                    .filter(|it| it.row == row)
                {
                    found = Some((anchor.version, leaf.tracked.image(tuple)));
                    leaves.last.set(at);
                }
            });
            found
        })
    }
}
