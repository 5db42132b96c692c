//! The later transactions that would have written other rows or values than they did.

use super::run::WhatIf;
use crate::history::Part;
use crate::pg::storage::spi::Query;
use crate::table::TrackedTable;

/// One transaction in one table.
pub struct Affected<'a> {
    pub position: i64,
    pub part: Part,
    pub tracked: &'a TrackedTable,
    pub rows: i64,
}

/// In commit order, from a what-if whose scope is a survey.
pub fn each(what_if: &WhatIf, mut visit: impl FnMut(Affected)) {
    let outcomes = what_if.outcomes.iter().enumerate();
    let lists: Vec<_> = outcomes
        .filter_map(|(at, own)| Some((at, format!("writes_{at}"), own.other_writes.as_ref()?)))
        .collect();
    let count = |(at, name, _): &(usize, String, _)| {
        // One from before the hypothesis differs only through an undo.
        format!(
            "SELECT at, tx, part, {at}, count(DISTINCT id) FROM {name}
             WHERE at >= '{}' GROUP BY 1, 2, 3",
            what_if.since
        )
    };
    let counts: Vec<String> = lists.iter().map(count).collect();
    if counts.is_empty() {
        return;
    }
    let sql = format!("{} ORDER BY 1, 3, 4", counts.join(" UNION ALL "));
    let query = (lists.iter()).fold(Query::new(&sql), |query, own| query.table(&own.1, own.2));
    query.each(|row| {
        let number = |at| row.get(at).as_integer();
        visit(Affected {
            position: number(1),
            part: Part {
                transaction: number(2),
                number: number(3) as u32,
            },
            tracked: &what_if.outcomes[number(4) as usize].tracked,
            rows: number(5),
        });
        true
    });
}
