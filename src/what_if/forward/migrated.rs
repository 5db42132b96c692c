//! SQL that runs in place of a command sees today's columns. The statements between it and a schema
//! change see the columns of their own time, which that SQL does not write.

use super::Forward;
use crate::history::definition::Definition;
use crate::history::{Order, Shape, Table, TableId};
use crate::replay::rerun::effect::Effect;
use crate::replay::rerun::run::Halt;
use std::collections::{BTreeMap, BTreeSet};

/// What a run did to one table.
#[derive(Default)]
struct Written {
    columns: BTreeSet<usize>,
    has_insertions: bool,
}

impl Written {
    fn of(effect: &Effect) -> BTreeMap<TableId, Self> {
        let mut all = BTreeMap::<_, Self>::new();
        for ((table, _), change) in &effect.changed {
            let changed = (change.new.iter()).flat_map(|new| new.differences(&change.old.image));
            all.entry(*table).or_default().columns.extend(changed);
        }
        for row in &effect.inserted {
            all.entry(row.table).or_default().has_insertions = true;
        }
        all
    }

    /// Whether that column is gone, and its value no longer fits the rest of a row.
    fn leaves_stale(&self, table: &Table, column: usize) -> bool {
        table.columns[column].name.is_none()
            && (self.has_insertions || self.columns.contains(&table.successor(column)))
    }

    /// A column that was converted after a statement of that `width`, and a changed one that it read.
    fn feeds_conversion(&self, table: &Table, width: usize) -> Option<(usize, usize)> {
        let later = table.conversions().filter(|(column, _)| *column >= width);
        let mut replacing = later.filter(|(_, how)| how.replaces.is_some());
        replacing.find_map(|(column, how)| {
            let own = table.successor(column);
            let mut inputs = how.inputs.iter().map(|input| table.successor(*input));
            let input = inputs.find(|input| *input != own && self.columns.contains(input));
            input.filter(|_| table.follows(own)).map(|it| (own, it))
        })
    }
}

impl Forward<'_, '_> {
    /// Halts a script at `start` whose `effect` the history up to a schema change cannot carry.
    pub(super) fn check_migrations(&mut self, start: Order, effect: &Effect) -> Result<(), Halt> {
        for (id, written) in Written::of(effect) {
            let tracked = self.past.tracked(id);
            let is_migrated = tracked.table.columns.iter().any(|it| it.name.is_none());
            let is_kept = (self.world.choices.kept_until(id)).is_some_and(|until| start < until);
            if is_migrated
                && !is_kept
                && let Some(why) = self.obstacle(id, start, &written)
            {
                return Err(Halt::Impossible(why));
            }
        }
        Ok(())
    }

    fn obstacle(&mut self, id: TableId, start: Order, written: &Written) -> Option<String> {
        let timeline = &self.tables[&id].timeline;
        let (tracked, table) = (&timeline.tracked, &timeline.tracked.table);
        let name = |column| table.name_of(column).unwrap_or_default();
        let is_generated = |it: usize| {
            (tracked.fields[it].as_ref()).is_some_and(|field| field.attribute.is_generated())
        };
        // For each shape, the obstacle and whether its statement has to run to be one.
        let mut obstacles = BTreeMap::new();
        for (number, shape) in Shape::all_of(id) {
            let fed = written.feeds_conversion(table, shape.converted_width);
            if let Some((column, input)) = fed.filter(|(column, _)| !is_generated(*column)) {
                let why = format!(
                    "changes column \"{}\" of table {}, from which a later schema change computed \"{}\"",
                    name(input),
                    table.name(),
                    name(column)
                );
                obstacles.insert(number, (why, false));
                continue;
            }
            let program = shape
                .matches_rows()
                .then(|| timeline.program(timeline.shape(number)));
            let mut used = program.flatten().map_or(Vec::new(), |it| it.reads.clone());
            used.extend(shape.reads.iter().flatten());
            if shape.matches_rows() {
                // What it writes is converted anew, from all the inputs.
                let is_redone =
                    |inputs: &[usize]| shape.writes.iter().any(|it| inputs.contains(it));
                let later = table
                    .conversions()
                    .filter(|it| it.0 >= shape.converted_width);
                let redone = later.filter(|it| is_redone(&it.1.inputs));
                used.extend(redone.flat_map(|it| &it.1.inputs));
            }
            if let Some(column) = (used.into_iter()).find(|it| written.leaves_stale(table, *it)) {
                let what = match table.name_of(column) {
                    Some(name) => {
                        format!("column \"{name}\" before a schema change converted that")
                    }
                    None => "a column that has been dropped since".into(),
                };
                let why = format!(
                    "writes table {}, in which a later statement used {what}",
                    table.name()
                );
                obstacles.insert(number, (why, true));
            }
        }
        let mut found = None;
        if !obstacles.is_empty() {
            self.past.reader.each_record(id, |record, _| {
                let body = record.body();
                if found.is_none()
                    && record.order() >= start
                    && let Some((why, must_run)) = obstacles.get(&body.shape)
                    && (!must_run || self.world.statement(body.part, body.statement))
                {
                    found = Some(why.clone());
                }
            });
        }
        found
    }
}
