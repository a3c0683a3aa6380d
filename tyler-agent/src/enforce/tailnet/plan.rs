//! Decides, without side effects, which tags and attributes a device should have.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use tyler_spec::{Range, Verified, quoted};

use super::settings::{ATTRIBUTE, Mapping, TAG};

/// The end of a standing grant.
pub const NEVER: u64 = u64::MAX;
/// In the year 9999. Dates cannot be written much beyond it.
const LATEST_END: u64 = 253_400_000_000;
const TAILNET_RANGES: [(IpAddr, u8); 2] = [
    (IpAddr::V4(Ipv4Addr::new(100, 64, 0, 0)), 10),
    (IpAddr::V6(Ipv6Addr::new(0xfd7a, 0x115c, 0xa1e0, 0, 0, 0, 0, 0)), 48),
];

pub type Tags = BTreeSet<String>;
/// Tags or attributes, each with its end.
pub type Ends = BTreeMap<String, u64>;

#[derive(Clone, Debug, Default)]
pub struct Device {
    pub id: String,
    pub name: String,
    pub addresses: Vec<IpAddr>,
    pub tags: Tags,
    /// Shared in from another tailnet.
    pub is_external: bool,
}

/// What one snapshot asks of the tailnet.
#[derive(Default)]
pub struct Goal {
    pub version: Option<u64>,
    pub warnings: Vec<String>,
    managed: BTreeSet<String>,
    grants: BTreeMap<IpAddr, Ends>,
    blocked: Vec<Range>,
}

impl Goal {
    pub fn new(mappings: &[Mapping], snapshot: Option<&Verified>) -> Self {
        let mut goal =
            Self { managed: mappings.iter().map(|mapping| mapping.mark.clone()).collect(), ..Self::default() };
        let Some(snapshot) = snapshot else { return goal };
        goal.version = Some(snapshot.version());
        goal.blocked = Range::merged(snapshot.blocked().iter().copied());
        let tailnet = TAILNET_RANGES.map(|(address, prefix)| Range::around(address, prefix));
        for Mapping { list, mark } in mappings {
            let entries = snapshot.list(list.as_str()).iter();
            let (single, wide): (Vec<&tyler_spec::Entry>, Vec<_>) = entries
                .filter(|entry| tailnet.iter().any(|range| range.overlaps(entry.cidr)))
                .partition(|entry| entry.cidr.is_one_address());
            for entry in single {
                let end = entry.expires_at.map_or(NEVER, |end| end.min(LATEST_END));
                extend(goal.grants.entry(entry.cidr.first()).or_default(), mark, end);
            }
            goal.warnings.extend(wide.first().map(|entry| {
                format!("{} on the list {list} gives no device {mark}; grant single addresses instead", entry.cidr)
            }));
        }
        goal
    }

    pub fn has_attributes(&self) -> bool {
        self.managed.iter().any(|mark| mark.starts_with(ATTRIBUTE))
    }

    /// When the next of the grants that are live at `now` ends.
    pub fn next_end(&self, now: u64) -> Option<u64> {
        self.grants.values().flat_map(Ends::values).copied().filter(|end| (now + 1..NEVER).contains(end)).min()
    }

    /// The marks with this prefix that the device's live grants call for.
    fn granted(&self, device: &Device, prefix: &str, now: u64) -> Ends {
        let mut granted = Ends::new();
        if device.addresses.iter().all(|address| !Range::from(*address).overlaps_any(&self.blocked)) {
            let grants = device.addresses.iter().filter_map(|address| self.grants.get(address)).flatten();
            for (mark, end) in grants.filter(|(mark, end)| mark.starts_with(prefix) && **end > now) {
                extend(&mut granted, mark, *end);
            }
        }
        granted
    }

    pub fn tags(&self, device: &Device, now: u64) -> TagPlan {
        let name = quoted(&device.name);
        let granted: Tags = self.granted(device, TAG, now).into_keys().collect();
        if device.is_external {
            let warning = (!self.granted(device, "", now).is_empty())
                .then(|| format!("{name} is shared in from another tailnet and gets nothing; add it to this tailnet"));
            return TagPlan { kept: device.tags.clone(), all: device.tags.clone(), warning };
        }
        let stays = |tag: &&String| !self.managed.contains(*tag) || granted.contains(*tag);
        let mut kept: Tags = device.tags.iter().filter(stays).cloned().collect();
        if !kept.is_subset(&self.managed) {
            return TagPlan { all: &kept | &granted, kept, warning: None };
        }
        // With no other tag beside it, one that is given could never be taken back.
        let remedy = "give it a tag that Tyler does not manage";
        let warning = match device.tags.first() {
            None if granted.is_empty() => None,
            None => Some(format!(
                "{name} is untagged, and a tag would take it from its user; use TAILNET_ATTRIBUTES, or {remedy}"
            )),
            Some(last) if kept.is_empty() => {
                kept.insert(last.clone());
                Some(format!("{name} keeps {last} without a grant, because a last tag cannot be removed; {remedy}"))
            }
            Some(_) => Some(format!("{name} has only managed tags, so it gains none and will keep its last; {remedy}")),
        };
        TagPlan { all: kept.clone(), kept, warning }
    }

    /// `held` is what the device has now.
    pub fn attributes(&self, device: &Device, held: &Ends, now: u64) -> AttributePlan {
        let mut set = self.granted(device, ATTRIBUTE, now);
        let remove =
            held.keys().filter(|key| self.managed.contains(*key) && !set.contains_key(*key)).cloned().collect();
        set.retain(|key, end| held.get(key) != Some(end));
        AttributePlan { remove, set }
    }
}

fn extend(ends: &mut Ends, mark: &str, end: u64) {
    let latest = ends.entry(mark.into()).or_default();
    *latest = end.max(*latest);
}

/// Two steps, so that a tag which the API refuses cannot hold back a removal.
pub struct TagPlan {
    /// The device's tags after the removals.
    pub kept: Tags,
    /// And after the additions.
    pub all: Tags,
    pub warning: Option<String>,
}

#[derive(Debug, Default, PartialEq)]
pub struct AttributePlan {
    pub remove: Vec<String>,
    pub set: Ends,
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::verify::testing::{NOW, entry, seeded, snapshot};

    const ADDRESSES: [&str; 2] = ["100.64.0.1", "fd7a:115c:a1e0::1"];

    fn goal(a: &[tyler_spec::Entry], b: &[tyler_spec::Entry]) -> Goal {
        let mappings =
            ["a=tag:a", "b=tag:b", "a=custom:x", "b=custom:x", "gone=tag:c"].map(|text| text.parse().unwrap());
        Goal::new(&mappings, Some(&snapshot(&[("a", a), ("b", b)])))
    }

    fn device(tags: Tags) -> Device {
        Device { addresses: ADDRESSES.map(|text| text.parse().unwrap()).into(), tags, ..Device::default() }
    }

    fn entries() -> impl Strategy<Value = Vec<tyler_spec::Entry>> {
        let cidrs = prop::sample::select(vec![ADDRESSES[0], ADDRESSES[1], "100.64.0.2", "100.64.0.0/10"]);
        let ends = prop::sample::select(vec![None, Some(NOW), Some(NOW + 1), Some(NOW + 60)]);
        prop::collection::btree_map(cidrs, ends, 0..4)
            .prop_map(|ends| ends.into_iter().map(|(cidr, end)| entry(cidr, end)).collect())
    }

    fn last_live_end(entries: &[tyler_spec::Entry]) -> Option<u64> {
        let own = entries.iter().filter(|entry| ADDRESSES.iter().any(|text| entry.cidr == text.parse().unwrap()));
        own.map(|entry| entry.expires_at.unwrap_or(NEVER)).filter(|end| *end > NOW).max()
    }

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn tags_follow_live_grants_wherever_they_can_be_taken_back(
            a in entries(),
            b in entries(),
            tags in prop::collection::btree_set("tag:[abcxy]", 0..4),
        ) {
            let goal = goal(&a, &b);
            let plan = goal.tags(&device(tags.clone()), NOW);
            let unmanaged: Tags = tags.iter().filter(|tag| tag.ends_with(['x', 'y'])).cloned().collect();
            let lists = [("tag:a", &a), ("tag:b", &b)].into_iter();
            let granted: Tags = lists.filter_map(|(tag, list)| last_live_end(list).map(|_| tag.into())).collect();
            prop_assert_eq!(&plan.kept, &(&plan.all & &tags));
            prop_assert_eq!(plan.kept.is_empty(), tags.is_empty());
            if unmanaged.is_empty() {
                prop_assert!(plan.all.is_subset(&tags) && (plan.all.is_subset(&granted) || plan.all.len() == 1));
                prop_assert_eq!(plan.warning.is_none(), tags.is_empty() && granted.is_empty());
            } else {
                prop_assert_eq!(&plan.all, &(&unmanaged | &granted));
            }
            prop_assert_eq!(goal.tags(&device(plan.all.clone()), NOW).all, plan.all);
        }

        #[test]
        fn an_attribute_ends_with_the_last_grant_that_gives_it(a in entries(), b in entries()) {
            let held = Ends::from([("custom:x".into(), NOW + 60), ("custom:other".into(), NEVER)]);
            let mut expected = AttributePlan::default();
            match last_live_end(&a).max(last_live_end(&b)) {
                None => expected.remove.push("custom:x".into()),
                Some(end) => expected.set.extend((end != NOW + 60).then(|| ("custom:x".into(), end))),
            }
            prop_assert_eq!(goal(&a, &b).attributes(&device(Tags::new()), &held, NOW), expected);
        }
    }

    #[test]
    fn a_block_on_either_address_beats_a_grant() {
        let mut goal = goal(&[entry(ADDRESSES[0], None)], &[]);
        goal.blocked = vec![ADDRESSES[1].parse().unwrap()];
        assert_eq!(goal.tags(&device(["tag:a".into(), "tag:x".into()].into()), NOW).all, ["tag:x".into()].into());
    }
}
