//! Rows of the system catalogs, as text. Reading them locks no user's object, and takes no predicate lock.

use crate::pg::backend::compat;
use crate::pg::backend::error;
use crate::pg::backend::quoting::c_string;
use crate::pg::backend::text::{read_c_string, string_from_server};
use crate::pg::{Oid, Value, scratch};
use pgrx::pg_sys::{self, Datum, SysCacheIdentifier};
use std::ffi::{CStr, c_int};
use std::ptr::null_mut;

/// An index of a catalog, by its name. Its first column is an OID or a name.
#[derive(Clone, Copy)]
pub struct Index(pub &'static CStr);

#[derive(Clone, Copy)]
enum Key<'a> {
    Oid(Oid),
    Name(&'a str),
    Any,
}

/// Reads an OID that a row holds. Anything else is the invalid one.
pub fn oid(text: &str) -> Oid {
    text.parse::<u32>().unwrap_or_default().into()
}

/// The elements of a vector, or of an array of numbers.
pub fn elements(text: &str) -> impl Iterator<Item = &str> {
    text.split(['{', '}', ',', ' ']).filter(|it| !it.is_empty())
}

// A NULL is read as the empty string, and so is a column that this version of the server lacks.
impl Index {
    pub fn rows<const N: usize>(self, key: Oid, columns: [&str; N]) -> Vec<[String; N]> {
        self.scan(Key::Oid(key), columns)
    }

    pub fn row<const N: usize>(self, key: Oid, columns: [&str; N]) -> Option<[String; N]> {
        self.rows(key, columns).pop()
    }

    pub fn named<const N: usize>(self, name: &str, columns: [&str; N]) -> Vec<[String; N]> {
        self.scan(Key::Name(name), columns)
    }

    pub fn all<const N: usize>(self, columns: [&str; N]) -> Vec<[String; N]> {
        self.scan(Key::Any, columns)
    }

    fn scan<const N: usize>(self, key: Key, columns: [&str; N]) -> Vec<[String; N]> {
        let (lock, mut all) = (pg_sys::AccessShareLock as i32, Vec::new());
        // SAFETY: the key is of the type of the index's first column, as checked. Each row is read
        // by the catalog's own descriptor, before the next is fetched.
        scratch(|memory| unsafe {
            let index =
                pg_sys::get_relname_relid(self.0.as_ptr(), pg_sys::PG_CATALOG_NAMESPACE.into());
            let catalog = pg_sys::table_open(pg_sys::IndexGetRelation(index, false), lock);
            let attributes = compat::attributes((*catalog).rd_att);
            let first = pg_sys::get_index_column_opclass(index, 1);
            let (key_type, compare, value) = match key {
                Key::Oid(oid) => (pg_sys::OIDOID, pg_sys::F_OIDEQ, oid.into()),
                Key::Name(name) => {
                    let name = Value::parse(memory, pg_sys::NAMEOID, name);
                    (pg_sys::NAMEOID, pg_sys::F_NAMEEQ, name.datum)
                }
                Key::Any => (pg_sys::OIDOID, pg_sys::F_OIDEQ, Datum::null()),
            };
            assert_eq!(pg_sys::get_opclass_input_type(first), key_type);
            let column = pg_sys::get_attnum(
                (*catalog).rd_id,
                pg_sys::get_attname(index, 1, false).cast_const(),
            );
            let (mut scan_key, equal) = (Default::default(), pg_sys::BTEqualStrategyNumber as u16);
            pg_sys::ScanKeyInit(&raw mut scan_key, column, equal, compare.into(), value);
            let wanted = columns.map(|name| {
                attributes.iter().find(|it| {
                    CStr::from_ptr(it.attname.data.as_ptr()).to_bytes() == name.as_bytes()
                })
            });
            let keys = i32::from(!matches!(key, Key::Any));
            let scan = pg_sys::systable_beginscan(
                catalog,
                index,
                true,
                null_mut(),
                keys,
                &raw mut scan_key,
            );
            let mut datums = vec![Datum::null(); attributes.len()];
            let mut nulls = vec![true; attributes.len()];
            while let Some(row) = pg_sys::systable_getnext(scan).as_mut() {
                error::check_interrupts();
                let descriptor = (*catalog).rd_att;
                pg_sys::heap_deform_tuple(row, descriptor, datums.as_mut_ptr(), nulls.as_mut_ptr());
                let read = |column: &pg_sys::FormData_pg_attribute| {
                    let at = column.attnum as usize - 1;
                    let value = Value::new(datums[at], nulls[at], column.attlen);
                    Some(as_text(value.present()?, column.atttypid))
                };
                all.push(wanted.map(|column| column.and_then(read).unwrap_or_default()));
            }
            pg_sys::systable_endscan(scan);
            pg_sys::table_close(catalog, lock);
        });
        all
    }
}

/// In a form that no setting changes. The one `bytea` that is read holds C strings.
fn as_text(value: Value, type_oid: Oid) -> String {
    match type_oid {
        pg_sys::OIDOID | pg_sys::REGPROCOID => value.as_oid().to_u32().to_string(),
        pg_sys::BYTEAOID => value.with_bytes(|bytes| {
            let strings = bytes.split(|byte| *byte == 0).map(string_from_server);
            strings.collect::<Vec<_>>().join("\n")
        }),
        _ => value.print(type_oid).unwrap_or_default(),
    }
}

/// `pg_temp` for any session's temporary schema.
pub fn schema_name(schema: Oid) -> String {
    // SAFETY: look-ups, of which the second returns null or a C string.
    scratch(|_| unsafe {
        match pg_sys::isAnyTempNamespace(schema) {
            true => "pg_temp".into(),
            false => read_c_string(pg_sys::get_namespace_name(schema)).unwrap_or_default(),
        }
    })
}

/// The schemas of the search path, without the temporary one.
pub fn search_path() -> Vec<Oid> {
    // SAFETY: the server fills no more entries than there is room for, and returns how many it has.
    unsafe {
        let mut all = vec![Oid::INVALID; pg_sys::fetch_search_path_array(null_mut(), 0) as usize];
        pg_sys::fetch_search_path_array(all.as_mut_ptr(), all.len() as i32);
        all
    }
}

pub fn role_named(name: &str) -> Option<Oid> {
    // SAFETY: takes a C string.
    let role = scratch(|_| unsafe { pg_sys::get_role_oid(c_string(name), true) });
    (role != Oid::INVALID).then_some(role)
}

/// What [`on_change`] gives for a type.
pub fn hash_of_type(type_oid: Oid) -> u32 {
    let (cache, none) = (SysCacheIdentifier::TYPEOID as i32, Datum::null());
    // SAFETY: the cache's one key is an OID.
    unsafe { pg_sys::GetSysCacheHashValue(cache, type_oid.into(), none, none, none) }
}

/// Calls `changed` whenever a type may have changed, with its hash; or else an object that is
/// neither a type nor a relation.
pub fn on_change(changed: fn(Option<u32>)) {
    use SysCacheIdentifier::*;
    unsafe extern "C-unwind" fn call(changed: Datum, cache: c_int, hash: u32) {
        let hash = (cache == TYPEOID as i32 && hash != 0).then_some(hash);
        // SAFETY: the datum is the function below.
        unsafe { std::mem::transmute::<usize, fn(Option<u32>)>(changed.value())(hash) }
    }
    let caches = [
        TYPEOID,
        PROCOID,
        ENUMOID,
        OPEROID,
        CASTSOURCETARGET,
        COLLOID,
        NAMESPACEOID,
        AUTHOID,
    ];
    for cache in caches {
        // SAFETY: both functions live as long as the backend.
        unsafe {
            pg_sys::CacheRegisterSyscacheCallback(
                cache as i32,
                Some(call),
                (changed as usize).into(),
            )
        }
    }
}
