//! All that a command did to tracked tables, without the versions on the way.

use crate::history::by_key::mark;
use crate::history::reader::Record;
use crate::history::{Image, TableId, Version};
use crate::past::snapshot::HistorySnapshot;
use crate::pg::Oid;
use crate::pg::backend::error;
use crate::pg::overlay::{Report, RowId};
use crate::pg::storage::tuple::Tuple;
use crate::table::TrackedTable;
use std::collections::BTreeMap;

pub type RowKey = (TableId, u64);

#[derive(Clone)]
pub struct Inserted {
    pub table: TableId,
    /// Known once it is seen to correspond to a row of history.
    pub row: Option<u64>,
    pub image: Image,
}

pub struct Changed {
    /// It has a `prov` value only if it is the live row of a table with that column.
    pub old: Version,
    pub new: Option<Image>,
}

/// Its images lack the values of dropped columns.
#[derive(Default)]
pub struct Effect {
    pub changed: BTreeMap<RowKey, Changed>,
    /// In the order of their insertion.
    pub inserted: Vec<Inserted>,
}

impl Effect {
    pub fn recorded(past: &HistorySnapshot, records: &[Record]) -> Self {
        let mut changes = Vec::new();
        for record in records.iter().filter(|own| past.table(own.table).is_some()) {
            let turns = record.body().changes().map(|stored| mark::turn_of(&stored));
            let own = past.changes(record).into_iter().zip(turns);
            changes.extend(own.map(|(change, turn)| (record.table, change, turn)));
        }
        // A row that moves to another partition is deleted and inserted, under one version.
        changes.sort_by_key(|(_, change, _)| (change.row, change.version, change.old.is_none()));
        let (mut effect, mut tables) = (Self::default(), BTreeMap::new());
        let mut rows: Vec<_> = changes.chunk_by(|a, b| a.1.row == b.1.row).collect();
        rows.sort_by_key(|same| same[0].2);
        for same in rows {
            error::check_interrupts();
            let ((id, first, _), (_, last, _)) = (&same[0], &same[same.len() - 1]);
            let table = &tables.entry(*id).or_insert_with(|| past.tracked(*id)).table;
            let images = |change| past.reader.images(table, change, records[0].position);
            let new = images(last).1.map(|new| table.visible(&new));
            match images(first).0 {
                Some(old) => {
                    let old = Version {
                        image: table.visible(&old),
                        prov_value: Vec::new(),
                    };
                    effect
                        .changed
                        .insert((*id, first.row), Changed { old, new });
                }
                None => effect.inserted.extend(new.map(|image| Inserted {
                    table: *id,
                    row: Some(first.row),
                    image,
                })),
            }
        }
        effect
    }

    pub fn of_run(report: &Report) -> Self {
        let read = |(leaf, tuple): (Oid, &Tuple)| {
            let leaf = TrackedTable::of(leaf).expect("a run writes only tracked tables");
            let (image, prov_value) = (leaf.image(tuple), leaf.stored_prov_value(tuple));
            (leaf.table.id, Version { image, prov_value })
        };
        let mut effect = Self::default();
        report.each_written(|written| {
            error::check_interrupts();
            match (written.row, written.old.map(read), written.new.map(read)) {
                (RowId::Old(row), Some((table, old)), new) => {
                    let new = new.map(|(_, new)| new.image);
                    effect.changed.insert((table, row), Changed { old, new });
                }
                (_, _, new) => effect.inserted.extend(new.map(|(table, new)| Inserted {
                    table,
                    row: None,
                    image: new.image,
                })),
            }
        });
        effect
    }

    /// Whether both leave the same rows, in whichever order they inserted them.
    pub fn equals(&self, other: &Self) -> bool {
        self.real_changes().eq(other.real_changes()) && self.new_rows() == other.new_rows()
    }

    /// The same, in one table.
    pub fn equals_in(&self, other: &Self, table: TableId) -> bool {
        let changes = |own| Self::real_changes(own).filter(|(row, _)| row.0 == table);
        let new_rows = |own| Self::new_rows(own).into_iter().filter(|row| row.0 == table);
        changes(self).eq(changes(other)) && new_rows(self).eq(new_rows(other))
    }

    /// With repeats.
    pub fn tables(&self) -> impl Iterator<Item = TableId> {
        (self.changed.keys().map(|row| row.0)).chain(self.inserted.iter().map(|row| row.table))
    }

    fn real_changes(&self) -> impl Iterator<Item = (&RowKey, &Option<Image>)> {
        let all = self.changed.iter();
        all.filter(|(_, change)| change.new.as_ref() != Some(&change.old.image))
            .map(|(row, change)| (row, &change.new))
    }

    fn new_rows(&self) -> Vec<(TableId, &Image)> {
        let mut all: Vec<_> = (self.inserted.iter().map(|own| (own.table, &own.image))).collect();
        all.sort_unstable();
        all
    }
}
