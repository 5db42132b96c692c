//! `prov_undo` makes a what-if true.

mod differential;
mod keys;
mod refusals;
mod results;
mod sequences;
mod triggers;
mod writers;
