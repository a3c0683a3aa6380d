//! The tables of counts. Like those of use, they are written outside the revision.
//!
//! Readings are written before the days and read after them, so whatever comes between loses counts and doubles none.

use super::Store;
use super::copy::clear;
use super::driver::{Statement, StoreError};
use super::usage::with_json;
use crate::access::counts::{AgentCount, CountRows, DayCount};

impl Store {
    pub fn load_counts(&mut self) -> Result<CountRows, StoreError> {
        Ok(CountRows { days: self.all("daily_counts")?, agents: self.all("agent_counts")? })
    }

    pub fn store_agent_counts(&mut self, rows: &[AgentCount]) -> Result<(), StoreError> {
        const PUT: &str = "INSERT OR REPLACE INTO agent_counts \
                           SELECT value ->> 'agent', value ->> 'connections', value ->> 'total', value ->> 'day', \
                           value ->> 'on_day', value ->> 'readings' FROM json_each(?)";
        self.driver.write(&[with_json(PUT, rows)])
    }

    /// In place of all the days that are stored. It also forgets revoked agents.
    pub fn store_daily_counts(&mut self, rows: &[DayCount]) -> Result<(), StoreError> {
        const PUT: &str = "INSERT INTO daily_counts \
                           SELECT value ->> 'day', value ->> 'sign_ins', value ->> 'turned_away' FROM json_each(?)";
        const FORGET: &str =
            "DELETE FROM agent_counts WHERE agent NOT IN (SELECT id FROM agents WHERE revoked_at IS NULL)";
        self.driver.write(&[clear("daily_counts"), with_json(PUT, rows), Statement::new(FORGET, [])])
    }
}
