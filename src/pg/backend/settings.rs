//! Configuration parameters.

use super::quoting::c_string;
use super::text::{read_c_string, read_unless_empty};
use crate::pg::scratch;
use pgrx::pg_sys;
use std::cell::Cell;
use std::ffi::{CStr, c_char};
use std::ptr::null_mut;

/// Under this path, no name can resolve to an object of a user's.
pub const SAFE_SEARCH_PATH: (&str, &str) = ("search_path", "pg_catalog, pg_temp");

pub fn get(name: &str) -> String {
    // SAFETY: takes and returns a C string.
    scratch(|_| unsafe { read_c_string(pg_sys::GetConfigOption(c_string(name), false, false)) })
        .unwrap_or_default()
}

/// Runs `body` under `settings`, as a function's `SET` clause does.
pub fn with<R>(settings: &[(impl AsRef<str>, impl AsRef<str>)], body: impl FnOnce() -> R) -> R {
    // SAFETY: the level is closed below, or by the abort that follows an error.
    let level = unsafe { pg_sys::NewGUCNestLevel() };
    for (name, value) in settings {
        let (name, value) = (name.as_ref(), value.as_ref());
        if get(name) != value {
            // SAFETY: the server copies both strings.
            scratch(|_| unsafe {
                let (context, source) = (
                    pg_sys::GucContext::PGC_USERSET,
                    pg_sys::GucSource::PGC_S_SESSION,
                );
                let action = pg_sys::GucAction::GUC_ACTION_SAVE;
                pg_sys::set_config_option(
                    c_string(name),
                    c_string(value),
                    context,
                    source,
                    action,
                    true,
                    0,
                    false,
                )
            });
        }
    }
    let result = body();
    // SAFETY: closes the level opened above.
    unsafe { pg_sys::AtEOXact_GUC(false, level) };
    result
}

pub fn with_safe_search_path<R>(body: impl FnOnce() -> R) -> R {
    with(&[SAFE_SEARCH_PATH], body)
}

/// A text setting of this extension's, which any user may set.
pub struct TextSetting(Cell<*mut c_char>);

// SAFETY: a backend has one thread.
unsafe impl Sync for TextSetting {}

impl TextSetting {
    pub const fn new() -> Self {
        Self(Cell::new(null_mut()))
    }

    pub fn define(&'static self, name: &'static CStr, description: &'static CStr) {
        let (name, description, none) = (name.as_ptr(), description.as_ptr(), std::ptr::null());
        let context = pg_sys::GucContext::PGC_USERSET;
        // SAFETY: every pointer is static.
        unsafe {
            pg_sys::DefineCustomStringVariable(
                name,
                description,
                none,
                self.0.as_ptr(),
                c"".as_ptr(),
                context,
                0,
                None,
                None,
                None,
            )
        }
    }

    /// The value, unless it is empty.
    pub fn get(&self) -> Option<String> {
        // SAFETY: the server keeps null or a C string here.
        unsafe { read_unless_empty(self.0.get()) }
    }
}

/// A positive integer setting of this extension's, which any user may set.
pub struct CountSetting(pgrx::GucSetting<i32>);

impl CountSetting {
    pub const fn new(default: i32) -> Self {
        Self(pgrx::GucSetting::<i32>::new(default))
    }

    pub fn define(&'static self, name: &'static CStr, description: &'static CStr) {
        let (context, flags) = (pgrx::GucContext::Userset, pgrx::GucFlags::default());
        pgrx::GucRegistry::define_int_guc(
            name,
            description,
            c"",
            &self.0,
            1,
            i32::MAX,
            context,
            flags,
        );
    }

    pub fn get(&self) -> usize {
        self.0.get() as usize
    }
}

/// Makes a misspelt setting under `prefix` an error.
pub fn reserve_prefix(prefix: &'static CStr) {
    // SAFETY: takes a C string.
    unsafe { pg_sys::MarkGUCPrefixReserved(prefix.as_ptr()) }
}
