//! Builds a shape from a statement's conditions and assignments, and settles its class.

use super::code::Code;
use super::replayable;
use super::secrets::{self, Object};
use super::template::Templates;
use crate::history::key::{Equality, KeyColumn};
use crate::history::reason::ByEffectReason;
use crate::history::shape::{ButForTriggers, ConstantType};
use crate::history::{Class, Shape, StatementKind};
use crate::pg::catalog::codec::{Codec, Encoding};
use crate::pg::catalog::{self, Function, Volatility};
use crate::pg::expr::node::Kind;
use crate::pg::storage::relation::Trigger;
use crate::pg::{Lock, Memory, Node, Relation};
use crate::table::TrackedTable;
use crate::table::tracked::Field;
use crate::table::triggers::is_users;

/// A shape in the making. Its expressions are still trees.
pub struct ShapeBuilder<'a, 'm> {
    pub tracked: &'a TrackedTable,
    pub templates: Templates<'a, 'm>,
    pub shape: Shape,
    /// Whether a `BEFORE` row trigger sees the whole row.
    pub is_intercepted: bool,
    conditions: Vec<Node<'m>>,
    pub assignments: Vec<(usize, Node<'m>)>,
    pub generated: Vec<(usize, Node<'m>)>,
    checks: Vec<Node<'m>>,
}

impl<'a, 'm> ShapeBuilder<'a, 'm> {
    /// Starts from what the relation's triggers and keys do under `command`.
    pub fn new(
        memory: Memory<'m>,
        tracked: &'a TrackedTable,
        relation: &Relation,
        command: StatementKind,
        relation_number: i32,
    ) -> Self {
        let (templates, shape) = (
            Templates::new(memory, tracked, relation_number),
            Shape {
                command,
                ..Shape::default()
            },
        );
        let mut builder = Self {
            tracked,
            templates,
            shape,
            is_intercepted: false,
            conditions: Vec::new(),
            assignments: Vec::new(),
            generated: Vec::new(),
            checks: Vec::new(),
        };
        let fires = |trigger: &Trigger| match command {
            StatementKind::Insert => trigger.on_insert,
            // An update can move a row between partitions, which deletes and inserts it.
            StatementKind::Update => trigger.on_update || !relation.holds_rows() && trigger.is_row,
            StatementKind::Delete => trigger.on_delete,
            StatementKind::Truncate => trigger.on_truncate,
            StatementKind::Mixed | StatementKind::Undo => !trigger.on_truncate,
        };
        let partitions = if relation.holds_rows() {
            &[]
        } else {
            tracked.partitions_with_triggers()
        };
        let below = partitions
            .iter()
            .filter_map(|partition| Relation::try_open(*partition, Lock::AccessShare))
            .flat_map(|partition| partition.triggers());
        let all = relation
            .triggers()
            .into_iter()
            .map(|trigger| (trigger, false))
            .chain(
                below
                    .filter(|trigger| trigger.is_row)
                    .map(|trigger| (trigger, true)),
            );
        let mut before_row = Vec::new();
        for (trigger, is_below) in all.filter(|(trigger, _)| fires(trigger)) {
            if is_users(&trigger) && trigger.is_before_row {
                before_row.push(trigger.function);
            } else if is_users(&trigger) {
                builder.fires(trigger.function);
            } else if trigger.cascades() {
                let referenced = trigger.referenced_columns();
                let columns = tracked
                    .live_fields()
                    .filter(|(_, field)| is_below || referenced.contains(&field.attribute.number));
                builder
                    .shape
                    .cascading
                    .extend(columns.map(|(column, _)| column));
            }
        }
        builder.shape.cascading.sort_unstable();
        builder.shape.cascading.dedup();
        if !before_row.is_empty() {
            builder.intercept(&before_row);
        }
        builder
    }

    /// Allows for `BEFORE` row triggers. It comes after the other triggers, and before any other reason.
    fn intercept(&mut self, functions: &[Function]) {
        let rest = ButForTriggers {
            may_fail: self.shape.may_fail,
        };
        functions.iter().for_each(|function| self.fires(*function));
        self.is_intercepted = true;
        self.obstruct(ByEffectReason::BeforeTrigger);
        let is_local = matches!(
            self.shape.command,
            StatementKind::Update | StatementKind::Delete
        ) && !functions.iter().copied().any(has_effects);
        self.shape.but_for_triggers = is_local.then_some(rest);
    }

    pub fn obstruct(&mut self, reason: ByEffectReason) {
        self.shape = std::mem::take(&mut self.shape).demoted(reason);
    }

    /// Allows for a function that the statement calls for its rows.
    pub fn runs(&mut self, function: Function) {
        self.fires(function);
        if !catalog::is_built_in(function.0) && Code::of_function(function).runs {
            self.shape.runs_user_code |= function.volatility() == Volatility::Volatile;
            self.shape.but_for_triggers =
                (self.shape.but_for_triggers).map(|_| ButForTriggers { may_fail: true });
        }
    }

    /// The same for a trigger's function, which is declared volatile whatever it does.
    fn fires(&mut self, function: Function) {
        if !catalog::is_built_in(function.0) {
            self.shape.runs_user_code |= has_effects(function);
            self.shape.may_fail |= Code::of_function(function).runs;
            self.shape.passes_secret |= secrets::has_pgcrypto()
                && secrets::could_be_reached_from(Object::Function(function.0));
        }
    }

    fn leave_hyperplane(&mut self) {
        if self.shape.class == Class::Hyperplane {
            self.shape.class = Class::RowLocal;
        }
    }

    /// Inserted values are recorded, so they may be computed in any way that reads no table.
    pub fn vet_source(&mut self, node: Node) {
        if node.kind() == Kind::Table {
            self.obstruct(ByEffectReason::ReadsTable);
        }
        for reason in node
            .functions()
            .into_iter()
            .filter_map(|function| replayable::check_origin(function).err())
        {
            self.obstruct(reason);
        }
    }

    /// A statement on a partition acts only on the rows that belong there.
    pub fn within_partition(&mut self, relation: &Relation) {
        self.templates.relation = 1;
        relation
            .partition_conditions(self.templates.memory)
            .into_iter()
            .for_each(|condition| self.condition(condition));
    }

    pub fn add_reads(&self, expression: Node, reads: &mut Option<Vec<usize>>) {
        let is_unseen = |column: usize| {
            self.tracked.fields[column]
                .as_ref()
                .is_some_and(Field::is_derived_unseen)
        };
        expression.walk(
            &mut |node| match (node.kind(), self.templates.column(node), reads.as_mut()) {
                (Kind::Column { .. }, Some(column), _) if is_unseen(column) => *reads = None,
                (Kind::Column { .. }, Some(column), Some(reads)) if !reads.contains(&column) => {
                    reads.push(column)
                }
                (Kind::Column { relation, .. }, None, _) if relation == self.templates.relation => {
                    *reads = None
                }
                _ => {}
            },
        );
    }

    /// Notes whether an expression over the target's row reads an excluded column.
    fn look_for_excluded(&mut self, expression: Node) {
        if !self.tracked.table.excluded.is_empty() {
            expression
                .walk(&mut |node| self.shape.reads_excluded |= self.templates.is_excluded(node));
        }
    }

    /// Of an assignment to an excluded column, keeps only what could make it differ in another world.
    fn leave_out(&mut self, column: usize, value: Node) {
        value.walk(&mut |node| match node.kind() {
            Kind::Subquery => self.obstruct(ByEffectReason::Subquery),
            _ => self.vet_source(node),
        });
        let mut inputs = Some(Vec::new());
        self.add_reads(value, &mut inputs);
        let mut inputs =
            inputs.unwrap_or_else(|| self.tracked.live_fields().map(|it| it.0).collect());
        inputs.retain(|input| *input != column);
        if !inputs.is_empty() {
            self.shape.excluded_from.push((column, inputs));
        }
    }

    /// What a domain demands of an assigned value is checked with the other constraints.
    pub fn assignment(
        &mut self,
        column: usize,
        mut value: Node<'m>,
        is_simple: bool,
    ) -> Option<(usize, Node<'m>)> {
        self.shape.writes.push(column);
        if self.tracked.table.excluded.contains(&column) {
            self.leave_out(column, value);
            return None;
        }
        self.look_for_excluded(value);
        while value.kind() == Kind::DomainCheck {
            value = value.children()[0];
        }
        let facts = self
            .templates
            .survey(value)
            .map_err(|reason| self.obstruct(reason))
            .ok()?;
        if !is_simple && (facts.reads_row || facts.volatility != Volatility::Immutable) {
            self.leave_hyperplane();
        }
        Some((column, self.templates.template(value)))
    }

    pub fn check(&mut self, condition: Node<'m>) {
        self.look_for_excluded(condition);
        match self.templates.survey(condition) {
            Ok(_) => self.checks.push(self.templates.template(condition)),
            Err(reason) => self.obstruct(reason),
        }
    }

    pub fn condition(&mut self, condition: Node<'m>) {
        self.look_for_excluded(condition);
        let facts = match self.templates.survey(condition) {
            Ok(facts) => facts,
            Err(reason) => return self.obstruct(reason),
        };
        let operands = condition.children();
        let is_constant = |at: usize| {
            self.templates
                .survey(operands[at])
                .is_ok_and(|facts| facts.is_constant())
        };
        let compared = match (condition.kind(), &operands[..]) {
            (Kind::Operator(operator), [_, _])
                if ["=", "<>"].contains(&catalog::operator_name(operator).as_str()) =>
            {
                [0, 1].into_iter().find_map(|side| {
                    Some((
                        self.templates
                            .column(operands[side])
                            .filter(|_| is_constant(1 - side))?,
                        1 - side,
                    ))
                })
            }
            _ => None,
        };
        // The planner writes a comparison with true or false as the bare column.
        let is_flag = self
            .templates
            .column(if condition.kind() == Kind::Not {
                operands[0]
            } else {
                condition
            })
            .is_some();
        if facts.volatility != Volatility::Immutable
            || facts.reads_row && compared.is_none() && !is_flag
        {
            self.leave_hyperplane();
        }
        let key = compared
            .zip(equality(condition))
            .filter(|((column, side), _)| {
                self.shape.keys.iter().all(|(key, _)| key.column != *column)
                    && self.is_stored_as(*column, operands[1 - side])
            });
        let Some(((column, constant_side), equality)) = key else {
            return self.conditions.push(self.templates.template(condition));
        };
        let mut sides = 0..;
        self.conditions.push(condition.map_operands(&mut |operand| {
            if sides.next() != Some(constant_side) {
                return self.templates.template(operand);
            }
            self.shape.keys.push((
                KeyColumn { column, equality },
                self.templates.constants.len(),
            ));
            self.templates.constant(operand)
        }));
    }

    /// Whether a column has the bytes that it would have in the type of `operand`, which relabels it.
    fn is_stored_as(&self, column: usize, operand: Node) -> bool {
        let stored = self.tracked.fields[column]
            .as_ref()
            .map(|field| field.codec);
        stored.is_some_and(|stored| {
            if catalog::is_pseudo_type(operand.type_oid()) {
                return true;
            }
            let compared = Codec::new(operand.type_oid());
            stored.encoding == compared.encoding
                && (stored.base_type() == compared.base_type() || stored.encoding == Encoding::Utf8)
        })
    }

    /// Notes what the expressions depend on, beside their inputs.
    fn add_dependencies(&mut self, expressions: &[Node]) {
        let (mut reads_settings, mut enums) = (false, Vec::new());
        let mut visit = |node: Node| {
            if node.kind() != Kind::Other {
                reads_settings |= replayable::check(node, true) != Ok(Volatility::Immutable);
                let type_oid = catalog::base_type(node.type_oid());
                let scalar = catalog::element_type(type_oid).map_or(type_oid, catalog::base_type);
                if !catalog::is_built_in(scalar)
                    && catalog::is_enum(scalar)
                    && !enums.contains(&scalar)
                {
                    enums.push(scalar);
                }
            }
        };
        expressions.iter().for_each(|all| all.walk(&mut visit));
        let describe = |type_oid| {
            (
                ConstantType::of(self.tracked, type_oid),
                catalog::enum_labels(type_oid),
            )
        };
        self.shape.enums = enums.into_iter().map(describe).collect();
        if reads_settings {
            self.shape.settings = replayable::SETTINGS
                .map(|name| (name.into(), String::new()))
                .into();
        }
    }

    /// The shape, and the expressions of its constants.
    pub fn finish(mut self) -> (Shape, Vec<Node<'m>>) {
        let describe = |constant: &Node| ConstantType::of(self.tracked, constant.type_oid());
        self.shape.constants = self.templates.constants.iter().map(describe).collect();
        self.shape.keys.sort_unstable();
        let values = self
            .assignments
            .iter()
            .chain(&self.generated)
            .map(|(_, value)| *value);
        let all: Vec<Node> = self
            .conditions
            .iter()
            .chain(&self.checks)
            .copied()
            .chain(values)
            .collect();
        self.add_dependencies(&all);
        let Some(texts) = (if all.is_empty() {
            Some([].into())
        } else {
            self.templates.texts(&all, &self.shape)
        }) else {
            return (
                self.shape.without_expressions(ByEffectReason::Unwritable),
                Vec::new(),
            );
        };
        let mut texts = texts.iter().cloned();
        self.shape.conditions = texts.by_ref().take(self.conditions.len()).collect();
        self.shape.checks = texts.by_ref().take(self.checks.len()).collect();
        self.shape.assignments = self
            .assignments
            .iter()
            .map(|(column, _)| *column)
            .zip(texts.by_ref())
            .collect();
        self.shape.generated = self
            .generated
            .iter()
            .map(|(column, _)| *column)
            .zip(texts)
            .collect();
        (self.shape, self.templates.constants)
    }
}

/// Whether it could leave something behind for other code to read.
fn has_effects(function: Function) -> bool {
    let code = Code::of_function(function);
    code.may_write
        || code.may_write_untracked
        || code.writes_settings && function.volatility() == Volatility::Volatile
}

/// How to tell from stored bytes whether this comparison can hold, if there is a way.
fn equality(comparison: Node) -> Option<Equality> {
    let function = comparison.functions().pop().filter(|function| {
        catalog::is_built_in(function.0) && catalog::is_deterministic(comparison.input_collation())
    })?;
    match function.name().as_str() {
        "int2eq" | "int4eq" | "int8eq" | "int24eq" | "int42eq" | "int28eq" | "int82eq"
        | "int48eq" | "int84eq" | "texteq" | "uuid_eq" | "date_eq" | "timestamp_eq"
        | "timestamptz_eq" | "booleq" | "byteaeq" | "enum_eq" => Some(Equality::Bytes),
        "bpchareq" => Some(Equality::Padded),
        "numeric_eq" => Some(Equality::Numeric),
        _ => None,
    }
}
