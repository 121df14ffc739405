//! Pods, volumes and the network fail, and nobody comes to help.

use std::time::Duration;

use frappe_kubernetes_tests::{
    Journal, Load, Site,
    cluster::{self, script},
    is_ready, kv, until, with_tools,
};
use k8s_openapi::api::core::v1::{ConfigMap, Pod};
use kube::{ResourceExt, api::Patch};
use serde_json::json;

use crate::{leader, names, with_role};

const WIPE: &str = "rm -rf /volume/frappe";

/// Gives the operator every chance to replace the members that have failed. Its timers start in a pass
/// and run on the clock, so this waits for a pass, then for `replaceAfter`, and then for more passes.
async fn passes_beyond(site: &Site, replace_after: Duration) {
    site.passes(1).await;
    tokio::time::sleep(replace_after).await;
    site.passes(3).await;
}

#[tokio::test]
async fn a_wiped_a_damaged_and_a_deleted_volume_are_each_replaced_at_once() {
    let site = Site::new("volumes").await;
    let born = site.create(&with_tools(kv(json!({"policy": {"replaceAfter": "1h"}})))).await;
    let load = Load::start(&site).await;

    site.kill_sidecar("kv-0", WIPE).await;
    site.settled_without(&["kv-0"]).await;
    load.goes_on().await;

    // Well inside what has been synced, so that it cannot pass for a torn write.
    let overwrite = "for file in $(find /volume/frappe -type f -size +2k); do
        dd if=/dev/urandom of=$file bs=64 seek=8 count=1 conv=notrunc 2>/dev/null; done";
    site.kill_sidecar("kv-1", overwrite).await;
    site.settled_without(&["kv-1"]).await;
    load.goes_on().await;

    site.kubectl("delete pvc kv-2 --wait=false").await;
    let healed = site.settled_without(&["kv-2"]).await;
    assert_eq!((names(&healed), healed.epoch), (vec!["kv-3", "kv-4", "kv-5"], born.epoch));
    load.finish().await.assert_failed_only_on(&["kv-0", "kv-1"]);
    let reasons = site.events("Create").await.join("\n");
    assert!(["wiped", "damaged", "gone"].iter().all(|word| reasons.contains(word)), "{reasons}");
}

#[tokio::test]
async fn failed_and_force_deleted_pods_return_on_their_volumes() {
    let site = Site::new("pods").await;
    site.create(&kv(json!({}))).await;
    let (load, claims) = (Load::start(&site).await, site.claims().await);
    let replaced = async |pod: &Pod| {
        let is_new = |found: &Pod| found.uid() != pod.uid() && is_ready(found);
        until("the pod is back", async || site.pods().await.get(&pod.name_any()).is_some_and(is_new)).await;
        load.goes_on_through(&pod.name_any()).await;
        site.ready().await;
    };

    // The kubelet fails a pod that is past its deadline, as it does one that it evicts.
    let deadline = Patch::Merge(json!({"spec": {"activeDeadlineSeconds": 1}}));
    replaced(&site.api::<Pod>().patch("kv-0", &Default::default(), &deadline).await.unwrap()).await;

    // The new pod starts while the old one may still have the volume open.
    let pod = site.pod("kv-1").await;
    site.force_delete("kv-1").await;
    replaced(&pod).await;

    assert_eq!(site.claims().await, claims);
    load.finish().await.assert_failed_only_on(&["kv-0", "kv-1"]);
}

/// Both partitions are in one test, because healing one heals all.
#[tokio::test]
async fn a_cut_off_voter_loses_its_vote_and_a_lost_quorum_loses_nothing() {
    let site = Site::new("partition").await;
    site.afterwards(&format!("{} heal", cluster::script_path()));
    let cut = async |pod: &str| script(&format!("partition {}/{pod}", site.namespace)).await;
    let born = site.create(&kv(json!({"replicas": 4}))).await;
    let (load, lives) = (Load::start(&site).await, site.lives().await);

    let (victim, spare) = (with_role(&born, "voter")[0], with_role(&born, "idle")[0]);
    cut(victim).await;
    let moved = site.status_where("the vote has moved", |status| {
        with_role(status, "idle") == [victim] && status.failures_tolerated == 1
    });
    assert!(with_role(&moved.await, "voter").contains(&spare));
    load.goes_on_through(spare).await;
    script("heal").await;
    load.goes_on_through(victim).await;
    let healed = site.ready().await;
    assert_eq!(leader(&healed), leader(&born), "the member that returned did not depose the leader");
    load.finish().await.assert_failed_only_on(&[victim]);

    let (load, claims) = (Load::start(&site).await, site.claims().await);
    site.change(json!({"policy": {"replaceAfter": "8s"}})).await;
    let healed = site.ready().await;
    // The leader too, or it would hand the group to the idle member speculatively.
    let lost = [leader(&healed), with_role(&healed, "voter")[0], with_role(&healed, "voter")[1]];
    futures::future::join_all(lost.map(cut)).await;
    let without = site.status_where("the quorum is lost", |status| status.phase == "QuorumLost").await;
    assert!(!without.holds("Available") && without.failures_tolerated == 0);
    let mut journal = Journal::start(&site).await;
    passes_beyond(&site, Duration::from_secs(8)).await;
    assert!(journal.statuses().iter().all(|status| status.phase == "QuorumLost"));
    assert_eq!((site.claims().await, site.lives().await), (claims.clone(), lives));

    site.change(json!({"policy": {"replaceAfter": "5m"}})).await;
    script("heal").await;
    assert_eq!(site.ready().await.epoch, born.epoch);
    assert_eq!(site.claims().await, claims);
    load.finish().await.assert_failed_only_on(&names(&born));
}

#[tokio::test]
async fn a_group_whose_volumes_are_all_wiped_is_never_born_again() {
    let site = Site::new("wipe-all").await;
    let born = site.create(&with_tools(kv(json!({"policy": {"replaceAfter": "5s"}})))).await;
    let birth = async || site.api::<ConfigMap>().get("kv-birth").await.unwrap();
    let (record, claims) = (birth().await, site.claims().await);

    site.stop_operator().await;
    futures::future::join_all(names(&born).into_iter().map(|member| site.kill_sidecar(member, WIPE))).await;
    site.start_operator().await;
    site.blocked_by("cannot be replaced without a quorum").await;
    let mut journal = Journal::start(&site).await;
    passes_beyond(&site, Duration::from_secs(5)).await;
    assert!(journal.statuses().iter().all(|status| !status.holds("Available") && status.leader.is_none()));
    assert_eq!((birth().await, site.claims().await), (record, claims));
}

#[tokio::test]
async fn a_frozen_app_leaves_the_service_until_it_thaws() {
    let site = Site::new("frozen-app").await;
    site.create(&with_tools(kv(json!({})))).await;
    let lives = site.lives().await;
    let signal =
        |name| format!(r#"kill -{name} $(ps -o pid,args | awk '$3 == "example-kv" {{ print $1 }}')"#);

    site.shell("kv-1", &signal("STOP")).await.unwrap();
    until("its pod is not ready", async || !is_ready(&site.pod("kv-1").await)).await;
    site.status_where("it is named", |status| {
        let mut problems = status.problems.iter();
        problems.any(|problem| {
            problem.kind.name() == "AppUnresponsive" && problem.member.as_deref() == Some("kv-1")
        })
    })
    .await;

    site.shell("kv-1", &signal("CONT")).await.unwrap();
    site.ready().await;
    assert!(site.pods().await.values().all(is_ready));
    assert_eq!(site.lives().await, lives);
}
