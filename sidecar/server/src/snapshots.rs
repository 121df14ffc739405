//! `SaveSnapshot` and `LoadSnapshot`. The bytes pass through a piece at a time.

use std::sync::Arc;

use frappe_api::v1::{
    self, Failure, LoadSnapshotRequest, LoadSnapshotResponse, Outcome, Reason, SaveSnapshotRequest,
    load_snapshot_response, save_snapshot_request::Part,
};
use frappe_core::{Cursor, SnapshotInfo};
use frappe_store::Error;
use futures::{Stream, StreamExt, stream};
use tokio::sync::OwnedSemaphorePermit;
use tonic::{Status, Streaming};

use crate::{
    api::explain,
    disk::{OffThread, store_failure},
    node::{Node, take_seat},
};

/// Saves and loads at once. Each holds a few MiB, and may pin a snapshot's space on the disk.
pub const MAX_SNAPSHOT_CALLS: usize = 16;
const PIECE_BYTES: usize = 256 << 10;

pub fn describe(node: &Node, info: SnapshotInfo) -> v1::Snapshot {
    v1::Snapshot { cursor: Some(node.cursor(info.cursor)), length: info.app_bytes }
}

fn seat(node: &Node) -> Result<OwnedSemaphorePermit, Failure> {
    take_seat(&node.snapshot_calls, || {
        format!("{MAX_SNAPSHOT_CALLS} snapshots are being saved or loaded already")
    })
}

fn invalid(message: impl Into<String>) -> Status {
    Failure::refused(Reason::InvalidRequest, message).into()
}

/// Tells other members to wait with their snapshots while it lives.
struct Saving<'a>(&'a Node);

impl Drop for Saving<'_> {
    fn drop(&mut self) {
        self.0.lock().app.saving -= 1;
    }
}

pub async fn save(node: &Node, mut parts: Streaming<SaveSnapshotRequest>) -> Result<v1::Snapshot, Status> {
    let _seat = seat(node)?;
    node.lock().app.saving += 1;
    let _saving = Saving(node);
    let mut next = async || match node.stopped.run_until_cancelled(parts.message()).await {
        Some(message) => Ok(message.map_err(explain)?.and_then(|message| message.part)),
        None => Err(Status::from(node.sidecar.why_unavailable(Outcome::NotCommitted))),
    };
    let Some(Part::Cursor(cursor)) = next().await? else {
        return Err(invalid("the first message must hold the cursor"));
    };
    let cursor = committed(node, cursor).await?;
    let mut upload = match node.with_archive(move |archive| archive.upload(cursor)).await {
        Ok(upload) => OffThread(Some(upload)),
        // The log there is clipped, so there is a later snapshot and these bytes are not needed.
        Err(Error::Clipped) => OffThread(None),
        Err(error) => return Err(store_failure(error).into()),
    };
    let mut received = 0;
    loop {
        match next().await? {
            Some(Part::Data(data)) => {
                received += data.len() as u64;
                if let Some(mut open) = upload.0.take() {
                    let appended = node.with_archive(move |_| open.append(&data).map(|()| open)).await;
                    upload.0 = Some(appended.map_err(store_failure)?);
                }
            }
            Some(Part::Length(length)) if length == received => break,
            Some(Part::Length(length)) => {
                return Err(invalid(format!(
                    "the length is {length}, but {received} bytes came: nothing was kept"
                )));
            }
            Some(Part::Cursor(_)) => return Err(invalid("only the first message may hold a cursor")),
            None => return Err(invalid("the stream ended without the snapshot's length: nothing was kept")),
        }
    }
    let newest = node.with_archive(move |archive| match upload.0.take() {
        Some(upload) => upload.finish(),
        None => archive.snapshot().map(|snapshot| snapshot.info).ok_or(Error::Clipped),
    });
    let newest = newest.await.map_err(store_failure)?;
    tracing::info!(position = newest.cursor.position, bytes = newest.app_bytes, "saved a snapshot");
    node.lock().app.snapshot_saved();
    Ok(describe(node, newest))
}

/// Waits until the cursor's position is on this member's disk.
async fn committed(node: &Node, cursor: v1::Cursor) -> Result<Cursor, Status> {
    let other_epoch =
        || Failure::refused(Reason::BadCursor, format!("the cursor is not of this epoch, {}", node.epoch));
    let cursor = node.own_cursor(cursor).ok_or_else(other_epoch)?;
    if cursor.position == 0 {
        return Err(invalid("a snapshot at position 0 would hold nothing"));
    }
    node.reach(cursor.position).await?;
    node.in_time(Outcome::NotCommitted, node.trunk_synced()).await?;
    Ok(cursor)
}

pub fn load(
    node: Arc<Node>,
    request: LoadSnapshotRequest,
) -> Result<impl Stream<Item = Result<LoadSnapshotResponse, Status>>, Status> {
    let seat = seat(&node)?;
    let none = |why| Failure::refused(Reason::NoSnapshot, why);
    let snapshot = node.archive.snapshot().ok_or(none("this member has no snapshot"))?;
    let SnapshotInfo { cursor, app_bytes, .. } = snapshot.info;
    let is_this = |asked: Cursor| asked.position == cursor.position && [0, cursor.line].contains(&asked.line);
    if request.cursor.is_some_and(|asked| !node.own_cursor(asked).is_some_and(is_this)) {
        return Err(none("this member's snapshot is no longer the one at that cursor").into());
    }
    if request.offset > app_bytes {
        return Err(invalid(format!(
            "the offset is {}, but the snapshot has {app_bytes} bytes",
            request.offset
        )));
    }
    let head = load_snapshot_response::Part::Snapshot(describe(&node, snapshot.info));
    let held = (seat, OffThread(Some(snapshot)));
    let pieces = stream::iter((request.offset..app_bytes).step_by(PIECE_BYTES)).then(move |offset| {
        let (node, snapshot) = (node.clone(), held.1.0.clone().expect("it is held until the stream ends"));
        let _seat = &held;
        async move {
            let data = node.with_archive(move |_| snapshot.read_app(offset, PIECE_BYTES)).await;
            Ok(load_snapshot_response::Part::Data(data.map_err(store_failure)?))
        }
    });
    Ok(stream::iter([Ok(head)])
        .chain(pieces)
        .map(|part| part.map(|part| LoadSnapshotResponse { part: Some(part) })))
}
