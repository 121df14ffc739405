//! `frappe status --all-namespaces`: many groups, one in each line.

use std::collections::BTreeSet;

use frappe_status::Status;

use crate::table;

const HEADER: [&str; 8] =
    ["NAMESPACE", "NAME", "PHASE", "READY", "TOLERATES", "LEADER", "SIDECAR", "MESSAGE"];

fn cells(status: &Status) -> [String; 8] {
    let (name, namespace) = status.group.split_once('.').unwrap_or((&status.group, ""));
    let versions: BTreeSet<&str> =
        status.members.iter().filter_map(|member| member.version.as_deref()).collect();
    [
        namespace.into(),
        name.into(),
        status.phase.name(),
        format!("{}/{}", status.members.iter().filter(|member| member.ready).count(), status.replicas),
        status.failures_tolerated.to_string(),
        status.leader.clone().unwrap_or_default(),
        Vec::from_iter(versions).join(","),
        status.blocked.as_ref().unwrap_or(&status.message).replace('\n', " "),
    ]
}

pub fn render(statuses: &[Status]) -> String {
    if statuses.is_empty() {
        return "There is no ReplicationGroup in any namespace.\n".into();
    }
    let rows: Vec<_> = [HEADER.map(String::from)].into_iter().chain(statuses.iter().map(cells)).collect();
    table::align(&rows, 0..HEADER.len())
}
