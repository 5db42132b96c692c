//! The history of all tracked tables under one snapshot, and who may read it.

use super::partitions;
use crate::history::choices::{self, Choice};
use crate::history::context::Context;
use crate::history::definition::Definition;
use crate::history::inputs::{Inputs, RowLabels};
use crate::history::reader::Record;
use crate::history::record::StoredChange;
use crate::history::undos::{Subject, Undone};
use crate::history::{Order, Part, Reader, Shape, Table, TableId, clock, filing};
use crate::pg::catalog;
use crate::pg::catalog::session::{self, Privilege};
use crate::pg::overlay::Sandbox;
use crate::pg::overlay::visit::RealWorld;
use crate::pg::{Error, Lock, Oid, Relation, Snapshot, State};
use crate::table::live_rows::Finder;
use crate::table::{TrackedTable, scan};
use rustc_hash::FxHashMap;
use std::any::Any;
use std::cell::{OnceCell, RefCell, RefMut};
use std::rc::Rc;
use upprov_algebra::Var;

pub struct Undo {
    pub by: Part,
    pub order: Order,
    pub subjects: Vec<Subject>,
    pub choices: Vec<Rc<Choice>>,
}

impl Undo {
    /// It then also bears on the rows of every undo before it.
    pub fn ignores_write_backs(&self) -> bool {
        (self.choices.iter()).any(|own| **own == Choice::IgnoringWriteBacks)
    }

    /// Its subjects, and the transactions of which it left out some statements.
    pub fn concerned(&self) -> impl Iterator<Item = Subject> {
        let spans = self.choices.iter().filter_map(|choice| choice.span());
        (self.subjects.iter().copied())
            .chain(spans.map(|span| Subject::Transaction(span.first_part())))
    }
}

pub struct HistorySnapshot {
    pub reader: Rc<Reader>,
    /// Without their columns, which need a lock.
    pub tables: Vec<Table>,
    labels: RefCell<RowLabels>,
    undos: OnceCell<Vec<Undo>>,
    contexts: RefCell<FxHashMap<i64, Option<Rc<Context>>>>,
    caches: RefCell<Vec<Rc<dyn Any>>>,
    sandbox: RefCell<Option<Rc<Sandbox>>>,
    /// History leads to the real tables, whatever world the session has entered.
    _real: RealWorld,
}

/// History shows whole rows, so it takes the right to select every column of every row.
pub fn may_read(relation: Oid) -> bool {
    session::may_select_all(relation) && !session::row_security_applies(relation)
}

pub fn may_write(relation: Oid) -> bool {
    [Privilege::Insert, Privilege::Update, Privilege::Delete]
        .into_iter()
        .any(|privilege| session::may_on_any_column(privilege, relation))
}

pub fn require_reader(relation: Oid) {
    if !may_read(relation) {
        refuse_reader(relation);
    }
}

pub fn refuse_reader(relation: Oid) -> ! {
    let table = catalog::short_name(relation);
    Error::new(
        State::ERRCODE_INSUFFICIENT_PRIVILEGE,
        format!("permission denied for the history of table {table}"),
    )
    .hint(
        "Reading history needs SELECT on every column, \
             and that row security does not apply to you.",
    )
    .raise()
}

/// Locks a tracked table and describes it.
pub fn tracked(relation: Oid, lock: Lock) -> Rc<TrackedTable> {
    let opened = Relation::open(relation, lock);
    let root = catalog::partition_root(relation);
    let tracked = TrackedTable::of(relation).or_else(|| {
        Some(Rc::new(TrackedTable::new(
            Rc::new(Table::load(root)?),
            &opened,
        )))
    });
    let (problem, hint) = match tracked {
        Some(tracked) if root == relation => return tracked,
        Some(_) => (
            "is a partition of a tracked table",
            format!("Use its root, {}.", catalog::short_name(root)),
        ),
        None => ("is not tracked", "Start tracking with prov_track.".into()),
    };
    Error::new(
        State::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
        format!("table \"{}\" {problem}", opened.name()),
    )
    .hint(hint)
    .raise()
}

impl HistorySnapshot {
    pub fn new(snapshot: Snapshot) -> Self {
        Self {
            _real: RealWorld::default(),
            labels: RowLabels::open(&snapshot, Lock::AccessShare).into(),
            reader: Rc::new(partitions::reader(snapshot).with_live_rows(Finder::default())),
            tables: Table::list(),
            undos: OnceCell::new(),
            contexts: RefCell::default(),
            caches: RefCell::default(),
            sandbox: RefCell::default(),
        }
    }

    /// Opens history for a question about one table.
    pub fn about(relation: Oid) -> (Self, Rc<TrackedTable>) {
        // A partition leaves under a lock on its parent alone.
        let snapshot = Snapshot::after_locking(catalog::lock_tree(relation, Lock::AccessShare));
        let tracked = tracked(relation, Lock::AccessShare);
        require_reader(relation);
        // Refuses a snapshot from before the table was tracked.
        Inputs::load(&tracked.table, &snapshot);
        (Self::new(snapshot), tracked)
    }

    pub fn snapshot(&self) -> &Snapshot {
        &self.reader.snapshot
    }

    /// Opened on first use. There can be only one in a backend.
    pub fn sandbox(&self) -> Rc<Sandbox> {
        let open = || Rc::new(Sandbox::open(self.snapshot()));
        Rc::clone(self.sandbox.borrow_mut().get_or_insert_with(open))
    }

    pub fn close_sandbox(&self) {
        self.sandbox.take();
    }

    /// The definition of that number, if it is a context.
    pub fn context(&self, id: i64) -> Option<Rc<Context>> {
        let mut known = self.contexts.borrow_mut();
        (known
            .entry(id)
            .or_insert_with(|| Context::find(id).map(Rc::new)))
        .clone()
    }

    /// Gives a context that is no definition a number, for as long as this lasts.
    pub fn add_context(&self, context: Rc<Context>) -> i64 {
        let mut known = self.contexts.borrow_mut();
        let id = -1 - known.len() as i64;
        known.insert(id, Some(context));
        id
    }

    /// The one `T` that lasts as long as this does.
    pub fn cache<T: Default + 'static>(&self) -> Rc<T> {
        let mut caches = self.caches.borrow_mut();
        let known = caches.iter().find_map(|it| Rc::clone(it).downcast().ok());
        known.unwrap_or_else(|| {
            let new = Rc::<T>::default();
            caches.push(Rc::clone(&new) as _);
            new
        })
    }

    pub fn table(&self, id: TableId) -> Option<&Table> {
        self.tables.iter().find(|table| table.id == id)
    }

    pub fn table_name(&self, id: TableId) -> String {
        self.table(id).map(Table::name).unwrap_or_default()
    }

    pub fn may_read(&self, id: TableId) -> bool {
        self.table(id).is_some_and(|table| may_read(table.relation))
    }

    pub fn tracked(&self, id: TableId) -> Rc<TrackedTable> {
        tracked(
            self.table(id).map_or(Oid::INVALID, |table| table.relation),
            Lock::AccessShare,
        )
    }

    /// The changes of a record of a tracked table, each with its row and the version that it makes.
    pub fn changes<'a>(&self, record: &'a Record) -> Vec<StoredChange<'a>> {
        let stored: Vec<_> = record.body().changes().collect();
        match stored.first().filter(|first| filing::is_slot(first.row)) {
            Some(_) => self
                .reader
                .changes(&self.tracked(record.table).table, record)
                .collect(),
            None => stored,
        }
    }

    pub fn inputs(&self, id: TableId) -> Option<Inputs> {
        Inputs::find(id, self.snapshot())
    }

    /// Whether the table's history still holds what was committed at `position`.
    pub fn keeps(&self, id: TableId, position: i64) -> bool {
        self.inputs(id)
            .is_some_and(|inputs| position >= inputs.since)
    }

    pub fn has_forgotten(&self, id: TableId) -> bool {
        self.inputs(id).is_some_and(|inputs| inputs.forgot)
    }

    /// The tables whose history was forgotten past `position`, and up to where.
    pub fn forgotten_after(&self, position: i64) -> impl Iterator<Item = (TableId, i64)> {
        let starts = Inputs::all(self.snapshot()).into_iter();
        starts
            .filter(move |(_, inputs)| inputs.forgot && inputs.since > position)
            .map(|(table, inputs)| (table, inputs.since))
    }

    pub fn labels(&self) -> RefMut<'_, RowLabels> {
        self.labels.borrow_mut()
    }

    pub fn row_variable(&self, row: u64) -> Var {
        self.labels().label_of(row).map_or(Var::Row(row), Var::Name)
    }

    /// Every undo, oldest first.
    pub fn undos(&self) -> &[Undo] {
        self.undos.get_or_init(|| {
            let mut all = Undone::load_all(self.snapshot());
            all.sort_unstable_by_key(|undone| (undone.by, undone.statement, undone.subject));
            let group = |same: &[Undone]| {
                let header = self.reader.header(same[0].by)?;
                let choices = match same[0].subject {
                    None => choices::load(&self.reader, &header, same[0].statement),
                    Some(_) => Vec::new(),
                };
                let order = Order {
                    position: header.position,
                    statement: same[0].statement,
                };
                Some(Undo {
                    by: same[0].by,
                    order,
                    subjects: same.iter().filter_map(|undone| undone.subject).collect(),
                    choices: choices.into_iter().map(Rc::new).collect(),
                })
            };
            let mut undos: Vec<Undo> = all
                .chunk_by(|a, b| (a.by, a.statement) == (b.by, b.statement))
                .filter_map(group)
                .collect();
            undos.sort_by_key(|undo| undo.order);
            undos
        })
    }

    /// The table of a row that exists, or that history remembers.
    pub fn table_of_row(&self, row: u64) -> Option<TableId> {
        if filing::is_computed(row) {
            let tracked = self.tracked(self.reader.table_of(row)?);
            let exists = self.reader.last_of(&tracked.table, row).is_some()
                || scan::find(&tracked, &self.reader, row).is_some();
            return exists.then_some(tracked.table.id);
        }
        if row == 0 || row > clock::last_row() {
            return None;
        }
        if let Some(table) = self.reader.table_of(row) {
            return Some(table);
        }
        let first_in = self
            .tables
            .iter()
            .find(|table| table.first_rows.contains(&row))
            .map(|table| table.id);
        let has_moved = |table| (Shape::all_of(table).iter()).any(|(_, shape)| shape.moves_rows);
        let is_vague = |table| self.has_forgotten(table) || has_moved(table);
        if let Some(table) = first_in.filter(|table| !is_vague(*table)) {
            return Some(table);
        }
        // Forgetting, or a partition, leaves no record of where a row came or went.
        let mut candidates = self
            .tables
            .iter()
            .map(|table| table.id)
            .filter(|table| first_in.is_none_or(|first| first == *table));
        candidates.find(|table| {
            is_vague(*table) && scan::find(&self.tracked(*table), &self.reader, row).is_some()
        })
    }
}
