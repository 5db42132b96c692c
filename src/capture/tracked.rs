//! The tracked table that a trigger fired on.

use super::adoption;
use crate::journal::Layout;
use crate::pg::trigger::Fired;
use std::rc::Rc;

#[inline]
pub fn layout_of(fired: &Fired) -> Rc<Layout> {
    Layout::of(fired.relation().oid())
        .filter(|layout| layout.is_local.get())
        .unwrap_or_else(|| adoption::before_trigger(fired))
}
