//! Excluded columns that a schema change computed from recorded ones.

use crate::history::definition::Definition;
use crate::history::{Image, Order, Shape, Table};
use crate::past::snapshot::HistorySnapshot;
use rustc_hash::FxHashMap;

struct Unseen {
    column: usize,
    inputs: Vec<usize>,
    /// The last statement before the schema change.
    until: Option<Order>,
}

pub struct UnseenConversions(Vec<Unseen>);

impl UnseenConversions {
    pub fn of(past: &HistorySnapshot, table: &Table) -> Self {
        let mut all = Vec::new();
        for (column, how) in table.conversions() {
            if !how.unseen_inputs().is_empty() && table.name_of(column).is_some() {
                all.push(Unseen {
                    column,
                    inputs: how.unseen_inputs().to_vec(),
                    until: None,
                });
            }
        }
        if !all.is_empty() {
            let shapes = Shape::all_of(table.id).into_iter();
            let widths: FxHashMap<i64, usize> =
                shapes.map(|(id, it)| (id, it.converted_width)).collect();
            past.reader.each_record(table.id, |record, _| {
                let width = widths.get(&record.body().shape);
                for own in &mut all {
                    if width.is_some_and(|width| *width <= own.column) {
                        own.until = own.until.max(Some(record.order()));
                    }
                }
            });
        }
        Self(all)
    }

    /// Keeps in `columns` those whose inputs differ between a row's two `versions` at `order`, if
    /// their schema change is still to come.
    pub fn note(&self, order: Order, versions: Option<(&Image, &Image)>, columns: &mut Vec<usize>) {
        for own in self.0.iter().filter(|own| Some(order) <= own.until) {
            columns.retain(|column| *column != own.column);
            if versions.is_some_and(|(one, other)| one.differs_in(other, &own.inputs)) {
                columns.push(own.column);
            }
        }
    }
}
