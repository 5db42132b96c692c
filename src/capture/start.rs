//! Records a statement as it starts: its shape, and the values of its constants.

use super::draft::Draft;
use super::label;
use super::running::{self, Origin};
use crate::engine::sql_text;
use crate::engine::vetting::Obstacle;
use crate::journal::image::{self, Cell};
use crate::journal::pending::{self, Statement};
use crate::journal::shape::Interned;
use crate::journal::{Class, Command, Layout, Shape, inputs};
use crate::pg::codec::Codec;
use crate::pg::executor::{self, Started};
use crate::pg::node::Kind;
use crate::pg::transaction::{self, CommandId};
use crate::pg::{Error, Lock, Node, Relation, State, Value, catalog, scratch, settings, text};
use std::rc::Rc;

/// How much of a by-effect statement's text, and of each parameter in it, is kept.
const SOURCE_CHARACTERS: usize = 2000;
const PARAMETER_CHARACTERS: usize = 200;

const NESTED: &str = "was issued by a trigger or a cascade";
pub const UNSEEN: &str = "was not seen by the planner's hook";

pub fn planned(started: &Started) -> Option<u32> {
    let layout = Layout::of(started.target)?;
    let mut shape = started
        .note
        .with_bytes(|bytes| layout.shape(bytes, || Shape::from_bytes(bytes)));
    if executor::trigger_depth() > 0 {
        shape = by_effect(&layout, &shape, NESTED);
    } else if running::is_inside_statement() {
        shape = by_effect(
            &layout,
            &shape,
            "was issued by a function that another statement called",
        );
    }
    shape = with_settings(&layout, shape);
    let mut constants = scratch(|| constants(started, &shape)).unwrap_or_else(|| {
        shape = layout.intern(shape.shape.clone().without_expressions(
            "has a constant that could not be evaluated before the statement ran",
        ));
        Vec::new()
    });
    if !shape.shape.is_exact() {
        refuse_if_exact_only(&layout, &shape.shape);
        Cell::Bytes(scratch(|| source(started)).as_bytes()).put(&mut constants);
        if started.plan().may_concern_others(|relation| {
            catalog::partition_root(relation) == layout.table.relation
        }) {
            Cell::Null.put(&mut constants);
        }
    }
    let statement = begin(&layout, started.command(), shape, constants);
    let ticket = statement.number;
    running::begin(
        statement,
        if started.defers_triggers {
            Origin::Cascade
        } else {
            Origin::Plan
        },
        Some(&started.plan()),
    );
    Some(ticket)
}

fn begin(
    layout: &Layout,
    command: CommandId,
    shape: Rc<Interned>,
    constants: Vec<u8>,
) -> Statement {
    if transaction::predates(layout.table.tracked_by) {
        inputs::tracked_too_late(&layout.table);
    }
    pending::begin(layout, label::current_part(), command, shape, constants)
}

pub fn by_effect(layout: &Layout, shape: &Interned, reason: &str) -> Rc<Interned> {
    layout.shape(&[shape.bytes(), reason.as_bytes()].concat(), || {
        shape.shape.clone().demoted(reason)
    })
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
    let values = settings
        .iter()
        .flat_map(|(_, value)| [0].into_iter().chain(value.bytes()));
    layout.shape(
        &shape
            .bytes()
            .iter()
            .copied()
            .chain(values)
            .collect::<Vec<u8>>(),
        || Shape {
            settings,
            ..shape.shape.clone()
        },
    )
}

pub fn refuse_if_exact_only(layout: &Layout, shape: &Shape) {
    if let (Class::ByEffect(reason), true) = (&shape.class, layout.table.exact_only) {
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
fn constants(started: &Started, shape: &Interned) -> Option<Vec<u8>> {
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
            None if cannot_fail(*constant) => started.evaluate(*constant),
            None => transaction::attempt(|| started.evaluate(*constant))?,
        };
        image::put_value(&mut bytes, codec, value);
    }
    Some(bytes)
}

/// True of `now()` and its like, which take no input.
fn cannot_fail(expression: Node) -> bool {
    expression.kind() != Kind::Parameter && expression.children().is_empty()
}

fn source(started: &Started) -> String {
    let literal = |(type_oid, value): (_, Value)| {
        value.print(type_oid).map_or("NULL".into(), |value| {
            text::quote_literal(&sql_text::shortened(&value, PARAMETER_CHARACTERS))
        })
    };
    sql_text::substitute(
        &sql_text::shortened(started.source().trim(), SOURCE_CHARACTERS),
        |number| started.parameter(number).map(literal),
    )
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
            let relation = Relation::open(layout.relation, Lock::AlreadyHeld);
            let mut draft = Draft::new(layout, &relation, command, 1);
            if !is_copy || is_nested {
                draft.obstruct(Obstacle::new(if is_nested { NESTED } else { UNSEEN }));
            }
            draft.finish().0
        },
    )
}

/// Stands for whatever is written from now until the triggers are enabled again.
pub fn bypass(layout: &Layout) {
    let shape = Shape {
        command: Command::Merge,
        ..Shape::default()
    }
    .demoted("let writes go unrecorded");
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
    let mut draft = Draft::new(layout, relation, Command::Truncate, 1);
    draft.within_partition(relation);
    if executor::trigger_depth() > 1 {
        draft.obstruct(Obstacle::new(NESTED));
    }
    from_draft(layout, draft)
}

/// An update or deletion that reaches no partition, and so no row in any world.
pub fn out_of_reach(layout: &Layout, relation: &Relation, command: Command) -> Statement {
    let mut draft = Draft::new(layout, relation, command, 1);
    draft.condition(Node::boolean(false));
    from_draft(layout, draft)
}

fn from_draft(layout: &Layout, draft: Draft) -> Statement {
    let (shape, nodes) = draft.finish();
    refuse_if_exact_only(layout, &shape);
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
