//! `frappe skip`, `repair` and `snapshot`, which ask the sidecars directly and need no change to the spec.
//!
//! A skip or a repair is one record in the log. Before it commits nothing has changed, and afterwards the members
//! carry it out by themselves, so the command can be interrupted at any point. This file has what the three share.

pub mod repair;
pub mod skip;
pub mod snapshot;

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use frappe_api::{
    condition,
    maintenance::{AmendRequest, amend_request::Amendment, maintenance_client::MaintenanceClient},
    v1::{Failure, Outcome, Reason, StatusRequest, StatusResponse, log_client::LogClient},
};
use frappe_status::{MemberStatus, ProblemKind};
use futures::future::join_all;
use tokio::time::{sleep, timeout};
use tonic::Code;

use crate::{
    progress::Spinner,
    remark,
    target::{self, Target},
};

const POLL: Duration = Duration::from_millis(300);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct Amending {
    /// Do not ask first
    #[arg(short, long)]
    yes: bool,
    /// Stop waiting for the apps after this long. The members go on by themselves.
    #[arg(long, value_name = "DURATION", default_value = "10m", value_parser = humantime::parse_duration)]
    timeout: Duration,
    /// Return as soon as it is committed
    #[arg(long)]
    no_wait: bool,
    #[command(flatten)]
    target: target::Options,
}

/// What the sidecars of these members say themselves. Those that do not answer are left out.
async fn ask_members(target: &Target, members: &[MemberStatus]) -> Vec<StatusResponse> {
    let ask = async |member| {
        let mut log = LogClient::new(target.connect(member).await.ok()?);
        Some(log.status(StatusRequest {}).await.ok()?.into_inner())
    };
    let answers = join_all(members.iter().map(|member| timeout(ANSWER_TIMEOUT, ask(member)))).await;
    answers.into_iter().filter_map(|answer| answer.ok().flatten()).collect()
}

/// Gives a member a moment to become ready, since the status lags an app that has just started.
async fn becomes_ready(target: &Target, name: &str) -> Result<bool> {
    let started = Instant::now();
    while !target::member(&target.status().await?, name)?.ready {
        if started.elapsed() >= ANSWER_TIMEOUT {
            return Ok(false);
        }
        sleep(POLL).await;
    }
    Ok(true)
}

/// How far the member's own app is.
fn applied(status: &StatusResponse) -> u64 {
    status.members.iter().find(|member| member.name == status.member).map_or(0, |own| own.applied)
}

fn raised<'a>(status: &'a StatusResponse, kind: &str) -> Option<&'a str> {
    status.conditions.iter().find(|raised| raised.r#type == kind).map(|raised| raised.message.as_str())
}

fn explain(status: tonic::Status) -> Failure {
    match status.code() {
        Code::Unimplemented => Failure::refused(Reason::LevelTooLow, "its sidecar is older than 0.3.0"),
        _ => status.into(),
    }
}

/// Has one member commit the amendment, and returns the amendment's own position.
async fn amend(
    target: &Target,
    member: &MemberStatus,
    epoch: u64,
    amendment: Amendment,
) -> Result<u64, Failure> {
    let connected = timeout(ANSWER_TIMEOUT, target.connect(member)).await.ok().and_then(Result::ok);
    let channel = connected.ok_or(Failure::refused(Reason::Unavailable, "it does not answer"))?;
    let mut client = MaintenanceClient::new(channel);
    let answer =
        timeout(4 * ANSWER_TIMEOUT, client.amend(AmendRequest { epoch, amendment: Some(amendment) })).await;
    let answer =
        answer.map_err(|_| Failure::new(Reason::Unavailable, Outcome::Unknown, "it does not answer"))?;
    Ok(answer.map_err(explain)?.into_inner().cursor.unwrap_or_default().position)
}

impl Amending {
    /// Waits until the app of each member that answers has passed the amendment at this position, and its
    /// snapshot is sound.
    async fn until_passed(&self, target: &Target, position: u64) -> Result<()> {
        if self.no_wait {
            return Ok(());
        }
        let (started, mut spinner) = (Instant::now(), Spinner::default());
        let mut last_crash = None;
        loop {
            let members = target.status().await?.members;
            let answers = ask_members(target, &members).await;
            let awaits_state = |own: &StatusResponse| raised(own, condition::AWAITING_STATE).is_some();
            let behind: Vec<_> =
                answers.iter().filter(|own| applied(own) < position || awaits_state(own)).collect();
            if behind.is_empty() && !answers.is_empty() {
                for member in
                    members.iter().filter(|member| answers.iter().all(|own| own.member != member.name))
                {
                    remark(&format!("{} does not answer, and will follow when it is back.\n", member.name));
                }
                return until_status_follows(target, &answers).await;
            }
            // A member forgets the crash that a skip has ended within a moment, so one must be seen twice.
            let knows = |own: &&&StatusResponse| own.committed.is_some_and(|end| end.position >= position);
            let crash = behind
                .iter()
                .filter(knows)
                .find_map(|own| Some(format!("{}: {}", own.member, raised(own, condition::APP_CRASHED)?)));
            if let Some(crash) =
                std::mem::replace(&mut last_crash, crash.clone()).filter(|last| Some(last) == crash.as_ref())
            {
                bail!(crash);
            }
            let names: Vec<_> = behind.iter().map(|own| own.member.as_str()).collect();
            let doing = format!("waiting for the apps of {} to reach position {position}", names.join(", "));
            let is_in_time = (started.elapsed() < self.timeout).then_some(());
            is_in_time.with_context(|| {
                format!("still {doing}; they go on by themselves, so see `frappe status`")
            })?;
            spinner.show(doing);
            sleep(POLL).await;
        }
    }
}

/// The status and the probes lag the sidecars. Until they follow, clients are still kept away.
async fn until_status_follows(target: &Target, answers: &[StatusResponse]) -> Result<()> {
    let started = Instant::now();
    while started.elapsed() < 3 * ANSWER_TIMEOUT {
        let status = target.status().await?;
        let is_outdated = |kind| [ProblemKind::AppCrashed, ProblemKind::AwaitingState].contains(&kind);
        let is_awaited =
            |member: &MemberStatus| !member.ready && answers.iter().any(|own| own.member == member.name);
        if !status.members.iter().any(is_awaited)
            && !status.problems.iter().any(|problem| is_outdated(problem.kind))
        {
            return Ok(());
        }
        sleep(POLL).await;
    }
    remark("The apps have caught up, but not all are ready yet; see `frappe status`.\n");
    Ok(())
}
