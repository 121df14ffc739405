//! What a member proposes itself: its attachments' commands, sessions and leases, and ticks.
//!
//! This file takes those proposals, and routes their verdicts to the table of attached apps and to the timers.

use frappe_core::{
    Command, SERVICE_LEVEL, Tick, Ticket, Verdict,
    mutants::{Mutant, broken},
};

use super::Member;
use crate::{
    attached::{Asker, AttachedApps, AttachmentId, Heard, Purpose},
    attachment::messages::Ending,
    effect::Effect,
    proposals::{EarlyAnswers, Waiting},
};

impl<C> Member<C> {
    pub(crate) fn attached(&self) -> &AttachedApps {
        &self.attached
    }

    pub(crate) fn attached_mut(&mut self) -> &mut AttachedApps {
        &mut self.attached
    }

    pub(crate) fn attach(&mut self, client: &[u8], storage: &str) -> Result<(), Ending> {
        // An earlier stream of the client must learn that it is over.
        self.subscribers_have_news = true;
        self.attached.add(client, storage)
    }

    /// The caller has checked that the disks take writes.
    pub(crate) fn propose_for(
        &mut self,
        id: AttachmentId,
        purpose: Purpose,
        commands: impl IntoIterator<Item = Command>,
    ) {
        self.propose_as(Asker::Attachment(id, purpose), commands);
    }

    pub(super) fn propose_as(&mut self, caller: Asker, commands: impl IntoIterator<Item = Command>) {
        let early = match caller {
            Asker::Attachment(_, Purpose::Open { early: true, .. }) => EarlyAnswers::Successes,
            _ => EarlyAnswers::None,
        };
        let mut tickets = commands.into_iter().map(|command| self.replica.propose(command));
        if let Some(first) = tickets.next() {
            let tickets = first..first + 1 + tickets.count() as u64;
            self.own_proposals.push(Waiting { tickets, early, since: self.now, caller });
            self.has_own_proposals_to_send = true;
        }
    }

    /// Whether an attachment has proposed something since the last turn.
    pub fn has_own_proposals_to_send(&self) -> bool {
        self.has_own_proposals_to_send
    }

    /// Whether proposals of this attachment still wait in the replica. They do so even after it has ended.
    pub fn awaits_verdicts_for(&self, id: AttachmentId) -> bool {
        self.own_proposals
            .callers()
            .any(|asker| matches!(asker, Asker::Attachment(asked_by, _) if *asked_by == id))
    }

    /// Whether a proposal would go to a leader whose branch is the trunk's, and so would not be speculative.
    pub(crate) fn commits_at_once(&self) -> bool {
        self.replica.leader().is_some()
            && self.replica.newest_branch().id == self.replica.state().trunk_state.branch.id
    }

    pub(super) fn share_out_own(
        &mut self,
        first: Ticket,
        verdicts: &[Verdict],
        speculative: bool,
        effect: &mut impl FnMut(Effect<'_, C>),
    ) {
        for (asker, answers) in self.own_proposals.share_out(first, verdicts, speculative) {
            match *asker {
                Asker::Timers => self.timers.note_verdict(),
                Asker::Versions => self.versions.awaits_verdict &= speculative,
                Asker::Attachment(id, purpose) => {
                    self.attached.leave_verdicts(id, Heard { purpose, verdicts: answers.iter().collect() });
                    self.subscribers_have_news = true;
                }
            }
        }
        let end = first + verdicts.len() as u64;
        while !speculative && let Some(settled) = self.own_proposals.pop_settled(end) {
            if let Asker::Attachment(_, Purpose::Commands { .. }) = settled.caller {
                effect(Effect::AttachmentAnswered { waited: self.now - settled.since });
            }
        }
    }

    fn due_tick(&self) -> Option<Tick> {
        let tick = self.attached.next_tick(self.replica.state().trunk_state.last_tick())?;
        (self.replica.clock()?.time >= tick.deadline).then_some(tick)
    }

    pub(super) fn note_old_apps(&mut self) {
        if !broken(Mutant::OldAppForgottenInARestart) {
            let live = self.replica.peers().filter(|peer| peer.alive);
            self.old_apps.update(live.map(|peer| (peer.contact, peer.health)), self.now);
        }
    }

    pub(super) fn propose_tick_if_due(&mut self) {
        let may_tick = |_: &Tick| {
            self.replica.level() >= SERVICE_LEVEL
                && self.commits_at_once()
                && self.check_writable().is_ok()
                && (self.app_without_timers().is_none() || broken(Mutant::TickReachesOldApp))
        };
        let due = self.due_tick().filter(may_tick);
        let (replica, me) = (&self.replica, self.replica.member());
        let rank = || match replica.leader() {
            Some(leader) if leader == me => 0,
            leader => {
                let others = replica.peers().filter(|peer| peer.alive && Some(peer.contact.id) != leader);
                1 + others.filter(|peer| peer.contact.id < me).count() as u64
            }
        };
        if let Some(tick) = self.timers.tick_to_propose(due, rank, self.now) {
            self.propose_as(Asker::Timers, [Command::tick(tick)]);
        }
    }

    /// Whether this member's app would stop at a tick, because it knows only commands.
    pub(super) fn app_predates_timers(&self) -> bool {
        self.app.reports_by_call && self.attached.is_empty()
    }

    /// Another member whose app would.
    pub(super) fn app_without_timers(&self) -> Option<&str> {
        let peer = self.replica.peers().find(|peer| peer.alive && peer.health.app_predates_timers);
        peer.map(|peer| peer.contact.name.as_str()).or_else(|| self.old_apps.any())
    }

    /// Says what a timer that is due, or a claim to a lease, waits for, if that is an upgrade.
    pub(crate) fn why_timers_are_held(&self) -> Option<String> {
        let (is_due, level) = (self.due_tick().is_some(), self.replica.level());
        if level < SERVICE_LEVEL && (is_due || self.attached.have_claims()) {
            return Some(format!(
                "the app's timers and leases need feature level {SERVICE_LEVEL}, and the group is at level {level}"
            ));
        }
        let member = self.app_without_timers().filter(|_| is_due)?;
        Some(format!("a timer is due, and waits because the app on {member} has an SDK that predates timers"))
    }
}
