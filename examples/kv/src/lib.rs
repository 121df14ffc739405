//! A replicated key-value store that speaks the Redis protocol.
//!
//! A write goes into the log just as the client sent it, and every member's `Store` applies it. A
//! read is answered from the local store, behind a read barrier. Only `store` is about replication;
//! the rest is what any Redis server needs.

mod command;
mod connection;
mod resp;
mod snapshot;
mod store;

use std::{net::IpAddr, time::Duration};

use anyhow::Context;
use frappe_sdk::Replica;
use tokio::{
    io::AsyncWriteExt,
    net::TcpListener,
    signal::unix::{SignalKind, signal},
    time::{sleep, timeout},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{connection::Connection, store::Store};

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

    /// The IP address to listen on.
    #[arg(long, env = "KV_LISTEN_HOST", default_value = "0.0.0.0")]
    pub listen_host: IpAddr,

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

async fn serve(options: Options, stop: CancellationToken) -> anyhow::Result<()> {
    let mut settings = frappe_sdk::Options::default();
    (settings.endpoint, settings.speculative) = (options.endpoint, options.speculative);
    let Some(replica) = stop.run_until_cancelled(Replica::start_with(Store::default(), settings)).await
    else {
        return Ok(());
    };
    let replica = replica?;
    let (host, port) = (options.listen_host, options.port);
    let listener =
        TcpListener::bind((host, port)).await.with_context(|| format!("cannot listen on {host}:{port}"))?;
    tracing::info!(%host, port, "caught up; serving the Redis protocol");

    let connections = TaskTracker::new();
    loop {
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
                let connection = Connection::new(socket, replica.clone(), options.speculative);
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
