//! Changes of a group's volumes.

use frappe_kubernetes_tests::{Load, Site, kv, until};
use k8s_openapi::{api::core::v1::PersistentVolumeClaim, jiff::Timestamp};
use kube::ResourceExt;
use serde_json::json;

use crate::{names, with_role};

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

#[tokio::test]
async fn a_claim_grows_in_place_is_never_shrunk_unasked_and_says_why_it_has_no_volume() {
    let site = Site::new("expand").await;
    let make_class = async |name: &str, provisioner: &str| {
        let name = format!("{name}-{}", site.namespace);
        let class = json!({
            "apiVersion": "storage.k8s.io/v1", "kind": "StorageClass", "metadata": {"name": name},
            "provisioner": provisioner, "volumeBindingMode": "WaitForFirstConsumer", "allowVolumeExpansion": true,
        });
        site.apply_to_cluster(&class).await;
        name
    };
    let provisioner = site.kubectl("get storageclass -o jsonpath={.items[0].provisioner}").await;
    let class = make_class("local", &provisioner).await;
    site.create(&kv(json!({"replicas": 1, "storage": {"storageClassName": class}}))).await;
    site.fill("kv-0", 20).await;
    let (claims, lives) = (site.claims().await, site.lives().await);
    let request = async || site.kubectl("get pvc/kv-0 -o jsonpath={.spec.resources.requests.storage}").await;

    site.kubectl(r#"patch pvc/kv-0 -p {"spec":{"resources":{"requests":{"storage":"5Gi"}}}}"#).await;
    site.passes(3).await;
    for (size, words) in
        [("10", "less than 16Mi"), ("500m", "less than 16Mi"), ("16Mi", "cannot hold the log")]
    {
        site.change(json!({"storage": {"size": size}})).await;
        assert!(site.blocked_by(words).await.holds("Available"));
    }
    assert_eq!(request().await, "5Gi");

    site.change(json!({"storage": {"size": "8Gi"}})).await;
    site.status_where("it waits for the volume", |status| status.message.contains("kv-0 to be expanded"))
        .await;
    assert_eq!(request().await, "8Gi");
    site.kubectl(r#"patch pvc/kv-0 --subresource=status -p {"status":{"capacity":{"storage":"8Gi"}}}"#).await;
    site.ready().await;
    assert_eq!((site.claims().await, site.lives().await), (claims, lives));

    site.change(json!({"storage": {"storageClassName": make_class("never", "example.com/nobody").await}}))
        .await;
    site.noted("its claim has no volume: ExternalProvisioning").await;
}

/// Local volumes attach at once, so a missing ConfigMap keeps the pod from its volumes instead.
#[tokio::test]
async fn a_member_that_waits_long_for_its_volumes_is_not_removed_as_surplus() {
    let site = Site::new("reattach").await;
    let mut manifest = kv(json!({"replicas": 4}));
    let pod = &mut manifest["spec"]["template"]["spec"];
    pod["volumes"] = json!([{"name": "gate", "configMap": {"name": "gate"}}]);
    pod["containers"][0]["volumeMounts"] = json!([{"name": "gate", "mountPath": "/gate"}]);
    site.kubectl("create configmap gate").await;
    let born = site.create(&manifest).await;
    let (idle, claims) = (with_role(&born, "idle")[0], site.claims().await);

    site.kubectl("delete configmap gate").await;
    site.kubectl(&format!("delete pod {idle}")).await;
    site.noted("FailedMount").await;
    site.change(json!({"replicas": 3})).await;
    let created = site.pod(idle).await.creation_timestamp().unwrap().0;
    until("the pod has waited for 40 s", async || Timestamp::now().duration_since(created).as_secs() >= 40)
        .await;
    site.passes(3).await;
    assert_eq!(site.claims().await, claims);
    assert!(site.noted("FailedMount").await.members.iter().all(|member| !member.leaving));

    site.kubectl("create configmap gate").await;
    assert_eq!(site.settled_without(&[]).await.members.len(), 3);
}
