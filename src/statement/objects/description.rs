//! What is known of one object.

use crate::history::context::{Access, Identity};
use crate::pg::{Oid, catalog};
use xxhash_rust::xxh3::Xxh3;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Object {
    Relation(Oid, Access),
    Function(Oid),
    Type(Oid),
}

#[derive(Default)]
pub struct Fact {
    /// Empty for what decides no outcome, such as an index that is not unique.
    pub text: String,
    /// The first of the relation's columns that it concerns, if it concerns some.
    pub column: Option<usize>,
    pub uses: Vec<Object>,
    /// The relations whose rows it takes whole.
    pub whole_rows: Vec<Oid>,
}

impl Fact {
    pub fn new(text: impl Into<String>) -> Self {
        Self {
            text: text.into(),
            ..Self::default()
        }
    }

    pub fn add(&mut self, word: &str) {
        self.text.push(' ');
        self.text.push_str(word);
    }

    pub fn concern(&mut self, column: usize) {
        self.column = Some(self.column.map_or(column, |first| first.min(column)));
    }
}

pub struct Description {
    pub identity: Identity,
    /// A relation's columns, or an enum's labels.
    pub members: Vec<String>,
    pub facts: Vec<Fact>,
    /// Code that is parsed only when it runs.
    pub body: Option<String>,
    /// Other names that it depends on, or gives: a trigger's arguments, a function's parameters.
    pub words: String,
    /// Where the names in the body may be found, beside the search path.
    pub schemas: String,
    /// The tables whose keys can only object to a change. They are not part of the digest.
    pub watchers: Vec<Oid>,
}

impl Description {
    pub fn new(identity: Identity) -> Self {
        Self {
            identity,
            members: Vec::new(),
            facts: Vec::new(),
            body: None,
            words: String::new(),
            schemas: String::new(),
            watchers: Vec::new(),
        }
    }

    /// Leaves out what concerns only columns beyond the first `width`. Equal facts count once, so
    /// that one more partition like the others changes nothing.
    pub fn digest(&self, width: usize) -> u64 {
        let counts = |fact: &&Fact| fact.column.is_none_or(|column| column < width);
        let mut lines: Vec<&str> = (self.facts.iter().filter(counts))
            .map(|fact| fact.text.as_str())
            .filter(|line| !line.is_empty())
            .collect();
        lines.sort_unstable();
        lines.dedup();
        let mut digest = Xxh3::new();
        for line in lines {
            digest.update(line.as_bytes());
            digest.update(&[0]);
        }
        digest.digest()
    }

    pub fn uses(&self) -> impl Iterator<Item = Object> {
        self.facts.iter().flat_map(|fact| &fact.uses).copied()
    }

    pub fn uses_relation(&self, relation: Oid) -> bool {
        let row_type = Object::Type(catalog::row_type(relation));
        self.uses()
            .any(|it| it == row_type || it == Object::Relation(relation, Access::Read))
    }
}
