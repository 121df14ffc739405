//! This file serves `frappe.backup.v1.Backup`: it tells what a member holds, and reads that out, as a backup
//! or file by file, even from a fenced or damaged member. It passes `Stage` on to `staging.rs`, and
//! the calls that use a bucket to `buckets.rs`.
//!
//! On the peer port only the operator may call it. On the app's port, which has no authentication, anyone
//! may.

use std::{pin::pin, sync::Arc, time::Duration};

use frappe_api::{
    backup::{backup_server::Backup, *},
    v1::{self, Failure, Outcome, Reason},
};
use frappe_core::{Cursor, Position};
use frappe_member::Lifecycle;
use frappe_store::{Error, HistoryStore, RawFiles};
use futures::StreamExt;
use prost::Message;
use tokio::{sync::mpsc, time::timeout};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming, codegen::BoxStream};

use super::{
    buckets,
    requests::from_operator,
    staging::{STALL, Staging},
};
use crate::{
    active::Active,
    active::limits::CallLimit,
    disk::{OffThread, blocking, store_status},
    memory::{Share, log_readers::ReadingTurn},
    process::wall_clock,
    sidecar::Sidecar,
    status::describe_state,
};

/// tonic keeps a buffer as large as the largest message, so a piece with a large command is sent in several.
const MESSAGE_BYTES: usize = 256 << 10;
/// A survey counts only what is synced, but does not wait long for a failing disk.
const SYNC_PATIENCE: Duration = Duration::from_secs(2);

pub struct Service {
    sidecar: Arc<Sidecar>,
    staging: Arc<Staging>,
    on_peer_port: bool,
    /// Surveys and reads. Each holds a few MiB, and a read keeps the log from being clipped.
    calls: CallLimit,
}

impl Service {
    pub fn new(sidecar: &Arc<Sidecar>, staging: &Arc<Staging>, on_peer_port: bool) -> Self {
        let calls = CallLimit::new(sidecar.process.descriptors.backup_calls, |most| {
            format!("{most} backups are being read from this member already")
        });
        Self { sidecar: sidecar.clone(), staging: staging.clone(), on_peer_port, calls }
    }

    fn admit<T>(&self, request: Request<T>) -> Result<T, Status> {
        if self.on_peer_port { from_operator(request) } else { Ok(request.into_inner()) }
    }

    async fn raw_files(&self) -> Result<RawFiles, Status> {
        self.sidecar.with_volume(|volume| Ok(volume.raw_files())).await.map_err(store_status)
    }

    async fn end_of_backup(
        &self,
        through: Option<v1::Cursor>,
    ) -> Result<(Arc<HistoryStore>, Cursor), Status> {
        let Some(v1::Cursor { position, branch: line, .. }) = through else {
            let (active, cursor) = committed_end(&self.sidecar).await?;
            return Ok((active.history_store.clone(), cursor));
        };
        Ok((
            self.sidecar.history().await.map_err(store_status)?,
            Cursor { position: Position(position), line },
        ))
    }
}

/// A cursor after all that was committed before the call, which the member's files have reached.
pub(super) async fn committed_end(sidecar: &Sidecar) -> Result<(Arc<Active>, Cursor), Status> {
    let active = sidecar.active().await?;
    let cursor = active.barrier().await?;
    let awaited = active.member().why_state_is_awaited();
    awaited.map_or(Ok(()), |why| Err(Failure::refused(Reason::Unavailable, why)))?;
    active.in_time(Outcome::NotCommitted, active.trunk_synced()).await?;
    Ok((active, cursor))
}

#[tonic::async_trait]
impl Backup for Service {
    async fn survey(&self, request: Request<SurveyRequest>) -> Result<Response<SurveyResponse>, Status> {
        self.admit(request)?;
        let _permit = self.calls.admit()?;
        let (sidecar, state) = (&self.sidecar, self.sidecar.state());
        let mut survey = SurveyResponse {
            id: sidecar.process.id.0,
            run: sidecar.process.incarnation,
            state: describe_state(&state).into(),
            // Milliseconds keep an epoch exact in any language's JSON.
            fresh_epoch: wall_clock() / 1000,
            uses_buckets: true,
            ..SurveyResponse::default()
        };
        match &state {
            Lifecycle::Active { running: active, .. } => {
                let _ = timeout(SYNC_PATIENCE, active.trunk_synced()).await;
                survey.quorum = active.member_now().replica().has_quorum();
            }
            Lifecycle::Fenced { by_epoch } => survey.fresh_epoch = survey.fresh_epoch.max(by_epoch + 1),
            Lifecycle::Blank | Lifecycle::Damaged { .. } => {}
        }
        let read = async {
            let history_store = sidecar.history().await?;
            let _turn = ReadingTurn::take(&sidecar.process.budget.log_readers, &history_store).await;
            let snapshot = history_store.snapshot().map(|snapshot| snapshot.info).unwrap_or_default();
            blocking(move || Ok((history_store.synced_state()?, snapshot.cursor.position))).await
        };
        match read.await {
            Ok((state, snapshot)) => {
                let annotations = state.annotations_through(Position::MAX);
                survey.is_state_void = annotations.voids(snapshot, sidecar.process.id).is_some();
                survey.lineage = state.bootstrap.first_epoch();
                let backlog_end = state.backlogs().map(|extent| extent.through).max();
                survey.backlog =
                    backlog_end.map(|through| Backlog { epoch: state.bootstrap.epoch, through: through.0 });
                survey.fresh_epoch = survey.fresh_epoch.max(state.bootstrap.epoch + 1);
                match state.holding(sidecar.process.id) {
                    Some(holding) => survey.holding = holding.encode_to_vec().into(),
                    None => survey.problem = "it has yet to receive the history".into(),
                }
            }
            Err(error) => survey.problem = error.to_string(),
        }
        Ok(Response::new(survey))
    }

    type ReadStream = BoxStream<ReadResponse>;

    async fn read(&self, request: Request<ReadRequest>) -> Result<Response<Self::ReadStream>, Status> {
        let request = self.admit(request)?;
        let permit = self.calls.admit()?;
        let (history_store, through) = self.end_of_backup(request.through).await?;
        let (sidecar, group) = (self.sidecar.clone(), self.sidecar.process.options.group.clone());
        let (pieces, stream) = mpsc::channel(1);
        tokio::spawn(async move {
            let _permit = permit;
            // The files may be those of an epoch that the member has left, which nobody repairs.
            let active = sidecar.state().running().cloned();
            let active = active.filter(|active| Arc::ptr_eq(&active.history_store, &history_store));
            let readers = &sidecar.process.budget.log_readers;
            if let Err(error) =
                send(&history_store, active.as_deref(), group, through, readers, &pieces).await
            {
                let _ = timeout(STALL, pieces.send(Err(store_status(error)))).await;
            }
        });
        Ok(Response::new(ReceiverStream::new(stream).boxed()))
    }

    type StageStream = BoxStream<StageResponse>;

    async fn stage(
        &self,
        request: Request<Streaming<StageRequest>>,
    ) -> Result<Response<Self::StageStream>, Status> {
        Ok(Response::new(self.staging.clone().stage(self.admit(request)?, self.on_peer_port)?.boxed()))
    }

    async fn select(&self, request: Request<SelectRequest>) -> Result<Response<Selection>, Status> {
        let (request, _permit) = (self.admit(request)?, self.calls.admit()?);
        buckets::select(&self.sidecar, request, self.on_peer_port).await.map(Response::new)
    }

    async fn list(&self, request: Request<ListRequest>) -> Result<Response<Listing>, Status> {
        let (request, _permit) = (self.admit(request)?, self.calls.admit()?);
        buckets::list(&self.sidecar, request, self.on_peer_port).await.map(Response::new)
    }

    type BackUpStream = BoxStream<BackUpResponse>;

    async fn back_up(&self, request: Request<BackUpRequest>) -> Result<Response<Self::BackUpStream>, Status> {
        // Whoever can make backups can push the older ones out.
        if !self.on_peer_port {
            return Err(Status::permission_denied("only the operator makes scheduled backups"));
        }
        let (request, permit) = (self.admit(request)?, self.calls.admit()?);
        let (sidecar, (answers, stream)) = (self.sidecar.clone(), mpsc::channel(1));
        tokio::spawn(async move {
            buckets::back_up(sidecar, request, answers).await;
            drop(permit);
        });
        Ok(Response::new(ReceiverStream::new(stream).boxed()))
    }

    async fn list_files(
        &self,
        request: Request<ListFilesRequest>,
    ) -> Result<Response<ListFilesResponse>, Status> {
        self.admit(request)?;
        let _permit = self.calls.admit()?;
        let files = self.raw_files().await?;
        let sizes = blocking(move || files.list()).await.map_err(store_status)?;
        Ok(Response::new(ListFilesResponse { sizes: sizes.into_iter().collect() }))
    }

    type ReadFileStream = BoxStream<ReadFileResponse>;

    async fn read_file(
        &self,
        request: Request<ReadFileRequest>,
    ) -> Result<Response<Self::ReadFileStream>, Status> {
        let request = self.admit(request)?;
        let permit = self.calls.admit()?;
        let files = self.raw_files().await?;
        let (pieces, stream) = mpsc::channel(1);
        tokio::spawn(async move {
            let sent = send_file(files, request, &pieces).await;
            // The caller's next call may come as soon as this stream ends.
            drop(permit);
            if let Err(error) = sent {
                let _ = timeout(STALL, pieces.send(Err(store_status(error)))).await;
            }
        });
        Ok(Response::new(ReceiverStream::new(stream).boxed()))
    }
}

async fn send_file(
    files: RawFiles,
    ReadFileRequest { name, mut offset, length }: ReadFileRequest,
    pieces: &mpsc::Sender<Result<ReadFileResponse, Status>>,
) -> frappe_store::Result<()> {
    let end = offset.saturating_add(length);
    while offset < end {
        let (files, name) = (files.clone(), name.clone());
        let data =
            blocking(move || files.read(&name, offset, (end - offset).min(MESSAGE_BYTES as u64))).await?;
        if data.is_empty() {
            break;
        }
        offset += data.len() as u64;
        let sent = pieces.send_timeout(Ok(ReadFileResponse { data: data.into() }), STALL).await;
        sent.map_err(|_| Error::Refused("the caller has stopped reading".into()))?;
    }
    Ok(())
}

/// Waits for the repair, if the error is damage and the member is active.
async fn is_repaired(active: Option<&Active>, error: &Error) -> bool {
    match active {
        Some(active) if matches!(error, Error::Damaged { .. }) => active.repair(error).await,
        _ => false,
    }
}

/// A reader that is given up gets a backup without its end, which no check accepts.
async fn send(
    history_store: &Arc<HistoryStore>,
    active: Option<&Active>,
    group: String,
    through: Cursor,
    readers: &Share,
    pieces: &mpsc::Sender<Result<ReadResponse, Status>>,
) -> frappe_store::Result<()> {
    let mut turn = Some(ReadingTurn::take(readers, history_store).await);
    let begin = || {
        let (source, group) = (history_store.clone(), group.clone());
        blocking(move || source.export(&group, wall_clock(), through))
    };
    let mut export = match begin().await {
        Err(error) if is_repaired(active, &error).await => begin().await?,
        begun => begun?,
    };
    let mut follows_repair = false;
    let expected_bytes = export.expected_bytes;
    loop {
        turn.take_if(|turn| turn.is_over(readers, history_store));
        let forfeited = match &turn {
            Some(turn) => turn.forfeited(readers),
            None => {
                export.close_log();
                turn.insert(ReadingTurn::take(readers, history_store).await).forfeited(readers)
            }
        };
        let piece;
        (piece, export) = blocking(move || Ok((export.next_piece(), export))).await?;
        // A repair that has replaced the snapshot with another does not help an export of the old one.
        follows_repair = match &piece {
            Err(error) => !follows_repair && is_repaired(active, error).await,
            Ok(_) => false,
        };
        if follows_repair {
            continue;
        }
        let Some(piece) = piece? else { return Ok(()) };
        let mut sending = pin!(async {
            for data in piece.chunks(MESSAGE_BYTES).map(|data| piece.slice_ref(data)) {
                pieces.send_timeout(Ok(ReadResponse { data, expected_bytes }), STALL).await.ok()?;
            }
            Some(())
        });
        let sent = tokio::select! {
            biased;
            sent = &mut sending => sent,
            () = forfeited => {
                export.close_log();
                turn = None;
                sending.await
            }
        };
        if sent.is_none() {
            // It may hold the last handle on a large file.
            drop(OffThread(Some(export)));
            return Ok(());
        }
    }
}
