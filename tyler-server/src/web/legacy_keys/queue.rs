//! The keys that wait for bcrypt.
//!
//! The next is drawn at random, first an address and then one of its keys, and a newcomer to a full queue displaces
//! one at random. So a flood gets one address's share, and no flood can hold every place for good.

use std::collections::BTreeMap;

use tyler_spec::Range;

const MAX_ADDRESSES: usize = 256;
const MAX_PER_ADDRESS: usize = 8;

pub struct Queue<T>(BTreeMap<Range, Vec<T>>);

impl<T> Default for Queue<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T> Queue<T> {
    pub fn waiting_from(&self, from: Range) -> &[T] {
        self.0.get(&from).map_or(&[], Vec::as_slice)
    }

    pub fn join(&mut self, from: Range, newcomer: T, random_number: usize) {
        if self.0.len() >= MAX_ADDRESSES
            && !self.0.contains_key(&from)
            && let Some(displaced) = self.address(random_number)
        {
            self.0.remove(&displaced);
        }
        let waiting = self.0.entry(from).or_default();
        if waiting.len() >= MAX_PER_ADDRESS {
            waiting.swap_remove(random_number % waiting.len());
        }
        waiting.push(newcomer);
    }

    pub fn draw(&mut self, random_number: usize) -> Option<(Range, T)> {
        let from = self.address(random_number)?;
        let mut waiting = self.0.remove(&from)?;
        let drawn = waiting.swap_remove(random_number / (self.0.len() + 1) % waiting.len());
        if !waiting.is_empty() {
            self.0.insert(from, waiting);
        }
        Some((from, drawn))
    }

    fn address(&self, random_number: usize) -> Option<Range> {
        self.0.keys().nth(random_number.checked_rem(self.0.len())?).copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::access::testing::range;

    #[test]
    fn a_flood_from_one_address_gets_one_share() {
        let mut queue = Queue::default();
        queue.join(range("203.0.113.1"), "genuine", 0);
        (0..1000).for_each(|random_number| queue.join(range("203.0.113.2"), "wrong", random_number));
        assert_eq!(queue.waiting_from(range("203.0.113.2")).len(), MAX_PER_ADDRESS);
        assert_eq!([1, 2].map(|random_number| queue.draw(random_number).unwrap().1), ["wrong", "genuine"]);
    }

    #[test]
    fn a_full_line_stays_bounded_and_still_takes_a_newcomer() {
        let mut queue = Queue::default();
        (0..1000).for_each(|n| queue.join(range(&format!("2001:db8:{n}::/48")), "wrong", n));
        queue.join(range("203.0.113.1"), "genuine", 7);
        let drawn: Vec<_> = (0..).map_while(|random_number| queue.draw(random_number)).map(|(_, key)| key).collect();
        assert!(drawn.len() == MAX_ADDRESSES && drawn.contains(&"genuine"));
    }
}
