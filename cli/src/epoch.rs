//! `frappe recover`, and the beginning of an epoch, which `frappe restore` shares with it. Each shows what it
//! would do, asks, puts a history on the members, and only then names the new epoch in the spec. Before that,
//! nothing has changed.

use std::{
    fmt::Write as _,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use frappe_driver::{GroupBackupClient, RestoreHandle, Survivor};
use frappe_status::{MemberStatus, Phase, ProblemKind, Role, Status};
use futures::TryStreamExt;

use crate::{
    announce,
    change::{POLL, Wait},
    confirm::{ask, confirm},
    progress, remark,
    request::Request,
    salvage::{self, Members},
    target::Target,
};

/// How long the operator gets to begin an epoch whose restore is prepared.
const OPERATOR_PATIENCE: Duration = Duration::from_secs(120);
/// The first snapshot of a large state may take much longer, and the group serves meanwhile.
const ARCHIVE_PATIENCE: Duration = Duration::from_secs(60);
/// The status lags, so a reason to give up must last this long before it is believed.
const STATUS_DELAY: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Recover {
    /// What to do with commands that only a speculative branch has ordered [default: ask]
    #[arg(long)]
    speculative: Option<Speculative>,
    /// Go ahead although a survivor that still lacks the state holds later writes, and lose those
    #[arg(long)]
    drop_backlogs: bool,
    /// Go ahead although later commits are known to be missing from what can be read, and lose those
    #[arg(long)]
    accept_earlier_end: bool,
    #[command(flatten)]
    members: Members,
    /// Show the survivors and what would be kept, and change nothing
    #[arg(long, conflicts_with = "yes")]
    dry_run: bool,
    /// Do not ask first
    #[arg(short, long)]
    yes: bool,
    #[command(flatten)]
    wait: Wait,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Speculative {
    Keep,
    Drop,
}

pub async fn recover(
    Recover { speculative, drop_backlogs, accept_earlier_end, members, dry_run, yes, wait }: Recover,
) -> Result<()> {
    let target = Target::open(&wait.target).await?;
    let status = target.running().await?;
    members.check_exist(&status)?;
    target.check_rights(!dry_run).await?;
    let survivors = target.backup_client(&status).await.survey().await;
    let alive =
        "the group has a quorum, so there is nothing to recover; `frappe restore` takes it back in time";
    let led = |survivor: &Survivor| {
        survivor.survey.quorum
            && survivor.holding.as_ref().is_none_or(|holding| holding.epoch >= status.epoch)
    };
    if !survivors.iter().any(led) && !has_no_quorum(&status) {
        target.check_not_stale().await?;
    }
    ensure!(!survivors.iter().any(led) && has_no_quorum(&status), "{alive}");
    announce(&survey(&status, &survivors))?;

    members.check_hold_something(&survivors)?;
    let plan = async |keep| {
        let advice = "nothing was changed; bring a member back and run this again, leave out a member that fails \
                      with --member, or use `frappe restore`";
        members.plan(&status, &survivors, keep).await.map_err(|error| anyhow!("{error}\n{advice}"))
    };
    let mut kept = plan(speculative != Some(Speculative::Drop)).await?;
    if speculative.is_none() && kept.account.end != kept.account.accepted {
        let (with, without) = (kept.account.end.position, kept.account.accepted.position);
        announce(&format!(
            "A speculative branch goes on to position {with}; without it the history ends at {without}. Its \
             commands were acknowledged if the lost members had agreed to that change of members.\n"
        ))?;
        let advice = "choose with --speculative keep or --speculative drop";
        ensure!(!yes, "{advice}");
        if !dry_run && !ask("Keep it?", advice).await? {
            kept = plan(false).await?;
        }
    }
    let account = &kept.account;
    let name = account.sources.join(", ");
    announce(&format!(
        "{}This keeps the history of {name} through position {}, of which {} commands are known to be committed.\n\
         {}Any write that only the lost members or the damaged files had is lost, even if it was acknowledged.\n{}",
        salvage::describe_faults(account),
        account.end.position,
        account.committed.position,
        salvage::describe_end(account, &status),
        left_behind(&status, &survivors),
    ))?;
    let ahead = survivors.iter().filter(|survivor| survivor.has_backlog_beyond(account));
    let ahead: Vec<_> = ahead.map(|survivor| &survivor.status.name[..]).collect();
    if !ahead.is_empty() {
        announce(&format!(
            "Later writes were committed, and are in the backlog of {}. A member can use its backlog only once it \
             has fetched the state.\n",
            ahead.join(", ")
        ))?;
        ensure!(
            drop_backlogs || dry_run,
            "nothing was changed; wait until that transfer ends and run this again, or give those writes up with --drop-backlogs"
        );
    }
    if dry_run {
        return Ok(());
    }
    // The volumes are deleted afterwards, and may hold the only copies of the commands after the gap.
    let has_accepted_loss =
        accept_earlier_end || (drop_backlogs && account.faults.is_empty() && !ahead.is_empty());
    ensure!(
        has_accepted_loss || !account.lacks_commits,
        "nothing was changed; bring back a member that has the missing commits, or give them up with --accept-earlier-end"
    );
    confirm(yes, "Recover?").await?;

    let mut backup_client = confirm_members(&target, &status, &survivors, &wait).await?;
    backup_client.lineage = account.first_epoch;
    let bar = progress::bar(format!("copying the history of {name}"), 0);
    let content = kept.download().await?.into_stream().map_ok(move |(piece, expected)| {
        progress::advance(&bar, piece.len(), expected);
        piece
    });
    let prepared = backup_client.prepare_recovery(content).await.context("nothing was changed")?;
    let begun = begin(&target, prepared, true, &wait).await?;
    begun.until_served(&target, &wait).await?;
    begun.until_archived(&target).await;
    Ok(())
}

fn has_no_quorum(status: &Status) -> bool {
    matches!(status.phase, Phase::QuorumLost | Phase::Forming)
}

/// The members as they are now, provided that the epoch is still the one that the user was shown.
/// If none has an intact volume, it asks for new ones.
pub async fn confirm_members(
    target: &Target,
    shown: &Status,
    survivors: &[Survivor],
    wait: &Wait,
) -> Result<GroupBackupClient> {
    let silent = silent(shown, survivors);
    let started = Instant::now();
    let none_usable = !survivors.iter().any(Survivor::is_usable);
    if none_usable {
        remark("no member with an intact volume answers; waiting for a new one\n");
        // Which epoch it is to be is known only once there are members to ask.
        target.begin_epoch(shown.epoch + 1).await?;
    }
    loop {
        let mut status = target.running().await?;
        ensure!(status.epoch == shown.epoch, "another epoch has begun meanwhile; nothing was changed");
        let awaited = |member: &MemberStatus| !member.broken && !silent.contains(&&member.name[..]);
        let count = status.members.iter().filter(|member| awaited(member)).count();
        // A member that was silent may be a new one that an interrupted command asked for.
        status.members.retain(|member| awaited(member) || (none_usable && !member.broken));
        let mut backup_client = target.backup_client(&status).await;
        backup_client.policy = target.policy().await?;
        backup_client.given_up = silent.iter().map(|&name| name.into()).collect();
        if !none_usable
            || started.elapsed() > OPERATOR_PATIENCE
            || backup_client.survey().await.len() >= count.max(1)
        {
            return Ok(backup_client);
        }
        if let (_, Some(why)) = wait.look(target, &Request::MembersForEpoch, started).await? {
            bail!("no new member will come: {why}");
        }
        ensure!(
            !wait.has_run_out(started),
            "no new member has started within the timeout; see `frappe status`"
        );
        tokio::time::sleep(5 * POLL).await;
    }
}

fn survey(status: &Status, survivors: &[Survivor]) -> String {
    let width = status.members.iter().map(|member| member.name.len()).fold("MEMBER".len(), usize::max);
    let mut text = format!("{:width$}  ROLE   HOLDS\n", "MEMBER");
    for member in &status.members {
        let holds = match survivors.iter().find(|survivor| survivor.status.name == member.name) {
            None => "unknown: it does not answer".into(),
            Some(survivor @ Survivor { holding: None, .. }) if survivor.is_harmed() => {
                format!("the undamaged parts of its history ({})", survivor.survey.problem)
            }
            Some(Survivor { holding: None, survey, .. }) => format!("nothing: {}", survey.problem),
            Some(Survivor { holding: Some(holding), .. }) => {
                let accepted = holding.end(false).position;
                let speculative = holding.end(true).position;
                let committed = holding.committed.position;
                let more =
                    format!("{} more accepted, {} speculative", accepted - committed, speculative - accepted);
                format!("{committed} committed, {more}, of epoch {}", holding.epoch)
            }
        };
        let role = if member.role == Role::Idle { "idle" } else { "voter" };
        let _ = writeln!(text, "{:width$}  {role:5}  {holds}", member.name);
    }
    text
}

fn silent<'a>(status: &'a Status, survivors: &[Survivor]) -> Vec<&'a str> {
    let names = status.members.iter().map(|member| &member.name[..]);
    names.filter(|name| survivors.iter().all(|other| other.status.name != *name)).collect()
}

pub fn left_behind(status: &Status, survivors: &[Survivor]) -> String {
    let unusable =
        survivors.iter().filter(|survivor| !survivor.is_usable()).map(|survivor| &survivor.status.name[..]);
    let line = |(who, names): (&str, Vec<&str>)| {
        (!names.is_empty()).then(|| {
            format!("Members that {who} are replaced, and their volumes deleted: {}.\n", names.join(", "))
        })
    };
    [("are damaged or wiped", unusable.collect()), ("do not answer", silent(status, survivors))]
        .into_iter()
        .filter_map(line)
        .collect()
}

/// An epoch that has begun, and may not serve yet.
pub struct Begun {
    pub epoch: u64,
    asked: Instant,
}

pub async fn begin(target: &Target, prepared: RestoreHandle, recovery: bool, wait: &Wait) -> Result<Begun> {
    let epoch = prepared.epoch;
    let position = prepared.reach.position;
    target.begin_epoch(epoch).await?;
    let asked = Instant::now();
    let begun = until_begun(target, &prepared, recovery, wait, asked).await;
    drop(prepared);
    // Without a prepared restore the field has no effect, so it may stay if it cannot be removed.
    let _ = tokio::time::timeout(STATUS_DELAY, target.withdraw_epoch(epoch)).await;
    begun?;
    announce(&format!("Epoch {epoch} has begun after position {position}.\n"))?;
    Ok(Begun { epoch, asked })
}

impl Begun {
    /// Until the archive has a snapshot of the new epoch, the loss of the group would also lose that epoch.
    pub async fn until_archived(&self, target: &Target) {
        let started = Instant::now();
        while let Ok(status) = target.status().await {
            if status.archive.as_ref().is_none_or(|archive| archive.latest_epoch >= Some(self.epoch)) {
                return;
            }
            let fails = status.problems.iter().any(|problem| problem.kind == ProblemKind::ArchiveFailed);
            if fails || started.elapsed() > ARCHIVE_PATIENCE {
                break;
            }
            tokio::time::sleep(POLL).await;
        }
        remark("warning: the new epoch has yet to reach the archive; `frappe status` shows its lag\n");
    }

    pub async fn until_served(&self, target: &Target, wait: &Wait) -> Result<()> {
        // The apps may be failing for a reason that no history fixes.
        let whole = |status: &Status| {
            let joined = status
                .members
                .iter()
                .all(|member| frappe_driver::has_joined(member) && member.transfer.is_none());
            let app_hangs =
                status.problems.iter().any(|problem| problem.kind == ProblemKind::AppUnresponsive);
            let is_stuck = match status.phase {
                Phase::Degraded => app_hangs || status.blocked.is_some(),
                Phase::Forming => app_hangs,
                _ => false,
            };
            status.is_carried_out(&[]) || (is_stuck && joined && status.leader.is_some())
        };
        wait.until_since(target, Request::ServeEpoch(self.epoch), self.asked, |status| Ok(whole(status)))
            .await
    }
}

async fn until_begun(
    target: &Target,
    prepared: &RestoreHandle,
    recovery: bool,
    wait: &Wait,
    asked: Instant,
) -> Result<()> {
    let epoch = prepared.epoch;
    let mut doubted = None;
    loop {
        let (status, overtaken) = wait.look(target, &Request::BeginEpoch(epoch), asked).await?;
        if status.epoch == epoch {
            return Ok(());
        }
        // The operator may have acted just before the spec was overwritten, so that too is only a doubt.
        let doubt = match () {
            () if status.epoch > epoch => bail!("another epoch has begun meanwhile"),
            () if recovery && !has_no_quorum(&status) && status.leader.is_some() => {
                Some("the quorum is back")
            }
            () if overtaken.is_some() => overtaken.as_deref(),
            () if !prepared.is_open() => Some("a member has restarted; run the command again"),
            () if asked.elapsed() > OPERATOR_PATIENCE => {
                Some("the operator has not acted; see `frappe status`")
            }
            () => None,
        };
        doubted = doubt.and(doubted.or(Some(Instant::now())));
        if let Some(why) = doubt.filter(|_| doubted.is_some_and(|since| since.elapsed() > STATUS_DELAY)) {
            bail!("epoch {epoch} has not begun: {why}");
        }
        ensure!(
            !wait.has_run_out(asked),
            "epoch {epoch} was not seen to begin within the timeout: {}\nThe request is withdrawn. The operator \
             may have acted on it at the last moment, so check the epoch in `frappe status -o json`.",
            doubt.unwrap_or("the operator has not acted yet")
        );
        tokio::time::sleep(POLL).await;
    }
}
