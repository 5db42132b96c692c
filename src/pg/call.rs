//! Rust functions as SQL functions.

use super::rows::Sink;
use super::{Error, State, Value, catalog, memory};
use pgrx::pg_sys::{self, Datum};
use std::any::Any;
use std::cell::RefCell;

/// The current call. As a function's argument, it takes no place among the SQL arguments.
// The methods read the call's data, which is valid until the function returns.
#[derive(Clone, Copy)]
pub struct Call(pub(super) pg_sys::FunctionCallInfo);

type Memo = RefCell<Option<Box<dyn Any>>>;

impl Call {
    #[inline]
    pub(super) fn value(self, at: usize, length: i16) -> Value {
        // SAFETY: see the type; the index is checked, and a test compares the declared types.
        unsafe {
            let argument = (*self.0).args.as_slice((*self.0).nargs as usize)[at];
            Value::new(argument.value, argument.isnull, length)
        }
    }

    #[inline]
    pub(super) fn required(self, at: usize, length: i16) -> Value {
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
    pub fn rows(self) -> Sink {
        let mut descriptor = std::ptr::null_mut();
        // SAFETY: see the type. The executor reads the store, from its own memory, after the call.
        unsafe {
            let Some(result) = (*self.0)
                .resultinfo
                .cast::<pg_sys::ReturnSetInfo>()
                .as_mut()
                .filter(|result| {
                    result.type_ == pg_sys::NodeTag::T_ReturnSetInfo
                        && result.allowedModes
                            & pg_sys::SetFunctionReturnMode::SFRM_Materialize as i32
                            != 0
                })
            else {
                Error::new(
                    State::ERRCODE_FEATURE_NOT_SUPPORTED,
                    "set-valued function called in context that cannot accept a set",
                )
                .raise()
            };
            memory::within((*result.econtext).ecxt_per_query_memory, || {
                pg_sys::get_call_result_type(self.0, std::ptr::null_mut(), &raw mut descriptor);
                result.setDesc = pg_sys::CreateTupleDescCopy(if descriptor.is_null() {
                    result.expectedDesc
                } else {
                    descriptor
                });
                let backwards = result.allowedModes
                    & pg_sys::SetFunctionReturnMode::SFRM_Materialize_Random as i32
                    != 0;
                result.setResult =
                    pg_sys::tuplestore_begin_heap(backwards, false, pg_sys::work_mem);
            });
            result.returnMode = pg_sys::SetFunctionReturnMode::SFRM_Materialize;
            Sink {
                store: result.setResult,
                descriptor: result.setDesc,
            }
        }
    }

    /// Runs a function for the server.
    ///
    /// # Safety
    /// As for [`super::error::guard`], and `info` describes the call.
    #[inline]
    pub unsafe fn run<A>(info: pg_sys::FunctionCallInfo, function: impl SqlFunction<A>) -> Datum {
        // SAFETY: as for this function.
        unsafe {
            let value = super::error::guard(|| function.call(Self(info)));
            (*info).isnull = value.null;
            value.datum
        }
    }
}

pub trait Argument {
    /// The type in the install script; `None` for what takes no place among the arguments.
    const SQL_TYPE: Option<&str>;
    fn read(call: Call, at: usize) -> Self;
}

pub trait Returned {
    /// The type in the install script.
    #[cfg_attr(not(test), allow(dead_code))]
    const SQL_TYPE: &str;
    fn into_value(self) -> Value;
}

impl Argument for Call {
    const SQL_TYPE: Option<&str> = None;
    fn read(call: Call, _: usize) -> Self {
        call
    }
}

impl<T: Argument> Argument for Option<T> {
    const SQL_TYPE: Option<&str> = T::SQL_TYPE;
    fn read(call: Call, at: usize) -> Self {
        call.value(at, 0).present().map(|_| T::read(call, at))
    }
}

impl<T: Returned> Returned for Option<T> {
    const SQL_TYPE: &str = T::SQL_TYPE;
    fn into_value(self) -> Value {
        Value::optional(self, T::into_value)
    }
}

pub trait SqlFunction<Arguments> {
    fn call(self, call: Call) -> Value;
    /// The SQL types of the arguments, and of the result.
    #[cfg(test)]
    fn signature(&self) -> (Vec<&'static str>, &'static str);
}

macro_rules! arities {
    ($(($($argument:ident)*))*) => {$(
        impl<Body: FnOnce($($argument),*) -> Out, Out: Returned, $($argument: Argument),*>
            SqlFunction<($($argument,)*)> for Body {
            #[inline]
            fn call(self, _call: Call) -> Value {
                let mut _at = 0;
                self($({
                    let argument = $argument::read(_call, _at);
                    _at += usize::from($argument::SQL_TYPE.is_some());
                    argument
                }),*).into_value()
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
                // SAFETY: only the server calls this.
                unsafe { $crate::pg::call::Call::run(info, $name) }
            }
        };)*

        #[test]
        fn install_script_agrees() {
            use $crate::pg::call::SqlFunction;
            $($crate::install_script::assert_declares(stringify!($name), $name.signature());)*
        }
    };
}
pub(crate) use sql_functions;
