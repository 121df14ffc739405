//! Frappe on a real cluster of three nodes, with real pods. Run with `tests/run cluster [FILTER]`.

mod alone;
mod backup;
mod healing;
mod last_release;
mod ledger;
mod lifecycle;
mod lookup;
mod manifests;
mod monitoring;
mod operator;
mod recovery;
mod rollouts;
mod scaling;
mod tls;

use frappe_kubernetes::resource::GroupStatus;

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
