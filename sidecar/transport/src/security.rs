//! Who we are and whom we trust.
//!
//! Roots, certificate and key are turned into one pair of rustls configs, which is replaced as a
//! whole. A folder is read again before each handshake: handshakes are rare, and unlike a watcher
//! this cannot miss a change. Connections that are already open are left alone.

use std::{
    fmt, fs,
    path::{Path, PathBuf},
    sync::Arc,
};

use parking_lot::Mutex;
use rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    client::Resumption,
    crypto::{
        CryptoProvider,
        ring::{self, kx_group},
    },
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::WebPkiClientVerifier,
    version::TLS13,
};

use crate::Error;

pub const ROOTS_FILE: &str = "ca.crt";
pub const CERTIFICATE_FILE: &str = "tls.crt";
pub const KEY_FILE: &str = "tls.key";

/// The contents of the three files.
#[derive(Clone, PartialEq, Eq)]
pub struct Pem {
    /// One or more authorities to trust.
    pub roots: Vec<u8>,
    /// Our certificate, then any intermediates.
    pub certificate: Vec<u8>,
    pub key: Vec<u8>,
}

impl Pem {
    fn read(dir: &Path) -> Result<Self, Error> {
        let read = |name| {
            let path = dir.join(name);
            fs::read(&path).map_err(|cause| Error::Read { path, cause })
        };
        Ok(Self { roots: read(ROOTS_FILE)?, certificate: read(CERTIFICATE_FILE)?, key: read(KEY_FILE)? })
    }
}

/// How the connections of one group are protected. Clones share their certificates.
#[derive(Clone)]
pub struct Security(pub(crate) Option<Arc<Tls>>);

impl Security {
    /// No encryption, and every caller is believed.
    pub fn plaintext() -> Self {
        Self(None)
    }

    /// Mutual TLS with fixed certificates.
    pub fn from_pem(group: &str, pem: Pem) -> Result<Self, Error> {
        Self::tls(group, None, pem)
    }

    /// Mutual TLS with the certificates that are in `dir` at the time of each handshake. While its
    /// files are unusable, as in the middle of an update, the last good ones serve.
    pub fn from_dir(group: &str, dir: impl Into<PathBuf>) -> Result<Self, Error> {
        let dir = dir.into();
        let pem = Pem::read(&dir)?;
        Self::tls(group, Some(dir), pem)
    }

    /// When the first certificate of the chain that the next handshake would show expires, in Unix time.
    pub async fn expiry(&self) -> Option<i64> {
        let chain = certificates(CERTIFICATE_FILE, &self.0.as_ref()?.configs().await.pem.certificate).ok()?;
        let parsed = chain.iter().filter_map(|der| x509_parser::parse_x509_certificate(der).ok());
        parsed.map(|(_, certificate)| certificate.validity().not_after.timestamp()).min()
    }

    fn tls(group: &str, dir: Option<PathBuf>, pem: Pem) -> Result<Self, Error> {
        let current = Mutex::new(Arc::new(Configs::new(pem)?));
        Ok(Self(Some(Arc::new(Tls { group: group.to_owned(), dir, current }))))
    }
}

impl fmt::Debug for Security {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            None => f.write_str("plaintext"),
            Some(tls) => write!(f, "mutual TLS for {}", tls.group),
        }
    }
}

pub(crate) struct Tls {
    pub group: String,
    dir: Option<PathBuf>,
    current: Mutex<Arc<Configs>>,
}

impl Tls {
    pub async fn configs(self: &Arc<Self>) -> Arc<Configs> {
        if let Some(dir) = self.dir.clone() {
            let tls = self.clone();
            if let Ok(Err(error)) = tokio::task::spawn_blocking(move || tls.reload(&dir)).await {
                tracing::warn!(%error, "keeping the certificates that were loaded before");
            }
        }
        self.current.lock().clone()
    }

    fn reload(&self, dir: &Path) -> Result<(), Error> {
        let pem = Pem::read(dir)?;
        let mut current = self.current.lock();
        if current.pem != pem {
            *current = Arc::new(Configs::new(pem)?);
            tracing::info!(dir = %dir.display(), "loaded new certificates");
        }
        Ok(())
    }
}

pub(crate) struct Configs {
    pem: Pem,
    pub client: Arc<ClientConfig>,
    pub server: Arc<ServerConfig>,
}

impl Configs {
    fn new(pem: Pem) -> Result<Self, Error> {
        let mut roots = RootCertStore::empty();
        for root in certificates(ROOTS_FILE, &pem.roots)? {
            roots.add(root).map_err(|cause| Error::unusable(ROOTS_FILE, cause))?;
        }
        let roots = Arc::new(roots);
        let chain = certificates(CERTIFICATE_FILE, &pem.certificate)?;
        let key =
            PrivateKeyDer::from_pem_slice(&pem.key).map_err(|cause| Error::unusable(KEY_FILE, cause))?;

        #[expect(deprecated, reason = "ring lacks post-quantum key exchange, but builds without cmake")]
        let defaults = ring::default_provider();
        // rustls picks P-384 whenever both ends offer it. That takes milliseconds, on the thread that
        // orders commands, and a change of members makes dozens of handshakes.
        let provider = Arc::new(CryptoProvider { kx_groups: vec![kx_group::X25519], ..defaults });
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone())
            .build()
            .map_err(|cause| Error::unusable(ROOTS_FILE, cause))?;
        let unusable = |cause| Error::unusable(format!("{CERTIFICATE_FILE} with {KEY_FILE}"), cause);
        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])
            .and_then(|b| {
                b.with_client_cert_verifier(verifier).with_single_cert(chain.clone(), key.clone_key())
            })
            .map_err(unusable)?;
        let mut client = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&TLS13])
            .and_then(|b| b.with_root_certificates(roots).with_client_auth_cert(chain, key))
            .map_err(unusable)?;

        // A resumed session would skip the check of a certificate that has since expired.
        server.send_tls13_tickets = 0;
        client.resumption = Resumption::disabled();
        server.alpn_protocols = vec![b"h2".to_vec()];
        client.alpn_protocols = vec![b"h2".to_vec()];
        Ok(Self { pem, client: Arc::new(client), server: Arc::new(server) })
    }
}

fn certificates(file: &str, pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, Error> {
    match CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>() {
        Ok(found) if found.is_empty() => Err(Error::unusable(file, "it holds no PEM certificate")),
        found => found.map_err(|cause| Error::unusable(file, cause)),
    }
}
