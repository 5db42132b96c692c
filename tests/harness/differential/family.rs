//! What a family is made of.

use super::verdict::Verdict;

/// Commands of one kind, and the objects that they need. All texts are in the grammar, and `@` in a
/// name keeps it apart from another idiom's.
///
/// Only the columns `id`, `k` and `v`, which every table has, are compared. The tables `l`, `t` and
/// `log` always exist, and only `log` has no key. Those in the schema `app` are tracked, and those in
/// `aside` are not.
///
/// No result may depend on the order in which a statement meets rows, even with other idioms at work.
/// So code that runs for each row reads only `l` and that row, and what it writes commutes. No such
/// code writes `l`, and no statement writes both `l` and `t`.
pub struct Idiom {
    pub setup: &'static str,
    /// Its own tables that plain statements should write too.
    pub tables: &'static [&'static str],
    /// Runs after `setup` and before each episode, so that tables neither run dry nor grow.
    pub refill: &'static str,
    /// Runs before each transaction, whose number is `#`, so that it draws the same values from a
    /// sequence in every world.
    pub prelude: &'static str,
    pub commands: &'static [&'static str],
    /// A command that holds one of these texts reads a table or cursor without history.
    pub untracked_reads: &'static [&'static str],
    /// Early writes that are likely to change what its commands do.
    pub accidents: &'static [&'static str],
    /// Schema changes, which happen in every world. Each must make sense after any others.
    pub migrations: &'static [&'static str],
}

impl Idiom {
    pub const NONE: Self = Self::new("", &[]);

    pub const fn new(setup: &'static str, commands: &'static [&'static str]) -> Self {
        Self {
            setup,
            tables: &[],
            refill: "",
            prelude: "",
            commands,
            untracked_reads: &[],
            accidents: &[],
            migrations: &[],
        }
    }

    pub const fn reading_untracked(self, untracked_reads: &'static [&'static str]) -> Self {
        Self {
            untracked_reads,
            ..self
        }
    }

    pub const fn after(self, accidents: &'static [&'static str]) -> Self {
        Self { accidents, ..self }
    }
}

pub struct Family {
    pub name: &'static str,
    /// Seeds take these in turn. A family without any mixes those of the others that have no migrations.
    pub idioms: &'static [Idiom],
    /// Whether a caveat is a fault, unless a later transaction would have failed.
    pub is_exact: bool,
}

impl Family {
    pub(super) const fn new(name: &'static str, idioms: &'static [Idiom]) -> Self {
        Self {
            name,
            idioms,
            is_exact: false,
        }
    }

    pub(super) fn migrates(&self) -> bool {
        self.idioms.iter().any(|idiom| !idiom.migrations.is_empty())
    }

    pub fn forbids(&self, verdict: Verdict) -> bool {
        match verdict {
            Verdict::Right
            | Verdict::WouldFail
            | Verdict::ReadsUntracked
            | Verdict::CrossesMigration => false,
            Verdict::FalseAlarm | Verdict::WrongWithCaveat => self.is_exact,
            Verdict::PassingClash
            | Verdict::Inconsistent
            | Verdict::BadUndo
            | Verdict::SilentlyWrong => true,
        }
    }
}
