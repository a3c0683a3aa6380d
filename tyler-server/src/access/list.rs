//! Lists: the named allowlists that grants go on and agents read.

use serde::{Deserialize, Serialize};
use tyler_spec::ListName;

use super::time::Seconds;
use super::{Edit, Refusal, State};

const MAX_LISTS: usize = 256;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct List {
    pub name: ListName,
    pub created_at: Seconds,
}

impl State {
    pub fn list(&self, name: &ListName) -> Result<&List, Refusal> {
        let unknown = || Refusal::NotFound(format!("there is no list {name}; `list add {name}` makes it"));
        self.lists.get(name).ok_or_else(unknown)
    }
}

impl Edit<'_> {
    pub fn add_list(&mut self, name: ListName) -> Result<List, Refusal> {
        if let Some(list) = self.state.lists.get(&name) {
            return Ok(list.clone());
        }
        if self.state.lists.len() >= MAX_LISTS {
            return Err(Refusal::Conflict(format!("there can be at most {MAX_LISTS} lists; remove one first")));
        }
        let list = List { name, created_at: self.now };
        self.put(list.clone());
        self.audit("list.added", &list.name, "");
        Ok(list)
    }

    /// Returns the number of grants that ended with the list.
    pub fn remove_list(&mut self, name: &ListName) -> Result<usize, Refusal> {
        let state = self.state;
        let list = state.list(name)?;
        if *name == ListName::default() {
            return Err(Refusal::Conflict("the list default cannot be removed; revoke its grants instead".into()));
        }
        if let Some(agent) = state.agents.values().find(|agent| agent.lists.contains(name)) {
            return Err(Refusal::Conflict(format!(
                "the agent {} reads {name}, and would close its ports to everyone; revoke that agent first",
                agent.name
            )));
        }
        let revoked = self.revoke_where(|grant| grant.list == *name);
        self.delete_all([list]);
        self.audit("list.removed", name, "");
        Ok(revoked)
    }
}
