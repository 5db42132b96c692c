//! The SQL of `prov_instead`: what is refused, whose rights it has, and what an undo keeps of it.

use crate::capture::command::Session;
use crate::history::choices::Script;
use crate::history::context::{Access, CommandKind, Context, Omission};
use crate::history::{Order, Part, Table};
use crate::past::snapshot::{self, HistorySnapshot};
use crate::pg::backend::quoting::quote_name;
use crate::pg::backend::user;
use crate::pg::expr::compiled;
use crate::pg::overlay::Met;
use crate::pg::{Error, Lock, Oid, State, catalog};
use crate::replay::choices::Choices;
use crate::replay::rerun::Admitted;
use crate::statement::code::Code;
use crate::statement::objects::description::Object;
use crate::statement::objects::{self, closure};
use crate::statement::terms::{self, Terms};
use crate::statement::{secrets, tokens};

fn invalid(message: String) -> Error {
    Error::new(State::ERRCODE_INVALID_PARAMETER_VALUE, message)
}

/// The statements in `texts`, each of which must parse and be able to write.
pub fn statements(name: &str, texts: &[String]) -> Vec<String> {
    let mut all = Vec::new();
    for text in texts {
        compiled::check_syntax(text);
        let (mut start, before) = (0, all.len());
        let ends = tokens::significant(text).filter(|(_, token)| *token == ";");
        let ends = ends.map(|(_, token)| token.as_ptr().addr() - text.as_ptr().addr());
        for end in ends.chain([text.len()]) {
            let own = text[std::mem::replace(&mut start, end + 1)..end].trim();
            all.extend(tokens::significant(own).next().map(|_| own.to_owned()));
        }
        if all.len() == before || !all[before..].iter().all(|own| is_write(own)) {
            invalid(format!("the SQL in place of \"{name}\" is not a write"))
                .detail(
                    "Each statement must be an INSERT, UPDATE, DELETE, MERGE, CALL or DO, \
                     or a query that runs one.",
                )
                .hint("To run nothing in its place, use prov_without.")
                .raise();
        }
    }
    if all.is_empty() {
        invalid(format!("there is no SQL in place of \"{name}\""))
            .hint("To run nothing in its place, use prov_without.")
            .raise();
    }
    all
}

fn is_write(statement: &str) -> bool {
    let begins = |verbs: &[&str]| verbs.iter().any(|it| terms::begins_with(statement, it));
    let calls_writer = || {
        let code = Code::of_statements(statement).0;
        code.may_write || code.may_write_untracked
    };
    begins(&["insert", "update", "delete", "merge", "call", "do"])
        || begins(&["with", "select"]) && (!targets(statement).is_empty() || calls_writer())
}

/// The relations that a statement's own text writes.
fn targets(statement: &str) -> Vec<Oid> {
    relations(statement, objects::is_target)
}

/// Those that it names at the places that are `wanted`.
fn relations(statement: &str, wanted: fn(&Terms, usize) -> bool) -> Vec<Oid> {
    let terms = Terms::of_statement(statement);
    let is_last = |at: &usize| terms.0[*at].is_name() && terms.near(*at, 1) != ".";
    let named = (0..terms.0.len()).filter(|at| is_last(at) && wanted(&terms, *at));
    let find = |at: usize| {
        let schema = (terms.near(at, -1) == ".").then(|| quote_name(terms.near(at, -2)) + ".");
        catalog::relation_named(&(schema.unwrap_or_default() + &quote_name(terms.near(at, 0))))
    };
    named.filter_map(find).collect()
}

/// Whether a statement writes `table`, and a later one names it or a view, or `ran_code` that could.
pub(super) fn may_see_own_write(script: &Script, table: Oid, ran_code: bool) -> bool {
    let could_show = |own: Oid| catalog::is_view(own) || catalog::partition_root(own) == table;
    let writers = (script.sql.iter()).skip_while(|own| !targets(own).into_iter().any(could_show));
    let mut later = writers.skip(1);
    later.any(|own| ran_code || relations(own, |_, _| true).into_iter().any(could_show))
}

/// With the caller's role and settings.
pub fn new(name: &str, texts: &[String]) -> Script {
    if user::is_borrowed() {
        let message = "the SQL of prov_instead cannot run inside SECURITY DEFINER code";
        Error::new(State::ERRCODE_INSUFFICIENT_PRIVILEGE, message)
            .detail("Whoever wrote the valuation would gain the rights of that code's owner.")
            .hint("Make this call in your own session, or from a SECURITY INVOKER function.")
            .raise();
    }
    let Session { lasting, values } = Session::current();
    Script {
        sql: statements(name, texts),
        context: Context {
            kind: CommandKind::Utility,
            timing: None,
            omission: None,
            role: catalog::role_name(lasting.roles[0]),
            session_role: catalog::role_name(lasting.roles[1]),
            settings: lasting.settings.clone(),
            recorded_settings: lasting.recorded_settings.clone(),
            text: None,
            parameters: Vec::new(),
            objects: Vec::new(),
        },
        values,
        made_by: None,
    }
}

/// Refuses a script whose own writes would be dropped at `order`.
pub fn check_targets(
    past: &HistorySnapshot,
    (name, script): (&str, &Script),
    order: Order,
    choices: &Choices,
) {
    let written = script.sql.iter().flat_map(|own| targets(own));
    for relation in written.filter(|own| !catalog::is_view(*own)) {
        let tracked = snapshot::tracked(catalog::partition_root(relation), Lock::AccessShare);
        snapshot::require_reader(tracked.relation);
        let table: &Table = &tracked.table;
        let writes = format!(
            "the SQL in place of \"{name}\" writes table \"{}\"",
            table.name()
        );
        match choices.kept_until(table.id).filter(|until| order < *until) {
            Some(Order::END) => invalid(format!("{writes}, which prov_keeping keeps as it was"))
                .hint("These hypotheses contradict each other. Leave out one of them."),
            Some(_) => invalid(format!("{writes}, which a later undo kept as it was"))
                .hint("Undo that undo as well. The view prov_statements shows it."),
            None if past.keeps(table.id, order.position) => continue,
            None => Error::new(
                State::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
                format!("{writes}, whose history does not reach back that far"),
            )
            .hint("The view prov_tables shows where each table's history starts."),
        }
        .raise();
    }
}

/// As the undo that begins with this statement stores it: with the objects that it could meet, so
/// that nobody can later give it other code to run, and without a text that could hold a secret.
pub fn to_store(past: &HistorySnapshot, script: &Script, undo: Part, statement: u32) -> Script {
    let met: Vec<Met> = past
        .cache::<Admitted>()
        .0
        .borrow()
        .iter()
        .copied()
        .collect();
    let objects = |met: &Met| match *met {
        Met::Function(own) => vec![Object::Function(own)],
        Met::Relation(own) => vec![Object::Relation(own, Access::Read)],
        Met::Inserted(own) => {
            Vec::from([Access::Insert, Access::Defaults].map(|it| Object::Relation(own, it)))
        }
        Met::Updated(own) => vec![Object::Relation(own, Access::Update)],
        Met::Deleted(own) => vec![Object::Relation(own, Access::Delete)],
    };
    let start: Vec<Object> = met.iter().flat_map(objects).collect();
    let mut stored = script.clone();
    stored.made_by = Some((undo.transaction, undo.number, statement));
    if could_hold_secret(script, &met) {
        (stored.sql, stored.values) = Default::default();
        stored.context.omission = Some(Omission::Secret);
        return stored;
    }
    let all = &mut stored.context.objects;
    all.extend((script.sql.iter()).flat_map(|own| closure::of(&start, Some(own))));
    all.sort_by(|a, b| a.identity.cmp(&b.identity));
    all.dedup_by(|a, b| a.identity == b.identity);
    stored
}

fn could_hold_secret(script: &Script, met: &[Met]) -> bool {
    let handed = met.iter().filter_map(|met| match *met {
        Met::Function(own) => Some(secrets::Object::Function(own)),
        Met::Inserted(own) | Met::Updated(own) | Met::Deleted(own) => {
            Some(secrets::Object::Relation(own))
        }
        Met::Relation(_) => None,
    });
    let is_in = |text: &String| match terms::begins_with(text, "do") {
        true => secrets::could_be_in_body(text),
        false => secrets::could_call_pgcrypto(text),
    };
    script.sql.iter().any(is_in)
        || secrets::has_pgcrypto() && handed.into_iter().any(secrets::could_be_reached_from)
}
