//! A shape's expressions, ready for PostgreSQL to evaluate on rows that it never held.

use super::probe::{Finder, Probe};
use super::replayable;
use crate::history::shape::{self, Input};
use crate::history::{Image, Shape, image};
use crate::pg::backend::{recovery, settings};
use crate::pg::catalog::Volatility;
use crate::pg::catalog::codec::Codec;
use crate::pg::expr::compiled::{self, Formula, Parsed};
use crate::pg::expr::routine::Body;
use crate::pg::{Error, Memory, Node, Oid, State, Value, catalog, scratch};
use crate::table::TrackedTable;

#[derive(Clone, Copy)]
struct Type {
    oid: Oid,
    collation: Oid,
    codec: Codec,
}

fn unusable(why: &str) -> ! {
    Error::new(
        State::ERRCODE_FEATURE_NOT_SUPPORTED,
        format!("a recorded statement cannot be replayed: {why}"),
    )
    .raise()
}

impl Type {
    fn of(codec: Option<Codec>) -> Self {
        let codec = codec.unwrap_or_else(|| unusable("a type has changed"));
        let oid = codec.base_type();
        Self {
            oid,
            collation: catalog::type_collation(oid),
            codec,
        }
    }

    fn of_column(tracked: &TrackedTable, column: usize) -> Self {
        match (
            tracked.fields.get(column),
            tracked.table.columns.get(column),
        ) {
            (Some(Some(field)), _) => Self {
                oid: field.attribute.type_oid,
                collation: field.attribute.collation,
                codec: field.codec,
            },
            (_, Some(dropped)) if dropped.collation.is_none() && !dropped.type_name.is_empty() => {
                Self::of(Codec::named(&dropped.type_name, dropped.encoding))
            }
            _ => unusable("a column is gone"),
        }
    }
}

/// The types of a shape's inputs. Any method raises an error if one of them no longer exists.
pub struct Parameters<'a> {
    tracked: &'a TrackedTable,
    constants: Vec<Type>,
    columns: std::cell::RefCell<Vec<Option<Codec>>>,
    reads: std::cell::RefCell<Vec<usize>>,
    parses_time: std::cell::Cell<bool>,
    is_simple: std::cell::Cell<bool>,
}

impl<'a> Parameters<'a> {
    pub fn new(tracked: &'a TrackedTable, shape: &Shape) -> Self {
        let constants = shape
            .constants
            .iter()
            .map(|constant| Type::of(constant.codec(tracked)))
            .collect();
        Self {
            tracked,
            constants,
            columns: vec![None; tracked.fields.len()].into(),
            reads: Vec::new().into(),
            parses_time: false.into(),
            is_simple: true.into(),
        }
    }

    fn column(&self, column: usize) -> Type {
        let found = Type::of_column(self.tracked, column);
        self.columns.borrow_mut()[column] = Some(found.codec);
        found
    }

    /// A name in the text may since have been taken by another object, so all is checked again.
    pub fn parse<'m>(&self, memory: Memory<'m>, formula: &shape::Formula) -> Parsed<'m> {
        let parsed = compiled::parse(memory, &formula.sql, &|number| {
            let found = match Input::of_parameter(number) {
                Input::Column(column) => {
                    self.reads.borrow_mut().push(column);
                    self.column(column)
                }
                Input::Constant(index) => *self.constants.get(index)?,
            };
            Some((found.oid, found.collation))
        });
        parsed.node.walk(&mut |node| {
            self.parses_time
                .set(self.parses_time.get() || replayable::parses_time(node));
            if let Err(reason) = replayable::check(node, true) {
                unusable(&format!("it {reason}"));
            }
            self.is_simple.update(|so_far| so_far && is_simple(node));
        });
        parsed
    }

    fn probes(&self, shape: &Shape) -> Vec<Probe> {
        if shape.conditions.len() == shape.keys.len() {
            return Vec::new();
        }
        let keys: Vec<usize> = shape.keys.iter().map(|(key, _)| key.column).collect();
        let is_safe = |node: Node| {
            is_simple(node) && replayable::check(node, true) == Ok(Volatility::Immutable)
        };
        scratch(|memory| {
            let conditions = shape.conditions.iter().map(|own| self.parse(memory, own));
            let (keys, is_safe) = (&keys, &is_safe);
            Finder { keys, is_safe }.probes(&conditions.collect::<Vec<_>>())
        })
    }

    fn compile(&self, formula: &shape::Formula, result: Oid) -> Formula {
        scratch(|memory| {
            let parsed = self.parse(memory, formula);
            if catalog::base_type(parsed.node.type_oid()) != result {
                unusable("a result has changed its type");
            }
            parsed.compile()
        })
    }
}

/// Whether `node` itself runs only code that is compiled into the server.
fn is_simple(node: Node) -> bool {
    let base = catalog::base_type(node.type_oid());
    let is_compiled_in = |function: catalog::Function| {
        catalog::is_built_in(function.0) && matches!(function.body(), Some(Body::Compiled(None)))
    };
    (catalog::is_built_in(base) || catalog::is_enum(base))
        && node.functions().into_iter().all(is_compiled_in)
}

pub struct Program {
    conditions: Vec<Formula>,
    /// If there are any, a row can match only if it passes one.
    pub probes: Vec<Probe>,
    assignments: Vec<(usize, Formula)>,
    generated: Vec<(usize, Formula)>,
    checks: Vec<Formula>,
    columns: Vec<Option<Codec>>,
    /// Those of the columns that its expressions read.
    pub reads: Vec<usize>,
    constants: Vec<Codec>,
    settings: Vec<(String, String)>,
    parses_time: bool,
    /// Whether all of it is compiled into the server. Any other is of no use after an error.
    pub is_simple: bool,
}

impl Program {
    /// Raises an error if something that the shape names is gone.
    pub fn compile(tracked: &TrackedTable, shape: &Shape) -> Self {
        for (enumeration, labels) in &shape.enums {
            let now = catalog::enum_labels(Type::of(enumeration.codec(tracked)).oid);
            let mut rest = now.iter();
            // Labels can be added anywhere, but never dropped or moved.
            if !labels.iter().all(|label| rest.any(|own| own == label)) {
                unusable("a value of an enum has been renamed");
            }
        }
        let parameters = Parameters::new(tracked, shape);
        let tests = |all: &[shape::Formula]| {
            all.iter()
                .map(|formula| parameters.compile(formula, pgrx::pg_sys::BOOLOID))
                .collect()
        };
        let values = |all: &[(usize, shape::Formula)]| {
            all.iter()
                .map(|(column, formula)| {
                    (
                        *column,
                        parameters.compile(formula, parameters.column(*column).codec.base_type()),
                    )
                })
                .collect()
        };
        Self {
            conditions: tests(&shape.conditions),
            probes: parameters.probes(shape),
            assignments: values(&shape.assignments),
            generated: values(&shape.generated),
            checks: tests(&shape.checks),
            settings: shape.settings.clone(),
            parses_time: parameters.parses_time.get(),
            is_simple: parameters.is_simple.get(),
            constants: parameters
                .constants
                .iter()
                .map(|constant| constant.codec)
                .collect(),
            reads: parameters.reads.take(),
            columns: parameters.columns.into_inner(),
        }
    }

    /// Whether evaluating it on `row` could depend on when that is done.
    pub fn may_read_clock(&self, row: &Image, constants: &[u8]) -> bool {
        let used = row
            .cells()
            .zip(&self.columns)
            .filter(|(_, codec)| codec.is_some())
            .map(|(cell, _)| cell);
        self.parses_time
            && used.chain(image::cells(constants)).any(
                |cell| matches!(cell, image::Cell::Bytes(text) if replayable::names_the_present(text)),
            )
    }

    /// Runs `body`, which only evaluates this program. Gives the message of an error in that.
    pub fn attempt<R>(&self, body: impl FnOnce() -> R) -> Result<R, String> {
        if !self.is_simple {
            recovery::in_subtransaction(body)
        } else if self.settings.is_empty() {
            recovery::in_place(body)
        } else {
            // Leaving the writer's settings here also ends those that an error left in force.
            self.as_writer(|_| recovery::in_place(body))
        }
    }

    /// False if `row` was recorded only after a column that this uses was dropped or replaced.
    pub fn has_inputs(&self, row: &Image) -> bool {
        let mut used = row.cells().zip(&self.columns).enumerate();
        !used.any(|(column, (cell, codec))| {
            codec.is_some() && cell == image::Cell::Absent && !row.is_lost(column)
        })
    }

    pub fn matches(&self, row: &Image, constants: &[u8]) -> bool {
        self.all_hold(&self.conditions, row, constants)
    }

    /// Whether the statement was allowed to make `row`.
    pub fn permits(&self, row: &Image, constants: &[u8]) -> bool {
        self.all_hold(&self.checks, row, constants)
    }

    /// The first half of an update, which gives what `BEFORE` triggers see.
    pub fn set(&self, row: &Image, constants: &[u8]) -> Image {
        self.assign(&self.assignments, row, constants)
    }

    /// The second half.
    pub fn generate(&self, row: Image, constants: &[u8]) -> Image {
        if self.generated.is_empty() {
            row
        } else {
            self.assign(&self.generated, &row, constants)
        }
    }

    fn all_hold(&self, tests: &[Formula], row: &Image, constants: &[u8]) -> bool {
        tests.is_empty()
            || self.as_writer(|memory| {
                tests
                    .iter()
                    .all(|test| self.evaluate(memory, test, row, constants).is_true())
            })
    }

    fn assign(&self, formulas: &[(usize, Formula)], row: &Image, constants: &[u8]) -> Image {
        let mut bytes = Vec::with_capacity(64);
        self.as_writer(|memory| {
            for (column, codec) in self.columns.iter().enumerate() {
                match (formulas.iter().find(|(target, _)| *target == column), codec) {
                    (Some((_, formula)), Some(codec)) => image::put_value(
                        &mut bytes,
                        codec,
                        self.evaluate(memory, formula, row, constants),
                    ),
                    _ => image::Cell::Absent.put(&mut bytes),
                }
            }
        });
        row.patched(&bytes)
    }

    fn as_writer<R>(&self, body: impl FnOnce(Memory) -> R) -> R {
        if self.settings.is_empty() {
            scratch(body)
        } else {
            settings::with(&self.settings, || scratch(body))
        }
    }

    /// `formula` is one of its own.
    pub fn evaluate<'m>(
        &self,
        memory: Memory<'m>,
        formula: &'m Formula,
        row: &Image,
        constants: &[u8],
    ) -> Value<'m> {
        formula.evaluate(memory, |number| {
            let (cell, codec) = match Input::of_parameter(number) {
                Input::Column(column) => (row.cell(column), self.columns[column].as_ref()),
                Input::Constant(index) => {
                    (image::cell(constants, index), self.constants.get(index))
                }
            };
            cell.decode(memory, codec.expect("parsing resolved every input"))
        })
    }
}
