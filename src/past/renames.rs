//! Takes a command's text across the renaming and adding of columns, and the renaming of tables.
//!
//! Replacing a name everywhere, in aliases and variables too, keeps a text's meaning if the new name
//! is not in use there, and nothing else in the catalogs could have been meant by the old one.

use super::owners::{self, BEFORE_RELATION};
use crate::history::context::Used;
use crate::pg::Oid;
use crate::pg::backend::quoting::{self, Keyword, quote_name};
use crate::statement::objects::description::{Description, Object};
use crate::statement::terms::Terms;
use crate::statement::tokens::Kind;
use crate::statement::whole_rows::takes_whole_rows;
use pgrx::pg_sys;
use std::collections::BTreeMap;
use std::rc::Rc;

/// Words after which a name is an operand, even if it could be a keyword.
const BEFORE_OPERAND: &str =
    "select where and or not set by returning when then else case on distinct";
/// The columns of built-in functions that stand in for a table.
const OF_FUNCTIONS: [&str; 3] = ["key", "value", "ordinality"];

/// A relation that a command could meet. Each pair has what was then, and what is today.
pub struct Renamed {
    relation: Oid,
    is_row_type: bool,
    schema: [String; 2],
    name: [String; 2],
    columns: [Vec<String>; 2],
}

#[derive(Default)]
pub struct Renames {
    pub relations: Vec<Renamed>,
    /// The former names of the types that have others now.
    pub types: Vec<String>,
    /// Functions and their parameters, which may name the columns of their results.
    parameters: Vec<[String; 2]>,
    is_needed: bool,
}

/// What takes the place of each term.
type Edits = BTreeMap<usize, String>;

impl Renamed {
    pub fn new(relation: Oid, then: &Used, today: &Description) -> Self {
        Self {
            relation,
            is_row_type: today.facts[0].text.as_bytes() == [pg_sys::RELKIND_COMPOSITE_TYPE],
            schema: [&then.identity, &today.identity].map(|it| it.schema.clone()),
            name: [&then.identity, &today.identity].map(|it| it.name.clone()),
            columns: [then.members.clone(), today.members.clone()],
        }
    }

    fn has_moved(&self) -> bool {
        self.schema[0] != self.schema[1] || self.name[0] != self.name[1]
    }

    fn has_other_columns(&self) -> bool {
        self.renamed().next().is_some() || self.added().next().is_some()
    }

    fn renamed(&self) -> impl Iterator<Item = (&String, &String)> {
        (self.columns[0].iter().zip(&self.columns[1])).filter(|(old, new)| old != new)
    }

    fn added(&self) -> impl Iterator<Item = &String> {
        (self.columns[1].iter().skip(self.columns[0].len())).filter(|it| !it.is_empty())
    }

    fn has_column(&self, time: usize, name: &str) -> bool {
        self.columns[time].iter().any(|own| own == name)
    }

    fn other_columns(&self) -> String {
        format!(
            "takes whole rows of \"{}\", whose columns have changed since",
            self.name[1]
        )
    }

    fn unclear(&self, name: &str) -> String {
        format!(
            "names \"{name}\", which may mean something else since \"{}\" was altered",
            self.name[1]
        )
    }
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(['\n', ' ', ',', '{', '}', '"'])
}

impl Renames {
    /// Code is run as it is, so it must not depend on anything that has changed.
    pub fn check_code(&mut self, all: &[(Object, Rc<Description>)]) -> Result<(), String> {
        let is_altered = |it: &&Renamed| it.has_moved() || it.has_other_columns();
        let altered: Vec<&Renamed> = self.relations.iter().filter(is_altered).collect();
        self.is_needed = !altered.is_empty() || !self.types.is_empty();
        for (object, code) in all.iter().filter(|_| self.is_needed) {
            let function = &code.identity.name;
            (self.parameters).extend(words(&code.words).map(|it| [function.clone(), it.into()]));
            let terms = Terms::of_body(code.body.as_deref().unwrap_or_default());
            self.check_types(&terms)?;
            for own in &altered {
                let is_own = code.identity.name == own.name[1];
                let is_its_trigger = all.iter().any(|(user, it)| {
                    matches!(user, Object::Relation(relation, _) if *relation == own.relation)
                        && it.uses().any(|used| used == *object)
                });
                let is_concerned =
                    is_its_trigger || terms.has(&own.name[0]) || code.uses_relation(own.relation);
                let old = own.renamed().map(|(old, _)| old);
                let new = own.renamed().map(|(_, new)| new).chain(own.added());
                let is_argument = |name: &str| is_own && words(&code.words).any(|it| it == name);
                if let Some(name) = old
                    .chain(new)
                    .find(|it| is_concerned && terms.has(it) || is_argument(it))
                {
                    return Err(own.unclear(name));
                }
                let asks_name = ["tg_table_name", "tg_table_schema", "tg_relname"]
                    .iter()
                    .any(|it| is_its_trigger && terms.has(it));
                if own.has_moved() && (asks_name || own.name.iter().any(|it| terms.has(it))) {
                    return Err(own.unclear(&own.name[0]));
                }
                let is_whole = code
                    .facts
                    .iter()
                    .any(|it| it.whole_rows.contains(&own.relation));
                if own.has_other_columns()
                    && (is_whole
                        || is_concerned
                            && takes_whole_rows(&terms, &own.name[0], own.added().next().is_some()))
                {
                    return Err(own.other_columns());
                }
            }
        }
        Ok(())
    }

    fn check_types(&self, terms: &Terms) -> Result<(), String> {
        match self.types.iter().find(|it| terms.has(it)) {
            Some(name) => Err(format!("names type {name}, which was renamed since")),
            None => Ok(()),
        }
    }

    /// A client's statement, with today's names.
    pub fn apply(&self, mut text: String) -> Result<String, String> {
        if !self.is_needed {
            return Ok(text);
        }
        let (terms, mut edits) = (Terms::of_statement(&text), Edits::new());
        self.check_types(&terms)?;
        let is_named = |it: &&Renamed| it.is_row_type || terms.has(&it.name[0]);
        let named: Vec<&Renamed> = self.relations.iter().filter(is_named).collect();
        for own in &self.relations {
            if !is_named(&own) {
                // Its rows can come from a function.
                let is_stray =
                    |old: &&String| terms.has(old) && !named.iter().any(|it| it.has_column(0, old));
                match own.renamed().map(|(old, _)| old).find(is_stray) {
                    Some(old) => return Err(own.unclear(old)),
                    None => continue,
                }
            }
            let has_more = own.added().next().is_some();
            if own.has_other_columns() && takes_whole_rows(&terms, &own.name[0], has_more) {
                return Err(own.other_columns());
            }
            let is_freed = |name: &str| own.renamed().any(|(old, _)| old == name);
            let mut new = own.renamed().map(|(_, new)| new).chain(own.added());
            if let Some(name) = new.find(|name| terms.has(name) && !is_freed(name)) {
                return Err(own.unclear(name));
            }
            for (old, new) in own.renamed().filter(|(old, _)| terms.has(old)) {
                (self.rename_column(&terms, &named, [old, new], &mut edits))
                    .ok_or_else(|| own.unclear(old))?;
            }
            if own.has_moved() {
                (self.rename_table(&terms, &named, own, &mut edits))
                    .ok_or_else(|| own.unclear(&own.name[0]))?;
            }
        }
        let place = |(at, new): (usize, String)| Some((terms.0[at].place.clone()?, new));
        let mut edits: Vec<_> = edits.into_iter().filter_map(place).collect();
        edits.sort_by_key(|(place, _)| std::cmp::Reverse(place.start));
        let mut pieces = Vec::new();
        for (place, new) in edits {
            pieces.extend([text.split_off(place.end), new]);
            text.truncate(place.start);
        }
        text.extend(pieces.into_iter().rev());
        Ok(text)
    }

    fn rename_column(
        &self,
        terms: &Terms,
        named: &[&Renamed],
        [old, new]: [&str; 2],
        edits: &mut Edits,
    ) -> Option<()> {
        let follows = |it: &Renamed| it.renamed().any(|pair| [pair.0, pair.1] == [old, new]);
        let interferes = |it: &&Renamed| {
            it.name.iter().chain(&it.schema).any(|name| name == old)
                || (it.has_column(0, old) || it.has_column(1, new)) && !follows(it)
        };
        let has_function_in_from = (0..terms.0.len()).any(|at| {
            ["json", "each", "unnest", "generate"]
                .iter()
                .any(|it| terms.near(at, 0).contains(it))
                && terms.near(at, 1) == "("
        });
        if named.iter().any(interferes)
            || self
                .parameters
                .iter()
                .any(|[function, it]| (it == old || it == new) && terms.has(function))
            || has_function_in_from && OF_FUNCTIONS.iter().any(|it| [old, new].contains(it))
        {
            // Then each use must show whose column it is.
            for at in terms.places(old).filter(|at| terms.near(*at, 1) != "(") {
                terms.0[at].place.as_ref()?;
                let owner =
                    owners::of_column(terms, at, |it| named.iter().any(|own| own.name[0] == it))?;
                let mut namesakes = named.iter().filter(|it| it.name[0] == owner);
                if follows(namesakes.next().filter(|_| namesakes.next().is_none())?) {
                    edits.insert(at, replacement(new)?);
                }
            }
            return Some(());
        }
        for at in terms.places(old).filter(|at| terms.near(*at, 1) != "(") {
            if is_identifier(terms, at)? {
                edits.insert(at, replacement(new)?);
            }
        }
        Some(())
    }

    fn rename_table(
        &self,
        terms: &Terms,
        named: &[&Renamed],
        own: &Renamed,
        edits: &mut Edits,
    ) -> Option<()> {
        let [old, new] = &own.name;
        let is_namesake = |it: &Renamed| {
            it.relation != own.relation && (it.name[0] == *old || it.name[1] == *new)
        };
        if self.relations.iter().any(is_namesake)
            || named
                .iter()
                .any(|it| it.has_column(0, old) || it.has_column(1, new) || it.schema[0] == *old)
            || new != old && terms.has(new) && !named.iter().any(|it| it.name[0] == *new)
            || terms.has("regclass")
        {
            return None;
        }
        for at in terms.places(old) {
            let (before, after) = (terms.near(at, -1), terms.near(at, 1));
            let is_relation = BEFORE_RELATION.contains(&before);
            if after == "(" && !is_relation && before != "."
                || !is_relation && !is_identifier(terms, at)?
            {
                continue;
            }
            terms.0[at].place.as_ref()?;
            let mut name = replacement(new)?;
            if own.schema[0] != own.schema[1] {
                let schema = replacement(&own.schema[1])?;
                match before {
                    "." if terms.near(at, -2) == own.schema[0] => _ = edits.insert(at - 2, schema),
                    _ if after == "." => {}
                    _ if is_relation && !terms.has("with") => name = format!("{schema}.{name}"),
                    _ => return None,
                }
            }
            edits.insert(at, name);
        }
        Some(())
    }
}

/// A dollar could end the body of a `DO`.
fn replacement(name: &str) -> Option<String> {
    let quoted = format!("\"{}\"", name.replace('"', "\"\""));
    (!name.contains('$')).then(|| {
        if quoting::keyword(name).is_some() {
            quoted
        } else {
            quote_name(name)
        }
    })
}

/// Whether a word names a table or a column here, and is no keyword. `None` if that is not clear,
/// or if it cannot be replaced.
fn is_identifier(terms: &Terms, at: usize) -> Option<bool> {
    let (term, before, after) = (&terms.0[at], terms.near(at, -1), terms.near(at, 1));
    let keyword = quoting::keyword(&term.text).filter(|_| term.kind == Kind::Name && before != ".");
    if keyword == Some(Keyword::Reserved) {
        return Some(false);
    }
    let follows_sign = (terms.get(at, -1))
        .is_some_and(|it| it.is_operator() || ["(", ",", "["].contains(&&*it.text));
    let is_operand = follows_sign || BEFORE_OPERAND.split(' ').any(|it| it == before);
    let could_be_other = ["::", "as", "collate"].contains(&before)
        || ["=>", ":="].contains(&after)
        || terms.get(at, 1).is_some_and(|it| it.is_literal())
        || before == "(" && terms.near(at, -2) == "extract";
    (term.place.is_some() && !could_be_other && (keyword.is_none() || is_operand)).then_some(true)
}
