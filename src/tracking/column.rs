//! What keeps the column `prov` from being added or dropped.

use crate::pg::storage::spi::Query;
use crate::pg::{Error, Oid, Snapshot, State, catalog};

/// Adding the column rewrites the table, which the server refuses while its row type is stored.
pub fn refuse_if_row_type_is_stored(table: Oid) {
    let sql = "WITH RECURSIVE used(type) AS (
                   SELECT reltype FROM pg_class WHERE oid = $1
                   UNION
                   SELECT coalesce(c.reltype, d.objid) FROM used
                   JOIN pg_depend d ON (refclassid, refobjid) = ('pg_type'::regclass, type)
                   LEFT JOIN pg_class c ON classid = 'pg_class'::regclass AND c.oid = d.objid
                   WHERE classid = 'pg_type'::regclass OR objsubid > 0 AND c.oid IS NOT NULL)
               SELECT pg_describe_object(classid, objid, objsubid) FROM used
               JOIN pg_depend ON (refclassid, refobjid) = ('pg_type'::regclass, type)
               JOIN pg_class c ON (classid, objid) = ('pg_class'::regclass, c.oid)
               WHERE relkind IN ('r', 'p', 'm', 'i', 'I') AND objsubid > 0 ORDER BY 1";
    if let Some(user) = describe(sql, table).first() {
        let name = catalog::short_name(table);
        Error::new(
            State::ERRCODE_FEATURE_NOT_SUPPORTED,
            format!("cannot track \"{name}\" because its row type is stored in {user}"),
        )
        .hint("Give that column a composite type of its own, or track without the column prov.")
        .raise();
    }
}

pub fn refuse_if_needed(table: Oid) {
    let sql = "SELECT DISTINCT coalesce(pg_describe_object('pg_class'::regclass, ev_class, 0),
                                        pg_describe_object(classid, objid, objsubid))
               FROM pg_attribute
               JOIN pg_depend d ON (refclassid, refobjid, refobjsubid)
                                 = ('pg_class'::regclass, attrelid, attnum)
               LEFT JOIN pg_rewrite r ON (classid, objid, rulename)
                                       = ('pg_rewrite'::regclass, r.oid, '_RETURN')
               WHERE attrelid = $1 AND attname = 'prov' AND deptype = 'n' AND NOT EXISTS (
                   SELECT FROM pg_depend own
                   WHERE (own.classid, own.objid, own.refobjid, own.refobjsubid, own.deptype)
                       = (d.classid, d.objid, attrelid, attnum, 'a'))
               ORDER BY 1";
    let users = describe(sql, table);
    if !users.is_empty() {
        let name = catalog::short_name(table);
        Error::new(
            State::ERRCODE_DEPENDENT_OBJECTS_STILL_EXIST,
            format!(
                "cannot untrack table \"{name}\" because other objects use its column \"prov\""
            ),
        )
        .detail(format!("It is used by {}.", users.join(", ")))
        .hint("Drop those, call prov_untrack, and create them again without that column.")
        .raise();
    }
}

fn describe(sql: &str, table: Oid) -> Vec<String> {
    let query = || {
        Query::new(sql)
            .oid(table)
            .collect(|row| row.get(1).as_text())
    };
    Snapshot::latest().run(query)
}
