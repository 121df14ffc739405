//! Who holds which lease, as reading the trunk decides it (rule 20).
//!
//! No clock decides anything here. Each grant and each renewal gives its lease a new version. A rival that has
//! watched one version for the lease's whole duration asks to replace that version, and is declined if a
//! renewal came first. This file owns the table, which is part of the [`crate::TrunkState`].

use std::collections::BTreeMap;

use prost::Message;

use crate::{
    Verdict,
    entry::MAX_COUNT,
    mutants::{Mutant, broken},
};

/// How many leases a group holds at once. It is part of the format.
pub const MAX_LEASES: usize = 1024;

#[derive(Clone, PartialEq, Eq, Message)]
pub struct LeaseRequest {
    #[prost(string, tag = "1")]
    pub name: String,
    /// Identifies the claim, whichever sidecar speaks for it.
    #[prost(fixed64, tag = "2")]
    pub holder: u64,
    /// How long a rival must wait for a renewal. 0 gives the lease up.
    #[prost(uint32, tag = "3")]
    pub duration_millis: u32,
    /// The version of another holder's lease that has run out, or 0.
    #[prost(uint64, tag = "4")]
    pub replaces: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, Message)]
pub struct Lease {
    #[prost(fixed64, tag = "1")]
    pub holder: u64,
    #[prost(uint32, tag = "2")]
    pub duration_millis: u32,
    /// The version with which the holder was granted the lease.
    #[prost(uint64, tag = "3")]
    pub token: u64,
    #[prost(uint64, tag = "4")]
    pub version: u64,
}

#[derive(Clone, PartialEq, Message)]
pub struct Leases {
    #[prost(btree_map = "string, message", tag = "1")]
    held: BTreeMap<String, Lease>,
    #[prost(uint64, tag = "2")]
    changes: u64,
    #[prost(uint32, tag = "3")]
    longest_millis: u32,
}

impl Leases {
    pub fn get(&self, name: &str) -> Option<Lease> {
        self.held.get(name).copied()
    }

    /// How many grants, renewals and releases the epoch has had.
    pub fn changes(&self) -> u64 {
        self.changes
    }

    /// The longest duration for which the epoch has granted any lease.
    pub fn longest_millis(&self) -> u32 {
        self.longest_millis
    }

    /// If the table is full, the lease that has gone unrenewed for longest. Its holder may have died, and nobody
    /// else may want that name.
    pub fn in_the_way(&self) -> Option<(&str, Lease)> {
        let all = self.held.iter().filter(|_| self.held.len() >= MAX_LEASES);
        all.min_by_key(|(_, lease)| lease.version).map(|(name, lease)| (name.as_str(), *lease))
    }

    pub(crate) fn is_in_range(&self) -> bool {
        self.changes < MAX_COUNT
    }

    pub(crate) fn decide(&mut self, request: &LeaseRequest) -> Verdict {
        let current = self.get(&request.name);
        let own = current.filter(|lease| lease.holder == request.holder);
        let mut may_change = match current {
            Some(lease) => own.is_some() || lease.version == request.replaces,
            None => request.duration_millis > 0 && self.held.len() < MAX_LEASES,
        };
        if broken(Mutant::RenewedLeaseTaken) {
            may_change |= request.replaces > 0;
        }
        if !may_change {
            return Verdict::Declined;
        }
        self.changes += 1;
        if request.duration_millis == 0 {
            self.held.remove(&request.name);
            return Verdict::Closed;
        }
        let mut token = own.map_or(self.changes, |lease| lease.token);
        if broken(Mutant::TokenInherited) {
            token = current.map_or(token, |lease| lease.token);
        }
        let LeaseRequest { holder, duration_millis, .. } = *request;
        self.longest_millis = self.longest_millis.max(duration_millis);
        self.held
            .insert(request.name.clone(), Lease { holder, duration_millis, token, version: self.changes });
        Verdict::Granted { token }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ask(leases: &mut Leases, name: &str, holder: u64, duration_millis: u32, replaces: u64) -> Verdict {
        leases.decide(&LeaseRequest { name: name.into(), holder, duration_millis, replaces })
    }

    #[test]
    fn a_renewal_keeps_the_token_and_voids_a_rivals_wait() {
        let leases = &mut Leases::default();
        assert_eq!(ask(leases, "cron", 7, 1000, 0), Verdict::Granted { token: 1 });
        assert_eq!(ask(leases, "cron", 8, 1000, 0), Verdict::Declined);
        assert_eq!(ask(leases, "cron", 7, 1000, 0), Verdict::Granted { token: 1 });
        assert_eq!(ask(leases, "cron", 8, 1000, 1), Verdict::Declined);
        assert_eq!(ask(leases, "cron", 8, 1000, 2), Verdict::Granted { token: 3 });
        assert_eq!(ask(leases, "cron", 7, 1000, 0), Verdict::Declined);
    }

    #[test]
    fn a_late_release_does_not_end_the_next_holders_lease() {
        let leases = &mut Leases::default();
        ask(leases, "cron", 7, 1000, 0);
        assert_eq!(ask(leases, "cron", 7, 0, 0), Verdict::Closed);
        assert_eq!(ask(leases, "cron", 8, 1000, 0), Verdict::Granted { token: 3 });
        assert_eq!(ask(leases, "cron", 7, 0, 0), Verdict::Declined);
    }

    #[test]
    fn a_full_table_takes_a_new_name_once_an_abandoned_lease_is_removed() {
        let leases = &mut Leases::default();
        for number in 0..MAX_LEASES {
            assert_eq!(leases.in_the_way(), None);
            ask(leases, &number.to_string(), 7, 1000, 0);
        }
        ask(leases, "0", 7, 1000, 0);
        assert_eq!(ask(leases, "new", 8, 1000, 0), Verdict::Declined);
        assert_eq!(leases.in_the_way().map(|(name, lease)| (name, lease.version)), Some(("1", 2)));
        assert_eq!(ask(leases, "1", 8, 0, 2), Verdict::Closed);
        assert!(matches!(ask(leases, "new", 8, 1000, 0), Verdict::Granted { .. }));
    }
}
