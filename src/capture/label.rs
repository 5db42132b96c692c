//! The settings that name a transaction.

use crate::history::header::check_label;
use crate::history::{Part, buffer};
use crate::pg::backend::settings::TextSetting;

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
        buffer::part(
            self.label.clone().inspect(|label| check_label(label)),
            self.actor.clone(),
        )
    }
}

/// The part of the current transaction that a statement starting now belongs to.
pub fn current_part() -> Part {
    Label::current().part()
}
