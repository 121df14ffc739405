//! The health check for Argo CD, run by a Lua of the version that Argo CD has.

use std::fs;

use frappe_kubernetes_tests::cluster::{command, output, repository};
use serde_json::Value;

/// `conditions` are those that are true.
async fn health(kind: &str, observed_generation: i64, phase: &str, conditions: &[&str]) -> String {
    let patch = fs::read_to_string(repository().join("examples/argocd-health.yaml")).unwrap();
    let patch: Value = serde_saphyr::from_str(&patch).unwrap();
    let check = patch["data"][format!("resource.customizations.health.frappe.dev_{kind}")].as_str().unwrap();
    let condition = |kind: &&str| format!("{{type = '{kind}', status = 'True'}},");
    let conditions: String = conditions.iter().map(condition).collect();
    let status = format!(
        "observedGeneration = {observed_generation}, phase = '{phase}', conditions = {{{conditions}}}"
    );
    let script = format!(
        "obj = {{metadata = {{generation = 2}}, status = {{{status}}}}}\nio.write((function()\n{check}end)().status)"
    );
    output(command("lua").arg("-"), &script).await.unwrap()
}

#[tokio::test]
async fn argo_cd_is_told_of_a_failure_only_if_the_group_needs_help_or_serves_nobody() {
    for (generation, phase, conditions, expected) in [
        (-1, "", &[][..], "Progressing"),
        (1, "Ready", &["Ready"], "Progressing"),
        (2, "Ready", &["Ready", "BackupFailed"], "Healthy"),
        (2, "Updating", &["Available", "Reconciling"], "Progressing"),
        (2, "Ready", &["Ready", "RolloutPaused"], "Suspended"),
        (2, "Stopped", &["Ready"], "Suspended"),
        (2, "Updating", &["Available", "Stalled"], "Degraded"),
        (2, "QuorumLost", &["Reconciling"], "Degraded"),
        (2, "Degraded", &["NoAppServing"], "Degraded"),
    ] {
        assert_eq!(
            health("ReplicationGroup", generation, phase, conditions).await,
            expected,
            "{phase} {conditions:?}"
        );
    }
}

#[tokio::test]
async fn argo_cd_waits_for_a_restore_and_takes_one_that_is_out_of_date_for_healthy() {
    for (phase, expected) in [
        ("", "Progressing"),
        ("Beginning", "Progressing"),
        ("Succeeded", "Healthy"),
        ("Skipped", "Healthy"),
        ("Failed", "Degraded"),
    ] {
        assert_eq!(health("Restore", 2, phase, &[]).await, expected, "{phase}");
    }
}
