//! The `frappe` command, used with kubectl's habits and on a company's network.

use std::{
    fs,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
};

use frappe_kubernetes_tests::{
    Site,
    cluster::{self, command, output},
    kv,
};
use kube::config::Kubeconfig;
use serde_json::{Value, json};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader, copy_bidirectional},
    net::{TcpListener, TcpStream},
};

/// An HTTP proxy that tunnels every CONNECT to `server`, whatever it names, and counts them.
async fn proxy(listener: TcpListener, server: String, tunnels: Arc<AtomicUsize>) {
    while let Ok((client, _)) = listener.accept().await {
        let mut upstream = TcpStream::connect(&server).await.unwrap();
        tunnels.fetch_add(1, SeqCst);
        tokio::spawn(async move {
            let (mut client, mut head) = (BufReader::new(client), String::new());
            while !head.ends_with("\r\n\r\n") && client.read_line(&mut head).await? > 0 {}
            client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await?;
            copy_bidirectional(&mut client, &mut upstream).await
        });
    }
}

#[tokio::test]
async fn it_takes_kubectls_arguments_goes_through_a_proxy_and_explains_its_errors() {
    let site = Site::new("cli").await;
    let namespace = &site.namespace;
    site.create(&kv(json!({"replicas": 1}))).await;
    site.redis("kv-0", "SET greeting hello").await;
    let frappe = async |line: &str, variables: &[(&str, &str)]| {
        let mut frappe = command(cluster::binary());
        frappe.args(line.split(' ')).args(["-n", namespace]).env_remove("NO_PROXY").env_remove("no_proxy");
        output(frappe.envs(variables.iter().copied()), "").await
    };

    for name in ["kv", "rg/kv", "replicationgroup.frappe.dev/kv"] {
        let status = frappe(&format!("status {name}"), &[]).await.unwrap();
        assert!(status.contains("The loss of one node could stop it"), "{status}");
    }
    let listed = frappe("status -A", &[]).await.unwrap();
    let row = listed.lines().find(|row| row.starts_with(namespace)).unwrap().split_whitespace();
    assert_eq!(
        row.take(7).collect::<Vec<_>>(),
        [namespace, "kv", "Ready", "1/1", "0", "kv-0", env!("CARGO_PKG_VERSION")]
    );
    assert!(site.kubectl("get rg").await.contains(env!("CARGO_PKG_VERSION")));

    let refusal = frappe("status kv --as=reader", &[]).await.unwrap_err();
    assert!(refusal.contains(r#"User "reader" cannot get"#) && !refusal.contains('{'), "{refusal}");
    site.kubectl("create role reader --verb=get --resource=replicationgroups,pods/portforward").await;
    site.kubectl("create rolebinding reader --role=reader --group=readers").await;
    frappe_kubernetes_tests::until("the missing right is named", async || {
        let refusal = frappe("backup - --group kv --as=reader --as-group=readers", &[]).await.unwrap_err();
        refusal.contains("create pods/portforward")
    })
    .await;

    // The name resolves nowhere, so only the proxy can reach it.
    let mut config = json!(Kubeconfig::read_from(cluster::kubeconfig()).unwrap());
    let server = config["clusters"][0]["cluster"]["server"].as_str().unwrap().replace("https://", "");
    config["clusters"][0]["cluster"]["server"] = json!("https://api.invalid:6443");
    config["clusters"][0]["cluster"]["tls-server-name"] = json!(server.rsplit_once(':').unwrap().0);
    let file = site.dir().join("kubeconfig");
    let save = |config: &Value| fs::write(&file, config.to_string()).unwrap();
    save(&config);
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (address, tunnels) = (listener.local_addr().unwrap().to_string(), Arc::<AtomicUsize>::default());
    let proxy = tokio::spawn(proxy(listener, server, tunnels.clone()));
    let proxied = [("KUBECONFIG", file.to_str().unwrap()), ("HTTPS_PROXY", &*address)];
    assert!(frappe("log --group kv", &proxied).await.unwrap().contains("greeting"));
    assert!(tunnels.load(SeqCst) >= 2, "the port-forward goes through it too");

    let plugin = json!({"apiVersion": "client.authentication.k8s.io/v1", "command": "sh", "args": ["-c", "echo log in first >&2; exit 1"], "interactiveMode": "Never"});
    config["users"][0]["user"] = json!({"exec": plugin});
    save(&config);
    let refusal = frappe("status kv", &proxied).await.unwrap_err();
    assert!(refusal.contains("log in first") && !refusal.contains('{'), "{refusal}");
    proxy.abort();
}
