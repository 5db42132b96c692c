//! One row's history, and whether a table's is sound.

use crate::history::record::UNCOMMITTED;
use crate::history::{BEGINNING, Change, Image};
use crate::past::json::RowJson;
use crate::past::partitions::Moves;
use crate::past::row_key::RowKey;
use crate::past::snapshot::HistorySnapshot;
use crate::past::statements::Texts;
use crate::past::{lost, verify};
use crate::pg::fmgr::call::{Call, sql_functions};
use crate::pg::fmgr::types::{Jsonb, Regclass, UpexprValue};
use crate::pg::storage::rows::Sink;
use crate::pg::{Error, Snapshot, State, Value, scratch};
use crate::replay::anchors;
use crate::table::scan;
use upprov_algebra::prov_value;

sql_functions![prov_history, prov_history_by_key, prov_verify];

/// Writes the versions of rows.
struct Versions<'a> {
    past: &'a HistorySnapshot,
    json: &'a RowJson,
    rows: &'a Sink<'a>,
    texts: Texts,
}

impl<'a> Versions<'a> {
    fn new(past: &'a HistorySnapshot, json: &'a RowJson, rows: &'a Sink) -> Self {
        Self {
            past,
            json,
            rows,
            texts: Texts::default(),
        }
    }

    /// An input has no `change`, and a deletion no `image`.
    fn push(&mut self, version: u64, change: Option<&Change>, image: Option<&Image>) {
        let name = change.map(|change| self.past.reader.name(change.part));
        let committed_at = change
            .map(|change| change.order.position)
            .filter(|position| *position != UNCOMMITTED);
        let statement =
            change.and_then(|it| (self.texts).get(self.past, it.part, it.order.statement));
        scratch(|memory| {
            let [name, statement] = [name, statement]
                .map(|text| Value::optional(text.as_deref(), |text| Value::text(memory, text)));
            self.rows.push(&[
                Value::integer(version as i64),
                name,
                Value::optional(committed_at, Value::integer),
                statement,
                Value::optional(image, |image| self.json.row(image).jsonb(memory)),
            ]);
        });
    }

    /// Those up to the `last`.
    fn push_all(&mut self, row: u64, changes: &[Change], last: u64) {
        let (table, shown) = (&self.json.tracked.table, changes.iter());
        let shown = shown.take_while(|change| change.version <= last.saturating_add(1));
        let images = shown.flat_map(|it| it.old_image().into_iter().chain(it.new_image()));
        if let Some(column) = lost::first_in(table, images) {
            lost::warn(table, row, column);
        }
        if let Some(first) = changes.first().filter(|first| first.old.is_some()) {
            self.push(first.version - 1, None, first.old_image());
        }
        for change in changes.iter().take_while(|change| change.version <= last) {
            self.push(change.version, Some(change), change.new_image());
        }
    }
}

fn prov_history<'c>(call: Call<'c>, prov: Option<UpexprValue>) -> Sink<'c> {
    let rows = call.rows();
    let Some(UpexprValue(prov)) = prov else {
        return rows;
    };
    let anchor = prov.with_bytes(prov_value::anchor_of).unwrap_or_else(|| {
        Error::new(
            State::ERRCODE_INVALID_PARAMETER_VALUE,
            "the expression has no anchor, so it names no row",
        )
        .hint("Pass the prov value of a row of a tracked table.")
        .raise()
    });
    let past = HistorySnapshot::new(Snapshot::active());
    let tracked = anchors::table_of(&past, anchor);
    let json = RowJson::new(&tracked);
    let mut versions = Versions::new(&past, &json, &rows);
    let changes = past.reader.history(&tracked.table, anchor.row, BEGINNING);
    if changes.is_empty() {
        let input = scan::find(&tracked, &past.reader, anchor.row)
            .filter(|input| prov_value::anchor_of(&input.prov_value) == Some(anchor))
            .unwrap_or_else(|| anchors::refuse_unknown(anchor));
        versions.push(anchor.version, None, Some(&input.image));
    } else {
        // Refuses an anchor that names none of these versions.
        anchors::version(&changes, anchor);
        versions.push_all(anchor.row, &changes, anchor.version);
    }
    rows
}

fn prov_history_by_key<'c>(call: Call<'c>, Regclass(relation): Regclass, key: Jsonb) -> Sink<'c> {
    let (rows, (past, tracked)) = (call.rows(), HistorySnapshot::about(relation));
    let json = RowJson::new(&tracked);
    let (key, moves) = (
        RowKey::new(&json, key.0),
        Moves::new(&past.reader, &tracked, BEGINNING),
    );
    let history = |row: u64| {
        let mut changes = past.reader.history(&tracked.table, row, BEGINNING);
        moves.add_deletions(&mut changes);
        changes
    };
    // When a row first had it; none for an input.
    let arrival = |row: &u64| {
        let has_it = |image: Option<&Image>| image.is_some_and(|own| key.is_of(own));
        let mut changes = history(*row).into_iter();
        let first = changes.find(|own| has_it(own.old_image()) || has_it(own.new_image()))?;
        Some(((!has_it(first.old_image())).then_some(first.order), *row))
    };
    let mut known: Vec<_> = key
        .rows_in_history(&past)
        .iter()
        .filter_map(arrival)
        .collect();
    let mut versions = Versions::new(&past, &json, &rows);
    known.sort_unstable_by_key(|(_, row)| *row);
    key.each_live(&past, |live| {
        let anchor = prov_value::anchor_of(&live.prov_value);
        if anchor.is_none_or(|own| known.binary_search_by_key(&own.row, |it| it.1).is_err()) {
            versions.push(anchor.map_or(0, |own| own.version), None, Some(&live.image));
        }
    });
    known.sort_unstable();
    for (_, row) in known {
        versions.push_all(row, &history(row), u64::MAX);
    }
    rows
}

fn prov_verify(call: Call, Regclass(relation): Regclass) -> Sink {
    let (rows, (past, tracked)) = (call.rows(), HistorySnapshot::about(relation));
    verify::verify(&past, &tracked, &mut |problem| {
        scratch(|memory| rows.push(&[Value::text(memory, &problem)]))
    });
    rows
}
