//! Which statements could assign a value to an excluded column, or compare one with it.
//!
//! That takes two things among all that a statement leads to: the column's table, and the column's
//! name or else a use of whole rows. A name is followed into every function and relation that has
//! it, in any schema. Dynamic SQL could lead anywhere.

use super::objects::closure;
use super::terms::Terms;
use super::whole_rows::takes_whole_rows;
use crate::history::context::Access;
use crate::history::{Table, exclusions};
use crate::pg::backend::transaction;
use crate::pg::catalog::{self, Function};
use crate::pg::expr::routine::{self, Body};
use crate::pg::storage::spi::Query;
use crate::pg::{Lock, Oid, Snapshot};
use pgrx::pg_sys::{TRIGGER_TYPE_DELETE, TRIGGER_TYPE_INSERT, TRIGGER_TYPE_UPDATE};
use rustc_hash::{FxHashMap, FxHashSet};
use std::cell::RefCell;
use std::rc::Rc;

const REMEMBERED: usize = 10_000;
/// The parser may have cut a longer word down to a name of this many bytes.
const LONG_NAME: usize = 60;

const CLOCKS: [&str; 7] = [
    "now",
    "current_timestamp",
    "localtimestamp",
    "current_date",
    "clock_timestamp",
    "statement_timestamp",
    "transaction_timestamp",
];

/// The ways in which a relation is written, as in `pg_trigger.tgtype`.
type Events = u32;
const READ: Events = 0;
const ANY_WRITE: Events = TRIGGER_TYPE_INSERT | TRIGGER_TYPE_UPDATE | TRIGGER_TYPE_DELETE;

/// A bit for each excluded column. If there are too many, some share one.
type Columns = u128;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Object {
    Function(Oid),
    Relation(Oid, Events),
}

#[derive(Clone, Copy, Default)]
struct Reach {
    /// Those of the tables that it uses.
    within: Columns,
    /// Those that it names, or could use without a name.
    named: Columns,
}

impl Reach {
    const ANYWHERE: Self = Self {
        within: Columns::MAX,
        named: Columns::MAX,
    };

    fn add(&mut self, other: Self) {
        self.within |= other.within;
        self.named |= other.named;
    }

    fn arrives(self) -> bool {
        self.within & self.named != 0
    }
}

/// It holds for one generation of the catalogs.
#[derive(Default)]
struct Known {
    generation: u64,
    names: Vec<(String, Columns)>,
    /// The tables that have any, and their partitions.
    members: FxHashMap<Oid, Columns>,
    relations: RefCell<FxHashMap<String, Rc<[Oid]>>>,
    reaches: RefCell<FxHashMap<Object, Reach>>,
}

thread_local! {
    static KNOWN: RefCell<Option<Rc<Known>>> = RefCell::default();
}

fn known() -> Rc<Known> {
    let is_good = |it: &Rc<Known>| {
        it.generation == closure::generation() && it.relations.borrow().len() < REMEMBERED
    };
    KNOWN
        .with_borrow(Clone::clone)
        .filter(is_good)
        .unwrap_or_else(|| {
            let new = Rc::new(Known::load());
            KNOWN.set(Some(Rc::clone(&new)));
            new
        })
}

/// Whether any table of this database has an excluded column.
#[inline]
pub fn exist() -> bool {
    !known().names.is_empty()
}

/// Whether a statement, as a client sends it, could lead to one.
pub fn could_be_in(text: &str) -> bool {
    leads(|known, next| known.read(&Terms::of_statement(text), next))
}

/// The same for the body of a routine.
pub fn could_be_in_body(text: &str) -> bool {
    leads(|known, next| known.read(&Terms::of_body(text), next))
}

pub fn could_be_in_function(function: Function) -> bool {
    leads_from(Object::Function(function.0))
}

/// Whether the triggers and rules of a relation could.
pub fn could_be_in_writes(relation: Oid, access: Access) -> bool {
    let events = match access {
        Access::Insert => TRIGGER_TYPE_INSERT,
        Access::Update => TRIGGER_TYPE_UPDATE,
        Access::Delete => TRIGGER_TYPE_DELETE,
        _ => return false,
    };
    leads_from(Object::Relation(relation, events))
}

fn leads_from(start: Object) -> bool {
    leads(|_, next| {
        next.push(start);
        Reach::default()
    })
}

fn leads(start: impl FnOnce(&Known, &mut Vec<Object>) -> Reach) -> bool {
    let (known, mut next) = (known(), Vec::new());
    if known.names.is_empty() {
        return false;
    }
    let mut reach = start(&known, &mut next);
    next.into_iter().for_each(|it| reach.add(known.reach(it)));
    reach.arrives()
}

impl Known {
    fn load() -> Self {
        let mut known = Self {
            generation: closure::generation(),
            ..Self::default()
        };
        let all = exclusions::all();
        if all.is_empty() {
            return known;
        }
        let has_any = |table: &Table| all.iter().any(|(id, _)| *id == table.id);
        for table in Table::list().into_iter().filter(has_any) {
            let (table, mut own) = (table.with_columns(), 0);
            for name in table.excluded_names() {
                let bit = 1 << (known.names.len() % Columns::BITS as usize);
                known.names.push((name.into(), bit));
                own |= bit;
            }
            let members = catalog::family(table.relation, Lock::AlreadyHeld);
            (known.members).extend(members.into_iter().map(|member| (member, own)));
        }
        known
    }

    fn of_relation(&self, relation: Oid) -> Columns {
        self.members.get(&relation).copied().unwrap_or(0)
    }

    fn named(&self, word: &str) -> Columns {
        let is_it = |name: &str| name == word || name.len() >= LONG_NAME && word.starts_with(name);
        let own = self.names.iter().filter(|(name, _)| is_it(name));
        own.fold(0, |all, (_, bit)| all | bit)
    }

    fn relations_named(&self, name: &str) -> Rc<[Oid]> {
        let recalled = self.relations.borrow().get(name).cloned();
        recalled.unwrap_or_else(|| {
            let found: Rc<[Oid]> = routine::relations_named(name).into();
            (self.relations.borrow_mut()).insert(name.into(), Rc::clone(&found));
            found
        })
    }

    /// Of an object and all that it leads to.
    fn reach(&self, start: Object) -> Reach {
        let recall = |object| self.reaches.borrow().get(&object).copied();
        if let Some(known) = recall(start) {
            return known;
        } else if transaction::is_parallel() {
            // No new snapshot can be taken to look.
            return Reach::ANYWHERE;
        }
        let (mut pending, mut seen, mut all) =
            (vec![start], FxHashSet::default(), Reach::default());
        while !all.arrives()
            && let Some(object) = pending.pop()
        {
            if seen.insert(object) {
                all.add(recall(object).unwrap_or_else(|| self.follow(object, &mut pending)));
            }
        }
        self.reaches.borrow_mut().insert(start, all);
        all
    }

    /// Of the object alone. What it leads to is added to `next`.
    fn follow(&self, object: Object, next: &mut Vec<Object>) -> Reach {
        match object {
            Object::Relation(relation, events) => self.follow_relation(relation, events, next),
            Object::Function(oid) => match Function(oid).body() {
                Some(Body::Text(text)) => self.read(&Terms::of_body(&text), next),
                Some(Body::Analysed { writes, .. }) => {
                    let tree = "SELECT tableoid, oid, prosqlbody::text FROM pg_proc WHERE oid = $1";
                    self.follow_trees(tree, oid, if writes { ANY_WRITE } else { READ }, next)
                }
                Some(Body::Opaque) => Reach::ANYWHERE,
                Some(Body::Compiled(_)) | None => Reach::default(),
            },
        }
    }

    fn follow_relation(&self, relation: Oid, events: Events, next: &mut Vec<Object>) -> Reach {
        let fires = format!("tgrelid = $1 AND tgenabled <> 'D' AND tgtype & {events} <> 0");
        let trees = format!(
            "SELECT tableoid, oid, concat(ev_qual, ev_action) FROM pg_rewrite
             WHERE ev_class = $1 AND (ev_type = '1' OR {events} <> {READ})
             UNION ALL SELECT tableoid, oid, tgqual::text FROM pg_trigger
             WHERE {fires} AND tgqual IS NOT NULL"
        );
        // A rule, or a move between partitions, makes one kind of write into another.
        let onward = if events == READ { READ } else { ANY_WRITE };
        let mut reach = self.follow_trees(&trees, relation, onward, next);
        let policies = "SELECT tableoid, oid, concat(polqual, polwithcheck) FROM pg_policy
                        WHERE polrelid = $1";
        reach.add(self.follow_trees(policies, relation, READ, next));
        let own = self.of_relation(relation);
        reach.within |= own;
        let sql = format!(
            "SELECT true, tgfoid FROM pg_trigger WHERE {fires} AND NOT tgisinternal
             UNION SELECT false, inhrelid FROM pg_inherits WHERE inhparent = $1 AND {events} <> {READ}"
        );
        let query = Query::new(&sql).oid(relation);
        let below = Snapshot::latest_committed()
            .run(|| query.collect(|row| (row.get(1).is_true(), row.get(2).as_oid())));
        for (is_function, oid) in below {
            if !is_function {
                let may_move = events & TRIGGER_TYPE_UPDATE != 0;
                next.push(Object::Relation(
                    oid,
                    if may_move { onward } else { events },
                ));
                continue;
            }
            next.push(Object::Function(oid));
            if own != 0
                && let Some(Body::Text(text)) = Function(oid).body()
                && takes_whole_rows(&Terms::of_body(&text), "new", true)
            {
                reach.named |= own;
            }
        }
        reach
    }

    /// `trees` is a query for the catalog, OID and parse tree of objects. They are read from their
    /// dependencies, since writing one as SQL would lock its tables.
    fn follow_trees(&self, trees: &str, of: Oid, events: Events, next: &mut Vec<Object>) -> Reach {
        let sql = format!(
            "SELECT refclassid = 'pg_proc'::regclass, refobjid, attname::text, tree ~ ':varattno 0 '
             FROM ({trees}) trees (class, object, tree)
             JOIN pg_depend ON (classid, objid) = (class, object)
             LEFT JOIN pg_attribute ON (attrelid, attnum) = (refobjid, refobjsubid)
             WHERE refclassid IN ('pg_proc'::regclass, 'pg_class'::regclass)"
        );
        let mut reach = Reach::default();
        Snapshot::latest_committed().run(|| {
            Query::new(&sql).oid(of).each(|row| {
                let used = row.get(2).as_oid();
                if row.get(1).is_true() {
                    next.push(Object::Function(used));
                } else if used != of {
                    next.push(Object::Relation(used, events));
                }
                reach.named |= match row.get(4).is_true() {
                    true => self.of_relation(used),
                    false => row.text(3).map_or(0, |name| self.named(&name)),
                };
                true
            })
        });
        reach
    }

    fn read(&self, terms: &Terms, next: &mut Vec<Object>) -> Reach {
        let (mut reach, mut seen) = (Reach::default(), FxHashSet::default());
        let mut called = FxHashSet::default();
        for (at, term) in terms.0.iter().enumerate().filter(|(_, it)| it.is_name()) {
            let (name, after) = (term.text.as_str(), terms.near(at, 1));
            // `U&"…"` can spell any name.
            if name == "execute" && !["function", "procedure", "on"].contains(&after)
                || name == "u" && after == "&"
            {
                return Reach::ANYWHERE;
            }
            if !is_set_to_the_time(terms, at) {
                reach.named |= self.named(name);
            }
            if after == "(" && called.insert(name) {
                let functions = Function::named(name).into_iter();
                next.extend(functions.map(|it| Object::Function(it.0)));
            }
            for relation in self.relations_named(name).iter().copied() {
                let ((events, is_by_position), own) =
                    (usage(terms, at), self.of_relation(relation));
                next.push(Object::Relation(relation, events));
                if own != 0
                    && (is_by_position || seen.insert(name) && takes_whole_rows(terms, name, true))
                {
                    reach.named |= own;
                }
            }
        }
        reach
    }
}

/// As in `NEW.updated_at := now();`, which hands the column nothing.
fn is_set_to_the_time(terms: &Terms, at: usize) -> bool {
    let near = |by| terms.near(at, by);
    let end = if [near(3), near(4)] == ["(", ")"] {
        5
    } else {
        3
    };
    ["=", ":="].contains(&near(1))
        && CLOCKS.contains(&near(2))
        && [";", ",", "where", "from", "returning"].contains(&near(end))
}

/// How the relation named at `at` is written, and whether that place uses its columns by position.
fn usage(terms: &Terms, at: usize) -> (Events, bool) {
    let mut start = at;
    while start >= 2 && terms.near(start, -1) == "." {
        start -= 2;
    }
    while start >= 1 && ["only", "("].contains(&terms.near(start, -1)) {
        start -= 1;
    }
    let alias = at + 1 + usize::from(terms.near(at, 1) == "as");
    let lacks_list = |at: usize| terms.near(at, 0) != "default" && !is_list_of_names(terms, at);
    match [-2, -1].map(|by| terms.near(start, by)) {
        ["insert", "into"] | [_, "copy"] | ["copy", "binary"] => {
            let list = if alias == at + 1 { alias } else { alias + 1 };
            let upserts = terms.has("conflict").then_some(TRIGGER_TYPE_UPDATE);
            (TRIGGER_TYPE_INSERT | upserts.unwrap_or(0), lacks_list(list))
        }
        ["merge", "into"] => {
            let mut inserts = terms.places("insert");
            (ANY_WRITE, inserts.any(|at| lacks_list(at + 1)))
        }
        [_, "update"] => (TRIGGER_TYPE_UPDATE, false),
        ["delete", "from"] => (TRIGGER_TYPE_DELETE, false),
        _ => {
            let is_clause = ["where", "on", "using", "and", "or"].contains(&terms.near(alias, 0));
            (READ, !is_clause && is_list_of_names(terms, alias + 1))
        }
    }
}

fn is_list_of_names(terms: &Terms, at: usize) -> bool {
    let mut pairs = terms.0.get(at + 1..).unwrap_or_default().chunks_exact(2);
    let end = pairs.find(|pair| !pair[0].is_name() || pair[1].text != ",");
    terms.near(at, 0) == "(" && end.is_some_and(|pair| pair[0].is_name() && pair[1].text == ")")
}
