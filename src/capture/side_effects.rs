//! What a transaction does that history cannot take back: it writes untracked tables, and changes
//! the schema. That is noted if the transaction is in history for another reason.

use crate::history::buffer::{self, Note};
use crate::history::definition;
use crate::history::flow::{Flow, Sink, Source};
use crate::pg::backend::transaction::{self, Subtransaction};
use std::cell::RefCell;

thread_local! {
    static EFFECTS: RefCell<Vec<(Sink, Subtransaction)>> = RefCell::default();
}

pub fn add(sink: Sink) {
    EFFECTS.with_borrow_mut(|effects| {
        if effects.iter().all(|(known, _)| *known != sink) {
            effects.push((sink, transaction::subtransaction()));
        }
    });
}

pub fn before_commit() {
    if EFFECTS.with_borrow(Vec::is_empty) {
        return;
    }
    let parts = buffer::first_tables();
    for (sink, _) in EFFECTS.take() {
        let flow = Flow::new(Source::Transaction, sink);
        for (part, table, relation) in parts.iter().copied() {
            let note = Note {
                part,
                table,
                relation,
                statements: 0..=0,
                definition: definition::id_of(table, &flow),
            };
            buffer::add_note(note, flow.source.key(), None);
        }
    }
}

pub fn roll_back(subtransaction: Subtransaction) {
    // A backend that is told to exit aborts its transaction without unwinding.
    EFFECTS.with(|effects| {
        if let Ok(mut effects) = effects.try_borrow_mut() {
            effects.retain(|(_, own)| *own < subtransaction);
        }
    });
}
