//! A real S3 server, SeaweedFS, with one bucket. Pods reach it over https, under an authority of its own.

use std::{fs, net::TcpListener, path::PathBuf};

use futures::TryStreamExt;
use object_store::{
    ObjectStore, ObjectStoreExt, RetryConfig,
    aws::{AmazonS3, AmazonS3Builder},
};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use serde_json::json;
use tempfile::TempDir;
use tokio::process::Child;

use crate::{cluster, until};

pub const BUCKET: &str = "backups";
pub const KEY_ID: &str = "frappe";
pub const KEY: &str = "only-for-this-test";

pub struct S3 {
    pub endpoint: String,
    store: AmazonS3,
    ports: Vec<(String, u16)>,
    _server: Child,
    dir: TempDir,
}

impl S3 {
    pub async fn start() -> Self {
        let (dir, host) = (tempfile::tempdir().unwrap(), cluster::host_address());
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, "the test's authority");
        let authority = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let key = KeyPair::generate().unwrap();
        let certificate =
            CertificateParams::new([host.clone()]).unwrap().signed_by(&key, &authority).unwrap();
        let credentials = json!([{"accessKey": KEY_ID, "secretKey": KEY}]);
        let users =
            json!({"identities": [{"name": KEY_ID, "credentials": credentials, "actions": ["Admin"]}]});
        for (file, text) in [
            ("ca.crt", authority.pem()),
            ("tls.crt", certificate.pem()),
            ("tls.key", key.serialize_pem()),
            ("users.json", users.to_string()),
        ] {
            fs::write(dir.path().join(file), text).unwrap();
        }

        let flags = ["s3.port", "s3.port.https", "s3.port.grpc"].map(String::from).into_iter();
        let others =
            ["master", "volume", "filer"].map(|part| [format!("{part}.port"), format!("{part}.port.grpc")]);
        // Below the ports that the kernel hands out, since the server takes seconds to bind them all.
        let candidates = fastrand::u16(20_000..29_000)..30_000;
        let free = candidates.filter(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok());
        let ports: Vec<_> = flags.chain(others.concat()).zip(free).collect();
        let log = fs::File::create(dir.path().join("log")).unwrap();
        let server = cluster::command("weed")
            .current_dir(&dir)
            .args(
                "-logtostderr server -dir=. -ip=127.0.0.1 -ip.bind=127.0.0.1 -master.telemetry=false"
                    .split(' '),
            )
            .args(
                "-master.peers=none -master.volumeSizeLimitMB=256 -volume.max=32 -volume.minFreeSpace=0"
                    .split(' '),
            )
            .args("-s3 -s3.config=users.json -s3.cert.file=tls.crt -s3.key.file=tls.key".split(' '))
            .args("-s3.port.iceberg=0 -s3.localSocket=s3.sock -filer.localSocket=filer.sock".split(' '))
            .arg(format!("-s3.ip.bind={host}"))
            .args(ports.iter().map(|(flag, port)| format!("-{flag}={port}")))
            .stdout(log.try_clone().unwrap())
            .stderr(log)
            .spawn()
            .expect("SeaweedFS, which tests/run installs");

        #[expect(deprecated, reason = "ring lacks post-quantum key exchange, but builds without cmake")]
        let _already_installed = rustls::crypto::ring::default_provider().install_default();
        let store = AmazonS3Builder::new()
            .with_endpoint(format!("http://{host}:{}", ports[0].1))
            .with_allow_http(true)
            .with_retry(RetryConfig { max_retries: 0, ..Default::default() })
            .with_bucket_name(BUCKET)
            .with_access_key_id(KEY_ID)
            .with_secret_access_key(KEY);
        let endpoint = format!("https://{host}:{}", ports[1].1);
        let s3 = Self { endpoint, store: store.build().unwrap(), ports, _server: server, dir };
        // The first write of an administrator makes the bucket.
        until("S3 takes writes", async || s3.store.put(&"first".into(), "write".into()).await.is_ok()).await;
        s3
    }

    pub fn authority_file(&self) -> PathBuf {
        self.dir.path().join("ca.crt")
    }

    pub async fn put(&self, key: &str, content: Vec<u8>) {
        self.store.put(&key.into(), content.into()).await.unwrap();
    }

    pub async fn get(&self, key: &str) -> Vec<u8> {
        self.store.get(&key.into()).await.unwrap().bytes().await.unwrap().into()
    }

    /// Every key below a folder, sorted.
    pub async fn keys(&self, folder: &str) -> Vec<String> {
        let keys = self.store.list(Some(&folder.into())).map_ok(|object| object.location.to_string());
        let mut keys: Vec<_> = keys.try_collect().await.unwrap();
        keys.sort();
        keys
    }
}

impl Drop for S3 {
    fn drop(&mut self) {
        // No flag moves these.
        for (flag, port) in &self.ports {
            let _ = fs::remove_file(format!("/tmp/seaweedfs-{}-{port}.sock", flag.replace(".port.", "-")));
        }
        if std::thread::panicking() {
            let log = fs::read_to_string(self.dir.path().join("log")).unwrap_or_default();
            println!("---- SeaweedFS\n{}", &log[log.floor_char_boundary(log.len().saturating_sub(3000))..]);
        }
    }
}
