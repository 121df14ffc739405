//! The stretch of the log that a replay looks at closely, and how places are spread over it.

use std::collections::BTreeSet;

/// The positions after one, through another. It is empty if they are the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window {
    pub after: u64,
    pub through: u64,
}

impl Window {
    pub fn width(self) -> u64 {
        self.through - self.after
    }

    pub fn middle(self) -> u64 {
        self.after + self.width() / 2
    }

    /// So many positions, of which the last is `through`, or all if there are no more than that.
    ///
    /// Each lies somewhere in its own equal share. At even steps they could keep in step with a workload, and
    /// never fall between a command that sets a field and the next one, which clears it.
    pub fn spread(self, count: u64) -> BTreeSet<u64> {
        let count = count.min(self.width());
        let edge =
            |share| self.after + (u128::from(self.width()) * u128::from(share) / u128::from(count)) as u64;
        let place = |share: u64| {
            let scattered = (count - share).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
            edge(share) - scattered % (edge(share) - edge(share - 1))
        };
        (1..=count).map(place).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_window_is_covered_whole() {
        assert_eq!(Window { after: 4, through: 7 }.spread(16), [5, 6, 7].into());
        assert_eq!(Window { after: 4, through: 4 }.spread(16), [].into());
    }

    #[test]
    fn a_long_window_gets_one_place_in_each_share_at_uneven_steps() {
        let places = Window { after: 1000, through: 2600 }.spread(16);
        assert!(places.iter().map(|place| (place - 1001) / 100).eq(0..16));
        assert_eq!(places.last(), Some(&2600));
        assert!(places.iter().any(|place| place % 2 == 1));
        assert_eq!(Window { after: 0, through: 1 << 56 }.spread(4096).len(), 4096);
    }
}
