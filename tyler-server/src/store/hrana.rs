//! Hrana's requests and replies, as JSON.

use std::fmt::Write;

use serde::Deserialize;
use serde_json::{Value as Json, json};

use super::driver::{Rows, Statement, StoreError, Value};

/// What became of one step of a batch.
pub enum Outcome {
    Done(Rows),
    Failed(String),
    Skipped,
}

pub fn query(query: &Statement) -> String {
    pipeline([step(query, Json::Null)])
}

/// The server carries on after an error, so each step runs only if the one before it succeeded.
pub fn transaction(batch: &[Statement]) -> String {
    let [enforce, begin, commit, rollback] =
        ["PRAGMA foreign_keys = ON", "BEGIN IMMEDIATE", "COMMIT", "ROLLBACK"].map(|sql| Statement::new(sql, []));
    let succeeded = |index: usize| json!({ "type": "ok", "step": index });
    let chain = [&begin].into_iter().chain(batch).chain([&commit]);
    let chain = chain.enumerate().map(|(before, statement)| step(statement, succeeded(before)));
    let undo = step(&rollback, json!({ "type": "not", "cond": succeeded(commit_step(batch.len())) }));
    pipeline([step(&enforce, Json::Null)].into_iter().chain(chain).chain([undo]))
}

fn commit_step(statements: usize) -> usize {
    statements + 2
}

/// Judges the reply to a [`transaction`] of so many statements.
pub fn committed(outcomes: Vec<Outcome>, statements: usize) -> Result<(), StoreError> {
    for (index, outcome) in outcomes.into_iter().enumerate() {
        match (outcome, index == commit_step(statements)) {
            (Outcome::Done(_), true) => return Ok(()),
            (Outcome::Done(_), false) => {}
            (Outcome::Failed(why), true) => return Err(StoreError::Unconfirmed(why)),
            (Outcome::Failed(why), false) => return Err(StoreError::Failed(why)),
            (Outcome::Skipped, _) => break,
        }
    }
    Err(StoreError::Unconfirmed("its reply says nothing of the commit".into()))
}

/// Written step by step, because a JSON tree of a large batch is many times the size of its text.
fn pipeline(steps: impl IntoIterator<Item = Json>) -> String {
    let mut body = String::from(r#"{"baton":null,"requests":[{"type":"batch","batch":{"steps":["#);
    for (index, step) in steps.into_iter().enumerate() {
        let _ = write!(body, "{}{step}", if index == 0 { "" } else { "," });
    }
    body + r#"]}},{"type":"close"}]}"#
}

fn step(statement: &Statement, condition: Json) -> Json {
    let argument = |value: &Value| match value {
        Value::Null => json!({ "type": "null" }),
        Value::Integer(number) => json!({ "type": "integer", "value": number.to_string() }),
        Value::Text(text) => json!({ "type": "text", "value": text }),
    };
    let arguments: Vec<Json> = statement.arguments.iter().map(argument).collect();
    json!({ "condition": condition, "stmt": { "sql": statement.sql, "args": arguments, "want_rows": true } })
}

#[derive(Deserialize)]
struct Reply {
    results: Vec<Answer>,
}

#[derive(Deserialize)]
struct Answer {
    response: Option<Response>,
    error: Option<ErrorBody>,
}

#[derive(Deserialize)]
struct Response {
    result: Option<Batch>,
}

#[derive(Deserialize)]
struct Batch {
    step_results: Vec<Option<Table>>,
    step_errors: Vec<Option<ErrorBody>>,
}

#[derive(Deserialize)]
struct ErrorBody {
    message: String,
}

#[derive(Deserialize)]
struct Table {
    cols: Vec<Column>,
    rows: Vec<Vec<Cell>>,
}

#[derive(Deserialize)]
struct Column {
    name: Option<String>,
}

/// The schema has no floats and no blobs.
#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "lowercase")]
enum Cell {
    Null,
    Integer { value: String },
    Text { value: String },
}

/// An error if the reply does not tell of the batch's steps.
pub fn outcomes(reply: &[u8]) -> Result<Vec<Outcome>, String> {
    let reply: Reply = serde_json::from_slice(reply).map_err(unreadable)?;
    let batch = match reply.results.into_iter().next() {
        Some(Answer { error: Some(complaint), .. }) => return Err(complaint.message),
        Some(Answer { response: Some(Response { result: Some(batch) }), .. }) => batch,
        _ => return Err(unreadable("no result")),
    };
    let outcome = |step: (Option<Table>, Option<ErrorBody>)| match step {
        (_, Some(complaint)) => Ok(Outcome::Failed(complaint.message)),
        (Some(table), None) => rows(table).map(Outcome::Done),
        (None, None) => Ok(Outcome::Skipped),
    };
    batch.step_results.into_iter().zip(batch.step_errors).map(outcome).collect()
}

fn rows(Table { cols, rows }: Table) -> Result<Rows, String> {
    let value = |cell| match cell {
        Cell::Null => Ok(Value::Null),
        Cell::Integer { value } => value.parse().map(Value::Integer).map_err(unreadable),
        Cell::Text { value } => Ok(Value::Text(value)),
    };
    Ok(Rows {
        columns: cols.into_iter().map(|column| column.name.unwrap_or_default()).collect(),
        rows: rows.into_iter().map(|row| row.into_iter().map(value).collect()).collect::<Result<_, _>>()?,
    })
}

fn unreadable(why: impl std::fmt::Display) -> String {
    format!("its reply is not a libSQL server's ({why}); check TURSO_URL")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_that_is_cut_short_or_says_nothing_confirms_nothing() {
        for reply in ["", "<html>", "{}", r#"{"results":[]}"#, r#"{"results":[{"type":"ok","response":{}}]}"#] {
            assert!(outcomes(reply.as_bytes()).is_err(), "{reply}");
        }
        let done = |steps| (0..steps).map(|_| Outcome::Done(Rows::default())).collect();
        assert!(matches!(committed(done(3), 1), Err(StoreError::Unconfirmed(_))));
        assert!(committed(done(4), 1).is_ok());
    }
}
