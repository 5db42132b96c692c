//! All that one command has read, written and run so far.

use super::relations::{self, Role};
use super::session::Session;
use crate::history::buffer::{self, Statement};
use crate::history::context::{Access, CommandKind};
use crate::history::flow::{Source, Untracked};
use crate::history::{Part, TableId};
use crate::pg::Oid;
use crate::pg::backend::transaction::{self, Subtransaction};
use crate::pg::catalog::Function;
use crate::pg::hooks::plan::Scanned;
use crate::pg::hooks::restraint::Restraint;
use crate::statement::code::Code;
use crate::statement::objects::description::Object;
use crate::statement::{excluded, secrets};
use crate::table::TrackedTable;
use std::rc::Rc;

/// The first statement that a command ran on a tracked table, under one label.
#[derive(Clone, Copy)]
pub struct Write {
    pub table: TableId,
    pub relation: Oid,
    pub part: Part,
    pub first: u32,
    /// False while only partitions have come or gone, whose rows no code is given.
    pub shows_rows: bool,
    subtransaction: Subtransaction,
}

/// What a command was given beside its text and parameters.
pub enum Input {
    None,
    /// The rows that a `COPY` inserted stand for those that it was given.
    Inserted,
    /// A cell for each row that a `COPY` was given.
    Rows(Rc<TrackedTable>, Vec<u8>),
    TooLong,
    Unknown,
}

pub struct Footprint {
    pub kind: CommandKind,
    /// Whether the client sent it as a `DO` or a `CALL`, which unlike a query is meant to write.
    pub is_procedure: bool,
    /// A statement in a deeper one is inside an exception handler.
    pub subtransaction: Subtransaction,
    /// No statement of it has a lower number.
    pub first: u32,
    pub code: Code,
    pub runs_triggers: bool,
    pub sets_constraints: bool,
    pub reads: Vec<Source>,
    /// Whether it read something while it seemed unable to write, which was not noted.
    pub has_skipped_reads: bool,
    pub writes: Vec<Write>,
    pub untracked_writes: Vec<Rc<Untracked>>,
    /// Whether its statements are all there is to it: each is replayed row by row, and sets nothing off.
    pub is_plain: bool,
    /// Whether its last statement is replayed row by row, together with its `BEFORE` triggers.
    pub is_local_but_for_triggers: bool,
    pub has_committed: bool,
    /// Whether a statement of it takes its row from a cursor.
    pub uses_cursor: bool,
    /// Whether it is all the queries that rules made of a statement.
    pub spans_rules: bool,
    pub input: Input,
    /// As it was when the command began.
    pub session: Session,
    /// The functions and relations that it was seen to use.
    pub objects: Vec<Object>,
    /// How many of those are known to keep the values that they are handed.
    examined: usize,
    pub has_secret: bool,
}

impl Footprint {
    pub fn new(kind: CommandKind) -> Self {
        Self {
            kind,
            is_procedure: false,
            subtransaction: transaction::subtransaction(),
            first: buffer::statement_count() + 1,
            code: Code::default(),
            runs_triggers: false,
            sets_constraints: false,
            reads: Vec::new(),
            has_skipped_reads: false,
            writes: Vec::new(),
            untracked_writes: Vec::new(),
            is_plain: true,
            is_local_but_for_triggers: false,
            has_committed: false,
            uses_cursor: false,
            spans_rules: false,
            input: Input::None,
            session: Session::current(),
            objects: Vec::new(),
            examined: 0,
            has_secret: false,
        }
    }

    /// Whether what it reads could come to be stored.
    pub fn could_write(&self) -> bool {
        self.code.may_write
            || self.code.may_write_untracked
            || self.kind == CommandKind::Statement
            || !self.writes.is_empty()
            || !self.untracked_writes.is_empty()
    }

    /// Whether what it reads could make it fail, and its transaction with it.
    pub fn could_fail(&self) -> bool {
        self.code.raises || self.runs_triggers && self.code.runs
    }

    /// Whether what it reads is worth noting.
    pub fn has_consequences(&self) -> bool {
        self.could_write() || self.could_fail() || self.code.writes_settings
    }

    /// Whether a value could pass from one of its statements to another.
    pub fn passes_values(&self) -> bool {
        !self.reads.is_empty()
            || self.has_skipped_reads
            || self.code.counts_rows
            || self.code.catches_errors
            || self.code.reads_unseen
    }

    pub fn is_in_handler(&self) -> bool {
        transaction::subtransaction() > self.subtransaction
    }

    pub fn scan(&mut self, role: Role, scanned: &Scanned) {
        if !scanned.is_member {
            self.meet(Object::Relation(scanned.relation, Access::Read));
        }
        match role {
            Role::Tracked(tracked) => self.read(relations::scan_of(&tracked, scanned)),
            Role::Untracked(table, _) => self.read(Source::Untracked(Untracked::clone(&table))),
            Role::Unknown => self.read(Source::Unknown),
            Role::None | Role::Tools => {}
        }
    }

    /// What an undo's triggers write to a tracked table is muted or refused, in any world.
    pub fn add_code(&mut self, mut code: Code) {
        if Restraint::is_on() {
            code.may_write_untracked |= std::mem::take(&mut code.may_write);
        }
        self.code = self.code | code;
    }

    pub fn read(&mut self, source: Source) {
        source.add_to(&mut self.reads);
    }

    pub fn write_without_history(&mut self, role: Role) {
        match role {
            Role::Untracked(table, cascades) => {
                self.add_code(Code {
                    may_write: cascades,
                    ..Code::default()
                });
                if !self.untracked_writes.contains(&table) {
                    self.untracked_writes.push(table);
                }
            }
            Role::Tracked(_) | Role::Unknown | Role::None | Role::Tools => {}
        }
    }

    pub fn write(&mut self, statement: &Statement) {
        self.is_plain &= statement.shape.shape.is_plain();
        self.is_local_but_for_triggers = statement.shape.shape.but_for_triggers.is_some();
        self.uses_cursor |= statement.shape.shape.takes_unseen_value();
        self.has_secret |=
            statement.shape.shape.passes_secret || statement.shape.shape.reads_excluded;
        self.add_write(Write {
            table: statement.table,
            relation: statement.relation,
            part: statement.part,
            first: statement.number,
            shows_rows: statement.shape.shape.departure.is_none(),
            subtransaction: transaction::subtransaction(),
        });
    }

    /// Takes on the statements of a command that it ran, though not its reads.
    pub fn adopt(&mut self, child: &Self) {
        self.is_plain &= child.is_plain && child.reads.is_empty();
        self.has_secret |= child.has_secret;
        self.sets_constraints |= child.sets_constraints;
        child.objects.iter().for_each(|object| self.meet(*object));
        child.writes.iter().for_each(|write| self.add_write(*write));
    }

    fn add_write(&mut self, write: Write) {
        let is_known = |known: &&mut Write| (known.table, known.part) == (write.table, write.part);
        match self.writes.iter_mut().rev().find(is_known) {
            Some(known) => known.shows_rows |= write.shows_rows,
            None => self.writes.push(write),
        }
    }

    /// What it read stays: a handler may have kept the values.
    pub fn roll_back(&mut self, subtransaction: Subtransaction) {
        self.writes
            .retain(|write| write.subtransaction < subtransaction);
    }

    /// For a routine that goes on in the next transaction.
    pub fn carry_over(&mut self) {
        self.writes.clear();
        (self.first, self.is_plain, self.has_committed) = (1, true, true);
    }

    pub fn meet(&mut self, object: Object) {
        if !self.objects.iter().rev().any(|known| *known == object) {
            self.objects.push(object);
        }
    }

    /// Whether a value of the command's could reach pgcrypto or an excluded column.
    pub fn examine_for_secrets(&mut self) -> bool {
        let reaches_pgcrypto = |it| secrets::has_pgcrypto() && secrets::could_be_reached_from(it);
        let leads_there = |object: &Object| match *object {
            Object::Relation(_, Access::Read) | Object::Type(_) => false,
            Object::Relation(relation, access) => {
                reaches_pgcrypto(secrets::Object::Relation(relation))
                    || excluded::could_be_in_writes(relation, access)
            }
            Object::Function(function) => {
                reaches_pgcrypto(secrets::Object::Function(function))
                    || excluded::could_be_in_function(Function(function))
            }
        };
        if !self.has_secret && secrets::are_possible() {
            let new = &self.objects[std::mem::replace(&mut self.examined, self.objects.len())..];
            self.has_secret = new.iter().any(leads_there);
        }
        self.has_secret
    }
}
