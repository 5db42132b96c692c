//! Foreign keys, on the way to the final state.
//!
//! A table whose history is not at hand counts as it is today, at all times.

use super::foreign_key::{self, End, ForeignKey};
use super::later::{Later, Trail};
use super::passing_test::{Failure, Report, Search, Test};
use super::query::NUMBER;
use super::versions::{self, DELETED, HELD, LIVE, NEW, RECORDED, SINCE, UNTIL, UPDATED, WRITTEN};
use super::versions::{View, is_alive};
use super::{delta, query};
use crate::pg::storage::keys::Demand;
use crate::pg::storage::rows::Spool;
use crate::pg::storage::spi::Query;
use crate::pg::{Lock, Oid, Relation, catalog};
use crate::table::TrackedTable;
use crate::what_if::caveat::Kind;
use crate::what_if::outcome::Outcome;
use crate::what_if::passage::Passage;
use std::rc::Rc;

fn columns(tracked: &TrackedTable, end: &End) -> Vec<usize> {
    delta::columns_named(tracked, &end.columns, end.partition.as_ref())
}

pub fn tests(outcomes: &[Outcome], scope: Option<Oid>) -> Vec<Test> {
    let ever = |end: &End, differs: fn(&Passage, &[usize]) -> bool| {
        let outcome = outcomes.iter().find(|it| it.tracked.relation == end.root);
        outcome.is_some_and(|it| differs(&it.passage, &columns(&it.tracked, end)))
    };
    let mut tests = Vec::new();
    let changed = outcomes.iter().filter(|it| !it.passage.is_empty());
    for key in foreign_key::load_all(changed.map(|it| it.tracked.relation).collect(), scope) {
        if ever(&key.child, Passage::adds) || ever(&key.parent, Passage::removes) {
            let key = Rc::new(key);
            let demands = [
                Demand::Parent,
                Demand::NoChildOnDelete,
                Demand::NoChildOnUpdate,
            ];
            tests.extend(demands.map(|demand| test(Rc::clone(&key), demand)));
        }
    }
    tests
}

fn test(key: Rc<ForeignKey>, demand: Demand) -> Test {
    let described = Rc::clone(&key);
    Test {
        kind: Kind::ForeignKey,
        constraint: key.constraint(),
        relation: key.child.root,
        referenced: Some(key.parent.root),
        oid: key.oid,
        demand,
        written: match demand {
            Demand::Parent => key.child.relation,
            _ => key.parent.relation,
        },
        prepare: Box::new(move |later, view| prepare(Rc::clone(&key), demand, later, view)),
        describe: Box::new(move |later, failure| describe(&described, later, failure)),
    }
}

fn describe(key: &ForeignKey, later: &Later, failure: &Failure) -> String {
    let [child, parent] = [&key.child, &key.parent].map(|end| catalog::short_name(end.root));
    let assumption = [(&key.child, &child), (&key.parent, &parent)]
        .into_iter()
        .find(|(end, _)| later.trail(end.root).is_none())
        .map(|(_, name)| format!(", if table {name} was then as it is today"));
    format!(
        "{} of table {child} would have referred to key ({})={}, \
         which table {parent} would not have held{}",
        (failure.rows.first().copied()).map_or("a row".into(), delta::row_name),
        key.parent.columns.join(", "),
        failure.key,
        assumption.unwrap_or_default()
    )
}

type Side<'a> = Option<(&'a Trail<'a>, Spool)>;

/// In the queries, `c` is a child, `e` a parent that ends, and `q` any version of a parent.
struct Orphans<'a> {
    key: Rc<ForeignKey>,
    later: &'a Later<'a>,
    children: Side<'a>,
    parents: Side<'a>,
    /// The statement that is tested, and the moment of its test.
    statement: String,
    moment: String,
    /// Whether that statement writes the child, or else takes the parent away.
    writes_child: bool,
}

fn prepare<'a>(key: Rc<ForeignKey>, demand: Demand, later: &'a Later, view: View) -> Search<'a> {
    let side = |end: &End| {
        let trail = later.trail(end.root)?;
        let columns = columns(&trail.tracked, end);
        Some((trail, versions::versions(later, trail, &columns, view)))
    };
    let (statement, moment) = match demand {
        Demand::NoChildOnDelete => (format!("e.{DELETED}"), format!("e.{UNTIL}")),
        Demand::NoChildOnUpdate => (format!("e.{UPDATED}"), format!("e.{UNTIL}")),
        _ => (format!("c.{WRITTEN}"), format!("c.{SINCE}")),
    };
    let orphans = Orphans {
        children: side(&key.child),
        parents: side(&key.parent),
        key,
        later,
        statement,
        moment,
        writes_child: demand == Demand::Parent,
    };
    Box::new(move |report| {
        if orphans.children.is_some() {
            orphans.that_never_had_a_parent(report);
        }
        if orphans.children.is_some() && orphans.parents.is_some() {
            orphans.that_lost_their_parent(false, report);
        }
        if !orphans.writes_child {
            orphans.that_lost_their_parent(true, report);
        }
    })
}

impl Orphans<'_> {
    fn parents_where(&self, condition: &str) -> String {
        let source = format!("(SELECT * FROM parents WHERE {condition})");
        self.key.parent.rows(&source)
    }

    /// A condition: the child has such a parent at the moment of the test.
    fn has_parent(&self, condition: &str) -> String {
        let (parents, alive) = (self.parents_where(condition), is_alive("q", &self.moment));
        let joins = self.key.joins("q", &self.key.parent);
        format!("EXISTS (SELECT FROM {parents} q WHERE {joins} AND {alive})")
    }

    /// What such parents cover of the child's period then.
    fn cover(&self, condition: &str) -> String {
        let (parents, alive) = (self.parents_where(condition), is_alive("q", &self.moment));
        (self.key).cover(&format!("(SELECT * FROM {parents} q WHERE {alive})"))
    }

    /// The versions of children that pass `condition`, at each statement that is tested.
    fn versions_tested(&self, condition: &str) -> String {
        let source = format!("(SELECT * FROM children WHERE {condition})");
        self.tested(&self.key.child.rows(&source), &is_alive("c", &self.moment))
    }

    fn tested(&self, children: &str, is_alive: &str) -> String {
        if self.writes_child {
            return format!("{children} c");
        }
        let (parents, joins) = (
            self.parents_where(HELD),
            self.key.joins("e", &self.key.child),
        );
        format!("{parents} e JOIN {children} c ON {joins} AND {is_alive}")
    }

    fn query<'q>(&'q self, sql: &'q str, owner: Oid) -> Query<'q> {
        let sides = [("children", &self.children), ("parents", &self.parents)];
        let spools = (sides.into_iter()).filter_map(|(name, side)| Some((name, &side.as_ref()?.1)));
        let query = spools.fold(Query::new(sql), |query, (name, spool)| {
            query.table(name, spool)
        });
        query.run_by(owner)
    }

    /// Children that only the hypothetical world holds. Their parents could be any.
    fn that_never_had_a_parent(&self, report: Report) {
        let (key, statement) = (&self.key, &self.statement);
        let parent = Relation::open(key.parent.relation, Lock::AccessShare);
        let tested = self.versions_tested(&format!("{HELD} AND NOT {RECORDED}"));
        let (live, values) = (query::stored(&parent), key.child.list("c").join(", "));
        let select = format!("SELECT {statement}, ROW({values})::text, c.{NUMBER}");
        let is_new = match self.writes_child {
            true => format!("c.{NEW}"),
            false => format!("(c.{NEW} OR e.{NEW})"),
        };
        let condition = format!(
            "{statement} IS NOT NULL AND {is_new} AND {}",
            key.needs_parent()
        );
        let sql = if key.is_temporal {
            let mut cover = key.cover(&live);
            if self.parents.is_some() {
                let replaced = key.cover(&self.parents_where(LIVE));
                cover = format!("{cover} - {replaced} + {}", self.cover(HELD));
            }
            let uncovered = key.is_uncovered(&cover);
            format!("{select}, false, NULL FROM {tested} WHERE {condition} AND {uncovered}")
        } else {
            let (prov, has_parent) = match self.parents {
                Some(_) => (query::identity(&parent, "p"), self.has_parent(HELD)),
                None => ("NULL".into(), "false".into()),
            };
            format!(
                "{select}, {} IS DISTINCT FROM NULL, {prov} FROM {tested} LEFT JOIN {live} p ON {}
                 WHERE {condition} AND NOT {has_parent}",
                key.parent.list("p")[0],
                key.joins("p", &key.parent),
            )
        };
        self.query(&sql, parent.owner()).each(|row| {
            let has_moved = |(trail, _): &(&Trail, _)| {
                self.later
                    .has_moved(trail, self.later.row_of(trail, row, 5))
            };
            row.get(4).is_true() && !self.parents.as_ref().is_some_and(has_moved)
                || report(Failure::read(row, [row.get(3).as_integer() as u64]))
        });
    }

    /// Children whose parent only the recorded world holds: their versions, or the rows that
    /// always were as they are in the `live` table.
    fn that_lost_their_parent(&self, is_live: bool, report: Report) {
        let (key, statement) = (&self.key, &self.statement);
        let child = Relation::open(key.child.relation, Lock::AccessShare);
        let tested = match is_live {
            true => self.tested(&query::stored(&child), "true"),
            false => self.versions_tested(HELD),
        };
        let removed = format!("{RECORDED} AND NOT {HELD} AND {NEW}");
        let is_lost = if key.is_temporal {
            let (removed, held) = (self.cover(&removed), self.cover(HELD));
            format!("{} && ({removed} - {held})", key.child.period("c"))
        } else {
            let (removed, held) = (self.has_parent(&removed), self.has_parent(HELD));
            format!("{removed} AND NOT {held}")
        };
        // The caller may have no right to read the children.
        let (values, prov) = match self.children {
            Some(_) if is_live => (key.child.list("c"), query::identity(&child, "c")),
            Some(_) => (key.child.list("c"), format!("c.{NUMBER}")),
            None => (key.parent.list("e"), "NULL".into()),
        };
        let sql = format!(
            "SELECT {statement}, ROW({})::text, {prov} FROM {tested}
             WHERE {statement} IS NOT NULL AND {is_lost}",
            values.join(", ")
        );
        self.query(&sql, child.owner()).each(|row| {
            let orphan = match is_live {
                true => {
                    (self.children.as_ref()).and_then(|(trail, _)| self.later.row_of(trail, row, 3))
                }
                false => Some(row.get(3).as_integer() as u64),
            };
            let has_moved = |(trail, _): &(&Trail, _)| self.later.has_moved(trail, orphan);
            is_live && self.children.as_ref().is_some_and(has_moved)
                || report(Failure::read(row, orphan))
        });
    }
}
