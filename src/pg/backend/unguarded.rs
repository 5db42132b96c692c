//! Functions of the server that every write calls, and that cannot raise an error.
//!
//! They are declared here to skip pgrx's guard, which would cost more than they do.

use pgrx::pg_sys::{Datum, FunctionCallInfo, Oid, Snapshot, SubTransactionId, TimestampTz};
use std::ffi::c_int;

// SAFETY: as in the server's headers. Those marked safe take no argument and only read its state.
unsafe extern "C" {
    pub safe fn ActiveSnapshotSet() -> bool;
    pub fn GetActiveSnapshot() -> Snapshot;
    pub safe fn GetCurrentSubTransactionId() -> SubTransactionId;
    pub safe fn GetCurrentTimestamp() -> TimestampTz;
    pub safe fn GetDatabaseEncoding() -> c_int;
    pub safe fn GetOuterUserId() -> Oid;
    pub safe fn GetSessionUserId() -> Oid;
    pub safe fn GetUserId() -> Oid;
    pub fn pg_trigger_depth(call: FunctionCallInfo) -> Datum;
}
