//! One SQL value.

use super::quoting::checked_for_server;
use super::text::{palloc_c_string, string_from_server};
use crate::pg::{Error, Memory, Oid, State};
use pgrx::pg_sys::{self, Datum};
use std::marker::PhantomData;

/// The type length of a variable-length value.
pub(in crate::pg) const VARLENA: i16 = -1;

/// A datum that is valid during `'m`, or NULL. It knows its type's length, so that it is never
/// read in the wrong way.
#[derive(Clone, Copy)]
pub struct Value<'m> {
    pub(in crate::pg) datum: Datum,
    pub(in crate::pg) null: bool,
    pub(in crate::pg) length: i16,
    memory: PhantomData<Memory<'m>>,
}

impl<'m> Value<'m> {
    pub const NULL: Self = Self {
        datum: Datum::null(),
        null: true,
        length: 0,
        memory: PhantomData,
    };

    /// # Safety
    /// Unless `null`, `datum` is a value of a type whose length is `length`, valid during `'m`.
    pub(in crate::pg) unsafe fn new(datum: Datum, null: bool, length: i16) -> Self {
        Self {
            datum,
            null,
            length,
            memory: PhantomData,
        }
    }

    /// Any type that is an integer inside: `bigint`, `integer`, `boolean`, `timestamptz`, `oid`.
    pub fn integer(value: impl Into<i64>) -> Self {
        Self {
            datum: Datum::from(value.into()),
            null: false,
            length: 8,
            memory: PhantomData,
        }
    }

    pub fn oid(oid: Oid) -> Self {
        Self::integer(oid.to_u32())
    }

    /// A `bytea`, or another variable-length type given its contents.
    pub fn bytes(memory: Memory<'m>, bytes: &[u8]) -> Self {
        let size = bytes.len() + pg_sys::VARHDRSZ;
        // SAFETY: `palloc` refuses a size that the header cannot hold.
        unsafe {
            let varlena = memory.within(|| pg_sys::palloc(size)).cast::<u8>();
            pgrx::set_varsize_4b(varlena.cast(), size as i32);
            varlena
                .add(pg_sys::VARHDRSZ)
                .copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
            Self::new(Datum::from(varlena), false, VARLENA)
        }
    }

    pub fn text(memory: Memory<'m>, text: &str) -> Self {
        Self::bytes(memory, &checked_for_server(text))
    }

    pub fn optional<T>(value: Option<T>, make: impl FnOnce(T) -> Self) -> Self {
        value.map_or(Self::NULL, make)
    }

    /// A one-dimensional array of non-null `elements`.
    pub fn array(
        memory: Memory<'m>,
        element_type: Oid,
        elements: impl IntoIterator<Item = Self>,
    ) -> Self {
        let mut datums: Vec<Datum> = elements.into_iter().map(|element| element.datum).collect();
        let (length, by_value, align) = layout(element_type);
        // SAFETY: the layout is the element type's own.
        unsafe {
            let count = datums.len() as i32;
            let array = memory.within(|| {
                pg_sys::construct_array(
                    datums.as_mut_ptr(),
                    count,
                    element_type,
                    length.into(),
                    by_value,
                    align,
                )
            });
            Self::new(Datum::from(array), false, VARLENA)
        }
    }

    /// Reads `text` as a value of `type_oid`.
    pub fn parse(memory: Memory<'m>, type_oid: Oid, text: &str) -> Self {
        Self::input(memory, type_oid, &checked_for_server(text))
    }

    /// The same for text in the database's encoding.
    pub(in crate::pg) fn input(memory: Memory<'m>, type_oid: Oid, text: &[u8]) -> Self {
        let (mut input, mut parameter) = (Oid::INVALID, Oid::INVALID);
        // SAFETY: the type's own input function makes the value.
        unsafe {
            pg_sys::getTypeInputInfo(type_oid, &raw mut input, &raw mut parameter);
            let datum = memory.within(|| {
                pg_sys::OidInputFunctionCall(input, palloc_c_string(text), parameter, -1)
            });
            Self::new(datum, false, layout(type_oid).0)
        }
    }

    /// The text form of a value of `type_oid`.
    pub fn print(self, type_oid: Oid) -> Option<String> {
        self.output(type_oid).map(|text| string_from_server(&text))
    }

    /// The same in the database's encoding.
    pub(in crate::pg) fn output(self, type_oid: Oid) -> Option<Vec<u8>> {
        let (mut output, mut variable) = (Oid::INVALID, false);
        // SAFETY: the value is of the type, and is not NULL when its output function runs.
        self.present().map(|value| unsafe {
            pg_sys::getTypeOutputInfo(type_oid, &raw mut output, &raw mut variable);
            assert_eq!(variable, value.length == VARLENA, "a value of another type");
            std::ffi::CStr::from_ptr(pg_sys::OidOutputFunctionCall(output, value.datum))
                .to_bytes()
                .to_vec()
        })
    }

    pub fn present(self) -> Option<Self> {
        (!self.null).then_some(self)
    }

    pub fn as_integer(self) -> i64 {
        let word = self.datum.value();
        match self.length {
            1 => (word as u8).into(),
            2 => (word as i16).into(),
            4 => (word as i32).into(),
            _ => word as i64,
        }
    }

    pub fn as_oid(self) -> Oid {
        Oid::from(self.datum.value() as u32)
    }

    pub fn is_true(self) -> bool {
        !self.null && self.as_integer() != 0
    }

    /// Lends the contents of a variable-length value.
    #[inline]
    pub fn with_bytes<R>(self, read: impl FnOnce(&[u8]) -> R) -> R {
        if self.null || self.length != VARLENA {
            Error::new(
                State::ERRCODE_DATA_CORRUPTED,
                "upprov expected a variable-length value",
            )
            .raise();
        }
        let stored = self.datum.cast_mut_ptr::<pg_sys::varlena>();
        // SAFETY: checked above to be a varlena; a copy is freed after the loan has ended.
        unsafe {
            let in_line = !pgrx::varatt_is_1b_e(stored)
                && (pgrx::varatt_is_1b(stored) || pgrx::varatt_is_4b_u(stored));
            let plain = if in_line {
                stored
            } else {
                pg_sys::pg_detoast_datum_packed(stored)
            };
            let result = read(pgrx::varlena_to_byte_slice(plain));
            if plain != stored {
                pg_sys::pfree(plain.cast());
            }
            result
        }
    }

    /// The bytes that a variable-length value takes on disk.
    pub fn stored_size(self) -> usize {
        assert!(
            !self.null && self.length == VARLENA,
            "a value of another type"
        );
        // SAFETY: checked above to be a varlena.
        unsafe { pg_sys::toast_datum_size(self.datum) }
    }

    /// The length of a variable-length value's contents, if that is at least `least` or they are kept
    /// out of line. It reads none of them.
    #[inline]
    pub fn length_if_large(self, least: usize) -> Option<usize> {
        if self.null || self.length != VARLENA {
            return None;
        }
        let stored = self.datum.cast_mut_ptr::<pg_sys::varlena>();
        // SAFETY: checked above to be a varlena.
        unsafe {
            let is_apart = pgrx::varatt_is_1b_e(stored);
            let length =
                if !is_apart && (pgrx::varatt_is_1b(stored) || pgrx::varatt_is_4b_u(stored)) {
                    pgrx::varsize_any_exhdr(stored)
                } else {
                    pg_sys::toast_raw_datum_size(self.datum) - pg_sys::VARHDRSZ
                };
            (is_apart || length >= least).then_some(length)
        }
    }

    /// Whether two variable-length values of one table have the same contents. It reads those only if
    /// they are stored in different ways or places.
    pub fn has_same_contents(self, other: Value) -> bool {
        let stored = |value: &Value| {
            assert!(
                !value.null && value.length == VARLENA,
                "a value of another type"
            );
            let start = value.datum.cast_mut_ptr::<pg_sys::varlena>();
            // SAFETY: checked above to be a varlena, whose header tells its size.
            unsafe { std::slice::from_raw_parts(start.cast::<u8>(), pgrx::varsize_any(start)) }
        };
        stored(&self) == stored(&other) || self.with_bytes(|own| other.with_bytes(|it| own == it))
    }

    pub fn as_bytes(self) -> Vec<u8> {
        self.with_bytes(<[u8]>::to_vec)
    }

    pub fn as_text(self) -> String {
        self.with_bytes(string_from_server)
    }

    /// What `read` makes of each element of an array; nothing for NULL.
    pub fn elements<T>(self, read: impl FnMut(Value) -> T) -> Vec<T> {
        if self.null {
            return Vec::new();
        }
        assert_eq!(self.length, VARLENA, "not an array");
        let (mut datums, mut nulls, mut count) = (std::ptr::null_mut(), std::ptr::null_mut(), 0);
        // SAFETY: the array names its element type, and the server fills `count` entries. They
        // are only lent, since they may point into a copy in the current context.
        unsafe {
            let array =
                pg_sys::pg_detoast_datum(self.datum.cast_mut_ptr()).cast::<pg_sys::ArrayType>();
            let element_type = (*array).elemtype;
            let (length, by_value, align) = layout(element_type);
            pg_sys::deconstruct_array(
                array,
                element_type,
                length.into(),
                by_value,
                align,
                &raw mut datums,
                &raw mut nulls,
                &raw mut count,
            );
            (0..count as usize)
                .map(|at| Value::new(*datums.add(at), *nulls.add(at), length))
                .map(read)
                .collect()
        }
    }
}

/// A non-null value of any type, copied out of the server's memory.
#[derive(Clone)]
pub struct Owned {
    datum: Datum,
    length: i16,
    /// What the datum pointed to, unless it is passed by value.
    bytes: Option<std::rc::Rc<[u8]>>,
}

impl Owned {
    pub fn new(type_oid: Oid, value: Value) -> Self {
        let (length, by_value, _) = layout(type_oid);
        assert!(
            !value.null && value.length == length,
            "a value of another type"
        );
        let bytes = match length {
            _ if by_value => None,
            VARLENA => Some(value.with_bytes(|bytes| bytes.into())),
            // SAFETY: the datum points to a value of this length.
            1.. => Some(
                unsafe { std::slice::from_raw_parts(value.datum.cast_mut_ptr(), length as usize) }
                    .into(),
            ),
            _ => Error::new(
                State::ERRCODE_FEATURE_NOT_SUPPORTED,
                "values of a pseudo-type are not supported",
            )
            .raise(),
        };
        Self {
            datum: value.datum,
            length,
            bytes,
        }
    }

    pub fn value<'m>(&self, memory: Memory<'m>) -> Value<'m> {
        let datum = match &self.bytes {
            None => self.datum,
            Some(bytes) if self.length == VARLENA => return Value::bytes(memory, bytes),
            Some(bytes) => Datum::from(memory.within(|| palloc_c_string(bytes))),
        };
        // SAFETY: passed by value, or a new copy in `memory`.
        unsafe { Value::new(datum, false, self.length) }
    }
}

/// A type's length, whether it is passed by value, and its alignment.
pub(in crate::pg) fn layout(type_oid: Oid) -> (i16, bool, std::ffi::c_char) {
    let (mut length, mut by_value, mut align) = (0, false, 0);
    // SAFETY: fills the three locals, or raises an error.
    unsafe {
        pg_sys::get_typlenbyvalalign(type_oid, &raw mut length, &raw mut by_value, &raw mut align)
    };
    (length, by_value, align)
}

/// Splits values into the two arrays that the server's tuple functions take.
pub(in crate::pg) fn unzip(values: &[Value]) -> (Vec<Datum>, Vec<bool>) {
    values.iter().map(|value| (value.datum, value.null)).unzip()
}
