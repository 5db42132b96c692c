//! What to try after a refusal, as a call that is ready to paste.

use super::options::Options;
use crate::pg::catalog;
use crate::what_if::caveat::{Caveat, Kind, Violation};
use crate::what_if::valuation::{Request, Valuation};

/// The refused call.
pub struct Call<'a> {
    pub valuation: &'a Valuation,
    pub options: Options,
}

impl Call<'_> {
    pub fn with(&self, valuation: &str, force: bool) -> String {
        let options = [("dry_run", self.options.dry_run), ("force", force)];
        let set = options.iter().filter(|(_, is_set)| *is_set);
        let set: String = set.map(|(name, _)| format!(", {name} => true")).collect();
        format!("\nSELECT * FROM prov_undo({valuation}{set});")
    }

    fn changed(&self, change: impl FnOnce(&mut Valuation)) -> String {
        let mut valuation = self.valuation.clone();
        change(&mut valuation);
        self.with(&valuation.to_sql(), self.options.force)
    }

    fn without(&self, name: &str) -> String {
        self.changed(|own| _ = own.switches.insert(name.into(), false))
    }

    /// Whether switching it off would change the hypothesis, and not contradict it.
    fn is_open(&self, name: &str) -> bool {
        let replaces =
            |own: &Request| matches!(own, Request::Instead { name: it, .. } if it == name);
        self.valuation.switches.get(name) != Some(&false)
            && !self.valuation.requests.iter().any(replaces)
    }

    /// For a constraint that the final state breaks.
    pub fn after_violation(&self, caveat: &Caveat, violation: &Violation) -> String {
        if let Some(hint) = &violation.hint {
            return format!("{hint} Then call again:{}", self.changed(|_| {}));
        }
        let keeping = |table: Option<_>| Some(Request::Keeping(catalog::relation_name(table?)?));
        if let Some((child, parent)) = keeping(caveat.relation).zip(keeping(caveat.referenced)) {
            let other = match [&child, &parent].map(|own| self.valuation.requests.contains(own)) {
                [true, false] => Some(parent),
                [false, true] => Some(child),
                _ => None,
            };
            if let Some(other) = other {
                let call = self.changed(|own| own.requests.push(other));
                return format!("Keep both tables as they were, or change that row first:{call}");
            }
        }
        let open: Vec<&String> = (violation.remedies.iter())
            .filter(|own| self.is_open(own))
            .collect();
        let Some(first) = open.first() else {
            let call = self.changed(|_| {});
            return format!("Change or delete that row first, and call again:{call}");
        };
        let names: Vec<String> = open.iter().map(|name| format!("\"{name}\"")).collect();
        let (names, call) = (names.join(" or "), self.without(first));
        format!("Switch off {names} as well, or change that row first:{call}")
    }

    /// For a caveat that `force` accepts. `has_failures` is whether some transaction would have failed.
    pub fn after_caveat(&self, caveat: &Caveat, has_failures: bool) -> String {
        let sql = self.valuation.to_sql();
        let mut hint = format!(
            "prov_caveats lists the caveats, and force => true accepts them:\n\
             SELECT * FROM prov_caveats({sql});{}",
            self.with(&sql, true)
        );
        // A schema caveat names a transaction that is off already.
        let name = (caveat.transaction.as_ref())
            .filter(|own| caveat.kind != Kind::Schema && self.is_open(own));
        if has_failures {
            let call = self.with(&format!("prov_aborting({sql})"), false);
            hint += &format!("\nOr switch off every transaction that would have failed:{call}");
        } else if let Some(name) = name {
            let call = self.without(name);
            hint += &format!("\nSwitching off \"{name}\" as well may remove this one:{call}");
        }
        hint
    }
}
