//! Frappe on a real cluster of three nodes, with real pods. Run with `tests/run cluster [FILTER]`.

mod alone;
mod archive;
mod backup;
mod command_line;
mod example;
mod gitops;
mod healing;
mod last_release;
mod ledger;
mod lifecycle;
mod locks;
mod lookup;
mod manifests;
mod monitoring;
mod operator;
mod platforms;
mod pod_admission;
mod recovery;
mod rollouts;
mod scaling;
mod scheduler;
mod storage;
mod tls;
mod walk;

use frappe_kubernetes::resource::GroupStatus;

/// As the spec and the status have it.
const LATEST_LEVEL: i32 = frappe_core::LATEST_LEVEL as i32;

fn names(status: &GroupStatus) -> Vec<&str> {
    status.members.iter().map(|member| &*member.name).collect()
}

fn with_role<'a>(status: &'a GroupStatus, role: &str) -> Vec<&'a str> {
    status.members.iter().filter(|member| member.role.as_str() == role).map(|member| &*member.name).collect()
}

fn leader(status: &GroupStatus) -> &str {
    status.leader.as_deref().expect("a leader")
}

/// How many RECONs the group has been through.
fn recons(status: &GroupStatus) -> u64 {
    status.branches.last().expect("a branch").generation
}
