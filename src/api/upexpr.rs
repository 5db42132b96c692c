//! The type `upexpr`: input, output, comparison and hashing.

use super::{OrRaise, sql_error};
use crate::pg::fmgr::call::{Argument, Call, Returned, sql_functions};
use crate::pg::fmgr::types::{Bytea, CText, Message, Upexpr, UpexprValue};
use crate::pg::{Memory, Value};
use std::cmp::Ordering;
use upprov_algebra::{Expr, compare_stored};
use xxhash_rust::xxh3::xxh3_64_with_seed;

sql_functions![
    upexpr_in,
    upexpr_out,
    upexpr_recv,
    upexpr_send,
    upexpr_cmp,
    upexpr_eq,
    upexpr_ne,
    upexpr_lt,
    upexpr_le,
    upexpr_gt,
    upexpr_ge,
    upexpr_hash,
    upexpr_hash_extended
];

pub fn expression(stored: Value) -> Expr {
    stored.with_bytes(Expr::from_stored).or_raise()
}

impl<'c> Argument<'c> for Expr {
    const SQL_TYPE: Option<&'static str> = UpexprValue::SQL_TYPE;
    fn read(call: Call<'c>, at: usize) -> Self {
        expression(UpexprValue::read(call, at).0)
    }
}

impl<'c> Returned<'c> for Expr {
    const SQL_TYPE: &'static str = Upexpr::SQL_TYPE;
    fn into_value(self, memory: Memory<'c>) -> Value<'c> {
        Upexpr(self.to_stored()).into_value(memory)
    }
}

fn upexpr_in(CText(text): CText) -> Expr {
    const HINT: &str = "If the value was meant for a column that was added after prov, \
                        give the statement a column list.";
    Expr::parse(&text).unwrap_or_else(|mut error| {
        error.hint.get_or_insert_with(|| HINT.into());
        sql_error(error).raise()
    })
}

fn upexpr_out(expression: Expr) -> CText {
    CText(expression.to_string())
}

fn upexpr_recv(Message(bytes): Message) -> Expr {
    Expr::from_cbor(&bytes).or_raise()
}

fn upexpr_send(expression: Expr) -> Bytea {
    Bytea(expression.to_cbor())
}

fn compare(a: UpexprValue, b: UpexprValue) -> Ordering {
    a.0.with_bytes(|a| b.0.with_bytes(|b| compare_stored(a, b)))
}

fn upexpr_cmp(a: UpexprValue, b: UpexprValue) -> i32 {
    compare(a, b) as i32
}

fn upexpr_eq(a: UpexprValue, b: UpexprValue) -> bool {
    a.0.with_bytes(|a| b.0.with_bytes(|b| a == b))
}

fn upexpr_ne(a: UpexprValue, b: UpexprValue) -> bool {
    !upexpr_eq(a, b)
}

fn upexpr_lt(a: UpexprValue, b: UpexprValue) -> bool {
    compare(a, b).is_lt()
}

fn upexpr_le(a: UpexprValue, b: UpexprValue) -> bool {
    compare(a, b).is_le()
}

fn upexpr_gt(a: UpexprValue, b: UpexprValue) -> bool {
    compare(a, b).is_gt()
}

fn upexpr_ge(a: UpexprValue, b: UpexprValue) -> bool {
    compare(a, b).is_ge()
}

fn upexpr_hash(a: UpexprValue) -> i32 {
    upexpr_hash_extended(a, 0) as i32
}

fn upexpr_hash_extended(a: UpexprValue, seed: i64) -> i64 {
    a.0.with_bytes(|bytes| xxh3_64_with_seed(bytes, seed as u64)) as i64
}
