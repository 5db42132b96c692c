//! What excluded columns hold in any world: today's values, or in a row that is gone their defaults.

use super::snapshot::HistorySnapshot;
use crate::history::{Cell, Image, Reader, image};
use crate::pg::backend::transaction;
use crate::pg::catalog::codec::Encoding;
use crate::pg::catalog::{Volatility, session};
use crate::pg::expr::node::Kind;
use crate::pg::modify::result_relation::{Executor, ResultRelation};
use crate::pg::storage::rows::RowBuilder;
use crate::pg::storage::spi;
use crate::pg::storage::tuple::{Place, Tuple};
use crate::pg::{Lock, Node, Relation, Value, scratch};
use crate::statement::replayable;
use crate::table::tracked::Field;
use crate::table::{TrackedTable, scan};
use pgrx::pg_sys::{BYTEAOID, NUMERICOID, UUIDOID};
use rustc_hash::FxHashMap;
use std::cell::OnceCell;
use std::rc::Rc;

struct Leaf {
    tracked: TrackedTable,
    key: Option<Relation>,
    rows: ResultRelation,
}

pub struct Today {
    tracked: Rc<TrackedTable>,
    reader: Rc<Reader>,
    root: Relation,
    leaves: Vec<Leaf>,
    /// Neighbouring rows tend to share one.
    last_leaf: usize,
    /// Where no primary key finds them: the leaf and place of the rows that were looked for.
    places: FxHashMap<u64, Option<(usize, Place)>>,
    generator: OnceCell<RowBuilder>,
}

impl Today {
    /// `None` unless the table has an excluded column.
    pub fn of(past: &HistorySnapshot, tracked: &Rc<TrackedTable>) -> Option<Self> {
        tracked.excluded_fields().next()?;
        let executor = Executor::new(past.snapshot());
        let open = |(relation, tracked): (Relation, TrackedTable)| {
            let rows = ResultRelation::without_triggers(&executor, relation);
            let key = (rows.primary_key()).filter(|key| tracked.records_all(key.key_columns()));
            Leaf { tracked, key, rows }
        };
        Some(Self {
            tracked: Rc::clone(tracked),
            reader: Rc::clone(&past.reader),
            root: Relation::open(tracked.relation, Lock::AccessShare),
            leaves: (scan::leaves(tracked, Lock::AccessShare)
                .into_iter()
                .map(open))
            .collect(),
            last_leaf: 0,
            places: FxHashMap::default(),
            generator: OnceCell::new(),
        })
    }

    /// False once a table without the column has lost its key.
    pub fn tells_rows_apart(&self) -> bool {
        let key = self.root.identifying_columns();
        self.tracked.table.key.is_none() || key.is_some_and(|it| self.tracked.records_all(&it.0))
    }

    /// Names the rows that will be asked for, so that one scan serves all that need one.
    pub fn expect(&mut self, rows: impl IntoIterator<Item = u64>) {
        if self.leaves.iter().all(|leaf| leaf.key.is_some()) {
            return;
        }
        let known = self.places.len();
        for row in rows {
            self.tracked.look_out_for(&self.reader, row);
            self.places.entry(row).or_default();
        }
        let is_needed = self.places.len() > known;
        for (at, leaf) in self.leaves.iter().enumerate() {
            if is_needed && leaf.key.is_none() {
                leaf.rows.relation.scan(&self.reader.snapshot, |tuple| {
                    let anchor = leaf.tracked.known_anchor(&self.reader, tuple);
                    if let Some(place) = anchor.and_then(|it| self.places.get_mut(&it.row)) {
                        *place = Some((at, tuple.place()));
                    }
                    true
                });
            }
        }
    }

    /// The excluded cells of an expected row, of which `actual` is today's version. All other
    /// cells are absent.
    pub fn find(&mut self, row: u64, actual: &Image) -> Option<Image> {
        let read = |leaf: &Leaf, tuple: &Tuple| leaf.tracked.excluded_cells(tuple);
        if let Some(Some((at, place))) = self.places.get(&row) {
            let leaf = &self.leaves[*at];
            return Some(leaf.rows.read(*place, |tuple| read(leaf, tuple)));
        }
        for at in (self.last_leaf..self.leaves.len()).chain(0..self.last_leaf) {
            let (leaf, mut found) = (&self.leaves[at], None);
            let Some(key) = &leaf.key else { continue };
            scratch(|memory| {
                let values = leaf.tracked.values(memory, actual, None);
                leaf.rows.find(key, &values, |tuple| {
                    let anchor = leaf.tracked.anchor(&self.reader, tuple);
                    found = (anchor.is_some_and(|it| it.row == row)).then(|| read(leaf, tuple));
                })
            });
            if found.is_some() {
                self.last_leaf = at;
                return found;
            }
        }
        None
    }

    /// The same for a row that has changed at position `from` or later.
    pub fn find_changed(&mut self, row: u64, from: i64) -> Option<Image> {
        let last = self.reader.history(&self.tracked.table, row, from).pop()?;
        self.find(row, last.new_image()?)
    }

    /// The excluded cells of a row that comes back. One is absent if no default may fill it, or,
    /// unless the row is `for_real`, if evaluating the default could leave a trace.
    pub fn defaults(&self, for_real: bool) -> Image {
        self.with_each(|out, field| {
            scratch(|memory| {
                let default = self.as_owner(|| match field.attribute.is_generated() {
                    true => None,
                    false => self.root.default_of(memory, &field.attribute),
                });
                let value = match default {
                    Some(it) if for_real => Some(self.as_owner(|| it.evaluate_alone())),
                    Some(it) if leaves_no_trace(it) => {
                        transaction::attempt(|| self.as_owner(|| it.evaluate_alone()))
                    }
                    None if !field.attribute.not_null => return Cell::Null.put(out),
                    _ => None,
                };
                match value {
                    Some(value) => image::put_value(out, &field.codec, value),
                    None => Cell::Absent.put(out),
                }
            })
        })
    }

    /// The excluded cells of a row that is gone, for a command that does not read them. They only
    /// have to get past `NOT NULL` and unique indexes.
    pub fn stand_ins(&self, row: u64) -> Image {
        let (text, bytes) = (row.to_string(), u128::from(row).to_le_bytes());
        self.with_each(|out, field| {
            let cell = match (field.codec.encoding, field.codec.base_type()) {
                _ if !field.attribute.not_null => Cell::Null,
                (Encoding::Utf8, _) => Cell::Bytes(text.as_bytes()),
                (Encoding::Raw, BYTEAOID | UUIDOID) => Cell::Bytes(&bytes),
                (Encoding::Integer, _) => Cell::Bytes(&[]),
                (_, NUMERICOID) => {
                    return scratch(|memory| {
                        image::put_value(out, &field.codec, Value::parse(memory, NUMERICOID, "0"))
                    });
                }
                _ => Cell::Null,
            };
            cell.put(out)
        })
    }

    /// `version` with these excluded cells.
    pub fn join(&self, version: &Image, cells: &Image) -> Image {
        self.tracked.table.visible(version).patched(cells.bytes())
    }

    /// The same for a version that is not today's, whose generated columns follow from the others.
    pub fn complete(&self, version: &Image, cells: &Image) -> Image {
        let joined = self.join(version, cells);
        let is_generated = |field: &Field| field.attribute.is_stored_generated;
        let mut excluded = self.tracked.excluded_fields();
        if !excluded.any(|(_, field)| is_generated(field)) {
            return joined;
        }
        let new = || self.as_owner(|| RowBuilder::generating(&self.root));
        let generator = self.generator.get_or_init(new);
        let generate = || {
            scratch(|memory| {
                let values = self.tracked.values(memory, &joined, None);
                let values = generator.complete(memory, values);
                self.with_each(|out, field| match is_generated(field) {
                    true => {
                        let value = values[field.attribute.number as usize - 1];
                        image::put_value(out, &field.codec, value)
                    }
                    false => Cell::Absent.put(out),
                })
            })
        };
        match transaction::attempt(|| self.as_owner(generate)) {
            Some(generated) => joined.patched(generated.bytes()),
            None => joined,
        }
    }

    /// An image with what `put` gives for each excluded column, and nothing else.
    fn with_each(&self, mut put: impl FnMut(&mut Vec<u8>, &Field)) -> Image {
        let mut cells = Vec::new();
        for field in &self.tracked.fields {
            match field.as_ref().filter(|field| field.is_excluded) {
                Some(field) => put(&mut cells, field),
                None => Cell::Absent.put(&mut cells),
            }
        }
        Image::new(&cells)
    }

    fn as_owner<R>(&self, body: impl FnOnce() -> R) -> R {
        spi::refuse_stand_ins(self.root.owner());
        session::as_owner(self.root.owner(), body)
    }
}

/// Whether a row that comes back has lost anything: a generated column can be computed again.
pub fn lost_columns(tracked: &TrackedTable) -> Option<String> {
    let lost = (tracked.excluded_fields()).filter(|(_, field)| !field.attribute.is_generated());
    let names: Vec<String> = (lost.map(|(_, it)| format!("\"{}\"", it.attribute.name))).collect();
    match &names[..] {
        [] => None,
        [only] => Some(format!("excluded column {only}")),
        _ => Some(format!("excluded columns {}", names.join(", "))),
    }
}

fn leaves_no_trace(default: Node) -> bool {
    let mut is_harmless = true;
    default.walk(&mut |node| {
        is_harmless &= node.kind() != Kind::Other
            && node.functions().into_iter().all(|function| {
                replayable::check_origin(function).is_ok()
                    && (function.volatility() != Volatility::Volatile
                        || replayable::only_draws(function))
            });
    });
    is_harmless
}
