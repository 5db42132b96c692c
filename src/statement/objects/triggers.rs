//! Describes the triggers that a write fires, and the foreign keys behind the server's own.

use super::description::Object;
use super::relations::Describer;
use crate::history::context::Access;
use crate::pg::Oid;
use crate::pg::catalog::rows::{Index, oid};
use crate::pg::catalog::{self, Function};
use crate::table::triggers::is_tools;
use pgrx::pg_sys;

const CONSTRAINTS: Index = Index(c"pg_constraint_oid_index");

impl Describer<'_> {
    pub fn triggers(&mut self) {
        use pg_sys::{TRIGGER_TYPE_DELETE, TRIGGER_TYPE_INSERT, TRIGGER_TYPE_UPDATE};
        let events = match self.access {
            Access::Insert => TRIGGER_TYPE_INSERT,
            Access::Delete => TRIGGER_TYPE_DELETE,
            // A row can move between partitions.
            _ if self.root.kind == pg_sys::RELKIND_PARTITIONED_TABLE => {
                TRIGGER_TYPE_UPDATE | TRIGGER_TYPE_INSERT | TRIGGER_TYPE_DELETE
            }
            _ => TRIGGER_TYPE_UPDATE,
        };
        let columns = [
            "tgfoid",
            "tgparentid",
            "tgisinternal",
            "tgconstraint",
            "tgattr",
            "tgqual",
            "tgname",
            "tgtype",
            "tgenabled",
            "tgargs",
            "tgdeferrable",
            "tginitdeferred",
            "tgoldtable",
            "tgnewtable",
        ];
        for row in Index(c"pg_trigger_tgrelid_tgname_index").rows(self.member, columns) {
            let [
                function,
                parent,
                is_internal,
                constraint,
                watched,
                condition,
                plain @ ..,
            ] = row;
            let [name, kind, enabled, arguments, ..] = &plain;
            let (names, function) = (self.names, Function(oid(&function)));
            let kind = kind.parse::<u32>().unwrap_or_default();
            if kind & events == 0 {
                continue;
            } else if parent != "0" {
                let inherited = Index(c"pg_trigger_oid_index").row(oid(&parent), ["tgenabled"]);
                if is_internal == "t" || inherited.is_none_or(|[it]| it == *enabled) {
                    continue;
                }
            } else if enabled == "D" || is_tools(function) {
                continue;
            } else if is_internal == "t" {
                self.foreign_key(oid(&constraint), function, kind & TRIGGER_TYPE_DELETE != 0);
                continue;
            }
            self.own.words += &format!(" {arguments} ");
            let place = match self.member == self.root.oid {
                true => String::new(),
                false => catalog::short_name(self.member),
            };
            let watched = self.positions(self.member, &watched);
            let text = format!(
                "trigger {place} {watched:?} {name} {}",
                plain[1..].join("\n")
            );
            let fact = self.with_trees(text, &[&condition]);
            fact.column = None;
            fact.add_function(names, function.0);
        }
    }

    /// The key that one of the member's triggers upholds, at either end.
    fn foreign_key(&mut self, constraint: Oid, trigger: Function, on_delete: bool) {
        let columns = [
            "contype",
            "conrelid",
            "confrelid",
            "conkey",
            "confkey",
            "confdelsetcols",
            "confmatchtype",
            "condeferrable",
            "condeferred",
        ];
        let Some([kind, from, to, own, other, set, plain @ ..]) =
            CONSTRAINTS.row(constraint, columns)
        else {
            return;
        };
        if kind != "f" {
            return;
        }
        let (names, from, to, action) = (self.names, oid(&from), oid(&to), trigger.name());
        let (own, other) = (self.positions(from, &own), self.positions(to, &other));
        let text = format!(
            "{action} {} {own:?} {} {other:?} {:?} {}",
            names.relation(from),
            names.relation(to),
            self.positions(from, &set),
            plain.join(" ")
        );
        let (far, accesses): (Oid, &[Access]) = match action.split('_').nth(2) {
            Some("check") => (to, &[Access::Read]),
            Some("cascade") if on_delete => (from, &[Access::Delete]),
            Some("cascade" | "setnull") => (from, &[Access::Update]),
            Some("setdefault") => (from, &[Access::Update, Access::Defaults]),
            _ if on_delete => (from, &[Access::Read]),
            // Few updates change a key, and new tables come to reference old ones all the time.
            _ => return self.own.watchers.push(from),
        };
        let near = if action.contains("check") { own } else { other };
        let fact = self.fact(text);
        near.into_iter().for_each(|it| fact.concern(it));
        (fact.uses).extend(accesses.iter().map(|it| Object::Relation(far, *it)));
    }
}
