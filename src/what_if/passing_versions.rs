//! The versions that rows would have had on the way, and that their table never held.

use crate::history::{Image, Part};
use crate::pg::storage::rows::Spool;

/// A statement, by its part and its number there.
pub type Statement = (Part, u32);

pub struct PassingVersion {
    pub row: u64,
    pub image: Image,
    pub made_by: Statement,
    pub ended_by: Statement,
}

/// A list of them that can outgrow memory.
pub struct PassingVersions(Spool);

impl PassingVersions {
    pub fn new() -> Self {
        Self(Spool::of_bytes())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn push(&mut self, version: &PassingVersion) {
        let mut bytes = version.row.to_ne_bytes().to_vec();
        for (part, statement) in [version.made_by, version.ended_by] {
            let numbers = [
                part.transaction as u64,
                part.number.into(),
                statement.into(),
            ];
            bytes.extend(numbers.map(u64::to_ne_bytes).as_flattened());
        }
        bytes.extend(version.image.bytes());
        self.0.push_bytes(&bytes);
    }

    pub fn each(&self, mut visit: impl FnMut(PassingVersion)) {
        self.0.each_bytes(|bytes| {
            let (numbers, image) = bytes.split_at(7 * 8);
            let number = |at: usize| u64::from_ne_bytes(numbers.as_chunks().0[at]);
            let statement = |at: usize| {
                let part = Part {
                    transaction: number(at) as i64,
                    number: number(at + 1) as u32,
                };
                (part, number(at + 2) as u32)
            };
            visit(PassingVersion {
                row: number(0),
                image: Image::new(image),
                made_by: statement(1),
                ended_by: statement(4),
            });
        });
    }
}
