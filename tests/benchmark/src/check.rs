//! `frappe check` of the kv example, on a backup of small commands. A million must take less than a minute.

use std::{process::Stdio, time::Duration};

use anyhow::{Context, ensure};
use frappe_api::v1::{ProposeRequest, ProposeStreamRequest};
use frappe_process_tests::{App, Usage, frappe_binary};
use futures::{StreamExt, stream};
use tokio::{
    process::Command,
    time::{Instant, timeout},
};

use crate::{dev, table::mebibytes};

/// It never saves a snapshot, so the log keeps every command.
const APP: &[&str] = &["--", "sleep", "100000"];

const COMMANDS_PER_MESSAGE: usize = 1000;
const TARGET: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub struct Options {
    #[arg(long, default_value_t = 1_000_000, value_parser = clap::value_parser!(u64).range(1..))]
    commands: u64,
    /// How many keys the commands set, which is how large the state becomes.
    #[arg(long, default_value_t = 100_000, value_parser = clap::value_parser!(u64).range(1..))]
    keys: u64,
}

pub async fn run(Options { commands, keys }: Options) -> anyhow::Result<()> {
    let scratch = tempfile::tempdir()?;
    let (dir, file) = (scratch.path().join("group"), scratch.path().join("backup"));
    let (group, members) = dev::start(&dir, APP).await;
    fill(&members[0].app, commands, keys).await?;
    let backup =
        Command::new(frappe_binary()).arg("backup").arg(&file).arg("--dir").arg(&dir).output().await?;
    ensure!(backup.status.success(), "frappe backup: {}", String::from_utf8_lossy(&backup.stderr));
    group.terminate().await;

    // Its report and its progress bar go where this program's output does.
    let mut command = Command::new(frappe_binary());
    command.arg("check").arg(&file).arg("--").arg(frappe_binary()).arg("example-kv").stdin(Stdio::null());
    let (began, mut check, mut peak) = (Instant::now(), command.kill_on_drop(true).spawn()?, 0);
    let pid = check.id().context("frappe check has ended at once")?;
    let status = loop {
        peak = Usage::of(pid).peak_resident_bytes.max(peak);
        if let Ok(status) = timeout(Duration::from_millis(50), check.wait()).await {
            break status?;
        }
    };
    let took = began.elapsed();
    ensure!(status.success(), "frappe check: {status}");
    println!(
        "frappe check took {:.1} s for {commands} commands on {keys} keys, in a backup of {} MB. \
         Its own memory peaked at {:.0} MiB.",
        took.as_secs_f64(),
        file.metadata()?.len() / 1_000_000,
        mebibytes(peak)
    );
    ensure!(commands > 1_000_000 || took < TARGET, "a million commands must take less than a minute");
    ensure!(mebibytes(peak) < 128.0, "frappe check must stay under 128 MiB");
    Ok(())
}

async fn fill(app: &App, commands: u64, keys: u64) -> anyhow::Result<()> {
    let set = move |number: u64| {
        let (key, value) = (format!("key:{}", number % keys), format!("value:{number}"));
        let command = redis::cmd("SET").arg(key).arg(value).get_packed_command();
        ProposeRequest { command: command.into(), ..Default::default() }
    };
    let messages = stream::iter(0..commands).map(set).chunks(COMMANDS_PER_MESSAGE);
    let messages = messages.map(|proposals| ProposeStreamRequest { proposals, ..Default::default() });
    let (mut responses, mut answered) = (app.log().propose_stream(messages).await?.into_inner(), 0);
    while answered < commands {
        for answer in responses.message().await?.context("the sidecar has ended the stream")?.answers {
            ensure!(answer.failure.is_none(), "a command was refused: {:?}", answer.failure);
            answered += 1;
        }
    }
    Ok(())
}
