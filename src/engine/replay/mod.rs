//! Recorded statements, applied again to versions of a row that the table never held.
//!
//! A [`walk`] finds the statements that could match in a [`timeline`], learns what each does from
//! a [`meeting`], and annotates the result by the paper's rules. A statement is evaluated as a
//! [`program`], if it passes [`vetting`].

mod meeting;
pub mod program;
pub mod timeline;
pub mod vetting;
pub(super) mod walk;
