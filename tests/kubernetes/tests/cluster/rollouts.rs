//! Changes of the template and the sidecar, under load.

use frappe_kubernetes_tests::{
    Journal, Load, ServiceClients, Site, cluster, is_ready, kv, until, with_tools,
};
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

    let clients = ServiceClients::start(&site).await;
    site.change(json!({"sidecar": {"image": image}})).await;
    site.settled_without(&[]).await;
    clients.assert_never_refused().await;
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

    let events = site.all_events().await;
    let described = site.kubectl("describe rg/kv").await;
    assert!(events.len() <= 25 && !described.contains("Warning"), "{described}");
    let reasons = described
        .split_once("\nEvents:")
        .unwrap()
        .1
        .lines()
        .skip(3)
        .filter_map(|line| line.split_whitespace().nth(1));
    let (mut shown, mut at) = (reasons.map(String::from), events.iter().map(|event| &event.last_timestamp));
    assert!(at.clone().is_sorted() && at.all(Option::is_some), "{events:#?}");
    assert_eq!(
        (shown.next().unwrap(), shown.last().unwrap()),
        ("ChangeAuthority".into(), "Ready".into()),
        "{described}"
    );
}

#[tokio::test]
async fn a_rollout_waits_for_a_node_for_its_spare_and_goes_on_without_one_only_if_it_may() {
    let site = Site::new("no-node").await;
    // With a node to each member, the three nodes have no room for a fourth.
    let mut manifest = kv(json!({}));
    let apart = json!({"topologyKey": "kubernetes.io/hostname", "labelSelector": {"matchLabels": {"frappe.dev/group": "kv"}}});
    manifest["spec"]["template"]["spec"]["affinity"] =
        json!({"podAntiAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": [apart]}});
    site.create(&manifest).await;
    let (load, mut journal, lives) =
        (Load::start(&site).await, Journal::start(&site).await, site.lives().await);
    let is_untouched = async || site.lives().await.into_iter().take(3).eq(lives.clone());

    site.frappe("restart --no-wait").await;
    site.noted("waiting for a node: 0/3 nodes are available").await;
    assert!(journal.statuses().iter().all(|status| !status.holds("Stalled")));

    site.change(json!({"policy": {"waitForNode": "1s"}, "rollout": {"requireSpare": true}})).await;
    site.blocked_by("cannot be scheduled: 0/3 nodes are available").await;
    site.passes(5).await;
    assert!(is_untouched().await);

    site.change(json!({"rollout": null})).await;
    site.settled_without(&[]).await;
    assert!(site.lives().await.iter().all(|(name, life)| lives.get(name) != Some(life)));
    assert!(journal.fewest_ready_pods() >= 2);
    load.finish().await.assert_flawless();
}

#[tokio::test]
async fn a_crash_while_it_bakes_halts_a_rollout_and_a_canary_pauses_it() {
    let site = Site::new("bake").await;
    let born = site.create(&with_tools(kv(json!({"rollout": {"minReadySeconds": 3600}})))).await;
    let lives = site.lives().await;
    let untouched =
        async || site.lives().await.iter().filter(|(name, life)| lives.get(*name) == Some(life)).count();

    site.frappe("restart --no-wait").await;
    site.status_where("the spare bakes", |status| status.message.contains("kv-3 has been ready for 3600s"))
        .await;
    // An app that exits in its first five seconds has only stumbled.
    site.shell("kv-3", r#"sleep 6; kill -KILL $(ps -o pid,args | awk '$3 == "example-kv" { print $1 }')"#)
        .await
        .unwrap();
    site.blocked_by("crashed after its update: container app exited with code 137").await;
    site.change(json!({"rollout": {"minReadySeconds": 1, "canary": 1}})).await;
    site.status_where("it serves again", |status| {
        status.ready_replicas == 4 && status.holds("RolloutHalted")
    })
    .await;
    site.passes(5).await;
    assert_eq!(untouched().await, 3);

    site.kubectl("delete pod kv-3 --wait=false").await;
    let paused = site.settled_without(&[]).await;
    assert!(paused.holds("RolloutPaused") && paused.members.len() == names(&born).len(), "{paused:#?}");
    assert_eq!(untouched().await, 2);

    let lives = site.lives().await;
    site.change(json!({"rollout": {"canary": null, "paused": true}})).await;
    let mut restart = cluster::command(cluster::binary());
    let refusal =
        cluster::output(restart.args(["-n", &site.namespace, "restart", "kv"]), "").await.unwrap_err();
    assert!(refusal.contains("not every member was restarted: the rollout is paused"), "{refusal}");
    site.passes(5).await;
    assert_eq!(site.lives().await, lives);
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
