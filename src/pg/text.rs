//! Text between Rust, which holds UTF-8, and the database, which may not.

use super::{Error, State, unguarded};
use pgrx::pg_sys;
use std::borrow::Cow;
use std::ffi::{CStr, c_char, c_int};

const UTF8: c_int = pg_sys::pg_enc::PG_UTF8 as c_int;

/// Whether the database's text passes to and from UTF-8 unchanged.
pub fn database_is_utf8() -> bool {
    let encoding = unguarded::GetDatabaseEncoding();
    encoding == UTF8 || encoding == pg_sys::pg_enc::PG_SQL_ASCII as c_int
}

type Conversion = unsafe fn(*const c_char, c_int, c_int) -> *mut c_char;

fn convert(bytes: &[u8], conversion: Conversion) -> Cow<'_, [u8]> {
    if bytes.is_ascii() || database_is_utf8() {
        return Cow::Borrowed(bytes);
    }
    // SAFETY: a conversion reads `len` bytes, and returns them or a new C string.
    unsafe {
        let converted = conversion(bytes.as_ptr().cast(), bytes.len() as c_int, UTF8);
        if converted.cast_const() == bytes.as_ptr().cast() {
            return Cow::Borrowed(bytes);
        }
        let owned = CStr::from_ptr(converted).to_bytes().to_vec();
        pg_sys::pfree(converted.cast());
        Cow::Owned(owned)
    }
}

pub fn to_utf8(server: &[u8]) -> Cow<'_, [u8]> {
    convert(server, pg_sys::pg_server_to_any)
}

pub fn to_server(utf8: &[u8]) -> Cow<'_, [u8]> {
    convert(utf8, pg_sys::pg_any_to_server)
}

/// For messages, which must not fail: what the database's encoding lacks becomes `?`.
pub(super) fn to_server_lossy(text: &str) -> Vec<u8> {
    if text.is_ascii() || database_is_utf8() {
        return text.into();
    }
    let mut rest = text.as_bytes();
    let mut result = Vec::new();
    // SAFETY: the buffer has the room that the conversion asks for, and it stops before a
    // character that it cannot convert.
    unsafe {
        let encoding = pg_sys::GetDatabaseEncoding();
        let conversion = pg_sys::FindDefaultConversionProc(UTF8, encoding);
        let mut buffer = vec![0_u8; rest.len() * 4 + 1];
        while conversion != pg_sys::InvalidOid && !rest.is_empty() {
            let (source, target) = (rest.as_ptr().cast_mut(), buffer.as_mut_ptr());
            let (length, room) = (rest.len() as c_int, buffer.len() as c_int);
            let used = pg_sys::pg_do_encoding_conversion_buf(
                conversion, UTF8, encoding, source, length, target, room, true,
            );
            result.extend(CStr::from_ptr(buffer.as_ptr().cast()).to_bytes());
            rest = &rest[used as usize..];
            if let Some(first) = rest.first() {
                result.push(b'?');
                rest = &rest[first.leading_ones().max(1) as usize..];
            }
        }
    }
    result
}

pub(super) fn string_from_server(bytes: &[u8]) -> String {
    String::from_utf8(to_utf8(bytes).into_owned())
        .unwrap_or_else(|invalid| String::from_utf8_lossy(invalid.as_bytes()).into_owned())
}

/// # Safety
/// `pointer` is null or a C string.
pub(super) unsafe fn read_c_string(pointer: *const c_char) -> Option<String> {
    // SAFETY: as for this function.
    (!pointer.is_null()).then(|| string_from_server(unsafe { CStr::from_ptr(pointer) }.to_bytes()))
}

/// # Safety
/// As for [`read_c_string`].
#[inline]
pub(super) unsafe fn read_unless_empty(pointer: *const c_char) -> Option<String> {
    // SAFETY: as for this function.
    unsafe {
        pointer
            .as_ref()
            .filter(|first| **first != 0)
            .and_then(|_| read_c_string(pointer))
    }
}

pub(super) fn palloc_c_string(bytes: &[u8]) -> *mut c_char {
    // SAFETY: the allocation has room for the bytes and the terminator.
    unsafe {
        let copy = pg_sys::palloc(bytes.len() + 1).cast::<u8>();
        copy.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
        copy.add(bytes.len()).write(0);
        copy.cast()
    }
}

pub(super) fn checked_for_server(text: &str) -> Cow<'_, [u8]> {
    if text.contains('\0') {
        Error::new(
            State::ERRCODE_CHARACTER_NOT_IN_REPERTOIRE,
            "text cannot hold a zero byte",
        )
        .raise();
    }
    to_server(text.as_bytes())
}

pub(super) fn c_string(text: &str) -> *mut c_char {
    palloc_c_string(&checked_for_server(text))
}

pub fn quote_name(name: &str) -> String {
    // SAFETY: takes and returns a C string.
    super::scratch(|| unsafe { read_c_string(pg_sys::quote_identifier(c_string(name))) })
        .unwrap_or_default()
}

pub fn quote_literal(text: &str) -> String {
    // SAFETY: takes and returns a C string.
    super::scratch(|| unsafe { read_c_string(pg_sys::quote_literal_cstr(c_string(text))) })
        .unwrap_or_default()
}
