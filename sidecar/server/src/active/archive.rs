//! What an active member's uploader shares with the handlers.

use frappe_backup::archive::Report;
use frappe_store::SavedState;
use parking_lot::Mutex;

#[derive(Default)]
pub struct Archive {
    /// The uploader's last report, if this member is the uploader or has been.
    pub report: Mutex<Report>,
    /// The state that the member started from. It is kept until the archive has a snapshot.
    pub first_state: Mutex<Option<SavedState>>,
}
