//! How the rows that were recorded before a schema change get a column that it computed.
//!
//! Such a column is new to history, even if it replaces one of the same name. It is followed by a
//! nameless one, its *mark*, which holds the conversion. In a row, the mark's cell is absent if the
//! value was stored, NULL if it has been computed, and otherwise a [`Lack`].

use super::image::{self, Cell};
use crate::pg::backend::{settings, transaction};
use crate::pg::catalog::codec::{Codec, Encoding};
use crate::pg::expr::compiled::{self, Formula};
use crate::pg::expr::node::Kind;
use crate::pg::{Error, Node, State, catalog, scratch};
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};
use std::cell::RefCell;
use std::rc::Rc;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Conversion {
    /// The column that had its name before.
    pub replaces: Option<usize>,
    /// The columns that decide its value.
    pub inputs: Vec<usize>,
    pub rule: Rule,
    /// Whether the values that real rows got are in `upprov.fills`.
    pub is_kept: bool,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Rule {
    /// The bytes of the only input.
    Same,
    Computed(Expression),
    /// Each row drew its own at that position: from the default, or else from the column's sequence.
    Drawn {
        default: Option<Expression>,
        position: i64,
    },
    Unknown,
}

/// SQL in which `$n` is the `n`th input.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Expression {
    pub sql: String,
    /// The type that each input is read as.
    pub types: Vec<(String, Encoding)>,
    pub settings: Vec<(String, String)>,
}

/// Why a version has NULL in place of a converted value.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lack {
    /// The schema change would have failed on it.
    Failed,
    Unknown,
    /// The row was gone when the others drew theirs.
    Undrawn,
    /// It is, or comes from, a large value that a record omits and nothing else holds. It has no mark.
    Lost,
}

impl Lack {
    pub fn mark(self) -> Cell<'static> {
        Cell::Bytes(match self {
            Self::Failed => b"f",
            Self::Unknown => b"u",
            Self::Undrawn => b"d",
            Self::Lost => return Cell::Null,
        })
    }

    pub fn of(mark: Cell) -> Option<Self> {
        let all = [Self::Failed, Self::Unknown, Self::Undrawn];
        all.into_iter().find(|lack| lack.mark() == mark)
    }
}

/// A value's bytes, or NULL.
pub type Converted = Result<Option<Vec<u8>>, Lack>;

struct Compiled {
    formula: Formula,
    inputs: Vec<Codec>,
    result: Codec,
}

thread_local! {
    static COMPILED: RefCell<FxHashMap<Expression, Option<Rc<Compiled>>>> = RefCell::default();
}

/// What an expression names can change once the transaction has ended, or has changed it.
pub fn forget_compiled() {
    // A backend that is told to exit aborts its transaction without unwinding.
    COMPILED.with(|all| drop(all.try_borrow_mut().map(|mut all| all.clear())));
}

/// A name in the text may since have been taken by a user's code.
fn is_harmless(node: Node) -> bool {
    let is_trusted = |it: catalog::Function| catalog::is_built_in(it.0) || it.extension().is_some();
    let reads_plainly = || {
        let scalar = catalog::element_type(node.type_oid()).unwrap_or(node.type_oid());
        catalog::is_built_in(scalar) || catalog::is_plain_scalar(scalar)
    };
    match node.kind() {
        Kind::DomainCheck => false,
        Kind::CastThroughText => reads_plainly(),
        _ => node.functions().into_iter().all(is_trusted),
    }
}

impl Expression {
    fn compile(&self) -> Compiled {
        let unusable = || -> ! {
            let state = State::ERRCODE_FEATURE_NOT_SUPPORTED;
            Error::new(state, "a conversion cannot be evaluated").raise()
        };
        let codec = |(name, encoding): &(String, Encoding)| {
            Codec::named(name, *encoding).unwrap_or_else(|| unusable())
        };
        let inputs: Vec<Codec> = self.types.iter().map(codec).collect();
        let (formula, result) = scratch(|memory| {
            let parsed = compiled::parse(memory, &self.sql, &|number| {
                let type_oid = inputs.get(number.checked_sub(1)?)?.base_type();
                Some((type_oid, catalog::type_collation(type_oid)))
            });
            parsed.node.walk(&mut |node| {
                if !is_harmless(node) {
                    unusable()
                }
            });
            let result = Codec::new(parsed.node.type_oid());
            (parsed.compile(), result)
        });
        Compiled {
            formula,
            inputs,
            result,
        }
    }

    fn compiled(&self) -> Option<Rc<Compiled>> {
        if let Some(known) = COMPILED.with_borrow(|all| all.get(self).cloned()) {
            return known;
        }
        let new = transaction::attempt(|| settings::with(&self.settings, || self.compile()));
        let new = new.map(Rc::new);
        COMPILED.with_borrow_mut(|all| all.insert(self.clone(), new.clone()));
        new
    }

    /// How it writes its result, if it can be evaluated.
    pub fn result(&self) -> Option<Codec> {
        self.compiled().map(|compiled| compiled.result)
    }

    /// `inputs` has a cell for each.
    pub fn evaluate(&self, inputs: &[u8]) -> Converted {
        let compiled = self.compiled().ok_or(Lack::Unknown)?;
        let evaluate = || {
            scratch(|memory| {
                let value = compiled.formula.evaluate(memory, |number| {
                    image::cell(inputs, number - 1).decode(memory, &compiled.inputs[number - 1])
                });
                (value.present()).map(|value| compiled.result.encode(value, <[u8]>::to_vec))
            })
        };
        transaction::attempt(|| settings::with(&self.settings, evaluate)).ok_or_else(|| {
            // An error can leave a function's cache half made.
            COMPILED.with_borrow_mut(|all| all.remove(self));
            Lack::Failed
        })
    }
}
