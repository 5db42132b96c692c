//! Analysed expressions.

use crate::pg::backend::compat;
use crate::pg::backend::error::guard;
use crate::pg::backend::memory::{list_of, make_node, pointers};
use crate::pg::catalog::{self, Attribute, Function};
use crate::pg::{Memory, Oid};
use pgrx::pg_sys::{self, NodeTag};
use std::ffi::c_void;
use std::ptr::{NonNull, null_mut};

/// A node of an expression or query tree. Each cast below follows a check of its tag.
#[derive(Clone, Copy)]
pub struct Node<'m> {
    pointer: NonNull<pg_sys::Node>,
    /// Where the nodes that are derived from it go.
    pub(in crate::pg) memory: Memory<'m>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Column {
        relation: i32,
        number: i16,
    },
    Constant,
    /// A value that the client or a procedure bound.
    Parameter,
    Operator(Oid),
    Not,
    /// A change of type or collation that leaves the value alone.
    Relabel,
    CastThroughText,
    DomainCheck,
    /// `CURRENT_DATE`, `CURRENT_USER` and their like.
    SessionValue,
    /// The value that a `CASE` compares.
    CaseOperand,
    /// Any other computation that can be written as SQL and read back.
    Computation,
    Subquery,
    /// An entry of a range table that reads a relation.
    Table,
    /// `WHERE CURRENT OF`.
    CursorPosition,
    Other,
}

impl<'m> Node<'m> {
    /// # Safety
    /// `pointer` is null or a node that is valid during `'m`.
    pub(in crate::pg) unsafe fn new<T>(memory: Memory<'m>, pointer: *mut T) -> Option<Self> {
        NonNull::new(pointer.cast()).map(|pointer| Self { pointer, memory })
    }

    /// # Safety
    /// `list` is null or a list of nodes that are valid during `'m`.
    pub(in crate::pg) unsafe fn list(memory: Memory<'m>, list: *mut pg_sys::List) -> Vec<Self> {
        // SAFETY: as for this function.
        unsafe {
            pointers::<pg_sys::Node>(list)
                .filter_map(|node| Self::new(memory, node))
                .collect()
        }
    }

    /// # Safety
    /// As for [`Self::new`].
    pub(in crate::pg) unsafe fn made<T>(memory: Memory<'m>, pointer: *mut T) -> Self {
        // SAFETY: as for this function.
        unsafe { Self::new(memory, pointer) }.expect("the server made no node")
    }

    /// # Safety
    /// `make` returns a node made of new allocations, and of parts that are valid during `'m`.
    pub(in crate::pg) unsafe fn build<T>(
        memory: Memory<'m>,
        make: impl FnOnce() -> *mut T,
    ) -> Self {
        // SAFETY: as for this function.
        unsafe { Self::made(memory, memory.within(make)) }
    }

    pub(in crate::pg) fn raw(self) -> *mut pg_sys::Node {
        self.pointer.as_ptr()
    }

    pub(in crate::pg) fn tag(self) -> NodeTag {
        // SAFETY: every node starts with its tag.
        unsafe { (*self.raw()).type_ }
    }

    pub(in crate::pg) unsafe fn cast<T>(self) -> &'m mut T {
        // SAFETY: the callers have checked the tag.
        unsafe { &mut *self.raw().cast() }
    }

    pub fn kind(self) -> Kind {
        use NodeTag::*;
        // SAFETY: see the type.
        unsafe {
            match self.tag() {
                T_Var => {
                    let var = self.cast::<pg_sys::Var>();
                    if var.varlevelsup == 0 {
                        Kind::Column {
                            relation: var.varno,
                            number: var.varattno,
                        }
                    } else {
                        Kind::Subquery
                    }
                }
                T_Const => Kind::Constant,
                T_Param
                    if self.cast::<pg_sys::Param>().paramkind
                        == pg_sys::ParamKind::PARAM_EXTERN =>
                {
                    Kind::Parameter
                }
                T_Param | T_SubLink | T_SubPlan | T_AlternativeSubPlan => Kind::Subquery,
                T_OpExpr => Kind::Operator(self.cast::<pg_sys::OpExpr>().opno),
                T_BoolExpr
                    if self.cast::<pg_sys::BoolExpr>().boolop == pg_sys::BoolExprType::NOT_EXPR =>
                {
                    Kind::Not
                }
                T_RelabelType => Kind::Relabel,
                T_CoerceViaIO => Kind::CastThroughText,
                T_CoerceToDomain => Kind::DomainCheck,
                T_SQLValueFunction => Kind::SessionValue,
                T_CurrentOfExpr => Kind::CursorPosition,
                T_CaseTestExpr => Kind::CaseOperand,
                // Written as SQL, an implicit cast of each element to a length would turn explicit and truncate.
                T_ArrayCoerceExpr
                    if Self::made(self.memory, self.cast::<pg_sys::ArrayCoerceExpr>().elemexpr)
                        .children()
                        .len()
                        > 2 =>
                {
                    Kind::Other
                }
                T_FuncExpr | T_DistinctExpr | T_NullIfExpr | T_ScalarArrayOpExpr | T_BoolExpr
                | T_ArrayCoerceExpr | T_CaseExpr | T_ArrayExpr | T_RowExpr | T_RowCompareExpr
                | T_CoalesceExpr | T_MinMaxExpr | T_NullTest | T_BooleanTest
                | T_SubscriptingRef | T_FieldSelect | T_FieldStore | T_CollateExpr => {
                    Kind::Computation
                }
                T_RangeTblEntry
                    if self.cast::<pg_sys::RangeTblEntry>().rtekind
                        == pg_sys::RTEKind::RTE_NAMEDTUPLESTORE =>
                {
                    Kind::Table
                }
                T_RangeTblEntry
                    if self.cast::<pg_sys::RangeTblEntry>().rtekind
                        == pg_sys::RTEKind::RTE_RELATION =>
                {
                    Kind::Table
                }
                _ => Kind::Other,
            }
        }
    }

    /// Whether the node supplies the [`Kind::CaseOperand`]s below it. An assignment to part of a
    /// value does so for those within it, and is itself given one unless it starts from a column.
    pub fn binds_case_operand(self) -> bool {
        // SAFETY: see the type.
        unsafe {
            let from_column =
                |whole| Self::made(self.memory, whole).tag() != NodeTag::T_CaseTestExpr;
            match self.tag() {
                NodeTag::T_ArrayCoerceExpr => true,
                NodeTag::T_CaseExpr => !self.cast::<pg_sys::CaseExpr>().arg.is_null(),
                NodeTag::T_FieldStore => from_column(self.cast::<pg_sys::FieldStore>().arg),
                NodeTag::T_SubscriptingRef => {
                    let it = self.cast::<pg_sys::SubscriptingRef>();
                    !it.refassgnexpr.is_null() && from_column(it.refexpr)
                }
                _ => false,
            }
        }
    }

    pub fn type_oid(self) -> Oid {
        // SAFETY: raises an error for a node that is no expression.
        unsafe { pg_sys::exprType(self.raw()) }
    }

    /// False for `record` and its like. A literal whose type was left open counts as text.
    pub fn has_fixed_type(self) -> bool {
        self.type_oid() == pg_sys::UNKNOWNOID || !catalog::is_pseudo_type(self.type_oid())
    }

    pub fn collation(self) -> Oid {
        // SAFETY: as above.
        unsafe { pg_sys::exprCollation(self.raw()) }
    }

    pub fn input_collation(self) -> Oid {
        // SAFETY: takes any node.
        unsafe { pg_sys::exprInputCollation(self.raw()) }
    }

    /// The functions that this node itself calls.
    pub fn functions(self) -> Vec<Function> {
        unsafe extern "C-unwind" fn add(function: Oid, all: *mut c_void) -> bool {
            // SAFETY: `all` is the vector below.
            unsafe { (*all.cast::<Vec<Function>>()).push(Function(function)) };
            false
        }
        let mut all: Vec<Function> = Vec::new();
        // SAFETY: takes any node.
        unsafe { pg_sys::check_functions_in_node(self.raw(), Some(add), (&raw mut all).cast()) };
        all
    }

    /// The nodes directly below, with lists flattened. A query's include its range table.
    pub fn children(self) -> Vec<Self> {
        unsafe extern "C-unwind" fn add(node: *mut pg_sys::Node, all: *mut c_void) -> bool {
            // SAFETY: `all` is the pair below. Nothing here can raise an error.
            unsafe {
                let (memory, found) = &mut *all.cast::<(Memory, Vec<Node>)>();
                found.extend(Node::new(*memory, node));
            }
            false
        }
        let mut all: (Memory, Vec<Self>) = (self.memory, Vec::new());
        let (node, context) = (self.raw(), (&raw mut all).cast());
        // SAFETY: each walker gets the kind of node that it takes.
        unsafe {
            match self.tag() {
                NodeTag::T_RangeTblEntry | NodeTag::T_Const | NodeTag::T_Var | NodeTag::T_Param => {
                    false
                }
                NodeTag::T_Query => {
                    let flags = pg_sys::QTW_EXAMINE_RTES_BEFORE as i32;
                    pg_sys::query_tree_walker(node.cast(), Some(add), context, flags)
                }
                _ => pg_sys::expression_tree_walker(node, Some(add), context),
            }
        };
        let is_list = |node: &Self| node.tag() == NodeTag::T_List;
        if !all.1.iter().any(is_list) {
            return all.1;
        }
        let flatten = |node: Self| match is_list(&node) {
            true => node.children(),
            false => vec![node],
        };
        all.1.into_iter().flat_map(flatten).collect()
    }

    /// Shows `visit` this node and all below it, parents first.
    pub fn walk(self, visit: &mut impl FnMut(Self)) {
        let mut pending = vec![self];
        while let Some(node) = pending.pop() {
            visit(node);
            pending.extend(node.children().into_iter().rev());
        }
    }

    /// A copy of this node, with `replace` of each operand.
    pub fn map_operands(self, replace: &mut dyn FnMut(Self) -> Self) -> Self {
        type Replace<'a, 'm> = (Memory<'m>, &'a mut dyn FnMut(Node<'m>) -> Node<'m>);
        unsafe extern "C-unwind" fn apply(
            node: *mut pg_sys::Node,
            replace: *mut c_void,
        ) -> *mut pg_sys::Node {
            // SAFETY: entered from the server, with the pair below.
            unsafe {
                guard(|| match Node::new((*replace.cast::<Replace>()).0, node) {
                    None => null_mut(),
                    Some(part) if matches!(part.tag(), NodeTag::T_List | NodeTag::T_CaseWhen) => {
                        compat::mutate(node, apply, replace)
                    }
                    Some(operand) => ((*replace.cast::<Replace>()).1)(operand).raw(),
                })
            }
        }
        // SAFETY: the mutator copies the node, and checks the depth of the stack.
        unsafe {
            if self.tag() == NodeTag::T_ArrayCoerceExpr {
                let copy = Self::build(self.memory, || pg_sys::copyObjectImpl(self.raw().cast()));
                let cast = copy.cast::<pg_sys::ArrayCoerceExpr>();
                cast.arg = replace(Self::made(self.memory, cast.arg)).raw().cast();
                return copy;
            }
            let mut replace: Replace = (self.memory, replace);
            Self::build(self.memory, || {
                compat::mutate(self.raw(), apply, (&raw mut replace).cast())
            })
        }
    }

    pub fn parameter(memory: Memory<'m>, number: usize, type_oid: Oid, collation: Oid) -> Self {
        // SAFETY: a new node of that tag.
        unsafe {
            let node = Self::build(memory, || make_node::<pg_sys::Param>(NodeTag::T_Param));
            let parameter = node.cast::<pg_sys::Param>();
            parameter.paramkind = pg_sys::ParamKind::PARAM_EXTERN;
            (
                parameter.paramid,
                parameter.paramtype,
                parameter.paramcollid,
            ) = (number as i32, type_oid, collation);
            (parameter.paramtypmod, parameter.location) = (-1, -1);
            node
        }
    }

    pub fn boolean(memory: Memory<'m>, value: bool) -> Self {
        // SAFETY: no pointers to get wrong.
        unsafe { Self::build(memory, || pg_sys::makeBoolConst(value, false)) }
    }

    pub fn collated(self, collation: Oid) -> Self {
        // SAFETY: a new node of that tag.
        unsafe {
            let node = Self::build(self.memory, || {
                make_node::<pg_sys::CollateExpr>(NodeTag::T_CollateExpr)
            });
            let collate = node.cast::<pg_sys::CollateExpr>();
            (collate.arg, collate.collOid, collate.location) = (self.raw().cast(), collation, -1);
            node
        }
    }

    /// A literal whose type the parser left open, as text.
    pub fn resolved(self) -> Self {
        if self.tag() != NodeTag::T_Const || self.type_oid() != pg_sys::UNKNOWNOID {
            return self;
        }
        let (context, form) = (
            pg_sys::CoercionContext::COERCION_IMPLICIT,
            pg_sys::CoercionForm::COERCE_IMPLICIT_CAST,
        );
        // SAFETY: a constant needs no parse state.
        unsafe {
            Self::build(self.memory, || {
                pg_sys::coerce_type(
                    null_mut(),
                    self.raw(),
                    pg_sys::UNKNOWNOID,
                    pg_sys::TEXTOID,
                    -1,
                    context,
                    form,
                    -1,
                )
            })
        }
    }

    /// `column = value` for a column of relation number `relation`, if its type has an `=` of its own.
    pub fn same_key(relation: i32, column: &Attribute, value: Self) -> Option<Self> {
        let (context, form) = (
            pg_sys::CoercionContext::COERCION_IMPLICIT,
            pg_sys::CoercionForm::COERCE_IMPLICIT_CAST,
        );
        // SAFETY: new nodes, over an operator whose default class takes the column's type.
        value.memory.within(|| unsafe {
            let known = &*pg_sys::lookup_type_cache(
                catalog::base_type(column.type_oid),
                pg_sys::TYPECACHE_EQ_OPR as i32,
            );
            let operand = |node: *mut pg_sys::Node| {
                pg_sys::coerce_type(
                    null_mut(),
                    node,
                    pg_sys::exprType(node),
                    known.btree_opintype,
                    -1,
                    context,
                    form,
                    -1,
                )
            };
            let var = pg_sys::makeVar(
                relation,
                column.number,
                column.type_oid,
                -1,
                column.collation,
                0,
            );
            (known.eq_opr != Oid::INVALID
                && known.btree_opintype != Oid::INVALID
                && (column.collation == catalog::type_collation(column.type_oid)))
            .then(|| {
                let (left, right) = (operand(var.cast()), operand(value.raw()));
                Self::made(
                    value.memory,
                    pg_sys::make_opclause(
                        known.eq_opr,
                        pg_sys::BOOLOID,
                        false,
                        left.cast(),
                        right.cast(),
                        Oid::INVALID,
                        column.collation,
                    ),
                )
                .simplified()
            })
        })
    }

    /// With constants folded and simple functions inlined.
    pub fn simplified(self) -> Self {
        // SAFETY: needs no planner state.
        unsafe {
            Self::build(self.memory, || {
                pg_sys::eval_const_expressions(null_mut(), self.raw())
            })
        }
    }

    /// The cost of evaluating it once, by which the planner orders conditions.
    pub fn cost(self) -> f64 {
        let mut cost = pg_sys::QualCost::default();
        // SAFETY: needs no planner state.
        unsafe { pg_sys::cost_qual_eval_node(&raw mut cost, self.raw(), null_mut()) };
        cost.per_tuple
    }

    pub(in crate::pg) fn list_of(nodes: &[Node]) -> *mut pg_sys::List {
        list_of(nodes.iter().map(|node| node.raw()))
    }
}
