//! `frappe backup` and `frappe recover` when members have stopped as damaged, or die while they are read.

use std::{
    collections::BTreeMap,
    fs,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    process::Stdio,
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use frappe_driver::{Status, status::MemberStatus};
use frappe_process_tests::{frappe_binary, noise, within};
use rustix::process::Signal;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};

use crate::{
    backups::{commands, fails, quorum_lost, runbook, succeeds},
    dev::*,
};

const COMMANDS: u64 = 35;
const COMMAND_BYTES: usize = 100_000;
/// No app saves a snapshot, so the whole log stays. With this limit it has several segments.
const SEVERAL_SEGMENTS: &[&str] = &["--sidecar-arg=--log-limit-bytes=4194304", "--", "sleep", "1000"];
const ONE_SEGMENT: &[&str] = &["--", "sleep", "1000"];

fn command(position: u64) -> Bytes {
    noise(position, COMMAND_BYTES)
}

/// Every member has each command, in a write of its own, before the next is proposed.
async fn fill(dev: &Dev) -> Status {
    let status = dev.ready().await;
    let apps: Vec<_> = status.members.iter().map(app).collect();
    for position in 1..=COMMANDS {
        apps[0].propose(command(position)).await;
        for app in &apps {
            app.barrier().await;
        }
    }
    status
}

fn files(member: &MemberStatus) -> BTreeMap<PathBuf, Vec<u8>> {
    let read = |file: fs::DirEntry| Some((file.path(), fs::read(file.path()).ok()?));
    fs::read_dir(store(member)).unwrap().flatten().filter_map(read).collect()
}

fn flip(path: &Path, offset: usize) {
    let (file, mut byte) = (fs::File::options().read(true).write(true).open(path).unwrap(), [0]);
    file.read_exact_at(&mut byte, offset as u64).unwrap();
    file.write_all_at(&[byte[0] ^ 1], offset as u64).unwrap();
}

/// Flips a bit in every copy of one command on each member's volume.
fn damage(status: &Status, positions: [u64; 3]) {
    for (member, position) in status.members.iter().zip(positions) {
        let (command, mut flips) = (command(position), 0);
        for (path, bytes) in files(member) {
            if let Some(offset) = bytes.windows(32).position(|window| window == &command[..32]) {
                flip(&path, offset);
                flips += 1;
            }
        }
        assert!(flips > 0, "{} lacks command {position}", member.name);
    }
}

async fn assert_recovered(dev: &Dev, before: &Status, last: u64) {
    let after = dev.ready().await;
    assert!(after.epoch > before.epoch && after.failures_tolerated == 1);
    for member in &after.members {
        assert!(commands(member).await.into_iter().eq((1..=last).map(command)), "{}", member.name);
    }
}

#[tokio::test]
async fn a_group_is_recovered_whole_although_every_members_last_segment_is_damaged() {
    let mut dev = Dev::spawn(ONE_SEGMENT);
    let before = fill(&dev).await;
    let last = app(&before.members[0]).history().await.pop().unwrap().timestamp.unwrap();
    let last = humantime::format_rfc3339_micros(SystemTime::try_from(last).unwrap());
    dev.stop().await;
    damage(&before, [5, 16, 27]);
    let volumes: Vec<_> = before.members.iter().map(files).collect();
    dev.resume(&[]);
    quorum_lost(&dev, 3).await;

    let printed = succeeds(&dev, "frappe backup whole --without-quorum --dir group").await;
    for expected in [
        &format!("1 to 35, the last at {last}"),
        "Nothing that was read shows a later commit.",
        "Passed over on dev-1: log-",
    ] {
        assert!(printed.contains(expected), "{printed}");
    }
    assert!(printed.lines().next().unwrap().matches("dev-").count() > 1, "{printed}");
    // The backup vouches for no time after its last command, although it was taken later.
    let late = humantime::format_rfc3339_micros(*last.get_ref() + Duration::from_micros(1));
    let restore = format!("frappe restore whole --until-time {late} --dir group --yes");
    fails(&dev, &restore, "--accept-earlier-end").await;

    let printed = succeeds(&dev, "frappe backup part --without-quorum --member dev-1 --dir group").await;
    assert!(printed.contains("from dev-1.") && printed.contains("1 to 15,"), "{printed}");
    assert!(printed.contains("Later commits are known to be missing"), "{printed}");
    assert!(
        succeeds(&dev, "frappe backup --verify part").await.contains("later commits are known to be missing")
    );
    let printed = succeeds(&dev, "frappe recover --dry-run --member dev-0,dev-2 --dir group").await;
    assert!(printed.contains("through position 35") && !printed.contains("on dev-1"), "{printed}");
    fails(&dev, "frappe recover --member dev-9 --dir group --yes", "the members are dev-0, dev-1, dev-2")
        .await;
    assert!(before.members.iter().map(files).eq(volumes), "a damaged volume has changed");

    runbook(&dev, "recover").await;
    assert_recovered(&dev, &before, COMMANDS).await;
}

#[tokio::test]
async fn a_recovery_stops_at_the_first_write_without_a_good_copy_and_says_so() {
    let mut dev = Dev::spawn(SEVERAL_SEGMENTS);
    let before = fill(&dev).await;
    dev.stop().await;
    damage(&before, [5, 16, 16]);
    damage(&before, [27, 27, 27]);
    before.members.iter().for_each(|member| flip(&store(member).join("identity"), 30));
    dev.resume(&[]);
    quorum_lost(&dev, 3).await;
    fails(&dev, "frappe recover --dir group --yes", "give them up with --accept-earlier-end").await;
    let printed = succeeds(&dev, "frappe recover --dir group --yes --accept-earlier-end").await;
    assert!(printed.contains("through position 26, of which 26 commands"), "{printed}");
    assert!(printed.contains("known to be missing: the group had committed at least through"), "{printed}");
    assert_recovered(&dev, &before, 26).await;
}

/// Adds the reason to the identity's message, as release 0.1.0 did when a read reached a flipped bit.
fn mark_as_damaged(member: &MemberStatus) {
    let (path, why) = (store(member).join("identity"), b"a bit flipped");
    let mut identity = fs::read(&path).unwrap();
    identity.truncate(identity.len() - 4);
    identity.extend([5 << 3 | 2, why.len() as u8].iter().chain(why));
    let length = identity.len() as u32 - 20;
    identity[16..20].copy_from_slice(&length.to_le_bytes());
    identity.extend(crc32c::crc32c(&identity).to_le_bytes());
    fs::write(path, identity).unwrap();
}

#[tokio::test]
async fn members_that_each_stopped_at_a_flipped_bit_in_another_old_segment_are_recovered_whole() {
    let mut dev = Dev::spawn(&[&["--feature-level", "1"][..], SEVERAL_SEGMENTS].concat());
    let before = fill(&dev).await;
    dev.stop().await;
    damage(&before, [5, 16, 27]);
    before.members.iter().for_each(mark_as_damaged);
    dev.resume(&[]);
    quorum_lost(&dev, 3).await;
    let printed = runbook(&dev, "recover").await;
    assert!(printed.contains("1 to 35,") && printed.contains("through position 35"), "{printed}");
    assert_recovered(&dev, &before, COMMANDS).await;
}

#[tokio::test]
async fn a_backup_goes_on_from_another_member_when_its_source_dies() {
    let dev = Dev::start(ONE_SEGMENT).await;
    let status = dev.ready().await;
    app(&status.members[0]).fill(40, 1 << 20).await;
    let printed = succeeds(&dev, "frappe backup chosen --member dev-0 --dir group").await;
    assert!(printed.contains("from dev-0."), "{printed}");

    // Nobody reads the pipe yet, so the backup is held up long before its end.
    let mut command = tokio::process::Command::new(frappe_binary());
    command.args(["backup", "-", "--dir", "group"]).current_dir(dev.scratch.path()).kill_on_drop(true);
    let mut backup = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let (mut stdout, mut stderr) =
        (backup.stdout.take().unwrap(), BufReader::new(backup.stderr.take().unwrap()));
    let (mut report, mut bytes) = (String::new(), vec![0; 1 << 20]);
    within("the source's name", stderr.read_line(&mut report)).await.unwrap();
    within("the first bytes", stdout.read_exact(&mut bytes)).await.unwrap();
    let source = status.members.iter().find(|member| report.trim().ends_with(&member.name)).expect(&report);
    signal(source, Signal::KILL);
    within("the rest", stdout.read_to_end(&mut bytes)).await.unwrap();
    within("the report", stderr.read_to_string(&mut report)).await.unwrap();
    assert!(backup.wait().await.unwrap().success(), "{report}");
    assert!(report.contains(&format!("from {}, dev-", source.name)), "{report}");

    fs::write(dev.scratch.path().join("joined"), &bytes).unwrap();
    assert!(succeeds(&dev, "frappe backup --verify joined").await.contains("1 to 40,"));
}
