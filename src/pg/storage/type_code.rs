//! Whose rights the code of a type gets: its cast to JSON, and the checks of its domains.

use super::spi;
use crate::pg::Oid;
use crate::pg::catalog::type_owners;

/// The role to run it as, for a column of a table of `table_owner`. Whoever owns the type, or one
/// within it, chooses that code and must gain nothing by it. `None` if no such role is among them.
pub fn role_for(type_oid: Oid, table_owner: Oid) -> Option<Oid> {
    let owners = type_owners::within(type_oid, |_| true);
    let role = type_owners::shared_role(&owners, table_owner)?;
    if !owners.is_empty() {
        spi::refuse_stand_ins(role);
    }
    Some(role)
}
