//! How an undo was called.

#[derive(Clone, Copy)]
pub struct Options {
    pub dry_run: bool,
    pub force: bool,
}
