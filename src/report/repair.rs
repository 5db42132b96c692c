//! What the repair is, and whether it can be applied.

use super::html::{Html, at_most, counted, html, joined};
use crate::what_if::caveat::Caveat;
use crate::what_if::valuation::{Request, Valuation};

const NAMED: usize = 3;

/// As in "a, b, c and 2 more". `None` without any.
fn some_of(names: Vec<&String>) -> Option<Html> {
    let named = names.iter().take(NAMED).map(|own| at_most(own, 60));
    let more = (names.len() > NAMED).then(|| html!(" and {} more", (names.len() - NAMED)));
    (!names.is_empty()).then(|| html!("{}{}", joined(named, ", "), more))
}

/// It has no tags, so that it can be the page's title too.
pub fn title(valuation: &Valuation) -> Html {
    let off = valuation.switches.iter().filter(|(_, on)| !**on);
    let (mut replaced, mut kept, mut ignores) = (Vec::new(), Vec::new(), false);
    for request in &valuation.requests {
        match request {
            Request::Instead { name, .. } => replaced.push(name),
            Request::Keeping(table) => kept.push(table),
            Request::IgnoringWriteBacks {} => ignores = true,
        }
    }
    replaced.sort_unstable();
    kept.sort_unstable();
    let phrases = [
        some_of(off.map(|own| own.0).collect()).map(|own| html!("without {}", own)),
        some_of(replaced).map(|own| html!("replacing {}", own)),
        some_of(kept).map(|own| html!("keeping {}", own)),
        ignores.then(|| html!("ignoring write-backs")),
    ];
    let mut title = joined(phrases.into_iter().flatten(), "; ");
    match title.0.get_mut(..1) {
        Some(first) => first.make_ascii_uppercase(),
        None => title = html!("With nothing switched off"),
    }
    title
}

pub struct Standing<'a> {
    /// Whether it reaches tables that the caller may not read.
    pub is_partial: bool,
    pub caveats: &'a [&'a Caveat],
    pub overwrites: usize,
    pub rows: usize,
    pub tables: usize,
}

impl Standing<'_> {
    pub fn is_refused(&self) -> bool {
        self.caveats.iter().any(|own| own.violation.is_some())
    }

    pub fn tone(&self) -> &'static str {
        let is_doubtful = self.is_partial || !self.caveats.is_empty() || self.overwrites > 0;
        match self.is_refused() {
            true => "bad",
            false if is_doubtful => "warn",
            false => "good",
        }
    }

    pub fn html(&self) -> Html {
        let size = html!(
            "The repair changes {} in {}",
            counted(self.rows, "row"),
            counted(self.tables, "table")
        );
        let (verdict, why) =
            if let Some(own) = self.caveats.iter().find_map(|own| own.violation.as_ref()) {
                let names = own
                    .remedies
                    .iter()
                    .take(5)
                    .map(|name| html!("<bdi>{}</bdi>", name));
                let remedy = (!own.remedies.is_empty())
                    .then(|| html!(", or switch off {} as well", joined(names, " or ")));
                let why = html!(
                    "It would break {}. Change the offending row first{}.",
                    own.constraint,
                    remedy
                );
                ("This repair would be refused.", why)
            } else if self.is_partial {
                let why = html!("{} that this role may read, and also reaches others.", size);
                ("This is only a part.", why)
            } else if !self.caveats.is_empty() {
                let why = html!(
                    "{}, but has {}, and so needs <code>force</code>.",
                    size,
                    counted(self.caveats.len(), "caveat")
                );
                ("The result may be inexact.", why)
            } else if self.overwrites > 0 {
                let why = html!(
                    "{}, but keeps {} written over the damage.",
                    size,
                    counted(self.overwrites, "value")
                );
                ("Check the overwrites first.", why)
            } else if self.rows == 0 {
                (
                    "There is nothing to repair.",
                    html!("The tracked tables would hold just what they hold now."),
                )
            } else {
                (
                    "Ready to apply.",
                    html!("{}, and has no caveats or overwrites.", size),
                )
            };
        html!(
            "<p class=\"verdict {}\"><strong>{}</strong> {}</p>",
            self.tone(),
            verdict,
            why
        )
    }
}
