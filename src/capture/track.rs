//! Starts and stops tracking a table.

use super::{equipment, label};
use crate::engine::archive;
use crate::engine::live;
use crate::engine::progress::Progress;
use crate::journal::inputs::{Checksum, Inputs, RowLabels};
use crate::journal::table::PROV;
use crate::journal::{Layout, Table, TableId, clock, layout, purge, restore};
use crate::pg::call::sql_functions;
use crate::pg::text::quote_name;
use crate::pg::types::Upexpr;
use crate::pg::{Error, Lock, Oid, Relation, Snapshot, State, callback, catalog};
use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;
use upprov_algebra::{Var, stamp};

sql_functions![stamp_input];

/// The rewrite that gives each existing row its first `prov` value.
struct Numbering {
    table: TableId,
    rows: Range<u64>,
    labels: RowLabels,
    progress: Progress,
}

thread_local! {
    static NUMBERING: RefCell<Option<Numbering>> = const { RefCell::new(None) };
}

fn stamp_input(label: Option<String>) -> Upexpr {
    NUMBERING.with_borrow_mut(|numbering| {
        let Some((row, numbering)) = numbering
            .as_mut()
            .and_then(|numbering| Some((numbering.rows.next()?, numbering)))
        else {
            Error::new(
                State::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
                "only prov_track may call this function",
            )
            .raise()
        };
        let label = label.filter(|label| !label.is_empty()).inspect(|label| {
            label::check(label);
            numbering.labels.add(numbering.table, row, label);
        });
        let mut bytes = Vec::new();
        stamp::first(&mut bytes, &label.map_or(Var::Row(row), Var::Name), row);
        numbering.progress.advance();
        Upexpr(bytes)
    })
}

fn refuse_unfit(relation: &Relation, label_column: Option<&str>) {
    let (name, oid) = (relation.name(), relation.oid());
    if relation.is_partition() && relation.kind() != pgrx::pg_sys::RELKIND_INDEX {
        Error::new(
            State::ERRCODE_WRONG_OBJECT_TYPE,
            format!("cannot track \"{name}\" because it is a partition"),
        )
        .hint(format!(
            "Track its root, {}.",
            catalog::short_name(catalog::partition_root(oid))
        ))
        .raise();
    }
    if Table::load(oid).is_some() {
        Error::new(
            State::ERRCODE_DUPLICATE_OBJECT,
            format!("table \"{name}\" is already tracked"),
        )
        .raise();
    }
    for member in catalog::family(oid, Lock::AccessExclusive) {
        equipment::refuse_untrackable(&Relation::open(member, Lock::AlreadyHeld));
    }
    if catalog::column_number(oid, PROV).is_some() {
        Error::new(
            State::ERRCODE_DUPLICATE_COLUMN,
            format!("table \"{name}\" already has a column \"{PROV}\""),
        )
        .hint("Rename or drop that column first.")
        .raise();
    }
    if let Some(column) =
        label_column.filter(|column| catalog::column_number(oid, column).is_none())
    {
        Error::new(
            State::ERRCODE_UNDEFINED_COLUMN,
            format!("column \"{column}\" of table \"{name}\" does not exist"),
        )
        .raise();
    }
}

/// The caller has checked that the user owns the table.
pub fn track(oid: Oid, label_column: Option<&str>, exact_only: bool) {
    let relation = Relation::open(oid, Lock::AccessExclusive);
    refuse_unfit(&relation, label_column);
    let (name, mut progress) = (relation.qualified_name(), Progress::new("prov_track"));
    let (members, snapshot) = (
        catalog::family(oid, Lock::AccessExclusive),
        Snapshot::latest(),
    );
    let count = count(&members, &mut progress);
    let rows = clock::reserve_rows(count);
    let table = Table::create(&relation, exact_only, rows.clone());
    mark_local(table);
    drop(relation);

    struct Finish;
    impl Drop for Finish {
        fn drop(&mut self) {
            NUMBERING.take();
        }
    }
    progress.begin(format!("rows of {name} numbered"), Some(count as usize));
    let finish = Finish;
    NUMBERING.set(Some(Numbering {
        table,
        rows,
        labels: RowLabels::open(&snapshot, Lock::RowExclusive),
        progress,
    }));
    let upexpr = catalog::type_name(equipment::column_type());
    let label = label_column.map_or("NULL".into(), |column| {
        format!("{}::text", quote_name(column))
    });
    equipment::alter(
        oid,
        &format!(
            "ALTER TABLE {name} ADD COLUMN prov {upexpr};
         ALTER TABLE {name} ALTER COLUMN prov TYPE {upexpr} USING upprov.stamp_input({label});
         ALTER TABLE {name} ALTER COLUMN prov SET DEFAULT upprov.unstamped()"
        ),
    );
    drop(finish);
    members.into_iter().for_each(equipment::add);
    let checksum = checksum(
        &archive::tracked(oid, Lock::AlreadyHeld),
        &mut Progress::new("prov_track"),
    );
    Inputs {
        since: clock::next_position(),
        forgot: false,
        checksum,
    }
    .store(table);
}

pub(super) fn mark_local(table: TableId) {
    restore::mark_local(table);
    // A rollback undoes no invalidation of the command that failed.
    callback::when_settled(|| {
        layout::invalidate(None);
    });
}

/// The rows of a table and its partitions, which the caller has locked.
pub(super) fn count(members: &[Oid], progress: &mut Progress) -> u64 {
    let mut count = 0;
    let name = catalog::short_name(members[0]);
    progress.begin(format!("rows of {name} counted"), None);
    for member in members
        .iter()
        .map(|member| Relation::open(*member, Lock::AlreadyHeld))
        .filter(Relation::holds_rows)
    {
        member.scan(&Snapshot::COMMITTED, |_| {
            count += 1;
            progress.advance();
            true
        });
    }
    count
}

/// Whether a dump brought the table with what tracking adds, but with no history.
pub fn lacks_history(oid: Oid) -> bool {
    let relation = Relation::open(oid, Lock::AlreadyHeld);
    !relation.is_partition() && equipment::is_on(&relation) && Table::load(oid).is_none()
}

/// Of the rows that the table holds now.
pub(super) fn checksum(layout: &Rc<Layout>, progress: &mut Progress) -> Checksum {
    let (mut checksum, _held_for_reading) = (Checksum::default(), Snapshot::latest_committed());
    progress.begin(format!("rows of {} summed", layout.table.name()), None);
    live::each(layout, &Snapshot::COMMITTED, |leaf, row| {
        checksum.add(
            &layout.table,
            leaf.anchor(row).map_or(0, |anchor| anchor.row),
            &leaf.image(row),
            1,
        );
        progress.advance();
    });
    checksum
}

/// Also cleans up a table that has lost its history, or some of what tracking added.
pub fn untrack(oid: Oid) {
    let relation = Relation::open(oid, Lock::AccessExclusive);
    let (table, name) = (Table::load(oid), relation.qualified_name());
    if table.is_none() && (relation.is_partition() || !equipment::is_on(&relation)) {
        archive::tracked(oid, Lock::AlreadyHeld);
    }
    drop(relation);
    catalog::family(oid, Lock::AccessExclusive)
        .into_iter()
        .for_each(equipment::remove);
    equipment::alter(
        oid,
        &format!("ALTER TABLE {name} DROP COLUMN IF EXISTS prov"),
    );
    if let Some(table) = table {
        purge::remove_table(&table, false);
    }
}
