//! The warning that an undo keeps constants which an application may have computed from the damage.

use super::hints::Call;
use crate::history::restore;
use crate::pg::{Error, State};
use crate::what_if::run::WhatIf;

pub fn warn(what_if: &WhatIf, call: &Call) {
    let (mut write_backs, mut others) = (0_u64, 0_u64);
    what_if.each_overwrite(|_, _, own| match own.is_write_back {
        true => write_backs += 1,
        false => others += 1,
    });
    let message = match write_backs + others {
        0 => return,
        1 => "the undo keeps 1 value that was written over a damaged one".into(),
        count => format!("the undo keeps {count} values that were written over damaged ones"),
    };
    let valuation = call.valuation.to_sql();
    let mut hint = format!("To list them:\nSELECT * FROM prov_overwrites({valuation});");
    if write_backs > 0 {
        hint += "\nTo repair the write-backs too:";
        hint += &call.with(
            &format!("prov_ignoring_write_backs({valuation})"),
            call.options.force,
        );
    }
    if !restore::is_supported() {
        hint.insert_str(0, "First run ALTER EXTENSION upprov UPDATE. ");
    }
    Error::new(State::ERRCODE_WARNING, message)
        .detail(format!(
            "Write-backs, which repeat the damage: {write_backs}. \
             Other overwrites, which may have been computed from it: {others}."
        ))
        .hint(hint)
        .warn();
}
