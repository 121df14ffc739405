//! An attached app's claims to leases: when to ask for one, and when to renew it (rule 20).
//!
//! The holder's time runs on its app's clock, from a reading taken before the request was made. A rival's runs
//! on its sidecar's clock, from when it saw that request on the trunk. So the holder's ends first, and neither
//! depends on the time of day. This file owns the claims. It reads the trunk, and proposes to the member.

use std::{collections::BTreeMap, ops::RangeInclusive};

use frappe_core::{
    Command, Lease, LeaseRequest, Micros, SERVICE_LEVEL, Verdict,
    mutants::{Mutant, broken},
};

use super::{
    messages::{Claim, Ending, Instruction, require},
    outbox::Outbox,
};
use crate::{
    attached::{AttachmentId, Purpose},
    member::Member,
};

const MAX_CLAIMS: usize = 256;
const NAME_BYTES: RangeInclusive<usize> = 1..=128;
const DURATION_MILLIS: RangeInclusive<u32> = 1000..=3_600_000;
/// A lease is renewed this many times within its duration.
const RENEWALS: u64 = 3;
/// The holder gives up one part in so many early, since two machines' clocks do not run at quite the same rate.
const MARGIN_PARTS: u64 = 10;
const MILLISECOND: Micros = 1000;

struct Claimed {
    name: String,
    holder: u64,
    duration_millis: u32,
    /// The app's clock when the lease was last asked for, or renewed.
    asked_at_millis: Option<u64>,
    awaits_verdict: bool,
    /// The version of the lease that is in the way, and since when this claim has watched it.
    watched: Option<(u64, Micros)>,
}

pub struct Claims {
    attachment: AttachmentId,
    client: Vec<u8>,
    claims: BTreeMap<u64, Claimed>,
    /// The app's latest reading of its clock, and when that came.
    app_clock_millis: u64,
    app_heard_at: Micros,
}

/// The same for one claim on every stream, so that a lease outlasts a restart of the sidecar. It is FNV-1a.
fn holder_of(client: &[u8], claim: u64) -> u64 {
    let bytes = client.iter().copied().chain(claim.to_le_bytes());
    bytes.fold(0xcbf2_9ce4_8422_2325, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3))
}

impl Claimed {
    fn renewal_period_millis(&self) -> u64 {
        u64::from(self.duration_millis) / RENEWALS
    }

    fn request(&self, name: &str, duration_millis: u32, replaces: u64) -> LeaseRequest {
        LeaseRequest { name: name.into(), holder: self.holder, duration_millis, replaces }
    }

    fn has_outwaited(&mut self, lease: Lease, now: Micros) -> bool {
        self.watched.take_if(|(version, _)| *version != lease.version);
        let (_, since) = *self.watched.get_or_insert((lease.version, now));
        now - since >= Micros::from(lease.duration_millis) * MILLISECOND || broken(Mutant::RivalDoesNotWait)
    }

    /// A restored or recovered epoch inherits no leases, so it first lets those of the old epoch run out. A grant
    /// of this duration shows that some member has waited, which spares a member that has restarted since.
    fn may_be_held_in_the_old_epoch<C>(&self, member: &Member<C>) -> bool {
        let state = member.replica().state();
        state.bootstrap.inherits()
            && member.uptime() < Micros::from(self.duration_millis) * MILLISECOND
            && state.trunk_state.leases().is_none_or(|leases| leases.longest_millis() < self.duration_millis)
    }

    fn due_request<C>(&mut self, member: &Member<C>, app_clock_millis: u64) -> Option<LeaseRequest> {
        if self.may_be_held_in_the_old_epoch(member) && !broken(Mutant::OldEpochsLeaseIgnored) {
            return None;
        }
        let leases = member.replica().state().trunk_state.leases();
        let own = |claim: &Self, replaces| claim.request(&claim.name, claim.duration_millis, replaces);
        match (leases.and_then(|leases| leases.get(&self.name)), leases) {
            (Some(lease), _) if lease.holder == self.holder => {
                let renew_at =
                    self.asked_at_millis.map_or(0, |at| at.saturating_add(self.renewal_period_millis()));
                (app_clock_millis >= renew_at).then(|| own(self, 0))
            }
            (Some(lease), _) => self.has_outwaited(lease, member.now()).then(|| own(self, lease.version)),
            (None, leases) => match leases.and_then(|leases| leases.in_the_way()) {
                Some((name, lease)) => {
                    self.has_outwaited(lease, member.now()).then(|| self.request(name, 0, lease.version))
                }
                None => Some(own(self, 0)),
            },
        }
    }
}

impl Claims {
    pub fn new(attachment: AttachmentId, client: Vec<u8>) -> Self {
        Self { attachment, client, claims: BTreeMap::new(), app_clock_millis: 0, app_heard_at: 0 }
    }

    pub fn is_empty(&self) -> bool {
        self.claims.is_empty()
    }

    pub fn ids(&self) -> Vec<u64> {
        self.claims.keys().copied().collect()
    }

    /// How often the app's clock must be read, so that no renewal is much late.
    pub fn clock_period(&self) -> Option<Micros> {
        self.claims.values().map(|claim| claim.renewal_period_millis() * MILLISECOND / 2).min()
    }

    pub fn note_clock(&mut self, millis: u64, now: Micros) {
        self.app_clock_millis = self.app_clock_millis.max(millis);
        self.app_heard_at = now;
    }

    pub fn add(&mut self, Claim { id, name, duration_millis }: Claim) -> Result<(), Ending> {
        require(NAME_BYTES.contains(&name.len()), "a lease's name must have 1 to 128 bytes")?;
        require(DURATION_MILLIS.contains(&duration_millis), "a lease must last from a second to an hour")?;
        let holder = holder_of(&self.client, id);
        let claimed = Claimed {
            name,
            holder,
            duration_millis,
            asked_at_millis: None,
            awaits_verdict: false,
            watched: None,
        };
        self.claims.entry(id).or_insert(claimed);
        Ok(())
    }

    /// Call this once a message's releases have been taken too.
    pub fn check_count(&self) -> Result<(), Ending> {
        require(self.claims.len() <= MAX_CLAIMS, "an app may have 256 claims to leases")
    }

    /// A release that cannot be written is left out, and the lease then runs out.
    pub fn release<C>(&mut self, id: u64, member: &mut Member<C>) {
        let Some(claim) = self.claims.remove(&id) else { return };
        let lease = member.replica().state().trunk_state.leases().and_then(|leases| leases.get(&claim.name));
        let may_hold = claim.awaits_verdict || lease.is_some_and(|lease| lease.holder == claim.holder);
        if may_hold && member.check_writable().is_ok() {
            let release = Command::lease(claim.request(&claim.name, 0, 0));
            member.propose_for(self.attachment, Purpose::Parting, [release]);
        }
    }

    pub fn ask<C>(&mut self, member: &mut Member<C>) {
        let can_commit = member.replica().level() >= SERVICE_LEVEL
            && member.commits_at_once()
            && member.check_writable().is_ok();
        for (&id, claim) in self.claims.iter_mut().filter(|(_, claim)| !claim.awaits_verdict) {
            // A holder cannot renew during an outage, so that time is not held against it.
            if !can_commit {
                claim.watched = None;
                continue;
            }
            let app_is_awake =
                member.now() - self.app_heard_at <= claim.renewal_period_millis() * MILLISECOND;
            if let Some(request) = claim.due_request(member, self.app_clock_millis).filter(|_| app_is_awake) {
                claim.asked_at_millis = Some(self.app_clock_millis);
                claim.awaits_verdict = true;
                member.propose_for(self.attachment, Purpose::Lease { claim: id }, [Command::lease(request)]);
            }
        }
    }

    pub fn on_verdict(&mut self, id: u64, verdict: Verdict, outbox: &mut Outbox) {
        let Some(claim) = self.claims.get_mut(&id) else { return };
        claim.awaits_verdict = false;
        let (Verdict::Granted { token }, Some(mut asked_at)) = (verdict, claim.asked_at_millis) else {
            return claim.asked_at_millis = None;
        };
        if broken(Mutant::LeaseCountedFromItsGrant) {
            asked_at = self.app_clock_millis;
        }
        let duration = u64::from(claim.duration_millis);
        let until_millis = asked_at.saturating_add(duration - duration / MARGIN_PARTS);
        outbox.push(Instruction::Granted { claim: id, until_millis, token });
    }
}
