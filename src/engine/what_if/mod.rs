//! The tables as they would be under a hypothesis.
//!
//! A [`study`] takes the rows within the hypothesis's [`reach`] through history, and its
//! [`findings`] give each table an [`outcome`]. Where that may be inexact ([`influence`]) or
//! breaks [`constraints`], there is a [`caveat`]. A [`world`] keeps one study for `prov_eval`.

pub mod caveat;
pub(super) mod constraints;
mod findings;
mod flows;
mod influence;
pub mod outcome;
mod reach;
pub mod study;
mod taint;
pub mod world;
