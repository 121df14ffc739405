//! Large snapshots and long logs. Each measure fails if it misses its bound.

use std::iter;

use anyhow::ensure;
use frappe_api::v1::{
    Cursor, LoadSnapshotRequest, load_snapshot_response, save_snapshot_request::Part,
    subscribe_response::Event,
};
use frappe_process_tests::{App, Group, Kv, Load, Setup, noise, until};
use futures::future::join_all;
use tokio::time::{Duration, Instant, sleep};

use crate::table::mebibytes;

pub const MEGABYTE: usize = 1_000_000;

/// Writes more than the default log limit, so that the next snapshot lets the log be clipped.
pub async fn outgrow_log(group: &Group) -> Cursor {
    let end = group[0].app().fill(80, MEGABYTE).await;
    join_all(group.members.iter().map(|member| member.reach(end.position))).await;
    end
}

pub async fn await_clipping(group: &Group) {
    for member in &group.members {
        let clipped = async || matches!(member.app().subscribe(None).await.event().await, Event::Reset(_));
        until("the log is clipped", clipped).await;
    }
}

pub async fn save_snapshot(app: &App, cursor: Cursor, megabytes: u64) -> anyhow::Result<()> {
    let data = (0..megabytes).map(|seed| Part::Data(noise(seed, MEGABYTE)));
    let length = Part::Length(megabytes * MEGABYTE as u64);
    app.try_save_parts(iter::once(Part::Cursor(cursor)).chain(data).chain([length])).await?;
    Ok(())
}

/// Fails unless the member's snapshot is what [`save_snapshot`] saved.
pub async fn check_snapshot(app: &App, megabytes: u64) -> anyhow::Result<()> {
    let mut parts = app.log().load_snapshot(LoadSnapshotRequest::default()).await?.into_inner();
    let (mut checked, mut unchecked) = (0, Vec::new());
    while let Some(response) = parts.message().await? {
        if let Some(load_snapshot_response::Part::Data(data)) = response.part {
            unchecked.extend_from_slice(&data);
        }
        while unchecked.len() >= MEGABYTE {
            ensure!(unchecked[..MEGABYTE] == noise(checked, MEGABYTE), "megabyte {checked} has changed");
            unchecked.drain(..MEGABYTE);
            checked += 1;
        }
    }
    ensure!(checked == megabytes && unchecked.is_empty(), "the snapshot has the wrong length");
    Ok(())
}

pub async fn join(megabytes: u64) -> anyhow::Result<()> {
    let mut group = Setup::voters(3).tls().start().await;
    let (cursor, length) = (outgrow_log(&group).await, megabytes * MEGABYTE as u64);
    for member in &group.members {
        save_snapshot(&member.app(), cursor, megabytes).await?;
    }
    await_clipping(&group).await;

    let (load, began) = (Load::start(group[0].app(), 256), Instant::now());
    let new = group.add().await;
    let (mut killed, mut furthest, mut setback) = (None, 0, 0);
    loop {
        let status = group[new].status().await;
        if status.ready {
            break;
        }
        if let Some(transfer) = status.transfer.filter(|transfer| transfer.total_bytes > 0) {
            furthest = transfer.received_bytes.max(furthest);
            setback = setback.max(furthest - transfer.received_bytes);
            if killed.is_none() && furthest >= length / 2 {
                let source = group.members.iter_mut().find(|member| member.name == transfer.source).unwrap();
                killed = Some((transfer.source, furthest, source.process().usage().peak_resident_bytes));
                source.kill();
            }
        }
        ensure!(began.elapsed() < Duration::from_secs(1200), "the transfer does not end");
        sleep(Duration::from_millis(50)).await;
    }
    let (took, writes) = (began.elapsed().as_secs_f64(), load.finish().await.len());
    let Some((source, at, source_peak)) = killed else {
        anyhow::bail!("it ended before the kill; use more megabytes")
    };

    check_snapshot(&group[new].app(), megabytes).await?;
    let peak = mebibytes(group[new].process().usage().peak_resident_bytes);
    println!(
        "Joined with {megabytes} MB in {took:.1} s, and every byte is right. {writes} writes meanwhile, none failed."
    );
    println!(
        "Its source {source} was killed at {} MB; {} MB were fetched again.",
        at / 1_000_000,
        setback / 1_000_000
    );
    println!(
        "Peak memory: {peak:.0} MiB for the new sidecar, {:.0} MiB for that source.",
        mebibytes(source_peak)
    );
    ensure!(peak < 128.0, "the new sidecar must stay under 128 MiB");
    Ok(())
}

/// Sets `count` values of 10 kB, over `keys` keys, a hundred in a pipeline.
pub async fn set_values(kv: &mut Kv, count: u64, keys: u64) -> anyhow::Result<()> {
    for first in (0..count).step_by(100) {
        let mut pipeline = redis::pipe();
        for number in first..count.min(first + 100) {
            pipeline.set(number % keys, &noise(number, 10_000)[..]).ignore();
        }
        pipeline.exec_async(&mut kv.0).await?;
    }
    Ok(())
}

pub async fn overwrite(megabytes: u64) -> anyhow::Result<()> {
    let mut group = Setup::voters(3).tls().start().await;
    group.start_kv(&[]).await;
    let (mut kv, began, mut largest) = (group[0].kv().await, Instant::now(), 0);
    for _ in 0..megabytes {
        set_values(&mut kv, 100, 100).await?;
        largest = group.members.iter().map(|member| member.volume_bytes()).fold(largest, u64::max);
    }
    let volumes: Vec<_> =
        group.members.iter().map(|member| format!("{:.0}", mebibytes(member.volume_bytes()))).collect();
    let peak = group.members.iter_mut().map(|member| member.process().usage().peak_resident_bytes).max();
    println!("Wrote {megabytes} MB over 1 MB of state in {:.1} s.", began.elapsed().as_secs_f64());
    println!("Volumes: {} MiB at the end, and never over {:.0}.", volumes.join(", "), mebibytes(largest));
    println!("Peak memory of a sidecar: {:.0} MiB.", mebibytes(peak.unwrap_or(0)));

    let (digest, began) = (kv.run::<String>("DEBUG DIGEST").await, Instant::now());
    group[1].start().await;
    group[1].spawn_kv(&[]);
    ensure!(group[1].kv().await.run::<String>("DEBUG DIGEST").await == digest, "the restarted app differs");
    let (took, status) = (began.elapsed().as_secs_f64(), group[1].status().await);
    let end = status.committed.unwrap_or_default().position;
    let tail = end - status.snapshot.and_then(|snapshot| snapshot.cursor).unwrap_or_default().position;
    println!(
        "A killed sidecar and its app served again after {took:.2} s, replaying {tail} of {end} commands."
    );
    ensure!(mebibytes(largest) < 400.0, "a volume must stay under 400 MiB");
    Ok(())
}
