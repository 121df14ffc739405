//! The app's port: `frappe.v1.Log`, with gRPC health and reflection.

use std::{sync::Arc, time::Duration};

use frappe_api::v1::{
    log_server::{Log, LogServer},
    *,
};
use futures::{StreamExt, stream};
use tonic::{
    Code, Request, Response, Status, Streaming,
    codegen::BoxStream,
    server::NamedService,
    service::{LayerExt, Routes},
};
use tonic_health::ServingStatus;

use crate::{intake, propose, sidecar::Sidecar, snapshots, subscribe};

/// How often `WatchStatus` and the health service look for a change.
const WATCH_PERIOD: Duration = Duration::from_millis(100);

type Reply<T> = Result<Response<T>, Status>;

struct Service(Arc<Sidecar>);

pub fn routes(sidecar: &Arc<Sidecar>) -> anyhow::Result<Routes> {
    let (reporter, health) = tonic_health::server::health_reporter();
    let watched = sidecar.clone();
    tokio::spawn(async move {
        let mut reported = None;
        loop {
            let status = if watched.is_ready() { ServingStatus::Serving } else { ServingStatus::NotServing };
            if reported.replace(status) != Some(status) {
                reporter.set_service_status("", status).await;
                reporter.set_service_status(LogServer::<Service>::NAME, status).await;
            }
            tokio::time::sleep(WATCH_PERIOD).await;
        }
    });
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
    let metered = tower::util::MapRequestLayer::new(intake::meter());
    let log = metered.named_layer(LogServer::new(Service(sidecar.clone())));
    Ok(Routes::new(explained.named_layer(log))
        .add_service(health)
        .add_service(reflection().build_v1()?)
        .add_service(reflection().build_v1alpha()?))
}

pub fn check_length(what: &str, bytes: &[u8], limit: usize) -> Result<(), Failure> {
    if bytes.len() > limit {
        let message = format!("the {what} has {} bytes, and the limit is {limit}", bytes.len());
        return Err(Failure::refused(Reason::TooLarge, message));
    }
    Ok(())
}

fn is_too_long(status: &Status) -> bool {
    status.code() == Code::OutOfRange && Failure::from(status.clone()).reason() == Reason::Unspecified
}

/// Puts an error from reading a request into the API's terms.
pub fn explain(status: Status) -> Status {
    if !is_too_long(&status) {
        return status;
    }
    let message = format!("the limit is 2 MiB for a command and 4 MiB for a message ({})", status.message());
    Failure::refused(Reason::TooLarge, message).into()
}

#[tonic::async_trait]
impl Log for Service {
    async fn propose(&self, request: Request<ProposeRequest>) -> Reply<ProposeResponse> {
        let command = propose::check(request.into_inner())?;
        let Answer { cursor, duplicate, .. } =
            propose::commit(&*self.0.node().await?, command, false).await?;
        Ok(Response::new(ProposeResponse { cursor, duplicate }))
    }

    type ProposeStreamStream = BoxStream<ProposeStreamResponse>;

    async fn propose_stream(
        &self,
        request: Request<Streaming<ProposeStreamRequest>>,
    ) -> Reply<Self::ProposeStreamStream> {
        Ok(Response::new(propose::stream(self.0.node().await?, request.into_inner())?.boxed()))
    }

    async fn open_session(&self, request: Request<OpenSessionRequest>) -> Reply<OpenSessionResponse> {
        Ok(Response::new(propose::open_session(&self.0.node().await?, request.into_inner()).await?))
    }

    type SubscribeStream = BoxStream<SubscribeResponse>;

    async fn subscribe(&self, request: Request<SubscribeRequest>) -> Reply<Self::SubscribeStream> {
        Ok(Response::new(subscribe::stream(self.0.node().await?, request.into_inner())?.boxed()))
    }

    async fn read_barrier(&self, _: Request<ReadBarrierRequest>) -> Reply<ReadBarrierResponse> {
        let node = self.0.node().await?;
        Ok(Response::new(ReadBarrierResponse { cursor: Some(node.cursor(node.barrier().await?)) }))
    }

    async fn save_snapshot(
        &self,
        request: Request<Streaming<SaveSnapshotRequest>>,
    ) -> Reply<SaveSnapshotResponse> {
        let snapshot = snapshots::save(&*self.0.node().await?, request.into_inner()).await?;
        Ok(Response::new(SaveSnapshotResponse { snapshot: Some(snapshot) }))
    }

    type LoadSnapshotStream = BoxStream<LoadSnapshotResponse>;

    async fn load_snapshot(&self, request: Request<LoadSnapshotRequest>) -> Reply<Self::LoadSnapshotStream> {
        Ok(Response::new(snapshots::load(self.0.node().await?, request.into_inner())?.boxed()))
    }

    async fn report_applied(&self, request: Request<ReportAppliedRequest>) -> Reply<ReportAppliedResponse> {
        let node = self.0.node().await?;
        node.lock().app.report(&node, request.into_inner())?;
        Ok(Response::new(ReportAppliedResponse {}))
    }

    async fn status(&self, _: Request<StatusRequest>) -> Reply<StatusResponse> {
        Ok(Response::new(self.0.status()))
    }

    type WatchStatusStream = BoxStream<StatusResponse>;

    async fn watch_status(&self, _: Request<StatusRequest>) -> Reply<Self::WatchStatusStream> {
        let changes = stream::unfold((self.0.clone(), None), async |(sidecar, last)| {
            loop {
                if last.is_some() {
                    sidecar.stopped.run_until_cancelled(tokio::time::sleep(WATCH_PERIOD)).await?;
                }
                let status = sidecar.status();
                if last.as_ref() != Some(&status) {
                    return Some((Ok(status.clone()), (sidecar, Some(status))));
                }
            }
        });
        Ok(Response::new(changes.boxed()))
    }
}
