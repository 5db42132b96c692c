//! When and how each statement ran, for those that are the whole of their commands.

use crate::history::Order;
use crate::history::context::CommandKind;
use crate::past::command::Command;
use crate::past::environment::Environment;
use crate::past::snapshot::HistorySnapshot;
use rustc_hash::FxHashMap;
use std::rc::Rc;

const CACHE_BYTES: usize = 24 << 20;
/// What a transaction takes in the cache, even without statements.
const ENTRY_BYTES: usize = 64;

#[derive(Clone)]
pub struct Occasion {
    statement: u32,
    pub context: i64,
    pub clock: [i64; 2],
    /// All of them, if it has more than its context's.
    pub settings: Option<Rc<[(String, String)]>>,
}

/// A command's note is found only among all its transaction's records, so those are read once.
#[derive(Default)]
pub struct Occasions {
    by_position: FxHashMap<i64, Box<[Occasion]>>,
    bytes: usize,
}

impl Occasions {
    pub fn of(&mut self, past: &HistorySnapshot, order: Order) -> Option<Occasion> {
        if !self.by_position.contains_key(&order.position) {
            if self.bytes > CACHE_BYTES {
                *self = Self::default();
            }
            let all = self.read(past, order.position);
            self.by_position.insert(order.position, all);
        }
        let all = &self.by_position[&order.position];
        let at = all.binary_search_by_key(&order.statement, |own| own.statement);
        Some(all[at.ok()?].clone())
    }

    fn read(&mut self, past: &HistorySnapshot, position: i64) -> Box<[Occasion]> {
        let mut all: Vec<Occasion> = Vec::new();
        let mut add = |command: Command| {
            let (first, end) = (*command.statements.start(), *command.statements.end());
            if command.definition.kind != CommandKind::Statement || first + 1 != end {
                return;
            }
            let mut settings = None;
            if !command.definition.recorded_settings.is_empty() {
                let Ok(environment) = Environment::of(past, command.context) else {
                    return;
                };
                let own = command.settings(&environment);
                let last = all.last().and_then(|last| last.settings.clone());
                settings = last.filter(|last| **last == *own).or_else(|| {
                    let size = |(name, value): &(String, String)| name.len() + value.len();
                    self.bytes += own.iter().map(|it| ENTRY_BYTES + size(it)).sum::<usize>();
                    Some(own.into())
                });
            }
            all.push(Occasion {
                statement: first,
                context: command.context,
                clock: command.clock(),
                settings,
            });
        };
        for header in past.reader.headers_at(position) {
            (past.reader).each_record_of(&header, |record| {
                _ = Command::of(past, record).map(&mut add)
            });
        }
        all.sort_unstable_by_key(|own| own.statement);
        self.bytes += ENTRY_BYTES + size_of_val(&all[..]);
        all.into()
    }
}
