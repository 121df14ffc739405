//! The status as people and scripts read it: the JSON of `frappe status`. Released fields never change.
//!
//! The types with a schema are also in the resource's status, and their comments in its reference.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::{Phase, Problem};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Status {
    pub group: String,
    pub phase: Phase,
    /// What is being done, or waited for.
    pub message: String,
    /// The first problem that will not pass without someone's help.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub blocked: Option<String>,
    /// Everything that is wrong, the most serious first.
    pub problems: Vec<Problem>,
    /// How many members the spec asks for.
    pub replicas: usize,
    pub leader: Option<String>,
    /// How many more voters may fail now.
    pub failures_tolerated: usize,
    /// Whether commits would go on without any one node. Absent for a local group.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub survives_node_loss: Option<bool>,
    /// The same for any one zone. Absent unless the nodes name their zones.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub survives_zone_loss: Option<bool>,
    /// Which features the log may use. Absent until a member has told it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub feature_level: Option<u32>,
    /// The app version that is in force for new commands. Absent until a member has told it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub app_version: Option<u64>,
    /// The epoch of the group's history. It is 0 before the group first starts.
    pub epoch: u64,
    /// The position of the last committed command.
    pub committed: u64,
    /// The apps report no hash of their state, so nobody would notice if the replicas diverged.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub states_uncompared: bool,
    pub members: Vec<MemberStatus>,
    /// The live branches, parents first.
    pub branches: Vec<BranchStatus>,
    /// Set for a group on Kubernetes with scheduled backups.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backup: Option<BackupStatus>,
    /// Set for a group with a continuous archive.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub archive: Option<ArchiveStatus>,
}

// What is unset is written as null, so that a merge patch removes it.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "camelCase", default)]
pub struct ArchiveStatus {
    /// The group's folder, in the form that a restore takes.
    pub url: String,
    /// The group can be restored to any time from this one to latestTime. It is unset until the archive has a
    /// snapshot.
    pub earliest_time: Option<Timestamp>,
    /// The archive has every write that was committed before this time. It stands still while the group is idle.
    pub latest_time: Option<Timestamp>,
    /// The position of the last command in the archive.
    pub latest_position: Option<u64>,
    /// The epoch of that command. After a restore it is the earlier one, until the new one has a snapshot there.
    pub latest_epoch: Option<u64>,
    /// For how long a command has been committed that no restore would reach. It is 0 if there is none.
    pub lag_seconds: Option<u64>,
    /// The times before earliestTime that cannot be restored to, although earlier ones can.
    pub gaps: Vec<ArchiveGap>,
    /// The member that writes the archive.
    pub uploader: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct ArchiveGap {
    /// The last time before the gap that can be restored to.
    pub from: Timestamp,
    /// The first such time after it.
    pub to: Timestamp,
}

// What is unset is written as null, so that a merge patch removes it.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "camelCase", default)]
pub struct BackupStatus {
    /// When the next backup is due. It stays in the past until that one succeeds.
    pub due: Option<Timestamp>,
    /// The newest whole backup.
    pub last_success: Option<BackupSuccess>,
    /// The last attempt that failed, even if a later one succeeded.
    pub last_failure: Option<BackupFailure>,
    /// How many attempts have failed since the last success.
    pub consecutive_failures: u32,
    /// The last value of the annotation frappe.dev/backup-now for which a backup has been made.
    pub last_request: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct BackupSuccess {
    /// The backup holds every write that was committed before this time.
    pub time: Timestamp,
    /// Where the backup is, in the form that restoreFrom.url takes.
    pub url: String,
    /// The backup's size.
    pub bytes: u64,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct BackupFailure {
    /// When the attempt failed.
    pub time: Timestamp,
    /// Why the attempt failed.
    pub message: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "camelCase", default)]
pub struct MemberStatus {
    /// The member's name, which is also that of its pod and of its claim.
    pub name: String,
    /// leader, voter or idle.
    #[cfg_attr(feature = "schema", schemars(with = "String"))]
    pub role: Role,
    /// It is in touch, holds the state, and its app can serve.
    pub ready: bool,
    /// It is on its way out.
    pub leaving: bool,
    /// Its volume is damaged, wiped or gone.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub broken: bool,
    /// The release of its sidecar, unless it is silent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub version: Option<String>,
    /// The version of its app, if that has told it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub app_version: Option<u64>,
    /// The zone of its node.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub zone: Option<String>,
    /// How many committed commands its app has yet to apply, unless it is silent or its app has never
    /// reported. The resource has it refreshed every ten seconds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lag: Option<u64>,
    /// Why it is not ready, or why it leaves.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
    /// The history that it is fetching: source, receivedBytes and totalBytes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub transfer: Option<Transfer>,
    /// What its sidecar says is wrong: each has a type and a message.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
    /// Set for the members of a local group.
    #[serde(flatten)]
    #[cfg_attr(feature = "schema", schemars(skip))]
    pub local: Option<LocalMember>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "camelCase")]
pub struct Transfer {
    pub source: String,
    pub received_bytes: u64,
    pub total_bytes: u64,
}

// As in `frappe.v1.Condition`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Condition {
    pub r#type: String,
    pub message: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct LocalMember {
    /// The sidecar's process, while it runs.
    pub pid: Option<u32>,
    pub app_pid: Option<u32>,
    /// The process of `frappe sqlite`, while it runs.
    pub sqlite_pid: Option<u32>,
    /// Where the sidecar serves `frappe.v1.Log`.
    pub endpoint: String,
    pub app_port: u16,
    /// The folder that is the member's whole volume.
    pub data_dir: String,
    /// The app's `FRAPPE_SQLITE_DIR`, if the group replicates SQLite.
    pub sqlite_dir: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct BranchStatus {
    /// The branch's id, as 16 hexadecimal digits.
    pub id: String,
    /// The branch that it goes on from.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub parent: Option<String>,
    /// How many changes of members lie between the start of the epoch and this branch.
    pub generation: u64,
    /// It is not known yet to be part of the committed history.
    pub speculative: bool,
    /// The members that order its commands.
    pub voters: Vec<String>,
    /// The voter that leads the branch, if any does.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub leader: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Leader,
    Voter,
    #[default]
    Idle,
}

impl Role {
    /// The role as JSON spells it.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Leader => "leader",
            Self::Voter => "voter",
            Self::Idle => "idle",
        }
    }
}
