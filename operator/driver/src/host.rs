//! What the driver needs from a place where members run.
//!
//! A host keeps four durable things: the counter, the bootstrap record, the authority, and one claim for
//! each member. It decides nothing. Its inventory may be stale and another driver may be at work, so
//! each write checks its own condition against the truth, and answers [`HostError::Stale`] if that
//! no longer holds. No call waits for a process to start or end.

use frappe_planner::{BootstrapRecord, Budget, Member, MemberId, Ordinal, Place};

use crate::Credentials;

#[derive(Debug, thiserror::Error)]
pub enum HostError {
    /// The inventory was out of date. The driver reports no problem, and looks again soon.
    #[error("the group has changed meanwhile")]
    Stale,
    /// The write failed. The text is the host's own, and goes into the status.
    #[error("{0}")]
    Failed(String),
}

pub type HostResult<T = ()> = Result<T, HostError>;

pub struct Inventory<Handle> {
    pub record: Option<BootstrapRecord>,
    /// The counter that members' ordinals come from. It starts at 0.
    pub next_ordinal: Ordinal,
    /// The text last given to [`Host::store_authority`].
    pub authority: Option<String>,
    /// Every member with a claim or a process, except those whose deletion is wholly under way.
    pub members: Vec<HostedMember<Handle>>,
    /// Where a new member could run, if the host has several places and knows them.
    pub places: Vec<Place>,
}

/// A member, with what the host needs in order to reach it and act on it.
pub struct HostedMember<Handle> {
    pub member: Member,
    /// HOST:PORT of its peer port, while it has one.
    pub address: Option<String>,
    /// What was last given to [`Host::store_credentials`].
    pub credentials: Option<Credentials>,
    pub handle: Handle,
}

pub trait Host: Sync {
    /// What the host wants back when it is asked to act on a member: say, the UIDs that it saw.
    type Handle: Send + Sync;

    /// Called at least once a second, so it should be cheap.
    fn inventory(&self) -> impl Future<Output = HostResult<Inventory<Self::Handle>>> + Send;

    /// Makes an empty claim, and sees to it that `ordinal` is never given out again. Stale if it has been.
    fn create(&self, ordinal: Ordinal) -> impl Future<Output = HostResult> + Send;

    /// Starts the member's processes from the current template.
    fn start(&self, hosted: &HostedMember<Self::Handle>) -> impl Future<Output = HostResult> + Send;

    /// Ends the processes that were seen, and none started since. The volume stays.
    fn stop(&self, hosted: &HostedMember<Self::Handle>) -> impl Future<Output = HostResult> + Send;

    /// Like [`Self::stop`], but it fails unless the host would start the member again from the current template.
    fn stop_for_restart(
        &self,
        hosted: &HostedMember<Self::Handle>,
    ) -> impl Future<Output = HostResult> + Send {
        self.stop(hosted)
    }

    /// Stale if the claim has an id already, or is being deleted.
    fn record_id(
        &self,
        hosted: &HostedMember<Self::Handle>,
        id: MemberId,
    ) -> impl Future<Output = HostResult> + Send;

    fn mark_retiring(&self, hosted: &HostedMember<Self::Handle>) -> impl Future<Output = HostResult> + Send;

    /// Deletes the member's processes, credentials and claim. Stale, with the claim untouched, unless
    /// it is the claim that was seen and the id recorded on it is still `hosted.member.id`. Where that is
    /// `None`, the check and the deletion must be one step: the member may be about to join.
    fn delete(&self, hosted: &HostedMember<Self::Handle>) -> impl Future<Output = HostResult> + Send;

    /// Creates the bootstrap record. Stale if there is one, or if a read that bypasses every cache shows
    /// a claim that is neither among `claims` nor being deleted.
    fn record_bootstrap(
        &self,
        record: &BootstrapRecord,
        claims: &[Ordinal],
    ) -> impl Future<Output = HostResult> + Send;

    /// Rewrites the bootstrap record. Stale unless it is still that of the epoch `replaces`.
    fn replace_bootstrap(
        &self,
        record: &BootstrapRecord,
        replaces: u64,
    ) -> impl Future<Output = HostResult> + Send;

    /// Puts the disruption budget in force. Called on every pass: write only what differs.
    fn protect(&self, budget: &Budget) -> impl Future<Output = HostResult> + Send;

    /// Keeps `text`, which holds private keys, where no member can read it. Stale unless what is
    /// stored is still `previous`.
    fn store_authority(&self, previous: Option<&str>, text: &str) -> impl Future<Output = HostResult> + Send;

    /// Puts the three files where the member's sidecar finds them. Called before its first start.
    fn store_credentials(
        &self,
        hosted: &HostedMember<Self::Handle>,
        credentials: &Credentials,
    ) -> impl Future<Output = HostResult> + Send;
}
