//! What the store asks of a database. All SQL lives above this line.

#[derive(Debug, Clone, PartialEq)]
pub enum Value {
    Null,
    Integer(i64),
    Text(String),
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::Text(text.to_owned())
    }
}

impl From<u64> for Value {
    fn from(number: u64) -> Self {
        Self::Integer(i64::try_from(number).unwrap_or(i64::MAX))
    }
}

#[derive(Debug, Clone)]
pub struct Statement {
    pub sql: String,
    pub arguments: Vec<Value>,
}

impl Statement {
    pub fn new(sql: impl Into<String>, arguments: impl IntoIterator<Item = Value>) -> Self {
        Self { sql: sql.into(), arguments: arguments.into_iter().collect() }
    }
}

#[derive(Debug, Default)]
pub struct Rows {
    pub columns: Vec<String>,
    pub rows: Vec<Vec<Value>>,
}

#[derive(Debug, Clone, thiserror::Error)]
pub enum StoreError {
    /// Nothing was written.
    #[error("the database failed: {0}")]
    Failed(String),
    /// Nothing was written.
    #[error("the disk is full")]
    Full,
    /// The write may have happened, so memory can no longer be trusted.
    #[error("the database did not confirm the change: {0}")]
    Unconfirmed(String),
    /// Nothing was written, because memory no longer matches the database.
    #[error("another process changed the database meanwhile")]
    Outdated,
    #[error("{0}")]
    Unusable(String),
}

/// Calls block, and are made off the async runtime's threads.
pub trait Driver: Send {
    /// Runs all the statements and makes them durable, or runs none.
    fn write(&mut self, batch: &[Statement]) -> Result<(), StoreError>;

    /// Likewise, for a batch that is too large to hold.
    fn write_each(&mut self, batch: &mut dyn Iterator<Item = Result<Statement, StoreError>>) -> Result<(), StoreError> {
        self.write(&batch.collect::<Result<Vec<_>, _>>()?)
    }

    fn read(&mut self, query: &Statement) -> Result<Rows, StoreError>;

    /// A second connection, whose reads hold up no others.
    fn another(&self) -> Result<Box<dyn Driver>, StoreError>;

    /// From now on this connection sees the database as it is at its next read, if the driver can do that.
    fn freeze(&mut self) -> Result<(), StoreError> {
        Ok(())
    }

    /// Makes room for the next change.
    fn shrink(&mut self) {}

    /// What the engine's own check finds wrong.
    fn damage(&mut self) -> Result<Option<String>, StoreError> {
        Ok(None)
    }

    /// The most rows that one read should ask for.
    fn rows_per_reply(&self) -> usize {
        50_000
    }

    /// Readies a database that is known to be Tyler's own for writing.
    fn prepare(&mut self) -> Result<(), StoreError> {
        Ok(())
    }
}
