//! Compares what a group's status claims, and what the bucket holds, with the group's histories. The message of
//! each check begins with its name.

use anyhow::{Result, ensure};
use fastrand::Rng;
use frappe_core::Kind;
use frappe_store::backup::{Part, Reader};
use futures::{FutureExt, TryStreamExt};
use object_store::path::Path;
use tokio::task::unconstrained;

use super::{
    group::{Epoch, Group},
    history::{Seen, state_after},
    host::{FOLDER, ROOT, Tally},
    store::Store,
};
use crate::{
    Bucket, Policy, Scan, Until,
    archive::{Archive, Object, TimelineId, Window},
    select,
    time::{from_micros, to_micros},
};

/// What a member would begin a new epoch with.
#[derive(Default)]
struct Restored {
    epoch: u64,
    /// The position of the app's state, and the last position in the snapshot's object.
    state_position: u64,
    snapshot_end: u64,
    state: Vec<u8>,
    log: Vec<Seen>,
}

/// With `own`, it is a member of that group that selects.
async fn restore(bucket: &Bucket, url: &str, until: Until, own: Option<TimelineId>) -> Result<Restored> {
    let selection = match own {
        Some(own) => select::select_as(bucket, &url.parse()?, until, own).await?,
        None => select::select(bucket, &url.parse()?, until).await?,
    };
    let snapshot_end = Object::parse(&selection.snapshot).unwrap().position().0;
    let mut restored = Restored { epoch: selection.epoch, snapshot_end, ..Restored::default() };
    let (mut scan, mut reader) = (Scan::new(until), Reader::default());
    let mut content = select::read(bucket, &selection, until).await?;
    while let Some(data) = content.try_next().await? {
        scan.feed(&data)?;
        reader.feed(&data);
    }
    while let Some(part) = reader.next_part()? {
        match part {
            Part::Head(head) => restored.state_position = head.snapshot_position.0,
            Part::Snapshot(data) => restored.state.extend(data),
            Part::Commands { time, version, commands, .. } => {
                restored.log.extend(commands.into_iter().map(|one| Seen {
                    time,
                    version,
                    kind: one.kind(),
                    payload: one.payload,
                }))
            }
        }
    }
    let (_, reach) = scan.finish()?;
    ensure!(!reach.is_short, "it ends early");
    restored.log.truncate((reach.position - restored.state_position) as usize);
    Ok(restored)
}

pub struct Checks {
    rng: Rng,
    bucket: Bucket,
    policy: Policy,
    /// Whether another group writes to the folder.
    is_shared: bool,
    /// The epoch and the position that the group had at some of the times that were claimed.
    promises: Vec<(u64, u64, u64)>,
    pub tally: Tally,
}

impl Checks {
    pub fn new(rng: Rng, store: &Store, policy: Policy, is_shared: bool) -> Self {
        let bucket = Bucket::over(ROOT, store.memory.clone());
        Self { rng, bucket, policy, is_shared, promises: Vec::new(), tally: Tally::new() }
    }

    pub fn note(&mut self, what: &'static str) {
        *self.tally.entry(what).or_default() += 1;
    }

    /// The group's timelines, as they are in the bucket now.
    pub fn archive(&self, group: &Group, store: &Store) -> Archive {
        let owner = group.epochs[0].history.id.owner;
        let state = store.state.lock();
        let own = state.timelines.values().filter(|timeline| timeline.id.owner == owner);
        Archive::new(&self.bucket, &Path::from(FOLDER), own.cloned().collect())
    }

    /// What must hold at every moment, as far as the objects' names show it.
    pub fn check_names(&mut self, group: &Group, store: &Store, claim: &[Window]) {
        let archive = self.archive(group, store);
        let windows = archive.windows();
        let holds = |epoch, first, last| {
            let is_around =
                |there: &Window| there.earliest_position <= first && last <= there.latest_position;
            windows.iter().any(|there| there.epoch == epoch && is_around(there))
        };
        for window in claim {
            let history = &group.epoch(window.epoch).history;
            assert!(window.latest_position <= history.last(), "claim: {window} was never committed");
            let is_there = holds(window.epoch, window.earliest_position, window.latest_position);
            assert!(is_there, "claim: {window} is not in the bucket, which has {windows:?}");
            let [first, last] = [window.earliest_time, window.latest_time].map(to_micros);
            let [first_position, last_position] = [first, last].map(|time| history.position_at(time));
            let is_within =
                window.earliest_position <= first_position && last_position <= window.latest_position;
            assert!(is_within, "claim: the times of {window} mean {first_position} to {last_position}");
            let time = self.rng.u64(first..=last);
            self.promises.push((time, window.epoch, history.position_at(time)));
        }

        let cutoff = group.clock.now() - self.policy.keep_for.as_micros() as u64;
        self.promises.retain(|&(time, ..)| time >= cutoff);
        for &(_, epoch, position) in &self.promises {
            assert!(holds(epoch, position, position), "age: {position} of {epoch} is gone from {windows:?}");
        }

        let owner = group.epochs[0].history.id.owner;
        let ever = store.state.lock().snapshots.iter().filter(|(id, _)| id.owner == owner).count();
        let objects = archive.timelines.iter().flat_map(|timeline| timeline.objects.keys());
        let left = objects.filter(|object| object.is_snapshot()).count();
        assert!(left >= ever.min(self.policy.keep), "count: only {left} of {ever} snapshots are left");
    }

    /// Restores to both ends of each window, and to a random time and position. Unless it is `thorough`, it makes
    /// only a few of those restores.
    pub fn check_restores(&mut self, group: &Group, claim: &[Window], thorough: bool) {
        for window in claim {
            let (first, last) = (window.earliest_position, window.latest_position);
            let positions = [first, last, self.rng.u64(first..=last)];
            let [first, last] = [window.earliest_time, window.latest_time].map(to_micros);
            let times = [first, last, self.rng.u64(first..=last)];
            let at_position = |position| Until { position: Some(position), ..Until::default() };
            let at_time = |time| Until { time: Some(from_micros(time)), ..Until::default() };
            for until in positions.map(at_position).into_iter().chain(times.map(at_time)) {
                if thorough || self.rng.u8(..12) == 0 {
                    self.check_restore(group, window, until);
                }
            }
        }
    }

    /// A time is looked for in the whole folder, and a position in the window's timeline.
    fn restore(&self, group: &Group, window: &Window, until: Until) -> Result<Restored> {
        let (url, own) = match until.time {
            Some(_) => (format!("{ROOT}/{FOLDER}/"), self.is_shared.then_some(group.epochs[0].history.id)),
            None => (window.url.clone(), None),
        };
        let restored = unconstrained(restore(&self.bucket, &url, until, own)).now_or_never();
        restored.expect("a store in memory never waits")
    }

    fn check_restore(&mut self, group: &Group, window: &Window, until: Until) {
        let time = until.time.map(to_micros);
        let restored = self.restore(group, window, until);
        let restored = restored.unwrap_or_else(|error| panic!("restore: {until:?} in {window}: {error:#}"));

        let epoch = group.epoch(restored.epoch);
        let lifetime = epoch.began..=epoch.ended.unwrap_or(u64::MAX);
        assert!(time.is_none_or(|time| lifetime.contains(&time)), "restore: {until:?} is of another epoch");
        let last = until.position.or(time.map(|time| epoch.history.position_at(time))).unwrap();
        // A snapshot's object has blanks for all skips up to its own end.
        let as_of = last.max(restored.snapshot_end);
        let seen = epoch.history.seen(as_of);
        let (in_state, log) = seen[..last as usize].split_at(restored.state_position as usize);
        let is_sound =
            restored.state == state_after(in_state) && !epoch.history.is_void(restored.state_position, last);
        assert!(is_sound, "restore: {until:?} in {window} begins with a wrong state");
        assert!(restored.log == log, "restore: {until:?} in {window} has {:?} for {log:?}", restored.log);

        self.note("a restore");
        let is_spliced_in = |position| (restored.snapshot_end + 1..=last).contains(&position);
        if epoch.history.amendments.iter().any(|amended| is_spliced_in(amended.at)) {
            self.note("a restore with a skip");
        }
        if log.iter().any(|seen| matches!(seen.kind, Kind::Migration { .. })) {
            self.note("a restore with a migration");
        }
        if epoch.ended.is_some() {
            self.note("a restore of an earlier epoch");
        }
    }

    /// A time between two windows must be refused.
    pub fn check_gaps(&mut self, group: &Group, windows: &[Window]) {
        for [before, after] in windows.array_windows() {
            let (from, to) = (to_micros(before.latest_time), to_micros(after.earliest_time));
            if from + 1 < to && !self.is_shared {
                self.note("a gap");
                let until = Until { time: Some(from_micros(self.rng.u64(from + 1..to))), ..Until::default() };
                let refusal = self.restore(group, before, until).err();
                assert!(
                    refusal.as_ref().is_some_and(select::ends_early),
                    "refusal: {until:?} gives {refusal:?}"
                );
            }
        }
    }
}

/// Whether two windows that follow each other meet, or else could not have been made to.
pub fn meet_if_they_can(group: &Group, before: &Window, after: &Window) -> bool {
    let (epoch, next, last) = (group.epoch(before.epoch), group.epoch(after.epoch), before.latest_position);
    // No restore can pass a repair, or a skip that has made every snapshot void.
    let is_amended = epoch.history.entry_at(last + 1).is_some_and(|entry| {
        let positions = entry.first.position.0..=entry.last().position.0;
        epoch.history.amendments.iter().any(|amended| positions.contains(&amended.at))
    });
    // Two uploaders made a fork, and the log has gone on from its other side. Only an uploader that still has that
    // part of the log can join the two, and only while the epoch lasts.
    let is_left_behind = match epoch.clipped.get(&last) {
        Some(was_at_end) => !was_at_end,
        None => epoch.ended.is_some() && epoch.uploaded().is_some_and(|end| end.cursor.position.0 > last),
    };
    if is_amended || is_left_behind || epoch.has_lost_log {
        return true;
    }
    let is_between = |other: &Epoch| (before.epoch + 1..after.epoch).contains(&other.history.id.epoch);
    let is_torn = !epoch.is_closed || next.has_lost_start || group.epochs.iter().any(is_between);
    before.epoch != after.epoch
        && (is_torn || to_micros(after.earliest_time) <= to_micros(before.latest_time) + 1)
}
