//! What a history is made of, and which of its transactions count in a world.

/// What a client sends inside a transaction.
#[derive(Clone, Debug)]
pub enum Command {
    Sql(String),
    /// `COPY … FROM STDIN` of `rows`, which are written as for `VALUES`.
    Copy {
        table: String,
        rows: String,
    },
    /// Commands after a savepoint, and a rollback to it. They may fail, and are in no world.
    RolledBack(Vec<Command>),
}

impl Command {
    /// The grammar writes a copy as `COPY t (1, 2, 3), (4, 5, 6)`.
    pub fn parse(sql: String) -> Self {
        match sql.strip_prefix("COPY ").and_then(|r| r.split_once(' ')) {
            Some((table, rows)) => Self::Copy {
                table: table.into(),
                rows: rows.into(),
            },
            None => Self::Sql(sql),
        }
    }

    /// What the oracle runs. No table that is copied to has a rule, so an `INSERT` does the same.
    pub fn for_replay(&self) -> Option<String> {
        match self {
            Self::Sql(sql) => Some(sql.clone()),
            Self::Copy { table, rows } => Some(format!("INSERT INTO {table} VALUES {rows}")),
            Self::RolledBack(_) => None,
        }
    }

    pub fn for_psql(&self) -> String {
        match self {
            Self::Sql(sql) => format!("{sql}; "),
            Self::Copy { table, rows } => {
                let (statement, data) = copy_in(table, rows);
                format!("{statement};\n{data}\\.\n")
            }
            Self::RolledBack(commands) => {
                let commands: String = commands.iter().map(Self::for_psql).collect();
                format!("SAVEPOINT back; {commands}ROLLBACK TO back; ")
            }
        }
    }
}

/// The statement, and the data that follows it.
pub fn copy_in(table: &str, rows: &str) -> (String, String) {
    let lines = rows.replace("), (", "\n").replace(['(', ')', ' '], "");
    (
        format!("COPY {table} (id, k, v) FROM STDIN (FORMAT csv, NULL 'NULL')"),
        lines + "\n",
    )
}

#[derive(Clone, Debug)]
pub struct Transaction {
    /// Runs just before it, in every world.
    pub prelude: Vec<String>,
    pub commands: Vec<Command>,
}

impl Transaction {
    pub fn for_replay(&self) -> String {
        let mut all = self.prelude.clone();
        all.extend(self.commands.iter().filter_map(Command::for_replay));
        all.join(";")
    }
}

#[derive(Clone, Debug)]
pub enum Action {
    Write(Transaction),
    /// A transaction that nothing switches off.
    Migrate(Transaction),
    /// Of these steps, and never forced: it is left out unless its what-if is right.
    Undo(Vec<usize>),
    /// Of all that came before this step.
    Forget(usize),
}

#[derive(Clone, Debug)]
pub struct Step {
    /// Unique in the script, and rising.
    pub number: usize,
    pub action: Action,
}

/// The transactions of `done` that happen without `off`. One is undone only if its undo happens.
pub fn happening<'a>(done: &[&'a Step], off: &[usize]) -> Vec<(usize, &'a Transaction)> {
    let (mut off, mut on) = (off.to_vec(), Vec::new());
    for step in done.iter().rev() {
        match &step.action {
            _ if off.contains(&step.number) => {}
            Action::Write(transaction) | Action::Migrate(transaction) => {
                on.push((step.number, transaction))
            }
            Action::Undo(undone) => off.extend(undone),
            Action::Forget(_) => {}
        }
    }
    on.reverse();
    on
}

/// Forgets what came before the first of these names, which are SQL constants.
pub fn forget_before(names: &str) -> String {
    format!(
        "SELECT prov_forget(relation, first - interval '1 microsecond') FROM prov_tables, \
         (SELECT min(committed_at) FROM prov_transactions WHERE name IN ({names})) kept (first) \
         WHERE first IS NOT NULL"
    )
}
