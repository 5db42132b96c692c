//! What the tests of keys on the way have in common.

use super::later::Later;
use super::versions::View;
use crate::history::{Order, Part};
use crate::pg::Oid;
use crate::pg::storage::keys::Demand;
use crate::pg::storage::tuple::Tuple;
use crate::what_if::caveat::Kind;
use crate::what_if::passage;

/// A statement that would have failed.
pub struct Failure {
    pub order: Order,
    pub part: Part,
    /// Those that clash, or the child. One of a table without history is not known.
    pub rows: Vec<u64>,
    pub key: String,
}

impl Failure {
    /// From a result that begins with the statement and the key.
    pub fn read(result: &Tuple, rows: impl IntoIterator<Item = u64>) -> Self {
        let (order, part) = result.get(1).with_bytes(passage::read_statement);
        Self {
            order,
            part,
            rows: rows.into_iter().collect(),
            key: result.get(2).as_text(),
        }
    }
}

/// Takes a failure, and says whether it wants more.
pub type Report<'a> = &'a mut dyn FnMut(Failure) -> bool;

/// Runs the queries of a test. It reads no history, so it can run in a subtransaction.
pub type Search<'a> = Box<dyn Fn(Report) + 'a>;

type Prepare = dyn for<'a> Fn(&'a Later, View) -> Search<'a>;
type Describe = dyn Fn(&Later, &Failure) -> String;

/// One demand of a key on the statements of one table.
pub struct Test {
    pub kind: Kind,
    /// As a violation names it.
    pub constraint: String,
    /// Those of its caveats.
    pub relation: Oid,
    pub referenced: Option<Oid>,
    /// The index or the foreign key.
    pub oid: Oid,
    pub demand: Demand,
    /// The table or partition whose writes it tests.
    pub written: Oid,
    pub prepare: Box<Prepare>,
    pub describe: Box<Describe>,
}
