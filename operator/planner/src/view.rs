//! What the planner is told: the group that is wanted, and the group that was seen.

use std::{collections::BTreeMap, time::Duration};

pub use frappe_core::{
    Bootstrap, BranchId, BranchReport as Branch, FIRST_LEVEL, Level, MAX_MEMBERS, MAX_VOTERS, MemberId,
    Position, Slot,
};

/// The number in a member's name. It comes from a counter that never goes back.
pub type Ordinal = u64;

/// The group that its owner asks for.
#[derive(Clone, Debug, PartialEq)]
pub struct Spec {
    /// 0 stops every member and keeps every volume.
    pub replicas: usize,
    pub max_voters: usize,
    /// How long a member may be out of touch before a new one takes its place.
    pub replace_after: Duration,
    /// How long a voter may be out of touch before an idle member gets its vote.
    pub move_vote_after: Duration,
    /// How long a member may wait for a node before changes go on without it.
    pub wait_for_node: Duration,
    /// How long a better spread must have been possible before a member is moved. Zero turns that off.
    pub rebalance_after: Duration,
    pub rollout: Rollout,
    /// Members to replace. Names are never reused, so one that is gone may stay in the list.
    pub replace: Vec<String>,
    /// Members to replace without waiting until their replacements hold the state.
    pub replace_now: Vec<String>,
    /// The feature level is not raised above this.
    pub feature_level: Option<Level>,
    /// The member that leads whenever it is fit to, whatever the policy prefers.
    pub leader: Option<String>,
    /// A later epoch to begin once its restore is prepared. If no member could hold it, new ones are
    /// added.
    pub begin_epoch: Option<u64>,
    /// With no bootstrap record, wait for a restore instead of starting an empty group.
    pub born_from_backup: bool,
}

/// How cautiously outdated members are restarted.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Rollout {
    /// How long each updated member must have served before the next is restarted.
    pub min_ready: Duration,
    pub paused: bool,
    /// The rollout pauses once this many members are updated.
    pub canary: Option<usize>,
    /// No member is restarted without the spare, however long the host cannot provide it.
    pub require_spare: bool,
}

impl Spec {
    pub fn new(replicas: usize) -> Self {
        Self {
            replicas,
            max_voters: 5,
            replace_after: Duration::from_secs(300),
            move_vote_after: Duration::from_secs(2),
            wait_for_node: Duration::from_secs(300),
            rebalance_after: Duration::from_secs(300),
            rollout: Rollout::default(),
            replace: Vec::new(),
            replace_now: Vec::new(),
            feature_level: None,
            leader: None,
            begin_epoch: None,
            born_from_backup: false,
        }
    }

    /// How many of so many members vote. An even voter above two would add no tolerance.
    pub fn cohort_size(&self, members: usize) -> usize {
        let size = members.min(self.replicas).min(self.max_voters.clamp(1, MAX_VOTERS));
        if size > 2 && size.is_multiple_of(2) { size - 1 } else { size }
    }
}

/// What one pass has seen of a group. Any part of it may be stale.
#[derive(Clone, Debug, Default)]
pub struct View {
    /// The time since any fixed moment.
    pub now: Duration,
    pub record: Option<BootstrapRecord>,
    /// The epoch that a bootstrap would begin now: above every earlier one.
    pub fresh_epoch: u64,
    /// No member has ever had this ordinal or a higher one.
    pub next_ordinal: Ordinal,
    pub members: Vec<Member>,
    /// The answers of the members that answered just now.
    pub observations: BTreeMap<Ordinal, Observation>,
    /// Why the host refused the last new member, while it is not to be asked again.
    pub no_room: Option<String>,
    /// Where a new member could run. Of the nodes that have no member, one in each zone is enough.
    pub places: Vec<Place>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub node: String,
    pub zone: Option<String>,
}

impl View {
    /// How the present epoch began, as the host has recorded it.
    pub fn bootstrap(&self) -> Option<&Bootstrap> {
        self.record.as_ref().map(|record| &record.bootstrap)
    }

    /// 0 while there is no bootstrap record.
    pub fn epoch(&self) -> u64 {
        self.bootstrap().map_or(0, |bootstrap| bootstrap.epoch)
    }

    /// Some member is past the history that the epoch inherited, so others can fetch it.
    pub fn history_in_use(&self) -> bool {
        self.observations.values().any(|observation| {
            observation.epoch() == self.epoch()
                && observation.branches.first().is_some_and(|trunk| trunk.generation > 0)
        })
    }
}

/// How the present epoch began. The host keeps it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BootstrapRecord {
    pub bootstrap: Bootstrap,
    /// Members that were silent as it began. They never run again.
    pub left_behind: Vec<MemberId>,
}

impl From<Bootstrap> for BootstrapRecord {
    fn from(bootstrap: Bootstrap) -> Self {
        Self { bootstrap, left_behind: Vec::new() }
    }
}

/// A restore or a recovery whose epoch could begin now, because its voters hold its history.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PreparedRestore {
    pub bootstrap: Bootstrap,
    /// The epoch that it is to end, or 0 if there is no bootstrap record.
    pub replaces: u64,
    pub only_without_quorum: bool,
    /// The members that are left behind if they are still silent.
    pub given_up: Vec<String>,
}

/// What the host knows of a member: a claim on a volume, and perhaps processes that use it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Member {
    pub ordinal: Ordinal,
    pub name: String,
    /// The id recorded on its claim. Until there is one, the group has not been told of it.
    pub id: Option<MemberId>,
    /// Its claim bears the mark that it is never to be named again.
    pub retiring: bool,
    pub volume: Volume,
    pub process: Process,
    /// Its processes were started from another template or sidecar than the spec has now.
    pub outdated: bool,
    /// Its app can serve, as far as the host can tell.
    pub app_ready: bool,
    /// Its app has a port for clients, and passes the host's own check of it.
    pub app_listens: bool,
    /// How its app last ended by itself, with its last words, until it has recovered.
    pub app_failure: Option<String>,
    /// It is outdated, but was started after a member that is not. So its update has been taken back.
    pub reverted: bool,
    /// How its processes crashed, if they were started after those of every outdated member.
    pub crash_since_update: Option<String>,
    /// The node that it runs on or, failing that, the one that its volume is tied to.
    pub node: Node,
    /// Its volume cannot follow it to another node.
    pub pinned: bool,
    /// The name of the node that it runs on.
    pub node_name: Option<String>,
    pub zone: Option<String>,
    /// What keeps it from running, in the host's own words: a quota, an image, a crash.
    pub problem: Option<String>,
    /// The same for what usually passes by itself: a wait for a node, or for a volume.
    pub delay: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Volume {
    #[default]
    Current,
    /// Of another class than the spec has now, or of another size that it cannot be given in place.
    Outdated,
    /// Someone has deleted the claim, or its volume is gone. That cannot be undone.
    Lost,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Process {
    #[default]
    Absent,
    /// The host has no place for it, and keeps trying. Without a `problem`, a node may yet be added for it.
    Unschedulable,
    /// The sidecar has not started yet, or waits to be started again after a crash.
    Starting,
    /// The sidecar runs, as far as the host knows.
    Running,
    Stopping,
    /// It has ended for good and must be cleared away before another can start.
    Failed,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Node {
    /// Also when there is no node yet, or nothing is known of it.
    #[default]
    Up,
    Cordoned,
    /// Not ready, or gone.
    Down,
}

/// What a member says of itself.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Observation {
    pub id: MemberId,
    pub incarnation: u64,
    pub state: State,
    /// The bootstrap that it was introduced with.
    pub bootstrap: Option<Bootstrap>,
    /// The live branches that it knows, parents first. The first is its trunk's.
    pub branches: Vec<Branch>,
    /// The last slot of its trunk that is synced.
    pub durable_slot: Slot,
    /// Its history is damaged, or has not all been read since its trunk last retired a member.
    pub unverified: bool,
    /// The other members that it has heard from lately.
    pub reaches: Vec<MemberId>,
    /// It holds the state and hears a leader.
    pub ready: bool,
    /// A committed RECON has retired it.
    pub retired: bool,
    /// It is stopping, or its disk is full or stalled: it had better not vote.
    pub impaired: bool,
    /// It is impaired because it was told to stop.
    pub stopping: bool,
    /// Its disk works, but has been slow to sync for a while. Release 0.1.0 never says so.
    pub disk_slow: bool,
    /// Its sidecar's release.
    pub version: String,
    /// The highest feature level that its sidecar supports.
    pub supported_level: Level,
    /// The member that it is fetching history from.
    pub source: Option<MemberId>,
    /// A count that grows while its transfer makes progress.
    pub fetched_bytes: u64,
    /// The position of the last command that it has committed.
    pub committed: Position,
    /// The position of the last command that its app has reported as applied.
    pub applied: Position,
    pub app: AppState,
    /// Its app subscribes speculatively, or asks for early answers.
    pub speculating: bool,
    /// The group has an archive, and this member has all the log that it may lack. After an hour of lag it is false.
    pub has_log_for_archive: bool,
    /// The members that it knows and does not hear, with how long each has been silent.
    pub silences: BTreeMap<MemberId, Duration>,
    /// A later epoch whose history it holds, or 0.
    pub staged_epoch: u64,
    pub prepared_restore: Option<PreparedRestore>,
}

impl Observation {
    /// The member's epoch, or 0 unless it is active.
    pub fn epoch(&self) -> u64 {
        self.bootstrap.as_ref().map_or(0, |bootstrap| bootstrap.epoch)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum State {
    #[default]
    Blank,
    Active,
    /// It has heard of a later epoch.
    Fenced,
    Damaged,
}

/// What a sidecar says of its app.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum AppState {
    /// It follows the log, or the sidecar does not check.
    #[default]
    Following,
    /// It has no subscription, or none that lasts.
    Absent,
    /// It has left its subscription to load a snapshot.
    Loading,
    /// It has stopped reporting.
    Silent,
    /// Commands wait, and it applies none.
    Stuck,
}
