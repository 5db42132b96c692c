//! Remembers how simple statements were classified. One that is not prepared is planned every time.

use crate::pg::catalog;
use crate::pg::hooks::payload::PlanPayload;
use crate::pg::hooks::planner::Planned;
use crate::table::TrackedTable;
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::rc::{Rc, Weak};

const REMEMBERED: usize = 2000;

struct Known {
    /// A change to the table replaces this.
    tracked: Weak<TrackedTable>,
    shape: Rc<[u8]>,
    /// Where the constants are among the jumble's nodes.
    places: Vec<usize>,
}

thread_local! {
    static KNOWN: RefCell<FxHashMap<Vec<u32>, Known>> = RefCell::default();
}

/// What `classify` gives. It may depend on no value of a constant, only on the table and on the
/// statement's jumble.
pub fn note<'m>(
    tracked: &Rc<TrackedTable>,
    statement: &Planned<'m>,
    classify: impl FnOnce() -> PlanPayload<'m>,
) -> PlanPayload<'m> {
    // A trigger's function can change while the table does not.
    let Some(jumble) = statement.jumble().filter(|_| !tracked.has_users_triggers) else {
        return classify();
    };
    let recalled = KNOWN.with_borrow(|known| {
        let known = known.get(&jumble.key)?;
        (known.tracked.as_ptr() == Rc::as_ptr(tracked)).then(|| PlanPayload {
            bytes: Rc::clone(&known.shape),
            constants: known.places.iter().map(|at| jumble.nodes[*at]).collect(),
        })
    });
    recalled.unwrap_or_else(|| {
        let note = classify();
        // So can the name of a user's type.
        let places = note.constants.iter().map(|constant| {
            jumble
                .place_of(*constant)
                .filter(|_| catalog::is_built_in(constant.type_oid()))
        });
        if let Some(places) = places.collect() {
            let (tracked, shape) = (Rc::downgrade(tracked), Rc::clone(&note.bytes));
            KNOWN.with_borrow_mut(|known| {
                if known.len() >= REMEMBERED {
                    known.clear();
                }
                known.insert(
                    jumble.key,
                    Known {
                        tracked,
                        shape,
                        places,
                    },
                );
            });
        }
        note
    })
}
