//! The forms that an expression takes outside memory.

mod cbor;
mod dot;
mod lexer;
mod parser;
mod printer;
mod stored;
pub(crate) mod token;

pub use stored::compare_stored;

use crate::{Error, ErrorKind};

fn malformed(detail: impl Into<String>) -> Error {
    Error::new(
        ErrorKind::Bytes,
        "invalid binary representation of type upexpr",
    )
    .with_detail(detail)
}

fn check_version(found: u64, supported: u8) -> Result<(), Error> {
    match found.cmp(&supported.into()) {
        std::cmp::Ordering::Equal => Ok(()),
        std::cmp::Ordering::Less => Err(malformed(format!("There is no format version {found}."))),
        std::cmp::Ordering::Greater => Err(Error::new(
            ErrorKind::NewerFormat,
            format!("upexpr format version {found} is newer than this library supports"),
        )
        .with_detail(format!("This library reads format version {supported}."))
        .with_hint("Install the release of upprov that wrote the value, or a later one.")),
    }
}
