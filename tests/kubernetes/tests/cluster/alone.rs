//! Tests that need the whole cluster to themselves. No other module's name may sort before this one's: a test
//! that waits for its turn among the others leaves the machine half idle.

mod sqlite;

use std::{fs, net::TcpListener};

use frappe_kubernetes_tests::{
    Journal, Load, ServiceClients, Site,
    cluster::{self, command, helm, kubectl, run, script},
    kv, until,
};
use k8s_openapi::api::core::v1::Node;
use kube::{Api, ResourceExt};
use serde_json::json;

use crate::{leader, names};

/// The shell blocks of a page that follow the comment `<!-- tested -->`.
fn tested_commands(page: &str) -> String {
    let page = fs::read_to_string(cluster::repository().join(page)).unwrap();
    page.split("<!-- tested -->\n```sh\n").skip(1).map(|rest| rest.split_once("```").unwrap().0).collect()
}

async fn run_page(page: &str) -> String {
    let path = cluster::path_with_frappe();
    let commands = format!("trap 'kill $(jobs -p) 2>/dev/null || true' EXIT\n{}", tested_commands(page));
    run(command("bash").env("PATH", path).args(["-ec", &commands])).await
}

#[tokio::test]
async fn the_quick_start_and_the_tour_run_as_written_and_the_chart_installs_in_either_order() {
    let site = Site::bare("quick-start", true).await;
    for port in [16379, 16380, 16381] {
        TcpListener::bind(("127.0.0.1", port)).expect("the quick start's ports are free");
    }
    site.afterwards("kubectl apply -f crds/");
    site.afterwards("kubectl delete --wait=false --ignore-not-found namespace frappe-system");
    site.afterwards("kubectl delete -n default --wait=false pvc,configmap,secret -l frappe.dev/group=kv");
    site.afterwards("kubectl delete -n default rg/kv");
    site.afterwards("helm uninstall -n frappe-system frappe");

    assert!(helm("lint --strict charts/frappe").await.contains("0 chart(s) failed"));
    let misspelt =
        cluster::output(command("helm").args(["template", "charts/frappe", "--set", "replica=2"]), "").await;
    assert!(misspelt.unwrap_err().contains("replica"));

    // The chart first: it brings the CRD, shares it with kubectl, and leaves it behind.
    kubectl("delete -f crds/").await;
    let first = format!("first charts/frappe -n {} --set replicas=0", site.namespace);
    helm(&format!("install {first}")).await;
    kubectl("get -f crds/").await;
    kubectl("apply -f crds/").await;
    helm(&format!("upgrade {first}")).await;
    helm(&format!("uninstall first -n {}", site.namespace)).await;
    kubectl("delete -f crds/").await;

    let printed = run_page("README.md").await;
    assert!(printed.lines().any(|line| line == "hello"), "{printed}");
    let row = printed.lines().last().unwrap().split_whitespace().take(5).collect::<Vec<_>>();
    assert_eq!(row, ["kv", "Ready", "5", "5", "2"], "{printed}");

    let printed = run_page("docs/getting-started.md").await;
    assert!(printed.lines().any(|line| line == "hello"), "{printed}");
}

#[tokio::test]
async fn each_node_is_drained_in_turn_with_no_failed_write_and_the_group_then_spreads_out_again() {
    let site = Site::alone("drain").await;
    let status = site.create(&kv(json!({}))).await;
    let mut nodes = vec![site.node_of(leader(&status)).await];
    for member in crate::with_role(&status, "voter") {
        let node = site.node_of(member).await;
        assert!(!nodes.contains(&node), "the members are spread over the nodes");
        nodes.push(node);
    }
    let (load, mut journal) = (Load::start(&site).await, Journal::start(&site).await);
    let clients = ServiceClients::start(&site).await;
    assert_eq!(status.survives_zone_loss, Some(true));

    for node in nodes {
        let pods = site.pods().await;
        let there =
            pods.iter().filter(|(_, pod)| pod.spec.as_ref().unwrap().node_name.as_ref() == Some(&node));
        let there: Vec<_> = there.map(|(name, _)| &**name).collect();
        site.afterwards(&format!("kubectl uncordon {node}"));
        kubectl(&format!("drain {node} --ignore-daemonsets --delete-emptydir-data --timeout=180s")).await;
        site.settled_without(&there).await;
        load.goes_on().await;
        kubectl(&format!("uncordon {node}")).await;
    }
    assert_eq!(site.ready().await.survives_zone_loss, Some(false));
    site.change(json!({"policy": {"rebalanceAfter": "1s"}})).await;
    site.status_where("it has spread out", |status| {
        status.holds("Ready") && status.survives_zone_loss == Some(true)
    })
    .await;
    site.settled_without(&[]).await;
    clients.assert_never_refused().await;
    load.finish().await.assert_flawless();
    assert!(journal.fewest_ready_pods() >= 2);
    assert!(journal.statuses().iter().all(|status| status.phase != "QuorumLost"));
}

#[tokio::test]
async fn members_keep_apart_without_zones_and_the_smallest_groups_leave_a_node_that_an_autoscaler_taints() {
    let site = Site::alone("no-zones").await;
    const ZONE: &str = "topology.kubernetes.io/zone";
    for node in Api::<Node>::all(site.client.clone()).list(&Default::default()).await.unwrap() {
        if let Some(zone) = node.labels().get(ZONE) {
            site.afterwards(&format!("kubectl label node {} {ZONE}={zone}", node.name_any()));
        }
    }
    kubectl(&format!("label nodes --all {ZONE}-")).await;
    let status = site.create(&kv(json!({}))).await;
    assert_eq!((status.survives_node_loss, status.survives_zone_loss), (Some(true), None));
    let load = Load::start(&site).await;

    for (replicas, taint) in [(2, "karpenter.sh/disrupted"), (1, "ToBeDeletedByClusterAutoscaler")] {
        site.change(json!({"replicas": replicas})).await;
        let status = site.ready().await;
        let node = site.node_of(leader(&status)).await;
        site.afterwards(&format!("kubectl taint node {node} {taint}-"));
        kubectl(&format!("taint node {node} {taint}:NoSchedule")).await;
        let moved = site.status_where("it has left the node", |now| {
            now.holds("Ready") && !names(now).contains(&leader(&status))
        });
        assert_eq!(moved.await.members.len(), replicas);
        kubectl(&format!("taint node {node} {taint}-")).await;
    }
    site.settled_without(&[]).await;
    load.finish().await.assert_flawless();
}

#[tokio::test]
async fn the_leader_on_a_stopped_node_is_replaced_after_the_policys_delay_although_the_operator_was_there_too()
 {
    let site = Site::alone("node-stop").await;
    let status = site.create(&kv(json!({}))).await;
    let operators_node = site.node_of(&site.lease().await.holder_identity.unwrap()).await;
    let mut victim = None;
    for member in names(&status) {
        let node = site.node_of(member).await;
        victim = victim.or((node == operators_node).then_some((member, node)));
    }
    let (victim, node) = victim.unwrap();
    site.change(json!({"policy": {"leader": victim}})).await;
    assert_eq!(leader(&site.ready().await), victim);
    let (load, claims) = (Load::start(&site).await, site.claims().await);

    site.afterwards(&format!("{} node-start {node}", cluster::script_path()));
    script(&format!("node-stop {node}")).await;
    let says_why =
        |note: &Option<String>| note.as_ref().is_some_and(|note| note.contains("its node is down"));
    let degraded = site
        .status_where("the node is seen down", |status| status.members.iter().any(|m| says_why(&m.note)))
        .await;
    assert_eq!((&*degraded.phase, degraded.failures_tolerated), ("Degraded", 0));
    assert!(degraded.holds("Available") && leader(&degraded) != victim);
    until("the Service has the new leader", async || {
        site.endpoints("kv-leader").await == [leader(&degraded)]
    })
    .await;
    assert_eq!(site.claims().await, claims, "nothing is replaced before its time");
    load.goes_on().await;

    site.change(json!({"policy": {"replaceAfter": "10s"}})).await;
    let healed = site
        .status_where("it is replaced", |status| status.holds("Ready") && !names(status).contains(&victim))
        .await;
    assert_eq!(healed.failures_tolerated, 1);
    assert!(site.pods().await.contains_key(victim), "the group did not wait for a pod that cannot end");

    script(&format!("node-start {node}")).await;
    until("the old pod is gone", async || !site.pods().await.contains_key(victim)).await;
    site.settled_without(&[victim]).await;
    load.finish().await.assert_failed_only_on(&[victim]);
}
