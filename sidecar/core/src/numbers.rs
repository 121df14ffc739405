//! The four kinds of number that are easiest to mix up. Each is its own type, so that the compiler refuses
//! a slot in place of a position, or a member in place of a branch.
//!
//! Each prints, and is encoded, as the plain number that it holds. This file holds no state.

use std::{
    fmt,
    ops::{Add, AddAssign, Sub},
};

macro_rules! number {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub u64);

        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(&self.0, formatter)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Debug::fmt(&self.0, formatter)
            }
        }
    };
}

/// A name for something. It has no arithmetic.
macro_rules! id {
    ($(#[$doc:meta])* $name:ident) => {
        number!($(#[$doc])* $name);

        impl $name {
            /// Nothing has this id, so it stands for "none" where a format has no optional field.
            pub const NONE: Self = Self(0);
        }

        impl fmt::LowerHex for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::LowerHex::fmt(&self.0, formatter)
            }
        }
    };
}

/// A place in a sequence. A count can be added to it, and the difference of two places is a count.
macro_rules! place {
    ($(#[$doc:meta])* $name:ident) => {
        number!($(#[$doc])* $name);

        impl $name {
            /// The place before the first.
            pub const ZERO: Self = Self(0);
            pub const MAX: Self = Self(u64::MAX);

            /// How far this place is past the other, or 0 if it is not past it.
            pub fn lead_over(self, other: Self) -> u64 {
                self.0.saturating_sub(other.0)
            }

            /// How far this place is past the other, unless it is before it.
            pub fn offset_from(self, other: Self) -> Option<u64> {
                self.0.checked_sub(other.0)
            }

            /// The place that is `count` earlier, or [`Self::ZERO`] if there is none.
            pub fn back(self, count: u64) -> Self {
                Self(self.0.saturating_sub(count))
            }

            /// Every place after this one, in order.
            pub fn following(self) -> impl Iterator<Item = Self> + Clone {
                (self.0 + 1..).map(Self)
            }

            /// The places from this one through `last`.
            pub fn through(self, last: Self) -> impl DoubleEndedIterator<Item = Self> + Clone {
                (self.0..=last.0).map(Self)
            }
        }

        impl Add<u64> for $name {
            type Output = Self;

            fn add(self, count: u64) -> Self {
                Self(self.0 + count)
            }
        }

        impl AddAssign<u64> for $name {
            fn add_assign(&mut self, count: u64) {
                self.0 += count;
            }
        }

        impl Sub<u64> for $name {
            type Output = Self;

            fn sub(self, count: u64) -> Self {
                Self(self.0 - count)
            }
        }

        impl Sub for $name {
            type Output = u64;

            fn sub(self, earlier: Self) -> u64 {
                self.0 - earlier.0
            }
        }
    };
}

id! {
    /// Identifies a member. It is drawn at random when a volume is first used.
    MemberId
}

id! {
    /// Identifies a branch. It is a hash that covers the branch's whole ancestry.
    BranchId
}

place! {
    /// Numbers the entries of every kind, from 1. A branch's slots continue from its root.
    ///
    /// ```compile_fail,E0308
    /// assert!(frappe_core::Slot(1) < frappe_core::Position(2));
    /// ```
    Slot
}

place! {
    /// Numbers the commands that apps see, from 1.
    Position
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn distances_between_places_never_go_below_zero() {
        assert_eq!((Slot(7).lead_over(Slot(4)), Slot(4).lead_over(Slot(7))), (3, 0));
        assert_eq!((Slot(4).offset_from(Slot(4)), Slot(4).offset_from(Slot(5))), (Some(0), None));
        assert_eq!((Slot(7).back(4), Slot(4).back(7)), (Slot(3), Slot::ZERO));
    }

    #[test]
    fn numbers_print_as_plain_numbers() {
        assert_eq!(format!("{:04x} {} {:?}", MemberId(255), Slot(3), [Position(4)]), "00ff 3 [4]");
    }
}
