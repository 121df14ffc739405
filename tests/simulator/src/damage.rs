//! Damage to a simulated volume that leaves every promise intact, and the chores that repair it.

use frappe_core::{PatchRequest, Position};
use frappe_member::Chore;
use frappe_store::{ChoreResult, Error};

use crate::{Cluster, Rare, checker::Op, cluster::tell};

impl Cluster {
    pub(crate) fn run_chore(&mut self, m: usize, chore: Chore) {
        if let Chore::Repair { patch: Some(patch), .. } = &chore {
            self.checker.note(if patch.entries.is_empty() {
                Rare::SnapshotPatched
            } else {
                Rare::EntriesPatched
            });
        }
        let Some(result) = self.members[m].process().map(|process| process.history_store.run(chore)) else {
            return;
        };
        match result.error() {
            Some(error @ Error::Refused(_)) => panic!("repair: {error}"),
            Some(error) => tell!(self, m, "fails at a chore: {error}"),
            None => {}
        }
        self.act(m, |process| process.member.chore_done(result));
    }

    /// The names of the member's snapshots, and of all its segments but the last.
    pub(crate) fn closed_files(&self, m: usize) -> Vec<String> {
        let names = || self.members[m].disk.files().into_keys().filter(|name| !name.ends_with(".draft"));
        let mut closed: Vec<_> = names().filter(|name| name.starts_with("log-")).collect();
        closed.pop();
        closed.extend(names().filter(|name| name.starts_with("snapshot-")));
        closed
    }

    pub(crate) fn flip_bit(&mut self, m: usize, file: &str, offset: usize) {
        tell!(self, m, "FAULT: a bit flips at byte {offset} of {file}");
        self.members[m].harmed = true;
        self.members[m].disk.flip_bit(file, offset);
    }

    /// Damages every copy of the command on the member's volume.
    pub(crate) fn damage_command(&mut self, m: usize, op: Op) {
        let payload = self.checker.payload(op);
        let mut is_found = false;
        for (name, bytes) in self.members[m].disk.files() {
            for (offset, _) in
                bytes.windows(payload.len()).enumerate().filter(|(_, found)| **found == payload)
            {
                self.flip_bit(m, &name, offset);
                is_found = true;
            }
        }
        assert!(is_found, "the schedule: command {op} is not on the volume");
    }

    /// Flips a bit in a file that holds no vote, if the member runs and has one.
    pub(crate) fn damage_at_random(&mut self, m: usize) {
        if self.members[m].process().is_none() || self.members[m].had_backlog {
            return;
        }
        let files = self.closed_files(m);
        let Some(name) = self.rng.choice(files) else { return };
        let offset = self.rng.usize(..self.members[m].disk.files()[&name].len());
        self.flip_bit(m, &name, offset);
    }

    pub(crate) fn is_damaged(&self, m: usize) -> bool {
        self.members[m].process().is_some_and(|process| process.member.history_damage().is_some())
    }

    /// Random damage may hit every copy of a byte. Then only an app can help, by saving a later state.
    pub(crate) fn let_apps_repair(&mut self) {
        for m in 0..self.members.len() {
            if self.is_damaged(m) {
                let applied = self.members[m].process().map(|process| process.app.committed.cursor.position);
                self.snapshot(m, applied.unwrap_or(Position::ZERO));
                self.propose_sized(m, 700);
            }
        }
    }

    /// Whether the members that lag wait for an entry that is damaged on every member that has committed it.
    /// If no command follows that entry, no app can save a state that covers it, so nothing can repair it.
    pub(crate) fn is_beyond_repair(&self) -> bool {
        let processes = || self.members.iter().filter_map(|member| member.process());
        let trunks = || processes().map(|process| &process.replica().state().trunk_state);
        let Some(shortest) = trunks().min_by_key(|trunk| trunk.slot) else { return false };
        let mut ahead = processes()
            .filter(|process| process.replica().state().trunk_state.slot > shortest.slot)
            .peekable();
        let request = PatchRequest { after: shortest.slot, partial: None };
        ahead.peek().is_some()
            && trunks().all(|trunk| trunk.cursor.position == shortest.cursor.position)
            && ahead.all(|process| {
                let read =
                    process.history_store.run(Chore::ReadPatch { peer: process.replica().member(), request });
                process.member.history_damage().is_some()
                    && matches!(read, ChoreResult::ReadPatch { patch, .. } if patch.is_empty())
            })
    }
}
