//! What a scan sees of one table or partition.

use super::layer::Layer;
use super::row::{Address, Row};
use super::rows::{Lookup, Rows};
use crate::pg::Oid;
use crate::pg::backend::transaction::CommandId;
use crate::pg::storage::tuple::Tuple;
use pgrx::pg_sys;
use std::rc::Rc;

/// Gives a real row's number. Unless that is needed, it may leave out one that no layer can hide.
pub type Identify = Rc<dyn Fn(&Tuple, bool) -> Option<u64>>;
pub type Found = Vec<(Address, Rc<Row>)>;

/// How it differs from the real one, for a query that sees the writes before `command`.
pub trait Contents {
    /// Under which real rows are read, if not the query's.
    fn snapshot(&self) -> Option<pg_sys::Snapshot>;
    fn shows(&self, real: &Tuple, command: CommandId) -> bool;
    /// At least the number of rows in memory.
    fn count(&self) -> usize;
    /// The rows in memory that `lookup` may want, in the order for a scan that has none.
    fn rows(&self, lookup: Option<&Lookup>, command: CommandId) -> Found;
}

/// The layers over one table or partition, lowest first.
pub struct Stack {
    layers: Vec<(Rc<Layer>, Rc<Rows>)>,
    pub identify: Identify,
}

impl Stack {
    pub fn new(leaf: Oid, layers: &[Rc<Layer>], identify: Identify) -> Self {
        let own = |layer: &Rc<Layer>| (Rc::clone(layer), layer.rows_of(leaf));
        Self {
            layers: layers.iter().map(own).collect(),
            identify,
        }
    }

    pub fn row(&self, level: u16, slot: u32) -> Rc<Row> {
        self.layers[usize::from(level)].1.get(slot)
    }

    fn hides_from(&self, level: usize, row: u64) -> bool {
        self.layers[level..].iter().any(|(it, _)| it.hides(row))
    }
}

impl Contents for Stack {
    fn snapshot(&self) -> Option<pg_sys::Snapshot> {
        None
    }

    fn shows(&self, real: &Tuple, _: CommandId) -> bool {
        self.layers.iter().all(|(layer, _)| layer.is_empty())
            || (self.identify)(real, false).is_none_or(|row| !self.hides_from(0, row))
    }

    fn count(&self) -> usize {
        self.layers.iter().map(|(_, rows)| rows.count()).sum()
    }

    fn rows(&self, lookup: Option<&Lookup>, _: CommandId) -> Found {
        let mut found = Found::new();
        for (level, (_, rows)) in (0..).zip(&self.layers) {
            let own = (rows.find(lookup).into_iter())
                .map(|slot| (Address::Layer { level, slot }, rows.get(slot)))
                .filter(|(_, row)| !self.hides_from(usize::from(level) + 1, row.number));
            found.extend(own);
        }
        found.sort_unstable_by_key(|(_, row)| row.number);
        found
    }
}
