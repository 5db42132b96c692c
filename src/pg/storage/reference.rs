//! Values of `regclass` and its like, which stand for catalog objects.

use super::spi::Query;
use crate::pg::backend::transaction::Xid;
use crate::pg::backend::user;
use crate::pg::backend::value::layout;
use crate::pg::{Lock, Oid, Relation, Value, catalog};
use pgrx::pg_sys;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Reference {
    pub type_oid: Oid,
    pub object: Oid,
}

/// The catalog that a type refers to, and its column for the schema.
fn catalog_of(type_oid: Oid) -> Option<(&'static str, &'static str)> {
    use pg_sys::*;
    Some(match type_oid {
        REGCLASSOID => ("pg_class", "relnamespace"),
        REGTYPEOID => ("pg_type", "typnamespace"),
        REGPROCOID | REGPROCEDUREOID => ("pg_proc", "pronamespace"),
        REGOPEROID | REGOPERATOROID => ("pg_operator", "oprnamespace"),
        REGCOLLATIONOID => ("pg_collation", "collnamespace"),
        REGCONFIGOID => ("pg_ts_config", "cfgnamespace"),
        REGDICTIONARYOID => ("pg_ts_dict", "dictnamespace"),
        REGNAMESPACEOID => ("pg_namespace", "oid"),
        REGROLEOID => ("pg_authid", "NULL"),
        _ => return None,
    })
}

/// Where the references lie in the values of one type.
pub enum Shape {
    Reference(Oid),
    Array(Box<Shape>),
    /// The number and the length of each field that has any.
    Composite(Vec<(i16, i16, Shape)>),
}

impl Shape {
    /// `None` if its values hold none.
    pub fn of(type_oid: Oid) -> Option<Self> {
        let base = catalog::base_type(type_oid);
        if catalog_of(base).is_some() {
            return Some(Self::Reference(base));
        }
        if let Some(element) = catalog::element_type(base) {
            return Some(Self::Array(Box::new(Self::of(element)?)));
        }
        let fields: Vec<_> = Relation::open(catalog::relation_of_type(base)?, Lock::AccessShare)
            .attributes()
            .iter()
            .filter_map(|field| {
                Some((
                    field.number,
                    layout(field.type_oid).0,
                    Self::of(field.type_oid)?,
                ))
            })
            .collect();
        (!fields.is_empty()).then_some(Self::Composite(fields))
    }

    /// `value` is of the type that this describes.
    pub fn each(&self, value: Value, visit: &mut dyn FnMut(Reference)) {
        match self {
            _ if value.null => {}
            Self::Reference(type_oid) => visit(Reference {
                type_oid: *type_oid,
                object: value.as_oid(),
            }),
            Self::Array(shape) => {
                value.elements(|element| shape.each(element, visit));
            }
            Self::Composite(fields) => {
                for (number, length, shape) in fields {
                    let mut null = true;
                    // SAFETY: a composite value, which has this field.
                    let field = unsafe {
                        let row = pg_sys::pg_detoast_datum(value.datum.cast_mut_ptr());
                        let datum = pg_sys::GetAttributeByNum(row.cast(), *number, &raw mut null);
                        Value::new(datum, null, *length)
                    };
                    shape.each(field, visit);
                }
            }
        }
    }
}

impl Reference {
    /// The transactions that last wrote the catalog rows which hold its name and its schema's.
    /// None for what is built in.
    pub fn namers(self) -> Vec<Xid> {
        let Some((catalog, schema)) =
            catalog_of(self.type_oid).filter(|_| !catalog::is_built_in(self.object))
        else {
            return Vec::new();
        };
        // A table's row type is renamed with it, and changes far less often than its own row.
        let own = match self.type_oid {
            pg_sys::REGCLASSOID => "coalesce((SELECT xmin FROM pg_type WHERE oid = reltype), xmin)",
            _ => "xmin",
        };
        let sql = format!(
            "SELECT {own} FROM {catalog} WHERE oid = $1
             UNION ALL
             SELECT xmin FROM pg_namespace
             WHERE oid = (SELECT {schema}::oid FROM {catalog} WHERE oid = $1)"
        );
        let query = Query::new(&sql).oid(self.object);
        user::as_superuser(|| query.collect(|row| Xid::from(row.get(1).as_integer() as u32)))
    }
}
