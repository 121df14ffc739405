//! The continuous archive: snapshots, and the log between and after them.
//!
//! ```text
//! FOLDER/archive/TIMELINE/OBJECT
//! ```
//!
//! There is no index and no lock. Objects never change, and their names say all that is needed to plan a restore.
//! Each piece of log names the cursor that it goes on from, and a cursor identifies the whole history before it.
//! So a chain of pieces cannot mix two histories, and two members that upload at once only make a fork of which
//! either side will do.
//!
//! Each module uses only those below it:
//!
//! - `uploader` keeps an archive up to date from a member, and `read` makes a backup from one;
//! - `retention` says what may be deleted, and `history` which timeline a restore means;
//! - `timeline` finds the windows of one epoch;
//! - `names` is the format of the names.

mod history;
mod mutants;
mod names;
mod read;
mod retention;
mod timeline;
mod uploader;

pub use history::{Archive, Window};
pub use names::{Kind, Object, TimelineId};
pub use read::{Excerpt, Verified};
pub use timeline::Timeline;
pub use uploader::{Report, SnapshotContent, Source, Tuning, Uploader};
