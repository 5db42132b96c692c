//! Runs jobs, each in a subtransaction that is rolled back.

use super::job::{Job, Stop, Work};
use super::portals::Portals;
use super::read::path;
use super::report::Report;
use super::run::{Run, refuse};
use super::session::{self, Callers};
use super::write::{table, target};
use super::{caught, deferred, draws, fence, functions, hooks, plans, queue, visit};
use crate::pg::backend::memory::{self, OwnMemory};
use crate::pg::backend::quoting::c_string;
use crate::pg::{Error, Oid, Snapshot, State, Value};
use pgrx::pg_sys;
use pgrx::pg_sys::panic::CaughtError;
use std::any::Any;
use std::ffi::c_int;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

/// While one is open, every plan can run on an overlay, and does so during a run. So cached plans
/// last from one run to the next, and the caller's own queries in between read the real tables.
pub struct Sandbox {
    snapshot: Snapshot,
    /// Emptied after each run.
    memory: OwnMemory,
    portals: Portals,
}

impl Sandbox {
    /// Real rows are always read under `snapshot`, which must be a real one.
    pub fn open(snapshot: &Snapshot) -> Self {
        assert!(snapshot.moment().is_some(), "not a real snapshot");
        if hooks::IS_OPEN.get() {
            let message = "a what-if cannot be asked for while another runs commands again";
            Error::new(State::ERRCODE_FEATURE_NOT_SUPPORTED, message).raise();
        }
        hooks::install();
        plans::find_stand_ins();
        let sandbox = Self {
            snapshot: snapshot.clone(),
            memory: OwnMemory::new(c"upprov sandbox"),
            portals: Portals::of_session(),
        };
        hooks::IS_OPEN.set(true);
        path::read_through(Some(hooks::provide));
        sandbox
    }

    /// An error that says nothing about the job, such as a cancel, is raised again.
    pub fn run(&self, job: &Job) -> Result<Report, Stop> {
        fence::vet_cached(job);
        let memory = self.memory.get().within(memory::current);
        let run = Run::new(job, self.snapshot.raw(), memory);
        let callers = (Callers::replace(job), self.portals.shut());
        let outcome = run.during(|| rolled_back(|| memory::within(memory, || work(&run))));
        drop(callers);
        target::forget();
        table::forget();
        queue::forget();
        draws::take();
        // SAFETY: all that pointed into it has just gone.
        unsafe { pg_sys::MemoryContextReset(memory) };
        let failure = match outcome {
            Ok(report) => return Ok(report),
            Err(payload) => failure(payload),
        };
        Err(run.stopped.take().unwrap_or_else(|| {
            match run.reads_unrecorded.get() && matches!(failure, Stop::Failed { .. }) {
                true => Stop::Refused("reads a setting that was not recorded".into()),
                false => failure,
            }
        }))
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        hooks::IS_OPEN.set(false);
        path::read_through(visit::provider());
        fence::forget();
        functions::forget();
    }
}

fn rolled_back<R>(body: impl FnOnce() -> R) -> std::thread::Result<R> {
    // SAFETY: follows PL/pgSQL's exception blocks, and restores what they restore.
    unsafe {
        let (context, owner) = (memory::current(), pg_sys::CurrentResourceOwner);
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        let level = pg_sys::GetCurrentTransactionNestLevel();
        let outcome = catch_unwind(AssertUnwindSafe(body));
        pg_sys::CurrentMemoryContext = context;
        while pg_sys::GetCurrentTransactionNestLevel() >= level {
            pg_sys::RollbackAndReleaseCurrentSubTransaction();
        }
        pg_sys::CurrentMemoryContext = context;
        pg_sys::CurrentResourceOwner = owner;
        outcome
    }
}

fn work(run: &Run) -> Report {
    // SAFETY: reads a global.
    run.owner.set(unsafe { pg_sys::CurrentResourceOwner });
    session::enter(run.job);
    let caught = caught::during(|| match run.job.work {
        Work::Sql { text, parameters } => execute(text, parameters),
        Work::Deferred(events) => deferred::fire_all(events),
        Work::Call(body) => body(),
    });
    run.go_on();
    if let Some(state) = caught {
        refuse(format!(
            "catches error {state}, which a real run need not have met"
        ));
    }
    // SAFETY: reads the transaction's state.
    if unsafe { pg_sys::GetCurrentTransactionIdIfAny() } != pg_sys::InvalidTransactionId {
        refuse("writes in a way that cannot be held in memory");
    }
    Report::of(run)
}

fn execute(text: &str, parameters: &[(Oid, Value)]) {
    // SAFETY: the list has room for the parameters, which outlive the call.
    let status = unsafe {
        pg_sys::SPI_connect();
        let list = pg_sys::makeParamList(parameters.len() as c_int);
        let room = (*list).params.as_mut_slice(parameters.len());
        for (parameter, (type_oid, value)) in room.iter_mut().zip(parameters) {
            *parameter = pg_sys::ParamExternData {
                value: value.datum,
                isnull: value.null,
                pflags: pg_sys::PARAM_FLAG_CONST as u16,
                ptype: *type_oid,
            };
        }
        let options = pg_sys::SPIExecuteOptions {
            params: list,
            dest: pg_sys::None_Receiver,
            ..Default::default()
        };
        let status = pg_sys::SPI_execute_extended(c_string(text), &raw const options);
        pg_sys::SPI_finish();
        status
    };
    if status < 0 {
        refuse("is a statement that cannot be run again");
    }
}

/// What an error says about the job. If nothing, it goes on its way.
fn failure(payload: Box<dyn Any + Send>) -> Stop {
    let (state, message) = match (payload.downcast_ref(), payload.downcast_ref::<Error>()) {
        // `RAISE` can give any SQLSTATE.
        (Some(CaughtError::PostgresError(it)), _)
            if it.function_name() == Some("exec_stmt_raise") =>
        {
            let (state, message) = (it.sql_error_code(), it.message().to_owned());
            return Stop::Failed { state, message };
        }
        (Some(CaughtError::PostgresError(it)), _) => (it.sql_error_code(), it.message().to_owned()),
        (_, Some(error)) => (error.state(), error.message().to_owned()),
        _ => resume_unwind(payload),
    };
    // The first two characters of a SQLSTATE, as `ERRCODE_TO_CATEGORY` takes them.
    let is_like = |other: State| (state as c_int ^ other as c_int) & 0xfff == 0;
    let outside = [
        State::ERRCODE_TRANSACTION_ROLLBACK,
        State::ERRCODE_INSUFFICIENT_RESOURCES,
        State::ERRCODE_OPERATOR_INTERVENTION,
        State::ERRCODE_SYSTEM_ERROR,
    ];
    match state {
        State::ERRCODE_LOCK_NOT_AVAILABLE => resume_unwind(payload),
        _ if outside.into_iter().any(is_like) => resume_unwind(payload),
        State::ERRCODE_INVALID_TRANSACTION_TERMINATION => {
            Stop::Refused("commits or rolls back".into())
        }
        State::ERRCODE_READ_ONLY_SQL_TRANSACTION => {
            Stop::Refused("writes in a way that cannot be held in memory".into())
        }
        // `MERGE` tells a row that it has changed by its own XID, and is lost without one.
        State::ERRCODE_INTERNAL_ERROR
            if message == "attempted to update or delete invisible tuple" =>
        {
            Stop::Failed {
                state: State::ERRCODE_CARDINALITY_VIOLATION,
                message: "MERGE command cannot affect row a second time".into(),
            }
        }
        State::ERRCODE_INTERNAL_ERROR => Stop::Refused(format!("meets the error \"{message}\"")),
        _ => Stop::Failed { state, message },
    }
}
