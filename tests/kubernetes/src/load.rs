//! A stock Redis client on every ready pod, each incrementing and reading one shared counter.
//!
//! Clients follow the pods as they come and go, and never retry: whatever fails is in the outcome.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, Instant},
};

use futures::StreamExt;
use k8s_openapi::api::core::v1::Pod;
use kube::{
    Api, ResourceExt,
    runtime::{WatchStreamExt, reflector, watcher},
};
use parking_lot::Mutex;
use redis::{AsyncConnectionConfig, aio::MultiplexedConnection};
use tokio::{
    task::{JoinHandle, JoinSet},
    time::{sleep, timeout},
};

use crate::{
    Site,
    cluster::Route,
    eventually,
    history::{self, Operation},
    is_ready, until,
};

/// Leaves room for the other tests, and still has requests in flight through every change.
const PAUSE: Duration = Duration::from_millis(120);
const PATIENCE: Duration = Duration::from_secs(25);

struct Failure {
    pod: String,
    uid: String,
    /// The connection ended with no answer, as it does when the pod stops.
    closed: bool,
    error: String,
}

impl std::fmt::Debug for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}: {}", self.pod, self.error)
    }
}

#[derive(Default)]
struct Shared {
    stopping: bool,
    history: Vec<Operation>,
    failures: Vec<Failure>,
    /// Acknowledged writes, by pod.
    writes: BTreeMap<String, usize>,
}

pub struct Load<'a> {
    site: &'a Site,
    key: String,
    shared: Arc<Mutex<Shared>>,
    supervisor: JoinHandle<()>,
}

pub(crate) async fn connect(pod: &Pod) -> Option<(Route, MultiplexedConnection)> {
    let route = Route::to_pod(pod, 6379).await?;
    let client = redis::Client::open(format!("redis://{}", route.address)).unwrap();
    let config = AsyncConnectionConfig::new().set_response_timeout(None);
    Some((route, client.get_multiplexed_async_connection_with_config(&config).await.ok()?))
}

/// Uses one connection until it fails, and returns the pod's UID.
async fn client(pod: Pod, key: String, shared: Arc<Mutex<Shared>>) -> String {
    let (name, uid) = (pod.name_any(), pod.uid().unwrap());
    let Some((_route, mut connection)) = connect(&pod).await else { return uid };
    for increments in [true, true, false].into_iter().cycle() {
        if shared.lock().stopping {
            break;
        }
        let mut request = redis::cmd(if increments { "INCR" } else { "GET" });
        let began = Instant::now();
        let answer =
            match timeout(PATIENCE, request.arg(&key).query_async::<Option<u64>>(&mut connection)).await {
                Ok(Ok(value)) => Ok((Instant::now(), value.unwrap_or(0))),
                Ok(Err(error)) => Err((error.is_io_error(), error.to_string())),
                Err(_) => Err((false, "no answer".into())),
            };
        {
            let mut shared = shared.lock();
            shared.history.push(Operation { increments, began, answer: answer.clone().ok() });
            if let Err((closed, error)) = answer {
                shared.failures.push(Failure { pod: name, uid: uid.clone(), closed, error });
                break;
            }
            *shared.writes.entry(name.clone()).or_default() += usize::from(increments);
        }
        sleep(PAUSE).await;
    }
    uid
}

async fn supervise(pods: Api<Pod>, key: String, shared: Arc<Mutex<Shared>>) {
    let (mut clients, mut served) = (JoinSet::new(), BTreeSet::new());
    // A watch costs the API server far less than a list twice a second.
    let (known, writer) = reflector::store();
    let events = watcher(pods, watcher::Config::default().labels("frappe.dev/group=kv")).reflect(writer);
    let mut watch = JoinSet::new();
    watch.spawn(events.default_backoff().for_each(async |_| ()));
    known.wait_until_ready().await.unwrap();
    while !shared.lock().stopping {
        while let Some(uid) = clients.try_join_next() {
            served.remove(&uid.unwrap());
        }
        for pod in known.state() {
            if is_ready(&pod) && served.insert(pod.uid().unwrap()) {
                clients.spawn(client(Pod::clone(&pod), key.clone(), shared.clone()));
            }
        }
        sleep(Duration::from_millis(500)).await;
    }
    clients.join_all().await;
}

impl<'a> Load<'a> {
    /// Returns once writes are being acknowledged.
    pub async fn start(site: &'a Site) -> Self {
        let (key, shared) = (format!("counter-{}", fastrand::u32(..)), Arc::<Mutex<Shared>>::default());
        let supervisor = tokio::spawn(supervise(site.api(), key.clone(), shared.clone()));
        let load = Self { site, key, shared, supervisor };
        load.goes_on().await;
        load
    }

    async fn grows(&self, what: &str, count: impl Fn(&Shared) -> usize) {
        let before = count(&self.shared.lock());
        until(what, async || count(&self.shared.lock()) >= before + 6).await;
    }

    /// Waits for more writes to be acknowledged.
    pub async fn goes_on(&self) {
        self.grows("writes go on", |shared| shared.writes.values().sum()).await;
    }

    pub async fn goes_on_through(&self, pod: &str) {
        self.grows(&format!("writes go through {pod}"), |shared| shared.writes.get(pod).map_or(0, |n| *n))
            .await;
    }

    /// The counter's key, and the highest value that a client has been told of.
    pub fn acknowledged(&self) -> (String, u64) {
        let highest = self.shared.lock().history.iter().filter_map(|op| Some(op.answer?.1)).max();
        (self.key.clone(), highest.expect("writes have been acknowledged"))
    }

    /// Each value that an increment was answered with, and when.
    pub fn increments(&self) -> Vec<(Instant, u64)> {
        self.shared.lock().history.iter().filter(|op| op.increments).filter_map(|op| op.answer).collect()
    }

    /// Stops the clients of a group that is gone, and checks the history so far.
    pub fn abandon(self) {
        self.supervisor.abort();
        history::check(&self.shared.lock().history).unwrap();
    }

    /// Stops the clients, reads the counter through every ready pod, and checks the whole history.
    pub async fn finish(self) -> Outcome {
        self.goes_on().await;
        self.shared.lock().stopping = true;
        self.supervisor.await.unwrap();
        let Shared { mut history, failures, writes, .. } = std::mem::take(&mut *self.shared.lock());

        let pods: Vec<_> = self.site.pods().await.into_values().filter(is_ready).collect();
        let mut total = None;
        for pod in &pods {
            let began = Instant::now();
            let value = eventually(&format!("{} gives the total", pod.name_any()), async || {
                let (_route, mut connection) = connect(pod).await?;
                redis::cmd("GET").arg(&self.key).query_async(&mut connection).await.ok()
            })
            .await;
            history.push(Operation { increments: false, began, answer: Some((Instant::now(), value)) });
            total = Some(value as usize);
        }
        history::check(&history).unwrap();
        let acknowledged: usize = writes.values().sum();
        println!("{acknowledged} writes acknowledged, {total:?} applied; failures: {failures:?}");
        let alive = pods.iter().filter_map(ResourceExt::uid).collect();
        Outcome { failures, alive, unacknowledged: total.expect("a ready pod") - acknowledged }
    }
}

/// What is left to judge of a history that lost and repeated nothing.
#[must_use]
pub struct Outcome {
    failures: Vec<Failure>,
    alive: BTreeSet<String>,
    /// Writes that were applied, and whose clients were not told so.
    unacknowledged: usize,
}

impl Outcome {
    /// No request failed. A pod that was deleted closed its connection between requests.
    pub fn assert_flawless(self) {
        assert_eq!(self.unacknowledged, 0, "writes were left unanswered: {:?}", self.failures);
        self.assert_failed_only_on(&[]);
    }

    /// Requests failed only on these pods, or by a deleted pod closing its connection.
    pub fn assert_failed_only_on(self, pods: &[&str]) {
        let excused = |failure: &Failure| {
            pods.contains(&&*failure.pod) || (failure.closed && !self.alive.contains(&failure.uid))
        };
        let failures: Vec<_> = self.failures.iter().filter(|failure| !excused(failure)).collect();
        assert!(failures.is_empty(), "requests failed: {failures:#?}");
    }
}
