//! Errors and messages, and the boundary that carries them between Rust and the server.

use super::text::{palloc_c_string, to_server_lossy};
use pgrx::pg_sys;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::panic::CaughtError;
use std::any::Any;
use std::cell::Cell;
use std::ffi::{c_char, c_int, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::ptr::{null, null_mut};

pub use pgrx::PgSqlErrorCode as State;

unsafe extern "C-unwind" {
    fn errstart(level: c_int, domain: *const c_char) -> bool;
    fn errfinish(file: *const c_char, line: c_int, function: *const c_char);
    fn errcode(code: c_int) -> c_int;
    fn errmsg_internal(format: *const c_char, ...) -> c_int;
    fn errdetail_internal(format: *const c_char, ...) -> c_int;
    fn errhint(format: *const c_char, ...) -> c_int;
    fn errcontext_msg(format: *const c_char, ...) -> c_int;
}

/// A message for the client, with its SQLSTATE.
#[derive(Debug)]
#[must_use]
pub struct Error {
    state: State,
    message: String,
    detail: Option<String>,
    hint: Option<String>,
}

impl Error {
    pub fn new(state: State, message: impl Into<String>) -> Self {
        Self {
            state,
            message: message.into(),
            detail: None,
            hint: None,
        }
    }

    pub fn detail(mut self, detail: impl Into<String>) -> Self {
        self.detail = Some(detail.into());
        self
    }

    pub fn hint(mut self, hint: impl Into<String>) -> Self {
        self.hint = Some(hint.into());
        self
    }

    pub(in crate::pg) fn state(&self) -> State {
        self.state
    }

    pub(in crate::pg) fn message(&self) -> &str {
        &self.message
    }

    /// Unwinds to the nearest [`guard`], which reports the error.
    pub fn raise(self) -> ! {
        resume_unwind(Box::new(self))
    }

    pub fn warn(self) {
        self.send(pg_sys::WARNING);
    }

    pub fn notify(self) {
        self.send(pg_sys::NOTICE);
    }

    fn send(self, level: u32) {
        let report = self.into_report();
        // SAFETY: the closure owns nothing that needs dropping.
        unsafe { pg_guard_ffi_boundary(|| report.emit(level)) }
    }

    fn into_report(self) -> Report {
        let copy = |text: &str| palloc_c_string(&to_server_lossy(text)).cast_const();
        Report {
            state: self.state as c_int,
            message: copy(&self.message),
            detail: self.detail.as_deref().map_or(null(), copy),
            hint: self.hint.as_deref().map_or(null(), copy),
        }
    }
}

/// An [`Error`] in the server's memory, which a long jump may abandon.
#[derive(Clone, Copy)]
struct Report {
    state: c_int,
    message: *const c_char,
    detail: *const c_char,
    hint: *const c_char,
}

impl Report {
    /// # Safety
    /// May long-jump: no frame up to the next handler may own anything.
    unsafe fn emit(self, level: u32) {
        // SAFETY: this is what `ereport` expands to, and every text is an argument of `%s`.
        unsafe {
            if errstart(level as c_int, null()) {
                errcode(self.state);
                errmsg_internal(c"%s".as_ptr(), self.message);
                if !self.detail.is_null() {
                    errdetail_internal(c"%s".as_ptr(), self.detail);
                }
                if !self.hint.is_null() {
                    errhint(c"%s".as_ptr(), self.hint);
                }
                errfinish(c"upprov".as_ptr(), 0, null());
            }
        }
    }
}

thread_local! {
    /// The last error that the server raised under a [`guard`].
    static ORIGINAL: Cell<*mut pg_sys::ErrorData> = const { Cell::new(null_mut()) };
}

/// Runs while the server builds a message, before pgrx reduces an error to a few of its fields.
pub(in crate::pg) unsafe extern "C-unwind" fn keep_original(_: *mut c_void) {
    unsafe extern "C-unwind" {
        fn CopyErrorData() -> *mut pg_sys::ErrorData;
        fn FreeErrorData(data: *mut pg_sys::ErrorData);
    }
    // SAFETY: a message is being built. The copy lasts until the transaction has been cleaned up,
    // which is after the error is reported.
    unsafe {
        let lasting = if pg_sys::TopTransactionContext.is_null() {
            pg_sys::TopMemoryContext
        } else {
            pg_sys::TopTransactionContext
        };
        let previous = std::ptr::replace(&raw mut pg_sys::CurrentMemoryContext, lasting);
        let copy = CopyErrorData();
        if (*copy).elevel == pg_sys::PGERROR as c_int {
            ORIGINAL.set(copy)
        } else {
            FreeErrorData(copy)
        }
        pg_sys::CurrentMemoryContext = previous;
    }
}

/// Runs `body` for the server, and turns its panic into the server's kind of error.
///
/// An error from the server is thrown again as it was, so that its SQLSTATE, context, constraint
/// name and encoding reach the client.
///
/// # Safety
/// May long-jump: the caller is entered from C and owns nothing that needs dropping.
#[inline]
pub unsafe fn guard<R>(body: impl FnOnce() -> R) -> R {
    type Callback = unsafe extern "C-unwind" fn(*mut c_void);
    // SAFETY: the entry is unlinked before it goes out of scope. The rest is as for this function.
    unsafe {
        let mut entry = pg_sys::ErrorContextCallback {
            previous: pg_sys::error_context_stack,
            callback: Some(keep_original),
            arg: null_mut(),
        };
        // Each level throws an error again, so with an entry for each, a deep recursion would copy
        // it a quadratic number of times.
        let is_same = |own| std::ptr::fn_addr_eq(own, keep_original as Callback);
        if !(entry.previous.as_ref()).is_some_and(|top| top.callback.is_some_and(is_same)) {
            pg_sys::error_context_stack = &raw mut entry;
        }
        let outcome = catch_unwind(AssertUnwindSafe(body));
        pg_sys::error_context_stack = entry.previous;
        outcome.unwrap_or_else(|payload| throw(payload))
    }
}

#[cold]
unsafe fn throw(payload: Box<dyn Any + Send>) -> ! {
    unsafe extern "C-unwind" {
        fn ThrowErrorData(data: *mut pg_sys::ErrorData);
    }
    let original = ORIGINAL.replace(null_mut());
    // SAFETY: the payload is consumed before the jump. If it stands for an error of the server's,
    // that was the last one kept.
    unsafe {
        if server_state(&*payload).is_some() && !original.is_null() {
            drop(payload);
            ThrowErrorData(original);
        } else {
            let report = pg_sys::panic::pgrx_extern_c_guard(|| match payload.downcast::<Error>() {
                Ok(error) => error.into_report(),
                Err(other) => resume_unwind(other),
            });
            report.emit(pg_sys::PGERROR);
        }
    }
    unreachable!("an error returned to its caller")
}

/// The SQLSTATE of a panic that stands for an error inside the server.
pub(in crate::pg) fn server_state(payload: &(dyn Any + Send)) -> Option<State> {
    match payload.downcast_ref::<CaughtError>() {
        Some(CaughtError::PostgresError(report)) => Some(report.sql_error_code()),
        _ => None,
    }
}

/// Runs `body`. If the server rejects its data or a name in it, raises `describe` of that SQLSTATE
/// and message instead.
pub fn reword<R>(body: impl FnOnce() -> R, describe: impl FnOnce(State, &str) -> Error) -> R {
    // The first two characters of a SQLSTATE, as `ERRCODE_TO_CATEGORY` takes them.
    let class = |state: State| state as c_int & 0xfff;
    let classes = [
        State::ERRCODE_DATA_EXCEPTION,
        State::ERRCODE_CHECK_VIOLATION,
        State::ERRCODE_INVALID_SCHEMA_NAME,
        State::ERRCODE_UNDEFINED_OBJECT,
    ];
    catch_unwind(AssertUnwindSafe(body)).unwrap_or_else(|payload| match payload.downcast_ref() {
        Some(CaughtError::PostgresError(report))
            if classes.map(class).contains(&class(report.sql_error_code())) =>
        {
            describe(report.sql_error_code(), report.message()).raise()
        }
        _ => resume_unwind(payload),
    })
}

/// The message of the server's last error, which will not be thrown again.
pub(super) fn take_message() -> String {
    let original = ORIGINAL.replace(null_mut());
    if original.is_null() {
        return String::new();
    }
    // SAFETY: the copy was made in this transaction, and nothing else points to it.
    unsafe {
        let message = super::text::read_c_string((*original).message);
        pg_sys::FreeErrorData(original);
        message.unwrap_or_default()
    }
}

struct Restore(*mut pg_sys::ErrorContextCallback);

impl Drop for Restore {
    fn drop(&mut self) {
        // SAFETY: puts back the entry that was on top.
        unsafe { pg_sys::error_context_stack = self.0 }
    }
}

/// Runs `body` without the callers' contexts. Describing one may read history, and the buffers
/// that this pins must not belong to an owner that is about to be released.
pub(super) fn without_context<R>(body: impl FnOnce() -> R) -> R {
    let mut entry = pg_sys::ErrorContextCallback {
        previous: null_mut(),
        callback: Some(keep_original),
        arg: null_mut(),
    };
    // SAFETY: `_restore` unlinks the entry before it goes out of scope.
    let _restore =
        Restore(unsafe { std::ptr::replace(&raw mut pg_sys::error_context_stack, &raw mut entry) });
    body()
}

/// Runs `body`, and adds `describe()` as context to any message raised meanwhile.
pub fn with_context<R>(describe: &dyn Fn() -> String, body: impl FnOnce() -> R) -> R {
    unsafe extern "C-unwind" fn add_context(argument: *mut c_void) {
        // SAFETY: `argument` is the reference below, which outlives its place on the stack.
        unsafe {
            let text = guard(|| {
                let describe = *argument.cast::<&dyn Fn() -> String>();
                palloc_c_string(&to_server_lossy(&describe()))
            });
            errcontext_msg(c"%s".as_ptr(), text);
        }
    }
    let mut entry = pg_sys::ErrorContextCallback {
        previous: null_mut(),
        callback: Some(add_context),
        arg: (&raw const describe).cast_mut().cast(),
    };
    // SAFETY: `_restore` unlinks the entry before it goes out of scope.
    let _restore = unsafe {
        entry.previous = pg_sys::error_context_stack;
        pg_sys::error_context_stack = &raw mut entry;
        Restore((*pg_sys::error_context_stack).previous)
    };
    body()
}

/// Answers a cancel request or a timeout.
#[inline]
pub fn check_interrupts() {
    pg_sys::check_for_interrupts!();
}
