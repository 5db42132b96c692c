//! Random histories: every answer equals a real replay on untracked tables.

use upprov_tests::Tracking;
use upprov_tests::differential::Verdict;
use upprov_tests::history::{History, Layout, TABLES};
use upprov_tests::{differential, seeds};

const TRANSACTIONS: usize = 10;

fn worlds_match_the_replay(layout: Layout, seed_count: u64) {
    for seed in seeds(seed_count) {
        let mut history = History::new(seed, layout);
        for _ in 0..TRANSACTIONS {
            history.write();
            history.check_random_worlds(1);
        }
        history.check_tables();
        history.check_past();
    }
}

#[test]
fn on_plain_tables() {
    worlds_match_the_replay(Layout::Heap, 20);
}

#[test]
fn on_indexed_tables() {
    worlds_match_the_replay(Layout::Indexed, 6);
}

#[test]
fn on_partitioned_tables() {
    worlds_match_the_replay(Layout::Partitioned, 6);
}

#[test]
fn a_transaction_sees_its_own_statements_as_the_latest() {
    for seed in seeds(6) {
        let mut history = History::new(seed, Layout::Heap);
        for _ in 0..TRANSACTIONS {
            history.write_and_peek(|open| open.check_random_worlds(1));
        }
        history.check_tables();
    }
}

#[test]
fn old_copies_keep_their_meaning() {
    for seed in seeds(10) {
        let mut history = History::tracked(seed, Layout::Heap, Tracking::WithColumn);
        (0..TRANSACTIONS).for_each(|_| history.write());
        let names = history.names();
        for _ in 0..5 {
            let valuation = history.valuation_over(&names);
            history.check_old_copies(&valuation);
        }
    }
}

#[test]
fn with_statements_that_are_run_again_every_answer_is_exact() {
    for seed in seeds(20) {
        let mut history = History::new(seed, Layout::Heap);
        history.generator.by_effect = true;
        (0..TRANSACTIONS).for_each(|_| history.write());
        for name in history.names() {
            let valuation = history.valuation_over(&[name]);
            let (json, world) = (valuation.sql(), history.world(&valuation));
            for table in TABLES {
                let what_if = format!("SELECT a, b, c FROM prov_what_if(NULL::{table}, {json})");
                assert_eq!(history.db.bag(&what_if), world.bag(table), "{what_if}");
                assert_eq!(history.db.warnings(), [], "{what_if}");
            }
            let caveats = format!("SELECT count(*) FROM prov_caveats({json})");
            assert_eq!(history.db.value(&caveats), "0", "{json}");
        }
    }
}

/// Each seed gives about 1,100 what-ifs, so `UPPROV_SEEDS=0..100` is the long run.
#[test]
fn every_family_of_sql_is_exact() {
    let seeds = seeds(differential::seeds_for_every_idiom());
    let is_whole = seeds.clone().count() as u64 >= differential::seeds_for_every_idiom();
    let tallies = differential::run(seeds);
    let mut faults = Vec::new();
    for tally in &tallies {
        let name = tally.family.name;
        for script in &tally.reproductions {
            println!("{script}");
        }
        for (verdict, seeds) in &tally.faulty_seeds {
            faults.push(format!("{name}: {verdict:?} with seeds {seeds:?}"));
        }
        let (right, measured) = (tally.count(Verdict::Right), tally.measured());
        if right * 100 < measured * 99 {
            faults.push(format!(
                "{name}: only {right} of {measured} are right with no caveat"
            ));
        }
        if tally.compared() == 0 {
            faults.push(format!("{name} compared nothing"));
        } else if tally.mattered == 0 {
            faults.push(format!("{name} had no what-if that changes a table"));
        }
        let mix = tally.mix;
        let counts = [
            mix.undos,
            mix.undos_of_undos,
            mix.rollbacks,
            mix.forgettings,
        ];
        if is_whole && counts.contains(&0) {
            faults.push(format!("{name} lacks a kind of step: {mix:?}"));
        }
    }
    println!("{}", differential::table(&tallies));
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

/// `UPPROV_SHOW=1` also prints each needless caveat.
#[test]
fn the_other_hypotheses_are_exact_in_every_family() {
    let results = differential::choices::run(seeds(1));
    println!("compared, and right with no caveat: {:#?}", results.counts);
    assert!(results.faults.is_empty(), "{}", results.faults.join("\n\n"));
    if std::env::var_os("UPPROV_FAMILY").is_none() {
        assert_eq!(results.counts.len(), 12, "a kind of question is missing");
        for (kind, (all, right)) in results.counts {
            assert!(right * 10 >= all * 8, "{kind}: only {right} of {all}");
        }
    }
}
