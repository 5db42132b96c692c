//! The tables as they would be under a hypothesis.
//!
//! A [`study`] takes the rows within the hypothesis's [`reach`] through history, and its
//! [`findings`] give each table an [`outcome`]. Where that may be inexact ([`influence`]) or
//! breaks [`constraints`], there is a [`caveat`].

pub mod caveat;
pub(super) mod constraints;
mod findings;
mod influence;
pub mod outcome;
pub(super) mod reach;
pub mod study;
