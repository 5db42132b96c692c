//! Open relations, their definitions and their rows.

use super::tuple::{Slot, Tuple};
use crate::pg::backend::text::read_c_string;
use crate::pg::backend::{compat, error, memory};
use crate::pg::catalog::{self, Attribute};
use crate::pg::{Lock, Memory, Node, Oid, Snapshot, Value};
use pgrx::pg_sys;
use std::ptr::null_mut;

pub struct Trigger {
    pub name: String,
    pub function: catalog::Function,
    pub is_internal: bool,
    pub is_disabled: bool,
    pub always_fires: bool,
    pub is_row: bool,
    pub is_before_row: bool,
    pub is_before_statement: bool,
    pub on_insert: bool,
    pub on_update: bool,
    pub on_delete: bool,
    pub on_truncate: bool,
    pub has_arguments: bool,
    pub is_deferrable: bool,
    pub(super) constraint: Oid,
    constraint_index: Oid,
}

impl Trigger {
    /// Whether it starts a foreign key's action that writes.
    pub fn cascades(&self) -> bool {
        let is_action = |start| self.function.name().starts_with(start);
        self.is_internal
            && !self.is_disabled
            && ["RI_FKey_cascade", "RI_FKey_set"]
                .into_iter()
                .any(is_action)
    }

    /// For a foreign key's trigger, the numbers of the referenced columns.
    pub fn referenced_columns(&self) -> Vec<i16> {
        Relation::try_open(self.constraint_index, Lock::AccessShare)
            .map_or_else(Vec::new, |index| index.key_columns().to_vec())
    }
}

/// An open table, index or other relation. Its lock is held to the end of the transaction.
pub struct Relation(pub(in crate::pg) pg_sys::Relation);

impl Drop for Relation {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: opened once, by this value.
            unsafe { pg_sys::RelationClose(self.0) }
        }
    }
}

// The methods read the cache entry, which stays valid while the relation is open and locked.
impl Relation {
    pub fn open(oid: Oid, lock: Lock) -> Self {
        Self::try_open(oid, lock).unwrap_or_else(|| {
            let message = format!("relation with OID {} does not exist", oid.to_u32());
            error::Error::new(error::State::ERRCODE_UNDEFINED_TABLE, message).raise()
        })
    }

    pub fn try_open(oid: Oid, lock: Lock) -> Option<Self> {
        // SAFETY: returns an open relation or null.
        let relation = unsafe { pg_sys::try_relation_open(oid, lock as i32) };
        (!relation.is_null()).then(|| Self(relation))
    }

    fn entry(&self) -> &pg_sys::RelationData {
        // SAFETY: see above.
        unsafe { &*self.0 }
    }

    fn class(&self) -> &pg_sys::FormData_pg_class {
        // SAFETY: see above.
        unsafe { &*self.entry().rd_rel }
    }

    pub fn oid(&self) -> Oid {
        self.entry().rd_id
    }

    pub fn name(&self) -> String {
        catalog::short_name(self.oid())
    }

    pub fn qualified_name(&self) -> String {
        catalog::relation_name(self.oid()).unwrap_or_default()
    }

    pub fn owner(&self) -> Oid {
        self.class().relowner
    }

    pub fn row_type(&self) -> Oid {
        self.class().reltype
    }

    /// `pg_class.relkind`.
    pub fn kind(&self) -> u8 {
        self.class().relkind as u8
    }

    /// `pg_class.relpersistence`.
    pub fn persistence(&self) -> u8 {
        self.class().relpersistence as u8
    }

    pub fn is_unlogged(&self) -> bool {
        self.holds_rows() && self.persistence() == pg_sys::RELPERSISTENCE_UNLOGGED
    }

    pub fn holds_rows(&self) -> bool {
        self.kind() == pg_sys::RELKIND_RELATION
    }

    pub fn is_partition(&self) -> bool {
        self.class().relispartition
    }

    pub fn is_typed(&self) -> bool {
        self.class().reloftype != Oid::INVALID
    }

    /// Whether it is one of the tables that hold history.
    pub fn is_internal(&self) -> bool {
        catalog::internal_relation(c"tables").is_some_and(|tables| {
            catalog::extension_of(tables) == catalog::extension_of(self.oid())
        })
    }

    /// Whether it is in the schema of pg_repack, where only a superuser creates any.
    pub fn is_repacks(&self) -> bool {
        catalog::rows::schema_name(self.class().relnamespace) == "repack"
            && catalog::has_extension(c"pg_repack")
    }

    pub fn has_checks(&self) -> bool {
        self.class().relchecks > 0
    }

    pub fn check_names(&self) -> Vec<String> {
        // SAFETY: see above; the descriptor's list has `num_check` entries, each with a name.
        unsafe {
            let all = (*self.descriptor()).constr.as_ref().into_iter();
            all.flat_map(|all| (0..usize::from(all.num_check)).map(|at| all.check.add(at)))
                .filter_map(|check| read_c_string((*check).ccname))
                .collect()
        }
    }

    pub fn has_exclusion_index(&self) -> bool {
        self.indexes().into_iter().any(|oid| {
            // SAFETY: see above; this is an index.
            unsafe { (*Self::open(oid, Lock::AccessShare).entry().rd_index).indisexclusion }
        })
    }

    /// The columns of the unique indexes, unless expressions, predicates or partitions make that harder to say.
    pub fn unique_columns(&self) -> Option<Vec<i16>> {
        let mut columns = Vec::new();
        for index in self
            .indexes()
            .into_iter()
            .map(|oid| Self::open(oid, Lock::AccessShare))
        {
            // SAFETY: see above; this is an index.
            let (definition, is_partial) = unsafe {
                (
                    &*index.entry().rd_index,
                    !pg_sys::heap_attisnull(
                        index.entry().rd_indextuple,
                        pg_sys::Anum_pg_index_indpred as i32,
                        null_mut(),
                    ),
                )
            };
            if definition.indisunique || definition.indisexclusion {
                columns.extend(index.key_columns());
                columns.extend(is_partial.then_some(0));
            }
        }
        (self.holds_rows() && !columns.contains(&0)).then_some(columns)
    }

    /// Whether every unique index compares its columns as `=` on them does: by their own collations,
    /// and with no two NULLs alike.
    pub fn keys_compare_as_equals(&self) -> bool {
        let attributes = self.attributes();
        self.indexes()
            .into_iter()
            .map(|oid| Self::open(oid, Lock::AccessShare))
            .all(|index| {
                let own = |number: &i16| {
                    attributes
                        .iter()
                        .find(|attribute| attribute.number == *number)
                        .map(|attribute| attribute.collation)
                };
                // SAFETY: see above; this is an index, and it has a collation for each key.
                unsafe {
                    let mut keys = index.key_columns().iter().enumerate();
                    let definition = &*index.entry().rd_index;
                    !definition.indisunique
                        || !definition.indnullsnotdistinct
                            && keys.all(|(at, number)| {
                                own(number)
                                    .is_none_or(|own| own == *index.entry().rd_indcollation.add(at))
                            })
                }
            })
    }

    /// The columns of its primary key, or else of its replica identity, and whether that is a primary
    /// key which is tested at once.
    pub fn identifying_columns(&self) -> Option<(Vec<i16>, bool)> {
        let describe = |oid| {
            let index = Self::open(oid, Lock::AccessShare);
            // SAFETY: see above; this is an index.
            let form = unsafe { &*index.entry().rd_index };
            let is_key =
                form.indisprimary || form.indisreplident && self.class().relreplident as u8 == b'i';
            let is_strict = form.indisprimary && form.indimmediate && form.indisvalid;
            is_key.then(|| (form.indisprimary, index.key_columns().to_vec(), is_strict))
        };
        let best = self.indexes().into_iter().filter_map(describe).max();
        best.map(|(_, columns, is_strict)| (columns, is_strict))
    }

    pub fn primary_key(&self) -> Option<Vec<i16>> {
        self.indexes().into_iter().find_map(|oid| {
            let index = Self::open(oid, Lock::AccessShare);
            // SAFETY: see above; this is an index.
            let is_primary = unsafe { (*index.entry().rd_index).indisprimary };
            is_primary.then(|| index.key_columns().to_vec())
        })
    }

    /// What tells its file from any other, in any cluster.
    pub fn file(&self) -> [u64; 3] {
        // SAFETY: reads globals.
        let (cluster, database) = unsafe { (pg_sys::GetSystemIdentifier(), pg_sys::MyDatabaseId) };
        [
            cluster,
            database.to_u32().into(),
            self.class().relfilenode.to_u32().into(),
        ]
    }

    pub fn is_heap(&self) -> bool {
        // SAFETY: compares two addresses.
        self.entry().rd_tableam == unsafe { pg_sys::GetHeapamTableAmRoutine() }
    }

    pub fn blocks(&self) -> u32 {
        assert!(self.holds_rows());
        // SAFETY: see above; the relation has storage.
        unsafe { pg_sys::RelationGetNumberOfBlocksInFork(self.0, pg_sys::ForkNumber::MAIN_FORKNUM) }
    }

    pub(in crate::pg) fn descriptor(&self) -> pg_sys::TupleDesc {
        self.entry().rd_att
    }

    /// The number of columns, with the dropped ones.
    pub fn width(&self) -> usize {
        // SAFETY: see above.
        unsafe { (*self.descriptor()).natts as usize }
    }

    /// The columns that are not dropped.
    pub fn attributes(&self) -> Vec<Attribute> {
        // SAFETY: see above.
        let all = unsafe { compat::attributes(self.descriptor()) };
        let describe = |attribute: &pg_sys::FormData_pg_attribute| Attribute {
            number: attribute.attnum,
            // SAFETY: a name is a C string.
            name: unsafe { read_c_string(attribute.attname.data.as_ptr()) }.unwrap_or_default(),
            type_oid: attribute.atttypid,
            collation: attribute.attcollation,
            not_null: attribute.attnotnull,
            is_stored_generated: attribute.attgenerated as u8 == b's',
            is_virtual: attribute.attgenerated as u8 == b'v',
        };
        all.iter()
            .filter(|attribute| !attribute.attisdropped)
            .map(describe)
            .collect()
    }

    /// The value that a column has in rows that were written before it was added.
    pub fn missing_value(&self, column: i16) -> Value<'_> {
        let mut null = true;
        // SAFETY: see above; the index is checked.
        unsafe {
            let length = compat::attributes(self.descriptor())[column as usize - 1].attlen;
            let datum = pg_sys::getmissingattr(self.descriptor(), column.into(), &raw mut null);
            Value::new(datum, null, length)
        }
    }

    /// A column's default or generation expression, simplified as the planner would.
    pub fn default_of<'m>(&self, memory: Memory<'m>, column: &Attribute) -> Option<Node<'m>> {
        // SAFETY: see above; the expression is a new copy.
        unsafe {
            Node::new(
                memory,
                memory.within(|| pg_sys::build_column_default(self.0, column.number.into())),
            )
            .map(Node::simplified)
        }
    }

    /// Unlike [`Self::default_of`], it evaluates nothing.
    pub fn has_default(&self, memory: Memory, column: &Attribute) -> bool {
        // SAFETY: see above.
        !memory
            .within(|| unsafe { pg_sys::build_column_default(self.0, column.number.into()) })
            .is_null()
    }

    pub fn triggers(&self) -> Vec<Trigger> {
        // SAFETY: see above.
        let all = unsafe {
            self.entry().trigdesc.as_ref().map_or(&[][..], |all| {
                std::slice::from_raw_parts(all.triggers, all.numtriggers as usize)
            })
        };
        let describe = |trigger: &pg_sys::Trigger| {
            let is = |bit: u32| trigger.tgtype as u32 & bit != 0;
            Trigger {
                // SAFETY: a name is a C string.
                name: unsafe { read_c_string(trigger.tgname) }.unwrap_or_default(),
                function: catalog::Function(trigger.tgfoid),
                is_internal: trigger.tgisinternal,
                is_disabled: trigger.tgenabled as u8 == pg_sys::TRIGGER_DISABLED,
                always_fires: trigger.tgenabled as u8 == pg_sys::TRIGGER_FIRES_ALWAYS,
                is_row: is(pg_sys::TRIGGER_TYPE_ROW),
                is_before_row: is(pg_sys::TRIGGER_TYPE_BEFORE) && is(pg_sys::TRIGGER_TYPE_ROW),
                is_before_statement: is(pg_sys::TRIGGER_TYPE_BEFORE)
                    && !is(pg_sys::TRIGGER_TYPE_ROW),
                on_insert: is(pg_sys::TRIGGER_TYPE_INSERT),
                on_update: is(pg_sys::TRIGGER_TYPE_UPDATE),
                on_delete: is(pg_sys::TRIGGER_TYPE_DELETE),
                on_truncate: is(pg_sys::TRIGGER_TYPE_TRUNCATE),
                is_deferrable: trigger.tgdeferrable,
                constraint: trigger.tgconstraint,
                has_arguments: trigger.tgnargs > 0,
                constraint_index: trigger.tgconstrindid,
            }
        };
        all.iter().map(describe).collect()
    }

    pub fn indexes(&self) -> Vec<Oid> {
        // SAFETY: see above; the list is a new copy.
        unsafe { memory::take_oids(pg_sys::RelationGetIndexList(self.0)) }
    }

    /// For an index, the table columns that it is sorted by.
    pub fn key_columns(&self) -> &[i16] {
        // SAFETY: see above; `rd_index` is null unless this is an index.
        unsafe {
            self.entry().rd_index.as_ref().map_or(&[], |index| {
                index.indkey.values.as_slice(index.indnkeyatts as usize)
            })
        }
    }

    /// Raises an error if a running query or a pending trigger of this session uses the table.
    pub fn refuse_if_in_use(&self, what: &std::ffi::CStr) {
        // SAFETY: see above.
        unsafe { pg_sys::CheckTableNotInUse(self.0, what.as_ptr()) }
    }

    /// How many times this session has the relation open, apart from this one.
    pub fn other_uses(&self) -> i32 {
        self.entry().rd_refcnt - 1
    }

    /// Whether an `AFTER` trigger, such as a deferred check, waits to fire on it.
    pub fn has_pending_triggers(&self) -> bool {
        // SAFETY: reads the transaction's queues.
        unsafe { pg_sys::AfterTriggerPendingOnRel(self.oid()) }
    }

    /// Whether this transaction may have locked rows of the table, or keeps its writers out.
    pub fn may_block_writers(&self) -> bool {
        // SAFETY: see above.
        unsafe {
            pg_sys::CheckRelationLockedByMe(self.0, pg_sys::RowShareLock as i32, false)
                || pg_sys::CheckRelationLockedByMe(self.0, Lock::Share as i32, true)
        }
    }

    /// Makes every backend forget its plans for this relation, and what it has cached of it.
    pub fn invalidate(&self) {
        // SAFETY: see above.
        unsafe { pg_sys::CacheInvalidateRelcache(self.0) }
    }

    /// Shows `visit` each row, until it returns false.
    pub fn scan(&self, snapshot: &Snapshot, visit: impl FnMut(&Tuple) -> bool) {
        self.scan_blocks(snapshot, None, visit);
    }

    /// Shows `visit` each row that `snapshot` sees, and takes no predicate lock for it.
    pub fn scan_unserialized(&self, snapshot: &Snapshot, mut visit: impl FnMut(&Tuple)) {
        self.scan(&Snapshot::ALL, |row| {
            // SAFETY: a heap has this method, and the slot holds a row of its scan.
            let is_seen = unsafe {
                let test = (*self.entry().rd_tableam).tuple_satisfies_snapshot;
                let test = test.expect("a table that cannot be read");
                pg_sys::ffi::pg_guard_ffi_boundary(|| test(self.0, row.0, snapshot.raw()))
            };
            if is_seen {
                visit(row);
            }
            true
        });
    }

    /// Whether any row is committed or this transaction's own.
    pub fn has_rows(&self) -> bool {
        let mut found = false;
        if self.holds_rows() {
            self.scan(&Snapshot::COMMITTED, |_| {
                !std::mem::replace(&mut found, true)
            });
        }
        found
    }

    /// Shows `visit` each row of one block, or of all.
    pub fn scan_blocks(
        &self,
        snapshot: &Snapshot,
        only: Option<u32>,
        mut visit: impl FnMut(&Tuple) -> bool,
    ) {
        use pg_sys::ScanOptions::{SO_ALLOW_PAGEMODE, SO_ALLOW_STRAT, SO_TYPE_SEQSCAN};
        let is_sequence = self.kind() == pg_sys::RELKIND_SEQUENCE;
        assert!(
            is_sequence || self.holds_rows() && self.is_heap(),
            "not a heap table"
        );
        let slot = Slot::for_table(self);
        let flags = SO_TYPE_SEQSCAN | SO_ALLOW_STRAT | SO_ALLOW_PAGEMODE;
        // SAFETY: a heap, as a sequence is too; the relation, snapshot and slot outlive the scan.
        unsafe {
            let scan =
                pg_sys::heap_beginscan(self.0, snapshot.raw(), 0, null_mut(), null_mut(), flags);
            if let Some(block) = only {
                pg_sys::heap_setscanlimits(scan, block, 1);
            }
            while pg_sys::heap_getnextslot(
                scan,
                pg_sys::ScanDirection::ForwardScanDirection,
                slot.0.0,
            ) {
                error::check_interrupts();
                if !visit(&slot.0) {
                    break;
                }
            }
            pg_sys::heap_endscan(scan);
        }
    }
}

impl Slot {
    pub fn for_table(relation: &Relation) -> Self {
        // SAFETY: the relation is open, and the slot pins its descriptor.
        Self(Tuple(unsafe {
            pg_sys::table_slot_create(relation.0, null_mut())
        }))
    }
}
