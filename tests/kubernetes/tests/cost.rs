//! What groups cost one operator, in memory, CPU and writes. Run with `tests/run operator-cost`.

use std::{fs, time::Duration};

use frappe_kubernetes::resource::ReplicationGroup;
use frappe_kubernetes_tests::{Site, cluster, kv, until};
use kube::ResourceExt;
use serde_json::json;

const WINDOW: Duration = Duration::from_secs(30);
const MEMORY_LIMIT_MIB: f64 = 64.0;

/// The nodes' processes are this host's, and only this operator watches this namespace.
fn operator_process(namespace: &str) -> std::path::PathBuf {
    let flag = format!("--watch-namespace={namespace}\0");
    let mut processes = fs::read_dir("/proc").unwrap().map(|entry| entry.unwrap().path());
    let is_it = |path: &std::path::PathBuf| {
        fs::read_to_string(path.join("cmdline")).is_ok_and(|line| line.contains(&flag))
    };
    processes.find(is_it).expect("the operator runs on this host")
}

#[tokio::test]
async fn an_operator_with_twenty_groups_is_small_and_at_rest() {
    assert!(cluster::reaches_pods(), "this needs the test cluster, whose processes it can measure");
    let site = Site::alone("cost").await;
    let (pod, process) = (site.operators().await[0].name_any(), operator_process(&site.namespace));
    let peak_mib = || {
        let status = fs::read_to_string(process.join("status")).unwrap();
        let line = status.lines().find(|line| line.starts_with("VmHWM:")).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() / 1024.0
    };
    let cpu_seconds = || {
        let threads = fs::read_dir(process.join("task")).unwrap();
        let stats =
            threads.filter_map(|thread| fs::read_to_string(thread.ok()?.path().join("schedstat")).ok());
        stats.map(|stat| stat.split(' ').next().unwrap().parse::<f64>().unwrap() / 1e9).sum::<f64>()
    };
    let writes = async || site.metric(&pod, "frappe_operator_api_writes_total").await;

    let mut rows = Vec::new();
    let mut created = 0;
    for groups in [0, 2, 20] {
        // Two at a time, so as not to starve the kubelets of a small machine.
        while created < groups {
            for _ in 0..2 {
                let mut manifest = kv(json!({"sidecar": {"resources": {"requests": {"cpu": "10m"}}}}));
                manifest["metadata"]["name"] = json!(format!("group{created}"));
                site.apply(&manifest).await;
                created += 1;
            }
            until("every group is ready", async || {
                let groups = site.list::<ReplicationGroup>("").await.into_values();
                groups.map(|group| group.status.unwrap_or_default()).all(|status| status.holds("Ready"))
            })
            .await;
        }
        // Lets the last figures of each status be written.
        tokio::time::sleep(WINDOW / 2).await;
        let before = (cpu_seconds(), writes().await);
        tokio::time::sleep(WINDOW).await;
        let cpu = (cpu_seconds() - before.0) / WINDOW.as_secs_f64() * 100.0;
        rows.push((f64::from(groups), peak_mib(), cpu, writes().await - before.1));
    }

    println!("| groups | peak RSS | CPU at rest | writes in {} s | CPU for each group |", WINDOW.as_secs());
    let each = |(groups, _, cpu, _): (f64, f64, f64, f64)| (cpu - rows[0].2) / groups.max(1.0);
    for &row in &rows {
        println!("| {} | {:.1} MiB | {:.2}% | {} | {:.3}% |", row.0, row.1, row.2, row.3, each(row));
    }
    assert!(rows.iter().all(|&(_, peak, _, writes)| peak < MEMORY_LIMIT_MIB && writes == 0.0));
    assert!(each(rows[2]) < 1.5 * each(rows[1]), "a group costs more among twenty than among two");
}
