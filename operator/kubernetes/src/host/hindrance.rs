//! Why a member's pod has not started, in the words of its own events or its claim's. Neither status says so.

use k8s_openapi::{
    api::core::v1::Event,
    jiff::{SignedDuration, Timestamp},
};
use kube::ResourceExt;

use super::{
    Host,
    members::{Handle, is_pending},
};
use crate::objects::{SIDECAR, SQLITE_SERVER};

/// Most pods start sooner, and then their events are never read.
const ASK_AFTER: SignedDuration = SignedDuration::from_secs(5);

/// What a claim says while it waits for its pod, whose own reason is then the better one.
const WAITS_FOR_POD: [&str; 2] = ["WaitForFirstConsumer", "WaitForPodScheduled"];

#[derive(Clone, Debug, PartialEq)]
pub struct Hindrance {
    pub words: String,
    /// Provisioning has been tried, and has failed.
    pub claim_failed: bool,
}

fn is_warning(event: &Event) -> bool {
    event.type_.as_deref() == Some("Warning")
}

fn time(event: &Event) -> Option<Timestamp> {
    event.last_timestamp.as_ref().map(|time| time.0).or(event.event_time.as_ref().map(|time| time.0))
}

fn reason(event: &Event) -> &str {
    event.reason.as_deref().unwrap_or_default()
}

fn quote(event: &Event) -> String {
    format!("{}: {}", reason(event), event.message.as_deref().unwrap_or_default().trim())
}

/// A provisioner alternates between saying that it tries and why it failed, so any warning counts for more.
fn of_claim(events: &[Event]) -> Option<Hindrance> {
    let telling = events.iter().filter(|event| !WAITS_FOR_POD.contains(&reason(event)));
    let event = telling.max_by_key(|event| (is_warning(event), time(event)))?;
    Some(Hindrance {
        words: format!("its claim has no volume: {}", quote(event)),
        claim_failed: is_warning(event),
    })
}

/// The probes of our containers fail for as long as a member catches up, which its note says in better words.
fn is_own_probe(event: &Event) -> bool {
    let is_of = |name| event.involved_object.field_path == Some(format!("spec.initContainers{{{name}}}"));
    reason(event) == "Unhealthy" && (is_of(SIDECAR) || is_of(SQLITE_SERVER))
}

/// A warning is over once the pod has got any further. The scheduler's are in the pod's status.
fn of_pod(events: &[Event]) -> Option<Hindrance> {
    let telling = events.iter().filter(|event| reason(event) != "FailedScheduling" && !is_own_probe(event));
    let latest = telling.max_by_key(|event| (time(event).map(Timestamp::as_second), is_warning(event)))?;
    is_warning(latest).then(|| Hindrance { words: quote(latest), claim_failed: false })
}

impl Host<'_> {
    pub(super) async fn hindrance(&self, handle: &Handle) -> Option<Hindrance> {
        let pod = handle.live_pod().filter(|pod| is_pending(pod))?;
        if Timestamp::now().duration_since(pod.creation_timestamp()?.0) < ASK_AFTER {
            return None;
        }
        let claim = handle.live_claim()?;
        if claim.spec.as_ref()?.volume_name.is_none()
            && let Some(hindrance) = of_claim(&self.reads.events(self.writer, &claim.uid()?).await)
        {
            return Some(hindrance);
        }
        of_pod(&self.reads.events(self.writer, &pod.uid()?).await)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// Oldest first. A reason that begins with Failed, or ends with it, is a warning's.
    fn events(reasons: &[&str]) -> Vec<Event> {
        let event = |(second, reason): (usize, &&str)| {
            let kind = if reason.contains("Failed") { "Warning" } else { "Normal" };
            let at = format!("2026-01-01T00:00:0{second}Z");
            let event = json!({"type": kind, "reason": reason, "message": "why", "lastTimestamp": at});
            serde_json::from_value(event).unwrap()
        };
        reasons.iter().enumerate().map(event).collect()
    }

    #[test]
    fn a_claim_is_quoted_unless_it_only_waits_for_its_pod() {
        assert_eq!(of_claim(&events(&["WaitForFirstConsumer"])), None);
        assert!(!of_claim(&events(&["ExternalProvisioning"])).unwrap().claim_failed);
        let failed = of_claim(&events(&["ProvisioningFailed", "ExternalProvisioning"])).unwrap();
        assert_eq!(
            (&*failed.words, failed.claim_failed),
            ("its claim has no volume: ProvisioningFailed: why", true)
        );
    }

    #[test]
    fn a_pod_is_quoted_only_while_its_warning_is_the_last_word() {
        let words = |reasons| of_pod(&events(reasons)).map(|hindrance| hindrance.words);
        assert_eq!(words(&["Scheduled", "FailedAttachVolume"]).unwrap(), "FailedAttachVolume: why");
        assert_eq!(words(&["FailedMount", "Pulling"]), None);
        assert_eq!(words(&["FailedScheduling"]), None);
    }

    #[test]
    fn a_failed_probe_is_quoted_only_if_it_is_the_users() {
        let is_quoted = |container: &str| {
            let object = json!({"fieldPath": format!("spec.initContainers{{{container}}}")});
            let event = json!({"type": "Warning", "reason": "Unhealthy", "involvedObject": object});
            of_pod(&[serde_json::from_value(event).unwrap()]).is_some()
        };
        assert_eq!(["frappe", "frappe-sqlite", "proxy"].map(is_quoted), [false, false, true]);
    }
}
