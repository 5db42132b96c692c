//! A valuation as it was given: switches by name, and requests for other hypotheses.

use crate::pg::backend::quoting::quote_literal;
use serde::{Deserialize, Serialize};
use serde_json::Value as Json;
use std::collections::BTreeMap;
use upprov_algebra::{Error, ErrorKind, Var, valuation};
use xxhash_rust::xxh3::xxh3_128;

/// With digits after it, this is neither a label nor a generated name.
const PREFIX: &str = "TX#";

/// Anybody can write one, so it holds no role and no number that history would trust.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub enum Request {
    Instead {
        name: String,
        sql: Vec<String>,
    },
    /// With a table's qualified name, which outlasts a dump.
    Keeping(String),
    IgnoringWriteBacks {},
}

impl Request {
    /// Its entry in a valuation. Different ones have different keys, so `||` loses none.
    pub fn entry(&self) -> (String, Json) {
        let value = serde_json::to_value(self).expect("plain data");
        let digest = xxh3_128(value.to_string().as_bytes());
        (format!("{PREFIX}{digest}"), value)
    }
}

#[derive(Clone, Default)]
pub struct Valuation {
    pub switches: BTreeMap<String, bool>,
    pub requests: Vec<Request>,
}

impl From<BTreeMap<String, bool>> for Valuation {
    fn from(switches: BTreeMap<String, bool>) -> Self {
        let requests = Vec::new();
        Self { switches, requests }
    }
}

impl Valuation {
    pub fn read(mut json: Json) -> Result<Self, Error> {
        let mut values = Vec::new();
        if let Json::Object(entries) = &mut json {
            entries.retain(|key, value| {
                let is_request =
                    value.is_object() && key.starts_with(PREFIX) && Var::looks_generated(key);
                values.extend(is_request.then(|| (key.clone(), value.take())));
                !is_request
            });
        }
        let request = |(key, value)| {
            serde_json::from_value(value).map_err(|_| Error {
                kind: ErrorKind::Valuation,
                message: format!("invalid valuation for \"{key}\": it is no known hypothesis"),
                detail: None,
                hint: Some("Make it with a function such as prov_keeping.".into()),
            })
        };
        Ok(Self {
            switches: valuation::booleans(&json)?,
            requests: values.into_iter().map(request).collect::<Result<_, _>>()?,
        })
    }

    pub fn to_json(&self) -> Json {
        let switches = (self.switches.iter()).map(|(name, on)| (name.clone(), Json::Bool(*on)));
        (switches.chain(self.requests.iter().map(Request::entry))).collect()
    }

    /// An expression that gives the same world, ready to paste.
    pub fn to_sql(&self) -> String {
        let off = self.switches.iter().filter(|(_, on)| !**on);
        let kept = self.requests.iter().filter_map(|request| match request {
            Request::Keeping(table) => Some(table),
            _ => None,
        });
        let mut calls = Vec::from_iter(call("prov_without", off.map(|(name, _)| name)));
        for request in &self.requests {
            if let Request::Instead { name, sql } = request {
                let statements = call("", sql.iter()).unwrap_or_default();
                calls.push(format!(
                    "prov_instead({}, {}",
                    quote_literal(name),
                    statements.trim_start_matches('(')
                ));
            }
        }
        calls.extend(call("prov_keeping", kept));
        let all = match calls.is_empty() {
            true => "'{}'".into(),
            false => calls.join(" || "),
        };
        let wraps = |request: &Request| matches!(request, Request::IgnoringWriteBacks {});
        match self.requests.iter().any(wraps) {
            true => format!("prov_ignoring_write_backs({all})"),
            false => all,
        }
    }
}

/// `None` without arguments. A call takes at most 100, but an array any number.
fn call<'a>(function: &str, arguments: impl Iterator<Item = &'a String>) -> Option<String> {
    let all: Vec<String> = arguments.map(|own| quote_literal(own)).collect();
    match all.len() {
        0 => None,
        1..=100 => Some(format!("{function}({})", all.join(", "))),
        _ => Some(format!("{function}(VARIADIC ARRAY[{}])", all.join(", "))),
    }
}
