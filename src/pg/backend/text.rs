//! Text between Rust, which holds UTF-8, and the database, which may not.
//!
//! A byte that UTF-8 cannot carry there and back is *escaped*: it becomes one of the last 128
//! private-use characters, which no other server encoding has. So no text is refused or damaged.

use super::unguarded;
use crate::pg::scratch;
use pgrx::pg_sys;
use std::borrow::Cow;
use std::ffi::{CStr, c_char, c_int};

pub(super) const UTF8: c_int = pg_sys::pg_enc::PG_UTF8 as c_int;
const SQL_ASCII: c_int = pg_sys::pg_enc::PG_SQL_ASCII as c_int;

/// A byte of 128 or more is escaped as the character this much further on.
const ESCAPES: u32 = 0x10_ff00;

/// Whether the database's text is stored in history as it is.
pub fn database_is_utf8() -> bool {
    matches!(unguarded::GetDatabaseEncoding(), UTF8 | SQL_ASCII)
}

fn escape(bytes: &[u8]) -> impl Iterator<Item = char> {
    bytes.iter().filter_map(|byte| match byte.is_ascii() {
        true => Some(char::from(*byte)),
        false => char::from_u32(ESCAPES + u32::from(*byte)),
    })
}

fn is_escape(character: char) -> bool {
    u32::from(character) >= ESCAPES + 128
}

/// Converts up to the first character that has no equivalent. Also returns how many bytes that took.
fn convert_prefix(bytes: &[u8], from: c_int, to: c_int) -> (Vec<u8>, usize) {
    const GROWTH: usize = pg_sys::MAX_CONVERSION_GROWTH as usize;
    // SAFETY: the conversion takes no more than fits the buffer, and ends it with a zero.
    unsafe {
        let conversion = pg_sys::FindDefaultConversionProc(from, to);
        if conversion == pg_sys::InvalidOid {
            return (Vec::new(), 0);
        }
        let room = c_int::try_from(bytes.len() * GROWTH + 1).unwrap_or(c_int::MAX);
        let mut buffer = vec![0_u8; room as usize];
        let (source, target) = (bytes.as_ptr().cast_mut(), buffer.as_mut_ptr());
        let length = bytes.len() as c_int;
        let used = pg_sys::pg_do_encoding_conversion_buf(
            conversion, from, to, source, length, target, room, true,
        );
        buffer.truncate(CStr::from_ptr(target.cast()).count_bytes());
        (buffer, used as usize)
    }
}

/// A string as history stores it. In a `SQL_ASCII` database that is any bytes.
pub fn to_utf8(server: &[u8]) -> Cow<'_, [u8]> {
    if server.is_ascii() || database_is_utf8() {
        return Cow::Borrowed(server);
    }
    let encoding = unguarded::GetDatabaseEncoding();
    let (converted, used) = convert_prefix(server, encoding, UTF8);
    // Some encodings have two characters for one of Unicode's.
    if used == server.len() && convert_prefix(&converted, UTF8, encoding).0 == server {
        return Cow::Owned(converted);
    }
    Cow::Owned(escape(server).collect::<String>().into())
}

/// The reverse of [`to_utf8`].
pub fn to_server(stored: &[u8]) -> Cow<'_, [u8]> {
    if stored.is_ascii() || database_is_utf8() {
        return Cow::Borrowed(stored);
    }
    let bytes = unescape(&String::from_utf8_lossy(stored));
    // SAFETY: reads that many bytes. They may come from a database of another encoding.
    unsafe { pg_sys::pg_verifymbstr(bytes.as_ptr().cast(), bytes.len() as c_int, false) };
    Cow::Owned(bytes)
}

/// In a database that is not in UTF-8, the bytes that `text` stands for.
pub(super) fn unescape(text: &str) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(text.len());
    for piece in text.split_inclusive(is_escape) {
        let plain = piece.trim_end_matches(is_escape);
        if plain.is_ascii() || database_is_utf8() {
            bytes.extend(plain.as_bytes());
        } else {
            // SAFETY: reads that many bytes, and returns a new C string.
            scratch(|_| unsafe {
                let converted = pg_sys::pg_any_to_server(
                    palloc_c_string(plain.as_bytes()),
                    plain.len() as c_int,
                    UTF8,
                );
                bytes.extend(CStr::from_ptr(converted).to_bytes());
            });
        }
        bytes.extend(piece[plain.len()..].chars().map(|escape| escape as u8));
    }
    bytes
}

/// For messages, which must not fail: what either side's encoding may lack becomes `?`.
pub(in crate::pg) fn to_server_lossy(text: &str) -> Vec<u8> {
    let encoding = unguarded::GetDatabaseEncoding();
    if text.is_ascii() || encoding == UTF8 {
        return text.into();
    }
    let text = text.replace(is_escape, "?");
    if encoding == SQL_ASCII {
        return text.into();
    }
    let (mut rest, mut result) = (text.as_bytes(), Vec::new());
    while !rest.is_empty() {
        let (converted, used) = convert_prefix(rest, UTF8, encoding);
        result.extend(converted);
        rest = &rest[used..];
        if let Some(first) = rest.first() {
            result.push(if first.is_ascii() { *first } else { b'?' });
            rest = &rest[first.leading_ones().max(1) as usize..];
        }
    }
    result
}

/// `text` with U+FFFD in place of what was escaped in a `SQL_ASCII` database.
pub fn lossy(text: &str) -> String {
    match unguarded::GetDatabaseEncoding() {
        SQL_ASCII => String::from_utf8_lossy(&unescape(text)).into_owned(),
        _ => text.into(),
    }
}

pub(in crate::pg) fn string_from_server(bytes: &[u8]) -> String {
    if bytes.is_ascii() || unguarded::GetDatabaseEncoding() != SQL_ASCII {
        return String::from_utf8_lossy(&to_utf8(bytes)).into_owned();
    }
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            match is_escape(character) {
                true => text.extend(escape(character.encode_utf8(&mut [0; 4]).as_bytes())),
                false => text.push(character),
            }
        }
        text.extend(escape(chunk.invalid()));
    }
    text
}

/// # Safety
/// `pointer` is null or a C string.
pub(in crate::pg) unsafe fn read_c_string(pointer: *const c_char) -> Option<String> {
    // SAFETY: as for this function.
    (!pointer.is_null()).then(|| string_from_server(unsafe { CStr::from_ptr(pointer) }.to_bytes()))
}

/// # Safety
/// As for [`read_c_string`].
#[inline]
pub(in crate::pg) unsafe fn read_unless_empty(pointer: *const c_char) -> Option<String> {
    // SAFETY: as for this function.
    unsafe {
        pointer
            .as_ref()
            .filter(|first| **first != 0)
            .and_then(|_| read_c_string(pointer))
    }
}

pub(in crate::pg) fn palloc_c_string(bytes: &[u8]) -> *mut c_char {
    // SAFETY: the allocation has room for the bytes and the terminator.
    unsafe {
        let copy = pg_sys::palloc(bytes.len() + 1).cast::<u8>();
        copy.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
        copy.add(bytes.len()).write(0);
        copy.cast()
    }
}
