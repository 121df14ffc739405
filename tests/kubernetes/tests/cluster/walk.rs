//! Changes every field of the spec and changes it back, under load. `FRAPPE_TEST_SEED` picks another walk.

use std::{env, fs};

use frappe_kubernetes_tests::{Journal, Load, Site, cluster, kv};
use serde_json::{Value, json};

use crate::LATEST_LEVEL;

/// A rollout takes most of a minute, so many fields change at once.
const STEPS: usize = 2;

/// The first cannot change. The others belong to commands, or need keys or another app, and have tests of
/// their own.
const LEFT_OUT: [&str; 4] = ["tls.enabled", "beginEpoch", "tls.authoritySecret", "sqlite"];

/// Each field's other value. `member` stands for one of the present members.
fn changes(sidecar_image: &str, class: &str) -> Vec<(&'static str, Value)> {
    let bucket = json!({"url": "s3://absent/kv", "credentialsSecret": "absent"});
    let mut backup = bucket.clone();
    (backup["schedule"], backup["timeZone"]) = (json!("@yearly"), json!("Asia/Tokyo"));
    (backup["archive"], backup["addressing"]) = (json!({}), json!("Path"));
    vec![
        ("replicas", json!(4)),
        ("maxVoters", json!(3)),
        ("template.metadata", json!({"labels": {"release": "2"}})),
        ("replace", json!(["member"])),
        ("replaceNow", json!(["member"])),
        ("featureLevel", json!(LATEST_LEVEL)),
        ("rollout.minReadySeconds", json!(1)),
        ("rollout.paused", json!(true)),
        ("rollout.canary", json!(1)),
        ("rollout.requireSpare", json!(true)),
        ("rollout.followOperator", json!(true)),
        ("storage.size", json!("2Gi")),
        ("storage.storageClassName", json!(class)),
        ("storage.whenDeleted", json!("Delete")),
        ("policy", json!({"name": "LeaderInZone", "leaderZone": "zone-b"})),
        ("policy.leader", json!("member")),
        ("policy.moveVoteAfter", json!("5s")),
        ("policy.replaceAfter", json!("10m")),
        ("policy.waitForNode", json!("1m")),
        ("policy.rebalanceAfter", json!("0s")),
        ("sidecar.image", json!(sidecar_image)),
        ("sidecar.resources", json!({"requests": {"cpu": "20m"}})),
        ("sidecar.logLimit", json!("1Mi")),
        ("sidecar.transferRate", json!("8Mi")),
        ("sidecar.callerMemory", json!("100Mi")),
        ("sidecar.electionTimeout", json!("3s")),
        ("sidecar.requestTimeout", json!("20s")),
        ("sidecar.appTimeout", json!("20s")),
        ("sidecar.logLevel", json!("warn")),
        ("sidecar.logFormat", json!("json")),
        ("tls.authorityGeneration", json!(1)),
        ("tls.certificateLifetime", json!("30d")),
        ("service", json!({"type": "NodePort"})),
        ("leaderService", json!({"annotations": {"a": "b"}})),
        ("inheritedMetadata", json!({"labels": {"team": "shop"}})),
        ("networkPolicy", json!({"enabled": true, "egress": true, "clients": [{"podSelector": {}}]})),
        ("backup", backup),
        ("restoreFrom", bucket),
    ]
}

fn set(spec: &mut Value, path: &str, value: &Value) {
    let field = path.split('.').fold(spec, |at, step| &mut at[step]);
    match (field.as_object_mut(), value.as_object()) {
        (Some(fields), Some(more)) => fields.extend(more.clone()),
        _ => *field = value.clone(),
    }
}

#[test]
fn the_walk_knows_every_field() {
    let crd = fs::read_to_string(cluster::repository().join("crds/replicationgroups.yaml")).unwrap();
    let crd: Value = serde_saphyr::from_str(&crd).unwrap();
    let schema = &crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"];
    let mut known = json!({});
    changes("", "").iter().for_each(|(path, value)| set(&mut known, path, value));
    LEFT_OUT.iter().for_each(|path| set(&mut known, path, &json!(true)));
    for (name, section) in schema["properties"].as_object().unwrap() {
        assert!(!known[name].is_null(), "{name}");
        if ["rollout", "storage", "policy", "sidecar", "tls", "networkPolicy"].contains(&name.as_str()) {
            for field in section["properties"].as_object().unwrap().keys() {
                assert!(!known[name][field].is_null(), "{name}.{field}");
            }
        }
    }
}

#[tokio::test]
async fn the_group_converges_after_every_change_and_keeps_its_tolerance() {
    let seed = env::var("FRAPPE_TEST_SEED").map_or(0, |seed| seed.parse().unwrap());
    let mut rng = fastrand::Rng::with_seed(seed);
    let site = Site::new("walk").await;
    let home = kv(json!({}));
    let mut status = site.create(&home).await;
    let class = site.kubectl("get pvc/kv-0 -o jsonpath={.spec.storageClassName}").await;
    let mut changes = changes(&format!("localhost/frappe:{}", cluster::next_release().await), &class);
    rng.shuffle(&mut changes);
    let (load, mut journal) = (Load::start(&site).await, Journal::start(&site).await);

    for step in changes.chunks(changes.len().div_ceil(STEPS)) {
        let mut away = home.clone();
        for (path, value) in step {
            let member = json!(rng.choice(&status.members).unwrap().name).to_string();
            let value = value.to_string().replace("\"member\"", &member);
            println!("seed {seed}: {path} = {value}");
            set(&mut away["spec"], path, &serde_json::from_str(&value).unwrap());
        }
        for manifest in [&away, &home] {
            site.apply(manifest).await;
            status = site.settled_without(&[]).await;
            assert_eq!(json!(status.members.len()), manifest["spec"]["replicas"]);
        }
    }
    load.finish().await.assert_flawless();
    for status in journal.statuses() {
        assert!(status.failures_tolerated >= 1 && !status.holds("Stalled"), "{status:#?}");
    }
}
