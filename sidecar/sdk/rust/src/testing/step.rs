//! One position of a test's log, and how a failure names it.

use std::{fmt, time::SystemTime};

use bytes::Bytes;

use crate::Cursor;

/// How much of a command or a snapshot a message quotes.
pub(super) const QUOTED_BYTES: usize = 120;

pub(super) enum Action {
    Command(Bytes),
    Tick,
    Migrate { previous: u64 },
}

pub(super) struct Step {
    pub cursor: Cursor,
    pub timestamp: SystemTime,
    /// For a migration, the version that it leads to.
    pub version: u64,
    pub action: Action,
}

impl fmt::Display for Step {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "position {}, ", self.cursor.position)?;
        match &self.action {
            Action::Command(command) => write!(out, "the command {}", quote(command)),
            Action::Tick => write!(out, "a tick"),
            Action::Migrate { previous } => {
                write!(out, "the rise from version {previous} to {}", self.version)
            }
        }
    }
}

pub(super) fn quote(bytes: &[u8]) -> String {
    let rest = if bytes.len() > QUOTED_BYTES { "..." } else { "" };
    format!("\"{}\"{rest}", bytes[..bytes.len().min(QUOTED_BYTES)].escape_ascii())
}
