//! The phase: one word for the state of a whole group. Its names are released, so they never change.

use serde::{
    Deserialize, Serialize,
    de::{IntoDeserializer, value},
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Phase {
    /// The group, or its new epoch, has not been ready yet.
    #[default]
    Forming,
    /// The group is as the spec asks.
    Ready,
    Scaling,
    Replacing,
    /// Members are being restarted, or votes moved.
    Updating,
    /// A member is down or behind, or the group has a problem that is more than a warning.
    Degraded,
    /// No majority of the voters is in touch. Nothing commits, and nothing is deleted.
    QuorumLost,
    Stopping,
    Stopped,
    /// The status is stale. This phase is never stored: a reader puts it in place of the stored one.
    Unknown,
}

impl Phase {
    /// The phase as JSON spells it.
    pub fn name(self) -> String {
        format!("{self:?}")
    }

    /// Returns `None` for a name that this release does not know.
    pub fn from_name(name: &str) -> Option<Self> {
        Self::deserialize(IntoDeserializer::<value::Error>::into_deserializer(name)).ok()
    }

    /// Whether the operator has nothing left to do.
    pub fn is_settled(self) -> bool {
        matches!(self, Self::Ready | Self::Stopped)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_released_name_is_read_and_written_back() {
        for name in "Forming Ready Scaling Replacing Updating Degraded QuorumLost Stopping Stopped".split(' ')
        {
            assert_eq!(Phase::from_name(name).unwrap().name(), name);
        }
        assert_eq!(Phase::from_name(""), None);
        assert_eq!(Phase::from_name("Hibernating"), None);
    }
}
