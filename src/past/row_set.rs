//! Row numbers, gathered with many repeats.

/// Fewer rows than this are not worth sorting to save memory.
const SMALL: usize = 1024;

/// Takes eight bytes a row, and drops repeats before it grows.
#[derive(Default)]
pub struct RowSet(Vec<u64>);

impl RowSet {
    pub fn extend(&mut self, rows: impl IntoIterator<Item = u64>) {
        for row in rows {
            if self.0.len() == self.0.capacity() && self.0.len() >= SMALL {
                self.drop_repeats();
                self.0.reserve_exact(self.0.len() / 2);
            }
            self.0.push(row);
        }
    }

    pub fn into_sorted(mut self) -> Vec<u64> {
        self.drop_repeats();
        self.0.shrink_to_fit();
        self.0
    }

    fn drop_repeats(&mut self) {
        self.0.sort_unstable();
        self.0.dedup();
    }
}
