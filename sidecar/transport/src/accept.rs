//! The answering end. Only the group's own members and operator get past the handshake; which of
//! them may make a call is for its handler to decide, by asking the [`Caller`].

use std::{
    io,
    net::SocketAddr,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use frappe_api::{CONNECTION_WINDOW_BYTES, STREAM_WINDOW_BYTES};
use rustls::pki_types::{CertificateDer, ServerName};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::{TcpListener, TcpStream, UnixListener, UnixStream},
    sync::mpsc,
    task::JoinSet,
    time::timeout,
};
use tokio_rustls::{TlsAcceptor, server::TlsStream};
use tokio_stream::{Stream, wrappers::ReceiverStream};
use tokio_util::either::Either;
use tonic::{
    Request, Status,
    transport::{Server, server::Connected},
};
use webpki::EndEntityCert;

use crate::{
    HANDSHAKE_TIMEOUT, KEEPALIVE_INTERVAL, KEEPALIVE_TIMEOUT, MAX_FRAME_BYTES, PEER_WINDOW_BYTES, Security,
    names,
    seats::{Activity, CallInProgress, Seated, Seats},
};

/// HTTP/2 closes a connection once this many of its calls were cancelled before the server took them
/// up. The default is 20, which an app exceeds when the deadlines of its calls pass during a pause of
/// the sidecar. It would lose its other calls and its subscription with them.
const MAX_CANCELLED_CALLS: usize = 16_384;

/// A server builder with Frappe's HTTP/2 windows and keepalive.
pub fn server() -> Server {
    Server::builder()
        .initial_stream_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .max_frame_size(MAX_FRAME_BYTES)
        .http2_max_pending_accept_reset_streams(Some(MAX_CANCELLED_CALLS))
        .http2_keepalive_interval(Some(KEEPALIVE_INTERVAL))
        .http2_keepalive_timeout(Some(KEEPALIVE_TIMEOUT))
}

/// The same for the peer port. HTTP/2 lets one window through in each round trip, so a link needs one
/// that is larger than the replica's own, or that window would set the speed of a distant member.
pub fn peer_server() -> Server {
    server()
        .initial_stream_window_size(PEER_WINDOW_BYTES)
        .initial_connection_window_size(64 * PEER_WINDOW_BYTES)
}

/// The connections that pass the handshake, for `serve_with_incoming`. A slow or failed handshake
/// holds up no other. The stream never fails, and dropping it closes the listener.
pub fn incoming(
    listener: TcpListener,
    security: Security,
    seats: Arc<Seats>,
) -> impl Stream<Item = io::Result<Connection>> {
    let (ready, connections) = mpsc::channel(1);
    tokio::spawn(async move {
        let mut handshakes = JoinSet::new();
        loop {
            let (tcp, address) = tokio::select! {
                () = ready.closed() => return,
                accepted = seats.next(|| listener.accept()) => accepted,
            };
            while handshakes.try_join_next().is_some() {}
            handshakes.spawn(admit(tcp, address, security.clone(), ready.clone()));
        }
    });
    ReceiverStream::new(connections)
}

/// The same for a Unix socket, which has no handshake and no [`Caller`].
pub fn incoming_unix(
    listener: UnixListener,
    seats: Arc<Seats>,
) -> impl Stream<Item = io::Result<Seated<UnixStream>>> {
    futures::stream::unfold((listener, seats), |(listener, seats)| async move {
        let (socket, _) = seats.next(|| listener.accept()).await;
        Some((Ok(socket), (listener, seats)))
    })
}

/// Marks the connection of the request with these extensions as in use.
pub fn begin_call(extensions: &http::Extensions) -> Option<CallInProgress> {
    let over_tcp = extensions.get::<Caller>().map(|caller| &caller.activity);
    over_tcp.or_else(|| extensions.get()).map(Activity::begin_call)
}

async fn admit(
    tcp: Seated<TcpStream>,
    address: SocketAddr,
    security: Security,
    ready: mpsc::Sender<io::Result<Connection>>,
) {
    match timeout(HANDSHAKE_TIMEOUT, handshake(tcp, address, security)).await {
        Ok(Ok(connection)) => drop(ready.send(Ok(connection)).await),
        Ok(Err(error)) if error.kind() == io::ErrorKind::InvalidData => {
            tracing::warn!(%address, %error, "refused a connection");
        }
        Ok(Err(error)) => tracing::debug!(%address, %error, "a handshake broke off"),
        Err(_) => tracing::debug!(%address, "a handshake timed out"),
    }
}

async fn handshake(
    tcp: Seated<TcpStream>,
    address: SocketAddr,
    security: Security,
) -> io::Result<Connection> {
    tcp.socket.set_nodelay(true)?;
    let activity = tcp.activity.clone();
    let Some(tls) = security.0 else {
        return Ok(Connection { io: Either::Left(tcp), caller: Caller { address, proof: None, activity } });
    };
    let stream = TlsAcceptor::from(tls.configs().await.server.clone()).accept(tcp).await?;
    let certificate = stream.get_ref().1.peer_certificates().and_then(<[_]>::first).cloned();
    let proof = certificate.map(|certificate| Proof { group: tls.group.clone(), certificate });
    // A trusted signature is not enough: several groups may share their owner's authority.
    let group = &tls.group;
    let proof = proof
        .filter(|proof| {
            proof.names(&names::any_member_name(group)) || proof.names(&names::operator_name(group))
        })
        .ok_or_else(|| {
            io::Error::new(
                io::ErrorKind::InvalidData,
                format!("its certificate is not for the group {group}"),
            )
        })?;
    Ok(Connection {
        io: Either::Right(stream),
        caller: Caller { address, proof: Some(Arc::new(proof)), activity },
    })
}

/// Who is at the other end of a request. In plaintext, the caller is whoever it claims to be.
#[derive(Clone, Debug)]
pub struct Caller {
    address: SocketAddr,
    proof: Option<Arc<Proof>>,
    activity: Arc<Activity>,
}

impl Caller {
    /// Fails for a request that did not arrive through [`incoming`].
    pub fn of<T>(request: &Request<T>) -> Result<Self, Status> {
        request.extensions().get().cloned().ok_or_else(|| Status::unauthenticated("the caller is unknown"))
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn is_operator(&self) -> bool {
        self.proof.as_ref().is_none_or(|proof| proof.names(&names::operator_name(&proof.group)))
    }

    pub fn is_member(&self, member: &str) -> bool {
        self.proof.as_ref().is_none_or(|proof| proof.names(&names::member_name(&proof.group, member)))
    }
}

/// A certificate that the handshake has verified.
#[derive(Debug)]
struct Proof {
    group: String,
    certificate: CertificateDer<'static>,
}

impl Proof {
    fn names(&self, name: &str) -> bool {
        match (EndEntityCert::try_from(&self.certificate), ServerName::try_from(name)) {
            (Ok(certificate), Ok(name)) => certificate.verify_is_valid_for_subject_name(&name).is_ok(),
            _ => false,
        }
    }
}

/// An accepted connection.
pub struct Connection {
    io: Either<Seated<TcpStream>, TlsStream<Seated<TcpStream>>>,
    caller: Caller,
}

impl Connected for Connection {
    type ConnectInfo = Caller;

    fn connect_info(&self) -> Caller {
        self.caller.clone()
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_read(cx, buf)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        self.io.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}
