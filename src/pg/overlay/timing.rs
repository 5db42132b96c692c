//! When deferrable triggers fire, as `SET CONSTRAINTS` has left it.

use crate::pg::Oid;
use crate::pg::backend::memory::pointers;
use crate::pg::backend::text::read_c_string;
use crate::pg::catalog::rows::{self, Index, oid};
use pgrx::pg_sys;
use rustc_hash::FxHashMap;

const BY_NAME: Index = Index(c"pg_constraint_conname_nsp_index");
const BY_PARENT: Index = Index(c"pg_constraint_conparentid_index");

/// A trigger's constraint, and how that was declared.
#[derive(Clone, Copy)]
pub struct Deferrable {
    constraint: Oid,
    is_initially_deferred: bool,
}

impl Deferrable {
    pub fn of(trigger: &pg_sys::Trigger) -> Option<Self> {
        trigger.tgdeferrable.then_some(Self {
            constraint: trigger.tgconstraint,
            is_initially_deferred: trigger.tginitdeferred,
        })
    }
}

/// Whether constraints are deferred. The default is that of a new transaction.
#[derive(Clone, Default)]
pub struct Timing {
    all: Option<bool>,
    named: FxHashMap<Oid, bool>,
}

impl Timing {
    pub(super) fn defers(&self, trigger: Deferrable) -> bool {
        let named = self.named.get(&trigger.constraint).copied();
        named.or(self.all).unwrap_or(trigger.is_initially_deferred)
    }

    /// An error is a name that no constraint has.
    pub(super) fn set(&mut self, statement: &pg_sys::ConstraintsSetStmt) -> Result<(), String> {
        if statement.constraints.is_null() {
            self.all = Some(statement.deferred);
            self.named.clear();
        }
        // SAFETY: the parser makes a list of such names.
        let names: Vec<_> = unsafe {
            pointers::<pg_sys::RangeVar>(statement.constraints)
                .map(|it| [(*it).schemaname, (*it).relname].map(|part| read_c_string(part)))
                .collect()
        };
        for [schema, name] in names {
            let name = name.unwrap_or_default();
            let mut found = constraints_named(schema.as_deref(), &name).ok_or(name)?;
            while let Some(constraint) = found.pop() {
                self.named.insert(constraint, statement.deferred);
                let of_partitions = BY_PARENT.rows(constraint, ["oid"]);
                found.extend(of_partitions.iter().map(|[own]| oid(own)));
            }
        }
        Ok(())
    }
}

/// All those of the first schema that has any.
fn constraints_named(schema: Option<&str>, name: &str) -> Option<Vec<Oid>> {
    let all = BY_NAME.named(name, ["oid", "connamespace"]);
    let mut schemas = all.iter().map(|[_, schema]| oid(schema));
    let first = match schema {
        Some(name) => schemas.find(|own| rows::schema_name(*own) == name),
        None => (rows::search_path().into_iter()).find(|own| schemas.clone().any(|it| it == *own)),
    }?;
    let within = all.iter().filter(|[_, schema]| oid(schema) == first);
    Some(within.map(|[own, _]| oid(own)).collect())
}
