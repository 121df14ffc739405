//! How a group stands, for people and scripts: the JSON of `frappe status`.

pub use frappe_planner::{Phase, Role};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Status {
    pub group: String,
    pub phase: Phase,
    /// What is being done, or waited for.
    pub message: String,
    /// What will not pass without someone's help.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub blocked: Option<String>,
    /// How many members the spec asks for.
    pub replicas: usize,
    pub leader: Option<String>,
    /// How many more voters may fail now.
    pub failures_tolerated: usize,
    /// 0 before the birth.
    pub epoch: u64,
    /// The position of the last committed command.
    pub committed: u64,
    pub members: Vec<MemberStatus>,
    /// The live branches, parents first.
    pub branches: Vec<BranchStatus>,
    /// Set for a group on Kubernetes with scheduled backups.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backup: Option<BackupStatus>,
}

/// As in the resource's status. Times are in RFC 3339.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct BackupStatus {
    pub due: Option<String>,
    pub last_success: Option<BackupSuccess>,
    pub last_failure: Option<BackupFailure>,
    pub consecutive_failures: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct BackupSuccess {
    pub time: String,
    pub url: String,
    pub bytes: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct BackupFailure {
    pub time: String,
    pub message: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct MemberStatus {
    pub name: String,
    pub role: Role,
    /// It is in touch, holds the state, and its app can serve.
    pub ready: bool,
    /// It is on its way out.
    pub leaving: bool,
    /// Its volume is damaged, wiped or gone.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub broken: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub zone: Option<String>,
    /// How many committed commands its app has yet to apply. Unknown while it is silent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lag: Option<u64>,
    /// Why it is not ready, or why it leaves.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub transfer: Option<Transfer>,
    /// What its sidecar says is wrong.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
    /// Set for the members of a local group.
    #[serde(flatten)]
    pub local: Option<LocalMember>,
}

/// History that a member is fetching.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Transfer {
    pub source: String,
    pub received_bytes: u64,
    pub total_bytes: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Condition {
    /// As in `frappe.v1.Condition`: Damaged, DiskFull, StateDiverged and so on.
    pub r#type: String,
    pub message: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct LocalMember {
    /// The sidecar's process, while it runs.
    pub pid: Option<u32>,
    pub app_pid: Option<u32>,
    /// Where the sidecar serves `frappe.v1.Log`.
    pub endpoint: String,
    pub app_port: u16,
    /// The whole volume.
    pub data_dir: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct BranchStatus {
    /// 16 hexadecimal digits.
    pub id: String,
    pub parent: Option<String>,
    /// How many changes of members lie between the birth and this branch.
    pub generation: u64,
    pub speculative: bool,
    pub voters: Vec<String>,
    pub leader: Option<String>,
}
