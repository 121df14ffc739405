//! Planned replacements with transfers so slow that they stand in for a large state.

use frappe_api::v1::StatusRequest;
use frappe_driver::{
    Status,
    status::{Phase, Role},
};
use frappe_local::Folder;
use frappe_process_tests::{Kv, noise, until};

use crate::dev::*;

const MEGABYTE: usize = 1_000_000;

pub async fn write_megabytes(client: &mut Kv, keys: std::ops::Range<u64>) {
    for key in keys {
        redis::cmd("SET").arg(key).arg(&noise(key, MEGABYTE)[..]).exec_async(&mut client.0).await.unwrap();
    }
}

/// A group that holds so many megabytes, some of them only in a snapshot.
pub async fn filled(megabytes: u64, log_limit_bytes: u64, transfer_bytes_per_second: u64) -> Dev {
    let limit = format!("--sidecar-arg=--log-limit-bytes={log_limit_bytes}");
    let rate = format!("--sidecar-arg=--transfer-bytes-per-second={transfer_bytes_per_second}");
    let dev = Dev::start(&[&limit, &rate]).await;
    let status = dev.ready().await;
    write_megabytes(&mut kv(&status.members[0]).await, 0..megabytes).await;
    for member in &status.members {
        let own = async || app(member).log().status(StatusRequest {}).await.unwrap().into_inner();
        until("a snapshot is saved", async || own().await.snapshot.is_some()).await;
    }
    dev
}

fn three_fetch_a_snapshot(status: &Status) -> bool {
    let transfers = status.members.iter().filter_map(|member| member.transfer.as_ref());
    transfers.filter(|transfer| transfer.received_bytes > 0).count() == 3
}

#[tokio::test]
async fn the_old_members_vote_until_the_new_ones_have_the_state_however_much_is_written_meanwhile() {
    // A snapshot holds at least 32 MiB, so it takes 16 s or more to fetch.
    let dev = filled(52, 32 << 20, 2 << 20).await;
    let old = dev.ready().await;
    let counter = Counter::start(&dev).await;
    let write_during_the_transfer = async {
        dev.until("the transfers have begun", three_fetch_a_snapshot).await;
        let mut client = kv(&old.members[0]).await;
        write_megabytes(&mut client, 52..100).await;
        let written = app(&old.members[0]).barrier().await.position;
        let during = dev.until("the status shows the writes", |status| status.committed >= written).await;
        assert_eq!((generation(&during), &during.blocked), (generation(&old), &None));
        for member in &during.members {
            let is_new = !names(&old).contains(&&*member.name);
            assert_eq!(member.role == Role::Idle, is_new, "{during:#?}");
            assert!(!is_new || !member.ready, "the transfer was over too soon to show anything");
        }
    };
    tokio::join!(dev.run("replace --all"), write_during_the_transfer);

    let new = dev.ready().await;
    assert_eq!((generation(&new), names(&new)), (generation(&old) + 1, vec!["dev-3", "dev-4", "dev-5"]));
    counter.verify(&new).await;
    let mut client = kv(&new.members[2]).await;
    for key in 0..100 {
        let value = client.run::<Vec<u8>>(&format!("GET {key}")).await;
        assert!(value == noise(key, MEGABYTE), "key {key} differs");
    }
}

#[tokio::test]
async fn reverting_a_replacement_removes_the_new_members_and_moves_no_vote() {
    // A snapshot holds at least 8 MiB, so it takes over two minutes to fetch.
    let dev = filled(16, 8 << 20, 64 << 10).await;
    let old = dev.ready().await;
    let counter = Counter::start(&dev).await;
    dev.run("replace --all --no-wait").await;
    dev.until("the transfers have begun", three_fetch_a_snapshot).await;

    Folder::open(&dev.dir()).unwrap().edit(|spec| spec.replace.clear()).unwrap();
    let back = dev.until("the newcomers are gone", |s| s.phase == Phase::Ready && s.members.len() == 3).await;
    assert_eq!((names(&back), &back.branches[0].voters), (names(&old), &old.branches[0].voters));
    // The one RECON retires the newcomers.
    assert_eq!(generation(&back), generation(&old) + 1);
    counter.verify(&back).await;
}
