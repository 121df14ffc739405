//! Old and new releases in one group (rule 16).

use frappe_core::{FIRST_LEVEL, LATEST_LEVEL, Recon, ReconError, Slot};

use super::*;
use crate::{Cluster, TIMEOUT};

fn restart_as(cluster: &mut Cluster, m: usize, old_release: bool) {
    cluster.kill(m);
    cluster.members[m].old_release = old_release;
    cluster.start(m);
    cluster.run_for(TIMEOUT);
}

/// The newest format version among the member's files. It is the third word of each.
fn format_version(cluster: &Cluster, m: usize) -> u8 {
    cluster.members[m].disk.files().values().map(|bytes| bytes[8]).max().expect("it has files")
}

pub fn the_level_rises_only_once_every_member_supports_it() {
    let cluster = &mut Cluster::scripted(4, 3);
    restart_as(cluster, D, true);
    // D counts while it is idle and runs, and also while it is down if it is to vote.
    for voters in [[A, B, C], [A, B, D]] {
        if voters.contains(&D) {
            cluster.kill(D);
            cluster.run_for(TIMEOUT);
        }
        let recon = Recon { level: Some(LATEST_LEVEL), ..cluster.recon(A, &voters) };
        let refusal = ReconError::LevelUnsupported { member: "D".into(), level: LATEST_LEVEL };
        assert_eq!(cluster.request(A, recon), Err(refusal), "levels: one rose too early");
    }
    restart_as(cluster, D, false);
    cluster.raise_level(A);
    cluster.request(A, Recon { level: Some(FIRST_LEVEL), ..cluster.recon(A, &[B, C, D]) }).unwrap();
    cluster.settle();
    assert_eq!([A, B, C, D].map(|m| cluster.replica(m).level()), [LATEST_LEVEL; 4], "levels: one fell");
}

pub fn the_volume_keeps_the_first_format_until_the_level_rises() {
    let cluster = &mut Cluster::scripted(4, 3);
    cluster.separate(&[A, B, C], &[D]);
    grow_and_clip(cluster, &[A, B, C]);
    cluster.allow(|_, _, message| !is_fetch(message));
    cluster.reconnect();
    cluster.reconfigure(A, &[A, B, D]);
    cluster.write_for(A, 40_000, 3 * TIMEOUT);
    cluster.settle();
    assert_eq!([A, B, C, D].map(|m| format_version(cluster, m)), [1; 4]);
    cluster.raise_level(A);
    let versions = [A, B, C, D].map(|m| format_version(cluster, m));
    assert_eq!(versions, [3; 4], "levels: an older release would open the volume, and drop the level");
}

pub fn an_older_release_is_ignored_once_the_level_has_risen() {
    let cluster = &mut Cluster::scripted(3, 3);
    cluster.raise_level(A);
    let (bootstrap, late) = (cluster.replica(A).state().bootstrap.clone(), cluster.add());
    cluster.members[late].old_release = true;
    cluster.start(late);
    cluster.introduce(late, &bootstrap);
    cluster.commit(A, 8);
    cluster.run_for(3 * TIMEOUT);
    assert_eq!(cluster.trunk_slot(late), Slot::ZERO);
    restart_as(cluster, late, false);
    cluster.settle();
}
