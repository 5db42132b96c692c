//! Which commands a what-if runs again.

use crate::history::{Order, TableId};
use std::collections::BTreeSet;

#[derive(Default)]
pub struct Commands {
    /// The tables that hold a difference which some command must be run again for.
    pub wanted: BTreeSet<TableId>,
}

impl Commands {
    pub fn want(&mut self, _table: TableId, _order: Order) -> bool {
        false
    }
}
