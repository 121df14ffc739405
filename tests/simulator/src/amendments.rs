//! Skips and repairs as the command line asks for them, and what they must do to the apps' states.
//!
//! The history itself never changes. So a simulated state is a point of it, together with a [`Lineage`] that says
//! how the state was made. This file owns the checker's list of amendments, and judges lineages by it.

use std::collections::HashMap;

use frappe_core::{Amendment, Cursor, Position};
use frappe_member::AmendError;

use crate::{Cluster, app::Asked, cluster::tell, member::Process};

/// A lineage has a bit for each position that may be skipped.
pub const LAST_SKIPPABLE: Position = Position(127);

/// What a state has that its point of history does not tell. A snapshot ends with it, unless it is the default.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Lineage {
    /// The commands that the state was made without.
    omitted: u128,
    /// If not 0, the app has gone wrong in a way of its own.
    pub flaw: u8,
}

impl Lineage {
    pub fn omit(&mut self, position: Position) {
        self.omitted |= 1 << position.0;
    }

    pub fn omits(self, position: Position) -> bool {
        position <= LAST_SKIPPABLE && self.omitted >> position.0 & 1 == 1
    }

    pub fn to_bytes(self) -> Vec<u8> {
        let bytes = self.omitted.to_le_bytes().into_iter().chain([self.flaw]);
        bytes.filter(|_| self != Self::default()).collect()
    }

    pub fn from_bytes(bytes: &[u8]) -> Self {
        match bytes.split_first_chunk() {
            None if bytes.is_empty() => Self::default(),
            Some((omitted, &[flaw])) => Self { omitted: u128::from_le_bytes(*omitted), flaw },
            _ => panic!("durability: a snapshot does not end as it was saved"),
        }
    }
}

#[derive(Default)]
pub struct AmendmentWatch {
    /// Each with its own position, in the order of the log.
    committed: Vec<(Position, Amendment)>,
    /// The app version that each entry was ever given with.
    versions: HashMap<Cursor, u64>,
}

impl AmendmentWatch {
    pub fn on_committed(&mut self, at: Position, amendment: Amendment) {
        self.committed.push((at, amendment));
    }

    pub fn is_skipped(&self, position: Position) -> bool {
        self.committed.iter().any(|(_, amendment)| amendment.skip == position)
    }

    pub fn has_repair(&self) -> bool {
        self.committed.iter().any(|(_, amendment)| amendment.skip == Position::ZERO)
    }

    /// The lineage of a state at this position that has been made properly.
    pub fn lineage_at(&self, position: Position) -> Lineage {
        let mut lineage = Lineage::default();
        let skips = self.committed.iter().filter(|(at, amendment)| *at <= position && amendment.skip.0 > 0);
        skips.for_each(|(_, amendment)| lineage.omit(amendment.skip));
        lineage
    }

    /// A state that has passed a skip lacks that command, unless a repair has overruled the skip.
    pub fn check(&self, position: Position, lineage: Lineage) {
        let since_repair = self.committed.iter().rev().take_while(|(_, amendment)| amendment.skip.0 > 0);
        for (at, Amendment { skip, .. }) in since_repair.filter(|(at, _)| *at <= position) {
            assert!(
                lineage.omits(*skip),
                "skips: a state has passed the skip at {at}, and holds position {skip}"
            );
        }
    }

    pub fn on_version(&mut self, cursor: Cursor, version: u64) {
        let known = *self.versions.entry(cursor).or_insert(version);
        assert_eq!(known, version, "versions: the entry at {cursor:?} was given with two of them");
    }
}

impl Cluster {
    /// What `frappe skip` asks of one member.
    pub(crate) fn skip(&mut self, m: usize, position: Position) -> Option<Result<(), AmendError>> {
        let outcome = self.amend(m, |process| process.member.skip(position, process.app.proposed));
        tell!(self, m, "is asked to skip position {position}: {outcome:?}");
        outcome
    }

    /// What `frappe repair --from` asks of that member.
    pub(crate) fn repair_from(&mut self, m: usize) -> Option<Result<(), AmendError>> {
        let outcome = self.amend(m, |process| process.member.repair_others(process.app.proposed));
        tell!(self, m, "is asked to repair the others: {outcome:?}");
        outcome
    }

    fn amend(
        &mut self,
        m: usize,
        propose: impl FnOnce(&mut Process) -> Result<(), AmendError>,
    ) -> Option<Result<(), AmendError>> {
        self.act(m, |process| {
            propose(process)?;
            process.app.proposals.push_back((process.app.proposed, Asked::Service));
            process.app.proposed += 1;
            Ok(())
        })
    }

    /// Faults may take the only member that could build a sound state. Its user would then repair from another.
    pub(crate) fn repair_if_no_state_is_left(&mut self) {
        let running = || (0..self.members.len()).filter_map(|m| Some((m, self.members[m].process()?)));
        let first = running()
            .next()
            .filter(|_| running().all(|(_, process)| process.member.awaited_state().is_some()));
        if let Some((m, _)) = first {
            self.repair_from(m);
        }
    }
}
