//! Volumes that are only four times as large as the app's state.

use frappe_core::{Cursor, Micros};
use frappe_member::{AppCursor, AppReport, Event, Step, Subscriber, Subscription};

use super::*;
use crate::{Cluster, Rare, TIMEOUT, Tuning};

const VOLUME_BYTES: u64 = 256 << 10;
const WRITE_RATE: u64 = 40_000;

/// An app whose state is a quarter of the volume, and which is slow to save it.
struct LargeApp {
    m: usize,
    subscriber: Subscriber,
    applied: Cursor,
    /// When its upload will begin, and for which cursor.
    saving: Option<(Micros, Cursor)>,
}

impl LargeApp {
    const SAVE_TIME: Micros = 1_500_000;

    fn start(cluster: &mut Cluster, m: usize) -> Self {
        let applied = cluster.members[m].process().unwrap().member.committed();
        let subscription =
            Subscription { after: AppCursor { epoch: 0, cursor: applied }, ..Default::default() };
        let subscriber =
            cluster.act(m, |process| Subscriber::new(&mut process.member, subscription)).unwrap();
        Self { m, subscriber, applied, saving: None }
    }

    fn run(&mut self, cluster: &mut Cluster) {
        let now = cluster.now;
        let process = cluster.members[self.m].process_mut().unwrap();
        // It applies each command as soon as it commits, so its subscriber is only there for the requests.
        self.applied = process.member.committed();
        while let Step::Send(event) = self.subscriber.step(&mut process.member) {
            if event == Event::SnapshotWanted {
                self.saving.get_or_insert((now + Self::SAVE_TIME, self.applied));
            }
        }
        let Some((_, cursor)) = self.saving.filter(|(at, _)| *at <= now) else { return };
        if process.history_store.locate(cursor.position).is_err() {
            cluster.act(self.m, |process| process.member.sync_for_snapshot());
            return;
        }
        self.saving = None;
        process.member.snapshot_upload_began();
        let mut upload = process.history_store.upload(cursor).unwrap();
        upload.append(&vec![1; VOLUME_BYTES as usize / 4]).expect("room: a snapshot did not fit");
        upload.finish().expect("room: a snapshot did not fit");
        process.member.snapshot_upload_ended(true);
    }
}

fn on_small_volumes(members: usize) -> Cluster {
    let mut tuning = Tuning::default();
    tuning.member.replica = tuning.replica;
    tuning.replica = tuning.member.clone().fitted_to(VOLUME_BYTES).replica;
    let cluster = Cluster::scripted_with(tuning, members, members);
    cluster.members.iter().for_each(|member| member.disk.set_capacity(VOLUME_BYTES));
    cluster
}

/// Writes at `m` until so many more bytes have committed. It never refuses a write meanwhile.
fn write(cluster: &mut Cluster, m: usize, apps: &mut [LargeApp], bytes: u64) {
    let (mut written, deadline) = (0, cluster.now + 20 * bytes * 1_000_000 / WRITE_RATE);
    while written < bytes {
        assert!(cluster.now < deadline, "progress: only {written} bytes committed{}", cluster.describe());
        written += cluster.write_for(m, WRITE_RATE, 1);
        apps.iter_mut().for_each(|app| app.run(cluster));
        assert_eq!(cluster.members[m].process().unwrap().member.check_writable(), Ok(()));
    }
}

/// The checks of a settled group know only the usual snapshots, so each member saves one of those last.
fn finish(cluster: &mut Cluster, apps: &mut [LargeApp]) {
    let deadline = cluster.now + 60_000_000;
    while (0..cluster.members.len()).any(|m| cluster.unrest(m).is_some()) {
        assert!(cluster.now < deadline, "progress: the group did not come to rest{}", cluster.describe());
        cluster.run_for(TIMEOUT / 10);
        apps.iter_mut().for_each(|app| app.run(cluster));
    }
    assert!(!cluster.checker.reached.contains(&Rare::DiskFull), "room: a write met a full disk");
    cluster.commit(A, 8);
    cluster.run_for(TIMEOUT);
    (0..cluster.members.len()).for_each(|m| _ = cluster.act(m, |process| process.member.sync_for_snapshot()));
    cluster.run_for(TIMEOUT);
    (0..cluster.members.len()).for_each(|m| cluster.snapshot(m, cluster.checker.committed()));
    cluster.settle();
}

pub fn a_state_of_a_quarter_of_the_volume_runs_on_and_no_write_is_refused() {
    for members in [1, 3] {
        let cluster = &mut on_small_volumes(members);
        let apps = &mut Vec::from_iter((0..members).map(|m| LargeApp::start(cluster, m)));
        // A's app claims to need all of the log, for ever.
        let report = AppReport { durable: Some(AppCursor::default()), ..AppReport::default() };
        cluster.act(A, |process| process.member.app_reported(report).unwrap());
        write(cluster, A, apps, 4 * VOLUME_BYTES);
        finish(cluster, apps);
    }
}

pub fn a_member_whose_app_is_away_keeps_room_for_its_snapshot() {
    let cluster = &mut on_small_volumes(3);
    let mut apps = Vec::from([A, B].map(|m| LargeApp::start(cluster, m)));
    write(cluster, A, &mut apps, 2 * VOLUME_BYTES);
    assert!(cluster.members[C].process().unwrap().member.is_disk_low());
    apps.push(LargeApp::start(cluster, C));
    finish(cluster, &mut apps);
}

pub fn a_leader_whose_app_is_away_gives_up_the_lead_when_it_has_no_room() {
    let cluster = &mut on_small_volumes(3);
    assert!(cluster.leads(A, cluster.trunk_branch(B)));
    let mut apps = Vec::from([B, C].map(|m| LargeApp::start(cluster, m)));
    write(cluster, B, &mut apps, 2 * VOLUME_BYTES);
    assert!(cluster.members[A].process().unwrap().member.is_disk_low());
    assert!([B, C].into_iter().any(|m| cluster.leads(m, cluster.trunk_branch(m))));
    apps.push(LargeApp::start(cluster, A));
    finish(cluster, &mut apps);
}

pub fn the_lead_is_not_passed_to_a_member_whose_disk_is_full() {
    let cluster = &mut Cluster::scripted(3, 3);
    cluster.run_for(4 * TIMEOUT);
    [B, C].into_iter().for_each(|m| cluster.members[m].disk.set_full(true));
    cluster.until("A hears of the full disks", |c| c.replica(A).peers().all(|peer| peer.health.disk_low));
    assert!(!cluster.replica(A).is_handing_over(), "room: a member with a full disk would get the lead");
    [B, C].into_iter().for_each(|m| cluster.members[m].disk.set_full(false));
    cluster.until("A has a successor again", |c| c.replica(A).is_handing_over());
    cluster.settle();
}
