//! One HTML page on a repair, for those who did not make it.
//!
//! Each list has a limit in bytes, and the limits add up to less than a megabyte.

mod consequences;
mod culprits;
mod html;
mod repair;
mod rows;
mod timeline;
mod undo_sql;

use crate::history::BEGINNING;
use crate::past::snapshot::HistorySnapshot;
use crate::pg::backend::settings;
use crate::pg::catalog::{self, counter, session};
use crate::pg::storage::spi::Query;
use crate::table::progress::Progress;
use crate::what_if::caveat::Caveat;
use crate::what_if::hypothesis::Hypothesis;
use crate::what_if::outcome::Scope;
use crate::what_if::run::WhatIf;
use crate::what_if::valuation::Valuation;
use culprits::Culprits;
use html::{Html, Omissions, SHOWN_CHARACTERS, html, joined, time};
use repair::Standing;
use rows::Rows;
use timeline::{Mark, Timeline};

fn tile(section: &str, count: usize, noun: [&str; 2], tone: &str) -> Html {
    let (tone, noun) = (
        if count > 0 { tone } else { "" },
        noun[usize::from(count != 1)],
    );
    html!(
        "<a href=\"#{}\" class=\"{}\"><strong>{}</strong> {}</a>",
        section,
        tone,
        count,
        noun
    )
}

fn section(id: &str, title: &str, body: Html) -> Html {
    match body.0.is_empty() {
        true => body,
        false => html!(
            "<section id={}><h2>{}</h2>\n{}</section>\n",
            id,
            title,
            body
        ),
    }
}

/// What no list can count.
fn note_limits(what_if: &WhatIf, is_partial: bool, omissions: &mut Omissions) {
    if is_partial {
        let own = html!("Tables whose history this role may not read, and who wrote them.");
        omissions.0.insert(0, own);
    }
    let tables = what_if
        .dropped_writes
        .iter()
        .filter(|own| session::may_select_all(**own));
    let names: Vec<_> = tables
        .map(|own| html!("<bdi>{}</bdi>", catalog::visible_name(*own)))
        .collect();
    if !what_if.dropped_writes.is_empty() {
        let known = (!names.is_empty())
            .then(|| html!(", such as {}", joined(names.into_iter().take(10), ", ")));
        (omissions.0).push(html!("Untracked tables that later commands also write{}. The repair leaves them as they are.", known));
    }
    omissions.0.extend([
        html!(
            "Names and values past {} characters, and long SQL. An ellipsis marks each cut.",
            SHOWN_CHARACTERS
        ),
        html!("What applications read, and then did outside the database or wrote to other cells."),
    ]);
}

pub fn page(past: &HistorySnapshot, valuation: &Valuation) -> String {
    let hypothesis = Hypothesis::strict(past, valuation);
    let what_if = WhatIf::run(
        past,
        &hypothesis,
        Scope::Survey,
        &mut Progress::new("prov_report"),
    );
    let (mut omissions, culprits) = (Omissions::default(), Culprits::new(past, &hypothesis));
    let who = culprits.html(past, &hypothesis, &mut omissions);
    let rows = Rows::new(&what_if.outcomes);
    let changes = rows.html(&mut omissions);

    let first = culprits.all.first();
    let start = first
        .map(|own| own.position)
        .filter(|own| *own != BEGINNING);
    let mut timeline = start.and_then(|start| Timeline::new(past, start));
    for culprit in &culprits.all {
        (timeline.iter_mut()).for_each(|own| own.mark(culprit.position, Mark::Culprit));
    }
    let affected = consequences::affected(past, &what_if, timeline.as_mut(), &mut omissions);
    let flag = first
        .map(|own| html!("{}", own.name(past)))
        .unwrap_or_default();
    let timeline = timeline.map(|own| own.html(&flag)).unwrap_or_default();

    let overwrites = consequences::overwrites(past, &what_if, &mut omissions);
    let visible: Vec<&Caveat> = what_if
        .caveats
        .iter()
        .filter(|own| own.is_visible())
        .collect();
    let caveats = consequences::caveats(&visible, &mut omissions);
    let standing = Standing {
        is_partial: !what_if.hidden.is_empty() || visible.len() < what_if.caveats.len(),
        caveats: &visible,
        overwrites: overwrites.count,
        rows: rows.total,
        tables: rows.counts.total,
    };
    let sql =
        "SELECT current_database()::text, current_user::text, extnamespace::regnamespace::text
               FROM pg_extension WHERE extname = 'upprov'";
    let facts = Query::new(sql).collect(|row| [1, 2, 3].map(|at| row.get(at).as_text()));
    let [database, role, schema] = facts.into_iter().next().unwrap_or_default();
    let is_on_path = schema == "public"
        && settings::get("search_path")
            .split(',')
            .any(|own| own.trim() == schema);
    let schema = (!is_on_path).then_some(&*schema);
    let apply = undo_sql::html(
        past,
        (valuation, &hypothesis),
        &standing,
        schema,
        &mut omissions,
    );
    note_limits(&what_if, standing.is_partial, &mut omissions);

    let tiles = [
        tile("rows", rows.total, ["row to change", "rows to change"], ""),
        tile(
            "affected",
            affected.count,
            ["later transaction affected", "later transactions affected"],
            "",
        ),
        tile(
            "overwrites",
            overwrites.count,
            ["overwrite to check", "overwrites to check"],
            "warn",
        ),
        tile(
            "caveats",
            caveats.count,
            ["caveat", "caveats"],
            standing.tone(),
        ),
    ];
    let left_out: Html = omissions.0.iter().map(|own| html!("<li>{}", own)).collect();
    let sections = [
        section("timeline", "When it happened", timeline),
        section("who", "Who ran what", who),
        section("rows", "What the repair changes", changes),
        section("affected", "Later transactions", affected.html),
        section("overwrites", "Overwrites", overwrites.html),
        section("caveats", "Caveats", caveats.html),
        section("apply", "How to apply it", apply),
        section(
            "omitted",
            "Not on this page",
            html!("<ul>{}</ul>", left_out),
        ),
    ];
    let title = repair::title(valuation);
    html!(
        "<!DOCTYPE html>\n<html lang=en><head><meta charset=utf-8>\n\
         <meta name=viewport content=\"width=device-width, initial-scale=1\">\n\
         <meta http-equiv=Content-Security-Policy content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
         <title>Repair report: {}</title>\n<style>\n{}</style></head>\n<body>\n\
         <header><p class=eyebrow>Repair report</p><h1>{}</h1>\n\
         <p class=note>Database <bdi>{}</bdi>, as <bdi>{}</bdi> saw it at {}. This is a preview: nothing was changed.</p>\n\
         {}\n<nav>{}</nav></header>\n<main>\n{}</main></body></html>",
        title,
        Html(include_str!("style.css").into()),
        title,
        database,
        role,
        time(counter::now()),
        standing.html(),
        joined(tiles, ""),
        joined(sections, "")
    )
    .0
}
