//! A command's context, resolved against today's catalogs.

use super::renames::{Renamed, Renames};
use super::snapshot::HistorySnapshot;
use crate::history::context::{Access, CommandKind, Context, Identity, Kind, Used};
use crate::history::shape::ConstantType;
use crate::history::{TableId, corrupt};
use crate::pg::backend::quoting::quote_name;
use crate::pg::backend::transaction;
use crate::pg::catalog::codec::Codec;
use crate::pg::catalog::rows::{self, Index, oid};
use crate::pg::catalog::{self, Function};
use crate::pg::expr::node::Kind as NodeKind;
use crate::pg::overlay::Met;
use crate::pg::{Lock, Oid, Relation, scratch};
use crate::statement::objects::closure;
use crate::statement::objects::description::{Description, Object};
use crate::statement::objects::names::Names;
use crate::statement::terms::Terms;
use pgrx::pg_sys;
use rustc_hash::{FxHashMap, FxHashSet};
use std::cell::{OnceCell, RefCell};
use std::rc::Rc;

pub struct Environment {
    pub kind: CommandKind,
    pub role: Oid,
    pub session_role: Oid,
    pub settings: Vec<(String, String)>,
    /// Those of its parameters.
    pub(super) codecs: Vec<Codec>,
    objects: FxHashSet<Object>,
    fixed: Rc<FxHashSet<Object>>,
    renames: Renames,
}

type Outcome = Result<Rc<Environment>, Rc<str>>;

#[derive(Default)]
struct Cache {
    environments: RefCell<FxHashMap<i64, Outcome>>,
    fixed: OnceCell<Rc<FxHashSet<Object>>>,
    /// These two serve the contexts whose types all have their old names.
    names: Names,
    descriptions: RefCell<FxHashMap<Object, Option<Rc<Description>>>>,
}

impl Environment {
    /// An error is the end of a sentence that starts with "it". An omitted text is none.
    pub fn of(past: &HistorySnapshot, context: i64) -> Outcome {
        let cache = past.cache::<Cache>();
        if let Some(known) = cache.environments.borrow().get(&context) {
            return known.clone();
        }
        let definition = past.context(context).unwrap_or_else(|| corrupt());
        let outcome = Self::resolve(past, &cache, &definition);
        let outcome = outcome.map(Rc::new).map_err(Rc::from);
        (cache.environments.borrow_mut()).insert(context, outcome.clone());
        outcome
    }

    /// Whether it is known to be as it was. That holds of every sequence and built-in function, of
    /// the compiled or immutable functions of extensions, and of no catalog.
    pub fn admits(&self, met: Met) -> bool {
        self.knows(match met {
            Met::Function(function) if catalog::is_built_in(function) => return true,
            Met::Function(function) => Object::Function(function),
            Met::Relation(root) => Object::Relation(root, Access::Read),
            Met::Inserted(root) => Object::Relation(root, Access::Insert),
            Met::Updated(root) => Object::Relation(root, Access::Update),
            Met::Deleted(root) => Object::Relation(root, Access::Delete),
        })
    }

    fn knows(&self, object: Object) -> bool {
        self.objects.contains(&object) || self.fixed.contains(&object)
    }

    pub(super) fn rename(&self, statement: String) -> Result<String, String> {
        self.renames.apply(statement)
    }

    fn resolve(past: &HistorySnapshot, cache: &Cache, context: &Context) -> Result<Self, String> {
        let role = |name: &str| {
            rows::role_named(name).ok_or_else(|| format!("ran as role \"{name}\", which is gone"))
        };
        let (role, session_role) = (role(&context.role)?, role(&context.session_role)?);
        let (mut own_names, mut renames) = (Names::default(), Renames::default());
        let (mut all, mut types) = (Vec::new(), Vec::new());
        // Types come first, and the identities of functions hold their names.
        for used in &context.objects {
            let identity = &used.identity;
            let is_usual = own_names.former_types.is_empty();
            let names = if is_usual { &cache.names } else { &own_names };
            let object = find(past, names, identity).ok_or_else(|| gone(past, identity))?;
            let describe = || closure::describe(names, object).map(Rc::new);
            let today = match is_usual {
                true => cache
                    .descriptions
                    .borrow_mut()
                    .entry(object)
                    .or_insert_with(describe)
                    .clone(),
                false => describe(),
            };
            let today = today.ok_or_else(|| gone(past, identity))?;
            if let Object::Type(type_oid) = object {
                types.push((identity, type_oid));
                if (&today.identity.schema, &today.identity.name)
                    != (&identity.schema, &identity.name)
                {
                    let former = format!("{}.{}", identity.schema, identity.name);
                    own_names.former_types.insert(type_oid, former);
                    renames.types.push(identity.name.clone());
                }
            }
            if !is_as_it_was(used, &today) {
                return Err(format!(
                    "uses {}, which has changed since",
                    show(&today.identity)
                ));
            }
            match (object, identity.table) {
                (Object::Relation(relation, Access::Read), _) => {
                    renames.relations.push(Renamed::new(relation, used, &today))
                }
                (Object::Relation(_, Access::Defaults), Some(table)) => {
                    check_added_columns(past, table, used.width)?
                }
                _ => {}
            }
            all.push((object, today));
        }
        renames.check_code(&all)?;
        let codec = |parameter| parameter_codec(parameter, &types);
        Ok(Self {
            kind: context.kind,
            role,
            session_role,
            settings: context.settings.clone(),
            codecs: context
                .parameters
                .iter()
                .map(codec)
                .collect::<Result<_, _>>()?,
            objects: admitted(&context.objects, &all),
            fixed: Rc::clone(cache.fixed.get_or_init(|| Rc::new(fixed()))),
            renames,
        })
    }
}

fn find(past: &HistorySnapshot, names: &Names, identity: &Identity) -> Option<Object> {
    let table = identity.table.and_then(|table| past.table(table));
    let by_name = || {
        names
            .find(identity)
            .filter(|_| identity.schema != "pg_temp")
    };
    Some(match identity.kind {
        Kind::Relation(access) if identity.table.is_some() => {
            Object::Relation(table?.relation, access)
        }
        Kind::Relation(access) => Object::Relation(by_name()?, access),
        Kind::Function => Object::Function(by_name()?),
        Kind::Type => {
            let of_column = || {
                let tracked = past.tracked(table?.id);
                Some(
                    tracked
                        .fields
                        .get(identity.column?)?
                        .as_ref()?
                        .attribute
                        .type_oid,
                )
            };
            Object::Type(of_column().or_else(by_name)?)
        }
    })
}

fn show(identity: &Identity) -> String {
    let name = &identity.name;
    match identity.kind {
        Kind::Relation(_) => format!("relation \"{name}\""),
        Kind::Function => format!("function {name}()"),
        Kind::Type => format!("type {name}"),
    }
}

fn gone(past: &HistorySnapshot, identity: &Identity) -> String {
    let is_untracked = identity.table.is_some_and(|it| past.table(it).is_none());
    match show(identity) {
        object if identity.schema == "pg_temp" => format!("uses the temporary {object}"),
        object if is_untracked => format!("uses {object}, whose history is gone"),
        object => format!("uses {object}, which was dropped or renamed since"),
    }
}

/// An enum may have more labels by now.
fn is_as_it_was(used: &Used, today: &Description) -> bool {
    let mut labels = today.members.iter();
    today.digest(used.width) == used.digest
        && (used.identity.kind != Kind::Type
            || used.members.iter().all(|old| labels.any(|it| it == old)))
}

/// A row that is inserted again must get what the rows of that time got in each later column.
fn check_added_columns(past: &HistorySnapshot, table: TableId, width: usize) -> Result<(), String> {
    let tracked = past.tracked(table);
    let relation = Relation::open(tracked.relation, Lock::AlreadyHeld);
    for (column, field) in tracked
        .live_fields()
        .filter(|(column, it)| *column >= width && !it.is_excluded)
    {
        let attribute = &field.attribute;
        let is_filled = || {
            scratch(|memory| match relation.default_of(memory, attribute) {
                Some(default) if default.kind() != NodeKind::Constant => false,
                default => {
                    let value = default.and_then(|it| it.evaluate_alone().present());
                    let bytes = value.map(|it| field.codec.encode(it, <[u8]>::to_vec));
                    bytes == tracked.table.columns[column].fill
                        && (value.is_some() || !attribute.not_null)
                }
            })
        };
        let is_computed = attribute.is_stored_generated || attribute.is_virtual;
        if !is_computed && transaction::attempt(is_filled) != Some(true) {
            return Err(format!(
                "inserts into \"{}\", whose new column \"{}\" would not get the value that older rows got",
                relation.name(),
                attribute.name
            ));
        }
    }
    Ok(())
}

fn parameter_codec(parameter: &ConstantType, types: &[(&Identity, Oid)]) -> Result<Codec, String> {
    let is_it = |(it, _): &&(&Identity, Oid)| {
        parameter.name == format!("{}.{}", quote_name(&it.schema), quote_name(&it.name))
    };
    let by_name = || transaction::attempt(|| Codec::named(&parameter.name, parameter.encoding))?;
    let codec = match types.iter().find(is_it) {
        Some((_, type_oid)) => Codec::stored(*type_oid, parameter.encoding),
        None => by_name(),
    };
    codec.ok_or_else(|| format!("has a parameter of type {}, which is gone", parameter.name))
}

/// With what only later indexes, columns and keys bring in, unless dynamic SQL could name that too.
fn admitted(then: &[Used], today: &[(Object, Rc<Description>)]) -> FxHashSet<Object> {
    let mut all: FxHashSet<Object> = today.iter().map(|(object, _)| *object).collect();
    let mut bodies = today.iter().filter_map(|(_, it)| it.body.as_deref());
    if bodies.any(|body| Terms::of_body(body).has("execute")) {
        return all;
    }
    let read = |it| Object::Relation(catalog::partition_root(it), Access::Read);
    for (used, (_, own)) in then.iter().zip(today) {
        all.extend(own.watchers.iter().copied().map(read));
        for fact in &own.facts {
            if fact.text.is_empty() || fact.column.is_some_and(|it| it >= used.width) {
                all.extend(fact.uses.iter().filter_map(|object| match *object {
                    Object::Relation(relation, Access::Read) => Some(read(relation)),
                    Object::Relation(..) => None,
                    other => Some(other),
                }));
            }
        }
    }
    all
}

/// What no context lists: sequences, and the functions of extensions that cannot change.
fn fixed() -> FxHashSet<Object> {
    let sequences = Index(c"pg_sequence_seqrelid_index").all(["seqrelid"]);
    let members =
        Index(c"pg_depend_reference_index").rows(pg_sys::ExtensionRelationId, ["classid", "objid"]);
    let functions = (members.iter())
        .filter(|[class, _]| oid(class) == pg_sys::ProcedureRelationId)
        .map(|[_, function]| oid(function))
        .filter(|function| closure::is_fixed(Function(*function)));
    (sequences
        .iter()
        .map(|[it]| Object::Relation(oid(it), Access::Read)))
    .chain(functions.map(Object::Function))
    .collect()
}
