//! Fetching missed entries into a backlog, so that a voter votes again before it has the state (rule 10).
//!
//! This file owns that one download, which is always from the branch's leader. It reads the peers, and
//! its only write extends the backlog.

use fastrand::Rng;

use super::{
    branches::{Branch, Branches},
    context::Context,
    download::Download,
    peers::Peers,
    throttle::Meter,
};
use crate::{
    BranchId, Fetch, History, Log, MemberId, Message, Micros,
    durable::Backfill,
    mutants::{Mutant, broken},
    output::Outbox,
};

#[derive(Default)]
pub(super) struct Backfiller {
    /// The branch whose gap is being filled, and the stream from its leader.
    download: Option<(BranchId, Download)>,
    /// After a leader could not help, it is not asked before this time.
    ask_at: Micros,
    meter: Meter,
    fetched_bytes: u64,
}

/// The newest log in which this member should vote, but lacks entries that its trunk cannot bring and
/// that the leader's stream has passed.
fn log_with_gap<'a>(branches: &'a Branches, peers: &Peers, cx: &Context) -> Option<&'a Log> {
    if broken(Mutant::NoBackfill) {
        return None;
    }
    let lacks_entries = |&Branch { log, state }: &Branch| {
        let mut matched = state.matched(log);
        if broken(Mutant::BackfillByLogEnd) {
            matched = log.end();
        }
        state.following().is_some_and(|following| following.has_gap() && following.leader_chosen() > matched)
            && log.spec.voters.contains(&cx.me)
            && peers.is_alive(log.promised.member, cx)
            && branches.logs().may_spill(log)
    };
    branches.iter().filter(lacks_entries).map(|branch| branch.log).max_by_key(|log| log.spec.root)
}

impl Backfiller {
    /// The bytes a second at which entries arrive, once this member has been behind for a while.
    pub fn rate(&self) -> Option<u64> {
        self.meter.rate()
    }

    /// The branch whose backlog is being fetched.
    pub fn branch(&self) -> Option<BranchId> {
        self.download.as_ref().map(|(branch, _)| *branch)
    }

    pub fn fetched_bytes(&self) -> u64 {
        self.fetched_bytes
    }

    /// The link to the member broke, and what was under way is lost.
    pub fn note_link_closed(&mut self, member: MemberId) {
        self.download.take_if(|(_, download)| download.source() == member);
    }

    /// Opens, continues or ends the download, as the branches call for.
    pub fn fetch_if_behind(
        &mut self,
        branches: &Branches,
        peers: &Peers,
        rng: &mut Rng,
        cx: &Context,
        outbox: &mut Outbox,
    ) {
        let wanted = log_with_gap(branches, peers, cx);
        self.meter.observe(wanted.is_some(), cx.now, &cx.config);
        self.download.take_if(|(branch, download)| {
            let is_wanted = |log: &Log| log.spec.id == *branch && log.promised.member == download.source();
            !wanted.is_some_and(is_wanted) || download.is_overdue(cx.now, &cx.config)
        });
        let Some(log) = wanted.filter(|_| cx.now >= self.ask_at) else { return };
        let leader = log.promised.member;
        let (_, download) = (self.download)
            .get_or_insert_with(|| (log.spec.id, Download::new(leader, rng.u64(1..), cx.now, &cx.config)));
        let room = branches.logs().room_for_history(cx);
        if room == 0 {
            download.hold(cx.now);
        } else if let Some(fetch) = download.request(room, cx.now, &cx.config) {
            outbox.send(leader, Message::Fetch(Fetch { after: log.base, for_vote: true, ..fetch }));
        }
    }

    /// Adds to the backlog those of the entries that continue it, whichever stream they come in.
    pub fn on_history(&mut self, from: MemberId, history: History, branches: &mut Branches, cx: &Context) {
        let Some((branch, download)) = &mut self.download else { return };
        let Some(log) = branches.logs().get(*branch) else { return };
        let bytes = history.size();
        if download.owns(from, history.stream, false) {
            download.note_arrived(bytes, cx.now, &cx.config);
            if history.entries.is_empty() {
                self.ask_at = cx.now + cx.config.heartbeat();
            }
            if history.entries.is_empty() || history.after > log.base {
                self.download = None;
            }
        }
        let Some(known) = log.base.offset_from(history.after) else { return };
        // The branch ends at a RECON, which comes by the leader's stream and stays in memory.
        let new = history.entries.into_iter().skip(known as usize);
        let entries: Vec<_> = new.take_while(|entry| entry.recon().is_none()).collect();
        if entries.is_empty() || !branches.logs().may_spill(log) {
            return;
        }
        self.meter.note_copied(bytes, cx.now, &cx.config);
        self.fetched_bytes += bytes as u64;
        let Log { base, spec, .. } = log;
        branches.backfill(*base, Backfill { branch: spec.id, entries }, cx);
    }
}
