//! The value of a tracked row's `prov` column: `(origin *M p *M q) @row.version`.
//!
//! These functions run for every written row, so they work on stored bytes and allocate nothing.
//! What they append is what [`crate::Expr::to_stored`] gives for the same expression.

use crate::expr::Operator;
use crate::format::token::{Reader, Token, write_header};
use crate::{Anchor, Var, VarRef};

/// The most transactions that a path names after its origin.
const MAX_STEPS: usize = 3;
// A variable comes back two steps later at the earliest. So only the origin and the first step can
// be repeated, and their positions in the path are also their positions among the nodes.
const _: () = assert!(MAX_STEPS <= 3);

const MAX_STORED_BYTES: usize = 100;
/// With the operators and the longest anchor, this keeps the text under 200 bytes.
const MAX_PRINTED_NAMES: usize = 130;

/// The root's anchor, if the value has one. Only the header is read.
#[inline]
pub fn anchor_of(stored: &[u8]) -> Option<Anchor> {
    Reader(stored).header()?
}

/// The bytes that follow the root's anchor; none if there is no such anchor.
#[inline]
pub fn path_of(stored: &[u8]) -> &[u8] {
    let mut reader = Reader(stored);
    reader.header().flatten().map_or(&[], |_| reader.0)
}

/// Whether the root is an anchor with a path.
#[inline]
pub fn has_path(stored: &[u8]) -> bool {
    !path_of(stored).is_empty()
}

/// Whether the value is a `prov` value with a path whose variables all hold, which proves that the row
/// exists. False proves nothing: the row may be reached another way.
#[inline]
pub fn path_holds(stored: &[u8], holds: impl FnMut(VarRef<'_>) -> bool) -> bool {
    let mut reader = Reader(stored);
    let mut path = Path::EMPTY;
    reader.header().flatten().is_some()
        && path.read(reader).is_some()
        && path.vars().iter().copied().all(holds)
}

/// Appends an anchor without a path.
#[inline]
pub fn bare(out: &mut Vec<u8>, anchor: Anchor) {
    write_header(out, Some(anchor));
}

/// Appends `origin @row.0`, or the anchor alone if the origin's name is very long.
pub fn first(out: &mut Vec<u8>, origin: &Var, row: u64) {
    let path = Path {
        vars: [origin.borrowed(); MAX_STEPS + 1],
        len: 1,
    };
    path.write(out, Anchor { row, version: 0 });
}

/// Appends the `prov` value of the version that transaction `by` makes from the one that has `old`. A path
/// that grows too long is dropped, and stays so in later versions.
///
/// # Panics
///
/// If [`anchor_of`] finds no anchor in `old`.
pub fn next(out: &mut Vec<u8>, old: &[u8], by: &Var) {
    let mut reader = Reader(old);
    let anchor = reader
        .header()
        .flatten()
        .expect("the old version is anchored");
    let anchor = Anchor {
        version: anchor.version.wrapping_add(1),
        ..anchor
    };
    let mut path = Path::EMPTY;
    match path.read(reader).and_then(|()| path.push(by.borrowed())) {
        Some(()) => path.write(out, anchor),
        None => bare(out, anchor),
    }
}

/// An origin and the transactions that modified it. It is filled in place, since moving it would
/// cost as much as all the rest.
struct Path<'a> {
    vars: [VarRef<'a>; MAX_STEPS + 1],
    len: usize,
}

impl<'a> Path<'a> {
    const EMPTY: Self = Path {
        vars: [VarRef::Row(0); MAX_STEPS + 1],
        len: 0,
    };

    /// `None` if there is no path, or one that no `prov` value has.
    #[inline]
    fn read(&mut self, mut reader: Reader<'a>) -> Option<()> {
        loop {
            let var = match reader.token()? {
                Token::Var(var) => var,
                Token::Repeat(position @ (0 | 1)) => *self.vars().get(position as usize)?,
                _ => return None,
            };
            if self.len > 0 && !matches!(reader.token()?, Token::Binary(Operator::ModifiedBy)) {
                return None;
            }
            self.push(var)?;
            if reader.is_empty() {
                return Some(());
            }
        }
    }

    #[inline]
    fn vars(&self) -> &[VarRef<'a>] {
        &self.vars[..self.len]
    }

    /// `None` if it is full. In normal form, a transaction's second step in a row adds nothing.
    #[inline]
    fn push(&mut self, by: VarRef<'a>) -> Option<()> {
        if self.vars().last() != Some(&by) {
            *self.vars.get_mut(self.len)? = by;
            self.len += 1;
        }
        Some(())
    }

    fn write(&self, out: &mut Vec<u8>, anchor: Anchor) {
        let start = out.len();
        bare(out, anchor);
        let vars = self.vars();
        if vars.iter().map(|var| var.printed_len()).sum::<usize>() > MAX_PRINTED_NAMES {
            return;
        }
        let without_path = out.len();
        for (at, var) in vars.iter().enumerate() {
            match vars[..at].iter().position(|earlier| earlier == var) {
                Some(earlier) => Token::Repeat(earlier as u64).write(out),
                None => Token::Var(*var).write(out),
            }
            if at > 0 {
                Token::Binary(Operator::ModifiedBy).write(out);
            }
        }
        if out.len() - start > MAX_STORED_BYTES {
            out.truncate(without_path);
        }
    }
}
