//! A text as a flat list of words and signs, with the code in its strings.

use super::tokens::{self, Kind};
use std::ops::Range;

const OPERATOR_SIGNS: &str = "+-*/<>=~!@#%^&|`?";

pub struct Term {
    pub kind: Kind,
    /// A name is folded as the parser does. A literal has no text.
    pub text: String,
    /// Where it can be replaced. One in a string cannot, except in the body of a `DO`.
    pub place: Option<Range<usize>>,
}

impl Term {
    pub fn is_name(&self) -> bool {
        matches!(self.kind, Kind::Name | Kind::QuotedName)
    }

    pub fn is_literal(&self) -> bool {
        matches!(self.kind, Kind::Literal | Kind::Block)
    }

    pub fn is_operator(&self) -> bool {
        self.kind == Kind::Other && self.text.starts_with(|sign| OPERATOR_SIGNS.contains(sign))
    }
}

pub struct Terms(pub Vec<Term>);

pub fn begins_with(statement: &str, keyword: &str) -> bool {
    (tokens::significant(statement).next()).is_some_and(|(_, it)| it.eq_ignore_ascii_case(keyword))
}

/// The statement that writes, without any `PREPARE` or `EXPLAIN` around it. `None` unless the text
/// is that one alone.
pub fn write_within(text: &str) -> Option<&str> {
    let is_any = |token: &str, all: &[&str]| all.iter().any(|it| token.eq_ignore_ascii_case(it));
    let is_verb = |token: &&str| is_any(token, &["insert", "update", "delete", "merge", "with"]);
    let all = || tokens::significant(text).map(|(_, token)| token);
    let first = all().next()?;
    let verb = match first {
        _ if is_any(first, &["prepare"]) => all().skip_while(|it| !is_any(it, &["as"])).nth(1),
        _ if is_any(first, &["explain"]) => all().find(is_verb),
        _ => Some(first).filter(|it| is_verb(it) || *it == "("),
    }?;
    let has_more = text.contains(';') && all().skip_while(|it| *it != ";").any(|it| it != ";");
    (!has_more).then(|| &text[verb.as_ptr().addr() - text.as_ptr().addr()..])
}

impl Terms {
    /// Of a statement as a client sends it.
    pub fn of_statement(text: &str) -> Self {
        Self::read(text, begins_with(text, "do"))
    }

    /// Of a routine's body. Its strings count as code if it runs dynamic SQL.
    pub fn of_body(text: &str) -> Self {
        Self::read(text, false)
    }

    fn read(whole: &str, is_block: bool) -> Self {
        let (mut all, mut pending) = (Vec::<Term>::new(), vec![(whole, true)]);
        let (mut is_dynamic, mut is_outermost) = (false, true);
        while let Some((text, is_verbatim)) = pending.pop() {
            let (first, mut strings, mut end) = (all.len(), Vec::new(), 0);
            for (kind, token) in tokens::significant(text) {
                let start = token.as_ptr().addr() - whole.as_ptr().addr();
                let is_adjacent = std::mem::replace(&mut end, start + token.len()) == start;
                let joins = |last: &&mut Term| {
                    last.is_operator() && OPERATOR_SIGNS.contains(token)
                        || last.text == ":" && [":", "="].contains(&token)
                };
                if let Some(last) = all.last_mut().filter(|_| is_adjacent).filter(joins) {
                    last.text.push_str(token);
                    continue;
                }
                let text = match kind {
                    Kind::Name => token.to_ascii_lowercase(),
                    Kind::QuotedName => token.trim_matches('"').replace("\"\"", "\""),
                    Kind::Literal | Kind::Block => {
                        strings.push(token);
                        String::new()
                    }
                    Kind::Comment | Kind::Other => token.into(),
                };
                let place = is_verbatim.then_some(start..end);
                all.push(Term { kind, text, place });
            }
            let is_body = std::mem::take(&mut is_outermost) && is_block;
            is_dynamic |= (all[first..].iter()).any(|term| term.text == "execute");
            if is_body || is_dynamic {
                let is_verbatim = |string: &str| is_body && string.starts_with('$');
                pending.extend(strings.into_iter().map(|it| (inside(it), is_verbatim(it))));
            }
            all.push(Term {
                kind: Kind::Other,
                text: ";".into(),
                place: None,
            });
        }
        Self(all)
    }

    /// The text of the term that is `by` places from `at`, if there is one.
    pub fn near(&self, at: usize, by: isize) -> &str {
        self.get(at, by).map_or("", |term| &term.text)
    }

    pub fn get(&self, at: usize, by: isize) -> Option<&Term> {
        self.0.get(at.checked_add_signed(by)?)
    }

    /// Where a name stands.
    pub fn places<'a>(&'a self, name: &'a str) -> impl Iterator<Item = usize> + 'a {
        (0..self.0.len()).filter(move |at| self.0[*at].text == name && self.0[*at].is_name())
    }

    pub fn has(&self, name: &str) -> bool {
        self.places(name).next().is_some()
    }
}

/// What lies between the quotes of a string. A number has nothing there.
fn inside(string: &str) -> &str {
    match string
        .strip_prefix('$')
        .and_then(|rest| rest.split_once('$'))
    {
        Some((tag, rest)) => rest.strip_suffix(&string[..tag.len() + 2]).unwrap_or(rest),
        None => (string.split_once('\'')).map_or("", |(_, rest)| rest.trim_end_matches('\'')),
    }
}
