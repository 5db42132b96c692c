//! From a statement that is being planned to its shape.

use super::draft::Draft;
use super::recall;
use crate::journal::definition::Definition;
use crate::journal::reason::Reason;
use crate::journal::{Command, Layout};
use crate::pg::planner::{Note, Planned, Verb};
use crate::pg::{Node, Relation};

pub fn note<'m>(statement: &Planned<'m>) -> Option<Note<'m>> {
    let layout = Layout::of(statement.target_oid())?;
    Some(recall::note(&layout, statement, || {
        classify(&layout, statement)
    }))
}

fn classify<'m>(layout: &Layout, statement: &Planned<'m>) -> Note<'m> {
    let relation = statement.target();
    let command = match statement.verb {
        Verb::Insert if statement.conflict_columns().is_none() => Command::Insert,
        Verb::Update => Command::Update,
        Verb::Delete => Command::Delete,
        Verb::Insert | Verb::Merge => Command::Merge,
    };
    let mut draft = Draft::new(
        statement.memory,
        layout,
        &relation,
        command,
        statement.target_number(),
    );
    if statement.has_writing_company() {
        draft.obstruct(Reason::WritingWith);
    }
    match (statement.verb, command) {
        (Verb::Merge, _) => draft.obstruct(Reason::Merge),
        (_, Command::Merge) => draft.upsert(statement),
        (_, Command::Insert) => {}
        _ => draft.change_of_rows(statement, &relation),
    }
    let is_evaluated = matches!(command, Command::Update | Command::Delete)
        && draft.shape.reason().is_none_or(Reason::is_tolerated);
    statement.walk(&mut |node| {
        node.functions()
            .into_iter()
            .for_each(|function| draft.runs(function));
        if !is_evaluated {
            draft.vet_source(node);
        }
    });
    let (shape, constants) = draft.finish();
    Note {
        bytes: shape.to_bytes().into(),
        constants,
    }
}

impl<'m> Draft<'_, 'm> {
    /// An upsert of known key values meets only the rows that have them.
    fn upsert(&mut self, statement: &Planned<'m>) {
        let may_change_key = self.is_intercepted || !statement.target().keys_compare_as_equals();
        self.obstruct(Reason::OnConflict);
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
                .layout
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
            self.obstruct(Reason::Join);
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
        if self.shape.command == Command::Update {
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
            if let Some((column, _)) = self.layout.column_at(number).filter(|(_, field)| {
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
        if !relation.holds_rows() && self.layout.has_generated_below() {
            self.obstruct(Reason::GeneratedInPartition);
            *reads = None;
        }
        relation
            .partition_conditions(statement.memory)
            .into_iter()
            .for_each(|condition| self.check(condition));
        for (column, field) in self
            .layout
            .live_fields()
            .filter(|(_, field)| field.attribute.is_stored_generated)
        {
            if let Some(value) = relation.default_of(statement.memory, &field.attribute) {
                self.add_reads(value, reads);
                let template = self.assignment(column, value, true);
                self.generated.extend(template);
            }
        }
    }
}
