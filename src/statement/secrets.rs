//! Which statements could hand a value to pgcrypto or to an [excluded] column. History
//! must not keep such a value.
//!
//! For pgcrypto, a name is followed into every function and relation that has it, in any schema, and a relation
//! into its triggers and rules. Dynamic SQL could lead anywhere.

use super::excluded;
use super::tokens::{self, Word};
use crate::pg::backend::transaction;
use crate::pg::catalog::{self, Function};
use crate::pg::expr::routine::{self, Body};
use crate::pg::storage::spi::Query;
use crate::pg::{Oid, Snapshot};
use pgrx::pg_sys::{BYTEAOID, TEXTOID};
use rustc_hash::{FxHashMap, FxHashSet};
use std::cell::{Cell, RefCell};

const REMEMBERED: usize = 10_000;

/// The triggers of a relation and of its partitions, and what its rules use.
const REACHED: &str = "
    SELECT true, tgfoid FROM pg_trigger WHERE tgrelid = $1 AND NOT tgisinternal
    UNION SELECT false, inhrelid FROM pg_inherits WHERE inhparent = $1
    UNION SELECT refclassid = 'pg_proc'::regclass, refobjid FROM pg_rewrite r, pg_depend
          WHERE ev_class = $1 AND (classid, objid) = ('pg_rewrite'::regclass, r.oid)
            AND refclassid IN ('pg_proc'::regclass, 'pg_class'::regclass)";

/// Something that a value can be handed to.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Object {
    Function(Oid),
    Relation(Oid),
    Name { name: String, is_called: bool },
}

thread_local! {
    static IS_INSTALLED: Cell<Option<bool>> = const { Cell::new(None) };
    static KNOWN: RefCell<FxHashMap<Object, bool>> = RefCell::default();
}

pub fn forget() {
    IS_INSTALLED.set(None);
    forget_relations();
}

pub fn forget_relations() {
    KNOWN.take();
}

/// Whether there is anything to lead to.
#[inline]
pub fn are_possible() -> bool {
    has_pgcrypto() || excluded::exist()
}

#[inline]
pub fn has_pgcrypto() -> bool {
    IS_INSTALLED.get().unwrap_or_else(|| {
        let is_installed = catalog::has_extension(c"pgcrypto");
        IS_INSTALLED.set(Some(is_installed));
        is_installed
    })
}

/// Whether it is one of pgcrypto's that takes a password, a key or data.
pub fn takes_secret(function: Function) -> bool {
    let is_pgcrypto =
        |body| matches!(body, Body::Compiled(Some(library)) if library.ends_with("pgcrypto"));
    !catalog::is_built_in(function.0)
        && function.body().is_some_and(is_pgcrypto)
        && (function.signature().0.iter()).any(|argument| [TEXTOID, BYTEAOID].contains(argument))
}

fn is_pgcryptos(name: &str) -> bool {
    const NAMES: &str = "armor crypt dearmor decrypt decrypt_iv digest encrypt encrypt_iv hmac";
    name.starts_with("pgp_") || NAMES.split(' ').any(|own| own == name)
}

/// Whether the statement could lead to pgcrypto.
pub fn could_call_pgcrypto(text: &str) -> bool {
    has_pgcrypto() && could_have_been_in(text)
}

/// The same for an old statement: pgcrypto may have been dropped since.
pub fn could_have_been_in(text: &str) -> bool {
    names(text).any(could_be_reached_from)
}

/// Whether the body of a routine could lead to either.
pub fn could_be_in_body(text: &str) -> bool {
    has_pgcrypto() && (is_dynamic(text) || could_have_been_in(text))
        || excluded::could_be_in_body(text)
}

/// Whether it could lead to pgcrypto.
pub fn could_be_reached_from(start: Object) -> bool {
    let recall = |object: &Object| KNOWN.with_borrow(|known| known.get(object).copied());
    if let Some(known) = recall(&start) {
        return known;
    } else if transaction::is_parallel() {
        // No new snapshot can be taken to look.
        return has_pgcrypto();
    }
    let (mut pending, mut seen, mut found) = (vec![start.clone()], FxHashSet::default(), false);
    while !found && let Some(object) = pending.pop() {
        if seen.insert(object.clone()) {
            found = recall(&object).unwrap_or_else(|| follow(&object, &mut pending));
        }
    }
    KNOWN.with_borrow_mut(|known| {
        if known.len() > REMEMBERED {
            known.clear();
        }
        if found {
            known.insert(start, true);
        } else {
            known.extend(seen.into_iter().map(|object| (object, false)));
        }
    });
    found
}

fn names(text: &str) -> impl Iterator<Item = Object> + use<> {
    let name = |Word { text, is_called }| Object::Name {
        name: text,
        is_called,
    };
    tokens::words(text).into_iter().map(name)
}

fn is_dynamic(text: &str) -> bool {
    tokens::words(text)
        .iter()
        .any(|word| word.text == "execute")
}

/// Whether `object` itself takes a secret, or could do anything. What it leads to is added to `next`.
fn follow(object: &Object, next: &mut Vec<Object>) -> bool {
    let function = |function: Function| Object::Function(function.0);
    match *object {
        Object::Name {
            ref name,
            is_called,
        } => {
            next.extend(
                routine::relations_named(name)
                    .into_iter()
                    .map(Object::Relation),
            );
            if is_called {
                next.extend(Function::named(name).into_iter().map(function));
                return is_pgcryptos(name) && !has_pgcrypto();
            }
        }
        Object::Relation(relation) => {
            let query = Query::new(REACHED).oid(relation);
            next.extend(Snapshot::latest_committed().run(|| {
                query.collect(|row| match (row.get(1).is_true(), row.get(2).as_oid()) {
                    (true, oid) => Object::Function(oid),
                    (false, oid) => Object::Relation(oid),
                })
            }));
        }
        Object::Function(oid) => match Function(oid).body() {
            Some(Body::Text(text)) if has_pgcrypto() && is_dynamic(&text) => return true,
            Some(Body::Text(text)) => next.extend(names(&text)),
            Some(Body::Analysed {
                functions,
                relations,
                ..
            }) => {
                next.extend(functions.into_iter().map(function));
                next.extend(relations.into_iter().map(Object::Relation));
            }
            Some(Body::Compiled(_)) => return takes_secret(Function(oid)),
            Some(Body::Opaque) => return has_pgcrypto(),
            None => {}
        },
    }
    false
}
