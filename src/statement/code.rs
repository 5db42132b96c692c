//! What a routine could do, on any of its branches, judged by its text and that of all it calls.

use super::tokens;
use crate::pg::catalog::{self, Function, Volatility};
use crate::pg::expr::routine::{self, Body, PLPGSQL};
use crate::pg::storage::spi::Query;
use crate::pg::{Lock, Oid, Relation, Snapshot};
use crate::table::TrackedTable;
use crate::table::triggers::is_tools;
use rustc_hash::{FxHashMap, FxHashSet};
use std::cell::RefCell;
use std::ops::BitOr;
use std::rc::Rc;

/// Those of `RAISE` that are no error.
const LEVELS: [&str; 5] = ["debug", "log", "info", "notice", "warning"];

/// No statement reaches a table without one of these.
const QUERY_WORDS: [&str; 8] = [
    "from", "table", "insert", "update", "merge", "execute", "fetch", "call",
];

/// Conditions that a statement which tests no key and runs no code cannot raise.
const NO_DATA_ERRORS: [&str; 5] = [
    "unique_violation",
    "raise_exception",
    "no_data_found",
    "too_many_rows",
    "assert_failure",
];

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Code {
    /// Whether there is any that could run queries, or raise errors of its own.
    pub runs: bool,
    pub may_query: bool,
    /// Whether it could write a tracked table.
    pub may_write: bool,
    pub may_write_untracked: bool,
    /// Whether it can tell how many rows its statements met.
    pub counts_rows: bool,
    pub catches_errors: bool,
    /// Whether a handler could catch the failure of an expression or a check on some row.
    pub catches_data_errors: bool,
    /// Whether it raises errors on purpose.
    pub raises: bool,
    /// Whether it calls `set_config`, and `current_setting`.
    pub writes_settings: bool,
    pub reads_settings: bool,
    /// Whether it reads what no query shows: history, or a cursor that another command filled.
    pub reads_unseen: bool,
}

thread_local! {
    static OF_FUNCTIONS: RefCell<FxHashMap<Oid, Code>> = RefCell::default();
    static OF_RELATIONS: RefCell<FxHashMap<Oid, Code>> = RefCell::default();
}

/// Called when a function or a relation may have changed.
pub fn forget() {
    OF_FUNCTIONS.take();
    OF_RELATIONS.take();
}

impl BitOr for Code {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self {
            runs: self.runs || other.runs,
            may_query: self.may_query || other.may_query,
            may_write: self.may_write || other.may_write,
            may_write_untracked: self.may_write_untracked || other.may_write_untracked,
            counts_rows: self.counts_rows || other.counts_rows,
            catches_errors: self.catches_errors || other.catches_errors,
            catches_data_errors: self.catches_data_errors || other.catches_data_errors,
            raises: self.raises || other.raises,
            writes_settings: self.writes_settings || other.writes_settings,
            reads_settings: self.reads_settings || other.reads_settings,
            reads_unseen: self.reads_unseen || other.reads_unseen,
        }
    }
}

impl Code {
    pub const UNKNOWN: Self = Self {
        runs: true,
        may_query: true,
        may_write: true,
        may_write_untracked: true,
        counts_rows: true,
        catches_errors: true,
        catches_data_errors: true,
        raises: true,
        writes_settings: true,
        reads_settings: true,
        reads_unseen: false,
    };

    pub fn of_function(function: Function) -> Self {
        if let Some(known) = OF_FUNCTIONS.with_borrow(|known| known.get(&function.0).copied()) {
            return known;
        }
        let code = Self::of_all(vec![function]);
        OF_FUNCTIONS.with_borrow_mut(|known| known.insert(function.0, code));
        code
    }

    /// Of the body of a `DO` block.
    pub fn of_block(language: Option<&str>, text: &str) -> Self {
        if language.is_some_and(|language| language != PLPGSQL) {
            return Self::UNKNOWN;
        }
        let mut called = Vec::new();
        let own = Self::of_words(text, &mut called);
        called
            .into_iter()
            .map(Self::of_function)
            .fold(own, BitOr::bitor)
    }

    /// Of the routines that a client's statements run, if they run any, and whether one of those
    /// is a `DO` or a `CALL`.
    pub fn of_statements(text: &str) -> (Self, bool) {
        let words = tokens::words(text);
        let is_block = |pair: &[tokens::Word]| {
            pair[0].text == "do" && !["nothing", "update"].contains(&pair[1].text.as_str())
        };
        if words.windows(2).any(is_block) {
            return (Self::of_block(None, text), true);
        }
        let mut called = Vec::new();
        let own = Self::of_words(text, &mut called);
        let mut code = called
            .into_iter()
            .map(Self::of_function)
            .fold(Self::default(), BitOr::bitor);
        code.may_write_untracked |= code.runs && own.may_write_untracked;
        (code, words.iter().any(|word| word.text == "call"))
    }

    /// Of the triggers of a relation that the caller has locked, and of its partitions.
    #[inline]
    pub fn of_triggers(relation: Oid) -> Self {
        if let Some(known) = OF_RELATIONS.with_borrow(|known| known.get(&relation).copied()) {
            return known;
        }
        let code = trigger_functions(&Relation::open(relation, Lock::AlreadyHeld))
            .into_iter()
            .filter(|function| !catalog::is_built_in(function.0) && !is_tools(*function))
            .map(Self::of_function)
            .fold(Self::default(), BitOr::bitor);
        OF_RELATIONS.with_borrow_mut(|known| known.insert(relation, code));
        code
    }

    fn of_all(mut pending: Vec<Function>) -> Self {
        let (mut code, mut seen) = (Self::default(), FxHashSet::default());
        while let Some(function) = pending.pop() {
            if seen.insert(function.0) {
                code = code | Self::of_body(function, &mut pending);
            }
        }
        code
    }

    fn of_body(function: Function, called: &mut Vec<Function>) -> Self {
        let inert = Self {
            runs: true,
            ..Self::default()
        };
        let may_write = || function.volatility() == Volatility::Volatile;
        let unreadable = || Self {
            may_write: may_write(),
            may_write_untracked: may_write(),
            ..Self::UNKNOWN
        };
        match function.body() {
            _ if catalog::is_built_in(function.0) => Self {
                writes_settings: function.name() == "set_config",
                reads_settings: function.name() == "current_setting",
                ..Self::default()
            },
            None => Self::default(),
            Some(Body::Text(text)) => {
                // PostgreSQL lets no other function write, except through one that it calls.
                let code = Self::of_words(&text, called);
                Self {
                    may_write: code.may_write && may_write(),
                    may_write_untracked: code.may_write_untracked && may_write(),
                    ..code
                }
            }
            Some(Body::Analysed {
                functions, writes, ..
            }) => {
                called.extend(functions);
                Self {
                    may_query: true,
                    may_write: writes,
                    ..inert
                }
            }
            Some(Body::Opaque) => unreadable(),
            Some(Body::Compiled(_)) => match function.extension().as_deref() {
                Some("upprov") if function.is_internal() => Self::default(),
                Some("upprov") => Self {
                    runs: function.volatility() != Volatility::Immutable,
                    reads_unseen: function.volatility() == Volatility::Stable,
                    ..inert
                },
                Some("moddatetime" | "insert_username") => inert,
                Some(_) if function.signature().1 != pgrx::pg_sys::TRIGGEROID => Self::default(),
                _ => unreadable(),
            },
        }
    }

    fn of_words(text: &str, called: &mut Vec<Function>) -> Self {
        let words = tokens::words(text);
        let mut code = Self {
            runs: true,
            ..Self::default()
        };
        let mut names = FxHashSet::default();
        for (at, word) in words.iter().enumerate() {
            let previous = at.checked_sub(1).map_or("", |at| &words[at].text);
            code.may_query |= QUERY_WORDS.contains(&word.text.as_str())
                && !(word.text == "from" && previous == "distinct");
            match word.text.as_str() {
                "update" if ["for", "key"].contains(&previous) => {}
                "insert" | "update" | "delete" | "merge" => {
                    // The target is within `FROM ONLY database.schema.table`.
                    let near = words[at + 1..].iter().take(5);
                    let mut relations = near.flat_map(|word| routine::relations_named(&word.text));
                    code.may_write = code.may_write || !relations.all(catalog::is_bare_table);
                    code.may_write_untracked = true;
                }
                "truncate" | "copy" | "execute" => code.may_write = true,
                "create" | "alter" | "drop" => code.may_write_untracked = true,
                "raise"
                    if words
                        .get(at + 1)
                        .is_some_and(|level| LEVELS.contains(&level.text.as_str())) => {}
                "raise" | "assert" | "strict" => code.raises = true,
                "set_config" => code.writes_settings = true,
                "current_setting" => code.reads_settings = true,
                "fetch" if words.iter().all(|word| word.text != "open") => {
                    let is_clause =
                        |word: &tokens::Word| ["row", "rows"].contains(&word.text.as_str());
                    code.reads_unseen |= !words[at + 1..].iter().take(3).any(is_clause);
                }
                "found" | "row_count" => code.counts_rows = true,
                "when" | "or" if previous == "exception" || code.catches_errors => {
                    // A later `CASE` looks like one more handler, which errs on the safe side.
                    let is_harmless = |word: &str| NO_DATA_ERRORS.contains(&word);
                    code.catches_errors = true;
                    code.catches_data_errors |= (word.text == "when" || is_harmless(previous))
                        && !words
                            .get(at + 1)
                            .is_some_and(|next| is_harmless(&next.text));
                }
                name if word.is_called && names.insert(name) => {
                    called.extend(Function::named(name));
                }
                _ => {}
            }
        }
        code
    }
}

/// Those that are enabled. No partition is opened, so none is locked.
fn trigger_functions(relation: &Relation) -> Vec<Function> {
    let sql = "WITH RECURSIVE below(relation) AS (
                   SELECT $1 UNION SELECT inhrelid FROM below, pg_inherits WHERE inhparent = relation)
               SELECT DISTINCT tgfoid FROM below, pg_trigger WHERE tgrelid = relation AND tgenabled <> 'D'";
    let has_more = |own: Rc<TrackedTable>| !own.partitions_with_triggers().is_empty();
    if relation.kind() == pgrx::pg_sys::RELKIND_PARTITIONED_TABLE
        && TrackedTable::of(relation.oid()).is_none_or(has_more)
    {
        let find = || {
            Query::new(sql)
                .oid(relation.oid())
                .collect(|row| Function(row.get(1).as_oid()))
        };
        return Snapshot::latest_committed().run(find);
    }
    let enabled = relation.triggers().into_iter().filter(|it| !it.is_disabled);
    enabled.map(|it| it.function).collect()
}
