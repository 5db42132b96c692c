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
use super::step::{Action, Command, Step, Transaction};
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

/// Transactions that fail where some rows have another value. Few of a family's own do.
fn fragile_steps(seed: u64) -> [Step; 2] {
    [(500, "t", seed), (501, "l", seed / 4)].map(|(number, table, value)| {
        let value = value % 4;
        let sql = format!("UPDATE {table} SET v = (v + 1 + 0 / (v - {value})) % 4 WHERE id <= 2");
        let action = Action::Write(Transaction {
            prelude: Vec::new(),
            commands: vec![Command::Sql(sql)],
        });
        Step { number, action }
    })
}

pub fn run(seeds: Range<u64>) -> Results {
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
            script.episodes.truncate(1);
            // After the first three transactions.
            (script.episodes[0].steps).splice(3..3, fragile_steps(own));
            lab.set_up(&script);
            let mut trial = Trial::new(&lab, (family, seed), &script, &mut results);
            let _ = (script.episodes.iter()).try_for_each(|episode| trial.episode(episode));
        }
    }
    results
}
