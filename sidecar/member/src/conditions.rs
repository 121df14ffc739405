//! What is wrong with an active member, in sentences for its status. It only reads the member.

use frappe_core::{ClockView, MemberId, Micros};

use crate::{disk_speed::LATE_AFTER, member::Member, proposals::Unwritable, snapshots::OVERDUE_FULLNESS};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ConditionKind {
    NoLeader,
    DiskFull,
    DiskStalled,
    DiskSlow,
    CommitsStalled,
    WritesSlowed,
    WritesRefused,
    SnapshotOverdue,
    StateDiverged,
    HistoryDamaged,
    ClockSkew,
    AppUnresponsive,
    TimersHeld,
    AppCrashed,
    AppRefused,
    AwaitingState,
    AppWarning,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Condition {
    pub kind: ConditionKind,
    pub message: String,
}

impl ConditionKind {
    fn because(self, message: impl ToString) -> Condition {
        Condition { kind: self, message: message.to_string() }
    }
}

pub fn conditions<C>(member: &Member<C>) -> Vec<Condition> {
    let mut conditions = Vec::new();
    if member.replica().leader().is_none() {
        conditions.push(ConditionKind::NoLeader.because("this member hears no leader that has a majority"));
    }
    match member.check_writable() {
        Ok(()) => {}
        Err(why @ Unwritable::OwnDiskStalled) => conditions.push(ConditionKind::DiskStalled.because(why)),
        Err(why) => conditions.push(ConditionKind::DiskFull.because(why)),
    }
    if member.is_disk_slow() {
        // It names no measured time, since each change of a message rewrites the group's status.
        let message = format!("this member's disk keeps taking over {} ms to sync", LATE_AFTER / 1000);
        conditions.push(ConditionKind::DiskSlow.because(message));
    }
    conditions.extend(as_leader(member));
    conditions.extend(member.refusal_of_writes().map(|how| ConditionKind::WritesRefused.because(how)));
    let app = member.app_state();
    if let Some(why) = app.trouble().filter(|_| app.is_unresponsive()) {
        conditions.push(ConditionKind::AppUnresponsive.because(why));
    }
    conditions.extend(member.why_timers_are_held().map(|why| ConditionKind::TimersHeld.because(why)));
    conditions.extend(member.describe_crash().map(|how| ConditionKind::AppCrashed.because(how)));
    conditions.extend(member.why_app_is_refused().map(|why| ConditionKind::AppRefused.because(why)));
    conditions.extend(member.why_state_is_awaited().map(|why| ConditionKind::AwaitingState.because(why)));
    conditions.extend(snapshot_overdue(member));
    conditions.extend(divergences(member));
    if let Some(damage) = member.history_damage() {
        let message = format!("{damage}; the member keeps its vote, and looks for a good copy");
        conditions.push(ConditionKind::HistoryDamaged.because(message));
    }
    conditions
        .extend(member.replica().clock().and_then(|clock| clock_skew(clock, member.replica().config())));
    let warnings = member.attached().warnings();
    conditions
        .extend(warnings.map(|words| ConditionKind::AppWarning.because(format!("the app warns: {words}"))));
    conditions
}

/// What only the leader of a branch can tell: that commits have stalled, or that it slows the writers.
fn as_leader<C>(member: &Member<C>) -> Vec<Condition> {
    let branches = member.replica().branch_reports();
    let mut conditions = Vec::new();
    if let Some(branch) = branches.iter().find(|branch| branch.stalled) {
        let lagging: Vec<_> = branch.lagging.iter().map(|&voter| describe_lagging(member, voter)).collect();
        let why = if !lagging.is_empty() {
            lagging.join("; ")
        } else if branch.id != member.replica().state().trunk_state.branch.id {
            "the leader's memory is full of entries that it cannot commit yet".into()
        } else {
            "the voters are slow to write".into()
        };
        conditions
            .push(ConditionKind::CommitsStalled.because(format!("commands wait, and none commits: {why}")));
    }
    if let Some(slow) = branches.iter().find_map(|branch| branch.slowed_for) {
        let message = format!("writes are slowed down so that {} can catch up", member.name_of(slow));
        conditions.push(ConditionKind::WritesSlowed.because(message));
    }
    conditions
}

fn describe_lagging<C>(member: &Member<C>, voter: MemberId) -> String {
    let peer = member.replica().peers().find(|peer| peer.contact.id == voter && peer.alive);
    let why = match peer {
        None if voter == member.replica().member() && member.is_disk_low() => "has a full disk",
        None if voter == member.replica().member() => "has a disk that does not answer",
        None => "does not answer",
        Some(peer) if peer.disk_stalled && peer.health.disk_low => "has a full disk",
        Some(peer) if peer.disk_stalled => "has a disk that does not answer",
        Some(_) => "is still catching up",
    };
    format!("{} {why}", member.name_of(voter))
}

fn snapshot_overdue<C>(member: &Member<C>) -> Option<Condition> {
    let replica = member.replica();
    let is_fetching = replica.transfer().is_some() || replica.state().backlogs().next().is_some();
    let is_overdue = member.log_fullness() >= OVERDUE_FULLNESS && !member.snapshot_requests().is_uploading();
    let message = "the log is over twice its limit, and cannot be clipped until the app saves a snapshot";
    (is_overdue && !is_fetching).then(|| ConditionKind::SnapshotOverdue.because(message))
}

fn divergences<C>(member: &Member<C>) -> impl Iterator<Item = Condition> {
    let (hashes, me) = (member.state_hashes(), member.replica().member());
    hashes.disagreements().map(move |(peer, position)| {
        let (odd, other) = if hashes.is_outvoted() { (me, peer) } else { (peer, me) };
        ConditionKind::StateDiverged.because(format!(
            "the state of {} differs from that of {} at position {position}: the app is not deterministic, \
             or was changed without a new version",
            member.name_of(odd),
            member.name_of(other)
        ))
    })
}

/// The group clock may rest a whole tolerance away from a wall clock that is right, so twice that is allowed.
fn clock_skew(clock: ClockView, config: &frappe_core::Config) -> Option<Condition> {
    let (skew, is_ahead) = (clock.skew.unsigned_abs(), clock.skew > 0);
    if skew <= 2 * config.clock_tolerance {
        return None;
    }
    let outlook = match (clock.is_outvoted, is_ahead) {
        (false, _) => "timestamps do not follow it".into(),
        (true, true) => format!(
            "most voters' clocks disagree with the log too, and if that lasts for {}, timestamps will jump to them",
            roughly(config.clock_patience)
        ),
        (true, false) => "most voters' clocks disagree with the log too, and if that lasts, timestamps run 10% slow until they meet them".into(),
    };
    let side = if is_ahead { "ahead of" } else { "behind" };
    let message = format!("this member's clock is {} {side} the log's time; {outlook}", roughly(skew));
    Some(ConditionKind::ClockSkew.because(message))
}

/// It is coarse so that the message seldom changes, since each change rewrites the group's status.
fn roughly(span: Micros) -> String {
    let units = [(86_400_000_000, "days"), (3_600_000_000, "h"), (60_000_000, "min")];
    let (unit, name) = units.into_iter().find(|(unit, _)| span >= 2 * unit).unwrap_or((1_000_000, "s"));
    format!("{} {name}", (span + unit / 2) / unit)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn skew_is_named_with_its_size_its_side_and_what_will_come_of_it() {
        let message = |seconds: i64, is_outvoted| {
            let clock = ClockView { time: 0, skew: seconds * 1_000_000, is_outvoted };
            clock_skew(clock, &frappe_core::Config::default()).map(|condition| condition.message)
        };
        assert_eq!([message(2, true), message(-2, false)], [None, None]);
        assert_eq!(
            message(-3, false).unwrap(),
            "this member's clock is 3 s behind the log's time; timestamps do not follow it"
        );
        let ahead = message(8 * 3600 - 1, true).unwrap();
        assert!(ahead.contains("is 8 h ahead of") && ahead.contains("lasts for 5 min"), "{ahead}");
        assert!(message(-400_000, true).unwrap().contains("5 days behind"));
    }
}
