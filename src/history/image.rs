//! A row, or a statement's constants, as a sequence of cells.

use super::bytes::{Input, put_number};
use crate::pg::catalog::codec::Codec;
use crate::pg::{Memory, Value};
use std::cell::OnceCell;
use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::rc::Rc;
use xxhash_rust::xxh3::xxh3_128;

/// A row or a value with this many bytes is hashed by way of a digest.
const DIGESTED: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Cell<'a> {
    Null,
    /// In a row, a dropped column. In a difference between rows, one that did not change.
    Absent,
    Bytes(&'a [u8]),
}

impl Cell<'_> {
    #[inline]
    pub fn put(self, out: &mut Vec<u8>) {
        match self {
            Cell::Null => out.push(0),
            Cell::Absent => out.push(1),
            Cell::Bytes(bytes) => {
                put_number(out, bytes.len() as u64 + 2);
                out.extend_from_slice(bytes);
            }
        }
    }

    pub fn decode<'m>(self, memory: Memory<'m>, codec: &Codec) -> Value<'m> {
        match self {
            Cell::Bytes(bytes) => codec.decode(memory, bytes),
            Cell::Null | Cell::Absent => Value::NULL,
        }
    }
}

#[inline]
pub fn put_value(out: &mut Vec<u8>, codec: &Codec, value: Value) {
    match value.present() {
        Some(value) => codec.encode(value, |bytes| Cell::Bytes(bytes).put(out)),
        None => Cell::Null.put(out),
    }
}

pub fn cells(bytes: &[u8]) -> impl Iterator<Item = Cell<'_>> {
    let mut input = Input(bytes);
    std::iter::from_fn(move || {
        (!input.0.is_empty()).then(|| match input.number() {
            0 => Cell::Null,
            1 => Cell::Absent,
            length => Cell::Bytes(input.take(length as usize - 2)),
        })
    })
}

/// The cell at `index`; absent past the end.
pub fn cell(bytes: &[u8], index: usize) -> Cell<'_> {
    cells(bytes).nth(index).unwrap_or(Cell::Absent)
}

/// Appends the cells of `new` that differ from those of `old`. Returns whether `old` lacks any of those.
pub fn put_difference(out: &mut Vec<u8>, old: &[u8], new: &[u8]) -> bool {
    let (mut end, mut lacks) = (out.len(), false);
    for (old, new) in cells(old).zip(cells(new)) {
        if old == new {
            Cell::Absent.put(out);
        } else {
            new.put(out);
            end = out.len();
            lacks |= old == Cell::Absent;
        }
    }
    out.truncate(end);
    lacks
}

/// A value that many versions of a row have.
#[derive(Debug)]
struct Shared {
    bytes: Box<[u8]>,
    digest: u128,
}

/// A cell that a record leaves out, since its large value did not change.
#[derive(Clone, Debug)]
struct Omitted {
    column: usize,
    /// Of its bytes, if the writer could tell.
    length: Option<usize>,
    value: Option<Rc<Shared>>,
    /// Whether that is missing, or only a guess.
    is_lost: bool,
}

impl Omitted {
    fn cell(&self) -> Cell<'_> {
        (self.value.as_ref()).map_or(Cell::Absent, |value| Cell::Bytes(&value.bytes))
    }

    fn gave(&self, cell: Cell) -> bool {
        match (self.cell(), cell) {
            (Cell::Bytes(own), Cell::Bytes(other)) => std::ptr::eq(own, other),
            (own, other) => own == other,
        }
    }
}

#[derive(Debug)]
struct Split {
    /// The omitted ones are absent here.
    cells: Box<[u8]>,
    omitted: Vec<Omitted>,
    whole: OnceCell<Box<[u8]>>,
}

#[derive(Clone, Debug)]
enum Form {
    Whole(Rc<[u8]>),
    Split(Rc<Split>),
}

/// A row's values. Two rows are equal when their stored values are.
#[derive(Clone, Debug)]
pub struct Image(Form);

impl Image {
    pub fn new(bytes: &[u8]) -> Self {
        Self(Form::Whole(bytes.into()))
    }

    fn split(cells: &[u8], omitted: Vec<Omitted>) -> Self {
        if omitted.is_empty() {
            return Self::new(cells);
        }
        Self(Form::Split(Rc::new(Split {
            cells: cells.into(),
            omitted,
            whole: OnceCell::new(),
        })))
    }

    #[inline]
    fn parts(&self) -> (&[u8], &[Omitted]) {
        match &self.0 {
            Form::Whole(cells) => (cells, &[]),
            Form::Split(split) => (&split.cells, &split.omitted),
        }
    }

    fn omitted(&self, column: usize) -> Option<&Omitted> {
        self.parts().1.iter().find(|own| own.column == column)
    }

    pub fn from_cells<'a>(cells: impl IntoIterator<Item = Cell<'a>>) -> Self {
        let mut bytes = Vec::with_capacity(128);
        cells.into_iter().for_each(|cell| cell.put(&mut bytes));
        Self::new(&bytes)
    }

    /// The same for cells that may come from the same columns of `sources`. Their shared values are
    /// not copied, and their lost ones stay lost.
    pub fn derived<'a>(sources: &[&Self], cells: impl IntoIterator<Item = Cell<'a>>) -> Self {
        if sources.iter().all(|source| source.parts().1.is_empty()) {
            return Self::from_cells(cells);
        }
        let (mut bytes, mut omitted) = (Vec::with_capacity(128), Vec::new());
        for (column, cell) in cells.into_iter().enumerate() {
            let mut all = sources.iter().filter_map(|source| source.omitted(column));
            let same = all.find(|own| own.gave(cell));
            same.map_or(cell, |_| Cell::Absent).put(&mut bytes);
            omitted.extend(same.cloned());
        }
        Self::split(&bytes, omitted)
    }

    /// This copies its shared values, and keeps that copy.
    pub fn bytes(&self) -> &[u8] {
        match &self.0 {
            Form::Whole(cells) => cells,
            Form::Split(split) => split.whole.get_or_init(|| {
                let mut bytes = Vec::new();
                self.cells().for_each(|cell| cell.put(&mut bytes));
                bytes.into()
            }),
        }
    }

    /// The bytes that it shares with no other version.
    pub fn own_size(&self) -> usize {
        self.parts().0.len()
    }

    /// With those that it does.
    pub fn size(&self) -> usize {
        let shared = self.parts().1.iter().flat_map(|own| &own.value);
        self.own_size() + shared.map(|value| value.bytes.len()).sum::<usize>()
    }

    #[inline]
    pub fn cells(&self) -> impl Iterator<Item = Cell<'_>> {
        (cells(self.parts().0).enumerate()).map(|(column, own)| self.or_omitted(column, own))
    }

    pub fn cell(&self, column: usize) -> Cell<'_> {
        self.or_omitted(column, cell(self.parts().0, column))
    }

    #[inline]
    fn or_omitted<'a>(&'a self, column: usize, own: Cell<'a>) -> Cell<'a> {
        match own {
            Cell::Absent => self.omitted(column).map_or(own, Omitted::cell),
            _ => own,
        }
    }

    /// The columns whose values were left out of a record and have not been found, or not for sure.
    pub fn lost(&self) -> impl Iterator<Item = usize> {
        (self.parts().1.iter()).filter_map(|own| own.is_lost.then_some(own.column))
    }

    pub fn has_lost(&self) -> bool {
        self.lost().next().is_some()
    }

    pub fn is_lost(&self, column: usize) -> bool {
        self.omitted(column).is_some_and(|own| own.is_lost)
    }

    fn with_omitted(&self, new: Omitted) -> Self {
        let (cells, omitted) = self.parts();
        let others = omitted.iter().filter(|own| own.column != new.column);
        let others: Vec<Omitted> = others.cloned().collect();
        Self::split(cells, [others, vec![new]].concat())
    }

    /// Counts an absent cell as lost.
    pub(super) fn losing(&self, column: usize, length: Option<usize>) -> Self {
        self.with_omitted(Omitted {
            column,
            length,
            value: None,
            is_lost: true,
        })
    }

    /// With the value of `source` in a lost column. It stays lost unless that `is_sure` and fits.
    pub(super) fn finding(&self, column: usize, source: &Self, is_sure: bool) -> Self {
        let (Some(own), Cell::Bytes(bytes)) = (self.omitted(column), source.cell(column)) else {
            return self.clone();
        };
        let shared = source.omitted(column).and_then(|it| it.value.clone());
        let copy = || {
            let (bytes, digest) = (bytes.into(), xxh3_128(bytes));
            Rc::new(Shared { bytes, digest })
        };
        let fits = own.length.is_none_or(|length| length == bytes.len());
        self.with_omitted(Omitted {
            value: Some(shared.unwrap_or_else(copy)),
            is_lost: !is_sure || !fits || source.is_lost(column),
            ..*own
        })
    }

    /// This row with every cell that `patch` has.
    pub fn patched(&self, patch: &[u8]) -> Self {
        let mut patch = cells(patch);
        let cells = self.cells().map(|own| {
            patch
                .next()
                .filter(|cell| *cell != Cell::Absent)
                .unwrap_or(own)
        });
        Self::derived(&[self], cells)
    }

    /// This row without the values of `columns`.
    pub fn without(&self, columns: &[usize]) -> Self {
        let kept = |(at, cell)| {
            if columns.contains(&at) {
                Cell::Absent
            } else {
                cell
            }
        };
        Self::derived(&[self], self.cells().enumerate().map(kept))
    }

    /// The columns in which two rows of one table differ.
    pub fn differences<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = usize> + 'a {
        self.cells()
            .zip(other.cells())
            .enumerate()
            .filter(|(_, (own, other))| !is_same(*own, *other))
            .map(|(column, _)| column)
    }

    pub fn differs_in(&self, other: &Self, columns: &[usize]) -> bool {
        self.differences(other)
            .any(|column| columns.contains(&column))
    }
}

/// A shared value need not be read.
#[inline]
fn is_same(one: Cell, other: Cell) -> bool {
    matches!((one, other), (Cell::Bytes(one), Cell::Bytes(other)) if std::ptr::eq(one, other))
        || one == other
}

impl PartialEq for Image {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        match (&self.0, &other.0) {
            (Form::Whole(own), Form::Whole(other)) => own == other,
            _ => {
                self.differences(other).next().is_none()
                    && self.cells().count() == other.cells().count()
            }
        }
    }
}

impl Eq for Image {}

impl Hash for Image {
    fn hash<H: Hasher>(&self, state: &mut H) {
        if self.size() < DIGESTED && self.bytes().len() < DIGESTED {
            return self.bytes().hash(state);
        }
        for (column, cell) in self.cells().enumerate() {
            match (cell, self.omitted(column).and_then(|it| it.value.as_ref())) {
                (Cell::Bytes(bytes), shared) if bytes.len() >= DIGESTED => {
                    (shared.map_or_else(|| xxh3_128(bytes), |it| it.digest)).hash(state)
                }
                _ => cell.hash(state),
            }
        }
    }
}

impl Ord for Image {
    fn cmp(&self, other: &Self) -> Ordering {
        self.bytes().cmp(other.bytes())
    }
}

impl PartialOrd for Image {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}
