//! The rule by which older versions of rows follow a schema change, from its expression.

use super::replayable;
use crate::history::clock;
use crate::history::conversion::{Conversion, Expression, Rule};
use crate::pg::backend::quoting::quote_literal;
use crate::pg::backend::settings;
use crate::pg::catalog::codec::{Codec, Encoding};
use crate::pg::catalog::{self, Volatility};
use crate::pg::expr::node::Kind;
use crate::pg::{Memory, Node, Oid};
use crate::table::TrackedTable;
use pgrx::pg_sys::{INT2OID, INT4OID, INT8OID, TEXTOID};

/// `value` is over the columns of `tracked`, and has the column's new type.
pub fn computed<'m>(memory: Memory<'m>, tracked: &TrackedTable, value: Node<'m>) -> Conversion {
    let value = without_domain(value);
    let mut template = Template {
        memory,
        tracked,
        inputs: Vec::new(),
        is_replayable: true,
        is_fragile: false,
    };
    let copied = copied_column(tracked, value);
    let node = template.of(value);
    let (inputs, types): (Vec<usize>, Vec<Codec>) = template.inputs.into_iter().unzip();
    let rule = match copied {
        Some(_) => Rule::Same,
        None if template.is_replayable => {
            expression(node, &types).map_or(Rule::Unknown, Rule::Computed)
        }
        None => Rule::Unknown,
    };
    Conversion {
        replaces: None,
        inputs: copied.map_or(inputs, |column| vec![column]),
        is_kept: rule == Rule::Unknown || copied.is_none() && template.is_fragile,
        rule,
    }
}

/// For a column whose rows each got their own value, from `default` if that is known.
pub fn drawn(default: Option<Node>) -> Conversion {
    let leaves_no_trace = |default: &Node| {
        let mut is_harmless = true;
        default.walk(&mut |node| {
            is_harmless &= node.kind() != Kind::Other
                && node.functions().into_iter().all(|function| {
                    replayable::check_origin(function).is_ok()
                        && (function.volatility() == Volatility::Immutable
                            || replayable::only_draws(function))
                });
        });
        is_harmless
    };
    let default = default.map(without_domain).filter(leaves_no_trace);
    Conversion {
        replaces: None,
        inputs: Vec::new(),
        rule: Rule::Drawn {
            default: default.and_then(|default| expression(default, &[])),
            position: clock::next_position(),
        },
        is_kept: true,
    }
}

/// For a column of an enum, or of an array of one, that has had a label renamed.
pub fn relabelled(is_array: bool, from: &str, to: &str) -> Rule {
    let (from, to) = (quote_literal(from), quote_literal(to));
    Rule::Computed(Expression {
        sql: match is_array {
            true => format!("array_replace($1::text[], {from}, {to})::text"),
            false => format!("CASE WHEN $1 = {from} THEN {to} ELSE $1 END"),
        },
        types: vec![(catalog::type_name(TEXTOID), Encoding::Utf8)],
        settings: vec![("array_nulls".into(), "on".into())],
    })
}

/// What a domain demands is checked with the other constraints.
fn without_domain(mut value: Node) -> Node {
    while matches!(value.kind(), Kind::DomainCheck | Kind::Relabel)
        && catalog::base_type(value.type_oid()) != value.type_oid()
    {
        value = value.children()[0];
    }
    value
}

/// The column whose stored bytes are also those of `value`, if there is one.
fn copied_column(tracked: &TrackedTable, value: Node) -> Option<usize> {
    let (mut inner, new) = (value, Codec::new(value.type_oid()));
    let widens = |node: Node| {
        let rank = |it: Oid| {
            [INT2OID, INT4OID, INT8OID]
                .iter()
                .position(|own| *own == it)
        };
        matches!((&node.functions()[..], &node.children()[..]), ([cast], [operand])
            if catalog::is_built_in(cast.0)
                && ["int4", "int8"].contains(&cast.name().as_str())
                && rank(operand.type_oid()).is_some_and(|from| Some(from) < rank(node.type_oid())))
    };
    while inner.kind() == Kind::Relabel || widens(inner) {
        inner = inner.children()[0];
    }
    let Kind::Column { number, .. } = inner.kind() else {
        return None;
    };
    let (column, field) = tracked.column_at(number)?;
    let is_alike = match (field.codec.encoding, new.encoding) {
        (Encoding::Text, Encoding::Text) => field.codec.base_type() == new.base_type(),
        (Encoding::Text, Encoding::Utf8) | (Encoding::Utf8, Encoding::Text) => true,
        (old, new) => old == new,
    };
    (is_alike && !field.attribute.is_virtual).then_some(column)
}

/// `None` unless it reads back with the same type.
fn expression(node: Node, types: &[Codec]) -> Option<Expression> {
    let describe = |codec: &Codec| (catalog::type_name(codec.base_type()), codec.encoding);
    let setting = |name: &str| (name.into(), settings::get(name));
    let expression = Expression {
        sql: node.to_sql(true),
        types: types.iter().map(describe).collect(),
        settings: replayable::SETTINGS.map(setting).into(),
    };
    let result = expression.result()?.base_type();
    (result == catalog::base_type(node.type_oid())).then_some(expression)
}

/// Puts parameters in place of columns.
struct Template<'a, 'm> {
    memory: Memory<'m>,
    tracked: &'a TrackedTable,
    inputs: Vec<(usize, Codec)>,
    is_replayable: bool,
    /// Whether it depends on what can be renamed or dropped, or on the clock.
    is_fragile: bool,
}

impl<'m> Template<'_, 'm> {
    fn of(&mut self, node: Node<'m>) -> Node<'m> {
        if let Kind::Column { number, .. } = node.kind() {
            return self.input(node, number, None);
        }
        self.is_replayable &= replayable::check(node, true).is_ok();
        self.is_fragile |= node.kind() != Kind::Other && !catalog::is_built_in(node.type_oid())
            || replayable::parses_time(node)
            || (node.functions().iter()).any(|function| !catalog::is_built_in(function.0));
        node.map_operands(&mut |operand| match operand.kind() {
            // An enum is stored as its label, and is often dropped once its column has another type.
            Kind::Column { number, .. }
                if node.kind() == Kind::CastThroughText && catalog::is_enum(operand.type_oid()) =>
            {
                self.input(operand, number, Some(Codec::new(TEXTOID)))
            }
            _ => self.of(operand),
        })
    }

    fn input(&mut self, node: Node<'m>, number: i16, read_as: Option<Codec>) -> Node<'m> {
        let found = self.tracked.column_at(number);
        let Some((column, field)) = found.filter(|(_, field)| !field.attribute.is_virtual) else {
            self.is_replayable = false;
            let all = self.tracked.live_fields();
            self.inputs
                .extend(all.map(|(column, it)| (column, it.codec)));
            return node;
        };
        let codec = read_as.unwrap_or(field.codec);
        self.inputs.push((column, codec));
        let (type_oid, own) = (codec.base_type(), field.attribute.collation);
        let collation = catalog::type_collation(type_oid);
        self.is_fragile |= !catalog::is_built_in(type_oid) || !catalog::is_built_in(own);
        let parameter = Node::parameter(self.memory, self.inputs.len(), type_oid, collation);
        if read_as.is_some() || own == collation {
            parameter
        } else {
            parameter.collated(own)
        }
    }
}
