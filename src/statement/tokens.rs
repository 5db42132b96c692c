//! The names and literals in SQL and PL/pgSQL.
//!
//! PostgreSQL's scanner would raise an error on a text that was cut short, or that was written
//! under other settings.

use crate::pg::backend::error;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Name,
    QuotedName,
    /// A number, or a string in single quotes.
    Literal,
    /// A string that may be code: it is dollar-quoted, or where it ends depends on a setting.
    Block,
    Comment,
    /// White space, a parameter, or a sign.
    Other,
}

fn is_in_name(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_' || byte >= 0x80
}

fn length_while(bytes: &[u8], from: usize, test: impl Fn(u8) -> bool) -> usize {
    from + bytes[from..].iter().take_while(|byte| test(**byte)).count()
}

/// The length of what starts with the quote at `from`. `None` if a backslash makes that uncertain.
fn quoted(bytes: &[u8], from: usize, has_escapes: Option<bool>) -> Option<usize> {
    let (quote, mut at) = (bytes[from], from + 1);
    while at < bytes.len() {
        let is_before_quote = bytes.get(at + 1) == Some(&quote);
        match bytes[at] {
            b'\\' if has_escapes == Some(true) => at += 2,
            b'\\' if has_escapes.is_none() && is_before_quote => return None,
            byte if byte == quote && is_before_quote => at += 2,
            byte if byte == quote => return Some(at + 1),
            _ => at += 1,
        }
    }
    Some(bytes.len())
}

fn block_comment(bytes: &[u8]) -> usize {
    let (mut depth, mut at) = (1, 2);
    while depth > 0 && at < bytes.len() {
        (depth, at) = match bytes[at..] {
            [b'/', b'*', ..] => (depth + 1, at + 2),
            [b'*', b'/', ..] => (depth - 1, at + 2),
            _ => (depth, at + 1),
        };
    }
    at
}

/// The kind and length of the first token. One that is not closed runs to the end.
fn first(text: &str) -> (Kind, usize) {
    let bytes = text.as_bytes();
    let string = |length: Option<usize>| match length {
        Some(length) => (Kind::Literal, length),
        None => (Kind::Block, bytes.len()),
    };
    match *bytes {
        [b'-', b'-', ..] => (
            Kind::Comment,
            length_while(bytes, 2, |byte| !b"\r\n".contains(&byte)),
        ),
        [b'/', b'*', ..] => (Kind::Comment, block_comment(bytes)),
        [b'e' | b'E', b'\'', ..] => string(quoted(bytes, 1, Some(true))),
        [b'\'', ..] => string(quoted(bytes, 0, None)),
        [b'"', ..] => (Kind::QuotedName, string(quoted(bytes, 0, Some(false))).1),
        [b'0'..=b'9', ..] => (Kind::Literal, length_while(bytes, 1, is_in_name)),
        [b'$', ..] => {
            let end = length_while(bytes, 1, is_in_name);
            if bytes.get(end) != Some(&b'$') || bytes[1].is_ascii_digit() {
                return (Kind::Other, end);
            }
            let (tag, rest) = text.split_at(end + 1);
            (
                Kind::Block,
                rest.find(tag).map_or(text.len(), |at| at + 2 * tag.len()),
            )
        }
        [byte, ..] if is_in_name(byte) => (
            Kind::Name,
            length_while(bytes, 1, |byte| is_in_name(byte) || byte == b'$'),
        ),
        _ => (Kind::Other, 1),
    }
}

pub fn tokens(mut text: &str) -> impl Iterator<Item = (Kind, &str)> {
    std::iter::from_fn(move || {
        error::check_interrupts();
        let (kind, length) = (!text.is_empty()).then(|| first(text))?;
        let token;
        (token, text) = text.split_at(length);
        Some((kind, token))
    })
}

/// Without white space and comments.
pub fn significant(text: &str) -> impl Iterator<Item = (Kind, &str)> {
    tokens(text).filter(|(kind, token)| *kind != Kind::Comment && !token.trim_ascii().is_empty())
}

/// A keyword or an identifier, folded as the parser does.
pub struct Word {
    pub text: String,
    /// Whether a parenthesis follows it.
    pub is_called: bool,
}

/// The words of `text`, and then those of the strings in it that may be code.
pub fn words(text: &str) -> Vec<Word> {
    let (mut words, mut pending) = (Vec::<Word>::new(), vec![text]);
    while let Some(text) = pending.pop() {
        let mut follows_word = false;
        for (kind, token) in significant(text) {
            let last = words.last_mut().filter(|_| follows_word);
            follows_word = matches!(kind, Kind::Name | Kind::QuotedName);
            let text = match (kind, last) {
                (Kind::Name, _) => token.to_ascii_lowercase(),
                (Kind::QuotedName, _) => token.trim_matches('"').replace("\"\"", "\""),
                (_, Some(last)) if token == "(" => {
                    last.is_called = true;
                    continue;
                }
                (Kind::Literal, Some(last)) if last.text == "do" => {
                    pending.push(token[1..].trim_matches('\''));
                    continue;
                }
                (Kind::Block, _) => {
                    pending.push(
                        token[1..]
                            .split_once(&token[..1])
                            .map_or("", |(_, code)| code),
                    );
                    continue;
                }
                _ => continue,
            };
            words.push(Word {
                text,
                is_called: false,
            });
        }
    }
    words
}

/// `text` with a `?` for each literal, and without its comments.
pub fn without_literals(text: &str) -> String {
    let show = |(kind, token)| match kind {
        Kind::Literal | Kind::Block => "?",
        Kind::Comment => " ",
        Kind::Name | Kind::QuotedName | Kind::Other => token,
    };
    tokens(text).map(show).collect()
}

/// Replaces each `$n` that `value` knows.
pub fn substitute(text: &str, value: impl Fn(usize) -> Option<String>) -> String {
    let show = |(kind, token): (Kind, &str)| {
        let number = token.strip_prefix('$').filter(|_| kind == Kind::Other);
        let value = number.and_then(|number| value(number.parse().ok()?));
        value.unwrap_or_else(|| token.into())
    };
    tokens(text).map(show).collect()
}
