//! How long things have lasted. Forgetting all of it only makes the planner wait longer.

use std::{collections::BTreeMap, time::Duration};

use crate::{Branch, Serial, View};

/// How long a member that was out of touch must be back before it is preferred for anything. Each
/// further lapse doubles that, so a flapping member cannot keep the group reconfiguring.
const SETTLE: Duration = Duration::from_secs(10);
const MAX_DOUBLINGS: u32 = 5;

/// Lapses are forgiven after this long without one.
const FORGIVE: Duration = Duration::from_secs(600);

#[derive(Clone, Debug, Default)]
pub struct Memory {
    members: BTreeMap<Serial, Record>,
    quorum: Spell,
    epoch: Option<u64>,
    /// The newest branch known to be on the trunk.
    trunk: Option<Branch>,
}

/// Whether something holds, and since when.
#[derive(Clone, Copy, Debug, Default)]
struct Spell(Option<(bool, Duration)>);

impl Spell {
    /// Returns how long `holds` has had this value.
    fn observe(&mut self, holds: bool, now: Duration) -> Duration {
        let since = self.0.filter(|&(held, _)| held == holds).map_or(now, |(_, since)| since);
        self.0 = Some((holds, since));
        now.saturating_sub(since)
    }

    fn holds(self) -> bool {
        matches!(self.0, Some((true, _)))
    }
}

#[derive(Clone, Debug, Default)]
struct Record {
    in_touch: Spell,
    serving: Spell,
    lapses: u32,
    introduced_at: Option<Duration>,
}

/// One member's past.
#[derive(Clone, Copy, Debug, Default)]
pub struct Times {
    /// Zero while it is in touch.
    pub out_of_touch: Duration,
    /// Zero while it serves, and counted anew from each start.
    pub not_serving: Duration,
    /// It was in touch, and then was not.
    pub lapsed: bool,
    /// It is in touch, and has been for long enough since its last lapse.
    pub steady: bool,
}

impl Memory {
    pub fn forget_gone(&mut self, view: &View) {
        let epoch = view.birth().map(|birth| birth.epoch);
        if std::mem::replace(&mut self.epoch, epoch).is_some_and(|before| Some(before) != epoch) {
            *self = Self { epoch, ..Self::default() };
        }
        self.members.retain(|serial, _| view.members.iter().any(|member| member.serial == *serial));
    }

    /// The later of `seen` and what was seen before, since those who answer now may be the laggards.
    pub fn trunk(&mut self, seen: Option<&Branch>) -> Option<Branch> {
        self.trunk =
            self.trunk.take().into_iter().chain(seen.cloned()).max_by_key(|branch| branch.generation);
        self.trunk.clone()
    }

    /// How long the group has had its quorum, or has not.
    pub fn quorum(&mut self, holds: bool, now: Duration) -> Duration {
        self.quorum.observe(holds, now)
    }

    pub fn member(
        &mut self,
        serial: Serial,
        now: Duration,
        in_touch: bool,
        serving: bool,
        absent: bool,
    ) -> Times {
        let record = self.members.entry(serial).or_default();
        if record.in_touch.holds() && !in_touch {
            record.lapses = record.lapses.saturating_add(1);
        }
        let touch_lasted = record.in_touch.observe(in_touch, now);
        if in_touch && touch_lasted >= FORGIVE {
            record.lapses = 0;
        }
        if absent {
            record.serving = Spell::default();
        }
        let serving_lasted = record.serving.observe(serving, now);
        let settle =
            record.lapses.checked_sub(1).map_or(Duration::ZERO, |n| SETTLE * (1 << n.min(MAX_DOUBLINGS)));
        Times {
            out_of_touch: if in_touch { Duration::ZERO } else { touch_lasted },
            not_serving: if serving { Duration::ZERO } else { serving_lasted },
            lapsed: record.lapses > 0,
            steady: in_touch && touch_lasted >= settle,
        }
    }

    pub fn may_introduce(&mut self, serial: Serial, now: Duration, every: Duration) -> bool {
        let last = &mut self.members.entry(serial).or_default().introduced_at;
        let due = last.is_none_or(|last| now.saturating_sub(last) >= every);
        if due {
            *last = Some(now);
        }
        due
    }
}
