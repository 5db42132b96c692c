//! Starts and stops tracking a table.

use super::{column, labels, objects};
use crate::history::header::check_label;
use crate::history::inputs::{Checksum, Inputs, RowLabels};
use crate::history::{Table, TableId, clock, purge, restore};
use crate::past::snapshot;
use crate::pg::backend::quoting::quote_name;
use crate::pg::fmgr::call::sql_functions;
use crate::pg::fmgr::types::Upexpr;
use crate::pg::hooks::callback;
use crate::pg::{Error, Lock, Oid, Relation, Snapshot, State, catalog};
use crate::table::identity::{self, IDENTITY};
use crate::table::progress::Progress;
use crate::table::{TrackedTable, scan, tracked, triggers};
use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;
use upprov_algebra::{Var, prov_value};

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
            check_label(label);
            numbering.labels.add(numbering.table, row, label);
        });
        let mut bytes = Vec::new();
        prov_value::first(&mut bytes, &label.map_or(Var::Row(row), Var::Name), row);
        numbering.progress.advance();
        Upexpr(bytes)
    })
}

fn refuse_unfit(relation: &Relation, label_column: Option<&str>, adds_column: bool) {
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
    for member in catalog::family(oid, objects::lock_to_add(adds_column)) {
        objects::refuse_untrackable(&Relation::open(member, Lock::AlreadyHeld));
    }
    if adds_column && catalog::column_number(oid, IDENTITY).is_some() {
        Error::new(
            State::ERRCODE_DUPLICATE_COLUMN,
            format!("table \"{name}\" already has a column \"{IDENTITY}\""),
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

/// Lets `rewrite` give out the numbers `rows`.
fn numbering(table: TableId, rows: Range<u64>, progress: Progress, rewrite: impl FnOnce()) {
    struct Finish;
    impl Drop for Finish {
        fn drop(&mut self) {
            NUMBERING.take();
        }
    }
    let _finish = Finish;
    NUMBERING.set(Some(Numbering {
        table,
        rows,
        labels: RowLabels::open(&Snapshot::latest(), Lock::RowExclusive),
        progress,
    }));
    rewrite();
}

/// Numbers the rows of a relation that has the column, and is about to join `table`.
pub fn number_by_rewrite(table: TableId, oid: Oid) {
    let (members, mut progress) = (
        catalog::family(oid, Lock::AccessExclusive),
        Progress::silent(),
    );
    let rows = clock::reserve_rows(count(&members, &mut progress));
    let name = catalog::relation_name(oid).unwrap_or_default();
    let sql = identity::sql_to_number(&name, &catalog::type_name(objects::column_type()), "NULL");
    numbering(table, rows, progress, || objects::alter(oid, &sql));
}

/// The caller has checked that the user owns the table.
pub fn track(oid: Oid, label_column: Option<&str>, exact_only: bool) {
    let relation = Relation::open(oid, Lock::AccessExclusive);
    refuse_unfit(&relation, label_column, true);
    column::refuse_if_row_type_is_stored(oid);
    let (name, mut progress) = (relation.qualified_name(), Progress::new("prov_track"));
    let members = catalog::family(oid, Lock::AccessExclusive);
    let _held_for_writing = Snapshot::latest();
    let count = count(&members, &mut progress);
    let rows = clock::reserve_rows(count);
    let table = register(&relation, exact_only, Some(rows.clone()));
    drop(relation);
    progress.begin(format!("rows of {name} numbered"), Some(count as usize));
    let upexpr = catalog::type_name(objects::column_type());
    let label = label_column.map_or("NULL".into(), |column| {
        format!("{}::pg_catalog.text", quote_name(column))
    });
    let sql = identity::sql_to_add(&name, &upexpr, &label);
    numbering(table, rows, progress, || objects::alter(oid, &sql));
    members
        .into_iter()
        .for_each(|member| objects::add(member, true));
    let checksum = checksum(
        &snapshot::tracked(oid, Lock::AlreadyHeld),
        &mut Progress::new("prov_track"),
    );
    Inputs {
        since: clock::next_position(),
        forgot: false,
        checksum,
    }
    .store(table);
}

/// The same, but it adds only triggers, and reads no row unless it is to label them.
pub fn track_without_column(oid: Oid, label_column: Option<&str>, exact_only: bool) {
    let lock = objects::lock_to_add(false);
    let relation = Relation::open(oid, lock);
    refuse_unfit(&relation, label_column, false);
    begin_without_column(&relation, exact_only);
    drop(relation);
    (catalog::family(oid, lock).into_iter()).for_each(|member| objects::add(member, false));
    if let Some(column) = label_column {
        labels::store(&snapshot::tracked(oid, Lock::AlreadyHeld), column);
    }
}

/// Starts the history of a table from whatever rows it holds.
pub fn begin_without_column(relation: &Relation, exact_only: bool) {
    let _held_for_writing = Snapshot::latest_committed();
    let table = register(relation, exact_only, None);
    Inputs {
        since: clock::next_position(),
        forgot: false,
        checksum: Checksum::default(),
    }
    .store(table);
}

pub fn mark_local(table: TableId) {
    restore::mark_local(table);
    // A rollback undoes no invalidation of the command that failed.
    callback::when_settled(|| {
        tracked::invalidate(None);
    });
}

/// The rows of a table and its partitions, which the caller has locked.
pub fn count(members: &[Oid], progress: &mut Progress) -> u64 {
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
    !relation.is_partition() && objects::is_on(&relation) && Table::load(oid).is_none()
}

/// Of the rows that the table holds now.
pub fn checksum(tracked: &Rc<TrackedTable>, progress: &mut Progress) -> Checksum {
    let (mut checksum, _held_for_reading) = (Checksum::default(), Snapshot::latest_committed());
    if tracked.identity.is_none() {
        return checksum;
    }
    progress.begin(format!("rows of {} summed", tracked.table.name()), None);
    scan::each(tracked, &Snapshot::COMMITTED, |leaf, row| {
        checksum.add(
            &tracked.table,
            (leaf.identity.and_then(|own| own.anchor(row))).map_or(0, |anchor| anchor.row),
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
    if table.is_none() && (relation.is_partition() || !objects::is_on(&relation)) {
        snapshot::tracked(oid, Lock::AlreadyHeld);
    }
    let has_column =
        (table.as_ref()).map_or_else(|| triggers::has_column(&relation), |own| own.key.is_none());
    drop(relation);
    catalog::family(oid, Lock::AccessExclusive)
        .into_iter()
        .for_each(|member| objects::alter(member, &objects::sql_to_remove(member)));
    if has_column {
        objects::alter(oid, &identity::sql_to_remove(&name));
    }
    if let Some(table) = table {
        purge::remove_table(&table, false);
    }
}

/// Enters a table in history, with the numbers of the rows that it has if it has the column.
pub fn register(relation: &Relation, exact_only: bool, first_rows: Option<Range<u64>>) -> TableId {
    let id = clock::next_serial() as TableId;
    let columns = identity::recorded_columns(relation, first_rows.is_some());
    let key = first_rows
        .is_none()
        .then(|| identity::key_of(relation, &columns));
    let rows = first_rows
        .or_else(|| Table::free_rows(id))
        .unwrap_or_else(|| {
            Error::new(
                State::ERRCODE_PROGRAM_LIMIT_EXCEEDED,
                "too many tables are tracked without the column",
            )
            .hint("Track this one with the column.")
            .raise()
        });
    Table::create(id, relation.oid(), exact_only, (rows, key), &columns);
    mark_local(id);
    id
}
