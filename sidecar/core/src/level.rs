//! Feature levels: how the log and the volume can change while old and new releases share a group.
//!
//! Each branch has a level, which its descendants inherit. A RECON raises it once every member
//! supports the new level. Until then nothing is written that an older release could not read.
//! This file owns only the numbers.
//!
//! | level | first release | adds                                                       |
//! | ----- | ------------- | ---------------------------------------------------------- |
//! | 1     | 0.1.0         |                                                            |
//! | 2     | 0.2.0         | the backlog, with which a member votes on without the state |
//! | 3     | 0.2.0         | batches that may evict and close sessions                  |
//! | 4     | 0.3.0         | batches that may hold ticks, leases, rises and amendments   |

pub type Level = u32;

/// The level at which every epoch begins.
pub const FIRST_LEVEL: Level = 1;
/// The level from which a member without the state can vote for as long as its disk has room.
pub const BACKLOG_LEVEL: Level = 2;
/// The level from which a full table of sessions evicts one, and a session can be closed.
pub const EVICTION_LEVEL: Level = 3;
/// The level from which a group has timers, leases, app versions, skips and repairs.
pub const SERVICE_LEVEL: Level = 4;
/// The highest level that this release supports.
pub const LATEST_LEVEL: Level = 4;
