//! What an uploader asks of the member that it works from, and what it tells that member.

use anyhow::Result;
use bytes::Bytes;
use frappe_core::{ArchiveEnd, Cursor, Position};
use frappe_store::{LogPiece, backup::Head};
use futures::stream::BoxStream;

use crate::archive::Window;

pub type SnapshotContent = BoxStream<'static, Result<Bytes>>;

/// The member that an uploader works from.
pub trait Source: Sync {
    /// The group's clock, in microseconds since 1970, or else this machine's.
    fn now(&self) -> u64;

    /// Whether this member hears its group. If not, its clock may be wrong and another member may be uploading, so
    /// it deletes nothing.
    fn is_in_touch(&self) -> bool;

    /// The time at which this member became active in the epoch. The epoch had begun by then.
    fn active_since(&self) -> u64;

    fn committed(&self) -> Cursor;

    /// An end at or after all that was committed before the call. Without a quorum, it is what this member has
    /// committed, with the time 0.
    fn vouch(&self) -> impl Future<Output = ArchiveEnd> + Send;

    /// The furthest end that any member has reported as uploaded.
    fn uploaded(&self) -> Option<ArchiveEnd>;

    /// Whether so much log has gathered after this position that it should not wait for the interval.
    fn has_much_log_after(&self, position: Position) -> bool;

    /// Whether no other member has the log that this one has clipped.
    fn may_leave_gap(&self) -> bool;

    /// See [`frappe_store::LogExport::piece`].
    fn read_log(
        &self,
        after: Cursor,
        goal: ArchiveEnd,
    ) -> impl Future<Output = frappe_store::Result<Option<LogPiece>>> + Send;

    /// A backup that ends exactly there. It is `None` if the member's snapshot is later or is void, or if a skip or a
    /// repair has come after that end.
    fn open_snapshot(
        &self,
        end: ArchiveEnd,
    ) -> impl Future<Output = Result<Option<(Head, SnapshotContent)>>> + Send;

    fn report(&self, report: Report);
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Report {
    /// Where the log goes on from.
    pub uploaded: Option<ArchiveEnd>,
    /// The group's windows, the oldest first, and how far the present timeline can be restored. It is `None` while
    /// the folder has yet to be listed.
    pub claim: Option<(Vec<Window>, Option<ArchiveEnd>)>,
    /// Why the last attempt at some duty failed.
    pub failure: Option<String>,
    /// Another member should take over if it can.
    pub is_failing: bool,
}
