//! Records the changes of a table without the column.

use crate::history::buffer::Statement;
use crate::history::buffer::by_key::{self, Seen};
use crate::pg::fmgr::trigger;
use crate::pg::storage::tuple::Tuple;
use crate::table::TrackedTable;

/// `room` is for the cells of the two rows.
pub fn record(
    tracked: &TrackedTable,
    statement: &Statement,
    rows: [Option<&Tuple>; 2],
    room: &mut [Vec<u8>; 2],
) {
    tracked.put_change(room, rows);
    let seen = [0, 1].map(|at| {
        rows[at].map(|row| Seen {
            cells: &room[at],
            site: tracked.site(row),
            anchor: None,
        })
    });
    let is_partition = tracked.relation != tracked.table.relation;
    match (rows, seen) {
        ([Some(row), None], [Some(old), _])
            if is_partition && trigger::was_moved(tracked.relation, row.place()) =>
        {
            by_key::add_departure(statement, &tracked.table, old)
        }
        _ => by_key::add(statement, &tracked.table, seen, true),
    }
}
