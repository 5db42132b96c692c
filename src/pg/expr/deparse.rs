//! Analysed expressions as text.

use crate::pg::Node;
use crate::pg::backend::memory::{cells, make_node, pointers};
use crate::pg::backend::quoting::quote_name;
use crate::pg::backend::settings;
use crate::pg::backend::text::read_c_string;
use pgrx::pg_sys::{self, NodeTag};
use std::ptr::null_mut;

/// SQL has no expression for a value with one element or field replaced. This is written as
/// `upprov.assigned((whole)[path], value)`, which only [`crate::pg::expr::compiled::parse`] understands.
pub const ASSIGNED: &str = "upprov.assigned";

impl Node<'_> {
    /// SQL for an expression whose only leaves are parameters. With `exact`, every cast is
    /// written, so that it reads back as the same calls; without, it is for people.
    pub fn to_sql(self, exact: bool) -> String {
        let Some((whole, parts)) = self.partial_assignment(exact) else {
            return self.deparse(exact);
        };
        if exact {
            return parts
                .iter()
                .fold(whole.to_sql(exact), |whole, (path, value)| {
                    format!("{ASSIGNED}(({whole}){path}, {value})")
                });
        }
        let (mut column, mut earlier) = (whole, None);
        while let Some((inner, _)) = column.partial_assignment(exact) {
            (column, earlier) = (inner, Some(whole));
        }
        let own = parts
            .iter()
            .map(|(path, value)| format!("{}{path} = {value}", column.deparse(exact)));
        earlier
            .map(|earlier| earlier.to_sql(exact))
            .into_iter()
            .chain(own)
            .collect::<Vec<_>>()
            .join(", ")
    }

    /// For an assignment to elements or fields: the value that it changes, and each path with its new value.
    fn partial_assignment(self, exact: bool) -> Option<(Self, Vec<(String, String)>)> {
        // SAFETY: each cast follows a check of the tag. A slice may lack either bound.
        unsafe {
            let sql = |node: *mut pg_sys::Node| {
                Node::new(self.memory, node)
                    .map(|node| node.deparse(exact))
                    .unwrap_or_default()
            };
            match self.tag() {
                NodeTag::T_SubscriptingRef
                    if !self
                        .cast::<pg_sys::SubscriptingRef>()
                        .refassgnexpr
                        .is_null() =>
                {
                    let it = self.cast::<pg_sys::SubscriptingRef>();
                    let mut lower = pointers(it.reflowerindexpr).map(|bound| sql(bound) + ":");
                    let path = pointers(it.refupperindexpr)
                        .map(|upper| {
                            format!("[{}{}]", lower.next().unwrap_or_default(), sql(upper))
                        })
                        .collect();
                    Some((
                        Node::made(self.memory, it.refexpr),
                        Node::made(self.memory, it.refassgnexpr).assigned_at(path, exact),
                    ))
                }
                NodeTag::T_FieldStore => {
                    let it = self.cast::<pg_sys::FieldStore>();
                    let field = |number: &pg_sys::ListCell| {
                        read_c_string(pg_sys::get_attname(
                            pg_sys::get_typ_typrelid(it.resulttype),
                            number.int_value as i16,
                            false,
                        ))
                    };
                    let paths = cells(it.fieldnums).iter().map(|number| {
                        format!(".{}", quote_name(&field(number).unwrap_or_default()))
                    });
                    Some((
                        Node::made(self.memory, it.arg),
                        paths
                            .zip(Node::list(self.memory, it.newvals))
                            .flat_map(|(path, value)| value.assigned_at(path, exact))
                            .collect(),
                    ))
                }
                _ => None,
            }
        }
    }

    /// This value at `path`. If it replaces part of what is there already, the path goes on.
    fn assigned_at(self, path: String, exact: bool) -> Vec<(String, String)> {
        match self.partial_assignment(exact) {
            Some((_, parts)) => parts
                .into_iter()
                .map(|(rest, value)| (format!("{path}{rest}"), value))
                .collect(),
            None => vec![(path, self.deparse(exact))],
        }
    }

    fn deparse(self, exact: bool) -> String {
        use pg_sys::CoercionForm::{COERCE_EXPLICIT_CALL, COERCE_IMPLICIT_CAST, COERCE_SQL_SYNTAX};
        // SAFETY: changes only a copy. The special syntaxes expect constants where there are now
        // parameters, so they are never used.
        unsafe {
            let copy = Self::build(self.memory, || pg_sys::copyObjectImpl(self.raw().cast()));
            copy.walk(&mut |node| {
                if node.tag() == NodeTag::T_FuncExpr {
                    let call = node.cast::<pg_sys::FuncExpr>();
                    let modifies_length =
                        call.funcformat != COERCE_IMPLICIT_CAST && node.children().len() > 1;
                    if exact || modifies_length || call.funcformat == COERCE_SQL_SYNTAX {
                        call.funcformat = COERCE_EXPLICIT_CALL;
                    }
                }
            });
            let sql = settings::with_safe_search_path(|| {
                pg_sys::deparse_expression(copy.raw(), null_mut(), false, exact)
            });
            read_c_string(sql).unwrap_or_default()
        }
    }

    /// Equal for two expressions that mean the same; not for storing.
    pub fn fingerprint(self, out: &mut Vec<u8>) {
        use NodeTag::*;
        self.walk(&mut |node| {
            // SAFETY: each cast follows a check of the tag.
            let words: [u32; 4] = unsafe {
                match node.tag() {
                    T_Param => {
                        let it = node.cast::<pg_sys::Param>();
                        [
                            it.paramid as u32,
                            it.paramtype.into(),
                            it.paramcollid.into(),
                            0,
                        ]
                    }
                    T_OpExpr => {
                        let it = node.cast::<pg_sys::OpExpr>();
                        [
                            it.opno.into(),
                            it.inputcollid.into(),
                            it.opresulttype.into(),
                            (*it.args).length as u32,
                        ]
                    }
                    // The commonest nodes are above; the rest take the slow way.
                    _ => {
                        let text = pg_sys::nodeToString(node.without_operands().raw().cast());
                        out.extend(without_locations(std::ffi::CStr::from_ptr(text).to_bytes()));
                        [0; 4]
                    }
                }
            };
            out.extend(
                [node.tag() as u32]
                    .iter()
                    .chain(&words)
                    .flat_map(|word| word.to_le_bytes()),
            );
        });
    }

    fn without_operands(self) -> Self {
        // SAFETY: a new node of that tag.
        let blank = unsafe {
            Self::build(self.memory, || {
                make_node::<pg_sys::CaseTestExpr>(NodeTag::T_CaseTestExpr)
            })
        };
        self.map_operands(&mut |_| blank)
    }
}

/// A node's text without its place in the query string.
fn without_locations(text: &[u8]) -> impl Iterator<Item = u8> {
    let mut skip = false;
    let keep = move |word: &&[u8]| {
        !std::mem::replace(
            &mut skip,
            matches!(*word, b":location " | b":list_start " | b":list_end "),
        )
    };
    text.split_inclusive(|byte| *byte == b' ')
        .filter(keep)
        .flatten()
        .copied()
}
