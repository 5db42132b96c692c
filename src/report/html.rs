//! HTML in which text stays text, and whose size has a bound.

use crate::history::moment;
use crate::history::record::UNCOMMITTED;
use crate::pg::backend::{settings, text};
use std::fmt::Write;

/// How much of a name or a value is shown.
pub const SHOWN_CHARACTERS: usize = 200;

/// Markup. It is all ASCII, so it reads the same in any client encoding.
#[derive(Clone, Default)]
pub struct Html(pub(super) String);

/// Like `format!`, but whatever is not `Html` already is escaped.
macro_rules! html {
    ($markup:literal $(, $part:expr)* $(,)?) => {{
        #[allow(unused_imports, reason = "there may be no part")]
        use $crate::report::html::ToHtml;
        // Through `concat!`, the markup cannot name a variable that is not escaped.
        $crate::report::html::Html(format!(concat!($markup) $(, $part.to_html().0)*))
    }};
}
pub(super) use html;

pub trait ToHtml {
    fn to_html(&self) -> Html;
}

impl ToHtml for Html {
    fn to_html(&self) -> Html {
        self.clone()
    }
}

impl ToHtml for str {
    fn to_html(&self) -> Html {
        at_most(self, SHOWN_CHARACTERS)
    }
}

impl<T: ToHtml> ToHtml for Option<T> {
    fn to_html(&self) -> Html {
        self.as_ref().map(T::to_html).unwrap_or_default()
    }
}

/// With commas between the thousands.
impl ToHtml for usize {
    fn to_html(&self) -> Html {
        let mut digits = self.to_string();
        let places = (1..digits.len()).rev().skip(2).step_by(3);
        places.for_each(|at| digits.insert(at, ','));
        Html(digits)
    }
}

impl FromIterator<Html> for Html {
    fn from_iter<I: IntoIterator<Item = Html>>(parts: I) -> Self {
        Self(parts.into_iter().map(|own| own.0).collect())
    }
}

/// Whether a browser would drop or change it, or let it reorder the text around it.
pub fn is_unprintable(own: char) -> bool {
    own.is_control() && !matches!(own, '\n' | '\t')
        || matches!(own, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// So many characters of a text, and an ellipsis if it has more.
pub fn at_most(text: &str, characters: usize) -> Html {
    let end = text.char_indices().nth(characters).map(|(end, _)| end);
    let mut out = String::new();
    for own in text::lossy(&text[..end.unwrap_or(text.len())]).chars() {
        _ = match own {
            '<' => out.write_str("&lt;"),
            '>' => out.write_str("&gt;"),
            '&' => out.write_str("&amp;"),
            '"' => out.write_str("&quot;"),
            _ if is_unprintable(own) => write!(out, "\\u{:04x}", u32::from(own)),
            _ if own.is_ascii() => out.write_char(own),
            _ => write!(out, "&#{};", u32::from(own)),
        };
    }
    Html(out + end.map_or("", |_| "&hellip;"))
}

/// As in "1 row" and "2,000 rows".
pub fn counted(count: usize, noun: &str) -> Html {
    html!("{} {}{}", count, noun, if count == 1 { "" } else { "s" })
}

pub fn joined(parts: impl IntoIterator<Item = Html>, separator: &'static str) -> Html {
    let parts: Vec<String> = parts.into_iter().map(|own| own.0).collect();
    Html(parts.join(separator))
}

/// To the second, in the session's zone.
pub fn time(position: i64) -> Html {
    if position == UNCOMMITTED {
        return html!("not committed");
    }
    let second = position - position.rem_euclid(1_000_000);
    let printed = settings::with(&[("DateStyle", "ISO")], || moment::printed(second));
    html!("<time>{}</time>", printed)
}

/// Takes items until it has enough of them, or of bytes, and counts the rest.
pub struct List {
    pub html: Html,
    pub shown: usize,
    pub total: usize,
    most: usize,
    bytes: usize,
}

impl List {
    pub fn new(most: usize, kilobytes: usize) -> Self {
        Self {
            html: Html::default(),
            shown: 0,
            total: 0,
            most,
            bytes: kilobytes * 1000,
        }
    }

    /// Returns whether it is shown.
    pub fn add(&mut self, item: impl FnOnce() -> Html) -> bool {
        let has_room = self.shown == self.total && self.shown < self.most;
        let item =
            (has_room.then(item)).filter(|own| self.html.0.len() + own.0.len() <= self.bytes);
        self.total += 1;
        self.shown += usize::from(item.is_some());
        item.map(|own| self.html.0 += &own.0).is_some()
    }
}

/// What the page does not show.
#[derive(Default)]
pub struct Omissions(pub Vec<Html>);

impl Omissions {
    /// Notes the rest of a list, which `source` has. Returns the line that goes below the list.
    pub fn rest(&mut self, shown: usize, total: usize, noun: &str, source: &str) -> Html {
        if shown == total {
            return Html::default();
        }
        let all = counted(total, noun);
        (self.0).push(html!(
            "{} of {}. <code>{}</code> has them all.",
            (total - shown),
            all,
            source
        ));
        html!("<p class=note>{} of {} shown.</p>", shown, all)
    }
}
