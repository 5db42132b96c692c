//! DDL that is run as the server runs the parts of a command, for which no event trigger fires.

use super::spi::connected;
use crate::pg::backend::memory::{list_of, make_node, pointers};
use crate::pg::backend::quoting::c_string;
use crate::pg::{Lock, Oid, Relation, Snapshot, catalog};
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, IndexStmt, NodeTag};
use std::ffi::c_char;
use std::ptr::null_mut;

unsafe extern "C-unwind" {
    fn transformIndexStmt(table: Oid, index: *mut IndexStmt, text: *const c_char)
    -> *mut IndexStmt;
}

/// While it lasts, the running command's event triggers learn of no command and no dropped object.
struct Aside(bool);

impl Aside {
    fn begin() -> Self {
        // SAFETY: both only change the state of event triggers.
        unsafe {
            let aside = Self(pg_sys::EventTriggerBeginCompleteQuery());
            pg_sys::EventTriggerInhibitCommandCollection();
            aside
        }
    }
}

impl Drop for Aside {
    fn drop(&mut self) {
        if self.0 {
            // SAFETY: ends the state that `begin` began, which raises no error.
            unsafe { pg_sys::EventTriggerEndCompleteQuery() }
        }
    }
}

/// The caller has locked the tables. No statement may move a row, nor have a part that `ALTER TABLE`
/// would first rewrite as others, such as a new column's default.
pub fn execute(sql: &str) {
    // SAFETY: the trees live until SPI is finished, and the parser returns a list of `RawStmt`s.
    let run = || unsafe {
        let (_aside, text) = (Aside::begin(), c_string(sql));
        for raw in pointers::<pg_sys::RawStmt>(pg_sys::pg_parse_query(text)) {
            if !run_beside_pending_triggers((*raw).stmt, text) {
                let mut statement = pg_sys::PlannedStmt {
                    type_: NodeTag::T_PlannedStmt,
                    commandType: pg_sys::CmdType::CMD_UTILITY,
                    utilityStmt: (*raw).stmt,
                    stmt_location: (*raw).stmt_location,
                    stmt_len: (*raw).stmt_len,
                    ..Default::default()
                };
                pg_sys::ProcessUtility(
                    &raw mut statement,
                    text,
                    false,
                    pg_sys::ProcessUtilityContext::PROCESS_UTILITY_SUBCOMMAND,
                    null_mut(),
                    null_mut(),
                    pg_sys::None_Receiver,
                    null_mut(),
                );
            }
            pg_sys::CommandCounterIncrement();
        }
    };
    Snapshot::active().run(|| connected(false, run));
}

/// Drops a column of a partitioned table that is no partition, whoever owns its members. Raises an
/// error if one is in use, or something needs the column.
///
/// `ALTER TABLE` could do that only as a superuser, and loads the partition keys, which runs the
/// functions in them.
pub fn drop_partitioned_column(root: Oid, name: &str) {
    let run = || {
        let _aside = Aside::begin();
        // SAFETY: the list is freed when SPI is finished, and names columns of locked tables.
        unsafe {
            let columns = pg_sys::new_object_addresses();
            for member in catalog::family(root, Lock::AccessExclusive) {
                let relation = Relation::open(member, Lock::AlreadyHeld);
                if relation.other_uses() > 0 {
                    relation.refuse_if_in_use(c"ALTER TABLE");
                }
                if let Some(number) = catalog::column_number(member, name) {
                    let column = pg_sys::ObjectAddress {
                        classId: pg_sys::RelationRelationId,
                        objectId: member,
                        objectSubId: number.into(),
                    };
                    pg_sys::add_exact_object_address(&raw const column, columns);
                }
            }
            pg_sys::performMultipleDeletions(columns, pg_sys::DropBehavior::DROP_RESTRICT, 0);
            pg_sys::CommandCounterIncrement();
        }
    };
    Snapshot::active().run(|| connected(false, run));
}

/// The server refuses `ALTER TABLE` and `CREATE INDEX` while a trigger waits to fire on the table,
/// since its rows could move. They stay here, so the check is skipped. False if there is no need.
///
/// # Safety
/// `statement` was just parsed from `text`.
unsafe fn run_beside_pending_triggers(statement: *mut pg_sys::Node, text: *const c_char) -> bool {
    // SAFETY: as for this function; each cast follows a check of the tag.
    unsafe {
        let (alter, index) = (
            statement.cast::<pg_sys::AlterTableStmt>(),
            statement.cast::<IndexStmt>(),
        );
        let name = match (*statement).type_ {
            NodeTag::T_AlterTableStmt => (*alter).relation,
            NodeTag::T_IndexStmt => (*index).relation,
            _ => return false,
        };
        let table =
            pg_sys::RangeVarGetRelidExtended(name, Lock::AccessShare as i32, 0, None, null_mut());
        let relation = Relation::open(table, Lock::AlreadyHeld);
        if !relation.has_pending_triggers() || relation.other_uses() > 0 {
            return false;
        }
        drop(relation);
        let commands = if (*statement).type_ == NodeTag::T_IndexStmt {
            let add = make_node::<pg_sys::AlterTableCmd>(NodeTag::T_AlterTableCmd);
            (*add).subtype = pg_sys::AlterTableType::AT_AddIndex;
            (*add).def = pg_guard_ffi_boundary(|| transformIndexStmt(table, index, text)).cast();
            list_of([add])
        } else {
            (*alter).cmds
        };
        pg_sys::AlterTableInternal(table, commands, (*name).inh);
        true
    }
}
