//! `prov_undo` makes a what-if true.

mod differential;
mod refusals;
mod results;
mod writers;
