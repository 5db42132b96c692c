//! The objects that a text could name.

use super::description::Object;
use super::names::{CLASSES_BY_NAME, FUNCTIONS_BY_NAME, TYPES_BY_NAME};
use crate::history::context::Access;
use crate::pg::catalog::rows::{self, Index, oid};
use crate::pg::{Oid, catalog};
use crate::statement::terms::Terms;
use rustc_hash::{FxHashMap, FxHashSet};
use std::cell::RefCell;
use std::rc::Rc;

/// Something that a word could mean, and its schema.
type Meaning = (Object, Oid, String);

#[derive(Default)]
pub struct Words(RefCell<FxHashMap<String, Rc<[Meaning]>>>);

impl Words {
    pub fn has_met(&self, word: &str) -> bool {
        self.0.borrow().contains_key(word)
    }

    pub fn count(&self) -> usize {
        self.0.borrow().len()
    }

    /// In every schema, but not among the built-in objects.
    fn meanings(&self, word: &str) -> Rc<[Meaning]> {
        if let Some(known) = self.0.borrow().get(word) {
            return Rc::clone(known);
        }
        let read: fn(Oid) -> Object = |relation| Object::Relation(relation, Access::Read);
        let operators = Index(c"pg_operator_oprname_l_r_n_index");
        let places = [
            (CLASSES_BY_NAME, ["oid", "relnamespace"], read),
            (FUNCTIONS_BY_NAME, ["oid", "pronamespace"], Object::Function),
            (TYPES_BY_NAME, ["oid", "typnamespace"], Object::Type),
            (operators, ["oprcode", "oprnamespace"], Object::Function),
        ];
        let mut all = Vec::new();
        for (index, columns, object) in places {
            for [own, schema] in index.named(word, columns) {
                if !catalog::is_built_in(oid(&own)) {
                    all.push((
                        object(oid(&own)),
                        oid(&schema),
                        rows::schema_name(oid(&schema)),
                    ));
                }
            }
        }
        let all: Rc<[Meaning]> = all.into();
        self.0.borrow_mut().insert(word.into(), Rc::clone(&all));
        all
    }

    /// Those in the schemas on `path`, and in those that the text or `schemas` names.
    pub fn named_in(&self, terms: &Terms, path: &[Oid], schemas: &str) -> Vec<Object> {
        let words: FxHashSet<&str> = terms.0.iter().map(|term| &*term.text).collect();
        let verbs = [
            ("insert", Access::Insert),
            ("copy", Access::Insert),
            ("update", Access::Update),
            ("delete", Access::Delete),
            ("default", Access::Defaults),
        ];
        let accesses = verbs.iter().filter(|(verb, _)| words.contains(verb));
        let mut all = FxHashSet::default();
        for (at, term) in terms.0.iter().enumerate() {
            let word = match term.text.trim_end_matches(['+', '-']) {
                _ if !term.is_name() && !term.is_operator() => continue,
                // As in `a=-1`.
                rest if term.is_operator() && ["=", "<", ">", "<=", ">=", "<>"].contains(&rest) => {
                    rest
                }
                _ => &term.text,
            };
            for (object, schema, name) in self.meanings(word).iter() {
                let is_listed = || {
                    schemas
                        .split([' ', ',', '=', '"', '\\', '}'])
                        .any(|it| it == name)
                };
                if name == "pg_temp"
                    || !(path.contains(schema) || words.contains(&**name) || is_listed())
                {
                    continue;
                }
                match *object {
                    Object::Function(_) if term.is_name() && terms.near(at, 1) != "(" => continue,
                    Object::Relation(relation, _) if is_target(terms, at) => all.extend(
                        accesses
                            .clone()
                            .map(|(_, it)| Object::Relation(relation, *it)),
                    ),
                    _ => {}
                }
                all.insert(*object);
            }
        }
        all.into_iter().collect()
    }
}

/// Whether a statement could write the relation that is named here.
pub fn is_target(terms: &Terms, at: usize) -> bool {
    let mut back = -1;
    while terms.near(at, back) == "." {
        back -= 2;
    }
    while ["only", "("].contains(&terms.near(at, back)) {
        back -= 1;
    }
    match terms.near(at, back) {
        "from" => terms.near(at, back - 1) == "delete",
        "into" => ["insert", "merge"].contains(&terms.near(at, back - 1)),
        verb => ["update", "copy"].contains(&verb),
    }
}
