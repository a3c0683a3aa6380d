//! Taking turns, so that a noisy moment falls on every contender alike.

use std::array;

use anyhow::{Result, ensure};
use tyler_lab::interrupted;

/// Runs `trial` on each contender in each round, after one round that is thrown away. The order rotates.
pub fn interleave<C, T, const N: usize>(
    rounds: usize,
    contenders: &[C; N],
    mut trial: impl FnMut(&C) -> Result<T>,
) -> Result<[Vec<T>; N]> {
    let mut results = array::from_fn(|_| Vec::new());
    for round in 0..=rounds {
        for turn in (0..N).map(|place| (place + round) % N) {
            ensure!(!interrupted(), "interrupted");
            let result = trial(&contenders[turn])?;
            if round > 0 {
                results[turn].push(result);
            }
        }
    }
    Ok(results)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn contenders_take_turns_to_go_first_and_the_warm_up_is_dropped() -> Result<()> {
        let mut clock = 0;
        let [first, second] = interleave(2, &['a', 'b'], |name| {
            clock += 1;
            Ok(format!("{name}{clock}"))
        })?;
        assert_eq!([first, second], [["a4", "a5"], ["b3", "b6"]]);
        Ok(())
    }
}
