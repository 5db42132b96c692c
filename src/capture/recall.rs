//! Remembers how simple statements were classified. One that is not prepared is planned every time.

use crate::journal::Layout;
use crate::pg::catalog;
use crate::pg::planner::{Note, Planned};
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::rc::{Rc, Weak};

const REMEMBERED: usize = 2000;

struct Known {
    /// A change to the table replaces its layout.
    layout: Weak<Layout>,
    shape: Rc<[u8]>,
    /// Where the constants are among the outline's nodes.
    places: Vec<usize>,
}

thread_local! {
    static KNOWN: RefCell<FxHashMap<Vec<u32>, Known>> = RefCell::default();
}

/// What `classify` gives. It may depend on no value of a constant, only on the table and on the
/// statement's outline.
pub fn note<'m>(
    layout: &Rc<Layout>,
    statement: &Planned<'m>,
    classify: impl FnOnce() -> Note<'m>,
) -> Note<'m> {
    // A trigger's function can change while the table does not.
    let Some(outline) = statement.outline().filter(|_| !layout.has_users_triggers) else {
        return classify();
    };
    let recalled = KNOWN.with_borrow(|known| {
        let known = known.get(&outline.key)?;
        (known.layout.as_ptr() == Rc::as_ptr(layout)).then(|| Note {
            bytes: Rc::clone(&known.shape),
            constants: known.places.iter().map(|at| outline.nodes[*at]).collect(),
        })
    });
    recalled.unwrap_or_else(|| {
        let note = classify();
        // So can the name of a user's type.
        let places = note.constants.iter().map(|constant| {
            outline
                .place_of(*constant)
                .filter(|_| catalog::is_built_in(constant.type_oid()))
        });
        if let Some(places) = places.collect() {
            let (layout, shape) = (Rc::downgrade(layout), Rc::clone(&note.bytes));
            KNOWN.with_borrow_mut(|known| {
                if known.len() >= REMEMBERED {
                    known.clear();
                }
                known.insert(
                    outline.key,
                    Known {
                        layout,
                        shape,
                        places,
                    },
                );
            });
        }
        note
    })
}
