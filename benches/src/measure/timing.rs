//! Interleaved runs and their medians. Times are in seconds.

use crate::progress;
use std::time::Instant;

const FEWEST_ROUNDS: usize = 3;

pub fn timed<T>(work: impl FnOnce() -> T) -> (f64, T) {
    let start = Instant::now();
    let result = work();
    (start.elapsed().as_secs_f64(), result)
}

pub fn seconds<T>(work: impl FnOnce() -> T) -> f64 {
    timed(work).0
}

pub fn median(samples: impl IntoIterator<Item = f64>) -> f64 {
    let mut samples: Vec<f64> = samples.into_iter().collect();
    samples.sort_by(f64::total_cmp);
    (samples[(samples.len() - 1) / 2] + samples[samples.len() / 2]) / 2.0
}

/// How often each contender runs: `most` times, or fewer once the time is up, but at least three.
#[derive(Clone, Copy)]
pub struct Rounds {
    most: usize,
    seconds: f64,
}

impl Rounds {
    pub const QUICK: Self = Self::new(FEWEST_ROUNDS, 0.0);

    pub const fn new(most: usize, seconds: f64) -> Self {
        Self { most, seconds }
    }

    /// Runs the contenders in turn, and returns the samples of each. Every round begins with
    /// another, so that none always follows the same neighbour's dirty buffers.
    pub fn interleave<C, S>(self, contenders: &[C], mut run: impl FnMut(&C) -> S) -> Vec<Vec<S>> {
        let start = Instant::now();
        let mut samples: Vec<Vec<S>> = contenders.iter().map(|_| Vec::new()).collect();
        for round in 0..self.most {
            if round >= FEWEST_ROUNDS && start.elapsed().as_secs_f64() > self.seconds {
                break;
            }
            for turn in 0..contenders.len() {
                let index = (round + turn) % contenders.len();
                samples[index].push(run(&contenders[index]));
            }
            progress::tick("round", round + 1, self.most);
        }
        samples
    }

    /// The median times of two contenders.
    pub fn duel<C>(self, contenders: [C; 2], run: impl FnMut(&C) -> f64) -> [f64; 2] {
        let samples = self.interleave(&contenders, run);
        [0, 1].map(|index| median(samples[index].iter().copied()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn median_takes_the_middle() {
        assert_eq!(median([9.0, 1.0, 2.0]), 2.0);
        assert_eq!(median([9.0, 1.0, 2.0, 4.0]), 3.0);
    }

    #[test]
    fn each_round_starts_with_the_next_contender() {
        let mut order = String::new();
        let samples = Rounds::QUICK.interleave(&['a', 'b', 'c'], |&name| {
            order.push(name);
            name
        });
        assert_eq!(order, "abcbcacab");
        assert_eq!(samples[1], ['b'; 3]);
    }
}
