//! `frappe recover`, `frappe backup` and `frappe restore`, with nothing but a kubeconfig.

use frappe_kubernetes::resource::GroupStatus;
use frappe_kubernetes_tests::{Load, Site, cluster::kubectl, is_ready, kv, until, with_tools};
use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use serde_json::json;

use crate::{leader, names, with_role};

fn assert_whole(status: &GroupStatus, earlier: &GroupStatus) {
    assert!(status.epoch > earlier.epoch);
    assert_eq!((with_role(status, "leader").len(), with_role(status, "voter").len()), (1, 2));
    assert_eq!(status.failures_tolerated, 1);
}

/// Returns the counter and its value, which every member has applied.
async fn write_for_a_while(site: &Site) -> (String, String) {
    let load = Load::start(site).await;
    let counter = load.acknowledged().0;
    load.finish().await.assert_flawless();
    let value = site.redis(leader(&site.ready().await), &format!("GET {counter}")).await;
    (counter, value)
}

async fn assert_all_hold(site: &Site, status: &GroupStatus, (key, value): &(String, String)) {
    for member in names(status) {
        assert_eq!(site.redis(member, &format!("GET {key}")).await, *value, "{member}");
    }
}

/// What a tool that restores volume snapshots leaves: the same names and bytes, in new claims.
async fn move_into_new_claims(site: &Site) {
    for (name, old) in site.list::<PersistentVolumeClaim>("frappe.dev/group=kv").await {
        let volume = old.spec.as_ref().unwrap().volume_name.as_ref().unwrap();
        let patch = |spec| format!("patch pv/{volume} --type=merge -p {}", json!({"spec": spec}));
        kubectl(&patch(json!({"persistentVolumeReclaimPolicy": "Retain"}))).await;
        site.afterwards(&format!("kubectl {}", patch(json!({"persistentVolumeReclaimPolicy": "Delete"}))));
        site.kubectl(&format!("delete pvc/{name}")).await;
        // It stays reserved for that name, or a claim of another test could take it.
        kubectl(&patch(json!({"claimRef": {"uid": null, "resourceVersion": null}}))).await;
        let mut annotations = old.metadata.annotations.unwrap();
        annotations.retain(|key, _| key.starts_with("frappe.dev/"));
        let metadata = json!({"name": name, "labels": old.metadata.labels, "annotations": annotations});
        let kind = "PersistentVolumeClaim";
        site.apply(&json!({"apiVersion": "v1", "kind": kind, "metadata": metadata, "spec": old.spec})).await;
    }
}

#[tokio::test]
async fn a_group_is_recovered_from_one_volume_of_three_and_from_volumes_in_new_claims() {
    let (site, manifest) = (Site::new("recover").await, kv(json!({})));
    let born = site.create(&manifest).await;
    let written = write_for_a_while(&site).await;
    let refusal = site.try_frappe("recover --yes", None).await.unwrap_err();
    assert!(refusal.contains("quorum"), "{refusal}");

    // With the operator running, the first would be replaced before the second was gone.
    let lost = [leader(&born), with_role(&born, "voter")[0]];
    site.stop_operator().await;
    site.kubectl(&format!("delete pods,pvc {} {}", lost[0], lost[1])).await;
    site.start_operator().await;
    assert_eq!(site.blocked_by("too few of the voters' volumes are left").await.phase, "QuorumLost");
    assert!(site.kubectl("get rg").await.contains("frappe recover"));
    site.runbook("recover").await;
    let recovered = site.settled_without(&lost).await;
    assert_whole(&recovered, &born);
    assert_all_hold(&site, &recovered, &written).await;

    let written = write_for_a_while(&site).await;
    site.kubectl("delete rg/kv --cascade=foreground").await;
    move_into_new_claims(&site).await;
    site.apply(&manifest).await;
    let copied = |status: &GroupStatus| {
        let told = status.members.iter().filter(|member| !member.conditions.is_empty());
        told.count() == 3 && status.message.contains("frappe recover")
    };
    site.status_where("every sidecar says what is wrong, and the status what to do", copied).await;
    site.runbook("recover").await;
    let again = site.settled_without(&[]).await;
    assert_whole(&again, &recovered);
    assert_all_hold(&site, &again, &written).await;
}

#[tokio::test]
async fn a_majority_that_returns_after_a_recovery_finds_one_history_and_is_not_part_of_it() {
    let site = Site::new("return").await;
    // The operator deletes the pods that were left behind. The hook keeps their sidecars alive, as a
    // node that is cut off would.
    let mut manifest = with_tools(kv(json!({})));
    let pod = &mut manifest["spec"]["template"]["spec"];
    pod["terminationGracePeriodSeconds"] = json!(300);
    let hold = ["sh", "-c", "while [ -e /volume/app/hold ]; do sleep 1; done"];
    pod["containers"][1]["lifecycle"] = json!({"preStop": {"exec": {"command": hold}}});
    let born = site.create(&manifest).await;
    let written = write_for_a_while(&site).await;

    let away = [leader(&born), with_role(&born, "voter")[0]];
    let on_both =
        async |script| futures::future::join_all(away.map(|pod| site.at_sidecar(pod, script))).await;
    on_both("touch /volume/app/hold; kill -STOP $pid").await;
    site.status_where("the quorum is lost", |status| status.phase == "QuorumLost").await;
    site.runbook("recover").await;
    let load = Load::start(&site).await;

    on_both("kill -CONT $pid").await;
    for pod in away {
        let fenced = async || site.metric(pod, r#"frappe_condition{type="Fenced"}"#).await == 1.0;
        until(&format!("{pod} is back, and fenced"), fenced).await;
        until(&format!("no client is sent to {pod}"), async || !is_ready(&site.pod(pod).await)).await;
    }
    load.goes_on().await;
    on_both("rm /volume/app/hold").await;
    let recovered = site.settled_without(&away).await;
    assert_whole(&recovered, &born);
    load.finish().await.assert_flawless();
    assert_all_hold(&site, &recovered, &written).await;
}

#[tokio::test]
async fn backup_and_restore_work_while_every_app_crashes_and_only_for_those_whom_rbac_allows() {
    let site = Site::new("crash-loop").await;
    // While the file is there, the app is killed whenever it starts.
    let mut manifest = with_tools(kv(json!({})));
    let containers = &mut manifest["spec"]["template"]["spec"]["containers"];
    containers[1]["command"] = json!([
        "sh",
        "-c",
        r#"trap exit TERM; while sleep 0.2; do [ ! -e /volume/app/crash ] ||
            kill -KILL $(ps -o pid,args | awk '$3 == "example-kv" { print $1 }') 2>/dev/null; done"#,
    ]);
    let born = site.create(&manifest).await;
    let on_all = async |script| {
        futures::future::try_join_all(names(&born).into_iter().map(|pod| site.shell(pod, script)))
            .await
            .unwrap();
    };
    site.redis("kv-0", "SET release good").await;
    site.export("POSITION", &site.metric("kv-0", "frappe_committed_position").await.to_string());
    site.redis("kv-0", "SET release bad").await;
    on_all("touch /volume/app/crash").await;
    until("every app is crash-looping", async || {
        let pods = site.pods().await;
        pods.values().all(|pod| !is_ready(pod))
            && site.lives().await.values().all(|(_, restarts)| *restarts > 0)
    })
    .await;

    site.runbook("roles").await;
    site.kubectl("create role viewer --verb=get --resource=rg").await;
    for role in ["viewer", "frappe-backup", "frappe-restore"] {
        site.kubectl(&format!("create rolebinding {role} --role={role} --user={role}")).await;
    }
    let refusal = site.try_frappe("backup kv.frappe", Some("viewer")).await.unwrap_err();
    assert!(
        refusal.to_lowercase().contains("forbidden") && !site.dir().join("kv.frappe").exists(),
        "{refusal}"
    );
    site.runbook_as("backup", Some("frappe-backup")).await;
    let refusal = site.try_frappe("restore kv.frappe --yes", Some("frappe-backup")).await.unwrap_err();
    assert!(refusal.contains("forbidden"), "{refusal}");
    assert_eq!(site.status_where("there is a status", |_| true).await.epoch, born.epoch);

    site.runbook_as("restore", Some("frappe-restore")).await;
    assert!(!site.pods().await.values().all(is_ready));
    on_all("rm /volume/app/crash").await;
    let restored = site.ready().await;
    assert_whole(&restored, &born);
    assert_all_hold(&site, &restored, &("release".into(), "good".into())).await;
}
