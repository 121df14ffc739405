//! `frappe sqlite`: an app on the Rust SDK whose state is the blocks of SQLite databases. It runs no SQL.
//!
//! The user's app runs SQLite as ever, with `libfrappe_sqlite.so` as its VFS, and that talks to this server. `state` is
//! the state machine. Each connection is a `session`, and `server` has what they share: `turns` at the write lock, and
//! `pins` on old versions. `folder` and `warnings` keep an app from writing past the library. [`client`] is for the
//! command line.

pub mod client;
mod folder;
mod pins;
mod server;
mod session;
mod socket;
mod state;
mod turns;
mod warnings;
mod watch;

use std::{
    convert::Infallible,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use frappe_sdk::Replica;
pub use frappe_sqlite_wire::{SHELL_VARIABLE, check_name};
use parking_lot::Mutex;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::{
    net::UnixListener,
    signal::unix::{SignalKind, signal},
    sync::Notify,
    task::JoinSet,
    time::{sleep, timeout},
};

pub use self::{
    folder::{Folder, library_path, write_library},
    socket::{connect, listen},
};
use self::{
    server::Server,
    session::Session,
    state::{Store, table::mix},
    turns::Turns,
    warnings::Warnings,
};

/// It is also far below what a slot's count of holders can reach.
const MAX_CONNECTIONS: usize = 1024;

/// The wait after a failed accept, which most likely lacked a file descriptor.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Stopping only tidies up, so it must not wait for a quorum that is gone.
const STOP_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, clap::Args)]
#[group(id = "server")]
pub struct Options {
    /// The folder in which the app has its databases. Without it, the server only follows the log.
    #[arg(long, env = "FRAPPE_SQLITE_DIR", value_name = "DIR")]
    sqlite_dir: Option<PathBuf>,

    /// The app's folder on the member's volume. The blocks are kept in `sqlite` below it.
    #[arg(long, env = "FRAPPE_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,

    /// The sidecar's HOST:PORT or unix:PATH
    #[arg(long, env = "FRAPPE_ENDPOINT", default_value = "127.0.0.1:7070")]
    endpoint: String,

    /// A write transaction that is silent for this long, while others wait, loses the lock
    #[arg(long, env = "FRAPPE_SQLITE_LOCK_TIMEOUT", value_name = "DURATION", default_value = "30s")]
    #[arg(value_parser = lock_timeout)]
    lock_timeout: Duration,

    /// How much of the disk read transactions may hold for old versions of a database
    #[arg(long, env = "FRAPPE_SQLITE_OLD_VERSIONS_BYTES", value_name = "BYTES", default_value_t = 1 << 30)]
    old_versions_bytes: u64,

    /// The member runs no app, so do not warn if no process opens a database
    #[arg(long)]
    no_app: bool,
}

fn lock_timeout(text: &str) -> Result<Duration> {
    let timeout = humantime::parse_duration(text)?;
    anyhow::ensure!(timeout >= Duration::from_secs(1), "it must be at least 1s");
    Ok(timeout)
}

/// Runs the server on a runtime of its own until SIGTERM or SIGINT.
pub fn run(options: Options) -> Result<()> {
    let descriptors = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: descriptors.maximum, ..descriptors });
    // A commit is a chain of small steps, which more threads would only delay.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(async {
        let (mut terminate, mut interrupt) =
            (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let stop = async move {
            tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
        };
        serve(options, stop).await
    });
    runtime.shutdown_background();
    result
}

async fn serve(options: Options, stop: impl Future<Output = ()>) -> Result<()> {
    let data_dir = options.data_dir.context(
        "FRAPPE_DATA_DIR is not set; this is the server, which `frappe dev --sqlite` and `spec.sqlite` start for you, \
         and `frappe sqlite --help` lists the other commands",
    )?;
    let (changed, warnings) = (Arc::new(Notify::new()), Arc::new(Warnings::default()));
    let store = Store::open(&data_dir.join("sqlite"), changed.clone(), warnings.clone())?;
    let folder = options.sqlite_dir.map(Folder::prepare).transpose()?;
    let mut settings = frappe_sdk::Options::default();
    settings.endpoint = options.endpoint;
    tokio::pin!(stop);
    let replica = tokio::select! {
        replica = Replica::start_with(store, settings) => replica?,
        () = &mut stop => return Ok(()),
    };
    let Some(folder) = folder else {
        return tokio::select! {
            error = replica.stopped() => Err(error.into()),
            () = stop => Ok(()),
        };
    };

    // A member's name outlasts a restart, so the next process finds the locks of this one, and can give them back.
    let member = replica.status().await?.member.bytes().map(u64::from).fold(0, mix);
    let dir = folder.path.clone();
    let server = Arc::new(Server {
        replica,
        member,
        changed,
        turns: Mutex::new(Turns::new(member, options.lock_timeout)),
        pins: Mutex::default(),
        folder: Mutex::new(folder),
        warnings,
        old_versions_bytes: options.old_versions_bytes,
        lock_timeout: options.lock_timeout,
    });
    if !options.no_app {
        server.warnings.await_first_open(Instant::now());
    }
    server.tend_folder(&server.look(|catalog| server.survey(catalog)).await?);
    let listener = listen(&dir).and_then(UnixListener::from_std);
    let listener = listener.with_context(|| format!("cannot listen in {}", dir.display()))?;
    tracing::info!("caught up; serving the databases in {}", dir.display());
    tokio::select! {
        error = server.replica.stopped() => return Err(error.into()),
        Err(error) = server.keep_up() => return Err(error),
        never = server.tend_locks() => match never {},
        never = accept(&server, listener) => match never {},
        () = stop => {}
    }
    let _ = timeout(STOP_TIMEOUT, server.release_locks()).await;
    if let Ok(Ok(checkpoint)) = timeout(STOP_TIMEOUT, server.replica.read_local(Store::checkpoint_work)).await
    {
        checkpoint();
    }
    server.replica.close().await;
    Ok(())
}

/// Dropping this ends all connections.
async fn accept(server: &Arc<Server>, listener: UnixListener) -> Infallible {
    let (mut sessions, mut id) = (JoinSet::new(), 0);
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        while sessions.try_join_next().is_some() {}
        id += 1;
        let session = Session::new(server.clone(), id, stream);
        if sessions.len() < MAX_CONNECTIONS {
            sessions.spawn(session.run());
        } else {
            let cause = format!(
                "a member serves at most {MAX_CONNECTIONS} open databases at once; close some connections"
            );
            server.warnings.note_refusal(&cause, Instant::now());
            tokio::spawn(async move { timeout(STOP_TIMEOUT, session.turn_away(&cause)).await });
        }
    }
}
