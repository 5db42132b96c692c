//! The SQL that applies the repair. It is shown whole or not at all, and survives a clipboard.

use super::culprits::could_hold_secret;
use super::html::{Html, Omissions, at_most, counted, html, is_unprintable};
use super::repair::Standing;
use crate::history::choices::{Choice, Script};
use crate::past::snapshot::HistorySnapshot;
use crate::pg::backend::quoting::{quote_literal, quote_name};
use crate::pg::backend::{settings, text};
use crate::pg::storage::spi::Query;
use crate::statement::tokens;
use crate::what_if::hypothesis::Hypothesis;
use crate::what_if::valuation::Valuation;

const MOST_BYTES: usize = 150_000;

/// The settings in which two sessions often differ without anybody having set them.
const ALWAYS_SET: [&str; 3] = ["search_path", "TimeZone", "DateStyle"];

/// With escapes for what a browser or a terminal would not pass on as it is.
fn durable(literal: &str) -> String {
    let (mut out, mut is_escaped) = (String::new(), false);
    for own in literal.chars() {
        let (alone, code) = (own.to_string(), u32::from(own));
        let escape = if text::lossy(&alone) != alone {
            format!("\\x{:02x}", code & 0xff)
        } else if is_unprintable(own) || matches!(own, '\t' | '\u{a0}') {
            let bytes = text::to_server(alone.as_bytes());
            bytes.iter().map(|byte| format!("\\x{byte:02x}")).collect()
        } else {
            out.push(own);
            continue;
        };
        out += &escape;
        is_escaped = true;
    }
    // One with a backslash of its own has the `E` already.
    match is_escaped && out.starts_with('\'') {
        true => format!("E{out}"),
        false => out,
    }
}

/// The lines that give the reader's session the role and settings under which `script` was previewed.
fn preamble(script: &Script) -> String {
    let sql = "SELECT name FROM pg_settings WHERE source IN ('session', 'client', 'user', 'database user')";
    let personal = Query::new(sql).collect(|row| row.get(1).as_text());
    let is_wanted = |name: &str| {
        (ALWAYS_SET
            .into_iter()
            .chain(personal.iter().map(String::as_str)))
        .any(|own| own.eq_ignore_ascii_case(name))
    };
    let built_in = script
        .context
        .settings
        .iter()
        .filter(|own| is_wanted(&own.0))
        .cloned();
    let custom = (script.context.recorded_settings.iter())
        .filter_map(|own| Some((own.clone(), settings::find(own)?)));
    let set = |(name, value): (String, String)| {
        format!(
            "set_config({}, {}, true)",
            quote_literal(&name),
            quote_literal(&value)
        )
    };
    let calls: Vec<String> = built_in.chain(custom).map(set).collect();
    let role = quote_name(&script.context.role);
    format!(
        "BEGIN;\nSELECT {};\nSET LOCAL ROLE {role};\n",
        calls.join(",\n       ")
    )
}

/// `schema` is the extension's, if its functions need that before their names.
fn statements(
    valuation: &Valuation,
    script: Option<&Script>,
    force: bool,
    schema: Option<&str>,
) -> String {
    let force = if force { ", force => true" } else { "" };
    let undo = format!("SELECT * FROM prov_undo({}{force});", valuation.to_sql());
    let qualify = |(_, token): (_, &str)| match schema {
        Some(schema) if token.starts_with("prov_") => format!("{schema}.{token}"),
        _ => token.into(),
    };
    let mut all: String = tokens::tokens(&undo).map(qualify).collect();
    if let Some(script) = script {
        all = format!("{}{all}\nCOMMIT;", preamble(script));
    }
    let keep = |(_, token): (_, &str)| match token.ends_with('\'') {
        true => durable(token),
        false => token.into(),
    };
    tokens::tokens(&all).map(keep).collect()
}

pub fn html(
    past: &HistorySnapshot,
    (valuation, hypothesis): (&Valuation, &Hypothesis),
    standing: &Standing,
    schema: Option<&str>,
    omissions: &mut Omissions,
) -> Html {
    let scripts = || {
        hypothesis
            .choices
            .iter()
            .filter_map(|choice| match &**choice {
                Choice::Instead(_, script) => Some(&**script),
                _ => None,
            })
    };
    let force = !standing.caveats.is_empty() && !standing.is_refused();
    let sql = at_most(
        &statements(valuation, scripts().next(), force, schema),
        usize::MAX,
    );
    let why_not = match scripts().any(|own| could_hold_secret(past, own)) {
        true => Some("could hold a secret"),
        false => (sql.0.len() > MOST_BYTES).then_some("is too long for this page"),
    };
    if let Some(why) = why_not {
        omissions.0.push(html!("The SQL that applies the repair."));
        return html!(
            "<p>The SQL {}. Give <code>prov_undo</code> the valuation that <code>prov_report</code> was given.</p>",
            why
        );
    }
    let warning = if standing.is_refused() {
        html!(
            "<p>This fails, and changes nothing, for as long as the result would break a constraint.</p>"
        )
    } else if standing.is_partial {
        html!(
            "<p>This takes a role that may read and write every table concerned. Have that role make the report again first.</p>"
        )
    } else if force {
        let caveats = counted(standing.caveats.len(), "caveat");
        html!(
            "<p><code>force</code> accepts the {} above, and any that have arisen since.</p>",
            caveats
        )
    } else {
        Html::default()
    };
    html!(
        "{}<pre id=sql>{}</pre>\n<p class=note>It works the repair out anew, so what has been committed since is kept too. \
         Writers to these tables wait until it commits. It can itself be undone.</p>",
        warning,
        sql
    )
}
