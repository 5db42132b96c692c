//! Random histories over several tables and the rest of SQL, each what-if judged by a real replay.
//!
//! A [`Family`] is data: idioms, written in a small grammar. A seed makes a script of it, the lab
//! runs that on tracked tables and on an untracked copy, and each what-if gets a [`Verdict`].
//!
//! Undos, undos of undos, savepoints and `prov_forget` are mixed into every script.
//!
//! `UPPROV_FAMILY` chooses one family, and `UPPROV_SEEDS` the seeds. With `UPPROV_COLUMN=no` all
//! seeds, and not every third, go without the column. `UPPROV_SHOW` is how many faults,
//! and how many needless caveats, each family cuts down to a short script: one of each by default.
//! With 0 it only prints what is wrong with each, which is much quicker.

pub mod choices;
mod families;
mod family;
mod generator;
mod grammar;
mod keys;
mod lab;
mod recording;
mod replay;
mod script;
mod shrink;
mod step;
mod tables;
mod tally;
mod verdict;

pub use families::seeds_for_every_idiom;
pub use family::Family;
pub use lab::Mix;
pub use tally::{Tally, table};
pub use verdict::Verdict;

use lab::Lab;
use script::Script;
use std::ops::Range;
use std::sync::Mutex;
use std::thread;

/// One tally for each chosen family, in the order of their list.
pub fn run(seeds: Range<u64>) -> Vec<Tally> {
    let chosen = families::chosen();
    Lab::prepare_cluster();
    let waiting = Mutex::new(chosen.iter().enumerate());
    let take = || waiting.lock().expect("not poisoned").next();
    let work = || -> Vec<_> {
        let taken = std::iter::from_fn(take);
        let tallies = taken.map(|(place, family)| (place, run_family(family, seeds.clone())));
        tallies.collect()
    };
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let mut tallies: Vec<_> = thread::scope(|scope| {
        let workers: Vec<_> = (0..cores).map(|_| scope.spawn(work)).collect();
        let results = workers.into_iter().map(|worker| worker.join());
        results.flat_map(|r| r.expect("a family ran")).collect()
    });
    tallies.sort_by_key(|&(place, _)| place);
    tallies.into_iter().map(|(_, tally)| tally).collect()
}

fn run_family(family: &'static Family, seeds: Range<u64>) -> Tally {
    let (mut lab, mut tally) = (Lab::new(), Tally::new(family));
    let shown = std::env::var("UPPROV_SHOW").map_or(1, |n| n.parse().expect("a number"));
    let (mut faults, mut misses) = (Vec::new(), Vec::new());
    for seed in seeds {
        let script = generator::generate(family, &families::idioms_for(family, seed), seed);
        let outcome = lab.run(&script);
        tally.add(seed, &outcome);
        for trial in outcome.trials {
            let examples: &mut Vec<(Verdict, u64, Script)> = match trial.verdict {
                verdict if family.forbids(verdict) => &mut faults,
                Verdict::FalseAlarm | Verdict::WrongWithCaveat => &mut misses,
                _ => continue,
            };
            if shown == 0 {
                let (name, verdict) = (family.name, trial.verdict);
                println!("{name}, seed {seed}: {verdict:?}: {}", trial.explanation);
            }
            examples.push((trial.verdict, seed, script.only(trial.after, &trial.off)));
            // The shortest are the quickest to cut down.
            examples.sort_by_key(|(_, _, script)| script.steps().count());
            examples.truncate(shown);
        }
    }
    for (verdict, seed, script) in faults.into_iter().chain(misses) {
        let (name, script) = (
            family.name,
            shrink::reproduction(&mut lab, verdict, &script),
        );
        let heading = format!("-- UPPROV_FAMILY={name} UPPROV_SEEDS={seed}");
        tally.reproductions.push(format!("{heading}\n{script}"));
    }
    tally
}
