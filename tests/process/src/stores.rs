//! Real object stores on loopback, each with one empty bucket: SeaweedFS for S3, and Azurite for Azure Blob.
//!
//! Each takes a few seconds to start, so a test should make one and use a prefix for each of its cases.

use std::{
    collections::BTreeMap,
    fs,
    net::TcpListener,
    process::Command,
    sync::{
        LazyLock,
        atomic::{AtomicU16, Ordering},
    },
};

use base64::{Engine, prelude::BASE64_STANDARD};
use frappe_backup::{Bucket, Settings, Url};
use http::{Request, StatusCode};
use object_store::{
    ClientOptions,
    aws::{AwsAuthorizer, AwsCredential},
    azure::{AzureAccessKey, AzureAuthorizer, AzureCredential},
    client::{HttpConnector, HttpRequest, HttpRequestBody, ReqwestConnector},
};
use ring::hmac;
use serde_json::json;
use tempfile::TempDir;

use crate::{Process, until};

const BUCKET: &str = "backups";
/// The id of the S3 key, and the name of the Azure account.
const USER: &str = "frappe";
/// Azure wants it in base64.
const KEY: &str = "b25seS1mb3ItdGhpcy10ZXN0";

/// The flags with which SeaweedFS takes its ports. The first is S3's.
const SEAWEED_PORTS: [&str; 8] = [
    "s3.port",
    "s3.port.grpc",
    "master.port",
    "master.port.grpc",
    "volume.port",
    "volume.port.grpc",
    "filer.port",
    "filer.port.grpc",
];

/// It also answers to `backups.localhost`, for virtual-hosted addressing.
pub struct SeaweedFs {
    server: Server,
    ports: [u16; SEAWEED_PORTS.len()],
}

impl SeaweedFs {
    /// A second key has the id `limited`, the same secret, and only the rights that a bucket's policy gives.
    pub async fn start() -> Self {
        let mut store = Self { server: Server::new(), ports: SEAWEED_PORTS.map(|_| free_port()) };
        let key = |id| json!([{"accessKey": id, "secretKey": KEY}]);
        let users = json!({"identities": [
            {"name": USER, "credentials": key(USER), "actions": ["Admin"]},
            {"name": "limited", "credentials": key("limited")},
        ]});
        fs::write(store.server.dir.path().join("users.json"), users.to_string()).unwrap();
        store.start_again().await;
        store
    }

    pub fn usage(&self) -> crate::Usage {
        self.server.process.as_ref().map(Process::usage).unwrap_or_default()
    }

    /// Kills the service. Its data and its address stay.
    pub async fn stop(&mut self) {
        self.server.process = None;
    }

    pub async fn start_again(&mut self) {
        let flags = "-logtostderr server -dir=. -ip=127.0.0.1 -ip.bind=127.0.0.1 -master.telemetry=false \
            -master.peers=none -master.volumeSizeLimitMB=1024 -volume.max=64 -volume.minFreeSpace=0 \
            -s3 -s3.config=users.json -s3.domainName=localhost -s3.port.iceberg=0 \
            -s3.localSocket=s3.sock -filer.localSocket=filer.sock";
        let ports = SEAWEED_PORTS.iter().zip(self.ports).map(|(flag, port)| format!("-{flag}={port}"));
        self.server.spawn(Command::new("weed").args(flags.split_whitespace()).args(ports));
        // The first write of an administrator makes the bucket.
        self.server.until_writable(&self.url("ready"), &self.settings()).await;
    }

    /// `s3://backups/PREFIX`. End the prefix with a slash to name a folder.
    pub fn url(&self, prefix: &str) -> String {
        format!("s3://{BUCKET}/{prefix}")
    }

    pub fn settings(&self) -> Settings {
        let keys = [("AWS_ACCESS_KEY_ID", USER), ("AWS_SECRET_ACCESS_KEY", KEY)];
        settings(format!("http://127.0.0.1:{}", self.ports[0]), keys)
    }

    /// The variables with which `frappe` reaches it.
    pub fn environment(&self) -> Vec<(String, String)> {
        environment("AWS_ENDPOINT_URL", self.settings())
    }

    /// Makes a request as the administrator. Its URL is only a path and a query.
    pub async fn administer(&self, request: Request<String>) -> (StatusCode, String) {
        let mut request = at(&self.settings(), request);
        let credential = AwsCredential { key_id: USER.into(), secret_key: KEY.into(), token: None };
        AwsAuthorizer::new(&credential, "s3", "us-east-1").try_authorize(&mut request, None).unwrap();
        send(request).await.expect("SeaweedFS answers")
    }
}

impl Drop for SeaweedFs {
    fn drop(&mut self) {
        self.server.process = None;
        // No flag moves these.
        for (flag, port) in SEAWEED_PORTS.iter().zip(self.ports) {
            let _ = fs::remove_file(format!("/tmp/seaweedfs-{}-{port}.sock", flag.replace(".port.", "-")));
        }
    }
}

pub struct Azurite {
    server: Server,
    port: u16,
}

impl Azurite {
    pub async fn start() -> Self {
        let mut store = Self { server: Server::new(), port: free_port() };
        store.spawn();
        let settings = store.settings();
        let bucket = Bucket::open(&store.url("").parse().unwrap(), &settings);
        bucket.expect("opening a bucket installs the cryptography that an HTTP client needs");
        let credential = AzureCredential::AccessKey(AzureAccessKey::try_new(KEY).unwrap());
        until("Azurite has made the container", async || {
            store.server.check_running();
            let request = Request::put(format!("/{BUCKET}?restype=container")).header("content-length", 0);
            let mut request = at(&settings, request.body(String::new()).unwrap());
            AzureAuthorizer::new(&credential, USER).try_authorize(&mut request).unwrap();
            send(request).await.inspect(|(status, text)| assert!(status.is_success(), "{text}")).is_some()
        })
        .await;
        store
    }

    /// Stops the service. Its data and its address stay.
    pub async fn stop(&mut self) {
        // If it were killed, it would forget the last few seconds.
        self.server.process.take().expect("Azurite is running").terminate().await;
    }

    pub async fn start_again(&mut self) {
        self.spawn();
        self.server.until_writable(&self.url("ready"), &self.settings()).await;
    }

    fn spawn(&mut self) {
        let flags = format!("--disableTelemetry --silent -l . --blobHost 127.0.0.1 --blobPort {}", self.port);
        let account = format!("{USER}:{KEY}");
        self.server
            .spawn(Command::new("azurite-blob").args(flags.split(' ')).env("AZURITE_ACCOUNTS", account));
    }

    /// `az://backups/PREFIX`. End the prefix with a slash to name a folder.
    pub fn url(&self, prefix: &str) -> String {
        format!("az://{BUCKET}/{prefix}")
    }

    pub fn settings(&self) -> Settings {
        let keys = [("AZURE_STORAGE_ACCOUNT", USER), ("AZURE_STORAGE_KEY", KEY)];
        settings(format!("http://127.0.0.1:{}/{USER}", self.port), keys)
    }

    /// The variables with which `frappe` reaches it.
    pub fn environment(&self) -> Vec<(String, String)> {
        environment("AZURE_STORAGE_SERVICE_ENDPOINT", self.settings())
    }

    /// A SAS token for the container, with permissions such as `rl`.
    pub fn sas_token(&self, permissions: &str) -> String {
        let (expiry, version) = ("2100-01-01T00:00:00Z", "2020-12-06");
        let signed =
            format!("{permissions}\n\n{expiry}\n/blob/{USER}/{BUCKET}\n\n\n\n{version}\nc\n\n\n\n\n\n\n");
        let key = hmac::Key::new(hmac::HMAC_SHA256, &BASE64_STANDARD.decode(KEY).unwrap());
        let signature = BASE64_STANDARD.encode(hmac::sign(&key, signed.as_bytes()));
        let signature = signature.replace('+', "%2B").replace('/', "%2F").replace('=', "%3D");
        format!("sp={permissions}&se={expiry}&sv={version}&sr=c&sig={signature}")
    }
}

/// A service's process, and the folder with its data and its log.
struct Server {
    process: Option<Process>,
    dir: TempDir,
}

impl Server {
    fn new() -> Self {
        Self { process: None, dir: tempfile::tempdir().unwrap() }
    }

    /// `tests/run` installs the programs.
    fn spawn(&mut self, command: &mut Command) {
        assert!(self.process.is_none(), "the store is already running");
        self.process = Some(Process::spawn(command.current_dir(&self.dir), &self.dir.path().join("log")));
    }

    fn check_running(&mut self) {
        assert_eq!(self.process.as_mut().and_then(Process::exit_status), None, "the store has exited");
    }

    async fn until_writable(&mut self, url: &str, settings: &Settings) {
        let url: Url = url.parse().unwrap();
        let bucket = Bucket::open(&url, settings).unwrap();
        until("the store takes writes", async || {
            self.check_running();
            bucket.put(&url.path, "ready".into()).await.is_ok() && bucket.delete(&url.path).await.is_ok()
        })
        .await;
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = fs::read_to_string(self.dir.path().join("log")).unwrap_or_default();
            println!("---- the store\n{}", &log[log.floor_char_boundary(log.len().saturating_sub(3000))..]);
        }
    }
}

/// It is below the ports that the kernel hands out, and this process gives none out twice. So it stays
/// free while a service starts, or is stopped.
fn free_port() -> u16 {
    static NEXT: LazyLock<AtomicU16> = LazyLock::new(|| fastrand::u16(20_000..29_000).into());
    let mut candidates = std::iter::repeat_with(|| NEXT.fetch_add(1, Ordering::Relaxed));
    candidates.find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok()).unwrap()
}

fn settings(endpoint: String, keys: [(&str, &str); 2]) -> Settings {
    Settings {
        endpoint: Some(endpoint),
        credentials: BTreeMap::from(keys.map(|(key, value)| (key.into(), value.into()))),
        credentials_source: "the test".into(),
        ..Settings::default()
    }
}

fn environment(endpoint_variable: &str, settings: Settings) -> Vec<(String, String)> {
    let endpoint = settings.endpoint.map(|endpoint| (endpoint_variable.into(), endpoint));
    settings.credentials.into_iter().chain(endpoint).collect()
}

/// Puts the endpoint before the path of a request.
fn at(settings: &Settings, mut request: Request<String>) -> HttpRequest {
    *request.uri_mut() = format!("{}{}", settings.endpoint.as_ref().unwrap(), request.uri()).parse().unwrap();
    request.map(HttpRequestBody::from)
}

/// `None` if nothing listens.
async fn send(request: HttpRequest) -> Option<(StatusCode, String)> {
    let options = ClientOptions::new().with_allow_http(true).with_no_system_certificates(true);
    let response = ReqwestConnector::default().connect(&options).unwrap().execute(request).await.ok()?;
    let (head, body) = response.into_parts();
    Some((head.status, String::from_utf8_lossy(&body.bytes().await.unwrap()).into()))
}
