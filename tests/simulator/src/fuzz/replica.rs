//! Runs a group whose messages are changed on their way, field by field, and stay well encoded.
//!
//! A member that lies can break any promise, so no checker watches this group. What must hold is that no
//! member panics, that a refused message changes nothing durable, and that every volume opens again.
//! The group has a small driver of its own, with the shipped core and store on simulated disks.

use std::{collections::BTreeSet, sync::Arc};

use frappe_core::{
    Bootstrap, Command, Envelope, LATEST_LEVEL, MemberId, Micros, Output, Piece, Received, Recon, Replica,
};
use frappe_store::{Contents, HistoryStore, Keep, Recovered, Volume, Wal};

use super::{
    Choices,
    fields::{self, Donors},
};
use crate::{SimDisk, TIMEOUT, Tuning};

/// A member's id is its index plus 1. The first three vote at first.
const MEMBERS: usize = 4;
const MAX_STEPS: usize = 400;

/// What became of the changed messages of one run.
#[derive(Default)]
pub struct Outcome {
    pub taken: u64,
    /// The reasons for which a replica refused one that the parser had let through.
    pub refusals: BTreeSet<String>,
}

struct Process {
    replica: Replica,
    wal: Wal,
    history_store: Arc<HistoryStore>,
    incarnation: u64,
}

struct Sent {
    from: MemberId,
    to: MemberId,
    envelope: Envelope,
}

#[derive(Default)]
struct Group {
    now: Micros,
    disks: [SimDisk; MEMBERS],
    processes: Vec<Process>,
    starts: u64,
    under_way: Vec<Sent>,
    cut_off: BTreeSet<MemberId>,
    donors: Donors,
    outcome: Outcome,
}

/// `bytes` make every choice of the run, which ends when they do.
pub fn replica(bytes: &[u8]) -> Outcome {
    let choices = &mut Choices(bytes);
    let mut group = Group::default();
    for m in 0..MEMBERS {
        let process = group.start(m);
        group.processes.push(process);
    }
    for m in 1..MEMBERS {
        group.processes[0].replica.connected(id(m));
        group.processes[m].replica.connected(id(m % (MEMBERS - 1) + 1));
    }
    // Lies soon ruin a group. So they begin late in some runs, and are rare in some.
    let honest_steps = choices.below(100);
    let one_lie_in = [3, 10, 40][choices.below(3)];
    for step in 0..MAX_STEPS {
        if choices.is_spent() {
            break;
        }
        group.act(choices);
        (0..MEMBERS).for_each(|m| group.take_turn(m));
        for sent in std::mem::take(&mut group.under_way) {
            let lies = step >= honest_steps && choices.below(one_lie_in) == 1;
            group.deliver(sent, lies, choices);
        }
    }
    (0..MEMBERS).for_each(|m| drop(group.start(m)));
    group.outcome
}

fn id(m: usize) -> MemberId {
    MemberId(m as u64 + 1)
}

impl Group {
    fn start(&mut self, m: usize) -> Process {
        self.starts += 1;
        let incarnation = 100 + self.starts;
        let tuning = Tuning::default();
        let mut volume = Volume::open(Arc::new(self.disks[m].clone()), tuning.store, "", "", id(m)).unwrap();
        let bootstrap = Bootstrap {
            epoch: 1,
            voters: vec![MemberId(1), MemberId(2), MemberId(3)],
            leader: MemberId(1),
            leader_incarnation: 101,
            heir_of: 0,
        };
        let contents = match volume.recover(incarnation).unwrap() {
            Contents::Blank => volume.join(&bootstrap, false, Vec::new(), incarnation).unwrap(),
            other => other,
        };
        let Recovered { boot, wal, history_store } = match contents {
            Contents::Member(recovered) => *recovered,
            Contents::Damaged(why) => panic!("a peer's message has damaged a volume: {why}"),
            Contents::Blank | Contents::Fenced(_) => unreachable!("the member has joined the only epoch"),
        };
        let mut replica = Replica::new(boot, tuning.replica, self.now);
        replica.want_speculation(true);
        Process { replica, wal, history_store, incarnation }
    }

    /// Does one thing that a client, the operator or the network might do.
    fn act(&mut self, choices: &mut Choices) {
        self.now += TIMEOUT / 10;
        self.processes.iter_mut().for_each(|process| process.replica.set_time(self.now, self.now));
        let m = choices.below(MEMBERS);
        let Process { replica, history_store, .. } = &mut self.processes[m];
        match choices.below(32) {
            0..=13 => {
                let payload = vec![7; [8, 700][choices.below(2)]].into();
                replica.propose(Command { payload, ..Command::default() });
            }
            14 | 15 => drop(replica.read()),
            16..=18 => self.reconfigure(m, choices),
            19 => drop(self.cut_off.insert(id(m))),
            20 | 21 => self.cut_off.clear(),
            22 => self.processes[m] = self.start(m),
            23..=26 => {
                // The store refuses a snapshot of what is not synced yet, and then there is none.
                if let Ok(mut upload) = history_store.upload(replica.state().trunk_state.cursor) {
                    upload.append(&[1; 600]).and_then(|()| upload.finish()).unwrap();
                    history_store.clip(Keep::Nothing, self.now).unwrap();
                }
            }
            _ => {}
        }
    }

    /// Asks every member for a cohort that `leader` leads. All but the present leader refuse.
    fn reconfigure(&mut self, leader: usize, choices: &mut Choices) {
        let voters: Vec<_> = (0..MEMBERS).filter(|&m| m == leader || choices.below(3) > 0).map(id).collect();
        let leader_incarnation = self.processes[leader].incarnation;
        for Process { replica, .. } in &mut self.processes {
            let _refusal = replica.reconfigure(Recon {
                branch: replica.newest_branch().id,
                voters: voters.clone(),
                leader: id(leader),
                leader_incarnation,
                retire: Vec::new(),
                level: Some(LATEST_LEVEL),
            });
        }
    }

    fn take_turn(&mut self, m: usize) {
        let Process { replica, wal, history_store, .. } = &mut self.processes[m];
        let outputs = replica.flush();
        if let Some(mut batch) = replica.take_write() {
            wal.write(&mut batch).unwrap();
            replica.synced();
        }
        for output in outputs {
            match output {
                Output::Send { to, envelope, .. } => self.under_way.push(Sent { from: id(m), to, envelope }),
                Output::Serve(request) => replica.served(
                    request,
                    history_store.serve(request, self.now).unwrap_or(Piece::Entries(Vec::new())),
                ),
                Output::Receive(intake) => {
                    replica.received(history_store.receive(&intake).unwrap_or(Received::Partial(None)))
                }
                _ => {}
            }
        }
    }

    fn deliver(&mut self, Sent { from, to, envelope }: Sent, lies: bool, choices: &mut Choices) {
        let Some(m) = (0..MEMBERS).find(|&m| id(m) == to) else { return };
        if self.cut_off.contains(&from) || self.cut_off.contains(&to) {
            return;
        }
        if lies && let Some(changed) = self.change(&envelope, choices) {
            let replica = &mut self.processes[m].replica;
            let before = replica.state().clone();
            let is_single = changed.messages().count() == 1;
            match replica.receive(from, changed) {
                Ok(()) => self.outcome.taken += 1,
                Err(why) => {
                    assert!(!is_single || *replica.state() == before, "a message was recorded, though {why}");
                    self.outcome.refusals.insert(why.to_string());
                }
            }
        }
        // The true envelope may follow the lie. Once a lie has been taken, it too may be refused.
        if !lies || choices.below(2) == 0 {
            let _refusal = self.processes[m].replica.receive(from, envelope);
        }
    }

    /// One message of the envelope with a few fields changed, unless the parser refuses the result.
    fn change(&mut self, envelope: &Envelope, choices: &mut Choices) -> Option<Envelope> {
        let parse = |envelope: &Envelope| fields::parse(&envelope.to_bytes()).expect("it was just encoded");
        self.donors.collect(&parse(envelope), &mut Vec::new());
        let messages: Vec<_> = envelope.messages().collect();
        let picked = choices.pick(&messages).copied();
        let mut single = envelope.clone();
        single.retain(|message| Some(message) == picked);
        let mut outer = parse(&single);
        for _ in 0..=choices.below(3) {
            let inner = fields::messages_of(&mut outer).next().filter(|_| choices.below(8) > 0);
            match inner {
                Some((mut path, message)) => fields::mutate(message, &mut path, &self.donors, choices),
                None => fields::mutate(&mut outer, &mut Vec::new(), &self.donors, choices),
            }
        }
        Envelope::from_bytes(fields::encode(&outer).into()).ok()
    }
}
