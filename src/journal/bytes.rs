//! The numbers and byte strings that stored records are made of.

use crate::pg::{Error, State};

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

/// Appends `number` in LEB128.
#[inline]
pub fn put_number(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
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
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.take(1)[0];
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return number;
            }
        }
        corrupt()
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
