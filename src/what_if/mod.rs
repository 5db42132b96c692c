//! The tables as they would be under a hypothesis.
//!
//! A [`run`] takes the hypothesis's [`affected_rows`] through history, and a [`diff_builder`]
//! gives each table an [`outcome`]. Where that may be inexact ([`spread`]) or
//! breaks [`constraints`], there is a [`caveat`]. A [`world`] keeps one what-if for `prov_eval`.

pub mod aborting;
mod affected_rows;
pub mod caveat;
mod choosing;
mod commands;
pub mod constraints;
mod diff_builder;
pub mod entered;
mod excluded;
mod flows;
mod forward;
pub mod hypothesis;
pub mod later_writes;
pub mod outcome;
mod overwrites;
mod passage;
mod passing_versions;
mod row_wise;
pub mod run;
pub mod script;
mod spread;
mod taint;
mod unseen_conversions;
pub mod valuation;
pub mod world;
