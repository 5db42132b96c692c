//! What the repair changes in each table: counts, and some rows cell by cell.

use super::html::{Html, List, Omissions, SHOWN_CHARACTERS, counted, html, joined};
use crate::past::json::{Object, RowChange, RowJson};
use crate::pg::catalog;
use crate::what_if::outcome::Outcome;
use std::collections::{BTreeMap, BTreeSet};

/// Of each table: the first rows, and as many again that differ in other ways than those.
const FIRST_ROWS: usize = 5;
const SHOWN_COLUMNS: usize = 12;

/// Escapes are resolved, but a string keeps its quotes, so that it is not taken for `NULL`.
fn readable(json: &str) -> String {
    serde_json::from_str::<String>(json).map_or_else(|_| json.into(), |own| format!("\"{own}\""))
}

/// Long values start shortly before the first place where they differ.
pub fn values<const N: usize>(jsons: [Option<&str>; N]) -> [Html; N] {
    let texts = jsons.map(|json| json.map(readable));
    let mut present = texts.iter().flatten();
    let first = present.next();
    let alike = |other: &String| {
        let pairs = first
            .into_iter()
            .flat_map(|own| own.chars())
            .zip(other.chars());
        pairs.take_while(|(own, other)| own == other).count()
    };
    let common = present
        .filter(|own| Some(*own) != first)
        .map(alike)
        .min()
        .unwrap_or(0);
    let skipped = if common > SHOWN_CHARACTERS / 2 {
        common - 20
    } else {
        0
    };
    texts.map(|text| match text {
        None => html!("<span class=none>no row</span>"),
        Some(text) if text == "null" => html!("<span class=none>NULL</span>"),
        Some(text) => {
            let rest: String = text
                .chars()
                .skip(skipped)
                .take(SHOWN_CHARACTERS + 1)
                .collect();
            html!(
                "<code>{}{}</code>",
                (skipped > 0).then(|| html!("&hellip;")),
                rest
            )
        }
    })
}

pub fn key(key: &Object) -> Html {
    let part = |(name, json): &(_, String)| format!("{name} = {}", readable(json));
    html!(
        "<code>{}</code>",
        key.0.iter().map(part).collect::<Vec<_>>().join(", ")
    )
}

fn sample(change: &RowChange) -> Html {
    let (before, after) = (change.before.as_ref(), change.after.as_ref());
    let columns = before.or(after).map_or(&[][..], |own| &own.0);
    let line = |at: usize| {
        let is_it = |own: &&(_, String)| own.0 == columns[at].0;
        let [now, then] = values([before, after].map(|own| Some(&*own?.0.iter().find(is_it)?.1)));
        let class = |own: Option<&Object>, name| own.map_or("absent", |_| name);
        html!(
            "<td>{}</td><td class={}>{}</td><td class={}>{}</td>",
            columns[at].0,
            class(before, "now"),
            now,
            class(after, "then"),
            then
        )
    };
    let mut lines: Vec<Html> = (0..columns.len().min(SHOWN_COLUMNS)).map(line).collect();
    if let more @ 1.. = columns.len() - lines.len() {
        lines.push(html!(
            "<td colspan=3 class=\"none wide\">and {}</td>",
            counted(more, "more column")
        ));
    }
    let fate = match change.kind {
        "insert" => Some(html!(" <span class=\"badge then\">inserted</span>")),
        "delete" => Some(html!(" <span class=\"badge now\">deleted</span>")),
        _ => None,
    };
    html!(
        "<tbody><tr><th scope=rowgroup rowspan={}>{}{}</th>{}</tr></tbody>\n",
        lines.len().max(1),
        key(&change.key),
        fate,
        joined(lines, "</tr><tr>")
    )
}

pub struct Rows {
    /// A line for each table.
    pub counts: List,
    samples: List,
    sampled: usize,
    pub total: usize,
}

impl Rows {
    pub fn new(outcomes: &[Outcome]) -> Self {
        let mut rows = Self {
            counts: List::new(200, 80),
            samples: List::new(30, 300),
            sampled: 0,
            total: 0,
        };
        outcomes.iter().for_each(|own| rows.add(own));
        rows
    }

    fn add(&mut self, outcome: &Outcome) {
        let json = RowJson::new(&outcome.tracked);
        let (mut counts, mut columns) = ([0_usize; 3], BTreeMap::<usize, usize>::new());
        let (mut samples, mut ways) = (List::new(2 * FIRST_ROWS, 90), BTreeSet::new());
        outcome.differences.each(|own| {
            let (actual, hypothetical) = (own.actual_image(), own.hypothetical.as_ref());
            let way: (usize, Vec<usize>) = match (actual, hypothetical) {
                _ if !own.is_real() => return,
                (None, _) => (0, Vec::new()),
                (Some(actual), Some(other)) => (1, actual.differences(other).collect()),
                (_, None) => (2, Vec::new()),
            };
            counts[way.0] += 1;
            (way.1.iter()).for_each(|column| *columns.entry(*column).or_default() += 1);
            if samples.total < 2 * FIRST_ROWS && (ways.insert(way) || samples.total < FIRST_ROWS) {
                samples.add(|| sample(&json.change(actual, hypothetical, usize::MAX)));
            }
        });
        let total: usize = counts.iter().sum();
        if total == 0 {
            return;
        }
        self.total += total;
        let table = catalog::visible_name(outcome.tracked.relation);
        let column = |(column, count): (&usize, &usize)| {
            Some(html!(
                "{}&nbsp;<span class=none>({})</span>",
                json.name(*column)?,
                count
            ))
        };
        let more = (columns.len().checked_sub(SHOWN_COLUMNS)).filter(|more| *more > 0);
        let named = columns.iter().filter_map(column).take(SHOWN_COLUMNS);
        let named = joined(named.chain(more.map(|own| html!("and {} more", own))), ", ");
        let [inserted, updated, deleted] = counts.map(|own| match own {
            0 => html!("<td class=\"number none\">0</td>"),
            _ => html!("<td class=number>{}</td>", own),
        });
        self.counts.add(|| {
            html!(
                "<tr><th scope=row>{}</th>{}{}{}<td class=wide>{}</td></tr>\n",
                table,
                inserted,
                updated,
                deleted,
                named
            )
        });
        let is_shown = self.samples.add(|| {
            html!(
                "<h3>{} <span class=note>{} of {}</span></h3>\n<table class=\"stack cells\"><thead><tr>\
                 <th>Row<th>Column<th>Now<th>After the repair</tr></thead>\n{}</table>\n",
                table,
                samples.shown,
                counted(total, "row"),
                samples.html
            )
        });
        self.sampled += if is_shown { samples.shown } else { 0 };
    }

    pub fn html(&self, omissions: &mut Omissions) -> Html {
        if self.total == 0 {
            return html!("<p class=note>No row would change.</p>");
        }
        let rest = omissions.rest(self.counts.shown, self.counts.total, "table", "prov_diff");
        omissions.rest(self.sampled, self.total, "changed row", "prov_diff");
        html!(
            "<table class=stack><thead><tr><th>Table<th class=number>Inserted<th class=number>Updated\
             <th class=number>Deleted<th class=wide>Columns that change</tr></thead>\n\
             <tbody>{}</tbody></table>{}\n{}",
            self.counts.html,
            rest,
            self.samples.html
        )
    }
}
