//! Finding a group: its status, its Services, the Lookup service, and members finding each other.

use frappe_api::v1::{ResolveRequest, lookup_client::LookupClient};
use frappe_kubernetes_tests::{Load, ServiceClients, Site, eventually, is_ready, kv, until, with_tools};
use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use serde_json::{Value, json};

use crate::{leader, names, recons, with_role};

fn address(pod: &Pod) -> String {
    pod.status.as_ref().unwrap().pod_ip.clone().unwrap()
}

#[tokio::test]
async fn every_way_of_finding_the_leader_follows_it_when_it_is_moved() {
    let site = Site::new("lookup").await;
    let born = site
        .create(&with_tools(kv(json!({"policy": {"name": "LeaderInZone", "leaderZone": "zone-b"}}))))
        .await;
    let leading = born.members.iter().find(|member| member.role.as_str() == "leader").unwrap();
    assert_eq!(leading.zone.as_deref(), Some("zone-b"));
    assert_eq!(site.endpoints("kv-leader").await, [leader(&born)], "Ready comes after the endpoints");
    let (load, clients) = (Load::start(&site).await, ServiceClients::start(&site).await);

    let route = site.route(&site.operators().await[0].name_any(), 7073).await;
    let mut lookup = LookupClient::connect(format!("http://{}", route.address)).await.unwrap();
    let request = |name: &str| ResolveRequest { namespace: site.namespace.clone(), name: name.into() };
    assert_eq!(lookup.resolve(request("other")).await.unwrap_err().code(), tonic::Code::NotFound);
    let answer = lookup.resolve(request("kv")).await.unwrap().into_inner();
    let found: Vec<_> =
        answer.members.into_iter().map(|member| (member.name, member.host, member.peer_port)).collect();
    let pods: Vec<_> = site.pods().await.into_iter().map(|(name, pod)| (name, address(&pod), 7071)).collect();
    assert_eq!(found, pods);
    let mut watch = lookup.watch(request("kv")).await.unwrap().into_inner();

    let next = with_role(&born, "voter")[0];
    for wanted in [leader(&born), next] {
        if wanted == next {
            site.frappe(&format!("move-leader {next}")).await;
        }
        until("Lookup names the leader", async || watch.message().await.unwrap().unwrap().leader == wanted)
            .await;
        until("its Service selects it", async || site.endpoints("kv-leader").await == [wanted]).await;
        let status: Value = serde_json::from_str(&site.frappe("status -o json").await).unwrap();
        assert_eq!(status["leader"], wanted);
    }
    assert_eq!(recons(&site.ready().await), recons(&born) + 1);
    for member in names(&born).repeat(3) {
        site.frappe(&format!("move-leader {member}")).await;
        until("its Service selects it", async || site.endpoints("kv-leader").await == [member]).await;
    }
    clients.assert_never_refused().await;

    assert_eq!(site.endpoints("kv").await, names(&born));
    assert_eq!(site.endpoints("kv-peers").await, names(&born));
    for host in ["kv", "kv-leader", "kv-2.kv-peers"] {
        let ping = format!("(printf '*1\\r\\n$4\\r\\nPING\\r\\n'; sleep 1) | nc -w 2 {host} 6379");
        until(&format!("{host} answers"), async || {
            site.shell("kv-0", &ping).await.is_ok_and(|said| said.contains("PONG"))
        })
        .await;
    }
    load.finish().await.assert_flawless();
    let log = site.frappe("log").await;
    assert!(log.contains("INCR"), "{log}");
}

#[tokio::test]
async fn members_find_each_other_on_new_addresses_with_the_operator_down() {
    let site = Site::bare("addresses", false).await;
    site.install("--set leaseReaders[0].kind=User,leaseReaders[0].name=watcher").await;
    let born = site.create(&kv(json!({}))).await;
    let (load, old) = (Load::start(&site).await, site.pods().await);
    site.frappe("status --check").await;
    site.kubectl("get lease/frappe --as=watcher").await;
    site.stop_operator().await;
    until("the status is stale", async || {
        site.frappe("status").await.contains("Unknown  the status is stale")
    })
    .await;

    site.kubectl("delete pod -l frappe.dev/group=kv").await;
    for pod in old.values() {
        let mut again = Pod { status: None, ..pod.clone() };
        (again.metadata.uid, again.metadata.resource_version) = (None, None);
        site.api::<Pod>().create(&Default::default(), &again).await.unwrap();
    }
    let all_ready = async || Some(site.pods().await).filter(|pods| pods.values().all(is_ready));
    let new = eventually("the group forms again", all_ready).await;
    assert!(old.iter().all(|(name, pod)| address(pod) != address(&new[name])));
    load.finish().await.assert_failed_only_on(&names(&born));
}
