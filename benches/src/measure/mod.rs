//! The instruments: clocks, a memory sampler, and digests to check answers with.

pub mod digest;
pub mod memory;
pub mod timing;

use crate::lab::Numbers;
use upprov_tests::Session;

/// The bytes of WAL that the cluster has generated so far.
pub fn wal_position(session: &Session) -> i64 {
    session.number("SELECT pg_current_wal_insert_lsn() - '0/0'")
}
