//! The SQL function that is called in place of one that draws a value or leaves a trace.
//!
//! Its first argument is the OID of that function, [`IDENTITY`] or [`CURRENT_ROW`], and the rest are
//! that function's. SQL cannot write such a call. Between runs it does what the function does.

use super::cursor::{self, CURRENT_ROW};
use super::functions::{StandIn, Verdict, verdict};
use super::job::{Draw, Work};
use super::run::{self, Run};
use super::{draws, fence};
use crate::pg::backend::error::guard;
use crate::pg::backend::settings;
use crate::pg::backend::value::VARLENA;
use crate::pg::{Error, Memory, Oid, State, Value, catalog};
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, Datum, FunctionCallInfo, NullableDatum};

/// Stands for the `nextval` of an identity column, which needs no privilege.
pub const IDENTITY: Oid = Oid::INVALID;

#[unsafe(export_name = "pg_finfo_stand_in")]
extern "C" fn convention() -> &'static pg_sys::Pg_finfo_record {
    &pg_sys::Pg_finfo_record { api_version: 1 }
}

#[unsafe(export_name = "stand_in")]
unsafe extern "C-unwind" fn entry(call: FunctionCallInfo) -> Datum {
    // SAFETY: only the server calls this. Only `plans` can make a call whose first argument is a
    // constant, and it passes the arguments that the function declares.
    unsafe {
        guard(|| {
            let (first, arguments) = ((*call).args.as_slice((*call).nargs as usize))
                .split_first()
                .filter(|(first, _)| !first.isnull)
                .filter(|_| pg_sys::get_fn_expr_argtype((*call).flinfo, 0) == pg_sys::OIDOID)
                .unwrap_or_else(|| {
                    let message = "this function is only for upprov's own use";
                    Error::new(State::ERRCODE_FEATURE_NOT_SUPPORTED, message).raise()
                });
            let replaced = Replaced {
                function: Oid::from(first.value.value() as u32),
                arguments,
                memory: Memory::current(),
            };
            let result = run::if_running(|run| replaced.answer(run));
            let result = result.unwrap_or_else(|| replaced.call());
            (*call).isnull = result.is_none();
            result.unwrap_or(Datum::null())
        })
    }
}

/// A call. In the results of its methods, `None` is NULL.
struct Replaced<'c> {
    function: Oid,
    arguments: &'c [NullableDatum],
    memory: Memory<'c>,
}

impl Replaced<'_> {
    fn first(&self) -> Option<Datum> {
        (self.arguments.first()).and_then(|it| (!it.isnull).then_some(it.value))
    }

    fn sequence(&self) -> Option<Oid> {
        self.first().map(|it| Oid::from(it.value() as u32))
    }

    fn first_text(&self) -> Option<String> {
        // SAFETY: only asked of functions whose first argument is text.
        (self.first()).map(|it| unsafe { Value::new(it, false, VARLENA) }.as_text())
    }

    fn call(&self) -> Option<Datum> {
        if self.function == IDENTITY {
            return Some(draws::draw_sequence(self.sequence()?).into());
        }
        let mut info = pg_sys::FmgrInfo::default();
        // SAFETY: the call's data has room for the arguments, which are the function's.
        unsafe {
            pg_sys::fmgr_info(self.function, &raw mut info);
            if info.fn_strict && self.arguments.iter().any(|it| it.isnull) {
                return None;
            }
            let size = size_of::<pg_sys::FunctionCallInfoBaseData>() + size_of_val(self.arguments);
            let call: FunctionCallInfo = pg_sys::palloc0(size).cast();
            (*call).flinfo = &raw mut info;
            (*call).nargs = self.arguments.len() as i16;
            ((*call).args.as_mut_slice(self.arguments.len())).copy_from_slice(self.arguments);
            let code = info.fn_addr.expect("a function without code");
            let result = pg_guard_ffi_boundary(|| code(call));
            (!(*call).isnull).then_some(result)
        }
    }

    fn answer(&self, run: &Run) -> Option<Datum> {
        run.go_on();
        if self.function == IDENTITY {
            return draws::next_value(run, self.memory, self.sequence()?);
        } else if self.function == CURRENT_ROW {
            let table = Some(Oid::from(self.arguments[1].value.value() as u32));
            let name = self
                .first_text()
                .unwrap_or_else(|| run::refuse("uses a cursor without a name"));
            return cursor::current_row(&name, table.filter(|it| *it != Oid::INVALID));
        }
        let Verdict::Replaced(kind) = verdict(self.function) else {
            unreachable!("a stand-in for a function that needs none")
        };
        match kind {
            StandIn::NextValue => {
                refuse_unless_usable(self.sequence()?);
                draws::next_value(run, self.memory, self.sequence()?)
            }
            StandIn::CurrentValue => {
                Some(draws::current_value(self.memory, Some(self.sequence()?)))
            }
            StandIn::LastValue => Some(draws::current_value(self.memory, None)),
            StandIn::Random => self.draw(run, || self.random()),
            StandIn::Fact => self.draw_once(run, || self.call()),
            // SAFETY: reads shared memory, under its lock.
            StandIn::TransactionId => self.draw_once(run, || unsafe {
                Some(pg_sys::ReadNextFullTransactionId().value.into())
            }),
            StandIn::QueryText => self.draw_once(run, || match run.job.work {
                Work::Sql { text, .. } => Some(Value::text(self.memory, text).datum),
                Work::Deferred(_) => Some(Value::text(self.memory, "COMMIT").datum),
                Work::Call(_) => run::refuse("reads its own text"),
            }),
            StandIn::Skipped => Some(true.into()),
            StandIn::SetsSetting => {
                fence::vet_setting(run, &self.first_text().unwrap_or_default());
                self.call()
            }
            StandIn::ReadsSetting => self.read_setting(run),
        }
    }

    fn read_setting(&self, run: &Run) -> Option<Datum> {
        let name = self.first_text()?;
        let is_it = |other: &String| other.eq_ignore_ascii_case(&name);
        let is_made = run.settings.any(is_it);
        let given = run.job.settings.iter().find(|it| is_it(&it.0));
        let Some((_, given)) = given.filter(|_| !is_made && name.contains('.')) else {
            run.reads_unrecorded
                .set(run.reads_unrecorded.get() || !is_made && given.is_none());
            return self.call();
        };
        // The session has it only if it had it before, or a function's `SET` clause made it.
        let real = settings::find(&name).filter(|it| !it.is_empty());
        match (
            real.as_ref().unwrap_or(given).as_str(),
            self.arguments.get(1),
        ) {
            (settings::UNSET, Some(may_miss)) if may_miss.isnull || may_miss.value.value() != 0 => {
                None
            }
            (settings::UNSET, _) => {
                let message = format!("unrecognized configuration parameter \"{name}\"");
                Error::new(State::ERRCODE_UNDEFINED_OBJECT, message).raise()
            }
            (value, _) => Some(Value::text(self.memory, value).datum),
        }
    }

    fn result_type(&self) -> Oid {
        // SAFETY: a catalog look-up.
        unsafe { pg_sys::get_func_rettype(self.function) }
    }

    fn draw(&self, run: &Run, fresh: impl FnOnce() -> Option<Datum>) -> Option<Datum> {
        let source = Draw::Function(self.function);
        draws::draw(run, self.memory, source, self.result_type(), |_| fresh())
    }

    fn draw_once(&self, run: &Run, fresh: impl FnOnce() -> Option<Datum>) -> Option<Datum> {
        draws::latest(
            self.memory,
            Draw::Function(self.function),
            self.result_type(),
        )
        .or_else(|| self.draw(run, fresh))
    }

    /// Plain `random()` is kept from moving on in a series that the caller has seeded.
    fn random(&self) -> Option<Datum> {
        if !self.arguments.is_empty() || self.result_type() != pg_sys::FLOAT8OID {
            return self.call();
        }
        let mut bits = 0u64;
        // SAFETY: fills that many bytes.
        if !unsafe { pg_sys::pg_strong_random((&raw mut bits).cast(), size_of::<u64>()) } {
            return self.call();
        }
        Some(((bits >> 12) as f64 / (1u64 << 52) as f64).to_bits().into())
    }
}

fn refuse_unless_usable(sequence: Oid) {
    let either = (pg_sys::ACL_USAGE | pg_sys::ACL_UPDATE) as pg_sys::AclMode;
    // SAFETY: a catalog look-up.
    let result = unsafe { pg_sys::pg_class_aclcheck(sequence, pg_sys::GetUserId(), either) };
    if result != pg_sys::AclResult::ACLCHECK_OK {
        let name = catalog::short_name(sequence);
        let message = format!("permission denied for sequence {name}");
        Error::new(State::ERRCODE_INSUFFICIENT_PRIVILEGE, message).raise();
    }
}
