//! This folder serves `frappe.v1.Log` on the app's port, with the maintenance service, gRPC health and
//! reflection. The crate's `lib.rs` puts the backup service on the same port.
//!
//! The status calls answer in any state. Every other call finds the active member, and works through it.

mod attach;
mod events;
mod feed;
mod maintenance;
mod propose;
pub mod refusals;
mod snapshots;
mod subscribe;

use std::{sync::Arc, time::Duration};

use frappe_api::{
    MAX_TAG_BYTES,
    maintenance::maintenance_server::MaintenanceServer,
    v1::{
        log_server::{Log, LogServer},
        *,
    },
};
use frappe_member::{AppReport, EarlyAnswers};
use futures::{StreamExt, stream};
use tokio::sync::watch;
use tonic::{
    Request, Response, Status, Streaming,
    codegen::BoxStream,
    server::NamedService,
    service::{LayerExt, Routes},
};
use tonic_health::{ServingStatus, server::HealthReporter};

use crate::{
    active::{Active, State},
    bad_input::{check_length, explain, is_too_long},
    cursors::{from_api, to_api},
    memory::{
        inbox::Inbox,
        outbox::{respond, respond_in_pieces},
    },
    sidecar::Sidecar,
    status::status,
};

/// The status changes with every commit, so `WatchStatus` samples it at this rate.
const STATUS_PERIOD: Duration = Duration::from_millis(100);

type Reply<T> = Result<Response<T>, Status>;

struct Service(Arc<Sidecar>);

pub fn routes(sidecar: &Arc<Sidecar>) -> anyhow::Result<Routes> {
    let (reporter, health) = tonic_health::server::health_reporter();
    tokio::spawn(report_health(reporter, sidecar.watch_state()));
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(frappe_api::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
            .register_encoded_file_descriptor_set(tonic_types::pb::FILE_DESCRIPTOR_SET)
            .with_service_name(LogServer::<Service>::NAME)
            .with_service_name("grpc.health.v1.Health")
    };
    // tonic refuses a message that is too long before any handler sees it.
    let explained = tower::util::MapResponseLayer::new(|response: http::Response<tonic::body::Body>| {
        match Status::from_header_map(response.headers()) {
            Some(status) if is_too_long(&status) => explain(status).into_http(),
            _ => response,
        }
    });
    let log = LogServer::new(Service(sidecar.clone()));
    Ok(Routes::new(explained.named_layer(log))
        .add_service(MaintenanceServer::new(maintenance::Service(sidecar.clone())))
        .add_service(health)
        .add_service(reflection().build_v1()?)
        .add_service(reflection().build_v1alpha()?))
}

fn wrong_version(why: String) -> Failure {
    Failure::refused(Reason::AppVersion, why)
}

/// For the calls of an app that is not attached, which would apply or propose what it does not understand.
fn check_app_version(active: &Active) -> Result<(), Failure> {
    active.member().check_unattached_app().map_err(wrong_version)
}

/// Keeps the health service in step with the readiness of whichever member is active.
async fn report_health(reporter: HealthReporter, mut state: watch::Receiver<State>) {
    let mut reported = None;
    loop {
        let mut readiness =
            state.borrow_and_update().running().map(|active| active.events.is_ready.subscribe());
        let is_ready = readiness.as_mut().is_some_and(|readiness| *readiness.borrow_and_update());
        let status = if is_ready { ServingStatus::Serving } else { ServingStatus::NotServing };
        if reported.replace(status) != Some(status) {
            reporter.set_service_status("", status).await;
            reporter.set_service_status(LogServer::<Service>::NAME, status).await;
        }
        tokio::select! {
            Ok(()) = state.changed() => {}
            Some(()) = async { readiness.as_mut()?.changed().await.ok() } => {}
            else => return,
        }
    }
}

#[tonic::async_trait]
impl Log for Service {
    type AttachStream = BoxStream<AttachResponse>;

    async fn attach(&self, request: Request<Streaming<AttachRequest>>) -> Reply<Self::AttachStream> {
        let requests = propose::inbox(request, &self.0.process.budget);
        Ok(respond_in_pieces(attach::stream(self.0.active().await?, requests)?))
    }

    async fn propose(&self, request: Request<ProposeRequest>) -> Reply<ProposeResponse> {
        // The extensions hold the request's charge, which must last while the member has yet to join.
        let (_, extensions, request) = request.into_parts();
        let command = propose::check_unary(request)?;
        let active = self.0.active().await?;
        drop(extensions);
        let Answer { cursor, duplicate, .. } = propose::commit(&active, command, EarlyAnswers::None).await?;
        Ok(Response::new(ProposeResponse { cursor, duplicate }))
    }

    type ProposeStreamStream = BoxStream<ProposeStreamResponse>;

    async fn propose_stream(
        &self,
        request: Request<Streaming<ProposeStreamRequest>>,
    ) -> Reply<Self::ProposeStreamStream> {
        let requests = propose::inbox(request, &self.0.process.budget);
        let active = self.0.active().await?;
        check_app_version(&active)?;
        let answers = propose::stream(active, requests)?;
        Ok(respond(answers, self.0.process.budget.responses.clone()))
    }

    async fn open_session(&self, request: Request<OpenSessionRequest>) -> Reply<OpenSessionResponse> {
        Ok(Response::new(propose::open_session(&self.0.active().await?, request.into_inner()).await?))
    }

    async fn close_session(&self, request: Request<CloseSessionRequest>) -> Reply<CloseSessionResponse> {
        propose::close_session(&*self.0.active().await?, request.into_inner().session).await?;
        Ok(Response::new(CloseSessionResponse {}))
    }

    type SubscribeStream = BoxStream<SubscribeResponse>;

    async fn subscribe(&self, request: Request<SubscribeRequest>) -> Reply<Self::SubscribeStream> {
        Ok(respond_in_pieces(subscribe::stream(self.0.active().await?, request.into_inner())?))
    }

    async fn read_barrier(&self, _: Request<ReadBarrierRequest>) -> Reply<ReadBarrierResponse> {
        let active = self.0.active().await?;
        Ok(Response::new(ReadBarrierResponse { cursor: Some(to_api(active.epoch, active.barrier().await?)) }))
    }

    async fn save_snapshot(
        &self,
        request: Request<Streaming<SaveSnapshotRequest>>,
    ) -> Reply<SaveSnapshotResponse> {
        let parts = Inbox::of(request, self.0.process.budget.uploads.clone());
        let snapshot = snapshots::save(&*self.0.active().await?, parts).await?;
        Ok(Response::new(SaveSnapshotResponse { snapshot: Some(snapshot) }))
    }

    type LoadSnapshotStream = BoxStream<LoadSnapshotResponse>;

    async fn load_snapshot(&self, request: Request<LoadSnapshotRequest>) -> Reply<Self::LoadSnapshotStream> {
        Ok(Response::new(snapshots::load(self.0.active().await?, request.into_inner())?.boxed()))
    }

    async fn report_applied(&self, request: Request<ReportAppliedRequest>) -> Reply<ReportAppliedResponse> {
        let active = self.0.active().await?;
        let request = request.into_inner();
        check_length("state hash", &request.state_hash, MAX_TAG_BYTES)?;
        let report = AppReport {
            applied: request.applied.map(from_api),
            durable: request.durable.map(from_api),
            version: request.version,
            state_hash: request.state_hash.to_vec(),
            periodic: request.periodic,
        };
        active.member().app_reported(report).map_err(wrong_version)?;
        Ok(Response::new(ReportAppliedResponse {}))
    }

    async fn status(&self, _: Request<StatusRequest>) -> Reply<StatusResponse> {
        Ok(Response::new(status(&self.0.process.identity, &self.0.state())))
    }

    type WatchStatusStream = BoxStream<StatusResponse>;

    async fn watch_status(&self, _: Request<StatusRequest>) -> Reply<Self::WatchStatusStream> {
        let changes = stream::unfold((self.0.clone(), None), async |(sidecar, last)| {
            loop {
                if last.is_some() {
                    sidecar.process.stopped.run_until_cancelled(tokio::time::sleep(STATUS_PERIOD)).await?;
                }
                let status = status(&sidecar.process.identity, &sidecar.state());
                if last.as_ref() != Some(&status) {
                    return Some((Ok(status.clone()), (sidecar, Some(status))));
                }
            }
        });
        Ok(respond(changes, self.0.process.budget.responses.clone()))
    }
}
