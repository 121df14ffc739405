//! The person on call in a random run: takes backups, restores them, and recovers a lost quorum,
//! rightly or too hastily. Each command may be interrupted.

use frappe_core::{Micros, Position};
use frappe_planner::{Phase, PreparedRestore};
use frappe_store::backup::Reader;

use crate::{Cluster, TIMEOUT, checker::Rare, epochs::Backup, member::name, operators::Operators};

/// How long the quorum is awaited once the faults have ended, and how long a command waits.
const PATIENCE: Micros = 20 * TIMEOUT;

#[derive(Default)]
pub struct Rescuer {
    backup: Option<Backup>,
    /// When the group last had a quorum, or a command last began.
    since: Micros,
    /// It has begun a command, or volumes were destroyed. Otherwise the group must heal by itself.
    pub needed: bool,
}

impl Rescuer {
    pub fn has_backup(&self) -> bool {
        self.backup.is_some()
    }

    pub fn back_up(&mut self, cluster: &mut Cluster, m: usize) {
        if let Some(through) = cluster.holding(m).map(|holding| holding.committed) {
            self.backup = cluster.export(m, through, |_| {}).or(self.backup.take());
        }
    }

    pub fn restore(&mut self, cluster: &mut Cluster, operators: &mut Operators) {
        let Some(backup) = self.backup.take() else { return };
        let mut reader = Reader::default();
        let head =
            reader.check(&backup.bytes).and_then(|()| reader.finish()).expect("backup: it is refused").head;
        let until =
            cluster.rng.bool().then(|| Position(cluster.rng.u64(head.snapshot_position.0..=head.position.0)));
        self.offer(cluster, operators, &backup, until, false);
        self.backup = Some(backup);
    }

    /// False if no member that answers has a history.
    pub fn recover(&mut self, cluster: &mut Cluster, operators: &mut Operators) -> bool {
        let (everyone, speculative): (Vec<_>, _) = ((0..cluster.members.len()).collect(), cluster.rng.bool());
        let backup = cluster.salvage(&everyone, speculative);
        backup.map(|backup| self.offer(cluster, operators, &backup, None, true)).is_some()
    }

    pub fn interrupt(&mut self, cluster: &mut Cluster) {
        cluster.members.iter_mut().for_each(|member| member.offer = None);
    }

    /// In the calm, it acts only when waiting has not helped.
    pub fn watch(&mut self, cluster: &mut Cluster, operators: &mut Operators) {
        if !self.needed || !matches!(operators.phase, Phase::QuorumLost | Phase::Forming) {
            self.since = cluster.now;
        } else if cluster.now > self.since + PATIENCE && !self.recover(cluster, operators) {
            self.restore(cluster, operators);
        }
    }

    fn offer(
        &mut self,
        cluster: &mut Cluster,
        operators: &mut Operators,
        backup: &Backup,
        until: Option<Position>,
        only_without_quorum: bool,
    ) {
        self.interrupt(cluster);
        (self.needed, self.since) = (true, cluster.now);
        let mut voters = operators.sound_members(cluster);
        cluster.rng.shuffle(&mut voters);
        voters.truncate(3);
        if voters.is_empty() {
            return operators.spec.begin_epoch = Some(operators.epoch() + 1);
        }
        let bootstrap = cluster.conceive(&voters, backup, until);
        let given_up = (0..cluster.members.len()).filter(|_| cluster.rng.u8(..4) > 0).map(name).collect();
        let offer = PreparedRestore {
            given_up,
            bootstrap: bootstrap.clone(),
            replaces: operators.epoch(),
            only_without_quorum,
        };
        for m in voters {
            match cluster.stage(m, &bootstrap, &backup.bytes, until) {
                Ok(_) => cluster.members[m].offer = Some(offer.clone()),
                Err(frappe_store::Error::Full) => return,
                Err(frappe_store::Error::Io(_)) => {
                    cluster.checker.note(Rare::DiedWhileStaging);
                    return cluster.cut_power(m);
                }
                Err(error) => panic!("restore: a sound backup was refused: {error}"),
            }
        }
        operators.spec.begin_epoch = Some(bootstrap.epoch);
    }
}
