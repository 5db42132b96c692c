//! Rust functions as SQL functions.
//!
//! Not `#[pg_extern]`: its guard drops fields of the server's errors, such as the constraint.

use crate::pg::backend::{error, memory};
use crate::pg::storage::rows::Sink;
use crate::pg::{Error, Memory, State, Value, catalog};
use pgrx::pg_sys::{self, Datum};
use std::any::Any;
use std::cell::RefCell;
use std::marker::PhantomData;
use std::ptr::null_mut;

/// The current call. As a function's argument, it takes no place among the SQL arguments.
// The methods read the call's data, which is valid until the function returns.
#[derive(Clone, Copy)]
pub struct Call<'c>(pub(in crate::pg) pg_sys::FunctionCallInfo, Memory<'c>);

type Memo = RefCell<Option<Box<dyn Any>>>;

impl<'c> Call<'c> {
    /// Where the result goes. It lasts at least until the function returns.
    pub fn memory(self) -> Memory<'c> {
        self.1
    }

    #[inline]
    pub(in crate::pg) fn value(self, at: usize, length: i16) -> Value<'c> {
        // SAFETY: see the type; the index is checked, and a test compares the declared types.
        unsafe {
            let argument = (*self.0).args.as_slice((*self.0).nargs as usize)[at];
            Value::new(argument.value, argument.isnull, length)
        }
    }

    #[inline]
    pub(in crate::pg) fn required(self, at: usize, length: i16) -> Value<'c> {
        self.value(at, length).present().unwrap_or_else(|| {
            // SAFETY: see the type.
            let function = unsafe { (*self.0).flinfo.as_ref() }
                .map(|info| catalog::Function(info.fn_oid).name());
            let message = format!(
                "argument {} of {} must not be null",
                at + 1,
                function.unwrap_or_default()
            );
            Error::new(State::ERRCODE_NULL_VALUE_NOT_ALLOWED, message).raise()
        })
    }

    /// Lends a `T` that lasts from one call to the next at the same place in a query.
    #[inline]
    pub fn memo<T: Default + 'static, R>(self, with: impl FnOnce(&mut T) -> R) -> R {
        // SAFETY: see the type; only this method sets `fn_extra`, and always to a `Memo`.
        let memo = unsafe {
            (*self.0).flinfo.as_mut().map(|info| {
                if info.fn_extra.is_null() {
                    info.fn_extra = memory::leak_into(info.fn_mcxt, Memo::default()).cast();
                }
                &*info.fn_extra.cast::<Memo>()
            })
        };
        match memo.and_then(|memo| memo.try_borrow_mut().ok()) {
            Some(mut memo) => with(
                memo.get_or_insert_with(|| Box::new(T::default()))
                    .downcast_mut()
                    .expect("one type for each function"),
            ),
            None => with(&mut T::default()),
        }
    }

    /// Starts the result of a function that returns a set.
    pub fn rows(self) -> Sink<'c> {
        // SAFETY: see the type. The server checks that the caller takes a set, and makes the store
        // in the query's memory.
        unsafe {
            let class = pg_sys::get_call_result_type(self.0, null_mut(), null_mut());
            let flags = match class {
                pg_sys::TypeFuncClass::TYPEFUNC_COMPOSITE => 0,
                _ => pg_sys::MAT_SRF_USE_EXPECTED_DESC,
            };
            pg_sys::InitMaterializedSRF(self.0, flags);
            let result = &*(*self.0).resultinfo.cast::<pg_sys::ReturnSetInfo>();
            Sink {
                store: result.setResult,
                descriptor: result.setDesc,
                memory: PhantomData,
            }
        }
    }

    /// Runs a function for the server.
    ///
    /// # Safety
    /// As for [`crate::pg::backend::error::guard`], and `info` describes the call.
    #[inline]
    pub unsafe fn run(
        info: pg_sys::FunctionCallInfo,
        function: impl FnOnce(Call) -> Value,
    ) -> Datum {
        // SAFETY: as for this function.
        unsafe {
            let value = error::guard(|| function(Call(info, Memory::current())));
            (*info).isnull = value.null;
            value.datum
        }
    }
}

pub trait Argument<'c> {
    /// The type in the install script; `None` for what takes no place among the arguments.
    const SQL_TYPE: Option<&'static str>;
    fn read(call: Call<'c>, at: usize) -> Self;
}

pub trait Returned<'c> {
    /// The type in the install script.
    #[cfg_attr(not(test), allow(dead_code))]
    const SQL_TYPE: &'static str;
    fn into_value(self, memory: Memory<'c>) -> Value<'c>;
}

impl<'c> Argument<'c> for Call<'c> {
    const SQL_TYPE: Option<&'static str> = None;
    fn read(call: Call<'c>, _: usize) -> Self {
        call
    }
}

impl<'c, T: Argument<'c>> Argument<'c> for Option<T> {
    const SQL_TYPE: Option<&'static str> = T::SQL_TYPE;
    fn read(call: Call<'c>, at: usize) -> Self {
        call.value(at, 0).present().map(|_| T::read(call, at))
    }
}

impl<'c, T: Returned<'c>> Returned<'c> for Option<T> {
    const SQL_TYPE: &'static str = T::SQL_TYPE;
    fn into_value(self, memory: Memory<'c>) -> Value<'c> {
        Value::optional(self, |value| value.into_value(memory))
    }
}

pub trait SqlFunction<'c, Arguments> {
    fn call(self, call: Call<'c>) -> Value<'c>;
    /// The SQL types of the arguments, and of the result.
    #[cfg(test)]
    fn signature(&self) -> (Vec<&'static str>, &'static str);
}

macro_rules! arities {
    ($(($($argument:ident)*))*) => {$(
        impl<'c, Body, Out, $($argument: Argument<'c>),*> SqlFunction<'c, ($($argument,)*)> for Body
        where Body: FnOnce($($argument),*) -> Out, Out: Returned<'c> {
            #[inline]
            fn call(self, _call: Call<'c>) -> Value<'c> {
                let mut _at = 0;
                self($({
                    let argument = $argument::read(_call, _at);
                    _at += usize::from($argument::SQL_TYPE.is_some());
                    argument
                }),*).into_value(_call.memory())
            }

            #[cfg(test)]
            fn signature(&self) -> (Vec<&'static str>, &'static str) {
                let types: &[Option<&str>] = &[$($argument::SQL_TYPE),*];
                (types.iter().flatten().copied().collect(), Out::SQL_TYPE)
            }
        }
    )*};
}

arities! {
    () (A) (A B) (A B C) (A B C D) (A B C D E) (A B C D E F) (A B C D E F G) (A B C D E F G H)
}

/// Exports functions under their own names, and tests that the install script declares them alike.
macro_rules! sql_functions {
    ($($name:ident),* $(,)?) => {
        $(#[allow(unsafe_code)]
        const _: () = {
            #[unsafe(export_name = concat!("pg_finfo_", stringify!($name)))]
            extern "C" fn convention() -> &'static ::pgrx::pg_sys::Pg_finfo_record {
                &::pgrx::pg_sys::Pg_finfo_record { api_version: 1 }
            }

            #[unsafe(export_name = stringify!($name))]
            unsafe extern "C-unwind" fn entry(
                info: ::pgrx::pg_sys::FunctionCallInfo,
            ) -> ::pgrx::pg_sys::Datum {
                use $crate::pg::fmgr::call::{Call, SqlFunction};
                // SAFETY: only the server calls this.
                unsafe { Call::run(info, |call| SqlFunction::call($name, call)) }
            }
        };)*

        #[test]
        fn install_script_agrees() {
            use $crate::pg::fmgr::call::SqlFunction;
            $($crate::install_script::assert_declares(stringify!($name), $name.signature());)*
        }
    };
}
pub(crate) use sql_functions;
