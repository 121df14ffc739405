//! How a checkpoint stores the whole durable state. These encodings are part of the volume's format.
//!
//! This file owns the encoding of a [`Durable`], and checks one that is read back. It holds no state.

use std::collections::BTreeMap;

use bytes::Bytes;
use prost::Message;

use crate::{
    Ballot, Bootstrap, BranchSpec, Contact, Durable, Entry, FIRST_LEVEL, Level, Log, Malformed, Slot,
    TrunkState, entry::MAX_COUNT, require,
};

#[derive(Message)]
struct Stored {
    #[prost(message, required, tag = "1")]
    bootstrap: Bootstrap,
    #[prost(message, required, tag = "2")]
    trunk_state: TrunkState,
    #[prost(message, repeated, tag = "3")]
    logs: Vec<StoredLog>,
    #[prost(message, repeated, tag = "4")]
    contacts: Vec<Contact>,
    #[prost(bool, tag = "5")]
    retired: bool,
    /// It is unset at the first level, so that the first release reads such a checkpoint.
    #[prost(uint32, optional, tag = "6")]
    level: Option<Level>,
}

#[derive(Message)]
struct StoredLog {
    #[prost(message, required, tag = "1")]
    spec: BranchSpec,
    #[prost(message, required, tag = "2")]
    promised: Ballot,
    #[prost(message, required, tag = "3")]
    accepted: Ballot,
    /// The entries after the trunk, the root or the backlog, whichever is last.
    #[prost(message, repeated, tag = "4")]
    entries: Vec<Entry>,
    /// The last entry of the backlog, if there is one. The backlog itself is in earlier segments.
    #[prost(message, optional, tag = "5")]
    backlog_end: Option<BacklogEnd>,
}

#[derive(Message)]
#[prost(prost_path = "crate::wire")]
struct BacklogEnd {
    #[prost(message, required, tag = "1")]
    slot: Slot,
    #[prost(message, required, tag = "2")]
    ballot: Ballot,
}

impl StoredLog {
    fn new(log: Log, trunk_slot: Slot) -> Self {
        let has_backlog = log.base > log.spec.root.max(trunk_slot);
        Self {
            backlog_end: has_backlog.then_some(BacklogEnd { slot: log.base, ballot: log.base_ballot }),
            spec: log.spec,
            promised: log.promised,
            accepted: log.accepted,
            entries: log.entries.into(),
        }
    }

    fn into_log(self, trunk: &TrunkState) -> Result<Log, Malformed> {
        self.spec.validate()?;
        let mut log = Log::new(self.spec);
        log.promised = self.promised;
        log.accepted = self.accepted;
        if log.spec.id == trunk.branch.id {
            log.rebase(trunk.slot, trunk.ballot);
        } else {
            require(log.spec.root > trunk.slot, "a checkpoint holds a finished branch")?;
        }
        if let Some(BacklogEnd { slot, ballot }) = self.backlog_end {
            require((log.base + 1..Slot(MAX_COUNT)).contains(&slot), "a backlog ends before it begins")?;
            log.rebase(slot, ballot);
        }
        for entry in self.entries {
            entry.validate(log.end() + 1)?;
            log.push(entry);
        }
        Ok(log)
    }
}

impl Durable {
    pub fn encode(self) -> Vec<u8> {
        let Self { bootstrap, trunk_state, logs, contacts, retired, level } = self;
        let logs = logs.into_values().map(|log| StoredLog::new(log, trunk_state.slot)).collect();
        let level = (level > FIRST_LEVEL).then_some(level);
        Stored { bootstrap, trunk_state, logs, contacts, retired, level }.encode_to_vec()
    }

    pub fn decode(bytes: Bytes) -> Result<Self, Malformed> {
        let Stored { bootstrap, trunk_state, logs: stored, contacts, retired, level } =
            Stored::decode(bytes)?;
        require(
            trunk_state.slot.0.max(trunk_state.cursor.position.0) < MAX_COUNT,
            "a checkpoint's slot is out of range",
        )?;
        let mut logs = BTreeMap::new();
        for log in stored {
            logs.insert(log.spec.id, log.into_log(&trunk_state)?);
        }
        require(logs.contains_key(&trunk_state.branch.id), "a checkpoint lacks the trunk's branch")?;
        Ok(Self { bootstrap, trunk_state, logs, contacts, retired, level: level.unwrap_or(FIRST_LEVEL) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        Change, Chosen, Record,
        durable::{Accept, Spill},
        samples::{ballot, child, empty_state, no_op, recon},
    };

    #[test]
    fn a_checkpoint_keeps_a_sealed_log_and_the_end_of_its_childs_backlog() {
        let mut state = empty_state();
        let next = child(&state.trunk_state.branch, Slot(2), 1);
        let accept =
            |branch, keep, entries| Change::Accept(Accept { branch, ballot: ballot(1), keep, entries });
        let changes = [
            accept(next.parent, Slot::ZERO, vec![no_op(1), recon(&next)]),
            Change::Advance(1),
            accept(next.id, Slot(2), vec![no_op(1); 3]),
            Change::Spill(Spill { branch: next.id, through: Slot(4) }),
        ];
        for change in changes {
            state.apply(&Record { change: Some(change) }, &mut Chosen::default()).unwrap();
        }
        assert_eq!(state.backlogs().count(), 1);
        assert_eq!(Durable::decode(state.clone().encode().into()), Ok(state));
    }

    #[test]
    fn a_checkpoint_without_the_trunks_log_is_refused() {
        let state = Durable { logs: BTreeMap::new(), ..empty_state() };
        assert!(Durable::decode(state.encode().into()).is_err());
    }
}
