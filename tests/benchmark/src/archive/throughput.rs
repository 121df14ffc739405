//! Throughput without an archive, with one in SeaweedFS, and with one in a folder. They take turns in each run.

use std::time::Duration;

use bytes::Bytes;
use frappe_process_tests::{SeaweedFs, Usage, until};
use tokio::{task::JoinSet, time::Instant};

use super::APP;
use crate::{
    Repeat,
    cluster::COMMAND_BYTES,
    dev::{self, Dev},
    disk, frappe,
    table::{Table, mebibytes},
};

const RATE: &str = "commands/s, 512 in flight";
const RATIO: &str = "over that of no archive";
const SIDECARS: &str = "sidecars' CPU, µs per command";
const STORE: &str = "store's CPU, µs per command";
const MEMORY: &str = "highest peak of a sidecar, MiB";
const BEHIND: &str = "archive has all after, s";

pub async fn run(repeat: Repeat) -> anyhow::Result<()> {
    let store = SeaweedFs::start().await;
    let mut table = Table::new(&[RATE, RATIO, SIDECARS, STORE, MEMORY, BEHIND]);
    for run in 0..repeat.runs as usize {
        let folder = tempfile::tempdir()?;
        let rows = [
            ("no archive", None),
            ("SeaweedFS", Some(store.url(&format!("run-{run}/")))),
            ("file://", Some(format!("file://{}/", folder.path().display()))),
        ];
        let mut rates = [0.0; 3];
        // Each run begins with another row, so that none always follows the same one.
        for index in (run..run + rows.len()).map(|turn| turn % rows.len()) {
            let (row, url) = &rows[index];
            disk::settle().await?;
            let mut args =
                url.as_deref().map_or(Vec::new(), |url| vec!["--archive", url, "--archive-interval=2s"]);
            args.extend(APP);
            let dev = Dev::start_in(&store.environment(), &args).await?;
            let figures = measure(&dev, &store, url.is_some(), repeat.duration()).await;
            let figures = dev.finish(figures).await?;
            rates[index] = figures[0].1;
            figures.into_iter().for_each(|(column, value)| table.add(row, column, value));
        }
        (1..rows.len()).for_each(|index| table.add(rows[index].0, RATIO, rates[index] / rates[0]));
    }
    table.print(false);
    Ok(())
}

/// The rate comes first. The CPU time includes what is uploaded after the load has ended.
async fn measure(
    dev: &Dev,
    store: &SeaweedFs,
    archives: bool,
    duration: Duration,
) -> anyhow::Result<Vec<(&'static str, f64)>> {
    let _subscribers: JoinSet<()> =
        dev.old.iter().map(|member| frappe::follow(member.app.clone(), Bytes::new())).collect();
    let archive_reaches = async |position| {
        let archived = || dev::status(&dev.dir).and_then(|status| status.archive?.latest_position);
        until("the archive has every command", async || !archives || archived() >= Some(position)).await;
    };
    let sidecars = || dev.old.iter().map(|member| Usage::of(member.pid));
    let cpu = || [sidecars().map(|usage| usage.cpu).sum::<Duration>(), store.usage().cpu];
    let leader = &dev.leader_first()?[0].app;
    archive_reaches(0).await;

    let before = cpu();
    let rate = frappe::stream(leader, 512, COMMAND_BYTES, duration).await;
    let (ended, commands) = (Instant::now(), leader.barrier().await.position);
    archive_reaches(commands).await;
    let (behind, after) = (ended.elapsed(), cpu());

    let per_command = |index: usize| (after[index] - before[index]).as_micros() as f64 / commands as f64;
    let peak = sidecars().map(|usage| usage.peak_resident_bytes).max().unwrap_or(0);
    let mut figures =
        vec![(RATE, rate), (SIDECARS, per_command(0)), (STORE, per_command(1)), (MEMORY, mebibytes(peak))];
    figures.extend(archives.then_some((BEHIND, behind.as_secs_f64())));
    Ok(figures)
}
