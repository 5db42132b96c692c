//! Look-ups in the system catalogs.

pub mod codec;
pub mod counter;
pub mod rows;
pub mod session;
pub(in crate::pg) mod type_owners;

use super::backend::quoting::c_string;
use super::backend::text::read_c_string;
use super::backend::{compat, memory, settings, user};
use super::{Lock, Oid, Value, scratch};
use pgrx::pg_sys;
use std::ffi::{CStr, c_char};

unsafe extern "C-unwind" {
    fn find_all_inheritors(
        parent: Oid,
        lock: i32,
        parents: *mut *mut pg_sys::List,
    ) -> *mut pg_sys::List;
    fn has_superclass(relation: Oid) -> bool;
    fn get_partition_parent(relation: Oid, even_if_detached: bool) -> Oid;
    fn get_default_partition_oid(parent: Oid) -> Oid;
    fn find_inheritance_children(parent: Oid, lock: i32) -> *mut pg_sys::List;
    fn find_inheritance_children_extended(
        parent: Oid,
        omits_detached: bool,
        lock: i32,
        has_detached: *mut bool,
        detached_by: *mut pg_sys::TransactionId,
    ) -> *mut pg_sys::List;
}

// Each look-up below takes OIDs or C strings, and raises an error or returns an invalid OID or a
// null pointer for an object that does not exist.

fn valid(oid: Oid) -> Option<Oid> {
    (oid != Oid::INVALID).then_some(oid)
}

fn name(look_up: impl FnOnce() -> *mut c_char) -> Option<String> {
    // SAFETY: the look-ups passed here return null or a C string.
    scratch(|_| unsafe { read_c_string(look_up()) })
}

pub fn is_built_in(object: Oid) -> bool {
    object.to_u32() < pg_sys::FirstNormalObjectId
}

pub fn base_type(type_oid: Oid) -> Oid {
    // SAFETY: see above.
    unsafe { pg_sys::getBaseType(type_oid) }
}

pub fn element_type(type_oid: Oid) -> Option<Oid> {
    // SAFETY: see above.
    valid(unsafe { pg_sys::get_element_type(type_oid) })
}

pub fn array_type(element: Oid) -> Oid {
    // SAFETY: a catalog look-up.
    unsafe { pg_sys::get_array_type(element) }
}

pub fn is_enum(type_oid: Oid) -> bool {
    // SAFETY: see above.
    unsafe { pg_sys::type_is_enum(type_oid) }
}

/// Whether the type is an enum or a scalar written in C, so that its input runs no user's code.
pub fn is_plain_scalar(type_oid: Oid) -> bool {
    // SAFETY: see above.
    let kind = unsafe { pg_sys::get_typtype(type_oid) } as u8;
    matches!(kind, pg_sys::TYPTYPE_BASE | pg_sys::TYPTYPE_ENUM) && element_type(type_oid).is_none()
}

pub fn is_pseudo_type(type_oid: Oid) -> bool {
    // SAFETY: see above.
    unsafe { pg_sys::get_typtype(type_oid) as u8 == pg_sys::TYPTYPE_PSEUDO }
}

pub fn type_name(type_oid: Oid) -> String {
    // SAFETY: see above.
    name(|| unsafe { pg_sys::format_type_be_qualified(type_oid) }).unwrap_or_default()
}

/// Raises an error if there is no such type.
pub fn type_named(name: &str) -> Oid {
    settings::with_safe_search_path(|| scratch(|_| compat::parse_type(name)))
}

pub(in crate::pg) fn type_owner(type_oid: Oid) -> Oid {
    // SAFETY: see above; the row is read before it is released.
    unsafe {
        let row = pg_sys::typeidType(type_oid);
        let owner = (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_type>(row)).typowner;
        pg_sys::ReleaseSysCache(row);
        owner
    }
}

pub fn type_collation(type_oid: Oid) -> Oid {
    // SAFETY: see above.
    unsafe { pg_sys::get_typcollation(type_oid) }
}

pub fn collation_name(collation: Oid) -> String {
    // SAFETY: see above.
    name(|| unsafe { pg_sys::get_collation_name(collation) }).unwrap_or_default()
}

pub fn is_deterministic(collation: Oid) -> bool {
    // SAFETY: see above.
    valid(collation)
        .is_none_or(|collation| unsafe { pg_sys::get_collation_isdeterministic(collation) })
}

/// The function behind a type's default `=`.
pub fn equality(type_oid: Oid) -> Option<Function> {
    // SAFETY: see above; the cache's entry lasts as long as the backend.
    unsafe {
        valid((*pg_sys::lookup_type_cache(type_oid, pg_sys::TYPECACHE_EQ_OPR as i32)).eq_opr)
            .map(|operator| Function(pg_sys::get_opcode(operator)))
    }
}

pub fn constraint_name(constraint: Oid) -> String {
    // SAFETY: see above.
    name(|| unsafe { pg_sys::get_constraint_name(constraint) }).unwrap_or_default()
}

pub fn operator_name(operator: Oid) -> String {
    // SAFETY: see above.
    name(|| unsafe { pg_sys::get_opname(operator) }).unwrap_or_default()
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Volatility {
    Immutable,
    Stable,
    Volatile,
}

#[derive(Clone, Copy)]
pub struct Function(pub Oid);

impl Function {
    pub fn name(self) -> String {
        // SAFETY: see above.
        name(|| unsafe { pg_sys::get_func_name(self.0) }).unwrap_or_default()
    }

    /// Whether it is in the schema that holds upprov's internals.
    pub fn is_internal(self) -> bool {
        // SAFETY: see above.
        unsafe {
            pg_sys::get_func_namespace(self.0)
                == pg_sys::get_namespace_oid(c"upprov".as_ptr(), true)
        }
    }

    /// Whether it is pg_repack's trigger, which logs the changes to a table that is being rebuilt.
    pub fn is_repacks(self) -> bool {
        self.name() == "repack_trigger" && self.extension().as_deref() == Some("pg_repack")
    }

    pub fn returns_set(self) -> bool {
        // SAFETY: see above.
        unsafe { pg_sys::get_func_retset(self.0) }
    }

    pub fn is_plain(self) -> bool {
        // SAFETY: see above.
        unsafe { pg_sys::get_func_prokind(self.0) as u8 == pg_sys::PROKIND_FUNCTION }
    }

    pub fn volatility(self) -> Volatility {
        // SAFETY: see above.
        match unsafe { pg_sys::func_volatile(self.0) } as u8 {
            pg_sys::PROVOLATILE_IMMUTABLE => Volatility::Immutable,
            pg_sys::PROVOLATILE_STABLE => Volatility::Stable,
            _ => Volatility::Volatile,
        }
    }

    /// The types of the arguments, and of the result.
    pub fn signature(self) -> (Vec<Oid>, Oid) {
        let (mut types, mut count) = (std::ptr::null_mut(), 0);
        // SAFETY: see above; the server fills `count` entries.
        scratch(|_| unsafe {
            let result = pg_sys::get_func_signature(self.0, &raw mut types, &raw mut count);
            (
                std::slice::from_raw_parts(types, count as usize).to_vec(),
                result,
            )
        })
    }

    /// The extension that installed the function, provided that a superuser still owns it.
    pub fn extension(self) -> Option<String> {
        // SAFETY: see above; the row is read before it is released.
        unsafe {
            let extension = valid(pg_sys::getExtensionOfObject(
                pg_sys::ProcedureRelationId,
                self.0,
            ))?;
            let row =
                pg_sys::SearchSysCache1(pg_sys::SysCacheIdentifier::PROCOID as i32, self.0.into());
            let owner = (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_proc>(row.as_mut()?))
                .proowner;
            pg_sys::ReleaseSysCache(row);
            name(|| pg_sys::get_extension_name(extension)).filter(|_| pg_sys::superuser_arg(owner))
        }
    }
}

/// A relation in the schema that holds upprov's internals.
pub fn internal_relation(name: &CStr) -> Option<Oid> {
    // SAFETY: see above.
    unsafe {
        let schema = valid(pg_sys::get_namespace_oid(c"upprov".as_ptr(), true))?;
        valid(pg_sys::get_relname_relid(name.as_ptr(), schema))
    }
}

/// The one function of this name in the same schema.
pub fn internal_function(name: &CStr) -> Option<Function> {
    // SAFETY: see above; the strings are only read.
    scratch(|_| unsafe {
        let path = memory::list_of(
            [c"upprov", name].map(|part| pg_sys::makeString(part.as_ptr().cast_mut())),
        );
        user::as_superuser(|| {
            // Any arguments will do, but the list of their types must not be null.
            valid(pg_sys::LookupFuncName(
                path,
                -1,
                [Oid::INVALID].as_ptr(),
                true,
            ))
            .map(Function)
        })
    })
}

/// The quoted, schema-qualified name of a relation that exists.
pub fn relation_name(relation: Oid) -> Option<String> {
    // SAFETY: see above.
    name(|| unsafe {
        let name = pg_sys::get_rel_name(relation);
        let schema = pg_sys::get_namespace_name(pg_sys::get_rel_namespace(relation));
        if name.is_null() {
            name
        } else {
            pg_sys::quote_qualified_identifier(schema, name)
        }
    })
}

/// A relation's name, qualified if the search path would not find it.
pub fn visible_name(relation: Oid) -> String {
    scratch(|_| Value::oid(relation).print(pg_sys::REGCLASSOID)).unwrap_or_default()
}

/// A relation's name as a message shows it.
pub fn short_name(relation: Oid) -> String {
    // SAFETY: see above.
    name(|| unsafe { pg_sys::get_rel_name(relation) })
        .unwrap_or_else(|| relation.to_u32().to_string())
}

pub(in crate::pg) fn extension_of(relation: Oid) -> Oid {
    // SAFETY: see above.
    unsafe { pg_sys::getExtensionOfObject(pg_sys::RelationRelationId, relation) }
}

/// The owner of a relation that exists.
pub(in crate::pg) fn owner(relation: Oid) -> Option<Oid> {
    // SAFETY: see above; the row is read before it is released.
    unsafe {
        let row =
            pg_sys::SearchSysCache1(pg_sys::SysCacheIdentifier::RELOID as i32, relation.into());
        let owner =
            (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_class>(row.as_mut()?)).relowner;
        pg_sys::ReleaseSysCache(row);
        Some(owner)
    }
}

/// The owner of a schema that exists.
pub(in crate::pg) fn schema_owner(schema: Oid) -> Option<Oid> {
    let cache = pg_sys::SysCacheIdentifier::NAMESPACEOID as i32;
    // SAFETY: see above; the row is read before it is released.
    unsafe {
        let row = pg_sys::SearchSysCache1(cache, schema.into()).as_mut()?;
        let owner = (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_namespace>(row)).nspowner;
        pg_sys::ReleaseSysCache(row);
        Some(owner)
    }
}

pub fn belongs_to_extension(relation: Oid) -> bool {
    // SAFETY: takes any OID.
    unsafe { pg_sys::getExtensionOfObject(pg_sys::RelationRelationId, relation) != Oid::INVALID }
}

pub fn row_type(relation: Oid) -> Oid {
    // SAFETY: see above.
    unsafe { pg_sys::get_rel_type_id(relation) }
}

pub fn relation_of_type(type_oid: Oid) -> Option<Oid> {
    // SAFETY: see above.
    valid(unsafe { pg_sys::get_typ_typrelid(type_oid) })
}

pub fn column_number(relation: Oid, column: &str) -> Option<i16> {
    // SAFETY: see above.
    Some(scratch(|_| unsafe {
        pg_sys::get_attnum(relation, c_string(column))
    }))
    .filter(|number| *number > 0)
}

/// The top of the relation's partition tree, or the relation itself. A partition belongs to its
/// tree until it is quite detached.
pub fn partition_root(mut relation: Oid) -> Oid {
    while let Some(parent) = partition_parent(relation) {
        relation = parent;
    }
    relation
}

pub fn partition_parent(relation: Oid) -> Option<Oid> {
    // SAFETY: see above. A partition that is not locked can lose its parent meanwhile.
    unsafe {
        (pg_sys::get_rel_relispartition(relation) && has_parent(relation))
            .then(|| pg_sys::ffi::pg_guard_ffi_boundary(|| get_partition_parent(relation, true)))
    }
}

pub(in crate::pg) fn default_partition(parent: Oid) -> Option<Oid> {
    // SAFETY: see above.
    valid(unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| get_default_partition_oid(parent)) })
}

pub fn is_partitioned(relation: Oid) -> bool {
    // SAFETY: see above.
    unsafe { pg_sys::get_rel_relkind(relation) as u8 == pg_sys::RELKIND_PARTITIONED_TABLE }
}

/// Locks a table and the partitioned tables below it, parents first. Returns whether it waited.
pub fn lock_tree(relation: Oid, lock: Lock) -> bool {
    let mut has_waited = !lock.try_take(relation);
    if has_waited {
        lock.take(relation);
    }
    if is_partitioned(relation) {
        // SAFETY: see above; the list is the caller's.
        let children = unsafe {
            memory::take_oids(pg_sys::ffi::pg_guard_ffi_boundary(|| {
                find_inheritance_children(relation, Lock::AlreadyHeld as i32)
            }))
        };
        for child in children.into_iter().filter(|it| is_partitioned(*it)) {
            has_waited |= lock_tree(child, lock);
        }
    }
    has_waited
}

/// Whether `DETACH PARTITION … CONCURRENTLY` has begun on this table, and not ended.
pub fn is_detaching_from(parent: Oid) -> bool {
    let mut found = false;
    // SAFETY: see above; the list is the caller's.
    unsafe {
        memory::take_oids(pg_sys::ffi::pg_guard_ffi_boundary(|| {
            let (lock, unwanted) = (Lock::AlreadyHeld as i32, std::ptr::null_mut());
            find_inheritance_children_extended(parent, false, lock, &raw mut found, unwanted)
        }));
    }
    found
}

pub fn schema_of(relation: Oid) -> Oid {
    // SAFETY: see above.
    unsafe { pg_sys::get_rel_namespace(relation) }
}

pub fn is_view(relation: Oid) -> bool {
    // SAFETY: see above.
    unsafe { pg_sys::get_rel_relkind(relation) as u8 == pg_sys::RELKIND_VIEW }
}

/// The relation of this name, if there is one.
pub fn relation_named(name: &str) -> Option<Oid> {
    // SAFETY: the function gets the type that it declares.
    scratch(|memory| unsafe {
        pgrx::direct_function_call(
            pg_sys::to_regclass,
            &[Some(Value::text(memory, name).datum)],
        )
    })
}

/// Whether the schema of `neighbour` holds a relation of this name.
pub fn is_name_taken(neighbour: Oid, name: &str) -> bool {
    // SAFETY: see above.
    scratch(|_| unsafe {
        pg_sys::get_relname_relid(c_string(name), pg_sys::get_rel_namespace(neighbour))
    }) != Oid::INVALID
}

/// Makes every backend forget its plans for a relation that exists, and what it has cached of it.
pub fn invalidate(relation: Oid) {
    // SAFETY: see above.
    unsafe { pg_sys::CacheInvalidateRelcacheByRelid(relation) }
}

pub fn invalidate_if_partitioned(relation: Oid) {
    if is_partitioned(relation) {
        invalidate(relation);
    }
}

/// The relation and all below it, parents first, each under `lock`.
pub fn family(relation: Oid, lock: Lock) -> Vec<Oid> {
    if lock != Lock::AlreadyHeld {
        lock.take(relation);
    }
    // SAFETY: see above; the list is the caller's.
    unsafe {
        let all = pg_sys::ffi::pg_guard_ffi_boundary(|| {
            find_all_inheritors(relation, lock as i32, std::ptr::null_mut())
        });
        memory::take_oids(all)
    }
}

pub fn role_name(role: Oid) -> String {
    // SAFETY: see above.
    name(|| unsafe { pg_sys::GetUserNameFromId(role, true) }).unwrap_or_default()
}

/// Whether writing the relation sets nothing off: it is a table with no trigger, rule or child.
pub fn is_bare_table(relation: Oid) -> bool {
    // SAFETY: see above; the row is read before it is released.
    unsafe {
        let cache = pg_sys::SysCacheIdentifier::RELOID as i32;
        pg_sys::SearchSysCache1(cache, relation.into())
            .as_mut()
            .is_none_or(|row| {
                let class = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_class>(row);
                let is_bare = !(class.relhastriggers || class.relhasrules || class.relhassubclass);
                pg_sys::ReleaseSysCache(row);
                is_bare
            })
    }
}

pub fn has_extension(name: &CStr) -> bool {
    // SAFETY: see above.
    scratch(|_| valid(unsafe { pg_sys::get_extension_oid(name.as_ptr(), true) })).is_some()
}

/// The labels of an enum, in their order.
pub fn enum_labels(type_oid: Oid) -> Vec<String> {
    let (cache, none) = (pg_sys::SysCacheIdentifier::ENUMTYPOIDNAME as i32, 0.into());
    // SAFETY: see above; the rows are read before they are released.
    let mut labels: Vec<(f32, String)> = unsafe {
        let list = pg_sys::SearchSysCacheList(cache, 1, type_oid.into(), none, none);
        let label = |member: &*mut pg_sys::CatCTup| {
            let row = &raw mut (**member).tuple;
            let row = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_enum>(row);
            let label = read_c_string(row.enumlabel.data.as_ptr());
            (row.enumsortorder, label.unwrap_or_default())
        };
        let members = (*list).members.as_slice((*list).n_members as usize);
        let labels = members.iter().map(label).collect();
        pg_sys::ReleaseCatCacheList(list);
        labels
    };
    labels.sort_by(|a, b| a.0.total_cmp(&b.0));
    labels.into_iter().map(|(_, label)| label).collect()
}

pub fn has_parent(relation: Oid) -> bool {
    // SAFETY: see above.
    unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| has_superclass(relation)) }
}

/// Whether it is a permanent or unlogged table, plain, partitioned or foreign.
pub fn is_lasting_table(relation: Oid) -> bool {
    use pg_sys::{RELKIND_FOREIGN_TABLE, RELKIND_PARTITIONED_TABLE, RELKIND_RELATION};
    // SAFETY: see above; the first look-up tells whether the relation exists.
    unsafe {
        [
            RELKIND_RELATION,
            RELKIND_PARTITIONED_TABLE,
            RELKIND_FOREIGN_TABLE,
        ]
        .contains(&(pg_sys::get_rel_relkind(relation) as u8))
            && pg_sys::get_rel_persistence(relation) as u8 != pg_sys::RELPERSISTENCE_TEMP
    }
}

pub struct Attribute {
    pub number: i16,
    pub name: String,
    pub type_oid: Oid,
    pub collation: Oid,
    pub not_null: bool,
    pub is_stored_generated: bool,
    pub is_virtual: bool,
}

impl Attribute {
    pub fn is_generated(&self) -> bool {
        self.is_stored_generated || self.is_virtual
    }
}
