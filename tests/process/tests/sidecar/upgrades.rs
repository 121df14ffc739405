//! This release beside the last one, whose real binary `tests/released` builds.

use std::{cell::Cell, path::Path};

use frappe_api::admin::ReconfigureRequest;
use frappe_process_tests::{Group, Setup, frappe_binary, noise, released_binary, until};
use tonic::Code;

use crate::{kv::assert_all_reach, snapshots::clip, transfer::assert_has_state};

/// Restarts each sidecar in turn with this binary, while a client of another member counts on.
async fn roll(group: &mut Group, binary: &Path, count: &mut u64) {
    for index in 0..group.members.len() {
        let mut writer = group[(index + 1) % 3].kv().await;
        let restarted = Cell::new(false);
        let restart = async {
            group[index].stop().await;
            group[index].binary = binary.into();
            group[index].start().await;
            group[index].status_until("it is ready", |status| status.ready).await;
            restarted.set(true);
        };
        let write = async {
            while !restarted.get() {
                *count += 1;
                assert_eq!(writer.run::<u64>("INCR count").await, *count);
            }
        };
        tokio::join!(restart, write);
    }
    assert_all_reach(group, "GET count", &count.to_string()).await;
}

#[tokio::test]
async fn a_group_rolls_forward_and_back_under_load_until_its_level_rises() {
    let Some(released) = released_binary() else { return };
    let mut group = Setup::voters(3).tls().short_log().binary(&released).start().await;
    // The apps stay those of the last release throughout.
    group.start_kv(&[]).await;
    let mut count = 0;
    for binary in [&frappe_binary(), &released, &frappe_binary()] {
        roll(&mut group, binary, &mut count).await;
    }
    group.raise_level().await;
    roll(&mut group, &frappe_binary(), &mut count).await;
    group.assert_sound().await;

    group[2].stop().await;
    group[2].binary = released;
    group[2].spawn();
    assert!(!group[2].process().exited().await.success());
    let output = group[2].process().output();
    assert!(output.contains("has format version 3, and this release reads only version 1"), "{output}");
    group[2].binary = frappe_binary();
    group[2].start().await;
    group[2].status_until("the refusal has done no harm", |status| status.ready).await;
}

#[tokio::test]
async fn the_volumes_of_a_crashed_release_open_and_its_app_starts_from_them() {
    let Some(released) = released_binary() else { return };
    let mut group = Setup::voters(3).short_log().binary(&released).start().await;
    group.start_kv(&[]).await;
    let mut client = group[0].kv().await;
    for member in &group.members {
        until("a snapshot is saved", async || {
            client.run::<()>(&format!("APPEND filler {}", "x".repeat(10_000))).await;
            member.status().await.snapshot.is_some()
        })
        .await;
    }
    // This write is in the log, after the snapshots.
    client.run::<()>("SET last write").await;
    let digest: String = client.run("DEBUG DIGEST").await;

    for member in &mut group.members {
        member.kv = None;
        member.kill();
        member.binary = frappe_binary();
    }
    group.restart_all().await;
    group.raise_level().await;
    for member in &mut group.members {
        member.binary.clone_from(&released);
    }
    group.start_kv(&[]).await;
    assert_all_reach(&group, "GET last", "write").await;
    assert_eq!(group[1].kv().await.run::<String>("DEBUG DIGEST").await, digest);
    group[2].kv().await.run::<()>("SET last upgraded").await;
    assert_all_reach(&group, "GET last", "upgraded").await;
    group.assert_sound().await;
}

#[tokio::test]
async fn the_level_waits_for_a_released_member_and_afterwards_one_is_refused_by_name() {
    let Some(released) = released_binary() else { return };
    let mut group = Setup::voters(1).start().await;
    let [idle, late] = [group.prepare_member().await, group.prepare_member().await];
    group[idle].binary.clone_from(&released);
    group.join(idle).await;
    group[idle].status_until("it is ready", |status| status.ready).await;
    let request = ReconfigureRequest { level: 2, ..group.reconfiguration(0, &[0]).await };
    let refusal = group[0].admin().await.unwrap().reconfigure(request).await.unwrap_err();
    assert_eq!(refusal.code(), Code::FailedPrecondition);
    assert_eq!(refusal.message(), "m1 has not been heard to support feature level 2");

    group[idle].binary = frappe_binary();
    group[idle].start().await;
    group.raise_level().await;
    group[late].binary = released;
    group.join(late).await;
    let why = "m0 speaks protocol versions 4 to 4, and m2 speaks 1 to 1";
    until("the refused member says why", async || group[late].process().output().contains(why)).await;
    assert!(!group[late].status().await.ready);
}

#[tokio::test]
async fn each_release_fetches_a_snapshot_and_the_log_from_the_other() {
    let Some(released) = released_binary() else { return };
    for (source, receiver) in [(released.clone(), frappe_binary()), (frappe_binary(), released)] {
        let mut group = Setup::voters(1).short_log().binary(&source).start().await;
        let state = noise(7, 5 << 20);
        clip(&group, &state).await;
        let end = group[0].app().fill(20, 256 << 10).await;
        let new = group.prepare_member().await;
        group[new].binary = receiver;
        group.join(new).await;
        assert_has_state(&group, new, &state).await;
        group[new].reach(end.position).await;
    }
}
