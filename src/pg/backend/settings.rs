//! Configuration parameters.

use super::compat;
use super::quoting::c_string;
use super::text::{read_c_string, read_unless_empty};
use crate::pg::scratch;
use pgrx::pg_sys;
use std::cell::Cell;
use std::ffi::{CStr, c_char};
use std::ptr::null_mut;

/// Under this path, no name can resolve to an object of a user's.
pub const SAFE_SEARCH_PATH: (&str, &str) = ("search_path", "pg_catalog, pg_temp");

/// For a command that runs again, the value of a custom setting that did not exist.
pub const UNSET: &str = "\u{1}unset";

pub fn get(name: &str) -> String {
    // SAFETY: takes and returns a C string.
    scratch(|_| unsafe { read_c_string(pg_sys::GetConfigOption(c_string(name), false, false)) })
        .unwrap_or_default()
}

/// `None` if this session has no such setting.
pub fn find(name: &str) -> Option<String> {
    // SAFETY: takes a C string, and returns null or another.
    scratch(|_| unsafe { read_c_string(pg_sys::GetConfigOption(c_string(name), true, false)) })
}

/// Where the server keeps the values of some of its own settings, to see cheaply that they are the same.
pub struct Watch(Vec<*const pg_sys::config_generic>);

impl Watch {
    pub fn new<'a>(names: impl Iterator<Item = &'a str>) -> Self {
        Self(names.map(compat::built_in_setting).collect())
    }

    /// Appends bytes that differ if any value does.
    #[inline]
    pub fn put(&self, out: &mut Vec<u8>) {
        use pg_sys::config_type::{PGC_BOOL, PGC_ENUM, PGC_INT, PGC_STRING};
        for setting in self.0.iter().copied() {
            // SAFETY: a built-in setting's record and variable are static. Each cast follows a
            // check of its type, and a string is null or a C string.
            unsafe {
                match (*setting).vartype {
                    PGC_BOOL => {
                        out.push((*(*setting.cast::<pg_sys::config_bool>()).variable).into())
                    }
                    PGC_INT => out
                        .extend((*(*setting.cast::<pg_sys::config_int>()).variable).to_ne_bytes()),
                    PGC_ENUM => out
                        .extend((*(*setting.cast::<pg_sys::config_enum>()).variable).to_ne_bytes()),
                    PGC_STRING => {
                        let value = *(*setting.cast::<pg_sys::config_string>()).variable;
                        let value = if value.is_null() {
                            c""
                        } else {
                            CStr::from_ptr(value)
                        };
                        out.extend_from_slice(value.to_bytes_with_nul());
                    }
                    _ => unreachable!("no setting that is watched is a real number"),
                }
            }
        }
    }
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

/// A text setting of this extension's.
pub struct TextSetting(Cell<*mut c_char>);

// SAFETY: a backend has one thread.
unsafe impl Sync for TextSetting {}

impl TextSetting {
    pub const fn new() -> Self {
        Self(Cell::new(null_mut()))
    }

    /// For any user to set.
    pub fn define(&'static self, name: &'static CStr, description: &'static CStr) {
        self.define_for(pg_sys::GucContext::PGC_USERSET, name, description);
    }

    pub fn define_for_superusers(&'static self, name: &'static CStr, description: &'static CStr) {
        self.define_for(pg_sys::GucContext::PGC_SUSET, name, description);
    }

    fn define_for(
        &'static self,
        context: pg_sys::GucContext::Type,
        name: &'static CStr,
        description: &'static CStr,
    ) {
        let (name, description, none) = (name.as_ptr(), description.as_ptr(), std::ptr::null());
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

/// An amount of memory, which any user may set.
pub struct SizeSetting(pgrx::GucSetting<i32>);

impl SizeSetting {
    pub const fn new(kilobytes: i32) -> Self {
        Self(pgrx::GucSetting::<i32>::new(kilobytes))
    }

    pub fn define(&'static self, name: &'static CStr, description: &'static CStr) {
        let (context, flags) = (pgrx::GucContext::Userset, pgrx::GucFlags::UNIT_KB);
        pgrx::GucRegistry::define_int_guc(
            name,
            description,
            c"",
            &self.0,
            64,
            i32::MAX,
            context,
            flags,
        );
    }

    pub fn bytes(&self) -> usize {
        (self.0.get() as usize) << 10
    }
}

/// Makes a misspelt setting under `prefix` an error.
pub fn reserve_prefix(prefix: &'static CStr) {
    // SAFETY: takes a C string.
    unsafe { pg_sys::MarkGUCPrefixReserved(prefix.as_ptr()) }
}
