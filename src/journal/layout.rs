//! How the rows of a tracked table, or of one of its partitions, map to images.

use super::definition::Definition;
use super::image::{self, Cell, Image};
use super::shape::{Interned, Shape};
use super::table::{PROV, Table};
use super::{clock, restore};
use crate::pg::codec::Codec;
use crate::pg::relation::{Attribute, Trigger};
use crate::pg::spi::Query;
use crate::pg::tuple::Tuple;
use crate::pg::{Error, Lock, Memory, Oid, Relation, Snapshot, State, Value, catalog};
use rustc_hash::FxHashMap;
use std::cell::{OnceCell, RefCell};
use std::rc::Rc;

pub struct TriggerDefinition {
    pub name: &'static str,
    pub events: &'static str,
    pub level: &'static str,
    pub function: &'static str,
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

pub fn is_own_trigger(name: &str) -> bool {
    TRIGGERS.iter().any(|own| own.name == name)
}

pub fn has_own_triggers(relation: &Relation) -> bool {
    relation
        .triggers()
        .iter()
        .any(|trigger| is_own_trigger(&trigger.name))
}

impl TriggerDefinition {
    /// Each partition has its own, since one that it inherited could be restored before its rows.
    pub fn belongs_on(&self, relation: &Relation) -> bool {
        relation.holds_rows()
            || self.name == TRIGGERS[0].name
            || self.level == "STATEMENT" && !relation.is_partition()
    }
}

/// A backend keeps at most this many shapes for each table.
const SHAPE_CACHE: usize = 2000;

pub struct Field {
    pub attribute: Attribute,
    pub codec: Codec,
}

pub struct Layout {
    pub table: Rc<Table>,
    pub relation: Oid,
    /// For each of the table's columns, unless it is dropped.
    pub fields: Vec<Option<Field>>,
    pub prov: i16,
    pub has_users_triggers: bool,
    /// Whether no trigger of the user's fires before a statement.
    pub begins_alone: bool,
    /// What can stand in for the stamping trigger in an update, if that is on and fires alone.
    pub stamper: Option<catalog::Function>,
    /// Whether a trigger of the user's fires after the stamping one, and so could change `prov`.
    pub is_overridable: bool,
    /// Whether it has been seen that the table's history is not just a dump's.
    pub is_local: std::cell::Cell<bool>,
    own_triggers_below: OnceCell<Vec<Oid>>,
    generated_below: OnceCell<bool>,
    width: usize,
    shapes: RefCell<FxHashMap<Vec<u8>, Rc<Interned>>>,
}

thread_local! {
    static CACHE: RefCell<FxHashMap<Oid, Option<Rc<Layout>>>> = RefCell::default();
    static INVALIDATIONS: std::cell::Cell<u64> = const { std::cell::Cell::new(0) };
}

/// Drops what is cached of a relation, or of all. Returns whether that was anything tracked.
pub fn invalidate(relation: Option<Oid>) -> bool {
    INVALIDATIONS.set(INVALIDATIONS.get() + 1);
    CACHE.with_borrow_mut(|cache| {
        let Some(relation) = relation else {
            cache.clear();
            return true;
        };
        cache.remove(&relation).flatten().is_some()
    })
}

impl Layout {
    /// The layout of a relation that the caller has locked, if it is tracked.
    #[inline]
    pub fn of(relation: Oid) -> Option<Rc<Self>> {
        CACHE
            .with_borrow(|cache| cache.get(&relation).cloned())
            .unwrap_or_else(|| Self::load_and_cache(relation))
    }

    fn load_and_cache(relation: Oid) -> Option<Rc<Self>> {
        let before = INVALIDATIONS.get();
        let layout = match Relation::try_open(relation, Lock::AlreadyHeld).filter(has_own_triggers)
        {
            // No invalidation tells when a restore brings the history, so its absence is not cached.
            Some(relation) => Some(Rc::new(Self::load(&relation)?)),
            None => None,
        };
        if before == INVALIDATIONS.get() {
            CACHE.with_borrow_mut(|cache| cache.insert(relation, layout.clone()));
        }
        layout
    }

    /// Whether the relation is known to have none of upprov's triggers.
    #[inline]
    pub fn is_untracked(relation: Oid) -> bool {
        CACHE.with_borrow(|cache| matches!(cache.get(&relation), Some(None)))
    }

    fn load(relation: &Relation) -> Option<Self> {
        let table = Table::load(catalog::partition_root(relation.oid()))?;
        let is_restored = restore::is_restored(table.id);
        if is_restored && is_being_loaded(&table, relation) {
            return None;
        }
        clock::check_installation();
        let layout = Self::new(Rc::new(table), relation);
        layout.is_local.set(!is_restored);
        Some(layout)
    }

    pub fn new(table: Rc<Table>, relation: &Relation) -> Self {
        let changed = |name: &str| -> ! {
            let table = relation.name();
            let message =
                format!("column \"{name}\" of table \"{table}\" does not match its history");
            Error::new(State::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message)
                .detail(
                    "The table changed while event triggers were off, \
                     or was restored into a database of another encoding.",
                )
                .hint("Reverse that change, or call prov_untrack and track the table again.")
                .raise()
        };
        let mut fields: Vec<Option<Field>> = table.columns.iter().map(|_| None).collect();
        let mut prov = None;
        for attribute in relation.attributes() {
            if attribute.name == PROV {
                prov = Some(attribute.number);
                continue;
            }
            let column = table
                .column_named(&attribute.name)
                .unwrap_or_else(|| changed(&attribute.name));
            let codec = Codec::stored(attribute.type_oid, table.columns[column].encoding)
                .unwrap_or_else(|| changed(&attribute.name));
            fields[column] = Some(Field { attribute, codec });
        }
        for (column, field) in table.columns.iter().zip(&fields) {
            if let (Some(name), None) = (&column.name, field) {
                changed(name);
            }
        }
        let prov = prov.unwrap_or_else(|| changed(PROV));
        let triggers = relation.triggers();
        let before_update: Vec<_> = triggers
            .iter()
            .filter(|trigger| trigger.is_before_row && trigger.on_update && !trigger.is_disabled)
            .collect();
        let stamps_alone = matches!(&before_update[..], [only] if only.function.is_internal())
            && !relation.is_partition();
        let stamper = stamps_alone
            .then(|| catalog::internal_function(c"stamp_update"))
            .flatten();
        Self {
            table,
            relation: relation.oid(),
            fields,
            prov,
            has_users_triggers: triggers.iter().any(is_users),
            begins_alone: !triggers
                .iter()
                .any(|trigger| trigger.is_before_statement && !is_own_trigger(&trigger.name)),
            stamper,
            is_overridable: triggers.iter().any(|trigger| {
                trigger.is_before_row
                    && is_users(trigger)
                    && trigger.name.as_str() > TRIGGERS[2].name
            }),
            is_local: false.into(),
            own_triggers_below: OnceCell::new(),
            generated_below: OnceCell::new(),
            width: relation.width(),
            shapes: RefCell::default(),
        }
    }

    /// The partitions below this relation that have a row trigger or a referencing key of their own.
    pub fn partitions_with_triggers(&self) -> &[Oid] {
        let sql = "WITH RECURSIVE below(relation) AS (
                       SELECT inhrelid FROM pg_inherits WHERE inhparent = $1
                       UNION SELECT inhrelid FROM below, pg_inherits WHERE inhparent = relation)
                   SELECT DISTINCT tgrelid FROM below, pg_trigger, pg_proc p
                   WHERE tgrelid = relation AND p.oid = tgfoid AND tgparentid = 0 AND tgtype & 1 = 1
                     AND pronamespace <> 'upprov'::regnamespace
                     AND (NOT tgisinternal OR proname ~ '^RI_FKey_(cascade|set)')";
        self.own_triggers_below.get_or_init(|| {
            Snapshot::latest_committed().run(|| {
                Query::new(sql)
                    .oid(self.relation)
                    .collect(|row| row.get(1).as_oid())
            })
        })
    }

    /// Whether a partition below this relation computes a column otherwise than the relation does.
    pub fn has_generated_below(&self) -> bool {
        let sql = "WITH RECURSIVE below(relation) AS (
                       SELECT inhrelid FROM pg_inherits WHERE inhparent = $1
                       UNION SELECT inhrelid FROM below, pg_inherits WHERE inhparent = relation),
                   generated AS (
                       SELECT attrelid, attname, adbin FROM pg_attribute JOIN pg_attrdef
                           ON (adrelid, adnum) = (attrelid, attnum)
                       WHERE attgenerated = 's' AND attrelid = ANY (ARRAY(TABLE below) || $1))
                   SELECT FROM generated own
                   LEFT JOIN generated top ON (top.attrelid, top.attname) = ($1, own.attname)
                   WHERE own.attrelid <> $1 AND CASE WHEN own.adbin::text = top.adbin::text THEN false
                       ELSE pg_get_expr(own.adbin, own.attrelid)
                           IS DISTINCT FROM pg_get_expr(top.adbin, $1) END
                   LIMIT 1";
        let find = || Query::new(sql).oid(self.relation).collect(|_| ());
        *(self.generated_below).get_or_init(|| !Snapshot::latest_committed().run(find).is_empty())
    }

    pub fn live_fields(&self) -> impl Iterator<Item = (usize, &Field)> {
        self.fields
            .iter()
            .enumerate()
            .filter_map(|(column, field)| Some((column, field.as_ref()?)))
    }

    /// The column that has this attribute number here.
    pub fn column_at(&self, number: i16) -> Option<(usize, &Field)> {
        self.live_fields()
            .find(|(_, field)| field.attribute.number == number)
    }

    pub fn put_cells(&self, out: &mut Vec<u8>, row: &Tuple) {
        for field in &self.fields {
            match field {
                Some(field) if field.attribute.is_virtual => Cell::Null.put(out),
                Some(field) => image::put_value(out, &field.codec, row.get(field.attribute.number)),
                None => Cell::Absent.put(out),
            }
        }
    }

    pub fn image(&self, row: &Tuple) -> Image {
        let mut cells = Vec::with_capacity(128);
        crate::pg::scratch(|_| self.put_cells(&mut cells, row));
        Image::new(&cells)
    }

    /// The row's `prov` value; empty if a write with triggers off left it NULL.
    pub fn stamp(&self, row: &Tuple) -> Vec<u8> {
        row.get(self.prov)
            .present()
            .map(Value::as_bytes)
            .unwrap_or_default()
    }

    #[inline]
    pub fn anchor(&self, row: &Tuple) -> Option<upprov_algebra::Anchor> {
        row.get(self.prov)
            .present()?
            .with_bytes(upprov_algebra::stamp::anchor_of)
    }

    /// A value for each of the relation's attributes.
    pub fn values<'m>(
        &self,
        memory: Memory<'m>,
        image: &Image,
        stamp: Option<&[u8]>,
    ) -> Vec<Value<'m>> {
        let mut values = vec![Value::NULL; self.width];
        for (field, cell) in self.fields.iter().zip(image.cells()) {
            if let Some(field) = field {
                values[field.attribute.number as usize - 1] = cell.decode(memory, &field.codec);
            }
        }
        values[self.prov as usize - 1] =
            Value::optional(stamp.filter(|stamp| !stamp.is_empty()), |bytes| {
                Value::bytes(memory, bytes)
            });
        values
    }

    /// The shape that `name` stands for, made on first use.
    pub fn shape(&self, name: &[u8], make: impl FnOnce() -> Shape) -> Rc<Interned> {
        if let Some(known) = self.shapes.borrow().get(name) {
            return Rc::clone(known);
        }
        let interned = Rc::new(Interned::new(self.table.id, make()));
        let mut shapes = self.shapes.borrow_mut();
        if shapes.len() >= SHAPE_CACHE {
            shapes.clear();
        }
        shapes.insert(name.into(), Rc::clone(&interned));
        interned
    }

    pub fn intern(&self, shape: Shape) -> Rc<Interned> {
        self.shape(&shape.to_bytes(), || shape)
    }
}

/// Whether a restore has yet to bring a part of the table's history, or may be bringing its rows.
fn is_being_loaded(table: &Table, relation: &Relation) -> bool {
    let is_on = |trigger: &Trigger| is_own_trigger(&trigger.name) && !trigger.is_disabled;
    table.columns.is_empty() && relation.attributes().len() > 1
        || !restore::has_arrived(table.id)
        || !relation.triggers().iter().any(is_on)
}

/// Whether a trigger is enabled, and neither upprov's nor a constraint's.
pub fn is_users(trigger: &Trigger) -> bool {
    !trigger.is_internal && !trigger.is_disabled && !trigger.function.is_internal()
}
