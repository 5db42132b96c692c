//! The tracked table that a trigger fired on.

use crate::journal::Layout;
use crate::pg::trigger::Fired;
use crate::pg::{Error, State};
use std::rc::Rc;

pub fn layout_of(fired: &Fired) -> Rc<Layout> {
    Layout::of(fired.relation().oid()).unwrap_or_else(|| {
        Error::new(
            State::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
            format!(
                "table \"{}\" has upprov's triggers but no history",
                fired.relation().name()
            ),
        )
        .detail("It was probably restored without the tables of schema upprov.")
        .hint("Call prov_untrack, then track it again.")
        .raise()
    })
}
