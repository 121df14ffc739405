//! Histories that are pieced together from damaged copies of the volumes, and compared with the true one.

use std::{collections::BTreeMap, sync::Arc};

use frappe_core::{MemberId, Position};
use frappe_store::{
    Account, Contents, Disk, Error, Salvage, Terms, Volume,
    backup::{Part, Reader},
};

use super::*;
use crate::{Cluster, SimDisk, TIMEOUT, Tuning, app::snapshot_of, checker::Op, member::name};

type Files = BTreeMap<String, Vec<u8>>;

/// Commits so many commands, each in a write of its own.
fn write(cluster: &mut Cluster, via: usize, commands: usize, bytes: usize) -> Vec<Op> {
    let commit = |_| {
        let op = cluster.commit(via, bytes);
        cluster.run_for(TIMEOUT / 3);
        op
    };
    (0..commands).map(commit).collect()
}

/// A copy of the member's volume, with a flipped bit in every copy of these commands.
fn without(cluster: &Cluster, m: usize, ops: &[Op]) -> Files {
    let mut files = cluster.members[m].disk.files();
    for payload in ops.iter().map(|&op| cluster.checker.payload(op)) {
        let mut is_found = false;
        for bytes in files.values_mut() {
            while let Some(offset) = bytes.windows(payload.len()).position(|found| *found == payload) {
                bytes[offset + payload.len() - 1] ^= 2;
                is_found = true;
            }
        }
        assert!(is_found, "the schedule: a command is not on the volume");
    }
    files
}

fn flip(files: &mut Files, prefix: &str, offset: usize) {
    let (_, bytes) =
        files.iter_mut().rfind(|(name, _)| name.starts_with(prefix)).expect("it has such a file");
    bytes[offset] ^= 1;
}

/// Checks that the backup holds what its account says, and that what it calls committed is the true history.
/// Returns `None` if the salvage says that nothing is left.
fn salvage(cluster: &Cluster, volumes: Vec<Files>) -> Option<Account> {
    let checker = &cluster.checker;
    let disks: Vec<_> = volumes.into_iter().map(SimDisk::with_files).collect();
    let named = disks.iter().enumerate().map(|(m, disk)| (name(m), Arc::new(disk.clone()) as Arc<dyn Disk>));
    let salvage = match Salvage::plan(named.collect(), &Terms { epoch: checker.epoch, ..Terms::default() }) {
        Err(Error::Refused(_)) => return None,
        planned => planned.expect("salvage: damage was taken for another error"),
    };
    let mut reader = Reader::default();
    let written = salvage.write(|piece| {
        reader.feed(&piece);
        Ok(())
    });
    written.expect("salvage: what was planned cannot be written");
    assert!(disks.iter().all(|disk| disk.changes() == 0), "salvage: a volume was written to");

    let account = salvage.account;
    assert!(account.known_position <= checker.committed(), "salvage: it knows of a commit that never was");
    assert!(account.committed.position <= checker.committed(), "salvage: it has a commit that never was");
    let mut snapshot = Vec::new();
    while let Some(part) = reader.next_part().expect("salvage: its backup is refused") {
        match part {
            Part::Head(_) => {}
            Part::Snapshot(data) => snapshot.extend(data),
            Part::Commands { position, time, commands, .. } => {
                for (position, command) in position.through(account.committed.position).zip(commands) {
                    let point = checker.point(position);
                    let is_true = command.payload == checker.payload(point.op) && time == point.time;
                    assert!(is_true, "salvage: the command at {position} is not the one that was committed");
                }
            }
        }
    }
    let head = reader.finish().expect("salvage: its backup is cut short").head;
    let first = head.snapshot_position;
    assert!(
        first == Position::ZERO || snapshot == snapshot_of(checker.point(first)),
        "salvage: a wrong snapshot"
    );
    assert_eq!((head.epoch, head.position), (checker.epoch, account.end.position), "salvage: a wrong head");
    assert!(!account.lacks_commits || account.end == account.committed, "salvage: a guess before a gap");
    Some(account)
}

fn assert_whole(cluster: &Cluster, volumes: Vec<Files>) -> Account {
    let account = salvage(cluster, volumes).expect("salvage: it found nothing");
    let last = cluster.checker.point(cluster.checker.committed());
    let reached = (account.end, account.time, account.lacks_commits);
    assert_eq!(reached, (last.cursor, last.time, false), "salvage: a command with a good copy is lost");
    account
}

fn assert_ends_before(cluster: &Cluster, volumes: Vec<Files>, op: Op) {
    let account = salvage(cluster, volumes).expect("salvage: it found nothing");
    let reached = (account.end.position + 1, account.lacks_commits);
    assert_eq!(reached, (cluster.position_of(op), true), "salvage: it did not stop at the gap, and say so");
}

/// Damages one command on each of three volumes, in every combination.
fn assert_one_good_copy_is_enough(cluster: &Cluster, ops: &[Op]) {
    let damaged = [A, B, C].map(|m| ops.iter().map(|&op| without(cluster, m, &[op])).collect::<Vec<_>>());
    let count = ops.len();
    for lost in (0..count.pow(3)).map(|n| [n % count, n / count % count, n / count / count]) {
        let volumes = [A, B, C].map(|m| damaged[m][lost[m]].clone()).into();
        if lost != [lost[A]; 3] {
            assert_whole(cluster, volumes);
        } else if (1..count - 1).contains(&lost[A]) {
            assert_ends_before(cluster, volumes, ops[lost[A]]);
        }
    }
}

pub fn one_good_copy_of_each_command_gives_the_whole_history() {
    // The first has only a last segment, and the second has several.
    for segment_bytes in [20_000, 2000] {
        let mut tuning = Tuning::default();
        tuning.replica.segment_bytes = segment_bytes;
        let cluster = &mut Cluster::scripted_with(tuning, 3, 3);
        let ops = write(cluster, A, 8, 700);
        assert_one_good_copy_is_enough(cluster, &ops);
    }
}

pub fn a_salvage_never_takes_an_entry_that_a_lost_write_replaced() {
    let mut tuning = Tuning::default();
    tuning.replica.segment_bytes = 8000;
    let cluster = &mut Cluster::scripted_with(tuning, 3, 3);
    write(cluster, A, 2, 100);
    cluster.separate(&[A], &[B, C]);
    cluster.propose(A);
    cluster.elect(B, cluster.trunk_branch(B));
    let replacement = cluster.commit(B, 100);
    cluster.settle();
    let later = write(cluster, B, 4, 100);
    assert_ends_before(cluster, vec![without(cluster, A, &[replacement])], replacement);
    let volumes = vec![without(cluster, A, &[replacement]), without(cluster, B, &[later[1]])];
    assert_eq!(assert_whole(cluster, volumes).sources.len(), 2);
}

pub fn a_salvage_never_joins_two_epochs() {
    let cluster = &mut Cluster::scripted(3, 3);
    let inherited = write(cluster, A, 14, 700);
    let old = without(cluster, A, &[]);
    let through = cluster.checker.point(Position(6)).cursor;
    let backup = cluster.export(A, through, |_| {}).unwrap();

    // An epoch that is only staged does not count, even if no identity says so.
    let bootstrap = cluster.conceive(&[A], &backup, None);
    cluster.stage(A, &bootstrap, &backup.bytes, None).unwrap();
    let mut staged = without(cluster, A, &[]);
    flip(&mut staged, "identity", 30);
    assert_whole(cluster, vec![staged]);

    cluster.restore(&[A, B, C], &backup, None);
    cluster.settle();
    let new = write(cluster, A, 4, 700);
    let volumes = vec![old, without(cluster, B, &[new[1]]), without(cluster, C, &[new[1]])];
    assert_ends_before(cluster, volumes, new[1]);
    assert_one_good_copy_is_enough(cluster, &inherited[..6]);
}

pub fn a_salvage_keeps_a_command_that_a_damaged_member_only_voted_for() {
    let mut tuning = Tuning::default();
    tuning.replica.segment_bytes = 20_000;
    let cluster = &mut Cluster::scripted_with(tuning, 3, 3);
    let ops = write(cluster, A, 5, 100);
    cluster.separate(&[C], &[A, B]);
    let op = cluster.propose(A);
    cluster.until("A had it committed", |cluster| cluster.checker.delivered(op).is_some());
    let account = assert_whole(cluster, vec![without(cluster, B, &[ops[1]]), without(cluster, C, &[ops[3]])]);
    assert!(account.committed.position < account.end.position, "the schedule: B knows too much");
}

pub fn a_salvage_takes_each_block_of_a_snapshot_where_it_is_good() {
    let cluster = &mut clipped(3);
    write(cluster, A, 4, 700);
    let damaged = |blocks: [usize; 3]| {
        let mut volumes = [A, B, C].map(|m| without(cluster, m, &[]));
        for (files, block) in volumes.iter_mut().zip(blocks) {
            flip(files, "snapshot-", 300 + 260 * block);
            flip(files, "identity", 30);
        }
        volumes.into()
    };
    assert!(assert_whole(cluster, damaged([1, 2, 3])).sources.len() > 1);
    assert!(salvage(cluster, damaged([2, 2, 2])).is_none(), "salvage: a history without its beginning");
}

/// The history has deposed leaders, a change of members, copied entries, and different snapshots.
pub fn random_damage_on_every_volume_never_yields_a_wrong_history() {
    let cluster = &mut Cluster::scripted(4, 3);
    write(cluster, A, 4, 700);
    for (old, new) in [(A, B), (B, C)] {
        cluster.separate(&[old], &[A, B, C, D].into_iter().filter(|&m| m != old).collect::<Vec<_>>());
        cluster.propose(old);
        cluster.elect(new, cluster.trunk_branch(new));
        write(cluster, new, 4, 700);
        cluster.settle();
        cluster.allow(|_, _, _| true);
    }
    cluster.reconfigure(C, &[D, A, B]);
    write(cluster, D, 5, 300);
    cluster.settle();
    cluster.snapshot(A, Position(9));
    cluster.snapshot(B, Position(3));
    let sound = [A, B, C, D].map(|m| without(cluster, m, &[]));
    sound.iter().for_each(|files| _ = assert_whole(cluster, vec![files.clone()]));

    let (mut whole, mut short) = (0, 0);
    for seed in 0..600 {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let mut volumes = sound.to_vec();
        rng.shuffle(&mut volumes);
        volumes.truncate(rng.usize(1..=4));
        for files in &mut volumes {
            for _ in 0..rng.usize(1..6) {
                let Some(name) = rng.choice(files.keys().cloned().collect::<Vec<_>>()) else { break };
                let bytes = files.get_mut(&name).unwrap();
                let offset = rng.usize(..=bytes.iter().rposition(|&byte| byte != 0).unwrap_or(0));
                match rng.u8(..10) {
                    0 => drop(files.remove(&name)),
                    1 => bytes.truncate(offset + 1),
                    _ => bytes[offset] ^= 1 << rng.u8(..8),
                }
            }
        }
        match salvage(cluster, volumes) {
            Some(account) if account.end.position == cluster.checker.committed() => whole += 1,
            _ => short += 1,
        }
    }
    assert!(whole > 200 && short > 50, "the schedule: {whole} histories were whole, and {short} were not");
}

pub fn reading_a_damaged_members_history_leaves_its_volume_as_it_is() {
    let cluster = &mut Cluster::scripted(1, 1);
    write(cluster, A, 4, 700);
    let mut files = without(cluster, A, &[]);
    // A start would remove the draft, and clear what looks like a torn write.
    files.insert("upload-1.draft".into(), vec![1]);
    *files.iter_mut().rfind(|(name, _)| name.starts_with("log-")).unwrap().1.last_mut().unwrap() = 1;
    let disk = SimDisk::with_files(files.clone());
    let opened =
        Volume::open(Arc::new(disk.clone()), cluster.tuning.store, "simulated", "a copy", MemberId(1));
    let mut volume = opened.unwrap();
    assert!(matches!(volume.recover(1), Ok(Contents::Damaged(_))));
    assert_eq!(volume.salvage(1).unwrap().synced_state().unwrap().trunk_log().end(), cluster.trunk_slot(A));
    assert!(disk.files() == files, "salvage: a damaged volume was changed");
}
