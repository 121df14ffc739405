//! A group of one for this crate's unit tests. Groups with faults are tested in the simulator.

use std::sync::{Arc, Mutex};

use frappe_core::{Boot, Bootstrap, Command, Durable, MemberId, Position, Slot, SnapshotInfo};

use crate::{Config, EarlyAnswers, Effect, Identity, Member, Start, StoreIndex};

pub const EPOCH: u64 = 7;

/// A store that has a snapshot if the test gives it one.
#[derive(Default)]
pub struct FakeStore(pub Mutex<Option<SnapshotInfo>>);

impl StoreIndex for FakeStore {
    fn newest_snapshot(&self) -> Option<SnapshotInfo> {
        *self.0.lock().unwrap()
    }

    fn log_bytes(&self) -> u64 {
        0
    }

    fn log_bytes_since_snapshot(&self) -> u64 {
        0
    }

    fn first_segment_from(&self, _: Slot) -> Option<(Position, Slot)> {
        None
    }

    fn damage(&self) -> Option<String> {
        None
    }
}

/// A member that leads its own group, and has committed so many commands, one at a time.
pub fn sole_member(commands: usize, config: Config, store: Arc<FakeStore>) -> Member<()> {
    let bootstrap = Bootstrap {
        epoch: EPOCH,
        voters: vec![MemberId(1)],
        leader: MemberId(1),
        leader_incarnation: 1,
        heir_of: 0,
    };
    let state = Durable::new(bootstrap, Vec::new());
    let boot = Boot {
        member: MemberId(1),
        incarnation: 1,
        state,
        write_number: 0,
        since_checkpoint: 0,
        partial: None,
    };
    let start = Start { identity: Identity::default(), boot, store, introduced: true };
    let mut member = Member::new(start, config, 0);
    come_to_rest(&mut member);
    for _ in 0..commands {
        member.propose([Command::default()], EarlyAnswers::None, ()).unwrap();
        come_to_rest(&mut member);
    }
    member
}

/// Takes turns, with a disk that syncs at once, until there is nothing more to write.
pub fn come_to_rest(member: &mut Member<()>) {
    loop {
        let mut wrote = false;
        member.turn(|effect| wrote |= matches!(effect, Effect::Write(_)));
        if !wrote {
            return;
        }
        member.synced();
    }
}
