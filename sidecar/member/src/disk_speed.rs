//! Tells a disk that is slow from one that had a hiccup, or much to write.
//!
//! A *spell* begins with a sync that is late, and ends once the syncs have been on time for a while. The disk
//! is slow from when a spell has had enough late syncs, until that spell ends. An idle group writes nothing,
//! so during a spell the member probes the disk. Outside one, it costs the disk nothing.
//!
//! This file owns those timings. It decides from figures that the member passes in.

use frappe_core::{Log, Micros, Write, WriteBatch, wire::Message};

/// A sync is late after this long. Sound disks take a hundredth of it, and busy ones a tenth.
pub const LATE_AFTER: Micros = 500_000;
/// A batch also gets the time that its bytes take at this rate.
const LEAST_BYTES_PER_SECOND: u64 = 32 << 20;
/// A checkpoint syncs the new segment, the folder and the old segment.
const SYNCS_OF_A_CHECKPOINT: u64 = 3;

/// A spell must have this many late syncs, and they must have taken this long together. One hiccup, however
/// long, holds up at most a write and a probe.
const LATE_SYNCS: u32 = 3;
const LATE_TIME: Micros = 4_000_000;
/// How long after its last late sync a spell can end. That takes longer once the disk counts as slow.
const HICCUP_ENDS_AFTER: Micros = 3_000_000;
const SLOWNESS_ENDS_AFTER: Micros = 10_000_000;

const PROBE_AFTER: Micros = 1_000_000;
/// A member takes a turn many times as often, so a longer gap means that its process did not run.
const PAUSE: Micros = 250_000;

#[derive(Default)]
pub struct DiskSpeed {
    write: Option<Timed>,
    probe: Option<Timed>,
    /// When the last write or probe ended.
    idle_since: Micros,
    spell: Option<Spell>,
}

/// A write or a probe that is under way.
struct Timed {
    since: Micros,
    allowed: Micros,
}

#[derive(Default)]
struct Spell {
    late_syncs: u32,
    late_time: Micros,
    last_late_at: Micros,
}

impl DiskSpeed {
    pub fn is_slow(&self) -> bool {
        self.spell
            .as_ref()
            .is_some_and(|spell| spell.late_syncs >= LATE_SYNCS && spell.late_time >= LATE_TIME)
    }

    /// Time in which the process did not run says nothing about the disk.
    pub fn note_time_passed(&mut self, elapsed: Micros) {
        if elapsed > PAUSE {
            self.write.iter_mut().chain(&mut self.probe).for_each(|timed| timed.since += elapsed);
        }
    }

    pub fn write_began(&mut self, batch: &WriteBatch, now: Micros) {
        let allowed = LATE_AFTER + batch.writes.iter().map(time_for).sum::<Micros>();
        self.write = Some(Timed { since: now, allowed });
    }

    /// A write that waits for room says nothing about the disk's speed.
    pub fn write_refused(&mut self) {
        self.write = None;
    }

    pub fn write_ended(&mut self, now: Micros) {
        self.idle_since = now;
        if let Some(write) = self.write.take() {
            self.judge(write, now);
        }
    }

    /// True if the driver must probe the disk now.
    pub fn begin_probe_if_due(&mut self, now: Micros) -> bool {
        let is_idle = self.write.is_none() && self.probe.is_none() && now >= self.idle_since + PROBE_AFTER;
        let is_due = self.spell.is_some() && is_idle;
        if is_due {
            self.probe = Some(Timed { since: now, allowed: LATE_AFTER });
        }
        is_due
    }

    pub fn probe_ended(&mut self, has_synced: bool, now: Micros) {
        self.idle_since = now;
        if let Some(probe) = self.probe.take().filter(|_| has_synced) {
            self.judge(probe, now);
        }
    }

    fn judge(&mut self, timed: Timed, now: Micros) {
        // A slow disk must become twice as fast as the limit, so that one near the limit does not flap.
        let (allowed, ends_after) = match self.is_slow() {
            true => (timed.allowed / 2, SLOWNESS_ENDS_AFTER),
            false => (timed.allowed, HICCUP_ENDS_AFTER),
        };
        let took = now.saturating_sub(timed.since);
        if took > allowed {
            let spell = self.spell.get_or_insert_default();
            spell.late_syncs = spell.late_syncs.saturating_add(1);
            spell.late_time += took;
            spell.last_late_at = now;
        } else {
            self.spell.take_if(|spell| now >= spell.last_late_at + ends_after);
        }
    }
}

/// What this write adds to the time that its batch may take.
fn time_for(write: &Write) -> Micros {
    let for_bytes = |bytes: usize| bytes as u64 * 1_000_000 / LEAST_BYTES_PER_SECOND;
    match write {
        Write::Record(record) => for_bytes(record.encoded_len()),
        Write::Checkpoint { state, .. } => {
            let bytes = state.logs.values().map(Log::bytes).sum::<usize>() + state.trunk_state.encoded_len();
            SYNCS_OF_A_CHECKPOINT * LATE_AFTER + for_bytes(bytes)
        }
    }
}

#[cfg(test)]
mod tests {
    use frappe_core::Command;

    use crate::{ConditionKind, Config, EarlyAnswers, Effect, Member, conditions, testing::sole_member};

    const TICK_MS: u64 = 25;

    /// A member whose writes and probes take `sync_ms`.
    struct Rig {
        member: Member<()>,
        now_ms: u64,
        sync_ms: u64,
        write_ends_at: Option<u64>,
        probe_ends_at: Option<u64>,
        probes: usize,
        /// The condition is there, and has come or gone so many times.
        is_slow: bool,
        changes: usize,
    }

    impl Rig {
        fn new(sync_ms: u64, config: Config) -> Self {
            let member = sole_member(1, config, Default::default());
            let (write_ends_at, probe_ends_at) = (None, None);
            Self {
                member,
                now_ms: 0,
                sync_ms,
                write_ends_at,
                probe_ends_at,
                probes: 0,
                is_slow: false,
                changes: 0,
            }
        }

        fn with_syncs_of(sync_ms: u64) -> Self {
            Self::new(sync_ms, Config::default())
        }

        fn step(&mut self, ms: u64) {
            self.now_ms += ms;
            self.member.set_time(self.now_ms * 1000, self.now_ms * 1000);
            if self.write_ends_at.take_if(|at| *at <= self.now_ms).is_some() {
                self.member.synced();
            }
            if self.probe_ends_at.take_if(|at| *at <= self.now_ms).is_some() {
                self.member.probed_disk(true);
            }
            let end = self.now_ms + self.sync_ms;
            self.member.turn(|effect| match effect {
                Effect::Write(_) => self.write_ends_at = Some(end),
                Effect::ProbeDisk => (self.probe_ends_at, self.probes) = (Some(end), self.probes + 1),
                _ => {}
            });
            let is_slow = conditions(&self.member).iter().any(|found| found.kind == ConditionKind::DiskSlow);
            self.changes += usize::from(std::mem::replace(&mut self.is_slow, is_slow) != is_slow);
        }

        fn idle(&mut self, seconds: u64) {
            (0..seconds * 1000 / TICK_MS).for_each(|_| self.step(TICK_MS));
        }

        /// Begins to write one command.
        fn propose(&mut self, bytes: usize) {
            let command = Command { payload: vec![0; bytes].into(), ..Command::default() };
            self.member.propose([command], EarlyAnswers::None, ()).unwrap();
            self.step(0);
        }

        /// Keeps the disk busy with small writes.
        fn busy(&mut self, seconds: u64) {
            for _ in 0..seconds * 1000 / TICK_MS {
                self.propose(10);
                self.step(TICK_MS);
            }
        }

        /// Writes one command, whose sync takes `ms`. All other syncs are quick.
        fn write_once(&mut self, bytes: usize, ms: u64) {
            self.sync_ms = ms;
            self.propose(bytes);
            self.sync_ms = 1;
            assert!(self.write_ends_at.is_some());
            while self.write_ends_at.is_some() {
                self.step(TICK_MS);
            }
        }
    }

    #[test]
    fn a_slow_disk_is_named_within_seconds_refuses_no_write_and_is_cleared_after_it_recovers() {
        let mut rig = Rig::with_syncs_of(1500);
        rig.busy(4);
        assert!(!rig.is_slow);
        rig.busy(1);
        assert!(rig.is_slow);
        rig.sync_ms = 1;
        rig.busy(9);
        assert!(rig.is_slow);
        rig.busy(3);
        assert_eq!((rig.changes, rig.probes), (2, 0));
    }

    #[test]
    fn an_idle_member_probes_only_from_a_late_sync_until_its_disk_has_recovered() {
        let mut rig = Rig::with_syncs_of(1);
        rig.idle(5);
        rig.sync_ms = 1500;
        rig.idle(60);
        assert_eq!((rig.changes, rig.probes), (0, 0));
        rig.propose(10);
        rig.idle(7);
        assert!(rig.is_slow);
        rig.idle(600);
        assert_eq!(rig.changes, 1);
        rig.sync_ms = 1;
        rig.idle(13);
        let probes = rig.probes;
        rig.idle(60);
        assert_eq!((rig.changes, rig.probes), (2, probes));
    }

    #[test]
    fn hiccups_do_not_add_up_however_long_each_is() {
        let mut rig = Rig::with_syncs_of(1);
        for ms in [1500, 60_000, 2900].repeat(3) {
            rig.write_once(10, ms);
            rig.idle(5);
        }
        assert_eq!(rig.changes, 0);
    }

    #[test]
    fn quick_syncs_in_between_do_not_hide_a_disk_that_keeps_hanging() {
        let mut rig = Rig::with_syncs_of(1);
        for _ in 0..10 {
            rig.write_once(10, 1500);
            (0..20).for_each(|_| rig.write_once(10, 1));
        }
        assert_eq!(rig.changes, 1);
    }

    #[test]
    fn a_disk_near_the_limit_does_not_flap() {
        let mut rig = Rig::with_syncs_of(1);
        for sync_ms in [600, 400].repeat(3) {
            rig.sync_ms = sync_ms;
            rig.busy(15);
        }
        assert_eq!(rig.changes, 1);
    }

    #[test]
    fn large_batches_and_checkpoints_may_take_longer() {
        for (bytes, ms, changes) in [(10, 550, 1), (2 << 20, 550, 0), (2 << 20, 1500, 1)] {
            let mut rig = Rig::with_syncs_of(1);
            (0..10).for_each(|_| rig.write_once(bytes, ms));
            assert_eq!(rig.changes, changes, "{bytes} bytes in {ms} ms");
        }
        let mut config = Config::default();
        config.replica.segment_bytes = 1;
        let mut rig = Rig::new(1, config);
        (1..10).for_each(|n| rig.write_once(10_000 * n, 1200));
        assert_eq!(rig.changes, 0);
    }

    #[test]
    fn neither_a_frozen_process_nor_a_wait_for_room_counts() {
        let mut rig = Rig::with_syncs_of(1);
        for _ in 0..10 {
            rig.propose(10);
            rig.step(900);
        }
        rig.idle(1);
        rig.sync_ms = 2000;
        rig.propose(10);
        for _ in 0..400 {
            if rig.write_ends_at.is_some() {
                rig.member.write_refused();
            }
            rig.step(TICK_MS);
        }
        assert_eq!((rig.changes, rig.probes), (0, 0));
    }
}
