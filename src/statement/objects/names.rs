//! Names for objects that outlast their OIDs, and the way back.

use crate::history::context::{Identity, Kind};
use crate::history::{Table, TableId};
use crate::pg::catalog::rows::{self, Index, oid};
use crate::pg::{Oid, catalog};
use pgrx::pg_sys;
use rustc_hash::{FxHashMap, FxHashSet};
use std::cell::RefCell;
use std::rc::Rc;

pub const CLASSES: Index = Index(c"pg_class_oid_index");
pub const CLASSES_BY_NAME: Index = Index(c"pg_class_relname_nsp_index");
pub const FUNCTIONS: Index = Index(c"pg_proc_oid_index");
pub const FUNCTIONS_BY_NAME: Index = Index(c"pg_proc_proname_args_nsp_index");
pub const TYPES: Index = Index(c"pg_type_oid_index");
pub const TYPES_BY_NAME: Index = Index(c"pg_type_typname_nsp_index");
pub const OPERATORS: Index = Index(c"pg_operator_oid_index");
pub const ATTRIBUTES: Index = Index(c"pg_attribute_relid_attnum_index");

/// The position of upprov's own column, which no digest reaches.
pub const NO_POSITION: usize = usize::MAX;

/// A relation that is no partition.
pub struct Root {
    pub oid: Oid,
    pub schema: String,
    pub name: String,
    pub kind: u8,
    pub table: Option<TableId>,
    /// By position. A tracked table's dropped ones keep theirs, with no name.
    pub columns: Vec<String>,
}

impl Root {
    pub fn position(&self, column: &str) -> usize {
        (self.columns.iter().position(|own| own == column)).unwrap_or(NO_POSITION)
    }
}

#[derive(Default)]
pub struct Names {
    /// What types were called at the time of a command, where that is known.
    pub former_types: FxHashMap<Oid, String>,
    roots: RefCell<FxHashMap<Oid, Option<Rc<Root>>>>,
    positions: RefCell<FxHashMap<Oid, Rc<[usize]>>>,
    /// The hashes of the types that were looked at.
    types: RefCell<FxHashSet<u32>>,
}

impl Names {
    pub fn has_met_relation(&self, relation: Oid) -> bool {
        self.roots.borrow().contains_key(&relation)
    }

    pub fn has_met_type(&self, hash: u32) -> bool {
        self.types.borrow().contains(&hash)
    }

    pub fn meet_type(&self, type_oid: Oid) {
        let hash = rows::hash_of_type(type_oid);
        self.types.borrow_mut().insert(hash);
    }

    /// The top of a relation's partition tree, unless it is gone.
    pub fn root(&self, relation: Oid) -> Option<Rc<Root>> {
        if let Some(known) = self.roots.borrow().get(&relation) {
            return known.clone();
        }
        let root = match catalog::partition_root(relation) {
            top if top == relation => Self::load(relation).map(Rc::new),
            top => self.root(top),
        };
        self.roots.borrow_mut().insert(relation, root.clone());
        root
    }

    fn load(relation: Oid) -> Option<Root> {
        let columns = ["relnamespace", "relname", "relkind", "relhastriggers"];
        let [schema, name, kind, has_triggers] = CLASSES.row(relation, columns)?;
        let table = (has_triggers == "t")
            .then(|| Table::load(relation))
            .flatten();
        let columns = match &table {
            Some(table) => (table.columns.iter())
                .map(|column| column.name.clone().unwrap_or_default())
                .collect(),
            None => attribute_names(relation).into_iter().flatten().collect(),
        };
        Some(Root {
            oid: relation,
            schema: rows::schema_name(oid(&schema)),
            name,
            kind: *kind.as_bytes().first()?,
            table: table.map(|table| table.id),
            columns,
        })
    }

    /// Where the attribute `number` of a relation or a partition is in its root.
    pub fn position(&self, relation: Oid, number: usize) -> usize {
        let known = self.positions.borrow().get(&relation).cloned();
        let positions = known.unwrap_or_else(|| {
            let root = self.root(relation);
            let find = |name: Option<String>| Some(root.as_ref()?.position(&name?));
            let all: Rc<[usize]> = (attribute_names(relation).into_iter())
                .map(|name| find(name).unwrap_or(NO_POSITION))
                .collect();
            self.positions.borrow_mut().insert(relation, all.clone());
            all
        });
        *positions
            .get(number.wrapping_sub(1))
            .unwrap_or(&NO_POSITION)
    }

    /// A sequence has no name here: which one a value was drawn from does not matter.
    pub fn relation(&self, relation: Oid) -> String {
        let Some(root) = self.root(relation) else {
            return String::new();
        };
        match root.table {
            _ if root.kind == pg_sys::RELKIND_SEQUENCE => "sequence".into(),
            Some(id) => format!("#{id}"),
            None => format!("{}.{}", root.schema, root.name),
        }
    }

    pub fn data_type(&self, type_oid: Oid) -> String {
        if let Some(former) = self.former_types.get(&type_oid) {
            return former.clone();
        }
        // These are the same in every version.
        if type_oid.to_u32() < pg_sys::FirstGenbkiObjectId {
            return type_oid.to_u32().to_string();
        }
        self.meet_type(type_oid);
        if let Some(element) = catalog::element_type(type_oid) {
            return self.data_type(element) + "[]";
        }
        match catalog::relation_of_type(type_oid) {
            Some(relation) => self.relation(relation),
            None => qualified(TYPES, type_oid, ["typnamespace", "typname"]),
        }
    }

    /// Of a vector or an array of types.
    pub fn data_types(&self, list: &str) -> Vec<String> {
        (rows::elements(list).map(|it| self.data_type(oid(it)))).collect()
    }

    pub fn function(&self, function: Oid) -> String {
        let row = FUNCTIONS.row(function, ["pronamespace", "proname", "proargtypes"]);
        row.map_or_else(String::new, |[schema, name, arguments]| {
            let arguments = self.data_types(&arguments).join(",");
            format!("{}.{name}({arguments})", rows::schema_name(oid(&schema)))
        })
    }

    /// Today's object of that identity, unless it is a tracked table.
    pub fn find(&self, identity: &Identity) -> Option<Oid> {
        let (index, schema) = match identity.kind {
            Kind::Relation(_) => (CLASSES_BY_NAME, "relnamespace"),
            Kind::Function => (FUNCTIONS_BY_NAME, "pronamespace"),
            Kind::Type => (TYPES_BY_NAME, "typnamespace"),
        };
        let is_it = |[_, schema, arguments]: &[String; 3]| {
            rows::schema_name(oid(schema)) == identity.schema
                && self.data_types(arguments) == identity.arguments
        };
        let candidates = index.named(&identity.name, ["oid", schema, "proargtypes"]);
        candidates.into_iter().find(is_it).map(|[it, ..]| oid(&it))
    }
}

/// By number, with none for a dropped one.
fn attribute_names(relation: Oid) -> Vec<Option<String>> {
    (ATTRIBUTES
        .rows(relation, ["attnum", "attname", "attisdropped"])
        .into_iter())
    .filter(|[number, ..]| !number.starts_with('-'))
    .map(|[_, name, is_dropped]| (is_dropped == "f").then_some(name))
    .collect()
}

/// The name of an object, from the columns that hold its schema and its name.
pub fn qualified(index: Index, object: Oid, columns: [&str; 2]) -> String {
    let row = index.row(object, columns);
    row.map_or_else(String::new, |[schema, name]| {
        format!("{}.{name}", rows::schema_name(oid(&schema)))
    })
}

pub fn collation(collation: &str) -> String {
    if oid(collation).to_u32() < pg_sys::FirstGenbkiObjectId {
        return collation.into();
    }
    let index = Index(c"pg_collation_oid_index");
    qualified(index, oid(collation), ["collnamespace", "collname"])
}

pub fn role(role: &str) -> String {
    catalog::role_name(oid(role))
}
