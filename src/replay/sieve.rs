//! Finds, among many statements that share a key, the few that could match a version of a row.
//!
//! Each statement's [probes](crate::statement::probe) give ranges of a term's values. A segment tree
//! for each term files those, so a value lies under a few short lists.

use crate::history::Image;
use crate::pg::backend::error::check_interrupts;
use crate::pg::backend::recovery;
use crate::pg::expr::comparison::{Scale, Sorting, Strategy};
use crate::pg::{Memory, Value, scratch};
use crate::statement::probe::Probe;
use crate::statement::program::Program;
use rustc_hash::FxHashMap;
use std::rc::Rc;

/// Statements by their places among all, in order.
pub type Picks = Rc<[u32]>;

/// Names a list of a sieve. The same statements always give the same names.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct List {
    /// From 1; 0 for the statements that have no probes.
    term: u32,
    /// 1 is the tree's root, and 0 stands for all statements in it.
    node: u32,
}

pub struct Sieve {
    terms: Vec<Term>,
    lists: FxHashMap<List, Picks>,
}

struct Term {
    /// A program that has it, and which of its probes does.
    source: (Rc<Program>, usize),
    scale: Scale,
    /// Until the tree is built: each statement's lowest and highest mark, if it has those.
    ranges: Vec<(u32, Range)>,
}

type Range = [Option<usize>; 2];

impl Sieve {
    /// Each statement comes with its constants. `None` if none has a probe.
    pub fn new<'s>(all: impl Iterator<Item = (Option<Rc<Program>>, &'s [u8])>) -> Option<Self> {
        let mut terms: Vec<Term> = Vec::new();
        let mut numbers: FxHashMap<(Vec<u8>, Sorting), usize> = FxHashMap::default();
        let mut lists: FxHashMap<List, Vec<u32>> = FxHashMap::default();
        for (statement, (program, constants)) in (0..).zip(all) {
            check_interrupts();
            let mut file = |program: &Rc<Program>, at: usize, probe: &Probe| {
                let number = numbers.get(&probe.identity).copied().unwrap_or_else(|| {
                    numbers.insert(probe.identity.clone(), terms.len());
                    terms.push(Term {
                        source: (Rc::clone(program), at),
                        scale: Scale::new(probe.identity.1),
                        ranges: Vec::new(),
                    });
                    terms.len() - 1
                });
                let term = &mut terms[number];
                let mark = || scratch(|it| ranges(it, program, probe, constants, &mut term.scale));
                let found = recovery::in_place(mark).ok()?;
                (term.ranges).extend(found.into_iter().map(|range| (statement, range)));
                Some(())
            };
            let is_filed = program.is_some_and(|program| {
                let mut probes = program.probes.iter().enumerate();
                !program.probes.is_empty()
                    && probes.all(|(at, it)| file(&program, at, it).is_some())
            });
            if !is_filed {
                lists.entry(List::default()).or_default().push(statement);
            }
        }
        for (number, term) in (1..).zip(&mut terms) {
            term.build(|node, statement| {
                let list = lists.entry(List { term: number, node }).or_default();
                if list.last() != Some(&statement) {
                    list.push(statement);
                }
            });
        }
        let lists = lists.into_iter().map(|(name, list)| (name, list.into()));
        (!terms.is_empty()).then(|| Self {
            terms,
            lists: lists.collect(),
        })
    }

    pub fn bytes(&self) -> usize {
        const LIST_BYTES: usize = 64;
        let sizes = self.lists.values().map(|list| size_of_val(&**list));
        sizes.map(|bytes| LIST_BYTES + bytes).sum()
    }

    /// Shows `visit` lists that hold every statement which could match `version`.
    pub fn each_list(&self, version: &Image, mut visit: impl FnMut(List, &Picks)) {
        let mut offer = |name: List| {
            if let Some(list) = self.lists.get(&name) {
                visit(name, list);
            }
        };
        offer(List::default());
        for (term, own) in (1..).zip(&self.terms) {
            let is_known = !version.lost().any(|it| own.source.0.reads.contains(&it));
            let place = is_known.then(|| recovery::in_place(|| own.place_of(version)));
            let Some(Ok(place)) = place else {
                offer(List { term, node: 0 });
                continue;
            };
            let mut node = place.map_or(0, |place| (own.scale.places() + place) as u32);
            while node > 0 {
                offer(List { term, node });
                node /= 2;
            }
        }
    }
}

impl Term {
    /// Tells `file` each node that a statement belongs under, in the statements' order.
    fn build(&mut self, mut file: impl FnMut(u32, u32)) {
        let places = self.scale.sort();
        let leaves = self.scale.places();
        for (statement, [low, high]) in std::mem::take(&mut self.ranges) {
            file(0, statement);
            let mut start = leaves + low.map_or(0, |mark| places[mark]);
            let mut end = leaves + high.map_or(leaves, |mark| places[mark] + 1);
            while start < end {
                if start % 2 == 1 {
                    file(start as u32, statement);
                }
                if end % 2 == 1 {
                    file(end as u32 - 1, statement);
                }
                (start, end) = (start.div_ceil(2), end / 2);
            }
        }
    }

    /// `None` for NULL, which passes no probe.
    fn place_of(&self, version: &Image) -> Option<usize> {
        let (program, probe) = &self.source;
        scratch(|memory| {
            let value = program.evaluate(memory, &program.probes[*probe].term, version, &[]);
            Some(self.scale.place_of(value.present()?))
        })
    }
}

/// Those of one statement's probe. They include their ends, whatever the operator was.
fn ranges(
    memory: Memory,
    program: &Program,
    probe: &Probe,
    constants: &[u8],
    scale: &mut Scale,
) -> Vec<Range> {
    let (mut range, no_row) = ([None; 2], Image::new(&[]));
    for (strategy, limit) in &probe.limits {
        let value = program.evaluate(memory, limit, &no_row, constants);
        let Some(value) = value.present() else {
            return Vec::new();
        };
        match strategy {
            Strategy::AtLeast => range[0] = Some(scale.add(value)),
            Strategy::AtMost => range[1] = Some(scale.add(value)),
            Strategy::Equal => range = [Some(scale.add(value)); 2],
            Strategy::Among => {
                let points = value.elements(|one| Some([Some(scale.add(one.present()?)); 2]));
                return points.into_iter().flatten().collect();
            }
            Strategy::Like => {
                let ends = value.with_bytes(ends_of_prefix);
                range = ends.map(|end| Some(scale.add(Value::bytes(memory, &end?))));
            }
        }
    }
    vec![range]
}

/// Strings between which lie all that a pattern matches, by their bytes.
fn ends_of_prefix(pattern: &[u8]) -> [Option<Vec<u8>>; 2] {
    let length = pattern.iter().position(|byte| b"%_\\".contains(byte));
    let prefix = &pattern[..length.unwrap_or(pattern.len())];
    let last = prefix.iter().rposition(|byte| *byte < u8::MAX);
    let beyond = last.map(|at| [&prefix[..at], &[prefix[at] + 1]].concat());
    [Some(prefix.to_vec()), beyond]
}
