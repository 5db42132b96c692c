//! Records: what one statement did, and the bytes that say so.

use super::bytes::{Input, check_format, put_bytes, put_number};
use super::{Cell, Image, Table, image};
use upprov_algebra::{Anchor, prov_value};

/// The formats of a statement's records, and of a command's notes.
const STATEMENT: u64 = 1;
const NOTE: u64 = 2;
/// That of a statement's record which omits a value.
const OMITTING: u64 = 3;

/// The position before all history.
pub const BEGINNING: i64 = i64::MIN;

/// The position of a record that was written before its transaction had one, and of the current
/// transaction.
pub const UNCOMMITTED: i64 = i64::MAX;

/// The statements that one transaction ran under one label: what a valuation switches.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Part {
    pub transaction: i64,
    pub number: u32,
}

impl Part {
    /// Stands for the transaction where there is none.
    pub const NOBODY: Self = Self {
        transaction: 0,
        number: 0,
    };
}

/// A statement's place in history.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Order {
    /// When its transaction committed. No two have the same position.
    pub position: i64,
    pub statement: u32,
}

impl Order {
    pub const END: Self = Self {
        position: UNCOMMITTED,
        statement: u32::MAX,
    };

    /// Just before the first statement at `position`.
    pub const fn start_of(position: i64) -> Self {
        Self {
            position,
            statement: 0,
        }
    }
}

/// What one statement did, or a piece of it; or else a note about a command.
#[derive(Debug, PartialEq, Eq)]
pub struct Body<'a> {
    /// Stored beside the body.
    pub part: Part,
    /// In a note, a number just after those of its command's statements.
    pub statement: u32,
    /// Only in a note: the first statement that it concerns.
    pub first: Option<u32>,
    /// In a note, its flow or its context.
    pub shape: i64,
    /// How many changed rows this record adds to the statement's count.
    pub rows: u64,
    /// Only in the statement's first record.
    pub constants: Option<&'a [u8]>,
    pub changes: &'a [u8],
}

impl<'a> Body<'a> {
    /// `omits` is whether any of the changes does, with those that are still to be appended.
    pub fn put(&self, out: &mut Vec<u8>, omits: bool) {
        let (format, last) = match self.first {
            Some(first) => (NOTE, first.into()),
            None => (if omits { OMITTING } else { STATEMENT }, self.rows),
        };
        for number in [format, self.statement.into(), self.shape as u64, last] {
            put_number(out, number);
        }
        put_number(
            out,
            self.constants
                .map_or(0, |constants| constants.len() as u64 + 1),
        );
        out.extend_from_slice(self.constants.unwrap_or_default());
        out.extend_from_slice(self.changes);
    }

    pub fn read(part: Part, bytes: &'a [u8]) -> Self {
        let mut input = Input(bytes);
        let format = input.number();
        check_format("a journal record", format, OMITTING);
        let (statement, shape, last) = (input.number(), input.number(), input.number());
        Self {
            part,
            statement: statement as u32,
            first: (format == NOTE).then_some(last as u32),
            shape: shape as i64,
            rows: if format == NOTE { 0 } else { last },
            constants: input
                .number()
                .checked_sub(1)
                .map(|length| input.take(length as usize)),
            changes: input.0,
        }
    }

    pub fn is_note(&self) -> bool {
        self.first.is_some()
    }

    /// As they are stored. Only [`Reader::changes`](super::Reader::changes) has the rows and versions
    /// of a table without the column.
    pub fn changes(&self) -> impl Iterator<Item = StoredChange<'a>> + use<'a> {
        let all = self.changes_with_offsets().map(|(_, change)| change);
        all.filter(|change| change.old.is_some() || change.new.is_some())
    }

    pub(super) fn changes_with_offsets(
        &self,
    ) -> impl Iterator<Item = (usize, StoredChange<'a>)> + use<'a> {
        let (mut input, length) = (Input(self.changes), self.changes.len());
        std::iter::from_fn(move || {
            (!input.0.is_empty()).then(|| (length - input.0.len(), StoredChange::read(&mut input)))
        })
    }

    pub(super) fn change_at(&self, offset: usize) -> StoredChange<'a> {
        StoredChange::read(&mut Input(&self.changes[offset..]))
    }
}

/// One state of a row: its cells, and its `prov` value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StoredVersion<'a> {
    pub cells: &'a [u8],
    pub prov_value: &'a [u8],
}

/// A change to one row. Once stored, an update's new version has only the cells that changed, and
/// a `prov` value only what [`StoredChange::guess_prov_value`] misses. An update *omits* a large value
/// that it left alone: its old cell is absent, and its new one is from [`put_omitted`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StoredChange<'a> {
    pub row: u64,
    /// The number of the version that it makes. A deletion uses one up as well.
    pub version: u64,
    pub old: Option<StoredVersion<'a>>,
    pub new: Option<StoredVersion<'a>>,
}

/// Appends the cell that says how long an omitted value is, if that is known.
pub fn put_omitted(out: &mut Vec<u8>, length: Option<usize>) {
    let mut bytes = Vec::new();
    length.inspect(|length| put_number(&mut bytes, *length as u64));
    Cell::Bytes(&bytes).put(out);
}

impl<'a> StoredChange<'a> {
    /// Appends a change whose new version has all its cells. Returns whether it omits a value.
    pub fn put(&self, out: &mut Vec<u8>, room: &mut Vec<u8>) -> bool {
        let mut omits = false;
        put_number(out, self.row);
        put_number(
            out,
            self.version << 2 | u64::from(self.old.is_some()) << 1 | u64::from(self.new.is_some()),
        );
        if let Some(old) = self.old {
            put_bytes(out, old.cells);
            self.guess_prov_value(room, None);
            put_prov_value(out, old.prov_value, room);
        }
        if let Some(new) = self.new {
            if let Some(old) = self.old {
                room.clear();
                omits = image::put_difference(room, old.cells, new.cells);
            }
            put_bytes(out, if self.old.is_some() { room } else { new.cells });
            self.guess_prov_value(room, Some(self.old.map_or(&[], |old| old.prov_value)));
            put_prov_value(out, new.prov_value, room);
        }
        omits
    }

    /// How a `prov` value most likely begins: the old one with its anchor, and the new one, given the old,
    /// with its anchor and the old path.
    fn guess_prov_value(&self, guess: &mut Vec<u8>, old: Option<&[u8]>) {
        let (row, version) = (self.row, self.version.wrapping_sub(old.is_none().into()));
        guess.clear();
        prov_value::bare(guess, Anchor { row, version });
        guess.extend_from_slice(old.map(prov_value::path_of).unwrap_or_default());
    }

    /// The `prov` values before and after a change that has been stored.
    pub(super) fn prov_values(&self) -> (Option<Vec<u8>>, Option<Vec<u8>>) {
        let complete = |version: StoredVersion, old: Option<&[u8]>| {
            let (mut prov_value, mut stored) = (Vec::with_capacity(32), Input(version.prov_value));
            self.guess_prov_value(&mut prov_value, old);
            prov_value.truncate(stored.number() as usize);
            prov_value.extend_from_slice(stored.0);
            prov_value
        };
        let old = self.old.map(|old| complete(old, None));
        let before = old.as_deref().unwrap_or_default();
        let new = self.new.map(|new| complete(new, Some(before)));
        (old, new)
    }

    fn read(input: &mut Input<'a>) -> Self {
        let (row, tagged) = (input.number(), input.number());
        let mut version = |bit: u64| {
            (tagged & bit != 0).then(|| StoredVersion {
                cells: input.bytes(),
                prov_value: input.bytes(),
            })
        };
        Self {
            row,
            version: tagged >> 2,
            old: version(2),
            new: version(1),
        }
    }

    /// How many columns the table had.
    pub fn width(&self) -> usize {
        (self.old.or(self.new)).map_or(0, |whole| image::cells(whole.cells).count())
    }

    /// The columns whose values it omits, and how long those are.
    pub fn omitted(&self) -> impl Iterator<Item = (usize, Option<usize>)> + use<'a> {
        let [old, new] = [self.old, self.new].map(|own| own.map_or(&[][..], |own| own.cells));
        let pairs = image::cells(new).zip(image::cells(old)).enumerate();
        pairs.filter_map(|(column, pair)| match pair {
            (Cell::Bytes([]), Cell::Absent) => Some((column, None)),
            (Cell::Bytes(length), Cell::Absent) => {
                Some((column, Some(Input(length).number() as usize)))
            }
            _ => None,
        })
    }

    /// The rows before and after, with every column that `table` has by now. The values that it omits
    /// are lost in both: [`Reader::images`](super::Reader::images) finds them.
    pub fn images(&self, table: &Table) -> (Option<Image>, Option<Image>) {
        let old = self.old.map(|old| {
            let lose = |image: Image, (column, length)| image.losing(column, length);
            table.completed(self.row, self.omitted().fold(Image::new(old.cells), lose))
        });
        let patched = |old: &Image, new: &[u8]| {
            if !old.has_lost() {
                return old.patched(new);
            }
            let cells = image::cells(new).enumerate();
            let changed = cells.map(|(at, own)| if old.is_lost(at) { Cell::Absent } else { own });
            old.patched(Image::from_cells(changed).bytes())
        };
        let new = self.new.map(|new| match &old {
            Some(old) if table.converted_width() == 0 => patched(old, new.cells),
            Some(old) => table.reconvert(self.row, old, patched(old, new.cells), self.width()),
            None => table.complete(self.row, new.cells),
        });
        (old, new)
    }
}

/// Appends, as one string of bytes, how much of `guess` is right and then the rest of `prov_value`.
fn put_prov_value(out: &mut Vec<u8>, prov_value: &[u8], guess: &[u8]) {
    // Below 128, the count is a number of one byte.
    let pairs = prov_value.iter().zip(guess).take(127);
    let right = pairs.take_while(|(own, guessed)| own == guessed).count();
    put_number(out, (1 + prov_value.len() - right) as u64);
    out.push(right as u8);
    out.extend_from_slice(&prov_value[right..]);
}

#[derive(Clone, Debug)]
pub struct Version {
    pub image: Image,
    pub prov_value: Vec<u8>,
}

impl Version {
    pub fn stored(&self) -> StoredVersion<'_> {
        StoredVersion {
            cells: self.image.bytes(),
            prov_value: &self.prov_value,
        }
    }
}

/// A change to one row, as readers see it.
#[derive(Clone, Debug)]
pub struct Change {
    pub order: Order,
    pub part: Part,
    pub shape: i64,
    pub version: u64,
    pub old: Option<Version>,
    pub new: Option<Version>,
    /// The excluded columns that it changed. `None` if the row moved, so that this is not known.
    pub excluded: Option<Vec<usize>>,
}

impl Change {
    pub fn old_image(&self) -> Option<&Image> {
        self.old.as_ref().map(|old| &old.image)
    }

    pub fn new_image(&self) -> Option<&Image> {
        self.new.as_ref().map(|new| &new.image)
    }
}

/// The key under which the changes to `row` are indexed, when they share a record with its neighbours'.
pub fn block_key(row: u64) -> i64 {
    -1 - (row / 256) as i64
}
