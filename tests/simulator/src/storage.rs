//! The store under a group of one: a crash at every write, and damage at every byte.

use std::{collections::BTreeMap, sync::Arc};

use frappe_core::{HistoryRequest, Intake, MemberId, Partial, Piece, Position, Received, Slot, TransferId};
use frappe_store::{Contents, Error, Volume};

use crate::{Cluster, SimDisk, TIMEOUT, Tuning, app::App, member::Life};

crate::stories! {
    a_crash_at_every_write_recovers,
    a_crash_at_every_write_of_a_transfer_recovers,
    a_transfer_that_resumes_after_a_failed_sync_survives_a_power_cut,
    a_full_disk_at_any_time_loses_nothing,
    a_snapshot_that_changes_on_its_way_is_not_taken,
    a_flipped_bit_anywhere_is_noticed_or_harmless,
    a_file_cut_anywhere_is_noticed_or_harmless,
    a_missing_file_is_noticed_or_harmless,
}

const PAUSE: u64 = TIMEOUT / 4;

/// What a member that lags would ask of a store.
pub fn history_after(after: Slot, partial: Option<Partial>) -> HistoryRequest {
    let transfer = TransferId { member: MemberId(9), for_vote: false };
    HistoryRequest { transfer, after, partial, backlog_of: None, keep_after: after, bytes: usize::MAX }
}

/// Commands of several sizes, across several segments, snapshots and clips. Returns how many of them
/// the member took, since it refuses proposals once it has noticed that its disk is full.
fn workload(cluster: &mut Cluster, mut before_each: impl FnMut(&mut Cluster, usize)) -> u64 {
    let mut taken = 0;
    for (step, bytes) in [8, 700, 8, 1500, 40, 700, 3000, 8, 700, 700, 8, 40].into_iter().enumerate() {
        before_each(cluster, step);
        taken += u64::from(cluster.propose_sized(0, bytes).is_some());
        cluster.run_for(PAUSE);
        if step % 4 == 2 {
            cluster.snapshot(0, cluster.checker.committed().back(1));
        }
    }
    taken
}

fn group_of_one(seed: u64) -> Cluster {
    let mut cluster = Cluster::new(seed, Tuning::default());
    cluster.found(1, 1);
    cluster
}

/// A kill keeps the cache. So what a restart reads may still be lost to a later power cut.
fn restart_twice(cluster: &mut Cluster, m: usize) {
    cluster.start(m);
    let seen = cluster.members[m].process().map(|process| process.replica().state().clone());
    cluster.cut_power(m);
    cluster.start(m);
    let found = cluster.members[m].process().map(|process| process.replica().state().clone());
    let vote = |state: frappe_core::Durable| (state.trunk_state.slot, state.trunk_log().end());
    assert_eq!(seen.map(vote), found.map(vote), "durability: a start relied on what was not synced");
}

pub fn a_crash_at_every_write_recovers() {
    let mut whole = group_of_one(0);
    workload(&mut whole, |_, _| {});
    let writes = whole.members[0].disk.changes();
    assert!(writes > 100);
    for (write, seed) in (0..writes).flat_map(|write| (0..4).map(move |seed| (write, 4 * write + seed))) {
        let cluster = &mut group_of_one(seed);
        cluster.members[0].disk.fail_after(Some(write));
        workload(cluster, |cluster, _| {
            if matches!(cluster.members[0].life, Life::Down) {
                restart_twice(cluster, 0);
            }
        });
        cluster.cut_power(0);
        cluster.settle();
    }
}

/// From a blank volume, through its identity and first segment, to an installed snapshot.
pub fn a_crash_at_every_write_of_a_transfer_recovers() {
    for write in 0.. {
        let cluster = &mut group_of_one(write);
        workload(cluster, |_, _| {});
        let (bootstrap, new) = (cluster.replica(0).state().bootstrap.clone(), cluster.add());
        cluster.members[new].disk.fail_after(Some(write));
        cluster.start(new);
        cluster.introduce(new, &bootstrap);
        cluster.run_for(2 * TIMEOUT);
        let unharmed = cluster.members[new].disk.changes() <= write;
        cluster.cut_power(new);
        cluster.start(new);
        cluster.introduce(new, &bootstrap);
        cluster.settle();
        assert_eq!(cluster.trunk_slot(new), cluster.trunk_slot(0));
        if unharmed {
            return assert!(write > 30 && cluster.checker.reached.contains(&crate::Rare::SnapshotInstalled));
        }
    }
}

pub fn a_transfer_that_resumes_after_a_failed_sync_survives_a_power_cut() {
    for (write, seed) in (10..40).flat_map(|write| (0..8).map(move |seed| (write, seed))) {
        let cluster = &mut group_of_one(seed);
        // Other timestamps make a snapshot of another size.
        cluster.run_for(1000 * seed);
        workload(cluster, |_, _| {});
        let (bootstrap, new) = (cluster.replica(0).state().bootstrap.clone(), cluster.add());
        cluster.members[new].disk.fail_after(Some(write));
        cluster.start(new);
        cluster.introduce(new, &bootstrap);
        cluster.run_for(TIMEOUT);
        cluster.kill(new);
        cluster.start(new);
        cluster.introduce(new, &bootstrap);
        cluster.settle();
        cluster.cut_power(new);
        cluster.settle();
    }
}

pub fn a_full_disk_at_any_time_loses_nothing() {
    for full_from in 0..12 {
        let cluster = &mut group_of_one(0);
        let taken = workload(cluster, |cluster, step| {
            cluster.members[0].disk.set_full((full_from..full_from + 3).contains(&step))
        });
        cluster.members[0].disk.set_full(false);
        cluster.settle();
        assert_eq!(cluster.checker.committed(), Position(taken), "durability: a full disk cost a command");
        assert!(taken > full_from as u64, "the schedule: no command met the full disk");
    }
}

pub fn a_snapshot_that_changes_on_its_way_is_not_taken() {
    let (source, receiver) = (&mut group_of_one(0), &mut group_of_one(1));
    workload(source, |_, _| {});
    let [source, receiver] =
        [source, receiver].map(|cluster| cluster.members[0].process().unwrap().history_store.clone());
    let chunk_after = |partial| match source.serve(history_after(Slot::ZERO, partial), 0) {
        Ok(Piece::Snapshot(chunk)) => chunk,
        _ => panic!("the schedule: the log is not clipped"),
    };
    let mut chunk = chunk_after(None);
    chunk.data = [&[!chunk.data[0]], &chunk.data[1..]].concat().into();
    assert!(
        matches!(receiver.receive(&Intake::Chunk(chunk.clone())), Ok(Received::Partial(None))),
        "damage: a bad chunk was taken"
    );

    // Changed before its own checksum was made, it is caught by that of the whole.
    chunk.checksum = crc32c::crc32c(&chunk.data);
    while let Received::Partial(Some(partial)) = receiver.receive(&Intake::Chunk(chunk.clone())).unwrap() {
        chunk = chunk_after(Some(partial));
    }
    assert_eq!(chunk.at.offset + chunk.data.len() as u64, chunk.at.info.total_bytes);
    let published = receiver.receive(&Intake::Publish);
    let is_refused = matches!(published, Ok(Received::Partial(None))) && receiver.snapshot().is_none();
    assert!(is_refused, "damage: a bad snapshot was taken");
}

/// Opens harmed copies of a volume. Each must be called damaged, or else hold all and only the truth.
/// Returns how many were called damaged.
fn judge(harm: impl Fn(&Files, &mut dyn FnMut(Files))) -> usize {
    let cluster = &mut group_of_one(1);
    workload(cluster, |_, _| {});
    for bytes in [1200, 1200, 8] {
        cluster.commit(0, bytes);
    }
    cluster.settle();
    let (files, state) = (cluster.members[0].disk.files(), cluster.replica(0).state().clone());
    assert!(files.len() >= 4, "an identity, a snapshot and two segments");
    let mut noticed = 0;
    harm(&files, &mut |harmed| {
        let disk = Arc::new(SimDisk::with_files(harmed));
        let contents = Volume::open(disk, cluster.tuning.store, "simulated", "", MemberId(1))
            .and_then(|mut volume| volume.recover(1));
        match contents.expect("damage: it was taken for another error") {
            Contents::Damaged(_) => noticed += 1,
            Contents::Blank | Contents::Fenced(_) => panic!("damage: the volume was taken for blank"),
            Contents::Member(recovered) => {
                assert!(
                    recovered.boot.state == state,
                    "damage: a member votes with another state than it had"
                );
                match App::read_back(&mut cluster.checker, &recovered.history_store) {
                    Err(Error::Damaged { .. }) => noticed += 1,
                    end => assert!(
                        end.ok() == Some(cluster.checker.committed()),
                        "damage: data was lost or changed, unnoticed"
                    ),
                }
            }
        }
    });
    noticed
}

type Files = BTreeMap<String, Vec<u8>>;

fn each_byte(files: &Files, open: &mut dyn FnMut(Files), harm: impl Fn(&mut Vec<u8>, usize)) {
    for (name, bytes) in files {
        let used = bytes.iter().rposition(|&byte| byte != 0).unwrap_or(0);
        for at in 0..bytes.len().min(used + 40) {
            let mut harmed = files.clone();
            harmed.entry(name.clone()).and_modify(|bytes| harm(bytes, at));
            open(harmed);
        }
    }
}

pub fn a_flipped_bit_anywhere_is_noticed_or_harmless() {
    assert!(judge(|files, open| each_byte(files, open, |bytes, at| bytes[at] ^= 1 << (at % 8))) > 2000);
}

pub fn a_file_cut_anywhere_is_noticed_or_harmless() {
    assert!(judge(|files, open| each_byte(files, open, Vec::truncate)) > 2000);
}

pub fn a_missing_file_is_noticed_or_harmless() {
    let noticed = judge(|files, open| {
        let without = |gone: &dyn Fn(&String) -> bool| {
            files.clone().into_iter().filter(|(name, _)| !gone(name)).collect()
        };
        files.keys().for_each(|one| open(without(&|name| name == one)));
        open(without(&|name| name != "identity"));
    });
    assert!(noticed >= 5);
}
