//! Plain HTTP for the kubelet and Prometheus. Liveness never depends on a quorum.

use std::{convert::Infallible, sync::Arc, time::Duration};

use http::{Response, StatusCode, header::CONTENT_TYPE};
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use prometheus_client::{
    metrics::{
        gauge::ConstGauge,
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};
use tokio::{net::TcpListener, sync::Semaphore};

use crate::sidecar::{Phase, Sidecar};

const MAX_CONNECTIONS: usize = 64;
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Metrics {
    pub commit_seconds: Histogram,
    pub sync_seconds: Histogram,
}

impl Default for Metrics {
    fn default() -> Self {
        let latency = || Histogram::new(exponential_buckets(0.000_125, 2.0, 17));
        Self { commit_seconds: latency(), sync_seconds: latency() }
    }
}

impl Sidecar {
    pub fn is_ready(&self) -> bool {
        let Phase::Active(node) = self.phase() else { return false };
        let state = node.lock();
        state.replica.is_ready() && !state.stopping
    }

    fn scrape(&self) -> String {
        let (status, mut registry) = (self.status(), Registry::with_prefix("frappe"));
        registry.register(
            "commit_seconds",
            "From a proposal to its final answer",
            self.metrics.commit_seconds.clone(),
        );
        registry.register(
            "sync_seconds",
            "Writing and syncing one batch of the log",
            self.metrics.sync_seconds.clone(),
        );
        let speculative = status.branches.iter().filter(|branch| branch.speculative).count();
        for (name, help, value) in [
            ("ready", "Whether this member holds the state and hears a leader", u64::from(status.ready)),
            ("leader", "Whether this member leads", u64::from(status.leader == status.member)),
            (
                "committed_position",
                "The end of this member's log",
                status.committed.map_or(0, |at| at.position),
            ),
            ("speculative_branches", "Branches whose fate is unknown", speculative as u64),
            ("log_bytes", "The size of the log on disk", status.log_bytes),
        ] {
            registry.register(name, help, ConstGauge::new(value));
        }
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &registry).expect("a string grows");
        text
    }

    fn answer(&self, path: &str) -> Response<String> {
        let mut kind = "text/plain; charset=utf-8";
        let (status, body) = match path {
            "/livez" => (StatusCode::OK, "alive\n".into()),
            "/readyz" if self.is_ready() => (StatusCode::OK, "ready\n".into()),
            "/readyz" => {
                let why = self.status().conditions.into_iter().next().map(|condition| condition.message);
                (StatusCode::SERVICE_UNAVAILABLE, why.unwrap_or("catching up, or stopping".into()) + "\n")
            }
            "/metrics" => {
                kind = "application/openmetrics-text; version=1.0.0; charset=utf-8";
                (StatusCode::OK, self.scrape())
            }
            _ => (StatusCode::NOT_FOUND, "try /livez, /readyz or /metrics\n".into()),
        };
        Response::builder().status(status).header(CONTENT_TYPE, kind).body(body).expect("the header is valid")
    }
}

pub async fn serve(listener: TcpListener, sidecar: Arc<Sidecar>) {
    let seats = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(seat) = seats.clone().acquire_owned().await {
        let Ok((socket, _)) = listener.accept().await else {
            // Most likely out of descriptors, which may pass.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let sidecar = sidecar.clone();
        let service = service_fn(move |request| {
            std::future::ready(Ok::<_, Infallible>(sidecar.answer(request.uri().path())))
        });
        tokio::spawn(async move {
            let connection =
                http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(socket), service);
            let _ = tokio::time::timeout(CONNECTION_TIMEOUT, connection).await;
            drop(seat);
        });
    }
}
