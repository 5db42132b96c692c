//! Describes functions and types.

use super::description::{Description, Fact, Object};
use super::names::{self, FUNCTIONS, Names, TYPES};
use crate::history::context::{Access, Identity, Kind};
use crate::pg::catalog::rows::{self, Index, oid};
use crate::pg::expr::routine::PLPGSQL;
use crate::pg::{Oid, catalog};

pub fn function(names: &Names, function: Oid) -> Option<Description> {
    let columns = [
        "pronamespace",
        "proname",
        "proargtypes",
        "proallargtypes",
        "prorettype",
        "prolang",
        "proowner",
        "prosqlbody",
        "proargdefaults",
        "prosrc",
        "proconfig",
        "proargnames",
        "prosecdef",
        "probin",
        "prokind",
        "provolatile",
        "proisstrict",
        "proretset",
        "proargmodes",
    ];
    let row = FUNCTIONS.row(function, columns)?;
    let [
        schema,
        name,
        arguments,
        all,
        result,
        language,
        owner,
        tree,
        defaults,
        plain @ ..,
    ] = row;
    let [language] = Index(c"pg_language_oid_index").row(oid(&language), ["lanname"])?;
    let mut fact = Fact::new(format!("{language}\n{}\n", plain.join("\n")));
    let [source, settings, parameters, is_definer, ..] = plain;
    if is_definer == "t" {
        fact.add(&names::role(&owner));
    }
    for type_oid in [&arguments, &all, &result]
        .map(|it| rows::elements(it))
        .into_iter()
        .flatten()
    {
        fact.add_type(names, oid(type_oid));
    }
    fact.add_tree(names, Oid::INVALID, &tree);
    fact.add_tree(names, Oid::INVALID, &defaults);
    let steps = ["aggtransfn", "aggfinalfn", "aggcombinefn", "agginitval"];
    if let Some([steps @ .., start]) = Index(c"pg_aggregate_fnoid_index").row(function, steps) {
        (steps.iter()).for_each(|step| fact.add_function(names, oid(step)));
        fact.add(&start);
    }
    let schema = rows::schema_name(oid(&schema));
    Some(Description {
        facts: vec![fact],
        body: ["sql", PLPGSQL].contains(&&*language).then_some(source),
        words: parameters,
        schemas: format!("{schema} {settings}"),
        ..Description::new(Identity {
            arguments: names.data_types(&arguments),
            ..Identity::new(Kind::Function, schema, name)
        })
    })
}

/// What stands for a type in a list of objects: the element of an array, the relation of a row.
pub fn represent(type_oid: Oid) -> Object {
    let scalar = catalog::element_type(type_oid).unwrap_or(type_oid);
    catalog::relation_of_type(scalar).map_or(Object::Type(scalar), |relation| {
        Object::Relation(relation, Access::Read)
    })
}

pub fn data_type(names: &Names, type_oid: Oid) -> Option<Description> {
    names.meet_type(type_oid);
    let columns = [
        "typnamespace",
        "typname",
        "typbasetype",
        "typcollation",
        "typdefaultbin",
        "typtype",
        "typtypmod",
        "typnotnull",
    ];
    let [schema, name, base, collation, default, plain @ ..] = TYPES.row(type_oid, columns)?;
    let mut own = Fact::new(plain.join(" "));
    own.add(&names::collation(&collation));
    own.add_type(names, oid(&base));
    own.add_tree(names, Oid::INVALID, &default);
    for [subtype] in Index(c"pg_range_rngtypid_index").rows(type_oid, ["rngsubtype"]) {
        own.add_type(names, oid(&subtype));
    }
    let mut facts = vec![own];
    for [check] in Index(c"pg_constraint_contypid_index").rows(type_oid, ["conbin"]) {
        if !check.is_empty() {
            let mut fact = Fact::new("check");
            fact.add_tree(names, Oid::INVALID, &check);
            facts.push(fact);
        }
    }
    let casts = Index(c"pg_cast_oid_index").all(["castsource", "casttarget", "castfunc"]);
    let is_own = |[from, to, _]: &&[String; 3]| [oid(from), oid(to)].contains(&type_oid);
    let function = |[.., function]: &[String; 3]| Object::Function(oid(function));
    facts.push(Fact {
        uses: casts.iter().filter(is_own).map(function).collect(),
        ..Fact::default()
    });
    let schema = rows::schema_name(oid(&schema));
    Some(Description {
        members: catalog::enum_labels(type_oid),
        facts,
        ..Description::new(Identity::new(Kind::Type, schema, name))
    })
}
