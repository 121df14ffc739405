//! The sidecar: drives the replica and its store, and serves gRPC.
//!
//! All of it runs on one thread, apart from calls that block on the disk. A handler locks the
//! [`node::Node`], gives the replica its input and wakes the [`turn`] loop, which sends and writes
//! for all the inputs at once. So batches grow with the load, and no queue stands before the replica.

mod admin;
mod api;
mod app;
mod backup;
mod discovery;
mod disk;
mod feed;
mod health;
mod intake;
mod links;
mod metrics;
mod newcomers;
mod node;
mod options;
mod peer;
mod proposals;
mod propose;
mod sidecar;
mod snapshots;
mod staging;
mod status;
mod subscribe;
mod turn;
mod upkeep;

use std::{net::SocketAddr, sync::Arc, time::Duration};

use anyhow::{Context, bail};
use frappe_api::{
    admin::admin_server::AdminServer, backup::backup_server::BackupServer, peer::peer_server::PeerServer,
};
use frappe_transport::{incoming, serve_probes};
pub use options::Options;
use tokio::{
    net::{TcpListener, UnixListener},
    signal::unix::{SignalKind, signal},
    task::JoinSet,
};

use crate::sidecar::Sidecar;

/// How long calls in progress get to say that the sidecar is stopping.
const FAREWELL: Duration = Duration::from_millis(200);

/// Runs the sidecar on a runtime of its own until SIGTERM or SIGINT.
pub fn run(options: Options) -> anyhow::Result<()> {
    // A broken invariant must stop the whole member, not one of its tasks.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    share_heaps();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(serve(options));
    // A thread may be stuck on a hung disk.
    runtime.shutdown_background();
    result
}

/// glibc gives each thread a heap of its own, and keeps each at its peak. The threads that take turns
/// at the disk would come to hold several times what the member uses.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[expect(unsafe_code, reason = "the only other way to set it is the environment of whoever starts us")]
fn share_heaps() {
    // SAFETY: it takes two numbers, and no other thread has started.
    unsafe { libc::mallopt(libc::M_ARENA_MAX, 2) };
}

async fn serve(options: Options) -> anyhow::Result<()> {
    let stop = stop_requested(options.stop_with_stdin)?;
    let sidecar = Sidecar::open(options)?;
    let options = &sidecar.options;
    let mut servers = JoinSet::new();

    // Probes are answered while the log is still being replayed.
    if let Some(address) = options.health_listen {
        tokio::spawn(serve_probes(bind(address, "--health-listen").await?, sidecar.clone()));
    }
    sidecar.recover().await?;

    let peers = incoming(bind(options.peer_listen, "--peer-listen").await?, sidecar.security.clone());
    let router = frappe_transport::peer_server()
        .add_service(
            PeerServer::new(peer::Service(sidecar.clone())).max_decoding_message_size(peer::MAX_FRAME_BYTES),
        )
        .add_service(BackupServer::new(backup::Service::new(&sidecar, true)))
        .add_service(AdminServer::new(admin::Service(sidecar.clone())));
    servers.spawn(router.serve_with_incoming_shutdown(peers, sidecar.stopped.clone().cancelled_owned()));
    serve_app(&sidecar, &mut servers).await?;
    tracing::info!(app = options.app_listen, peers = sidecar.address, "listening");

    tokio::select! {
        () = stop => {}
        error = sidecar.failed() => return Err(error),
        Some(ended) = servers.join_next() => bail!("a server stopped by itself: {ended:?}"),
    }
    sidecar.stop().await;
    let _ = tokio::time::timeout(FAREWELL, servers.join_all()).await;
    Ok(())
}

async fn serve_app(
    sidecar: &Arc<Sidecar>,
    servers: &mut JoinSet<Result<(), tonic::transport::Error>>,
) -> anyhow::Result<()> {
    let router = frappe_transport::server()
        .add_routes(api::routes(sidecar)?)
        .add_service(BackupServer::new(backup::Service::new(sidecar, false)));
    let (listen, stopped) = (&sidecar.options.app_listen, sidecar.stopped.clone().cancelled_owned());
    if let Some(path) = listen.strip_prefix("unix:") {
        let listener =
            bind_unix(path).with_context(|| format!("cannot listen on {listen} (--app-listen)"))?;
        let connections = tokio_stream::wrappers::UnixListenerStream::new(listener);
        servers.spawn(router.serve_with_incoming_shutdown(connections, stopped));
        return Ok(());
    }
    let address = listen.parse::<SocketAddr>().ok().filter(|address| address.ip().is_loopback());
    let address = address.with_context(|| {
        format!("--app-listen must be a loopback IP:PORT or unix:PATH, not {listen:?}: the app's port has no authentication")
    })?;
    let connections = incoming(bind(address, "--app-listen").await?, frappe_transport::Security::plaintext());
    servers.spawn(router.serve_with_incoming_shutdown(connections, stopped));
    Ok(())
}

async fn bind(address: SocketAddr, flag: &str) -> anyhow::Result<TcpListener> {
    TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address} ({flag})"))
}

/// Takes the place of a socket that an earlier run left, but of nothing else.
fn bind_unix(path: &str) -> std::io::Result<UnixListener> {
    use std::os::unix::{fs::FileTypeExt, net::UnixStream};
    let is_socket = std::fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
    if is_socket && UnixStream::connect(path).is_err() {
        std::fs::remove_file(path)?;
    }
    UnixListener::bind(path)
}

fn stop_requested(with_stdin: bool) -> std::io::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        let stdin_closed = async { tokio::io::copy(&mut tokio::io::stdin(), &mut tokio::io::sink()).await };
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
            _ = stdin_closed, if with_stdin => {}
        }
    })
}
