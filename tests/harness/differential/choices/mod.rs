//! The same families under the other hypotheses: a command that is off, `prov_instead`,
//! `prov_keeping` and `prov_aborting`, alone and combined.
//!
//! After some transactions come what-ifs, an undo of one, and more transactions and what-ifs. Then
//! another undo, mostly of the first, and what-ifs again.

mod choosing;
mod hypothesis;
mod trial;

use super::families;
use super::generator;
use super::lab::Lab;
use std::collections::BTreeMap;
use std::ops::Range;
use trial::Trial;

#[derive(Default)]
pub struct Results {
    /// How often each kind of question or step was compared, and was right with no caveat.
    pub counts: BTreeMap<&'static str, (usize, usize)>,
    /// Each with the script that shows it.
    pub faults: Vec<String>,
}

pub fn run(seeds: Range<u64>, episodes: usize) -> Results {
    Lab::prepare_cluster();
    let (mut lab, mut results) = (Lab::new(), Results::default());
    for seed in seeds {
        for family in families::chosen() {
            // So one seed has both kinds of tracking.
            let own = seed + family.name.len() as u64;
            let mut script = generator::generate(family, &families::idioms_for(family, own), own);
            // The oracle's own statements need the caller's rights, and tables that are all level.
            let setup = script.setup.concat();
            if !script.untracked_reads.is_empty()
                || ["aside.", "POLICY"].iter().any(|it| setup.contains(it))
            {
                continue;
            }
            script.episodes.truncate(episodes);
            lab.set_up(&script);
            let mut trial = Trial::new(&lab, (family, seed), &script, &mut results);
            let _ = (script.episodes.iter()).try_for_each(|episode| trial.episode(episode));
        }
    }
    results
}
