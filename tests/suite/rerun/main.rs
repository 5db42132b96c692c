//! Commands that a what-if runs again: triggers, upserts, joins and routines.

mod cases;
mod catalog;
mod concurrent;
mod copy;
mod cursors;
mod deferred;
mod drawn;
mod limits;
mod no_trace;
mod rights;
mod rules;

use upprov_tests::Session;
use upprov_tests::examples::without;

/// For a table's column `updated_at`.
fn touch(table: &str) -> String {
    upprov_tests::trigger(
        &format!("touch_{table}"),
        &format!("BEFORE UPDATE ON {table} FOR EACH ROW"),
        "NEW.updated_at := now(); RETURN NEW",
    )
}

/// Shows the caveats' details if there are any.
#[track_caller]
fn assert_no_caveat(session: &Session, off: &str) {
    let caveats = session.rows(&format!("SELECT * FROM prov_caveats({})", without(&[off])));
    assert!(caveats.is_empty(), "without {off}: {caveats:#?}");
}

/// Some columns of a table in the world without `off`, as a bag.
#[track_caller]
fn preview(session: &Session, columns: &str, table: &str, off: &str) -> Vec<String> {
    let off = without(&[off]);
    session.bag(&format!(
        "SELECT {columns} FROM prov_what_if(NULL::{table}, {off})"
    ))
}
