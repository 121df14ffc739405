//! A Restore's phase as conditions, in the shapes that Kubernetes tools understand.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};

use crate::resource::{RestorePhase, RestoreStatus, now};

/// `reason` says why it has failed. Any other phase is its own reason.
pub fn set_phase(status: &mut RestoreStatus, phase: RestorePhase, reason: Option<&str>, message: String) {
    let reason = reason.map_or_else(|| format!("{phase:?}"), String::from);
    // Flux goes by the last two. There is no `Ready`, because it would wait for that for ever after `Skipped`.
    let conditions = [
        ("Succeeded", phase == RestorePhase::Succeeded),
        ("Finished", phase.is_final()),
        ("Reconciling", !phase.is_final()),
        ("Stalled", phase == RestorePhase::Failed),
    ];
    let conditions = conditions.map(|(kind, holds)| {
        let value = if holds { "True" } else { "False" };
        let unchanged = status.conditions.iter().find(|old| old.type_ == kind && old.status == value);
        Condition {
            type_: kind.into(),
            status: value.into(),
            reason: reason.clone(),
            message: message.clone(),
            observed_generation: Some(status.observed_generation),
            last_transition_time: unchanged
                .map_or_else(|| Time(now()), |old| old.last_transition_time.clone()),
        }
    });
    (status.phase, status.message, status.conditions) = (phase, message, conditions.into());
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_deploy_waits_for_a_restore_and_fails_only_if_the_restore_does() {
        let mut status = RestoreStatus::default();
        for (phase, expected) in [
            (RestorePhase::Pending, &["Reconciling"][..]),
            (RestorePhase::Beginning, &["Reconciling"]),
            (RestorePhase::Succeeded, &["Succeeded", "Finished"]),
            (RestorePhase::Failed, &["Finished", "Stalled"]),
            (RestorePhase::Skipped, &["Finished"]),
        ] {
            set_phase(&mut status, phase, None, String::new());
            let holding = status.conditions.iter().filter(|condition| condition.status == "True");
            assert_eq!(holding.map(|condition| &condition.type_).collect::<Vec<_>>(), expected);
        }
    }
}
