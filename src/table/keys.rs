//! A tracked table's keys and checks, in terms that survive a dump.

use crate::history::Table;
use crate::history::shape::{KeyDigest, RowChecks};
use crate::pg::catalog::rows::{self, Index};
use crate::pg::catalog::{self, Attribute};
use crate::pg::storage::keys::{self, Demand, Key};
use crate::pg::{Lock, Oid, Relation};
use std::collections::BTreeSet;
use xxhash_rust::xxh3::xxh3_64;

pub fn name_digest(name: &str) -> u32 {
    xxh3_64(name.as_bytes()) as u32
}

pub fn row_checks(table: &Table, member: &Relation) -> RowChecks {
    let required = member.attributes().into_iter().filter(|it| it.not_null);
    RowChecks {
        not_null: (required.filter_map(|it| table.column_named(&it.name))).collect(),
        named: (member.check_names().iter().map(|name| name_digest(name))).collect(),
    }
}

/// The columns that decide whether a row is in `member` and not in another partition, unless an
/// expression does. Its parents are not locked for this, since its readers do not lock them.
pub fn placing_columns(table: &Table, member: Oid) -> Option<Vec<usize>> {
    let (mut columns, mut below) = (Vec::new(), member);
    while below != table.relation {
        let [parent] = Index(c"pg_inherits_relid_seqno_index").row(below, ["inhparent"])?;
        below = rows::oid(&parent);
        let [key] = Index(c"pg_partitioned_table_partrelid_index").row(below, ["partattrs"])?;
        let names = Index(c"pg_attribute_relid_attnum_index").rows(below, ["attnum", "attname"]);
        for number in rows::elements(&key) {
            let [_, name] = names.iter().find(|[own, _]| own == number)?;
            columns.push(table.column_named(name)?);
        }
    }
    Some(columns)
}

/// The keys of the table or of one of its partitions.
pub fn of(table: &Table, member: &Relation) -> Vec<(Key, KeyDigest)> {
    let attributes = member.attributes();
    let column = |number: &i16| {
        let attribute = attributes.iter().find(|own| own.number == *number);
        let column = attribute.and_then(|own| table.column_named(&own.name));
        column.map_or(0, |column| table.first_with_bytes_of(column) as u32 + 1)
    };
    let digest = |key: Key| {
        let mut form = vec![u8::from(key.nulls_collide)];
        for numbers in [&key.columns, &key.reads] {
            let columns: BTreeSet<u32> = numbers.iter().map(column).collect();
            form.extend((columns.into_iter().chain([u32::MAX])).flat_map(u32::to_le_bytes));
        }
        let digest = KeyDigest {
            demand: key.demand as u8,
            is_deferrable: key.is_deferrable,
            form: xxh3_64(&form) as u32,
            name: name_digest(&key.name),
        };
        (key, digest)
    };
    keys::of(member).into_iter().map(digest).collect()
}

/// What a write to `member` is tested against. Sorted.
pub fn enforced(table: &Table, member: &Relation) -> Vec<KeyDigest> {
    let all = of(table, member).into_iter();
    let digests = all.filter_map(|(key, digest)| key.is_enforced.then_some(digest));
    BTreeSet::from_iter(digests).into_iter().collect()
}

/// The columns of each unique key of `member` that has no expression and no predicate.
pub fn unique(table: &Table, member: &Relation) -> Vec<Vec<usize>> {
    let attributes = member.attributes();
    let column = |number: &i16| {
        table.column_named(&attributes.iter().find(|own| own.number == *number)?.name)
    };
    (keys::of(member).iter())
        .filter(|key| key.demand == Demand::NoClash && key.is_enforced && key.reads.is_empty())
        .filter_map(|key| key.columns.iter().map(column).collect())
        .collect()
}

/// The columns that any key depends on. A virtual one stands for all, since any may feed it; so
/// does a key of one partition, since any may move a row there.
pub fn all_columns(table: &Table) -> Vec<usize> {
    let root = Relation::open(table.relation, Lock::AccessShare);
    let (own, attributes) = (keys::of(&root), root.attributes());
    let is_used = |attribute: &&Attribute| {
        let mut used = own
            .iter()
            .flat_map(|key| key.columns.iter().chain(&key.reads));
        used.any(|number| *number == attribute.number)
    };
    let partition_has_key = || {
        let family = catalog::family(table.relation, Lock::AccessShare).into_iter();
        family
            .flat_map(|member| keys::of(&Relation::open(member, Lock::AlreadyHeld)))
            .any(|key| own.iter().all(|inherited| inherited.oid != key.oid))
    };
    let takes_all = own.iter().any(|key| key.reads.contains(&0))
        || attributes.iter().filter(is_used).any(|it| it.is_virtual)
        || !root.holds_rows() && partition_has_key();
    (attributes.iter())
        .filter(|attribute| takes_all || is_used(attribute))
        .filter_map(|attribute| table.column_named(&attribute.name))
        .collect()
}
