//! Look-ups of transactions.

use crate::history::directory::Fingerprint;
use crate::history::record::UNCOMMITTED;
use crate::history::{BEGINNING, Header, Part, Reader, header};
use crate::pg::storage::heap::Bound;
use crate::pg::storage::tuple::Tuple;
use upprov_algebra::Var;

const CACHED_POSITIONS: usize = 100_000;

impl Reader {
    /// Spares later look-ups of that transaction the directory.
    pub fn note_position(&self, transaction: i64, position: i64) {
        let mut positions = self.positions.borrow_mut();
        if positions.len() > CACHED_POSITIONS {
            positions.clear();
        }
        positions.insert(transaction, position);
    }

    /// [`UNCOMMITTED`] for the current transaction, and for one that history does not hold.
    pub(super) fn position_of(&self, id: i64) -> i64 {
        if let Some(known) = self.positions.borrow().get(&id) {
            return *known;
        }
        let is_its = |position: &i64| {
            let mut headers = self.by_position.borrow_mut();
            let part = headers.first([Bound::Equal(*position)], header::part_of);
            part.is_some_and(|part| part.transaction == id)
        };
        let candidates = self.search(Fingerprint::of_transaction(id), BEGINNING);
        let position = candidates.into_iter().find(is_its).unwrap_or(UNCOMMITTED);
        self.note_position(id, position);
        position
    }

    /// Shows `visit` the parts of the transaction at `position`, while it asks for more.
    pub(super) fn each_header_at(&self, position: i64, visit: impl FnMut(&Tuple) -> bool) {
        self.by_position
            .borrow_mut()
            .forwards_while([Bound::Equal(position)], visit);
    }

    fn parts(&self, id: i64, is_wanted: impl Fn(Part) -> bool) -> Vec<Header> {
        let is_wanted = |part: Part| part.transaction == id && is_wanted(part);
        let own = self.own_headers.iter().filter(|own| is_wanted(own.part));
        let mut headers: Vec<Header> = own.cloned().collect();
        if headers.is_empty() {
            self.each_header_at(self.position_of(id), |row| {
                headers.extend(is_wanted(header::part_of(row)).then(|| Header::read(row)));
                true
            });
        }
        headers
    }

    pub fn transaction(&self, id: i64) -> Vec<Header> {
        self.parts(id, |_| true)
    }

    /// The parts of the transaction at `position`.
    pub fn headers_at(&self, position: i64) -> Vec<Header> {
        if position == UNCOMMITTED {
            return self.own_headers.clone();
        }
        let mut headers = Vec::new();
        self.each_header_at(position, |row| {
            headers.push(self.read_header(row));
            true
        });
        headers
    }

    pub fn header(&self, part: Part) -> Option<Header> {
        self.parts(part.transaction, |found| found == part).pop()
    }

    pub fn variable(&self, part: Part) -> Var {
        self.header(part)
            .map_or(Var::Tx(part.transaction as u64), |header| header.variable())
    }

    pub fn name(&self, part: Part) -> String {
        self.variable(part).name()
    }

    pub fn labelled(&self, label: &str) -> Vec<Header> {
        let has_label = |own: &&Header| own.origin.label.as_deref() == Some(label);
        let mut headers: Vec<Header> = self.own_headers.iter().filter(has_label).cloned().collect();
        self.transactions
            .cursor(&[header::LABEL], &self.snapshot)
            .each([Bound::EqualText(label)], |row| {
                headers.push(self.read_header(row));
            });
        headers
    }

    /// Shows `visit` every header from position `from` on, in no order.
    pub fn each_header(&self, from: i64, mut visit: impl FnMut(&Header)) {
        self.own_headers.iter().for_each(&mut visit);
        self.transactions
            .cursor(&[header::POSITION], &self.snapshot)
            .each([Bound::AtLeast(from)], |row| visit(&self.read_header(row)));
    }

    fn read_header(&self, row: &Tuple) -> Header {
        let header = Header::read(row);
        self.note_position(header.part.transaction, header.position);
        header
    }
}
