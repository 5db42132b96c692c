//! upprov records why every row of a PostgreSQL table exists, answers what the table would hold
//! without a transaction, and makes that true.
//!
//! | module | job |
//! | --- | --- |
//! | [`api`] | the SQL functions: arguments, privileges, errors |
//! | [`report`] | one HTML page on a repair |
//! | [`annotated`] | the annotated relation |
//! | [`undo`] | makes a what-if true |
//! | [`what_if`] | hypotheses, diffs, caveats and constraints |
//! | [`replay`] | takes one row through history, or runs one command again |
//! | [`ddl`] | follows schema changes |
//! | [`capture`] | records writes, and the commands that they belong to |
//! | [`tracking`] | begins and ends the tracking of a table |
//! | [`past`] | history under one snapshot |
//! | [`statement`] | classifies and compiles statements |
//! | [`table`] | a tracked table: columns, row identity, scans |
//! | [`history`] | the stored tables and records |
//! | [`pg`] | safe wrappers around PostgreSQL's C interface |
//!
//! Each depends only on those below it, and on the crate `upprov-algebra`.
//!
//! **A write** is classified by [`statement::classify`] when it is planned. [`capture::start`]
//! records its constants, `capture::prov_column` gives each row its next version, and
//! `capture::triggers` records the change. All of that waits in [`history::buffer`] until
//! `capture::commit`.
//!
//! **A what-if** enters at [`api`], which takes a [`past::snapshot`]. [`what_if::run`] finds the
//! `what_if::affected_rows` and has [`replay::walk`] take each through history. Where a
//! command could see a difference, `what_if::forward` has [`replay::rerun`] run it again.
//! `what_if::diff_builder` gathers the differences, `what_if::spread` the caveats that follow
//! from them, and [`what_if::constraints`] tests the result. [`undo`] can then write it.
#![deny(unsafe_code)]
#![allow(
    rustdoc::private_intra_doc_links,
    reason = "the crate has no public items"
)]

mod annotated;
mod api;
mod capture;
mod ddl;
mod history;
#[cfg(test)]
mod install_script;
mod past;
mod pg;
mod replay;
mod report;
mod statement;
mod table;
mod tracking;
mod undo;
mod what_if;

#[allow(unsafe_code)]
mod library {
    pgrx::pg_module_magic!();

    #[unsafe(export_name = "_PG_init")]
    unsafe extern "C-unwind" fn load() {
        // SAFETY: the server calls this once, after loading the library.
        unsafe {
            crate::pg::backend::error::guard(|| {
                upprov_algebra::set_interrupt_check(crate::pg::backend::error::check_interrupts);
                crate::pg::catalog::session::install();
                crate::statement::install();
                crate::api::install();
                crate::capture::install();
                crate::pg::hooks::restraint::install();
                crate::tracking::adoption::install();
                crate::pg::backend::settings::reserve_prefix(c"upprov");
            });
        }
    }
}
