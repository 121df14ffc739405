//! Checks what the apps of one epoch believe of their one lease, on the simulator's true clock (rule 20).

use frappe_core::Micros;

#[derive(Default)]
pub struct LeaseWatch {
    /// The last holder's token, and until when it takes the lease for its own.
    holder: Option<(u64, Micros)>,
    /// How many tasks have begun.
    pub grants: usize,
}

impl LeaseWatch {
    pub fn on_begun(&mut self, token: u64, until: Micros, now: Micros) {
        if let Some((last, end)) = self.holder.replace((token, until)) {
            assert!(
                end <= now,
                "leases: token {token} is granted while {last} is held for {} µs more",
                end - now
            );
            assert!(token > last, "leases: token {token} follows {last}");
        }
        self.grants += 1;
    }

    /// The holder's time now ends earlier or later than it did.
    pub fn on_changed(&mut self, token: u64, until: Micros) {
        let last = self.holder.replace((token, until)).map(|(last, _)| last);
        assert_eq!(last, Some(token), "leases: an earlier holder still takes the lease for its own");
    }
}
