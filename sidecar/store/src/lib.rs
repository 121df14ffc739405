//! The write-ahead log and snapshots of one member, over a small [`Disk`] trait.
//!
//! `docs/architecture.md` describes the files. [`Volume::open`] recovers them and splits the work
//! in two, so that a slow transfer never delays a commit:
//!
//! - the [`Wal`] makes the replica's batches durable;
//! - the [`HistoryStore`] reads history back, and keeps, sends and receives snapshots. It also finds and
//!   repairs damage, a [`Chore`] at a time.
//!
//! An [`Export`] makes a [`backup`] from a history store, and an [`Import`] a new epoch from a backup.
//! A [`Salvage`] makes a backup from what is left on several volumes, and a [`Relay`] from several backups
//! that break off. For the archive, a [`LogExport`] cuts the log into pieces, and a [`Splice`] joins a backup and
//! the pieces after it into one backup.
//!
//! Every call blocks.

mod backlog;
pub mod backup;
mod chores;
mod disk;
mod epoch_files;
mod export;
mod format;
mod history_store;
mod import;
mod incoming;
mod index;
mod log_export;
mod read_only;
mod recovery;
mod relay;
mod repair;
mod replay;
mod salvage;
mod scrub;
mod segment;
mod snapshot;
mod source;
mod splice;
mod volume;
mod wal;

use std::io;

pub use chores::{Chore, ChoreResult};
pub use disk::{Disk, File, OsDisk, Space};
pub use export::Export;
pub use format::FORMAT_VERSION;
pub use history_store::{Clip, HistoryStore, Keep, SavedState, Upload, Usage};
pub use import::{Import, Until};
pub use log_export::{LogExport, LogPiece, LogPieceWriter};
pub use read_only::RawFiles;
pub use recovery::Recovered;
pub use relay::Relay;
pub use repair::{Lack, Need};
pub use replay::Replay;
pub use salvage::{Account, Salvage, Terms};
pub use scrub::Scrubbed;
pub use snapshot::Snapshot;
pub use splice::Splice;
pub use volume::{Contents, Halt, Volume};
pub use wal::Wal;

/// The sizes of the store's files and reads. Members may differ in any of them. The simulator shrinks them.
#[derive(Clone, Copy, Debug)]
pub struct Config {
    /// How many bytes of records a new segment has room for.
    pub segment_bytes: u64,
    /// How much of a snapshot one checksum covers.
    pub block_bytes: u32,
    /// How much history or snapshot goes into one message.
    pub chunk_bytes: usize,
}

impl Default for Config {
    fn default() -> Self {
        Self { segment_bytes: 16 << 20, block_bytes: 64 << 10, chunk_bytes: 1 << 20 }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Nothing is lost, and the same call may be made again.
    #[error("the disk is full")]
    Full,
    /// The process or the machine has too many open files. The same call may be made again.
    #[error("no file descriptor is free")]
    NoDescriptor,
    #[error("{0}")]
    Io(io::Error),
    /// What was synced is no longer what was written. If that keeps the volume from opening, the member must
    /// never vote again. Later, pass it to [`HistoryStore::note_damage`], and the file is repaired.
    #[error("{file} is damaged: {why}")]
    Damaged { file: String, why: String },
    #[error(
        "{file} has format version {found}, and this release reads only up to version {newest}: run the release that wrote it, or a later one"
    )]
    UnknownVersion { file: String, found: u32, newest: u32 },
    #[error("the volume belongs to the group {found:?}, not to {expected:?}")]
    OtherGroup { found: String, expected: String },
    #[error("that part of the log has been clipped")]
    Clipped,
    #[error("that cursor is not on the committed log")]
    NotOnTrunk,
    /// A request that cannot be met, and has changed nothing.
    #[error("{0}")]
    Refused(String),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::Full,
            _ if disk::lacks_descriptor(&error) => Self::NoDescriptor,
            _ => Self::Io(error),
        }
    }
}

impl Error {
    fn damaged(file: &str, why: impl ToString) -> Self {
        Self::Damaged { file: file.into(), why: why.to_string() }
    }

    /// A failed sync may have dropped the data while marking it clean, so it is never retried.
    fn unsynced(error: io::Error) -> Self {
        Self::Io(io::Error::other(format!("a sync failed: {error}")))
    }
}

pub type Result<T> = std::result::Result<T, Error>;
