//! What a finished plan reads and writes, and the SQL that it came from.

use crate::pg::backend::compat;
use crate::pg::backend::memory::{cells, pointers};
use crate::pg::backend::text::string_from_server;
use crate::pg::backend::value::layout;
use crate::pg::{Oid, Value};
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, CmdType, NodeTag, RangeTblEntry};
use std::ffi::{CStr, c_char};
use std::marker::PhantomData;

// The methods read the plan's lists, which live as long as it does.
#[derive(Clone, Copy)]
pub struct Plan<'a>(pub(in crate::pg) &'a pg_sys::PlannedStmt);

/// A relation that the plan changes.
#[derive(Clone, Copy)]
pub struct Target {
    pub relation: Oid,
    /// False for an `INSERT` that has no `ON CONFLICT`.
    pub meets_rows: bool,
    pub returns_rows: bool,
    pub may_insert: bool,
    pub may_update: bool,
    pub may_delete: bool,
    index: u32,
}

/// A relation that the plan reads.
pub struct Scanned {
    pub relation: Oid,
    /// The attributes that it selects, where the plan tells.
    pub columns: Option<Vec<i16>>,
    /// Whether it is read as a partition or child of another.
    pub is_member: bool,
}

impl<'a> Plan<'a> {
    fn entries(self) -> impl Iterator<Item = (u32, &'a RangeTblEntry)> {
        // SAFETY: see the type.
        let all = unsafe { pointers::<RangeTblEntry>(self.0.rtable).map(|entry| &*entry) };
        (1..)
            .zip(all)
            .filter(|(_, entry)| entry.rtekind == pg_sys::RTEKind::RTE_RELATION)
    }

    /// Each relation that the plan names.
    pub fn relations(self) -> impl Iterator<Item = Oid> {
        self.entries().map(|(_, entry)| entry.relid)
    }

    pub fn views(self) -> impl Iterator<Item = Oid> {
        // SAFETY: see the type.
        let all = unsafe { pointers::<RangeTblEntry>(self.0.rtable).map(|entry| &*entry) };
        all.filter(|entry| entry.relkind as u8 == pg_sys::RELKIND_VIEW)
            .map(|entry| entry.relid)
    }

    /// That of the statement, and those of its `WITH` queries.
    pub fn targets(self) -> impl Iterator<Item = Target> {
        // SAFETY: see the type; the cast follows a check of the tag. A subplan may be null.
        unsafe {
            let with_queries = pointers::<pg_sys::Plan>(self.0.subplans)
                .take_while(move |_| self.0.hasModifyingCTE);
            let plans = [self.0.planTree].into_iter().chain(with_queries);
            plans
                .filter(|plan| !plan.is_null() && (**plan).type_ == NodeTag::T_ModifyTable)
                .map(move |plan| {
                    let node = &*plan.cast::<pg_sys::ModifyTable>();
                    let index = node.nominalRelation;
                    let entry = cells(self.0.rtable)[index as usize - 1].ptr_value;
                    let may = |verb| [verb, CmdType::CMD_MERGE].contains(&node.operation);
                    Target {
                        may_insert: may(CmdType::CMD_INSERT),
                        may_update: may(CmdType::CMD_UPDATE)
                            || node.onConflictAction == pg_sys::OnConflictAction::ONCONFLICT_UPDATE,
                        may_delete: may(CmdType::CMD_DELETE),
                        relation: (*entry.cast::<RangeTblEntry>()).relid,
                        meets_rows: node.operation != CmdType::CMD_INSERT
                            || node.onConflictAction != pg_sys::OnConflictAction::ONCONFLICT_NONE,
                        returns_rows: !node.returningLists.is_null(),
                        index,
                    }
                })
        }
    }

    /// What it reads, apart from its targets and from views.
    pub fn scanned(self) -> Vec<Scanned> {
        // SAFETY: see the type.
        let members = unsafe {
            pointers::<pg_sys::AppendRelInfo>(self.0.appendRelations).map(|member| &*member)
        };
        let parents: rustc_hash::FxHashMap<u32, u32> = members
            .filter(|member| member.parent_reloid != Oid::INVALID)
            .map(|member| (member.child_relid, member.parent_relid))
            .collect();
        let targets: Vec<u32> = self.targets().map(|target| target.index).collect();
        let is_written = |index: u32| {
            std::iter::successors(Some(index), |index| parents.get(index).copied())
                .any(|index| targets.contains(&index))
        };
        let holds_rows = |entry: &RangeTblEntry| {
            ![pg_sys::RELKIND_VIEW, pg_sys::RELKIND_COMPOSITE_TYPE].contains(&(entry.relkind as u8))
        };
        self.entries()
            .filter(|(index, entry)| holds_rows(entry) && !is_written(*index))
            .map(|(index, entry)| {
                let is_member = parents.contains_key(&index);
                Scanned {
                    relation: entry.relid,
                    columns: if is_member {
                        Some(Vec::new())
                    } else {
                        let is_rules = entry.rellockmode == pg_sys::RowExclusiveLock as i32;
                        self.selected_columns(entry).filter(|_| !is_rules)
                    },
                    is_member,
                }
            })
            .collect()
    }

    /// The attributes of a target that the statement reads, where the plan tells.
    pub fn selected_of(self, target: Target) -> Option<Vec<i16>> {
        let (_, entry) = self.entries().find(|(index, _)| *index == target.index)?;
        self.selected_columns(entry)
            .filter(|_| !self.is_rules_action())
    }

    /// The columns whose privileges are checked. Those leave out what a policy reads, and what a
    /// rule's action reads of the table that the client's statement writes.
    fn selected_columns(self, entry: &RangeTblEntry) -> Option<Vec<i16>> {
        // SAFETY: see the type; an empty set is null.
        unsafe {
            let has_policies = pg_sys::check_enable_rls(entry.relid, Oid::INVALID, true)
                != pg_sys::CheckEnableRlsResult::RLS_NONE as i32;
            let set = compat::selected_columns(self.0, entry)?;
            let next = |bit: &i32| Some(pg_sys::bms_next_member(set, *bit)).filter(|bit| *bit >= 0);
            let numbers = std::iter::successors(next(&-1), next)
                .map(|bit| (bit + pg_sys::FirstLowInvalidHeapAttributeNumber) as i16);
            (!has_policies).then(|| numbers.collect())
        }
    }

    /// Whether its text can hold values for a relation that is not `own`. A rule's action has the
    /// text of the client's statement.
    pub fn may_concern_others(self, own: impl Fn(Oid) -> bool) -> bool {
        self.is_rules_action() || !self.relations().all(own)
    }

    pub fn is_rules_action(self) -> bool {
        !self.0.canSetTag
    }

    pub fn writes(self) -> bool {
        self.0.commandType != CmdType::CMD_SELECT || self.0.hasModifyingCTE
    }

    pub fn has_writing_with(self) -> bool {
        self.0.hasModifyingCTE
    }

    /// Whether the statement gives rows to whoever runs it.
    pub fn returns_rows(self) -> bool {
        self.0.commandType == CmdType::CMD_SELECT || self.0.hasReturning
    }

    /// False if all its functions are built in.
    pub fn may_call_user_code(self) -> bool {
        !self.0.invalItems.is_null()
    }

    /// Whether two plans differ in nothing but estimates and places in the text.
    pub(super) fn equals(self, other: Plan) -> bool {
        const IGNORED: [&[u8]; 8] = [
            b":startup_cost",
            b":total_cost",
            b":per_call_cost",
            b":plan_rows",
            b":plan_width",
            b":numGroups",
            b":rows_total",
            b":location",
        ];
        let words = |tree: *const std::ffi::c_void| {
            // SAFETY: see the type; a node, a list or null gives a C string in the current context.
            let text = unsafe { CStr::from_ptr(pg_sys::nodeToString(tree)) }.to_bytes();
            let mut follows_ignored = false;
            text.split(|byte| b" {}()".contains(byte))
                .filter(move |word| {
                    !std::mem::replace(&mut follows_ignored, IGNORED.contains(word))
                })
        };
        let all = |plan: Plan| words(plan.0.planTree.cast()).chain(words(plan.0.subplans.cast()));
        all(self).eq(all(other))
    }

    pub fn is_parallel(self) -> bool {
        self.0.parallelModeNeeded
    }
}

/// A statement as it was sent: its text, and the values of its parameters.
// The pointers are those of the running statement. Its plan may be gone: a procedure can commit.
#[derive(Clone, Copy)]
pub struct Sql<'a> {
    /// The address of the plan, only to compare.
    pub(in crate::pg) plan: usize,
    text: *const c_char,
    start: i32,
    length: i32,
    parameters: pg_sys::ParamListInfo,
    statement: PhantomData<&'a ()>,
}

impl<'a> Sql<'a> {
    /// # Safety
    /// The text and the parameters are null, or last for `'a`.
    pub(in crate::pg) unsafe fn new(
        plan: Plan,
        text: *const c_char,
        parameters: pg_sys::ParamListInfo,
    ) -> Self {
        Self {
            plan: std::ptr::from_ref(plan.0).addr(),
            text,
            start: plan.0.stmt_location,
            length: plan.0.stmt_len,
            parameters,
            statement: PhantomData,
        }
    }

    pub(super) fn at_place_of(self, plan: Plan) -> Self {
        Self {
            start: plan.0.stmt_location,
            length: plan.0.stmt_len,
            ..self
        }
    }

    /// Without the other statements that were sent in the same string.
    pub fn text(self) -> String {
        if self.text.is_null() {
            return String::new();
        }
        // SAFETY: see the type.
        let all = unsafe { CStr::from_ptr(self.text) }.to_bytes();
        let from = all.get(self.start.max(0) as usize..).unwrap_or(all);
        let own = from.get(..self.length as usize);
        string_from_server(
            own.filter(|own| !own.is_empty())
                .unwrap_or(from)
                .trim_ascii(),
        )
    }

    pub fn parameter_count(self) -> usize {
        // SAFETY: see the type.
        unsafe { self.parameters.as_ref() }.map_or(0, |list| list.numParams as usize)
    }

    /// The type and value of `$number`, if it is bound.
    pub fn parameter(self, number: usize) -> Option<(Oid, Value<'a>)> {
        if !(1..=self.parameter_count()).contains(&number) {
            return None;
        }
        let (list, mut room) = (self.parameters, pg_sys::ParamExternData::default());
        // SAFETY: see the type; the number is checked. A speculative fetch raises no error.
        unsafe {
            let data = match (*list).paramFetch {
                Some(fetch) => {
                    *pg_guard_ffi_boundary(|| fetch(list, number as i32, true, &raw mut room))
                }
                None => *(*list).params.as_ptr().add(number - 1),
            };
            (data.ptype != Oid::INVALID).then(|| {
                let value = Value::new(data.value, data.isnull, layout(data.ptype).0);
                (data.ptype, value)
            })
        }
    }
}
