//! Stops a run before it meets anything that could leave a trace, or that its job does not admit.

use super::functions::{StandIn, Verdict, verdict};
use super::job::{Job, Met, View};
use super::read::path::is_internal;
use super::run::{Run, refuse};
use crate::pg::Oid;
use crate::pg::backend::memory::pointers;
use crate::pg::backend::text::read_c_string;
use crate::pg::catalog::{self, Function, session};
use crate::pg::hooks::plan::Plan;
use pgrx::pg_sys::{self, NodeTag};
use rustc_hash::FxHashSet;
use std::cell::RefCell;
use std::ffi::CStr;

thread_local! {
    /// The functions that cached plans and expressions may use without the fence seeing it again.
    static CACHED: RefCell<FxHashSet<Oid>> = RefCell::default();
}

pub fn forget() {
    CACHED.take();
}

pub fn note_cached(function: Oid) {
    CACHED.with_borrow_mut(|all| all.insert(function));
}

/// Drops the cached plans if any may hold a function that `job` must not run.
pub fn vet_cached(job: &Job) {
    let may_run = |function: &Oid| match verdict(*function) {
        Verdict::Harmless => true,
        Verdict::Users { .. } => (job.admits)(Met::Function(*function)),
        Verdict::Replaced(_) | Verdict::Forbidden => false,
    };
    if !CACHED.with_borrow(|all| all.iter().all(may_run)) {
        forget();
        // SAFETY: only marks plans.
        unsafe { pg_sys::ResetPlanCache() };
    }
}

/// A function is about to be called, or to be looked into by the planner.
pub fn vet_function(run: &Run, function: Oid) {
    run.go_on();
    match verdict(function) {
        Verdict::Harmless | Verdict::Replaced(StandIn::SetsSetting) => {}
        Verdict::Users { .. } => {
            run.admit(Met::Function(function));
            note_cached(function);
        }
        // The planner never saw this call, so the setting's name is not known.
        Verdict::Replaced(StandIn::ReadsSetting) => {
            run.reads_unrecorded.set(true);
            note_cached(function);
        }
        Verdict::Replaced(_) | Verdict::Forbidden => {
            let name = Function(function).name();
            refuse(format!("calls {name}, which cannot be run again"))
        }
    }
}

/// Whether a foreign key runs this query to look for a row. A trigger that a cascade fires has the
/// same security context, so only the text tells.
///
/// # Safety
/// `text` is null or a C string.
pub unsafe fn is_foreign_key_check(text: *const std::ffi::c_char) -> bool {
    // SAFETY: as for this function.
    session::in_referential_action()
        && unsafe { read_c_string(text) }.is_some_and(|it| it.contains("FOR KEY SHARE OF x"))
}

pub fn refuse_untracked(root: Oid) -> ! {
    let name = catalog::visible_name(root);
    refuse(format!("reads table {name}, which is not tracked"))
}

/// A query is about to start.
pub fn vet_relations(run: &Run, query: &pg_sys::QueryDesc) {
    let mut names_table = false;
    // SAFETY: the plan and the text outlive the query, and its relations are locked.
    unsafe {
        let is_check = is_foreign_key_check(query.sourceText);
        for entry in pointers::<pg_sys::RangeTblEntry>((*query.plannedstmt).rtable) {
            let relation = (*entry).relid;
            if relation == Oid::INVALID || (*entry).rtekind == pg_sys::RTEKind::RTE_NAMEDTUPLESTORE
            {
                continue;
            }
            let kind = pg_sys::get_rel_relkind(relation) as u8;
            let what = match kind {
                _ if is_internal(relation) => "a catalog",
                _ if pg_sys::get_rel_persistence(relation) as u8 == pg_sys::RELPERSISTENCE_TEMP => {
                    "temporary"
                }
                pg_sys::RELKIND_VIEW => {
                    run.admit(Met::Relation(relation));
                    continue;
                }
                pg_sys::RELKIND_RELATION | pg_sys::RELKIND_PARTITIONED_TABLE => {
                    let root = run.root_of(relation);
                    let is_tracked = matches!(run.view(root), View::Tracked { .. });
                    run.admit(Met::Relation(root));
                    let mut met = run.tables_met.borrow_mut();
                    if is_tracked && !is_check && !met.contains(&root) {
                        met.push(root);
                    }
                    names_table = true;
                    continue;
                }
                pg_sys::RELKIND_MATVIEW => "a materialized view",
                pg_sys::RELKIND_FOREIGN_TABLE => "a foreign table",
                _ => "not a table",
            };
            let name = catalog::visible_name(relation);
            refuse(format!("uses {name}, which is {what}"));
        }
        for target in Plan(&*query.plannedstmt).targets() {
            let root = run.root_of(target.relation);
            let ways = [
                target.may_insert.then_some(Met::Inserted(root)),
                target.may_update.then_some(Met::Updated(root)),
                target.may_delete.then_some(Met::Deleted(root)),
            ];
            ways.into_iter().flatten().for_each(|way| run.admit(way));
        }
        run.queries
            .set(run.queries.get() + usize::from(names_table && !is_check));
    }
}

/// A setting is about to be made.
pub fn vet_setting(run: &Run, name: &str) {
    let name = name.to_lowercase();
    if matches!(&*name, "role" | "session_authorization" | "seed")
        || name.starts_with("transaction_")
    {
        refuse(format!("sets {name}, which cannot be done again"));
    }
    if !run.settings.any(|made| *made == name) {
        run.settings.push(name);
    }
}

/// A utility statement is about to run. False if it is to be skipped.
///
/// # Safety
/// `statement` is such a statement.
pub unsafe fn vet_utility(run: &Run, statement: *mut pg_sys::Node) -> bool {
    // SAFETY: each cast follows a check of the tag, and a block's options are strings.
    unsafe {
        match (*statement).type_ {
            NodeTag::T_NotifyStmt | NodeTag::T_LockStmt => return false,
            NodeTag::T_CallStmt => return true,
            NodeTag::T_DoStmt => {
                let language =
                    pointers::<pg_sys::DefElem>((*statement.cast::<pg_sys::DoStmt>()).args)
                        .find(|option| CStr::from_ptr((**option).defname) == c"language")
                        .and_then(|it| read_c_string((*(*it).arg.cast::<pg_sys::String>()).sval));
                match language.filter(|it| it != "plpgsql") {
                    Some(other) => {
                        refuse(format!("runs code in {other}, which cannot be run again"))
                    }
                    None => return true,
                }
            }
            NodeTag::T_VariableSetStmt => {
                let set = &*statement.cast::<pg_sys::VariableSetStmt>();
                // The other kinds go back to a value that is the caller's.
                if set.kind == pg_sys::VariableSetKind::VAR_SET_VALUE {
                    vet_setting(run, &read_c_string(set.name).unwrap_or_default());
                    return true;
                }
            }
            _ => {}
        }
        let name = read_c_string(pg_sys::GetCommandTagName(pg_sys::CreateCommandTag(
            statement,
        )));
        let name = name.unwrap_or_default();
        refuse(format!("runs {name}, which cannot be run again"))
    }
}
