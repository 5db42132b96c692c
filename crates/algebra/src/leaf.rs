//! Variables and anchors: what an evaluation must be given values for.

use std::cmp::Ordering;
use std::fmt;

const ROW_PREFIX: &str = "row#";
const TX_PREFIX: &str = "tx#";

/// A variable. Generated names are kept as numbers; make any other with [`Var::from_name`].
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Var {
    Row(u64),
    Tx(u64),
    Name(String),
}

/// A [`Var`] that borrows its name. It displays as in an expression, quoted if need be.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum VarRef<'a> {
    Row(u64),
    Tx(u64),
    Name(&'a str),
}

/// One version of one row, standing for that version's whole provenance.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Anchor {
    pub row: u64,
    pub version: u64,
}

/// What an evaluation asks the value of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Leaf<'a> {
    Var(&'a Var),
    Anchor(Anchor),
}

impl Var {
    /// The variable of that name. `row#17` is a row, but `row#017` is only a name.
    pub fn from_name(name: &str) -> Var {
        VarRef::from_name(name).to_var()
    }

    /// The name, unquoted.
    pub fn name(&self) -> String {
        match self.borrowed() {
            VarRef::Name(name) => name.to_owned(),
            generated => generated.to_string(),
        }
    }

    /// Whether a reader could take `name` for a generated one.
    pub fn looks_generated(name: &str) -> bool {
        [ROW_PREFIX, TX_PREFIX].iter().any(|prefix| {
            name.split_at_checked(prefix.len())
                .is_some_and(|(head, tail)| head.eq_ignore_ascii_case(prefix) && is_digits(tail))
        })
    }

    /// The borrowed form, in which a `Name` that spells a generated name is that number.
    #[inline]
    pub fn borrowed(&self) -> VarRef<'_> {
        match self {
            Var::Row(number) => VarRef::Row(*number),
            Var::Tx(number) => VarRef::Tx(*number),
            Var::Name(name) => VarRef::from_name(name),
        }
    }
}

impl<'a> VarRef<'a> {
    /// As [`Var::from_name`].
    #[inline]
    pub fn from_name(name: &'a str) -> Self {
        let number = |prefix| {
            let digits = name.strip_prefix(prefix)?;
            let canonical = is_digits(digits) && (digits == "0" || !digits.starts_with('0'));
            canonical.then(|| digits.parse().ok())?
        };
        number(ROW_PREFIX)
            .map(VarRef::Row)
            .or_else(|| number(TX_PREFIX).map(VarRef::Tx))
            .unwrap_or(VarRef::Name(name))
    }

    /// The owned form.
    pub(crate) fn to_var(self) -> Var {
        match self {
            VarRef::Row(number) => Var::Row(number),
            VarRef::Tx(number) => Var::Tx(number),
            VarRef::Name(name) => Var::Name(name.to_owned()),
        }
    }

    /// The bytes that it takes to print, or a little more.
    #[inline]
    pub(crate) fn printed_len(self) -> usize {
        match self {
            VarRef::Row(number) | VarRef::Tx(number) => ROW_PREFIX.len() + digits(number) as usize,
            VarRef::Name(name) => name.len() + name.bytes().filter(|&b| b == b'"').count() + 2,
        }
    }

    /// The name's bytes, without allocating.
    fn spelling(self) -> impl Iterator<Item = u8> + 'a {
        let (text, number, digits) = match self {
            VarRef::Row(number) => (ROW_PREFIX, number, digits(number)),
            VarRef::Tx(number) => (TX_PREFIX, number, digits(number)),
            VarRef::Name(name) => (name, 0, 0),
        };
        let digit = move |place| b'0' + (number / 10u64.pow(place) % 10) as u8;
        text.bytes().chain((0..digits).rev().map(digit))
    }
}

pub(crate) fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|b| b.is_ascii_digit())
}

fn digits(number: u64) -> u32 {
    number.checked_ilog10().unwrap_or(0) + 1
}

/// Orders as the decimal text does: padded with zeros to one width, then shorter first.
fn text_order(number: u64) -> (u128, u32) {
    let digits = digits(number);
    (
        u128::from(number) * u128::from(10u64.pow(20 - digits)),
        digits,
    )
}

/// By the bytes of the name, so that no collation can change a stored order.
impl Ord for VarRef<'_> {
    fn cmp(&self, other: &Self) -> Ordering {
        match (*self, *other) {
            (VarRef::Row(a), VarRef::Row(b)) | (VarRef::Tx(a), VarRef::Tx(b)) => {
                text_order(a).cmp(&text_order(b))
            }
            (VarRef::Name(a), VarRef::Name(b)) => a.cmp(b),
            (a, b) => a.spelling().cmp(b.spelling()),
        }
    }
}

impl PartialOrd for VarRef<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Var {
    fn cmp(&self, other: &Self) -> Ordering {
        self.borrowed().cmp(&other.borrowed())
    }
}

impl PartialOrd for Var {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Display for VarRef<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let is_identifier = |name: &str| {
            name.starts_with(|c: char| !c.is_ascii_digit())
                && name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_')
        };
        match self {
            VarRef::Row(number) => write!(f, "{ROW_PREFIX}{number}"),
            VarRef::Tx(number) => write!(f, "{TX_PREFIX}{number}"),
            VarRef::Name(name) if is_identifier(name) => f.write_str(name),
            VarRef::Name(name) => write!(f, "\"{}\"", name.replace('"', "\"\"")),
        }
    }
}

impl fmt::Display for Anchor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "@{}.{}", self.row, self.version)
    }
}
