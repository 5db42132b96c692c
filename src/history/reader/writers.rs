//! The server's own IDs for the transactions in history.

use crate::history::Reader;
use crate::pg::backend::transaction::Xid;

impl Reader {
    /// `None` for the current transaction. After a restore, it is the one that restored.
    pub fn writer_at(&self, position: i64) -> Option<Xid> {
        let mut writer = None;
        self.each_header_at(position, |row| {
            writer = Some(row.writer_even_if_frozen());
            false
        });
        writer
    }
}
