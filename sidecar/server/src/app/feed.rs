//! What `Subscribe` and `Attach` share: a response stream that is sent as fast as the app reads it, and a place
//! in the log on disk for an app that lags.

use std::pin::pin;

use bytes::Bytes;
use frappe_api::v1::{Failure, Reason};
use frappe_core::{Cursor, Position};
use frappe_member::EntryBatch;
use frappe_store::{Error, Replay};
use tokio::sync::mpsc;
use tonic::Status;

use crate::{
    active::Active,
    disk::store_failure,
    memory::{
        Charge,
        log_readers::ReadingTurn,
        outbox::{Allowance, piece},
    },
};

/// Enough for a usual event to pass in one go.
pub const QUEUED_PIECES: usize = 8;

pub type Pieces = mpsc::Sender<Result<Bytes, Status>>;

/// The right to send one piece.
pub struct Room<'a>(mpsc::Permit<'a, Result<Bytes, Status>>, Charge);

impl Room<'_> {
    pub fn fill(self, bytes: Vec<u8>) {
        self.0.send(Ok(piece(bytes, self.1)));
    }
}

pub struct Feed<'a> {
    active: &'a Active,
    pieces: &'a Pieces,
    allowance: &'a Allowance,
    place: Option<Place>,
}

struct Place {
    replay: Replay,
    turn: ReadingTurn,
    /// The replay goes on after this position.
    after: Position,
}

/// A turn goes into the call that reads the disk, since that call runs on even if the app goes away.
pub async fn reading_turn(active: &Active) -> ReadingTurn {
    ReadingTurn::take(&active.process.budget.log_readers, &active.history_store).await
}

impl<'a> Feed<'a> {
    pub fn new(active: &'a Active, pieces: &'a Pieces, allowance: &'a Allowance) -> Self {
        Self { active, pieces, allowance, place: None }
    }

    /// Gives up the place in the log on disk, and the turn at reading it.
    pub fn close_log(&mut self) {
        self.place = None;
    }

    /// Waits until the app has read enough. If that takes long, it loses its place in the file.
    pub async fn room_for(&mut self, bytes: usize) -> Result<Room<'a>, Failure> {
        let Self { active, pieces, allowance, .. } = *self;
        let mut room = pin!(async move {
            let gone = |_| Failure::refused(Reason::Unavailable, "the app has gone");
            Ok(Room(pieces.reserve().await.map_err(gone)?, allowance.take(bytes).await))
        });
        if let Some(Place { turn, .. }) = &self.place {
            let forfeited = turn.forfeited(&active.process.budget.log_readers);
            tokio::select! {
                biased;
                room = &mut room => return room,
                () = forfeited => self.close_log(),
            }
        }
        room.await
    }

    /// The committed cursor at this position, or `None` if the log is clipped there.
    pub async fn locate(&mut self, position: Position) -> Result<Option<Cursor>, Failure> {
        let turn = reading_turn(self.active).await;
        let located = self.active.with_history_store(move |history_store| {
            let _turn = turn;
            history_store.locate(position)
        });
        match located.await {
            Ok((cursor, _)) => Ok(Some(cursor)),
            Err(Error::Clipped) => Ok(None),
            Err(error) => Err(store_failure(error)),
        }
    }

    /// Fills the batch from the log on disk.
    pub async fn read_log(&mut self, mut batch: EntryBatch) -> Result<LogRead, Failure> {
        let active = self.active;
        self.place.take_if(|place| {
            place.after != batch.last().position
                || place.turn.is_over(&active.process.budget.log_readers, &active.history_store)
        });
        let (open, turn) = match self.place.take() {
            Some(Place { replay, turn, .. }) => (Some(replay), turn),
            None => (None, reading_turn(active).await),
        };
        let was_open = open.is_some();
        let read = active.with_history_store(move |history_store| {
            let mut replay = open.map_or_else(|| history_store.replay(batch.last().position), Ok)?;
            batch.fill(replay.deliveries())?;
            Ok((Place { replay, turn, after: batch.last().position }, batch))
        });
        match read.await {
            Ok((place, batch)) => {
                self.place = Some(place);
                Ok(LogRead::Filled(batch))
            }
            Err(Error::Clipped) if was_open => Ok(LogRead::AskAgain),
            Err(Error::Clipped) => Ok(LogRead::Clipped),
            Err(error) => Err(store_failure(error)),
        }
    }
}

pub enum LogRead {
    Filled(EntryBatch),
    /// It may be that only the segment which the replay was in is gone, so the next read opens another.
    AskAgain,
    Clipped,
}
