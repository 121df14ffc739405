//! The calling end.

use std::{error::Error as _, io, sync::Arc};

use frappe_api::{CONNECTION_WINDOW_BYTES, STREAM_WINDOW_BYTES};
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio_rustls::{TlsConnector, client::TlsStream};
use tokio_util::either::Either;
use tonic::transport::{Channel, Endpoint};

use crate::{
    Error, HANDSHAKE_TIMEOUT, KEEPALIVE_INTERVAL, KEEPALIVE_TIMEOUT, MAX_FRAME_BYTES, Security, names,
    security::Tls,
};

/// Whose certificate the other end must show.
#[derive(Clone, Copy, Debug)]
pub enum Expect<'a> {
    AnyMember,
    Member(&'a str),
}

/// Opens a connection of its own to `address`, a HOST:PORT.
///
/// If it breaks, the channel's next call resolves and dials the address again, with the same check.
/// In TLS 1.3 the other end judges our certificate last, so its refusal shows in the first call.
pub async fn dial(address: &str, security: &Security, expect: Expect<'_>) -> Result<Channel, Error> {
    let tls = match &security.0 {
        None => None,
        Some(tls) => {
            let name = match expect {
                Expect::AnyMember => names::any_member_name(&tls.group),
                Expect::Member(member) => names::member_name(&tls.group, member),
            };
            let name = ServerName::try_from(name.clone()).map_err(|cause| Error::unusable(name, cause))?;
            Some((tls.clone(), name))
        }
    };
    let failed = |error: tonic::transport::Error| {
        // tonic's own message is only "transport error".
        let deepest = std::iter::successors(error.source(), |&cause| cause.source()).last();
        let cause = deepest.map_or_else(|| error.to_string(), ToString::to_string);
        Error::Connect { address: address.to_owned(), cause }
    };
    let target = address.to_owned();
    Endpoint::from_shared(format!("http://{address}"))
        .map_err(failed)?
        .connect_timeout(HANDSHAKE_TIMEOUT)
        .initial_stream_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .max_frame_size(MAX_FRAME_BYTES)
        .http2_keep_alive_interval(KEEPALIVE_INTERVAL)
        .keep_alive_timeout(KEEPALIVE_TIMEOUT)
        .connect_with_connector(tower::service_fn(move |_| connect(target.clone(), tls.clone())))
        .await
        .map_err(failed)
}

async fn connect(
    address: String,
    tls: Option<(Arc<Tls>, ServerName<'static>)>,
) -> io::Result<TokioIo<Either<TcpStream, TlsStream<TcpStream>>>> {
    let tcp = TcpStream::connect(address).await?;
    tcp.set_nodelay(true)?;
    let Some((tls, name)) = tls else { return Ok(TokioIo::new(Either::Left(tcp))) };
    let connector = TlsConnector::from(tls.configs().await.client.clone());
    Ok(TokioIo::new(Either::Right(connector.connect(name, tcp).await?)))
}
