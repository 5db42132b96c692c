//! What it takes to run a command again: its context, which many share, and the cells of its note.

use super::footprint::{Footprint, Input};
use crate::history::context::{CommandKind, Context, Omission, Timing};
use crate::history::definition::Stored;
use crate::history::flow::NO_TABLE;
use crate::history::shape::ConstantType;
use crate::history::{Cell, image};
use crate::pg::backend::transaction;
use crate::pg::catalog::{self, codec::Codec};
use crate::pg::hooks::plan::Sql;
use crate::pg::{Oid, Value, scratch};
use crate::statement::objects::closure;
use crate::statement::objects::description::Object;
use crate::statement::tokens::{self, Kind};
use crate::statement::{excluded, secrets, terms};
use pgrx::pg_sys;
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::hash::{Hash, Hasher};
use std::rc::Rc;
use xxhash_rust::xxh3::xxh3_128;

/// The most bytes of a command's text and parameters that are kept.
pub const LONGEST: usize = 1 << 20;
/// The most bytes of a text that a context holds.
const LONGEST_SHARED: usize = 2000;
const REMEMBERED: usize = 1000;

pub struct Whole {
    pub context: Rc<Stored>,
    /// The two start times, the text, the parameters, and the recorded settings.
    pub cells: Vec<u8>,
}

/// What a text decides of its context.
#[derive(Clone, Copy, Hash)]
struct Outline {
    /// Of the text, without the values that only its note holds.
    digest: u128,
    is_shared: bool,
    is_secret: bool,
    /// Whether it is, or holds, one statement that may write.
    is_write: bool,
    /// Whether it goes on with a prepared statement or a cursor.
    resumes: bool,
}

/// By digests. It holds for one generation of the catalogs.
#[derive(Default)]
struct Known {
    generation: u64,
    contexts: FxHashMap<u128, Rc<Stored>>,
    prepared: FxHashMap<u128, Outline>,
    /// None for a pseudo-type.
    codecs: FxHashMap<Oid, Option<Codec>>,
}

thread_local! {
    static KNOWN: RefCell<Known> = RefCell::default();
}

/// What is known under `key`, or else made. `make` may call the server.
fn recall<K: Hash + Eq, V: Clone>(
    map: fn(&mut Known) -> &mut FxHashMap<K, V>,
    key: K,
    make: impl FnOnce() -> V,
) -> V {
    let generation = closure::generation();
    let known = KNOWN.with_borrow_mut(|known| {
        if known.generation != generation || map(known).len() > REMEMBERED {
            *known = Known {
                generation,
                ..Known::default()
            };
        }
        map(known).get(&key).cloned()
    });
    known.unwrap_or_else(|| {
        let made = make();
        if closure::generation() == generation {
            KNOWN.with_borrow_mut(|known| map(known).insert(key, made.clone()));
        }
        made
    })
}

fn codec(type_oid: Oid) -> Option<Codec> {
    let make = || (!catalog::is_pseudo_type(type_oid)).then(|| Codec::new(type_oid));
    recall(|known| &mut known.codecs, type_oid, make)
}

/// Gathers what is hashed, so that a digest of 128 bits can be taken of it at once.
struct Key(Vec<u8>);

impl Hasher for Key {
    fn write(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    fn finish(&self) -> u64 {
        xxh3_128(&self.0) as u64
    }
}

impl Outline {
    fn of(text: &str, has_parameters: bool) -> Self {
        let make = || Self::new(text, has_parameters);
        match has_parameters {
            true => recall(|known| &mut known.prepared, xxh3_128(text.as_bytes()), make),
            false => make(),
        }
    }

    /// A context outlives the forgetting of its commands, so it may hold no value of theirs but a digit.
    fn new(text: &str, has_parameters: bool) -> Self {
        let (mut rest, mut has_values) = (Vec::with_capacity(text.len()), false);
        let uses_excluded = excluded::could_be_in(text);
        for (kind, token) in tokens::tokens(text) {
            let is_value = matches!(kind, Kind::Literal | Kind::Block | Kind::Comment);
            has_values |= is_value && (token.len() > 1 || uses_excluded);
            rest.extend_from_slice(if is_value { b"\0" } else { token.as_bytes() });
        }
        let is_shared = has_parameters && !has_values && text.len() <= LONGEST_SHARED;
        let is_all = is_shared || terms::begins_with(text, "do");
        Self {
            digest: xxh3_128(if is_all { text.as_bytes() } else { &rest }),
            is_shared,
            is_secret: uses_excluded || secrets::could_call_pgcrypto(text),
            is_write: terms::write_within(text).is_some(),
            resumes: ["execute", "fetch", "move"]
                .iter()
                .any(|it| terms::begins_with(text, it)),
        }
    }
}

/// Whether history will hold the text of a statement's command, unless that could show a secret.
pub fn keeps(sql: Sql, text: &str) -> bool {
    match sql.parameter_count() {
        0 => text.len() <= LONGEST && terms::write_within(text).is_some() && !sql.has_company(),
        _ => text.len() <= LONGEST_SHARED && Outline::of(text, true).is_shared,
    }
}

impl Whole {
    /// `sql` is missing if the command's text was not seen.
    pub fn of(command: &mut Footprint, sql: Option<Sql>) -> Self {
        let text = sql.map(Sql::text).unwrap_or_default();
        let mut cells = Vec::with_capacity(64);
        let clock = codec(pg_sys::TIMESTAMPTZOID).expect("a type with values");
        for time in transaction::start_times() {
            image::put_value(&mut cells, &clock, Value::integer(time));
        }
        let times = cells.len();
        let outline = (sql.filter(|_| text.len() <= LONGEST))
            .map(|sql| Outline::of(&text, sql.parameter_count() > 0));
        let kept = match (sql, outline) {
            _ if command.has_committed => Err(Omission::Commits),
            (None, _) => Err(Omission::NoText),
            (_, None) => Err(Omission::TooLong),
            (Some(sql), Some(outline)) => {
                scratch(|_| put_text(command, sql, (&text, outline), &mut cells))
            }
        };
        if kept.is_err() {
            cells.truncate(times);
            Cell::Null.put(&mut cells);
        }
        let (kind, session) = (command.kind, &command.session);
        // A statement's row triggers can be fired again without its text.
        let can_run = kept.is_ok()
            || kind == CommandKind::Triggers
            || kept == Err(Omission::Secret) && command.is_local_but_for_triggers;
        if can_run {
            cells.extend_from_slice(&session.values);
        }
        let table = command.writes.first().map_or(NO_TABLE, |write| write.table);
        let timing = command
            .sets_constraints
            .then_some(match command.runs_triggers {
                true => Timing::SetAndFired,
                false => Timing::Set,
            });
        let mut key = Key(Vec::with_capacity(192));
        (
            table,
            kind,
            timing,
            outline,
            (&kept, can_run),
            session.lasting.digest,
            &command.objects,
        )
            .hash(&mut key);
        let make = || {
            let (lasting, types) = (&session.lasting, kept.clone().ok());
            let name = |type_oid| ConstantType::named(&Codec::new(type_oid));
            let mut start = command.objects.clone();
            start.extend(types.iter().flatten().copied().map(Object::Type));
            let context = Context {
                kind,
                timing,
                omission: kept.as_ref().err().copied(),
                role: catalog::role_name(lasting.roles[0]),
                session_role: catalog::role_name(lasting.roles[1]),
                settings: lasting.settings.clone(),
                recorded_settings: lasting.recorded_settings.clone(),
                text: outline.filter(|it| it.is_shared).map(|_| text.clone()),
                parameters: types.into_iter().flatten().map(name).collect(),
                objects: match can_run {
                    true => closure::of(&start, outline.map(|_| &*text)),
                    false => Vec::new(),
                },
            };
            Rc::new(Stored::new(table, &context))
        };
        let context = recall(|known| &mut known.contexts, xxh3_128(&key.0), make);
        Self { context, cells }
    }
}

/// Returns the types of the parameters.
fn put_text(
    command: &mut Footprint,
    sql: Sql,
    (text, outline): (&str, Outline),
    cells: &mut Vec<u8>,
) -> Result<Vec<Oid>, Omission> {
    let is_direct = match command.kind {
        CommandKind::Statement => {
            outline.is_write && (command.spans_rules || !sql.has_company()) && !command.uses_cursor
        }
        _ => !outline.resumes && !matches!(command.input, Input::Unknown),
    };
    if outline.is_secret || command.examine_for_secrets() {
        return Err(Omission::Secret);
    } else if !is_direct {
        return Err(Omission::Indirect);
    }
    match outline.is_shared {
        true => Cell::Absent.put(cells),
        false => Cell::Bytes(text.as_bytes()).put(cells),
    }
    match &command.input {
        Input::Rows(_, rows) if cells.len() + rows.len() <= LONGEST => {
            Cell::Bytes(rows).put(cells);
            return Ok(vec![pg_sys::BYTEAOID]);
        }
        Input::Rows(..) | Input::TooLong => return Err(Omission::TooLong),
        Input::None | Input::Inserted | Input::Unknown => {}
    }
    let put = |number| {
        let (type_oid, value) = sql.parameter(number).ok_or(Omission::UntypedParameter)?;
        image::put_value(
            cells,
            &codec(type_oid).ok_or(Omission::UntypedParameter)?,
            value,
        );
        (cells.len() <= LONGEST)
            .then_some(type_oid)
            .ok_or(Omission::TooLong)
    };
    (1..=sql.parameter_count()).map(put).collect()
}
