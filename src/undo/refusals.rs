//! What stops an undo before it writes: a missing privilege, another role's code, or a caveat.

use super::Counts;
use super::hints::Call;
use super::options::Options;
use crate::past::snapshot;
use crate::pg::catalog;
use crate::pg::catalog::session::{self, Privilege};
use crate::pg::storage::spi::Query;
use crate::pg::{Error, Oid, State};
use crate::what_if::outcome::Outcome;
use crate::what_if::run::WhatIf;
use crate::what_if::valuation::Valuation;
use std::collections::BTreeSet;

/// Nobody may lock a table, or switch off work in it, who could not write it.
pub fn authorize_lock(relation: Oid) -> Oid {
    snapshot::require_reader(relation);
    if !snapshot::may_write(relation) {
        deny(relation, "INSERT, UPDATE or DELETE");
    }
    relation
}

fn deny(relation: Oid, privilege: &str) -> ! {
    Error::new(
        State::ERRCODE_INSUFFICIENT_PRIVILEGE,
        format!(
            "permission denied for table {}",
            catalog::short_name(relation)
        ),
    )
    .detail(format!("This undo needs the {privilege} privilege."))
    .raise()
}

/// All of a table is written as its owner, whose rights a partition's owner must not gain.
pub fn refuse_foreign_code(table: Oid) {
    let sql = "SELECT c.oid FROM pg_partition_tree($1), pg_class c, pg_class root
               WHERE c.oid = relid AND root.oid = $1
                 AND NOT pg_has_role(c.relowner, root.relowner, 'USAGE')
                 AND (EXISTS (SELECT FROM pg_constraint
                              WHERE conrelid = c.oid AND contype = 'c' AND coninhcount = 0)
                   OR EXISTS (SELECT FROM pg_trigger, pg_proc p
                              WHERE tgrelid = c.oid AND tgparentid = 0 AND tgenabled = 'A'
                                AND NOT tgisinternal AND p.oid = tgfoid
                                AND pronamespace <> 'upprov'::regnamespace)
                   OR EXISTS (SELECT FROM pg_index, pg_class i
                              WHERE indrelid = c.oid AND i.oid = indexrelid AND NOT i.relispartition
                                AND concat(pg_get_expr(indexprs, c.oid), ';', pg_get_expr(indpred, c.oid))
                                    NOT IN (';', '1;upprov.load_library()'))
                   OR EXISTS (SELECT FROM pg_partitioned_table
                              WHERE partrelid = c.oid AND partexprs IS NOT NULL)
                   OR EXISTS (SELECT attname, pg_get_expr(adbin, adrelid) FROM pg_attrdef, pg_attribute
                              WHERE adrelid = c.oid AND (attrelid, attnum) = (adrelid, adnum)
                                AND attgenerated <> ''
                              EXCEPT
                              SELECT attname, pg_get_expr(adbin, adrelid) FROM pg_attrdef, pg_attribute
                              WHERE adrelid = $1 AND (attrelid, attnum) = (adrelid, adnum)))";
    let found = Query::new(sql)
        .oid(table)
        .collect(|row| row.get(1).as_oid());
    if let Some(partition) = found.first() {
        Error::new(
            State::ERRCODE_INSUFFICIENT_PRIVILEGE,
            format!(
                "the undo would run code of partition \"{}\" as the owner of table \"{}\"",
                catalog::short_name(*partition),
                catalog::short_name(table)
            ),
        )
        .detail("The partition has another owner, and a check, trigger or expression of its own.")
        .hint("Give the partition the same owner as the table.")
        .raise();
    }
}

pub fn count_and_authorize(outcome: &Outcome) -> Counts {
    let (tracked, mut counts, mut updated) = (&outcome.tracked, Counts::default(), BTreeSet::new());
    authorize_lock(tracked.relation);
    outcome.differences.each(|difference| {
        match (difference.actual_image(), &difference.hypothetical) {
            (None, _) => counts.inserted += 1,
            (_, None) => counts.deleted += 1,
            (Some(actual), Some(hypothetical)) => {
                counts.updated += i64::from(actual != hypothetical);
                updated.extend(actual.differences(hypothetical));
            }
        }
    });
    let assignable = || {
        tracked.live_fields().filter(|(_, field)| {
            !field.attribute.is_stored_generated && !field.attribute.is_virtual
        })
    };
    let may = |privilege, wanted: &dyn Fn(usize) -> bool| {
        session::may(
            privilege,
            tracked.relation,
            assignable()
                .filter(|(column, _)| wanted(*column))
                .map(|(_, field)| field.attribute.number),
        )
    };
    if counts.inserted > 0 && !may(Privilege::Insert, &|_| true) {
        deny(tracked.relation, "INSERT");
    }
    if counts.updated > 0 && !may(Privilege::Update, &|column| updated.contains(&column)) {
        deny(tracked.relation, "UPDATE");
    }
    if counts.deleted > 0 && !may(Privilege::Delete, &|_| false) {
        deny(tracked.relation, "DELETE");
    }
    counts
}

pub fn refuse_caveats(what_if: &WhatIf, valuation: &Valuation, options: Options) {
    let (caveats, call) = (&what_if.caveats, Call { valuation, options });
    if let Some((caveat, violation)) = caveats
        .iter()
        .find_map(|caveat| Some((caveat, caveat.violation.as_ref()?)))
    {
        let table = caveat.relation.map(catalog::short_name).unwrap_or_default();
        Error::new(
            caveat.kind.state(),
            format!(
                "the undo would break {} on table \"{table}\"",
                violation.constraint
            ),
        )
        .detail(caveat.summary())
        .hint(call.after_violation(caveat, violation))
        .raise();
    }
    if let Some(caveat) = caveats.first().filter(|_| !options.force) {
        let table = caveat
            .relation
            .map(|relation| format!(" on table \"{}\"", catalog::short_name(relation)))
            .unwrap_or_default();
        Error::new(
            State::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
            format!("the undo is not certain to be exact{table}"),
        )
        .detail(caveat.summary())
        .hint(call.after_caveat(caveat, !what_if.failed.is_empty()))
        .raise();
    }
}
