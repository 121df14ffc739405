//! A group's start, its pauses and its end.

use frappe_kubernetes_tests::{Load, Site, kv, until};
use k8s_openapi::api::core::v1::{ConfigMap, Secret, Service};
use serde_json::json;

use crate::{names, recons, with_role};

#[tokio::test]
async fn a_group_is_stopped_deleted_and_adopted_with_its_data_until_told_to_delete_that_too() {
    let site = Site::new("lifecycle").await;
    let born = site.create(&kv(json!({}))).await;
    assert_eq!(site.events("Degraded").await, [""; 0], "a birth is no failure");
    let (load, claims) = (Load::start(&site).await, site.claims().await);

    site.kubectl("scale rg/kv --replicas=0").await;
    let stopped = site.ready().await;
    assert_eq!((&*stopped.phase, stopped.replicas, site.pods().await.len()), ("Stopped", 0, 0));
    site.kubectl("scale rg/kv --replicas=3").await;
    assert_eq!(site.ready().await.epoch, born.epoch);
    load.goes_on().await;

    site.kubectl("delete rg/kv").await;
    until("pods and Services are gone", async || {
        site.pods().await.is_empty() && site.list::<Service>("frappe.dev/group").await.is_empty()
    })
    .await;
    assert_eq!(site.create(&kv(json!({}))).await.epoch, born.epoch);
    assert_eq!(site.claims().await, claims);
    load.finish().await.assert_failed_only_on(&names(&born));

    // Created again at once, it must wait for all of the old group to go, and adopt none of it.
    assert_eq!(site.redis("kv-0", "SET old data").await, "OK");
    let doomed = kv(json!({"storage": {"whenDeleted": "Delete"}}));
    site.create(&doomed).await;
    site.kubectl("delete rg/kv").await;
    let reborn = site.create(&doomed).await;
    assert!(reborn.epoch > born.epoch);
    assert_eq!(site.redis(names(&reborn)[0], "DBSIZE").await, "0");

    site.kubectl("delete rg/kv").await;
    until("all is gone", async || {
        site.claims().await.is_empty()
            && site.list::<ConfigMap>("frappe.dev/group").await.is_empty()
            && site.list::<Secret>("frappe.dev/group").await.is_empty()
    })
    .await;
}

#[tokio::test]
async fn a_quota_holds_up_birth_and_growth_in_its_own_words_and_nothing_holds_up_the_namespace() {
    let site = Site::new("quota").await;
    let quota = async |pods: u32| {
        let spec = json!({"hard": {"pods": pods}});
        site.apply(
            &json!({"apiVersion": "v1", "kind": "ResourceQuota", "metadata": {"name": "pods"}, "spec": spec}),
        )
        .await;
        let enforced =
            async || site.kubectl("get quota pods -o jsonpath={.status.hard.pods}").await == pods.to_string();
        until("the quota is in force", enforced).await;
    };

    // The operator and one member: that member starts, and stays up, with no quorum.
    quota(2).await;
    site.apply(&kv(json!({}))).await;
    assert_eq!(site.blocked_by("exceeded quota: pods").await.phase, "Forming");
    until("a sidecar has started", async || {
        let statuses = site.pods().await.into_values().filter_map(|pod| pod.status?.init_container_statuses);
        statuses.flatten().any(|sidecar| sidecar.started == Some(true))
    })
    .await;
    quota(4).await;
    let born = site.ready().await;
    assert!(site.lives().await.values().all(|(_, restarts)| *restarts == 0));

    let load = Load::start(&site).await;
    site.change(json!({"replicas": 5})).await;
    let stuck = site.blocked_by("exceeded quota: pods").await;
    assert_eq!((with_role(&stuck, "voter").len(), stuck.failures_tolerated), (2, 1));
    site.change(json!({"replicas": 3})).await;
    let back = site.settled_without(&[]).await;
    assert_eq!((names(&back), recons(&back)), (names(&born), recons(&born)));
    load.finish().await.assert_flawless();

    // The operator is in the namespace, so it is not there to help.
    site.delete_namespace().await;
}
