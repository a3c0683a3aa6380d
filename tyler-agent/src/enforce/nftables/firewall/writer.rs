//! Carries repairs out, in an order that neither opens a port nor drops a member.

use std::path::PathBuf;
use std::time::Duration;

use tracing::debug;

use super::netlink::{Error, Netlink};
use super::ruleset::{Change, GatePart, HeldTable, IpVersion, Ownership, Set, Table, Transaction, find, in_table};
use super::{elements, gate, host, udp_peers};
use crate::system::clock;

/// The kernel clears a set of its ended ranges at most once a second.
const CLEARING_INTERVAL: Duration = Duration::from_millis(1050);

pub struct Writer {
    pub netlink: Netlink,
    /// How many transactions the kernel has taken.
    pub commits: u64,
    /// Holds what must outlive the gate, such as its UDP peers.
    pub state_dir: Option<PathBuf>,
}

/// How the gate is kept from `nft flush ruleset`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protection {
    Owned,
    /// The gate is a plain table, so that it outlives the agent, and an owned twin stands beside it.
    Twin,
    None,
}

impl Protection {
    fn of_gate(self) -> Ownership {
        if self == Self::Owned { Ownership::Persistent } else { Ownership::None }
    }
}

impl Writer {
    /// The best that this kernel offers, found by making and deleting a table in one transaction.
    pub fn best_protection(&mut self) -> Result<Protection, Error> {
        let probe = Table { name: "tyler_probe".into(), ..Table::gate() };
        for (ownership, protection) in
            [(Ownership::Persistent, Protection::Owned), (Ownership::Transient, Protection::Twin)]
        {
            match self.netlink.commit(&in_table(&probe, [Change::AddTable(ownership), Change::DeleteTable]), 0) {
                Err(Error::NoOwnership) => {}
                outcome => return outcome.map(|()| protection),
            }
        }
        Ok(Protection::None)
    }

    /// Corrects the gate and its twin.
    pub fn repair_gate(&mut self, wanted: &GatePart, held: &[HeldTable], protection: Protection) -> Result<(), Error> {
        let is_guarded = held.iter().any(HeldTable::is_guarding);
        let Some(repair) = gate::repair(wanted, find(held, &Table::gate()), protection.of_gate()) else {
            // One that an unfinished rebuild left is corrected in place, as deleting it could open the ports.
            let interim = find(held, &Table::interim()).filter(|interim| interim.is_guarding());
            match interim.and_then(|interim| gate::repair(wanted, Some(interim), Ownership::None)) {
                Some(repair) => self.apply(&Table::interim(), wanted, repair, true)?,
                None => self.build_interim(wanted, held, is_guarded)?,
            }
            return self.rebuild_behind_interim(wanted, protection);
        };
        self.apply(&Table::gate(), wanted, repair, is_guarded)?;
        let twin = find(held, &Table::twin());
        match (protection, gate::repair(wanted, twin, Ownership::Transient)) {
            (Protection::Twin, Some(repair)) => self.apply(&Table::twin(), wanted, repair, true)?,
            (Protection::Twin, None) => self.build(&Table::twin(), wanted, Ownership::Transient, true)?,
            _ if twin.is_some() => self.delete(&Table::twin())?,
            _ => {}
        }
        find(held, &Table::interim()).map_or(Ok(()), |interim| self.delete(&interim.table))
    }

    /// Makes the gate and its twin anew, whatever is there, while an interim copy guards the ports.
    pub fn replace_gate(&mut self, wanted: &GatePart, protection: Protection) -> Result<(), Error> {
        // This must work where the rules cannot be read, unless an interim copy may be all that guards.
        let has_interim = self.netlink.gate_handles()?.iter().any(|(table, _)| *table == Table::interim());
        let held = if has_interim { self.netlink.read_rules()? } else { Vec::new() };
        self.build_interim(wanted, &held, true)?;
        self.rebuild_behind_interim(wanted, protection)
    }

    /// Keeps the one that is there if the gate itself guards nothing.
    fn build_interim(&mut self, wanted: &GatePart, held: &[HeldTable], is_guarded: bool) -> Result<(), Error> {
        let guards = |table| find(held, &table).is_some_and(HeldTable::is_guarding);
        if guards(Table::interim()) && !guards(Table::gate()) {
            return Ok(());
        }
        self.build(&Table::interim(), wanted, Ownership::None, is_guarded)
    }

    fn rebuild_behind_interim(&mut self, wanted: &GatePart, protection: Protection) -> Result<(), Error> {
        self.build(&Table::gate(), wanted, protection.of_gate(), true)?;
        if protection == Protection::Twin {
            self.build(&Table::twin(), wanted, Ownership::Transient, true)?;
        } else {
            self.delete(&Table::twin())?;
        }
        self.delete(&Table::interim())
    }

    pub fn repair_host<'s>(
        &mut self,
        mut repair: host::Repair,
        wanted: impl Fn(&Table, &str) -> Option<&'s Set>,
    ) -> Result<(), Error> {
        self.commit(&repair.declare)?;
        self.commit_in_batches(&repair.fill)?;
        self.commit_or_refill(&mut repair.switch, wanted)
    }

    fn build(&mut self, table: &Table, wanted: &GatePart, ownership: Ownership, is_guarded: bool) -> Result<(), Error> {
        self.delete(table)?;
        gate::repair(wanted, None, ownership).map_or(Ok(()), |repair| self.apply(table, wanted, repair, is_guarded))
    }

    /// Adding it first makes this work whether or not it is there.
    fn delete(&mut self, table: &Table) -> Result<(), Error> {
        // Or a former member could answer a UDP service through the copy that stays. No failure holds back a repair.
        if let Err(error) = udp_peers::share(&mut self.netlink, table) {
            debug!("the UDP peers were not copied between the gate's tables: {error}");
        }
        self.commit(&in_table(table, [Change::AddTable(Ownership::None), Change::DeleteTable]))
    }

    fn apply(&mut self, table: &Table, wanted: &GatePart, repair: gate::Repair, is_guarded: bool) -> Result<(), Error> {
        let gate::Repair { declare, fill_first, fill_rest, mut switch, unused_peer_sets } = repair;
        let (fill_before, fill_after) = if is_guarded { (fill_rest, Vec::new()) } else { (Vec::new(), fill_rest) };
        self.commit(&in_table(table, declare))?;
        // Anyone may answer who is not in these sets, and open ports must not wait for a long file to fill them.
        let may_be_open = !unused_peer_sets.is_empty() && *table != Table::twin();
        let are_peers_late = may_be_open && self.state_dir.as_deref().is_some_and(udp_peers::are_many);
        let replies = are_peers_late.then(|| gate::defer_udp_replies(wanted, &mut switch));
        if replies.is_none() {
            self.restore_peers(table, &unused_peer_sets);
        }
        self.commit_in_batches(&in_table(table, fill_first.into_iter().chain(fill_before)))?;
        self.commit_or_refill(&mut in_table(table, switch), |_, name| wanted.sets.iter().find(|set| set.name == name))?;
        self.commit_in_batches(&in_table(table, fill_after))?;
        let Some(replies) = replies else { return Ok(()) };
        self.restore_peers(table, &unused_peer_sets);
        self.commit(&in_table(table, replies))
    }

    /// No failure holds back a repair.
    fn restore_peers(&mut self, table: &Table, sets: &[IpVersion]) {
        if let Some(directory) = self.state_dir.as_ref().filter(|_| !sets.is_empty())
            && let Err(error) = udp_peers::restore(&mut self.netlink, table, sets, directory)
        {
            debug!("the UDP peers are brought back after the rules: {error}");
        }
    }

    /// In one transaction, unless this process may not send one so large.
    pub fn commit(&mut self, transaction: &[(Table, Change)]) -> Result<(), Error> {
        match self.commit_whole(transaction) {
            Err(error) if error.is_too_large() => self.commit_in_batches(transaction),
            outcome => outcome,
        }
    }

    /// The kernel can report an overlap where a new range covers one that has ended and is not yet cleared away.
    /// Then the sets that `wanted` knows are emptied and filled, and `transaction` becomes what was committed.
    pub fn commit_or_refill<'s>(
        &mut self,
        transaction: &mut Transaction,
        wanted: impl Fn(&Table, &str) -> Option<&'s Set>,
    ) -> Result<(), Error> {
        match self.commit(transaction) {
            Err(error) if error.is_overlap() => debug!("filling sets anew: {error}"),
            outcome => return outcome,
        }
        let refilling = elements::refilling(transaction, &wanted);
        match self.commit_whole(&refilling) {
            // A refill in batches would drop every member.
            Err(error) if error.is_too_large() => {
                self.commit_after_clearing(&elements::rewriting_one(transaction, wanted), transaction)
            }
            outcome => outcome.map(|()| *transaction = refilling),
        }
    }

    /// A `harmless` commit to a set has the kernel clear its ended ranges away, unless it has just done so.
    fn commit_after_clearing(&mut self, harmless: &Transaction, transaction: &Transaction) -> Result<(), Error> {
        let mut attempt = || self.commit(harmless).and_then(|()| self.commit(transaction));
        match attempt() {
            Err(error) if error.is_overlap() => std::thread::sleep(CLEARING_INTERVAL),
            outcome => return outcome,
        }
        attempt()
    }

    fn commit_in_batches(&mut self, transaction: &[(Table, Change)]) -> Result<(), Error> {
        elements::commit_in_batches(transaction, |batch| self.commit_whole(batch))
    }

    fn commit_whole(&mut self, transaction: &[(Table, Change)]) -> Result<(), Error> {
        self.netlink.commit(transaction, clock::now_ms())?;
        self.commits += u64::from(!transaction.is_empty());
        Ok(())
    }
}
