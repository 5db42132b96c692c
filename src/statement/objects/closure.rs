//! All the objects that some lead to, and this backend's memory of them.

use super::description::{Description, Object};
use super::names::Names;
use super::words::Words;
use super::{relations, routines};
use crate::history::context::{Access, Kind, Used};
use crate::pg::Oid;
use crate::pg::backend::error;
use crate::pg::catalog::{self, Function, Volatility, rows};
use crate::pg::expr::routine::Body;
use crate::statement::terms::Terms;
use pgrx::pg_sys;
use rustc_hash::{FxHashMap, FxHashSet};
use std::cell::{Cell, RefCell};
use std::rc::Rc;

const MOST_WORDS: usize = 20_000;
const MOST_CHANGES: usize = 1000;

#[derive(Default)]
struct Known {
    names: Names,
    words: Words,
    descriptions: RefCell<FxHashMap<Object, Option<Rc<Description>>>>,
}

enum Change {
    Relation(Oid),
    Type(u32),
    Any,
}

thread_local! {
    static KNOWN: RefCell<Rc<Known>> = RefCell::default();
    /// Since the last use of what is known. Most concern none of it, such as a temporary table's.
    static CHANGES: RefCell<Vec<Change>> = RefCell::default();
    static GENERATION: Cell<u64> = const { Cell::new(0) };
}

pub fn install() {
    rows::on_change(|hash| note(hash.map_or(Change::Any, Change::Type)));
}

pub fn relation_changed(relation: Option<Oid>) {
    note(relation.map_or(Change::Any, Change::Relation));
}

fn note(change: Change) {
    GENERATION.set(GENERATION.get() + 1);
    CHANGES.with_borrow_mut(|changes| match changes.len() < MOST_CHANGES {
        true => changes.push(change),
        false => changes[0] = Change::Any,
    });
}

/// Stays the same for as long as the catalogs do.
#[inline]
pub fn generation() -> u64 {
    GENERATION.get()
}

/// `None` if the object is gone.
pub fn describe(names: &Names, object: Object) -> Option<Description> {
    match object {
        Object::Relation(relation, access) => relations::describe(names, relation, access),
        Object::Function(function) => routines::function(names, function),
        Object::Type(type_oid) => routines::data_type(names, type_oid),
    }
}

/// Whether an extension's function is taken to be the same at all times, as a built-in one is.
pub fn is_fixed(function: Function) -> bool {
    function.extension().is_some()
        && function.body().is_some_and(|body| {
            matches!(body, Body::Compiled(_)) || function.volatility() == Volatility::Immutable
        })
}

/// What `start` and the names in a `statement` lead to, in the order of their identities.
pub fn of(start: &[Object], statement: Option<&str>) -> Vec<Used> {
    // An error on the way leaves nothing known, since the changes are gone by then.
    let known = KNOWN.take();
    let is_stale = CHANGES.take().iter().any(|it| known.is_affected_by(it));
    let known = match is_stale || known.words.count() > MOST_WORDS {
        true => Rc::default(),
        false => known,
    };
    let all = known.closure(start, statement);
    KNOWN.set(known);
    all
}

impl Known {
    fn is_affected_by(&self, change: &Change) -> bool {
        match *change {
            Change::Relation(relation) => {
                self.names.has_met_relation(relation)
                    || self.words.has_met(&catalog::short_name(relation))
                        && catalog::relation_name(relation)
                            .is_some_and(|it| !it.starts_with("pg_temp"))
            }
            Change::Type(hash) => self.names.has_met_type(hash),
            Change::Any => true,
        }
    }

    /// The one that stands for it in a list, if it belongs in one.
    fn listed(&self, object: Object) -> Option<Object> {
        use pg_sys::{RELKIND_INDEX, RELKIND_PARTITIONED_INDEX, RELKIND_SEQUENCE};
        let (Object::Relation(own, _) | Object::Function(own) | Object::Type(own)) = object;
        match object {
            _ if catalog::is_built_in(own) => None,
            Object::Relation(_, access) => {
                let root = self.names.root(own)?;
                let unlisted = [RELKIND_SEQUENCE, RELKIND_INDEX, RELKIND_PARTITIONED_INDEX];
                (!unlisted.contains(&root.kind) && root.schema != "upprov")
                    .then_some(Object::Relation(root.oid, access))
            }
            Object::Type(_) => match routines::represent(own) {
                same if same == object => Some(object),
                other => self.listed(other),
            },
            Object::Function(_) => Some(object),
        }
    }

    fn description(&self, object: Object) -> Option<Rc<Description>> {
        if let Some(known) = self.descriptions.borrow().get(&object) {
            return known.clone();
        }
        let description = match object {
            Object::Function(function) if is_fixed(Function(function)) => None,
            _ => describe(&self.names, object).map(Rc::new),
        };
        (self.descriptions.borrow_mut()).insert(object, description.clone());
        description
    }

    fn closure(&self, start: &[Object], statement: Option<&str>) -> Vec<Used> {
        let (path, mut pending) = (rows::search_path(), start.to_vec());
        if let Some(text) = statement {
            pending.extend(self.words.named_in(&Terms::of_statement(text), &path, ""));
        }
        let (mut seen, mut all) = (FxHashSet::default(), Vec::new());
        while let Some(object) = pending.pop() {
            error::check_interrupts();
            let new = self.listed(object).filter(|it| seen.insert(*it));
            let Some((object, own)) = new.and_then(|it| Some((it, self.description(it)?))) else {
                continue;
            };
            pending.extend(own.uses());
            if let Some(body) = &own.body {
                pending.extend(
                    self.words
                        .named_in(&Terms::of_body(body), &path, &own.schemas),
                );
            }
            all.push((object, own));
        }
        let columns = typed_columns(&all);
        let mut all: Vec<Used> = (all.iter())
            .map(|(object, own)| {
                let (mut identity, width) = (own.identity.clone(), own.members.len());
                if let Some((table, column)) = columns.get(object) {
                    (identity.table, identity.column) = (Some(*table), Some(*column));
                }
                let has_members =
                    matches!(identity.kind, Kind::Relation(Access::Read) | Kind::Type);
                Used {
                    identity,
                    width,
                    members: own
                        .members
                        .iter()
                        .filter(|_| has_members)
                        .cloned()
                        .collect(),
                    digest: own.digest(width),
                }
            })
            .collect();
        all.sort_by(|a, b| a.identity.cmp(&b.identity));
        all
    }
}

/// For each type that a column of a tracked table has, the first such column.
fn typed_columns(all: &[(Object, Rc<Description>)]) -> FxHashMap<Object, (i32, usize)> {
    let mut columns = FxHashMap::default();
    for (_, own) in all
        .iter()
        .filter(|(_, it)| it.identity.kind == Kind::Relation(Access::Read))
    {
        for fact in own.facts.iter().filter(|it| it.text.starts_with("column")) {
            let place = own
                .identity
                .table
                .zip(fact.column.filter(|it| *it < own.members.len()));
            if let (Some(place), [object @ Object::Type(_)]) = (place, &fact.uses[..]) {
                let first = columns.entry(*object).or_insert(place);
                *first = place.min(*first);
            }
        }
    }
    columns
}
