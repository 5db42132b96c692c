//! Random histories with undos, undos of undos and `prov_forget`, against a real replay.

use upprov_tests::history::{History, Layout};
use upprov_tests::seeds;

const STEPS: usize = 16;

fn every_step_matches_the_replay(layout: Layout, forget_percent: u32, seed_count: u64) {
    let mut forgotten = 0;
    for seed in seeds(seed_count) {
        let mut history = History::new(seed, layout);
        (0..3).for_each(|_| history.write());
        for _ in 0..STEPS {
            if history.generator.chance(forget_percent) {
                history.forget();
                forgotten += history.check_forgotten_names();
            } else if history.generator.chance(40) {
                history.undo();
            } else {
                history.write();
            }
            history.check_tables();
            // Forgetting can leave no name to switch off.
            if !history.names().is_empty() {
                history.check_random_worlds(1);
            }
        }
        history.check_past();
    }
    assert_eq!(forgotten > 0, forget_percent > 0, "{forgotten} names");
}

#[test]
fn writes_and_undos() {
    every_step_matches_the_replay(Layout::Heap, 0, 8);
}

#[test]
fn writes_undos_and_forgetting() {
    every_step_matches_the_replay(Layout::Indexed, 15, 10);
}

#[test]
fn on_partitioned_tables() {
    every_step_matches_the_replay(Layout::Partitioned, 8, 3);
}
