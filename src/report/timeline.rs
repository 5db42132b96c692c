//! A chart of the writes around the accident.

use super::html::{Html, counted, html, time};
use crate::history::record::UNCOMMITTED;
use crate::history::{Header, TableId};
use crate::past::snapshot::HistorySnapshot;
use crate::pg::catalog::counter;
use std::collections::BTreeSet;

const BARS: usize = 72;
const MINUTE: i64 = 60_000_000;

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mark {
    #[default]
    Other,
    Affected,
    Culprit,
}

#[derive(Default)]
struct Bar {
    from: i64,
    transactions: usize,
    rows: usize,
    mark: Mark,
}

/// It has a bar for each transaction if there are few, and otherwise for each stretch of time.
pub struct Timeline {
    bars: Vec<Bar>,
    last: i64,
    /// How long such a stretch is.
    step: Option<i64>,
}

fn duration(microseconds: i64) -> Html {
    let units = [
        (1440 * MINUTE, "day"),
        (60 * MINUTE, "hour"),
        (MINUTE, "minute"),
        (1_000_000, "second"),
        (1000, "millisecond"),
    ];
    let unit = units
        .into_iter()
        .find(|(length, _)| microseconds >= 2 * length);
    let (length, name) = unit.unwrap_or((1, "microsecond"));
    counted(((microseconds + length / 2) / length) as usize, name)
}

impl Timeline {
    /// Of the transactions that the views show, from a while before `start`. `None` without any.
    pub fn new(past: &HistorySnapshot, start: i64) -> Option<Self> {
        let tables = past.tables.iter().map(|table| table.id);
        let hidden: BTreeSet<TableId> = tables.filter(|own| !past.may_read(*own)).collect();
        let each = |from: i64, visit: &mut dyn FnMut(&Header)| {
            past.reader.each_header(from, |own| {
                let is_hidden =
                    own.tables.is_empty() || own.tables.iter().any(|it| hidden.contains(it));
                if !is_hidden && own.position != UNCOMMITTED {
                    visit(own);
                }
            })
        };
        let start = start.min(counter::now());
        let lead_in = |end: i64| start - ((end - start) / 3).max(MINUTE);
        let (mut few, mut span) = (BTreeSet::new(), None);
        each(lead_in(counter::now()), &mut |own| {
            few.extend((few.len() <= BARS).then_some(own.position));
            let (first, last) = span.unwrap_or((own.position, own.position));
            span = Some((own.position.min(first), own.position.max(last)));
        });
        let (first, last) = span?;
        let first = first.max(lead_in(last)).min(last);
        let step = (few.len() > BARS).then(|| (last - first) / BARS as i64 + 1);
        let starts: Vec<i64> = match step {
            Some(step) => (0..BARS as i64).map(|at| first + at * step).collect(),
            None => few.into_iter().collect(),
        };
        let bar = |from| Bar {
            from,
            ..Bar::default()
        };
        let mut timeline = Self {
            bars: starts.into_iter().map(bar).collect(),
            last,
            step,
        };
        let mut counted = None;
        each(timeline.bars[0].from, &mut |own| {
            if let Some(bar) = timeline.bar_at(own.position) {
                bar.transactions +=
                    usize::from(counted.replace(own.position) != Some(own.position));
                bar.rows += own.rows as usize;
            }
        });
        Some(timeline)
    }

    fn bar_at(&mut self, position: i64) -> Option<&mut Bar> {
        let at = self.bars.partition_point(|own| own.from <= position);
        let bar = &mut self.bars[at.checked_sub(1)?];
        (position <= self.last && (self.step.is_some() || bar.from == position)).then_some(bar)
    }

    pub fn mark(&mut self, position: i64, mark: Mark) {
        if let Some(bar) = self.bar_at(position) {
            bar.mark = mark.max(bar.mark);
        }
    }

    /// The first culprit is flagged with `name`.
    pub fn html(&self, name: &Html) -> Html {
        let most = self
            .bars
            .iter()
            .map(|own| own.rows)
            .max()
            .unwrap_or(0)
            .max(10);
        // One row still has some height, and none has less.
        let height = |rows: usize| match rows {
            0 => 2,
            _ => (8.0 + 92.0 * (rows as f64).ln() / (most as f64).ln()) as usize,
        };
        let powers = (0..=most.ilog10()).step_by(1 + most.ilog10() as usize / 4);
        let line = |rows: usize| {
            html!(
                "<b style=\"bottom:{}%\"><span>{}</span></b>",
                height(rows),
                rows
            )
        };
        let flagged = self.bars.iter().position(|own| own.mark == Mark::Culprit);
        let bar = |(at, own): (usize, &Bar)| {
            let class = ["other", "affected", "culprit"][own.mark as usize];
            let side = if 2 * at < self.bars.len() {
                "left"
            } else {
                "right"
            };
            let flag = (flagged == Some(at))
                .then(|| html!("<span class=\"flag {}\">{}</span>", side, name));
            html!(
                "<div class={} title=\"{} in {}\">{}<i style=\"height:{}%\"></i></div>",
                class,
                counted(own.rows, "row"),
                counted(own.transactions, "transaction"),
                flag,
                if own.transactions == 0 {
                    0
                } else {
                    height(own.rows)
                },
            )
        };
        let transactions: usize = self.bars.iter().map(|own| own.transactions).sum();
        let summary = html!(
            "Rows written {}, on a logarithmic scale: {} over {}.",
            self.step.map_or(html!("by each transaction"), |own| html!(
                "in each {}",
                duration(own)
            )),
            counted(transactions, "transaction"),
            duration(self.last - self.bars[0].from),
        );
        html!(
            "<figure><div class=chart role=img aria-label=\"{}\">{}{}</div>\n\
             <div class=axis>{}{}</div>\n\
             <figcaption><span class=\"key culprit\">being repaired</span> \
             <span class=\"key affected\">affected later</span> \
             <span class=\"key other\">other writes</span><p class=note>{}</p></figcaption></figure>",
            summary,
            powers
                .map(|power| line(10_usize.pow(power)))
                .collect::<Html>(),
            self.bars.iter().enumerate().map(bar).collect::<Html>(),
            time(self.bars[0].from),
            time(self.last),
            summary,
        )
    }
}
