//! `frappe backup`, `restore` and `recover`, and the commands of docs/backup.md as they stand there.

use std::{
    fs,
    process::Output,
    time::{Duration, SystemTime},
};

use frappe_api::v1::{Reason, subscribe_response::Event};
use frappe_driver::{
    Status,
    status::{MemberStatus, Phase, Role},
};
use frappe_process_tests::{PATIENCE, Process, eventually, frappe_binary, noise, until};
use rustix::process::Signal;

use crate::{
    dev::*,
    planned::{filled, write_megabytes},
};

/// Runs a script beside the group's folder.
pub async fn shell(dev: &Dev, script: &str) -> Output {
    let path = format!("{}:{}", frappe_binary().parent().unwrap().display(), std::env::var("PATH").unwrap());
    let mut command = tokio::process::Command::new("sh");
    command.args(["-ec", script]).env("PATH", path).current_dir(dev.scratch.path()).kill_on_drop(true);
    let output = command.stdin(std::process::Stdio::null()).output();
    tokio::time::timeout(2 * PATIENCE, output).await.expect("waited in vain for a script").unwrap()
}

pub async fn succeeds(dev: &Dev, script: &str) -> String {
    let output = shell(dev, script).await;
    assert!(output.status.success(), "{script}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

pub async fn fails(dev: &Dev, script: &str, why: &str) {
    let output = shell(dev, script).await;
    assert!(
        !output.status.success() && String::from_utf8_lossy(&output.stderr).contains(why),
        "{script}: {output:?}"
    );
}

pub async fn runbook(dev: &Dev, step: &str) -> String {
    runbook_with(dev, step, "").await
}

/// `variables` are assignments for the shell.
pub async fn runbook_with(dev: &Dev, step: &str, variables: &str) -> String {
    let mark = format!("<!-- tested locally: {step} -->\n```sh\n");
    let (_, rest) = include_str!("../../../../docs/backup.md").split_once(&mark).unwrap();
    succeeds(dev, &format!("{variables}\n{}", rest.split_once("```").unwrap().0)).await
}

async fn assert_everywhere(status: &Status, key: &str, value: Option<u64>) {
    for member in &status.members {
        assert_eq!(
            kv(member).await.run::<Option<u64>>(&format!("GET {key}")).await,
            value,
            "{}",
            member.name
        );
    }
}

pub async fn commands(member: &MemberStatus) -> Vec<bytes::Bytes> {
    app(member).history().await.into_iter().map(|entry| entry.command).collect()
}

fn wipe(members: &[MemberStatus]) {
    members.iter().for_each(|member| signal(member, Signal::STOP));
    members.iter().for_each(|member| fs::remove_dir_all(store(member)).unwrap());
    members.iter().for_each(|member| signal(member, Signal::KILL));
}

pub async fn quorum_lost(dev: &Dev, broken: usize) {
    let lost = |status: &Status| {
        status.phase == Phase::QuorumLost
            && status.members.iter().filter(|member| member.broken).count() == broken
    };
    assert!(dev.until("the quorum is lost", lost).await.message.contains("`frappe recover`"));
}

#[tokio::test]
async fn a_backup_under_load_is_restored_in_place_and_into_a_group_of_another_size() {
    let dev = Dev::start(&["--replicas", "4", "--sidecar-arg=--log-limit-bytes=65536"]).await;
    let (before, counter) = (dev.ready().await, Counter::start(&dev).await);
    let (leader, idle) = (with_role(&before, Role::Leader)[0], with_role(&before, Role::Idle)[0]);
    let mut client = kv(leader).await;
    until("the backup's source has a snapshot", async || {
        client.run::<()>(&format!("SET filler {}", "x".repeat(10_000))).await;
        app(idle).try_load(Default::default()).await.is_ok()
    })
    .await;
    let acknowledged: u64 = client.run("GET count").await;
    let printed = runbook(&dev, "backup").await;
    assert!(
        printed.contains(&format!("from {}.", idle.name)) && !printed.contains("snapshot  none"),
        "{printed}"
    );
    counter.verify(&before).await;
    client.run::<()>("SET later 1").await;
    let (session, old) = (app(idle).open_session(0).await, app(idle).barrier().await);

    runbook(&dev, "restore").await;
    let after = dev.ready().await;
    let pids = |status: &Status| status.members.iter().map(|member| local(member).pid).collect::<Vec<_>>();
    assert!(after.epoch > before.epoch && pids(&after) == pids(&before));
    let count: u64 = kv(leader).await.run("GET count").await;
    assert!(count >= acknowledged);
    assert_everywhere(&after, "later", None).await;
    assert_everywhere(&after, "count", Some(count)).await;
    let event = app(idle).subscribe(Some(old)).await.event().await;
    assert!(matches!(event, Event::Reset(reset) if reset.cursor.unwrap().epoch == after.epoch));
    assert_eq!(app(idle).try_in_session(session, 1).await.unwrap_err().reason(), Reason::SessionExpired);

    let other = Dev::start(&["--replicas", "1"]).await;
    fs::copy(dev.scratch.path().join("before.frappe"), other.scratch.path().join("before.frappe")).unwrap();
    runbook(&other, "restore").await;
    assert_everywhere(&other.ready().await, "count", Some(count)).await;
}

#[tokio::test]
async fn a_restore_stops_at_a_position_or_a_time_while_every_app_is_crash_looping() {
    let dev = Dev::spawn(&["--", "false"]);
    let crashing = |status: &Status| {
        status.leader.is_some() && status.blocked.is_some() && status.failures_tolerated == 1
    };
    let status = dev.until("the apps crash", crashing).await;
    let member = &status.members[0];
    for command in ["one", "two", "poison"] {
        app(member).propose(command).await;
    }
    let entries = app(member).history().await;
    assert!(runbook(&dev, "poison").await.contains("\tpoison\n"));
    for member in &status.members {
        let restored = app(member).history().await;
        assert!(
            restored
                .iter()
                .map(|entry| (&entry.command, entry.timestamp))
                .eq(entries[..2].iter().map(|entry| (&entry.command, entry.timestamp)))
        );
    }
    let first =
        humantime::format_rfc3339_micros(SystemTime::try_from(entries[0].timestamp.unwrap()).unwrap());
    let logged = succeeds(&dev, "frappe log --dir group | head -1 | cut -f2").await;
    assert_eq!(logged.trim(), first.to_string());
    let two_hours_on =
        SystemTime::try_from(entries[0].timestamp.unwrap()).unwrap() + Duration::from_secs(7200);
    let in_helsinki = humantime::format_rfc3339_micros(two_hours_on).to_string().replace('Z', "+02:00");
    let printed =
        succeeds(&dev, &format!("frappe restore now.frappe --until-time {in_helsinki} --dir group --yes"))
            .await;
    assert!(printed.contains(&format!("The restored state is that of {first}.")), "{printed}");
    assert_eq!(app(member).propose("next").await.position, 2);
    assert_eq!(commands(member).await, ["one", "next"]);

    let late = "--until-time 2999-01-01T00:00:00Z --dir group --yes";
    fails(&dev, &format!("frappe restore now.frappe {late}"), "--accept-earlier-end").await;
    fails(&dev, &format!("frappe restore - {late} < now.frappe"), "--accept-earlier-end").await;
    assert_eq!(commands(member).await, ["one", "next"]);
    let taken = succeeds(&dev, "frappe backup --verify now.frappe | awk '/taken/ { print $2 }'").await;
    let printed =
        succeeds(&dev, &format!("frappe restore now.frappe --until-position 9 --accept-earlier-end {late}"))
            .await;
    assert!(printed.contains(&format!("that of {}. The backup ends there", taken.trim())), "{printed}");
    assert_eq!(commands(member).await, ["one", "two", "poison"]);
}

#[tokio::test]
async fn what_is_refused_or_interrupted_changes_nothing_and_can_be_run_again() {
    let mut dev = Dev::start(&["--", "sleep", "1000"]).await;
    let before = dev.ready().await;
    let member = &before.members[0];
    app(member).fill(20, 1 << 20).await;
    succeeds(&dev, "frappe backup good --dir group").await;
    let good = fs::read(dev.scratch.path().join("good")).unwrap();
    let (mut flipped, mut newer) = (good.clone(), good.clone());
    flipped[good.len() - 100] ^= 1;
    newer[8] += 1;
    let checksum = crc32c::crc32c(&newer[..12]);
    newer[12..16].copy_from_slice(&checksum.to_le_bytes());
    for (bytes, why) in [
        (&good[..good.len() - 1], "is cut short"),
        (&[][..], "is cut short"),
        (&flipped, "fails its checksum"),
        (&[&good[..], b"\n"].concat(), "goes on after its end"),
        (&newer, "has format version 2"),
        (&noise(1, 999), "not a Frappe backup"),
    ] {
        fs::write(dev.scratch.path().join("bad"), bytes).unwrap();
        fails(&dev, "frappe backup --verify bad", why).await;
        fails(&dev, "frappe restore bad --dir group --yes", why).await;
    }
    for (script, why) in [
        ("frappe backup good --dir group", "--overwrite"),
        ("frappe backup no/such --dir group", "cannot write no/such: there is no folder no\n"),
        ("frappe restore missing --dir group --yes", "cannot open missing"),
        ("frappe restore good --dir group", "--yes"),
        ("frappe restore good --until-position 21 --dir group --yes", "ends at position 20"),
        ("frappe recover --dir group --yes", "has a quorum"),
    ] {
        fails(&dev, script, why).await;
    }

    // With the driver frozen, the command is killed after it has asked for the epoch.
    dev.process.signal(Signal::STOP);
    let mut command = std::process::Command::new(frappe_binary());
    command
        .args(["restore", "good", "--until-position=3", "--dir=group", "--yes"])
        .current_dir(dev.scratch.path());
    let restore = Process::spawn(&mut command, &dev.scratch.path().join("restore.log"));
    let spec = dev.dir().join("spec.json");
    until("it has asked", async || fs::read_to_string(&spec).unwrap().contains("beginEpoch")).await;
    drop(restore);
    assert_eq!(app(member).propose("after").await.position, 21);
    dev.process.signal(Signal::CONT);
    dev.run("move-leader dev-2").await;
    assert_eq!((dev.ready().await.epoch, commands(member).await.len()), (before.epoch, 21));

    succeeds(&dev, "frappe restore good --until-position 3 --dir group --yes").await;
    assert_eq!(commands(member).await.len(), 3);
    for member in &before.members {
        until("the old epoch's files are gone", async || {
            let files = fs::read_dir(store(member)).unwrap();
            files.filter_map(|file| Some(file.ok()?.metadata().ok()?.len())).sum::<u64>() < 20 << 20
        })
        .await;
    }
}

#[tokio::test]
async fn two_destroyed_volumes_are_recovered_from_and_three_are_restored() {
    let mut dev = Dev::start(&[]).await;
    let status = dev.ready().await;
    kv(&status.members[0]).await.run::<()>("SET count 7").await;
    assert_everywhere(&status, "count", Some(7)).await;
    wipe(&status.members[..2]);
    quorum_lost(&dev, 2).await;
    fails(&dev, "frappe backup none --dir group", "--without-quorum").await;
    fails(&dev, "frappe recover --member dev-0 --dir group --yes", "dev-0 has no history").await;
    let printed = runbook(&dev, "recover").await;
    assert!(
        printed.contains("keeps the history of dev-2") && printed.contains("its volume is empty"),
        "{printed}"
    );
    let recovered = dev.ready().await;
    assert_eq!((names(&recovered), recovered.failures_tolerated), (vec!["dev-2", "dev-3", "dev-4"], 1));
    assert_everywhere(&recovered, "count", Some(7)).await;

    wipe(&recovered.members);
    quorum_lost(&dev, 3).await;
    fails(&dev, "frappe recover --dir group --yes", "use `frappe restore`").await;
    succeeds(&dev, "frappe restore survivor.frappe --dir group --yes").await;
    dev.stop().await;
    dev.resume(&[]);
    let restored = dev.ready().await;
    assert!(restored.epoch > recovered.epoch && restored.failures_tolerated == 1);
    assert_everywhere(&restored, "count", Some(7)).await;
}

#[tokio::test]
async fn the_user_chooses_whether_a_speculative_branch_is_kept() {
    let dev = Dev::start(&["--replicas", "5", "--max-voters", "3", "--", "sleep", "1000"]).await;
    let status = dev.ready().await;
    let (leader, idle) = (with_role(&status, Role::Leader)[0], with_role(&status, Role::Idle)[0]);
    app(leader).propose("committed").await;
    with_role(&status, Role::Voter).into_iter().for_each(|voter| signal(voter, Signal::STOP));
    dev.until("the spares have a branch", |status| status.branches.len() > 1).await;
    let (caller, mut subscription) = (app(idle), app(idle).subscribe_speculative(None, None).await);
    let waiting = tokio::spawn(async move {
        caller
            .try_propose(frappe_api::v1::ProposeRequest { command: "maybe".into(), ..Default::default() })
            .await
    });
    let speculative =
        |event| matches!(event, Event::Entries(batch) if batch.entries[0].speculative).then_some(());
    subscription.find("the branch orders it", speculative).await;

    fails(&dev, "frappe recover --dir group --yes", "--speculative keep").await;
    let printed = succeeds(&dev, "frappe recover --dir group --speculative keep --yes").await;
    assert!(printed.contains("1 speculative") && printed.contains("through position 2"), "{printed}");
    assert_eq!(waiting.await.unwrap().unwrap_err().outcome(), frappe_api::v1::Outcome::Unknown);
    let whole =
        eventually("the group is whole", async || Some(dev.ready().await).filter(|s| s.members.len() == 5))
            .await;
    for member in &whole.members {
        assert_eq!(commands(member).await, ["committed", "maybe"]);
    }
}

#[tokio::test]
async fn recovery_does_not_silently_drop_the_backlog_of_a_survivor_without_the_state() {
    let dev = filled(16, 8 << 20, 64 << 10).await;
    let old = dev.ready().await;
    dev.run("replace --all --now --no-wait").await;
    let moved = |status: &Status| {
        status.leader.as_deref().is_some_and(|name| !names(&old).contains(&name))
            && with_role(status, Role::Voter).len() == 2
    };
    let during = dev.until("the new members have the votes", moved).await;
    let (behind, survivor) = (&old.members[0], with_role(&during, Role::Voter)[0]);
    // Once this has committed, the old voters have handed over.
    write_megabytes(&mut kv(behind).await, 0..1).await;
    signal(behind, Signal::STOP);
    write_megabytes(&mut kv(&old.members[1]).await, 16..56).await;
    let lost = during.members.iter().filter(|member| ![&behind.name, &survivor.name].contains(&&member.name));
    lost.for_each(|member| signal(member, Signal::STOP));
    signal(behind, Signal::CONT);
    let answers = |status: &Status| status.members[0].version.is_some();
    dev.until("the quorum is lost", |status| status.phase == Phase::QuorumLost && answers(status)).await;

    let printed = succeeds(&dev, "frappe recover --dir group --dry-run").await;
    assert!(printed.contains(&format!("in the backlog of {}.", survivor.name)), "{printed}");
    fails(&dev, "frappe recover --dir group --yes", "--drop-backlogs").await;
    assert_eq!(dev.until("there is a status", |_| true).await.epoch, old.epoch);
}
