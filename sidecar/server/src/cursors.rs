//! Cursors and snapshots in the API's words, which name the epoch.

use frappe_api::v1;
use frappe_core::{Cursor, Position, SnapshotInfo};
use frappe_member::AppCursor;

pub fn to_api(epoch: u64, cursor: Cursor) -> v1::Cursor {
    v1::Cursor { epoch, position: cursor.position.0, branch: cursor.line }
}

pub fn from_api(cursor: v1::Cursor) -> AppCursor {
    AppCursor {
        epoch: cursor.epoch,
        cursor: Cursor { position: Position(cursor.position), line: cursor.branch },
    }
}

pub fn describe_snapshot(epoch: u64, info: SnapshotInfo) -> v1::Snapshot {
    v1::Snapshot { cursor: Some(to_api(epoch, info.cursor)), length: info.app_bytes }
}
