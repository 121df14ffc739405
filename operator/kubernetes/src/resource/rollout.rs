//! `spec.rollout`.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Rollout {
    /// How long each updated member must have been ready before the next one restarts.
    pub min_ready_seconds: i32,
    /// No further member is restarted. A pod that is created for any other reason gets the new template.
    pub paused: bool,
    /// The rollout pauses once this many members are updated. Raise or remove it to go on.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub canary: Option<i32>,
    /// Never restart a voter without a spare member to hold its vote, however long the cluster has no room.
    pub require_spare: bool,
    /// While sidecar.image is unset, take the operator's image whenever that changes. The operator upgrades
    /// only a few groups at a time.
    pub follow_operator: bool,
}

impl Rollout {
    pub(crate) fn for_planner(&self) -> Result<frappe_planner::Rollout, String> {
        let seconds =
            u64::try_from(self.min_ready_seconds).map_err(|_| "spec.rollout.minReadySeconds is negative")?;
        let canary = self.canary.map(usize::try_from).transpose();
        Ok(frappe_planner::Rollout {
            min_ready: Duration::from_secs(seconds),
            paused: self.paused,
            canary: canary.map_err(|_| "spec.rollout.canary is negative")?,
            require_spare: self.require_spare,
        })
    }
}
