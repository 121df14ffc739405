//! The operator itself: its replicas, its rights, its upgrades and its crashes.

use std::time::Duration;

use frappe_kubernetes_tests::{
    Journal, Load, Site, cluster, is_ready, kv,
    proxy::{Fault, FaultyOperator},
    until,
};
use k8s_openapi::api::core::v1::Service;
use kube::ResourceExt;
use serde_json::json;

use crate::{leader, names};

#[tokio::test]
async fn one_of_two_replicas_acts_and_at_rest_it_writes_nothing() {
    let site = Site::bare("replicas", false).await;
    site.install("--set replicas=2 --set readNodes=false").await;
    site.create(&kv(json!({}))).await;
    let active = site.lease().await.holder_identity.unwrap();
    let standby =
        site.operators().await.iter().map(ResourceExt::name_any).find(|name| *name != active).unwrap();
    assert_ne!(site.node_of(&active).await, site.node_of(&standby).await);
    assert_eq!(site.metric(&active, "frappe_group_ready{").await, 1.0);
    assert_eq!(site.metric(&active, "frappe_operator_active").await, 1.0);
    assert_eq!(site.metric(&standby, "frappe_operator_active").await, 0.0);
    assert_eq!(site.metric(&standby, "frappe_operator_api_writes_total").await, 0.0);

    // Longer than the status waits before it refreshes its figures.
    let versions = async || {
        let kinds = "rg,pods,pvc,services,configmaps,secrets,pdb";
        let versions =
            site.kubectl(&format!("get {kinds} -o jsonpath={{.items[*].metadata.resourceVersion}}")).await;
        (versions, site.metric(&active, "frappe_operator_api_writes_total").await)
    };
    until("a dozen passes in a row write nothing", async || {
        let before = versions().await;
        site.passes(12).await;
        versions().await == before
    })
    .await;

    let user = format!("--as=system:serviceaccount:{}:frappe", site.namespace);
    for denied in
        ["list secrets", "create pods -n default", "list nodes", "create pods --subresource=exec", "patch rg"]
    {
        assert!(
            site.try_kubectl(&format!("auth can-i {user} {denied}"), "").await.unwrap_err().starts_with("no")
        );
    }

    let load = Load::start(&site).await;
    // Scaling down leaves no new pod to take the Lease in place of the standby.
    site.kubectl(&format!("annotate pod {active} controller.kubernetes.io/pod-deletion-cost=-1")).await;
    let renewed = site.lease().await.renew_time.unwrap().0;
    site.kubectl("scale deployment/frappe --replicas=1").await;
    until("the standby has the Lease", async || {
        site.lease().await.holder_identity.as_ref() == Some(&standby)
    })
    .await;
    let taken = site.lease().await.acquire_time.unwrap().0;
    assert!(taken.duration_since(renewed).as_secs() < 15, "it waited until the Lease had expired");
    site.kubectl("delete service kv").await;
    site.frappe("scale 4").await;
    assert_eq!(site.ready().await.members.len(), 4);
    site.api::<Service>().get("kv").await.unwrap();
    load.finish().await.assert_flawless();
}

#[tokio::test]
async fn upgrading_and_uninstalling_the_operator_leave_groups_untouched() {
    let site = Site::new("upgrade").await;
    site.create(&kv(json!({}))).await;
    let (load, lives) = (Load::start(&site).await, site.lives().await);

    cluster::helm(&format!("uninstall frappe -n {}", site.namespace)).await;
    until("the operator is gone", async || site.operators().await.is_empty()).await;
    load.goes_on().await;
    site.install("").await;
    site.install(&format!("--set image.tag={}", cluster::next_release().await)).await;
    until("only the new operator is left", async || site.operators().await.len() == 1).await;

    site.change(json!({"replicas": 4})).await;
    site.ready().await;
    let mut after = site.lives().await;
    after.remove("kv-3");
    assert_eq!(after, lives);
    let sidecar = site.pod("kv-3").await.spec.unwrap().init_containers.unwrap().remove(0);
    assert_eq!(sidecar.image.as_deref(), Some(cluster::IMAGE), "the group keeps its sidecar");
    load.finish().await.assert_flawless();
}

#[tokio::test]
async fn a_group_keeps_its_last_sidecar_or_follows_the_operators_when_its_turn_comes() {
    let site = Site::bare("follow", false).await;
    site.install("--set concurrentUpgrades=1").await;
    let other_image = format!("localhost/frappe:{}", cluster::next_release().await);
    let manifest = kv(json!({"replicas": 1, "sidecar": {"image": other_image}}));
    let mut slow = manifest.clone();
    slow["metadata"]["name"] = json!("slow");
    site.apply(&slow).await;
    site.create(&manifest).await;
    site.kubectl("wait --for=condition=Ready rg/slow --timeout=180s").await;
    let images = async |group: &str| {
        site.kubectl(&format!(
            "get pods -l frappe.dev/group={group} -o jsonpath={{.items[*].spec.initContainers[0].image}}"
        ))
        .await
    };
    let change_slow =
        async |spec| site.kubectl(&format!("patch rg/slow --type=merge -p {}", json!({"spec": spec}))).await;

    change_slow(
        json!({"sidecar": {"image": null}, "rollout": {"followOperator": true, "minReadySeconds": 3600}}),
    )
    .await;
    until("the first group has begun", async || images("slow").await.contains(cluster::IMAGE)).await;
    site.change(json!({"sidecar": {"image": null}, "rollout": {"followOperator": true}})).await;
    site.ready().await;
    site.passes(10).await;
    assert_eq!(images("kv").await, other_image);

    site.kubectl("delete rg/slow").await;
    until("the second group has followed", async || images("kv").await == cluster::IMAGE).await;
    site.ready().await;
}

/// The faulty operator runs here, so it must reach the pods.
fn can_run_an_operator() -> bool {
    if !cluster::reaches_pods() {
        cluster::skip("on kind, an operator outside the cluster cannot reach the pods");
    }
    cluster::reaches_pods()
}

#[tokio::test]
async fn an_operator_that_crashes_after_each_write_gets_there_all_the_same() {
    if !can_run_an_operator() {
        return;
    }
    let site = Site::bare("crashes", false).await;
    let operator = FaultyOperator::start(&site, Fault::CrashAfterEachWrite).await;
    let born = site.create(&kv(json!({}))).await;
    let (load, mut journal) = (Load::start(&site).await, Journal::start(&site).await);

    site.change(json!({"replace": [leader(&born)]})).await;
    let replaced = site.settled_without(&[leader(&born)]).await;
    assert_eq!((replaced.members.len(), replaced.epoch), (3, born.epoch));
    assert_eq!((journal.fewest_ready_pods(), journal.most_pods()), (3, 4));
    assert!(operator.crashes() >= 30, "{} crashes", operator.crashes());
    load.finish().await.assert_flawless();
}

#[tokio::test]
async fn a_lagging_cache_and_a_second_operator_disrupt_one_member_at_a_time() {
    if !can_run_an_operator() {
        return;
    }
    let site = Site::bare("lag", false).await;
    let lagging = |seconds| FaultyOperator::start(&site, Fault::DelayWatches(Duration::from_secs(seconds)));
    let _first = lagging(3).await;
    let born = site.create(&kv(json!({"replicas": 4}))).await;
    let (load, mut journal) = (Load::start(&site).await, Journal::start(&site).await);

    site.change(json!({"template": {"metadata": {"labels": {"release": "2"}}}})).await;
    assert_eq!(names(&site.ready().await), names(&born));
    assert_eq!((journal.fewest_ready_pods(), journal.deletions().len()), (3, 4));

    let _second = lagging(1).await;
    site.change(json!({"replicas": 3, "replace": [leader(&born)]})).await;
    assert_eq!(site.settled_without(&[leader(&born)]).await.members.len(), 3);
    assert!(journal.fewest_ready_pods() >= 3 && site.pods().await.values().all(is_ready));
    load.finish().await.assert_flawless();
}
