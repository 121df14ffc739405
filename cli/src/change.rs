//! `scale`, `replace`, `move-leader` and `restart`: each asks for a change, then waits until the status shows it.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use frappe_planner::MAX_MEMBERS;
use frappe_status::{MemberStatus, Phase, ProblemKind, Status};

use crate::{
    print,
    progress::Progress,
    remark,
    request::Request,
    status,
    target::{self, Target, member},
};

pub const POLL: Duration = Duration::from_millis(100);

/// Without `--timeout`, a command gives up once no member has caught up any further for this long.
const PATIENCE: Duration = Duration::from_secs(600);

/// However little of the timeout is left, a look at the status gets this long.
const LAST_LOOK: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
#[command(allow_missing_positional = true, allow_negative_numbers = true)]
pub struct Scale {
    #[command(flatten)]
    name: target::Name,
    /// How many members. 0 stops them all and keeps their volumes.
    #[arg(value_name = "N", value_parser = replicas)]
    replicas: usize,
    #[command(flatten)]
    wait: Wait,
}

#[derive(clap::Args)]
pub struct Replace {
    /// The members to replace
    #[arg(value_name = "MEMBER", required_unless_present = "all")]
    members: Vec<String>,
    /// Replace every member
    #[arg(long, conflicts_with = "members")]
    all: bool,
    /// Give the new members the votes as soon as they have joined, before they hold the state
    #[arg(long)]
    now: bool,
    #[command(flatten)]
    wait: Wait,
}

#[derive(clap::Args)]
pub struct MoveLeader {
    /// The member that is to lead whenever it is fit to. An idle one is given a vote.
    #[arg(required_unless_present = "auto")]
    member: Option<String>,
    /// Leave the choice of leader to the policy again
    #[arg(long, conflicts_with = "member")]
    auto: bool,
    #[command(flatten)]
    wait: Wait,
}

#[derive(clap::Args)]
pub struct Restart {
    #[command(flatten)]
    name: target::Name,
    #[command(flatten)]
    wait: Wait,
}

#[derive(clap::Args)]
pub struct Wait {
    /// Stop waiting after this long. The change itself goes on, but a restore or a recovery that has
    /// not begun by then is withdrawn. [default: after 10m without progress]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    timeout: Option<Duration>,
    /// Ask for the change and return at once
    #[arg(long, conflicts_with = "timeout")]
    no_wait: bool,
    #[command(flatten)]
    pub target: target::Options,
}

pub fn replicas(text: &str) -> Result<usize, String> {
    let replicas = text.parse().ok().filter(|&replicas| replicas <= MAX_MEMBERS);
    replicas.ok_or_else(|| format!("give a whole number from 0 to {MAX_MEMBERS}"))
}

pub async fn scale(Scale { name, replicas, mut wait }: Scale) -> Result<()> {
    wait.target.take_name(name);
    let target = Target::open(&wait.target).await?;
    // This fails for a local group that is not running, where nobody would act on the change.
    let earlier = running_members(&target.status().await?);
    target.scale(replicas).await?;
    wait.until(&target, Request::Scale(replicas), |status| Ok(is_scaled(status, replicas, &earlier))).await
}

/// The members whose problems, now or later, are not caused by a change that is about to be made.
fn running_members(status: &Status) -> Vec<String> {
    let runs = !matches!(status.phase, Phase::Forming | Phase::Stopping | Phase::Stopped);
    status.members.iter().filter(|_| runs).map(|member| member.name.clone()).collect()
}

pub fn is_scaled(status: &Status, replicas: usize, earlier: &[String]) -> bool {
    status.replicas == replicas && status.is_carried_out(earlier)
}

pub async fn replace(Replace { members, all, now, wait }: Replace) -> Result<()> {
    let target = Target::open(&wait.target).await?;
    let status = target.running().await?;
    members.iter().try_for_each(|name| member(&status, name).map(drop))?;
    if status.problems.iter().any(|problem| problem.kind == ProblemKind::StateDiverged) {
        remark(
            "Warning: the members' states differ, and each new member takes that of whichever member it \
             fetches from. To choose the state, use `frappe repair`.\n",
        );
    }
    let earlier = running_members(&status);
    let names = if all { status.members.into_iter().map(|member| member.name).collect() } else { members };
    if now {
        target.replace_now(&names).await?;
    } else {
        target.replace(&names).await?;
    }
    wait.until(&target, Request::Replace(&names), |status| Ok(is_replaced(status, &names, &earlier))).await
}

pub fn is_replaced(status: &Status, names: &[String], earlier: &[String]) -> bool {
    status.is_carried_out(earlier) && !status.members.iter().any(|member| names.contains(&member.name))
}

pub async fn move_leader(MoveLeader { member: name, wait, .. }: MoveLeader) -> Result<()> {
    let target = Target::open(&wait.target).await?;
    let Some(name) = name else {
        target.set_leader(None).await?;
        return print("The policy chooses the leader.\n");
    };
    let may_lead = |status: &Status| {
        ensure!(!member(status, &name)?.leaving, "{name} is leaving the group; choose another member");
        Ok(())
    };
    may_lead(&target.running().await?)?;
    target.set_leader(Some(&name)).await?;
    let done = |status: &Status| {
        may_lead(status)?;
        Ok(status.leader.as_ref() == Some(&name) && !status.branches.iter().any(|branch| branch.speculative))
    };
    wait.until(&target, Request::Leader(&name), done).await
}

pub async fn restart(Restart { name, mut wait }: Restart) -> Result<()> {
    wait.target.take_name(name);
    let target = Target::open(&wait.target).await?;
    let Target::Cluster(group) = &target else {
        bail!("a local group has no rollouts; stop `frappe dev` and start it again");
    };
    target.running().await?;
    group.restart().await?;
    let done = |status: &Status| {
        // The members that run now are all restarted, so no problem of theirs is excused.
        let is_at_rest = status.is_carried_out(&[]);
        match status.problems.iter().find(|problem| problem.kind == ProblemKind::RolloutPaused) {
            Some(pause) if is_at_rest => bail!("not every member was restarted: {pause}"),
            _ => Ok(is_at_rest),
        }
    };
    wait.until(&target, Request::Restart, done).await
}

impl Wait {
    /// Fails if the status takes longer than what is left of the timeout, which began at `since`.
    pub async fn look(
        &self,
        target: &Target,
        request: &Request<'_>,
        since: Instant,
    ) -> Result<(Status, Option<String>)> {
        let left = self.timeout.unwrap_or(PATIENCE).saturating_sub(since.elapsed());
        let answer = tokio::time::timeout(left.max(LAST_LOOK), target.follow(request)).await.ok();
        answer.context("the cluster does not answer, so it is not known whether the change is done")?
    }

    /// Whether the `--timeout` that began at `since` is over.
    pub fn has_run_out(&self, since: Instant) -> bool {
        self.timeout.is_some_and(|limit| since.elapsed() >= limit)
    }

    async fn until(
        &self,
        target: &Target,
        request: Request<'_>,
        done: impl Fn(&Status) -> Result<bool>,
    ) -> Result<()> {
        self.until_since(target, request, Instant::now(), done).await
    }

    /// Waits until `done`, as long as the request stands. The timeout began at `waiting_since`.
    pub async fn until_since(
        &self,
        target: &Target,
        request: Request<'_>,
        mut waiting_since: Instant,
        done: impl Fn(&Status) -> Result<bool>,
    ) -> Result<()> {
        if self.no_wait {
            return print("The change was asked for. Follow it with `frappe status --watch`.\n");
        }
        let mut progress = Progress::new();
        let mut earlier = Status::default();
        loop {
            let (status, overtaken) = self.look(target, &request, waiting_since).await?;
            if let Some(why) = overtaken {
                bail!(why);
            }
            if done(&status)? {
                drop(progress);
                return print(&status::render(&status));
            }
            let doing = status.awaited();
            if self.timeout.is_none() && has_advanced(&earlier, &status) {
                waiting_since = Instant::now();
            }
            let limit = self.timeout.unwrap_or(PATIENCE);
            if waiting_since.elapsed() >= limit {
                let idle = if self.timeout.is_none() { " without progress" } else { "" };
                let waited = format!("{}{idle}", humantime::format_duration(limit));
                bail!(
                    "not done after {waited} ({doing}); the change goes on, and `frappe status --watch` follows it"
                );
            }
            progress.show(&status, doing);
            earlier = status;
            tokio::time::sleep(POLL).await;
        }
    }
}

/// Whether a member that is not ready has fetched more of the state, or applied more of it.
fn has_advanced(earlier: &Status, later: &Status) -> bool {
    let received = |member: &MemberStatus| member.transfer.as_ref().map(|transfer| transfer.received_bytes);
    let applied = |status: &Status, member: &MemberStatus| Some(status.committed.saturating_sub(member.lag?));
    later.members.iter().filter(|member| !member.ready).any(|member| {
        let Some(before) = earlier.members.iter().find(|before| before.name == member.name) else {
            return false;
        };
        // An app that will never be ready may still apply commands for ever. The status is then blocked.
        let catches_up = !later.blocks(&member.name) || member.transfer.is_some();
        received(member) > received(before)
            || (catches_up && applied(later, member) > applied(earlier, before))
    })
}

#[cfg(test)]
mod tests {
    use frappe_status::Transfer;

    use super::*;

    fn status(committed: u64, lag: u64, received_bytes: Option<u64>) -> Status {
        let transfer = received_bytes.map(|received_bytes| Transfer {
            source: "kv-0".into(),
            received_bytes,
            total_bytes: 100,
        });
        let member = MemberStatus { lag: Some(lag), transfer, ..MemberStatus::default() };
        Status { committed, members: vec![member], ..Status::default() }
    }

    #[test]
    fn fetching_and_applying_are_progress_and_the_groups_own_commits_are_not() {
        assert!(has_advanced(&status(10, 10, Some(1)), &status(10, 10, Some(2))));
        assert!(has_advanced(&status(10, 9, None), &status(20, 18, None)));
        assert!(!has_advanced(&status(10, 10, Some(1)), &status(20, 20, Some(1))));
        let blocked = Status { blocked: Some("its app is not ready".into()), ..status(20, 0, None) };
        assert!(!has_advanced(&status(10, 0, None), &blocked));
    }
}
