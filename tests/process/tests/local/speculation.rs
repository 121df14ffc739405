//! Two of three voters freeze, and the configuration manager turns to idle members, or adds some.

use frappe_api::v1::subscribe_response::Event;
use frappe_driver::status::{MemberStatus, Phase, Role};
use frappe_process_tests::{Kv, PATIENCE, Subscription, eventually, frappe_binary, until};
use rustix::process::{Pid, Signal, kill_process};

use crate::dev::*;

struct Outage {
    dev: Dev,
    frozen: Vec<MemberStatus>,
    /// The leader and the spares.
    awake: Vec<MemberStatus>,
    /// The id of the speculative branch.
    branch: String,
    committed: Subscription,
    speculative: Subscription,
}

impl Outage {
    /// Afterwards the log has "a" committed, and three "s" ordered by the spares.
    async fn begin() -> Self {
        let frappe = frappe_binary();
        let app_command = [frappe.to_str().unwrap(), "example-kv", "--speculative"];
        let dev =
            Dev::start(&[&["--replicas", "5", "--max-voters", "3", "--"][..], &app_command].concat()).await;
        let status = dev.ready().await;
        let (frozen, awake): (Vec<_>, Vec<_>) =
            status.members.iter().cloned().partition(|m| m.role == Role::Voter);
        let spare = with_role(&status, Role::Idle)[0];
        let mut client = kv(spare).await;
        client.run::<u64>("APPEND word a").await;
        let mut committed = app(spare).subscribe(None).await;
        let last = committed.entries(1).await[0].cursor;
        let mut speculative = app(spare).subscribe_speculative(last, None).await;

        frozen.iter().for_each(|member| signal(member, Signal::STOP));
        for length in 2..=4 {
            assert_eq!(client.run::<u64>("APPEND word s").await, length);
        }
        let flagged =
            |event| if let Event::Entries(batch) = event { Some(batch.entries[0].speculative) } else { None };
        assert!(speculative.find("a speculative entry", flagged).await);

        let status = dev
            .until("the status shows the branch", |s| s.phase == Phase::QuorumLost && s.branches.len() == 2)
            .await;
        let branch = &status.branches[1];
        assert!(branch.speculative && awake.iter().all(|member| branch.voters.contains(&member.name)));
        assert_eq!((status.committed, status.members.len()), (1, 5));
        Self { branch: branch.id.clone(), dev, frozen, awake, committed, speculative }
    }

    /// Every store holds `word`, and a subscriber that did not ask for speculation saw just that.
    async fn end(mut self, word: &str) {
        let entries = self.committed.entries(word.len() as u64 - 1).await;
        assert!(entries.iter().all(|entry| !entry.speculative));
        let letter = |command: &[u8]| char::from(*command.trim_ascii_end().last().unwrap());
        assert_eq!(entries.iter().map(|entry| letter(&entry.command)).collect::<String>(), word[1..]);

        let status = self.dev.ready().await;
        for member in &status.members {
            let mut client = kv(member).await;
            until(&format!("{} has {word}", member.name), async || {
                client.run::<String>("GET word").await == word
            })
            .await;
            assert_eq!(app(member).barrier().await.position, word.len() as u64);
        }
        assert_same_state(&status).await;
    }

    /// Whether the next verdict on the speculative entries validates them.
    async fn validated(&mut self) -> bool {
        let verdict = |event| match event {
            Event::Validated(_) => Some(true),
            Event::Invalidated(_) => Some(false),
            _ => None,
        };
        self.speculative.find("a verdict", verdict).await
    }
}

#[tokio::test]
async fn the_spares_branch_is_validated_when_the_voters_thaw() {
    let mut outage = Outage::begin().await;
    // One first: together they might elect each other before they hear the leader.
    signal(&outage.frozen[0], Signal::CONT);
    assert!(outage.validated().await);
    let on_trunk =
        |status: &frappe_driver::Status| status.branches.first().is_some_and(|b| b.id == outage.branch);
    outage.dev.until("the branch is the trunk's", on_trunk).await;
    signal(&outage.frozen[1], Signal::CONT);
    outage.end("asss").await;
}

#[tokio::test]
async fn the_spares_branch_is_rolled_back_if_the_old_majority_elects_another_leader_first() {
    let mut outage = Outage::begin().await;
    outage.awake.iter().for_each(|member| signal(member, Signal::STOP));
    // Killing them drops the RECON that waits in their sockets. They are restarted.
    outage.frozen.iter().for_each(|member| signal(member, Signal::KILL));
    assert_eq!(kv(&outage.frozen[0]).await.run::<u64>("APPEND word o").await, 2);
    outage.awake.iter().for_each(|member| signal(member, Signal::CONT));
    assert!(!outage.validated().await);
    outage.end("aosss").await;
}

/// Kills the member's app, and connects to the one that `frappe dev` starts in its place.
async fn restart_app(dev: &Dev, member: &MemberStatus) -> Kv {
    let old = local(member).app_pid;
    kill_process(Pid::from_raw(old.unwrap().try_into().unwrap()).unwrap(), Signal::KILL).unwrap();
    let restarted =
        |now: &MemberStatus| now.name == member.name && ![None, old].contains(&local(now).app_pid);
    dev.until("the app is restarted", |status| status.members.iter().any(restarted)).await;
    kv_once_it_listens(member).await
}

async fn kv_once_it_listens(member: &MemberStatus) -> Kv {
    let address = ([127, 0, 0, 1], local(member).app_port).into();
    eventually("the app listens", async || Kv::connect(address, PATIENCE).await.ok()).await
}

#[tokio::test]
async fn a_group_without_spares_speculates_through_an_outage_and_a_restart_of_its_apps() {
    let frappe = frappe_binary();
    let dev = Dev::start(&["--", frappe.to_str().unwrap(), "example-kv", "--speculative"]).await;
    let before = dev.ready().await;
    let leader = with_role(&before, Role::Leader)[0];
    let followers = with_role(&before, Role::Voter);
    let mut client = kv(leader).await;
    assert_eq!(client.run::<u64>("INCR n").await, 1);

    followers.iter().for_each(|member| signal(member, Signal::STOP));
    assert_eq!(client.run::<u64>("INCR n").await, 2);
    let speculating = |status: &frappe_driver::Status| {
        status.phase == Phase::QuorumLost && status.branches.last().is_some_and(|branch| branch.speculative)
    };
    let outage = dev.until("the status shows the branch", speculating).await;
    let added = outage.members.iter().find(|member| !names(&before).contains(&&member.name[..])).unwrap();
    assert_eq!(kv_once_it_listens(added).await.run::<u64>("INCR n").await, 3);
    assert_eq!(restart_app(&dev, leader).await.run::<u64>("INCR n").await, 4);
    assert_eq!(restart_app(&dev, added).await.run::<u64>("INCR n").await, 5);
    assert_eq!(dev.until("the status shows the branch", speculating).await.committed, 1);

    // The branch is validated, or dies if the two elect each other first. The outcome must be the same.
    followers.iter().for_each(|member| signal(member, Signal::CONT));
    let after = dev
        .until("the group has three members", |status| {
            status.phase == Phase::Ready && status.members.len() == 3
        })
        .await;
    for member in &after.members {
        assert_eq!(app(member).history().await.len(), 5);
        let mut client = kv(member).await;
        until("the store has every write", async || client.run::<u64>("GET n").await == 5).await;
    }
    assert_same_state(&after).await;
}
