//! A group in which one member's disk takes a second and a half for each sync.

use std::time::Duration;

use frappe_driver::{
    Status,
    status::{ProblemKind, Role},
};
use frappe_process_tests::{delay_syncs, until};

use crate::dev::*;

fn named_as_slow(status: &Status) -> Vec<&str> {
    let problems = status.problems.iter().filter(|problem| problem.kind == ProblemKind::DiskSlow);
    problems.filter_map(|problem| problem.member.as_deref()).collect()
}

#[tokio::test]
async fn a_leader_with_a_slow_disk_is_named_and_loses_its_lead_and_its_vote_while_no_write_fails() {
    // On a busy machine, nothing but the slow disk may move a role.
    let dev = Dev::start(&["--replicas", "4", "--sidecar-arg=--election-timeout-ms=3000"]).await;
    let (before, counter) = (dev.ready().await, Counter::start(&dev).await);
    let slow = with_role(&before, Role::Leader)[0];
    let log = dev.scratch.path().join("strace");
    let delay = delay_syncs(local(slow).pid.unwrap(), Duration::from_millis(1500), &log).await;

    let is_idle =
        |status: &Status| with_role(status, Role::Idle).iter().any(|member| member.name == slow.name);
    let is_relieved =
        |status: &Status| is_idle(status) && status.branches.len() == 1 && status.failures_tolerated == 1;
    let moved = dev.until("another member has its vote", is_relieved).await;
    assert!(named_as_slow(&moved).contains(&&slow.name[..]), "{:?}", moved.problems);
    let reason = format!("{} has a slow disk", slow.name);
    until("the log gives the reason", async || dev.process.output().contains(&reason)).await;
    counter.verify(&moved).await;

    // The group is idle now, so only its probes can show the member that its disk has recovered.
    drop(delay);
    let after = dev.until("the condition is gone", |status| named_as_slow(status).is_empty()).await;
    assert!(is_idle(&after));
    assert_eq!((names(&after), generation(&after)), (names(&before), generation(&moved)));
}
