//! What the cluster's policies refuse costs a group nothing.

use frappe_kubernetes_tests::{Site, kv, until};
use serde_json::{Value, json};

#[tokio::test]
async fn the_only_pod_is_not_stopped_unless_its_successor_would_be_admitted() {
    let site = Site::new("admission").await;
    let good = kv(json!({"replicas": 1}));
    let with = |path: &str, field: &str, value: Value| {
        let mut manifest = good.clone();
        manifest.pointer_mut(&format!("/spec/template/spec{path}")).unwrap()[field] = value;
        manifest
    };
    let memory = |size: &str| with("/containers/0/resources/requests", "memory", json!(size));
    let policy = |kind: &str, spec: Value| json!({"apiVersion": "v1", "kind": kind, "metadata": {"name": "it"}, "spec": spec});
    site.create(&good).await;
    let lives = site.lives().await;

    site.apply(&policy("LimitRange", json!({"limits": [{"type": "Container", "min": {"memory": "16Mi"}, "defaultRequest": {"memory": "16Mi"}}]}))).await;
    for (manifest, words) in [
        (with("", "serviceAccountName", json!("typo")), "serviceaccount \"typo\" not found"),
        (with("", "priorityClassName", json!("absent")), "no PriorityClass with name absent"),
        (with("/containers/0", "securityContext", json!({"runAsUser": 0})), "violates PodSecurity"),
        (memory("8Mi"), "minimum memory usage per Container"),
    ] {
        site.apply(&manifest).await;
        let refused = site.blocked_by(words).await;
        assert!(refused.holds("InvalidSpec") && refused.holds("Available"), "{refused:#?}");
    }

    // The operator, the sidecar and the app use all of it.
    site.apply(&policy("ResourceQuota", json!({"hard": {"requests.memory": "160Mi"}}))).await;
    until("the quota is counted", async || {
        site.kubectl("get quota/it -o jsonpath={.status.used}").await.contains("160Mi")
    })
    .await;
    site.apply(&memory("33Mi")).await;
    site.status_where("the restart is refused", |status| {
        status.problems.iter().any(|problem| problem.message.contains("restarting kv-0"))
    })
    .await;
    assert_eq!(site.lives().await, lives);

    site.apply(&memory("31Mi")).await;
    site.settled_without(&[]).await;
    assert_ne!(site.lives().await["kv-0"], lives["kv-0"]);
}

#[tokio::test]
async fn labels_and_annotations_reach_every_object_and_can_be_taken_away_again() {
    let site = Site::new("metadata").await;
    let object = |kind: &str, spec: Value| json!({"apiVersion": "admissionregistration.k8s.io/v1", "kind": kind, "metadata": {"name": site.namespace}, "spec": spec});
    let claims = json!({"apiGroups": [""], "apiVersions": ["v1"], "operations": ["CREATE"], "resources": ["persistentvolumeclaims"]});
    let rule = json!({"expression": "has(object.metadata.labels) && 'team' in object.metadata.labels", "message": "name a team"});
    let policy = json!({"matchConstraints": {"resourceRules": [claims]}, "validations": [rule]});
    site.apply_to_cluster(&object("ValidatingAdmissionPolicy", policy)).await;
    let here = json!({"namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": site.namespace}}});
    let binding =
        json!({"policyName": site.namespace, "validationActions": ["Deny"], "matchResources": here});
    site.apply_to_cluster(&object("ValidatingAdmissionPolicyBinding", binding)).await;
    let bare = json!({
        "apiVersion": "v1", "kind": "PersistentVolumeClaim", "metadata": {"name": "bare"},
        "spec": {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "1Gi"}}},
    });
    until("the policy is in force", async || {
        site.try_kubectl("create --dry-run=server -f -", &bare.to_string())
            .await
            .is_err_and(|why| why.contains("name a team"))
    })
    .await;

    let inherited = json!({"labels": {"team": "shop"}, "annotations": {"example.com/owner": "shop"}});
    let service =
        json!({"type": "NodePort", "trafficDistribution": "PreferClose", "annotations": {"lb": "internal"}});
    let extras = json!({"replicas": 1, "inheritedMetadata": inherited, "service": service, "networkPolicy": {"enabled": true, "egress": true}});
    site.create(&kv(extras)).await;
    let lives = site.lives().await;
    let objects = async || {
        let listed =
            site.kubectl("get pods,pvc,svc,cm,secrets,pdb,netpol -l frappe.dev/group=kv -o json").await;
        serde_json::from_str::<Value>(&listed).unwrap()["items"].as_array().unwrap().clone()
    };
    let get = async |name: &str| {
        serde_json::from_str::<Value>(&site.kubectl(&format!("get {name} -o json")).await).unwrap()
    };
    let owners = |object: &Value| {
        json!([object["metadata"]["labels"]["team"], object["metadata"]["annotations"]["example.com/owner"]])
    };
    assert_eq!(objects().await.iter().map(owners).collect::<Vec<_>>(), vec![json!(["shop", "shop"]); 11]);
    let settings = async |name: &str| {
        let service = get(name).await;
        json!([
            service["spec"]["type"],
            service["spec"]["trafficDistribution"],
            service["metadata"]["annotations"]["lb"]
        ])
    };
    let plain = json!(["ClusterIP", null, null]);
    assert_eq!(settings("svc/kv").await, json!(["NodePort", "PreferClose", "internal"]));
    assert_eq!(settings("svc/kv-leader").await, plain);
    assert_eq!(get("netpol/kv-members").await["spec"]["egress"].as_array().unwrap().len(), 3);

    site.kubectl("annotate svc/kv theirs=stays").await;
    site.apply(&kv(json!({"replicas": 1, "inheritedMetadata": {"labels": {"team": "bank"}}, "networkPolicy": {"enabled": true}}))).await;
    until("every object has changed", async || {
        objects().await.iter().all(|object| owners(object) == json!(["bank", null]))
    })
    .await;
    site.ready().await;
    assert_eq!(settings("svc/kv").await, plain);
    assert_eq!(get("svc/kv").await["metadata"]["annotations"]["theirs"], "stays");
    let policy = get("netpol/kv-members").await;
    assert_eq!(json!([policy["spec"]["policyTypes"], policy["spec"]["egress"]]), json!([["Ingress"], null]));
    assert_eq!(site.lives().await, lives);
}
