//! Text on its way to the server, which refuses what the database cannot hold.

use super::text::{UTF8, palloc_c_string, read_c_string, unescape};
use super::unguarded;
use crate::pg::{Error, State, scratch};
use pgrx::pg_sys;
use std::borrow::Cow;
use std::ffi::{c_char, c_int};

pub(in crate::pg) fn checked_for_server(text: &str) -> Cow<'_, [u8]> {
    if text.contains('\0') {
        Error::new(
            State::ERRCODE_CHARACTER_NOT_IN_REPERTOIRE,
            "text cannot hold a zero byte",
        )
        .raise();
    }
    let encoding = unguarded::GetDatabaseEncoding();
    if text.is_ascii() || encoding == UTF8 {
        return Cow::Borrowed(text.as_bytes());
    }
    let (mut bytes, mut at) = (unescape(text), 0);
    // Shortening a text can cut an escaped character in two.
    while at < bytes.len() {
        let rest = &bytes[at..];
        // SAFETY: reads that many bytes.
        at += unsafe {
            pg_sys::pg_encoding_verifymbstr(encoding, rest.as_ptr().cast(), rest.len() as c_int)
        } as usize;
        if let Some(stray) = bytes.get_mut(at) {
            *stray = b'?';
        }
    }
    Cow::Owned(bytes)
}

pub(in crate::pg) fn c_string(text: &str) -> *mut c_char {
    palloc_c_string(&checked_for_server(text))
}

pub fn quote_name(name: &str) -> String {
    // SAFETY: takes and returns a C string.
    scratch(|_| unsafe { read_c_string(pg_sys::quote_identifier(c_string(name))) })
        .unwrap_or_default()
}

pub fn quote_literal(text: &str) -> String {
    // SAFETY: takes and returns a C string.
    scratch(|_| unsafe { read_c_string(pg_sys::quote_literal_cstr(c_string(text))) })
        .unwrap_or_default()
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Keyword {
    /// It names no table or column, unless it is quoted or follows a dot.
    Reserved,
    Unreserved,
}

pub fn keyword(word: &str) -> Option<Keyword> {
    // SAFETY: takes a C string, and returns an index into the categories, or -1.
    scratch(|_| unsafe {
        let at = pg_sys::ScanKeywordLookup(c_string(word), &raw const pg_sys::ScanKeywords);
        let categories = (&raw const pg_sys::ScanKeywordCategories).cast::<u8>();
        Some(
            match u32::from(*categories.add(usize::try_from(at).ok()?)) {
                pg_sys::UNRESERVED_KEYWORD | pg_sys::COL_NAME_KEYWORD => Keyword::Unreserved,
                _ => Keyword::Reserved,
            },
        )
    })
}
