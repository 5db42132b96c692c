//! What a statement that is being planned assigns to rows that are already there, and from where.

use super::planner::{CommandType, Planned};
use crate::pg::Node;
use crate::pg::backend::memory::{cells, pointers};
use crate::pg::expr::node::Kind;
use pgrx::pg_sys::{self, RTEKind, TargetEntry};

impl<'m> Planned<'m> {
    /// The `SET` list of an `UPDATE` or of `ON CONFLICT`, or all those of a `MERGE`.
    pub fn updates(&self) -> Vec<(i16, Node<'m>)> {
        // SAFETY: see the type. Until the plan is made, `ON CONFLICT` numbers its entries by column.
        unsafe {
            let entries = |list| pointers::<TargetEntry>(list).filter(|it| !(**it).resjunk);
            let pair = |number, entry: *mut TargetEntry| {
                Some((number, Node::new(self.memory, (*entry).expr)?))
            };
            match (self.verb, self.query.onConflict.as_ref()) {
                (CommandType::Update, _) => self.assignments(),
                (CommandType::Insert, Some(clause)) => entries(clause.onConflictSet)
                    .filter_map(|entry| pair((*entry).resno, entry))
                    .collect(),
                (CommandType::Merge, _) => {
                    pointers::<pg_sys::MergeAction>(self.query.mergeActionList)
                        .flat_map(|it| {
                            cells((*it).updateColnos)
                                .iter()
                                .zip(entries((*it).targetList))
                        })
                        .filter_map(|(number, entry)| pair(number.int_value as i16, entry))
                        .collect()
                }
                _ => Vec::new(),
            }
        }
    }

    /// What a column of `excluded` or of a function's rows is computed from; for one of `VALUES`,
    /// in the first row. `None` for any other node.
    pub fn sources(&self, column: Node) -> Option<Vec<Node<'m>>> {
        let Kind::Column { relation, number } = column.kind() else {
            return None;
        };
        // SAFETY: see the type; each kind of entry has the list that is read of it.
        unsafe {
            if (self.query.onConflict.as_ref()).is_some_and(|it| it.exclRelIndex == relation) {
                let inserted = self.assignments().into_iter().find(|it| it.0 == number);
                return Some(vec![inserted?.1]);
            }
            let entry = cells(self.query.rtable).get(usize::try_from(relation - 1).ok()?)?;
            let entry = &*entry.ptr_value.cast::<pg_sys::RangeTblEntry>();
            match entry.rtekind {
                RTEKind::RTE_VALUES => {
                    let row = Node::list(self.memory, pointers(entry.values_lists).next()?);
                    Some(vec![*row.get(usize::try_from(number - 1).ok()?)?])
                }
                RTEKind::RTE_FUNCTION => pointers::<pg_sys::RangeTblFunction>(entry.functions)
                    .map(|function| Node::new(self.memory, (*function).funcexpr))
                    .collect(),
                _ => None,
            }
        }
    }
}
