//! Blocks as ranges, and keeping what they do to snapshots within the size that agents accept.

use std::collections::{BTreeSet, HashMap};
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;

use tyler_spec::{MAX_DOCUMENT_BYTES, Range};

use super::{Failure, Service};
use crate::access::grants::{Grants, Kind, USUAL_IPV6_PREFIX};
use crate::access::{Actor, Block, BlockTarget, Change, Edit, Effects, Grant, Id, Record, Refusal, State};
use crate::clock::now;
use crate::config::geo::{self, Countries};

/// Leaves room for list names, keys and signatures.
const MAX_RANGE_BYTES: usize = MAX_DOCUMENT_BYTES - (64 << 10);
const ENTRY: usize = r#"{"cidr":"","expires_at":9999999999},"#.len();

/// Every blocked range, merged. Versions share it until the blocks or the countries change.
#[derive(Default)]
pub(super) struct Blocked {
    pub ranges: Vec<Range>,
    bytes: usize,
}

impl Blocked {
    pub(super) fn of<'a>(targets: impl IntoIterator<Item = &'a BlockTarget>, countries: &Countries) -> Self {
        let mut ranges = Vec::new();
        for target in targets {
            let covered = countries.ranges(target);
            if covered.is_empty() {
                tracing::warn!("the block of {target} covers nothing, because GEOIP_DB gives no addresses for it");
            }
            ranges.extend_from_slice(&covered);
        }
        let ranges = Range::merged(ranges);
        let bytes = ranges.iter().map(|range| r#""","#.len() + longest_text(*range)).sum();
        Self { ranges, bytes }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.ranges.is_empty()
    }

    /// The most that these blocks, and what they leave of these grants, can take in a snapshot.
    /// Counting stops once it is past [`MAX_RANGE_BYTES`].
    fn bytes_with(&self, granted: impl IntoIterator<Item = Range>) -> usize {
        let mut bytes = self.bytes;
        for range in granted {
            if bytes > MAX_RANGE_BYTES {
                break;
            }
            range.cut(&self.ranges, &mut |part| bytes += ENTRY + longest_text(part));
        }
        bytes
    }

    /// No less than [`Self::bytes_with`] of all these, and it reads only the wide grants. None if a block could
    /// split another.
    fn quick_bound(&self, grants: &Grants, new: impl Iterator<Item = Range>) -> Option<usize> {
        let whole = ENTRY + longest_text(Range::from(IpAddr::V6(Ipv6Addr::UNSPECIFIED)));
        let wide = grants.of_kind(Kind::Wide).map(|grant| grant.cidr);
        let splits_only_wide = self.ranges.iter().all(|range| range.prefix() <= USUAL_IPV6_PREFIX);
        splits_only_wide.then(|| self.bytes_with(wide.chain(new)) + grants.len() * whole)
    }
}

fn longest_text(range: Range) -> usize {
    if range.is_ipv4() {
        return "255.255.255.255/32".len();
    }
    usize::from(range.prefix().div_ceil(16)) * "ffff:".len() + ":/128".len()
}

impl Service {
    /// The live grants that a block of `target` cuts, in whole or in part.
    pub fn grants_cut_by(&self, state: &State, target: &BlockTarget) -> Vec<Grant> {
        let (countries, now) = (self.settings.geo.countries(), now());
        let covered = countries.ranges(target);
        let is_cut = |grant: &&Grant| grant.admits(now) && grant.cidr.overlaps_any(&covered);
        state.grants.values().filter(is_cut).cloned().collect()
    }

    pub async fn add_block(
        self: &Arc<Self>,
        actor: Actor,
        target: BlockTarget,
        label: String,
    ) -> Result<Block, Failure> {
        self.check_country(&target)?;
        self.change(actor, move |edit| edit.add_block(target, &label)).await
    }

    pub fn check_country(&self, target: &BlockTarget) -> Result<(), Refusal> {
        let geo = &self.settings.geo;
        if !geo.countries().ranges(target).is_empty() {
            return Ok(());
        }
        Err(match geo.fault() {
            Some(fault) => Refusal::Conflict(format!("{fault}; to block a country, name a MaxMind database there")),
            None => Refusal::NotFound(format!("GEOIP_DB knows no country {target}; give an ISO code, like GB or SE")),
        })
    }

    /// Reads `GEOIP_DB` again. A bad file leaves the countries as they were.
    pub async fn reload_countries(self: &Arc<Self>) {
        let Some(file) = self.settings.geo.file.clone() else { return };
        let reloaded = async {
            let countries = tokio::task::spawn_blocking(move || geo::read(&file)).await?.map_err(anyhow::Error::msg)?;
            anyhow::Ok(self.use_countries(countries).await?)
        };
        match reloaded.await {
            Ok(()) => tracing::info!("reloaded GEOIP_DB"),
            Err(error) => tracing::error!("{error}; the countries stay as they were"),
        }
    }

    /// Moves country blocks on to a newer database, unless snapshots would grow too large.
    async fn use_countries(self: &Arc<Self>, countries: Arc<Countries>) -> Result<(), Failure> {
        self.as_writer(move |service, writer| {
            let blocked = Blocked::of(service.state().blocks.keys(), &countries);
            check_room(&blocked, granted(&service.state()))?;
            service.settings.geo.replace(countries);
            writer.blocked = Arc::new(blocked);
            // The blocks have moved whether or not the database takes the new version.
            if service.write(writer, Actor::server(), true, |_| Ok(())).is_err() {
                service.announce(writer, service.next_version(writer));
            }
            Ok(())
        })
        .await
    }

    pub(super) fn effects_of(&self, edit: &Edit) -> Effects {
        let snapshots = self.snapshots();
        let (before, after) = (snapshots.blocked(), self.blocked_anew(edit.state, edit.changes()));
        edit.effects(&before.ranges, &after.as_ref().unwrap_or(before).ranges)
    }

    /// None if the changes leave the blocks alone.
    fn blocked_anew(&self, state: &State, changes: &[Change]) -> Option<Blocked> {
        let mut targets: Option<BTreeSet<&BlockTarget>> = None;
        for change in changes {
            let before = || state.blocks.keys().collect();
            match change {
                Change::Put(Record::Block(block)) => _ = targets.get_or_insert_with(before).insert(&block.target),
                Change::Delete(Record::Block(block)) => _ = targets.get_or_insert_with(before).remove(&block.target),
                _ => {}
            }
        }
        targets.map(|targets| Blocked::of(targets, &self.settings.geo.countries()))
    }

    /// What is blocked once these changes are made. Blocks split grants, so either can make a snapshot too large.
    pub(super) fn blocked_after(
        &self,
        state: &State,
        changes: &[Change],
        held: &Arc<Blocked>,
    ) -> Result<Arc<Blocked>, Refusal> {
        let mut new_ranges: HashMap<Id, Range> = HashMap::new();
        for change in changes.iter().filter(|_| !held.is_empty()) {
            if let Change::Put(Record::Grant(grant)) = change
                && state.grants.get(&grant.id).is_none_or(|old| old.cidr != grant.cidr)
            {
                new_ranges.insert(grant.id, grant.cidr);
            }
        }
        let anew = self.blocked_anew(state, changes);
        if anew.is_none() && new_ranges.is_empty() {
            return Ok(held.clone());
        }
        let blocked = anew.map_or_else(|| held.clone(), Arc::new);
        if blocked.quick_bound(&state.grants, new_ranges.values().copied()).is_some_and(|most| most <= MAX_RANGE_BYTES)
        {
            return Ok(blocked);
        }
        let kept = state.grants.values().filter(|grant| !new_ranges.contains_key(&grant.id)).map(|grant| grant.cidr);
        let room = check_room(&blocked, kept.chain(new_ranges.values().copied()));
        // From a state that is too large already, removing blocks is the way out.
        let removes_a_block = changes.iter().any(|change| matches!(change, Change::Delete(Record::Block(_))));
        if !(removes_a_block && check_room(held, granted(state)).is_err()) {
            room?;
        }
        Ok(blocked)
    }
}

/// Requests that wait count too, so that approving one needs no more room.
pub(super) fn granted(state: &State) -> impl Iterator<Item = Range> {
    state.grants.values().map(|grant| grant.cidr)
}

/// With nothing blocked, the limit on grants is enough.
pub(super) fn check_room(blocked: &Blocked, granted: impl Iterator<Item = Range>) -> Result<(), Refusal> {
    if blocked.is_empty() || blocked.bytes_with(granted) <= MAX_RANGE_BYTES {
        return Ok(());
    }
    Err(Refusal::Conflict(format!(
        "the blocks, and the parts they cut grants into, could push a snapshot past the {} MiB that agents accept; \
         remove a block or revoke a wide grant",
        MAX_DOCUMENT_BYTES >> 20
    )))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::access::testing::{World, new_range};

    /// Near enough to one another that blocks split grants.
    fn any_ranges(most: usize) -> impl Strategy<Value = Vec<Range>> {
        let ipv4 = (0..16u8, 28..=32u8).prop_map(|(last, prefix)| Range::around([10, 0, 0, last].into(), prefix));
        let ipv6 = (0..16u16, prop_oneof![9 => 60..=65u8, 1 => Just(128)])
            .prop_map(|(net, prefix)| Range::around([0x2001, 0xdb8, 0, net, 0, 0, 0, 1].into(), prefix));
        prop::collection::vec(prop_oneof![ipv4, ipv6], 0..most)
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn the_quick_bound_is_never_below_the_count(blocks in any_ranges(4), held in any_ranges(4), new in any_ranges(3)) {
            let (mut world, blocked) = (World::new(), Blocked { ranges: Range::merged(blocks), ..Blocked::default() });
            world.run(|edit| edit.add_ranges(held.iter().map(|it| new_range(&it.to_string(), None)).collect())).unwrap();
            let count = blocked.bytes_with(granted(&world.state).chain(new.iter().copied()));
            assert!(blocked.quick_bound(&world.state.grants, new.into_iter()).is_none_or(|most| most >= count));
        }
    }
}
