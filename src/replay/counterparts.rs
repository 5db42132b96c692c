//! The row that really had the key by which a statement names one, where another has it in some world.

use crate::history::shape::Given;
use crate::history::{Image, Part};
use crate::past::snapshot::HistorySnapshot;
use crate::pg::backend::error;
use crate::table::TrackedTable;
use rustc_hash::FxHashMap;
use std::rc::Rc;

const CACHE_BYTES: usize = 32 << 20;
/// What an entry takes beside its images.
const ENTRY_BYTES: usize = 128;

/// Under its statement's number and its key, a row before and after an update.
type Updates = FxHashMap<(u32, Image), (Image, Image)>;

#[derive(Default)]
pub struct Counterparts {
    parts: FxHashMap<Part, Updates>,
    bytes: usize,
}

impl Counterparts {
    /// The updates of `part` that name their rows by a key. `given` describes a shape.
    pub fn of(
        &mut self,
        (past, tracked): (&HistorySnapshot, &TrackedTable),
        part: Part,
        given: impl Fn(i64) -> Rc<Given>,
    ) -> &Updates {
        if self.bytes > CACHE_BYTES && !self.parts.contains_key(&part) {
            *self = Self::default();
        }
        self.parts.entry(part).or_insert_with(|| {
            let mut all = Updates::default();
            self.bytes += ENTRY_BYTES;
            let Some(header) = past.reader.header(part) else {
                return all;
            };
            past.reader.each_record_of(&header, |record| {
                error::check_interrupts();
                let body = record.body();
                if record.table != tracked.table.id || body.is_note() {
                    return;
                }
                let given = given(body.shape);
                if given.key.is_empty() {
                    return;
                }
                for change in past.changes(record) {
                    if let (Some(old), Some(new)) = change.images(&tracked.table) {
                        self.bytes += ENTRY_BYTES + old.size() + new.size();
                        all.insert((body.statement, given.key_of(&old)), (old, new));
                    }
                }
            });
            all
        })
    }
}
