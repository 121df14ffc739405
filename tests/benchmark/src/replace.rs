//! `frappe replace --all` on a `frappe dev` group with large state, as a user would run it.

use std::{
    cell::{Cell, RefCell},
    path::Path,
    time::Duration,
};

use anyhow::{Context, ensure};
use frappe_api::v1::StatusResponse;
use frappe_process_tests::{Kv, PATIENCE, eventually};
use futures::future::join_all;
use tokio::time::{Instant, sleep};

use crate::{
    dev::{self, Member, frappe, members},
    state::set_values,
    timeline::Timeline,
};

const CALLERS: usize = 16;

async fn connect(member: &Member) -> Kv {
    eventually("an app listens", async || Kv::connect(member.kv, PATIENCE).await.ok()).await
}

fn generation(status: &StatusResponse) -> u64 {
    status.branches.first().map_or(0, |branch| branch.generation)
}

/// How many commands an old member saw committed in the new branch while no new member had the state.
async fn committed_before_state(old: &Member, new: &[Member], before: u64) -> u64 {
    let (mut turned_at, mut count) = (None, 0);
    loop {
        // The old member is asked first, so the new ones lacked the state when it answered.
        let Some(status) = old.status().await else { return count };
        let seen = join_all(new.iter().map(Member::status)).await;
        if seen.iter().flatten().any(|status| status.snapshot.is_some() || status.ready) {
            return count;
        }
        if generation(&status) > before {
            let position = status.committed.unwrap_or_default().position;
            count = position - *turned_at.get_or_insert(position);
        }
        sleep(Duration::from_millis(10)).await;
    }
}

pub async fn run(megabytes: u64) -> anyhow::Result<()> {
    let scratch = tempfile::tempdir()?;
    let dir = scratch.path().join("group");
    let (group, old) = dev::start(&dir, &[]).await;
    let result = measure(&dir, &old, megabytes).await;
    group.terminate().await;
    result
}

async fn measure(dir: &Path, old: &[Member], megabytes: u64) -> anyhow::Result<()> {
    let door = RefCell::new(connect(&old[1]).await);
    let mut kv = door.borrow().clone();
    // Twice over, so that a snapshot holds all of the state and the log cannot stand in for it.
    set_values(&mut kv, 2 * 100 * megabytes, 100 * megabytes).await?;
    let before = generation(&old[1].status().await.context("no status")?);

    let acknowledged = Cell::new(0);
    let write = async || {
        let mut kv = door.borrow().clone();
        kv.try_run::<u64>("INCR counter").await.map(|_| acknowledged.set(acknowledged.get() + 1)).is_ok()
    };
    let calm = Timeline::record(CALLERS, PATIENCE, write, sleep(Duration::from_secs(3))).await;
    // The clients move as a Service would move them: to a new member, once one listens.
    let watch = async {
        let is_new = |member: &Member| old.iter().all(|old| old.name != member.name);
        let find = async || {
            Some(members(dir).await?.into_iter().filter(is_new).collect::<Vec<_>>())
                .filter(|new| new.len() == 3)
        };
        let new = eventually("the new members are listed", find).await;
        let early = committed_before_state(&old[1], &new, before).await;
        door.replace(connect(&new[0]).await);
        (new, early)
    };
    let (began, mut outcome) = (Instant::now(), None);
    let change = async { outcome = Some(tokio::join!(frappe(dir, "replace --all"), watch)) };
    let timeline = Timeline::record(CALLERS, PATIENCE, write, change).await;
    let (took, (replaced, (new, early))) = (began.elapsed().as_secs_f64(), outcome.context("it ran")?);
    replaced?;

    let status = new[0].status().await.context("no status")?;
    let (recons, snapshot) =
        (generation(&status) - before, status.snapshot.unwrap_or_default().length / 1_000_000);
    println!(
        "Replaced all three members in {took:.1} s, with {recons} RECON and a snapshot of {snapshot} MB."
    );
    println!("At least {early} commands committed in the new cohort before any of it had the snapshot.");
    for (name, timeline) in [("Before", &calm), ("During", &timeline)] {
        let (rate, slowest, failed) = (timeline.per_second(), timeline.latency_ms(1.0), timeline.failed);
        println!("{name}: {rate:.0} writes/s, the slowest {slowest:.0} ms, {failed} failed.");
    }
    for member in &new {
        let mut kv = connect(member).await;
        ensure!(
            kv.run::<u64>("GET counter").await == acknowledged.get(),
            "{} has a wrong count",
            member.name
        );
        ensure!(kv.run::<u64>("DBSIZE").await == 100 * megabytes + 1, "{} lacks keys", member.name);
    }
    ensure!(
        recons == 1 && early > 0 && timeline.failed == 0,
        "it must be one RECON, with no wait and no failure"
    );
    Ok(())
}
