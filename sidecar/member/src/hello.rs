//! The hello that both ends of a link exchange, and the rules for whom a member links with.
//!
//! A hello is also how a member learns that a later epoch has fenced it. This file only compares two
//! hellos; the member acts on the result.

use frappe_core::{
    Level, MemberId,
    mutants::{Mutant, broken},
};

/// The names that a member goes by. Its id comes from its volume.
#[derive(Clone, Debug, Default)]
pub struct Identity {
    pub group: String,
    pub name: String,
    /// Where others reach its peer port.
    pub address: String,
}

#[derive(Clone, Debug)]
pub struct Hello {
    pub identity: Identity,
    pub id: MemberId,
    pub epoch: u64,
    /// The group's first epoch. It tells a successor from a stranger that has the same group name.
    pub first_epoch: u64,
    /// The feature level in force at the sender.
    pub level: Level,
    /// The highest feature level that the sender's release supports.
    pub supported_level: Level,
    /// The sender has passed its own epoch check and hears a quorum, so its epoch is still in use.
    pub confirms_epoch: bool,
}

/// Why a member does not link with the sender of a hello.
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("{message}")]
pub struct Refusal {
    message: String,
    /// Set if the sender is in a later epoch of this same group.
    pub(crate) fenced_by: Option<u64>,
}

impl Hello {
    /// Accepts only another member of this group and epoch, at a feature level that both can run.
    pub(crate) fn accepts(&self, theirs: &Hello) -> Result<(), Refusal> {
        let (me, name) = (&self.identity.name, &theirs.identity.name);
        let mut fenced_by = None;
        let message = if theirs.supported_level < self.level {
            format!(
                "{name} supports feature levels up to {}, and the group is at level {}: run a newer sidecar on {name}",
                theirs.supported_level, self.level
            )
        } else if theirs.level > self.supported_level {
            format!(
                "{name} is at feature level {}, and {me} supports levels up to {}: run a newer sidecar on {me}",
                theirs.level, self.supported_level
            )
        } else if theirs.identity.group != self.identity.group {
            format!(
                "{name} is in the group {:?}, and {me} is in {:?}",
                theirs.identity.group, self.identity.group
            )
        } else if theirs.epoch != self.epoch {
            fenced_by = self.is_superseded_by(theirs).then_some(theirs.epoch);
            format!("{name} is in epoch {}, and {me} is in epoch {}", theirs.epoch, self.epoch)
        } else if [MemberId::NONE, self.id].contains(&theirs.id) {
            format!("{name} has no id of its own")
        } else {
            return Ok(());
        };
        Err(Refusal { message, fenced_by })
    }

    fn is_superseded_by(&self, theirs: &Hello) -> bool {
        if broken(Mutant::LaterEpochIgnored) {
            return false;
        }
        if broken(Mutant::StrangerFences) {
            return theirs.epoch > self.epoch;
        }
        theirs.epoch > self.epoch && theirs.first_epoch == self.first_epoch
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hello(name: &str, id: MemberId) -> Hello {
        let identity = Identity { group: "store".into(), name: name.into(), address: String::new() };
        Hello { identity, id, epoch: 7, first_epoch: 3, level: 2, supported_level: 2, confirms_epoch: false }
    }

    fn refusal_of(theirs: Hello) -> Refusal {
        hello("store-0", MemberId(10)).accepts(&theirs).unwrap_err()
    }

    #[test]
    fn another_member_of_the_group_and_epoch_is_accepted() {
        assert_eq!(hello("store-0", MemberId(10)).accepts(&hello("store-1", MemberId(11))), Ok(()));
        for id in [0, 10] {
            assert_eq!(
                refusal_of(hello("store-1", MemberId(id))).to_string(),
                "store-1 has no id of its own"
            );
        }
    }

    #[test]
    fn only_a_later_epoch_of_the_same_group_fences() {
        let peer = hello("store-1", MemberId(11));
        assert_eq!(refusal_of(Hello { epoch: 8, ..peer.clone() }).fenced_by, Some(8));
        assert_eq!(refusal_of(Hello { epoch: 6, ..peer.clone() }).fenced_by, None);
        assert_eq!(refusal_of(Hello { epoch: 8, first_epoch: 8, ..peer.clone() }).fenced_by, None);
        let identity = Identity { group: "other".into(), ..peer.identity.clone() };
        assert_eq!(refusal_of(Hello { epoch: 8, identity, ..peer }).fenced_by, None);
    }

    #[test]
    fn the_member_that_needs_a_newer_sidecar_is_named() {
        let older = Hello { level: 1, supported_level: 1, ..hello("store-1", MemberId(11)) };
        assert!(refusal_of(older).to_string().ends_with("run a newer sidecar on store-1"));
        let newer = Hello { level: 3, supported_level: 3, ..hello("store-1", MemberId(11)) };
        assert!(refusal_of(newer).to_string().ends_with("run a newer sidecar on store-0"));
    }
}
