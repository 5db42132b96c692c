//! Errors, worded as PostgreSQL words its own.

use std::fmt;

/// What went wrong; the extension maps each kind to a SQLSTATE.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    /// Malformed expression text.
    Syntax,
    /// Malformed stored or CBOR bytes.
    Bytes,
    /// Bytes written by a later release.
    NewerFormat,
    /// A stated limit was passed.
    TooLarge,
    /// A valuation or another argument has a wrong or ambiguous value.
    Valuation,
}

/// A lower-case message, with a detail and a hint in whole sentences.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    pub kind: ErrorKind,
    pub message: String,
    pub detail: Option<String>,
    pub hint: Option<String>,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Error {
            kind,
            message: message.into(),
            detail: None,
            hint: None,
        }
    }

    pub(crate) fn with_detail(self, detail: impl Into<String>) -> Self {
        Error {
            detail: Some(detail.into()),
            ..self
        }
    }

    pub(crate) fn with_hint(self, hint: impl Into<String>) -> Self {
        Error {
            hint: Some(hint.into()),
            ..self
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

/// The start of a user's text, short enough to show and free of NUL, which no message can hold.
pub(crate) fn excerpt(text: &str) -> String {
    const SHOWN: usize = 100;
    let shown = match text.char_indices().nth(SHOWN) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.to_owned(),
    };
    shown.replace('\0', "\\0")
}
