//! The order of an index scan, which rows in memory must take their places in.

use crate::pg::Oid;
use crate::pg::backend::error::check_interrupts;
use crate::pg::backend::memory::{cells, pointers};
use crate::pg::overlay::server;
use crate::pg::storage::tuple::Tuple;
use pgrx::pg_sys::{self, Datum, List, NodeTag};
use std::cmp::Ordering;
use std::ptr::null_mut;

const BTORDER_PROC: i16 = 1;

pub struct Order(Vec<Column>);

struct Column {
    number: i16,
    compare: *mut pg_sys::FmgrInfo,
    collation: Oid,
    is_descending: bool,
    nulls_first: bool,
}

/// A row's values in those columns. They point into the row.
pub type SortKey = Vec<Option<Datum>>;

/// The leading keys of a path's order that are plain columns, and a list that describes them.
///
/// # Safety
/// `path` is a path for a table.
pub unsafe fn describe(path: *mut pg_sys::Path) -> (*mut List, *mut List) {
    let (mut keys, mut description) = (null_mut(), null_mut());
    // SAFETY: each cast follows a check of the tag.
    unsafe {
        if (*path).type_ != NodeTag::T_IndexPath {
            return (keys, description);
        }
        let index = &*(*path.cast::<pg_sys::IndexPath>()).indexinfo;
        for key in pointers::<pg_sys::PathKey>((*path).pathkeys) {
            let (class, family) = ((*key).pk_eclass, (*key).pk_opfamily);
            let column = pointers::<pg_sys::TargetEntry>(index.indextlist).find_map(|entry| {
                let value = (*entry).expr;
                let number = ((*value).type_ == NodeTag::T_Var)
                    .then(|| (*value.cast::<pg_sys::Var>()).varattno)?;
                let member =
                    pg_sys::find_ec_member_matching_expr(class, value, (*index.rel).relids);
                let of = member.as_ref()?.em_datatype;
                let compare = pg_sys::get_opfamily_proc(family, of, of, BTORDER_PROC);
                (compare != Oid::INVALID).then_some((number, compare))
            });
            let Some((number, compare)) = column else {
                break;
            };
            keys = pg_sys::lappend(keys, key.cast());
            for word in [
                number as u32,
                compare.to_u32(),
                (*class).ec_collation.to_u32(),
                server::is_descending(&*key).into(),
                (*key).pk_nulls_first.into(),
            ] {
                description = pg_sys::lappend_oid(description, word.into());
            }
        }
    }
    (keys, description)
}

impl Order {
    /// # Safety
    /// `description` is from [`describe`], and the current memory context outlasts the result.
    pub unsafe fn new(description: *mut List) -> Self {
        // SAFETY: as for this function.
        unsafe {
            let column = |words: &[pg_sys::ListCell]| {
                let word = |at: usize| words[at].oid_value;
                let compare = server::allocate(pg_sys::FmgrInfo::default());
                pg_sys::fmgr_info(word(1), compare);
                Column {
                    number: word(0).to_u32() as i16,
                    compare,
                    collation: word(2),
                    is_descending: word(3) != Oid::INVALID,
                    nulls_first: word(4) != Oid::INVALID,
                }
            };
            Self(cells(description).chunks(5).map(column).collect())
        }
    }

    pub fn is_any(&self) -> bool {
        self.0.is_empty()
    }

    pub fn key(&self, row: &Tuple) -> SortKey {
        let value = |column: &Column| row.get(column.number).present().map(|it| it.datum);
        self.0.iter().map(value).collect()
    }

    /// # Safety
    /// The keys are from [`Self::key`], and their rows are still there.
    pub unsafe fn compare(&self, a: &SortKey, b: &SortKey) -> Ordering {
        check_interrupts();
        let one = |(column, pair): (&Column, (&Option<Datum>, &Option<Datum>))| {
            let (order, is_reversed) = match pair {
                (Some(a), Some(b)) => {
                    // SAFETY: the function is the one for the column's type.
                    let sign = unsafe {
                        pg_sys::FunctionCall2Coll(column.compare, column.collation, *a, *b)
                    };
                    ((sign.value() as i32).cmp(&0), column.is_descending)
                }
                (a, b) => (a.is_none().cmp(&b.is_none()), column.nulls_first),
            };
            if is_reversed { order.reverse() } else { order }
        };
        let mut orders = self.0.iter().zip(a.iter().zip(b)).map(one);
        orders.find(|it| it.is_ne()).unwrap_or(Ordering::Equal)
    }
}
