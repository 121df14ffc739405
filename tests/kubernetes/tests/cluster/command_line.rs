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
use rcgen::{CertifiedKey, KeyPair};
use rustls::{ServerConfig, crypto::ring, pki_types::PrivateKeyDer};
use serde_json::{Value, json};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, copy_bidirectional},
    net::{TcpListener, TcpStream},
};
use tokio_rustls::TlsAcceptor;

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

/// An OIDC issuer that answers every request with one document, which serves for discovery and for a refresh.
async fn issuer(listener: TcpListener, identity: CertifiedKey<KeyPair>, document: Value) {
    let key = PrivateKeyDer::try_from(identity.signing_key.serialize_der()).unwrap();
    #[expect(deprecated, reason = "ring lacks post-quantum key exchange, but builds without cmake")]
    let tls = ServerConfig::builder_with_provider(Arc::new(ring::default_provider()));
    let tls = tls.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    let tls = tls.with_single_cert(vec![identity.cert.into()], key);
    let (tls, body) = (TlsAcceptor::from(Arc::new(tls.unwrap())), document.to_string());
    let answer =
        format!("HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-length: {}\r\n\r\n{body}", body.len());
    while let Ok((client, _)) = listener.accept().await {
        let (mut client, mut head) = (BufReader::new(tls.accept(client).await.unwrap()), String::new());
        while !head.ends_with("\r\n\r\n") && client.read_line(&mut head).await.unwrap() > 0 {}
        client.write_all(answer.as_bytes()).await.unwrap();
        client.flush().await.unwrap();
        // Closing with the request's body unread would reset the connection.
        let _ = client.read_to_end(&mut Vec::new()).await;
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
    assert!(frappe("scale kv 1", &[]).await.unwrap().contains("kv-0"));
    let listed = frappe("status -A", &[]).await.unwrap();
    let row = listed.lines().find(|row| row.starts_with(namespace)).unwrap().split_whitespace();
    assert_eq!(
        row.take(7).collect::<Vec<_>>(),
        [namespace, "kv", "Ready", "1/1", "0", "kv-0", env!("CARGO_PKG_VERSION")]
    );
    assert!(site.kubectl("get rg").await.contains(env!("CARGO_PKG_VERSION")));

    let refusal = frappe("sqlite list --group kv", &[]).await.unwrap_err();
    assert!(refusal.contains("created without spec.sqlite"), "{refusal}");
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

    // The API server knows no issuer but its own, so the refreshed token is a service account's.
    site.kubectl("create serviceaccount signed-in").await;
    site.kubectl(&format!(
        "create rolebinding signed-in --role=reader --serviceaccount={namespace}:signed-in"
    ))
    .await;
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("https://{}", listener.local_addr().unwrap());
    let token = site.kubectl("create token signed-in").await;
    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let authority = site.dir().join("issuer.pem");
    fs::write(&authority, identity.cert.pem()).unwrap();
    let document = json!({"token_endpoint": format!("{url}/token"), "id_token": token.trim()});
    let issuer = tokio::spawn(issuer(listener, identity, document));
    // Its middle part is {"exp":1}.
    let expired = "e30.eyJleHAiOjF9.e30";
    let provider = json!({"idp-issuer-url": url, "client-id": "frappe", "client-secret": "secret", "id-token": expired, "refresh-token": "again"});
    config["users"][0]["user"] = json!({"auth-provider": {"name": "oidc", "config": provider}});
    save(&config);
    let trusting = [proxied[0], proxied[1], ("SSL_CERT_FILE", authority.to_str().unwrap())];
    assert!(frappe("status kv", &trusting).await.unwrap().contains("kv-0"));
    issuer.abort();
    let refusal = frappe("status kv", &trusting).await.unwrap_err();
    assert!(!refusal.contains('{') && !refusal.contains("again"), "{refusal}");
    proxy.abort();
}
