//! How the rows of a tracked table, or of one of its partitions, map to images.

use super::identity::{IDENTITY, Identity};
use super::keys;
use super::triggers::{TRIGGERS, has_own_triggers, is_own_trigger, is_users};
use crate::history::definition::Definition;
use crate::history::shape::{Interned, KeyDigest, RowChecks};
use crate::history::{Cell, Image, Shape, Table, clock, image, membership, restore};
use crate::pg::catalog::codec::Codec;
use crate::pg::catalog::{self, Attribute};
use crate::pg::storage::relation::Trigger;
use crate::pg::storage::spi::Query;
use crate::pg::storage::tuple::Tuple;
use crate::pg::{Error, Lock, Memory, Oid, Relation, Snapshot, State, Value, scratch};
use rustc_hash::FxHashMap;
use std::cell::{OnceCell, RefCell};
use std::rc::Rc;
use xxhash_rust::xxh3::xxh3_64;

/// A backend keeps at most this many shapes for each table.
const SHAPE_CACHE: usize = 2000;

pub struct Field {
    pub attribute: Attribute,
    pub codec: Codec,
    /// Whether its values are kept out of history.
    pub is_excluded: bool,
}

pub struct TrackedTable {
    pub table: Rc<Table>,
    pub relation: Oid,
    /// For each of the table's columns, unless it is dropped.
    pub fields: Vec<Option<Field>>,
    /// `None` if the table has no column `prov`.
    pub identity: Option<Identity>,
    /// Stands for the file that holds its rows, and is never 0.
    pub storage: u32,
    /// The columns that decide which rows this partition holds, if that is known.
    pub placing_columns: Option<Vec<usize>>,
    pub has_users_triggers: bool,
    /// Whether no trigger of the user's fires before a statement.
    pub begins_alone: bool,
    /// What can stand in for the stamping trigger in an update, if that is on and fires alone.
    pub stamper: Option<catalog::Function>,
    /// Whether a trigger of the user's fires after the stamping one, and so could change `prov`.
    pub is_overridable: bool,
    /// Whether it has been seen that the table's history is not just a dump's.
    pub is_local: std::cell::Cell<bool>,
    /// Without the column: whether an index keeps its key unique now.
    pub(super) has_unique_key: OnceCell<bool>,
    own_triggers_below: OnceCell<Vec<Oid>>,
    generated_below: OnceCell<bool>,
    unique_keys: OnceCell<Vec<Vec<usize>>>,
    width: usize,
    keys: Vec<KeyDigest>,
    row_checks: RowChecks,
    shapes: RefCell<FxHashMap<Vec<u8>, Rc<Interned>>>,
}

thread_local! {
    static CACHE: RefCell<FxHashMap<Oid, Option<Rc<TrackedTable>>>> = RefCell::default();
    static INVALIDATIONS: std::cell::Cell<u64> = const { std::cell::Cell::new(0) };
}

/// Drops what is cached of a relation, or of all. Returns whether that was anything tracked.
pub fn invalidate(relation: Option<Oid>) -> bool {
    INVALIDATIONS.set(INVALIDATIONS.get() + 1);
    membership::forget(relation);
    CACHE.with_borrow_mut(|cache| {
        let Some(relation) = relation else {
            cache.clear();
            return true;
        };
        cache.remove(&relation).flatten().is_some()
    })
}

impl TrackedTable {
    /// A relation that the caller has locked, if it is tracked.
    #[inline]
    pub fn of(relation: Oid) -> Option<Rc<Self>> {
        CACHE
            .with_borrow(|cache| cache.get(&relation).cloned())
            .unwrap_or_else(|| Self::load_and_cache(relation))
    }

    fn load_and_cache(relation: Oid) -> Option<Rc<Self>> {
        let before = INVALIDATIONS.get();
        let tracked = match Relation::try_open(relation, Lock::AlreadyHeld).filter(has_own_triggers)
        {
            // No invalidation tells when a restore brings the history, so its absence is not cached.
            Some(relation) => Some(Rc::new(Self::load(&relation)?)),
            None => None,
        };
        if before == INVALIDATIONS.get() {
            CACHE.with_borrow_mut(|cache| cache.insert(relation, tracked.clone()));
            if let Some(tracked) = &tracked {
                membership::remember(relation, tracked.table.id);
            }
        }
        tracked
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
        let tracked = Self::new(Rc::new(table), relation);
        tracked.is_local.set(!is_restored);
        Some(tracked)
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
        for attribute in relation.attributes() {
            if attribute.name == IDENTITY && table.key.is_none() {
                continue;
            }
            let column = table
                .column_named(&attribute.name)
                .unwrap_or_else(|| changed(&attribute.name));
            let codec = Codec::stored(attribute.type_oid, table.columns[column].encoding)
                .unwrap_or_else(|| changed(&attribute.name));
            fields[column] = Some(Field {
                attribute,
                codec,
                is_excluded: table.excluded.contains(&column),
            });
        }
        for (column, field) in table.columns.iter().zip(&fields) {
            if let (Some(name), None) = (&column.name, field) {
                changed(name);
            }
        }
        let column = || Identity::of(relation.oid()).unwrap_or_else(|| changed(IDENTITY));
        let identity = table.key.is_none().then(column);
        let storage = xxh3_64(relation.file().map(u64::to_le_bytes).as_flattened()) as u32 | 1;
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
            keys: keys::enforced(&table, relation),
            row_checks: keys::row_checks(&table, relation),
            placing_columns: keys::placing_columns(&table, relation.oid()),
            table,
            relation: relation.oid(),
            fields,
            identity,
            storage,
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
            has_unique_key: OnceCell::new(),
            own_triggers_below: OnceCell::new(),
            generated_below: OnceCell::new(),
            unique_keys: OnceCell::new(),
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

    /// Each list of columns that tells the relation's rows apart.
    pub fn unique_keys(&self) -> &[Vec<usize>] {
        let open = || Relation::open(self.relation, Lock::AccessShare);
        (self.unique_keys).get_or_init(|| keys::unique(&self.table, &open()))
    }

    /// False for a column that is generated or dropped.
    pub fn is_assignable(&self, column: usize) -> bool {
        let attribute = self.fields[column].as_ref().map(|field| &field.attribute);
        attribute.is_some_and(|it| !it.is_stored_generated && !it.is_virtual)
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
        (0..self.fields.len()).for_each(|column| self.put_cell(out, row, column));
    }

    #[inline]
    pub(super) fn put_cell(&self, out: &mut Vec<u8>, row: &Tuple, column: usize) {
        match &self.fields[column] {
            Some(field) if field.is_excluded => Cell::Absent.put(out),
            Some(field) if field.attribute.is_virtual => Cell::Null.put(out),
            Some(field) => image::put_value(out, &field.codec, row.get(field.attribute.number)),
            None => Cell::Absent.put(out),
        }
    }

    pub fn image(&self, row: &Tuple) -> Image {
        let mut cells = Vec::with_capacity(128);
        scratch(|_| self.put_cells(&mut cells, row));
        Image::new(&cells)
    }

    /// A value for each of the relation's attributes.
    pub fn values<'m>(
        &self,
        memory: Memory<'m>,
        image: &Image,
        prov_value: Option<&[u8]>,
    ) -> Vec<Value<'m>> {
        let mut values = vec![Value::NULL; self.width];
        for (field, cell) in self.fields.iter().zip(image.cells()) {
            if let Some(field) = field {
                values[field.attribute.number as usize - 1] = cell.decode(memory, &field.codec);
            }
        }
        if let Some(identity) = self.identity {
            identity.put(memory, &mut values, prov_value);
        }
        values
    }

    /// The shape that `name` stands for, made on first use.
    pub fn shape(&self, name: &[u8], make: impl FnOnce() -> Shape) -> Rc<Interned> {
        if let Some(known) = self.shapes.borrow().get(name) {
            return Rc::clone(known);
        }
        let shape = Shape {
            constraints: Some(self.keys.clone()),
            row_checks: Some(self.row_checks.clone()),
            converted_width: self.table.converted_width(),
            ..make()
        };
        let interned = Rc::new(Interned::new(self.table.id, shape));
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
    table.columns.is_empty() && relation.attributes().len() > usize::from(table.key.is_none())
        || !restore::has_arrived(table.id)
        || !relation.triggers().iter().any(is_on)
}
