//! What `libfrappe_sqlite.so` and `frappe sqlite` say to each other, and the limits that both know.
//!
//! To both, a database is a file of [`BLOCK_BYTES`] blocks, whatever its page size. This crate has no
//! dependencies and needs no `std`, because the library can have neither.

#![cfg_attr(not(test), no_std)]

extern crate alloc;

mod checksum;
mod encoding;
mod message;
mod name;

pub use checksum::checksum;
pub use encoding::{HEADER_BYTES, frame_length};
pub use message::{Commit, Refusal, Reply, Request, Ticket, Version, View};
pub use name::check_name;

/// It changes with any change to the messages. The command line may be of another release than the server, so
/// `Open`, `List` and `Refused` must keep their layouts.
pub const PROTOCOL: u32 = 1;

pub const BLOCK_BYTES: usize = 4096;
pub type Block = [u8; BLOCK_BYTES];

/// The most that a group's databases may hold together. The server needs 3 MiB of memory for each GiB.
pub const MAX_BYTES: u64 = 16 << 30;

/// The most blocks in one [`Request::Blocks`], or in the answer to one [`Request::Read`].
pub const MAX_BLOCKS_PER_MESSAGE: usize = 64;

/// The server's own folder inside `FRAPPE_SQLITE_DIR`, and the files in it.
pub const OWN_FOLDER: &str = ".frappe";
pub const SOCKET_FILE: &str = "socket";
pub const LIBRARY_FILE: &str = "libfrappe_sqlite.so";

/// `frappe sqlite shell` sets this variable, so that its use of a database is not taken for the app's.
pub const SHELL_VARIABLE: &core::ffi::CStr = c"FRAPPE_SQLITE_IS_SHELL";

/// A page table says where each block of a database is. It is kept and sent in chunks of this many places.
pub const CHUNK_BLOCKS: usize = 512;

/// Where a block is in the server's file, and what it must hash to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(Rust, packed(4))]
pub struct Place {
    /// In blocks from the start of the file. 0 means that the block was never written, and reads as zeros.
    pub slot: u32,
    pub checksum: u64,
}

impl Place {
    pub const BYTES: usize = 12;

    pub fn is_hole(self) -> bool {
        self.slot == 0
    }

    pub fn offset(self) -> u64 {
        u64::from(self.slot) * BLOCK_BYTES as u64
    }

    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        bytes[..4].copy_from_slice(&self.slot.to_le_bytes());
        bytes[4..].copy_from_slice(&self.checksum.to_le_bytes());
        bytes
    }

    pub fn from_bytes(bytes: &[u8; Self::BYTES]) -> Self {
        let [a, b, c, d, checksum @ ..] = *bytes;
        Self { slot: u32::from_le_bytes([a, b, c, d]), checksum: u64::from_le_bytes(checksum) }
    }
}

/// How many blocks a file of this size has. The size is at most [`MAX_BYTES`].
pub fn blocks_in(size: u64) -> u32 {
    size.div_ceil(BLOCK_BYTES as u64) as u32
}

/// SQLite would look for a write-ahead log beside a database whose header says that it has one. This makes the
/// header say that it uses a rollback journal, and returns whether it said otherwise.
pub fn clear_wal_mode(first_block: &mut Block) -> bool {
    let versions = &mut first_block[18..20];
    let was_wal = versions == [2, 2];
    if was_wal {
        versions.fill(1);
    }
    was_wal
}
