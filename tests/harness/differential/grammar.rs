//! Turns a template into SQL.
//!
//! `{a|b}` is one of the alternatives, and `{name}` one of a rule's. A name in capitals, such as
//! `{ID}`, is drawn once for the whole template.

use crate::SeededRng;
use rand::seq::IndexedRandom;
use std::collections::HashMap;

/// There are few values, so that statements collide. A `k` can refer to an `id`.
const RULES: &[(&str, &str)] = &[
    ("id", "1|2|3|4|5"),
    ("k", "1|2|3|4"),
    ("v", "0|1|2|3"),
    (
        "cells",
        "{k}, {v}|{k}, {v}|{k}, {v}|{k}, {v}|{NULL, {v}|{k}, NULL}",
    ),
    ("row", "({id}, {cells})"),
    ("op", "=|<>|<|>="),
    (
        "where",
        "id = {id}|id = {id}|k = {k}|v = {v}|v {op} {v}|id {op} {id}|true|\
         {k = {k} AND v {op} {v}|(k = {k} OR v = {v})|id IN ({id}, {id})|v IS NULL|k > v}",
    ),
    (
        "set",
        "v = {v}|v = {v}|k = {k}|v = (v + 1) % 4|\
         {k = {k}, v = {v}|v = k - 1|k = k % 4 + 1|v = CASE WHEN k > 2 THEN {v} ELSE v END}",
    ),
    (
        "accident",
        "UPDATE {table} SET {set}|UPDATE {table} SET {set}|UPDATE {t|l} SET v = (v + {1|2|3}) % 4|\
         DELETE FROM {table} WHERE id {<|<>|>=} {id}",
    ),
    (
        "plain",
        "UPDATE {table} SET {set} WHERE {where}|UPDATE {table} SET {set} WHERE {where}|\
         UPDATE {table} SET {set} WHERE {where}|INSERT INTO {table} (id, k, v) VALUES {row}|\
         DELETE FROM {table} WHERE {id = {id}|k = {k}|{where}}|\
         {INSERT INTO {table} (id, k, v) VALUES {row}|UPDATE {table} SET id = {id} WHERE id = {id}}",
    ),
    (
        "write_t",
        "UPDATE t SET {set} WHERE {where}|DELETE FROM t WHERE {where}",
    ),
    ("note", "INSERT INTO log VALUES {row}"),
    (
        "lookup",
        "(SELECT {v|k} FROM l WHERE id = {id})|(SELECT {max(v)|count(*)::int} FROM l WHERE {where})|{digest}",
    ),
    ("digest", "(SELECT (count(*) + sum(v))::int % 4 FROM l)"),
    ("shift_t", "UPDATE t SET v = (v + {1|2|3}) % 4"),
    (
        "shift_l",
        "UPDATE l SET v = (v + {1|2|3}) % 4 WHERE id {<|<>} 4",
    ),
    ("volatility", "STABLE|VOLATILE"),
    ("events", "INSERT|UPDATE|UPDATE OF {k|v}|INSERT OR UPDATE"),
];

pub struct Grammar {
    pub rng: SeededRng,
    /// What `{table}` can be.
    pub tables: Vec<String>,
    drawn: HashMap<String, String>,
}

impl Grammar {
    pub fn new(rng: SeededRng, tables: Vec<String>) -> Self {
        Self {
            rng,
            tables,
            drawn: HashMap::new(),
        }
    }

    /// The template's statements, each as a client would send it.
    pub fn statements(&mut self, template: &str) -> Vec<String> {
        self.drawn.clear();
        let sql = self.expand(template);
        let sql = sql.split_whitespace().collect::<Vec<_>>().join(" ");
        let mut statements = Vec::new();
        let mut open = String::new();
        for piece in sql.split_inclusive(';') {
            open.push_str(piece);
            if open.matches("$$").count().is_multiple_of(2) {
                statements.push(open.trim_matches([' ', ';']).to_owned());
                open.clear();
            }
        }
        statements.retain(|statement| !statement.is_empty());
        statements
    }

    fn expand(&mut self, template: &str) -> String {
        let Some((before, rest)) = template.split_once('{') else {
            return template.into();
        };
        let end = outermost(rest, '}').next().expect("braces balance");
        let inside = self.group(&rest[..end]);
        format!("{before}{inside}{}", self.expand(&rest[end + 1..]))
    }

    fn group(&mut self, inside: &str) -> String {
        if inside.contains('|') {
            return self.choose(inside);
        }
        if let Some(drawn) = self.drawn.get(inside) {
            return drawn.clone();
        }
        let name = inside.to_lowercase();
        let text = match RULES.iter().find(|rule| rule.0 == name) {
            Some((_, alternatives)) => self.choose(alternatives),
            None if name == "table" => self.choose(&self.tables.join("|")),
            None => panic!("there is no rule {name}"),
        };
        if name != inside {
            self.drawn.insert(inside.into(), text.clone());
        }
        text
    }

    fn choose(&mut self, alternatives: &str) -> String {
        let mut start = 0;
        let ends = outermost(alternatives, '|').chain([alternatives.len()]);
        let all: Vec<&str> = ends
            .map(|end| &alternatives[std::mem::replace(&mut start, end + 1)..end])
            .collect();
        let chosen = all.choose(&mut self.rng).expect("there is always one");
        self.expand(chosen)
    }
}

/// The places of `wanted` that are in no pair of braces.
fn outermost(text: &str, wanted: char) -> impl Iterator<Item = usize> {
    let mut depth = 0;
    text.char_indices().filter_map(move |(place, character)| {
        let is_wanted = depth == 0 && character == wanted;
        depth += i32::from(character == '{') - i32::from(character == '}');
        is_wanted.then_some(place)
    })
}
