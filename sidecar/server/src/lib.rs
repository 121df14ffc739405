//! The sidecar: a thin shell that connects a [`frappe_member::Member`] to sockets, a disk and a clock.
//!
//! All of it runs on one thread, apart from calls that block on the disk. A handler locks the member,
//! gives it an input and wakes the `turn` loop, which sends and writes for all the inputs at once. So
//! batches grow with the load, and no queue stands before the member.
//!
//! This file starts the runtime, opens the ports, puts the services on them, and stops on a signal.
//!
//! Each module uses only those in the lines below its own:
//!
//! - `app`, `admin` and `probes` serve the app, the operator and the kubelet;
//! - `sidecar` owns the volume, and starts and ends the member;
//! - `turn` carries out the member's effects, `status` describes the member, and `buckets` writes its archive;
//! - `peer` holds the links to other members;
//! - `active` is the shared handle on the member;
//! - `process` is what lasts as long as the process;
//! - `calls` admits each call, and `metrics` reports;
//! - `memory` is the budget for what callers make the sidecar hold;
//! - `options`, `bad_input`, `cursors`, `descriptors` and `disk` use nothing of this crate.

mod active;
mod admin;
mod app;
mod bad_input;
mod buckets;
mod calls;
mod cursors;
mod descriptors;
mod disk;
mod memory;
mod metrics;
mod options;
mod peer;
mod probes;
mod process;
mod sidecar;
mod status;
mod turn;

use std::{net::SocketAddr, sync::Arc, time::Duration};

use anyhow::{Context, bail};
use frappe_api::{
    admin::admin_server::AdminServer, backup::backup_server::BackupServer, peer::peer_server::PeerServer,
};
use frappe_transport::{incoming, incoming_unix, serve_probes};
pub use options::Options;
use tokio::{
    net::{TcpListener, UnixListener},
    signal::unix::{SignalKind, signal},
    task::JoinSet,
};

use crate::{
    admin::{backup, staging::Staging},
    probes::Probes,
    sidecar::Sidecar,
};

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
    memory::heap::share_among_threads();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(serve(options));
    // A thread may be stuck on a hung disk.
    runtime.shutdown_background();
    result
}

async fn serve(options: Options) -> anyhow::Result<()> {
    let stop = stop_requested(options.stop_with_stdin)?;
    let sidecar = Sidecar::open(options)?;
    let process = &sidecar.process;
    let options = &process.options;
    let mut servers = JoinSet::new();
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    tokio::spawn(memory::heap::keep_trimming(process.budget.clone()));

    // Probes are answered while the log is still being replayed.
    if let Some(address) = options.health_listen {
        let probes = Arc::new(Probes { process: process.clone(), state: sidecar.watch_state() });
        tokio::spawn(serve_probes(
            bind(address, "--health-listen").await?,
            probes,
            process.ports.health.clone(),
        ));
    }
    if let Some(path) = options.backup_file.clone() {
        // A member that does not know of its archive may clip what that lacks. A failure is logged below.
        let _ = sidecar.buckets.load(&path).await;
        let buckets = sidecar.buckets.clone();
        tokio::spawn(async move { buckets.keep_loading(&path).await });
    }
    sidecar.recover().await?;
    let staging = Staging::new(sidecar.clone());
    tokio::spawn(staging.clone().expire_staged());
    tokio::spawn(app::refusals::watch_connections(sidecar.clone()));

    let listener = bind(options.peer_listen, "--peer-listen").await?;
    let peers = incoming(listener, process.security.clone(), process.ports.peer.clone());
    let links = peer::Service { member_name: options.member.clone(), state: sidecar.watch_state() };
    let router = frappe_transport::peer_server()
        .layer(calls::layer(process.budget.clone(), calls::Port::Peer))
        .add_service(PeerServer::new(links).max_decoding_message_size(peer::MAX_FRAME_BYTES))
        .add_service(BackupServer::new(backup::Service::new(&sidecar, &staging, true)))
        .add_service(AdminServer::new(admin::Service { sidecar: sidecar.clone(), staging: staging.clone() }));
    servers.spawn(router.serve_with_incoming_shutdown(peers, process.stopped.clone().cancelled_owned()));
    serve_app(&sidecar, &staging, &mut servers).await?;
    tracing::info!(app = options.app_listen, peers = process.identity.address, "listening");

    tokio::select! {
        () = stop => {}
        error = sidecar.failed() => return Err(error),
        Some(ended) = servers.join_next() => bail!("a server stopped by itself: {ended:?}"),
    }
    sidecar.stop().await;
    let _ = tokio::time::timeout(FAREWELL, servers.join_all()).await;
    let _ = tokio::time::timeout(FAREWELL, sidecar.flush_volume()).await;
    Ok(())
}

async fn serve_app(
    sidecar: &Arc<Sidecar>,
    staging: &Arc<Staging>,
    servers: &mut JoinSet<Result<(), tonic::transport::Error>>,
) -> anyhow::Result<()> {
    let router = frappe_transport::server()
        .initial_stream_window_size(memory::REQUEST_WINDOW_BYTES)
        .max_frame_size(memory::REQUEST_FRAME_BYTES)
        .layer(app::refusals::layer(sidecar.clone()))
        .layer(calls::layer(sidecar.process.budget.clone(), calls::Port::App))
        .add_routes(app::routes(sidecar)?)
        .add_service(BackupServer::new(backup::Service::new(sidecar, staging, false)));
    let listen = &sidecar.process.options.app_listen;
    let stopped = sidecar.process.stopped.clone().cancelled_owned();
    let seats = sidecar.process.ports.app.clone();
    if let Some(path) = listen.strip_prefix("unix:") {
        let listener =
            bind_unix(path).with_context(|| format!("cannot listen on {listen} (--app-listen)"))?;
        let connections = incoming_unix(listener, seats);
        servers.spawn(router.serve_with_incoming_shutdown(connections, stopped));
        return Ok(());
    }
    let address = listen.parse::<SocketAddr>().ok().filter(|address| address.ip().is_loopback());
    let address = address.with_context(|| {
        format!("--app-listen must be a loopback IP:PORT or unix:PATH, not {listen:?}: the app's port has no authentication")
    })?;
    let connections =
        incoming(bind(address, "--app-listen").await?, frappe_transport::Security::plaintext(), seats);
    servers.spawn(router.serve_with_incoming_shutdown(connections, stopped));
    Ok(())
}

async fn bind(address: SocketAddr, flag: &str) -> anyhow::Result<TcpListener> {
    TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address} ({flag})"))
}

/// Takes the place of a socket that an earlier process left, but of nothing else.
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
