//! The scan that drops hidden rows from a real one, and merges rows in memory into it.

use super::order::{Order, SortKey};
use super::row::{Address, Row};
use super::rows::{FEW, Lookup, combine};
use super::stack::{Contents, Found};
use crate::pg::backend::error::{check_interrupts, guard};
use crate::pg::backend::memory::{self, cells, leak_into, list_of, make_node, pointers};
use crate::pg::backend::sandboxed::is_sandboxed;
use crate::pg::backend::transaction::CommandId;
use crate::pg::backend::value::VARLENA;
use crate::pg::overlay::server;
use crate::pg::storage::tuple::Tuple;
use crate::pg::{Oid, Value, scratch};
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, CustomScanState, Datum, List, NodeTag, TupleTableSlot};
use std::cell::Cell;
use std::ffi::{CStr, c_int};
use std::ptr::null_mut;
use std::rc::Rc;

/// Says what a query that is starting sees of a table or partition. `None` is the real rows.
pub type Provider = fn(&pg_sys::EState, Oid) -> Option<Rc<dyn Contents>>;

thread_local! {
    pub(super) static PROVIDER: Cell<Option<Provider>> = const { Cell::new(None) };
}

pub(super) const NAME: &CStr = c"Overlay";

pub(super) static mut METHODS: pg_sys::CustomScanMethods = pg_sys::CustomScanMethods {
    CustomName: NAME.as_ptr(),
    CreateCustomScanState: Some(on_create),
};

static mut EXECUTION: pg_sys::CustomExecMethods = pg_sys::CustomExecMethods {
    CustomName: NAME.as_ptr(),
    BeginCustomScan: Some(on_begin),
    ExecCustomScan: Some(on_execute),
    EndCustomScan: Some(on_end),
    ReScanCustomScan: Some(on_rescan),
    // SAFETY: the rest are optional functions.
    ..unsafe { std::mem::zeroed() }
};

#[repr(C)]
struct State {
    node: CustomScanState,
    scan: *mut Scan,
}

// The methods use the executor's state, which lasts as long as this does.
struct Scan {
    node: *mut pg_sys::ScanState,
    child: *mut pg_sys::PlanState,
    /// Where the child keeps its current row.
    real: Tuple,
    /// For looking into a row in memory without a copy.
    lens: Tuple,
    contents: Option<Rc<dyn Contents>>,
    command: CommandId,
    equalities: Vec<Equality>,
    order: Order,
    /// The rows in memory that are still to come, the next one last. `None` before the first row.
    waiting: Option<Vec<(Address, Rc<Row>, SortKey)>>,
    has_real: bool,
    is_real_done: bool,
}

/// A condition `column = value`, or `column = ANY (value)`.
struct Equality {
    column: i16,
    column_hash: Oid,
    collation: Oid,
    value_hash: Oid,
    is_array: bool,
    value: *mut pg_sys::ExprState,
}

unsafe extern "C-unwind" fn on_create(_: *mut pg_sys::CustomScan) -> *mut pg_sys::Node {
    // SAFETY: entered from the executor; the state begins with the node.
    unsafe {
        guard(|| {
            let state = make_node::<State>(NodeTag::T_CustomScanState);
            (*state).node.methods = &raw const EXECUTION;
            state.cast()
        })
    }
}

unsafe extern "C-unwind" fn on_begin(
    node: *mut CustomScanState,
    query: *mut pg_sys::EState,
    flags: c_int,
) {
    // SAFETY: entered from the executor, in the query's memory, with a plan that `path` made.
    unsafe {
        guard(|| {
            let (plan, own) = (
                &*(*node).ss.ps.plan.cast::<pg_sys::CustomScan>(),
                &raw mut (*node).ss,
            );
            let part = |list: *mut List, at: usize| cells(list)[at].ptr_value.cast::<List>();
            let table = (*own).ss_currentRelation;
            let contents = (PROVIDER.get()).and_then(|provide| provide(&*query, (*table).rd_id));
            let child = pinned(query, contents.as_deref(), || {
                pg_sys::ExecInitNode(part(plan.custom_plans, 0).cast(), query, flags)
            });
            (*node).custom_ps = list_of([child]);
            let mut real = child;
            while (*real).type_ == NodeTag::T_ResultState {
                real = (*real).lefttree;
            }
            // Expressions are compiled for one kind of slot, and will read the real scan's too.
            let (layout, kind) = ((*table).rd_att, pg_sys::table_slot_callbacks(table));
            pg_sys::ExecInitScanTupleSlot(query, own, layout, kind);
            pg_sys::ExecAssignScanProjectionInfoWithVarno(own, plan.scan.scanrelid as c_int);
            (*own).ps.qual = pg_sys::ExecInitQual(part(plan.custom_exprs, 0), own.cast());
            let equality = |(words, value): (&[pg_sys::ListCell], _)| Equality {
                column: words[0].oid_value.to_u32() as i16,
                column_hash: words[1].oid_value,
                collation: words[2].oid_value,
                value_hash: words[3].oid_value,
                is_array: words[4].oid_value != Oid::INVALID,
                value: pg_sys::ExecInitExpr(value, own.cast()),
            };
            let equalities = (cells(part(plan.custom_private, 0)).chunks(5))
                .zip(pointers(part(plan.custom_exprs, 1)));
            let plain = &raw const pg_sys::TTSOpsHeapTuple;
            let scan = Scan {
                node: own,
                child,
                real: Tuple((*real.cast::<pg_sys::ScanState>()).ss_ScanTupleSlot),
                lens: Tuple(pg_sys::ExecInitExtraTupleSlot(query, layout, plain)),
                contents,
                command: (*(*query).es_snapshot).curcid,
                equalities: equalities.map(equality).collect(),
                order: Order::new(part(plan.custom_private, 1)),
                waiting: None,
                has_real: false,
                is_real_done: false,
            };
            (*node.cast::<State>()).scan = leak_into((*query).es_query_cxt, scan);
        })
    }
}

/// Runs `body` while the query's scans take the snapshot of `contents`. After an error the query
/// is never run or ended.
///
/// # Safety
/// `query` is starting or running.
unsafe fn pinned<R>(
    query: *mut pg_sys::EState,
    contents: Option<&dyn Contents>,
    body: impl FnOnce() -> R,
) -> R {
    // SAFETY: as for this function.
    unsafe {
        let own = (*query).es_snapshot;
        (*query).es_snapshot = contents.and_then(Contents::snapshot).unwrap_or(own);
        let result = body();
        (*query).es_snapshot = own;
        result
    }
}

unsafe extern "C-unwind" fn on_execute(node: *mut CustomScanState) -> *mut TupleTableSlot {
    unsafe extern "C-unwind" fn next(node: *mut pg_sys::ScanState) -> *mut TupleTableSlot {
        // SAFETY: entered from the executor, which does not enter a node that is running.
        unsafe { guard(|| (*(*node.cast::<State>()).scan).next()) }
    }
    unsafe extern "C-unwind" fn recheck(_: *mut pg_sys::ScanState, _: *mut TupleTableSlot) -> bool {
        true
    }
    // SAFETY: entered from the executor.
    unsafe { guard(|| pg_sys::ExecScan(node.cast(), Some(next), Some(recheck))) }
}

unsafe extern "C-unwind" fn on_end(node: *mut CustomScanState) {
    // SAFETY: entered from the executor, after `on_begin`.
    unsafe { guard(|| pg_sys::ExecEndNode((*(*node.cast::<State>()).scan).child)) }
}

unsafe extern "C-unwind" fn on_rescan(node: *mut CustomScanState) {
    // SAFETY: as above. A child whose parameters have changed starts over by itself.
    unsafe {
        guard(|| {
            let scan = &mut *(*node.cast::<State>()).scan;
            (scan.waiting, scan.has_real, scan.is_real_done) = (None, false, false);
            pg_sys::ExecScanReScan(node.cast());
            if !(*node).ss.ps.chgParam.is_null() {
                pg_sys::UpdateChangedParamSet(scan.child, (*node).ss.ps.chgParam);
            }
            if (*scan.child).chgParam.is_null() {
                pg_sys::ExecReScan(scan.child);
            }
        })
    }
}

impl Scan {
    fn next(&mut self) -> *mut TupleTableSlot {
        if self.waiting.is_none() {
            self.run_subqueries();
            self.waiting = Some(self.rows_in_memory());
        }
        while !self.has_real && !self.is_real_done {
            self.advance_real();
        }
        // SAFETY: see the type; both rows are there while they are compared.
        unsafe {
            let comes_first = |(_, _, key): &mut (_, _, SortKey)| {
                let real = || self.order.key(&self.real);
                !self.has_real
                    || !self.order.is_any() && scratch(|_| self.order.compare(key, &real()).is_lt())
            };
            match self
                .waiting
                .as_mut()
                .and_then(|all| all.pop_if(comes_first))
            {
                Some((address, row, _)) => {
                    row.store(address, (*self.node).ss_ScanTupleSlot);
                    (*self.node).ss_ScanTupleSlot
                }
                None if std::mem::take(&mut self.has_real) => self.real.0,
                None => null_mut(),
            }
        }
    }

    /// Those that the real scan's conditions wait for. Left to it, they would read under its
    /// snapshot, which only in a run is that of every table.
    fn run_subqueries(&self) {
        if self.contents.is_some() && !is_sandboxed() {
            // SAFETY: see the type.
            unsafe {
                let parameters = (*(*self.child).plan).extParam;
                server::ExecSetParamPlanMulti(parameters, (*self.node).ps.ps_ExprContext);
            }
        }
    }

    fn advance_real(&mut self) {
        let (child, contents) = (self.child, self.contents.as_deref());
        // SAFETY: see the type; this is what `ExecProcNode` does.
        unsafe {
            self.is_real_done = server::is_empty(pinned((*child).state, contents, || {
                if !(*child).chgParam.is_null() {
                    pg_sys::ExecReScan(child);
                }
                let next = (*child).ExecProcNode.expect("a plan that cannot run");
                pg_guard_ffi_boundary(|| next(child))
            }));
        }
        self.has_real =
            !self.is_real_done && contents.is_none_or(|it| it.shows(&self.real, self.command));
    }

    fn rows_in_memory(&self) -> Vec<(Address, Rc<Row>, SortKey)> {
        let Some(contents) = self.contents.as_deref().filter(|it| it.count() > 0) else {
            return Vec::new();
        };
        let found = match self.equalities.is_empty() || contents.count() <= FEW {
            true => contents.rows(None, self.command),
            false => self.look_up(contents),
        };
        let with_key = |(address, row): (Address, Rc<Row>)| {
            check_interrupts();
            let key = (!self.order.is_any()).then(|| self.order.key(self.view(&row)));
            (address, row, key.unwrap_or_default())
        };
        let mut rows: Vec<_> = found.into_iter().map(with_key).collect();
        if !self.order.is_any() {
            // SAFETY: each key is beside its row.
            scratch(|_| rows.sort_by(|a, b| unsafe { self.order.compare(&a.2, &b.2) }));
        }
        rows.reverse();
        rows
    }

    fn view(&self, row: &Row) -> &Tuple {
        // SAFETY: the row has the table's layout, and the slot does not take it over.
        unsafe { pg_sys::ExecStoreHeapTuple(row.tuple(), self.lens.0, false) };
        &self.lens
    }

    fn look_up(&self, contents: &dyn Contents) -> Found {
        // SAFETY: the operator's family gives these functions for its operands.
        let hash = |function: Oid, it: &Equality, value: Datum| unsafe {
            pg_sys::OidFunctionCall1Coll(function, it.collation, value).value() as u32
        };
        let mut wanted = vec![0];
        for it in &self.equalities {
            // SAFETY: see the type; the value reads no column of this table.
            let own: Vec<u32> = unsafe {
                let context = (*self.node).ps.ps_ExprContext;
                memory::within((*context).ecxt_per_tuple_memory, || match server::evaluate(
                    it.value, context,
                ) {
                    None => Vec::new(),
                    Some(array) if it.is_array => (Value::new(array, false, VARLENA))
                        .elements(|one| Some(hash(it.value_hash, it, one.present()?.datum)))
                        .into_iter()
                        .flatten()
                        .collect(),
                    Some(value) => vec![hash(it.value_hash, it, value)],
                })
            };
            let extend = |so_far| own.iter().map(move |next| combine(so_far, *next));
            wanted = wanted.into_iter().flat_map(extend).collect();
        }
        wanted.sort_unstable();
        wanted.dedup();
        let name: Vec<u32> = (self.equalities.iter())
            .flat_map(|it| {
                [
                    it.column as u32,
                    it.column_hash.to_u32(),
                    it.collation.to_u32(),
                ]
            })
            .collect();
        let hash_row = |row: &Row| {
            let row = self.view(row);
            let add = |so_far, it: &Equality| {
                let value = row.get(it.column).present()?;
                Some(combine(so_far, hash(it.column_hash, it, value.datum)))
            };
            scratch(|_| self.equalities.iter().try_fold(0, add))
        };
        let lookup = Lookup {
            name: &name,
            hash: &hash_row,
            wanted: &wanted,
        };
        contents.rows(Some(&lookup), self.command)
    }
}
