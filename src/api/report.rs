//! A repair, as a page for others.

use super::valuation;
use crate::past::snapshot::HistorySnapshot;
use crate::pg::Snapshot;
use crate::pg::fmgr::call::sql_functions;
use crate::pg::fmgr::types::Jsonb;

sql_functions![prov_report];

fn prov_report(valuation: Jsonb) -> String {
    let past = HistorySnapshot::new(Snapshot::active());
    crate::report::page(&past, &valuation::read(&valuation))
}
