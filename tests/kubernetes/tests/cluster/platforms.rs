//! Installing where the platform or its administrator sets the terms.

use frappe_kubernetes_tests::{
    Site,
    cluster::{helm, kubectl},
    kv, until, with_tools,
};
use serde_json::{Value, json};

async fn rendered(flags: &str) -> Vec<Value> {
    let objects: Vec<Value> =
        serde_saphyr::from_multiple(&helm(&format!("template frappe charts/frappe {flags}")).await).unwrap();
    objects.into_iter().filter(|object| !object.is_null()).collect()
}

fn of_kind<'a>(objects: &'a [Value], kind: &str) -> Vec<&'a Value> {
    objects.iter().filter(|object| object["kind"] == kind).collect()
}

#[tokio::test]
async fn the_charts_values_reach_its_objects() {
    let plain = rendered("").await;
    assert_eq!(of_kind(&plain, "Deployment")[0]["spec"]["replicas"], 2);
    assert_eq!(of_kind(&plain, "PodDisruptionBudget").len(), 1);
    let operator = of_kind(&plain, "Deployment")[0].to_string();
    assert!(!operator.contains("runAsUser") && !operator.contains("--platform-assigns-ids"));
    let on_openshift = rendered("--api-versions security.openshift.io/v1").await;
    assert!(of_kind(&on_openshift, "Deployment")[0].to_string().contains("--platform-assigns-ids"));

    let digest = format!("sha256:{}", "0".repeat(64));
    let values = [
        "commonLabels.team=shop,commonAnnotations.owner=shop,networkPolicy.enabled=true,monitoring.rules.enabled=true",
        "podSecurityContext.runAsUser=7,securityContext.runAsGroup=8,env[0].name=HTTPS_PROXY,env[0].value=proxy",
        &format!("serviceAccount.name=robot,serviceAccount.annotations.role=backups,image.digest={digest}"),
    ];
    let objects = rendered(&format!("--set {}", values.join(","))).await;
    let pod = &of_kind(&objects, "Deployment")[0]["spec"]["template"];
    for metadata in objects.iter().chain([pod]).map(|object| &object["metadata"]) {
        assert_eq!(
            [&metadata["labels"]["team"], &metadata["annotations"]["owner"]],
            ["shop"; 2],
            "{metadata}"
        );
    }
    let (pod, container) = (&pod["spec"], &pod["spec"]["containers"][0]);
    assert_eq!([&pod["securityContext"]["runAsUser"], &container["securityContext"]["runAsGroup"]], [7, 8]);
    assert_eq!(container["env"].as_array().unwrap().last().unwrap()["name"], "HTTPS_PROXY");
    assert!(container["image"].as_str().unwrap().ends_with(&digest));
    assert_eq!(of_kind(&objects, "ServiceAccount")[0]["metadata"]["annotations"]["role"], "backups");
    assert_eq!(
        [&pod["serviceAccountName"], &of_kind(&objects, "RoleBinding")[0]["subjects"][0]["name"]],
        ["robot"; 2]
    );
    assert!(of_kind(&rendered("--set serviceAccount.create=false").await, "ServiceAccount").is_empty());
}

/// The template stands in for OpenShift's admission, which gives a pod its ids, and an init container for a mesh's.
#[tokio::test]
async fn a_namespaces_admin_installs_it_and_a_group_runs_under_ids_that_the_platform_assigns() {
    let site = Site::bare("platform", false).await;
    let namespace = &site.namespace;
    for role in rendered(&format!("-n {namespace} --show-only templates/user-roles.yaml")).await {
        site.apply_to_cluster(&role).await;
    }
    for role in ["view", "edit", "admin"] {
        site.kubectl(&format!("create rolebinding {role} --clusterrole={role} --user={role}")).await;
    }
    let can = async |what: &str| site.try_kubectl(&format!("auth can-i {what}"), "").await.is_ok();
    for right in [
        "list rg --as=view",
        "create rg --as=edit",
        "list rg --as=admin",
        "patch rg --subresource=status --as=admin",
    ] {
        until(right, async || can(right).await).await;
    }
    assert!(!can("patch rg --as=view").await && !can("patch rg --subresource=status --as=edit").await);
    site.install(
        "--kube-as-user=admin --set readNodes=false,platformAssignsIds=true,networkPolicy.enabled=true",
    )
    .await;

    const ID: u32 = 1_000_680_000;
    let mut manifest = with_tools(kv(json!({"replicas": 1})));
    let pod = &mut manifest["spec"]["template"]["spec"];
    pod["securityContext"] = json!({"runAsUser": ID, "runAsGroup": 0, "fsGroup": ID});
    pod["containers"][1]["securityContext"]["runAsUser"] = json!(ID);
    let mut first = pod["containers"][1].clone();
    (first["name"], first["command"]) =
        (json!("first"), json!(["sh", "-ec", "netstat -ltn | grep -q 127.0.0.1:7070"]));
    pod["initContainers"] = json!([first]);
    let status = site.create(&manifest).await;

    assert_eq!((status.survives_node_loss, status.survives_zone_loss), (Some(false), None));
    assert_eq!(site.lives().await["kv-0"].1, 0, "the sidecar listened before the next container started");
    let folder = site.shell("kv-0", "stat -c '%a %u %g' /volume/app").await.unwrap();
    assert_eq!(folder.trim(), format!("2777 {ID} {ID}"));
    let pod = kubectl(&format!("get pod/kv-0 -n {namespace} -o json")).await;
    assert!(!pod.contains("startupProbe") && pod.contains(r#"safe-to-evict": "true""#), "{pod}");
}
