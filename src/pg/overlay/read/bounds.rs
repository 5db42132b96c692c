//! Which partition a row belongs in, and how it is laid out there.

use super::row::Row;
use crate::pg::backend::compat::attributes;
use crate::pg::backend::memory::OwnMemory;
use crate::pg::backend::value::unzip;
use crate::pg::catalog::is_built_in;
use crate::pg::catalog::session::as_owner;
use crate::pg::expr::node::Node;
use crate::pg::overlay::server;
use crate::pg::{Lock, Oid, Relation, Value, catalog, scratch};
use pgrx::pg_sys;
use std::cell::Cell;
use std::ptr::null_mut;
use std::rc::Rc;

/// Holds nothing but memory, so it can outlast subtransactions.
pub struct Bounds {
    leaves: Vec<Leaf>,
    /// The leaf that took the last row, which is tried first.
    last: Cell<usize>,
    /// Its scan tuple is a virtual slot with the root's layout.
    context: *mut pg_sys::ExprContext,
    /// The table's owner, if a partition key calls a user's function.
    runs_as: Option<Oid>,
    _memory: OwnMemory,
}

struct Leaf {
    oid: Oid,
    descriptor: pg_sys::TupleDesc,
    /// For each attribute, its place among the root's.
    sources: Vec<Option<usize>>,
    /// Over the root's layout. Null if any row fits.
    bound: *mut pg_sys::ExprState,
    calls_user_code: bool,
}

impl Bounds {
    pub fn of(root: Oid) -> Self {
        let memory = OwnMemory::new(c"upprov layer");
        let root = Relation::open(root, Lock::AccessShare);
        let members = match root.holds_rows() {
            true => vec![root.oid()],
            false => catalog::family(root.oid(), Lock::AccessShare),
        };
        // SAFETY: the relations are open, and all that is kept of them is copied.
        let (leaves, context): (Vec<Leaf>, _) = memory.get().within(|| unsafe {
            let context = pg_sys::CreateStandaloneExprContext();
            let layout = pg_sys::CreateTupleDescCopy(root.descriptor());
            (*context).ecxt_scantuple =
                pg_sys::MakeSingleTupleTableSlot(layout, &raw const pg_sys::TTSOpsVirtual);
            let leaves = (members.into_iter())
                .map(|member| Relation::open(member, Lock::AlreadyHeld))
                .filter(Relation::holds_rows)
                .map(|leaf| Leaf::new(&root, &leaf));
            match root.holds_rows() {
                true => (leaves.collect(), context),
                false => (as_owner(root.owner(), || leaves.collect()), context),
            }
        });
        let calls_user_code = leaves.iter().any(|leaf| leaf.calls_user_code);
        Self {
            runs_as: calls_user_code.then(|| root.owner()),
            leaves,
            last: Cell::new(0),
            context,
            _memory: memory,
        }
    }

    /// The row as its partition would store it, if one takes it.
    pub fn place(&self, number: u64, values: &[Value]) -> Option<Rc<Row>> {
        // SAFETY: the values are checked against the slot's columns, and each leaf's have the same types.
        scratch(|_| unsafe {
            let slot = (*self.context).ecxt_scantuple;
            let columns = attributes((*slot).tts_tupleDescriptor);
            assert_eq!(values.len(), columns.len(), "a row of another table");
            for (at, (value, column)) in values.iter().zip(columns).enumerate() {
                let fits = value.null || column.attbyval || value.length == column.attlen;
                assert!(fits, "a value of another type");
                (*slot).tts_values.add(at).write(value.datum);
                (*slot).tts_isnull.add(at).write(value.null);
            }
            (*slot).tts_flags &= !pg_sys::TTS_FLAG_EMPTY as u16;
            (*slot).tts_nvalid = values.len() as i16;
            let count = self.leaves.len();
            let fits = |at: &usize| {
                let bound = self.leaves[*at].bound;
                bound.is_null()
                    || server::evaluate(bound, self.context).is_none_or(|it| it.value() != 0)
            };
            let find = || {
                (0..count)
                    .map(|step| (self.last.get() + step) % count)
                    .find(fits)
            };
            let at = self
                .runs_as
                .map_or_else(find, |owner| as_owner(owner, find))?;
            self.last.set(at);
            let leaf = &self.leaves[at];
            let own = |source: &Option<usize>| source.map_or(Value::NULL, |at| values[at]);
            let (mut datums, mut nulls) = unzip(&leaf.sources.iter().map(own).collect::<Vec<_>>());
            let tuple =
                pg_sys::heap_form_tuple(leaf.descriptor, datums.as_mut_ptr(), nulls.as_mut_ptr());
            Some(Row::flattened(tuple, leaf.descriptor, leaf.oid, number))
        })
    }
}

impl Leaf {
    /// # Safety
    /// The current memory context outlasts the result.
    unsafe fn new(root: &Relation, leaf: &Relation) -> Self {
        // SAFETY: the relations are open, and the server's conditions are a new copy.
        unsafe {
            let (mut bound, mut calls_user_code) = (null_mut(), false);
            if leaf.oid() != root.oid() {
                let own = server::RelationGetPartitionQual(leaf.0);
                let conditions = server::map_partition_varattnos(own, 1, root.0, leaf.0);
                let planned = pg_sys::expression_planner(pg_sys::make_ands_explicit(conditions));
                scratch(|memory| {
                    let all = Node::new(memory, planned).expect("a condition");
                    all.walk(&mut |node| {
                        calls_user_code |= node.functions().iter().any(|it| !is_built_in(it.0))
                    })
                });
                bound = pg_sys::ExecInitExpr(planned, null_mut());
            }
            let source = |column: &pg_sys::FormData_pg_attribute| {
                (attributes(root.descriptor()).iter())
                    .position(|it| !column.attisdropped && it.attname.data == column.attname.data)
            };
            Self {
                oid: leaf.oid(),
                descriptor: pg_sys::CreateTupleDescCopy(leaf.descriptor()),
                sources: attributes(leaf.descriptor()).iter().map(source).collect(),
                bound,
                calls_user_code,
            }
        }
    }
}
