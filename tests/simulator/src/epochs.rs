//! Backups, restores and recoveries: what the command line and the sidecars do between them.
//!
//! Epochs may overlap, as when a recovery leaves a quorum behind. So each has a checker of its own,
//! which begins with the history that it should have inherited.

use frappe_core::{Bootstrap, Cursor, Holding, Position};
use frappe_member::Lifecycle;
use frappe_store::{HistoryStore, Until};

use crate::{
    Checker, Cluster,
    cluster::tell,
    member::{Life, name},
};

pub struct Backup {
    pub bytes: Vec<u8>,
    /// Its trunk is what the bytes should hold.
    pub expected: Checker,
}

impl Cluster {
    /// Runs `work` with the checker of another epoch, if there is one.
    pub(crate) fn in_epoch<T>(&mut self, epoch: u64, work: impl FnOnce(&mut Self) -> T) -> T {
        let before = self.checker.epoch;
        self.enter_epoch(epoch);
        let result = work(self);
        self.enter_epoch(before);
        result
    }

    pub(crate) fn enter_epoch(&mut self, epoch: u64) {
        if epoch != self.checker.epoch
            && let Some(mut other) = self.other_epochs.remove(&epoch)
        {
            other.reached = std::mem::take(&mut self.checker.reached);
            let before = std::mem::replace(&mut self.checker, other);
            self.other_epochs.insert(before.epoch, before);
        }
    }

    fn history(&self, m: usize) -> Option<std::sync::Arc<HistoryStore>> {
        let member = Some(&self.members[m]).filter(|member| member.frozen_until <= self.now)?;
        match &member.life {
            Life::Running { state: Lifecycle::Active { running, .. }, .. } => {
                Some(running.history_store.clone())
            }
            Life::Running { state: Lifecycle::Fenced { .. }, volume } => {
                volume.salvage(member.incarnation).ok()
            }
            _ => None,
        }
    }

    pub fn holding(&self, m: usize) -> Option<Holding> {
        self.history(m)?.synced_state().ok()?.holding(self.members[m].id)
    }

    /// `between` runs after each piece.
    pub fn export(
        &mut self,
        m: usize,
        through: Cursor,
        mut between: impl FnMut(&mut Self),
    ) -> Option<Backup> {
        let history_store = self.history(m)?;
        let state = history_store.synced_state().ok()?;
        let end = history_store
            .snapshot()
            .map_or(Position::ZERO, |snapshot| snapshot.info.cursor.position)
            .max(through.position);
        let (mut export, mut bytes) =
            (history_store.export("simulated", self.now, through).ok()?, Vec::new());
        while let Some(piece) = export.next_piece().ok()? {
            bytes.extend(piece);
            between(self);
        }
        let expected = self.in_epoch(state.bootstrap.epoch, |cluster| cluster.checker.through(&state, end));
        tell!(self, m, "is backed up through position {end}");
        Some(Backup { bytes, expected })
    }

    /// The best history among `survivors`. It must have all that any of them knows to be committed.
    pub fn salvage(&mut self, survivors: &[usize], speculative: bool) -> Option<Backup> {
        let (holders, holdings): (Vec<_>, Vec<_>) =
            survivors.iter().filter_map(|&m| Some((m, self.holding(m)?))).unzip();
        let best = Holding::best(&holdings.iter().collect::<Vec<_>>(), speculative)?;
        let backup = self.export(holders[best], holdings[best].end(speculative), |_| {})?;
        for (holding, &m) in holdings.iter().zip(&holders) {
            let (kept, known) = (&backup.expected, holding.committed);
            let has = known.position <= kept.committed() && kept.point(known.position).cursor == known;
            assert!(has || holding.epoch < kept.epoch, "recovery: what {} had committed is dropped", name(m));
        }
        Some(backup)
    }

    /// A new epoch's bootstrap, and its checker.
    pub fn conceive(&mut self, voters: &[usize], backup: &Backup, until: Option<Position>) -> Bootstrap {
        let leader = &self.members[voters[0]];
        let bootstrap = Bootstrap {
            epoch: self.other_epochs.keys().copied().fold(self.checker.epoch, u64::max) + 1,
            voters: voters.iter().map(|&m| self.members[m].id).collect(),
            leader: leader.id,
            leader_incarnation: leader.incarnation,
            heir_of: crate::member::EPOCH,
        };
        self.other_epochs.insert(bootstrap.epoch, backup.expected.heir(&bootstrap, until));
        bootstrap
    }

    /// What the call `Stage` does. Returns the last position that was kept.
    pub fn stage(
        &mut self,
        m: usize,
        bootstrap: &Bootstrap,
        bytes: &[u8],
        until: Option<Position>,
    ) -> frappe_store::Result<Position> {
        let (piece_bytes, incarnation) = (self.rng.usize(1..2000), self.members[m].incarnation);
        let volume = self.members[m].volume().ok_or(frappe_store::Error::Refused("it is down".into()))?;
        let staged = volume
            .import(bootstrap.clone(), Until { position: until, time: None }, incarnation)
            .and_then(|mut import| {
                bytes.chunks(piece_bytes).try_for_each(|piece| import.feed(piece))?;
                volume.stage(import)
            });
        if staged.is_err() && volume.staged().is_none() {
            let _ = volume.unstage();
        }
        tell!(self, m, "stages epoch {}: {staged:?}", bootstrap.epoch);
        if let Ok(position) = staged {
            let expected = self.in_epoch(bootstrap.epoch, |cluster| cluster.checker.inherited);
            assert_eq!(position, expected, "restore: the history ends elsewhere than asked");
        }
        staged
    }

    /// All the steps of a restore, by hand. Nobody is introduced but `voters`.
    pub fn restore(&mut self, voters: &[usize], backup: &Backup, until: Option<Position>) -> Bootstrap {
        let bootstrap = self.conceive(voters, backup, until);
        for &m in voters {
            self.stage(m, &bootstrap, &backup.bytes, until).expect("restore: a sound backup was refused");
        }
        self.enter_epoch(bootstrap.epoch);
        voters.iter().for_each(|&m| self.introduce(m, &bootstrap));
        bootstrap
    }
}
