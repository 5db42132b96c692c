//! The experiments of the paper, on upprov.

mod mv_semiring;
mod plot;
mod trial;

use crate::lab::{Database, Lab};
use crate::report::{Report, Target, Unit, grouped};
use crate::workloads::dataset::{Dataset, InputRow};
use crate::workloads::synthetic::{self, INDEXED, Statement, UNINDEXED};
use crate::workloads::tpcc::{self, Tpcc};
use plot::{BASELINE, JOURNAL, NAIVE, NORMAL, Plot, Series};
use plotters::style::RGBColor;
use trial::Trial;

const STEPS: [u32; 5] = [1, 2, 3, 4, 5];

/// A trial on the synthetic table, beside the size of its MV-semiring annotations.
struct Point {
    trial: Trial,
    mv_semiring: f64,
}

impl Point {
    fn measure(database: &Database, dataset: Dataset, statements: &[Statement]) -> Self {
        let sql: Vec<String> = statements.iter().map(Statement::sql).collect();
        let deleted = synthetic::busiest_input_row(statements);
        Self {
            trial: Trial::run(database, dataset, &sql, &deleted),
            mv_semiring: mv_semiring::added_size(statements),
        }
    }

    fn naive(&self) -> f64 {
        self.trial.naive.size - self.trial.input_rows
    }

    fn normal(&self) -> f64 {
        self.trial.normal.size - self.trial.input_rows
    }
}

type Line = (&'static str, RGBColor, fn(&Point) -> f64);

const SIZES: [Line; 3] = [
    ("naive", NAIVE, Point::naive),
    ("MV-semiring", BASELINE, |p| p.mv_semiring),
    ("normal form", NORMAL, Point::normal),
];
const TRACKING: [Line; 4] = [
    ("tracked, then naive", NAIVE, |p| {
        p.trial.tracked + p.trial.naive.building
    }),
    ("tracked, then normal form", NORMAL, |p| {
        p.trial.tracked + p.trial.normal.building
    }),
    ("tracked", JOURNAL, |p| p.trial.tracked),
    ("untracked", BASELINE, |p| p.trial.untracked),
];
const USAGE: [Line; 4] = [
    ("restore and re-run", BASELINE, |p| p.trial.rerun),
    ("prov_eval, naive", NAIVE, |p| p.trial.naive.usage),
    ("prov_eval, normal form", NORMAL, |p| p.trial.normal.usage),
    ("prov_what_if", JOURNAL, |p| p.trial.what_if),
];
const ADDED_SIZE: &str = "nodes added to the input's";

fn series(lines: &[Line], points: &[Point]) -> Vec<Series> {
    let series = |&(name, colour, value): &Line| Series {
        name,
        colour,
        values: points.iter().map(value).collect(),
    };
    lines.iter().map(series).collect()
}

pub fn against_updates(lab: &Lab) -> Report {
    let (rows, step, affected) = lab.size((100_000, 400, 200), (2_000, 40, 20));
    let database = lab.database();
    synthetic::load(&database, rows);
    let counts = STEPS.map(|n| n * step);
    let points = counts.map(|count| {
        Point::measure(
            &database,
            UNINDEXED,
            &synthetic::statements(count, affected, rows),
        )
    });
    let plots: [(_, _, _, _, &[Line]); 3] = [
        ("size.svg", "Provenance size", ADDED_SIZE, true, &SIZES),
        ("tracking.svg", "Tracking time", "seconds", false, &TRACKING),
        (
            "usage.svg",
            "Propagating a deletion",
            "seconds",
            true,
            &USAGE,
        ),
    ];
    for (file, title, y_label, logarithmic, lines) in plots {
        let plot = Plot {
            file,
            title: &format!("{title} ({} rows, no index)", grouped(rows)),
            x_label: "update statements",
            y_label,
            logarithmic,
            xs: &counts,
            series: series(lines, &points),
        };
        plot.publish(lab);
    }

    let ([.., count], [.., last]) = (counts, points);
    let mut report = Report::new(format!(
        "Synthetic, {} rows, one transaction of {} statements on {affected} of them, no index",
        grouped(rows),
        grouped(count)
    ));
    summarise(&mut report, &last.trial, None, [1.03, 81.0, 91.0]);
    for (name, size) in [("naive", last.naive()), ("MV-semiring", last.mv_semiring)] {
        let figure = format!("nodes added: {name} / normal form");
        report.ratio(&figure, Unit::Count, [size, last.normal()], Target::None);
    }
    report
}

pub fn against_affected_rows(lab: &Lab) -> Report {
    // Untouched rows add nothing to these sizes, so the table is small.
    let (rows, count, step) = lab.size((5_000, 2_000, 200), (500, 200, 20));
    let database = lab.database();
    synthetic::load(&database, rows);
    let affected = STEPS.map(|n| n * step);
    let points = affected.map(|affected| {
        Point::measure(
            &database,
            INDEXED,
            &synthetic::statements(count, affected, rows),
        )
    });
    let title = format!("Provenance size after {} statements", grouped(count));
    let plot = Plot {
        file: "affected.svg",
        title: &title,
        x_label: "affected rows",
        y_label: ADDED_SIZE,
        logarithmic: true,
        xs: &affected,
        series: series(&SIZES, &points),
    };
    plot.publish(lab);

    let mut report = Report::new(title);
    for (affected, point) in affected.into_iter().zip(points) {
        let figure = format!(
            "nodes added, {} affected rows: naive / normal form",
            grouped(affected)
        );
        report.ratio(
            &figure,
            Unit::Count,
            [point.naive(), point.normal()],
            Target::None,
        );
    }
    report
}

pub fn on_tpcc(lab: &Lab) -> Report {
    let tpcc = Tpcc::new(lab);
    let writes = tpcc.log.iter().flat_map(|(_, writes)| writes);
    let sql: Vec<String> = writes.map(|write| write.hyperplane.clone()).collect();
    let deleted = InputRow {
        table: "district",
        predicate: "d_w_id = 1 AND d_id = 1".into(),
    };
    let trial = Trial::run(&tpcc.database, tpcc::DATASET, &sql, &deleted);
    let mut report = Report::new(format!(
        "{} as one transaction, with indexes",
        tpcc.description()
    ));
    summarise(&mut report, &trial, Some(1.82), [1.17, 25.0, 45.0]);
    report
}

/// Sets a trial beside the paper's ratios: of size, and of tracking, naive usage and normal usage.
fn summarise(report: &mut Report, trial: &Trial, size: Option<f64>, times: [f64; 3]) {
    let [tracking, naive, normal] = times.map(Target::Paper);
    report.times(
        "tracked / untracked",
        [trial.tracked, trial.untracked],
        tracking,
    );
    for (name, seconds, paper) in [
        ("`prov_eval`, naive", trial.naive.usage, naive),
        ("`prov_eval`, normal form", trial.normal.usage, normal),
        ("`prov_what_if`", trial.what_if, Target::None),
    ] {
        report.times(
            &format!("restore and re-run / {name}"),
            [trial.rerun, seconds],
            paper,
        );
    }
    let sizes = [trial.naive.size, trial.normal.size];
    let paper = size.map_or(Target::None, Target::Paper);
    report.ratio(
        "nodes in all: naive / normal form",
        Unit::Count,
        sizes,
        paper,
    );
    report.note("The statements run once, in turns with their untracked twins.");
}
