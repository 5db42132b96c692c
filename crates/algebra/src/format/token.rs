//! The bytes of the stored form.
//!
//! A value is the format version, then 0, or 1 and the root's anchor, then tokens in postfix order.
//! Under an anchored root the tokens are its path, and there may be none. A token is a tag and its
//! arguments; numbers are LEB128 in their shortest form.

use crate::expr::Operator;
use crate::{Anchor, VarRef, leb128};

pub(crate) const VERSION: u8 = 1;

const PLAIN_ROOT: u8 = 0;
const ANCHORED_ROOT: u8 = 1;

const ZERO: u8 = 0;
const ROW: u8 = 1;
const TX: u8 = 2;
const NAME: u8 = 3;
const REPEAT: u8 = 4;
const INSERT: u8 = 5;
const DELETE: u8 = 6;
const MODIFY_INTO: u8 = 7;
const MODIFIED_BY: u8 = 8;
const SUM: u8 = 9;
const BARE_ANCHOR: u8 = 10;
const PATH_ANCHOR: u8 = 11;

/// The order of the variants is the order of indexes on the type, so it must not change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Token<'a> {
    Zero,
    Var(VarRef<'a>),
    /// An earlier node, by its position among the tokens that are not repeats.
    Repeat(u64),
    Binary(Operator),
    /// With its number of terms.
    Sum(u64),
    BareAnchor(Anchor),
    PathAnchor(Anchor),
}

impl Token<'_> {
    #[inline(always)]
    pub(crate) fn write(self, out: &mut Vec<u8>) {
        match self {
            Token::Zero => out.push(ZERO),
            Token::Var(VarRef::Row(number)) => write_tagged(out, ROW, number),
            Token::Var(VarRef::Tx(number)) => write_tagged(out, TX, number),
            Token::Var(VarRef::Name(name)) => {
                write_tagged(out, NAME, name.len() as u64);
                out.extend_from_slice(name.as_bytes());
            }
            Token::Repeat(position) => write_tagged(out, REPEAT, position),
            Token::Binary(Operator::Insert) => out.push(INSERT),
            Token::Binary(Operator::Delete) => out.push(DELETE),
            Token::Binary(Operator::ModifyInto) => out.push(MODIFY_INTO),
            Token::Binary(Operator::ModifiedBy) => out.push(MODIFIED_BY),
            Token::Sum(terms) => write_tagged(out, SUM, terms),
            Token::BareAnchor(anchor) => write_anchor(out, BARE_ANCHOR, anchor),
            Token::PathAnchor(anchor) => write_anchor(out, PATH_ANCHOR, anchor),
        }
    }
}

#[inline]
pub(crate) fn write_header(out: &mut Vec<u8>, root: Option<Anchor>) {
    out.push(VERSION);
    match root {
        Some(anchor) => write_anchor(out, ANCHORED_ROOT, anchor),
        None => out.push(PLAIN_ROOT),
    }
}

#[inline]
fn write_anchor(out: &mut Vec<u8>, tag: u8, anchor: Anchor) {
    write_tagged(out, tag, anchor.row);
    leb128::write(out, anchor.version);
}

#[inline]
fn write_tagged(out: &mut Vec<u8>, tag: u8, number: u64) {
    out.push(tag);
    leb128::write(out, number);
}

/// The bytes still to read. Each method gives `None` for bytes that no writer produces.
#[derive(Clone, Copy)]
pub(crate) struct Reader<'a>(pub(crate) &'a [u8]);

impl<'a> Reader<'a> {
    /// The root's anchor, if it has one.
    #[inline]
    pub(crate) fn header(&mut self) -> Option<Option<Anchor>> {
        match (self.byte()?, self.byte()?) {
            (VERSION, PLAIN_ROOT) => Some(None),
            (VERSION, ANCHORED_ROOT) => self.anchor().map(Some),
            _ => None,
        }
    }

    #[inline(always)]
    pub(crate) fn token(&mut self) -> Option<Token<'a>> {
        Some(match self.byte()? {
            ZERO => Token::Zero,
            ROW => Token::Var(VarRef::Row(self.number()?)),
            TX => Token::Var(VarRef::Tx(self.number()?)),
            NAME => Token::Var(self.name()?),
            REPEAT => Token::Repeat(self.number()?),
            INSERT => Token::Binary(Operator::Insert),
            DELETE => Token::Binary(Operator::Delete),
            MODIFY_INTO => Token::Binary(Operator::ModifyInto),
            MODIFIED_BY => Token::Binary(Operator::ModifiedBy),
            SUM => Token::Sum(self.number()?),
            BARE_ANCHOR => Token::BareAnchor(self.anchor()?),
            PATH_ANCHOR => Token::PathAnchor(self.anchor()?),
            _ => return None,
        })
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn name(&mut self) -> Option<VarRef<'a>> {
        let length = usize::try_from(self.number()?).ok()?;
        let name = std::str::from_utf8(self.0.split_off(..length)?).ok()?;
        let var = VarRef::from_name(name);
        (matches!(var, VarRef::Name(_)) && !name.as_bytes().contains(&0)).then_some(var)
    }

    #[inline]
    fn anchor(&mut self) -> Option<Anchor> {
        Some(Anchor {
            row: self.number()?,
            version: self.number()?,
        })
    }

    #[inline]
    fn number(&mut self) -> Option<u64> {
        leb128::read(&mut self.0)
    }

    #[inline]
    fn byte(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }
}
