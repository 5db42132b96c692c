//! A view of each statement as it is executed.
//!
//! A [`PlanPayload`] travels in the plan as a custom scan among its subplans. Nothing refers to it, so it
//! returns no row and `EXPLAIN` does not show it; but it is copied, cached and dropped with the
//! plan, and the executor starts and ends it with the statement.

use super::plan::{Plan, Sql};
use crate::pg::backend::error::guard;
use crate::pg::backend::memory::{self, list_of, make_node};
use crate::pg::backend::sandboxed::is_sandboxed;
use crate::pg::backend::transaction::CommandId;
use crate::pg::backend::value::{VARLENA, layout};
use crate::pg::backend::{compat, unguarded};
use crate::pg::expr::compiled;
use crate::pg::expr::node::Kind;
use crate::pg::{Memory, Node, Oid, Value};
use pgrx::pg_sys::{self, CustomScanState, EState, NodeTag};
use std::cell::Cell;
use std::ffi::c_int;
use std::ptr::null_mut;
use std::rc::Rc;

pub trait Observer {
    /// A statement with a note has started. A ticket asks for a call of `ended`.
    fn started(statement: &Started) -> Option<u32>;
    fn ended(ticket: u32);
}

static mut SCAN_METHODS: *const pg_sys::CustomScanMethods = std::ptr::null();
static mut EXEC_METHODS: *const pg_sys::CustomExecMethods = std::ptr::null();

#[repr(C)]
struct PayloadState {
    scan: CustomScanState,
    ticket: Option<u32>,
}

pub fn install<O: Observer>() {
    let name = c"upprov note".as_ptr();
    // SAFETY: runs once, when the library is loaded; the tables are never freed.
    unsafe {
        SCAN_METHODS = Box::leak(Box::new(pg_sys::CustomScanMethods {
            CustomName: name,
            CreateCustomScanState: Some(create_state),
        }));
        EXEC_METHODS = Box::leak(Box::new(pg_sys::CustomExecMethods {
            CustomName: name,
            BeginCustomScan: Some(on_begin::<O>),
            EndCustomScan: Some(on_end::<O>),
            ..Default::default()
        }));
        pg_sys::RegisterCustomScanMethods(SCAN_METHODS);
    }
}

/// # Safety
/// `root` is being planned.
pub(in crate::pg) unsafe fn attach(
    root: *mut pg_sys::PlannerInfo,
    target: Oid,
    note: &PlanPayload,
) {
    if IS_BARE.get() {
        return;
    }
    // SAFETY: new nodes of their tags. The subplan's own root has an empty range table, so it adds
    // nothing to the plan's.
    unsafe {
        let constant = |type_oid, length: i16, value: Value| {
            pg_sys::makeConst(
                type_oid,
                -1,
                Oid::INVALID,
                length.into(),
                value.datum,
                false,
                length > 0,
            )
            .cast()
        };
        let scan = make_node::<pg_sys::CustomScan>(NodeTag::T_CustomScan);
        (*scan).methods = SCAN_METHODS;
        (*scan).custom_private = list_of([
            constant(pg_sys::OIDOID, 4, Value::oid(target)),
            constant(
                pg_sys::BYTEAOID,
                VARLENA,
                Value::bytes(Memory::current(), &note.bytes),
            ),
            pg_sys::copyObjectImpl(Node::list_of(&note.constants).cast()),
        ]);
        let own_root = make_node::<pg_sys::PlannerInfo>(NodeTag::T_PlannerInfo);
        (*own_root).parse = make_node(NodeTag::T_Query);
        (*(*own_root).parse).commandType = pg_sys::CmdType::CMD_SELECT;
        (*own_root).glob = (*root).glob;
        (*own_root).query_level = (*root).query_level + 1;
        compat::add_subplan((*root).glob, own_root, scan.cast());
    }
}

unsafe extern "C-unwind" fn create_state(_: *mut pg_sys::CustomScan) -> *mut pg_sys::Node {
    // SAFETY: entered from the executor; a `PayloadState` starts with the node of that tag.
    unsafe {
        guard(|| {
            let state = make_node::<PayloadState>(NodeTag::T_CustomScanState);
            (*state).scan.methods = EXEC_METHODS;
            (&raw mut (*state).ticket).write(None);
            state.cast()
        })
    }
}

unsafe extern "C-unwind" fn on_begin<O: Observer>(
    node: *mut CustomScanState,
    state: *mut EState,
    flags: c_int,
) {
    // SAFETY: entered from the executor, with a node that `attach` and `create_state` made.
    unsafe {
        if flags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as c_int != 0 {
            let Some(command) = OUTER_COMMAND.get() else {
                return;
            };
            (*state).es_output_cid = command;
        }
        // Rechecking a row that another transaction changed starts the subplans once more.
        if !(*state).es_epq_active.is_null() || is_sandboxed() {
            return;
        }
        guard(|| {
            let private =
                memory::cells((*(*node).ss.ps.plan.cast::<pg_sys::CustomScan>()).custom_private);
            let datum = |at: usize| (*private[at].ptr_value.cast::<pg_sys::Const>()).constvalue;
            let started = Started {
                state: &*state,
                context: (*node).ss.ps.ps_ExprContext,
                target: Oid::from(datum(0).value() as u32),
                note: Value::new(datum(1), false, VARLENA),
                constants: Node::list(Memory::current(), private[2].ptr_value.cast()),
                defers_triggers: (*state).es_top_eflags & pg_sys::EXEC_FLAG_SKIP_TRIGGERS as c_int
                    != 0,
            };
            (*node.cast::<PayloadState>()).ticket = O::started(&started);
        });
    }
}

unsafe extern "C-unwind" fn on_end<O: Observer>(node: *mut CustomScanState) {
    // SAFETY: as above.
    unsafe {
        if let Some(ticket) = (*node.cast::<PayloadState>()).ticket {
            guard(|| O::ended(ticket));
        }
    }
}

// The methods read the executor's state, which is valid until the statement ends.
pub struct Started<'a> {
    state: &'a EState,
    context: *mut pg_sys::ExprContext,
    pub target: Oid,
    pub note: Value<'a>,
    pub constants: Vec<Node<'a>>,
    /// Whether its `AFTER` triggers fire with those of an outer statement, as a cascade's do.
    pub defers_triggers: bool,
}

impl Started<'_> {
    pub fn command(&self) -> CommandId {
        self.state.es_output_cid
    }

    pub fn plan(&self) -> Plan<'_> {
        // SAFETY: see the type.
        Plan(unsafe { &*self.state.es_plannedstmt })
    }

    pub fn sql(&self) -> Sql<'_> {
        // SAFETY: see the type.
        unsafe {
            Sql::new(
                self.plan(),
                self.state.es_sourceText,
                self.state.es_param_list_info,
            )
        }
    }

    /// The value of a constant or a bound parameter.
    pub fn look_up<'m>(&'m self, node: Node<'m>) -> Option<Value<'m>> {
        // SAFETY: each cast follows a check of the node's kind.
        unsafe {
            match node.kind() {
                Kind::Constant => {
                    let constant = node.cast::<pg_sys::Const>();
                    Some(Value::new(
                        constant.constvalue,
                        constant.constisnull,
                        constant.constlen as i16,
                    ))
                }
                Kind::Parameter => {
                    let parameter = node.cast::<pg_sys::Param>();
                    self.sql()
                        .parameter(parameter.paramid as usize)
                        .filter(|(type_oid, _)| *type_oid == parameter.paramtype)
                        .map(|(_, value)| value)
                }
                _ => None,
            }
        }
    }

    /// Evaluates an expression that reads no column.
    pub fn evaluate<'m>(&'m self, memory: Memory<'m>, node: Node<'m>) -> Value<'m> {
        // SAFETY: the node's own context holds the statement's parameters.
        unsafe { node.evaluate_in(memory, self.context) }
    }
}

impl<'m> Node<'m> {
    unsafe fn evaluate_in(
        self,
        memory: Memory<'m>,
        context: *mut pg_sys::ExprContext,
    ) -> Value<'m> {
        // SAFETY: the callers pass a context with all that the node reads; a copy is completed.
        memory.within(|| unsafe {
            let copy = pg_sys::copyObjectImpl(self.raw().cast());
            pg_sys::fix_opfuncids(copy.cast());
            let state =
                pg_sys::ExecInitExprWithParams(copy.cast(), (*context).ecxt_param_list_info);
            compiled::run(memory, state, context, layout(self.type_oid()).0)
        })
    }

    /// Evaluates an expression that reads no column and no parameter.
    pub fn evaluate_alone(self) -> Value<'m> {
        // SAFETY: without a parameter list, reading one raises an error.
        unsafe {
            self.evaluate_in(
                self.memory,
                self.memory.within(|| pg_sys::CreateStandaloneExprContext()),
            )
        }
    }
}

/// How many triggers are running inside each other.
pub fn trigger_depth() -> usize {
    // SAFETY: the function reads nothing of its argument.
    let depth = unsafe { unguarded::pg_trigger_depth(null_mut()).value() };
    depth - usize::from(OUTER_COMMAND.get().is_some())
}

thread_local! {
static OUTER_COMMAND: Cell<Option<CommandId>> = const { Cell::new(None) };
static IS_BARE: Cell<bool> = const { Cell::new(false) };
}

/// What `body` plans carries no note, as before the library was loaded.
pub(super) fn bare<R>(body: impl FnOnce() -> R) -> R {
    struct Leave;
    impl Drop for Leave {
        fn drop(&mut self) {
            IS_BARE.set(false);
        }
    }
    IS_BARE.set(true);
    let _leave = Leave;
    body()
}

/// From a trigger: runs `body` as if its statement, which is `command`, were only starting. A plan
/// that is started for `EXPLAIN` meanwhile stands for that statement.
pub(super) fn as_outer_statement(command: CommandId, body: impl FnOnce()) {
    struct Leave;
    impl Drop for Leave {
        fn drop(&mut self) {
            OUTER_COMMAND.set(None);
        }
    }
    OUTER_COMMAND.set(Some(command));
    let _leave = Leave;
    body();
}

/// What a plan carries to each of its executions.
pub struct PlanPayload<'m> {
    pub bytes: Rc<[u8]>,
    /// Expressions without columns, to be evaluated when it starts.
    pub constants: Vec<Node<'m>>,
}
