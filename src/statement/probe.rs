//! What a shape's conditions demand of a row's values, in a form that can be looked up.

use crate::history::shape::Input;
use crate::pg::Node;
use crate::pg::expr::comparison::{Connective, Sorting, Strategy};
use crate::pg::expr::compiled::{Formula, Parsed};

/// The values that one expression over a row, the term, may have.
pub struct Probe {
    /// The same for all probes that can share a scale.
    pub identity: (Vec<u8>, Sorting),
    pub term: Formula,
    /// Over the statement's constants. There is one, or one for each end of a range.
    pub limits: Vec<(Strategy, Formula)>,
}

struct Draft<'m> {
    identity: (Vec<u8>, Sorting),
    term: Parsed<'m>,
    limits: Vec<(Strategy, Parsed<'m>)>,
}

/// A row can match only if it passes one of these.
type Alternatives<'m> = Vec<Draft<'m>>;

/// `is_safe` tells the nodes that can be evaluated ahead of time. Equalities on `keys` are known to hold.
pub struct Finder<'a> {
    pub keys: &'a [usize],
    pub is_safe: &'a dyn Fn(Node) -> bool,
}

impl Finder<'_> {
    /// Empty if the conditions give no such choice.
    pub fn probes(&self, conditions: &[Parsed]) -> Vec<Probe> {
        let all = conditions.iter().map(|own| self.of(own, own.node));
        let compile = |draft: Draft| Probe {
            identity: draft.identity,
            term: draft.term.compile(),
            limits: (draft.limits.into_iter())
                .map(|(strategy, limit)| (strategy, limit.compile()))
                .collect(),
        };
        (narrowest(all.flatten()).into_iter().flatten())
            .map(compile)
            .collect()
    }

    fn of<'m>(&self, whole: &Parsed<'m>, node: Node<'m>) -> Option<Alternatives<'m>> {
        let parts = || node.children().into_iter().map(|part| self.of(whole, part));
        match node.connective() {
            Some(Connective::And) => narrowest(parts().flatten()),
            Some(Connective::Or) => {
                let all: Option<Vec<_>> = parts().collect();
                Some(all?.into_iter().flatten().collect())
            }
            None => Some(vec![(0..2).find_map(|side| self.draft(whole, node, side))?]),
        }
    }

    fn draft<'m>(&self, whole: &Parsed<'m>, node: Node<'m>, side: usize) -> Option<Draft<'m>> {
        let (strategy, sorting) = node.comparison(side)?;
        let mut is_fixed = true;
        node.walk(&mut |own| is_fixed &= (self.is_safe)(own));
        let operands = node.children();
        let [term, limit] = [side, 1 - side].map(|at| whole.part(operands[at]));
        let column = |number| match Input::of_parameter(number) {
            Input::Column(column) => Some(column),
            Input::Constant(_) => None,
        };
        let columns: Vec<usize> = term.parameters().map(column).collect::<Option<_>>()?;
        let is_known = columns.iter().all(|own| self.keys.contains(own));
        if !is_fixed || is_known || limit.parameters().any(|own| column(own).is_some()) {
            return None;
        }
        let mut name: Vec<u8> = columns.iter().flat_map(|it| it.to_le_bytes()).collect();
        term.node.fingerprint(&mut name);
        Some(Draft {
            identity: (name, sorting),
            term,
            limits: vec![(strategy, limit)],
        })
    }
}

/// Of conditions that must all hold. The two ends of a range become one probe.
fn narrowest<'m>(all: impl Iterator<Item = Alternatives<'m>>) -> Option<Alternatives<'m>> {
    let open_end = |drafts: &[Draft]| match drafts {
        [only] if only.is_open() => Some((only.identity.clone(), only.limits[0].0)),
        _ => None,
    };
    let mut merged: Vec<Alternatives> = Vec::new();
    for mut own in all {
        let is_other_end = |known: &&mut Alternatives| {
            let ends = open_end(known).zip(open_end(&own));
            ends.is_some_and(|(a, b)| a.0 == b.0 && a.1 != b.1)
        };
        match merged.iter_mut().find(is_other_end) {
            Some(known) => known[0].limits.append(&mut own[0].limits),
            None => merged.push(own),
        }
    }
    (merged.into_iter()).min_by_key(|drafts| drafts.iter().map(Draft::width).max())
}

impl Draft<'_> {
    fn is_open(&self) -> bool {
        matches!(self.limits[..], [(Strategy::AtMost | Strategy::AtLeast, _)])
    }

    /// A guess at how many rows pass, which only ranks probes.
    fn width(&self) -> u8 {
        match self.limits[0].0 {
            Strategy::Equal | Strategy::Among => 0,
            _ => 1 + u8::from(self.is_open()),
        }
    }
}
