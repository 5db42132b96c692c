//! What a run is asked to do, and why it may not get done.

use super::read::layer::Layer;
use super::read::row::Row;
use super::read::stack::Identify;
use super::timing::{Deferrable, Timing};
use crate::pg::storage::tuple::Tuple;
use crate::pg::{Memory, Oid, State, Value};
use rustc_hash::FxHashMap;
use std::rc::Rc;

/// What a run sees of a table.
#[derive(Clone)]
pub enum View {
    /// The real rows under `layers`, lowest first. `identify` is called once for each partition
    /// that a run meets, and must run no query.
    Tracked {
        layers: Vec<Rc<Layer>>,
        identify: Rc<dyn Fn(Oid) -> Identify>,
    },
    /// Writes are dropped, and tested neither against real rows nor by the table's own foreign
    /// keys. Only another table's foreign key may read it.
    Untracked,
}

/// A table's root, a view, or a function that is not built in; or a way in which a query writes one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Met {
    Relation(Oid),
    Function(Oid),
    Inserted(Oid),
    Updated(Oid),
    Deleted(Oid),
}

#[derive(Clone, Copy)]
pub enum Work<'a> {
    Sql {
        text: &'a str,
        parameters: &'a [(Oid, Value<'a>)],
    },
    /// Fires these, and any that they defer in turn.
    Deferred(&'a [Deferred]),
    /// Code of upprov's that calls a user's functions itself, and writes nothing.
    Call(&'a dyn Fn()),
}

/// A source of values that differ from one run to the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Draw {
    Sequence(Oid),
    Function(Oid),
}

/// A fact about the session, such as `txid_current()`, is drawn once in a run. NULL is not drawn.
#[derive(Clone, Debug)]
pub struct Drawn {
    pub source: Draw,
    /// As the `Codec` of the function's result type writes it, or that of `bigint`.
    pub value: Vec<u8>,
}

/// Has the last word on what a run writes.
pub trait Forcing {
    /// What to store in a table or partition, in place of a new row or of the first change to an `old` one.
    fn row<'m>(&self, memory: Memory<'m>, leaf: Oid, old: Option<u64>) -> Option<Vec<Value<'m>>>;
}

/// An update of a row, as no trigger has seen it yet.
pub struct Assignment<'a> {
    /// The table or partition whose layout both versions have.
    pub leaf: Oid,
    /// `None` if the run has inserted it.
    pub row: Option<u64>,
    /// Those that the statement sets, and some generated ones.
    pub columns: &'a [i16],
    pub old: &'a Tuple,
    pub new: &'a Tuple,
}

#[derive(Clone, Copy)]
pub struct Assignments<'a> {
    /// The roots of the tables whose updates are to be shown.
    pub tables: &'a [Oid],
    /// Returns the columns that are to keep their old values after all. It must run no query.
    pub amend: &'a dyn Fn(&Assignment) -> Vec<i16>,
}

pub struct Job<'a> {
    pub work: Work<'a>,
    /// `current_user`. The run is security-restricted.
    pub role: Oid,
    pub session_role: Oid,
    pub settings: &'a [(String, String)],
    /// When the transaction and the statement started.
    pub clock: [i64; 2],
    pub timing: &'a Timing,
    /// The events that earlier runs left. Only a job that is given them may run `SET CONSTRAINTS`.
    pub pending: Option<&'a [Deferred]>,
    /// By their roots.
    pub tables: &'a FxHashMap<Oid, View>,
    /// A pure look-up, asked before an object's code runs. It may be asked about functions that
    /// only earlier runs met.
    pub admits: &'a dyn Fn(Met) -> bool,
    /// The value of a source's n-th draw in this run, from 0. For `None` a fresh one is made up.
    pub given: &'a dyn Fn(Draw, usize) -> Option<Vec<u8>>,
    pub forcing: Option<&'a dyn Forcing>,
    pub assignments: Option<Assignments<'a>>,
    /// For the rows that the run writes.
    pub most_bytes: usize,
}

/// An event of a user's deferred trigger. It outlives its run.
#[derive(Clone)]
pub struct Deferred {
    pub(super) trigger: Oid,
    pub(super) deferrable: Deferrable,
    pub(super) event: u32,
    pub(super) role: Oid,
    /// The new row of an insertion, and otherwise the old.
    pub(super) row: Rc<Row>,
    pub(super) updated: Option<Rc<Row>>,
}

impl Deferred {
    pub fn bytes(&self) -> usize {
        self.row.bytes() + self.updated.as_ref().map_or(0, |row| row.bytes())
    }
}

#[derive(Debug)]
pub enum Stop {
    /// The job does not list the table with this root.
    Needs(Oid),
    /// The job does not admit this.
    Unknown(Met),
    /// The end of a sentence that begins with "it".
    Refused(String),
    TooLarge,
    Failed {
        state: State,
        message: String,
    },
}
