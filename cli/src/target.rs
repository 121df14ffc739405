//! The group that a command acts on: a local one, or one on Kubernetes.
//!
//! Either way a command only edits what is asked of the group and reads its status. The work is done
//! by whoever runs the group, so a command can be interrupted at any point.

use std::{ffi::OsString, path::PathBuf, sync::Arc, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use frappe_backup::Url;
use frappe_driver::GroupBackupClient;
use frappe_kubernetes::client;
use frappe_local::Folder;
use frappe_planner::{Policy, Spec};
use frappe_status::{Freshness, MemberStatus, Phase, Status};
use futures::future::join_all;
use tokio::time::timeout;
use tonic::transport::{Channel, Endpoint};

use crate::request::Request;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const KUBECTL_FLAGS: [&str; 6] = ["-n", "--namespace", "--context", "--kubeconfig", "--as", "--as-group"];

#[derive(clap::Args)]
#[command(next_help_heading = "Which group")]
#[group(skip)]
pub struct Options {
    /// A local group's folder, as given to `frappe dev`
    #[arg(long, conflicts_with_all = ["group", "kubernetes"])]
    dir: Option<PathBuf>,
    /// The name of a ReplicationGroup on Kubernetes
    #[arg(long, value_name = "NAME")]
    group: Option<String>,
    #[command(flatten)]
    pub kubernetes: client::Options,
}

/// The group as kubectl would be told it, for the commands that take no other name.
#[derive(clap::Args)]
#[group(skip)]
pub struct Name {
    /// The same as --group NAME. It may begin with rg/
    #[arg(value_name = "NAME", conflicts_with_all = ["dir", "group"])]
    name: Option<String>,
}

impl Options {
    pub fn take_name(&mut self, Name { name }: Name) {
        self.group = name.or(self.group.take());
    }

    pub fn names_a_group(&self) -> bool {
        self.dir.is_some() || self.group.is_some()
    }
}

/// The flags with which this command was told its group, for another command that the user is to run.
pub fn flags_as_given() -> String {
    group_flags(std::env::args_os().map(|argument| argument.to_string_lossy().into_owned()))
}

fn group_flags(mut arguments: impl Iterator<Item = String>) -> String {
    let is_flag = |text: &str| KUBECTL_FLAGS.contains(&text) || ["--dir", "--group"].contains(&text);
    let mut words = Vec::new();
    while let Some(argument) = arguments.next() {
        if is_flag(&argument) {
            words.extend([argument].into_iter().chain(arguments.next()));
        } else if argument.starts_with("-n")
            || argument.split_once('=').is_some_and(|(flag, _)| is_flag(flag))
        {
            words.push(argument);
        }
    }
    words.iter().map(|word| quoted(word)).collect::<Vec<_>>().join(" ")
}

/// As a shell must be given it.
pub fn quoted(word: &str) -> String {
    let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "-_./:=@".contains(letter);
    if word.chars().all(is_plain) { word.into() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}

/// kubectl takes these flags before its command too, so they are moved behind ours.
pub fn command_first(mut arguments: Vec<OsString>) -> Vec<OsString> {
    let mut command = 1;
    while let Some(argument) = arguments.get(command).and_then(|argument| argument.to_str()) {
        command += match argument.split_once('=') {
            Some((flag, _)) if KUBECTL_FLAGS.contains(&flag) => 1,
            None if KUBECTL_FLAGS.contains(&argument) => 2,
            _ => break,
        };
    }
    if let Some(through_command) = arguments.get_mut(1..=command) {
        through_command.rotate_right(1);
    }
    arguments
}

/// `kubectl get -o name` prints the longest of these forms.
fn without_kind(name: &str) -> &str {
    const KINDS: [&str; 3] = ["rg", "replicationgroup", "replicationgroups"];
    let has_our_kind = |(kind, _): &(&str, &str)| KINDS.contains(&kind.trim_end_matches(".frappe.dev"));
    name.split_once('/').filter(has_our_kind).map_or(name, |(_, name)| name)
}

pub enum Target {
    Local(Folder),
    Cluster(Box<client::Group>),
}

impl Target {
    pub async fn open(options: &Options) -> Result<Self> {
        match (&options.dir, &options.group) {
            (Some(dir), _) => Folder::open(dir).map(Self::Local),
            (None, Some(name)) => client::Group::open(without_kind(name), &options.kubernetes)
                .await
                .map(Box::new)
                .map(Self::Cluster),
            (None, None) => bail!("say which group, with --dir DIR or --group NAME"),
        }
    }

    /// The status as it was last written, for commands that go on to ask the members themselves.
    pub async fn status(&self) -> Result<Status> {
        match self {
            Self::Local(folder) => folder.status(),
            Self::Cluster(group) => group.status().await,
        }
    }

    /// The status, whether it is being kept up to date, and the spec if it can be read.
    pub async fn look(&self) -> Result<(Status, Freshness, Option<Spec>)> {
        match self {
            Self::Local(folder) => {
                let (status, freshness) = folder.status_and_freshness()?;
                // A spec that cannot be read leaves the last one in force, and the status says so.
                Ok((status, freshness, folder.spec().ok().flatten().map(|spec| spec.for_planner())))
            }
            Self::Cluster(group) => {
                group.look().await.map(|(status, freshness, spec)| (status, freshness, Some(spec)))
            }
        }
    }

    /// Fails if the status is known to be stale.
    pub async fn check_not_stale(&self) -> Result<()> {
        match self.look().await?.1 {
            Freshness::Stale { why, advice } => bail!("the status is stale: {why}; {advice}"),
            Freshness::Fresh | Freshness::Unverified { .. } => Ok(()),
        }
    }

    /// The status, and why `request` will not be carried out any more, if that is so.
    pub async fn follow(&self, request: &Request<'_>) -> Result<(Status, Option<String>)> {
        let (status, freshness, spec) = self.look().await?;
        let overtaken = spec.and_then(|spec| request.overtaken(&status, &spec));
        // If the status comes to show the change, that is proof enough of an operator.
        let is_stale = matches!(freshness, Freshness::Stale { .. });
        Ok((if is_stale { status.with_freshness(freshness) } else { status }, overtaken))
    }

    /// The status of a group that has members to act on.
    pub async fn running(&self) -> Result<Status> {
        let status = self.status().await?;
        ensure!(
            !matches!(status.phase, Phase::Stopping | Phase::Stopped),
            "the group is stopped; start it with `frappe scale`"
        );
        ensure!(
            !status.members.is_empty() || status.epoch != 0,
            "the group has no members yet; watch it form with `frappe status --watch`"
        );
        Ok(status)
    }

    pub async fn begin_epoch(&self, epoch: u64) -> Result<()> {
        match self {
            Self::Local(folder) => folder.edit(|spec| spec.begin_epoch = Some(epoch)).map(drop),
            Self::Cluster(group) => group.begin_epoch(epoch).await,
        }
    }

    /// Takes `epoch` out of the spec. Another command's epoch, which may have taken its place, stays.
    pub async fn withdraw_epoch(&self, epoch: u64) -> Result<()> {
        match self {
            Self::Local(folder) => folder
                .edit(|spec| spec.begin_epoch = spec.begin_epoch.filter(|&named| named != epoch))
                .map(drop),
            Self::Cluster(group) => group.withdraw_epoch(epoch).await,
        }
    }

    /// Fails unless the user may reach the members and, if they are to `change` it, edit the group.
    pub async fn check_rights(&self, change: bool) -> Result<()> {
        match self {
            Self::Local(_) => Ok(()),
            Self::Cluster(group) => group.check_rights(change).await,
        }
    }

    /// Connects to every member that can be reached.
    pub async fn backup_client(&self, status: &Status) -> GroupBackupClient {
        let connect = async |member: &MemberStatus| {
            Some((member.name.clone(), timeout(CONNECT_TIMEOUT, self.connect(member)).await.ok()?.ok()?))
        };
        GroupBackupClient::new(
            status,
            join_all(status.members.iter().map(connect)).await.into_iter().flatten().collect(),
        )
    }

    /// The group's folder in a bucket, if it has one. Only there do its members use its credentials.
    pub async fn own_folder(&self, status: &Status) -> Result<Option<Url>> {
        let url = match (&status.archive, self) {
            (Some(archive), _) => Some(archive.url.clone()),
            (None, Self::Cluster(group)) => group.backup_folder().await?,
            (None, Self::Local(_)) => None,
        };
        Ok(url.and_then(|url| url.parse().ok()))
    }

    pub async fn policy(&self) -> Result<Arc<dyn Policy>> {
        match self {
            Self::Local(folder) => Ok(folder.policy()),
            Self::Cluster(group) => group.policy().await,
        }
    }

    pub async fn scale(&self, replicas: usize) -> Result<()> {
        match self {
            Self::Local(folder) => folder.edit(|spec| spec.replicas = replicas).map(drop),
            Self::Cluster(group) => group.scale(replicas).await,
        }
    }

    pub async fn replace(&self, names: &[String]) -> Result<()> {
        match self {
            Self::Local(folder) => folder.request_replacement(names),
            Self::Cluster(group) => group.replace(names).await,
        }
    }

    pub async fn replace_now(&self, names: &[String]) -> Result<()> {
        match self {
            Self::Local(folder) => folder.request_replacement_now(names),
            Self::Cluster(group) => group.replace_now(names).await,
        }
    }

    pub async fn set_leader(&self, name: Option<&str>) -> Result<()> {
        match self {
            Self::Local(folder) => folder.edit(|spec| spec.leader = name.map(str::to_owned)).map(drop),
            Self::Cluster(group) => group.set_leader(name).await,
        }
    }

    /// A connection to the member's app port.
    pub async fn connect(&self, member: &MemberStatus) -> Result<Channel> {
        let channel = match self {
            Self::Cluster(group) => group.connect(&member.name).await,
            Self::Local(_) => {
                let address = &member.local.as_ref().context("it has no endpoint")?.endpoint;
                let endpoint = Endpoint::from_shared(format!("http://{address}"))?
                    .initial_stream_window_size(frappe_api::STREAM_WINDOW_BYTES)
                    .initial_connection_window_size(frappe_api::CONNECTION_WINDOW_BYTES);
                endpoint.connect().await.map_err(anyhow::Error::from)
            }
        };
        channel.with_context(|| format!("cannot connect to {}", member.name))
    }
}

/// The member of that name, or an error that lists the names there are.
pub fn member<'a>(status: &'a Status, name: &str) -> Result<&'a MemberStatus> {
    status.members.iter().find(|member| member.name == name).with_context(|| {
        let names: Vec<&str> = status.members.iter().map(|member| &member.name[..]).collect();
        format!("there is no member {name:?}; the members are: {}", names.join(", "))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_command_to_run_next_names_the_group_as_this_one_did() {
        let flags = |line: &str| group_flags(line.split(',').map(Into::into));
        assert_eq!(flags("frappe,restore,s3://a,--yes,--dir,it's here"), r"--dir 'it'\''s here'");
        assert_eq!(flags("frappe,-n,shop,restore,a,--until-position=3,--group=kv"), "-n shop --group=kv");
    }

    #[test]
    fn kubectls_flags_may_come_before_the_command() {
        let moved = |line: &str| command_first(line.split(' ').map(Into::into).collect()).join(" ".as_ref());
        assert_eq!(moved("frappe -n shop --as=me status kv"), "frappe status -n shop --as=me kv");
        for unchanged in ["frappe", "frappe -n", "frappe -n shop", "frappe --help", "frappe dev -- app -n 3"]
        {
            assert_eq!(moved(unchanged), unchanged);
        }
    }
}
