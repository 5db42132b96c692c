//! How doubt spreads from table to table: through statements that read, triggers and cascades.

use super::caveat::{Caveats, Kind};
use crate::engine::annotations::Annotations;
use crate::engine::archive::Archive;
use crate::engine::replay::walk::Step;
use crate::engine::sql_text;
use crate::journal::layout::is_users;
use crate::journal::{Order, Part, Reader, TableId, key};
use crate::pg::spi::Query;
use crate::pg::{Lock, Oid, Relation, catalog};
use rustc_hash::FxHashMap;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use upprov_algebra::Booleans;

/// How much of a statement a caveat quotes.
const SHOWN_CHARACTERS: usize = 200;

const CASCADES: &str = "
    WITH RECURSIVE reached(relation, start) AS (
        SELECT $1, true
        UNION
        SELECT coalesce(pg_partition_root(c.conrelid)::oid, c.conrelid), false
        FROM reached r JOIN pg_constraint c
          ON coalesce(pg_partition_root(c.confrelid)::oid, c.confrelid) = r.relation
        WHERE c.contype = 'f'
          AND (c.confdeltype IN ('c', 'n', 'd') OR c.confupdtype IN ('c', 'n', 'd')))
    SELECT relation FROM reached WHERE NOT start";

/// Describes what a statement did, as the end of a sentence that starts with "it".
type What<'a> = &'a dyn Fn() -> String;

pub struct Influence<'a> {
    archive: &'a Archive,
    pub caveats: Caveats,
    /// From when each table differs, or may.
    apart_from: BTreeMap<TableId, Order>,
    /// The tables whose readers are yet to be looked at.
    unread: BTreeSet<TableId>,
    /// The tables that may be wrong in rows that are not known.
    uncertain: BTreeSet<TableId>,
    cascades: FxHashMap<TableId, Rc<[TableId]>>,
    texts: sql_text::Texts,
}

/// What a change to a table can set off.
#[derive(PartialEq)]
enum Reaction {
    Nothing,
    Cascade,
    /// It may write any table, so this covers cascades too.
    UserCode,
}

fn reaction(table: TableId) -> Reaction {
    let shapes = Reader::shapes(table);
    if shapes.iter().any(|(_, shape)| shape.runs_user_code) {
        Reaction::UserCode
    } else if shapes.iter().any(|(_, shape)| !shape.cascading.is_empty()) {
        Reaction::Cascade
    } else {
        Reaction::Nothing
    }
}

/// Whether a difference in `table` after position `from` can matter to another table.
pub fn can_spread(archive: &Archive, table: TableId, from: i64) -> bool {
    reaction(table) != Reaction::Nothing
        || !archive
            .reader
            .with_key(key::of_reads(table), from)
            .is_empty()
}

impl<'a> Influence<'a> {
    pub fn new(archive: &'a Archive) -> Self {
        Self {
            archive,
            caveats: Caveats::default(),
            apart_from: BTreeMap::new(),
            unread: BTreeSet::new(),
            uncertain: BTreeSet::new(),
            cascades: FxHashMap::default(),
            texts: sql_text::Texts::default(),
        }
    }

    pub fn differs(&mut self, table: TableId, from: Order) {
        if self
            .apart_from
            .get(&table)
            .is_none_or(|known| from < *known)
        {
            self.apart_from.insert(table, from);
            self.unread.insert(table);
        }
    }

    /// A statement on table `source` casts doubt on `table`.
    pub fn doubt(&mut self, kind: Kind, table: TableId, source: TableId, step: Step, what: What) {
        let archive = self.archive;
        let Some(relation) = archive.table(table).map(|table| table.relation) else {
            return;
        };
        self.caveats.add_once(kind, relation, step.order, || {
            if !archive.may_read(source) {
                let detail = "a statement on a table that you may not read \
                              could have changed this one differently";
                return (None, detail.into());
            }
            let statement = match self.texts.get(archive, step.part, step.order.statement) {
                Some(sql) => format!(
                    "statement \"{}\"",
                    sql_text::shortened(&sql, SHOWN_CHARACTERS)
                ),
                None => "a statement".into(),
            };
            let transaction = archive.reader.name(step.part);
            (Some(transaction), format!("{statement} {}", what()))
        });
        if matches!(kind, Kind::ByEffect | Kind::Incomplete) {
            self.make_uncertain(table, step);
        }
    }

    /// For a table that the caller may not read. The step is blank, since no caveat will name it.
    pub fn assume_uncertain(&mut self, table: TableId, position: i64) {
        let order = Order {
            position,
            statement: 0,
        };
        let part = Part {
            transaction: 0,
            number: 0,
        };
        self.make_uncertain(
            table,
            Step {
                order,
                part,
                row: 0,
            },
        );
    }

    /// Any later statement on the table may then have fired its triggers and cascades differently.
    fn make_uncertain(&mut self, table: TableId, step: Step) {
        self.differs(table, step.order);
        if self.uncertain.insert(table) {
            let archive = self.archive;
            let what = || {
                format!(
                    "leaves table {} uncertain, whose triggers or foreign keys write others",
                    archive.table_name(table)
                )
            };
            match reaction(table) {
                Reaction::UserCode => self.user_code(table, step, &what),
                Reaction::Cascade => self.cascade(table, step, &what),
                Reaction::Nothing => {}
            }
        }
    }

    pub fn user_code(&mut self, source: TableId, step: Step, what: What) {
        for table in &self.archive.tables {
            self.doubt(Kind::ByEffect, table.id, source, step, what);
        }
    }

    pub fn cascade(&mut self, source: TableId, step: Step, what: What) {
        let archive = self.archive;
        let targets = Rc::clone(
            self.cascades
                .entry(source)
                .or_insert_with(|| cascade_targets(archive, source)),
        );
        for table in targets.iter() {
            self.doubt(Kind::ByEffect, *table, source, step, what);
        }
    }

    /// Doubts every statement that read a table while it differed.
    pub fn follow_reads(&mut self, world: &mut Annotations<Booleans>) {
        let archive = self.archive;
        let mut runs_user_code = FxHashMap::default();
        while let Some(table) = self.unread.pop_first() {
            let from = self.apart_from[&table];
            let what = || {
                format!(
                    "read table {}, which is different in that world",
                    archive.table_name(table)
                )
            };
            for record in archive.reader.with_key(key::of_reads(table), from.position) {
                let (body, order) = (record.body(), record.order());
                if order > from && world.transaction(body.part) {
                    let step = Step {
                        order,
                        part: body.part,
                        row: 0,
                    };
                    self.doubt(Kind::ByEffect, record.table, record.table, step, &what);
                    if *runs_user_code
                        .entry(body.shape)
                        .or_insert_with(|| Reader::shape(body.shape).runs_user_code)
                    {
                        self.user_code(record.table, step, &what);
                    }
                }
            }
        }
    }
}

/// The tracked tables that a cascade from `source` can write.
fn cascade_targets(archive: &Archive, source: TableId) -> Rc<[TableId]> {
    let start = archive
        .table(source)
        .map_or(Oid::INVALID, |table| table.relation);
    let reached = archive.snapshot().run(|| {
        Query::new(CASCADES)
            .oid(start)
            .collect(|row| row.get(1).as_oid())
    });
    let members = reached
        .iter()
        .flat_map(|relation| catalog::family(*relation, Lock::AccessShare));
    let fires_triggers = members
        .filter_map(|member| Relation::try_open(member, Lock::AccessShare))
        .any(|member| member.triggers().iter().any(is_users));
    // With no such key left, where the cascade went is no longer known.
    let anywhere = reached.is_empty() || fires_triggers;
    archive
        .tables
        .iter()
        .filter(|table| anywhere || reached.contains(&table.relation))
        .map(|table| table.id)
        .collect()
}
