//! Hooks around every query and utility statement, and on the use of a function.
//!
//! No hook's frame owns anything while it calls on, so an error passes through it as it is. The
//! call that would have followed is then left out. The listener hears nothing of a sandbox's runs.

use super::copy::CopyStatement;
use super::generated;
use super::late::{self, StandIn};
use super::plan::{Plan, Sql};
use crate::pg::backend::compat;
use crate::pg::backend::error::guard;
use crate::pg::backend::memory::pointers;
use crate::pg::backend::sandboxed::is_sandboxed;
use crate::pg::backend::text::read_c_string;
use crate::pg::catalog::{self, Function, session};
use crate::pg::{Memory, Node, Oid};
use pgrx::pg_sys::{self, NodeTag, QueryDesc};
use std::ffi::{CStr, c_char, c_int, c_void};

pub trait Listener {
    fn query_starts(query: Query);
    fn query_started(query: Query);
    /// A query that writes nothing is asked for rows, perhaps not for the first time.
    fn read_starts(query: Query);
    fn read_ended(query: Query);
    /// A query that writes has ended, and so have its `AFTER` triggers.
    fn write_ended(query: Query);
    fn utility_starts(utility: Utility);
    /// The utility statement that has just started is a `COPY`.
    fn copy_starts(utility: Utility, copy: CopyStatement);
    fn utility_ended(utility: Utility);
    /// An expression that calls a function which is not built in, or one for settings, is made ready to run.
    fn function_used(function: Function);
}

/// A query between its start and its end.
#[derive(Clone, Copy)]
pub struct Query<'a>(&'a QueryDesc);

#[derive(Clone, Copy)]
pub struct Utility<'a> {
    pub sql: Sql<'a>,
    /// Null once it may have been freed.
    tree: *mut pg_sys::Node,
}

/// The built-in functions that carry a value from one statement to another.
const SETTINGS_FUNCTIONS: [u32; 3] = [
    pg_sys::F_SET_CONFIG,
    pg_sys::F_CURRENT_SETTING_TEXT,
    pg_sys::F_CURRENT_SETTING_TEXT_BOOL,
];

static mut PREVIOUS_START: pg_sys::ExecutorStart_hook_type = None;
static mut PREVIOUS_RUN: pg_sys::ExecutorRun_hook_type = None;
static mut PREVIOUS_FINISH: pg_sys::ExecutorFinish_hook_type = None;
static mut PREVIOUS_UTILITY: pg_sys::ProcessUtility_hook_type = None;
static mut PREVIOUS_ACCESS: pg_sys::object_access_hook_type = None;

pub fn listen<L: Listener>() {
    use std::ptr::replace;
    // SAFETY: runs once, when the library is loaded.
    unsafe {
        PREVIOUS_START = replace(&raw mut pg_sys::ExecutorStart_hook, Some(on_start::<L>));
        PREVIOUS_RUN = replace(&raw mut pg_sys::ExecutorRun_hook, Some(on_run::<L>));
        PREVIOUS_FINISH = replace(&raw mut pg_sys::ExecutorFinish_hook, Some(on_finish::<L>));
        PREVIOUS_UTILITY = replace(&raw mut pg_sys::ProcessUtility_hook, Some(on_utility::<L>));
        PREVIOUS_ACCESS = replace(&raw mut pg_sys::object_access_hook, Some(on_access::<L>));
    }
}

/// From the statement trigger of `relation`, which has loaded the library: tells of the start of
/// its statement, if the client sent that.
pub fn catch_up<L: Listener>(relation: Oid) {
    late::begin(
        relation,
        |query| L::query_starts(Query(query)),
        |query| L::query_started(Query(query)),
    );
}

unsafe extern "C-unwind" fn on_start<L: Listener>(query: *mut QueryDesc, flags: c_int) {
    unsafe extern "C-unwind" {
        fn standard_ExecutorStart(query: *mut QueryDesc, flags: c_int);
    }
    let will_run = flags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as c_int == 0 && !is_sandboxed();
    // SAFETY: entered from the server; see the module.
    unsafe {
        if will_run {
            guard(|| L::query_starts(Query(&*query)));
        }
        PREVIOUS_START.unwrap_or(standard_ExecutorStart)(query, flags);
        guard(|| generated::disregard_own_triggers(query));
        if will_run {
            guard(|| L::query_started(Query(&*query)));
        }
    }
}

compat::run_hook! {
    unsafe fn on_run<L: Listener>(query, run: PREVIOUS_RUN) {
        // SAFETY: entered from the server; see the module.
        unsafe {
            if Query(&*query).plan().writes() || is_sandboxed() {
                return run();
            }
            guard(|| L::read_starts(Query(&*query)));
            run();
            guard(|| L::read_ended(Query(&*query)));
        }
    }
}

unsafe extern "C-unwind" fn on_finish<L: Listener>(query: *mut QueryDesc) {
    unsafe extern "C-unwind" {
        fn standard_ExecutorFinish(query: *mut QueryDesc);
    }
    // SAFETY: entered from the server; see the module.
    unsafe {
        PREVIOUS_FINISH.unwrap_or(standard_ExecutorFinish)(query);
        if let Some(own) = StandIn::of(query) {
            guard(|| {
                L::write_ended(Query(&*own.shown));
                own.end();
            });
        } else if Query(&*query).plan().writes() && !is_sandboxed() {
            guard(|| L::write_ended(Query(&*query)));
        }
    }
}

#[allow(clippy::too_many_arguments, reason = "the hook's signature")]
unsafe extern "C-unwind" fn on_utility<L: Listener>(
    mut plan: *mut pg_sys::PlannedStmt,
    text: *const c_char,
    is_read_only: bool,
    context: pg_sys::ProcessUtilityContext::Type,
    parameters: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
    receiver: *mut pg_sys::DestReceiver,
    completion: *mut pg_sys::QueryCompletion,
) {
    unsafe extern "C-unwind" {
        fn standard_ProcessUtility(
            plan: *mut pg_sys::PlannedStmt,
            text: *const c_char,
            is_read_only: bool,
            context: pg_sys::ProcessUtilityContext::Type,
            parameters: pg_sys::ParamListInfo,
            environment: *mut pg_sys::QueryEnvironment,
            receiver: *mut pg_sys::DestReceiver,
            completion: *mut pg_sys::QueryCompletion,
        );
    }
    // SAFETY: entered from the server; see the module. A statement that can end a transaction may
    // free its plan, so only the tree of one that cannot is read afterwards.
    unsafe {
        let mut utility = Utility {
            sql: Sql::new(Plan(&*plan), text, parameters),
            tree: (*plan).utilityStmt,
        };
        let may_run_queries = utility.tag() != Some(NodeTag::T_TransactionStmt) && !is_sandboxed();
        if may_run_queries {
            guard(|| L::utility_starts(utility));
            if utility.tag() == Some(NodeTag::T_CopyStmt) {
                let plan = &raw mut plan;
                guard(|| L::copy_starts(utility, CopyStatement::new(&mut *plan, text)));
            }
        }
        if !utility.is_truncate() && utility.tag() != Some(NodeTag::T_CopyStmt) {
            utility.tree = std::ptr::null_mut();
        }
        PREVIOUS_UTILITY.unwrap_or(standard_ProcessUtility)(
            plan,
            text,
            is_read_only,
            context,
            parameters,
            environment,
            receiver,
            completion,
        );
        if may_run_queries {
            guard(|| L::utility_ended(utility));
        }
    }
}

unsafe extern "C-unwind" fn on_access<L: Listener>(
    access: pg_sys::ObjectAccessType::Type,
    class: Oid,
    object: Oid,
    part: c_int,
    argument: *mut c_void,
) {
    // SAFETY: entered from the server; see the module.
    unsafe {
        if let Some(previous) = PREVIOUS_ACCESS {
            previous(access, class, object, part, argument);
        }
        if access == pg_sys::ObjectAccessType::OAT_FUNCTION_EXECUTE
            && !is_sandboxed()
            && (!catalog::is_built_in(object) || SETTINGS_FUNCTIONS.contains(&object.to_u32()))
        {
            guard(|| L::function_used(Function(object)));
        }
    }
}

impl<'a> Query<'a> {
    /// Tells it from every other query that is running.
    pub fn id(self) -> usize {
        std::ptr::from_ref(self.0).addr()
    }

    pub(in crate::pg) fn raw(self) -> &'a QueryDesc {
        self.0
    }

    pub fn plan(self) -> Plan<'a> {
        // SAFETY: the plan outlives the query.
        Plan(unsafe { &*self.0.plannedstmt })
    }

    pub fn sql(self) -> Sql<'a> {
        // SAFETY: the text and the parameters outlive the query.
        unsafe { Sql::new(self.plan(), self.0.sourceText, self.0.params) }
    }

    /// Whether it is that of `CREATE TABLE … AS` or `SELECT … INTO`.
    pub fn fills_new_table(self) -> bool {
        // SAFETY: the receiver outlives the query.
        unsafe { self.0.dest.as_ref() }
            .is_some_and(|receiver| receiver.mydest == pg_sys::CommandDest::DestIntoRel)
    }

    /// That table, once the query has run.
    pub fn new_table(self) -> Option<Oid> {
        /// How `DR_intorel` begins.
        #[repr(C)]
        struct Receiver {
            public: pg_sys::DestReceiver,
            into: *mut pg_sys::IntoClause,
            relation: pg_sys::Relation,
            address: pg_sys::ObjectAddress,
        }
        // SAFETY: the cast follows a check of the receiver's kind.
        let read = || unsafe { (*self.0.dest.cast::<Receiver>()).address.objectId };
        self.fills_new_table().then(read)
    }

    /// Whether it is a foreign key's action, whose `AFTER` triggers fire with the outer statement's.
    pub fn is_cascade(self) -> bool {
        // SAFETY: a query that has started has its state.
        let flags = unsafe { self.0.estate.as_ref() }.map_or(0, |state| state.es_top_eflags);
        self.plan().writes() && flags & pg_sys::EXEC_FLAG_SKIP_TRIGGERS as c_int != 0
    }

    /// Whether a foreign key runs it to look for a row. A trigger that a cascade fires has the same
    /// security context, so only the text tells.
    pub fn is_foreign_key_check(self) -> bool {
        session::in_referential_action() && self.sql().text().contains("FOR KEY SHARE OF x")
    }
}

impl Utility<'_> {
    pub fn id(self) -> usize {
        self.sql.plan
    }

    fn statement(&self) -> Option<Node<'_>> {
        // SAFETY: the tree is null or valid. No caller keeps the node.
        unsafe { Node::new(Memory::current(), self.tree) }
    }

    fn tag(self) -> Option<NodeTag> {
        self.statement().map(Node::tag)
    }

    /// The language and the code of a `DO` block.
    pub fn block(self) -> Option<(Option<String>, String)> {
        let block = self
            .statement()
            .filter(|it| it.tag() == NodeTag::T_DoStmt)?;
        // SAFETY: the cast follows a check of the tag, and both options are strings.
        let option = |name: &CStr| unsafe {
            pointers::<pg_sys::DefElem>(block.cast::<pg_sys::DoStmt>().args)
                .find(|option| CStr::from_ptr((**option).defname) == name)
                .and_then(|option| read_c_string((*(*option).arg.cast::<pg_sys::String>()).sval))
        };
        Some((option(c"language"), option(c"as")?))
    }

    pub fn is_procedure(self) -> bool {
        matches!(self.tag(), Some(NodeTag::T_DoStmt | NodeTag::T_CallStmt))
    }

    /// The tables that a `TRUNCATE` or a `COPY … FROM` names, once it has locked them.
    pub fn written_tables(self) -> Vec<Oid> {
        // SAFETY: each cast follows a check of the tag.
        unsafe {
            let names: Vec<*mut pg_sys::RangeVar> = match self.tag() {
                Some(NodeTag::T_TruncateStmt) => {
                    pointers((*self.tree.cast::<pg_sys::TruncateStmt>()).relations).collect()
                }
                Some(NodeTag::T_CopyStmt) => {
                    let copy = &*self.tree.cast::<pg_sys::CopyStmt>();
                    copy.is_from.then_some(copy.relation).into_iter().collect()
                }
                _ => Vec::new(),
            };
            let find = |name: *mut pg_sys::RangeVar| {
                let (no_lock, if_found) =
                    (pg_sys::NoLock as i32, pg_sys::RVROption::RVR_MISSING_OK);
                pg_sys::RangeVarGetRelidExtended(
                    name,
                    no_lock,
                    if_found,
                    None,
                    std::ptr::null_mut(),
                )
            };
            names
                .into_iter()
                .map(find)
                .filter(|relation| *relation != Oid::INVALID)
                .collect()
        }
    }

    pub fn is_set_constraints(self) -> bool {
        self.tag() == Some(NodeTag::T_ConstraintsSetStmt)
    }

    pub fn is_truncate(self) -> bool {
        self.tag() == Some(NodeTag::T_TruncateStmt)
    }
}

/// Where a query stands among those that rules made of one statement.
#[derive(Clone, Copy)]
pub struct Rank<'a> {
    pub is_first: bool,
    pub is_last: bool,
    /// The statement that they were made of.
    pub statement: Sql<'a>,
}

impl<'a> Sql<'a> {
    /// `None` unless it [has company](Self::has_company), and all of that writes or notifies.
    pub fn rank(self) -> Option<Rank<'a>> {
        if !self.has_company() {
            return None;
        }
        // SAFETY: there is an active portal, whose statements outlive the call.
        let all = unsafe {
            pointers::<pg_sys::PlannedStmt>((*pg_sys::ActivePortal).stmts).map(|it| &*it)
        };
        let queries: Vec<Plan> = all
            .filter(|it| it.utilityStmt.is_null())
            .map(Plan)
            .collect();
        let at = (queries.iter()).position(|it| std::ptr::from_ref(it.0).addr() == self.plan)?;
        // A rule's action has no place in the client's text.
        let original = queries.iter().find(|it| it.0.stmt_location >= 0);
        queries.iter().all(|it| it.writes()).then(|| Rank {
            is_first: at == 0,
            is_last: at + 1 == queries.len(),
            statement: original.map_or(self, |it| self.at_place_of(*it)),
        })
    }

    /// Whether rules made several statements of its text.
    pub fn has_company(self) -> bool {
        // SAFETY: the active portal and its statements outlive the call.
        unsafe {
            pg_sys::ActivePortal.as_ref().is_some_and(|portal| {
                let all = || pointers::<pg_sys::PlannedStmt>(portal.stmts);
                all().count() > 1 && all().any(|it| it.addr() == self.plan)
            })
        }
    }

    /// Whether the client sent this very statement. A routine's cursor has a portal too, but with
    /// a text of its own.
    pub fn is_clients(self) -> bool {
        // SAFETY: the active portal, its statements and both texts outlive the call.
        unsafe {
            let (Some(portal), sent) = (pg_sys::ActivePortal.as_ref(), pg_sys::debug_query_string)
            else {
                return false;
            };
            let own = portal.sourceText;
            pointers::<pg_sys::PlannedStmt>(portal.stmts).any(|it| it.addr() == self.plan)
                && (own == sent || !sent.is_null() && CStr::from_ptr(own) == CStr::from_ptr(sent))
        }
    }
}

/// Whether some statement is being run, as opposed to planned or committed.
pub fn is_in_portal() -> bool {
    // SAFETY: reads a global.
    unsafe { !pg_sys::ActivePortal.is_null() }
}

/// All that the client last sent, if there is a client.
pub fn clients_text() -> Option<String> {
    // SAFETY: the server keeps null or a C string here.
    unsafe { read_c_string(pg_sys::debug_query_string) }
}

/// Whether this process serves a client, and is not a worker.
pub fn has_client() -> bool {
    // SAFETY: reads a global.
    unsafe { pg_sys::MyBackendType == pg_sys::BackendType::B_BACKEND }
}
