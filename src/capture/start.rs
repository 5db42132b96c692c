//! Records a statement as it starts: its shape, and the values of its constants.

use super::running::{self, SeenBy};
use super::{command, label};
use crate::history::buffer::{self, Statement};
use crate::history::definition::Definition;
use crate::history::reason::ByEffectReason;
use crate::history::shape::{Departure, Interned};
use crate::history::{Cell, Shape, StatementKind, image, inputs};
use crate::past::statements::{self, SOURCE_CHARACTERS};
use crate::pg::backend::settings;
use crate::pg::backend::transaction::{self, CommandId};
use crate::pg::catalog::codec::Codec;
use crate::pg::expr::node::Kind;
use crate::pg::hooks::payload::{self, Started};
use crate::pg::hooks::plan::Sql;
use crate::pg::{Error, Lock, Memory, Node, Relation, State, catalog, scratch};
use crate::statement::shape_builder::ShapeBuilder;
use crate::statement::{excluded, secrets, tokens};
use crate::table::TrackedTable;
use std::rc::Rc;

pub fn planned(started: &Started) -> Option<u32> {
    let tracked = TrackedTable::of(started.target)?;
    let classified = started.note.with_bytes(|bytes| {
        tracked.shape(bytes, || {
            Shape::from_bytes(bytes).expect("the note holds a shape")
        })
    });
    let mut shape = with_settings(&tracked, as_issued(&tracked, classified, started));
    let mut constants = scratch(|memory| constants(memory, started, &shape)).unwrap_or_else(|| {
        shape = tracked.intern(
            shape
                .shape
                .clone()
                .without_expressions(ByEffectReason::ConstantFailed),
        );
        Vec::new()
    });
    let key = shape.shape.key(tracked.table.id, &constants);
    let passes_secret = secrets::are_possible()
        && (!shape.shape.is_exact() || shape.shape.has_loose_string())
        && could_hold_secret(&shape.shape, started);
    let is_secret = passes_secret || uses_excluded(&shape.shape, started);
    // A shape that holds all of its statement has left out just what excluded columns are given.
    if passes_secret || is_secret && shape.shape.but_for_triggers.is_none() {
        constants.clear();
        shape = variant(&tracked, &shape, b"secret", |it| {
            let reason = match it.reads_excluded {
                true => ByEffectReason::Excluded,
                false => ByEffectReason::Secret,
            };
            it.without_constants(reason)
        });
    }
    if !shape.shape.is_exact() {
        refuse_if_exact_only(&tracked, &shape.shape);
        let (sql, text) = (started.sql(), started.sql().text());
        let source = if is_secret {
            Some(statements::shortened(
                &tokens::without_literals(&text),
                SOURCE_CHARACTERS,
            ))
        } else {
            (shape.shape.takes_unseen_value() || !command::keeps_text(sql, &text))
                .then(|| scratch(|_| with_parameters(sql, &text)))
        };
        (source
            .as_ref()
            .map_or(Cell::Null, |it| Cell::Bytes(it.as_bytes())))
        .put(&mut constants);
        let is_own = |relation| catalog::partition_root(relation) == tracked.table.relation;
        if started.plan().may_concern_others(is_own) {
            Cell::Null.put(&mut constants);
        }
    }
    let statement = begin_with_key(&tracked, started.command(), shape, constants, key);
    command::add_statement(&tracked, &statement, true);
    let ticket = statement.number;
    let origin = if started.defers_triggers {
        SeenBy::Cascade
    } else {
        SeenBy::Plan
    };
    running::begin(statement, origin);
    Some(ticket)
}

/// The text of a rule's action is all that the client sent with the statement.
fn could_hold_secret(shape: &Shape, started: &Started) -> bool {
    shape.passes_secret
        || !shape.is_exact() && started.plan().is_rules_action()
        || command::has_secret()
        || secrets::has_pgcrypto() && secrets::could_call_pgcrypto(&started.sql().text())
}

/// Whether a statement whose text history would keep could show what an excluded column holds.
fn uses_excluded(shape: &Shape, started: &Started) -> bool {
    !shape.is_exact()
        && excluded::exist()
        && (shape.reads_excluded || excluded::could_be_in(&started.sql().text()))
}

/// With what the plan cannot know: who issues the statement this time.
fn as_issued(tracked: &TrackedTable, mut shape: Rc<Interned>, started: &Started) -> Rc<Interned> {
    let is_by_trigger = payload::trigger_depth() > 0;
    if is_by_trigger {
        shape = variant(tracked, &shape, b"trigger", |it| {
            it.demoted(ByEffectReason::ByTrigger)
        });
    } else if running::is_inside_statement() {
        shape = variant(tracked, &shape, b"function", |it| {
            it.demoted(ByEffectReason::ByFunction)
        });
    }
    if !started.defers_triggers && shape.shape.matches_rows() && command::counts_rows() {
        shape = variant(tracked, &shape, b"counted", |it| Shape {
            is_counted: true,
            ..it
        });
    }
    shape
}

/// What `change` makes of `shape`. `name` tells the change from all others.
fn variant(
    tracked: &TrackedTable,
    shape: &Interned,
    name: &[u8],
    change: impl FnOnce(Shape) -> Shape,
) -> Rc<Interned> {
    tracked.shape(&[shape.bytes(), name].concat(), || {
        change(shape.shape.clone())
    })
}

/// For a statement that no plan describes.
fn begin(
    tracked: &TrackedTable,
    command: CommandId,
    shape: Rc<Interned>,
    constants: Vec<u8>,
) -> Statement {
    let key = shape.shape.key(tracked.table.id, &constants);
    let statement = begin_with_key(tracked, command, shape, constants, key);
    command::add_statement(tracked, &statement, false);
    statement
}

fn begin_with_key(
    tracked: &TrackedTable,
    command: CommandId,
    shape: Rc<Interned>,
    constants: Vec<u8>,
    key: Option<i64>,
) -> Statement {
    // Without the column, tracking rewrites nothing.
    if tracked.identity.is_some() && transaction::predates(tracked.table.tracked_by) {
        inputs::tracked_too_late(&tracked.table);
    }
    buffer::begin(
        (tracked.table.id, tracked.relation),
        label::current_part(),
        command,
        shape,
        constants,
        key,
    )
}

fn with_settings(tracked: &TrackedTable, shape: Rc<Interned>) -> Rc<Interned> {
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
    variant(tracked, &shape, &values, |it| Shape { settings, ..it })
}

pub fn refuse_if_exact_only(tracked: &TrackedTable, shape: &Shape) {
    if tracked.table.exact_only
        && let Some(reason) = shape.reason().filter(|reason| !reason.is_tolerated())
    {
        let name = tracked.table.name();
        let message =
            format!("table \"{name}\" takes only statements that can be replayed exactly");
        Error::new(State::ERRCODE_FEATURE_NOT_SUPPORTED, message)
            .detail(format!(
                "This one cannot be replayed row by row: it {reason}."
            ))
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
    statements::with_parameters(text, |number| {
        let (type_oid, value) = sql.parameter(number)?;
        Some(value.print(type_oid))
    })
}

/// A statement that has no plan, or whose plan was made before the hook was there.
pub fn unplanned(
    tracked: &TrackedTable,
    command: StatementKind,
    id: CommandId,
    is_copy: bool,
) -> Statement {
    begin(
        tracked,
        id,
        unplanned_shape(tracked, command, is_copy),
        Vec::new(),
    )
}

pub fn unplanned_shape(
    tracked: &TrackedTable,
    command: StatementKind,
    is_copy: bool,
) -> Rc<Interned> {
    let is_nested = payload::trigger_depth() > 1;
    tracked.shape(
        &[0, command as u8, is_copy.into(), is_nested.into()],
        || {
            scratch(|memory| {
                let relation = Relation::open(tracked.relation, Lock::AlreadyHeld);
                let mut builder = ShapeBuilder::new(memory, tracked, &relation, command, 1);
                if !is_copy || is_nested {
                    builder.obstruct(if is_nested {
                        ByEffectReason::ByTrigger
                    } else {
                        ByEffectReason::Unplanned
                    });
                }
                builder.finish().0
            })
        },
    )
}

/// Stands for whatever goes unrecorded because of the command `text`.
pub fn bypass(tracked: &TrackedTable, text: &str) {
    let shape = Shape {
        command: StatementKind::Mixed,
        ..Shape::default()
    }
    .demoted(ByEffectReason::TriggersDisabled);
    let mut constants = Vec::new();
    Cell::Bytes(text.as_bytes()).put(&mut constants);
    begin(
        tracked,
        transaction::writing_command(),
        tracked.intern(shape),
        constants,
    );
}

/// The truncation of one table or partition.
pub fn truncation(tracked: &TrackedTable, relation: &Relation) -> Statement {
    scratch(|memory| {
        let mut builder = ShapeBuilder::new(memory, tracked, relation, StatementKind::Truncate, 1);
        builder.within_partition(relation);
        if payload::trigger_depth() > 1 {
            builder.obstruct(ByEffectReason::ByTrigger);
        }
        from_draft(tracked, builder)
    })
}

/// The truncation that a partition's leaving amounts to, or the reverse. It fires no trigger.
/// Without a `partition` it matches no row.
pub fn departure(
    tracked: &TrackedTable,
    partition: Option<&Relation>,
    departure: Departure,
    moves_rows: bool,
) -> Draft {
    scratch(|memory| {
        let own = Relation::open(tracked.relation, Lock::AccessShare);
        let mut builder = ShapeBuilder::new(memory, tracked, &own, StatementKind::Truncate, 1);
        builder.shape = Shape {
            command: StatementKind::Truncate,
            departure: Some(departure),
            moves_rows,
            ..Shape::default()
        };
        match partition {
            Some(partition) => builder.within_partition(partition),
            None => builder.condition(Node::boolean(memory, false)),
        }
        // They must be found without a row at hand.
        builder.shape.keys.clear();
        Draft::new(builder)
    })
}

/// A statement that reaches no row in any other world.
pub fn out_of_reach(
    tracked: &TrackedTable,
    relation: &Relation,
    command: StatementKind,
) -> Statement {
    scratch(|memory| {
        let mut builder = ShapeBuilder::new(memory, tracked, relation, command, 1);
        builder.condition(Node::boolean(memory, false));
        from_draft(tracked, builder)
    })
}

fn from_draft(tracked: &TrackedTable, builder: ShapeBuilder) -> Statement {
    let draft = Draft::new(builder);
    refuse_if_exact_only(tracked, &draft.shape);
    draft.begin(tracked)
}

/// A statement that is not recorded yet.
pub struct Draft {
    pub shape: Shape,
    constants: Vec<u8>,
}

impl Draft {
    fn new(builder: ShapeBuilder) -> Self {
        let (shape, nodes) = builder.finish();
        let mut constants = Vec::new();
        for node in nodes {
            let codec = Codec::new(node.type_oid());
            image::put_value(&mut constants, &codec, node.evaluate_alone());
        }
        Self { shape, constants }
    }

    pub fn begin(self, tracked: &TrackedTable) -> Statement {
        let shape = with_settings(tracked, tracked.intern(self.shape));
        begin(
            tracked,
            transaction::writing_command(),
            shape,
            self.constants,
        )
    }
}
