//! The tables and partitions that a command changed. No other is locked here.

use super::refusals::refuse_tampering;
use super::scope::{has_objects, root_among};
use super::{exclusions, members, notices};
use crate::history::Table;
use crate::pg::backend::transaction::{self, Xid};
use crate::pg::storage::spi::Query;
use crate::pg::{Lock, Oid, Relation, Snapshot, catalog};
use crate::table::triggers::{has_column, is_own_trigger};
use crate::tracking::objects;
use rustc_hash::FxHashSet;

pub fn changed() -> Vec<Oid> {
    let sql = "WITH changed AS (
                   SELECT coalesce(tgrelid, objid) AS oid FROM pg_event_trigger_ddl_commands()
                   LEFT JOIN pg_trigger t ON classid = 'pg_trigger'::regclass AND t.oid = objid
                   WHERE classid IN ('pg_class'::regclass, 'pg_trigger'::regclass))
               SELECT oid FROM changed
               UNION SELECT inhparent FROM changed JOIN pg_class USING (oid), pg_inherits
                     WHERE inhrelid = oid AND NOT relispartition";
    Snapshot::latest().run(|| Query::new(sql).collect(|row| row.get(1).as_oid()))
}

/// The tables that the command's tables refer to, by keys that this transaction made or changed.
fn newly_referenced() -> Vec<Oid> {
    let sql = "SELECT confrelid, c.xmin::text::oid
               FROM pg_event_trigger_ddl_commands(), pg_constraint c
               WHERE classid = 'pg_class'::regclass AND conrelid = objid AND contype = 'f'";
    let keys = Snapshot::latest()
        .run(|| Query::new(sql).collect(|row| (row.get(1).as_oid(), row.get(2).as_oid())));
    let is_new = |(_, writer): &(Oid, Oid)| transaction::is_current(Xid::from(writer.to_u32()));
    keys.into_iter().filter(is_new).map(|it| it.0).collect()
}

/// Checks the `changed` relations, and tracks new partitions. Returns the roots of those, and of
/// the tables that they newly refer to.
pub fn follow(changed: &[Oid], tables: &[Table], has_new_members: bool) -> Vec<Oid> {
    let concerned = [changed, &newly_referenced()].concat();
    let mut roots: Vec<Oid> = (concerned.iter().copied())
        .map(catalog::partition_root)
        .collect();
    roots.sort_unstable_by_key(|root| root.to_u32());
    roots.dedup();
    for root in roots.iter().copied() {
        if root_among(tables, root).is_none() && !has_objects(root) {
            continue;
        }
        if (changed.iter()).any(|it| catalog::partition_root(*it) == root) {
            follow_members(root, changed, has_new_members);
        }
        // A statement's class depends on the triggers of the partitions that it can reach.
        if concerned.iter().any(|member| *member != root) || has_new_members {
            catalog::family(root, Lock::AlreadyHeld)
                .into_iter()
                .for_each(catalog::invalidate_if_partitioned);
        }
    }
    roots
}

/// The partitions below `root` that lack upprov's first trigger.
fn bare_members(root: Oid) -> FxHashSet<Oid> {
    let sql = "WITH RECURSIVE below(member) AS (
                   SELECT $1
                   UNION ALL SELECT inhrelid FROM below, pg_inherits WHERE inhparent = member)
               SELECT member FROM below WHERE member <> $1 AND NOT EXISTS (
                   SELECT FROM pg_trigger WHERE tgrelid = member AND tgname = '!upprov_begin')";
    let bare = || Query::new(sql).oid(root).collect(|row| row.get(1).as_oid());
    Snapshot::latest().run(bare).into_iter().collect()
}

fn follow_members(root: Oid, changed: &[Oid], has_new_members: bool) {
    let bare = match has_new_members {
        true => bare_members(root),
        false => FxHashSet::default(),
    };
    for member in catalog::family(root, Lock::AlreadyHeld)
        .into_iter()
        .filter(|member| bare.contains(member) || changed.contains(member))
    {
        let Some(relation) = Relation::try_open(member, Lock::AccessShare) else {
            continue;
        };
        let is_new = has_new_members && !objects::is_on(&relation);
        if (is_new || changed.contains(&member))
            && let Some(what) = objects::obstacle(&relation)
        {
            let why = format!("Table \"{}\" is {what}.", relation.name());
            drop(relation);
            members::release(root, root);
            return notices::untracked(root, &why);
        }
        if is_new && relation.is_unlogged() {
            notices::unlogged(member);
        }
        if let Some(replaced) = relation
            .triggers()
            .iter()
            .find(|trigger| is_own_trigger(&trigger.name) && !trigger.function.is_internal())
        {
            refuse_tampering(&format!("trigger \"{}\"", replaced.name), root);
        }
        if is_new {
            exclusions::follow_member(root, &relation);
        }
        drop(relation);
        if is_new {
            let parent = catalog::partition_parent(member).unwrap_or(root);
            let has_column = has_column(&Relation::open(parent, Lock::AccessShare));
            objects::add(member, has_column);
        }
    }
}
