//! What a walk tells its caller on the way.

use super::overwrite::Overwrite;
use crate::history::conversion::Lack;
use crate::history::reason::ByEffectReason;
use crate::history::{Change, Image, Order, Part};
use rustc_hash::FxHashMap;
use upprov_algebra::rules::Move;

/// A statement, as it meets one row.
#[derive(Clone, Copy)]
pub struct Step {
    pub order: Order,
    pub part: Part,
    pub row: u64,
}

/// Why a step may not be what PostgreSQL would have done.
pub enum CaveatCause {
    /// The statement could not be evaluated on a version that it might have treated differently.
    ByEffect(ByEffectReason),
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
    Forbidden(Image),
    /// The statement would have raised an error with this message.
    Failed(String),
    /// A partition that was detached would hold this row otherwise.
    Detached,
    /// An earlier schema change has left this version without a value in that column.
    Unconverted(usize, Lack),
    /// A statement could read this column, whose large value history has lost.
    Lost(usize),
    /// This excluded column would have been assigned otherwise.
    Excluded(usize),
    /// The row changed outside history just before this step.
    Gap,
}

impl CaveatCause {
    /// Whether running the statement's command again would settle it.
    pub fn calls_for_rerun(&self) -> bool {
        match self {
            Self::ByEffect(_)
            | Self::Failed(_)
            | Self::UserCode
            | Self::MayFail
            | Self::Counted
            | Self::Cascade => true,
            Self::Concurrent | Self::Forbidden(_) | Self::Detached | Self::Gap => false,
            Self::Unconverted(..) | Self::Lost(_) | Self::Excluded(_) => false,
        }
    }
}

/// In each method, `recorded` is what the table held after the step.
pub trait Watcher {
    /// Whether to try statements on a row even while it is in its recorded state.
    const THOROUGH: bool = false;
    /// Whether an error in evaluating a statement is a doubt. Otherwise it is raised.
    const SURVIVES_ERRORS: bool = false;
    /// Moves are `exact` unless they were applied as recorded.
    fn moved(
        &mut self,
        _step: Step,
        _moves: &[Move<Image>],
        _recorded: Option<&Image>,
        _exact: bool,
    ) {
    }
    /// What a statement that is on would do to the row, and what it really did.
    fn wrote(&mut self, _step: Step, _own: Option<&Move<Image>>, _fact: Option<&Change>) {}
    fn doubt(&mut self, _step: Step, _doubt: CaveatCause) {}
    fn overwrite(&mut self, _overwrite: Overwrite) {}
    /// Before or after this step, the row's versions are not just the recorded one.
    fn apart<V>(
        &mut self,
        _step: Step,
        _versions: &FxHashMap<Image, V>,
        _recorded: Option<&Image>,
    ) {
    }
}

impl Watcher for () {}

/// What a walk over Booleans told, kept until it is known whether a re-run overrules it.
pub enum Event {
    Moved {
        step: Step,
        /// The new version, unless the table held it too.
        unheld: Option<Image>,
    },
    Doubt(Step, CaveatCause),
    /// The step wrote the row in only one world, or wrote other values.
    WroteOtherwise(Step),
    Overwrite(Overwrite),
    Apart {
        step: Step,
        hypothetical: Option<Image>,
        recorded: Option<Image>,
    },
}

/// A row before and after a write.
pub type Write<'a> = [Option<&'a Image>; 2];

/// Whether two writes differ in more than the values that both left alone.
pub fn writes_differ(one: Write, other: Write) -> bool {
    let ([Some(old), Some(new)], [Some(other_old), Some(other_new)]) = (one, other) else {
        return one[0].is_some() != other[0].is_some() || one[1] != other[1];
    };
    let [own, others] =
        [(old, new), (other_old, other_new)].map(|it| it.0.cells().zip(it.1.cells()));
    own.zip(others)
        .any(|(own, other)| own.1 != other.1 && (own.0 != own.1 || other.0 != other.1))
}

impl Watcher for Vec<Event> {
    const SURVIVES_ERRORS: bool = true;

    fn moved(&mut self, step: Step, moves: &[Move<Image>], recorded: Option<&Image>, _: bool) {
        if let Some(Move { target, .. }) = moves.first() {
            let unheld = target.clone().filter(|target| Some(target) != recorded);
            self.push(Event::Moved { step, unheld });
        }
    }

    fn wrote(&mut self, step: Step, own: Option<&Move<Image>>, fact: Option<&Change>) {
        let own = own.map(|it| [it.source.as_ref(), it.target.as_ref()]);
        let fact = fact.map(|it| [it.old_image(), it.new_image()]);
        if own != fact && writes_differ(own.unwrap_or_default(), fact.unwrap_or_default()) {
            self.push(Event::WroteOtherwise(step));
        }
    }

    fn doubt(&mut self, step: Step, cause: CaveatCause) {
        self.push(Event::Doubt(step, cause));
    }

    fn overwrite(&mut self, overwrite: Overwrite) {
        self.push(Event::Overwrite(overwrite));
    }

    fn apart<V>(&mut self, step: Step, versions: &FxHashMap<Image, V>, recorded: Option<&Image>) {
        self.push(Event::Apart {
            step,
            hypothetical: versions.keys().next().cloned(),
            recorded: recorded.cloned(),
        });
    }
}
