//! Unique and exclusion constraints, tested on the real index and on the rows in memory.
//!
//! Deferrable ones are left out.

use super::table::{LATEST, Table};
use crate::pg::backend::compat::{self, attributes};
use crate::pg::backend::memory::{self, pointers, take_oids};
use crate::pg::backend::quoting::c_string;
use crate::pg::backend::text::read_c_string;
use crate::pg::backend::value::layout;
use crate::pg::overlay::read::row::{Address, Row};
use crate::pg::overlay::read::rows::{FEW, Lookup, combine};
use crate::pg::overlay::read::stack::Contents;
use crate::pg::overlay::{fence, run, server};
use crate::pg::storage::tuple::{Slot, Tuple};
use crate::pg::{Lock, Oid, State, catalog, scratch};
use pgrx::pg_sys::{self, Datum};
use std::cell::OnceCell;
use std::ptr::null_mut;

const MOST_COLUMNS: usize = pg_sys::INDEX_MAX_KEYS as usize;

// The methods use the server's objects, which last until the run ends.
pub struct Key {
    index: pg_sys::Relation,
    info: *mut pg_sys::IndexInfo,
    /// For its expressions.
    state: *mut pg_sys::EState,
    columns: OnceCell<Vec<Column>>,
}

struct Column {
    type_oid: Oid,
    collation: Oid,
    /// The operator's function, which says whether two values clash.
    function: Oid,
    strategy: u16,
    hash: Option<Oid>,
}

/// A row's entry in an index.
#[derive(Clone, Copy)]
struct Entry {
    values: [Datum; MOST_COLUMNS],
    nulls: [bool; MOST_COLUMNS],
}

pub struct Clash<'a> {
    pub key: &'a Key,
    pub with: Address,
}

impl Key {
    pub fn all_of(table: &Table) -> Vec<Self> {
        // SAFETY: the table is open, and what is opened here is closed by the run's rollback.
        let open = || unsafe {
            let (mut keys, state) = (Vec::new(), pg_sys::CreateExecutorState());
            pg_sys::MakePerTupleExprContext(state);
            for index in take_oids(pg_sys::RelationGetIndexList(table.real)) {
                let index = pg_sys::index_open(index, Lock::AccessShare as i32);
                let form = &*(*index).rd_index;
                if form.indimmediate && form.indisready && (form.indisunique || form.indisexclusion)
                {
                    let info = pg_sys::BuildIndexInfo(index);
                    (*info).ii_PredicateState =
                        pg_sys::ExecPrepareQual((*info).ii_Predicate, state);
                    let columns = OnceCell::new();
                    keys.push(Self {
                        index,
                        info,
                        state,
                        columns,
                    });
                }
            }
            keys
        };
        run::with(|run| run.lasting(open))
    }

    pub fn oid(&self) -> Oid {
        // SAFETY: see the type.
        unsafe { (*self.index).rd_id }
    }

    fn is_exclusion(&self) -> bool {
        // SAFETY: see the type.
        unsafe { !(*self.info).ii_ExclusionOps.is_null() }
    }

    fn columns(&self, table: &Table) -> &[Column] {
        // SAFETY: see the type; the arrays have an entry for each key column.
        let describe = || unsafe {
            let info = self.info;
            let (operators, functions, strategies) = if self.is_exclusion() {
                let it = &*info;
                (
                    it.ii_ExclusionOps,
                    it.ii_ExclusionProcs,
                    it.ii_ExclusionStrats,
                )
            } else {
                pg_sys::BuildSpeculativeIndexInfo(self.index, info);
                let it = &*info;
                (it.ii_UniqueOps, it.ii_UniqueProcs, it.ii_UniqueStrats)
            };
            let mut expressions = pointers::<pg_sys::Node>((*info).ii_Expressions);
            let column = |at: usize| {
                let type_oid = match (*info).ii_IndexAttrNumbers[at] {
                    0 => pg_sys::exprType(expressions.next().expect("an expression")),
                    number => attributes(table.descriptor())[number as usize - 1].atttypid,
                };
                let (operator, mut hash) = (*operators.add(at), Oid::INVALID);
                let is_hashed = pg_sys::op_hashjoinable(operator, type_oid)
                    && pg_sys::get_op_hash_functions(operator, &raw mut hash, null_mut());
                Column {
                    type_oid,
                    collation: *(*self.index).rd_indcollation.add(at),
                    function: *functions.add(at),
                    strategy: *strategies.add(at),
                    hash: is_hashed.then_some(hash),
                }
            };
            (0..(*info).ii_NumIndexKeyAttrs as usize)
                .map(column)
                .collect()
        };
        (self.columns).get_or_init(|| run::with(|run| run.lasting(describe)))
    }

    /// `None` if the row can clash with no other.
    fn entry(&self, row: &Tuple) -> Option<Entry> {
        let mut entry = Entry {
            values: [Datum::null(); MOST_COLUMNS],
            nulls: [false; MOST_COLUMNS],
        };
        // SAFETY: see the type. Values are computed in the caller's memory, not in the state's.
        unsafe {
            let (info, context) = (self.info, (*self.state).es_per_tuple_exprcontext);
            (*context).ecxt_scantuple = row.0;
            (*context).ecxt_per_tuple_memory = memory::current();
            let predicate = (*info).ii_PredicateState;
            if !predicate.is_null() && server::evaluate(predicate, context)?.value() == 0 {
                return None;
            }
            let (values, nulls) = (entry.values.as_mut_ptr(), entry.nulls.as_mut_ptr());
            pg_sys::FormIndexDatum(info, row.0, self.state, values, nulls);
            let has_null = entry.nulls[..(*info).ii_NumIndexKeyAttrs as usize].contains(&true);
            (!has_null || (*info).ii_NullsNotDistinct).then_some(entry)
        }
    }

    /// Whether `row` has an entry that agrees with `entry` by `test` in each column.
    fn agrees(
        &self,
        table: &Table,
        row: &Tuple,
        entry: &Entry,
        test: impl Fn(&Column, Datum, Datum) -> bool,
    ) -> bool {
        let all = |own: Entry| {
            self.columns(table).iter().enumerate().all(|(at, column)| {
                match (own.nulls[at], entry.nulls[at]) {
                    (false, false) => test(column, own.values[at], entry.values[at]),
                    (a, b) => a == b,
                }
            })
        };
        scratch(|_| self.entry(row).is_some_and(all))
    }

    fn clashes(&self, table: &Table, row: &Tuple, entry: &Entry) -> bool {
        // SAFETY: the operator takes two values of the column's type.
        self.agrees(table, row, entry, |column, a, b| unsafe {
            pg_sys::OidFunctionCall2Coll(column.function, column.collation, a, b).value() != 0
        })
    }

    fn hash(&self, table: &Table, entry: &Entry) -> u32 {
        let hashes = self.columns(table).iter().enumerate().map(|(at, column)| {
            let function = column.hash.filter(|_| !entry.nulls[at]);
            // SAFETY: the function takes a value of the column's type.
            function.map_or(0, |function| unsafe {
                pg_sys::OidFunctionCall1Coll(function, column.collation, entry.values[at]).value()
            }) as u32
        });
        hashes.fold(0, combine)
    }

    /// A row that `row` clashes with. If it replaces `old` and keeps its entry, there is no new clash.
    pub fn clash(&self, table: &Table, row: &Tuple, old: Option<&Tuple>) -> Option<Clash<'_>> {
        let is_same = |column: &Column, a, b| {
            let (length, by_value, _) = layout(column.type_oid);
            // SAFETY: both values have that layout.
            unsafe { server::datumIsEqual(a, b, by_value, length.into()) }
        };
        let with = scratch(|_| {
            let entry = self.entry(row)?;
            if old.is_some_and(|old| self.agrees(table, old, &entry, is_same)) {
                return None;
            }
            self.among_real(table, &entry)
                .or_else(|| self.in_memory(table, &entry))
        })?;
        Some(Clash { key: self, with })
    }

    /// Whether a default fills one of its columns, as in a `serial` key, whose values do not clash.
    fn is_surrogate(&self, table: &Table) -> bool {
        // SAFETY: see the type; the numbers are those of the table's columns, or 0.
        unsafe {
            let (info, columns) = (&*self.info, attributes(table.descriptor()));
            let numbers = &info.ii_IndexAttrNumbers[..info.ii_NumIndexKeyAttrs as usize];
            let own = (numbers.iter()).filter_map(|it| columns.get((*it as usize).checked_sub(1)?));
            own.into_iter()
                .any(|it| it.atthasdef && it.attgenerated == 0 || it.attidentity != 0)
        }
    }

    fn among_real(&self, table: &Table, entry: &Entry) -> Option<Address> {
        if !table.is_tracked && !self.is_surrogate(table) {
            fence::refuse_untracked(table.oid);
        }
        let snapshot = table.snapshot().filter(|_| table.is_tracked)?;
        let columns = self.columns(table);
        // SAFETY: see the type; this is the search by which the server tests an exclusion constraint.
        unsafe {
            let mut keys = vec![pg_sys::ScanKeyData::default(); columns.len()];
            for (at, (key, column)) in keys.iter_mut().zip(columns).enumerate() {
                let if_null = (pg_sys::SK_ISNULL | pg_sys::SK_SEARCHNULL) as i32;
                pg_sys::ScanKeyEntryInitialize(
                    key,
                    if entry.nulls[at] { if_null } else { 0 },
                    at as i16 + 1,
                    column.strategy,
                    Oid::INVALID,
                    column.collation,
                    column.function,
                    entry.values[at],
                );
            }
            let slot = Slot::new(table.descriptor(), &raw const pg_sys::TTSOpsBufferHeapTuple);
            let count = keys.len() as i32;
            let scan = compat::begin_index_scan(table.real, self.index, snapshot, count);
            pg_sys::index_rescan(scan, keys.as_mut_ptr(), count, null_mut(), 0);
            let (mut found, forward) = (None, pg_sys::ScanDirection::ForwardScanDirection);
            while found.is_none() && pg_sys::index_getnext_slot(scan, forward, slot.0.0) {
                if table.shows(&slot.0, LATEST) && self.clashes(table, &slot.0, entry) {
                    found = Some(Address::of(slot.0.place().0));
                }
            }
            pg_sys::index_endscan(scan);
            found
        }
    }

    fn in_memory(&self, table: &Table, entry: &Entry) -> Option<Address> {
        if table.count() == 0 {
            return None;
        }
        // SAFETY: the table outlives the slot.
        let slot = unsafe { Slot::new(table.descriptor(), &raw const pg_sys::TTSOpsHeapTuple) };
        let view = |row: &Row| {
            // SAFETY: the row has the table's layout, and the slot does not take it over.
            unsafe { pg_sys::ExecStoreHeapTuple(row.tuple(), slot.0.0, false) };
            &slot.0
        };
        let rows = match table.count() {
            ..=FEW => table.rows(None, LATEST),
            _ => {
                let lookup = Lookup {
                    name: &[self.oid().to_u32()],
                    hash: &|row| scratch(|_| Some(self.hash(table, &self.entry(view(row))?))),
                    wanted: &[self.hash(table, entry)],
                };
                table.rows(Some(&lookup), LATEST)
            }
        };
        (rows.iter())
            .find(|(_, row)| self.clashes(table, view(row), entry))
            .map(|(address, _)| *address)
    }

    /// Raises the server's error for `row`, with the fields that a handler can ask for.
    pub fn raise_violation(&self, table: &Table, row: &Tuple) -> ! {
        let name = catalog::short_name(self.oid());
        let (state, message) = match self.is_exclusion() {
            true => (
                State::ERRCODE_EXCLUSION_VIOLATION,
                format!("conflicting key value violates exclusion constraint \"{name}\""),
            ),
            false => (
                State::ERRCODE_UNIQUE_VIOLATION,
                format!("duplicate key value violates unique constraint \"{name}\""),
            ),
        };
        // SAFETY: see the type; the server copies the strings.
        unsafe {
            let mut entry = self.entry(row).expect("an entry that clashed");
            let (values, nulls) = (entry.values.as_mut_ptr(), entry.nulls.as_mut_ptr());
            let detail = read_c_string(pg_sys::BuildIndexValueDescription(
                self.index, values, nulls,
            ))
            .filter(|_| !self.is_exclusion())
            .map_or(null_mut(), |key| {
                c_string(&format!("Key {key} already exists."))
            });
            let mut error = pg_sys::ErrorData {
                elevel: pg_sys::PGERROR as i32,
                sqlerrcode: state as i32,
                message: c_string(&message),
                detail,
                schema_name: pg_sys::get_namespace_name(pg_sys::get_rel_namespace(table.oid)),
                table_name: pg_sys::get_rel_name(table.oid),
                constraint_name: c_string(&name),
                ..Default::default()
            };
            pg_sys::ThrowErrorData(&raw mut error);
        }
        unreachable!("an error returned to its caller")
    }
}
