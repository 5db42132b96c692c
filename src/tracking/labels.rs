//! Labels the rows of a table without the column.

use crate::history::Reader;
use crate::history::by_key::carried::Writer;
use crate::history::header::check_label;
use crate::history::inputs::RowLabels;
use crate::pg::expr::compiled;
use crate::pg::{Error, Lock, Snapshot, State, scratch};
use crate::table::progress::Progress;
use crate::table::{TrackedTable, scan};

/// The caller keeps writers out.
pub fn store(tracked: &TrackedTable, label_column: &str) {
    let (table, snapshot) = (&tracked.table, Snapshot::latest());
    let column = table.column_named(label_column);
    let field = column.and_then(|column| tracked.fields[column].as_ref());
    let (Some(column), Some(field), Some(key)) = (column, field, &table.key) else {
        let message = format!("system column \"{label_column}\" cannot label rows");
        Error::new(State::ERRCODE_UNDEFINED_COLUMN, message).raise()
    };
    let own = &field.attribute;
    let (labels, reader) = (
        RowLabels::open(&snapshot, Lock::RowExclusive),
        Reader::new(snapshot.clone()),
    );
    let (mut carried, mut progress) = (Writer::new(table.id), Progress::new("prov_track"));
    progress.begin(format!("rows of {} labelled", table.name()), None);
    scratch(|memory| {
        let types = |_| Some((own.type_oid, own.collation));
        let to_text = compiled::parse(memory, "$1::text", &types).compile();
        scan::each(tracked, &snapshot, |leaf, row| {
            let number = leaf.fields[column].as_ref();
            let value = row.get(number.expect("a live column").attribute.number);
            let label = scratch(|memory| {
                let text = to_text.evaluate(memory, |_| value);
                text.present().map(|text| text.as_text())
            });
            if let Some(label) = label.filter(|label| !label.is_empty())
                && let Some((anchor, filing)) = leaf.anchor(&reader, row).zip(leaf.filing(row))
            {
                check_label(&label);
                labels.add(table.id, anchor.row, &label);
                // Its number must not depend on which of its equals changes first.
                if !key.is_unique || anchor.row != filing.first_row() {
                    carried.add_row(filing.slot, anchor, leaf.site(row), filing.digest);
                }
            }
            progress.advance();
        });
    });
    carried.finish();
}
