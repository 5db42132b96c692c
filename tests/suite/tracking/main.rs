//! Starting and stopping the tracking of a table, and the column that it adds.

mod added_column;
mod track;
mod untrack;
mod untrackable;
