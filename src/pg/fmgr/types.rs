//! The SQL types that functions take and return.

use super::call::{Argument, Call, Returned};
use crate::pg::backend::memory;
use crate::pg::backend::quoting::c_string;
use crate::pg::backend::text::read_c_string;
use crate::pg::backend::value::{VARLENA, layout};
use crate::pg::storage::rows::Sink;
use crate::pg::{Error, Memory, Oid, State, Value, catalog};
use pgrx::pg_sys::{self, Datum};
use std::marker::PhantomData;

pub struct Regclass(pub Oid);
pub struct Regnamespace(pub Oid);
/// A table, or none.
pub struct DumpedRegclass(pub Option<Oid>);
pub struct Timestamp(pub i64);
pub struct Name(pub String);
pub struct CText(pub String);
pub struct Bytea(pub Vec<u8>);
/// The rest of a binary message.
pub struct Message(pub Vec<u8>);
pub struct Jsonb<'c>(pub Value<'c>);
/// An expression in its stored form: as an argument, not yet copied; as a result, its bytes.
pub struct UpexprValue<'c>(pub Value<'c>);
pub struct Upexpr(pub Vec<u8>);
/// A value of the type that the caller chose.
pub struct Element<'c>(pub Oid, pub Value<'c>);
pub struct AnyArray<'c>(pub Value<'c>);

macro_rules! arguments {
    ($($rust:ty, $sql:literal, $length:expr, |$value:ident| $read:expr;)*) => {$(
        impl<'c> Argument<'c> for $rust {
            const SQL_TYPE: Option<&'static str> = Some($sql);
            #[inline]
            fn read(call: Call<'c>, at: usize) -> Self {
                let $value = call.required(at, $length);
                $read
            }
        }
    )*};
}

arguments! {
    bool, "boolean", 1, |value| value.is_true();
    i32, "integer", 4, |value| value.as_integer() as i32;
    i64, "bigint", 8, |value| value.as_integer();
    f64, "float8", 8, |value| f64::from_bits(value.as_integer() as u64);
    Timestamp, "timestamptz", 8, |value| Self(value.as_integer());
    Regclass, "regclass", 4, |value| Self(value.as_oid());
    Regnamespace, "regnamespace", 4, |value| Self(value.as_oid());
    catalog::Function, "regprocedure", 4, |value| Self(value.as_oid());
    String, "text", VARLENA, |value| value.as_text();
    Bytea, "bytea", VARLENA, |value| Self(value.as_bytes());
    UpexprValue<'c>, "upexpr", VARLENA, |value| Self(value);
    Jsonb<'c>, "jsonb", VARLENA, |value| Self(value);
    AnyArray<'c>, "anyarray", VARLENA, |value| Self(value);
    Vec<Option<String>>, "text[]", VARLENA, |value| nullable(value, |text| text.as_text());
    Vec<Option<Regclass>>, "regclass[]", VARLENA, |value| nullable(value, |it| Regclass(it.as_oid()));
    Vec<Option<i64>>, "bigint[]", VARLENA, |value| nullable(value, |it| it.as_integer());
    // SAFETY: a name is a C string.
    Name, "name", 64, |value| Self(unsafe { string_at(value) });
    // SAFETY: the same.
    Vec<Option<Name>>, "name[]", VARLENA, |value| nullable(value, |it| Name(unsafe { string_at(it) }));
    // SAFETY: as declared.
    CText, "cstring", -2, |value| Self(unsafe { string_at(value) });
    // SAFETY: a receive function gets a buffer, and consumes what it reads.
    Message, "internal", 8, |value| unsafe {
        let buffer = &mut *value.datum.cast_mut_ptr::<pg_sys::StringInfoData>();
        let start = std::mem::replace(&mut buffer.cursor, buffer.len) as usize;
        let all = std::slice::from_raw_parts(buffer.data.cast::<u8>(), buffer.len as usize);
        Self(all[start..].to_vec())
    };
}

/// # Safety
/// `value` points to a C string.
unsafe fn string_at(value: Value) -> String {
    // SAFETY: as for this function.
    unsafe { read_c_string(value.datum.cast_mut_ptr()) }.unwrap_or_default()
}

fn nullable<T>(array: Value, read: fn(Value) -> T) -> Vec<Option<T>> {
    array.elements(|element| element.present().map(read))
}

impl<'c> Argument<'c> for Element<'c> {
    const SQL_TYPE: Option<&'static str> = Some("anyelement");
    fn read(call: Call<'c>, at: usize) -> Self {
        // SAFETY: see `Call`. `layout` raises an error if the type is unknown.
        let type_oid = unsafe { pg_sys::get_fn_expr_argtype((*call.0).flinfo, at as i32) };
        Self(type_oid, call.value(at, layout(type_oid).0))
    }
}

macro_rules! results {
    ($($rust:ty, $sql:literal, |$value:pat_param, $memory:pat_param| $make:expr;)*) => {$(
        impl<'c> Returned<'c> for $rust {
            const SQL_TYPE: &'static str = $sql;
            fn into_value(self, $memory: Memory<'c>) -> Value<'c> {
                let $value = self;
                $make
            }
        }
    )*};
}

/// A number in decimal.
pub struct Numeric(pub String);

results! {
    (), "void", |(), _| Value::integer(0);
    bool, "boolean", |value, _| Value::integer(value);
    i32, "integer", |value, _| Value::integer(value);
    i64, "bigint", |value, _| Value::integer(value);
    Timestamp, "timestamptz", |Timestamp(value), _| Value::integer(value);
    DumpedRegclass, "upprov.dumped_regclass", |DumpedRegclass(table), _| {
        Value::oid(table.unwrap_or(Oid::INVALID))
    };
    String, "text", |value, memory| Value::text(memory, &value);
    Bytea, "bytea", |Bytea(value), memory| Value::bytes(memory, &value);
    Upexpr, "upexpr", |Upexpr(value), memory| Value::bytes(memory, &value);
    Numeric, "numeric", |Numeric(digits), memory| {
        Value::parse(memory, pg_sys::NUMERICOID, &digits)
    };
    Vec<String>, "text[]", |all, memory| {
        Value::array(memory, pg_sys::TEXTOID, all.iter().map(|text| Value::text(memory, text)))
    };
    Vec<i32>, "integer[]", |all, memory| {
        Value::array(memory, pg_sys::INT4OID, all.into_iter().map(Value::integer))
    };
    Vec<Timestamp>, "timestamptz[]", |all, memory| {
        Value::array(memory, pg_sys::TIMESTAMPTZOID, all.iter().map(|own| Value::integer(own.0)))
    };
    serde_json::Value, "jsonb", |json, memory| {
        Value::parse(memory, pg_sys::JSONBOID, &json.to_string())
    };
    Element<'c>, "anyelement", |Element(_, value), _| value;
    Sink<'c>, "SETOF", |_, _| Value::NULL;
    // SAFETY: a C string.
    CText, "cstring", |CText(text), memory| unsafe {
        Value::new(Datum::from(memory.within(|| c_string(&text))), false, -2)
    };
}

/// The running state of an aggregate, made when it is first read.
pub struct Aggregate<'c, T>(*mut T, PhantomData<Call<'c>>);

impl<'c, T: Default + 'static> Argument<'c> for Aggregate<'c, T> {
    const SQL_TYPE: Option<&'static str> = Some("internal");
    fn read(call: Call<'c>, at: usize) -> Self {
        let mut context = std::ptr::null_mut();
        // SAFETY: an aggregate's state is NULL, or what its own transition function returned.
        unsafe {
            if pg_sys::AggCheckCallContext(call.0, &raw mut context) == 0 {
                Error::new(
                    State::ERRCODE_FEATURE_NOT_SUPPORTED,
                    "this function must be called by an aggregate",
                )
                .raise();
            }
            Self(
                call.value(at, 8).present().map_or_else(
                    || memory::leak_into(context, T::default()),
                    |state| state.datum.cast_mut_ptr(),
                ),
                PhantomData,
            )
        }
    }
}

impl<T> Aggregate<'_, T> {
    pub fn get(&mut self) -> &mut T {
        // SAFETY: the state lives as long as the aggregate's context.
        unsafe { &mut *self.0 }
    }
}

impl<'c, T> Returned<'c> for Aggregate<'c, T> {
    const SQL_TYPE: &'static str = "internal";
    fn into_value(self, _: Memory<'c>) -> Value<'c> {
        // SAFETY: a pointer, passed by value.
        unsafe { Value::new(Datum::from(self.0), false, 8) }
    }
}
