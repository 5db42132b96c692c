//! Valuations as `jsonb`.

use super::{OrRaise, refuse_null};
use crate::pg::fmgr::call::sql_functions;
use crate::pg::fmgr::types::{Jsonb, Regclass};
use crate::pg::{Error, State, catalog};
use crate::what_if::script;
use crate::what_if::valuation::{Request, Valuation};
use serde_json::Value as Json;
use std::collections::BTreeMap;
use upprov_algebra::{Trust, valuation};

sql_functions![
    prov_without,
    prov_instead,
    prov_keeping,
    prov_ignoring_write_backs,
    prov_visible_to,
    prov_trusted
];

pub fn json(Jsonb(value): &Jsonb) -> Json {
    serde_json::from_str(&value.print(pgrx::pg_sys::JSONBOID).unwrap_or_default()).unwrap_or_else(
        |error| {
            Error::new(State::ERRCODE_INVALID_PARAMETER_VALUE, "invalid valuation")
                .detail(format!("It cannot be read: {error}."))
                .raise()
        },
    )
}

pub fn read(valuation: &Jsonb) -> Valuation {
    Valuation::read(json(valuation)).or_raise()
}

/// The Boolean valuation that scores imply.
pub fn trusted(valuation: &Jsonb, threshold: f64) -> BTreeMap<String, bool> {
    valuation::check_threshold(threshold).or_raise();
    let trust = Trust { threshold };
    valuation::trust(&json(valuation))
        .or_raise()
        .into_iter()
        .map(|(name, value)| (name, trust.trusted(&value)))
        .collect()
}

fn prov_without(names: Vec<Option<String>>) -> Json {
    names
        .into_iter()
        .map(|name| (name.unwrap_or_else(|| refuse_null("a name")), false))
        .collect()
}

fn prov_instead(name: Option<String>, sql: Option<Vec<Option<String>>>) -> Json {
    let name = name.unwrap_or_else(|| refuse_null("a name"));
    let text = |text: Option<String>| text.unwrap_or_else(|| refuse_null("a statement"));
    let sql: Vec<String> = sql.unwrap_or(vec![None]).into_iter().map(text).collect();
    script::statements(&name, &sql);
    Json::from_iter([Request::Instead { name, sql }.entry()])
}

fn prov_keeping(tables: Option<Vec<Option<Regclass>>>) -> Json {
    let entry = |table: Option<Regclass>| {
        let Regclass(relation) = table.unwrap_or_else(|| refuse_null("a table"));
        let name = catalog::relation_name(relation).unwrap_or_else(|| {
            let message = format!("relation with OID {} does not exist", relation.to_u32());
            Error::new(State::ERRCODE_UNDEFINED_TABLE, message).raise()
        });
        Request::Keeping(name).entry()
    };
    tables
        .unwrap_or(vec![None])
        .into_iter()
        .map(entry)
        .collect()
}

fn prov_ignoring_write_backs(valuation: Jsonb) -> Json {
    let mut valuation = read(&valuation);
    valuation.requests.push(Request::IgnoringWriteBacks {});
    valuation.to_json()
}

fn prov_visible_to(valuation: Jsonb, member: String) -> Json {
    valuation::sets(&json(&valuation), None)
        .or_raise()
        .into_iter()
        .map(|(name, members)| (name, members.contains(&member)))
        .collect()
}

fn prov_trusted(valuation: Jsonb, threshold: f64) -> Json {
    trusted(&valuation, threshold).into_iter().collect()
}
