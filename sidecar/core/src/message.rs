//! What members say to each other. Any of it may be lost, repeated or reordered.
//!
//! This file owns the encoding of the peer messages, in which a tag never changes. It holds no state.

use bytes::Bytes;
use prost::{Message as Encoded, Oneof};

use crate::{
    Ballot, Batch, BranchId, Cursor, Entry, FIRST_LEVEL, Incarnation, Level, Malformed, MemberId, Position,
    Slot,
    durable::{Join, Promise},
};

/// One turn's messages to one member. Even an empty one is news of the sender's trunk.
#[derive(Clone, PartialEq, Encoded)]
#[prost(prost_path = "crate::wire")]
pub struct Envelope {
    #[prost(fixed64, tag = "1")]
    pub incarnation: Incarnation,
    /// The number of the sender's last synced write when its incarnation began.
    #[prost(uint64, tag = "2")]
    pub boot_write_number: u64,
    /// The number of its last synced write now.
    #[prost(uint64, tag = "3")]
    pub write_number: u64,
    #[prost(message, required, tag = "4")]
    pub trunk_slot: Slot,
    #[prost(message, required, tag = "5")]
    pub trunk_branch: BranchId,
    #[prost(message, repeated, tag = "6")]
    pub(crate) packets: Vec<Packet>,
    /// The highest feature level that the sender supports. The first release leaves it 0.
    #[prost(uint32, tag = "7")]
    pub supported_level: Level,
}

/// A message of a kind that this release does not know is `None`, and is ignored.
#[derive(Clone, PartialEq, Encoded)]
pub(crate) struct Packet {
    #[prost(
        oneof = "Message",
        tags = "1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20"
    )]
    pub message: Option<Message>,
}

#[derive(Clone, PartialEq, Oneof)]
pub enum Message {
    #[prost(message, tag = "1")]
    Append(Append),
    #[prost(message, tag = "2")]
    Ack(Ack),
    #[prost(message, tag = "3")]
    Forward(Forward),
    #[prost(message, tag = "4")]
    ForwardAck(ForwardAck),
    #[prost(message, tag = "5")]
    ReadIndex(Read),
    #[prost(message, tag = "6")]
    ReadIndexReply(Read),
    /// Asks a voter whether it has lost the leader too. It raises no ballot (rule 14).
    #[prost(message, tag = "7")]
    PreVote(Candidacy),
    /// The sender has lost the leader too. It repeats the request's attempt, and gives its own promised ballot.
    #[prost(message, tag = "8")]
    PreVoteGrant(Candidacy),
    #[prost(message, tag = "9")]
    Prepare(Candidacy),
    #[prost(message, tag = "10")]
    Promise(Promise),
    /// The sender has promised this ballot, which is higher than the one that it was sent.
    #[prost(message, tag = "11")]
    Reject(Promise),
    #[prost(message, tag = "12")]
    Join(Join),
    /// Asks for the JOIN of the branch with this id.
    #[prost(fixed64, tag = "13")]
    AskJoin(u64),
    #[prost(message, tag = "14")]
    Gossip(Gossip),
    /// The sender has seen the receiver further along than the volume that the receiver started from.
    #[prost(message, tag = "15")]
    Seen(Contact),
    #[prost(message, tag = "16")]
    Fetch(Fetch),
    #[prost(message, tag = "17")]
    History(History),
    #[prost(message, tag = "18")]
    Chunk(Chunk),
    #[prost(message, tag = "19")]
    AskPatch(PatchRequest),
    #[prost(message, tag = "20")]
    Patch(Patch),
}

/// A leader's phase 2 message. Without entries it is a heartbeat, or news of what is chosen.
#[derive(Clone, PartialEq, Encoded)]
#[prost(prost_path = "crate::wire")]
pub struct Append {
    #[prost(message, required, tag = "1")]
    pub branch: BranchId,
    #[prost(message, required, tag = "2")]
    pub ballot: Ballot,
    /// This number grows each time that the leader rewinds, so that one gap rewinds it only once.
    #[prost(uint64, tag = "3")]
    pub stream: u64,
    /// The slot before `entries`, and the first-proposal ballot of its entry.
    #[prost(message, required, tag = "4")]
    pub after: Slot,
    #[prost(message, required, tag = "5")]
    pub after_ballot: Ballot,
    #[prost(message, repeated, tag = "6")]
    pub entries: Vec<Entry>,
    /// The end of the log that the leader adopted.
    #[prost(message, required, tag = "7")]
    pub adopted: Slot,
    /// The leader's log is chosen through this slot.
    #[prost(message, required, tag = "8")]
    pub chosen: Slot,
    /// The number of the leader's latest heartbeat. A follower answers a new number at once.
    #[prost(uint64, tag = "9")]
    pub heartbeat: u64,
    /// The leader hears a majority and its disk works.
    #[prost(bool, tag = "10")]
    pub has_quorum: bool,
    /// The leader knows that the branch is valid. A follower without the state may hear it from nobody else.
    #[prost(bool, tag = "11")]
    pub valid: bool,
}

impl Append {
    /// The last slot that it carries, or `after` if it carries none.
    pub(crate) fn end(&self) -> Slot {
        self.after + self.entries.len() as u64
    }

    /// The first-proposal ballot of the leader's entry in a slot, if this message shows it.
    pub(crate) fn ballot_at(&self, slot: Slot) -> Option<Ballot> {
        match usize::try_from(slot.offset_from(self.after)?).ok()? {
            0 => Some(self.after_ballot),
            count => self.entries.get(count - 1).map(|entry| entry.ballot),
        }
    }
}

/// A follower's whole state towards one leader, so any ack makes up for those that were lost.
#[derive(Clone, PartialEq, Encoded)]
#[prost(prost_path = "crate::wire")]
pub struct Ack {
    #[prost(message, required, tag = "1")]
    pub branch: BranchId,
    #[prost(message, required, tag = "2")]
    pub ballot: Ballot,
    /// These two repeat the highest numbers that the follower has heard from the leader.
    #[prost(uint64, tag = "3")]
    pub stream: u64,
    #[prost(uint64, tag = "4")]
    pub heartbeat: u64,
    /// The follower needs nothing through this slot, which is either chosen or from this leader.
    #[prost(message, required, tag = "5")]
    pub matched: Slot,
    /// The first-proposal ballot of its entry in that slot.
    #[prost(message, required, tag = "6")]
    pub matched_ballot: Ballot,
    /// The follower's vote: it has accepted the log in `ballot` through this slot, and synced it.
    #[prost(message, required, tag = "7")]
    pub synced: Slot,
    /// The follower could not take the last append, and needs what follows `matched`.
    #[prost(bool, tag = "8")]
    pub gap: bool,
    /// The follower has no room for those entries now.
    #[prost(bool, tag = "9")]
    pub full: bool,
}

/// A batch of commands, forwarded to the leader of this branch and ballot.
#[derive(Clone, PartialEq, Encoded)]
#[prost(prost_path = "crate::wire")]
pub struct Forward {
    #[prost(message, required, tag = "1")]
    pub branch: BranchId,
    #[prost(message, required, tag = "2")]
    pub ballot: Ballot,
    /// The number of the producer's first batch that the sender's trunk has not delivered.
    #[prost(uint64, tag = "3")]
    pub floor: u64,
    #[prost(message, required, tag = "4")]
    pub batch: Batch,
}

/// The leader's log holds the producer's undelivered batches before `next`. This commits nothing.
#[derive(Clone, PartialEq, Encoded)]
#[prost(prost_path = "crate::wire")]
pub struct ForwardAck {
    #[prost(message, required, tag = "1")]
    pub branch: BranchId,
    #[prost(message, required, tag = "2")]
    pub ballot: Ballot,
    #[prost(fixed64, tag = "3")]
    pub producer: u64,
    #[prost(uint64, tag = "4")]
    pub next: u64,
}

/// A request for a read index, or its reply.
#[derive(Clone, Copy, PartialEq, Encoded)]
#[prost(prost_path = "crate::wire")]
pub struct Read {
    #[prost(message, required, tag = "1")]
    pub branch: BranchId,
    /// With `number`, the reader's incarnation makes an id that never repeats (rule 13).
    #[prost(fixed64, tag = "2")]
    pub incarnation: Incarnation,
    #[prost(uint64, tag = "3")]
    pub number: u64,
    /// In a reply, the slot that the reader's trunk must reach.
    #[prost(message, required, tag = "4")]
    pub slot: Slot,
}

/// The content of a pre-vote, of its grant and of a prepare.
#[derive(Clone, Copy, PartialEq, Encoded)]
#[prost(prost_path = "crate::wire")]
pub struct Candidacy {
    #[prost(message, required, tag = "1")]
    pub branch: BranchId,
    #[prost(message, required, tag = "2")]
    pub ballot: Ballot,
    /// This ballot and `end` describe the sender's log. A voter with a better log does not answer.
    #[prost(message, required, tag = "3")]
    pub accepted: Ballot,
    #[prost(message, required, tag = "4")]
    pub end: Slot,
    /// A random number that ties a grant to its pre-vote.
    #[prost(fixed64, tag = "5")]
    pub attempt: u64,
}

#[derive(Clone, PartialEq, Encoded)]
#[prost(prost_path = "crate::wire")]
pub struct Gossip {
    /// The sender's live branches.
    #[prost(message, required, tag = "1")]
    pub branches: Vec<BranchId>,
    #[prost(message, required, tag = "2")]
    pub position: Position,
    #[prost(message, required, tag = "3")]
    pub health: Health,
    #[prost(bool, tag = "4")]
    pub disk_stalled: bool,
    /// The members that the sender hears. Most digests leave this list empty.
    #[prost(message, repeated, tag = "5")]
    pub contacts: Vec<Contact>,
    /// The bytes a second at which the sender is catching up, if writers should stay under that (rule 15).
    #[prost(uint64, optional, tag = "6")]
    pub catch_up_rate: Option<u64>,
    /// The first release tells none.
    #[prost(message, optional, tag = "7")]
    pub clocks: Option<Clocks>,
}

/// A member's clocks, each in microseconds since 1970 (rule 17).
#[derive(Clone, Copy, PartialEq, Encoded)]
pub struct Clocks {
    #[prost(uint64, tag = "1")]
    pub wall: u64,
    /// Its copy of the group clock, if that has been started.
    #[prost(uint64, optional, tag = "2")]
    pub group: Option<u64>,
    /// The latest timestamp that it knows to be committed. A leader without the state has no other word of it.
    #[prost(uint64, tag = "3")]
    pub trunk: u64,
}

/// What the driver knows about a member and its app, spread by gossip.
#[derive(Clone, PartialEq, Encoded)]
#[prost(prost_path = "crate::wire")]
pub struct Health {
    #[prost(bool, tag = "1")]
    pub stopping: bool,
    #[prost(bool, tag = "2")]
    pub disk_low: bool,
    /// Its app is writing a snapshot, so others should wait with theirs.
    #[prost(bool, tag = "3")]
    pub snapshotting: bool,
    #[prost(message, optional, tag = "4")]
    pub snapshot: Option<SnapshotInfo>,
    #[prost(message, required, tag = "5")]
    pub applied: Position,
    #[prost(uint64, tag = "6")]
    pub app_version: u64,
    #[prost(message, repeated, tag = "7")]
    pub hashes: Vec<StateHash>,
    /// If not 0, its history is damaged, and a snapshot that reaches this slot would repair it.
    #[prost(message, required, tag = "8")]
    pub needs_snapshot_through: Slot,
    /// It is ready and its app keeps up, so it can take the clients of a member whose app does not.
    #[prost(bool, tag = "9")]
    pub app_is_steady: bool,
    /// Its app follows the log by the calls that came before timers, so no tick may be proposed.
    #[prost(bool, tag = "10")]
    pub app_predates_timers: bool,
    /// Its app is on `Attach`. A member that says neither this nor the above has not heard from its app yet.
    #[prost(bool, tag = "11")]
    pub app_is_attached: bool,
    /// The version that all its apps have, once they are attached and have caught up, or else 0 (rule 22).
    #[prost(uint64, tag = "12")]
    pub supported_app_version: u64,
    /// It is set if the member has an archive to write to.
    #[prost(message, optional, tag = "13")]
    pub archive: Option<ArchiveHealth>,
}

/// What a member knows of the archive, and what it could do for it.
#[derive(Clone, Copy, PartialEq, Eq, prost::Message)]
#[prost(prost_path = "crate::wire")]
pub struct ArchiveHealth {
    /// Identifies the folder. While the settings change, members may differ in it.
    #[prost(fixed64, tag = "1")]
    pub destination: u64,
    /// Where the next upload of the log goes on from, if that is known.
    #[prost(message, optional, tag = "2")]
    pub uploaded: Option<ArchiveEnd>,
    /// How far a restore would reach. It is behind `uploaded` while a snapshot is missing.
    #[prost(message, optional, tag = "3")]
    pub restorable: Option<ArchiveEnd>,
    /// The member has every command after this position.
    #[prost(message, required, tag = "4")]
    pub log_after: Position,
    /// It is ready, and its snapshot is not void.
    #[prost(bool, tag = "5")]
    pub is_fit: bool,
    /// Its uploads have lately failed again and again.
    #[prost(bool, tag = "6")]
    pub is_failing: bool,
    #[prost(bool, tag = "7")]
    pub is_uploader: bool,
}

/// A place in the log up to which the archive reaches.
#[derive(Clone, Copy, PartialEq, Eq, prost::Message)]
#[prost(prost_path = "crate::wire")]
pub struct ArchiveEnd {
    #[prost(message, required, tag = "1")]
    pub cursor: Cursor,
    /// No command after the cursor was committed before this time, in microseconds since 1970.
    #[prost(uint64, tag = "2")]
    pub until: u64,
}

impl ArchiveEnd {
    /// A key by which the further of two ends is the greater.
    pub fn extent(&self) -> (Position, u64) {
        (self.cursor.position, self.until)
    }
}

#[derive(Clone, PartialEq, Encoded)]
#[prost(prost_path = "crate::wire")]
pub struct StateHash {
    #[prost(message, required, tag = "1")]
    pub position: Position,
    #[prost(bytes = "vec", tag = "2")]
    pub hash: Vec<u8>,
}

/// A hint of where a member is. It is never part of the agreed configuration.
#[derive(Clone, PartialEq, Eq, Encoded)]
#[prost(prost_path = "crate::wire")]
pub struct Contact {
    #[prost(message, required, tag = "1")]
    pub id: MemberId,
    #[prost(string, tag = "2")]
    pub name: String,
    #[prost(string, tag = "3")]
    pub address: String,
    /// The incarnation that was last heard, and the highest write number that the member had synced.
    #[prost(fixed64, tag = "4")]
    pub incarnation: Incarnation,
    #[prost(uint64, tag = "5")]
    pub write_number: u64,
}

/// Identifies a snapshot by its content, so a transfer can go on from any member that has the same.
#[derive(Clone, Copy, PartialEq, Eq, Encoded)]
#[prost(prost_path = "crate::wire")]
pub struct SnapshotInfo {
    /// The last command that the app's state includes.
    #[prost(message, required, tag = "1")]
    pub cursor: Cursor,
    /// The slot of its trunk state: the last slot whose commands are all at or before `cursor`.
    #[prost(message, required, tag = "2")]
    pub slot: Slot,
    /// The content is the app's bytes, then the trunk state's.
    #[prost(uint64, tag = "3")]
    pub app_bytes: u64,
    #[prost(uint64, tag = "4")]
    pub total_bytes: u64,
    #[prost(fixed32, tag = "5")]
    pub checksum: u32,
}

/// A snapshot of which the first `offset` bytes have arrived.
#[derive(Clone, Copy, PartialEq, Eq, Encoded)]
pub struct Partial {
    #[prost(message, required, tag = "1")]
    pub info: SnapshotInfo,
    #[prost(uint64, tag = "2")]
    pub offset: u64,
}

/// Asks for a stream of the committed entries after a slot, or lets that stream go on. Its pieces are
/// [`History`] messages or, if those entries are clipped, the [`Chunk`]s of a snapshot.
#[derive(Clone, Copy, PartialEq, Encoded)]
#[prost(prost_path = "crate::wire")]
pub struct Fetch {
    #[prost(message, required, tag = "1")]
    pub after: Slot,
    #[prost(message, optional, tag = "2")]
    pub partial: Option<Partial>,
    /// A new value begins a new stream. The first release leaves it 0, and gets one piece for each request.
    #[prost(fixed64, tag = "3")]
    pub stream: u64,
    /// How many bytes of the stream have arrived, and how many more may be under way.
    #[prost(uint64, tag = "4")]
    pub received: u64,
    #[prost(uint64, tag = "5")]
    pub window: u64,
    /// The entries are for the backlog of a branch where the sender votes, so a snapshot is of no use.
    #[prost(bool, tag = "6")]
    pub for_vote: bool,
}

/// Committed entries. One without any ends its stream: the sender has no more to give now.
#[derive(Clone, PartialEq, Encoded)]
#[prost(prost_path = "crate::wire")]
pub struct History {
    #[prost(message, required, tag = "1")]
    pub after: Slot,
    #[prost(message, repeated, tag = "2")]
    pub entries: Vec<Entry>,
    /// This field and the next repeat those of the request.
    #[prost(fixed64, tag = "3")]
    pub stream: u64,
    #[prost(bool, tag = "4")]
    pub for_vote: bool,
}

impl History {
    /// How many bytes it counts for in its stream's window.
    pub(crate) fn size(&self) -> usize {
        self.entries.iter().map(Entry::size).sum()
    }
}

#[derive(Clone, PartialEq, Encoded)]
pub struct Chunk {
    /// Where `data` begins.
    #[prost(message, required, tag = "1")]
    pub at: Partial,
    #[prost(bytes = "bytes", tag = "2")]
    pub data: Bytes,
    #[prost(fixed32, tag = "3")]
    pub checksum: u32,
    /// This repeats the request's stream number.
    #[prost(fixed64, tag = "4")]
    pub stream: u64,
}

impl Chunk {
    /// Where the next chunk begins.
    pub fn end(&self) -> Partial {
        Partial { offset: self.at.offset + self.data.len() as u64, ..self.at }
    }

    pub(crate) fn is_last(&self) -> bool {
        self.end().offset >= self.at.info.total_bytes
    }
}

/// Asks for a part of the history that is damaged on the sender's disk (rule 18).
#[derive(Clone, Copy, PartialEq, Eq, Encoded)]
#[prost(prost_path = "crate::wire")]
pub struct PatchRequest {
    /// It wants the committed entries after this slot, unless `partial` is set.
    #[prost(message, required, tag = "1")]
    pub after: Slot,
    /// It wants this snapshot's bytes from this offset on.
    #[prost(message, optional, tag = "2")]
    pub partial: Option<Partial>,
}

/// The answer to a request. It is empty if the sender cannot help.
#[derive(Clone, PartialEq, Encoded)]
pub struct Patch {
    #[prost(message, required, tag = "1")]
    pub request: PatchRequest,
    #[prost(message, repeated, tag = "2")]
    pub entries: Vec<Entry>,
    #[prost(bytes = "bytes", tag = "3")]
    pub data: Bytes,
    /// The checksum of `data`.
    #[prost(fixed32, tag = "4")]
    pub checksum: u32,
}

impl Patch {
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty() && self.data.is_empty()
    }
}

impl Message {
    /// State transfer travels on its own connection, so that commits never queue behind it.
    pub(crate) fn is_bulk(&self) -> bool {
        matches!(self, Self::History(_) | Self::Chunk(_) | Self::Patch(_))
    }
}

impl Envelope {
    /// The highest feature level that the sender supports.
    pub(crate) fn level(&self) -> Level {
        self.supported_level.max(FIRST_LEVEL)
    }

    pub fn messages(&self) -> impl Iterator<Item = &Message> {
        self.packets.iter().filter_map(|packet| packet.message.as_ref())
    }

    /// Drops the messages for which `keep` is false.
    pub fn retain(&mut self, mut keep: impl FnMut(&Message) -> bool) {
        self.packets.retain(|packet| packet.message.as_ref().is_some_and(&mut keep));
    }

    pub fn push(&mut self, message: Message) {
        self.packets.push(Packet { message: Some(message) });
    }

    pub fn to_bytes(&self) -> Bytes {
        self.encode_to_vec().into()
    }

    pub fn from_bytes(bytes: Bytes) -> Result<Self, Malformed> {
        let envelope = Self::decode(bytes)?;
        envelope.validate()?;
        Ok(envelope)
    }
}
