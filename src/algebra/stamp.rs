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

const STEP: Token<'static> = Token::Binary(Operator::ModifiedBy);

/// The root's anchor, if the value has one. Only the header is read.
#[inline]
pub fn anchor_of(stored: &[u8]) -> Option<Anchor> {
    Reader(stored).header()?
}

/// Whether the root is an anchor with a path.
#[inline]
pub fn has_path(stored: &[u8]) -> bool {
    let mut reader = Reader(stored);
    reader.header().flatten().is_some() && !reader.is_empty()
}

/// Whether the value is a stamp with a path whose variables all hold, which proves that the row
/// exists. False proves nothing: the row may be reached another way.
#[inline]
pub fn path_holds(stored: &[u8], holds: impl FnMut(VarRef<'_>) -> bool) -> bool {
    let mut reader = Reader(stored);
    reader.header().flatten().is_some()
        && Path::read(reader).is_some_and(|path| path.vars().iter().copied().all(holds))
}

/// Appends an anchor without a path.
#[inline]
pub fn bare(out: &mut Vec<u8>, anchor: Anchor) {
    write_header(out, Some(anchor));
}

/// Appends `origin @row.0`, or the anchor alone if the origin's name is very long.
pub fn first(out: &mut Vec<u8>, origin: &Var, row: u64) {
    Path::starting_at(origin.borrowed()).write(out, Anchor { row, version: 0 });
}

/// Appends the stamp of the version that transaction `by` makes from the one stamped `old`. A path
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
    match Path::read(reader).and_then(|path| path.modified_by(by.borrowed())) {
        Some(path) => path.write(out, anchor),
        None => bare(out, anchor),
    }
}

/// An origin and the transactions that modified it.
struct Path<'a> {
    vars: [VarRef<'a>; MAX_STEPS + 1],
    len: usize,
}

impl<'a> Path<'a> {
    #[inline]
    fn starting_at(origin: VarRef<'a>) -> Self {
        Path {
            vars: [origin; MAX_STEPS + 1],
            len: 1,
        }
    }

    /// `None` if there is no path, or one that no stamp has.
    #[inline]
    fn read(mut reader: Reader<'a>) -> Option<Self> {
        let Token::Var(origin) = reader.token()? else {
            return None;
        };
        let mut path = Path::starting_at(origin);
        while !reader.is_empty() {
            let by = match reader.token()? {
                Token::Var(var) => var,
                Token::Repeat(position @ (0 | 1)) => *path.vars().get(position as usize)?,
                _ => return None,
            };
            path = path
                .modified_by(by)
                .filter(|_| reader.token() == Some(STEP))?;
        }
        Some(path)
    }

    #[inline]
    fn vars(&self) -> &[VarRef<'a>] {
        &self.vars[..self.len]
    }

    /// In normal form, a transaction's second step in a row adds nothing.
    #[inline]
    fn modified_by(mut self, by: VarRef<'a>) -> Option<Self> {
        if self.vars().last() != Some(&by) {
            *self.vars.get_mut(self.len)? = by;
            self.len += 1;
        }
        Some(self)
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
                STEP.write(out);
            }
        }
        if out.len() - start > MAX_STORED_BYTES {
            out.truncate(without_path);
        }
    }
}
