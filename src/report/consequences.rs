//! What the hypothesis means for later transactions, and what casts doubt on it.

use super::html::{Html, List, Omissions, at_most, counted, html, time};
use super::timeline::{Mark, Timeline};
use super::{culprits, rows};
use crate::past::json::RowJson;
use crate::past::snapshot::HistorySnapshot;
use crate::pg::catalog;
use crate::what_if::caveat::{Caveat, LISTED};
use crate::what_if::later_writes::{self, Affected};
use crate::what_if::outcome::Outcome;
use crate::what_if::run::WhatIf;
use std::collections::BTreeMap;

/// How many there are, and the part of the page that lists them.
pub struct Section {
    pub count: usize,
    pub html: Html,
}

fn affected_line(past: &HistorySnapshot, own: &Affected, table: &str) -> Html {
    let header = past
        .reader
        .header(own.part)
        .filter(|it| culprits::is_visible(past, it));
    let who = header.map(|it| it.origin.actor.unwrap_or(it.origin.role.to_string()));
    html!(
        "<tr><th scope=row><bdi>{}</bdi> <bdi class=note>{}</bdi></th><td>{}<td>{}<td class=number>{}</tr>\n",
        past.reader.name(own.part),
        who.as_deref().unwrap_or_default(),
        time(own.position),
        table,
        own.rows as usize
    )
}

/// Also marks them in the timeline.
pub fn affected(
    past: &HistorySnapshot,
    what_if: &WhatIf,
    mut timeline: Option<&mut Timeline>,
    omissions: &mut Omissions,
) -> Section {
    let (mut lines, mut last, mut count, mut shown) = (List::new(12, 60), None, 0, 0);
    // Under the caller's search path, which the list's query does not have.
    let name = |own: &Outcome| {
        (
            own.tracked.table.id,
            catalog::visible_name(own.tracked.relation),
        )
    };
    let tables: BTreeMap<_, _> = what_if.outcomes.iter().map(name).collect();
    later_writes::each(what_if, |own| {
        count += usize::from(last.replace(own.part) != Some(own.part));
        (timeline.iter_mut()).for_each(|it| it.mark(own.position, Mark::Affected));
        if lines.add(|| affected_line(past, &own, &tables[&own.tracked.table.id])) {
            shown = count;
        }
    });
    if shown == count && lines.shown < lines.total {
        (omissions.0).push(html!(
            "Some tables of an affected transaction. <code>prov_affected</code> has them all."
        ));
    }
    let html = match count {
        0 => html!("<p class=note>Every later transaction would have written the same.</p>"),
        _ => html!(
            "<p>These would have written other rows or values. The repair has what they would have written.</p>\n\
             <table class=\"stack later\"><thead><tr><th>Transaction<th>Committed<th>Table<th class=number>Rows</tr></thead>\n\
             <tbody>{}</tbody></table>{}",
            lines.html,
            omissions.rest(shown, count, "affected transaction", "prov_affected")
        ),
    };
    Section { count, html }
}

/// Some of each kind, since the more common one would crowd out the other.
pub fn overwrites(past: &HistorySnapshot, what_if: &WhatIf, omissions: &mut Omissions) -> Section {
    let (mut lists, mut tables) = ([List::new(6, 30), List::new(6, 30)], BTreeMap::new());
    what_if.each_overwrite(|outcome, row, own| {
        let tracked = &outcome.tracked;
        let json = (tables.entry(tracked.table.id)).or_insert_with(|| RowJson::new(tracked));
        let Some(column) = json.name(own.column) else {
            return;
        };
        lists[usize::from(own.is_write_back)].add(|| {
            (past.reader).note_position(own.part.transaction, own.order.position);
            let cells = [0, 1, 2].map(|at| json.cell(own.column, own.cells.cell(at)));
            let [was, would_be, written] = rows::values(cells.each_ref().map(|it| Some(it.as_str())));
            html!(
                "<tr><th scope=row><bdi>{}</bdi>.<bdi>{}</bdi> {}<br><span class=\"badge warn\">{}</span> \
                 <span class=note>by <bdi>{}</bdi></span></th><td class=now>{}<td class=then>{}<td>{}</tr>\n",
                catalog::visible_name(tracked.relation),
                column,
                rows::key(&json.key(row)),
                own.kind(),
                past.reader.name(own.part),
                was,
                would_be,
                written
            )
        });
    });
    let [others, write_backs] = lists;
    let count = others.total + write_backs.total;
    let advice = [
        (others.total > 0).then(|| {
            let count = counted(others.total, "overwrite");
            html!("<li>{} may have been computed from the damage. Check by hand.", count)
        }),
        (write_backs.total > 0).then(|| {
            let count = counted(write_backs.total, "write-back");
            html!("<li>{} only repeated the damage. <code>prov_ignoring_write_backs</code> repairs that too.", count)
        }),
    ];
    let html = match count {
        0 => html!("<p class=note>None. No later constant replaced a damaged value.</p>"),
        _ => html!(
            "<p>Here a later statement put a constant in place of a damaged value. The repair keeps that constant.</p>\n\
             <ul>{}</ul>\n<table class=\"stack overwrites\"><thead><tr><th>Cell<th>Held<th>Should have held<th>Was given</tr></thead>\n\
             <tbody>{}{}</tbody></table>{}",
            advice.into_iter().flatten().collect::<Html>(),
            others.html,
            write_backs.html,
            omissions.rest(
                others.shown + write_backs.shown,
                count,
                "overwritten cell",
                "prov_overwrites"
            )
        ),
    };
    Section { count, html }
}

/// Those that stop even a forced undo come first.
pub fn caveats(caveats: &[&Caveat], omissions: &mut Omissions) -> Section {
    let mut list = List::new(20, 100);
    let (breaking, others): (Vec<&Caveat>, _) =
        caveats.iter().partition(|own| own.violation.is_some());
    for own in breaking.iter().chain(&others) {
        let table = |oid| html!(" on <bdi>{}</bdi>", catalog::visible_name(oid));
        list.add(|| {
            html!(
                "<li><span class=\"badge {}\">{}</span>{}{}: <bdi>{}</bdi>\n",
                if own.violation.is_some() {
                    "bad"
                } else {
                    "warn"
                },
                own.kind.name(),
                own.relation.map(table),
                (own.transaction.as_ref()).map(|name| html!(" in transaction <bdi>{}</bdi>", name)),
                at_most(&own.detail, 800)
            )
        });
    }
    if caveats.len() >= LISTED {
        (omissions.0).push(html!(
            "Caveats of one kind for one table are counted only up to {}.",
            LISTED
        ));
    }
    let html = match caveats.len() {
        0 => html!("<p class=note>None. Nothing in history casts doubt on this result.</p>"),
        _ => html!(
            "<ul>{}</ul>{}",
            list.html,
            omissions.rest(list.shown, list.total, "caveat", "prov_caveats")
        ),
    };
    Section {
        count: caveats.len(),
        html,
    }
}
