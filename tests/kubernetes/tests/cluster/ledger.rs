//! The Python example, from its own Dockerfile and manifest.

use std::{fs, time::Duration};

use frappe_kubernetes_tests::{
    Site,
    cluster::{self, command, run},
    eventually,
};
use k8s_openapi::api::core::v1::Pod;
use serde_json::{Value, json};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    sync::OnceCell,
};

use crate::{example, names};

const IMAGE: &str = concat!("localhost/ledger:", env!("CARGO_PKG_VERSION"));
/// Version 1 of the ledger, from which a test rolls out the present one.
const FIRST_IMAGE: &str = "localhost/ledger:first";

/// The reply, if it has the status 200.
async fn send(pod: &Pod, request: &str, body: &str) -> Option<Value> {
    let route = cluster::Route::to_pod(pod, 8080).await?;
    let request = format!("{request} HTTP/1.0\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    let exchange = async {
        let (mut stream, mut response) = (TcpStream::connect(route.address).await?, String::new());
        stream.write_all(request.as_bytes()).await?;
        stream.read_to_string(&mut response).await.map(|_| response)
    };
    // The address of a pod that is gone answers nothing at all.
    let response = tokio::time::timeout(Duration::from_secs(10), exchange).await.ok()?.ok()?;
    serde_json::from_str(response.strip_prefix("HTTP/1.0 200")?.split_once("\r\n\r\n")?.1).ok()
}

/// The reply to a request, once the pod gives one with the status 200.
async fn http(site: &Site, pod: &str, request: &str, body: &str) -> Value {
    eventually(&format!("{pod} answers {request}"), async || send(&site.pod(pod).await, request, body).await)
        .await
}

/// Builds [`IMAGE`] once for both tests.
async fn build_image() {
    static BUILT: OnceCell<()> = OnceCell::const_new();
    let build = async || {
        let context = tempfile::tempdir().unwrap();
        run(command(cluster::repository().join("tests/python/stage-ledger")).arg(context.path())).await;
        example::build_image("ledger", context.path()).await;
    };
    BUILT.get_or_init(build).await;
}

/// Builds [`FIRST_IMAGE`] on top of [`IMAGE`], so that the nodes need not unpack Python again.
async fn build_first_image() {
    build_image().await;
    let context = tempfile::tempdir().unwrap();
    for file in ["ledger.py", "server.py"] {
        fs::copy(cluster::repository().join("tests/python/ledger_v1").join(file), context.path().join(file))
            .unwrap();
    }
    fs::write(context.path().join("Dockerfile"), format!("FROM {IMAGE}\nCOPY *.py /app/\n")).unwrap();
    run(command(cluster::script_path()).args(["build-image", FIRST_IMAGE]).arg(context.path())).await;
}

fn manifest() -> Value {
    let example = fs::read_to_string(cluster::repository().join("examples/ledger.yaml")).unwrap();
    let mut manifest: Value = serde_saphyr::from_str(&example).unwrap();
    // The name that `Site` looks for, and the patience that a shared machine needs.
    manifest["metadata"]["name"] = json!("kv");
    manifest["spec"]["sidecar"]["electionTimeout"] = json!("2s");
    manifest
}

#[tokio::test]
async fn the_ledger_keeps_its_database_in_a_new_pod_and_its_money_when_all_are_replaced() {
    let site = Site::new("ledger").await;
    build_image().await;
    site.create(&manifest()).await;

    http(&site, "kv-0", "PUT /accounts/ann", r#"{"balance": 100}"#).await;
    http(&site, "kv-1", "PUT /accounts/bob", r#"{"balance": 0}"#).await;
    let (pay, paid) = (r#"{"from": "ann", "to": "bob", "amount": 30}"#, json!({"ann": 70, "bob": 30}));
    for pod in ["kv-0", "kv-1"] {
        http(&site, pod, "PUT /transfers/rent", pay).await;
    }
    assert_eq!(http(&site, "kv-2", "GET /accounts", "").await, paid);

    let before = http(&site, "kv-2", "GET /member", "").await;
    site.kubectl("delete pod kv-2").await;
    eventually("the pod is back", async || site.pods().await.remove("kv-2")).await;
    let after = http(&site, "kv-2", "GET /member", "").await;
    assert_eq!(after, json!({"position": 5, "hash": before["hash"], "applies": 0, "restores": 0}));

    // As a kubectl plugin, for once.
    let context = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink(cluster::binary(), context.path().join("kubectl-frappe")).unwrap();
    let path = format!("{}:{}", context.path().display(), std::env::var("PATH").unwrap());
    let replace = ["frappe", "replace", "--all", "--group", "kv", "-n", &site.namespace];
    let printed = run(command("kubectl").env("PATH", path).args(replace)).await;
    assert!(printed.starts_with(&format!("kv.{}  Ready", site.namespace)), "{printed}");
    for pod in names(&site.settled_without(&["kv-0", "kv-1", "kv-2"]).await) {
        assert_eq!(http(&site, pod, "GET /accounts", "").await, paid);
        assert_eq!(http(&site, pod, "GET /member", "").await["hash"], before["hash"]);
    }
}

/// Runs the ledger with two bugs: one account crashes it, and another gets a bonus on the member that is named in it.
const WITH_BUGS: &str = "
import socket, sys
sys.path.insert(0, '/app')
import ledger, server
sound = ledger.Ledger._open
def faulty(self, name, opening):
    assert name != 'poison', 'that name is poison'
    return sound(self, name, opening + (name == socket.gethostname()))
ledger.Ledger._open = faulty
server.main()
";

/// Sends one request through the pod, and says whether it succeeded. The app may be down or crash at it.
async fn try_http(site: &Site, pod: &str, request: &str, body: &str) -> bool {
    let Some(pod) = site.pods().await.remove(pod) else { return false };
    send(&pod, request, body).await.is_some()
}

#[tokio::test]
async fn the_ledger_migrates_in_a_rollout_and_gets_over_a_crash_and_a_split() {
    let site = Site::new("living").await;
    build_first_image().await;
    let mut manifest = manifest();
    let mut deploy = |image: &str| {
        let app = &mut manifest["spec"]["template"]["spec"]["containers"][0];
        (app["image"], app["command"]) = (json!(image), json!(["python", "-c", WITH_BUGS, "--host", ""]));
        manifest.clone()
    };
    site.create(&deploy(FIRST_IMAGE)).await;
    http(&site, "kv-0", "PUT /accounts/ann", r#"{"balance": 100000}"#).await;
    http(&site, "kv-0", "PUT /accounts/bob", r#"{"balance": 0}"#).await;

    // Each payment is sent to one member after another until it is acknowledged.
    site.apply(&deploy(IMAGE)).await;
    let mut payments = 0;
    let pay = async {
        for turn in 0.. {
            let pods: Vec<_> = site.pods().await.into_keys().collect();
            let (request, body) =
                (format!("PUT /transfers/{payments}"), r#"{"from": "ann", "to": "bob", "amount": 1}"#);
            payments += u64::from(try_http(&site, &pods[turn % pods.len()], &request, body).await);
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    tokio::select! {
        () = pay => {}
        _ = site.status_where("the version has risen", |status| status.app_version == Some(2)) => {}
    }
    let status = site.ready().await;
    let pods = names(&status);
    http(
        &site,
        pods[0],
        &format!("PUT /transfers/{payments}"),
        r#"{"from": "ann", "to": "bob", "amount": 1}"#,
    )
    .await;
    let ann = json!({"name": "ann", "balance": 100_000 - payments - 1, "payments": payments + 1});
    for pod in &pods {
        assert_eq!(http(&site, pod, "GET /accounts/ann", "").await, ann);
    }

    let lucky = format!("/accounts/{}", pods[0]);
    http(&site, pods[1], &format!("PUT {lucky}"), r#"{"balance": 5}"#).await;
    site.blocked_by("frappe repair").await;
    site.frappe(&format!("repair --from {} --yes", pods[1])).await;
    assert_eq!(http(&site, pods[0], &format!("GET {lucky}"), "").await["balance"], 5);

    assert!(!try_http(&site, pods[0], "PUT /accounts/poison", r#"{"balance": 1}"#).await);
    let blocked = site.blocked_by("`frappe skip ").await.blocked.unwrap();
    let position = blocked.split("`frappe skip ").nth(1).and_then(|rest| rest.split('`').next()).unwrap();
    assert!(site.frappe(&format!("skip {position} --yes")).await.contains("poison"));
    for pod in &pods {
        assert_eq!(http(&site, pod, "GET /accounts/ann", "").await, ann);
    }
    site.status_where("no problem is left", |status| status.problems.is_empty()).await;

    let position = site.frappe(r#"propose --text {"open":"cy","balance":7}"#).await;
    assert_eq!(http(&site, pods[2], "GET /accounts/cy", "").await["balance"], 7);
    let log = site.frappe("log -o json").await;
    let last: Value = serde_json::from_str(log.lines().last().unwrap()).unwrap();
    assert_eq!(last["position"].to_string(), position.trim());

    let ledger = concat!(env!("CARGO_MANIFEST_DIR"), "/../../examples/ledger/server.py");
    let python = std::env::var("PYTHON_DIR").unwrap() + "/bin/python";
    let check = ["check", "--group", "kv", "-n", &site.namespace, "--", &python, ledger];
    run(command(cluster::binary()).args(check)).await;
}
