//! `SaveSnapshot` and `LoadSnapshot`. The bytes pass through a piece at a time.

use std::{sync::Arc, time::Duration};

use frappe_api::v1::{
    self, Failure, LoadSnapshotRequest, LoadSnapshotResponse, Outcome, Reason, SaveSnapshotRequest,
    load_snapshot_response, save_snapshot_request::Part,
};
use frappe_core::{Cursor, Position, SnapshotInfo};
use frappe_member::Member;
use frappe_store::{Error, Snapshot};
use futures::{Stream, StreamExt};
use tokio::{sync::mpsc, time::timeout};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use crate::{
    active::{Active, limits::acquire, past_the_end},
    cursors::{describe_snapshot, from_api},
    disk::{OffThread, store_failure},
    memory::inbox::Inbox,
};

const PIECE_BYTES: usize = 256 << 10;
/// How long a load may go unread while it is in the way.
const UNREAD_TIMEOUT: Duration = Duration::from_secs(5);

fn invalid(message: impl Into<String>) -> Status {
    Failure::refused(Reason::InvalidRequest, message).into()
}

/// Tells the member of an upload for as long as it lives, even if the call is dropped halfway.
struct Uploading<'a> {
    active: &'a Active,
    saved: bool,
}

impl Drop for Uploading<'_> {
    fn drop(&mut self) {
        self.active.input(|member| member.snapshot_upload_ended(self.saved));
    }
}

pub async fn save(active: &Active, mut parts: Inbox) -> Result<v1::Snapshot, Status> {
    let _permit = active.limits.snapshot_saves.admit()?;
    active.member().snapshot_upload_began();
    let mut uploading = Uploading { active, saved: false };
    let mut next =
        async || match active.stopped.run_until_cancelled(parts.next::<SaveSnapshotRequest>()).await {
            Some(message) => Ok(message?.and_then(|(message, charge)| Some((message.part?, charge)))),
            None => Err(Status::from(active.why_stopped(Outcome::NotCommitted))),
        };
    let Some((Part::Cursor(cursor), _)) = next().await? else {
        return Err(invalid("the first message must hold the cursor"));
    };
    let cursor = committed(active, cursor).await?;
    check_may_save(active, cursor)?;
    let lookup = acquire(&active.limits.snapshot_lookups, 1).await;
    let begun = active.with_history_store(move |history_store| {
        let _lookup = lookup;
        history_store.upload(cursor)
    });
    let mut upload = match begun.await {
        Ok(upload) => OffThread(Some(upload)),
        // The log there is clipped, so there is a later snapshot and these bytes are not needed.
        Err(Error::Clipped) => OffThread(None),
        Err(error) => return Err(store_failure(error).into()),
    };
    let mut received = 0;
    loop {
        match next().await? {
            Some((Part::Data(data), _charge)) => {
                received += data.len() as u64;
                active.member().app_saved_piece();
                if let Some(mut open) = upload.0.take() {
                    // The upload's buffer stays as large as the largest piece that it is given.
                    let append = move |_: &_| {
                        data.chunks(PIECE_BYTES).try_for_each(|piece| open.append(piece)).map(|()| open)
                    };
                    let appended = active.with_history_store(append).await;
                    upload.0 = Some(appended.map_err(store_failure)?);
                }
            }
            Some((Part::Length(length), _)) if length == received => break,
            Some((Part::Length(length), _)) => {
                return Err(invalid(format!(
                    "the length is {length}, but {received} bytes came: nothing was kept"
                )));
            }
            Some((Part::Cursor(_), _)) => return Err(invalid("only the first message may hold a cursor")),
            None => return Err(invalid("the stream ended without the snapshot's length: nothing was kept")),
        }
    }
    check_may_save(active, cursor)?;
    let newest = active.with_history_store(move |history_store| match upload.0.take() {
        Some(upload) => upload.finish(),
        None => history_store.snapshot().map(|snapshot| snapshot.info).ok_or(Error::Clipped),
    });
    let newest = newest.await.map_err(store_failure)?;
    tracing::info!(position = newest.cursor.position.0, bytes = newest.app_bytes, "saved a snapshot");
    uploading.saved = true;
    Ok(describe_snapshot(active.epoch, newest))
}

fn check_may_save(active: &Active, cursor: Cursor) -> Result<(), Failure> {
    super::check_app_version(active)?;
    let message = "a skip or a repair may have made the state at this cursor void: nothing was kept";
    let may_save = active.member().may_save_at(cursor.position);
    if may_save { Ok(()) } else { Err(Failure::refused(Reason::BadCursor, message)) }
}

/// Waits until the cursor's position is on this member's disk.
async fn committed(active: &Active, cursor: v1::Cursor) -> Result<Cursor, Status> {
    let other_epoch =
        || Failure::refused(Reason::BadCursor, format!("the cursor is not of this epoch, {}", active.epoch));
    let cursor = from_api(cursor).within(active.epoch).ok_or_else(other_epoch)?;
    if cursor.position == Position::ZERO {
        return Err(invalid("a snapshot at position 0 would hold nothing"));
    }
    if cursor.position > active.member().committed().position {
        let log_end = active.barrier().await?.position;
        if cursor.position > log_end {
            return Err(past_the_end(cursor.position, log_end).into());
        }
    }
    let slot = active.input(Member::sync_for_snapshot);
    active.in_time(Outcome::NotCommitted, active.synced_through(slot)).await?;
    Ok(cursor)
}

pub fn load(
    active: Arc<Active>,
    request: LoadSnapshotRequest,
) -> Result<impl Stream<Item = Result<LoadSnapshotResponse, Status>>, Status> {
    let permit = active.limits.snapshot_loads.admit()?;
    let awaited = active.member().why_state_is_awaited();
    if let Some(why) = awaited {
        active.member().app_loaded_piece();
        return Err(Failure::refused(Reason::Unavailable, why).into());
    }
    let none = |why| Failure::refused(Reason::NoSnapshot, why);
    let snapshot = active.history_store.snapshot().ok_or(none("this member has no snapshot"))?;
    let SnapshotInfo { cursor, app_bytes, .. } = snapshot.info;
    let is_this = |asked: Cursor| asked.position == cursor.position && [0, cursor.line].contains(&asked.line);
    if request.cursor.is_some_and(|asked| !from_api(asked).within(active.epoch).is_some_and(is_this)) {
        return Err(none("this member's snapshot is no longer the one at that cursor").into());
    }
    if request.offset > app_bytes {
        return Err(invalid(format!(
            "the offset is {}, but the snapshot has {app_bytes} bytes",
            request.offset
        )));
    }
    active.member().app_loaded_piece();
    let head = load_snapshot_response::Part::Snapshot(describe_snapshot(active.epoch, snapshot.info));
    let (parts, stream) = mpsc::channel(1);
    tokio::spawn(async move {
        let held = (permit, OffThread(Some(snapshot.clone())));
        let sent = send_pieces(active, snapshot, request.offset, &parts).await;
        drop(held);
        if let Err(failure) = sent {
            let _ = parts.send(Err(failure.into())).await;
        }
    });
    let parts = tokio_stream::once(Ok(head)).chain(ReceiverStream::new(stream));
    Ok(parts.map(|part| part.map(|part| LoadSnapshotResponse { part: Some(part) })))
}

/// Gives up on an app that does not read, if the load keeps an older snapshot on the disk or another load out.
async fn send_pieces(
    active: Arc<Active>,
    snapshot: Arc<Snapshot>,
    from: u64,
    parts: &mpsc::Sender<Result<load_snapshot_response::Part, Status>>,
) -> Result<(), Failure> {
    let is_in_the_way = || {
        active.limits.snapshot_loads.is_reached()
            || active.history_store.snapshot().is_none_or(|newest| newest.info != snapshot.info)
    };
    for offset in (from..snapshot.info.app_bytes).step_by(PIECE_BYTES) {
        let room = loop {
            match timeout(UNREAD_TIMEOUT, parts.reserve()).await {
                Ok(Ok(room)) => break room,
                Ok(Err(_)) => return Ok(()),
                Err(_) if is_in_the_way() => {
                    let message = "the snapshot was not read, and its room was needed: load it again";
                    return Err(Failure::refused(Reason::Overloaded, message));
                }
                Err(_) => {}
            }
        };
        active.member().app_loaded_piece();
        let snapshot = snapshot.clone();
        let data = active.with_history_store(move |_| snapshot.read_app(offset, PIECE_BYTES)).await;
        room.send(Ok(load_snapshot_response::Part::Data(data.map_err(store_failure)?)));
    }
    Ok(())
}
