//! The checks of a peer's envelope that need no state: counts that cannot overflow, and parts that fit
//! together. What depends on the receiver's branches is checked in `replica/validation.rs`.
//!
//! A failed check closes the link. So a check may refuse only what no release has ever sent.

use crate::{
    BranchSpec, Entry, Envelope, LATEST_LEVEL, MAX_MEMBERS, Malformed, Message, Partial, PatchRequest, Slot,
    durable::Promise,
    entry::MAX_COUNT,
    message::{Append, Candidacy},
    require,
};

/// Gossip lists no more contacts than a member keeps.
const MAX_CONTACTS: usize = 4 * MAX_MEMBERS;

/// The bound on a peer's counts. It is below what a volume may hold, so that a count can still grow.
const MAX_PEER_COUNT: u64 = MAX_COUNT / 2;

/// In microseconds since 1970.
const YEAR_10000: u64 = 253_402_300_800_000_000;

impl Envelope {
    pub(crate) fn validate(&self) -> Result<(), Malformed> {
        in_range(&[self.boot_write_number, self.write_number, self.trunk_slot.0])?;
        self.messages().try_for_each(check_message)
    }
}

fn in_range(counts: &[u64]) -> Result<(), Malformed> {
    require(counts.iter().all(|&count| count < MAX_PEER_COUNT), "a slot, round or count is out of range")
}

fn check_message(message: &Message) -> Result<(), Malformed> {
    match message {
        Message::Append(append) => check_append(append),
        Message::Ack(ack) => in_range(&[ack.stream, ack.heartbeat, ack.matched.0, ack.synced.0]),
        Message::Forward(forward) => in_range(&[forward.floor, forward.batch.sequence]),
        Message::ForwardAck(ack) => in_range(&[ack.next]),
        Message::ReadIndex(read) | Message::ReadIndexReply(read) => in_range(&[read.slot.0]),
        Message::PreVote(Candidacy { ballot, .. })
        | Message::PreVoteGrant(Candidacy { ballot, .. })
        | Message::Prepare(Candidacy { ballot, .. })
        | Message::Promise(Promise { ballot, .. })
        | Message::Reject(Promise { ballot, .. }) => in_range(&[ballot.round]),
        Message::Join(join) => {
            join.validate()?;
            join.chain.iter().try_for_each(check_branch)
        }
        Message::AskJoin(_) => Ok(()),
        Message::Gossip(gossip) => {
            in_range(&[gossip.position.0])?;
            // Timestamps never go back, so an absurd one would stay for good.
            let latest = gossip.clocks.map_or(0, |clocks| clocks.trunk.max(clocks.group.unwrap_or(0)));
            require(latest < YEAR_10000, "gossip tells of a time after the year 9999")?;
            require(gossip.contacts.len() <= MAX_CONTACTS, "gossip lists too many contacts")
        }
        Message::Seen(contact) => in_range(&[contact.write_number]),
        Message::Fetch(fetch) => {
            in_range(&[fetch.after.0, fetch.received])?;
            fetch.partial.map_or(Ok(()), check_partial)
        }
        Message::History(history) => check_entries(history.after, &history.entries),
        Message::Chunk(chunk) => {
            check_partial(chunk.at)?;
            check_partial(chunk.end())
        }
        Message::AskPatch(request) => check_patch(request, &[], 0),
        Message::Patch(patch) => check_patch(&patch.request, &patch.entries, patch.data.len()),
    }
}

fn check_patch(request: &PatchRequest, entries: &[Entry], bytes: usize) -> Result<(), Malformed> {
    check_entries(request.after, entries)?;
    let Some(at) = request.partial else { return Ok(()) };
    check_partial(at)?;
    check_partial(Partial { offset: at.offset + bytes as u64, ..at })
}

fn check_append(append: &Append) -> Result<(), Malformed> {
    in_range(&[append.ballot.round, append.stream, append.adopted.0, append.chosen.0, append.heartbeat])?;
    check_entries(append.after, &append.entries)?;
    let Some((last, others)) = append.entries.split_last() else { return Ok(()) };
    require(others.iter().all(|entry| entry.recon().is_none()), "an entry follows a RECON")?;
    require(last.recon().is_none_or(|child| child.parent == append.branch), "a RECON has another parent")
}

fn check_entries(after: Slot, entries: &[Entry]) -> Result<(), Malformed> {
    in_range(&[after.0])?;
    for (entry, slot) in entries.iter().zip(after.following()) {
        entry.validate(slot)?;
        entry.recon().map_or(Ok(()), check_branch)?;
    }
    Ok(())
}

/// What a branch from a peer must satisfy, beyond [`BranchSpec::validate`].
pub(crate) fn check_branch(spec: &BranchSpec) -> Result<(), Malformed> {
    in_range(&[spec.root.0, spec.generation])?;
    require(spec.id != spec.parent, "a branch is its own parent")?;
    require(spec.level() <= LATEST_LEVEL, "a branch has a feature level that this release does not support")
}

fn check_partial(Partial { info, offset }: Partial) -> Result<(), Malformed> {
    in_range(&[info.slot.0, info.cursor.position.0, info.total_bytes])?;
    require(offset.max(info.app_bytes) <= info.total_bytes, "a part of a snapshot lies past its end")
}
