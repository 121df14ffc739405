//! Looks up one position of a running group's log. It needs neither an app nor a quorum.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use frappe_api::v1::{
    Cursor, Failure, StatusRequest, SubscribeRequest, log_client::LogClient, subscribe_response::Event,
};
use frappe_status::MemberStatus;
use futures::{StreamExt, stream::FuturesUnordered};
use tokio::time::timeout;

use super::Line;
use crate::target::Target;

/// How long a member gets for each answer.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);

/// What one member has at the position.
enum Found {
    Line(Line),
    Clipped,
    EndsAt(u64),
}

/// What is at this position, or `None` if it is clipped on every member that answers and has come so far.
/// A position beyond the end of the log is an error.
pub async fn entry_at(target: &Target, position: u64) -> Result<Option<Line>> {
    ensure!(position > 0, "positions begin at 1");
    let status = target.running().await?;
    // All are asked at once, so that one that is frozen holds nothing up if another has the position.
    let mut answers: FuturesUnordered<_> =
        status.members.iter().map(|member| look_up(target, member, position)).collect();
    let (mut is_clipped, mut end, mut failure) = (false, None, anyhow!("the group has no members"));
    while let Some(answer) = answers.next().await {
        match answer {
            Ok(Found::Line(line)) => return Ok(Some(line)),
            Ok(Found::Clipped) => is_clipped = true,
            Ok(Found::EndsAt(its_end)) => end = end.max(Some(its_end)),
            Err(error) => failure = error,
        }
    }
    match end {
        _ if is_clipped => Ok(None),
        Some(end) => bail!("there is no position {position}: the log ends at position {end}"),
        None => Err(failure.context("cannot read the log; see `frappe status`")),
    }
}

async fn look_up(target: &Target, member: &MemberStatus, position: u64) -> Result<Found> {
    let silent = || format!("{} does not answer", member.name);
    let mut log =
        LogClient::new(timeout(ANSWER_TIMEOUT, target.connect(member)).await.with_context(silent)??);
    let status = timeout(ANSWER_TIMEOUT, log.status(StatusRequest {})).await.with_context(silent)?;
    let end = status.map_err(Failure::from)?.into_inner().committed.unwrap_or_default();
    if end.position < position {
        return Ok(Found::EndsAt(end.position));
    }
    let after = Some(Cursor { epoch: end.epoch, position: position - 1, branch: 0 });
    let subscription =
        log.subscribe(SubscribeRequest { after, observer: true, ..SubscribeRequest::default() });
    let events = timeout(ANSWER_TIMEOUT, subscription).await.with_context(silent)?;
    let mut events = events.map_err(Failure::from)?.into_inner();
    loop {
        let response = timeout(ANSWER_TIMEOUT, events.message()).await.with_context(silent)?;
        match response.map_err(Failure::from)?.with_context(silent)?.event {
            Some(Event::Reset(reset)) if reset.cursor.is_some_and(|at| at.position >= position) => {
                return Ok(Found::Clipped);
            }
            event => {
                let mut lines = event.into_iter().flat_map(Line::all_in);
                if let Some((_, line)) = lines.find(|(_, line)| line.position == position) {
                    return Ok(Found::Line(line));
                }
            }
        }
    }
}
