//! Random histories over several tables and the rest of SQL, each what-if judged by a real replay.
//!
//! A [`Family`] is data: idioms, written in a small grammar. A seed makes a script of it, the lab
//! runs that on tracked tables and on an untracked copy, and each what-if gets a [`Verdict`].
//!
//! `UPPROV_FAMILY` chooses one family, and `UPPROV_SEEDS` the seeds.

mod families;
mod family;
mod grammar;
mod keys;
mod lab;
mod recording;
mod replay;
mod script;
mod shrink;
mod tables;
mod tally;
mod verdict;

pub use families::seeds_for_every_idiom;
pub use family::Family;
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
    let mut shortest: Option<(Verdict, u64, Script)> = None;
    for seed in seeds {
        let script = Script::generate(family, &families::idioms_for(family, seed), seed);
        for trial in lab.run(&script) {
            tally.add(seed, &trial);
            if family.forbids(trial.verdict) {
                let script = script.only(trial.episode, &trial.off);
                if shortest
                    .as_ref()
                    .is_none_or(|s| (trial.verdict, script.len()) < (s.0, s.2.len()))
                {
                    shortest = Some((trial.verdict, seed, script));
                }
            }
        }
    }
    tally.reproduction = shortest.map(|(verdict, seed, script)| {
        let script = shrink::reproduction(&mut lab, verdict, script);
        format!(
            "-- UPPROV_FAMILY={} UPPROV_SEEDS={seed}\n{script}",
            family.name
        )
    });
    tally
}
