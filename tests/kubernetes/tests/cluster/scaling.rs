//! Changing who the members are, under load.

use frappe_kubernetes::resource::GroupStatus;
use frappe_kubernetes_tests::{Journal, Load, ServiceClients, Site, is_ready, kv, until, with_tools};
use futures::future::join_all;
use k8s_openapi::api::core::v1::Pod;
use kube::api::EvictParams;
use serde_json::{Value, json};

use crate::{LATEST_LEVEL, leader, names, recons, with_role};

#[tokio::test]
async fn growing_and_shrinking_are_one_recon_each_and_neither_they_nor_replacing_all_fail_a_write() {
    let site = Site::new("scale").await;
    let born = site.create(&kv(json!({}))).await;
    assert_eq!(born.feature_level, Some(LATEST_LEVEL));
    assert!(born.members.iter().all(|member| member.version.as_deref() == Some(env!("CARGO_PKG_VERSION"))));
    assert_eq!(site.redis("kv-0", "SET greeting hello").await, "OK");
    assert_eq!(site.redis("kv-1", "GET greeting").await, "hello");
    let (load, mut journal) = (Load::start(&site).await, Journal::start(&site).await);

    let (clients, before) = (ServiceClients::start(&site).await, site.lives().await);
    site.kubectl("scale rg/kv --replicas=5").await;
    let grown = site.ready().await;
    assert_eq!((with_role(&grown, "voter").len(), grown.failures_tolerated), (4, 2));
    assert_eq!(recons(&grown), recons(&born) + 1);
    load.goes_on_through("kv-4").await;
    let at_five = site.lives().await;
    assert!(before.iter().all(|(name, life)| at_five[name] == *life), "{before:?} {at_five:?}");
    let scale: Value =
        serde_json::from_str(&site.kubectl("get rg/kv --subresource=scale -o json").await).unwrap();
    assert_eq!(scale["status"], json!({"replicas": 5, "selector": "frappe.dev/group=kv"}));

    site.kubectl("scale rg/kv --replicas=3").await;
    let shrunk = site.settled_without(&[]).await;
    assert_eq!((shrunk.members.len(), recons(&shrunk)), (3, recons(&grown) + 1));
    assert!(site.lives().await.iter().all(|(name, life)| at_five[name] == *life));

    site.frappe("replace --all").await;
    site.settled_without(&names(&shrunk)).await;
    clients.assert_never_refused().await;
    load.finish().await.assert_flawless();
    assert!(journal.statuses().iter().all(|status| status.holds("Available")));
}

#[tokio::test]
async fn killing_pods_while_shrinking_deletes_no_volume_too_early() {
    let site = Site::new("shrink").await;
    let five = site.create(&kv(json!({"replicas": 5}))).await;
    let load = Load::start(&site).await;

    // The two that would stay, if nothing happened to them, and then the leader of whoever is left.
    site.change(json!({"replicas": 3})).await;
    site.force_delete("kv-0 kv-1").await;
    let status = site.status_where("someone leads", |status| status.leader.is_some()).await;
    site.force_delete(&format!("{} --ignore-not-found", leader(&status))).await;

    until("three members are ready", async || site.ready().await.members.len() == 3).await;
    load.goes_on().await;
    let three = site.settled_without(&[]).await;
    assert_eq!((three.epoch, three.failures_tolerated), (five.epoch, 1));
    load.finish().await.assert_failed_only_on(&["kv-0", "kv-1", leader(&status)]);
}

#[tokio::test]
async fn everyone_is_replaced_now_in_one_recon_that_commits_before_any_new_member_has_the_200_mb() {
    const MEGABYTES: usize = 200;
    let site = Site::new("replace").await;
    // A snapshot holds at least the first 128 MiB of log, so at this rate it takes half a minute or more.
    // That must cover the time between the first new pod's start and the last one's.
    let old = site.create(&kv(json!({"sidecar": {"logLimit": "128Mi", "transferRate": "4Mi"}}))).await;
    let logged =
        async |pod: &str, words: &str| site.kubectl(&format!("logs {pod} -c frappe")).await.contains(words);
    site.fill("kv-0", MEGABYTES).await;
    let (_route, mut connection) = site.connect("kv-0").await;
    for pod in names(&old) {
        until("a snapshot is saved", async || logged(pod, "saved a snapshot").await).await;
    }
    let (load, mut journal) = (Load::start(&site).await, Journal::start(&site).await);

    let clients = ServiceClients::start(&site).await;
    let have_state =
        async || join_all(["kv-3", "kv-4", "kv-5"].map(|pod| logged(pod, "installed a snapshot"))).await;
    let early = async {
        let is_old = |name: &str| names(&old).contains(&name);
        site.status_where("the old members are idle", |status| {
            status.members.iter().all(|member| is_old(&member.name) == (member.role.as_str() == "idle"))
        })
        .await;
        redis::cmd("SET").arg("early").arg("yes").exec_async(&mut connection).await.unwrap();
        have_state().await
    };
    assert_eq!(tokio::join!(site.frappe("replace --all --now"), early).1, [false; 3]);
    assert_eq!(have_state().await, [true; 3]);
    assert_eq!(site.kubectl("get rg/kv -o jsonpath={.spec.replaceNow[*]}").await, "kv-0 kv-1 kv-2");
    let new = site.settled_without(&names(&old)).await;
    assert_eq!((names(&new), recons(&new)), (vec!["kv-3", "kv-4", "kv-5"], recons(&old) + 1));
    clients.assert_never_refused().await;
    load.finish().await.assert_flawless();
    assert!(
        journal.statuses().iter().all(|status| status.holds("Available") && status.failures_tolerated == 1)
    );

    let mut zones: Vec<_> = new.members.iter().filter_map(|member| member.zone.as_deref()).collect();
    zones.sort();
    assert_eq!(zones, ["zone-a", "zone-b", "zone-c"]);
    let (_route, mut connection) = site.connect("kv-5").await;
    for n in 0..MEGABYTES {
        let value: Vec<u8> = redis::cmd("GET").arg(n).query_async(&mut connection).await.unwrap();
        assert!(value == vec![n as u8; 1 << 20], "value {n} is damaged");
    }
}

#[tokio::test]
async fn a_planned_replacement_moves_no_vote_before_the_state_and_can_be_called_off() {
    let site = Site::new("planned").await;
    // A snapshot holds at least 16 MiB, so at this rate it takes 16 s or more.
    let sidecar = json!({"logLimit": "16Mi", "transferRate": "1Mi"});
    site.create(&kv(json!({"featureLevel": 1, "sidecar": sidecar}))).await;
    site.fill("kv-0", 26).await;
    for pod in ["kv-0", "kv-1", "kv-2"] {
        let logs = async || site.kubectl(&format!("logs {pod} -c frappe")).await;
        until("a snapshot is saved", async || logs().await.contains("saved a snapshot")).await;
    }
    let old = site.ready().await;
    let load = Load::start(&site).await;
    let mut journal = Journal::start(&site).await;

    site.change(json!({"replace": ["kv-2"]})).await;
    let fetching = |status: &GroupStatus| status.members.get(3).is_some_and(|new| new.transfer.is_some());
    site.status_where("the new member fetches the state", fetching).await;
    site.change(json!({"replace": null})).await;
    let back = site.settled_without(&["kv-3"]).await;
    assert_eq!(names(&back), names(&old));

    site.frappe("replace kv-2").await;
    let new = site.settled_without(&["kv-2"]).await;
    assert_eq!((names(&new), recons(&new)), (vec!["kv-0", "kv-1", "kv-4"], recons(&back) + 1));
    load.finish().await.assert_flawless();
    for status in journal.statuses() {
        let mut newcomers = status.members.iter().filter(|member| !names(&old).contains(&&*member.name));
        assert!(newcomers.all(|member| member.ready || member.role.as_str() == "idle"), "{status:#?}");
        assert_eq!((status.failures_tolerated, status.feature_level), (1, Some(1)), "{status:#?}");
    }

    site.change(json!({"featureLevel": null})).await;
    assert_eq!(site.ready().await.feature_level, Some(LATEST_LEVEL));
}

#[tokio::test]
async fn the_leader_is_lost_with_and_without_the_operator() {
    let site = Site::new("leader").await;
    let first = site.create(&with_tools(kv(json!({})))).await;
    let (load, claims) = (Load::start(&site).await, site.claims().await);

    site.kubectl(&format!("delete pod {}", leader(&first))).await;
    load.goes_on_through(leader(&first)).await;
    let second = site.ready().await;
    assert_ne!(leader(&second), leader(&first));
    assert_eq!(site.claims().await, claims, "the pod came back on its volume");
    load.finish().await.assert_flawless();

    let load = Load::start(&site).await;
    site.stop_operator().await;
    let victim = leader(&second);
    site.kill_sidecar(victim, ":").await;
    for survivor in with_role(&second, "voter") {
        load.goes_on_through(survivor).await;
    }
    until("the sidecar is restarted", async || {
        site.lives().await[victim].1 > 0 && is_ready(&site.pod(victim).await)
    })
    .await;
    load.goes_on_through(victim).await;
    load.finish().await.assert_failed_only_on(&[victim]);
}

#[tokio::test]
async fn the_budget_lets_one_voter_be_evicted_however_many_members_are_idle() {
    let site = Site::new("budget").await;
    let status = site.create(&kv(json!({"replicas": 5, "maxVoters": 3}))).await;
    let load = Load::start(&site).await;
    let covered = site.list::<Pod>("frappe.dev/voter=true").await.into_keys().collect::<Vec<_>>();
    let mut voters = [with_role(&status, "voter"), with_role(&status, "leader")].concat();
    voters.sort();
    assert_eq!(covered, voters);

    // With the operator away no vote moves, so the budget alone protects the quorum.
    site.stop_operator().await;
    let evict = async |pod: &str| site.api::<Pod>().evict(pod, &EvictParams::default()).await.map(drop);
    until("one voter is evicted", async || evict(voters[0]).await.is_ok()).await;
    let eviction = json!({"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": voters[1]}});
    // Through kubectl, because the client library would keep retrying.
    let line = format!("create --raw /api/v1/namespaces/{}/pods/{}/eviction -f -", site.namespace, voters[1]);
    let refusal = site.try_kubectl(&line, &eviction.to_string()).await.unwrap_err();
    assert!(refusal.contains("disruption budget"), "{refusal}");
    evict(with_role(&status, "idle")[0]).await.unwrap();
    load.goes_on().await;

    let claims = site.claims().await;
    site.start_operator().await;
    until("the evicted are back", async || {
        site.pods().await.values().filter(|pod| is_ready(pod)).count() == 5
    })
    .await;
    assert_eq!(site.claims().await, claims);
    load.finish().await.assert_flawless();
}
