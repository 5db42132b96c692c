//! One connection, with helpers that panic at the caller's line when SQL misbehaves.

use postgres::error::DbError;
use postgres::{Client, Config, NoTls, SimpleQueryMessage};
use std::cell::{RefCell, RefMut};
use std::io::Write;
use std::path::PathBuf;
use std::sync::mpsc::{Receiver, channel};

/// `text` as an SQL string constant.
pub fn literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

/// An error, warning or notice from the server. A field that it did not send is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Report {
    pub severity: String,
    /// The SQLSTATE; empty when the connection was lost.
    pub code: String,
    pub message: String,
    pub detail: String,
    pub hint: String,
    pub context: String,
}

impl Report {
    /// Whether the message, detail, hint or context holds `text`.
    pub fn mentions(&self, text: &str) -> bool {
        [&self.message, &self.detail, &self.hint, &self.context]
            .iter()
            .any(|field| field.contains(text))
    }
}

impl From<&DbError> for Report {
    fn from(error: &DbError) -> Self {
        Self {
            severity: error.severity().into(),
            code: error.code().code().into(),
            message: error.message().into(),
            detail: error.detail().unwrap_or_default().into(),
            hint: error.hint().unwrap_or_default().into(),
            context: error.where_().unwrap_or_default().into(),
        }
    }
}

pub struct Session {
    client: RefCell<Client>,
    notices: Receiver<Report>,
    server_log: PathBuf,
}

impl Session {
    pub(crate) fn open(config: &mut Config, server_log: PathBuf) -> Self {
        let (sender, notices) = channel();
        config.notice_callback(move |notice| {
            let _ = sender.send(Report::from(&notice));
        });
        let client = config.connect(NoTls).expect("the server accepts us");
        Self {
            client: RefCell::new(client),
            notices,
            server_log,
        }
    }

    /// The driver's client, for bound parameters, `COPY` and binary results.
    pub fn client(&self) -> RefMut<'_, Client> {
        self.client.borrow_mut()
    }

    fn send(&self, sql: &str) -> Result<Vec<SimpleQueryMessage>, Box<Report>> {
        let replies = self.client().simple_query(sql);
        replies.map_err(|error| self.report(&error))
    }

    fn report(&self, error: &postgres::Error) -> Box<Report> {
        Box::new(error.as_db_error().map_or_else(
            || Report {
                message: error.to_string(),
                detail: self.end_of_server_log(),
                ..Report::default()
            },
            Report::from,
        ))
    }

    /// Runs `COPY … FROM STDIN` with a little data.
    pub fn try_copy_in(&self, sql: &str, data: &str) -> Result<(), Box<Report>> {
        let mut client = self.client();
        let copied = client.copy_in(sql).and_then(|mut writer| {
            writer.write_all(data.as_bytes()).expect("it is buffered");
            writer.finish()
        });
        copied.map(drop).map_err(|error| self.report(&error))
    }

    fn end_of_server_log(&self) -> String {
        let log = std::fs::read(&self.server_log).unwrap_or_default();
        String::from_utf8_lossy(&log[log.len().saturating_sub(2000)..]).into_owned()
    }

    /// Runs statements, and returns the number of rows in the last one's command tag.
    pub fn try_run(&self, sql: &str) -> Result<u64, Box<Report>> {
        let count = self
            .send(sql)?
            .into_iter()
            .rev()
            .find_map(|reply| match reply {
                SimpleQueryMessage::CommandComplete(count) => Some(count),
                _ => None,
            });
        Ok(count.unwrap_or(0))
    }

    /// Like [`Self::try_run`], for statements that must succeed. Several statements in one call
    /// share a transaction, unless they say otherwise.
    #[track_caller]
    pub fn run(&self, sql: &str) -> u64 {
        succeeded(sql, self.try_run(sql))
    }

    /// Runs statements as one transaction with that label.
    #[track_caller]
    pub fn labelled(&self, label: &str, sql: &str) {
        let label = literal(label);
        self.run(&format!(
            "BEGIN; SET LOCAL upprov.label = {label}; {sql}; COMMIT"
        ));
    }

    /// Every row that the statements return, each value in its text form.
    pub fn try_cells(&self, sql: &str) -> Result<Vec<Vec<Option<String>>>, Box<Report>> {
        let rows = self.send(sql)?.into_iter().filter_map(|reply| match reply {
            SimpleQueryMessage::Row(row) => Some(
                (0..row.len())
                    .map(|i| row.get(i).map(String::from))
                    .collect(),
            ),
            _ => None,
        });
        Ok(rows.collect())
    }

    #[track_caller]
    pub fn cells(&self, sql: &str) -> Vec<Vec<Option<String>>> {
        succeeded(sql, self.try_cells(sql))
    }

    /// Every row as one line, such as `1|bike|NULL`.
    pub fn try_rows(&self, sql: &str) -> Result<Vec<String>, Box<Report>> {
        let line = |row: &Vec<Option<String>>| {
            let cells: Vec<&str> = row.iter().map(|c| c.as_deref().unwrap_or("NULL")).collect();
            cells.join("|")
        };
        Ok(self.try_cells(sql)?.iter().map(line).collect())
    }

    #[track_caller]
    pub fn rows(&self, sql: &str) -> Vec<String> {
        succeeded(sql, self.try_rows(sql))
    }

    /// The rows sorted as text, to compare results as bags.
    #[track_caller]
    pub fn bag(&self, sql: &str) -> Vec<String> {
        let mut rows = self.rows(sql);
        rows.sort();
        rows
    }

    /// The only row.
    #[track_caller]
    pub fn value(&self, sql: &str) -> String {
        let mut rows = self.rows(sql);
        assert_eq!(rows.len(), 1, "{sql}\nreturned {rows:?}, not one row");
        rows.remove(0)
    }

    /// The error that the statements must raise.
    #[track_caller]
    pub fn error(&self, sql: &str) -> Report {
        match self.try_rows(sql) {
            Ok(rows) => panic!("{sql}\nshould have failed, but returned {rows:?}"),
            Err(report) if report.code.is_empty() => panic!("{sql}\nlost the server: {report:#?}"),
            Err(report) => *report,
        }
    }

    /// Like [`Self::error`], and checks the SQLSTATE.
    #[track_caller]
    pub fn fails(&self, sql: &str, code: &str) -> Report {
        let report = self.error(sql);
        assert_eq!(report.code, code, "{sql}\nraised {report:#?}");
        report
    }

    /// Takes the notices and warnings that have come since they were last taken.
    pub fn notices(&self) -> Vec<Report> {
        self.notices.try_iter().collect()
    }

    /// Like [`Self::notices`], but discards all except warnings.
    pub fn warnings(&self) -> Vec<Report> {
        let mut reports = self.notices();
        reports.retain(|report| report.severity == "WARNING");
        reports
    }

    pub fn backend_pid(&self) -> String {
        self.value("SELECT pg_backend_pid()")
    }

    /// 15 for PostgreSQL 15.4.
    pub fn major_version(&self) -> u32 {
        let number: u32 = self
            .value("SHOW server_version_num")
            .parse()
            .expect("a number");
        number / 10_000
    }

    /// Polls until a query returns true.
    #[track_caller]
    pub fn wait_for(&self, sql: &str) {
        crate::wait_until(sql, || self.rows(sql) == ["t"]);
    }
}

#[track_caller]
fn succeeded<T>(sql: &str, result: Result<T, Box<Report>>) -> T {
    match result {
        Ok(value) => value,
        Err(report) => panic!("{sql}\nfailed: {report:#?}"),
    }
}
