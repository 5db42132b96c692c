//! What an event trigger is called with.

use super::call::{Argument, Call, Returned};
use super::trigger::context;
use crate::pg::backend::text;
use crate::pg::{Memory, Node, Oid, Value};
use pgrx::pg_sys::{self, NodeTag};

/// The call of an event trigger.
pub struct Event<'c>(pub(super) &'c pg_sys::EventTriggerData);

/// What an event trigger returns.
pub struct Handled;

impl<'c> Argument<'c> for Event<'c> {
    const SQL_TYPE: Option<&'static str> = None;
    fn read(call: Call<'c>, _: usize) -> Self {
        Self(context(call, NodeTag::T_EventTriggerData))
    }
}

impl<'c> Returned<'c> for Handled {
    const SQL_TYPE: &'static str = "event_trigger";
    fn into_value(self, _: Memory<'c>) -> Value<'c> {
        Value::integer(0)
    }
}

/// The part of a DDL command that the catalogs no longer show afterwards.
pub enum Ddl {
    RenameColumn {
        relation: Oid,
        from: String,
        to: String,
    },
    /// A new type, or a new expression for a generated column.
    Retype {
        relation: Oid,
        column: String,
    },
    Attach {
        parent: Oid,
        partition: Oid,
    },
    Detach {
        parent: Oid,
        partition: Oid,
        concurrently: bool,
    },
    RenameTrigger {
        relation: Oid,
        from: String,
    },
    AddColumn(Oid),
    /// A table whose columns must all be in a type (`OF`), or in another table (`INHERIT`).
    MatchColumns(Oid),
    /// `trigger` is `None` for `ALL` and `USER`.
    SwitchTriggers {
        relation: Oid,
        trigger: Option<String>,
        on: bool,
    },
    RenameRelation {
        relation: Oid,
        to: String,
    },
    CreateTable,
    /// A rule `ON SELECT`, by which PostgreSQL 15 makes a view of an empty table.
    MakeView(Oid),
    DropTable(Oid),
    DropIndex(Oid),
    DropSchema(Oid),
    SetLogged(Oid, bool),
    RenameEnumValue {
        type_oid: Oid,
        from: String,
        to: String,
    },
}

/// Tells a command from every other that is running, or ran in an earlier statement of the client's.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct CommandKey {
    pub statement: i64,
    tree: usize,
}

/// The relation that has this name now, or an invalid OID. It takes no lock.
///
/// # Safety
/// `name` is part of a parse tree.
pub(super) unsafe fn find(name: *mut pg_sys::RangeVar) -> Oid {
    let (lock, flags) = (pg_sys::NoLock as i32, pg_sys::RVROption::RVR_MISSING_OK);
    // SAFETY: as for this function.
    unsafe { pg_sys::RangeVarGetRelidExtended(name, lock, flags, None, std::ptr::null_mut()) }
}

impl Event<'_> {
    pub fn command(&self) -> CommandKey {
        CommandKey {
            // SAFETY: no arguments to get wrong.
            statement: unsafe { pg_sys::GetCurrentStatementStartTimestamp() },
            tree: self.0.parsetree.addr(),
        }
    }

    fn tag(&self) -> Option<NodeTag> {
        // SAFETY: the parse tree is valid for the call.
        unsafe { Node::new(Memory::current(), self.0.parsetree) }.map(Node::tag)
    }

    pub fn may_subscribe(&self) -> bool {
        matches!(
            self.tag(),
            Some(NodeTag::T_CreateSubscriptionStmt | NodeTag::T_AlterSubscriptionStmt)
        )
    }

    /// Whether the command can change a table's columns, triggers, persistence or family.
    pub fn may_change_tables(&self) -> bool {
        use NodeTag::*;
        matches!(
            self.tag(),
            Some(
                T_AlterTableStmt
                    | T_RenameStmt
                    | T_AlterEnumStmt
                    | T_CreateStmt
                    | T_CreateForeignTableStmt
                    | T_CreateSchemaStmt
                    | T_CreateTrigStmt
            )
        )
    }

    /// Whether it can give a function, a view or a rule that is already there another meaning.
    pub fn replaces_code(&self) -> bool {
        // SAFETY: the parse tree is valid for the call, and each cast follows a check of the tag.
        unsafe {
            let tree = self.0.parsetree;
            match tree.as_ref().map(|node| node.type_) {
                Some(NodeTag::T_CreateFunctionStmt) => {
                    (*tree.cast::<pg_sys::CreateFunctionStmt>()).replace
                }
                Some(NodeTag::T_ViewStmt) => (*tree.cast::<pg_sys::ViewStmt>()).replace,
                tag => tag == Some(NodeTag::T_RuleStmt),
            }
        }
    }

    /// Whether it creates tables, or moves one to another schema.
    pub fn may_bring_tables(&self) -> bool {
        use NodeTag::*;
        matches!(
            self.tag(),
            Some(T_CreateStmt | T_CreateTableAsStmt | T_AlterObjectSchemaStmt)
        )
    }

    /// The old name and the new one.
    pub fn renamed_schema(&self) -> Option<(String, String)> {
        self.tag().filter(|tag| *tag == NodeTag::T_RenameStmt)?;
        // SAFETY: the parse tree is valid for the call, and the cast follows a check of the tag.
        unsafe {
            let rename = &*self.0.parsetree.cast::<pg_sys::RenameStmt>();
            let names =
                text::read_c_string(rename.subname).zip(text::read_c_string(rename.newname));
            names.filter(|_| rename.renameType == pg_sys::ObjectType::OBJECT_SCHEMA)
        }
    }

    pub fn may_drop_tables(&self) -> bool {
        matches!(
            self.tag(),
            Some(NodeTag::T_DropStmt | NodeTag::T_DropOwnedStmt)
        )
    }

    /// Whether it can drop a table that is neither named nor a partition of one that is.
    pub fn may_drop_unnamed_tables(&self) -> bool {
        if self.tag() != Some(NodeTag::T_DropStmt) {
            return self.may_drop_tables();
        }
        // SAFETY: the parse tree is valid for the call, and the cast follows a check of the tag.
        let drop = unsafe { &*self.0.parsetree.cast::<pg_sys::DropStmt>() };
        drop.behavior == pg_sys::DropBehavior::DROP_CASCADE
            || drop.removeType == pg_sys::ObjectType::OBJECT_EXTENSION
    }

    pub fn ddl(&self) -> Vec<Ddl> {
        use crate::pg::backend::memory::pointers;
        use pg_sys::AlterTableType as Alter;
        // SAFETY: the parse tree is valid for the call, and each cast follows a check of the tag.
        unsafe {
            let text = |pointer| text::read_c_string(pointer).unwrap_or_default();
            let Some(node) = Node::new(Memory::current(), self.0.parsetree) else {
                return Vec::new();
            };
            match node.tag() {
                NodeTag::T_RenameStmt => {
                    let rename = node.cast::<pg_sys::RenameStmt>();
                    let (from, to) = (text(rename.subname), text(rename.newname));
                    match rename.renameType {
                        pg_sys::ObjectType::OBJECT_COLUMN
                        | pg_sys::ObjectType::OBJECT_ATTRIBUTE => {
                            let relation = find(rename.relation);
                            vec![Ddl::RenameColumn { relation, from, to }]
                        }
                        pg_sys::ObjectType::OBJECT_INDEX | pg_sys::ObjectType::OBJECT_TABLE => {
                            vec![Ddl::RenameRelation {
                                relation: find(rename.relation),
                                to,
                            }]
                        }
                        pg_sys::ObjectType::OBJECT_TRIGGER => vec![Ddl::RenameTrigger {
                            relation: find(rename.relation),
                            from,
                        }],
                        _ => Vec::new(),
                    }
                }
                NodeTag::T_CreateStmt
                | NodeTag::T_CreateForeignTableStmt
                | NodeTag::T_CreateSchemaStmt => vec![Ddl::CreateTable],
                NodeTag::T_RuleStmt
                    if cfg!(feature = "pg15")
                        && node.cast::<pg_sys::RuleStmt>().event == pg_sys::CmdType::CMD_SELECT =>
                {
                    let name = node.cast::<pg_sys::RuleStmt>().relation;
                    vec![Ddl::MakeView(find(name))]
                }
                NodeTag::T_AlterEnumStmt
                    if !node.cast::<pg_sys::AlterEnumStmt>().oldVal.is_null() =>
                {
                    let alter = node.cast::<pg_sys::AlterEnumStmt>();
                    let name = pg_sys::makeTypeNameFromNameList(alter.typeName);
                    vec![Ddl::RenameEnumValue {
                        type_oid: pg_sys::typenameTypeId(std::ptr::null_mut(), name),
                        from: text(alter.oldVal),
                        to: text(alter.newVal),
                    }]
                }
                NodeTag::T_DropStmt => {
                    let drop = node.cast::<pg_sys::DropStmt>();
                    let kind = match drop.removeType {
                        pg_sys::ObjectType::OBJECT_TABLE => Ddl::DropTable,
                        pg_sys::ObjectType::OBJECT_INDEX => Ddl::DropIndex,
                        pg_sys::ObjectType::OBJECT_SCHEMA => {
                            return pointers::<pg_sys::String>(drop.objects)
                                .map(|name| pg_sys::get_namespace_oid((*name).sval, true))
                                .map(Ddl::DropSchema)
                                .collect();
                        }
                        _ => return Vec::new(),
                    };
                    pointers(drop.objects)
                        .map(|name| kind(find(pg_sys::makeRangeVarFromNameList(name))))
                        .collect()
                }
                NodeTag::T_AlterTableStmt => {
                    let alter = node.cast::<pg_sys::AlterTableStmt>();
                    let relation = find(alter.relation);
                    let partition = |command: &pg_sys::AlterTableCmd| {
                        find((*command.def.cast::<pg_sys::PartitionCmd>()).name)
                    };
                    let is_index = alter.objtype == pg_sys::ObjectType::OBJECT_INDEX;
                    let switch = |command: &pg_sys::AlterTableCmd, on| {
                        Some(Ddl::SwitchTriggers {
                            relation,
                            trigger: text::read_c_string(command.name),
                            on,
                        })
                    };
                    let read = |command: &pg_sys::AlterTableCmd| match command.subtype {
                        Alter::AT_AlterColumnType => Some(Ddl::Retype {
                            relation,
                            column: text(command.name),
                        }),
                        #[cfg(not(any(feature = "pg15", feature = "pg16")))]
                        Alter::AT_SetExpression => Some(Ddl::Retype {
                            relation,
                            column: text(command.name),
                        }),
                        Alter::AT_SetLogged => Some(Ddl::SetLogged(relation, true)),
                        Alter::AT_SetUnLogged => Some(Ddl::SetLogged(relation, false)),
                        Alter::AT_AddOf => Some(Ddl::MatchColumns(relation)),
                        Alter::AT_AddInherit => Some(Ddl::MatchColumns(find(command.def.cast()))),
                        Alter::AT_AddColumn => Some(Ddl::AddColumn(relation)),
                        Alter::AT_EnableTrig
                        | Alter::AT_EnableAlwaysTrig
                        | Alter::AT_EnableReplicaTrig
                        | Alter::AT_EnableTrigAll
                        | Alter::AT_EnableTrigUser => switch(command, true),
                        Alter::AT_DisableTrig
                        | Alter::AT_DisableTrigAll
                        | Alter::AT_DisableTrigUser => switch(command, false),
                        _ if is_index => None,
                        Alter::AT_AttachPartition => Some(Ddl::Attach {
                            parent: relation,
                            partition: partition(command),
                        }),
                        Alter::AT_DetachPartition => Some(Ddl::Detach {
                            parent: relation,
                            partition: partition(command),
                            concurrently: (*command.def.cast::<pg_sys::PartitionCmd>()).concurrent,
                        }),
                        Alter::AT_DetachPartitionFinalize => Some(Ddl::Detach {
                            parent: relation,
                            partition: partition(command),
                            concurrently: true,
                        }),
                        _ => None,
                    };
                    pointers::<pg_sys::AlterTableCmd>(alter.cmds)
                        .filter_map(|command| read(&*command))
                        .collect()
                }
                _ => Vec::new(),
            }
        }
    }
}
