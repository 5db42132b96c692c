//! A recorded transaction, as its commands.

use crate::history::reader::Record;
use crate::history::{Header, Order};
use crate::past::command::Command;
use crate::past::snapshot::HistorySnapshot;
use std::cell::OnceCell;
use std::cmp::Reverse;
use std::ops::RangeInclusive;

pub struct Transaction {
    pub position: i64,
    pub headers: Vec<Header>,
    /// In order. A plain statement belongs to none.
    pub commands: Vec<Command>,
    statements: OnceCell<Vec<Record>>,
}

impl Transaction {
    pub fn at(past: &HistorySnapshot, position: i64) -> Self {
        let headers = past.reader.headers_at(position);
        let mut commands = Vec::new();
        for header in &headers {
            past.reader.each_record_of(header, |record| {
                commands.extend(Command::of(past, record));
            });
        }
        commands.sort_by_key(|own| (*own.statements.start(), Reverse(*own.statements.end())));
        // One that another ran is part of that.
        commands.dedup_by(|inner, outer| inner.statements.start() <= outer.statements.end());
        Self {
            position,
            headers,
            commands,
            statements: OnceCell::new(),
        }
    }

    pub fn order(&self, statement: u32) -> Order {
        Order {
            position: self.position,
            statement,
        }
    }

    /// The command that a statement or a note belongs to.
    pub fn command_of(&self, statement: u32) -> Option<&Command> {
        let at = (self.commands).partition_point(|own| *own.statements.end() < statement);
        (self.commands.get(at)).filter(|own| own.statements.contains(&statement))
    }

    /// The records of these statements.
    pub fn records(&self, past: &HistorySnapshot, statements: &RangeInclusive<u32>) -> &[Record] {
        let all = self.statements.get_or_init(|| {
            let mut all = Vec::new();
            for header in &self.headers {
                past.reader.each_record_of(header, |record| {
                    all.extend((!record.body().is_note()).then(|| record.clone()))
                });
            }
            all.sort_by_cached_key(Record::order);
            all
        });
        let start = all.partition_point(|own| own.body().statement < *statements.start());
        let end = all.partition_point(|own| own.body().statement <= *statements.end());
        &all[start..end]
    }
}
