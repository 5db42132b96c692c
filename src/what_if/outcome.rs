//! How one table differs between today and a hypothetical world.

use super::caveat::Kind;
use super::overwrites::Overwrites;
use super::passage::Passage;
use super::passing_versions::PassingVersions;
use crate::history::image::cells;
use crate::history::{Cell, Image, Part, Version};
use crate::pg::storage::rows::Spool;
use crate::table::TrackedTable;
use std::rc::Rc;
use upprov_algebra::Anchor;

/// A row that the hypothesis reached.
pub struct Difference {
    pub row: u64,
    /// The number of its last version, which may be its deletion.
    pub version: u64,
    pub actual: Option<Version>,
    pub hypothetical: Option<Image>,
    /// The transaction that made the hypothetical version, if the table never held it.
    pub made_by: Option<Part>,
}

impl Difference {
    pub fn actual_image(&self) -> Option<&Image> {
        self.actual.as_ref().map(|actual| &actual.image)
    }

    pub fn is_real(&self) -> bool {
        self.actual_image() != self.hypothetical.as_ref()
    }

    /// Whether the row comes, goes, or changes in one of `columns`.
    pub fn touches(&self, columns: &[usize]) -> bool {
        match (self.actual_image(), &self.hypothetical) {
            (Some(actual), Some(hypothetical)) => actual.differs_in(hypothetical, columns),
            _ => self.is_real(),
        }
    }
}

/// A list of differences that can outgrow memory.
pub struct Differences(Spool);

impl Differences {
    pub fn new() -> Self {
        Self(Spool::of_bytes())
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn push(&mut self, difference: &Difference) {
        let part = difference.made_by.unwrap_or(Part::NOBODY);
        let numbers = [
            difference.row,
            difference.version,
            part.transaction as u64,
            part.number.into(),
        ]
        .map(u64::to_ne_bytes);
        let actual = difference.actual.as_ref();
        let parts = [
            Some(numbers.as_flattened()),
            actual.map(|actual| actual.image.bytes()),
            actual.map(|actual| &actual.prov_value[..]),
            difference.hypothetical.as_ref().map(Image::bytes),
        ];
        let mut bytes = Vec::with_capacity(256);
        parts
            .into_iter()
            .for_each(|part| part.map_or(Cell::Null, Cell::Bytes).put(&mut bytes));
        self.0.push_bytes(&bytes);
    }

    pub fn each(&self, mut visit: impl FnMut(Difference)) {
        self.0.each_bytes(|bytes| {
            let mut parts = cells(bytes).map(|cell| {
                if let Cell::Bytes(bytes) = cell {
                    Some(bytes)
                } else {
                    None
                }
            });
            let mut next = || parts.next().flatten();
            let numbers = next().unwrap_or_default().as_chunks::<8>().0;
            let number = |at: usize| u64::from_ne_bytes(numbers[at]);
            visit(Difference {
                row: number(0),
                version: number(1),
                made_by: (number(2) != 0).then(|| Part {
                    transaction: number(2) as i64,
                    number: number(3) as u32,
                }),
                actual: next().zip(next()).map(|(image, prov_value)| Version {
                    image: Image::new(image),
                    prov_value: prov_value.into(),
                }),
                hypothetical: next().map(Image::new),
            });
        });
    }
}

/// What became of one version of a row.
pub enum Verdict {
    Same,
    Differs,
    /// A what-if speaks only of the version that the table holds today.
    NotLive,
}

/// What became of each row that was looked at.
pub struct Verdicts {
    /// Sorted.
    pub rows: Vec<u64>,
    /// For each row, whether it differs, and above that bit the number of its live version.
    states: Vec<u32>,
    /// Those that a re-run left otherwise than the replay did, at any time. Sorted.
    pub overruled: Vec<u64>,
}

impl Verdicts {
    const DELETED: u32 = u32::MAX >> 1;

    pub fn new(rows: Vec<u64>) -> Self {
        Self {
            states: vec![0; rows.len()],
            overruled: Vec::new(),
            rows,
        }
    }

    pub fn set(&mut self, at: usize, difference: &Difference) {
        let version = if difference.actual.is_some() {
            difference.version.min(Self::DELETED.into()) as u32
        } else {
            Self::DELETED
        };
        self.states[at] = version << 1 | u32::from(difference.is_real());
    }

    #[inline]
    pub fn index_of(&self, row: u64) -> Option<usize> {
        self.rows.binary_search(&row).ok()
    }

    #[inline]
    fn state(&self, row: u64) -> Option<u32> {
        Some(self.states[self.index_of(row)?])
    }

    #[inline]
    pub fn differs(&self, row: u64) -> bool {
        self.state(row).is_some_and(|state| state & 1 != 0)
    }

    /// `None` if the row was not reached.
    #[inline]
    pub fn on(&self, anchor: Anchor) -> Option<Verdict> {
        let state = self.state(anchor.row)?;
        let live_version = state >> 1;
        Some(
            if live_version == Self::DELETED || u64::from(live_version) != anchor.version {
                Verdict::NotLive
            } else if state & 1 == 0 {
                Verdict::Same
            } else {
                Verdict::Differs
            },
        )
    }
}

pub struct Outcome {
    pub tracked: Rc<TrackedTable>,
    /// Also the rows that come out the same but whose `prov` shows a path, which an undo drops.
    pub differences: Differences,
    /// The versions on the way that the table never held, where constraints must see them.
    pub passing: PassingVersions,
    pub passage: Passage,
    pub verdicts: Verdicts,
    /// In a survey, each step that wrote otherwise: its position `at`, `tx`, `part` and row `id`.
    pub other_writes: Option<Spool>,
    pub overwrites: Overwrites,
    /// What is wrong with the rows that end up lacking a value.
    pub unconverted: Vec<(Kind, String)>,
}

#[derive(Clone, Copy)]
pub enum Scope<'a> {
    Table(&'a TrackedTable),
    Everything,
    /// The same, and which later transactions would have written otherwise.
    Survey,
    /// Every table, but only to find the transactions that would have failed.
    Failures,
    /// Everything, to be made true: new rows get real numbers.
    Undo,
    /// Every table, but only which rows differ: no values are kept, and no constraints tested.
    Verdicts,
}

impl Scope<'_> {
    pub fn lists_overwrites(self) -> bool {
        matches!(self, Self::Everything | Self::Survey | Self::Undo)
    }
}
