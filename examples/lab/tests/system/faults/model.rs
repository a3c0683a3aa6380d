//! Who should get in, and the seeded dice that decide what happens next.

use std::time::Instant;

/// Granted once and never changed.
pub const OWNER: usize = 0;
/// Changed after each fault, which shows that both programs are at work again.
pub const BEACON: usize = 1;
pub const VISITORS: usize = 6;

#[derive(Clone, Copy, Debug)]
pub enum Change {
    Grant,
    /// A grant that ends by itself.
    Lend,
    Revoke,
}

#[derive(Clone, Copy, Default)]
pub struct Model {
    /// Who gets in once `last_end` has passed.
    pub admitted: [bool; VISITORS],
    pub last_end: Option<Instant>,
}

impl Model {
    pub fn opposite(&self, visitor: usize) -> Change {
        if self.admitted[visitor] { Change::Revoke } else { Change::Grant }
    }
}

/// A linear congruential generator, so that a seed means the same history in every release.
pub struct Dice(pub u64);

impl Dice {
    pub fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (self.0 >> 33) as usize % bound
    }

    /// Anyone but the owner and the beacon.
    pub fn visitor(&mut self) -> usize {
        BEACON + 1 + self.below(VISITORS - BEACON - 1)
    }
}
