//! The sidecar of one process under check: it serves the `Log` API on loopback, and decides nothing.
//!
//! What the process does comes out as [`Event`]s. Every call that would write to a log is refused.

use std::{
    io::SeekFrom,
    net::{Ipv4Addr, SocketAddr},
    path::PathBuf,
    sync::atomic::{AtomicBool, Ordering},
};

use anyhow::{Context, Result};
use frappe_api::{
    CONNECTION_WINDOW_BYTES, STREAM_WINDOW_BYTES,
    v1::{
        self, AttachRequest, AttachResponse, CloseSessionRequest, CloseSessionResponse, Failure,
        LoadSnapshotRequest, LoadSnapshotResponse, OpenSessionRequest, OpenSessionResponse, ProposeRequest,
        ProposeResponse, ProposeStreamRequest, ProposeStreamResponse, ReadBarrierRequest,
        ReadBarrierResponse, Reason, ReportAppliedRequest, ReportAppliedResponse, SaveSnapshotRequest,
        SaveSnapshotResponse, StatusRequest, StatusResponse, SubscribeRequest, SubscribeResponse,
        load_snapshot_response::Part as Loaded,
        log_server::{Log, LogServer},
        save_snapshot_request::Part as Saved,
    },
};
use futures::{
    StreamExt, TryStreamExt,
    channel::mpsc::{UnboundedSender, unbounded},
    stream::{self, BoxStream},
};
use tokio::{
    io::AsyncSeekExt,
    net::TcpListener,
    sync::{mpsc, watch},
};
use tokio_util::{io::ReaderStream, task::AbortOnDropHandle};
use tonic::{
    Request, Response, Status, Streaming,
    transport::{Server, server::TcpIncoming},
};

use super::{
    history::cursor,
    snapshot::{Draft, Fingerprint, Snapshot},
};
use crate::backup::PIECE_BYTES;

/// A message can have 4 MiB, and a process that sends more than is read has to wait.
const WAITING_EVENTS: usize = 4;

pub enum Event {
    /// The stream ends when this sender is dropped.
    Attached(UnboundedSender<AttachResponse>),
    Message(Box<AttachRequest>),
    StreamEnded,
    /// It has called `Subscribe`.
    Subscribed,
    /// So many bytes of a snapshot have moved, in either direction.
    Transferred(u64),
    Saved(Snapshot, Fingerprint),
    /// This side has failed, and the app is not to blame.
    Broken(anyhow::Error),
}

pub struct Sidecar {
    pub address: SocketAddr,
    pub events: mpsc::Receiver<Event>,
    /// What `LoadSnapshot` serves.
    pub snapshot: watch::Sender<Option<Snapshot>>,
    _server: AbortOnDropHandle<Result<(), tonic::transport::Error>>,
}

impl Sidecar {
    /// Snapshots are written to `scratch`.
    pub async fn start(status: StatusResponse, scratch: PathBuf) -> Result<Self> {
        let listener =
            TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.context("cannot listen on 127.0.0.1")?;
        let address = listener.local_addr()?;
        let (sender, events) = mpsc::channel(WAITING_EVENTS);
        let snapshot = watch::Sender::new(None);
        let service = Service {
            events: sender,
            snapshot: snapshot.subscribe(),
            status,
            scratch,
            is_attached: AtomicBool::new(false),
        };
        let server = Server::builder()
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .serve_with_incoming(
                LogServer::new(service),
                TcpIncoming::from(listener).with_nodelay(Some(true)),
            );
        Ok(Self { address, events, snapshot, _server: AbortOnDropHandle::new(tokio::spawn(server)) })
    }
}

struct Service {
    events: mpsc::Sender<Event>,
    snapshot: watch::Receiver<Option<Snapshot>>,
    status: StatusResponse,
    scratch: PathBuf,
    is_attached: AtomicBool,
}

type Answer<T> = Result<Response<T>, Status>;
type Stream<T> = BoxStream<'static, Result<T, Status>>;

fn refusal(reason: Reason, message: &str) -> Status {
    Failure::refused(reason, message).into()
}

fn no_group<T>() -> Answer<T> {
    Err(refusal(Reason::Unavailable, "this is `frappe check`, which only replays a log through Attach"))
}

impl Service {
    async fn tell(&self, event: Event) {
        // This fails only once the process is being ended.
        let _ = self.events.send(event).await;
    }

    async fn blame_ourselves<T>(&self, outcome: Result<T>) -> Result<T, Status> {
        match outcome {
            Ok(value) => Ok(value),
            Err(error) => {
                let status = Status::internal(error.to_string());
                self.tell(Event::Broken(error)).await;
                Err(status)
            }
        }
    }

    fn describe(&self, snapshot: &Snapshot) -> v1::Snapshot {
        let epoch = self.status.committed.unwrap_or_default().epoch;
        v1::Snapshot { cursor: Some(cursor(epoch, snapshot.position)), length: snapshot.length }
    }
}

#[tonic::async_trait]
impl Log for Service {
    type AttachStream = Stream<AttachResponse>;
    type LoadSnapshotStream = Stream<LoadSnapshotResponse>;
    type ProposeStreamStream = Stream<ProposeStreamResponse>;
    type SubscribeStream = Stream<SubscribeResponse>;
    type WatchStatusStream = Stream<StatusResponse>;

    async fn attach(&self, request: Request<Streaming<AttachRequest>>) -> Answer<Self::AttachStream> {
        let mut messages = request.into_inner();
        // Of a server with several workers, the first to attach is checked. The others are told nothing.
        if self.is_attached.swap(true, Ordering::Relaxed) {
            return Ok(Response::new(messages.try_filter_map(async |_| Ok(None)).boxed()));
        }
        // Only one batch is ever under way, since each waits for its report.
        let (sender, responses) = unbounded();
        self.tell(Event::Attached(sender)).await;
        let events = self.events.clone();
        tokio::spawn(async move {
            while let Ok(Some(message)) = messages.message().await {
                events.send(Event::Message(Box::new(message))).await.ok()?;
            }
            events.send(Event::StreamEnded).await.ok()
        });
        Ok(Response::new(responses.map(Ok).boxed()))
    }

    async fn save_snapshot(
        &self,
        request: Request<Streaming<SaveSnapshotRequest>>,
    ) -> Answer<SaveSnapshotResponse> {
        let malformed = || refusal(Reason::InvalidRequest, "send one cursor, the data, and then its length");
        let mut parts = request.into_inner().map_ok(|request| request.part);
        let Some(Some(Saved::Cursor(at))) = parts.try_next().await? else { return Err(malformed()) };
        let mut draft = self.blame_ourselves(Draft::new(&self.scratch)).await?;
        loop {
            match parts.try_next().await?.flatten() {
                Some(Saved::Data(data)) => self.blame_ourselves(draft.write(&data)).await?,
                Some(Saved::Length(length)) if length == draft.fingerprint.length => break,
                _ => return Err(malformed()),
            }
            let _ = self.events.try_send(Event::Transferred(draft.fingerprint.length));
        }
        let (snapshot, fingerprint) = draft.finish(at.position);
        let response = SaveSnapshotResponse { snapshot: Some(self.describe(&snapshot)) };
        self.tell(Event::Saved(snapshot, fingerprint)).await;
        Ok(Response::new(response))
    }

    async fn load_snapshot(&self, request: Request<LoadSnapshotRequest>) -> Answer<Self::LoadSnapshotStream> {
        let snapshot = self.snapshot.borrow().clone();
        let snapshot = snapshot.ok_or_else(|| refusal(Reason::NoSnapshot, "there is no snapshot"))?;
        let mut offset = request.into_inner().offset.min(snapshot.length);
        let open = async {
            let mut file = tokio::fs::File::open(&*snapshot.path).await?;
            file.seek(SeekFrom::Start(offset)).await.map(|_| file)
        };
        let file = self.blame_ourselves(open.await.context("cannot read a temporary file")).await?;
        let events = self.events.clone();
        let data = ReaderStream::with_capacity(file, PIECE_BYTES).map(move |piece| {
            let piece = piece?;
            offset += piece.len() as u64;
            let _ = events.try_send(Event::Transferred(offset));
            Ok(Loaded::Data(piece))
        });
        let parts = stream::iter([Ok(Loaded::Snapshot(self.describe(&snapshot)))]).chain(data);
        Ok(Response::new(parts.map_ok(|part| LoadSnapshotResponse { part: Some(part) }).boxed()))
    }

    async fn status(&self, _: Request<StatusRequest>) -> Answer<StatusResponse> {
        Ok(Response::new(self.status.clone()))
    }

    async fn watch_status(&self, _: Request<StatusRequest>) -> Answer<Self::WatchStatusStream> {
        Ok(Response::new(stream::iter([Ok(self.status.clone())]).chain(stream::pending()).boxed()))
    }

    async fn subscribe(&self, _: Request<SubscribeRequest>) -> Answer<Self::SubscribeStream> {
        self.tell(Event::Subscribed).await;
        no_group()
    }

    async fn report_applied(&self, _: Request<ReportAppliedRequest>) -> Answer<ReportAppliedResponse> {
        Ok(Response::new(ReportAppliedResponse {}))
    }

    async fn propose(&self, _: Request<ProposeRequest>) -> Answer<ProposeResponse> {
        no_group()
    }

    async fn propose_stream(
        &self,
        _: Request<Streaming<ProposeStreamRequest>>,
    ) -> Answer<Self::ProposeStreamStream> {
        no_group()
    }

    async fn open_session(&self, _: Request<OpenSessionRequest>) -> Answer<OpenSessionResponse> {
        no_group()
    }

    async fn close_session(&self, _: Request<CloseSessionRequest>) -> Answer<CloseSessionResponse> {
        no_group()
    }

    async fn read_barrier(&self, _: Request<ReadBarrierRequest>) -> Answer<ReadBarrierResponse> {
        no_group()
    }
}
