//! The Python example, from its own Dockerfile and manifest.

use std::fs;

use frappe_kubernetes_tests::{
    Site,
    cluster::{self, command, run},
    eventually,
};
use serde_json::{Value, json};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::names;

/// The reply to a request, once the pod gives one with the status 200.
async fn http(site: &Site, pod: &str, request: &str, body: &str) -> Value {
    eventually(&format!("{pod} answers {request}"), async || {
        let route = cluster::Route::to_pod(&site.pod(pod).await, 8080).await?;
        let mut stream = TcpStream::connect(route.address).await.ok()?;
        let request = format!("{request} HTTP/1.0\r\nContent-Length: {}\r\n\r\n{body}", body.len());
        stream.write_all(request.as_bytes()).await.ok()?;
        let mut response = String::new();
        stream.read_to_string(&mut response).await.ok()?;
        serde_json::from_str(response.strip_prefix("HTTP/1.0 200")?.split_once("\r\n\r\n")?.1).ok()
    })
    .await
}

#[tokio::test]
async fn the_ledger_keeps_its_database_in_a_new_pod_and_its_money_when_all_are_replaced() {
    let site = Site::new("ledger").await;
    let context = tempfile::tempdir().unwrap();
    run(command(cluster::repository().join("tests/python/stage-ledger")).arg(context.path())).await;
    let image = concat!("localhost/ledger:", env!("CARGO_PKG_VERSION"));
    run(command(cluster::script_path()).args(["build-image", image]).arg(context.path())).await;

    let example = fs::read_to_string(cluster::repository().join("examples/ledger.yaml")).unwrap();
    let mut manifest: Value = serde_saphyr::from_str(&example).unwrap();
    // The name that `Site` looks for, and the patience that a shared machine needs.
    manifest["metadata"]["name"] = json!("kv");
    manifest["spec"]["sidecar"]["electionTimeout"] = json!("2s");
    site.create(&manifest).await;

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
    assert_eq!(after, json!({"position": 4, "hash": before["hash"], "applies": 0, "restores": 0}));

    // As a kubectl plugin, for once.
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
