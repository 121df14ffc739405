//! `frappe backup` and `frappe restore` of a large group. It fails if a process passes 128 MiB.

use std::path::Path;

use anyhow::ensure;
use frappe_api::v1::{ProposeRequest, subscribe_response::Event};
use frappe_process_tests::{App, Load, Usage, frappe_binary, noise};

use crate::{
    dev::{self, Member},
    state::{MEGABYTE, check_snapshot, save_snapshot},
    table::mebibytes,
};

/// It never saves a snapshot, so the log grows.
const APP: &[&str] = &["--", "sleep", "100000"];

/// Half is a snapshot, and half is the log after it.
pub async fn run(megabytes: u64) -> anyhow::Result<()> {
    let scratch = tempfile::tempdir()?;
    let (dir, file, half) = (scratch.path().join("group"), scratch.path().join("backup"), megabytes / 2);
    let (group, members) = dev::start(&dir, APP).await;
    let cursor = members[0].app.propose("in the snapshot").await;
    for member in &members {
        save_snapshot(&member.app, cursor, half).await?;
    }
    for seed in 0..half {
        members[0]
            .app
            .try_propose(ProposeRequest { command: noise(seed, MEGABYTE), ..Default::default() })
            .await?;
    }
    // A new start, so that the peaks are those of the two commands.
    group.terminate().await;
    let (group, members) = dev::start(&dir, APP).await;
    dev::frappe(&dir, "scale 3").await?;

    let load = Load::start(members[0].app.clone(), 256);
    let backup = measure("backup", &[], &file, &dir, &members).await?;
    println!(
        "The file has {} MB. {} writes meanwhile, none failed.",
        file.metadata()?.len() / 1_000_000,
        load.finish().await.len()
    );
    let restore = measure("restore", &["--yes"], &file, &dir, &members).await?;
    for member in &members {
        check_snapshot(&member.app, half).await?;
        check_log(&member.app, half).await?;
    }
    println!("Every byte is right on every member.");
    group.terminate().await;
    ensure!(backup.max(restore) < 128.0, "every process must stay under 128 MiB");
    Ok(())
}

/// Returns the highest peak of the command and the sidecars, in MiB.
async fn measure(
    name: &str,
    flags: &[&str],
    file: &Path,
    dir: &Path,
    members: &[Member],
) -> anyhow::Result<f64> {
    let mut command = std::process::Command::new(frappe_binary());
    command.arg(name).arg(file).args(flags).arg("--dir").arg(dir);
    let (took, own) = dev::watch(&mut command, &file.with_extension(name)).await?;
    let sidecar = members.iter().map(|member| Usage::of(member.pid).peak_resident_bytes).max().unwrap_or(0);
    let sidecar = mebibytes(sidecar);
    println!(
        "frappe {name} took {took:.1} s. Peak memory: {own:.0} MiB for it, {sidecar:.0} MiB for a sidecar."
    );
    Ok(own.max(sidecar))
}

async fn check_log(app: &App, megabytes: u64) -> anyhow::Result<()> {
    let mut subscription = app.subscribe(None).await;
    ensure!(matches!(subscription.event().await, Event::Reset(_)), "the snapshot is missing");
    let mut checked = 0;
    while checked < megabytes {
        let Event::Entries(batch) = subscription.event().await else { continue };
        for entry in batch.entries.iter().take((megabytes - checked) as usize) {
            ensure!(entry.command == noise(checked, MEGABYTE), "command {checked} has changed");
            checked += 1;
        }
    }
    Ok(())
}
