//! `prov_aborting`: switches off the transactions that would have failed.

use super::hypothesis::Hypothesis;
use super::outcome::Scope;
use super::run::WhatIf;
use super::valuation::{Request, Valuation};
use crate::history::Header;
use crate::past::names;
use crate::past::snapshot::{self, HistorySnapshot};
use crate::pg::Snapshot;
use crate::pg::backend::error;
use crate::table::progress::Progress;
use upprov_algebra::Var;

/// Each what-if settles only its first failure, since the later ones may follow from that.
pub fn aborting(given: &Valuation) -> Valuation {
    let (snapshot, mut progress) = (Snapshot::active(), Progress::new("prov_aborting"));
    progress.begin("transactions found to fail".into(), None);
    // In commit order.
    let mut aborted: Vec<Header> = Vec::new();
    loop {
        error::check_interrupts();
        let past = HistorySnapshot::new(snapshot.clone());
        let valuation = without(&past, given, &aborted);
        let hypothesis = Hypothesis::strict(&past, &valuation);
        let what_if = WhatIf::run(&past, &hypothesis, Scope::Failures, &mut Progress::silent());
        (what_if.hidden.iter()).for_each(|table| snapshot::require_reader(*table));
        let failed = (what_if.failed.iter()).filter_map(|part| past.reader.header(*part));
        let is_new = |own: &Header| aborted.iter().all(|it| it.position != own.position);
        let Some(first) = failed.filter(is_new).min_by_key(|own| own.position) else {
            return valuation;
        };
        // A what-if lists only so many failures, so an earlier one can come to light late.
        aborted.retain(|own| own.position < first.position);
        aborted.push(first);
        progress.advance();
        progress.report();
    }
}

/// SQL that stood in an aborted transaction goes with it.
fn without(past: &HistorySnapshot, given: &Valuation, aborted: &[Header]) -> Valuation {
    let is_aborted = |own: &Header| aborted.iter().any(|it| it.position == own.position);
    let mut valuation = given.clone();
    valuation.requests.retain(|request| match request {
        Request::Instead { name, .. } => !names::look_up(past, name).0.iter().any(is_aborted),
        _ => true,
    });
    (valuation.switches).extend(aborted.iter().map(|own| (name_of(past, own), false)));
    valuation
}

/// Its label, if that names the whole transaction and nothing else.
fn name_of(past: &HistorySnapshot, header: &Header) -> String {
    let (id, label) = (header.part.transaction, past.reader.name(header.part));
    let is_exact = past.reader.transaction(id).len() == 1
        && names::look_up(past, &label).0.len() == 1
        && past.labels().rows_labelled(&label).is_empty();
    match is_exact {
        true => label,
        false => Var::Tx(id as u64).name(),
    }
}
