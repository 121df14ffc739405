//! A stand-in on loopback for the services that no test can run: it records requests, keeps objects in
//! memory over the XML API that S3 and Google Cloud Storage share, and hands out each cloud's tokens.

use std::{collections::BTreeMap, convert::Infallible, sync::Arc};

use bytes::Bytes;
use frappe_process_tests::Authority;
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use serde_json::json;
use tokio::{net::TcpListener, task::JoinSet};
use tokio_rustls::{
    TlsAcceptor,
    rustls::{
        self, ServerConfig,
        pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    },
};
use tokio_util::either::Either;

pub struct Mock {
    /// It takes both http and https here.
    pub address: String,
    /// The certificate of its authority.
    pub authority: String,
    state: Arc<Mutex<State>>,
    _server: JoinSet<()>,
}

#[derive(Default)]
struct State {
    requests: Vec<Request<Bytes>>,
    objects: BTreeMap<String, Object>,
    /// The one multipart upload: its metadata, and its parts by number.
    unfinished: Object,
    parts: BTreeMap<u32, Vec<u8>>,
}

#[derive(Clone, Default)]
struct Object {
    content: Vec<u8>,
    metadata: Vec<(http::HeaderName, http::HeaderValue)>,
}

impl Mock {
    pub async fn start() -> Self {
        let pem = Authority::generate().issue(vec!["127.0.0.1".into()]);
        #[expect(deprecated, reason = "ring lacks post-quantum key exchange, but builds without cmake")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let config =
            ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions().unwrap();
        let chain = vec![CertificateDer::from_pem_slice(&pem.certificate).unwrap()];
        let key = PrivateKeyDer::from_pem_slice(&pem.key).unwrap();
        let tls =
            TlsAcceptor::from(Arc::new(config.with_no_client_auth().with_single_cert(chain, key).unwrap()));

        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let (state, mut server) = (Arc::<Mutex<State>>::default(), JoinSet::new());
        let shared = state.clone();
        server.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((socket, _)) = listener.accept().await {
                connections.spawn(serve(socket, tls.clone(), shared.clone()));
            }
        });
        Self { address, authority: String::from_utf8(pem.roots.to_vec()).unwrap(), state, _server: server }
    }

    /// The requests since the last call.
    pub fn requests(&self) -> Vec<Request<Bytes>> {
        std::mem::take(&mut self.state.lock().requests)
    }
}

async fn serve(socket: tokio::net::TcpStream, tls: TlsAcceptor, state: Arc<Mutex<State>>) -> Option<()> {
    const TLS_HANDSHAKE: u8 = 22;
    let mut first = [0];
    socket.peek(&mut first).await.ok()?;
    let socket = match first {
        [TLS_HANDSHAKE] => Either::Left(tls.accept(socket).await.ok()?),
        _ => Either::Right(socket),
    };
    let service = service_fn(|request: Request<Incoming>| async {
        let (head, body) = request.into_parts();
        let request = Request::from_parts(head, body.collect().await.unwrap_or_default().to_bytes());
        let mut state = state.lock();
        let response = token(&request).unwrap_or_else(|| state.answer(&request));
        state.requests.push(request);
        Ok::<_, Infallible>(response.map(|body| Full::new(Bytes::from(body))))
    });
    http1::Builder::new().serve_connection(TokioIo::new(socket), service).await.ok()
}

/// Each token is named after the service that gave it.
fn token(request: &Request<Bytes>) -> Option<Response<Vec<u8>>> {
    let expiry = "2100-01-01T00:00:00Z";
    let body = match request.uri().path() {
        "/sts" => format!(
            "<Response><AssumeRoleWithWebIdentityResult><Credentials><AccessKeyId>id</AccessKeyId>\
             <SecretAccessKey>key</SecretAccessKey><SessionToken>from-sts</SessionToken>\
             <Expiration>{expiry}</Expiration></Credentials></AssumeRoleWithWebIdentityResult></Response>"
        ),
        "/agent" => {
            json!({"AccessKeyId": "id", "SecretAccessKey": "key", "Token": "from-agent", "Expiration": expiry})
                .to_string()
        }
        "/computeMetadata/v1/instance/service-accounts/default/token" => {
            json!({"access_token": "from-gke", "expires_in": 3600}).to_string()
        }
        "/tenant/oauth2/v2.0/token" => json!({"access_token": "from-entra", "expires_in": 3600}).to_string(),
        _ => return None,
    };
    Some(Response::new(body.into()))
}

impl State {
    /// It takes one multipart upload at a time, and knows only ranges that start at 0.
    fn answer(&mut self, request: &Request<Bytes>) -> Response<Vec<u8>> {
        let key = request.uri().path().replace("%2F", "/").replace("%2D", "-").replace("%2E", ".");
        let query = request.uri().query().unwrap_or_default();
        let metadata = request.headers().iter().filter(|(name, _)| name.as_str().contains("-meta-"));
        let metadata = metadata.map(|(name, value)| (name.clone(), value.clone())).collect();
        let sent = Object { content: request.body().to_vec(), metadata };
        let response = Response::builder().header("etag", "\"1\"");
        let mut response = response.header("last-modified", "Thu, 01 Jan 2026 00:00:00 GMT");
        let body = match (request.method().as_str(), query.contains("uploadId=")) {
            ("POST", false) => {
                self.unfinished = sent;
                "<Result><UploadId>1</UploadId></Result>".into()
            }
            ("PUT", true) => {
                let number = query.split('&').find_map(|pair| pair.strip_prefix("partNumber="));
                self.parts.insert(number.unwrap().parse().unwrap(), sent.content);
                vec![]
            }
            ("POST", true) => {
                let content = std::mem::take(&mut self.parts).into_values().collect::<Vec<_>>().concat();
                self.objects.insert(key, Object { content, ..std::mem::take(&mut self.unfinished) });
                "<Result><ETag>1</ETag></Result>".into()
            }
            ("DELETE", true) => vec![],
            ("PUT", false) => {
                self.objects.insert(key, sent);
                vec![]
            }
            ("GET", _) if query.contains("list-type=2") => self.list(&key).into(),
            (method, _) => {
                let found = if method == "DELETE" {
                    self.objects.remove(&key)
                } else {
                    self.objects.get(&key).cloned()
                };
                let Some(Object { mut content, metadata }) = found else {
                    return response
                        .status(404)
                        .body("<Error><Code>NoSuchKey</Code></Error>".into())
                        .unwrap();
                };
                response.headers_mut().unwrap().extend(metadata);
                if let Some(last) = header(request, "range").strip_prefix("bytes=0-") {
                    let range = format!("bytes 0-{last}/{}", content.len());
                    response = response.status(206).header("content-range", range);
                    content.truncate(last.parse::<usize>().unwrap() + 1);
                }
                content
            }
        };
        response.header("content-length", body.len()).body(body).unwrap()
    }

    /// Every object in a bucket, whatever prefix was asked for.
    fn list(&self, bucket: &str) -> String {
        let entries = self.objects.iter().filter_map(|(key, object)| {
            let (key, size) = (key.strip_prefix(bucket)?.strip_prefix('/')?, object.content.len());
            let time = "<LastModified>2026-01-01T00:00:00Z</LastModified>";
            Some(format!("<Contents><Key>{key}</Key><Size>{size}</Size>{time}</Contents>"))
        });
        format!("<Result>{}</Result>", entries.collect::<String>())
    }
}

/// It is empty if the request has no such header.
pub fn header<'a>(request: &'a Request<Bytes>, name: &str) -> &'a str {
    request.headers().get(name).map_or("", |value| value.to_str().unwrap())
}
