//! The locks that a command begins with.

use super::event::{Event, find};
use crate::pg::backend::memory::pointers;
use crate::pg::catalog::{self, session};
use crate::pg::{Lock, Memory, Node, Oid};
use pgrx::pg_sys::{self, AlterTableType as Alter, NodeTag, ObjectType, RangeVar};

const STRONGEST: i32 = Lock::AccessExclusive as i32;

impl Event<'_> {
    /// Takes them now, in the command's order, so that what it names stays as it is found. A table
    /// that the user has no right to is left to the command, which will refuse it.
    pub fn lock_tables(&self) {
        // SAFETY: the parse tree is valid for the call, and each cast follows a check of the tag.
        unsafe {
            let Some(node) = Node::new(Memory::current(), self.0.parsetree) else {
                return;
            };
            match node.tag() {
                NodeTag::T_AlterTableStmt => lock_to_alter(node.cast()),
                NodeTag::T_RenameStmt => {
                    let rename = node.cast::<pg_sys::RenameStmt>();
                    let kinds = [ObjectType::OBJECT_TABLE, ObjectType::OBJECT_COLUMN];
                    if kinds.contains(&rename.renameType) {
                        lock(rename.relation, STRONGEST, session::owns, |_| None);
                    }
                }
                NodeTag::T_DropStmt => {
                    let drop = node.cast::<pg_sys::DropStmt>();
                    let is_table = drop.removeType == ObjectType::OBJECT_TABLE;
                    for name in pointers(drop.objects).filter(|_| is_table) {
                        let name = pg_sys::makeRangeVarFromNameList(name);
                        lock(
                            name,
                            STRONGEST,
                            session::may_drop,
                            catalog::partition_parent,
                        );
                    }
                }
                _ => {}
            }
        }
    }
}

/// # Safety
/// `alter` is a whole parse tree.
unsafe fn lock_to_alter(alter: &pg_sys::AlterTableStmt) {
    // SAFETY: as for this function; each cast follows a check of the subtype.
    unsafe {
        let mode = pg_sys::AlterTableGetLockLevel(alter.cmds);
        let Some(table) = lock(alter.relation, mode, session::owns, |_| None) else {
            return;
        };
        for command in pointers::<pg_sys::AlterTableCmd>(alter.cmds).map(|it| &*it) {
            let weak = Lock::ShareUpdateExclusive as i32;
            match command.subtype {
                Alter::AT_AddInherit => _ = lock(command.def.cast(), weak, session::owns, |_| None),
                Alter::AT_AttachPartition | Alter::AT_DetachPartition => {
                    let moved = &*command.def.cast::<pg_sys::PartitionCmd>();
                    let mode = if moved.concurrent { weak } else { STRONGEST };
                    if let Some(default) = catalog::default_partition(table) {
                        pg_sys::LockRelationOid(default, mode);
                    }
                    let may =
                        |it| session::owns(it) || catalog::partition_parent(it) == Some(table);
                    lock(moved.name, mode, may, |_| None);
                }
                _ => {}
            }
        }
    }
}

/// Locks the table of that name, after the one that `first` gives for it. While it waits, the name
/// can pass to another.
///
/// # Safety
/// `name` is part of a parse tree, and `mode` is a lock's.
unsafe fn lock(
    name: *mut RangeVar,
    mode: i32,
    may: impl Fn(Oid) -> bool,
    first: fn(Oid) -> Option<Oid>,
) -> Option<Oid> {
    // SAFETY: as for this function; any OID can be locked.
    unsafe {
        let look_up = || {
            let table = find(name);
            (catalog::is_lasting_table(table) && !catalog::is_built_in(table) && may(table))
                .then(|| (first(table), table))
        };
        loop {
            let (first, table) = look_up()?;
            let both = first.into_iter().chain([table]);
            both.clone()
                .for_each(|it| pg_sys::LockRelationOid(it, mode));
            if look_up() == Some((first, table)) {
                return Some(table);
            }
            both.for_each(|it| pg_sys::UnlockRelationOid(it, mode));
        }
    }
}
