//! `prov(t)`, which stands in for the column.

use super::{OrRaise, table_of};
use crate::capture;
use crate::history::{Image, TableId};
use crate::past::prov_values::{self, ByValues};
use crate::past::snapshot::{self, HistorySnapshot};
use crate::pg::backend::snapshot::{Moment, moment};
use crate::pg::backend::transaction;
use crate::pg::fmgr::call::{Call, sql_functions};
use crate::pg::fmgr::types::{Element, Upexpr};
use crate::pg::hooks::callback;
use crate::pg::storage::tuple::Tuple;
use crate::pg::{Lock, Oid, Relation, catalog};
use crate::table::{TrackedTable, scan};
use std::cell::RefCell;
use upprov_algebra::{Expr, Sum};

sql_functions![prov];

/// Opening history for one row costs about as much as taking this share of a block's rows in a scan.
const CALLS_PER_BLOCK: u64 = 2;

/// What one place in a query has learnt of a table.
struct Known {
    about: (Oid, Moment),
    /// How many more rows are looked up one by one.
    calls_left: u64,
    all: Option<ByValues>,
}

/// A table, the start of the client's statement, and what that sees.
type Occasion = (TableId, i64, Moment);

thread_local! {
    /// The rows that `prov_annotated` has returned, for the rest of the client's statement.
    static ANNOTATED: RefCell<Vec<(Occasion, ByValues)>> = RefCell::default();
}

fn occasion(table: TableId) -> Occasion {
    (table, transaction::start_times()[1], moment())
}

/// Such rows have no column for their annotations.
pub(super) fn keep_annotations(table: TableId, annotations: ByValues) {
    let now = occasion(table);
    ANNOTATED.with_borrow_mut(|all| {
        all.retain(|(then, _)| then.0 != table && then.1 == now.1);
        all.push((now, annotations));
    });
    callback::when_settled(|| {
        _ = ANNOTATED.with(|all| all.try_borrow_mut().map(|mut all| all.clear()))
    });
}

fn sum(terms: Vec<Vec<u8>>) -> Vec<u8> {
    let mut sum = Sum::default();
    for term in terms {
        sum.add(&Expr::from_stored(&term).or_raise()).or_raise();
    }
    sum.finish().or_raise().to_stored()
}

fn prov(call: Call, Element(type_oid, value): Element) -> Option<Upexpr> {
    let relation = table_of(Element(type_oid, value));
    let root = catalog::partition_root(relation);
    let tracked = snapshot::tracked(root, Lock::AccessShare);
    let own = (root != relation).then(|| {
        TrackedTable::new(
            tracked.table.clone(),
            &Relation::open(relation, Lock::AccessShare),
        )
    });
    let (own, value) = (own.as_ref().unwrap_or(&tracked), value.present()?);
    if own.identity.is_some() {
        let stored = Tuple::of_composite(type_oid, value, |row| own.stored_prov_value(row));
        return (!stored.is_empty()).then_some(Upexpr(stored));
    }
    let image = Tuple::of_composite(type_oid, value, |row| own.image(row));
    let annotation = ANNOTATED.with_borrow_mut(|all| {
        let (_, own) = all
            .iter_mut()
            .find(|(then, _)| *then == occasion(tracked.table.id))?;
        own.find(&image, sum)
    });
    if annotation.is_some() {
        snapshot::require_reader(root);
    }
    annotation
        .or_else(|| call.memo(|known| derived(known, &tracked, &image)))
        .map(Upexpr)
}

fn derived(known: &mut Option<Known>, tracked: &TrackedTable, image: &Image) -> Option<Vec<u8>> {
    let about = (tracked.relation, moment());
    known.take_if(|known| known.about != about);
    let known = known.get_or_insert_with(|| {
        let leaves = scan::leaves(tracked, Lock::AccessShare).into_iter();
        let blocks: u64 = leaves.map(|(leaf, _)| u64::from(leaf.blocks())).sum();
        // Only a scan counts equal rows, and tells a row that a statement has just written.
        let is_unique = tracked.table.key.as_ref().is_some_and(|key| key.is_unique);
        let may_look_up = is_unique && !capture::is_inside_statement();
        Known {
            about,
            calls_left: u64::from(may_look_up) * CALLS_PER_BLOCK * (blocks + 8),
            all: None,
        }
    });
    let open = || HistorySnapshot::about(tracked.relation).0;
    if let Some(left) = known.calls_left.checked_sub(1) {
        known.calls_left = left;
        let past = open();
        let anchor = past.reader.anchor_of_values(&tracked.table, image)?;
        return Some(prov_values::of_anchor(&past, tracked, anchor));
    }
    let all = (known.all).get_or_insert_with(|| ByValues::of_table(&open(), tracked));
    all.find(image, sum)
}
