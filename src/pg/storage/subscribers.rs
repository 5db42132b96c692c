//! The tracked tables in which logical replication cannot find a row.
//!
//! Without a key it compares every column, and `prov` never equals what the publisher sent. It then
//! skips the change, and calls nothing that could tell.

use super::spi::Query;
use crate::pg::{Lock, Oid, Relation, Snapshot};

/// The catalog `pg_subscription_rel`.
const SUBSCRIBED: Oid = Oid::from_u32(6102);

#[derive(PartialEq)]
pub struct Keyless {
    pub relation: Oid,
    pub subscription: String,
}

/// Those in one partition tree, or in all.
pub fn without_key(root: Option<Oid>) -> Vec<Keyless> {
    let subscribed = Relation::open(SUBSCRIBED, Lock::AccessShare);
    if !subscribed.has_rows() {
        return Vec::new();
    }
    let sql = "WITH RECURSIVE fed(relation, subscription) AS (
                   SELECT srrelid, srsubid FROM pg_subscription_rel
                   UNION
                   SELECT inhrelid, subscription FROM fed, pg_inherits WHERE inhparent = relation)
               SELECT relation, subname::text FROM fed
               JOIN pg_subscription s ON s.oid = subscription
               JOIN pg_class c ON c.oid = relation AND relkind = 'r'
               WHERE $1 IN (0, coalesce(pg_partition_root(relation)::oid, relation))
                 AND EXISTS (SELECT FROM pg_trigger WHERE tgrelid = relation AND tgname = '~upprov_stamp')
                 AND NOT EXISTS (SELECT FROM pg_index
                                 WHERE indrelid = relation AND indisvalid AND indimmediate
                                   AND (indisprimary OR indisreplident AND relreplident = 'i'))
               ORDER BY 1, 2";
    Snapshot::latest_committed().run(|| {
        Query::new(sql)
            .oid(root.unwrap_or(Oid::INVALID))
            .collect(|row| Keyless {
                relation: row.get(1).as_oid(),
                subscription: row.get(2).as_text(),
            })
    })
}
