//! Reads valuations from JSON, as spreadsheets and scripts write them. A spelling with one possible
//! meaning is accepted; any other is refused with its key and the cause.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use crate::error::excerpt;
use crate::interrupt::step;
use crate::{Error, ErrorKind, TrustValue};

/// Values are `true` and `false`, 1 and 0, or strings such as `"f"`, `"TRUE"`, `"no"` and `"1"`.
pub fn booleans(valuation: &Value) -> Result<BTreeMap<String, bool>, Error> {
    read(valuation, |entry| {
        match (truth(entry.value), number(entry.value)) {
            (Some(truth), _) => Ok(truth),
            (_, Some(0.0)) => Ok(false),
            (_, Some(1.0)) => Ok(true),
            _ => Err(entry
                .invalid("is not a Boolean")
                .with_hint("Use true or false.")),
        }
    })
}

/// Values are arrays of strings, all in `universe` if that is given.
pub fn sets(
    valuation: &Value,
    universe: Option<&BTreeSet<String>>,
) -> Result<BTreeMap<String, BTreeSet<String>>, Error> {
    const HINT: &str = "Write a set as [\"DE\", \"FR\"], and the empty set as [].";
    read(valuation, |entry| {
        let Value::Array(members) = entry.value else {
            return Err(entry.invalid("is not an array of strings").with_hint(HINT));
        };
        let member = |value: &Value| match (value, universe) {
            (Value::String(member), Some(universe)) if !universe.contains(member) => {
                Err(outside_universe(&entry, member, universe))
            }
            (Value::String(member), _) => Ok(member.clone()),
            _ => Err(Entry { value, ..entry }
                .invalid("is a member that is not a string")
                .with_hint(HINT)),
        };
        members.iter().map(member).collect()
    })
}

/// Values are scores in \[0, 1\] or Booleans, either of them also as a string. 0 and 1 are scores.
pub fn trust(valuation: &Value) -> Result<BTreeMap<String, TrustValue>, Error> {
    const HINT: &str = "Use a score from 0 to 1, such as 0.7, or true or false.";
    read(valuation, |entry| {
        let with_point = |text: &str| number(&text.replacen(',', ".", 1).into());
        match (truth(entry.value), number(entry.value)) {
            (Some(trusted), _) => Ok(TrustValue::Known(trusted)),
            (_, Some(score @ 0.0..=1.0)) => Ok(TrustValue::Score(score)),
            (_, Some(_)) => Err(entry.invalid("is not between 0 and 1").with_hint(HINT)),
            _ if entry.value.as_str().and_then(with_point).is_some() => Err(entry
                .invalid("has a comma, which is ambiguous in a number")
                .with_hint("Write a score with a decimal point, as in 0.7.")),
            _ => Err(entry
                .invalid("is neither a score nor a Boolean")
                .with_hint(HINT)),
        }
    })
}

/// Each value as text for a type's input function: a string's content, or else its JSON.
pub fn text_forms(valuation: &Value) -> Result<BTreeMap<String, String>, Error> {
    read(valuation, |entry| {
        Ok(entry
            .value
            .as_str()
            .map_or_else(|| entry.value.to_string(), str::to_owned))
    })
}

/// Refuses a trust threshold that no score can be compared with usefully.
pub fn check_threshold(threshold: f64) -> Result<(), Error> {
    if (0.0..=1.0).contains(&threshold) {
        return Ok(());
    }
    let message = format!("trust threshold {threshold} is not between 0 and 1");
    Err(Error::new(ErrorKind::Valuation, message))
}

/// The name in lower case and without white space: equal for names that are easily confused.
pub fn fold_name(name: &str) -> String {
    name.chars()
        .filter(|c| !c.is_whitespace())
        .flat_map(char::to_lowercase)
        .collect()
}

#[derive(Clone, Copy)]
struct Entry<'a> {
    key: &'a str,
    value: &'a Value,
}

impl Entry<'_> {
    /// The cause is in the message itself, since many clients show nothing else.
    fn invalid(&self, cause: &str) -> Error {
        let (key, value) = (excerpt(self.key), excerpt(&self.value.to_string()));
        let message = format!("invalid valuation for \"{key}\": {value} {cause}");
        Error::new(ErrorKind::Valuation, message)
    }
}

fn read<T>(
    valuation: &Value,
    convert: impl Fn(Entry<'_>) -> Result<T, Error>,
) -> Result<BTreeMap<String, T>, Error> {
    let Value::Object(entries) = valuation else {
        return Err(
            Error::new(ErrorKind::Valuation, "valuation must be a JSON object")
                .with_detail(format!(
                    "The valuation is {}.",
                    excerpt(&valuation.to_string())
                ))
                .with_hint("Map each variable's name to its value, as in {\"p\": false}."),
        );
    };
    let read_entry = |(key, value): (&String, &Value)| {
        step();
        let entry = Entry { key, value };
        if value.is_null() {
            let hint = "Give it a value, or leave the key out for the default.";
            return Err(entry.invalid("is ambiguous").with_hint(hint));
        }
        Ok((key.clone(), convert(entry)?))
    };
    entries.iter().map(read_entry).collect()
}

fn outside_universe(entry: &Entry<'_>, member: &str, universe: &BTreeSet<String>) -> Error {
    let error = Entry {
        value: &member.into(),
        ..*entry
    }
    .invalid("is not in the universe");
    let folded = fold_name(member);
    match universe.iter().find(|known| fold_name(known) == folded) {
        Some(known) => error.with_hint(format!("Perhaps you meant \"{}\".", excerpt(known))),
        None => error,
    }
}

fn truth(value: &Value) -> Option<bool> {
    let Value::String(text) = value else {
        return value.as_bool();
    };
    match text.trim().to_ascii_lowercase().as_str() {
        "true" | "t" | "yes" | "y" | "on" => Some(true),
        "false" | "f" | "no" | "n" | "off" => Some(false),
        _ => None,
    }
}

fn number(value: &Value) -> Option<f64> {
    match value {
        Value::String(text) => text
            .trim()
            .parse()
            .ok()
            .filter(|number: &f64| !number.is_nan()),
        _ => value.as_f64(),
    }
}
