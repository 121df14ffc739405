//! Each fault is begun, held for a while and undone. Each leaves a good copy of every byte, so none may lose
//! a write.

use std::time::Duration;

use fastrand::Rng;
use tokio::time::sleep;

use super::{clocks, damage};
use crate::{Group, Member};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Fault {
    Kill,
    KillEveryone,
    KillApp,
    Stop,
    Freeze,
    Partition,
    /// Long enough for the others to elect, which dooms the RECONs that it takes meanwhile.
    IsolateLeader,
    /// Single directions between random pairs.
    CutLinks,
    /// In the older log and the snapshots of any number of members but all.
    FlipBits,
    StepClock,
    StepEveryClock,
}

/// What has come of the faults that may find nothing to do.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub flipped_bits: u64,
    /// As the members' metrics tell them.
    pub repairs: u64,
    /// Half of the steps are forwards and half backwards. The metrics have shown each.
    pub steps_of_one_clock: u64,
    pub steps_of_every_clock: u64,
}

use Fault::*;

/// Every kind in a random order, again and again, so that even a short run meets most.
pub(super) fn schedule(mut random: Rng) -> impl Iterator<Item = Fault> {
    let round = move || {
        let mut faults = [
            Kill,
            KillEveryone,
            KillApp,
            Stop,
            Freeze,
            Partition,
            IsolateLeader,
            IsolateLeader,
            CutLinks,
            FlipBits,
            StepClock,
            StepEveryClock,
        ];
        random.shuffle(&mut faults);
        faults
    };
    std::iter::repeat_with(round).flatten()
}

impl Fault {
    pub fn name(self) -> &'static str {
        match self {
            Kill => "kill -9",
            KillEveryone => "kill -9 of everyone",
            KillApp => "kill -9 of an app",
            Stop => "SIGTERM",
            Freeze => "SIGSTOP",
            Partition => "partition",
            IsolateLeader => "isolated leader",
            CutLinks => "one-way cuts",
            FlipBits => "flipped bits",
            StepClock => "a wrong clock",
            StepEveryClock => "wrong clocks everywhere",
        }
    }

    /// Members before `first_mortal` are not restarted.
    pub async fn strike(self, group: &mut Group, random: &mut Rng, first_mortal: usize, counts: &mut Counts) {
        let mut order: Vec<_> = (0..group.members.len()).collect();
        random.shuffle(&mut order);
        let (some, others) = order.split_at(random.usize(1..=order.len().div_ceil(2)));
        let victims = if self == KillEveryone { &order } else { some };
        let mortal = || victims.iter().copied().filter(|&index| index >= first_mortal);
        group.members.iter_mut().for_each(Member::assert_no_exit);

        match self {
            Kill | KillEveryone => mortal().for_each(|index| group[index].kill()),
            Stop => {
                for index in mortal() {
                    group[index].stop().await;
                }
            }
            KillApp => {}
            Freeze => {
                for &index in victims {
                    group[index].freeze().await;
                }
            }
            Partition => group.network.partition(some, others),
            IsolateLeader => {
                // It keeps one companion, with whom it can order speculatively.
                let side = [group.leader().await, order[0]];
                let rest: Vec<_> = order.iter().copied().filter(|index| !side.contains(index)).collect();
                group.network.partition(&side, &rest);
                sleep(Duration::from_millis(700)).await;
            }
            CutLinks => {
                for _ in 0..order.len() * 2 {
                    group.network.cut(random.usize(..order.len()), random.usize(..order.len()));
                }
            }
            // A member alone has the only copy.
            FlipBits if order.len() == 1 => return,
            // These hold and undo themselves.
            FlipBits => {
                let victims = &order[1..=random.usize(1..order.len())];
                let (flipped_bits, repairs) = damage::flip_bits(group, order[0], victims, random).await;
                counts.flipped_bits += flipped_bits;
                counts.repairs += repairs;
                return;
            }
            StepClock => {
                counts.steps_of_one_clock += clocks::step_both_ways(group, &order[..1], random).await;
                return;
            }
            StepEveryClock => {
                counts.steps_of_every_clock += clocks::step_both_ways(group, &order, random).await;
                return;
            }
        }
        if matches!(self, KillApp | KillEveryone) {
            mortal().for_each(|index| group[index].kv = None);
        }
        sleep(Duration::from_millis(random.u64(50..1200))).await;

        group.network.heal();
        for member in &mut group.members {
            if member.sidecar.is_none() {
                member.start().await;
            }
            member.thaw();
            if member.kv.is_none() {
                member.spawn_kv(&[]);
            }
        }
        sleep(Duration::from_millis(random.u64(..600))).await;
    }
}
