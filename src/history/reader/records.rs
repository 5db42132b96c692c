//! Look-ups of records, wherever they are: in a header, in the journal, or not written yet.

use super::Record;
use crate::history::directory::Fingerprint;
use crate::history::inline_records::{Keys, Locator};
use crate::history::record::UNCOMMITTED;
use crate::history::{Header, Reader, TableId, header, overflow};
use crate::pg::storage::heap::Bound;
use crate::pg::storage::tuple::{Place, Tuple};
use std::collections::BTreeMap;

impl Reader {
    fn journal_record(&self, row: &Tuple) -> Record {
        let part = overflow::part_of(row);
        let position = match row.get(overflow::POSITION).as_integer() {
            UNCOMMITTED => self.position_of(part.transaction),
            position => position,
        };
        Record {
            table: overflow::table_of(row),
            part,
            position,
            body: row.get(overflow::BODY).with_bytes(|body| body.into()),
        }
    }

    /// Shows `visit` the records in a header's `row` whose keys are wanted.
    fn each_inline(&self, row: &Tuple, wanted: Option<Locator>, mut visit: impl FnMut(Record)) {
        let is_wanted =
            |keys: Keys| wanted.is_none_or(|wanted| keys.locators().any(|own| own == wanted));
        let (part, position) = (header::part_of(row), row.get(header::POSITION).as_integer());
        self.note_position(part.transaction, position);
        header::lend_inline(row, |records| {
            for record in records.filter(|record| is_wanted(record.keys)) {
                visit(Record::new(part, position, &record));
            }
        });
    }

    /// The records that have `locator`, from position `from` on, in no order.
    pub(super) fn located(&self, locator: Locator, from: i64) -> Vec<Record> {
        let (cursor, key) = match locator {
            Locator::Key(key) => (&self.by_key, key),
            Locator::Row(key) => (&self.by_row, key),
        };
        let mut records = self.located_outside_journal(locator, from);
        cursor
            .borrow_mut()
            .each([Bound::Equal(key), Bound::AtLeast(from)], |row| {
                records.push(self.journal_record(row));
            });
        records.retain(|record| record.position >= from);
        records
    }

    pub(super) fn located_outside_journal(&self, locator: Locator, from: i64) -> Vec<Record> {
        let mut records = Vec::new();
        for position in self.search(Fingerprint::of(locator), from) {
            self.each_header_at(position, |row| {
                self.each_inline(row, Some(locator), |record| records.push(record));
                true
            });
        }
        let own = self.own_index.range((locator, 0)..(locator, usize::MAX));
        records.extend(own.map(|(_, at)| self.own_records[*at].clone()));
        records
    }

    /// The first row from `row` on that has a record to itself in the journal.
    pub(super) fn next_alone_in_journal(&self, row: u64) -> u64 {
        let bounds = [Bound::AtLeast(row as i64), Bound::AtLeast(i64::MIN)];
        let row_of = |record: &Tuple| record.get(overflow::ROW_KEY).as_integer() as u64;
        self.by_row
            .borrow_mut()
            .first(bounds, row_of)
            .unwrap_or(u64::MAX)
    }

    /// The statements, or notes of reads, that have `key`, in order.
    pub fn with_key(&self, key: i64, from: i64) -> Vec<Record> {
        let mut records = self.located(Locator::Key(key), from);
        records.sort_by_cached_key(Record::order);
        records
    }

    /// Shows `visit` every record of one part, in no order.
    pub fn each_record_of(&self, header: &Header, mut visit: impl FnMut(&Record)) {
        let Header { part, position, .. } = *header;
        self.note_position(part.transaction, position);
        for record in header.inline_records.iter() {
            visit(&Record::new(part, position, &record));
        }
        self.journal
            .cursor(&[overflow::TRANSACTION], &self.snapshot)
            .each([Bound::Equal(part.transaction)], |row| {
                if overflow::part_of(row) == part {
                    visit(&self.journal_record(row));
                }
            });
        let own = self.own_records.iter();
        own.filter(|record| record.part == part).for_each(visit);
    }

    /// Shows `visit` every record of `table`, in no order, and its place if it is in the journal.
    pub fn each_record(&self, table: TableId, visit: impl FnMut(&Record, Option<Place>)) {
        self.each_record_among(&|own| own == table, visit);
    }

    /// The same for all the `wanted` tables, in one pass.
    pub fn each_record_among(
        &self,
        wanted: &dyn Fn(TableId) -> bool,
        mut visit: impl FnMut(&Record, Option<Place>),
    ) {
        let mut offer = |record: &Record| {
            if wanted(record.table) {
                visit(record, None);
            }
        };
        self.own_records.iter().for_each(&mut offer);
        self.transactions.relation.scan(&self.snapshot, |row| {
            if header::tables_of(row).into_iter().any(wanted) {
                self.each_inline(row, None, |record| offer(&record));
            }
            true
        });
        self.each_record_in_journal(wanted, |record, place| visit(record, Some(place)));
    }

    pub fn each_record_in_journal(
        &self,
        wanted: &dyn Fn(TableId) -> bool,
        mut visit: impl FnMut(&Record, Place),
    ) {
        self.journal.relation.scan(&self.snapshot, |row| {
            if wanted(overflow::table_of(row)) {
                visit(&self.journal_record(row), row.place());
            }
            true
        });
    }

    /// About how many bytes the stored records of each table take, with their index entries.
    pub fn stored_bytes(&self) -> BTreeMap<TableId, usize> {
        const OVERHEAD: usize = 64;
        let mut sizes = BTreeMap::new();
        let mut add = |table, bytes| *sizes.entry(table).or_default() += bytes + OVERHEAD;
        self.transactions.relation.scan(&self.snapshot, |row| {
            header::lend_inline(row, |records| {
                records.for_each(|record| add(record.table, record.body.len()));
            });
            true
        });
        self.journal.relation.scan(&self.snapshot, |row| {
            add(
                overflow::table_of(row),
                row.get(overflow::BODY).stored_size(),
            );
            true
        });
        sizes
    }
}
