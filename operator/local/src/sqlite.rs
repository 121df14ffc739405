//! A member's `frappe sqlite`: the server that follows the log in the app's place, and whether it serves yet.

use std::{
    fs::File,
    io,
    os::fd::AsRawFd,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::{net::UnixStream, sync::Notify, time::sleep};

use crate::process::{ProcessSpec, Supervised};

/// The server listens here, below the folder of the databases, once it has caught up.
const SOCKET: &str = ".frappe/socket";
const PAUSE_WHILE_CLOSED: Duration = Duration::from_millis(50);

#[derive(Clone)]
pub struct SqliteServer {
    pub process: Supervised,
    accepted: Arc<Mutex<Option<Accepted>>>,
}

/// When the socket first accepted a connection, in the run that started at `run`.
#[derive(Clone, Copy)]
struct Accepted {
    run: Instant,
    at: Instant,
}

impl SqliteServer {
    /// `databases` is its `FRAPPE_SQLITE_DIR`. `changed` is notified when it starts, serves or ends.
    pub fn start(spec: ProcessSpec, databases: PathBuf, changed: Arc<Notify>) -> Self {
        let server = Self { process: Supervised::start(spec, changed.clone()), accepted: Arc::default() };
        tokio::spawn(server.clone().probe(databases, changed));
        server
    }

    /// Since when its present run has served.
    pub fn serves_since(&self) -> Option<Instant> {
        let (_, run) = self.process.state().running?;
        self.accepted.lock().filter(|accepted| accepted.run == run).map(|accepted| accepted.at)
    }

    /// One connection for each run is enough. A frozen server still accepts, but its sidecar notices.
    async fn probe(mut self, databases: PathBuf, changed: Arc<Notify>) {
        while !self.process.state().stopped {
            match self.process.state().running.filter(|_| self.serves_since().is_none()) {
                Some((_, run)) if connect(&databases).await.is_ok() => {
                    *self.accepted.lock() = Some(Accepted { run, at: Instant::now() });
                    changed.notify_one();
                }
                Some(_) => sleep(PAUSE_WHILE_CLOSED).await,
                None => self.process.changed().await,
            }
        }
    }
}

/// A socket's path may have only 107 bytes, so this names the folder by a descriptor.
async fn connect(databases: &Path) -> io::Result<UnixStream> {
    let folder = File::open(databases)?;
    UnixStream::connect(format!("/proc/self/fd/{}/{SOCKET}", folder.as_raw_fd())).await
}

#[cfg(test)]
mod tests {
    use std::{
        fs,
        os::unix::net::{UnixDatagram, UnixListener},
    };

    use super::*;

    #[tokio::test]
    async fn a_socket_at_a_long_path_is_reached_and_one_that_was_left_behind_is_not() {
        let root = tempfile::tempdir().unwrap();
        let (short, long) = (root.path().join("short"), root.path().join("long".repeat(50)));
        fs::create_dir_all(short.join(".frappe")).unwrap();
        let _listener = UnixListener::bind(short.join(SOCKET)).unwrap();
        fs::rename(&short, &long).unwrap();
        connect(&long).await.unwrap();

        fs::create_dir_all(short.join(".frappe")).unwrap();
        // A child of another test could inherit a listener for a moment, and would then take the connection.
        drop(UnixDatagram::bind(short.join(SOCKET)).unwrap());
        assert!(connect(&short).await.is_err());
    }
}
