//! Asks the API server whether it would admit a pod, so that no member is stopped for one that it would refuse.

use frappe_driver::{HostError, HostResult};
use k8s_openapi::api::core::v1::{Container, Pod, PodSpec};

use super::{Host, writes::failed};
use crate::resource::units;

/// A quota is checked after all else, so a pod that is refused with these words is otherwise fine.
const OVER_QUOTA: &str = "exceeded quota: ";
/// A new quota refuses every pod until its use has been counted.
const QUOTA_NOT_COUNTED: &str = "status unknown for quota";

fn refusal(message: &str) -> String {
    format!("Kubernetes refuses the pod: {message}")
}

impl Host<'_> {
    async fn dry_run(&self) -> kube::Result<()> {
        let name = self.group.part(self.state.next_ordinal);
        match self.writer.dry_run(&self.group.pod(&name, "", &self.state.sidecar_image)).await {
            // The name is checked after admission.
            Err(kube::Error::Api(status)) if status.is_already_exists() => Ok(()),
            result => result,
        }
    }

    /// Asks whether pods of this spec are admitted at all. A policy may relent, and a missing ServiceAccount may be
    /// created, so a rejection is worth asking again.
    pub async fn dry_run_pod(&mut self) -> HostResult {
        let is_quota = |message: &str| message.contains(OVER_QUOTA) || message.contains(QUOTA_NOT_COUNTED);
        match self.dry_run().await {
            Err(kube::Error::Api(status))
                if matches!(status.code, 400 | 403 | 422) && !is_quota(&status.message) =>
            {
                self.rejection = Some(refusal(&status.message));
            }
            // The API server did not check the pod, so an earlier rejection stands.
            Err(kube::Error::Api(status)) if matches!(status.code, 401 | 429 | 500..) => {}
            // A quota's refusal is for the real attempt to report.
            Ok(()) | Err(kube::Error::Api(_)) => self.rejection = None,
            Err(error) => return Err(failed(error)),
        }
        Ok(())
    }

    pub(super) fn check_accepted(&self) -> HostResult {
        self.rejection.clone().map_or(Ok(()), |rejection| Err(HostError::Failed(rejection)))
    }

    /// Fails unless a new pod would be admitted once this one is gone. It asks anew, because a policy or a webhook
    /// may have changed since the spec did.
    pub(super) async fn check_successor(&self, name: &str) -> HostResult {
        let message = match self.dry_run().await {
            Ok(()) => return Ok(()),
            Err(kube::Error::Api(status)) => status.message,
            Err(error) => return Err(failed(error)),
        };
        if message.contains(OVER_QUOTA) {
            // The cache keeps no pod's resources.
            let old =
                self.writer.api::<Pod>().get_opt(name).await.map_err(failed)?.ok_or(HostError::Stale)?;
            if fits_without(&old.spec.unwrap_or_default(), &message) == Some(true) {
                return Ok(());
            }
        }
        Err(HostError::Failed(refusal(&message)))
    }
}

/// Reads `exceeded quota: NAME, requested: pods=1,limits.cpu=2, used: …, limited: …`, and says whether the quota
/// would have room without the `old` pod.
fn fits_without(old: &PodSpec, message: &str) -> Option<bool> {
    let (requested, rest) = message.split_once(", requested: ")?.1.split_once(", used: ")?;
    let (used, limited) = rest.split_once(", limited: ")?;
    let amount = |list: &str, resource: &str| {
        units::amount(list.trim().split(',').find_map(|pair| pair.strip_prefix(resource)?.strip_prefix('='))?)
    };
    for pair in requested.split(',') {
        let resource = pair.split_once('=')?.0;
        let needed = amount(used, resource)? - usage(old, resource) + amount(requested, resource)?;
        // Thousandths of a core are not exact as floats.
        if needed > amount(limited, resource)? + 1e-6 {
            return Some(false);
        }
    }
    Some(true)
}

/// What a quota counts for the pod's running containers. A larger init container is left out, which errs towards
/// keeping the pod.
fn usage(pod: &PodSpec, resource: &str) -> f64 {
    if matches!(resource, "pods" | "count/pods") {
        return 1.0;
    }
    let of_container = |container: &Container| {
        let resources = container.resources.as_ref()?;
        let quantity = match resource.strip_prefix("limits.") {
            Some(name) => resources.limits.as_ref()?.get(name),
            None => resources.requests.as_ref()?.get(resource.trim_start_matches("requests.")),
        };
        units::amount(&quantity?.0)
    };
    let sidecars =
        pod.init_containers.iter().flatten().filter(|container| container.restart_policy.is_some());
    pod.containers.iter().chain(sidecars).filter_map(of_container).sum()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_full_quota_admits_a_successor_only_if_it_is_no_larger_than_the_room_that_is_freed() {
        let resources = json!({"requests": {"cpu": "100m"}, "limits": {"memory": "1Gi"}});
        let old = json!({
            "containers": [{"name": "app", "resources": resources}],
            "initContainers": [{"name": "frappe", "restartPolicy": "Always", "resources": resources}],
        });
        let old = serde_json::from_value(old).unwrap();
        let fits = |requested: &str, used: &str, limited: &str| {
            let quota =
                format!("exceeded quota: q, requested: {requested}, used: {used}, limited: {limited}");
            fits_without(&old, &format!("pods \"kv-3\" is forbidden: {quota}"))
        };
        assert_eq!(fits("pods=1", "pods=3", "pods=3"), Some(true));
        assert_eq!(fits("pods=1", "pods=3", "pods=2"), Some(false));
        assert_eq!(fits("requests.cpu=200m", "requests.cpu=600m", "requests.cpu=600m"), Some(true));
        assert_eq!(fits("cpu=201m", "cpu=600m", "cpu=600m"), Some(false));
        let full = "limits.memory=6Gi,pods=3";
        assert_eq!(fits("limits.memory=2Gi,pods=1", full, full), Some(true));
        assert_eq!(fits("limits.memory=3Gi,pods=1", full, full), Some(false));
        assert_eq!(fits_without(&old, "exceeded quota: in other words"), None);
    }
}
