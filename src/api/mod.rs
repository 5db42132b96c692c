//! The SQL functions: arguments, privileges and errors. `sql/` declares them.

mod combinators;
mod enter;
mod evaluation;
mod history;
mod looking;
mod own_structure;
mod prov;
mod report;
mod tracking;
mod upexpr;
mod valuation;
mod views;
mod what_if;

use crate::pg::backend::settings::CountSetting;
use crate::pg::fmgr::types::Element;
use crate::pg::{Error, Oid, State, catalog};
use crate::replay::rerun::run::MAX_OVERLAY;
use upprov_algebra::ErrorKind;

static MAX_VERSIONS: CountSetting = CountSetting::new(10_000);

pub fn install() {
    MAX_VERSIONS.define(
        c"upprov.max_versions",
        c"The most versions of one row that prov_annotated and prov_expand write out.",
    );
    MAX_OVERLAY.define(
        c"upprov.max_overlay",
        c"The most memory for the rows against which a what-if runs commands again, or that an entered world holds.",
    );
}

fn sql_error(error: upprov_algebra::Error) -> Error {
    let state = match error.kind {
        ErrorKind::Syntax => State::ERRCODE_INVALID_TEXT_REPRESENTATION,
        ErrorKind::Bytes => State::ERRCODE_INVALID_BINARY_REPRESENTATION,
        ErrorKind::NewerFormat => State::ERRCODE_FEATURE_NOT_SUPPORTED,
        ErrorKind::TooLarge => State::ERRCODE_PROGRAM_LIMIT_EXCEEDED,
        ErrorKind::Valuation => State::ERRCODE_INVALID_PARAMETER_VALUE,
    };
    let with_detail = error
        .detail
        .into_iter()
        .fold(Error::new(state, error.message), Error::detail);
    error.hint.into_iter().fold(with_detail, Error::hint)
}

trait OrRaise<T> {
    fn or_raise(self) -> T;
}

impl<T> OrRaise<T> for Result<T, upprov_algebra::Error> {
    fn or_raise(self) -> T {
        self.unwrap_or_else(|error| sql_error(error).raise())
    }
}

/// The table that `NULL::table` names.
fn table_of(Element(type_oid, _): Element) -> Oid {
    catalog::relation_of_type(type_oid).unwrap_or_else(|| {
        Error::new(
            State::ERRCODE_WRONG_OBJECT_TYPE,
            format!(
                "type {} is not the row type of a table",
                catalog::type_name(type_oid)
            ),
        )
        .hint("Write NULL::your_table as the first argument.")
        .raise()
    })
}

fn refuse_null(what: &str) -> ! {
    Error::new(
        State::ERRCODE_NULL_VALUE_NOT_ALLOWED,
        format!("{what} must not be null"),
    )
    .raise()
}
