//! Runs a transaction command by command, and keeps what the client saw.

use crate::{Report, Session, literal};

/// What a client sees of one command: its rows as a bag and its row count, or its error.
pub(super) type Outcome = Result<(Vec<String>, u64), (String, String)>;

/// The outcome of each command and of `end`, and whether the transaction reached its end unharmed.
pub(super) fn transact(
    session: &Session,
    label: &str,
    commands: &[String],
    end: &str,
) -> (Vec<Outcome>, bool) {
    session.run(&format!(
        "BEGIN; SET LOCAL upprov.label = {}",
        literal(label)
    ));
    let mut outcomes: Vec<Outcome> = commands.iter().map(|sql| outcome(session, sql)).collect();
    let alive = outcomes.last().is_none_or(Result::is_ok);
    outcomes.push(outcome(session, end));
    let unharmed = alive && outcomes.last().is_some_and(Result::is_ok);
    (outcomes, unharmed)
}

fn outcome(session: &Session, sql: &str) -> Outcome {
    let replies = session.client().simple_query(sql).map_err(|error| {
        let error = error.as_db_error();
        let report = Report::from(error.unwrap_or_else(|| panic!("{sql}\nlost the server")));
        (report.code, report.message)
    })?;
    let (mut rows, mut count) = (Vec::new(), 0);
    for reply in replies {
        match reply {
            postgres::SimpleQueryMessage::Row(row) => {
                let cells: Vec<_> = (0..row.len()).map(|i| row.get(i)).collect();
                rows.push(format!("{cells:?}"));
            }
            postgres::SimpleQueryMessage::CommandComplete(tagged) => count = tagged,
            _ => {}
        }
    }
    rows.sort();
    Ok((rows, count))
}
