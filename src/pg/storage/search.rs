//! Has the planner find the rows of a table that meet some conditions, by whatever index suits.

use super::tuple::{Place, Slot, Tuple};
use crate::pg::backend::memory::{self, list_of, make_node};
use crate::pg::backend::value::layout;
use crate::pg::backend::{compat, error, transaction};
use crate::pg::catalog::{self, Attribute};
use crate::pg::expr::equality::equals;
use crate::pg::{Lock, Memory, Node, Oid, Relation, Snapshot, Value, scratch};
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, NodeTag};
use std::ptr::null_mut;

/// Over a table's columns, and free of side effects.
pub struct Conditions<'m> {
    pub(in crate::pg) all: Vec<Node<'m>>,
    /// Lasts as long as the nodes.
    pub(in crate::pg) parameters: pg_sys::ParamListInfo,
}

/// That the columns of `table` have these values, as far as `=` can say so. `None` if it cannot.
pub fn having<'a, 'm>(
    memory: Memory<'m>,
    table: Oid,
    values: impl Iterator<Item = (&'a Attribute, Value<'m>)>,
) -> Option<Conditions<'m>> {
    let condition = |(column, value): (&Attribute, Value<'m>)| {
        let (value, base_type) = (value.present()?, catalog::base_type(column.type_oid));
        let (length, by_value, _) = layout(base_type);
        assert_eq!(value.length, length, "a value of another type");
        // SAFETY: the catalog describes the column, and the value is of its type and lasts during `'m`.
        let (left, right) = unsafe {
            let (mut kind, mut modifier, mut collation) = (Oid::INVALID, -1, Oid::INVALID);
            pg_sys::get_atttypetypmodcoll(
                table,
                column.number,
                &raw mut kind,
                &raw mut modifier,
                &raw mut collation,
            );
            let variable = || {
                pg_sys::makeVar(
                    Conditions::TABLE,
                    column.number,
                    kind,
                    modifier,
                    collation,
                    0,
                )
            };
            let (length, datum) = (length.into(), value.datum);
            let constant =
                || pg_sys::makeConst(base_type, -1, collation, length, datum, false, by_value);
            (Node::build(memory, variable), Node::build(memory, constant))
        };
        equals(column, left, right)
    };
    let all: Vec<Node> = values.filter_map(condition).collect();
    (!all.is_empty()).then_some(Conditions {
        all,
        parameters: std::ptr::null_mut(),
    })
}

impl Conditions<'_> {
    /// The number by which their columns name the table.
    pub(in crate::pg) const TABLE: i32 = 1;

    /// The partition and the place of each row that meets them, sorted. `None` if those do not fit
    /// in `work_mem`, or if a condition fails, since that may be on a row which the caller would skip.
    /// The caller may read every row, and has locked the table.
    pub fn search(&self, table: Oid, snapshot: &Snapshot) -> Option<Vec<(Oid, Place)>> {
        if transaction::is_parallel() {
            return None;
        }
        let search = || {
            // SAFETY: the plan is made and run under that snapshot, in memory that outlasts both.
            snapshot.run(|| unsafe { self.run(self.plan(table), snapshot) })
        };
        let mut found = scratch(|_| transaction::attempt(search))??;
        found.sort_unstable_by_key(|(leaf, Place(tid))| {
            (
                leaf.to_u32(),
                tid.ip_blkid.bi_hi,
                tid.ip_blkid.bi_lo,
                tid.ip_posid,
            )
        });
        Some(found)
    }

    /// `SELECT tableoid, ctid FROM table WHERE …`, which no hook on whole queries sees.
    ///
    /// # Safety
    /// There is an active snapshot.
    unsafe fn plan(&self, table: Oid) -> *mut pg_sys::PlannedStmt {
        let table = Relation::open(table, Lock::AlreadyHeld);
        // SAFETY: each node is of its tag, and the planner gets a copy of the conditions.
        unsafe {
            let (parser, lock) = (
                pg_sys::make_parsestate(null_mut()),
                Lock::AccessShare as i32,
            );
            let has_partitions = !table.holds_rows();
            pg_sys::addRangeTableEntryForRelation(
                parser,
                table.0,
                lock,
                null_mut(),
                has_partitions,
                true,
            );
            let from = make_node::<pg_sys::RangeTblRef>(NodeTag::T_RangeTblRef);
            (*from).rtindex = Self::TABLE;
            let conditions = pg_sys::copyObjectImpl(Node::list_of(&self.all).cast()).cast();
            let columns = [
                (pg_sys::TableOidAttributeNumber, pg_sys::OIDOID),
                (pg_sys::SelfItemPointerAttributeNumber, pg_sys::TIDOID),
            ];
            let target = |((number, type_oid), at): ((i32, Oid), i16)| {
                let column =
                    pg_sys::makeVar(Self::TABLE, number as i16, type_oid, -1, Oid::INVALID, 0);
                pg_sys::makeTargetEntry(column.cast(), at, null_mut(), false)
            };
            let query = make_node::<pg_sys::Query>(NodeTag::T_Query);
            (*query).commandType = pg_sys::CmdType::CMD_SELECT;
            compat::take_range_table(&mut *query, &*parser);
            (*query).jointree = pg_sys::makeFromExpr(
                list_of([from]),
                pg_sys::make_ands_explicit(conditions).cast(),
            );
            (*query).targetList = list_of(columns.into_iter().zip(1..).map(target));
            let plan = pg_sys::standard_planner(query, c"".as_ptr(), 0, self.parameters);
            (*plan).jitFlags = 0;
            plan
        }
    }

    /// # Safety
    /// `plan` is from [`Self::plan`], and `snapshot` is active.
    unsafe fn run(
        &self,
        plan: *mut pg_sys::PlannedStmt,
        snapshot: &Snapshot,
    ) -> Option<Vec<(Oid, Place)>> {
        let mut found = Vec::new();
        // SAFETY: the loop is the executor's own, and the plan returns those two columns. After an
        // error the rollback releases what the query holds.
        unsafe {
            let most = pg_sys::work_mem as usize * 1024 / size_of::<(Oid, Place)>();
            let (text, receiver) = (c"".as_ptr(), pg_sys::None_Receiver);
            let query = pg_sys::CreateQueryDesc(
                plan,
                text,
                snapshot.raw(),
                null_mut(),
                receiver,
                self.parameters,
                null_mut(),
                0,
            );
            pg_sys::standard_ExecutorStart(query, 0);
            let top = (*query).planstate;
            let is_complete = memory::within((*(*query).estate).es_query_cxt, || {
                while found.len() < most {
                    let next = (*top).ExecProcNode.expect("a plan that cannot run");
                    let slot = pg_guard_ffi_boundary(|| next(top));
                    if slot.is_null() || u32::from((*slot).tts_flags) & pg_sys::TTS_FLAG_EMPTY != 0
                    {
                        return true;
                    }
                    let row = Tuple(slot);
                    found.push((row.get(1).as_oid(), Place(*row.get(2).datum.cast_mut_ptr())));
                }
                false
            });
            pg_sys::standard_ExecutorFinish(query);
            pg_sys::standard_ExecutorEnd(query);
            pg_sys::FreeQueryDesc(query);
            is_complete.then_some(found)
        }
    }
}

impl Relation {
    /// Shows `visit` those of the rows, found under `snapshot`, that are this relation's.
    pub fn fetch(
        &self,
        found: &[(Oid, Place)],
        snapshot: &Snapshot,
        mut visit: impl FnMut(&Tuple),
    ) {
        let from_own =
            &found[found.partition_point(|(leaf, _)| leaf.to_u32() < self.oid().to_u32())..];
        let slot = Slot::for_table(self);
        for (_, Place(tid)) in from_own.iter().take_while(|(leaf, _)| *leaf == self.oid()) {
            error::check_interrupts();
            let mut tid = *tid;
            // SAFETY: the place is in this table, and the slot is of its kind.
            let is_seen = unsafe {
                let fetch = (*(*self.0).rd_tableam).tuple_fetch_row_version;
                let fetch = fetch.expect("a table that cannot be read");
                pg_guard_ffi_boundary(|| fetch(self.0, &raw mut tid, snapshot.raw(), slot.0.0))
            };
            if is_seen {
                visit(&slot.0);
            }
        }
    }
}
