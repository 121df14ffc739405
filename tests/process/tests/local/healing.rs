//! What a local group mends unaided, and what it must never try to.

use std::{fs, path::Path, process::Command};

use frappe_driver::{
    Status,
    status::{MemberStatus, Phase, Role},
};
use rustix::process::Signal;

use crate::dev::*;

/// Changes a member's volume between two incarnations of its sidecar.
fn tamper(member: &MemberStatus, change: impl FnOnce()) {
    signal(member, Signal::STOP);
    change();
    signal(member, Signal::KILL);
}

fn garble(path: &Path) {
    if path.is_dir() {
        return fs::read_dir(path).unwrap().for_each(|entry| garble(&entry.unwrap().path()));
    }
    let mut bytes = fs::read(path).unwrap();
    bytes.iter_mut().take(4096).for_each(|byte| *byte ^= 0x55);
    fs::write(path, bytes).unwrap();
}

async fn replaced(dev: &Dev, member: &MemberStatus) -> Status {
    let gone = |status: &Status| status.phase == Phase::Ready && !names(status).contains(&&member.name[..]);
    let status = dev.until(&format!("{} is replaced", member.name), gone).await;
    assert!(!Path::new(&local(member).data_dir).exists());
    status
}

#[tokio::test]
async fn a_wiped_removed_damaged_or_copied_volume_is_replaced_unaided() {
    let dev = Dev::start(&[]).await;
    let first = dev.ready().await;
    let mut status = first.clone();
    let ruins: [fn(&MemberStatus, &MemberStatus); 4] = [
        |victim, _| fs::remove_dir_all(store(victim)).unwrap(),
        |victim, _| fs::remove_dir_all(&local(victim).data_dir).unwrap(),
        |victim, _| garble(&store(victim)),
        |victim, other| {
            fs::remove_dir_all(store(victim)).unwrap();
            assert!(
                Command::new("cp").arg("-R").args([store(other), store(victim)]).status().unwrap().success()
            );
        },
    ];
    for (count, ruin) in (1..).zip(ruins) {
        let (victim, other) = (with_role(&status, Role::Leader)[0], with_role(&status, Role::Voter)[0]);
        assert_eq!(kv(other).await.run::<u64>("INCR count").await, count);
        tamper(victim, || ruin(victim, other));
        status = replaced(&dev, victim).await;
        assert_eq!((status.epoch, status.members.len(), status.failures_tolerated), (first.epoch, 3, 1));
    }
    assert_eq!(kv(&status.members[2]).await.run::<u64>("GET count").await, 4);
}

#[tokio::test]
async fn a_killed_member_returns_and_a_frozen_one_loses_its_vote_and_then_its_place() {
    let dev = Dev::start(&["--replicas", "4", "--replace-after", "8s"]).await;
    let (before, counter) = (dev.ready().await, Counter::start(&dev).await);
    let leader = with_role(&before, Role::Leader)[0];
    signal(leader, Signal::KILL);
    let restarted =
        |member: &MemberStatus| member.name == leader.name && local(member).pid != local(leader).pid;
    let back = dev.until("it is back", |s| s.phase == Phase::Ready && s.members.iter().any(restarted)).await;

    counter.verify(&back).await;

    // Not the first, which the counter writes through.
    let counter = Counter::start(&dev).await;
    let victim = with_role(&back, Role::Voter).pop().unwrap();
    signal(victim, Signal::STOP);
    let idle =
        |status: &Status| with_role(status, Role::Idle).iter().any(|member| member.name == victim.name);
    dev.until("a spare has its vote", |status| idle(status) && status.failures_tolerated == 1).await;
    counter.verify(&replaced(&dev, victim).await).await;
}

#[tokio::test]
async fn a_group_is_never_born_twice() {
    let mut dev = Dev::start(&[]).await;
    let before = dev.ready().await;
    kv(&before.members[0]).await.run::<()>("SET kept yes").await;
    dev.stop().await;

    // Without its record, the members remember.
    let (record, away) = (dev.dir().join("birth.json"), |member| store(member).with_extension("away"));
    let birth = fs::read(&record).unwrap();
    fs::remove_file(&record).unwrap();
    dev.resume(&[]);
    let before = dev.ready().await;
    assert_eq!(fs::read(&record).unwrap(), birth);
    dev.stop().await;

    // Without its members, the record does.
    before.members.iter().for_each(|member| fs::rename(store(member), away(member)).unwrap());
    dev.resume_logging_passes(&[]);
    let wiped = |status: &Status| {
        status.members.iter().all(|m| m.note.as_ref().is_some_and(|note| note.contains("wiped")))
    };
    dev.until("it sees the blank volumes", |status| status.phase == Phase::QuorumLost && wiped(status)).await;
    dev.passes(20).await;
    let stuck = dev.until("it says so", |status| status.blocked.is_some()).await;
    assert_eq!((stuck.phase, stuck.epoch, names(&stuck)), (Phase::QuorumLost, before.epoch, names(&before)));
    dev.stop().await;

    // Nothing was marked or deleted, so the volumes can be put back.
    for member in &before.members {
        fs::remove_dir_all(store(member)).unwrap();
        fs::rename(away(member), store(member)).unwrap();
    }
    dev.resume(&[]);
    assert_eq!(kv(&dev.ready().await.members[0]).await.run::<String>("GET kept").await, "yes");
}
