//! Slowing the writers, so that a member which is catching up always gains on them (rule 15).
//!
//! The member that lags measures how fast it copies the log, and gossips that rate. The leader
//! then admits commands at three quarters of it. Where copying is faster than writing, as it
//! usually is, that limit never binds.
//!
//! This file owns the [`Meter`] of the one and the [`Throttle`] of the other. It reads the logs and the peers.

use super::{context::Context, logs::Logs, peers::Peers};
use crate::{
    Config, MemberId, Micros,
    mutants::{Mutant, broken},
};

const SECOND: u64 = 1_000_000;

/// Measures how fast a member copies the log for as long as it stays behind.
///
/// An interval runs from one arrival to a later one, so the rate is right however seldom pieces come.
#[derive(Default)]
pub(super) struct Meter {
    /// When the present interval began, and what has arrived since.
    since: Option<Micros>,
    bytes: u64,
    copied_at: Micros,
    /// The rates of the last two whole intervals, the latest first.
    rates: [Option<u64>; 2],
}

impl Meter {
    pub fn note_copied(&mut self, bytes: usize, now: Micros, config: &Config) {
        self.copied_at = now;
        let Some(since) = self.since else { return self.since = Some(now) };
        self.bytes += bytes as u64;
        if now >= since + config.rate_interval() {
            self.rates = [Some(std::mem::take(&mut self.bytes) * SECOND / (now - since)), self.rates[0]];
            self.since = Some(now);
        }
    }

    /// Starts afresh if the member has caught up, or has been getting nothing.
    pub fn observe(&mut self, behind: bool, now: Micros, config: &Config) {
        // Slowing the writers would not help a member that gets nothing at all.
        if !behind || now >= self.copied_at + config.transfer_timeout() {
            *self = Self::default();
        }
    }

    /// The rate in bytes a second. The better of two intervals counts, so that one hiccup slows nobody.
    pub fn rate(&self) -> Option<u64> {
        Some(self.rates[0]?.max(self.rates[1]?))
    }
}

/// Limits the bytes that this member admits as a leader, for as long as some member needs that.
#[derive(Default)]
pub(super) struct Throttle {
    limit: Option<Limit>,
}

/// A token bucket.
struct Limit {
    /// The member for whose sake the limit was set.
    member: MemberId,
    bytes_per_second: u64,
    /// What may be admitted now. A large batch makes it negative.
    allowance: i64,
    refilled_at: Micros,
    /// When the limit was last set or eased, and how often in a row it has been eased.
    changed_at: Micros,
    eased: u64,
    /// When a command last had to wait for the limit.
    bound_at: Option<Micros>,
}

impl Limit {
    fn new(member: MemberId, now: Micros) -> Self {
        Self {
            member,
            bytes_per_second: 0,
            allowance: 0,
            refilled_at: now,
            changed_at: now,
            eased: 0,
            bound_at: None,
        }
    }

    fn follow(&mut self, member: MemberId, copy_rate: u64, now: Micros, config: &Config) {
        self.member = member;
        self.bytes_per_second = (copy_rate / 4 * 3).max(config.least_write_rate());
        self.changed_at = now;
        self.eased = 0;
    }

    /// Raises the limit in growing steps. Lifting it at once would leave a slow voter behind at once.
    fn ease(&mut self, now: Micros, config: &Config) {
        if now >= self.changed_at + config.rate_interval() {
            self.changed_at = now;
            self.eased += 1;
            self.bytes_per_second = self.bytes_per_second.saturating_mul(32 + self.eased) / 32 + 1;
        }
    }

    fn refill(&mut self, now: Micros, config: &Config) {
        let bytes_in = |span: Micros| (self.bytes_per_second.saturating_mul(span) / SECOND) as i64;
        let earned = bytes_in(now - self.refilled_at);
        if earned > 0 {
            self.allowance = (self.allowance + earned).min(bytes_in(config.heartbeat()).max(1));
            self.refilled_at = now;
        }
    }

    fn room(&self) -> usize {
        self.allowance.max(0) as usize
    }

    fn charge(&mut self, bytes: usize, more_waiting: bool, now: Micros) {
        self.allowance -= bytes as i64;
        if more_waiting && self.allowance <= 0 {
            self.bound_at = Some(now);
        }
    }

    fn slowing_for(&self, now: Micros, config: &Config) -> Option<MemberId> {
        self.bound_at.filter(|at| now < at + 2 * config.rate_interval()).map(|_| self.member)
    }
}

impl Throttle {
    /// How many bytes the leader may admit now.
    pub fn room(&self) -> usize {
        self.limit.as_ref().map_or(usize::MAX, Limit::room)
    }

    /// Charges what the leader has admitted. `more_waiting` says whether commands were left waiting.
    pub fn charge(&mut self, bytes: usize, more_waiting: bool, now: Micros) {
        if let Some(limit) = &mut self.limit {
            limit.charge(bytes, more_waiting, now);
        }
    }

    /// The member that the writers have lately been kept waiting for.
    pub fn slowing_for(&self, cx: &Context) -> Option<MemberId> {
        self.limit.as_ref()?.slowing_for(cx.now, &cx.config)
    }

    /// Sets the limit by the slowest member that is catching up, or eases and lifts it if none is.
    /// `own_rate` is this member's own claim.
    pub fn adjust(&mut self, own_rate: Option<u64>, logs: &Logs, peers: &Peers, cx: &Context) {
        let Context { now, ref config, .. } = *cx;
        let rates = peers.all_alive(cx).filter_map(|peer| Some((peer.catch_up_rate?, peer.contact.id)));
        let mut slowest = rates.chain(own_rate.map(|rate| (rate, cx.me))).min();
        if broken(Mutant::WritersNeverSlowed) {
            slowest = None;
        }
        if let Some((rate, member)) = slowest {
            self.limit.get_or_insert_with(|| Limit::new(member, now)).follow(member, rate, now, config);
        } else {
            self.limit.take_if(|limit| {
                let still_votes =
                    peers.is_alive(limit.member, cx) && logs.newest().spec.voters.contains(&limit.member);
                !still_votes || limit.slowing_for(now, config).is_none()
            });
        }
        if let Some(limit) = &mut self.limit {
            limit.ease(now, config);
            limit.refill(now, config);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_meter_reports_the_better_of_two_whole_intervals_and_only_while_behind() {
        let config = &Config { election_timeout: SECOND, ..Config::default() };
        let mut meter = Meter::default();
        let mut arrival = |second: u64, bytes: usize| {
            meter.observe(true, second * SECOND, config);
            meter.note_copied(bytes, second * SECOND, config);
            meter.rate()
        };
        assert_eq!(arrival(0, 9999), None);
        assert_eq!(arrival(1, 500), None);
        assert_eq!(arrival(2, 100), Some(500));
        assert_eq!(arrival(5, 600), Some(200), "one large piece may take several intervals");
        assert_eq!(arrival(9, 100), None, "a member that was stuck slows nobody");
        arrival(10, 100);
        assert!(arrival(11, 100).is_some());
        meter.observe(false, 11 * SECOND, config);
        assert_eq!(meter.rate(), None);
    }

    #[test]
    fn a_throttle_admits_three_quarters_of_the_copy_rate() {
        let config = &Config::default();
        let mut throttle = Limit::new(MemberId(7), 0);
        let mut admitted = 0;
        for now in (0..10 * SECOND).step_by(1000) {
            throttle.follow(MemberId(7), 4_000_000, now, config);
            throttle.refill(now, config);
            let bytes = if throttle.room() > 0 { 100_000 } else { 0 };
            throttle.charge(bytes, true, now);
            admitted += bytes;
        }
        assert!((29_900_000..=30_100_000).contains(&admitted), "{admitted}");
        assert_eq!(throttle.slowing_for(10 * SECOND, config), Some(MemberId(7)));
        assert_eq!(throttle.slowing_for(20 * SECOND, config), None);
    }
}
