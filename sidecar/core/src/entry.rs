//! What the log is made of. These encodings are both stored and sent, so a tag never changes.
//!
//! This file owns ballots, cursors, branch specs, entries and commands, and the hash that names a branch.
//! It holds no state.

use bytes::Bytes;
use prost::{Message, Oneof};

use crate::{
    Amendment, BranchId, EVICTION_LEVEL, FIRST_LEVEL, Incarnation, Kind, LeaseRequest, Level, MAX_VOTERS,
    Malformed, MemberId, Position, Rise, SERVICE_LEVEL, Slot,
    mutants::{Mutant, broken},
    quorum, require,
};

/// A bound on counts that come from outside. It is far above any real slot or round, and far below overflow.
pub(crate) const MAX_COUNT: u64 = 1 << 62;

/// Ballots are ordered by round first. They include the incarnation, so a restart reuses none (rule 2).
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Message)]
#[prost(prost_path = "crate::wire")]
pub struct Ballot {
    #[prost(uint64, tag = "1")]
    pub round: u64,
    #[prost(message, required, tag = "2")]
    pub member: MemberId,
    #[prost(fixed64, tag = "3")]
    pub incarnation: Incarnation,
}

/// The place just after one delivered command.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Message)]
#[prost(prost_path = "crate::wire")]
pub struct Cursor {
    #[prost(message, required, tag = "1")]
    pub position: Position,
    /// See [`BranchSpec::line`]. The API calls it the cursor's branch.
    #[prost(fixed64, tag = "2")]
    pub line: u64,
}

/// All that is fixed about a branch. It is the content of a RECON and of a JOIN.
#[derive(Clone, PartialEq, Eq, Message)]
#[prost(prost_path = "crate::wire")]
pub struct BranchSpec {
    #[prost(message, required, tag = "1")]
    pub id: BranchId,
    #[prost(message, required, tag = "2")]
    pub parent: BranchId,
    #[prost(message, required, tag = "3")]
    pub root: Slot,
    /// The parent's ballot in which the RECON was first proposed.
    #[prost(message, required, tag = "4")]
    pub proposed_in: Ballot,
    /// How many RECONs lie between the epoch's first branch and this branch.
    #[prost(uint64, tag = "5")]
    pub generation: u64,
    #[prost(message, required, tag = "6")]
    pub voters: Vec<MemberId>,
    /// The lowest ballot of the branch, which names its first leader and that leader's incarnation (rule 5).
    #[prost(message, required, tag = "7")]
    pub first_ballot: Ballot,
    /// The latest members that this RECON and its ancestors retired, oldest first (rule 11).
    #[prost(message, required, tag = "8")]
    pub retired: Vec<MemberId>,
    /// It is unset at the first level, so that such a branch is encoded as the first release encodes it.
    #[prost(uint32, optional, tag = "9")]
    pub(crate) raised_level: Option<Level>,
}

impl BranchSpec {
    /// An epoch's first branch, which has no parent.
    pub(crate) fn origin(
        epoch: u64,
        voters: Vec<MemberId>,
        leader: MemberId,
        incarnation: Incarnation,
    ) -> Self {
        let first_ballot = Ballot { round: 0, member: leader, incarnation };
        Self { id: BranchId(hash(&[epoch, leader.0, incarnation])), voters, first_ballot, ..Self::default() }
    }

    /// The id covers the parent (rule 4). Otherwise cousins with one root and ballot would share an id.
    pub(crate) fn child_id(&self, root: Slot, ballot: Ballot) -> BranchId {
        let mut parent = self.id;
        if broken(Mutant::IdWithoutParent) {
            parent = BranchId::NONE;
        }
        BranchId(hash(&[parent.0, root.0, ballot.round, ballot.member.0, ballot.incarnation]))
    }

    /// Names what one leader appended to this branch in one ballot. That is a single sequence on a
    /// fixed prefix, so a line and a position identify a whole history, whether or not it is chosen.
    pub fn line(&self, ballot: Ballot) -> u64 {
        if ballot.round == 0 {
            self.id.0
        } else {
            hash(&[self.id.0, ballot.round, ballot.member.0, ballot.incarnation])
        }
    }

    /// The feature level in force in this branch.
    pub fn level(&self) -> Level {
        self.raised_level.unwrap_or(FIRST_LEVEL)
    }

    /// Whether both describe one branch. The first release drops the level from a branch that it stores
    /// or passes on, so two honest copies may differ in that.
    pub(crate) fn is_same_branch(&self, other: &Self) -> bool {
        *self == Self { raised_level: self.raised_level, ..other.clone() }
    }

    /// How many of the voters make a quorum.
    pub fn majority(&self) -> usize {
        quorum::majority(self.voters.len())
    }

    pub fn validate(&self) -> Result<(), Malformed> {
        let voters = &self.voters;
        require((1..=MAX_VOTERS).contains(&voters.len()), "a cohort has 1 to 9 voters")?;
        let distinct =
            voters.iter().enumerate().all(|(i, id)| *id != MemberId::NONE && !voters[..i].contains(id));
        require(distinct, "a voter is named twice, or has the id 0")?;
        require(voters.contains(&self.first_ballot.member), "the leader is not one of the voters")?;
        require(self.first_ballot.round == 0, "a branch's first ballot is not in round 0")?;
        require(self.root.0.max(self.generation) < MAX_COUNT, "a branch's root is out of range")
    }
}

/// This hash only needs to spread well. It is part of the format, so it cannot be the standard library's.
fn hash(words: &[u64]) -> u64 {
    let mix = |state: u64, word: &u64| {
        let x = (state ^ word).wrapping_add(0x9e37_79b9_7f4a_7c15);
        let x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        x ^ (x >> 31)
    };
    words.iter().fold(0, mix).max(1)
}

/// One slot's content. Clones share the commands' bytes.
#[derive(Clone, PartialEq, Message)]
pub struct Entry {
    /// The ballot in which it was first proposed (rule 8). Two logs of a branch with the same
    /// ballot at a slot are the same through that slot.
    #[prost(message, required, tag = "1")]
    pub ballot: Ballot,
    /// The leader's group clock (rule 17), in microseconds since 1970, or 0 if that had not been started.
    #[prost(uint64, tag = "2")]
    pub time: u64,
    #[prost(oneof = "Body", tags = "3, 4, 5, 6, 7")]
    pub body: Option<Body>,
}

#[derive(Clone, PartialEq, Oneof)]
pub enum Body {
    #[prost(message, tag = "3")]
    Noop(()),
    #[prost(message, tag = "4")]
    Recon(Box<BranchSpec>),
    #[prost(message, tag = "5")]
    Batch(Batch),
    /// A batch whose commands may evict and close sessions. The entry itself says so, and not its branch,
    /// because the first release drops a branch's level without noticing, but refuses this kind of entry.
    #[prost(message, tag = "6")]
    EvictingBatch(Batch),
    /// A batch that may also hold each kind of [`Service`]. An older release would take those for
    /// commands, and so must refuse the whole entry.
    #[prost(message, tag = "7")]
    ServiceBatch(Batch),
}

impl Body {
    /// The kind of batch that a branch of this feature level holds (rule 16).
    pub(crate) fn of_batch(batch: Batch, level: Level) -> Self {
        if level >= SERVICE_LEVEL {
            return Self::ServiceBatch(batch);
        }
        let mut may_evict = level >= EVICTION_LEVEL;
        if broken(Mutant::EvictionBeforeItsLevel) {
            may_evict = true;
        }
        if may_evict { Self::EvictingBatch(batch) } else { Self::Batch(batch) }
    }
}

impl Entry {
    pub fn recon(&self) -> Option<&BranchSpec> {
        match &self.body {
            Some(Body::Recon(spec)) => Some(spec),
            _ => None,
        }
    }

    pub fn batch(&self) -> Option<&Batch> {
        match &self.body {
            Some(Body::Batch(batch) | Body::EvictingBatch(batch) | Body::ServiceBatch(batch)) => Some(batch),
            _ => None,
        }
    }

    /// The feature level that a member must support to hold this entry.
    pub(crate) fn level(&self) -> Level {
        match &self.body {
            Some(Body::Recon(child)) => child.level(),
            Some(Body::EvictingBatch(_)) => EVICTION_LEVEL,
            Some(Body::ServiceBatch(_)) => SERVICE_LEVEL,
            _ => FIRST_LEVEL,
        }
    }

    /// How many bytes the entry counts for in every limit.
    pub fn size(&self) -> usize {
        let recon = self.recon().map_or(0, |spec| 8 * (spec.voters.len() + spec.retired.len()));
        self.batch().map_or(ENTRY_OVERHEAD + recon, Batch::size)
    }

    /// An entry of an unknown kind must not pass for a no-op: members would then disagree.
    pub(crate) fn validate(&self, slot: Slot) -> Result<(), Malformed> {
        require(self.body.is_some(), "an entry is of an unknown kind")?;
        let Some(spec) = self.recon() else { return Ok(()) };
        require(spec.root == slot && spec.proposed_in == self.ballot, "a RECON is out of its place")?;
        spec.validate()
    }
}

/// An entry's size in memory, apart from its commands.
const ENTRY_OVERHEAD: usize = 128;

/// The first entries, until they reach `bytes`. So an entry that is larger than that still goes out.
pub(crate) fn fill<'a>(entries: impl Iterator<Item = &'a Entry>, bytes: usize) -> Vec<Entry> {
    let mut total = 0;
    let fits = |entry: &&Entry| {
        let room = total < bytes;
        total += entry.size();
        room
    };
    entries.take_while(fits).cloned().collect()
}

/// Commands that one sidecar submitted together. A batch never changes once it is sent.
#[derive(Clone, PartialEq, Message)]
#[prost(prost_path = "crate::wire")]
pub struct Batch {
    /// The producer: the sidecar's own session, in which it numbers its batches from 1 (rule 12).
    #[prost(fixed64, tag = "1")]
    pub producer: u64,
    /// A slot that was committed before the producer began. See [`crate::TrunkState`].
    #[prost(message, required, tag = "2")]
    pub since: Slot,
    #[prost(uint64, tag = "3")]
    pub sequence: u64,
    /// The commands are encoded once, by the proposer, so that leaders and disks only copy bytes.
    #[prost(bytes = "bytes", tag = "4")]
    pub commands: Bytes,
}

#[derive(Clone, PartialEq, Message)]
struct Commands {
    #[prost(message, repeated, tag = "1")]
    list: Vec<Command>,
}

impl Batch {
    pub fn encode_commands(list: Vec<Command>) -> Bytes {
        Commands { list }.encode_to_vec().into()
    }

    /// Bytes that do not decode hold no commands, on every member alike.
    pub fn decode_commands(&self) -> Vec<Command> {
        Commands::decode(self.commands.clone()).map(|commands| commands.list).unwrap_or_default()
    }

    pub(crate) fn size(&self) -> usize {
        ENTRY_OVERHEAD + self.commands.len()
    }
}

#[derive(Clone, PartialEq, Eq, Message)]
pub struct Command {
    #[prost(bytes = "bytes", tag = "1")]
    pub payload: Bytes,
    #[prost(bytes = "bytes", tag = "2")]
    pub tag: Bytes,
    /// The app's session, or 0.
    #[prost(fixed64, tag = "3")]
    pub session: u64,
    #[prost(uint64, tag = "4")]
    pub sequence: u64,
    /// If not 0, this is no command for the app: it opens `session`, with this idle time.
    #[prost(uint32, tag = "5")]
    pub open_seconds: u32,
    /// This is no command for the app: it closes `session`. Its `sequence` is 0, so a release that does not
    /// know this field refuses it as out of turn, and changes nothing.
    #[prost(bool, tag = "6")]
    pub closes: bool,
    /// If set, this is no command for the app. It is boxed because nearly all commands lack it.
    #[prost(message, optional, boxed, tag = "7")]
    pub service: Option<Box<Service>>,
}

/// What a sidecar asks of the trunk for its app. One field is set.
#[derive(Clone, PartialEq, Eq, Message)]
pub struct Service {
    #[prost(message, optional, tag = "1")]
    pub tick: Option<Tick>,
    #[prost(message, optional, tag = "2")]
    pub lease: Option<LeaseRequest>,
    #[prost(message, optional, tag = "3")]
    pub rise: Option<Rise>,
    #[prost(message, optional, tag = "4")]
    pub amendment: Option<Amendment>,
}

/// Tells every member's app that a deadline has come (rule 19). It takes a position, as a command does.
#[derive(Clone, Copy, PartialEq, Eq, Message)]
#[prost(prost_path = "crate::wire")]
pub struct Tick {
    /// In microseconds since 1970. The tick is declined in an entry with an earlier timestamp.
    #[prost(uint64, tag = "1")]
    pub deadline: u64,
    /// Where the app was when it named the deadline. The tick is declined if another has come since.
    #[prost(message, required, tag = "2")]
    pub named_at: Position,
}

impl Tick {
    /// A tick that an earlier epoch delivered, and that the next one therefore delivers too.
    pub const INHERITED: Self = Self { deadline: 0, named_at: Position::MAX };
}

impl Command {
    fn of_service(service: Service) -> Self {
        Self { service: Some(Box::new(service)), ..Self::default() }
    }

    pub fn tick(tick: Tick) -> Self {
        Self::of_service(Service { tick: Some(tick), ..Service::default() })
    }

    pub fn lease(request: LeaseRequest) -> Self {
        Self::of_service(Service { lease: Some(request), ..Service::default() })
    }

    pub fn rise(rise: Rise) -> Self {
        Self::of_service(Service { rise: Some(rise), ..Service::default() })
    }

    pub fn amendment(amendment: Amendment) -> Self {
        Self::of_service(Service { amendment: Some(amendment), ..Service::default() })
    }

    /// It takes a position, and does nothing.
    pub fn blank() -> Self {
        Self::amendment(Amendment::default())
    }

    /// What a command that was delivered holds for the app, unless it has been skipped since.
    pub fn kind(&self) -> Kind {
        match self.service.as_deref() {
            None => Kind::Command,
            Some(Service { tick: Some(_), .. }) => Kind::Tick,
            Some(Service { rise: Some(rise), .. }) => Kind::Migration { previous: rise.previous },
            Some(_) => Kind::Blank,
        }
    }

    /// The command's size in memory.
    pub fn size(&self) -> usize {
        size_of::<Self>() + self.payload.len() + self.tag.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::samples::{ballot, child, no_op, three_voters};

    #[test]
    fn cousins_with_one_root_and_ballot_have_different_ids() {
        let origin = three_voters().origin();
        let cousins = [1, 2].map(|round| child(&origin, Slot(1), round).child_id(Slot(5), ballot(0)));
        assert_ne!(cousins[0], cousins[1]);
    }

    #[test]
    fn a_cohort_has_one_to_nine_distinct_voters_and_its_leader_among_them() {
        let is_valid =
            |voters: Vec<MemberId>| BranchSpec { voters, ..three_voters().origin() }.validate().is_ok();
        assert!(is_valid(vec![MemberId(2)]) && is_valid((1..=9).map(MemberId).collect()));
        for voters in [vec![], vec![2, 2], vec![2, 0], vec![1, 3], (1..=10).collect()] {
            assert!(!is_valid(voters.iter().copied().map(MemberId).collect()), "{voters:?}");
        }
    }

    #[test]
    fn a_message_takes_at_least_one_entry_and_stops_once_it_is_full() {
        let entries = vec![no_op(0); 4];
        let counts = [1, ENTRY_OVERHEAD, ENTRY_OVERHEAD + 1].map(|bytes| fill(entries.iter(), bytes).len());
        assert_eq!(counts, [1, 1, 2]);
    }
}
