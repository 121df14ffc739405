//! `frappe status --all-namespaces`: many groups, one in each line.

use std::collections::BTreeSet;

use console::{Alignment, measure_text_width, pad_str};
use frappe_status::Status;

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
    let width = |column: usize| rows.iter().map(|row| measure_text_width(&row[column])).max().unwrap_or(0);
    let widths: Vec<usize> = (0..HEADER.len()).map(width).collect();
    let line = |row: &[String; 8]| {
        let padded: Vec<_> = row
            .iter()
            .zip(&widths)
            .map(|(cell, &width)| pad_str(cell, width, Alignment::Left, None))
            .collect();
        format!("{}\n", padded.join("  ").trim_end())
    };
    rows.iter().map(line).collect()
}
