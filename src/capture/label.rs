//! The settings that name a transaction.

use crate::journal::{Part, pending};
use crate::pg::settings::TextSetting;
use crate::pg::{Error, State};
use upprov_algebra::Var;

/// Labels are indexed, and an index entry must fit a page.
const LONGEST: usize = 1000;

static LABEL: TextSetting = TextSetting::new();
static ACTOR: TextSetting = TextSetting::new();

pub(super) fn install() {
    LABEL.define(
        c"upprov.label",
        c"The variable of the statements that follow.",
    );
    ACTOR.define(
        c"upprov.actor",
        c"The application's user, recorded with the transaction.",
    );
}

pub(super) fn check(label: &str) {
    if label.len() > LONGEST {
        Error::new(
            State::ERRCODE_PROGRAM_LIMIT_EXCEEDED,
            format!("a label of {} bytes is too long", label.len()),
        )
        .detail(format!("The limit is {LONGEST} bytes."))
        .raise();
    }
    if Var::looks_generated(label) {
        Error::new(
            State::ERRCODE_INVALID_PARAMETER_VALUE,
            format!("label \"{label}\" looks like a generated name"),
        )
        .hint("Names of the forms tx#N and row#N are reserved.")
        .raise();
    }
}

/// The settings as they are at some moment.
pub(super) struct Label {
    label: Option<String>,
    actor: Option<String>,
}

impl Label {
    pub fn current() -> Self {
        Self {
            label: LABEL.get(),
            actor: ACTOR.get(),
        }
    }

    /// The part of the current transaction that they name.
    pub fn part(&self) -> Part {
        pending::part(
            self.label.clone().inspect(|label| check(label)),
            self.actor.clone(),
        )
    }
}

/// The part of the current transaction that a statement starting now belongs to.
pub fn current_part() -> Part {
    Label::current().part()
}
