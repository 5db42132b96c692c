//! The first write to a table that a dump brought.
//!
//! Its history goes on if that came too. If not, one starts from the rows that it holds. That waits
//! for a write, since until then the history may be on its way.
//!
//! Nothing here ends the current command, by which a trigger knows the rows of its statement.

use super::{objects, track};
use crate::history::inputs::Inputs;
use crate::history::{Table, clock, restore};
use crate::past::verify;
use crate::pg::backend::{lock, transaction};
use crate::pg::catalog::{self, session};
use crate::pg::fmgr::trigger::{self, Fired, TriggerEvent};
use crate::pg::hooks::callback;
use crate::pg::modify::result_relation::Executor;
use crate::pg::modify::writer::Writer;
use crate::pg::{Error, Lock, Oid, Relation, Snapshot, State, Value, scratch};
use crate::table::identity::Identity;
use crate::table::progress::Progress;
use crate::table::triggers::{has_column, has_own_triggers};
use crate::table::{TrackedTable, tracked};
use std::rc::Rc;
use upprov_algebra::{Var, prov_value};

pub fn install() {
    callback::on_planned_write(before_planning);
}

fn is_local(tracked: &TrackedTable) -> bool {
    if !tracked.is_local.get() {
        tracked
            .is_local
            .set(!restore::is_restored(tracked.table.id));
    }
    tracked.is_local.get()
}

fn needs_history(relation: Oid) -> bool {
    TrackedTable::of(relation)
        .is_none_or(|tracked| !is_local(&tracked) && verify::lacks_its_rows(&tracked.table))
}

/// The statement is then classified like any other, and sees the rows as they are numbered here.
fn before_planning(relation: Oid, check_privileges: &dyn Fn()) {
    if TrackedTable::is_untracked(relation)
        || transaction::is_read_only()
        || !needs_history(relation)
    {
        return;
    }
    let is_recording = Relation::try_open(relation, Lock::AlreadyHeld)
        .is_some_and(|relation| has_own_triggers(&relation) && objects::is_recording(&relation));
    // With --disable-triggers, a dump's rows come in before their history.
    if is_recording {
        check_privileges();
        start_history(relation, true, &|_| 0);
        transaction::next_command();
    }
}

#[cold]
fn before_trigger(fired: &Fired) -> Rc<TrackedTable> {
    let relation = fired.relation().oid();
    if let Some(tracked) = TrackedTable::of(relation).filter(|tracked| is_local(tracked)) {
        return tracked;
    }
    if needs_history(relation) {
        // Any other running statement could meet a row, and find it changed beneath it.
        let meets_no_row = match fired.operation() {
            TriggerEvent::Insert => trigger::client_is_copying() || fired.is_for_row(),
            TriggerEvent::Truncate => true,
            TriggerEvent::Update | TriggerEvent::Delete => false,
        };
        let own_uses = |member| match fired.operation() {
            TriggerEvent::Truncate => 1,
            // The command opens its target, and so does its executor.
            _ if trigger::client_is_copying() => 2 * i32::from(member == relation),
            // A row that is replicated, beside which no query runs.
            _ => i32::MAX,
        };
        start_history(relation, meets_no_row, &own_uses);
    }
    // Another writer may just have started it.
    tracked::invalidate(Some(relation));
    let tracked = TrackedTable::of(relation).unwrap_or_else(|| refuse_as_unfinished(relation));
    if !is_local(&tracked) {
        if restore::is_unfinished() {
            refuse_as_unfinished(relation);
        }
        track::mark_local(tracked.table.id);
        tracked.is_local.set(true);
    }
    tracked
}

fn refuse(relation: Oid, detail: &str, hint: &str) -> ! {
    let name = catalog::short_name(relation);
    Error::new(
        State::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
        format!("table \"{name}\" has upprov's triggers but no history"),
    )
    .detail(detail)
    .hint(hint)
    .raise()
}

fn refuse_as_unfinished(relation: Oid) -> ! {
    refuse(
        relation,
        "Only a part of what tracking needs has been restored.",
        "Wait for the restore to end, and give one of data alone --disable-triggers. \
         If it has ended, call prov_untrack and track the table again.",
    )
}

/// `own_uses` tells how many times the write itself has a member of the table open.
fn start_history(relation: Oid, may_renumber: bool, own_uses: &dyn Fn(Oid) -> i32) {
    if !restore::is_supported() {
        refuse(
            relation,
            "It was probably restored without the tables of schema upprov.",
            "Run ALTER EXTENSION upprov UPDATE, or call prov_untrack and track it again.",
        );
    }
    let root = catalog::partition_root(relation);
    take_turn(root);
    Lock::ShareUpdateExclusive.take(root);
    if restore::is_unfinished() {
        refuse_as_unfinished(relation);
    }
    let mut exact_only = false;
    if let Some(table) = Table::load(root) {
        if !restore::is_restored(table.id) || !verify::lacks_its_rows(&table) {
            return;
        }
        let message = format!("history of table \"{}\" starts anew", table.name());
        Error::new(State::ERRCODE_WARNING, message)
            .detail("The old one was restored without the table's rows.")
            .warn();
        exact_only = table.exact_only;
        table.abandon(false);
    }
    if !has_column(&Relation::open(root, Lock::AccessShare)) {
        return begin(root, exact_only);
    } else if !may_renumber && verify::has_rows(root, Lock::AccessShare) {
        refuse(
            root,
            "Its rows cannot be numbered in the middle of this statement.",
            "Call prov_track.",
        );
    }
    refuse_if_in_use(root, own_uses);
    begin(root, exact_only);
}

/// Every other first writer waits here, and no reader does.
fn take_turn(root: Oid) {
    if lock::claim(root, false) {
        return;
    }
    // The other must update every row, so it would wait for this one in turn.
    let blocks = |member| Relation::open(member, Lock::AlreadyHeld).may_block_writers();
    if catalog::family(root, Lock::AccessShare)
        .into_iter()
        .any(blocks)
    {
        let name = catalog::short_name(root);
        Error::new(
            State::ERRCODE_T_R_SERIALIZATION_FAILURE,
            format!("another transaction is starting the history of table \"{name}\""),
        )
        .detail("It may need the locks that this transaction holds on the table or its rows.")
        .hint("Retry the transaction.")
        .raise();
    }
    lock::claim(root, true);
}

/// A query that locks or writes rows would skip those that are renumbered beneath it.
fn refuse_if_in_use(root: Oid, own_uses: &dyn Fn(Oid) -> i32) {
    for member in catalog::family(root, Lock::RowExclusive) {
        let relation = Relation::open(member, Lock::AlreadyHeld);
        if relation.other_uses() > own_uses(member) && relation.has_rows() {
            refuse(
                root,
                "Its rows cannot be numbered while a query or cursor of this session uses it.",
                "Call prov_track first, in a statement of its own.",
            );
        }
    }
}

/// Starts the history of a table that has all that tracking adds. The caller keeps others from
/// doing the same.
pub fn adopt(root: Oid, exact_only: bool) {
    if has_column(&Relation::open(root, Lock::AccessShare)) {
        refuse_if_in_use(root, &|_| 0);
    }
    begin(root, exact_only);
}

fn begin(root: Oid, exact_only: bool) {
    let members = catalog::family(root, Lock::RowExclusive);
    for member in &members {
        let relation = Relation::open(*member, Lock::AlreadyHeld);
        if !objects::is_recording(&relation)
            || has_column(&relation) && !objects::has_column(&relation)
        {
            refuse_as_unfinished(*member);
        }
        objects::refuse_untrackable(&relation);
    }
    let relation = Relation::open(root, Lock::AlreadyHeld);
    if !has_column(&relation) {
        track::begin_without_column(&relation, exact_only);
        return members.into_iter().for_each(|member| {
            catalog::invalidate(member);
            tracked::invalidate(Some(member));
        });
    }
    let mut progress = Progress::new("prov_track");
    let rows = clock::reserve_rows(track::count(&members, &mut progress));
    let id = track::register(&relation, exact_only, Some(rows.clone()));
    progress.begin(format!("rows of {} numbered", relation.name()), None);
    let mut numbers = rows;
    for member in &members {
        renumber(*member, &mut numbers, &mut progress);
        catalog::invalidate(*member);
        tracked::invalidate(Some(*member));
    }
    let tracked = TrackedTable::of(root).unwrap_or_else(|| refuse_as_unfinished(root));
    Inputs {
        since: clock::next_position(),
        forgot: false,
        checksum: track::checksum(&tracked, &mut progress),
    }
    .store(id);
}

/// Gives new numbers to the rows of partitions that join a tracked table.
pub fn number(members: &[Oid]) {
    if Identity::of(members[0]).is_some() {
        let mut progress = Progress::silent();
        let mut numbers = clock::reserve_rows(track::count(members, &mut progress));
        (members.iter()).for_each(|member| renumber(*member, &mut numbers, &mut progress));
        transaction::next_command();
    }
}

/// The `prov` values that came with the rows name another database's rows and transactions.
fn renumber(member: Oid, numbers: &mut impl Iterator<Item = u64>, progress: &mut Progress) {
    let relation = Relation::open(member, Lock::AlreadyHeld);
    let Some(identity) = Identity::of(member).filter(|_| relation.has_rows()) else {
        return;
    };
    let mut places = Vec::new();
    relation.scan(&Snapshot::COMMITTED, |row| {
        places.push(row.place());
        true
    });
    let (owner, width) = (relation.owner(), relation.width() as i16);
    let executor = Executor::new(&Snapshot::latest_committed());
    let queue = (relation.has_pending_triggers()).then(|| executor.queue_triggers());
    let _open_until_fired = session::as_owner(owner, || {
        // The row that is read must stay in its slot while another is written.
        let source = Writer::without_triggers(&executor, Relation::open(member, Lock::AlreadyHeld));
        let writer = match queue {
            Some(_) => Writer::renewing_checks(&executor, relation),
            None => Writer::without_triggers(&executor, relation),
        };
        for (place, row) in places.into_iter().zip(numbers) {
            let mut bytes = Vec::new();
            prov_value::first(&mut bytes, &Var::Row(row), row);
            scratch(|memory| {
                source.0.read(place, |old| {
                    let mut values: Vec<Value> = (1..=width).map(|at| old.get(at)).collect();
                    identity.put(memory, &mut values, Some(&bytes));
                    writer.update(place, &values);
                });
            });
            progress.advance();
        }
        [source, writer]
    });
    // Nothing can be deferred while running as the owner.
    if let Some(queue) = queue {
        executor.fire(queue);
    }
}

/// The tracked table that a trigger fired on.
#[inline]
pub fn table_of(fired: &Fired) -> Rc<TrackedTable> {
    TrackedTable::of(fired.relation().oid())
        .filter(|tracked| tracked.is_local.get())
        .unwrap_or_else(|| before_trigger(fired))
}
