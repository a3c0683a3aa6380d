//! One count of dropped packets that only rises, out of the kernel's counters, which come and go with their tables.

use std::collections::BTreeMap;

/// Packets by the handles of the table and of the counter, which the kernel never gives out twice.
pub type Readings = BTreeMap<(u64, u64), u64>;

#[derive(Default)]
pub struct DropCount {
    last: Readings,
    total: u64,
}

impl DropCount {
    /// A counter counts from its first reading on. What it held by then may have been reported by an earlier agent, or
    /// have come from a saved ruleset.
    pub fn follow(&mut self, readings: Readings) {
        for (counter, &packets) in &readings {
            // One that fell has been reset.
            let new = self.last.get(counter).map_or(0, |&last| packets.checked_sub(last).unwrap_or(packets));
            self.total = self.total.saturating_add(new);
        }
        self.last = readings;
    }

    pub fn total(&self) -> u64 {
        self.total
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_a_known_counter_gains_is_counted() {
        let mut count = DropCount::default();
        let mut total_after = |readings: &[((u64, u64), u64)]| {
            count.follow(readings.iter().copied().collect());
            count.total()
        };
        assert_eq!(total_after(&[((1, 1), 9000), ((2, 1), 50)]), 0, "left by an earlier agent");
        assert_eq!(total_after(&[((1, 1), 9005), ((2, 1), 52)]), 7, "the gate and its twin");
        assert_eq!(total_after(&[((1, 1), 3)]), 10, "reset");
        assert_eq!(total_after(&[((3, 1), 70_000)]), 10, "loaded from a saved ruleset");
        assert_eq!(total_after(&[((3, 1), 70_001)]), 11);
    }
}
