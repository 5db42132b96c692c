//! What functions are made of, and objects by their bare names.

use super::node::Kind;
use crate::pg::backend::quoting::c_string;
use crate::pg::backend::text::read_c_string;
use crate::pg::backend::value::VARLENA;
use crate::pg::catalog::{self, Function};
use crate::pg::{Memory, Node, Oid, Value, scratch};
use pgrx::pg_sys::{self, NodeTag, SysCacheIdentifier};

pub enum Body {
    /// SQL or PL/pgSQL.
    Text(String),
    /// SQL that was analysed when the function was created.
    Analysed {
        functions: Vec<Function>,
        relations: Vec<Oid>,
        writes: bool,
    },
    /// With the name of its library, unless the server itself holds it.
    Compiled(Option<String>),
    /// In a language that upprov cannot read.
    Opaque,
}

pub const PLPGSQL: &str = "plpgsql";

impl Function {
    /// `None` if the function has been dropped.
    pub fn body(self) -> Option<Body> {
        let cache = SysCacheIdentifier::PROCOID as i32;
        // SAFETY: the three columns are of variable length, and are copied before the row is released.
        scratch(|memory| unsafe {
            let row = pg_sys::SearchSysCache1(cache, self.0.into()).as_mut()?;
            let language =
                (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_proc>(row)).prolang;
            let [source, library, tree] = [
                pg_sys::Anum_pg_proc_prosrc,
                pg_sys::Anum_pg_proc_probin,
                pg_sys::Anum_pg_proc_prosqlbody,
            ]
            .map(|column| {
                let mut null = true;
                let datum = pg_sys::SysCacheGetAttr(cache, row, column as i16, &raw mut null);
                Value::new(datum, null, VARLENA)
                    .present()
                    .map(Value::as_text)
            });
            pg_sys::ReleaseSysCache(row);
            let language = read_c_string(pg_sys::get_language_name(language, true))?;
            Some(match (tree, language.as_str()) {
                (Some(tree), _) => {
                    analysed(Node::new(memory, pg_sys::stringToNode(c_string(&tree))))
                }
                (_, "sql" | PLPGSQL) => Body::Text(source?),
                (_, "c" | "internal") => Body::Compiled(library),
                _ => Body::Opaque,
            })
        })
    }

    /// The functions of this name that are not built in, in every schema.
    pub fn named(name: &str) -> Vec<Self> {
        let (cache, none) = (SysCacheIdentifier::PROCNAMEARGSNSP as i32, 0.into());
        // SAFETY: the cache's first key is the name. The rows are read before they are released.
        let mut all: Vec<Self> = scratch(|memory| unsafe {
            let list = pg_sys::SearchSysCacheList(cache, 1, as_name(memory, name), none, none);
            let members = (*list).members.as_slice((*list).n_members as usize);
            let oid = |member: &*mut pg_sys::CatCTup| {
                let row = &raw mut (**member).tuple;
                Self((*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_proc>(row)).oid)
            };
            let all = members.iter().map(oid).collect();
            pg_sys::ReleaseCatCacheList(list);
            all
        });
        all.retain(|function| !catalog::is_built_in(function.0));
        all
    }
}

fn analysed(tree: Option<Node>) -> Body {
    let (mut functions, mut relations, mut writes) = (Vec::new(), Vec::new(), false);
    // SAFETY: each cast follows a check of the tag.
    let mut visit = |node: Node| unsafe {
        functions.extend(node.functions());
        if node.kind() == Kind::Table {
            relations.push(node.cast::<pg_sys::RangeTblEntry>().relid);
        }
        writes |= node.tag() == NodeTag::T_Query && node.cast::<pg_sys::Query>().resultRelation > 0;
    };
    tree.into_iter().for_each(|tree| tree.walk(&mut visit));
    functions.retain(|function| !catalog::is_built_in(function.0));
    Body::Analysed {
        functions,
        relations,
        writes,
    }
}

/// A `name`, cut to its length as the parser does.
fn as_name(memory: Memory, name: &str) -> pg_sys::Datum {
    Value::parse(memory, pg_sys::NAMEOID, name).datum
}

/// The relations of this name that are not built in, in every schema. None is locked.
pub fn relations_named(name: &str) -> Vec<Oid> {
    let (lock, mut key) = (pg_sys::AccessShareLock as i32, Default::default());
    let mut all = Vec::new();
    // SAFETY: the index begins with the name. Each row is read before the next is fetched.
    scratch(|memory| unsafe {
        let (column, equal) = (pg_sys::Anum_pg_class_relname, pg_sys::BTEqualStrategyNumber);
        let compare = Oid::from(pg_sys::F_NAMEEQ);
        pg_sys::ScanKeyInit(
            &raw mut key,
            column as i16,
            equal as u16,
            compare,
            as_name(memory, name),
        );
        let classes = pg_sys::table_open(pg_sys::RelationRelationId, lock);
        let (index, now) = (pg_sys::ClassNameNspIndexId.into(), std::ptr::null_mut());
        let scan = pg_sys::systable_beginscan(classes, index, true, now, 1, &raw mut key);
        while let Some(row) = pg_sys::systable_getnext(scan).as_mut() {
            all.push((*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_class>(row)).oid);
        }
        pg_sys::systable_endscan(scan);
        pg_sys::table_close(classes, lock);
    });
    all.retain(|relation| !catalog::is_built_in(*relation));
    all
}

/// Calls `changed` whenever a function may have been created, changed or dropped.
pub fn on_change(changed: fn()) {
    unsafe extern "C-unwind" fn call(changed: pg_sys::Datum, _: std::ffi::c_int, _: u32) {
        // SAFETY: the datum is the function below.
        unsafe { std::mem::transmute::<usize, fn()>(changed.value())() }
    }
    let cache = SysCacheIdentifier::PROCOID as i32;
    // SAFETY: both functions live as long as the backend.
    unsafe { pg_sys::CacheRegisterSyscacheCallback(cache, Some(call), (changed as usize).into()) }
}
