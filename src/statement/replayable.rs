//! Which computations give the same result when they are replayed.

use crate::history::reason::ByEffectReason;
use crate::pg::catalog::{self, Function, Volatility};
use crate::pg::expr::node::Kind;
use crate::pg::modify::partition;
use crate::pg::{Node, Oid};
use pgrx::pg_sys;

/// The settings that the stable functions accepted here depend on.
pub const SETTINGS: [&str; 13] = [
    "TimeZone",
    "DateStyle",
    "IntervalStyle",
    "timezone_abbreviations",
    "extra_float_digits",
    "bytea_output",
    "lc_monetary",
    "lc_numeric",
    "lc_time",
    "default_text_search_config",
    "array_nulls",
    "xmlbinary",
    "xmloption",
];

/// Stable functions that depend on nothing else, by the start of their names.
const DEPEND_ON_SETTINGS: [&str; 25] = [
    "anytextcat",
    "textanycat",
    "concat",
    "format",
    "quote_literal",
    "quote_nullable",
    "array_to_string",
    "to_char",
    "to_number",
    "to_json",
    "json_build_",
    "jsonb_build_",
    "array_to_json",
    "row_to_json",
    "jsonb_path_",
    "to_tsvector",
    "to_tsquery",
    "plainto_tsquery",
    "phraseto_tsquery",
    "websearch_to_tsquery",
    "ts_match_",
    "convert_from",
    "convert_to",
    "money",
    "numeric",
];

const TIME_TYPES: [Oid; 6] = [
    pg_sys::DATEOID,
    pg_sys::TIMEOID,
    pg_sys::TIMETZOID,
    pg_sys::TIMESTAMPOID,
    pg_sys::TIMESTAMPTZOID,
    pg_sys::INTERVALOID,
];

const CATALOG_REFERENCES: [Oid; 12] = [
    pg_sys::REGCLASSOID,
    pg_sys::REGTYPEOID,
    pg_sys::REGPROCOID,
    pg_sys::REGPROCEDUREOID,
    pg_sys::REGOPEROID,
    pg_sys::REGOPERATOROID,
    pg_sys::REGROLEOID,
    pg_sys::REGNAMESPACEOID,
    pg_sys::REGCOLLATIONOID,
    pg_sys::REGCONFIGOID,
    pg_sys::REGDICTIONARYOID,
    pg_sys::ACLITEMOID,
];

/// Refuses a function that a user wrote, or that reads tables.
pub fn check_origin(function: Function) -> Result<(), ByEffectReason> {
    let built_in = catalog::is_built_in(function.0);
    let extension = if built_in { None } else { function.extension() };
    let is_own = extension.as_deref() == Some("upprov") && function.is_internal();
    let reads_catalog = partition::is_hash_test(function);
    if (built_in || is_own) && !reads_catalog && function.volatility() == Volatility::Immutable {
        return Ok(());
    }
    let name = function.name();
    let reads = reads_catalog
        || name.contains("_to_xml")
        || name.starts_with("lo_")
        || ["loread", "ts_stat", "ts_rewrite"].contains(&name.as_str());
    match (built_in, extension.as_deref()) {
        (false, None) => Err(ByEffectReason::UserFunction(name)),
        (true, _) if !reads => Ok(()),
        (false, Some(extension)) if extension != "upprov" => Ok(()),
        _ => Err(ByEffectReason::ReadsDatabase(name)),
    }
}

/// Whether a volatile function only gives a random value or the time.
pub fn only_draws(function: Function) -> bool {
    let name = function.name();
    name.contains("random") || name.starts_with("uuid") || name == "clock_timestamp"
}

/// Checks what `node` itself computes. If it `varies` from row to row it will be replayed; if not,
/// a stable result is kept instead.
pub fn check(node: Node, varies: bool) -> Result<Volatility, ByEffectReason> {
    match node.kind() {
        Kind::Constant | Kind::Parameter if !node.has_fixed_type() => {
            Err(ByEffectReason::UntypedValue)
        }
        Kind::Column { .. }
        | Kind::Constant
        | Kind::Parameter
        | Kind::Relabel
        | Kind::Not
        | Kind::CaseOperand => Ok(Volatility::Immutable),
        Kind::SessionValue | Kind::DomainCheck if !varies => Ok(Volatility::Stable),
        Kind::CastThroughText if varies && node.type_oid() == pg_sys::TIMETZOID => {
            Err(ByEffectReason::TodaysZone)
        }
        Kind::CastThroughText => {
            let plain = |type_oid| {
                let scalar = scalar_type(type_oid);
                (catalog::is_built_in(scalar) || catalog::is_plain_scalar(scalar))
                    && !(varies && CATALOG_REFERENCES.contains(&scalar))
            };
            let from = node
                .children()
                .into_iter()
                .map(|operand| catalog::base_type(operand.type_oid()));
            from.chain([node.type_oid()])
                .all(plain)
                .then_some(Volatility::Stable)
                .ok_or(ByEffectReason::CatalogCast)
        }
        Kind::Operator(_) | Kind::Computation => node
            .functions()
            .into_iter()
            .try_fold(Volatility::Immutable, |worst, function| {
                Ok(worst.max(check_call(function, node, varies)?))
            }),
        Kind::Subquery | Kind::Table => Err(ByEffectReason::Subquery),
        Kind::DomainCheck => Err(ByEffectReason::DomainCast),
        Kind::CursorPosition => Err(ByEffectReason::Cursor),
        Kind::SessionValue | Kind::Other => Err(ByEffectReason::UnknownConstruct),
    }
}

/// Whether `node` reads a date or time from text, which may then say "now" or "today".
pub fn parses_time(node: Node) -> bool {
    node.kind() == Kind::CastThroughText && {
        let scalar = scalar_type(node.type_oid());
        TIME_TYPES.contains(&scalar) && scalar != pg_sys::INTERVALOID
    }
}

/// The type itself, or that of an array's elements.
fn scalar_type(type_oid: Oid) -> Oid {
    catalog::element_type(type_oid).unwrap_or(type_oid)
}

pub fn names_the_present(text: &[u8]) -> bool {
    let mut words = text.split(|byte| !byte.is_ascii_alphabetic());
    words.any(|word| {
        ["now", "today", "tomorrow", "yesterday"]
            .iter()
            .any(|special| word.eq_ignore_ascii_case(special.as_bytes()))
    })
}

fn check_call(function: Function, call: Node, varies: bool) -> Result<Volatility, ByEffectReason> {
    check_origin(function)?;
    match function.volatility() {
        Volatility::Immutable => Ok(Volatility::Immutable),
        Volatility::Volatile => Err(ByEffectReason::Volatile(function.name())),
        Volatility::Stable
            if catalog::is_built_in(function.0)
                && (!varies || depends_on_settings_alone(function, call)) =>
        {
            Ok(Volatility::Stable)
        }
        Volatility::Stable => Err(ByEffectReason::DependsOnDatabase(function.name())),
    }
}

fn depends_on_settings_alone(function: Function, call: Node) -> bool {
    let (arguments, result) = function.signature();
    let name = function.name();
    // A time without a date takes the zone offset of today.
    let reads_clock = result == pg_sys::TIMETZOID && !arguments.contains(&pg_sys::TIMESTAMPTZOID);
    let is_about_time = arguments
        .iter()
        .chain([&result])
        .any(|type_oid| TIME_TYPES.contains(type_oid))
        && !name.starts_with("pg_")
        && !reads_clock;
    let is_listed = DEPEND_ON_SETTINGS
        .iter()
        .any(|start| name.starts_with(start))
        && name != "format_type";
    let harmless = |operand: Node| {
        let type_oid = catalog::base_type(operand.type_oid());
        // A type of the user's could bring its own cast to JSON.
        let is_plain = if catalog::is_built_in(type_oid) {
            operand.has_fixed_type()
        } else {
            !name.contains("json") && catalog::is_plain_scalar(type_oid)
        };
        is_plain && !CATALOG_REFERENCES.contains(&type_oid)
    };
    !arguments.is_empty()
        && (is_about_time || is_listed)
        && call.children().into_iter().all(harmless)
}
