//! Expressions read from SQL text, and evaluated by PostgreSQL.

use super::deparse::ASSIGNED;
use super::node::Kind;
use crate::pg::backend::error::guard;
use crate::pg::backend::memory::{OwnMemory, pointers};
use crate::pg::backend::quoting::c_string;
use crate::pg::backend::settings;
use crate::pg::backend::text::read_c_string;
use crate::pg::backend::value::{VARLENA, layout};
use crate::pg::{Memory, Node, Oid, Value, catalog};
use pgrx::pg_sys;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use std::cell::RefCell;
use std::ptr::null_mut;

unsafe extern "C-unwind" {
    fn transformAssignmentIndirection(
        state: *mut pg_sys::ParseState,
        whole: *mut pg_sys::Node,
        name: *const std::ffi::c_char,
        is_subscripting: bool,
        type_oid: Oid,
        modifier: i32,
        collation: Oid,
        path: *mut pg_sys::List,
        first: *mut pg_sys::ListCell,
        value: *mut pg_sys::Node,
        context: pg_sys::CoercionContext::Type,
        location: i32,
    ) -> *mut pg_sys::Node;
}

/// Gives the type and collation of `$n`, if there is such a parameter.
pub type ParameterTypes<'a> = &'a dyn Fn(usize) -> Option<(Oid, Oid)>;

/// An analysed expression, with its parameters numbered from 1.
pub struct Parsed<'m> {
    pub node: Node<'m>,
    /// The number in the text, and the type, of each parameter.
    pub(super) inputs: Vec<(usize, Oid)>,
}

struct Resolver<'a> {
    types: ParameterTypes<'a>,
    inputs: Vec<(usize, Oid)>,
}

unsafe extern "C-unwind" fn resolve(
    state: *mut pg_sys::ParseState,
    reference: *mut pg_sys::ParamRef,
) -> *mut pg_sys::Node {
    // SAFETY: entered from the parser, whose state holds the resolver of `parse`.
    unsafe {
        guard(|| {
            let resolver = &mut *(*state).p_ref_hook_state.cast::<Resolver>();
            let number = (*reference).number as usize;
            (resolver.types)(number).map_or(null_mut(), |(type_oid, collation)| {
                resolver.inputs.push((number, type_oid));
                Node::parameter(
                    Memory::current(),
                    resolver.inputs.len(),
                    type_oid,
                    collation,
                )
                .raw()
            })
        })
    }
}

/// # Safety
/// `raw` is an expression from the parser.
unsafe fn analyse(state: *mut pg_sys::ParseState, raw: *mut pg_sys::Node) -> *mut pg_sys::Node {
    // SAFETY: each cast follows a check of the tag.
    unsafe {
        let call =
            ((*raw).type_ == pg_sys::NodeTag::T_FuncCall).then(|| &*raw.cast::<pg_sys::FuncCall>());
        let assignment = call.filter(|call| {
            read_c_string(pg_sys::NameListToString(call.funcname)).as_deref() == Some(ASSIGNED)
        });
        match assignment
            .map(|call| Node::list(Memory::current(), call.args))
            .as_deref()
        {
            Some([target, value]) if target.tag() == pg_sys::NodeTag::T_A_Indirection => {
                pg_sys::check_stack_depth();
                let target = target.cast::<pg_sys::A_Indirection>();
                let (whole, value, path) = (
                    analyse(state, target.arg),
                    analyse(state, value.raw()),
                    target.indirection,
                );
                let (type_oid, collation) = (
                    catalog::base_type(pg_sys::exprType(whole)),
                    pg_sys::exprCollation(whole),
                );
                let context = pg_sys::CoercionContext::COERCION_ASSIGNMENT;
                let outer = std::mem::replace(
                    &mut (*state).p_expr_kind,
                    pg_sys::ParseExprKind::EXPR_KIND_UPDATE_TARGET,
                );
                let assign = || {
                    transformAssignmentIndirection(
                        state,
                        whole,
                        c"".as_ptr(),
                        false,
                        type_oid,
                        -1,
                        collation,
                        path,
                        (*path).elements,
                        value,
                        context,
                        -1,
                    )
                };
                let assigned = pg_guard_ffi_boundary(assign);
                (*state).p_expr_kind = outer;
                assigned
            }
            _ => pg_sys::transformExpr(
                state,
                raw,
                pg_sys::ParseExprKind::EXPR_KIND_EXECUTE_PARAMETER,
            ),
        }
    }
}

/// Raises the parser's error, if these statements have one.
pub fn check_syntax(sql: &str) {
    let parse = || {
        // SAFETY: the parser only reads the string, and its tree is freed unread.
        crate::pg::scratch(|_| unsafe {
            pg_sys::raw_parser(c_string(sql), pg_sys::RawParseMode::RAW_PARSE_DEFAULT);
        })
    };
    // The error's own position would be taken for one in the client's query.
    crate::pg::backend::error::reword(parse, |state, message| {
        crate::pg::Error::new(state, format!("the SQL does not parse: {message}"))
    });
}

/// Analyses `sql`. Nothing that it calls runs yet.
pub fn parse<'m>(memory: Memory<'m>, sql: &str, types: ParameterTypes) -> Parsed<'m> {
    let mut resolver = Resolver {
        types,
        inputs: Vec::new(),
    };
    // SAFETY: in this mode the parser returns one SELECT, whose first target is checked to exist.
    let node = settings::with_safe_search_path(|| {
        memory.within(|| unsafe {
            let statements =
                pg_sys::raw_parser(c_string(sql), pg_sys::RawParseMode::RAW_PARSE_PLPGSQL_EXPR);
            let select = pointers::<pg_sys::RawStmt>(statements)
                .next()
                .map(|raw| (*raw).stmt.cast::<pg_sys::SelectStmt>());
            let target = select
                .and_then(|select| pointers::<pg_sys::ResTarget>((*select).targetList).next());
            let state = pg_sys::make_parsestate(null_mut());
            (*state).p_paramref_hook = Some(resolve);
            (*state).p_ref_hook_state = (&raw mut resolver).cast();
            let raw = (*target.expect("an empty expression")).val;
            let node = analyse(state, raw);
            pg_sys::assign_expr_collations(state, node);
            pg_sys::free_parsestate(state);
            Node::new(memory, node).expect("an empty expression")
        })
    });
    Parsed {
        node,
        inputs: resolver.inputs,
    }
}

/// An expression ready to run.
pub struct Formula {
    state: *mut pg_sys::ExprState,
    context: *mut pg_sys::ExprContext,
    /// Borrowed while the parameter list holds their values.
    inputs: RefCell<Vec<(usize, Oid)>>,
    length: i16,
    _memory: OwnMemory,
}

impl<'m> Parsed<'m> {
    /// A call of `function`, whose argument `n` is parameter `n`, if it takes and returns these types.
    pub fn call(
        memory: Memory<'m>,
        function: catalog::Function,
        types: &[Oid],
        result: Oid,
    ) -> Option<Self> {
        let (mut declared, declared_result) = function.signature();
        let fits = |(actual, declared): (&Oid, &Oid)| {
            // SAFETY: a catalog look-up.
            *actual == *declared
                || catalog::base_type(*declared) == *declared
                    && unsafe { pg_sys::IsBinaryCoercible(*actual, *declared) }
        };
        if declared.len() != types.len()
            || !types.iter().zip(&declared).all(fits)
            || function.returns_set()
            || !function.is_plain()
        {
            return None;
        }
        // SAFETY: both arrays have `len` entries; the server raises an error if they are at odds.
        let returned = unsafe {
            pg_sys::enforce_generic_type_consistency(
                types.as_ptr(),
                declared.as_mut_ptr(),
                types.len() as i32,
                declared_result,
                false,
            )
        };
        let inputs: Vec<(usize, Oid)> = (1..).zip(types.iter().copied()).collect();
        let collation = catalog::type_collation(types[0]);
        let arguments: Vec<Node> = inputs
            .iter()
            .map(|(number, type_oid)| Node::parameter(memory, *number, *type_oid, collation))
            .collect();
        let form = pg_sys::CoercionForm::COERCE_EXPLICIT_CALL;
        // SAFETY: the types were matched with the function's above.
        let node = unsafe {
            Node::build(memory, || {
                pg_sys::makeFuncExpr(
                    function.0,
                    returned,
                    Node::list_of(&arguments),
                    catalog::type_collation(returned),
                    collation,
                    form,
                )
            })
        };
        (returned == result).then_some(Self { node, inputs })
    }

    /// One of its nodes, as an expression of its own.
    pub fn part(&self, node: Node<'m>) -> Self {
        let mut inputs = Vec::new();
        // SAFETY: only a copy is changed, and the cast follows a check of the kind.
        let node = unsafe {
            let copy = Node::build(node.memory, || pg_sys::copyObjectImpl(node.raw().cast()));
            copy.walk(&mut |own| {
                if own.kind() == Kind::Parameter {
                    let number = &mut own.cast::<pg_sys::Param>().paramid;
                    inputs.push(self.inputs[*number as usize - 1]);
                    *number = inputs.len() as i32;
                }
            });
            copy
        };
        Self { node, inputs }
    }

    /// Their numbers in the text.
    pub fn parameters(&self) -> impl Iterator<Item = usize> {
        self.inputs.iter().map(|(number, _)| *number)
    }

    /// The number in the text of the parameter that `node` is.
    pub fn number_of(&self, node: Node) -> Option<usize> {
        // SAFETY: the cast follows a check of the tag.
        let id = (node.tag() == pg_sys::NodeTag::T_Param)
            .then(|| unsafe { node.cast::<pg_sys::Param>().paramid })?;
        Some(self.inputs.get(usize::try_from(id - 1).ok()?)?.0)
    }

    /// Checks the caller's right to execute each function.
    pub fn compile(self) -> Formula {
        let memory = OwnMemory::new(c"upprov formula");
        // SAFETY: the parameter list has an entry of the right type for each parameter. The state
        // points into a copy of the tree.
        let (state, context) = memory.get().within(|| unsafe {
            let parameters = pg_sys::makeParamList(self.inputs.len() as i32);
            for (slot, (_, type_oid)) in (*parameters)
                .params
                .as_mut_slice(self.inputs.len())
                .iter_mut()
                .zip(&self.inputs)
            {
                (slot.ptype, slot.pflags) = (*type_oid, 0);
            }
            let context = pg_sys::CreateStandaloneExprContext();
            (*context).ecxt_param_list_info = parameters;
            let state = pg_sys::ExecInitExpr(
                pg_sys::expression_planner(pg_sys::copyObjectImpl(self.node.raw().cast()).cast()),
                null_mut(),
            );
            (state, context)
        });
        Formula {
            state,
            context,
            inputs: self.inputs.into(),
            length: layout(self.node.type_oid()).0,
            _memory: memory,
        }
    }
}

impl Formula {
    /// `input` gives the value of `$n`, which must be of the type given when parsing.
    pub fn evaluate<'m>(
        &'m self,
        memory: Memory<'m>,
        mut input: impl FnMut(usize) -> Value<'m>,
    ) -> Value<'m> {
        let inputs = self.inputs.borrow_mut();
        // SAFETY: the list was made with one entry for each input.
        unsafe {
            let slots = (*(*self.context).ecxt_param_list_info)
                .params
                .as_mut_slice(inputs.len());
            for (slot, (number, _)) in slots.iter_mut().zip(&*inputs) {
                let value = input(*number);
                (slot.value, slot.isnull) = (value.datum, value.null);
            }
            run(memory, self.state, self.context, self.length)
        }
    }
}

/// # Safety
/// `context` supplies all that `state` reads, and the result's type has `length`. The result can
/// point into either of them, so both are valid during `'m`.
pub(in crate::pg) unsafe fn run<'m>(
    memory: Memory<'m>,
    state: *mut pg_sys::ExprState,
    context: *mut pg_sys::ExprContext,
    length: i16,
) -> Value<'m> {
    let mut null = false;
    // SAFETY: as for this function. The result stays valid while others read it.
    memory.within(|| unsafe {
        let evaluate = (*state).evalfunc.expect("an expression that is not ready");
        let mut datum = pg_guard_ffi_boundary(|| evaluate(state, context, &raw mut null));
        if !null && length == VARLENA {
            datum = pg_sys::MakeExpandedObjectReadOnlyInternal(datum);
        }
        Value::new(datum, null, length)
    })
}
