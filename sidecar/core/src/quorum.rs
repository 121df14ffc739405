//! Quorum arithmetic, for the replica and the planner alike. It holds no state.

use crate::{
    MAX_VOTERS, MemberId,
    mutants::{Mutant, broken},
};

/// How many of so many voters make a quorum. Any two sets of that size share a voter.
pub fn majority(voters: usize) -> usize {
    if broken(Mutant::MinorityQuorum) {
        return voters.div_ceil(2);
    }
    voters / 2 + 1
}

/// The highest value that a majority of the voters has reached. There must be 1 to [`MAX_VOTERS`] of them.
pub(crate) fn reached_by_majority<T: Copy + Default + Ord>(
    voters: &[MemberId],
    value_of: impl Fn(MemberId) -> T,
) -> T {
    // This runs in every turn, so it sorts on the stack. The unused places stay 0 and sort first.
    let mut values = [T::default(); MAX_VOTERS];
    for (value, &voter) in values.iter_mut().zip(voters) {
        *value = value_of(voter);
    }
    values.sort_unstable();
    values[MAX_VOTERS - majority(voters.len())]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_majorities_overlap_and_no_smaller_sets_do() {
        for voters in 1..=MAX_VOTERS {
            assert!(2 * majority(voters) > voters && 2 * (majority(voters) - 1) <= voters, "{voters}");
        }
    }

    #[test]
    fn a_value_counts_once_a_majority_has_reached_it() {
        let reached = |values: &[u64]| {
            let voters: Vec<_> = (0..values.len() as u64).map(MemberId).collect();
            reached_by_majority(&voters, |voter| values[voter.0 as usize])
        };
        assert_eq!(reached(&[7]), 7);
        assert_eq!(reached(&[7, 3]), 3);
        assert_eq!(reached(&[3, 9, 7]), 7);
        assert_eq!(reached(&[9, 8, 2, 1]), 2);
        assert_eq!(reached(&[9, 8, 7, 6, 5, 4, 3, 2, 1]), 5);
    }
}
