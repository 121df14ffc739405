//! Each SDK's throughput beside Rust's, as the conformance apps measure it with `bench SECONDS`.

use std::{io, path::Path};

use anyhow::{Context, ensure};
use frappe_process_tests::{Group, PATIENCE, Setup};
use serde_json::Value;
use tokio::{process::Command, time::timeout};

use crate::{Repeat, disk, table::Table};

const BUILD_APPS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/build-apps");

/// Each row, the program that `build-apps` makes for it, and the share of Rust's rate that it is to reach.
const OTHER_SDKS: [(&str, &str, Option<f64>); 4] = [
    ("Go", "go", Some(0.5)),
    ("TypeScript", "typescript", Some(0.25)),
    ("Python, asyncio", "python", Some(0.15)),
    ("Python, blocking", "blocking-python", None),
];

const RATE: &str = "commands/s, 512 in flight";
const RATIO: &str = "over Rust's in the same run";
const TARGET: &str = "target";

pub async fn run(repeat: Repeat) -> anyhow::Result<()> {
    let apps = tempfile::tempdir()?;
    // The standard output is kept for the tables.
    let built = Command::new(BUILD_APPS).arg(apps.path()).stdout(io::stderr()).status().await;
    let built = built.with_context(|| format!("cannot run {BUILD_APPS}; this measure needs the checkout"))?;
    ensure!(built.success(), "the conformance apps could not be built");

    let mut table = Table::new(&[RATE, RATIO, TARGET]);
    for _ in 0..repeat.runs {
        let rust = commands_per_second(&apps.path().join("rust"), repeat).await.context("the Rust app")?;
        table.add("Rust", RATE, rust);
        for (row, program, target) in OTHER_SDKS {
            let rate = commands_per_second(&apps.path().join(program), repeat).await;
            let rate = rate.with_context(|| format!("the app in {row}"))?;
            table.add(row, RATE, rate);
            table.add(row, RATIO, rate / rust);
            if let Some(target) = target {
                table.add(row, TARGET, target);
            }
        }
    }
    table.print(false);
    Ok(())
}

/// Three voters on a quiet disk, at the latest feature level, as the operator would leave them.
pub async fn new_group() -> anyhow::Result<Group> {
    disk::settle().await?;
    let group = Setup::voters(3).tls().start().await;
    group.raise_level().await;
    Ok(group)
}

/// The app runs beside the leader of a group of its own, so that it has no other app's log to replay.
async fn commands_per_second(app: &Path, repeat: Repeat) -> anyhow::Result<f64> {
    let group = new_group().await?;
    let endpoint = group[group.leader().await].endpoint();
    let mut command = Command::new(app);
    command.arg("bench").arg(repeat.seconds.to_string()).env("FRAPPE_ENDPOINT", endpoint).kill_on_drop(true);
    let output = timeout(repeat.duration() + PATIENCE, command.output()).await.context("it hangs")??;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "it ended with {}: {complaint}", output.status);

    let printed = String::from_utf8_lossy(&output.stdout);
    let report: Value = serde_json::from_str(&printed).unwrap_or_default();
    let rate = report["commands_per_second"].as_f64().filter(|&rate| rate > 0.0);
    rate.with_context(|| format!("it printed no rate, but {printed:?}"))
}
