//! A member's turn: it turns the replica's outputs into effects, and does the work that is due by time.
//!
//! Only this file changes the tail cache, and only this folder makes effects. Nothing leaves the
//! replica until the epoch check has passed, or once the member has halted.

use frappe_core::{
    Health, Leases, Output,
    mutants::{Mutant, broken},
};

use super::Member;
use crate::{
    app_watch::{AppState, Demands},
    effect::{Effect, HistoryChange},
    newcomers::{self, Serve},
    roles::MemberView,
    room::Stored,
    snapshot_wish::WishProgress,
    snapshots::Pressure,
    speculation::OrderingBranch,
    tail_cache::TailCache,
};

impl<C> Member<C> {
    /// Does all that the inputs and the time call for.
    pub fn turn(&mut self, mut effect: impl FnMut(Effect<'_, C>)) {
        if self.halt.is_none() {
            if let Some(check) = self.epoch_check.begin_if_due() {
                effect(Effect::CheckEpoch(check));
            }
            if self.now >= self.maintenance_at {
                self.maintenance_at = self.now + self.config.maintenance_period;
                self.maintain(&mut effect);
            }
            // Until the check has passed, the replica takes inputs but nothing leaves it.
            if self.epoch_check.has_passed() {
                self.propose_tick_if_due();
                self.run_replica(&mut effect);
                if self.keep_up_history(&mut effect) {
                    self.run_replica(&mut effect);
                }
            }
            if std::mem::take(&mut self.subscribers_have_news) {
                effect(Effect::WakeSubscribers);
            }
        }
        self.has_own_proposals_to_send = false;
        if let Some(halt) = &self.halt {
            effect(Effect::Halt(halt.clone()));
        }
    }

    fn run_replica(&mut self, effect: &mut impl FnMut(Effect<'_, C>)) {
        for output in self.replica.flush() {
            self.carry_out(output, effect);
        }
        // A lease that is given up takes no position, so this is news of its own.
        let lease_changes = self.replica.state().trunk_state.leases().map_or(0, Leases::changes);
        if std::mem::replace(&mut self.lease_changes, lease_changes) != lease_changes {
            self.subscribers_have_news |= self.attached.have_claims();
        }
        let stored = || Stored::of(&*self.store, &self.replica);
        let has_room = self.room.allows_write(stored, self.replica.durable_slot(), self.now);
        // A short pause is no stall, or every pause would refuse proposals.
        self.replica.set_writes_withheld(!has_room && self.is_disk_low());
        if broken(Mutant::LeaderWithoutRoomStays) {
            self.replica.set_writes_withheld(false);
        }
        if has_room && let Some(batch) = self.replica.take_write() {
            self.disk.speed.write_began(&batch, self.now);
            effect(Effect::Write(batch));
        }
        if !self.newcomers.is_empty() {
            let newest = self.newest_snapshot().unwrap_or_default();
            let is_saving = self.snapshot_requests.is_uploading();
            for serve in self.newcomers.release(newest, is_saving, self.now, &self.config) {
                effect(Effect::Serve(serve));
            }
        }
        if self.speculators > 0 {
            // A branch can gain a leader without delivering anything, so this is news of its own.
            let branch = OrderingBranch::of(&self.replica);
            let published = &mut self.published;
            self.subscribers_have_news |=
                !published.has_speculative_view || published.ordering_branch != branch;
            published.has_speculative_view = true;
            published.ordering_branch = branch;
        }
    }

    fn carry_out(&mut self, output: Output, effect: &mut impl FnMut(Effect<'_, C>)) {
        match output {
            Output::Send { to, bulk, envelope } => effect(Effect::Send { to, bulk, envelope }),
            Output::Committed(delivery) => {
                effect(Effect::History(HistoryChange::Committed(&delivery)));
                self.change_tail().commit(delivery);
            }
            Output::Speculated { branch, delivery } => {
                effect(Effect::History(HistoryChange::Speculated { branch, delivery: &delivery }));
                self.change_tail().speculate(branch, delivery);
            }
            Output::Invalidated => {
                effect(Effect::History(HistoryChange::Invalidated));
                self.change_tail().invalidate();
            }
            Output::Reset(cursor) => {
                effect(Effect::History(HistoryChange::Reset(cursor)));
                self.change_tail().reset(cursor);
            }
            Output::Answered { first, verdicts, speculative } => {
                for (caller, answers) in self.proposals.share_out(first, &verdicts, speculative) {
                    effect(Effect::Answer { caller, answers });
                }
                self.share_out_own(first, &verdicts, speculative, effect);
                let end = first + verdicts.len() as u64;
                if !speculative {
                    self.refusals.note_answer(self.now);
                    self.amendments.note_answered(end);
                }
                while !speculative && let Some(settled) = self.proposals.pop_settled(end) {
                    effect(Effect::Settled { caller: settled.caller, waited: self.now - settled.since });
                }
            }
            Output::ReadsReady { before, cursor } => {
                self.published.reads_before = before;
                self.published.read_cursor = cursor;
                self.subscribers_have_news |= self.subscribers_read.is_some();
                self.subscribers_read.take_if(|ticket| *ticket < before);
                effect(Effect::ReadsReady { before, cursor });
            }
            Output::Serve(request) if newcomers::is_first_request(&request) => {
                let newest = self.newest_snapshot().unwrap_or_default();
                if self.newcomers.hold(request, newest, self.committed().position, self.now, &self.config) {
                    self.ask_for_snapshot();
                }
            }
            Output::Serve(request) => effect(Effect::Serve(Serve { request, asked: request })),
            Output::Receive(intake) => effect(Effect::Receive(intake)),
            Output::PatchAsked { from, request } => {
                if let Some(chore) = self.upkeep.answer(from, request) {
                    effect(Effect::Chore(chore));
                }
            }
            Output::PatchReceived { from, patch } => self.upkeep.note_patch(from, patch),
            Output::Damaged(why) => self.found_damage(why),
        }
    }

    fn change_tail(&mut self) -> &mut TailCache {
        self.subscribers_have_news = true;
        &mut self.published.tail
    }

    pub(super) fn ask_for_snapshot(&mut self) {
        self.subscribers_have_news |= self.snapshot_requests.ask(self.now, self.room.is_pausing(self.now));
    }

    /// The work that is due by time, and not after each input.
    fn maintain(&mut self, effect: &mut impl FnMut(Effect<'_, C>)) {
        self.keep_up_amendments();
        if !self.replica.is_ready() || self.app_state() == AppState::Loading {
            self.state_hashes.note_app_is_starting(self.now);
        }
        let alive = self.replica.peers().filter(|peer| peer.alive);
        self.state_hashes.compare(&alive.map(|peer| (peer.contact.id, peer.health)).collect());

        self.refusals.note_disks(self.check_writable(), self.now);

        let members = self.members();
        let roles = members.iter().map(|member| (member.id, member.role));
        if !roles.clone().eq(self.roles.iter().copied()) {
            self.roles = roles.collect();
            self.published.roles_version += 1;
            self.subscribers_have_news = true;
            effect(Effect::RolesChanged(&members));
        }

        self.look_for_damage();
        if self.pursue_snapshot_wish()
            || self.is_snapshot_due(&members)
            || self.is_snapshot_needed_by_a_peer()
        {
            self.ask_for_snapshot();
        }
        self.watch_app();
        self.note_old_apps();
        self.propose_rise_if_due();
        // Attachments have work that is due by time too.
        self.subscribers_have_news |= !self.attached.is_empty();
        self.keep_up_archive();
        self.publish_health();
        if !std::mem::replace(&mut self.disk.clipping, true) {
            effect(Effect::Clip(self.clip()));
        }
        if self.disk.speed.begin_probe_if_due(self.now) {
            effect(Effect::ProbeDisk);
        }
    }

    fn watch_app(&mut self) {
        // A subscriber that reads from the disk waits while the member cannot write to it, or repairs it.
        let delivers = self.replica.is_ready()
            && !self.is_disk_full()
            && !self.replica.is_disk_stalled()
            && !self.upkeep.repairer().is_at_work();
        let requests = &self.snapshot_requests;
        let demands = Demands {
            committed: delivers.then(|| self.committed().position),
            snapshot: requests.open_request().is_some() || requests.is_uploading(),
        };
        self.app_watch.tick(self.now, demands);
    }

    /// Returns whether the app must save now, because that was asked for or because the others wait for the
    /// state after a repair. After a skip it saves only if a peer asks, so that an earlier position can be skipped too.
    fn pursue_snapshot_wish(&mut self) -> bool {
        let has_reached =
            |member: &Self, position| member.app.applied >= position || !member.app.has_reported;
        match self.snapshot_wish.map(|wish| self.progress_of(wish)) {
            Some(WishProgress::NeedsSegment) => self.replica.begin_segment(),
            Some(WishProgress::NeedsSnapshot(position)) => return has_reached(self, position),
            Some(WishProgress::Saved | WishProgress::Clipped) => {
                self.snapshot_wish = None;
                self.replica.forget_recent_entries();
            }
            None => {}
        }
        (self.snapshot_position() + 1..=self.app.applied).contains(&self.annotations().repaired_at())
    }

    fn is_snapshot_due(&self, members: &[MemberView]) -> bool {
        // Its log is mostly backlog then, and its app has nothing to save that would let any be clipped.
        if !self.replica.holds_state() && self.replica.state().backlogs().next().is_some() {
            return false;
        }
        let place = members.iter().position(|member| member.id == self.replica.member()).unwrap_or(0);
        let rank = place as f64 / members.len() as f64;
        let pressure = Pressure {
            log_fullness: self.log_fullness(),
            rank,
            another_member_is_saving: self.replica.peers().any(|peer| peer.alive && peer.health.snapshotting),
            needs_room: self.room.calls_for_snapshot(Stored::of(&*self.store, &self.replica), rank),
        };
        pressure.calls_for_snapshot()
    }

    pub(super) fn publish_health(&mut self) {
        self.replica.set_health(Health {
            stopping: self.stopping,
            disk_low: self.is_disk_full(),
            snapshotting: self.snapshot_requests.is_busy(self.now),
            snapshot: self.newest_snapshot(),
            applied: self.app.applied,
            app_version: self.app.version,
            hashes: self.state_hashes.to_gossip(),
            needs_snapshot_through: self.upkeep.repairer().needs_snapshot_through().unwrap_or_default(),
            app_is_steady: self.is_ready() && self.app_watch.is_steady(),
            app_predates_timers: self.app_predates_timers(),
            app_is_attached: !self.attached.is_empty(),
            supported_app_version: self.supported_app_version(),
            archive: self.archive_health(),
        });
    }
}
