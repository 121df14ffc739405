//! A deterministic simulator that runs the shipped core, store, member and planner.
//!
//! A [`Cluster`] is members on a virtual clock, with a network and disks that misbehave on request.
//! Its [`Checker`] sees every effect and panics, naming the promise, when one is broken. A run is
//! driven either by a seed ([`random`]) or by hand ([`schedules`]).

mod amendments;
mod app;
mod attached;
mod checker;
mod clocks;
mod cluster;
mod damage;
mod disk;
mod epochs;
pub mod fixtures;
pub mod fuzz;
mod hellos;
mod member;
#[cfg(feature = "mutants")]
pub mod mutants;
mod network;
mod operators;
mod plan_checks;
pub mod random;
mod reader;
mod rescuer;
pub mod schedules;
mod script;
mod sessions;
pub mod storage;
mod turn;
mod under_load;

use std::panic::{self, UnwindSafe};

pub use checker::{Checker, Rare, Reached};
pub use cluster::{Cluster, Tuning};
pub use disk::SimDisk;

/// The election timeout of every simulated member, and the unit in which runs are timed.
pub const TIMEOUT: frappe_core::Micros = 300_000;

/// Lists functions in `ALL`, for the mutant runner, and makes each a test.
macro_rules! stories {
    ($($name:ident,)*) => {
        pub const ALL: &[(&str, fn())] = &[$((stringify!($name), $name)),*];

        #[cfg(test)]
        mod tests {
            $(#[test]
            fn $name() {
                super::$name();
            })*
        }
    };
}
use stories;

/// Defines an enum without fields, and lists its variants in `ALL`.
macro_rules! listed {
    ($(#[$attribute:meta])* $visibility:vis enum $name:ident { $($variant:ident,)* }) => {
        $(#[$attribute])*
        $visibility enum $name { $($variant,)* }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant),*];
        }
    };
}
use listed;

/// Runs something, and returns the message if it panics.
pub fn attempt<T>(run: impl FnOnce() -> T + UnwindSafe) -> Result<T, String> {
    panic::catch_unwind(run).map_err(|panic| match panic.downcast::<String>() {
        Ok(message) => *message,
        Err(other) => other.downcast_ref::<&str>().map_or("a panic".into(), |message| message.to_string()),
    })
}
