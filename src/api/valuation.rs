//! Valuations as `jsonb`.

use super::{OrRaise, refuse_null};
use crate::pg::fmgr::call::sql_functions;
use crate::pg::fmgr::types::Jsonb;
use crate::pg::{Error, State};
use serde_json::Value as Json;
use std::collections::BTreeMap;
use upprov_algebra::{Trust, valuation};

sql_functions![prov_without, prov_visible_to, prov_trusted];

pub fn json(Jsonb(value): &Jsonb) -> Json {
    serde_json::from_str(&value.print(pgrx::pg_sys::JSONBOID).unwrap_or_default()).unwrap_or_else(
        |error| {
            Error::new(State::ERRCODE_INVALID_PARAMETER_VALUE, "invalid valuation")
                .detail(format!("It cannot be read: {error}."))
                .raise()
        },
    )
}

pub fn booleans(valuation: &Jsonb) -> BTreeMap<String, bool> {
    valuation::booleans(&json(valuation)).or_raise()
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
