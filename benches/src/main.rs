//! upprov's benchmarks. `docs/performance.md` and `docs/experiments.md` give their methods.
//!
//! A benchmark panics on a wrong answer, which fails the run. A missed target only shows in its
//! table.

mod growth;
mod lab;
mod measure;
mod paper;
mod progress;
mod report;
mod what_if;
mod workloads;
mod writes;

use clap::Parser;
use lab::Lab;
use report::Report;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::process::ExitCode;

type Benchmark = (&'static str, fn(&Lab) -> Report);

const BENCHMARKS: [Benchmark; 23] = [
    ("writes pgbench", writes::pgbench::run),
    ("writes loop", writes::updates::one_row),
    ("writes unprepared", writes::updates::unprepared),
    ("writes stamped", writes::updates::stamped),
    ("writes wide", writes::updates::wide),
    ("writes bulk", writes::updates::bulk),
    ("writes untracked", writes::bystanders::untracked_table),
    ("writes reads", writes::bystanders::point_reads),
    ("what-if unindexed", what_if::synthetic::unindexed),
    ("what-if indexed", what_if::synthetic::indexed),
    ("what-if tpcc", what_if::tpcc::run),
    ("what-if stamped", what_if::stamped::run),
    ("what-if eval", what_if::eval::run),
    ("what-if one-row", what_if::one_row::run),
    ("growth unrelated", growth::long_history::unrelated),
    ("growth find", growth::long_history::find),
    ("growth hot-row", growth::hot_row::run),
    ("growth rows", growth::large::rows),
    ("growth statements", growth::large::statements),
    ("growth stamped", growth::large::stamped),
    ("paper updates", paper::against_updates),
    ("paper affected", paper::against_affected_rows),
    ("paper tpcc", paper::on_tpcc),
];

/// Measures upprov on a throwaway cluster of the server whose bin directory UPPROV_PG_BIN names.
/// Prints Markdown tables, and its progress on standard error.
#[derive(Parser)]
#[command(after_help = catalogue())]
struct Arguments {
    /// Runs only this group
    group: Option<String>,
    /// Runs only these benchmarks of the group
    names: Vec<String>,
    /// Tiny sizes, to check that the benchmarks work; the figures mean nothing
    #[arg(long)]
    quick: bool,
    /// Where to write the plots [default: docs/plots, or nowhere with --quick]
    #[arg(long, value_name = "DIRECTORY")]
    plots: Option<PathBuf>,
}

impl Arguments {
    fn selection(&self) -> Result<Vec<Benchmark>, String> {
        let Some(group) = &self.group else {
            return Ok(BENCHMARKS.into());
        };
        let mut wanted: Vec<String> = self.names.iter().map(|n| format!("{group} {n}")).collect();
        if wanted.is_empty() {
            wanted.push(group.clone());
        }
        let mut selection = Vec::new();
        for wanted in wanted {
            let matches = |(name, _): &Benchmark| {
                *name == wanted || name.split(' ').next() == Some(wanted.as_str())
            };
            if !BENCHMARKS.iter().any(matches) {
                return Err(format!("there is no benchmark \"{wanted}\""));
            }
            selection.extend(BENCHMARKS.into_iter().filter(matches));
        }
        Ok(selection)
    }
}

fn catalogue() -> String {
    let names = BENCHMARKS.map(|(name, _)| name);
    format!("Benchmarks:\n  {}", names.join("\n  "))
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let selection = match arguments.selection() {
        Ok(selection) => selection,
        Err(message) => {
            eprintln!("{message}\n\n{}", catalogue());
            return ExitCode::from(2);
        }
    };
    let in_tree = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/plots");
    let default_plots = (!arguments.quick).then(|| in_tree.into());
    let lab = Lab::start(arguments.quick, arguments.plots.or(default_plots));
    println!("{}\n", lab.description());
    if arguments.quick {
        println!("Quick sizes: the answers are checked, but the figures mean nothing.\n");
    }

    let mut failed = Vec::new();
    for (index, (name, run)) in selection.iter().enumerate() {
        progress::say(&format!("{name} ({} of {})", index + 1, selection.len()));
        match catch_unwind(AssertUnwindSafe(|| run(&lab))) {
            Ok(report) => println!("{report}"),
            Err(_) => failed.push(*name),
        }
    }
    if failed.is_empty() {
        progress::say("every answer was right");
        ExitCode::SUCCESS
    } else {
        progress::say(&format!("FAILED: {}", failed.join(", ")));
        ExitCode::FAILURE
    }
}
