//! What the tests of the examples share: an example's image and manifest. For the lock service and the
//! scheduler, also a group, a client that does what the example's README asks of one, and a change of members.

use std::{
    env, fs,
    path::{Path, PathBuf},
    time::Duration,
};

use frappe_kubernetes_tests::{
    DEADLINE, Site,
    cluster::{self, Route, command, run},
    is_ready, until,
};
use k8s_openapi::api::core::v1::Pod;
use serde_json::{Value, json};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::{Instant, sleep, timeout},
};

use crate::{leader, names};

/// A pod that is gone answers nothing, so after this long the client tries another.
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(5);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

pub struct Example {
    site: Site,
}

/// What the example's image is built from, or `None` if the test is skipped.
///
/// `examples/NAME/stage` downloads packages, and the test cluster's network reaches no registry. So
/// tests/run runs it beforehand, into the folder NAME of `FRAPPE_TEST_EXAMPLES`.
pub fn staged(name: &str) -> Option<PathBuf> {
    let staged = env::var_os("FRAPPE_TEST_EXAMPLES").map(|dir| PathBuf::from(dir).join(name));
    let context = staged.filter(|dir| dir.join("Dockerfile").is_file());
    if context.is_none() {
        cluster::skip(&format!("examples/{name} is not staged in FRAPPE_TEST_EXAMPLES"));
    }
    context
}

pub async fn build_image(name: &str, context: &Path) {
    let image = format!("localhost/{name}:{}", env!("CARGO_PKG_VERSION"));
    run(command(cluster::script_path()).arg("build-image").arg(image).arg(context)).await;
}

/// examples/NAME.yaml, with the name that `Site` looks for, and the patience that a shared machine needs.
pub fn manifest(name: &str) -> Value {
    let example = fs::read_to_string(cluster::repository().join(format!("examples/{name}.yaml"))).unwrap();
    let mut manifest: Value = serde_saphyr::from_str(&example).unwrap();
    manifest["metadata"]["name"] = json!("kv");
    manifest["spec"]["sidecar"]["electionTimeout"] = json!("2s");
    manifest
}

impl Example {
    /// A ready group of the example, or `None` if the test is skipped.
    pub async fn start(name: &str) -> Option<Self> {
        let context = staged(name)?;
        let site = Site::new(name).await;
        build_image(name, &context).await;
        site.create(&manifest(name)).await;
        Some(Self { site })
    }

    /// Deletes the leader's pod without warning, and once it is back replaces every member.
    pub async fn lose_the_leader_and_replace_all(&self) {
        let site = &self.site;
        let old = site.ready().await;
        let lost = site.pod(leader(&old)).await.metadata.uid;
        site.force_delete(leader(&old)).await;
        until("the leader's pod is back", async || {
            site.pods().await.get(leader(&old)).is_some_and(|pod| pod.metadata.uid != lost && is_ready(pod))
        })
        .await;
        site.ready().await;
        site.frappe("replace --all").await;
        site.settled_without(&names(&old)).await;
    }

    /// The status and body of the answer to a request such as `GET /ready`. It goes to any ready pod, and
    /// again to any after a 503 or no answer. A null stands for no body.
    pub async fn send(&self, request: &str, body: &Value) -> (u16, Value) {
        let started = Instant::now();
        loop {
            let ready: Vec<_> = self.site.pods().await.into_values().filter(is_ready).collect();
            let answer = match fastrand::choice(ready) {
                Some(pod) => timeout(ATTEMPT_TIMEOUT, attempt(&pod, request, body)).await.ok().flatten(),
                None => None,
            };
            match answer {
                Some(answer) if answer.0 != 503 => return answer,
                _ => println!("{request} is sent again after {answer:?}"),
            }
            assert!(started.elapsed() < DEADLINE, "no pod answers {request}");
            sleep(RETRY_PAUSE).await;
        }
    }

    /// The same for a request that must succeed.
    pub async fn ok(&self, request: &str, body: &Value) -> Value {
        let (status, answer) = self.send(request, body).await;
        assert!(matches!(status, 200 | 201), "{request} {body}: {status} {answer}");
        answer
    }

    pub async fn get(&self, path: &str) -> Value {
        self.ok(&format!("GET {path}"), &Value::Null).await
    }
}

/// `None` if no whole answer comes. In HTTP/1.0 its body is not chunked, and ends with the connection.
async fn attempt(pod: &Pod, request: &str, body: &Value) -> Option<(u16, Value)> {
    let route = Route::to_pod(pod, 8080).await?;
    let mut stream = TcpStream::connect(route.address).await.ok()?;
    let body = if body.is_null() { String::new() } else { body.to_string() };
    let headers = format!("Host: {}\r\nContent-Length: {}", route.address, body.len());
    stream.write_all(format!("{request} HTTP/1.0\r\n{headers}\r\n\r\n{body}").as_bytes()).await.ok()?;

    let mut response = String::new();
    stream.read_to_string(&mut response).await.ok()?;
    let (head, body) = response.split_once("\r\n\r\n")?;
    let status: u16 = head.split(' ').nth(1)?.parse().ok()?;
    let answer = match status {
        200 | 201 => serde_json::from_str(body).ok()?,
        _ => serde_json::from_str(body).unwrap_or_else(|_| json!(body)),
    };
    Some((status, answer))
}
