//! What may be done about each function that a run meets.

use crate::pg::backend::text::read_c_string;
use crate::pg::catalog::{self, Function, Volatility};
use crate::pg::{Oid, scratch};
use pgrx::pg_sys;
use rustc_hash::FxHashMap;
use std::cell::RefCell;

thread_local! {
    static KNOWN: RefCell<FxHashMap<Oid, Verdict>> = RefCell::default();
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    /// The server's own, upprov's own, or part of a type or an index.
    Harmless,
    /// It runs if the job admits it.
    Users {
        /// Whether it is written in SQL or a procedural language.
        has_source: bool,
        /// Whether the planner must be kept from putting its body in its place, where that would
        /// miss the stand-ins.
        stays_a_call: bool,
    },
    Replaced(StandIn),
    Forbidden,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum StandIn {
    NextValue,
    CurrentValue,
    LastValue,
    /// Each call gives another value.
    Random,
    /// One value for the whole run.
    Fact,
    /// The same, but asking could take an XID.
    TransactionId,
    QueryText,
    /// Does nothing, and succeeds.
    Skipped,
    SetsSetting,
    ReadsSetting,
}

/// Built-in functions that are not immutable, but read only their arguments, the clock, settings
/// and the names of things. `*` stands for any text.
const HARMLESS: &str = "\
    age anytextcat array_to_json array_to_string concat concat_ws convert convert_from convert_to \
    current_database current_schema current_schemas current_user date date_* \
    extract format format_type generate_series get_current_ts_config \
    getdatabaseencoding getpgusername in_range interval_* json_* jsonb_* length make_timestamptz \
    money now numeric overlaps pg_char_to_encoding pg_collation_for pg_encoding_to_char \
    pg_get_serial_sequence pg_input_error_info pg_input_is_valid pg_basetype pg_trigger_depth \
    pg_typeof quote_literal quote_nullable regclass row_to_json session_user statement_timestamp \
    textanycat time timestamp timestamp_* timestamptz timestamptz_* timetz timezone to_char \
    to_date to_json to_jsonb to_number to_timestamp to_tsvector transaction_timestamp ts_headline \
    ts_match_* ts_parse ts_token_type xml xml_is_well_formed *to_tsquery *send";

/// Extensions whose functions do no more than that.
const HARMLESS_EXTENSIONS: [&str; 3] = ["insert_username", "moddatetime", "unaccent"];

pub fn forget() {
    KNOWN.take();
}

pub fn verdict(function: Oid) -> Verdict {
    KNOWN
        .with_borrow(|all| all.get(&function).copied())
        .unwrap_or_else(|| {
            let verdict = judge(Function(function));
            KNOWN.with_borrow_mut(|all| all.insert(function, verdict));
            verdict
        })
}

fn judge(function: Function) -> Verdict {
    let is_immutable = function.volatility() == Volatility::Immutable;
    if catalog::is_built_in(function.0) {
        if is_immutable {
            return Verdict::Harmless;
        }
        let name = function.name();
        return match built_in_stand_in(&name) {
            Some(stand_in) => Verdict::Replaced(stand_in),
            None if is_listed(&name) || is_support(function) => Verdict::Harmless,
            None => Verdict::Forbidden,
        };
    }
    let (language, is_temporary) = language_of(function);
    let has_source = !matches!(&*language, "c" | "internal");
    let extension = function.extension().unwrap_or_default();
    let users = Verdict::Users {
        has_source,
        stays_a_call: language == "sql" && (!is_immutable || function.returns_set()),
    };
    match (&*extension, &*function.name()) {
        _ if is_temporary => Verdict::Forbidden,
        _ if !has_source && is_support(function) => Verdict::Harmless,
        (extension, _) if extension == "upprov" || function.is_internal() => match is_immutable {
            true => Verdict::Harmless,
            false => Verdict::Forbidden,
        },
        ("uuid-ossp", "uuid_generate_v1" | "uuid_generate_v1mc" | "uuid_generate_v4")
        | ("pgcrypto", "gen_random_uuid" | "gen_random_bytes") => {
            Verdict::Replaced(StandIn::Random)
        }
        _ if is_immutable || matches!(&*language, "sql" | "plpgsql") => users,
        (extension, _) if HARMLESS_EXTENSIONS.contains(&extension) => users,
        _ => Verdict::Forbidden,
    }
}

fn built_in_stand_in(name: &str) -> Option<StandIn> {
    Some(match name {
        "nextval" => StandIn::NextValue,
        "currval" => StandIn::CurrentValue,
        "lastval" => StandIn::LastValue,
        "random" | "random_normal" | "gen_random_uuid" | "uuidv4" | "uuidv7"
        | "clock_timestamp" | "timeofday" => StandIn::Random,
        "pg_backend_pid"
        | "inet_client_addr"
        | "inet_client_port"
        | "inet_server_addr"
        | "inet_server_port"
        | "pg_postmaster_start_time"
        | "system_user"
        | "version" => StandIn::Fact,
        "txid_current" | "pg_current_xact_id" => StandIn::TransactionId,
        "current_query" => StandIn::QueryText,
        "pg_notify"
        | "pg_advisory_xact_lock"
        | "pg_advisory_xact_lock_shared"
        | "pg_try_advisory_xact_lock"
        | "pg_try_advisory_xact_lock_shared" => StandIn::Skipped,
        "set_config" => StandIn::SetsSetting,
        "current_setting" => StandIn::ReadsSetting,
        _ => return None,
    })
}

fn is_listed(name: &str) -> bool {
    HARMLESS.split(' ').any(|it| match it.split_once('*') {
        Some((start, end)) => name.starts_with(start) && name.ends_with(end),
        None => name == it,
    })
}

/// Whether its signature shows that it serves a type, an index, an aggregate or the planner.
/// Their authors often leave those volatile.
fn is_support(function: Function) -> bool {
    let (arguments, result) = function.signature();
    arguments.contains(&pg_sys::INTERNALOID)
        || arguments.first() == Some(&pg_sys::CSTRINGOID)
        || result == pg_sys::CSTRINGOID
}

/// Its language, and whether it is in a temporary schema.
fn language_of(function: Function) -> (String, bool) {
    // SAFETY: catalog look-ups; the row is read before it is released.
    scratch(|_| unsafe {
        let cache = pg_sys::SysCacheIdentifier::PROCOID as i32;
        let row = pg_sys::SearchSysCache1(cache, function.0.into());
        assert!(!row.is_null(), "a function that was dropped");
        let form = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_proc>(row);
        let (language, schema) = (form.prolang, form.pronamespace);
        pg_sys::ReleaseSysCache(row);
        let name = read_c_string(pg_sys::get_language_name(language, false));
        (name.unwrap_or_default(), pg_sys::isAnyTempNamespace(schema))
    })
}
