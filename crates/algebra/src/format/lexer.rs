//! Splits expression text into symbols, in the spellings that papers and word processors give them.

use crate::error::excerpt;
use crate::expr::Operator;
use crate::interrupt::step;
use crate::leaf::is_digits;
use crate::{Anchor, Error, ErrorKind, Var};

#[derive(Debug, PartialEq)]
pub(super) enum Symbol {
    Zero,
    Var(Var),
    Anchor(Anchor),
    Operator(Operator),
    Plus,
    Open,
    Close,
    /// `$1`
    Part(u64),
    /// `$1 =`
    Definition(u64),
    Semicolon,
    End,
}

pub(super) struct Lexer<'a> {
    text: &'a str,
    rest: &'a str,
    /// Where the latest symbol starts, in bytes.
    start: usize,
}

const QUOTING_HINT: &str = "Put a name in double quotes unless it is letters, digits and \
                            underscores, and starts with no digit.";

fn is_space(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{AD}' | '\u{200B}' | '\u{2060}' | '\u{FEFF}')
}

fn is_word(c: char) -> bool {
    c.is_alphanumeric() || matches!(c, '_' | '#')
}

impl<'a> Lexer<'a> {
    pub(super) fn new(text: &'a str) -> Self {
        Lexer {
            text,
            rest: text,
            start: 0,
        }
    }

    pub(super) fn next(&mut self) -> Result<Symbol, Error> {
        step();
        self.take_while(is_space);
        self.start = self.offset();
        let Some(first) = self.rest.chars().next() else {
            return Ok(Symbol::End);
        };
        if is_word(first) {
            return self.word();
        }
        self.rest = &self.rest[first.len_utf8()..];
        Ok(match first {
            '(' => Symbol::Open,
            ')' => Symbol::Close,
            ';' => Symbol::Semicolon,
            '"' => self.quoted('"')?,
            '\u{201C}' => self.quoted('\u{201D}')?,
            '@' => self.anchor()?,
            '$' => self.part()?,
            '+' if self.take_subscript(&["I", "_I", "_{I}"]) => Symbol::Operator(Operator::Insert),
            '+' if self.take_subscript(&["M", "_M", "_{M}"]) => {
                Symbol::Operator(Operator::ModifyInto)
            }
            '+' => Symbol::Plus,
            '-' | '\u{2212}' | '\u{2010}'..='\u{2014}' => {
                self.take_subscript(&["_D", "_M", "_{D}", "_{M}"]);
                Symbol::Operator(Operator::Delete)
            }
            '*' | '\u{2217}' | '\u{B7}' | '\u{22C5}' | '\u{2219}' => {
                // The paper often writes its dot without the subscript.
                let has_subscript = ["M", "_M", "_{M}"].iter().any(|text| self.take(text));
                if !has_subscript && first == '*' {
                    return Err(self.error("The operators are +I, -, +M, *M and +."));
                }
                Symbol::Operator(Operator::ModifiedBy)
            }
            _ => {
                let detail = format!("Character U+{:04X} has no meaning here.", u32::from(first));
                return Err(self.error(detail).with_hint(QUOTING_HINT));
            }
        })
    }

    /// A syntax error at the latest symbol. Positions count characters, from 1.
    pub(super) fn error(&self, detail: impl Into<String>) -> Error {
        let position = self.text[..self.start].chars().count() + 1;
        let place = match &self.text[self.start..self.offset()] {
            "" => "at end of input".to_owned(),
            symbol => format!("at or near \"{}\"", excerpt(symbol)),
        };
        let message = format!("invalid input syntax for type upexpr {place} (position {position})");
        Error::new(ErrorKind::Syntax, message).with_detail(detail)
    }

    /// A syntax error at a symbol that cannot follow an operand.
    pub(super) fn missing_operator(&self) -> Error {
        self.error("Expected an operator: +I, -, +M, *M or +.")
            .with_hint(QUOTING_HINT)
    }

    fn word(&mut self) -> Result<Symbol, Error> {
        match self.take_while(is_word) {
            "0" => Ok(Symbol::Zero),
            word if word.starts_with(|c: char| c.is_alphabetic() || c == '_') => {
                Ok(Symbol::Var(Var::from_name(word)))
            }
            _ => Err(self
                .error("This is neither 0 nor a name.")
                .with_hint(QUOTING_HINT)),
        }
    }

    fn quoted(&mut self, close: char) -> Result<Symbol, Error> {
        let mut name = String::new();
        loop {
            step();
            name.push_str(self.take_while(|c| c != close && c != '\0'));
            let Some(after) = self.rest.strip_prefix(close) else {
                return Err(self.error("The quoted name is not closed."));
            };
            self.rest = after.strip_prefix(close).unwrap_or(after);
            if self.rest.len() == after.len() {
                return Ok(Symbol::Var(Var::from_name(&name)));
            }
            name.push(close);
        }
    }

    fn anchor(&mut self) -> Result<Symbol, Error> {
        self.take_while(is_space);
        match (self.number(), self.take("."), self.number()) {
            (Some(row), true, Some(version)) => Ok(Symbol::Anchor(Anchor { row, version })),
            _ => Err(self.error("An anchor is a row number and a version number, as in @17.2.")),
        }
    }

    fn part(&mut self) -> Result<Symbol, Error> {
        let Some(number) = self.number() else {
            return Err(self.error("A shared part has a number, as in $1."));
        };
        Ok(
            match self.rest.trim_start_matches(is_space).strip_prefix('=') {
                Some(rest) => {
                    self.rest = rest;
                    Symbol::Definition(number)
                }
                None => Symbol::Part(number),
            },
        )
    }

    fn number(&mut self) -> Option<u64> {
        Some(self.take_while(is_word))
            .filter(|word| is_digits(word))?
            .parse()
            .ok()
    }

    /// Takes one of `spellings` unless it begins a longer name: `a +Max` is `a + Max`.
    fn take_subscript(&mut self, spellings: &[&str]) -> bool {
        let after = spellings.iter().find_map(|text| {
            let rest = self.rest.strip_prefix(text)?;
            (text.ends_with('}') || !rest.starts_with(is_word)).then_some(rest)
        });
        after.map(|rest| self.rest = rest).is_some()
    }

    fn take(&mut self, text: &str) -> bool {
        self.rest
            .strip_prefix(text)
            .map(|rest| self.rest = rest)
            .is_some()
    }

    fn take_while(&mut self, wanted: impl Fn(char) -> bool) -> &'a str {
        let taken;
        (taken, self.rest) = self
            .rest
            .split_at(self.rest.find(|c| !wanted(c)).unwrap_or(self.rest.len()));
        taken
    }

    fn offset(&self) -> usize {
        self.text.len() - self.rest.len()
    }
}
