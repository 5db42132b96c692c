//! How doubt spreads from table to table: through triggers, functions and cascades.

use super::caveat::{Caveat, Caveats, Kind, LISTED};
use super::commands::Commands;
use super::excluded;
use super::taint::Taint;
use crate::history::definition::Definition;
use crate::history::flow::{NO_TABLE, Untracked};
use crate::history::{Order, Part, Shape, TableId, key};
use crate::past::snapshot::HistorySnapshot;
use crate::past::statements;
use crate::pg::storage::spi::Query;
use crate::pg::{Lock, Oid, Relation, catalog};
use crate::replay::choices::Choices;
use crate::replay::watcher::Step;
use crate::table::TrackedTable;
use crate::table::triggers::is_users;
use rustc_hash::FxHashMap;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

/// How much of a statement a caveat quotes.
const SHOWN_CHARACTERS: usize = 200;

const CASCADES: &str = "
    WITH RECURSIVE reached(relation, start) AS (
        SELECT $1, true
        UNION
        SELECT coalesce(pg_partition_root(c.conrelid)::oid, c.conrelid), false
        FROM reached r JOIN pg_constraint c
          ON coalesce(pg_partition_root(c.confrelid)::oid, c.confrelid) = r.relation
        WHERE c.contype = 'f'
          AND (c.confdeltype IN ('c', 'n', 'd') OR c.confupdtype IN ('c', 'n', 'd')))
    SELECT relation FROM reached WHERE NOT start";

/// Describes what a statement did, as the end of a sentence that starts with "it".
type What<'a> = &'a dyn Fn() -> String;

pub struct Spread<'a> {
    pub past: &'a HistorySnapshot,
    choices: &'a Choices,
    pub caveats: Caveats,
    pub taint: Taint,
    pub commands: Commands<'a>,
    /// Of the commands that would have failed. The constraints' own caveats say more, and go first.
    pub failures: Vec<Caveat>,
    /// The tables that may be wrong in rows that are not known.
    uncertain: BTreeMap<TableId, Order>,
    /// Those that have a caveat which says so.
    warned: BTreeSet<TableId>,
    /// Those that have a caveat about history that is gone.
    incomplete: BTreeSet<TableId>,
    reactions: FxHashMap<TableId, Reaction>,
    cascades: FxHashMap<TableId, Rc<[Oid]>>,
    reads_excluded: FxHashMap<TableId, bool>,
    is_spreading: bool,
    /// Those that have a caveat about a failed command.
    failed_tables: BTreeSet<TableId>,
    /// The last statement whose transaction was doubted, which it is for row after row.
    failed: Option<Order>,
    texts: statements::Texts,
}

/// What a change to a table can set off.
#[derive(Clone, Copy, PartialEq)]
enum Reaction {
    Nothing,
    Cascade,
    /// It may write any table, so this covers cascades too.
    UserCode,
}

fn reaction(table: TableId) -> Reaction {
    let shapes = Shape::all_of(table);
    if shapes
        .iter()
        .any(|(_, shape)| shape.runs_user_code || shape.is_counted)
    {
        Reaction::UserCode
    } else if shapes.iter().any(|(_, shape)| !shape.cascading.is_empty()) {
        Reaction::Cascade
    } else {
        Reaction::Nothing
    }
}

/// Whether a change to the table can set off triggers or cascades.
pub fn has_reaction(table: TableId) -> bool {
    let shapes = Shape::all_of(table);
    (shapes.iter()).any(|(_, shape)| shape.runs_user_code || !shape.cascading.is_empty())
}

/// Whether a difference in `table` after position `from` can matter to another table.
pub fn can_spread(past: &HistorySnapshot, table: TableId, from: i64) -> bool {
    // A re-run can fail by itself, which concerns all the tables of its transaction.
    let may_fail = |shape: &Shape| shape.may_fail || !shape.is_exact() && !shape.may_hold_secrets;
    reaction(table) != Reaction::Nothing
        || Shape::all_of(table)
            .iter()
            .any(|(_, shape)| may_fail(shape))
        || !past.reader.with_key(key::of_reads(table), from).is_empty()
}

impl<'a> Spread<'a> {
    pub fn new(past: &'a HistorySnapshot, is_first_pass: bool, choices: &'a Choices) -> Self {
        Self {
            past,
            choices,
            caveats: Caveats::default(),
            taint: Taint::default(),
            commands: Commands::new(past, is_first_pass),
            failures: Vec::new(),
            warned: BTreeSet::new(),
            incomplete: BTreeSet::new(),
            uncertain: BTreeMap::new(),
            reactions: FxHashMap::default(),
            cascades: FxHashMap::default(),
            reads_excluded: FxHashMap::default(),
            is_spreading: false,
            failed_tables: BTreeSet::new(),
            failed: None,
            texts: statements::Texts::default(),
        }
    }

    /// A statement on table `source` casts doubt on `table`. Where it only spreads doubt, one
    /// caveat for a table is enough.
    pub fn doubt(&mut self, kind: Kind, table: TableId, source: TableId, step: Step, what: What) {
        let past = self.past;
        let Some(relation) = past.table(table).map(|table| table.relation) else {
            return;
        };
        if self.choices.kept_until(table) == Some(Order::END) {
            return;
        }
        let leaves_uncertain = matches!(kind, Kind::ByEffect | Kind::Incomplete);
        let is_first = leaves_uncertain && self.warned.insert(table);
        if is_first || table == source && !self.is_spreading {
            let command = self.commands.start_of(step.order);
            let why = self.commands.hindrance(step.order);
            let why = why.filter(|_| kind == Kind::ByEffect && !self.is_spreading);
            self.caveats.add_once(kind, relation, command, || {
                let Some((name, statement)) = describe(past, &mut self.texts, source, step) else {
                    let detail = "a statement on a table that you may not read \
                                  could have changed this one differently";
                    return (None, detail.into());
                };
                let why = why.map(|why| format!(". Its command cannot be run again: it {why}"));
                let detail = format!("{statement} {}{}", what(), why.unwrap_or_default());
                (Some(name), detail)
            });
        }
        if leaves_uncertain {
            self.make_uncertain(table, step);
        }
    }

    /// The two worlds differ in this step's assignment to an excluded column. That matters to other
    /// rows only if something reads the column.
    pub fn excluded(&mut self, tracked: &TrackedTable, column: usize, step: Step) {
        let (past, table, relation) = (self.past, tracked.table.id, tracked.relation);
        let what = || {
            format!(
                "assigns otherwise in that world to excluded column \"{}\" of row#{}, \
                 which keeps today's value",
                tracked.table.name_of(column).unwrap_or_default(),
                step.row
            )
        };
        let is_read = || excluded::may_decide_writes(tracked);
        if *self.reads_excluded.entry(table).or_insert_with(is_read) {
            return self.doubt(Kind::Incomplete, table, table, step, &what);
        }
        self.taint.add_column(table, column, step.order);
        self.caveats
            .add_once(Kind::Incomplete, relation, step.order, || {
                let (name, statement) = describe(past, &mut self.texts, table, step).unzip();
                let statement = statement.unwrap_or("a statement".into());
                (name, format!("{statement} {}", what()))
            });
    }

    /// Runs `body` for doubt that only follows from another caveat.
    pub fn spreading(&mut self, body: impl FnOnce(&mut Self)) {
        let before = std::mem::replace(&mut self.is_spreading, true);
        body(self);
        self.is_spreading = before;
    }

    /// The command that begins with a statement on `source` would have failed, and taken with it all
    /// that its transaction did to `tables`.
    pub fn failure(
        &mut self,
        kind: Kind,
        source: TableId,
        tables: &[TableId],
        step: Step,
        message: &str,
    ) {
        let past = self.past;
        self.caveats.failed.insert(step.part);
        let (name, statement) = describe(past, &mut self.texts, source, step).unzip();
        let statement = statement.unwrap_or("a statement".into());
        let detail = format!("{statement} would have failed: {message}");
        for table in tables.iter().filter_map(|table| past.table(*table)) {
            let is_first = self.failed_tables.insert(table.id);
            if is_first || table.id == source && self.failures.len() < LISTED {
                let caveat = Caveat::new(kind, Some(table.relation), name.clone(), detail.clone());
                self.failures.push(caveat);
            }
        }
    }

    /// The SQL that an undo put in place of a command would have failed, or cannot be run again.
    pub fn script(&mut self, kind: Kind, tables: &BTreeSet<TableId>, step: Step, detail: &str) {
        let past = self.past;
        let has_failed = !matches!(kind, Kind::ByEffect | Kind::Incomplete);
        (self.caveats.failed).extend(has_failed.then_some(step.part));
        for table in tables.iter().filter_map(|table| past.table(*table)) {
            let name = Some(past.reader.name(step.part));
            self.caveats
                .add(Caveat::new(kind, Some(table.relation), name, detail.into()));
            if kind == Kind::ByEffect {
                self.warned.insert(table.id);
                self.make_uncertain(table.id, step);
            }
        }
    }

    /// Whether the table may be wrong, in rows that are not known, before `order`.
    pub fn is_uncertain(&self, table: TableId, order: Order) -> bool {
        self.uncertain.get(&table).is_some_and(|from| *from < order)
    }

    /// For a table that may be wrong from some moment on, through no statement that can be named.
    pub fn assume_uncertain(&mut self, table: TableId, order: Order) {
        let part = Part::NOBODY;
        self.make_uncertain(
            table,
            Step {
                order,
                part,
                row: 0,
            },
        );
    }

    /// History no longer tells what happened to `table`, or else to any.
    pub fn incomplete(&mut self, table: Option<TableId>, from: Order, detail: &str) {
        let tables = self.past.tables.iter();
        for own in tables.filter(|own| table.is_none_or(|table| table == own.id)) {
            if self.incomplete.insert(own.id) {
                let caveat = Caveat::new(Kind::Incomplete, Some(own.relation), None, detail.into());
                self.caveats.add(caveat);
            }
            self.assume_uncertain(own.id, from);
        }
    }

    /// A table without history, or any, may have received a value that differs.
    pub fn untracked(&mut self, table: Option<&Untracked>, from: Order) {
        let (past, revision) = (self.past, self.taint.revision);
        self.taint.add_untracked(table, from);
        let Some(table) = table.filter(|_| self.taint.revision != revision) else {
            return;
        };
        for own in &past.tables {
            if !past.keeps(own.id, from.position) && table.may_be(&Untracked::of(own.relation)) {
                let detail = "it may have received a value that differs before it was tracked";
                self.incomplete(Some(own.id), from, detail);
            }
        }
    }

    /// Any later statement on the table may then have fired its triggers and cascades differently.
    fn make_uncertain(&mut self, table: TableId, step: Step) {
        self.taint.add_rows(table, step.order);
        if self
            .uncertain
            .get(&table)
            .is_none_or(|known| step.order < *known)
        {
            self.uncertain.insert(table, step.order);
            self.taint.changed(table, step.order);
            let past = self.past;
            let what = || {
                format!(
                    "leaves table {} uncertain, whose triggers or foreign keys write others",
                    past.table_name(table)
                )
            };
            match *self
                .reactions
                .entry(table)
                .or_insert_with(|| reaction(table))
            {
                Reaction::UserCode => self.spreading(|own| own.user_code(table, step, &what)),
                Reaction::Cascade => self.spreading(|own| own.cascade(table, step, &what)),
                Reaction::Nothing => {}
            }
        }
    }

    pub fn user_code(&mut self, source: TableId, step: Step, what: What) {
        self.doubt(Kind::ByEffect, source, source, step, what);
        for table in &self.past.tables {
            self.doubt(Kind::ByEffect, table.id, source, step, what);
        }
    }

    /// An error would have rolled back all that the statement's transaction wrote.
    pub fn transaction(&mut self, source: TableId, step: Step, what: What) {
        if self.failed.replace(step.order) == Some(step.order) {
            return;
        }
        let parts = self.past.reader.transaction(step.part.transaction);
        for table in parts.iter().flat_map(|header| &header.tables) {
            self.doubt(Kind::ByEffect, *table, source, step, what);
        }
    }

    pub fn cascade(&mut self, source: TableId, step: Step, what: What) {
        let past = self.past;
        let targets = Rc::clone(
            self.cascades
                .entry(source)
                .or_insert_with(|| cascade_targets(past, source)),
        );
        for relation in targets.iter() {
            match past.tables.iter().find(|table| table.relation == *relation) {
                Some(table) => self.doubt(Kind::ByEffect, table.id, source, step, what),
                None => self.untracked(Some(&Untracked::of(*relation)), step.order),
            }
        }
    }
}

/// The name of a statement's transaction, and the start of a sentence about it, if the caller may see those.
fn describe(
    past: &HistorySnapshot,
    texts: &mut statements::Texts,
    table: TableId,
    step: Step,
) -> Option<(String, String)> {
    if table != NO_TABLE && !past.may_read(table) {
        return None;
    }
    let statement = match texts.get(past, step.part, step.order.statement) {
        Some(sql) => format!(
            "statement \"{}\"",
            statements::shortened(&sql, SHOWN_CHARACTERS)
        ),
        None if table == NO_TABLE => "a command that wrote no tracked table".into(),
        None => "a statement".into(),
    };
    Some((past.reader.name(step.part), statement))
}

/// The tables that a cascade from `source` can write.
fn cascade_targets(past: &HistorySnapshot, source: TableId) -> Rc<[Oid]> {
    let start = past
        .table(source)
        .map_or(Oid::INVALID, |table| table.relation);
    let reached = past.snapshot().run(|| {
        Query::new(CASCADES)
            .oid(start)
            .collect(|row| row.get(1).as_oid())
    });
    let members = reached
        .iter()
        .flat_map(|relation| catalog::family(*relation, Lock::AccessShare));
    let fires_triggers = members
        .filter_map(|member| Relation::try_open(member, Lock::AccessShare))
        .any(|member| member.triggers().iter().any(is_users));
    // With no such key left, where the cascade went is no longer known.
    if reached.is_empty() || fires_triggers {
        past.tables.iter().map(|table| table.relation).collect()
    } else {
        reached.into()
    }
}
