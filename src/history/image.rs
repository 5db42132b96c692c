//! A row, or a statement's constants, as a sequence of cells.

use super::bytes::{Input, put_number};
use crate::pg::catalog::codec::Codec;
use crate::pg::{Memory, Value};
use std::rc::Rc;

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

/// Appends the cells of `new` that differ from those of `old`.
pub fn put_difference(out: &mut Vec<u8>, old: &[u8], new: &[u8]) {
    let mut end = out.len();
    for (old, new) in cells(old).zip(cells(new)) {
        if old == new {
            Cell::Absent.put(out);
        } else {
            new.put(out);
            end = out.len();
        }
    }
    out.truncate(end);
}

/// A row's values. Two rows are equal when their stored values are.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Image(Rc<[u8]>);

impl Image {
    pub fn new(bytes: &[u8]) -> Self {
        Self(bytes.into())
    }

    pub fn from_cells<'a>(cells: impl IntoIterator<Item = Cell<'a>>) -> Self {
        let mut bytes = Vec::with_capacity(128);
        cells.into_iter().for_each(|cell| cell.put(&mut bytes));
        Self::new(&bytes)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn cells(&self) -> impl Iterator<Item = Cell<'_>> {
        cells(&self.0)
    }

    pub fn cell(&self, column: usize) -> Cell<'_> {
        cell(&self.0, column)
    }

    /// This row with every cell that `patch` has.
    pub fn patched(&self, patch: &[u8]) -> Self {
        let mut patch = cells(patch);
        Self::from_cells(self.cells().map(|own| {
            patch
                .next()
                .filter(|cell| *cell != Cell::Absent)
                .unwrap_or(own)
        }))
    }

    /// The columns in which two rows of one table differ.
    pub fn differences<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = usize> + 'a {
        self.cells()
            .zip(other.cells())
            .enumerate()
            .filter(|(_, (own, other))| own != other)
            .map(|(column, _)| column)
    }

    pub fn differs_in(&self, other: &Self, columns: &[usize]) -> bool {
        self.differences(other)
            .any(|column| columns.contains(&column))
    }
}
