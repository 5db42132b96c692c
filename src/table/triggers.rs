//! The triggers that tracking adds to a table.

use crate::pg::Relation;
use crate::pg::catalog::Function;
use crate::pg::storage::relation::Trigger;

pub struct TriggerDefinition {
    pub name: &'static str,
    pub events: &'static str,
    pub level: &'static str,
    pub function: &'static str,
}

impl TriggerDefinition {
    /// Each partition has its own, since one that it inherited could be restored before its rows.
    pub fn belongs_on(&self, relation: &Relation) -> bool {
        self.is_needed(relation, has_column(relation))
    }

    pub fn is_needed(&self, relation: &Relation, has_column: bool) -> bool {
        let is_in_place = relation.holds_rows()
            || self.name == TRIGGERS[0].name
            || self.level == "STATEMENT" && !relation.is_partition();
        is_in_place && (has_column || self.name != TRIGGERS[2].name)
    }
}

/// The triggers that tracking adds. They fire in the order of their names, so these come before and
/// after the user's. A partitioned table has only the first, and at the top also the last.
pub const TRIGGERS: [TriggerDefinition; 4] = [
    TriggerDefinition {
        name: "!upprov_begin",
        events: "BEFORE INSERT OR UPDATE OR DELETE",
        level: "STATEMENT",
        function: "begin_statement",
    },
    TriggerDefinition {
        name: "!upprov_record",
        events: "AFTER INSERT OR UPDATE OR DELETE",
        level: "ROW",
        function: "record_row",
    },
    TriggerDefinition {
        name: "~upprov_stamp",
        events: "BEFORE INSERT OR UPDATE",
        level: "ROW",
        function: "stamp_row",
    },
    TriggerDefinition {
        name: "~upprov_truncate",
        events: "BEFORE TRUNCATE",
        level: "STATEMENT",
        function: "record_truncate",
    },
];

/// The triggers' argument on a table without the column. It tells that where there is no history.
pub const NO_COLUMN: &str = "'no column'";

/// False if upprov's triggers say that the relation is tracked without the column.
pub fn has_column(relation: &Relation) -> bool {
    let says_so = |own: &Trigger| own.has_arguments && is_own_trigger(&own.name);
    !relation.triggers().iter().any(says_so)
}

pub fn is_own_trigger(name: &str) -> bool {
    TRIGGERS.iter().any(|own| own.name == name)
}

pub fn has_own_triggers(relation: &Relation) -> bool {
    relation
        .triggers()
        .iter()
        .any(|trigger| is_own_trigger(&trigger.name))
}

/// Whether a trigger's function is upprov's, or a tool's that changes nothing an application sees.
pub fn is_tools(function: Function) -> bool {
    function.is_internal() || function.is_repacks()
}

/// Whether a trigger is enabled, and neither a tool's nor a constraint's.
pub fn is_users(trigger: &Trigger) -> bool {
    !trigger.is_internal && !trigger.is_disabled && !is_tools(trigger.function)
}
