//! Functions that take the session's own queries to another world, and back.

use super::valuation;
use crate::pg::fmgr::call::sql_functions;
use crate::pg::fmgr::types::{Jsonb, Timestamp};
use crate::pg::overlay::visit;
use crate::what_if::entered::{Hypothetical, Past};

sql_functions![prov_enter, prov_enter_as_of, prov_leave];

fn prov_enter(valuation: Jsonb) {
    let valuation = valuation::read(&valuation);
    visit::enter(|snapshot| Box::new(Hypothetical::new(snapshot, &valuation)));
}

fn prov_enter_as_of(Timestamp(moment): Timestamp) {
    visit::enter(|_| Box::new(Past::new(moment)));
}

fn prov_leave() {
    visit::leave();
}
