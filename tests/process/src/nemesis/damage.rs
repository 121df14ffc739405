//! Flips bits in the history of several members at once, and waits until they have made it whole again.
//!
//! One member is spared, and holds all that the others may lose. The last segment of a log and a backlog are
//! spared too, because they hold votes, and a member that loses those must be replaced.

use std::{
    fs::File,
    io::Read,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use fastrand::Rng;
use futures::future::join_all;

use crate::{Group, Member, until};

const MOST_FLIPS_IN_A_MEMBER: usize = 3;

/// Returns how many bits were flipped, and how many repairs followed. Those are fewer, because one repair
/// covers all of a member's flips, and a file may be clipped before anything reads it.
pub(super) async fn flip_bits(
    group: &Group,
    spared: usize,
    victims: &[usize],
    random: &mut Rng,
) -> (u64, u64) {
    let files: Vec<_> = victims.iter().map(|&index| older_files(&group[index])).collect();
    // A verified history has no backlog, and any later backlog begins after the files that were listed.
    let verified = group.members.iter().map(|member| {
        member.observe_until("it is ready and its history is verified", |seen| {
            !seen.unverified && seen.status.as_ref().is_some_and(|status| status.ready)
        })
    });
    let end = join_all(verified).await.iter().map(|seen| seen.trunk_slot).max().unwrap();
    group[spared].observe_until("it has a copy of everything", |seen| seen.durable_slot >= end).await;

    let before = join_all(victims.iter().map(|&index| count(&group[index], "repairs_total"))).await;
    let mut flips = 0;
    for files in &files {
        for _ in 0..random.usize(1..=MOST_FLIPS_IN_A_MEMBER) {
            flips += u64::from(random.choice(files).and_then(|file| flip_bit(file, random)).is_some());
        }
    }
    let repairs = victims.iter().zip(before).map(|(&index, before)| await_whole(&group[index], before));
    (flips, join_all(repairs).await.into_iter().sum())
}

/// The member's snapshots, and every segment but its last.
fn older_files(member: &Member) -> Vec<PathBuf> {
    let files: Vec<_> = member.files().into_iter().map(|(path, _)| path).collect();
    let named = |prefix: &str| -> Vec<PathBuf> {
        let is_one = |path: &&PathBuf| {
            path.extension().is_none() && path.file_name().unwrap().to_string_lossy().starts_with(prefix)
        };
        files.iter().filter(is_one).cloned().collect()
    };
    let mut older = named("log-");
    older.pop();
    older.extend(named("snapshot-"));
    older
}

/// Returns `None` if the file has been clipped meanwhile.
fn flip_bit(path: &Path, random: &mut Rng) -> Option<()> {
    let (mut file, mut content) = (File::options().read(true).write(true).open(path).ok()?, Vec::new());
    file.read_to_end(&mut content).unwrap();
    // The zeros at the end of a segment hold nothing.
    let offset = random.usize(..=content.iter().rposition(|&byte| byte != 0)?);
    file.write_all_at(&[content[offset] ^ (1 << random.u8(..8))], offset as u64).unwrap();
    Some(())
}

/// Waits until the member has read all of its history since the flips, and returns its new repairs.
async fn await_whole(member: &Member, repairs_before: u64) -> u64 {
    // The pass that is under way may have gone by the flipped bits already.
    let passes = count(member, "scrub_passes_total").await + 2;
    until(&format!("{} has repaired or scrubbed its history", member.name), async || {
        count(member, "repairs_total").await > repairs_before
            || count(member, "scrub_passes_total").await >= passes
    })
    .await;
    member.observe_until("its history is whole", |seen| !seen.unverified).await;
    count(member, "repairs_total").await - repairs_before
}

async fn count(member: &Member, series: &str) -> u64 {
    member.metric(series).await.expect(series) as u64
}
