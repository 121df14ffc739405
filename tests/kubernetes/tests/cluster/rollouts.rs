//! Changes of the template, the sidecar and the storage, under load.

use frappe_kubernetes_tests::{Journal, Load, Site, cluster, is_ready, kv, until, with_tools};
use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::ResourceExt;
use serde_json::json;

use crate::{names, with_role};

/// Whether the member led at some time before its restart. On a starved machine the lead may move
/// for other reasons, so the last to restart need not be the first leader.
fn has_led(journal: &mut Journal, member: &str) -> bool {
    let restarted = format!("starting {member}");
    let mut before = journal.statuses().into_iter().take_while(|status| !status.message.contains(&restarted));
    before.any(|status| status.leader.as_deref() == Some(member))
}

#[tokio::test]
async fn a_new_sidecar_rolls_out_with_the_vote_moved_first_and_the_leader_last() {
    let site = Site::new("rollout").await;
    let image = format!("localhost/frappe:{}", cluster::next_release().await);
    site.create(&kv(json!({}))).await;
    let (load, mut journal) = (Load::start(&site).await, Journal::start(&site).await);

    site.change(json!({"sidecar": {"image": image}})).await;
    site.settled_without(&[]).await;
    load.finish().await.assert_flawless();

    let pods = site.pods().await;
    assert_eq!(pods.len(), 3);
    for pod in pods.into_values() {
        assert_eq!(pod.spec.unwrap().init_containers.unwrap()[0].image.as_ref(), Some(&image));
    }
    let restarted: Vec<_> = journal.deletions().iter().map(|pod| pod.name_any()).take(3).collect();
    assert!(has_led(&mut journal, &restarted[2]), "{restarted:?}");
    assert_eq!((journal.fewest_ready_pods(), journal.most_pods()), (3, 4));
    for status in journal.statuses() {
        assert_eq!(status.failures_tolerated, 1, "{status:#?}");
    }
}

#[tokio::test]
async fn the_sick_member_is_updated_first_and_the_next_waits_until_its_app_is_ready() {
    let site = Site::new("sick").await;
    let mut manifest = with_tools(kv(json!({"replicas": 4})));
    // The mark is on the volume, so the member stays sick across its restart.
    let well = ["test", "!", "-e", "/volume/app/sick"];
    let probe = json!({"exec": {"command": well}, "periodSeconds": 2, "timeoutSeconds": 10});
    manifest["spec"]["template"]["spec"]["containers"][1]["readinessProbe"] = probe;
    let born = site.create(&manifest).await;
    let (load, sick) = (Load::start(&site).await, with_role(&born, "voter")[1]);
    site.shell(sick, "touch /volume/app/sick").await.unwrap();
    site.status_where("a member is sick", |status| status.phase == "Degraded").await;
    let (mut journal, before) = (Journal::start(&site).await, site.lives().await);

    site.change(json!({"template": {"metadata": {"labels": {"release": "2"}}}})).await;
    until("the sick member runs the new template", async || {
        site.lives().await.get(sick).is_some_and(|life| life.0 != before[sick].0)
            && site.shell(sick, ":").await.is_ok()
    })
    .await;
    let waits = |note: &Option<String>| note.as_deref() == Some("its app is not ready");
    site.status_where("only its app is missing", |status| status.members.iter().any(|m| waits(&m.note)))
        .await;
    // A rollout that went on would add a spare or move a vote first, and each of those steps takes a pass.
    site.passes(12).await;
    assert_eq!(journal.deletions().iter().map(|pod| pod.name_any()).collect::<Vec<_>>(), [sick]);

    site.shell(sick, "rm /volume/app/sick").await.unwrap();
    site.ready().await;
    let restarted: Vec<_> = journal.deletions().iter().map(|pod| pod.name_any()).collect();
    assert!(restarted.len() == 4 && has_led(&mut journal, &restarted[3]), "{restarted:?}");
    assert_eq!(journal.fewest_ready_pods(), 3);
    load.finish().await.assert_flawless();
}

#[tokio::test]
async fn a_bad_change_stops_with_the_majority_serving_and_reverting_heals_it() {
    let site = Site::new("bad-image").await;
    let good = kv(json!({}));
    site.create(&good).await;
    let (load, mut journal, lives) =
        (Load::start(&site).await, Journal::start(&site).await, site.lives().await);

    let mut bad = good.clone();
    bad["spec"]["template"]["spec"]["containers"][0]["resources"]["requests"]["memory"] = json!("1GB");
    site.apply(&bad).await;
    assert!(site.blocked_by("quantities must match").await.holds("Available"));
    assert_eq!(site.lives().await, lives, "no pod is stopped for a template that Kubernetes refuses");

    let mut bad = good.clone();
    let app = &mut bad["spec"]["template"]["spec"]["containers"][0];
    (app["image"], app["imagePullPolicy"]) = (json!("localhost/frappe:missing"), json!("Never"));
    site.apply(&bad).await;
    assert!(site.blocked_by("localhost/frappe:missing").await.holds("Available"));
    load.goes_on().await;
    assert!(site.events("Blocked").await.iter().any(|note| note.contains("localhost/frappe:missing")));

    site.apply(&good).await;
    assert_eq!(site.settled_without(&[]).await.members.len(), 3);
    assert!(site.pods().await.values().all(is_ready) && journal.fewest_ready_pods() >= 2);
    load.finish().await.assert_flawless();
}

#[tokio::test]
async fn new_storage_replaces_the_members_once_there_is_room_for_them() {
    let site = Site::new("storage").await;
    let old = site.create(&kv(json!({}))).await;
    let (load, claims) = (Load::start(&site).await, site.claims().await);

    site.change(json!({"storage": {"storageClassName": "missing"}})).await;
    let stuck = site.blocked_by("storage class \"missing\"").await;
    assert_eq!(
        (with_role(&stuck, "idle").len(), stuck.failures_tolerated),
        (3, 1),
        "unscheduled members never vote"
    );
    let now = site.claims().await;
    assert!(claims.iter().all(|(name, uid)| now.get(name) == Some(uid)));

    let class =
        site.api::<PersistentVolumeClaim>().get("kv-0").await.unwrap().spec.unwrap().storage_class_name;
    site.change(json!({"storage": {"storageClassName": class, "size": "2Gi"}})).await;
    site.settled_without(&names(&old)).await;
    let sizes = site.kubectl("get pvc -o jsonpath={.items[*].spec.resources.requests.storage}").await;
    assert_eq!(sizes, "2Gi 2Gi 2Gi");
    load.finish().await.assert_flawless();
}
