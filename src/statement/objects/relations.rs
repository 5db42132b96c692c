//! Describes what a relation brings into play when it is read, or written in one way.

use super::description::{Description, Fact, Object};
use super::names::{self, ATTRIBUTES, CLASSES, NO_POSITION, Names, Root};
use crate::history::context::{Access, Identity, Kind};
use crate::pg::Oid;
use crate::pg::catalog::rows::{self, Index, oid};
use pgrx::pg_sys;

const CHILDREN: Index = Index(c"pg_inherits_parent_index");

pub struct Describer<'a> {
    pub names: &'a Names,
    pub root: &'a Root,
    pub access: Access,
    /// The root, or one of its partitions.
    pub member: Oid,
    pub own: Description,
}

pub fn describe(names: &Names, relation: Oid, access: Access) -> Option<Description> {
    let root = names.root(relation)?;
    let identity = Identity {
        table: root.table,
        ..Identity::new(
            Kind::Relation(access),
            root.schema.clone(),
            root.name.clone(),
        )
    };
    let mut describer = Describer {
        names,
        root: &root,
        access,
        member: root.oid,
        own: Description::new(identity),
    };
    describer.own.members.clone_from(&root.columns);
    describer.whole();
    let mut pending = vec![root.oid];
    while let Some(member) = pending.pop() {
        names.root(member);
        describer.member = member;
        describer.one_member();
        for [child] in CHILDREN.rows(member, ["inhrelid"]) {
            if root.kind == pg_sys::RELKIND_PARTITIONED_TABLE {
                pending.push(oid(&child));
            } else {
                let fact = describer.fact(format!("child {}", names.relation(oid(&child))));
                fact.uses.push(Object::Relation(oid(&child), access));
            }
        }
    }
    Some(describer.own)
}

impl Describer<'_> {
    pub fn fact(&mut self, text: impl Into<String>) -> &mut Fact {
        self.own.facts.push(Fact::new(text));
        self.own.facts.last_mut().expect("just pushed")
    }

    pub fn with_trees(&mut self, text: impl Into<String>, trees: &[&str]) -> &mut Fact {
        let (names, member) = (self.names, self.member);
        let fact = self.fact(text);
        (trees.iter()).for_each(|tree| fact.add_tree(names, member, tree));
        fact
    }

    /// The positions of a list of attributes of `relation`, without those that are expressions.
    pub fn positions(&self, relation: Oid, numbers: &str) -> Vec<usize> {
        let numbers = rows::elements(numbers).filter_map(|number| number.parse().ok());
        (numbers.filter(|number| *number > 0))
            .map(|number| self.names.position(relation, number))
            .collect()
    }

    fn makes_rows(&self) -> bool {
        matches!(self.access, Access::Insert | Access::Update)
    }

    /// What the partitions have from their root.
    fn whole(&mut self) {
        let (root, access) = (self.root, self.access);
        let implied: &[Access] = match access {
            Access::Read => &[],
            Access::Insert => &[Access::Read, Access::Defaults],
            _ => &[Access::Read],
        };
        let fact = self.fact(char::from(root.kind));
        (fact.uses).extend(implied.iter().map(|it| Object::Relation(root.oid, *it)));
        let columns = [
            "attname",
            "atttypid",
            "atttypmod",
            "attcollation",
            "attnotnull",
            "attidentity",
        ];
        for [name, type_oid, modifier, collation, not_null, identity] in
            ATTRIBUTES.rows(root.oid, columns)
        {
            let (names, position) = (self.names, root.position(&name));
            if position == NO_POSITION {
                continue;
            }
            let fact = self.fact(format!("column {position}"));
            fact.concern(position);
            if access != Access::Read {
                fact.add(&format!("{not_null} {identity}"));
                continue;
            }
            fact.add(if root.table.is_some() { "" } else { &name });
            fact.add_type(names, oid(&type_oid));
            fact.add(&format!("{modifier} {}", names::collation(&collation)));
        }
    }

    fn one_member(&mut self) {
        let columns = [
            "relrowsecurity",
            "relforcerowsecurity",
            "relowner",
            "reloptions",
        ];
        let Some([has_policies, forces, owner, options]) = CLASSES.row(self.member, columns) else {
            return;
        };
        if self.root.kind == pg_sys::RELKIND_VIEW {
            let mut options: Vec<&str> = rows::elements(&options).collect();
            options.sort_unstable();
            let options = options.join(" ").replace('\'', "");
            self.fact(format!("view {} {options}", names::role(&owner)));
        }
        if has_policies == "t" {
            self.fact(format!("row security {forces} {}", names::role(&owner)));
            self.policies();
        }
        let keys = Index(c"pg_partitioned_table_partrelid_index").rows(self.member, ["partexprs"]);
        for [expressions] in keys {
            self.with_trees("", &[&expressions]).text.clear();
        }
        self.rules();
        if self.access != Access::Delete {
            self.defaults();
        }
        if self.makes_rows() {
            self.checks();
        }
        if self.makes_rows() || self.access == Access::Read {
            self.indexes();
        }
        if self.makes_rows() || self.access == Access::Delete {
            self.triggers();
        }
    }

    fn policies(&mut self) {
        let own = match self.access {
            Access::Read => "r",
            Access::Insert => "a",
            Access::Update => "w",
            Access::Delete => "d",
            Access::Defaults => return,
        };
        let columns = [
            "polcmd",
            "polpermissive",
            "polroles",
            "polqual",
            "polwithcheck",
        ];
        for [command, permits, roles, condition, check] in
            Index(c"pg_policy_polrelid_polname_index").rows(self.member, columns)
        {
            if command == own || command == "*" {
                let mut roles: Vec<String> = rows::elements(&roles).map(names::role).collect();
                roles.sort_unstable();
                let text = format!("policy {command} {permits} {}", roles.join(" "));
                self.with_trees(text, &[&condition, &check]).column = None;
            }
        }
    }

    fn rules(&mut self) {
        let (access, member) = (self.access, self.member);
        let own = match access {
            Access::Read | Access::Defaults => "1",
            Access::Update => "2",
            Access::Insert => "3",
            Access::Delete => "4",
        };
        let columns = [
            "ev_type",
            "ev_enabled",
            "is_instead",
            "ev_qual",
            "ev_action",
        ];
        for [event, enabled, replaces, condition, action] in
            Index(c"pg_rewrite_rel_rulename_index").rows(member, columns)
        {
            let is_view = event == "1" && self.root.kind == pg_sys::RELKIND_VIEW;
            if enabled == "D" || !is_view && (event != own || event == "1") {
                continue;
            }
            let text = format!("rule {event} {enabled} {replaces}");
            let fact = self.with_trees(text, &[&condition, &action]);
            fact.column = None;
            // A write to a view may reach any relation that it selects from.
            let below = |object: &Object| match *object {
                Object::Relation(it, _) if it != member => Some(Object::Relation(it, access)),
                _ => None,
            };
            let written: Vec<Object> = fact.uses.iter().filter_map(below).collect();
            fact.uses.extend(written.into_iter().filter(|_| is_view));
        }
    }

    fn defaults(&mut self) {
        let all = Index(c"pg_attrdef_adrelid_adnum_index").rows(self.member, ["adnum", "adbin"]);
        if all.is_empty() {
            return;
        }
        let kinds = ATTRIBUTES.rows(self.member, ["attnum", "attgenerated"]);
        for [number, expression] in all {
            let kind = kinds.iter().find(|[own, _]| *own == number);
            let applies = match kind.map_or("", |[_, kind]| kind) {
                "s" => self.makes_rows(),
                "v" => self.access == Access::Read,
                _ => self.access == Access::Defaults,
            };
            if applies {
                let position = self.positions(self.member, &number).pop();
                self.with_trees(format!("default {position:?}"), &[&expression])
                    .column = position;
            }
        }
    }

    fn checks(&mut self) {
        let columns = [
            "contype",
            "conislocal",
            "conbin",
            "conexclop",
            "conenforced",
            "condeferred",
        ];
        for [kind, is_local, check, operators, is_enforced, is_deferred] in
            Index(c"pg_constraint_conrelid_contypid_conname_index").rows(self.member, columns)
        {
            let names = self.names;
            if is_local == "f" && self.member != self.root.oid || is_enforced == "f" {
                continue;
            } else if kind == "c" {
                self.with_trees("check", &[&check]);
            } else if kind == "x" || ["p", "u"].contains(&&*kind) && is_deferred == "t" {
                let fact = self.fact(format!("key {is_deferred}"));
                rows::elements(&operators).for_each(|it| fact.add_operator(names, oid(it)));
            }
        }
    }

    /// The planner reads the expressions of all of them.
    fn indexes(&mut self) {
        let columns = [
            "indisunique",
            "indisexclusion",
            "indisready",
            "indnkeyatts",
            "indkey",
            "indcollation",
            "indclass",
            "indexprs",
            "indpred",
            "indimmediate",
            "indnullsnotdistinct",
        ];
        for row in Index(c"pg_index_indrelid_index").rows(self.member, columns) {
            let [
                unique,
                excludes,
                ready,
                count,
                keys,
                collations,
                classes,
                rest @ ..,
            ] = row;
            let [expressions, predicate, options @ ..] = rest;
            let trees = [&*expressions, &*predicate];
            if self.access == Access::Read {
                self.with_trees("", &trees).text.clear();
            } else if ready == "t" && (unique == "t" || excludes == "t") {
                let keys = rows::elements(&keys).take(count.parse().unwrap_or_default());
                let positions = self.positions(self.member, &keys.collect::<Vec<_>>().join(" "));
                let text = format!("index {unique} {positions:?} {}", options.join(" "));
                let fact = self.with_trees(text, &trees);
                positions.into_iter().for_each(|it| fact.concern(it));
                rows::elements(&collations).for_each(|it| fact.add(&names::collation(it)));
                for class in rows::elements(&classes) {
                    let (index, columns) = (c"pg_opclass_oid_index", ["opcnamespace", "opcname"]);
                    fact.add(&names::qualified(Index(index), oid(class), columns));
                }
            }
        }
    }
}
