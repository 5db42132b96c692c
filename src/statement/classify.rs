//! From a statement that is being planned to its shape.

use super::shape_builder::ShapeBuilder;
use super::{given, shape_cache};
use crate::history::StatementKind;
use crate::history::definition::Definition;
use crate::history::reason::ByEffectReason;
use crate::pg::hooks::payload::PlanPayload;
use crate::pg::hooks::planner::{CommandType, Planned};
use crate::pg::{Node, Relation};
use crate::table::TrackedTable;

pub fn note<'m>(statement: &Planned<'m>) -> Option<PlanPayload<'m>> {
    let tracked = TrackedTable::of(statement.target_oid())?;
    Some(shape_cache::note(&tracked, statement, || {
        classify(&tracked, statement)
    }))
}

fn classify<'m>(tracked: &TrackedTable, statement: &Planned<'m>) -> PlanPayload<'m> {
    let relation = statement.target();
    let command = match statement.verb {
        CommandType::Insert if statement.conflict_columns().is_none() => StatementKind::Insert,
        CommandType::Update => StatementKind::Update,
        CommandType::Delete => StatementKind::Delete,
        CommandType::Insert | CommandType::Merge => StatementKind::Mixed,
    };
    let mut builder = ShapeBuilder::new(
        statement.memory,
        tracked,
        &relation,
        command,
        statement.target_number(),
    );
    if statement.has_writing_company() {
        builder.obstruct(ByEffectReason::WritingWith);
    }
    match (statement.verb, command) {
        (CommandType::Merge, _) => builder.obstruct(ByEffectReason::Merge),
        (_, StatementKind::Mixed) => builder.upsert(statement),
        (_, StatementKind::Insert) => {}
        _ => builder.change_of_rows(statement, &relation),
    }
    let is_evaluated = matches!(command, StatementKind::Update | StatementKind::Delete)
        && (builder.shape.but_for_triggers.is_some()
            || (builder.shape.reason()).is_none_or(ByEffectReason::is_tolerated));
    statement.walk(&mut |node| {
        node.functions()
            .into_iter()
            .for_each(|function| builder.runs(function));
        if !is_evaluated {
            builder.vet_source(node);
        }
    });
    builder.shape.given = given::of_statement(tracked, statement);
    let (shape, constants) = builder.finish();
    PlanPayload {
        bytes: shape.to_bytes().into(),
        constants,
    }
}

impl<'m> ShapeBuilder<'_, 'm> {
    /// An upsert of known key values meets only the rows that have them.
    fn upsert(&mut self, statement: &Planned<'m>) {
        let may_change_key = self.is_intercepted || !statement.target().keys_compare_as_equals();
        self.obstruct(ByEffectReason::OnConflict);
        let values = statement.assignments();
        for number in statement
            .conflict_columns()
            .into_iter()
            .flatten()
            .filter(|_| !may_change_key)
        {
            let value = values
                .iter()
                .find(|(column, _)| *column == number)
                .map(|(_, value)| *value);
            let known = value.filter(|value| {
                self.templates
                    .survey(*value)
                    .is_ok_and(|facts| facts.is_constant())
            });
            let column = self
                .tracked
                .column_at(number)
                .map(|(_, field)| &field.attribute)
                .filter(|column| !column.is_stored_generated);
            if let Some(condition) = column
                .zip(known)
                .and_then(|(column, value)| Node::same_key(self.templates.relation, column, value))
            {
                self.condition(condition);
            }
        }
    }

    fn change_of_rows(&mut self, statement: &Planned<'m>, relation: &Relation) {
        let is_intercepted = self.is_intercepted;
        if statement.joins() {
            self.obstruct(ByEffectReason::Join);
        }
        let mut conditions = statement.conditions();
        conditions.sort_by(|a, b| a.cost().total_cmp(&b.cost()));
        let holds_nothing = !relation.holds_rows() && statement.excludes_partitions();
        self.within_partition(relation);
        self.templates.relation = statement.target_number();
        for condition in holds_nothing
            .then(|| Node::boolean(statement.memory, false))
            .into_iter()
            .chain(statement.security_conditions())
            .chain(conditions)
        {
            self.condition(condition);
        }
        let mut reads =
            Some(Vec::new()).filter(|_| !is_intercepted && !statement.has_lateral_reference());
        statement
            .parts()
            .into_iter()
            .for_each(|part| self.add_reads(part, &mut reads));
        // The key decides whether a row is in the partition at all.
        self.templates.relation = 1;
        for bound in relation.partition_conditions(statement.memory) {
            self.add_reads(bound, &mut reads);
        }
        self.templates.relation = statement.target_number();
        if self.shape.command == StatementKind::Update {
            self.update(statement, relation, &mut reads);
        }
        self.shape.reads = reads;
    }

    fn update(
        &mut self,
        statement: &Planned<'m>,
        relation: &Relation,
        reads: &mut Option<Vec<usize>>,
    ) {
        for (number, value) in statement.assignments() {
            if let Some((column, _)) = self.tracked.column_at(number).filter(|(_, field)| {
                !field.attribute.is_stored_generated && !field.attribute.is_virtual
            }) {
                let simple = self.templates.column(value) == Some(column);
                let template = self.assignment(column, value, simple);
                self.assignments.extend(template);
            }
        }
        statement
            .new_row_conditions()
            .into_iter()
            .for_each(|condition| self.check(condition));
        self.templates.relation = 1;
        if !relation.holds_rows() && self.tracked.has_generated_below() {
            self.obstruct(ByEffectReason::GeneratedInPartition);
            *reads = None;
        }
        relation
            .partition_conditions(statement.memory)
            .into_iter()
            .for_each(|condition| self.check(condition));
        for (column, field) in self
            .tracked
            .live_fields()
            .filter(|(_, field)| field.attribute.is_stored_generated)
        {
            if let Some(value) = relation
                .default_of(statement.memory, &field.attribute)
                .filter(|_| !field.is_excluded)
            {
                self.add_reads(value, reads);
                let template = self.assignment(column, value, true);
                self.generated.extend(template);
            }
        }
    }
}
