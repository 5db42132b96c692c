//! The numbers and byte strings that stored records are made of.

use crate::pg::{Error, State};
use upprov_algebra::leb128;

pub use leb128::write as put_number;

pub fn corrupt() -> ! {
    Error::new(
        State::ERRCODE_DATA_CORRUPTED,
        "a record in upprov's history is malformed",
    )
    .raise()
}

/// Refuses what a later release wrote.
pub fn check_format(what: &str, found: u64, known: u64) {
    if found > known {
        Error::new(
            State::ERRCODE_FEATURE_NOT_SUPPORTED,
            format!("{what} has format version {found}, which is newer than this library"),
        )
        .detail(format!("This library reads versions up to {known}."))
        .hint("Install the release of upprov that wrote it, or a later one.")
        .raise();
    }
}

pub fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    put_number(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

/// The unread rest of a record.
pub struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    #[inline]
    pub fn number(&mut self) -> u64 {
        leb128::read(&mut self.0).unwrap_or_else(|| corrupt())
    }

    #[inline]
    pub fn take(&mut self, length: usize) -> &'a [u8] {
        let (taken, rest) = self.0.split_at_checked(length).unwrap_or_else(|| corrupt());
        self.0 = rest;
        taken
    }

    pub fn array<const N: usize>(&mut self) -> [u8; N] {
        *self.take(N).first_chunk().expect("as many as were taken")
    }

    pub fn bytes(&mut self) -> &'a [u8] {
        let length = self.number() as usize;
        self.take(length)
    }
}
