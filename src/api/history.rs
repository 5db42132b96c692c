//! One row's history, and whether a table's is sound.

use crate::history::record::UNCOMMITTED;
use crate::history::{BEGINNING, Change, Image};
use crate::past::snapshot::HistorySnapshot;
use crate::past::statements::Texts;
use crate::past::verify;
use crate::pg::catalog::session;
use crate::pg::expr::compiled;
use crate::pg::fmgr::call::{Call, sql_functions};
use crate::pg::fmgr::types::{Regclass, UpexprValue};
use crate::pg::storage::rows::{RowBuilder, Sink};
use crate::pg::{Error, Lock, Oid, Relation, Snapshot, State, Value, scratch};
use crate::replay::anchors;
use crate::table::scan;
use upprov_algebra::prov_value;

sql_functions![prov_history, prov_verify];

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
    let relation = Relation::open(tracked.relation, Lock::AlreadyHeld);
    let builder = RowBuilder::new(&relation);
    let sql = match tracked.identity {
        Some(_) => "to_jsonb($1) - 'prov'::text",
        None => "to_jsonb($1)",
    };
    let to_json = compiled::parse(call.memory(), sql, &|_| {
        Some((relation.row_type(), Oid::INVALID))
    })
    .compile();
    let mut texts = Texts::default();
    let mut push = |version: u64, change: Option<&Change>, image: Option<&Image>| {
        scratch(|memory| {
            let name = change.map(|change| past.reader.name(change.part));
            let committed_at = change
                .map(|change| change.order.position)
                .filter(|position| *position != UNCOMMITTED);
            let statement =
                change.and_then(|change| texts.get(&past, change.part, change.order.statement));
            // A cast to JSON can be the owner's code.
            let row = Value::optional(image, |image| {
                session::as_owner(relation.owner(), || {
                    to_json.evaluate(memory, |_| {
                        builder.composite(memory, tracked.values(memory, image, None))
                    })
                })
            });
            let [name, statement] = [name, statement]
                .map(|text| Value::optional(text.as_deref(), |text| Value::text(memory, text)));
            rows.push(&[
                Value::integer(version as i64),
                name,
                Value::optional(committed_at, Value::integer),
                statement,
                row,
            ]);
        });
    };
    let changes = past.reader.history(&tracked.table, anchor.row, BEGINNING);
    match changes.first() {
        Some(first) => {
            // Refuses an anchor that names none of these versions.
            anchors::version(&changes, anchor);
            if let Some(input) = first.old_image() {
                push(first.version - 1, None, Some(input));
            }
        }
        None => {
            let input = scan::find(&tracked, &past.reader, anchor.row)
                .filter(|input| prov_value::anchor_of(&input.prov_value) == Some(anchor))
                .unwrap_or_else(|| anchors::refuse_unknown(anchor));
            push(anchor.version, None, Some(&input.image));
        }
    }
    changes
        .iter()
        .take_while(|change| change.version <= anchor.version)
        .for_each(|change| push(change.version, Some(change), change.new_image()));
    rows
}

fn prov_verify(call: Call, Regclass(relation): Regclass) -> Sink {
    let (rows, (past, tracked)) = (call.rows(), HistorySnapshot::about(relation));
    verify::verify(&past, &tracked, &mut |problem| {
        scratch(|memory| rows.push(&[Value::text(memory, &problem)]))
    });
    rows
}
