//! The words that scripted schedules are written in.

use frappe_core::{
    Bootstrap, BranchId, BranchReport, Envelope, LATEST_LEVEL, Log, Message, Micros, Position, Recon,
    ReconError, Replica, Slot,
};

use crate::{Cluster, TIMEOUT, Tuning, checker::Op, cluster::tell, member::name, network::Network};

impl Cluster {
    /// Starts `members`, of which the first `voters` vote and the very first leads.
    pub fn found(&mut self, members: usize, voters: usize) {
        for _ in 0..members {
            let m = self.add();
            self.start(m);
        }
        let ids = self.members[..voters].iter().map(|member| member.id).collect();
        let (leader, leader_incarnation) = (self.members[0].id, self.members[0].incarnation);
        let bootstrap =
            Bootstrap { epoch: crate::member::EPOCH, voters: ids, leader, leader_incarnation, heir_of: 0 };
        (0..members).for_each(|m| self.introduce(m, &bootstrap));
    }

    /// A group at rest on a perfect network, in which nobody stands for election until told to.
    pub fn scripted(members: usize, voters: usize) -> Self {
        Self::scripted_with(Tuning::default(), members, voters)
    }

    pub fn scripted_with(tuning: Tuning, members: usize, voters: usize) -> Self {
        let mut cluster = Self::new(0, tuning);
        cluster.story = cfg!(test);
        cluster.found(members, voters);
        cluster.settle();
        cluster.allow(|_, _, _| true);
        cluster
    }

    /// Lets through only these messages, and no probes.
    pub fn allow(&mut self, mut filter: impl FnMut(usize, usize, &Message) -> bool + 'static) {
        self.network.filter = Some(Box::new(move |from, to, message| {
            !matches!(message, Message::PreVote(_)) && filter(from, to, message)
        }));
    }

    pub fn separate(&mut self, one: &[usize], other: &[usize]) {
        self.network.separate(one, other);
    }

    pub fn reconnect(&mut self) {
        self.network.cuts.clear();
    }

    pub fn hang_disk(&mut self, m: usize, hung: bool) {
        self.members[m].disk_hung_until = if hung { Micros::MAX } else { 0 };
    }

    #[track_caller]
    pub fn until(&mut self, what: &str, holds: impl Fn(&Self) -> bool) {
        let deadline = self.now + 100 * TIMEOUT;
        while !holds(self) {
            assert!(self.now < deadline, "progress: it never happened that {what}{}", self.describe());
            self.run_for(250);
        }
    }

    /// Ends every fault, waits until all is at rest, and reads every volume back.
    pub fn settle(&mut self) {
        self.network = Network { tape: self.network.tape.take(), ..Network::default() };
        for m in 0..self.members.len() {
            self.hang_disk(m, false);
            self.start(m);
        }
        self.until("the group settled", |cluster| {
            (0..cluster.members.len()).all(|m| cluster.unrest(m).is_none())
        });
        if !self.check_volumes() {
            self.settle();
        }
    }

    /// Lets this member's probes through until it has won the branch.
    pub fn elect(&mut self, m: usize, branch: BranchId) {
        let round = self.log(m, branch).promised.round;
        let usual = std::rc::Rc::new(std::cell::RefCell::new(self.network.filter.take()));
        let during = usual.clone();
        self.network.filter = Some(Box::new(move |from, to, message| match message {
            Message::PreVote(_) => from == m,
            _ => during.borrow_mut().as_mut().is_none_or(|filter| filter(from, to, message)),
        }));
        self.until("it was elected", |cluster| {
            cluster.leads(m, branch) && cluster.log(m, branch).promised.round > round
        });
        self.network.filter = usual.take();
    }

    pub fn replica(&self, m: usize) -> &Replica {
        self.members[m].process().expect("the member runs").replica()
    }

    pub fn knows(&self, m: usize, branch: BranchId) -> bool {
        self.replica(m).state().logs.contains_key(&branch)
    }

    #[track_caller]
    pub fn log(&self, m: usize, branch: BranchId) -> &Log {
        self.replica(m).state().logs.get(&branch).expect("live branches: one was dropped too early")
    }

    pub fn leads(&self, m: usize, branch: BranchId) -> bool {
        self.replica(m)
            .branches()
            .iter()
            .any(|view| view.log.spec.id == branch && view.leader == Some(self.members[m].id))
    }

    pub fn trunk_branch(&self, m: usize) -> BranchId {
        self.replica(m).state().trunk_state.branch.id
    }

    pub fn trunk_slot(&self, m: usize) -> Slot {
        self.replica(m).state().trunk_state.slot
    }

    /// How many commands are on the member's trunk.
    pub fn position(&self, m: usize) -> Position {
        self.replica(m).state().trunk_state.cursor.position
    }

    pub fn propose(&mut self, m: usize) -> Op {
        self.propose_sized(m, 8).expect("the member runs")
    }

    /// Proposes a command, and waits until that member has it committed.
    pub fn commit(&mut self, m: usize, bytes: usize) -> Op {
        let op = self.propose_sized(m, bytes).expect("the member runs");
        self.until("the command committed", |cluster| cluster.replica(m).waiting_bytes() == 0);
        op
    }

    #[track_caller]
    pub fn position_of(&self, op: Op) -> Position {
        self.checker.delivered(op).expect("progress: a command was never committed").position
    }

    /// Whether the member's app sees the command as speculative.
    pub fn speculates(&self, m: usize, op: Op) -> bool {
        self.members[m]
            .process()
            .is_some_and(|process| process.app.speculative.iter().any(|point| point.op == op))
    }

    pub fn reads_waiting(&self, m: usize) -> usize {
        self.members[m].process().map_or(0, |process| process.app.reads.len())
    }

    /// A request to end the newest branch that `via` knows. The first of `voters` is to lead.
    pub fn recon(&self, via: usize, voters: &[usize]) -> Recon {
        let leader = &self.members[voters[0]];
        Recon {
            branch: self.replica(via).newest_branch().id,
            voters: voters.iter().map(|&voter| self.members[voter].id).collect(),
            leader: leader.id,
            leader_incarnation: leader.incarnation,
            retire: Vec::new(),
            level: None,
        }
    }

    /// What the operator's `Reconfigure` does.
    pub fn request(&mut self, via: usize, recon: Recon) -> Result<BranchId, ReconError> {
        let voters: Vec<_> = recon.voters.iter().filter_map(|&id| self.index_of(id)).collect();
        let contacts: Vec<_> = voters.iter().filter_map(|&voter| self.contact(voter)).collect();
        let outcome = self.act(via, |process| process.member.reconfigure(recon, contacts));
        let names = || voters.iter().map(|&voter| name(voter)).collect::<Vec<_>>();
        tell!(self, via, "is asked for the voters {:?}: {outcome:x?}", names());
        outcome.unwrap_or(Err(ReconError::NotLeader))
    }

    #[track_caller]
    pub fn reconfigure(&mut self, via: usize, voters: &[usize]) -> BranchId {
        self.request(via, self.recon(via, voters)).expect("progress: a sound RECON was refused")
    }

    /// Raises the feature level of a group at rest, which `via` leads, and keeps the voters.
    pub fn raise_level(&mut self, via: usize) {
        let voters = self.replica(via).newest_branch().voters.clone();
        let recon = Recon { voters, level: Some(LATEST_LEVEL), ..self.recon(via, &[via]) };
        self.request(via, recon).expect("progress: the level could not be raised");
        self.settle();
        self.allow(|_, _, _| true);
    }

    /// Proposes `bytes_per_second` at one member for a while, in commands of 700 bytes, as far as the
    /// member has room for them. Returns how many bytes were committed meanwhile.
    pub fn write_for(&mut self, m: usize, bytes_per_second: u64, span: Micros) -> u64 {
        const BYTES: u64 = 700;
        let (before, end) = (self.checker.committed(), self.now + span);
        while self.now < end {
            if self.replica(m).waiting_bytes() < 2 * self.tuning.replica.unchosen_bytes {
                self.propose_sized(m, BYTES as usize);
            }
            self.run_for(BYTES * 1_000_000 / bytes_per_second);
        }
        (self.checker.committed() - before) * BYTES
    }

    /// What the member reports of the newest branch that it knows.
    pub fn report(&self, m: usize) -> BranchReport {
        self.replica(m).branch_reports().pop().expect("the trunk's branch is always live")
    }

    /// Begins to keep every envelope that is sent.
    pub fn record(&mut self) {
        self.network.tape = Some(Vec::new());
    }

    /// The kept messages to a member that `wanted` picks, each with its sender. There must be some.
    pub fn recorded(&self, to: usize, wanted: impl Fn(&Message) -> bool) -> Vec<(usize, Envelope)> {
        let sent = self.network.tape.iter().flatten().filter(|(_, receiver, _)| *receiver == to);
        let mut picked: Vec<_> = sent.map(|(from, _, envelope)| (*from, envelope.clone())).collect();
        picked.iter_mut().for_each(|(_, envelope)| envelope.retain(&wanted));
        picked.retain(|(_, envelope)| envelope.messages().next().is_some());
        assert!(!picked.is_empty(), "the schedule: no such message was sent");
        picked
    }

    pub fn replay(&mut self, to: usize, envelopes: &[(usize, Envelope)]) {
        for (from, envelope) in envelopes {
            self.deliver(*from, self.members[*from].id, to, envelope.clone());
        }
    }
}
