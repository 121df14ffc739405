//! The operator's Prometheus metrics, and the HTTP port that serves them with its probes.

use std::{convert::Infallible, sync::Arc, time::Duration};

use http::{Request, Response, StatusCode, header::CONTENT_TYPE};
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use prometheus_client::{
    encoding::text,
    metrics::{
        counter::Counter,
        family::Family,
        gauge::Gauge,
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};
use tokio::{net::TcpListener, sync::Semaphore};

use crate::{
    cache::{Cache, Key},
    resource::GroupStatus,
};

const MAX_CONNECTIONS: usize = 64;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);

type Labels = [(&'static str, String); 2];
type Figure = fn(&GroupStatus) -> i32;

const GROUP_GAUGES: [(&str, &str, Figure); 6] = [
    ("ready", "Whether the group is as its spec asks", |status| status.holds("Ready").into()),
    ("available", "Whether a majority of the voters follows a leader", |status| {
        status.holds("Available").into()
    }),
    ("stalled", "Whether the group needs someone's help", |status| status.holds("Stalled").into()),
    ("failures_tolerated", "How many more voters may fail", |status| status.failures_tolerated),
    ("members", "Members, with those on their way in or out", |status| status.replicas),
    ("ready_members", "Members that are ready", |status| status.ready_replicas),
];

pub struct Metrics {
    registry: Registry,
    pub active: Gauge,
    pub api_writes: Counter,
    pub pass_failures: Counter,
    pub pass_seconds: Histogram,
    groups: [Family<Labels, Gauge>; GROUP_GAUGES.len()],
}

fn labels(key: &Key) -> Labels {
    [("group_namespace", key.namespace.clone()), ("group", key.name.clone())]
}

impl Metrics {
    pub fn new() -> Self {
        let mut metrics = Self {
            registry: Registry::with_prefix("frappe"),
            active: Gauge::default(),
            api_writes: Counter::default(),
            pass_failures: Counter::default(),
            pass_seconds: Histogram::new(exponential_buckets(0.001, 4.0, 8)),
            groups: Default::default(),
        };
        let operator = metrics.registry.sub_registry_with_prefix("operator");
        operator.register("active", "Whether this replica is the one that acts", metrics.active.clone());
        operator.register(
            "api_writes",
            "Writes to Kubernetes, besides the Lease",
            metrics.api_writes.clone(),
        );
        operator.register("pass_failures", "Looks at a group that failed", metrics.pass_failures.clone());
        operator.register(
            "pass_duration_seconds",
            "How long a look at a group takes",
            metrics.pass_seconds.clone(),
        );
        let group = metrics.registry.sub_registry_with_prefix("group");
        for ((name, help, _), family) in GROUP_GAUGES.iter().zip(&metrics.groups) {
            group.register(*name, *help, family.clone());
        }
        metrics
    }

    pub fn show(&self, key: &Key, status: &GroupStatus) {
        let labels = labels(key);
        for ((_, _, figure), family) in GROUP_GAUGES.iter().zip(&self.groups) {
            family.get_or_create(&labels).set(figure(status).into());
        }
    }

    pub fn forget(&self, key: &Key) {
        for family in &self.groups {
            family.remove(&labels(key));
        }
    }

    fn respond(&self, path: &str, cache: &Cache) -> Response<String> {
        let (status, body) = match path {
            "/livez" => (StatusCode::OK, "ok\n".into()),
            "/readyz" if cache.is_filled() => (StatusCode::OK, "ok\n".into()),
            "/readyz" => {
                (StatusCode::SERVICE_UNAVAILABLE, "the watches have not started; see the log\n".into())
            }
            "/metrics" => {
                let mut response = Response::new(String::new());
                text::encode(response.body_mut(), &self.registry).expect("a String takes any write");
                let kind = "application/openmetrics-text; version=1.0.0; charset=utf-8";
                response.headers_mut().insert(CONTENT_TYPE, http::HeaderValue::from_static(kind));
                return response;
            }
            _ => (StatusCode::NOT_FOUND, "try /metrics, /livez or /readyz\n".into()),
        };
        let mut response = Response::new(body);
        *response.status_mut() = status;
        response
    }

    /// Answers one request on each connection, for ever.
    pub async fn serve(self: Arc<Self>, listener: TcpListener, cache: Arc<Cache>) {
        let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        while let Ok(permit) = room.clone().acquire_owned().await {
            let Ok((socket, _)) = listener.accept().await else {
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            let (metrics, cache) = (self.clone(), cache.clone());
            tokio::spawn(async move {
                let service = service_fn(|request: Request<_>| {
                    std::future::ready(Ok::<_, Infallible>(metrics.respond(request.uri().path(), &cache)))
                });
                let connection =
                    http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(socket), service);
                let _ = tokio::time::timeout(REQUEST_TIMEOUT, connection).await;
                drop(permit);
            });
        }
    }
}
