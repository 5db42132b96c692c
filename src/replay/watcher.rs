//! What a walk tells its caller on the way.

use crate::history::{Image, Order, Part};
use rustc_hash::FxHashMap;
use std::fmt::Display;
use upprov_algebra::rules::Move;

/// A statement, as it meets one row.
#[derive(Clone, Copy)]
pub struct Step {
    pub order: Order,
    pub part: Part,
    pub row: u64,
}

/// Why a step may not be what PostgreSQL would have done.
pub enum CaveatCause<'a> {
    /// The statement could not be evaluated on a version that it might have treated differently.
    ByEffect(&'a dyn Display),
    /// The statement did not see the recorded version, which it would have changed.
    Concurrent,
    /// A trigger or function of the user's would have run on other values, or not at all.
    UserCode,
    /// The same, of one that cannot write but could raise an error.
    MayFail,
    /// The code that issued the statement would have counted other rows.
    Counted,
    /// A foreign key's action would have started for other values, or not at all.
    Cascade,
    /// The statement would not have been allowed to make this version.
    Forbidden(&'a Image),
    /// This version would have left the table with a partition, which still exists.
    Detached,
    /// The row changed outside history just before this step.
    Gap,
}

pub trait Watcher {
    /// Whether to try statements on a row even while it is in its recorded state.
    const THOROUGH: bool = false;
    /// `recorded` is what the table held afterwards. Moves are `exact` unless they were applied as recorded.
    fn moved(
        &mut self,
        _step: Step,
        _moves: &[Move<Image>],
        _recorded: Option<&Image>,
        _exact: bool,
    ) {
    }
    fn doubt(&mut self, _step: Step, _doubt: CaveatCause) {}
    /// After this step the row's versions are just the recorded one again.
    fn rejoined(&mut self, _step: Step, _recorded: Option<&Image>) {}
    /// After this step the row's versions are not just the recorded one.
    fn apart<V>(
        &mut self,
        _step: Step,
        _versions: &FxHashMap<Image, V>,
        _recorded: Option<&Image>,
    ) {
    }
}

impl Watcher for () {}
