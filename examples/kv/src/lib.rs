//! A replicated key-value store that speaks the Redis protocol.
//!
//! A write goes into the log just as the client sent it, and every member's `Store` applies it. A
//! read is answered from the local store, behind a read barrier. `store`, `snapshot`, `group`,
//! `transaction` and `version` are about replication; the rest is what any Redis server needs.

mod arguments;
mod command;
mod connection;
mod float;
mod glob;
mod group;
mod keyspace;
mod lcs;
mod query;
mod resp;
mod session;
mod snapshot;
mod store;
mod transaction;
mod version;
mod write;

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    time::Duration,
};

use anyhow::Context;
use frappe_sdk::Replica;
use tokio::{
    io::AsyncWriteExt,
    net::TcpListener,
    signal::unix::{SignalKind, signal},
    time::{sleep, timeout},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{connection::Connection, group::Group, store::Store, version::Version};

const MAX_CONNECTIONS: usize = 10_000;

/// How long the requests in hand get to finish: well inside Kubernetes' default grace period.
const STOP_TIMEOUT: Duration = Duration::from_secs(10);

/// The wait after a failed accept, which most likely lacked a file descriptor.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone, Debug, clap::Args)]
pub struct Options {
    /// The port for Redis clients. It opens once the store has caught up.
    #[arg(long, env = "PORT", default_value_t = 6379)]
    pub port: u16,

    /// The IP address to listen on [default: all, of both IPv4 and IPv6]
    #[arg(long, env = "KV_LISTEN_HOST")]
    pub listen_host: Option<IpAddr>,

    /// The sidecar's HOST:PORT or unix:PATH.
    #[arg(long, env = "FRAPPE_ENDPOINT", default_value = "127.0.0.1:7070")]
    pub endpoint: String,

    /// Answer writes as soon as a speculative branch orders them, and reads from the local state.
    /// The store then serves while the old voters are down, but is not linearizable.
    #[arg(long, env = "KV_SPECULATIVE")]
    pub speculative: bool,
}

/// Runs the store on a runtime of its own until SIGTERM or SIGINT.
pub fn run(options: Options) -> anyhow::Result<()> {
    // One state behind one lock gains nothing from more threads, and would pay for waking them.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(async {
        let (mut terminate, mut interrupt) =
            (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let stop = CancellationToken::new();
        let cancel = stop.clone().drop_guard();
        tokio::spawn(async move {
            tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
            drop(cancel);
        });
        serve(options, stop).await
    });
    runtime.shutdown_background();
    result
}

/// With no host, it takes both families on one IPv6 socket, or IPv4 alone on a machine without IPv6.
async fn listen(host: Option<IpAddr>, port: u16) -> std::io::Result<TcpListener> {
    match TcpListener::bind((host.unwrap_or(Ipv6Addr::UNSPECIFIED.into()), port)).await {
        Err(_) if host.is_none() => TcpListener::bind((Ipv4Addr::UNSPECIFIED, port)).await,
        bound => bound,
    }
}

async fn serve(options: Options, stop: CancellationToken) -> anyhow::Result<()> {
    let mut settings = frappe_sdk::Options::default();
    (settings.endpoint, settings.speculative) = (options.endpoint, options.speculative);
    settings.version = Version::NEWEST as u64;
    let Some(replica) = stop.run_until_cancelled(Replica::start_with(Store::default(), settings)).await
    else {
        return Ok(());
    };
    let replica = replica?;
    let port = options.port;
    let listener = listen(options.listen_host, port).await.with_context(|| match options.listen_host {
        Some(host) => format!("cannot listen on {host}:{port}"),
        None => format!("cannot listen on port {port}"),
    })?;
    tracing::info!(host = %listener.local_addr()?.ip(), port, "caught up; serving the Redis protocol");

    let group = Group { replica: replica.clone(), speculative: options.speculative };
    tokio::spawn(version::warn_of_old_apps(group.clone()));
    let connections = TaskTracker::new();
    for id in 1.. {
        let accepted = tokio::select! {
            () = stop.cancelled() => break,
            error = replica.stopped() => return Err(error.into()),
            accepted = listener.accept() => accepted,
        };
        match accepted {
            Ok((mut socket, _)) if connections.len() >= MAX_CONNECTIONS => {
                drop(socket.write_all(b"-ERR max number of clients reached\r\n").await);
            }
            Ok((socket, _)) => {
                let connection = Connection::new(socket, group.clone(), id);
                connections.spawn(connection.run(stop.child_token()));
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                sleep(ACCEPT_PAUSE).await;
            }
        }
    }
    drop(listener);
    connections.close();
    if timeout(STOP_TIMEOUT, connections.wait()).await.is_err() {
        tracing::warn!(connections = connections.len(), "stopping with requests unanswered");
    }
    replica.close().await;
    Ok(())
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpStream;

    use super::*;

    #[tokio::test]
    async fn by_default_it_listens_in_each_family_that_the_machine_has() {
        let listener = listen(None, 0).await.unwrap();
        let port = listener.local_addr().unwrap().port();
        for loopback in [IpAddr::from(Ipv4Addr::LOCALHOST), Ipv6Addr::LOCALHOST.into()] {
            let has_family = TcpListener::bind((loopback, 0)).await.is_ok();
            assert_eq!(TcpStream::connect((loopback, port)).await.is_ok(), has_family, "{loopback}");
        }
    }
}
