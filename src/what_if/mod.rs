//! The tables as they would be under a hypothesis.
//!
//! A [`what_if`] takes the rows within the hypothesis's [`affected`] through history, and its
//! [`builder`] give each table an [`outcome`]. Where that may be inexact ([`spread`]) or
//! breaks [`constraints`], there is a [`caveat`]. A [`world`] keeps one what-if for `prov_eval`.

mod affected_rows;
pub mod caveat;
pub mod constraints;
mod diff_builder;
mod flows;
pub mod hypothesis;
pub mod outcome;
pub mod run;
mod spread;
mod taint;
pub mod world;
