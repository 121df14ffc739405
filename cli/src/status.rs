//! `frappe status`: a group at a glance.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use console::{Style, Term, measure_text_width, style};
use frappe_kubernetes::client;
use frappe_status::{
    ArchiveStatus, BackupStatus, BranchStatus, Condition, Freshness, MemberStatus, Phase, Problem,
    ProblemKind, Role, Severity, Status,
};
use indicatif::HumanBytes;

use crate::{
    overview, print, table,
    target::{self, Target},
    time,
};

const WATCH_EVERY: Duration = Duration::from_millis(250);
/// After a step of the clock or a sleep of the machine, `frappe dev` refreshes its status within this time.
const SECOND_LOOK_AFTER: Duration = Duration::from_millis(1500);

/// `--check` exits with this for a group that is ready but has warnings. 2 is for a mistake in the arguments.
pub const WARNING_EXIT_CODE: u8 = 3;

#[derive(Debug, thiserror::Error)]
#[error("the group has warnings: {0}")]
pub struct OnlyWarnings(String);

#[derive(clap::Args)]
pub struct Options {
    /// How to print it
    #[arg(short, long, default_value = "text")]
    output: Output,
    /// Print it again whenever it changes; in JSON, one line each time
    #[arg(short, long)]
    watch: bool,
    /// Exit with 0 only if all is well, with 3 if there are only warnings, and otherwise with 1
    #[arg(long, conflicts_with = "watch")]
    check: bool,
    /// List every group on Kubernetes, one in each line
    #[arg(short = 'A', long, conflicts_with_all = ["name", "group", "dir", "watch"])]
    all_namespaces: bool,
    #[command(flatten)]
    name: target::Name,
    #[command(flatten)]
    target: target::Options,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Output {
    Text,
    Json,
}

pub async fn run(mut options: Options) -> Result<()> {
    if options.all_namespaces {
        let statuses = client::all_statuses(&options.target.kubernetes).await?;
        let printed = match options.output {
            Output::Text => print(&overview::render(&statuses)),
            Output::Json => print(&(serde_json::to_string_pretty(&statuses)? + "\n")),
        };
        return if options.check { check_all(&statuses).and(printed) } else { printed };
    }
    options.target.take_name(options.name);
    let target = Target::open(&options.target).await?;
    if options.watch {
        return watch(&target, options.output).await;
    }
    let (mut status, mut freshness, _) = target.look().await?;
    if matches!((&target, &freshness), (Target::Local(_), Freshness::Stale { .. })) {
        tokio::time::sleep(SECOND_LOOK_AFTER).await;
        (status, freshness, _) = target.look().await?;
    }
    let status = status.with_freshness(freshness);
    let printed = match options.output {
        Output::Text => print(&render(&status)),
        Output::Json => print(&(serde_json::to_string_pretty(&status)? + "\n")),
    };
    // The verdict comes first, because a reader that has gone counts as success.
    if options.check { check(&status).and(printed) } else { printed }
}

fn check(status: &Status) -> Result<()> {
    let is_ready = status.phase.is_settled() && !status.problems.iter().any(Problem::is_serious);
    ensure!(is_ready, "the group is not ready: {}", status.message);
    let mut kinds: Vec<String> = status.problems.iter().map(|problem| problem.kind.name()).collect();
    kinds.dedup();
    ensure!(kinds.is_empty(), OnlyWarnings(kinds.join(", ")));
    Ok(())
}

/// The verdict on the group that is worst off.
fn check_all(statuses: &[Status]) -> Result<()> {
    let failures = statuses.iter().filter_map(|status| check(status).context(status.group.clone()).err());
    failures.min_by_key(|failure| failure.is::<OnlyWarnings>()).map_or(Ok(()), Err)
}

async fn watch(target: &Target, output: Output) -> Result<()> {
    let mut screen = Screen::default();
    let mut last = None;
    loop {
        let (status, freshness, _) = target.look().await?;
        let status = status.with_freshness(freshness);
        match output {
            _ if last.as_ref() == Some(&status) => {}
            Output::Json => print(&(serde_json::to_string(&status)? + "\n"))?,
            Output::Text if Screen::is_available() => screen.draw(&render(&status))?,
            Output::Text => print(&(render(&status) + "\n"))?,
        }
        last = Some(status);
        tokio::time::sleep(WATCH_EVERY).await;
    }
}

/// Text on a terminal that is drawn over what was drawn before.
#[derive(Default)]
pub struct Screen {
    rows: usize,
}

impl Screen {
    pub fn is_available() -> bool {
        Term::stdout().is_term() && std::env::var("TERM").is_ok_and(|term| term != "dumb")
    }

    /// Rows that do not fit are left out, since the cursor cannot go back over what has scrolled away.
    pub fn draw(&mut self, text: &str) -> Result<()> {
        let (rows, columns) = Term::stdout().size();
        let rows = usize::from(rows);
        let columns = usize::from(columns).max(1);
        let mut output = if self.rows > 0 { format!("\r\x1b[{}A", self.rows) } else { "\r".into() };
        self.rows = 0;
        for line in text.lines() {
            let width = measure_text_width(line);
            let height = width.div_ceil(columns).max(1);
            if self.rows + height >= rows {
                break;
            }
            self.rows += height;
            output += line;
            // Erasing to the end of a full row would take its last character.
            output += if width == height * columns { "\n" } else { "\x1b[K\n" };
        }
        print(&(output + "\x1b[J"))
    }
}

pub fn render(status: &Status) -> String {
    let colour = match status.phase {
        Phase::Ready if status.problems.is_empty() => Style::new().green(),
        Phase::QuorumLost | Phase::Unknown => Style::new().red(),
        _ => Style::new().yellow(),
    };
    let phase = colour.bold().apply_to(status.phase.name());
    let mut text = format!("{}  {phase}  {}\n", style(&status.group).bold(), status.message);
    text += &problems(status);
    if status.epoch != 0 && !matches!(status.phase, Phase::Stopping | Phase::Stopped | Phase::Unknown) {
        let margin = match (status.phase, status.failures_tolerated) {
            (Phase::QuorumLost, _) => "Nothing can commit".to_owned(),
            (_, 0) => "It can lose no voter now".to_owned(),
            (_, 1) => "It can lose 1 voter now".to_owned(),
            (_, many) => format!("It can lose {many} voters now"),
        };
        let level = status.feature_level.map(|level| format!(" Feature level: {level}.")).unwrap_or_default();
        text += &format!("{margin}. Commands committed: {}.{level}\n", status.committed);
        text += survival(status);
        text += &app_versions(status);
    }
    if status.states_uncompared {
        text += "Nothing is being compared: the apps report no hash of their state.\n";
    }
    text.extend(status.backup.as_ref().map(backups));
    text.extend(status.archive.as_ref().map(|shown| archive(shown, status.epoch)));
    if !status.members.is_empty() {
        text += &format!("\n{}", members(&status.members, status.phase == Phase::Unknown));
    }
    // Notes are sentences, which no column of an 80-column terminal has room for.
    let noted = status.members.iter().map(|member| (&member.name, notes(member, status)));
    let noted =
        noted.filter(|(_, notes)| !notes.is_empty()).map(|(name, notes)| format!("{name}: {notes}\n"));
    let noted: String = noted.collect();
    if !noted.is_empty() {
        text += &format!("\n{}\n{noted}", style("NOTES").dim());
    }
    if !status.branches.is_empty() {
        text += &format!("\n{}\n", style("BRANCHES").dim());
        let is_root =
            |branch: &&BranchStatus| !status.branches.iter().any(|b| branch.parent.as_ref() == Some(&b.id));
        for root in status.branches.iter().filter(is_root) {
            tree(&status.branches, root, "", "", &mut text);
        }
    }
    text
}

/// Nothing while the group and every app are at the first version.
fn app_versions(status: &Status) -> String {
    let Some(version) = status.app_version else { return String::new() };
    let others = status.members.iter().filter_map(|member| Some((&member.name, member.app_version?)));
    let others: Vec<_> =
        others.filter(|(_, own)| *own != version).map(|(name, own)| format!("{name} has {own}")).collect();
    let is_higher = |member: &MemberStatus| member.app_version.is_some_and(|own| own > version);
    match (version, &others[..]) {
        (1, []) => String::new(),
        (_, [_, ..]) if status.members.iter().all(is_higher) => format!(
            "App version: {version}. Every app has a higher one, and it rises once all have caught up on \
             `Attach`, at feature level 4.\n"
        ),
        (_, []) => format!("App version: {version}.\n"),
        _ => format!(
            "App version: {version}, which rises once every app has a higher one ({}).\n",
            others.join(", ")
        ),
    }
}

fn survival(status: &Status) -> &'static str {
    match (status.survives_node_loss, status.survives_zone_loss) {
        (None, _) => "",
        (Some(false), _) => "The loss of one node could stop it.\n",
        (Some(true), None) => "It survives the loss of any one node.\n",
        (Some(true), Some(false)) => {
            "It survives the loss of any one node, but the loss of a zone could stop it.\n"
        }
        (Some(true), Some(true)) => "It survives the loss of any one node or zone.\n",
    }
}

/// A line for each problem, except for the one that the line about backups shows.
fn problems(status: &Status) -> String {
    let line = |severity, text: &str| {
        let label = match severity {
            Severity::Blocked => style("Blocked:").red(),
            Severity::Degraded => style("Degraded:").yellow(),
            Severity::Warning => style("Warning:").yellow(),
        };
        format!("{} {text}\n", label.bold())
    };
    if status.problems.is_empty() {
        // The operator of the first release writes `blocked` alone.
        return status.blocked.iter().map(|why| line(Severity::Blocked, why)).collect();
    }
    let describe = |problem: &Problem| {
        let since = problem.since.map(|since| format!(" (since {since})")).unwrap_or_default();
        // The kind is also the name of a condition and of an event, which people search for.
        line(problem.severity, &format!("{}: {problem}{since}", problem.kind.name()))
    };
    status.problems.iter().filter(|problem| problem.kind != ProblemKind::BackupFailed).map(describe).collect()
}

fn backups(backup: &BackupStatus) -> String {
    let mut text = match &backup.last_success {
        Some(last) => format!("Last backup: {}, {}, {}\n", last.time, HumanBytes(last.bytes), last.url),
        None => "No backup yet.\n".into(),
    };
    if let Some(failure) = backup.last_failure.as_ref().filter(|_| backup.consecutive_failures > 0) {
        text += &format!("{} {}: {}\n", style("Backup failed:").red().bold(), failure.time, failure.message);
    }
    text
}

fn archive(archive: &ArchiveStatus, epoch: u64) -> String {
    let mut text = format!("Archive: {}", archive.url);
    text.extend(archive.uploader.as_ref().map(|member| format!(", written by {member}")));
    text.extend(archive.lag_seconds.map(|seconds| format!(", lag {seconds}s")));
    text += &match archive.earliest_time.zip(archive.latest_time) {
        Some((from, to)) => {
            let position = archive.latest_position.unwrap_or(0);
            let is_earlier = archive.latest_epoch.is_some_and(|latest| latest < epoch);
            let of = if is_earlier { " of an earlier epoch" } else { "" };
            format!("\n  window  {} to {}, position {position}{of}\n", time::show(from), time::show(to))
        }
        None => "\n  window  none is known yet\n".into(),
    };
    let gaps = archive.gaps.iter().rev();
    text.extend(gaps.map(|gap| format!("  gap     {} to {}\n", time::show(gap.from), time::show(gap.to))));
    text
}

/// A table without the columns that are empty.
fn members(members: &[MemberStatus], is_stale: bool) -> String {
    let cells = |member: &MemberStatus| {
        let role = style(member.role.as_str());
        let role = match member.role {
            Role::Leader => role.bold(),
            Role::Voter => role,
            Role::Idle => role.dim(),
        };
        let ready = match member.ready {
            _ if is_stale => style("unknown").yellow(),
            true => style("yes").green(),
            false => style("no").red(),
        };
        // A member has no ports before its first start, and none for an app that it does not run.
        let local = member.local.as_ref().filter(|local| !local.endpoint.ends_with(":0"));
        let app_port = local.map(|local| local.app_port).filter(|&port| port != 0);
        [
            member.name.clone(),
            role.to_string(),
            ready.to_string(),
            member.version.clone().unwrap_or_default(),
            member.zone.clone().unwrap_or_default(),
            member.lag.map(|lag| lag.to_string()).unwrap_or_default(),
            local.and_then(|local| local.pid).map(|pid| pid.to_string()).unwrap_or_default(),
            app_port.map(|port| port.to_string()).unwrap_or_default(),
            local.map(|local| local.endpoint.clone()).unwrap_or_default(),
        ]
    };
    let body: Vec<_> = members.iter().map(cells).collect();
    let header = ["MEMBER", "ROLE", "READY", "VERSION", "ZONE", "LAG", "PID", "APP PORT", "ENDPOINT"];
    let used: Vec<usize> =
        (0..header.len()).filter(|&column| body.iter().any(|row| !row[column].is_empty())).collect();
    let rows: Vec<_> = [header.map(|title| style(title).dim().to_string())].into_iter().chain(body).collect();
    table::align(&rows, used)
}

fn notes(member: &MemberStatus, status: &Status) -> String {
    let transfer = member.transfer.iter().map(|transfer| match transfer.total_bytes {
        0 => format!("fetching the log from {}", transfer.source),
        total => {
            let received = HumanBytes(transfer.received_bytes);
            let total = HumanBytes(total);
            format!("fetched {received} of {total} from {}", transfer.source)
        }
    });
    let has_own_line = |condition: &Condition| {
        status.problems.iter().any(|problem| match &problem.member {
            Some(name) => *name == member.name && problem.message == condition.message,
            None => {
                [ProblemKind::StateDiverged, ProblemKind::AppCrashed, ProblemKind::AppWarning]
                    .contains(&problem.kind)
                    && condition.r#type == problem.kind.name()
            }
        })
    };
    let conditions = member.conditions.iter().filter(|condition| !has_own_line(condition));
    let conditions = conditions.map(|condition| format!("{}: {}", condition.r#type, condition.message));
    member.note.iter().cloned().chain(transfer).chain(conditions).collect::<Vec<_>>().join("; ")
}

fn tree(all: &[BranchStatus], branch: &BranchStatus, lead_in: &str, indent: &str, text: &mut String) {
    let state = if branch.speculative { style("speculative").yellow() } else { style("valid").green() };
    let leader = branch.leader.as_ref().map_or("no leader".to_owned(), |leader| format!("led by {leader}"));
    let id = style(format!("{:.8}", branch.id)).dim();
    let voters = branch.voters.join(" ");
    *text += &format!("{lead_in}#{} {id} {state}: {voters}, {leader}\n", branch.generation);
    let is_child = |child: &&BranchStatus| {
        child.parent.as_ref() == Some(&branch.id) && child.generation > branch.generation
    };
    let mut children = all.iter().filter(is_child).peekable();
    while let Some(child) = children.next() {
        let (joint, stem) = if children.peek().is_some() { ("├─ ", "│  ") } else { ("└─ ", "   ") };
        tree(all, child, &format!("{indent}{joint}"), &format!("{indent}{stem}"), text);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn plain(status: &Status) -> String {
        console::strip_ansi_codes(&render(status)).into_owned()
    }

    #[test]
    fn the_app_version_says_what_its_rise_waits_for() {
        let line = |apps: [u64; 2]| {
            let member = |(own, name): (u64, &str)| MemberStatus {
                name: name.into(),
                app_version: Some(own),
                ..Default::default()
            };
            let members = apps.into_iter().zip(["kv-0", "kv-1"]).map(member).collect();
            app_versions(&Status { app_version: Some(1), members, ..Status::default() })
        };
        assert_eq!(line([1, 1]), "");
        assert!(line([1, 2]).ends_with("once every app has a higher one (kv-1 has 2).\n"));
        assert!(line([2, 2]).contains("rises once all have caught up"));
    }

    #[test]
    fn every_problem_has_a_line_with_its_kind_and_its_start() {
        let status = Status {
            group: "kv".into(),
            phase: Phase::Degraded,
            message: "writes are slowed".into(),
            blocked: Some("kv-1: it crashes".into()),
            problems: vec![
                Problem::new(ProblemKind::MemberFailing, "it crashes").of_member("kv-1"),
                Problem::new(ProblemKind::NoRoom, "no room").with_advice("ask for fewer"),
                Problem::new(ProblemKind::WritesSlowed, "writes are slowed"),
                Problem {
                    since: Some(jiff::Timestamp::UNIX_EPOCH),
                    ..Problem::new(ProblemKind::ClockSkew, "3 s ahead").of_member("kv-2")
                },
            ],
            ..Status::default()
        };
        let expected = "\
kv  Degraded  writes are slowed
Blocked: MemberFailing: kv-1: it crashes
Blocked: NoRoom: no room; ask for fewer
Degraded: WritesSlowed: writes are slowed
Warning: ClockSkew: kv-2: 3 s ahead (since 1970-01-01T00:00:00Z)
";
        assert_eq!(plain(&status), expected);

        let of_the_first_release = Status { problems: Vec::new(), ..status };
        assert_eq!(
            plain(&of_the_first_release),
            "kv  Degraded  writes are slowed\nBlocked: kv-1: it crashes\n"
        );
    }

    #[test]
    fn the_check_passes_only_if_all_is_well_and_tells_warnings_from_worse() {
        let verdict = |phase, kinds: &[ProblemKind]| {
            let problems = kinds.iter().map(|&kind| Problem::new(kind, "")).collect();
            check(&Status { phase, problems, ..Status::default() })
                .map_err(|error| error.is::<OnlyWarnings>())
        };
        assert_eq!([verdict(Phase::Ready, &[]), verdict(Phase::Stopped, &[])], [Ok(()); 2]);
        assert_eq!(verdict(Phase::Ready, &[ProblemKind::ClockSkew]), Err(true));
        assert_eq!(verdict(Phase::Ready, &[ProblemKind::StateDiverged]), Err(false));
        assert_eq!(verdict(Phase::Scaling, &[ProblemKind::ClockSkew]), Err(false));
    }

    #[test]
    fn rival_branches_are_drawn_under_their_parent() {
        let branch = |id: &str, parent: &str, generation, leader: Option<&str>| BranchStatus {
            id: id.repeat(16),
            parent: Some(parent.repeat(16)),
            generation,
            speculative: generation > 4,
            voters: vec!["kv-0".into(), "kv-1".into()],
            leader: leader.map(Into::into),
        };
        let member = |name: &str, role, note: Option<&str>| MemberStatus {
            name: name.into(),
            role,
            ready: note.is_none(),
            version: note.is_none().then(|| "0.2.0".into()),
            note: note.map(Into::into),
            ..MemberStatus::default()
        };
        let status = Status {
            group: "kv".into(),
            phase: Phase::QuorumLost,
            message: "no majority".into(),
            feature_level: Some(2),
            epoch: 1,
            committed: 7,
            members: vec![member("kv-0", Role::Leader, None), member("kv-1", Role::Voter, Some("starting"))],
            branches: vec![
                branch("a", "0", 4, None),
                branch("b", "a", 5, None),
                branch("c", "a", 5, None),
                branch("d", "b", 6, Some("kv-0")),
            ],
            ..Status::default()
        };
        let expected = "\
kv  QuorumLost  no majority
Nothing can commit. Commands committed: 7. Feature level: 2.

MEMBER  ROLE    READY  VERSION
kv-0    leader  yes    0.2.0
kv-1    voter   no

NOTES
kv-1: starting

BRANCHES
#4 aaaaaaaa valid: kv-0 kv-1, no leader
├─ #5 bbbbbbbb speculative: kv-0 kv-1, no leader
│  └─ #6 dddddddd speculative: kv-0 kv-1, led by kv-0
└─ #5 cccccccc speculative: kv-0 kv-1, no leader
";
        assert_eq!(plain(&status), expected);
    }
}
