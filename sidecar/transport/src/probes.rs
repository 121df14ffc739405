//! The plain HTTP port at which the kubelet and Prometheus ask a sidecar or the operator how it is.

use std::{convert::Infallible, sync::Arc, time::Duration};

use http::{Response, StatusCode, header::CONTENT_TYPE};
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;

use crate::Seats;

const CONNECTION_TIMEOUT: Duration = Duration::from_secs(10);

/// A process is alive as long as it answers at all.
pub trait Probed: Send + Sync + 'static {
    /// The error says why it is not ready.
    fn readiness(&self) -> Result<(), String>;

    /// In Prometheus' text format.
    fn metrics(&self) -> impl Future<Output = String> + Send;
}

async fn answer(process: &impl Probed, path: &str) -> Response<String> {
    const TEXT: &str = "text/plain; charset=utf-8";
    let (status, kind, body) = match path {
        "/livez" => (StatusCode::OK, TEXT, "alive\n".into()),
        "/readyz" => match process.readiness() {
            Ok(()) => (StatusCode::OK, TEXT, "ready\n".into()),
            Err(why) => (StatusCode::SERVICE_UNAVAILABLE, TEXT, why + "\n"),
        },
        "/metrics" => (StatusCode::OK, "text/plain; version=0.0.4; charset=utf-8", process.metrics().await),
        _ => (StatusCode::NOT_FOUND, TEXT, "try /livez, /readyz or /metrics\n".into()),
    };
    Response::builder().status(status).header(CONTENT_TYPE, kind).body(body).expect("the header is valid")
}

/// Answers one request on each connection, for ever. A full port closes its oldest connection.
pub async fn serve_probes(listener: TcpListener, process: Arc<impl Probed>, seats: Arc<Seats>) {
    loop {
        let (socket, _) = seats.next(|| listener.accept()).await;
        let process = process.clone();
        let service = service_fn(move |request| {
            let (process, uri) = (process.clone(), request.uri().clone());
            async move { Ok::<_, Infallible>(answer(&*process, uri.path()).await) }
        });
        tokio::spawn(async move {
            let connection =
                http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(socket), service);
            let _ = tokio::time::timeout(CONNECTION_TIMEOUT, connection).await;
        });
    }
}
