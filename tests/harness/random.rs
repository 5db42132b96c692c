//! Random numbers that are the same on every machine.

use rand::SeedableRng;
use std::ops::Range;

pub type SeededRng = rand_chacha::ChaCha8Rng;

pub fn seeded(seed: u64) -> SeededRng {
    SeededRng::seed_from_u64(seed)
}

/// The seeds that a property test tries: `0..count`, unless `UPPROV_SEEDS` holds one seed (`17`)
/// or a range (`100..5000`).
pub fn seeds(count: u64) -> Range<u64> {
    let Ok(chosen) = std::env::var("UPPROV_SEEDS") else {
        return 0..count;
    };
    let number = |text: &str| -> u64 { text.parse().expect("UPPROV_SEEDS is N or N..M") };
    let seeds = match chosen.split_once("..") {
        Some((first, end)) => number(first)..number(end),
        None => number(&chosen)..number(&chosen) + 1,
    };
    assert!(!seeds.is_empty(), "UPPROV_SEEDS holds no seed");
    seeds
}
