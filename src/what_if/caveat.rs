//! Why a hypothetical world may be inexact, or could not have arisen.

use crate::history::{Order, Part};
use crate::past::snapshot;
use crate::pg::{Error, Oid, State, catalog};
use rustc_hash::{FxHashMap, FxHashSet};

/// No more than this many are listed of one kind for one table.
pub const LISTED: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    ByEffect,
    Concurrent,
    Incomplete,
    Schema,
    Error,
    Unique,
    Exclusion,
    ForeignKey,
    Check,
    NotNull,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::ByEffect => "by-effect",
            Self::Concurrent => "concurrent",
            Self::Incomplete => "incomplete",
            Self::Schema => "schema",
            Self::Error => "error",
            Self::Unique => "unique",
            Self::Exclusion => "exclusion",
            Self::ForeignKey => "foreign-key",
            Self::Check => "check",
            Self::NotNull => "not-null",
        }
    }

    /// Of a command that would have raised this error.
    pub fn of_error(state: State) -> Self {
        match state {
            State::ERRCODE_UNIQUE_VIOLATION => Self::Unique,
            State::ERRCODE_EXCLUSION_VIOLATION => Self::Exclusion,
            State::ERRCODE_FOREIGN_KEY_VIOLATION | State::ERRCODE_RESTRICT_VIOLATION => {
                Self::ForeignKey
            }
            State::ERRCODE_CHECK_VIOLATION | State::ERRCODE_WITH_CHECK_OPTION_VIOLATION => {
                Self::Check
            }
            State::ERRCODE_NOT_NULL_VIOLATION => Self::NotNull,
            _ => Self::Error,
        }
    }

    pub fn state(self) -> State {
        match self {
            Self::ByEffect | Self::Concurrent | Self::Incomplete | Self::Schema | Self::Error => {
                State::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE
            }
            Self::Unique => State::ERRCODE_UNIQUE_VIOLATION,
            Self::Exclusion => State::ERRCODE_EXCLUSION_VIOLATION,
            Self::ForeignKey => State::ERRCODE_FOREIGN_KEY_VIOLATION,
            Self::Check => State::ERRCODE_CHECK_VIOLATION,
            Self::NotNull => State::ERRCODE_NOT_NULL_VIOLATION,
        }
    }
}

pub struct Caveat {
    pub kind: Kind,
    /// `None` for a table that is no longer tracked.
    pub relation: Option<Oid>,
    /// For a foreign key, the table that it references.
    pub referenced: Option<Oid>,
    pub transaction: Option<String>,
    pub detail: String,
    /// For a constraint that the final state breaks.
    pub violation: Option<Violation>,
}

pub struct Violation {
    pub constraint: String,
    /// The names whose switching off would remove the offending row.
    pub remedies: Vec<String>,
    /// What to do, where switching off does not help.
    pub hint: Option<String>,
}

impl Caveat {
    pub fn new(
        kind: Kind,
        relation: Option<Oid>,
        transaction: Option<String>,
        detail: String,
    ) -> Self {
        Self {
            kind,
            relation,
            referenced: None,
            transaction,
            detail,
            violation: None,
        }
    }

    /// Marks it as a break of `constraint` by the final state, in which `rows` offend.
    pub fn violating(self, constraint: String, rows: impl IntoIterator<Item = String>) -> Self {
        let remedies = self.transaction.iter().cloned().chain(rows).collect();
        Self {
            violation: Some(Violation {
                constraint,
                remedies,
                hint: None,
            }),
            ..self
        }
    }

    pub fn with_hint(mut self, hint: String) -> Self {
        if let Some(violation) = &mut self.violation {
            violation.hint = Some(hint);
        }
        self
    }

    pub fn concerns(&self, relation: Oid) -> bool {
        self.relation
            .map_or(self.kind == Kind::Schema, |own| own == relation)
            || self.referenced == Some(relation)
    }

    /// Whether the caller may see it.
    pub fn is_visible(&self) -> bool {
        let mut tables = self.relation.into_iter().chain(self.referenced);
        self.relation.is_none() || tables.any(snapshot::may_read)
    }

    pub fn summary(&self) -> String {
        let transaction = self
            .transaction
            .as_ref()
            .map(|name| format!(" in transaction {name}"))
            .unwrap_or_default();
        format!("Caveat {}{transaction}: {}.", self.kind.name(), self.detail)
    }
}

#[derive(Default)]
pub struct Caveats {
    pub all: Vec<Caveat>,
    /// The transactions that would have failed.
    pub failed: FxHashSet<Part>,
    counts: FxHashMap<(Kind, Option<Oid>, bool), usize>,
    seen: FxHashSet<(Kind, Oid, Order)>,
}

impl Caveats {
    pub fn has_room(&self, kind: Kind, relation: Option<Oid>, is_final: bool) -> bool {
        self.counts
            .get(&(kind, relation, is_final))
            .is_none_or(|count| *count < LISTED)
    }

    pub fn add(&mut self, caveat: Caveat) {
        let is_final = caveat.violation.is_some();
        if self.has_room(caveat.kind, caveat.relation, is_final) {
            *self
                .counts
                .entry((caveat.kind, caveat.relation, is_final))
                .or_default() += 1;
            self.all.push(caveat);
        }
    }

    /// Unless one of its kind already names its transaction and concerns its table.
    pub fn add_if_new(&mut self, caveat: Caveat) {
        let says_so = |known: &Caveat| {
            (known.kind, &known.transaction) == (caveat.kind, &caveat.transaction)
                && caveat.relation.is_none_or(|own| known.concerns(own))
        };
        if self.has_room(caveat.kind, caveat.relation, false) && !self.all.iter().any(says_so) {
            self.add(caveat);
        }
    }

    /// Adds one caveat of a kind for each command and table.
    pub fn add_once(
        &mut self,
        kind: Kind,
        relation: Oid,
        statement: Order,
        describe: impl FnOnce() -> (Option<String>, String),
    ) {
        if self.has_room(kind, Some(relation), false)
            && self.seen.insert((kind, relation, statement))
        {
            let (transaction, detail) = describe();
            self.add(Caveat::new(kind, Some(relation), transaction, detail));
        }
    }
}

/// Raises one warning if any of `caveats` concerns `relation`.
pub fn warn(caveats: &[Caveat], relation: Oid) {
    let own = caveats.iter().filter(|caveat| caveat.concerns(relation));
    warn_of(own, || {
        format!("the what-if of table \"{}\"", catalog::short_name(relation))
    });
}

/// The same for all tables.
pub fn warn_of_all(caveats: &[Caveat]) {
    warn_of(caveats.iter().filter(|own| own.is_visible()), || {
        "the what-if".into()
    });
}

fn warn_of<'a>(mut own: impl Iterator<Item = &'a Caveat>, subject: impl Fn() -> String) {
    if let Some(first) = own.next() {
        let count = match own.count() + 1 {
            1 => "a caveat".into(),
            count => format!("{count} caveats"),
        };
        Error::new(State::ERRCODE_WARNING, format!("{} has {count}", subject()))
            .detail(first.summary())
            .hint("prov_caveats lists them.")
            .warn();
    }
}
