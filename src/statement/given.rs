//! Which columns a statement sets to values that it was given, and that no what-if can compute again.

use super::program::Parameters;
use crate::history::Shape;
use crate::history::shape::{Formula, Given, Input};
use crate::pg::backend::transaction;
use crate::pg::catalog::{self, Function, Volatility};
use crate::pg::expr::form::Form;
use crate::pg::expr::node::Kind;
use crate::pg::hooks::planner::{CommandType, Planned};
use crate::pg::{Node, scratch};
use crate::table::TrackedTable;

/// Reads the expressions of one statement.
struct Reader<'a, 'm> {
    /// The table's column that a node is.
    column: &'a dyn Fn(Node<'m>) -> Option<usize>,
    /// What a column of another relation is computed from, unless it is stored.
    sources: &'a dyn Fn(Node<'m>) -> Option<Vec<Node<'m>>>,
}

pub fn of_statement<'m>(tracked: &TrackedTable, statement: &Planned<'m>) -> Given {
    let reader = Reader {
        column: &|node| match node.kind() {
            Kind::Column { relation, number } if relation == statement.target_number() => {
                Some(tracked.column_at(number)?.0)
            }
            _ => None,
        },
        sources: &|node| statement.sources(node),
    };
    let assigned: Vec<_> = (statement.updates().into_iter())
        .filter_map(|(number, value)| Some((tracked.column_at(number)?.0, value)))
        .filter(|(column, _)| tracked.is_assignable(*column))
        .collect();
    if assigned.is_empty() {
        return Given::default();
    }
    let arbiters = statement.conflict_columns().into_iter().flatten();
    let named: Vec<usize> = (statement.conditions().into_iter())
        .flat_map(|condition| reader.named_by(condition))
        .chain(arbiters.filter_map(|number| Some(tracked.column_at(number)?.0)))
        .collect();
    let is_given = |(_, value): &&(usize, Node<'m>)| reader.is_given(*value, tracked, &named);
    let columns = assigned.iter().filter(is_given).map(|(column, _)| *column);
    let is_wide_update = statement.verb == CommandType::Update && assigned.len() > 1;
    summary(tracked, columns.collect(), &named, is_wide_update)
}

pub fn of_shape(tracked: &TrackedTable, shape: &Shape) -> Given {
    if shape.constraints.is_some() || shape.assignments.is_empty() {
        return shape.given.clone();
    }
    transaction::attempt(|| of_expressions(tracked, shape)).unwrap_or_default()
}

/// Format 1 does not say, but its expressions tell, with the keys that the table has today. Raises an
/// error if something that they name is gone.
fn of_expressions(tracked: &TrackedTable, shape: &Shape) -> Given {
    fn read<R>(
        parameters: &Parameters,
        formula: &Formula,
        body: impl for<'m> Fn(&Reader<'_, 'm>, Node<'m>) -> R,
    ) -> R {
        scratch(|memory| {
            let parsed = parameters.parse(memory, formula);
            let reader = Reader {
                column: &|node| match Input::of_parameter(parsed.number_of(node)?) {
                    Input::Column(column) => Some(column),
                    Input::Constant(_) => None,
                },
                sources: &|_| None,
            };
            body(&reader, parsed.node)
        })
    }
    let parameters = Parameters::new(tracked, shape);
    let named: Vec<usize> = (shape.conditions.iter())
        .flat_map(|it| read(&parameters, it, |reader, node| reader.named_by(node)))
        .collect();
    let is_given = |(_, value): &&(usize, Formula)| {
        read(&parameters, value, |reader, node| {
            reader.is_given(node, tracked, &named)
        })
    };
    let columns = (shape.assignments.iter().filter(is_given)).map(|(column, _)| *column);
    summary(
        tracked,
        columns.collect(),
        &named,
        shape.writes.len() > shape.generated.len() + 1,
    )
}

fn summary(
    tracked: &TrackedTable,
    mut columns: Vec<usize>,
    named: &[usize],
    is_wide_update: bool,
) -> Given {
    columns.sort_unstable();
    columns.dedup();
    let is_named = |column: &usize| {
        named
            .iter()
            .any(|it| tracked.table.successor(*it) == *column)
    };
    let key = (tracked.unique_keys().iter()).find(|key| key.iter().all(is_named));
    let key = key.filter(|_| !columns.is_empty());
    Given {
        columns,
        key: key.cloned().unwrap_or_default(),
        can_write_back: is_wide_update && key.is_some(),
    }
}

impl<'m> Reader<'_, 'm> {
    /// The columns for which a condition lists the values that it accepts.
    fn named_by(&self, condition: Node<'m>) -> Vec<usize> {
        let named = |column, value| {
            (self.relabelled(column)).filter(|_| self.is_made_of(value, &|_| false, false))
        };
        match condition.form() {
            Form::And(parts) => parts.into_iter().flat_map(|it| self.named_by(it)).collect(),
            Form::Or(parts) => (parts.into_iter().map(|it| self.named_by(it)))
                .reduce(|all, own| all.into_iter().filter(|it| own.contains(it)).collect())
                .unwrap_or_default(),
            Form::Equals(left, right) => Vec::from_iter(named(left, right).or(named(right, left))),
            Form::Among(value, array) => Vec::from_iter(named(value, array)),
            Form::Choice { .. } | Form::Other => Vec::new(),
        }
    }

    fn relabelled(&self, node: Node<'m>) -> Option<usize> {
        match node.kind() {
            Kind::Relabel => self.relabelled(node.children()[0]),
            _ => (self.column)(node),
        }
    }

    /// A `CASE` may look at what tells rows apart, to give each its own constant.
    fn is_given(&self, value: Node<'m>, tracked: &TrackedTable, named: &[usize]) -> bool {
        let tells_apart = |column: usize| {
            named.contains(&column) || tracked.unique_keys().iter().any(|it| it.contains(&column))
        };
        self.is_made_of(value, &tells_apart, false)
    }

    fn is_made_of(&self, node: Node<'m>, may_test: &dyn Fn(usize) -> bool, is_test: bool) -> bool {
        let all = |nodes: Vec<Node<'m>>, is_test| {
            (nodes.into_iter()).all(|it| self.is_made_of(it, may_test, is_test))
        };
        if let Some(column) = (self.column)(node) {
            return is_test && may_test(column);
        }
        match node.kind() {
            Kind::Constant | Kind::Parameter | Kind::CaseOperand => true,
            Kind::Column { .. } => (self.sources)(node).is_some_and(|it| all(it, is_test)),
            Kind::SessionValue | Kind::Subquery | Kind::Table | Kind::CursorPosition => false,
            _ => match node.form() {
                // Another result may be the column itself, for the rows that get no constant.
                Form::Choice { tests, results } if !is_test => {
                    all(tests, true) && results.into_iter().any(|it| all(vec![it], false))
                }
                _ => is_pure(node) && all(node.children(), is_test),
            },
        }
    }
}

/// Whether the node only works on its operands, as a cast does and `now()` does not.
fn is_pure(node: Node) -> bool {
    let is_pure = |function: Function| match function.volatility() {
        Volatility::Immutable => true,
        Volatility::Stable => {
            catalog::is_built_in(function.0) && function.name() != "current_setting"
        }
        Volatility::Volatile => false,
    };
    !node.children().is_empty() && node.functions().into_iter().all(is_pure)
}
