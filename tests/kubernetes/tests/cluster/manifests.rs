//! Manifests as people write them: each works, or gets a message that names the cause.

use std::fs;

use frappe_kubernetes_tests::{Site, cluster, eventually, kv, until};
use k8s_openapi::api::{core::v1::Service, networking::v1::NetworkPolicy};
use serde_json::{Value, json};

/// The example, with one value set at a path below its pod's spec, or from the top if it starts with /.
fn with(path: &str, value: Value) -> Value {
    let mut manifest = kv(json!({}));
    let path = path.strip_prefix('/').map_or(format!("spec/template/spec/{path}"), String::from);
    *path.split('/').fold(&mut manifest, |at, step| match step.parse::<usize>() {
        Ok(index) => &mut at[index],
        Err(_) => &mut at[step],
    }) = value;
    manifest
}

#[tokio::test]
async fn mistakes_are_refused_when_applied_in_words_that_name_them() {
    let site = Site::bare("refusals", false).await;
    let backup = |field: &str, value| {
        let mut backup = json!({"schedule": "@daily", "url": "s3://backups", "credentialsSecret": "s3"});
        backup[field] = value;
        backup
    };
    let mistakes = [
        ("/spec/replicas", json!(-1), "replicas must be from 0 to 64"),
        ("/spec/replicas", json!(65), "replicas must be from 0 to 64"),
        ("/spec/maxVoters", json!(11), "maxVoters must be from 1 to 9"),
        ("/spec/replcas", json!(3), "unknown field \"spec.replcas\""),
        ("/spec/policy/replaceAfter", json!("five minutes"), "must be a duration such as"),
        ("/spec/policy/name", json!("LeaderInZone"), "set leaderZone"),
        ("/spec/backup", backup("url", json!("backups/kv")), "url must be of the form s3://"),
        ("/spec/backup", backup("endpoint", json!("minio:9000")), "endpoint must begin with https://"),
        ("/spec/backup", backup("keep", json!(0)), "keep must be at least 1"),
        ("/spec/restoreFrom", json!({"url": "s3://backups/"}), "set either credentialsSecret or"),
        ("/spec/backup", backup("workloadIdentity", json!(true)), "set either credentialsSecret or"),
        ("/spec/backup", backup("url", json!("file:///backups")), "url must be of the form s3://"),
        ("/spec/backup", backup("timeZone", json!("+02:00")), "timeZone must be a name"),
        ("/spec/backup", backup("archive", json!({"interval": "2h"})), "interval must be from 1s to 1h"),
        ("/spec/backup", backup("archive", json!({"keepFor": "999ms"})), "keepFor must be at least 1s"),
        ("/spec/backup", backup("archive", json!({"snapshotEvery": "daily"})), "must be a duration such as"),
        ("/spec/backup", backup("archive", json!({"maxLog": "1GB"})), "maxLog in body should match"),
        ("/spec/backup", backup("archive", json!({"maxLog": true})), "archive.maxLog"),
        ("/spec/sqlite/directory", json!("data"), "must be an absolute path"),
        ("/spec/sqlite/directory", json!("/data/../db"), "must be an absolute path"),
        ("/spec/sqlite/directory", json!("/my data"), "must be an absolute path"),
        ("/spec/sqlite/lockTimeout", json!("soon"), "must be a duration such as"),
        ("/spec/template", json!({}), "spec.template.spec: Required"),
        ("/metadata/name", json!("my.kv"), "contain no dot"),
        ("/metadata/name", json!("1kv"), "must start with a letter"),
        ("/metadata/name", json!("k".repeat(53)), "at most 52 characters"),
        ("/metadata/name", json!("kv-leader"), "must not end in -leader"),
        ("containers", json!([]), "needs a container"),
        ("containers/0/imagee", json!("x"), "containers[0].imagee"),
        ("containers/0/name", json!("frappe"), "the name frappe is the sidecar's"),
        ("containers/0/ports/0/containerPort", json!(7071), "ports 7070 to 7072 are the sidecar's"),
        ("initContainers", json!([{"name": "frappe"}]), "the name frappe is the sidecar's"),
        ("volumes", json!([{"name": "frappe-data", "emptyDir": {}}]), "are the sidecar's"),
        ("hostNetwork", json!(true), "hostNetwork would open"),
        ("restartPolicy", json!("Never"), "must be Always"),
    ];
    for (path, value, words) in mistakes {
        let refusal = site.try_kubectl("apply -f -", &with(path, value).to_string()).await.expect_err(path);
        assert!(refusal.contains(words), "{path}: {refusal}");
    }
    for (path, value) in [
        ("containers/0/name", json!("frappe-sqlite")),
        ("initContainers", json!([{"name": "frappe-sqlite"}])),
        ("volumes", json!([{"name": "frappe-sqlite-tmp", "emptyDir": {}}])),
    ] {
        let mut manifest = with(path, value);
        site.try_kubectl("apply --dry-run=server -f -", &manifest.to_string()).await.expect(path);
        manifest["spec"]["sqlite"] = json!({});
        let refusal = site.try_kubectl("apply -f -", &manifest.to_string()).await.expect_err(path);
        assert!(refusal.contains("taken by sqlite"), "{path}: {refusal}");
    }
    assert_eq!(site.kubectl("get rg -o name").await, "");

    // A release took any schedule, so such a manifest still makes a group, which stays editable.
    let mut lax = with("/spec/backup", backup("schedule", json!("daily")));
    site.apply(&lax).await;
    site.change(json!({"replicas": 1, "backup": {"keep": 3}})).await;
    for (field, value) in [("suspend", json!(true)), ("schedule", json!("0 3 * *"))] {
        let mut manifest = lax.clone();
        manifest["spec"]["backup"][field] = value;
        let refusal = site.try_kubectl("apply -f -", &manifest.to_string()).await.expect_err(field);
        assert!(refusal.contains("schedule must be a cron expression"), "{field}: {refusal}");
    }
    for schedule in ["0 0/6 * * ?", "@every 90m", "@Daily", "*/5 * * * * *"] {
        lax["spec"]["backup"] = json!({
            "url": "gs://backups", "workloadIdentity": true, "schedule": schedule, "timeZone": "Etc/GMT+2",
            "archive": {"interval": "1m30s", "keepFor": "30m", "maxLog": 1_000_000},
        });
        site.try_kubectl("apply --dry-run=server -f -", &lax.to_string()).await.expect(schedule);
    }

    let refusal = site.try_kubectl("apply -f -", &with("/spec/tls/enabled", json!(false)).to_string()).await;
    assert!(refusal.unwrap_err().contains("cannot be turned on or off"));
    let refusal = site.try_kubectl("apply -f -", &with("/spec/sqlite", json!({})).to_string()).await;
    assert!(refusal.unwrap_err().contains("sqlite cannot be added to an existing group"));
}

const AS_PEOPLE_WRITE: &str = "\
apiVersion: frappe.dev/v1alpha1
kind: ReplicationGroup
metadata: {name: NAME}
spec:
  replicas: 1
  storage: {size: 0.5Gi}
  tls: {enabled: false}
  sidecar:
    resources: {limits: {cpu: 1.5}, requests: {cpu: 0.01}}
  template:
    metadata:
      creationTimestamp: null
      labels: {team: shop}
    spec:
      securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 2000, seccompProfile: {type: RuntimeDefault}}
      volumes:
      - {name: scratch, emptyDir: {sizeLimit: 1000000}}
      initContainers:
      - name: prepare
        image: localhost/busybox:test
        command: [sh, -ec, 'echo $FRAPPE_MEMBER > $FRAPPE_DATA_DIR/name; test ! -e $FRAPPE_DATA_DIR/../frappe; touch /scratch/x']
        volumeMounts: [{name: scratch, mountPath: /scratch}]
        securityContext: &locked {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
      containers:
      - name: app
        image: IMAGE
        args: [example-kv]
        env:
        ports: [{name: redis, containerPort: 6379}]
        readinessProbe: {tcpSocket: {port: redis}, periodSeconds: 1}
        resources: {limits: {cpu: 0.5, memory: 268435456}, requests: {cpu: 0.01}}
        securityContext: *locked
";

#[tokio::test]
async fn groups_go_on_beside_resources_that_cannot_be_carried_out() {
    let site = Site::new("manifests").await;
    let spec = json!({"ports": [{"port": 80}]});
    site.apply(&json!({"apiVersion": "v1", "kind": "Service", "metadata": {"name": "taken"}, "spec": spec}))
        .await;
    let mount = json!([{"name": "scratch", "mountPath": "/scratch"}]);
    let broken = [
        ("unreadable", with("containers/0/ports/0/containerPort", json!(80808080808_u64)), "80808080808"),
        ("size", with("/spec/storage/size", json!("1GB")), "spec.storage.size is \"1GB\""),
        ("mount", with("containers/0/volumeMounts", mount), "Not found: \"scratch\""),
        (
            "authority",
            with("/spec/tls/authoritySecret", json!("absent")),
            "the Secret absent, which does not exist",
        ),
        ("taken", with("/spec/replicas", json!(0)), "Service taken exists and is not this group's"),
        ("root", with("containers/0/securityContext", json!({})), "violates PodSecurity"),
    ];
    for (name, manifest, _) in &broken {
        let mut manifest = manifest.clone();
        manifest["metadata"]["name"] = json!(name);
        site.apply(&manifest).await;
    }

    let name = "k".repeat(52);
    let crlf = AS_PEOPLE_WRITE.replace("NAME", &name).replace("IMAGE", cluster::IMAGE).replace('\n', "\r\n");
    site.try_kubectl("apply -f -", &crlf).await.unwrap();
    site.kubectl(&format!("wait --for=condition=Ready rg/{name} --timeout=180s")).await;
    assert_eq!(site.redis(&format!("{name}-0"), "INCR n").await, "1");

    for (name, _, words) in broken {
        let line =
            format!("get rg/{name} -o jsonpath={{.status.conditions[?(@.type==\"Stalled\")].message}}");
        until(&format!("{name} says {words:?}"), async || site.kubectl(&line).await.contains(words)).await;
    }
    let taken = site.api::<Service>().get("taken").await.unwrap();
    assert_eq!((taken.spec.unwrap().selector, taken.metadata.owner_references), (None, None));
}

#[tokio::test]
async fn the_production_example_runs_and_has_its_network_policy() {
    let site = Site::new("production").await;
    let example = fs::read_to_string(cluster::repository().join("examples/kv-production.yaml")).unwrap();
    site.try_kubectl("apply -f -", &example).await.unwrap();
    site.kubectl("wait --for=condition=Ready rg/store --timeout=180s").await;

    // The test cluster does not enforce policies, so this checks what the API server has accepted.
    let policies = site.api::<NetworkPolicy>();
    let rules = async || Some(json!(policies.get_opt("store-members").await.unwrap()?.spec?.ingress));
    let found = eventually("there is a policy", rules).await;
    assert_eq!(found[0]["ports"], json!([{"port": 7071, "protocol": "TCP"}]));
    assert_eq!(found[0]["from"][0], json!({"podSelector": {"matchLabels": {"frappe.dev/group": "store"}}}));
    let operator = found[0]["from"][1]["podSelector"]["matchLabels"].as_object().unwrap();
    let operators = site.operators().await;
    assert!(
        operator.iter().all(|(key, value)| operators[0].metadata.labels.as_ref().unwrap()[key] == *value)
    );
    assert_eq!(found[1]["from"], json!([{"podSelector": {}}]));

    site.kubectl(r#"patch rg/store --type=merge -p {"spec":{"networkPolicy":{"clients":null}}}"#).await;
    until("any client is admitted", async || rules().await.is_some_and(|rules| rules[1]["from"].is_null()))
        .await;
    site.kubectl(r#"patch rg/store --type=merge -p {"spec":{"networkPolicy":{"enabled":false}}}"#).await;
    until("the policy is gone", async || rules().await.is_none()).await;
}
