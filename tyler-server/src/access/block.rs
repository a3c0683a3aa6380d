//! Blocks: ranges and countries that no grant can admit.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use tyler_spec::{Range, quoted};

use super::time::Seconds;
use super::{Edit, MAX_LABEL, Refusal, typed_text};

const MAX_BLOCKS: usize = 10_000;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Block {
    pub target: BlockTarget,
    pub label: String,
    pub created_at: Seconds,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum BlockTarget {
    /// A two-letter code, in upper case.
    Country(String),
    Range(Range),
}

impl BlockTarget {
    pub fn range(&self) -> Option<Range> {
        match self {
            Self::Country(_) => None,
            Self::Range(range) => Some(*range),
        }
    }
}

impl FromStr for BlockTarget {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if text.contains(['.', ':']) {
            text.parse().map(Self::Range).map_err(|invalid| invalid.to_string())
        } else if text.len() == 2 && text.bytes().all(|mail| mail.is_ascii_alphabetic()) {
            Ok(Self::Country(text.to_ascii_uppercase()))
        } else {
            Err(format!(
                "{} is not an address, range or country code; write it like 203.0.113.47, 203.0.113.0/24 or SE",
                quoted(text)
            ))
        }
    }
}

impl fmt::Display for BlockTarget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Country(code) => code.fmt(f),
            Self::Range(range) => range.fmt(f),
        }
    }
}

impl TryFrom<String> for BlockTarget {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<BlockTarget> for String {
    fn from(target: BlockTarget) -> Self {
        target.to_string()
    }
}

fn too_many() -> Refusal {
    Refusal::Conflict(format!("there can be at most {MAX_BLOCKS} blocks; remove some first, or add fewer"))
}

impl Edit<'_> {
    /// Blocking again changes only the label, if one is given.
    pub fn add_block(&mut self, target: BlockTarget, label: &str) -> Result<Block, Refusal> {
        let label = typed_text("label", label, MAX_LABEL)?;
        if matches!(target, BlockTarget::Range(range) if range.prefix() == 0) {
            return Err(Refusal::Invalid(format!("{target} would shut everyone out; give a narrower range")));
        }
        let (action, block) = match self.state.blocks.get(&target) {
            Some(held) if label.is_empty() || label == held.label => return Ok(held.clone()),
            Some(held) => ("block.labelled", Block { label, ..held.clone() }),
            None if self.state.blocks.len() >= MAX_BLOCKS => return Err(too_many()),
            None => ("block.added", Block { target, label, created_at: self.now }),
        };
        self.put(block.clone());
        self.audit(action, &block.target, &block.label);
        Ok(block)
    }

    /// Each with its label. Returns how many are new.
    pub fn add_blocks(&mut self, blocks: BTreeMap<BlockTarget, String>) -> Result<usize, Refusal> {
        let new = blocks.keys().filter(|target| !self.state.blocks.contains_key(target)).count();
        if self.state.blocks.len() + new > MAX_BLOCKS {
            return Err(too_many());
        }
        blocks.into_iter().try_for_each(|(target, label)| self.add_block(target, &label).map(drop))?;
        Ok(new)
    }

    pub fn remove_block(&mut self, target: &BlockTarget) -> Result<Block, Refusal> {
        let unknown = || Refusal::NotFound(format!("no block is exactly {target}; `block list` shows the blocks"));
        let block = self.state.blocks.get(target).ok_or_else(unknown)?;
        self.delete_all([block]);
        self.audit("block.removed", target, &block.label);
        Ok(block.clone())
    }
}
