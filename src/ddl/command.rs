//! What one event of a command leaves for its later ones. An event trigger can run further commands
//! in between.

use super::columns::Retyped;
use super::departures::Leaving;
use crate::pg::Oid;
use crate::pg::fmgr::event::{CommandKey, Event};
use crate::pg::storage::subscribers::Keyless;
use std::cell::RefCell;

#[derive(Default)]
pub struct Command {
    /// The tracked tables that it has rewritten.
    pub rewritten: Vec<Oid>,
    pub retyped: Vec<Retyped>,
    /// The relations whose row types it has given other fields.
    pub reshaped: Vec<Oid>,
    pub leaving: Vec<Leaving>,
    /// The table that it attaches, if its rows were numbered beforehand.
    pub numbered: Option<Oid>,
    /// The tables that were untracked to make way for it.
    pub released: Vec<Oid>,
    /// The unlogged relation that it makes logged.
    pub logged: Option<Oid>,
    /// The other partitions that it could drop, with their roots.
    pub guarded: Vec<(Oid, Oid)>,
    /// A relation's column, and its new name.
    pub renamed: Option<(Oid, String, String)>,
    /// If it switches triggers: those of upprov's that were not enabled `ALWAYS`, and whether each
    /// was disabled.
    pub unarmed: Vec<(String, bool)>,
    /// The subscribed tables that were tracked without a key, if it could add to them.
    pub keyless: Option<Vec<Keyless>>,
}

thread_local! {
    /// Outermost first. One that failed stays until the command around it, or the statement, ends.
    static RUNNING: RefCell<Vec<(CommandKey, Command)>> = RefCell::default();
}

pub fn begin(event: &Event, command: Command) {
    let key = event.command();
    RUNNING.with_borrow_mut(|running| {
        running.retain(|(other, _)| other.statement == key.statement && *other != key);
        running.push((key, command));
    });
}

/// `change` must run no DDL.
pub fn with<R>(event: &Event, change: impl FnOnce(&mut Command) -> R) -> Option<R> {
    let key = event.command();
    RUNNING.with_borrow_mut(|running| {
        let own = running.iter().position(|(other, _)| *other == key);
        // A subcommand's rewrite comes with a parse tree of its own.
        let at = own.or(running.len().checked_sub(1))?;
        Some(change(&mut running[at].1))
    })
}

pub fn end(event: &Event) -> Command {
    let key = event.command();
    RUNNING
        .with_borrow_mut(|running| {
            let at = running.iter().position(|(other, _)| *other == key)?;
            running.drain(at..).next().map(|(_, command)| command)
        })
        .unwrap_or_default()
}

/// The columns that the commands around the current one rename.
pub fn renames() -> Vec<(Oid, String, String)> {
    RUNNING.with_borrow(|running| {
        let renames = running.iter().map(|(_, command)| command.renamed.clone());
        renames.flatten().collect()
    })
}
