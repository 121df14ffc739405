//! Carries object_store's requests over HTTP, and gives up on one only when it has stopped moving.
//!
//! reqwest's read timeout runs from the start of a request to the head of its response, so it would fail
//! a large part on a slow link however steadily that is sent. Here each piece that leaves starts the
//! time again. Failures and refusals are put into short words here, before object_store can log them.

use std::{net::Ipv4Addr, pin::pin, time::Duration};

use anyhow::{Context, Result};
use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use http::{HeaderValue, header::CONTENT_LENGTH};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use object_store::{
    ClientConfigKey, ClientOptions,
    client::{
        HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpRequestBody, HttpResponse,
        HttpResponseBody, HttpService,
    },
};
use reqwest::Certificate;
use tokio::{sync::watch, time::timeout};

use crate::{
    reason::{describe_refusal, root_cause, secrets_in},
    settings::{AUTHORITY, Settings},
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a request may go with no byte sent or received. Joining the parts of an upload can be slow.
const STALL_TIMEOUT: Duration = Duration::from_secs(120);
/// A body leaves in pieces of this size, so that its progress shows.
const PIECE_BYTES: usize = 64 << 10;
/// A refusal is read only this far. Its reason comes first.
const REFUSAL_BYTES: usize = 16 << 10;

/// Tells when more of a request's body has left. A caller that has a shorter limit than
/// [`STALL_TIMEOUT`] puts its own into the request's extensions.
#[derive(Clone, Default)]
pub(crate) struct Progress(watch::Sender<()>);

impl Progress {
    /// The outcome of `work`, or `None` once there has been no progress for `limit`.
    pub(crate) async fn unless_stalled<T>(
        &self,
        limit: Duration,
        work: impl Future<Output = T>,
    ) -> Option<T> {
        let (mut work, mut progress) = (pin!(work), self.0.subscribe());
        loop {
            tokio::select! {
                biased;
                outcome = &mut work => return Some(outcome),
                moved = timeout(limit, progress.changed()) => drop(moved.ok()?),
            }
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Connector {
    roots: Vec<Certificate>,
    /// The endpoint's host, if it is below `localhost`. Not every resolver knows that those are loopback.
    loopback_name: Option<String>,
}

impl Connector {
    pub(crate) fn new(settings: &Settings, endpoint: &reqwest::Url) -> Result<Self> {
        #[expect(deprecated, reason = "ring lacks post-quantum key exchange, but builds without cmake")]
        let _already_installed = rustls::crypto::ring::default_provider().install_default();
        // The image has no files, so the public authorities are compiled in.
        let public = webpki_root_certs::TLS_SERVER_ROOT_CERTS.iter().map(|der| Certificate::from_der(der));
        let mut roots = public.collect::<Result<Vec<_>, _>>()?;
        if let Some(pem) = settings.credentials.get(AUTHORITY) {
            let own = Certificate::from_pem_bundle(pem.as_bytes()).ok().filter(|own| !own.is_empty());
            roots.extend(own.with_context(|| format!("{AUTHORITY} in {} is not PEM", settings.source()))?);
        }
        let loopback_name = endpoint.domain().filter(|name| name.ends_with(".localhost")).map(Into::into);
        Ok(Self { roots, loopback_name })
    }
}

impl HttpConnector for Connector {
    /// Of the options, only whether plain HTTP is allowed counts.
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let allows_http = options.get_config_value(&ClientConfigKey::AllowHttp).as_deref() == Some("true");
        let mut builder = reqwest::Client::builder()
            .user_agent(concat!("frappe/", env!("CARGO_PKG_VERSION")))
            .tls_certs_only(self.roots.clone())
            .https_only(!allows_http)
            .http1_only()
            .connect_timeout(CONNECT_TIMEOUT);
        if let Some(name) = &self.loopback_name {
            builder = builder.resolve(name, (Ipv4Addr::LOCALHOST, 0).into());
        }
        let client = builder.build();
        let client =
            client.map_err(|error| object_store::Error::Generic { store: "HTTP", source: error.into() });
        Ok(HttpClient::new(Client { client: client?, stall_timeout: STALL_TIMEOUT }))
    }
}

#[derive(Debug)]
struct Client {
    client: reqwest::Client,
    stall_timeout: Duration,
}

#[async_trait]
impl HttpService for Client {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let (mut head, body) = request.into_parts();
        let host = head.uri.authority().map(ToString::to_string).unwrap_or_default();
        let peer = Peer { host, stall_timeout: self.stall_timeout };
        let secrets = secrets_in(&head.uri, &head.headers);
        let progress = head.extensions.remove::<Progress>().unwrap_or_default();

        let (length, pieces) = (body.content_length(), pieces(body).await?);
        let body = if length <= PIECE_BYTES {
            reqwest::Body::from(pieces.concat())
        } else {
            head.headers.insert(CONTENT_LENGTH, HeaderValue::from(length));
            let progress = progress.clone();
            let pieces = stream::iter(pieces).inspect(move |_| progress.0.send_replace(()));
            reqwest::Body::wrap_stream(pieces.map(Ok::<_, HttpError>))
        };
        let request = self.client.request(head.method, head.uri.to_string()).headers(head.headers).body(body);
        let response = progress.unless_stalled(self.stall_timeout, request.send()).await;
        let mut response = response.ok_or_else(|| peer.stalled())?.map_err(|error| peer.failed(error))?;

        let (status, headers) = (response.status(), std::mem::take(response.headers_mut()));
        let body = if status.is_client_error() || status.is_server_error() {
            let mut text = Vec::new();
            while text.len() < REFUSAL_BYTES
                && let Ok(Some(piece)) = peer.read(&mut response).await
            {
                text.extend_from_slice(&piece);
            }
            describe_refusal(&peer.host, status, &headers, &String::from_utf8_lossy(&text), &secrets).into()
        } else {
            let frames = stream::try_unfold((peer, response), |(peer, mut response)| async move {
                Ok(peer.read(&mut response).await?.map(|piece| (Frame::data(piece), (peer, response))))
            });
            HttpResponseBody::new(StreamBody::new(frames))
        };
        let mut response = HttpResponse::new(body);
        (*response.status_mut(), *response.headers_mut()) = (status, headers);
        Ok(response)
    }
}

/// The other end of one request. Its errors name the host, and never the URL, whose query may hold a token.
struct Peer {
    host: String,
    stall_timeout: Duration,
}

impl Peer {
    async fn read(&self, response: &mut reqwest::Response) -> Result<Option<Bytes>, HttpError> {
        let piece = timeout(self.stall_timeout, response.chunk()).await.map_err(|_| self.stalled())?;
        piece.map_err(|error| self.failed(error))
    }

    fn stalled(&self) -> HttpError {
        let text = format!("{} was silent for {:?}", self.host, self.stall_timeout);
        HttpError::new_boxed(HttpErrorKind::Timeout, text.into())
    }

    fn failed(&self, error: reqwest::Error) -> HttpError {
        let (kind, what) = match &error {
            error if error.is_connect() => (HttpErrorKind::Connect, "cannot connect to"),
            error if error.is_builder() || error.is_redirect() => (HttpErrorKind::Unknown, "cannot ask"),
            // object_store repeats requests after this kind, and all that Frappe makes are safe to repeat.
            _ => (HttpErrorKind::Request, "lost the connection to"),
        };
        let text = format!("{what} {}: {}", self.host, root_cause(&error.without_url()));
        HttpError::new_boxed(kind, text.into())
    }
}

/// The bytes of a body, in pieces of at most [`PIECE_BYTES`]. Nothing is copied.
pub(crate) async fn pieces(body: HttpRequestBody) -> Result<Vec<Bytes>, HttpError> {
    let frames: Vec<Bytes> = body.into_data_stream().try_collect().await?;
    Ok(frames
        .iter()
        .flat_map(|frame| frame.chunks(PIECE_BYTES).map(|piece| frame.slice_ref(piece)))
        .collect())
}

#[cfg(test)]
mod tests {
    use std::{future::pending, net::SocketAddr, time::Instant};

    use tokio::{
        io::{AsyncReadExt, AsyncWriteExt},
        net::{TcpListener, TcpStream},
        task::JoinHandle,
    };

    use super::*;

    const BRIEFLY: Duration = Duration::from_millis(50);

    #[tokio::test]
    async fn work_may_take_any_time_while_it_makes_progress() {
        let (progress, start) = (Progress::default(), Instant::now());
        let steady = async {
            while start.elapsed() < 3 * BRIEFLY {
                progress.0.send_replace(());
                tokio::task::yield_now().await;
            }
        };
        assert_eq!(progress.unless_stalled(BRIEFLY, steady).await, Some(()));
        assert_eq!(progress.unless_stalled(BRIEFLY, pending::<()>()).await, None);
    }

    /// Starts an upload that is bound to fail. Gives the service's end of it, and why it failed.
    async fn upload(
        bytes: usize,
        progress: Progress,
        stall_timeout: Duration,
    ) -> (TcpListener, SocketAddr, JoinHandle<String>) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let url = format!("http://{address}/a?sig=hush");
        let roots = Connector::new(&Settings::default(), &url.parse().unwrap()).unwrap().roots;
        let client = reqwest::Client::builder().tls_certs_only(roots).no_proxy().build().unwrap();
        let request = http::Request::put(url).extension(progress).body(vec![0; bytes].into()).unwrap();
        let call =
            async move { Client { client, stall_timeout }.call(request).await?.into_body().bytes().await };
        (listener, address, tokio::spawn(async { root_cause(&call.await.unwrap_err()) }))
    }

    async fn accept(listener: TcpListener) -> TcpStream {
        listener.accept().await.unwrap().0
    }

    #[tokio::test]
    async fn a_body_shows_progress_as_it_leaves() {
        let progress = Progress::default();
        let mut moved = progress.0.subscribe();
        // Each third is more than the sockets' buffers hold.
        let mut third = vec![0; 48 << 20];
        let (listener, address, failure) = upload(3 * third.len(), progress, STALL_TIMEOUT).await;
        let mut socket = accept(listener).await;
        for _ in 0..2 {
            moved.mark_unchanged();
            socket.read_exact(&mut third).await.unwrap();
            assert!(moved.has_changed().unwrap());
        }
        drop(socket);
        let failure = failure.await.unwrap();
        assert!(failure.starts_with(&format!("lost the connection to {address}: ")), "{failure}");
        assert!(!failure.contains("hush"), "{failure}");
    }

    #[tokio::test]
    async fn a_service_that_falls_silent_is_given_up() {
        for answer in ["", "HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\n123"] {
            let (listener, address, failure) = upload(1, Progress::default(), BRIEFLY).await;
            let service = tokio::spawn(async move {
                let mut socket = accept(listener).await;
                socket.read_u8().await.unwrap();
                socket.write_all(answer.as_bytes()).await.unwrap();
                pending::<()>().await;
            });
            assert_eq!(failure.await.unwrap(), format!("{address} was silent for 50ms"));
            service.abort();
        }
    }
}
