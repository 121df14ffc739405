//! `frappe snapshot`: every member saves a snapshot and clips its log, after which no app needs the older entries.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use frappe_api::maintenance::{
    SaveAndClipRequest, SaveAndClipResponse, maintenance_client::MaintenanceClient,
};
use frappe_status::MemberStatus;
use indicatif::HumanBytes;
use tokio::time::timeout;

use super::{becomes_ready, explain};
use crate::{
    announce,
    progress::Spinner,
    target::{self, Target},
};

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    name: target::Name,
    /// Stop waiting for a member after this long
    #[arg(long, value_name = "DURATION", default_value = "10m", value_parser = humantime::parse_duration)]
    timeout: Duration,
    #[command(flatten)]
    target: target::Options,
}

pub async fn run(Options { name, timeout: limit, mut target }: Options) -> Result<()> {
    target.take_name(name);
    let target = Target::open(&target).await?;
    let status = target.running().await?;
    target.check_rights(false).await?;
    let mut failed = Vec::new();
    // One at a time, so that the others go on serving at full speed.
    for member in status.members.iter().filter(|member| !member.leaving) {
        let saved = save(&target, member, limit).await.and_then(describe);
        failed.extend(saved.is_err().then_some(&member.name[..]));
        announce(&format!("{}: {}\n", member.name, saved.unwrap_or_else(|error| format!("{error:#}"))))?;
    }
    ensure!(
        failed.is_empty(),
        "the older entries are still in the log of {}; see `frappe status`, and run this again",
        failed.join(", ")
    );
    Ok(())
}

pub(super) async fn save(
    target: &Target,
    member: &MemberStatus,
    limit: Duration,
) -> Result<SaveAndClipResponse> {
    ensure!(becomes_ready(target, &member.name).await?, "it is not ready");
    let mut spinner = Spinner::default();
    spinner.show(format!("waiting for {} to save a snapshot", member.name));
    let call = async {
        let mut client = MaintenanceClient::new(target.connect(member).await?);
        client.save_and_clip(SaveAndClipRequest {}).await.map_err(|status| anyhow!(explain(status).message))
    };
    Ok(timeout(limit, call).await.context("its app has saved none in time")??.into_inner())
}

fn describe(SaveAndClipResponse { snapshot, is_clipped }: SaveAndClipResponse) -> Result<String> {
    let Some(snapshot) = snapshot else { return Ok("the log is empty, so there is nothing to save".into()) };
    let (position, size) = (snapshot.cursor.unwrap_or_default().position, HumanBytes(snapshot.length));
    let saved = format!("saved {size} at position {position}");
    ensure!(is_clipped, "{saved}, but its app, a backup or another member still needs the older log");
    Ok(saved)
}
