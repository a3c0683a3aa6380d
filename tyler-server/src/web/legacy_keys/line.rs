//! The keys that wait for bcrypt.
//!
//! Places are drawn by lot, first an address and then one of its keys, and a newcomer to a full line displaces
//! someone by lot. So a flood gets one address's share, and no flood can hold every place for good.

use std::collections::BTreeMap;

use tyler_spec::Range;

const MAX_ADDRESSES: usize = 256;
const MAX_PER_ADDRESS: usize = 8;

pub struct Line<T>(BTreeMap<Range, Vec<T>>);

impl<T> Default for Line<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T> Line<T> {
    pub fn waiting_from(&self, from: Range) -> &[T] {
        self.0.get(&from).map_or(&[], Vec::as_slice)
    }

    /// `lot` is a random number.
    pub fn join(&mut self, from: Range, newcomer: T, lot: usize) {
        if self.0.len() >= MAX_ADDRESSES
            && !self.0.contains_key(&from)
            && let Some(displaced) = self.address(lot)
        {
            self.0.remove(&displaced);
        }
        let places = self.0.entry(from).or_default();
        if places.len() >= MAX_PER_ADDRESS {
            places.swap_remove(lot % places.len());
        }
        places.push(newcomer);
    }

    pub fn draw(&mut self, lot: usize) -> Option<(Range, T)> {
        let from = self.address(lot)?;
        let mut places = self.0.remove(&from)?;
        let drawn = places.swap_remove(lot / (self.0.len() + 1) % places.len());
        if !places.is_empty() {
            self.0.insert(from, places);
        }
        Some((from, drawn))
    }

    fn address(&self, lot: usize) -> Option<Range> {
        self.0.keys().nth(lot.checked_rem(self.0.len())?).copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::access::testing::range;

    #[test]
    fn a_flood_from_one_address_gets_one_share() {
        let mut line = Line::default();
        line.join(range("203.0.113.1"), "genuine", 0);
        (0..1000).for_each(|lot| line.join(range("203.0.113.2"), "wrong", lot));
        assert_eq!(line.waiting_from(range("203.0.113.2")).len(), MAX_PER_ADDRESS);
        assert_eq!([1, 2].map(|lot| line.draw(lot).unwrap().1), ["wrong", "genuine"]);
    }

    #[test]
    fn a_full_line_stays_bounded_and_still_takes_a_newcomer() {
        let mut line = Line::default();
        (0..1000).for_each(|n| line.join(range(&format!("2001:db8:{n}::/48")), "wrong", n));
        line.join(range("203.0.113.1"), "genuine", 7);
        let drawn: Vec<_> = (0..).map_while(|lot| line.draw(lot)).map(|(_, key)| key).collect();
        assert!(drawn.len() == MAX_ADDRESSES && drawn.contains(&"genuine"));
    }
}
