//! A view of each data-changing statement as it is planned.

use super::payload::{self, PlanPayload};
use crate::pg::backend::error::guard;
use crate::pg::backend::memory::{cells, pointers};
use crate::pg::backend::sandboxed::is_sandboxed;
use crate::pg::expr::jumble::Jumble;
use crate::pg::expr::node::Kind;
use crate::pg::{Lock, Memory, Node, Oid, Relation};
use pgrx::pg_sys::{self, CmdType, NodeTag, RangeTblEntry};
use std::ffi::c_void;

pub trait Planner {
    fn planned<'m>(statement: &Planned<'m>) -> Option<PlanPayload<'m>>;
}

static mut PREVIOUS_HOOK: pg_sys::create_upper_paths_hook_type = None;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CommandType {
    Insert,
    Update,
    Delete,
    Merge,
}

/// A statement after rewriting and simplification, so with its views and row security spelt out.
// The methods only read the planner's state, which is complete at this stage.
pub struct Planned<'m> {
    root: &'m pg_sys::PlannerInfo,
    pub(super) query: &'m pg_sys::Query,
    target: &'m RangeTblEntry,
    pub verb: CommandType,
    pub memory: Memory<'m>,
}

pub fn install<O: Planner>() {
    // SAFETY: runs once, when the library is loaded. Plans made before then carry no note.
    unsafe {
        PREVIOUS_HOOK = pg_sys::create_upper_paths_hook;
        pg_sys::create_upper_paths_hook = Some(on_upper_paths::<O>);
        pg_sys::ResetPlanCache();
    }
}

// This hook, unlike `planner_hook`, is still ahead when planning a table loads the library.
unsafe extern "C-unwind" fn on_upper_paths<O: Planner>(
    root: *mut pg_sys::PlannerInfo,
    stage: pg_sys::UpperRelationKind::Type,
    input: *mut pg_sys::RelOptInfo,
    output: *mut pg_sys::RelOptInfo,
    extra: *mut c_void,
) {
    // SAFETY: entered from the planner; this frame owns nothing.
    unsafe {
        if let Some(previous) = PREVIOUS_HOOK {
            previous(root, stage, input, output, extra);
        }
        let query = &*(*root).parse;
        let verb = match query.commandType {
            _ if stage != pg_sys::UpperRelationKind::UPPERREL_FINAL || is_sandboxed() => return,
            CmdType::CMD_INSERT => CommandType::Insert,
            CmdType::CMD_UPDATE => CommandType::Update,
            CmdType::CMD_DELETE => CommandType::Delete,
            CmdType::CMD_MERGE => CommandType::Merge,
            _ => return,
        };
        guard(|| {
            let target = &*cells(query.rtable)[query.resultRelation as usize - 1]
                .ptr_value
                .cast::<RangeTblEntry>();
            if let Some(note) = O::planned(&Planned {
                root: &*root,
                query,
                target,
                verb,
                memory: Memory::current(),
            }) {
                payload::attach(root, target.relid, &note);
            }
        });
    }
}

impl<'m> Planned<'m> {
    pub fn target_oid(&self) -> Oid {
        self.target.relid
    }

    pub fn target(&self) -> Relation {
        Relation::open(self.target.relid, Lock::AlreadyHeld)
    }

    /// The number by which columns name the target.
    pub fn target_number(&self) -> i32 {
        self.query.resultRelation
    }

    pub fn excludes_partitions(&self) -> bool {
        !self.target.inh
    }

    /// Whether it is, or holds, a data-changing `WITH` query.
    pub fn has_writing_company(&self) -> bool {
        self.query.hasModifyingCTE || !self.root.parent_root.is_null()
    }

    pub fn joins(&self) -> bool {
        // SAFETY: see the type.
        let from = unsafe { Node::list(self.memory, (*self.query.jointree).fromlist) };
        !matches!(from[..], [only] if only.tag() == NodeTag::T_RangeTblRef)
    }

    /// Whether the target's columns can be read in places that [`Self::parts`] does not reach.
    pub fn has_lateral_reference(&self) -> bool {
        self.root.hasLateralRTEs
    }

    /// Conditions of row security and of barrier views, which are tested first.
    pub fn security_conditions(&self) -> Vec<Node<'m>> {
        // SAFETY: see the type; by now each entry is a list of conjuncts.
        unsafe {
            pointers(self.target.securityQuals)
                .flat_map(|level| Node::list(self.memory, level))
                .collect()
        }
    }

    /// The conjuncts of every `WHERE` at this query's level.
    pub fn conditions(&self) -> Vec<Node<'m>> {
        let mut all = Vec::new();
        // SAFETY: see the type; by now a `FromExpr`'s condition is a list of conjuncts.
        unsafe {
            let mut pending = Vec::from_iter(Node::new(self.memory, self.query.jointree));
            while let Some(node) = pending.pop() {
                if node.tag() == NodeTag::T_FromExpr {
                    let from = node.cast::<pg_sys::FromExpr>();
                    all.extend(Node::list(self.memory, from.quals.cast()));
                    pending.extend(Node::list(self.memory, from.fromlist));
                } else if node.tag() == NodeTag::T_JoinExpr {
                    use pg_sys::JoinType::{JOIN_ANTI, JOIN_INNER, JOIN_LEFT, JOIN_SEMI};
                    let join = node.cast::<pg_sys::JoinExpr>();
                    // Other joins give rows even if their left side has none.
                    if [JOIN_INNER, JOIN_LEFT, JOIN_SEMI, JOIN_ANTI].contains(&join.jointype) {
                        pending.extend(Node::new(self.memory, join.larg));
                    }
                }
            }
        }
        all
    }

    /// What row security and `WITH CHECK OPTION` demand of a new row.
    pub fn new_row_conditions(&self) -> Vec<Node<'m>> {
        // SAFETY: see the type; by now each condition is a list of conjuncts.
        unsafe {
            pointers::<pg_sys::WithCheckOption>(self.query.withCheckOptions)
                .flat_map(|option| Node::list(self.memory, (*option).qual.cast()))
                .collect()
        }
    }

    /// The columns that an `INSERT` or `UPDATE` sets, and their values.
    pub fn assignments(&self) -> Vec<(i16, Node<'m>)> {
        // SAFETY: see the type; `update_colnos` runs parallel to the entries that are not junk.
        unsafe {
            let entries = pointers::<pg_sys::TargetEntry>(self.root.processed_tlist)
                .filter(|entry| !(**entry).resjunk);
            let updated = cells(self.root.update_colnos);
            let column = |at: usize| {
                updated
                    .get(at)
                    .map_or(at as i16 + 1, |cell| cell.int_value as i16)
            };
            entries
                .enumerate()
                .filter_map(|(at, entry)| {
                    Some((column(at), Node::new(self.memory, (*entry).expr)?))
                })
                .collect()
        }
    }

    /// For `ON CONFLICT`, the plain columns that it names.
    pub fn conflict_columns(&self) -> Option<Vec<i16>> {
        // SAFETY: see the type.
        unsafe {
            let plain = |element: *mut pg_sys::InferenceElem| match Node::new(
                self.memory,
                (*element).expr,
            )?
            .kind()
            {
                Kind::Column { number, .. } if (*element).infercollid == Oid::INVALID => {
                    Some(number)
                }
                _ => None,
            };
            Some(
                pointers(self.query.onConflict.as_ref()?.arbiterElems)
                    .filter_map(plain)
                    .collect(),
            )
        }
    }

    /// The expressions at this query's level that decide which rows change, how, and whether they may.
    pub fn parts(&self) -> Vec<Node<'m>> {
        // SAFETY: see the type.
        let (joins, values) = unsafe {
            // A junk entry names the row, or holds the subquery of `SET (a, b) = (SELECT …)`.
            let names_row = |entry: &pg_sys::TargetEntry| {
                entry.resjunk && (*entry.expr).type_ == NodeTag::T_Var
            };
            let values = pointers::<pg_sys::TargetEntry>(self.root.processed_tlist)
                .filter(move |entry| !names_row(&**entry))
                .filter_map(|entry| Node::new(self.memory, (*entry).expr));
            (Node::new(self.memory, self.query.jointree), values)
        };
        joins
            .into_iter()
            .chain(self.security_conditions())
            .chain(self.new_row_conditions())
            .chain(values)
            .collect()
    }

    /// Of all its expressions, if they are simple, and if it names one ordinary table and has no
    /// further clause.
    pub fn jumble(&self) -> Option<Jumble<'m>> {
        const CONDITION: i32 = -1;
        const RETURNED: i32 = -2;
        let (query, target) = (self.query, self.target);
        // SAFETY: see the type.
        let (mut entries, subqueries, returned) = unsafe {
            let returned = pointers::<pg_sys::TargetEntry>(query.returningList);
            (
                pointers::<RangeTblEntry>(query.rtable).map(|entry| &*entry),
                (*self.root.glob).subroots,
                returned.filter_map(|entry| Node::new(self.memory, (*entry).expr)),
            )
        };
        let clauses = [
            query.cteList,
            query.withCheckOptions,
            target.securityQuals,
            subqueries,
        ];
        let is_plain = self.verb != CommandType::Merge
            && target.relkind as u8 == pg_sys::RELKIND_RELATION
            && query.onConflict.is_null()
            && !self.has_writing_company()
            && clauses.iter().all(|list| list.is_null())
            && entries.all(|entry| {
                std::ptr::eq(entry, target)
                    || entry.rtekind == pg_sys::RTEKind::RTE_RESULT
                        && self.verb == CommandType::Insert
            });
        if !is_plain {
            return None;
        }
        let mut jumble = Jumble::new(&[target.relid.into(), self.verb as u32]);
        let assigned = self
            .assignments()
            .into_iter()
            .map(|(column, value)| (column.into(), value));
        assigned
            .chain(self.conditions().into_iter().map(|node| (CONDITION, node)))
            .chain(returned.map(|node| (RETURNED, node)))
            .try_for_each(|(role, node)| jumble.add(role, node))?;
        Some(jumble)
    }

    /// Shows `visit` every node of the query and its subqueries, apart from the target's entry.
    pub fn walk(&self, visit: &mut impl FnMut(Node<'m>)) {
        // SAFETY: see the type.
        unsafe {
            let subqueries = pointers::<pg_sys::PlannerInfo>((*self.root.glob).subroots)
                .filter_map(|root| root.as_ref())
                .map(|root| root.parse);
            for query in subqueries
                .chain([self.root.parse])
                .filter_map(|query| Node::new(self.memory, query))
            {
                query.walk(&mut |node| {
                    let entry = (node.tag() == NodeTag::T_RangeTblEntry)
                        .then(|| &*node.cast::<RangeTblEntry>());
                    let passive = |entry: &RangeTblEntry| {
                        matches!(
                            entry.relkind as u8,
                            pg_sys::RELKIND_VIEW | pg_sys::RELKIND_COMPOSITE_TYPE
                        )
                    };
                    if !entry
                        .is_some_and(|entry| std::ptr::eq(entry, self.target) || passive(entry))
                    {
                        visit(node);
                    }
                });
            }
        }
    }
}
