//! Which commands a what-if runs again, and why it cannot run others.

use crate::history::{Order, TableId};
use crate::past::snapshot::HistorySnapshot;
use crate::replay::rerun;
use crate::replay::rerun::transaction::Transaction;
use crate::replay::watcher::Step;
use rustc_hash::FxHashSet;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

#[derive(Clone)]
enum Prospect {
    Possible,
    /// History has no command for the statement.
    NoCommand,
    /// With the end of a sentence that starts with "it".
    Hindered(Rc<str>),
}

pub struct Commands<'a> {
    past: &'a HistorySnapshot,
    /// Whether this pass only replays rows, and gives way to another if a re-run is wanted.
    is_first_pass: bool,
    /// The tables that hold a difference which some command must be run again for.
    pub wanted: BTreeSet<TableId>,
    /// The tables whose differences have been shown to each command that read them, but for the
    /// `unsettled` notes.
    pub followed: BTreeSet<TableId>,
    pub unsettled: FxHashSet<(TableId, Order)>,
    /// The re-runs that ran several queries, and the tables that those met.
    pub reruns: Vec<(Step, BTreeSet<TableId>)>,
    /// The untracked tables that re-runs wrote.
    pub dropped_writes: BTreeSet<u32>,
    /// Under the end of each command, its start.
    prospects: BTreeMap<Order, (Order, Prospect)>,
    last: Option<Transaction>,
}

impl<'a> Commands<'a> {
    pub fn new(past: &'a HistorySnapshot, is_first_pass: bool) -> Self {
        Self {
            past,
            is_first_pass,
            wanted: BTreeSet::new(),
            followed: BTreeSet::new(),
            unsettled: FxHashSet::default(),
            reruns: Vec::new(),
            dropped_writes: BTreeSet::new(),
            prospects: BTreeMap::new(),
            last: None,
        }
    }

    /// The command at `order` could see a difference in `table`. Returns whether a re-run will settle that.
    pub fn want(&mut self, table: TableId, order: Order) -> bool {
        let will = self.is_first_pass
            && matches!(self.prospect(order), Prospect::Possible)
            && self.past.may_read(table);
        self.wanted.extend(will.then_some(table));
        will
    }

    /// Whether what the command read of `table` has been dealt with.
    pub fn has_settled(&self, table: TableId, note: Order) -> bool {
        self.followed.contains(&table) && !self.unsettled.contains(&(table, note))
    }

    pub fn hinder(&mut self, start: Order, end: Order, why: &str) {
        (self.prospects).insert(end, (start, Prospect::Hindered(why.into())));
    }

    /// Why the command at `order` was not run again, if history has one.
    pub fn hindrance(&mut self, order: Order) -> Option<Rc<str>> {
        match self.prospect(order) {
            Prospect::Hindered(why) => Some(why),
            Prospect::Possible | Prospect::NoCommand => None,
        }
    }

    /// Where the command at `order` starts.
    pub fn start_of(&mut self, order: Order) -> Order {
        self.look_up(order).0
    }

    fn prospect(&mut self, order: Order) -> Prospect {
        self.look_up(order).1
    }

    fn transaction(&mut self, order: Order) -> &Transaction {
        self.last.take_if(|last| last.position != order.position);
        (self.last).get_or_insert_with(|| Transaction::at(self.past, order.position))
    }

    fn look_up(&mut self, order: Order) -> (Order, Prospect) {
        let next = self.prospects.range(order..).next();
        if let Some((_, known)) = next.filter(|(_, (start, _))| *start <= order) {
            return known.clone();
        }
        let (past, transaction) = (self.past, self.transaction(order));
        let (start, end, prospect) = match transaction.command_of(order.statement) {
            Some(command) => (
                transaction.order(*command.statements.start()),
                transaction.order(*command.statements.end()),
                rerun::check(past, command)
                    .map_or_else(|why| Prospect::Hindered(why.into()), |_| Prospect::Possible),
            ),
            None => (order, order, Prospect::NoCommand),
        };
        self.prospects.insert(end, (start, prospect.clone()));
        (start, prospect)
    }
}
