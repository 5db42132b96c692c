//! The statements that could match the versions of one row, in order.

use super::sieve::{List, Picks};
use super::timeline::{Statements, Timeline};
use crate::history::reader::Record;
use crate::history::{Image, Order};
use rustc_hash::FxHashSet;
use std::collections::BTreeMap;
use std::rc::Rc;

/// A key, and one list of its sieve if it has one.
type Source = (i64, Option<List>);

/// A place in a source's statements.
struct Cursor {
    statements: Rc<Statements>,
    picks: Option<Picks>,
    at: usize,
}

impl Cursor {
    fn after(statements: &Rc<Statements>, picks: Option<&Picks>, order: Order) -> Self {
        let all = &statements.all;
        Self {
            statements: Rc::clone(statements),
            at: match picks {
                Some(picks) => picks.partition_point(|own| all[*own as usize].0 <= order),
                None => all.partition_point(|(own, _)| *own <= order),
            },
            picks: picks.cloned(),
        }
    }

    fn current(&self) -> Option<&(Order, Record)> {
        self.statements.all.get(match &self.picks {
            Some(picks) => *picks.get(self.at)? as usize,
            None => self.at,
        })
    }
}

#[derive(Default)]
pub struct Candidates {
    /// Each watched source's next statement.
    queue: BTreeMap<(Order, Source), Cursor>,
    watched: FxHashSet<Source>,
}

impl Candidates {
    /// Adds the statements after `order` that ask for the values of `version`.
    pub fn watch(&mut self, timeline: &Timeline, version: &Image, order: Order) {
        let order = order.max(timeline.start);
        for key in timeline.keys(version) {
            if self.watched.contains(&(key, None)) {
                continue;
            }
            let statements = timeline.statements(key);
            let mut add = |list, picks: Option<&Picks>| {
                if self.watched.insert((key, list)) {
                    self.enqueue((key, list), Cursor::after(&statements, picks, order));
                }
            };
            match &statements.sieve {
                Some(sieve) => sieve.each_list(version, |list, picks| add(Some(list), Some(picks))),
                None => add(None, None),
            }
        }
    }

    fn enqueue(&mut self, source: Source, cursor: Cursor) {
        if let Some((order, _)) = cursor.current() {
            self.queue.insert((*order, source), cursor);
        }
    }

    pub fn next_order(&self) -> Option<Order> {
        self.queue.first_key_value().map(|((order, _), _)| *order)
    }

    /// Takes the next statement and its key. A key that no version has any more is dropped instead.
    pub fn take(
        &mut self,
        still_wanted: impl FnOnce(&Record, i64) -> bool,
    ) -> Option<(Record, i64)> {
        let (&(order, (key, _)), first) = self.queue.first_key_value()?;
        let record = first.current()?.1.clone();
        let is_wanted = still_wanted(&record, key);
        // It may be on several lists.
        while let Some(entry) = self.queue.first_entry().filter(|it| it.key().0 == order) {
            let ((_, source), mut cursor) = entry.remove_entry();
            cursor.at += 1;
            match is_wanted {
                true => self.enqueue(source, cursor),
                false => _ = self.watched.remove(&source),
            }
        }
        is_wanted.then_some((record, key))
    }

    pub fn clear(&mut self) {
        self.queue.clear();
        self.watched.clear();
    }
}
