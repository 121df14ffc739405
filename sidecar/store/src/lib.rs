//! The write-ahead log and snapshots of one member.
