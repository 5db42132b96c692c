//! Who ran what, among the things that the hypothesis names.

use super::html::{Html, List, Omissions, at_most, counted, html, joined, time};
use crate::history::choices::{Choice, Script, Span};
use crate::history::definition::Definition;
use crate::history::undos::Subject;
use crate::history::{Header, Part, Shape};
use crate::past::snapshot::HistorySnapshot;
use crate::past::statements::{self, Summary};
use crate::past::{names, spans};
use crate::pg::backend::error;
use crate::pg::catalog;
use crate::what_if::hypothesis::Hypothesis;
use crate::what_if::script;
use std::collections::BTreeMap;

const SHOWN_STATEMENTS: usize = 10;
const SQL_CHARACTERS: usize = 1500;

/// A part that is switched off, or the statements that a choice leaves out.
pub struct Culprit<'a> {
    pub position: i64,
    part: Part,
    choice: Option<&'a Choice>,
}

pub struct Culprits<'a> {
    /// In order.
    pub all: Vec<Culprit<'a>>,
}

/// The views say who ran a transaction only to those who may read all that it wrote.
pub fn is_visible(past: &HistorySnapshot, header: &Header) -> bool {
    (header.tables.iter()).all(|own| past.table(*own).is_none() || past.may_read(*own))
}

/// What history would not keep does not go on a ticket either. Ask after the what-if has run it.
pub fn could_hold_secret(past: &HistorySnapshot, script: &Script) -> bool {
    script::to_store(past, script, Part::NOBODY, 0)
        .sql
        .is_empty()
}

/// `is_whole` says that they are about this part, and no more or less.
fn facts(past: &HistorySnapshot, header: &Header, is_whole: bool) -> Html {
    let origin = &header.origin;
    let mut facts = vec![("Committed", Some(time(header.position)))];
    if !header.tables.is_empty() && is_visible(past, header) {
        let text = |own: Option<&str>| own.map(|text| html!("{}", text));
        facts.extend([
            ("Role", text(Some(&origin.role))),
            ("Actor", text(origin.actor.as_deref())),
            ("Application", text(origin.application.as_deref())),
            (
                "Rows written",
                is_whole.then(|| html!("{}", header.rows as usize)),
            ),
        ]);
    }
    let fact =
        |(term, own): (&str, Option<Html>)| Some(html!("<div><dt>{}<dd>{}</div>", term, own?));
    html!(
        "<dl>{}</dl>",
        facts.into_iter().filter_map(fact).collect::<Html>()
    )
}

impl Culprit<'_> {
    fn span(&self) -> Option<&Span> {
        self.choice?.span()
    }

    pub fn name(&self, past: &HistorySnapshot) -> String {
        (self.span()).map_or_else(
            || past.reader.name(self.part),
            |own| spans::name_of(past, own),
        )
    }

    /// Its first statements, with one more than is shown if it has more.
    fn statements(&self, past: &HistorySnapshot) -> BTreeMap<u32, Summary> {
        let holds = |part, number| {
            self.span()
                .map_or(part == self.part, |own| own.holds(part, number))
        };
        let (first, mut all) = (self.span().map_or(1, |own| own.first), BTreeMap::new());
        let parts = past.reader.transaction(self.part.transaction);
        for header in parts.iter().filter(|own| holds(own.part, first)) {
            let own = statements::first_summaries(past, header, first as usize + SHOWN_STATEMENTS);
            all.extend(
                own.into_iter()
                    .filter(|(number, _)| holds(header.part, *number)),
            );
        }
        all
    }

    /// Also returns whether any statement is left out.
    fn html(&self, past: &HistorySnapshot) -> (Html, bool) {
        let header = past
            .reader
            .header(self.part)
            .expect("it was there just now");
        let (mut ran, all) = (List::new(SHOWN_STATEMENTS, 40), self.statements(past));
        for (number, summary) in all.iter().filter(|(_, own)| past.may_read(own.table)) {
            ran.add(|| statement(past, (self.part.transaction, *number), summary));
        }
        let (mut instead, mut fate) = (List::new(SHOWN_STATEMENTS, 40), "left out");
        if let Some(Choice::Instead(_, own)) = self.choice {
            fate = "replaced";
            let is_secret = could_hold_secret(past, own);
            for sql in &own.sql {
                let sql = if is_secret {
                    "/* could hold a secret */"
                } else {
                    sql
                };
                instead.add(|| html!("<pre class=then>{}</pre>", at_most(sql, SQL_CHARACTERS)));
            }
        }
        let is_cut =
            all.len() > SHOWN_STATEMENTS || ran.shown < ran.total || instead.shown < instead.total;
        let (name, id) = (self.name(past), format!("tx#{}", self.part.transaction));
        let other_name = match self.span().is_some_and(|own| own.last != u32::MAX) {
            true => Some(html!(
                "a command of <bdi>{}</bdi>",
                header.variable().name()
            )),
            false => (name != id).then(|| html!("{}", id)),
        };
        let html = html!(
            "<article><h3><bdi>{}</bdi> <span class=note>{}</span> <span class=\"badge bad\">{}</span></h3>{}{}{}{}</article>\n",
            name,
            other_name,
            fate,
            facts(past, &header, self.choice.is_none()),
            ran.html,
            (instead.total > 0).then(|| html!("<p class=note>In its place</p>{}", instead.html)),
            is_cut.then(|| html!("<p class=note>Later statements are not shown.</p>"))
        );
        (html, is_cut)
    }
}

fn statement(past: &HistorySnapshot, (transaction, number): (i64, u32), summary: &Summary) -> Html {
    let (tracked, shape) = (past.tracked(summary.table), Shape::load(summary.shape));
    let name = |number| names::statement_name(transaction, number);
    let cause = (summary.cause != number).then(|| html!(", caused by {}", name(summary.cause)));
    html!(
        "<p class=note>{} wrote {} of <bdi>{}</bdi>{}</p><pre class=now>{}</pre>",
        name(number),
        counted(summary.rows as usize, "row"),
        catalog::visible_name(tracked.relation),
        cause,
        at_most(
            &statements::statement(past, &tracked, &shape, summary),
            SQL_CHARACTERS
        )
    )
}

impl<'a> Culprits<'a> {
    pub fn new(past: &HistorySnapshot, hypothesis: &'a Hypothesis) -> Self {
        let off = hypothesis.off.iter().filter_map(|subject| match subject {
            Subject::Transaction(part) => Some((*part, None)),
            Subject::Row(_) => None,
        });
        let chosen = (hypothesis.choices.iter())
            .filter_map(|own| Some((own.span()?.first_part(), Some(&**own))));
        let culprit = |(part, choice)| {
            error::check_interrupts();
            let header = past.reader.header(part)?;
            let is_known =
                header.tables.is_empty() || header.tables.iter().any(|own| past.may_read(*own));
            is_known.then_some(Culprit {
                position: header.position,
                part,
                choice,
            })
        };
        let mut all: Vec<_> = off.chain(chosen).filter_map(culprit).collect();
        all.sort_by_key(|own| (own.position, own.part, own.span().map(|it| it.first)));
        Self { all }
    }

    pub fn html(
        &self,
        past: &HistorySnapshot,
        hypothesis: &Hypothesis,
        omissions: &mut Omissions,
    ) -> Html {
        let (mut list, mut is_any_cut) = (List::new(10, 120), false);
        for culprit in &self.all {
            list.add(|| {
                let (html, is_cut) = culprit.html(past);
                is_any_cut |= is_cut;
                html
            });
        }
        if is_any_cut {
            (omissions.0).push(html!(
                "Some statements. <code>prov_statements</code> has them all."
            ));
        }
        let rest = omissions.rest(
            list.shown,
            list.total,
            "switched-off transaction",
            "prov_transactions",
        );
        let mut rows = List::new(20, 20);
        for (table, row) in hypothesis
            .rows
            .iter()
            .filter(|(table, _)| past.may_read(*table))
        {
            let (name, table) = (
                || past.row_variable(*row).name(),
                || past.table_name(*table),
            );
            rows.add(|| {
                html!(
                    "<li><bdi>{}</bdi>, a row of <bdi>{}</bdi>, is left out.",
                    name(),
                    table()
                )
            });
        }
        let more = omissions.rest(rows.shown, rows.total, "switched-off row", "the valuation");
        let rows = (rows.total > 0).then(|| html!("<ul>{}</ul>{}", rows.html, more));
        joined([list.html, rest].into_iter().chain(rows), "")
    }
}
