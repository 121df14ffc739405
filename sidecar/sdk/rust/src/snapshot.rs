//! Carries snapshots between the app's blocking readers and the sidecar's streams, a few chunks at
//! a time, so that none is ever whole in the SDK's memory.

use std::io::{self, BufRead, Read};

use bytes::{Buf, Bytes};
use frappe_api::v1::{
    LoadSnapshotRequest, LoadSnapshotResponse, SaveSnapshotRequest, load_snapshot_response,
    save_snapshot_request::Part,
};
use tokio::{sync::mpsc, task::spawn_blocking};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Streaming;

use crate::{
    Cursor, Failure, Reason,
    sidecar::{self, Client},
};

const CHUNK_BYTES: u64 = 256 << 10;
const CHUNKS_IN_FLIGHT: usize = 2;

/// The bytes that some member's [`StateMachine::snapshot`](crate::StateMachine::snapshot) produced.
/// If they break off, reading fails; it never just ends early.
pub struct Snapshot {
    cursor: Cursor,
    unread: u64,
    chunk: Bytes,
    chunks: mpsc::Receiver<Bytes>,
}

impl Snapshot {
    /// A snapshot of these bytes, for testing a state machine without a group.
    pub fn new(cursor: Cursor, bytes: impl Into<Bytes>) -> Self {
        let chunk = bytes.into();
        Self { cursor, unread: chunk.len() as u64, chunk, chunks: mpsc::channel(1).1 }
    }

    /// The last entry that the state includes.
    pub fn cursor(&self) -> Cursor {
        self.cursor
    }
}

impl BufRead for Snapshot {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.chunk.is_empty() && self.unread > 0 {
            let chunk = self.chunks.blocking_recv();
            self.chunk = chunk.ok_or_else(|| io::Error::other("the snapshot broke off"))?;
        }
        Ok(&self.chunk)
    }

    fn consume(&mut self, count: usize) {
        self.chunk.advance(count);
        self.unread = self.unread.saturating_sub(count as u64);
    }
}

impl Read for Snapshot {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}

/// The async end of a [`Snapshot`].
pub(crate) struct Download {
    stream: Streaming<LoadSnapshotResponse>,
    missing: u64,
    chunks: mpsc::Sender<Bytes>,
}

/// Opens the member's newest snapshot, if it has one.
pub(crate) async fn open(mut client: Client) -> Result<Option<(Snapshot, Download)>, Failure> {
    let opened = async {
        let mut stream = client.load_snapshot(LoadSnapshotRequest::default()).await?.into_inner();
        Ok::<_, Failure>((stream.message().await?.and_then(|first| first.part), stream))
    };
    match opened.await {
        Ok((Some(load_snapshot_response::Part::Snapshot(header)), stream)) => {
            let (sender, chunks) = mpsc::channel(CHUNKS_IN_FLIGHT);
            let cursor = header.cursor.unwrap_or_default();
            let snapshot = Snapshot { cursor, unread: header.length, chunk: Bytes::new(), chunks };
            Ok(Some((snapshot, Download { stream, missing: header.length, chunks: sender })))
        }
        Ok(_) => Err(sidecar::stream_ended()),
        Err(failure) if failure.reason() == Reason::NoSnapshot => Ok(None),
        Err(failure) => Err(failure),
    }
}

impl Download {
    /// Feeds the snapshot. It reads to the end even if the app does not, because that is where the
    /// sidecar may report damage.
    pub async fn run(mut self) -> Result<(), Failure> {
        while let Some(response) = self.stream.message().await? {
            if let Some(load_snapshot_response::Part::Data(chunk)) = response.part {
                self.missing = self.missing.saturating_sub(chunk.len() as u64);
                drop(self.chunks.send(chunk).await);
            }
        }
        if self.missing == 0 { Ok(()) } else { Err(sidecar::stream_ended()) }
    }
}

/// Uploads a frozen state. After a failure the sidecar asks again, so it is only logged.
pub(crate) async fn save(mut client: Client, cursor: Cursor, state: Box<dyn Read + Send>) {
    let (parts, outgoing) = mpsc::channel(CHUNKS_IN_FLIGHT);
    spawn_blocking(move || {
        if let Err(error) = cut(cursor, state, &parts) {
            tracing::error!(%error, "cannot read the app's snapshot");
        }
    });
    match client.save_snapshot(ReceiverStream::new(outgoing)).await {
        Ok(_) => tracing::debug!(position = cursor.position, "saved a snapshot"),
        Err(status) => tracing::warn!(error = status.message(), "a snapshot was not saved"),
    }
}

fn cut(cursor: Cursor, mut state: impl Read, parts: &mpsc::Sender<SaveSnapshotRequest>) -> io::Result<()> {
    let send = |part| parts.blocking_send(SaveSnapshotRequest { part: Some(part) }).is_ok();
    let (mut part, mut length) = (Part::Cursor(cursor), 0);
    while send(part) {
        let mut chunk = Vec::with_capacity(CHUNK_BYTES as usize);
        if state.by_ref().take(CHUNK_BYTES).read_to_end(&mut chunk)? == 0 {
            send(Part::Length(length));
            break;
        }
        length += chunk.len() as u64;
        part = Part::Data(chunk.into());
    }
    Ok(())
}
