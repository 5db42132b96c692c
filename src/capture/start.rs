//! Records a statement as it starts: its shape, and the values of its constants.

use super::draft::Draft;
use super::running::{self, Origin};
use super::{command, label};
use crate::engine::sql_text;
use crate::journal::definition::Definition;
use crate::journal::image::{self, Cell};
use crate::journal::pending::{self, Statement};
use crate::journal::reason::Reason;
use crate::journal::shape::{Departure, Interned};
use crate::journal::{Command, Layout, Shape, inputs};
use crate::pg::codec::Codec;
use crate::pg::executor::{self, Started};
use crate::pg::node::Kind;
use crate::pg::plan::Sql;
use crate::pg::transaction::{self, CommandId};
use crate::pg::{
    Error, Lock, Memory, Node, Relation, State, Value, catalog, scratch, settings, text,
};
use crate::statement::{secrets, tokens};
use std::rc::Rc;

/// How much of a by-effect statement's text, and of each parameter in it, is kept.
const SOURCE_CHARACTERS: usize = 2000;
const PARAMETER_CHARACTERS: usize = 200;

pub fn planned(started: &Started) -> Option<u32> {
    let layout = Layout::of(started.target)?;
    let classified = started.note.with_bytes(|bytes| {
        layout.shape(bytes, || {
            Shape::from_bytes(bytes).expect("the note holds a shape")
        })
    });
    let mut shape = with_settings(&layout, as_issued(&layout, classified, started));
    let mut constants = scratch(|memory| constants(memory, started, &shape)).unwrap_or_else(|| {
        shape = layout.intern(
            shape
                .shape
                .clone()
                .without_expressions(Reason::ConstantFailed),
        );
        Vec::new()
    });
    let key = shape.shape.key(layout.table.id, &constants);
    let is_secret = secrets::are_possible()
        && (!shape.shape.is_exact() || shape.shape.has_loose_string())
        && could_hold_secret(&shape.shape, started);
    if is_secret {
        constants.clear();
        shape = variant(&layout, &shape, b"secret", |it| {
            it.without_constants(Reason::Secret)
        });
    }
    if !shape.shape.is_exact() {
        refuse_if_exact_only(&layout, &shape.shape);
        let (sql, text) = (started.sql(), started.sql().text());
        let source = if is_secret {
            sql_text::shortened(&tokens::without_literals(&text), SOURCE_CHARACTERS)
        } else {
            scratch(|_| with_parameters(sql, &text))
        };
        Cell::Bytes(source.as_bytes()).put(&mut constants);
        let is_own = |relation| catalog::partition_root(relation) == layout.table.relation;
        if started.plan().may_concern_others(is_own) {
            Cell::Null.put(&mut constants);
        }
    }
    let statement = begin_with_key(&layout, started.command(), shape, constants, key);
    command::add_statement(&layout, &statement, true);
    let ticket = statement.number;
    let origin = if started.defers_triggers {
        Origin::Cascade
    } else {
        Origin::Plan
    };
    running::begin(statement, origin);
    Some(ticket)
}

/// The text of a rule's action is all that the client sent with the statement.
fn could_hold_secret(shape: &Shape, started: &Started) -> bool {
    shape.passes_secret
        || !shape.is_exact() && started.plan().is_rules_action()
        || command::has_secret()
        || secrets::could_be_in(&started.sql().text())
}

/// With what the plan cannot know: who issues the statement this time.
fn as_issued(layout: &Layout, mut shape: Rc<Interned>, started: &Started) -> Rc<Interned> {
    let is_by_trigger = executor::trigger_depth() > 0;
    if is_by_trigger {
        shape = variant(layout, &shape, b"trigger", |it| {
            it.demoted(Reason::ByTrigger)
        });
    } else if running::is_inside_statement() {
        shape = variant(layout, &shape, b"function", |it| {
            it.demoted(Reason::ByFunction)
        });
    }
    if !started.defers_triggers && shape.shape.matches_rows() && command::counts_rows() {
        shape = variant(layout, &shape, b"counted", |it| Shape {
            is_counted: true,
            ..it
        });
    }
    shape
}

/// What `change` makes of `shape`. `name` tells the change from all others.
fn variant(
    layout: &Layout,
    shape: &Interned,
    name: &[u8],
    change: impl FnOnce(Shape) -> Shape,
) -> Rc<Interned> {
    layout.shape(&[shape.bytes(), name].concat(), || {
        change(shape.shape.clone())
    })
}

/// For a statement that no plan describes.
fn begin(
    layout: &Layout,
    command: CommandId,
    shape: Rc<Interned>,
    constants: Vec<u8>,
) -> Statement {
    let key = shape.shape.key(layout.table.id, &constants);
    let statement = begin_with_key(layout, command, shape, constants, key);
    command::add_statement(layout, &statement, false);
    statement
}

fn begin_with_key(
    layout: &Layout,
    command: CommandId,
    shape: Rc<Interned>,
    constants: Vec<u8>,
    key: Option<i64>,
) -> Statement {
    if transaction::predates(layout.table.tracked_by) {
        inputs::tracked_too_late(&layout.table);
    }
    pending::begin(
        layout,
        label::current_part(),
        command,
        shape,
        constants,
        key,
    )
}

fn with_settings(layout: &Layout, shape: Rc<Interned>) -> Rc<Interned> {
    if shape.shape.settings.is_empty() {
        return shape;
    }
    let settings: Vec<(String, String)> = shape
        .shape
        .settings
        .iter()
        .map(|(name, _)| (name.clone(), settings::get(name)))
        .collect();
    let values: Vec<u8> = settings
        .iter()
        .flat_map(|(_, value)| [0].into_iter().chain(value.bytes()))
        .collect();
    variant(layout, &shape, &values, |it| Shape { settings, ..it })
}

pub fn refuse_if_exact_only(layout: &Layout, shape: &Shape) {
    if layout.table.exact_only
        && let Some(reason) = shape.reason().filter(|reason| !reason.is_tolerated())
    {
        let name = layout.table.name();
        let message =
            format!("table \"{name}\" takes only statements that can be replayed exactly");
        Error::new(State::ERRCODE_FEATURE_NOT_SUPPORTED, message)
            .detail(format!("This one is by-effect: it {reason}."))
            .hint(
                "Compute the values first and pass them as parameters, \
                 or track the table without exact_only.",
            )
            .raise();
    }
}

/// `None` if evaluating one fails: the statement itself may never get that far.
fn constants(memory: Memory, started: &Started, shape: &Interned) -> Option<Vec<u8>> {
    let mut bytes = Vec::with_capacity(32);
    let codecs = shape.codecs(|| {
        started
            .constants
            .iter()
            .map(|constant| Codec::new(constant.type_oid()))
            .collect()
    });
    for (constant, codec) in started.constants.iter().zip(codecs) {
        let value = match started.look_up(*constant) {
            Some(value) => value,
            None if cannot_fail(*constant) => started.evaluate(memory, *constant),
            None => transaction::attempt(|| started.evaluate(memory, *constant))?,
        };
        image::put_value(&mut bytes, codec, value);
    }
    Some(bytes)
}

/// True of `now()` and its like, which take no input.
fn cannot_fail(expression: Node) -> bool {
    expression.kind() != Kind::Parameter && expression.children().is_empty()
}

fn with_parameters(sql: Sql, text: &str) -> String {
    let literal = |(type_oid, value): (_, Value)| {
        value.print(type_oid).map_or("NULL".into(), |value| {
            text::quote_literal(&sql_text::shortened(&value, PARAMETER_CHARACTERS))
        })
    };
    tokens::substitute(&sql_text::shortened(text, SOURCE_CHARACTERS), |number| {
        sql.parameter(number).map(literal)
    })
}

/// A statement that has no plan, or whose plan was made before the hook was there.
pub fn unplanned(layout: &Layout, command: Command, id: CommandId, is_copy: bool) -> Statement {
    begin(
        layout,
        id,
        unplanned_shape(layout, command, is_copy),
        Vec::new(),
    )
}

pub fn unplanned_shape(layout: &Layout, command: Command, is_copy: bool) -> Rc<Interned> {
    let is_nested = executor::trigger_depth() > 1;
    layout.shape(
        &[0, command as u8, is_copy.into(), is_nested.into()],
        || {
            scratch(|memory| {
                let relation = Relation::open(layout.relation, Lock::AlreadyHeld);
                let mut draft = Draft::new(memory, layout, &relation, command, 1);
                if !is_copy || is_nested {
                    draft.obstruct(if is_nested {
                        Reason::ByTrigger
                    } else {
                        Reason::Unplanned
                    });
                }
                draft.finish().0
            })
        },
    )
}

/// Stands for whatever is written from now until the triggers are enabled again.
pub fn bypass(layout: &Layout) {
    let shape = Shape {
        command: Command::Merge,
        ..Shape::default()
    }
    .demoted(Reason::TriggersDisabled);
    let mut constants = Vec::new();
    Cell::Bytes(b"ALTER TABLE ... DISABLE TRIGGER").put(&mut constants);
    begin(
        layout,
        transaction::writing_command(),
        layout.intern(shape),
        constants,
    );
}

/// The truncation of one table or partition.
pub fn truncation(layout: &Layout, relation: &Relation) -> Statement {
    scratch(|memory| {
        let mut draft = Draft::new(memory, layout, relation, Command::Truncate, 1);
        draft.within_partition(relation);
        if executor::trigger_depth() > 1 {
            draft.obstruct(Reason::ByTrigger);
        }
        from_draft(layout, draft)
    })
}

/// The truncation that a partition's leaving amounts to. It fires no trigger.
pub fn departure(layout: &Layout, partition: &Relation, departure: Departure) {
    scratch(|memory| {
        let mut draft = Draft::new(memory, layout, partition, Command::Truncate, 1);
        draft.shape = Shape {
            command: Command::Truncate,
            departure: Some(departure),
            ..Shape::default()
        };
        draft.within_partition(partition);
        from_draft(layout, draft);
    });
}

/// A statement that reaches no row in any other world.
pub fn out_of_reach(layout: &Layout, relation: &Relation, command: Command) -> Statement {
    scratch(|memory| {
        let mut draft = Draft::new(memory, layout, relation, command, 1);
        draft.condition(Node::boolean(memory, false));
        from_draft(layout, draft)
    })
}

fn from_draft(layout: &Layout, draft: Draft) -> Statement {
    let (shape, nodes) = draft.finish();
    if shape.departure.is_none() {
        refuse_if_exact_only(layout, &shape);
    }
    let mut constants = Vec::new();
    nodes.into_iter().for_each(|node| {
        image::put_value(
            &mut constants,
            &Codec::new(node.type_oid()),
            node.evaluate_alone(),
        )
    });
    begin(
        layout,
        transaction::writing_command(),
        with_settings(layout, layout.intern(shape)),
        constants,
    )
}
