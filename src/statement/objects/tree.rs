//! Stored expressions and queries, as facts.
//!
//! The server's way to print one locks its relations and shows their names. So this reads the
//! stored tree, and leaves out what a dump and restore, or a rename, would change.

use super::description::{Fact, Object};
use super::names::{self, Names, OPERATORS};
use crate::history::context::Access;
use crate::pg::backend::error;
use crate::pg::catalog::rows::{Index, oid};
use crate::pg::{Oid, catalog};
use pgrx::pg_sys;

/// Fields that follow from the others, or only say how the tree was written.
const IGNORED: &str = "location stmt_location stmt_len list_start list_end alias eref \
    joinaliasvars joinleftcols joinrightcols selectedCols insertedCols updatedCols \
    extraUpdatedCols requiredPerms checkAsUser rellockmode rteperminfos perminfoindex \
    constraintDeps resorigtbl resorigcol varnosyn varattnosyn vartype vartypmod varcollid \
    funcformat coerceformat row_format convertformat opfuncid hashfuncid negfuncid array_typeid \
    element_typeid array_collid constlen constbyval constcollid relkind";

#[derive(Default)]
struct Node<'a> {
    tag: &'a str,
    parent: Option<usize>,
    /// The parent's field that holds it.
    field: &'a str,
    values: Vec<(&'a str, Vec<&'a str>)>,
    children: Vec<usize>,
}

impl<'a> Node<'a> {
    fn get(&self, field: &str) -> &'a str {
        let found = self.values.iter().find(|(own, _)| *own == field);
        found.and_then(|(_, all)| all.first()).map_or("", |it| it)
    }

    fn number(&self, field: &str) -> usize {
        self.get(field).parse().unwrap_or_default()
    }
}

fn tokens(mut text: &str) -> impl Iterator<Item = &str> {
    const BLANKS: [char; 3] = [' ', '\n', '\t'];
    std::iter::from_fn(move || {
        text = text.trim_start_matches(BLANKS);
        let mut is_escaped = false;
        let ends = |character: char| {
            let is_plain = !is_escaped;
            is_escaped = is_plain && character == '\\';
            is_plain && (BLANKS.contains(&character) || "(){}".contains(character))
        };
        let token;
        (token, text) = text.split_at_checked(text.find(ends).unwrap_or(text.len()).max(1))?;
        Some(token)
    })
}

/// Parents come before their children.
fn parse(text: &str) -> Vec<Node<'_>> {
    let (mut nodes, mut open, mut previous) = (Vec::<Node>::new(), None::<usize>, "");
    let mut awaits_value = false;
    for token in tokens(text) {
        let is_field = token.starts_with(':') && !awaits_value;
        awaits_value = is_field;
        match (token, open) {
            ("{", _) => {
                let at = nodes.len();
                let field = open.and_then(|parent| {
                    nodes[parent].children.push(at);
                    nodes[parent].values.last().map(|(field, _)| *field)
                });
                nodes.push(Node {
                    parent: open.replace(at),
                    field: field.unwrap_or_default(),
                    ..Node::default()
                });
            }
            ("(" | ")", _) | (_, None) => {}
            ("}", Some(at)) => open = nodes[at].parent,
            (_, Some(at)) if previous == "{" => nodes[at].tag = token,
            (_, Some(at)) if is_field => nodes[at].values.push((&token[1..], Vec::new())),
            // The kind of a list of numbers.
            ("b" | "i" | "o", _) if previous == "(" => {}
            (_, Some(at)) => {
                (nodes[at].values.last_mut().into_iter()).for_each(|(_, values)| values.push(token))
            }
        }
        previous = token;
    }
    nodes
}

fn is_ignored(field: &str) -> bool {
    IGNORED.split(' ').any(|it| it == field)
}

struct Tree<'a> {
    names: &'a Names,
    nodes: Vec<Node<'a>>,
    /// What a column outside any query belongs to.
    relation: Oid,
}

impl Fact {
    /// Adds a stored tree, which is about the rows of `relation`, if of any.
    pub fn add_tree(&mut self, names: &Names, relation: Oid, text: &str) {
        let tree = Tree {
            names,
            nodes: parse(text),
            relation,
        };
        // For each node, what its children are shown under: a depth, and a node that is shown.
        let mut shown: Vec<Option<(usize, Option<usize>)>> = Vec::new();
        self.add(";");
        for (at, node) in tree.nodes.iter().enumerate() {
            error::check_interrupts();
            let above = node.parent.map_or(Some((0, None)), |parent| shown[parent]);
            let above = above.filter(|_| !is_ignored(node.field));
            shown.push(above.map(|(depth, parent)| {
                if tree.is_transparent(node, parent) {
                    return (depth, parent);
                }
                tree.show(at, depth, self);
                (depth + 1, Some(at))
            }));
        }
    }

    pub fn add_function(&mut self, names: &Names, function: Oid) {
        self.add(&names.function(function));
        self.uses.push(Object::Function(function));
    }

    pub fn add_type(&mut self, names: &Names, type_oid: Oid) {
        self.add(&names.data_type(type_oid));
        self.uses.push(Object::Type(type_oid));
    }

    pub fn add_operator(&mut self, names: &Names, operator: Oid) {
        if let Some([name, function]) = OPERATORS.row(operator, ["oprname", "oprcode"]) {
            self.add(&name);
            self.add_function(names, oid(&function));
        }
    }
}

impl Tree<'_> {
    /// Whether reading back the printed form could add or remove the node.
    fn is_transparent(&self, node: &Node, parent: Option<usize>) -> bool {
        let parent = parent.map(|parent| &self.nodes[parent]);
        match node.tag {
            "RELABELTYPE" | "ARRAYCOERCEEXPR" => true,
            "CASETESTEXPR" => node
                .parent
                .is_some_and(|it| self.nodes[it].field == "elemexpr"),
            "BOOLEXPR" => {
                let operator = node.get("boolop");
                operator != "not" && parent.is_some_and(|it| it.get("boolop") == operator)
            }
            _ => false,
        }
    }

    fn show(&self, at: usize, depth: usize, fact: &mut Fact) {
        let (node, names) = (&self.nodes[at], self.names);
        let mut outermost = node;
        while let Some(parent) = outermost.parent.map(|parent| &self.nodes[parent])
            && ["RELABELTYPE", "ARRAYCOERCEEXPR"].contains(&parent.tag)
        {
            outermost = parent;
        }
        fact.add(&format!("({depth} {} {}", outermost.field, node.tag));
        for (field, values) in &node.values {
            // A later version's new fields mostly have one of these values.
            if is_ignored(field) || matches!(values[..], [] | ["<>" | "false" | "0" | "-1"]) {
                continue;
            }
            fact.add(field);
            if *field == "constvalue" && self.show_reference(node, values, fact) {
                continue;
            }
            for value in values {
                match *field {
                    "funcid" | "aggfnoid" | "winfnoid" | "tsmhandler" => {
                        fact.add_function(names, oid(value))
                    }
                    "opno" | "opnos" | "eqop" | "sortop" => fact.add_operator(names, oid(value)),
                    "consttype" | "resulttype" | "row_typeid" => fact.add_type(names, oid(value)),
                    "inputcollid" | "collOid" | "collation" => fact.add(&names::collation(value)),
                    "relid" => self.show_relation(oid(value), fact),
                    "varattno" => self.show_column(at, fact),
                    // Any other OID follows from those above.
                    _ if oid(value).to_u32() >= pg_sys::FirstGenbkiObjectId
                        && !field.to_ascii_lowercase().contains("mod") => {}
                    _ => fact.add(value),
                }
            }
        }
        match node.tag {
            "QUERY" => self.add_writes(at, fact),
            "VAR" if node.get("varattno") == "0" && self.queries_above(at).next().is_some() => {
                fact.whole_rows.extend(self.relation_of(at));
            }
            _ => {}
        }
    }

    fn show_relation(&self, relation: Oid, fact: &mut Fact) {
        fact.add(&self.names.relation(relation));
        if (self.names.root(relation)).is_some_and(|root| root.oid != relation) {
            fact.add(&catalog::short_name(relation));
        }
        fact.uses.push(Object::Relation(relation, Access::Read));
    }

    /// Shows a constant that is an OID inside, if it is one.
    fn show_reference(&self, node: &Node, values: &[&str], fact: &mut Fact) -> bool {
        let bytes = values
            .iter()
            .skip(2)
            .filter_map(|it| it.parse::<i16>().ok());
        let Ok(datum) = <[u8; 8]>::try_from(bytes.map(|it| it as u8).collect::<Vec<_>>()) else {
            return false;
        };
        let object = Oid::from(u64::from_ne_bytes(datum) as u32);
        match oid(node.get("consttype")) {
            pg_sys::REGCLASSOID => self.show_relation(object, fact),
            pg_sys::REGTYPEOID => fact.add(&self.names.data_type(object)),
            pg_sys::REGPROCOID | pg_sys::REGPROCEDUREOID => fact.add(&self.names.function(object)),
            pg_sys::REGCONFIGOID => {
                let index = Index(c"pg_ts_config_oid_index");
                fact.add(&names::qualified(
                    index,
                    object,
                    ["cfgnamespace", "cfgname"],
                ));
            }
            type_oid if catalog::is_enum(type_oid) => {
                let row = Index(c"pg_enum_oid_index").row(object, ["enumlabel"]);
                fact.add(&row.unwrap_or_default()[0]);
            }
            _ => return false,
        }
        true
    }

    fn show_column(&self, at: usize, fact: &mut Fact) {
        let node = &self.nodes[at];
        match self.relation_of(at).filter(|_| node.number("varattno") > 0) {
            Some(relation) => {
                let position = self.names.position(relation, node.number("varattno"));
                fact.add(&position.to_string());
                if self.queries_above(at).next().is_none() {
                    fact.concern(position);
                }
            }
            None => fact.add(node.get("varattno")),
        }
    }

    fn queries_above(&self, at: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(at), |at| self.nodes[*at].parent)
            .filter(|at| self.nodes[*at].tag == "QUERY")
    }

    /// The relation of an entry in a query's range table, if it is one.
    fn entry(&self, query: usize, number: usize) -> Option<Oid> {
        let children = self.nodes[query].children.iter().map(|at| &self.nodes[*at]);
        let entry = (children.filter(|it| it.field == "rtable")).nth(number.checked_sub(1)?)?;
        Some(oid(entry.get("relid"))).filter(|relation| *relation != Oid::INVALID)
    }

    fn relation_of(&self, column: usize) -> Option<Oid> {
        let node = &self.nodes[column];
        match self.queries_above(column).nth(node.number("varlevelsup")) {
            Some(query) => self.entry(query, node.number("varno")),
            None => Some(self.relation),
        }
    }

    fn add_writes(&self, query: usize, fact: &mut Fact) {
        let node = &self.nodes[query];
        let is_upsert = (node.children.iter()).any(|at| self.nodes[*at].field == "onConflict");
        let accesses: &[Access] = match node.number("commandType") as u32 {
            pg_sys::CmdType::CMD_INSERT if !is_upsert => &[Access::Insert],
            pg_sys::CmdType::CMD_UPDATE => &[Access::Update, Access::Defaults],
            pg_sys::CmdType::CMD_DELETE => &[Access::Delete],
            _ => &[Access::Insert, Access::Update, Access::Delete],
        };
        if let Some(target) = self.entry(query, node.number("resultRelation")) {
            (fact.uses).extend(accesses.iter().map(|it| Object::Relation(target, *it)));
        }
    }
}
