//! upprov records why every row of a PostgreSQL table exists, answers what the table would hold
//! without a transaction, and makes that true.
//!
//! | module | job |
//! | --- | --- |
//! | `api` | the SQL functions: arguments, privileges, errors |
//! | `capture` | hooks and triggers, which classify statements and hand facts to the journal |
//! | `engine` | what-ifs, annotated relations and undo |
//! | `journal` | the tables that hold history |
//! | `statement` | what the text of a statement or a routine may do |
//! | `pg` | safe wrappers around PostgreSQL's C interface |
//!
//! Each depends only on those below it, and on the crate `upprov-algebra`.
#![deny(unsafe_code)]

mod api;
mod capture;
mod engine;
#[cfg(test)]
mod install_script;
mod journal;
mod pg;
mod statement;

#[allow(unsafe_code)]
mod library {
    pgrx::pg_module_magic!();

    #[unsafe(export_name = "_PG_init")]
    unsafe extern "C-unwind" fn load() {
        // SAFETY: the server calls this once, after loading the library.
        unsafe {
            crate::pg::error::guard(|| {
                upprov_algebra::set_interrupt_check(crate::pg::error::check_interrupts);
                crate::pg::session::install();
                crate::statement::install();
                crate::api::install();
                crate::capture::install();
                crate::pg::restraint::install();
                crate::capture::adoption::install();
                crate::pg::settings::reserve_prefix(c"upprov");
            });
        }
    }
}
