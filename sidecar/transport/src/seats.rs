//! How many connections a port holds, so that callers cannot use up the descriptors of the process.
//!
//! A port that is full closes the connection that has gone longest without a call, so idle connections never
//! keep a caller out. Only if each has a call in progress is the new one turned away.

use std::{
    io,
    pin::Pin,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    task::{Context, Poll},
    time::{Duration, Instant},
};

use futures::task::AtomicWaker;
use parking_lot::Mutex;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{sleep, timeout},
};
use tonic::transport::server::Connected;

/// A flood of connections must not become a flood of lines in the log.
const WARNING_PERIOD: Duration = Duration::from_secs(10);
/// An evicted connection closes as soon as its task runs, so this wait is only a safeguard.
const EVICTION_TIMEOUT: Duration = Duration::from_secs(1);
/// The wait after a failed accept, which most likely lacked a file descriptor.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// The places for connections on one port.
pub struct Seats {
    port: &'static str,
    most: usize,
    free: Arc<Semaphore>,
    seated: Mutex<Vec<Weak<Activity>>>,
    turned_away: AtomicU64,
    refused: AtomicU64,
    warned_at: Mutex<Option<Instant>>,
}

impl Seats {
    /// `port` names the port in the log. The server must announce each call with [`crate::begin_call`], or its
    /// connections all count as idle.
    pub fn new(port: &'static str, most: usize) -> Arc<Self> {
        Arc::new(Self {
            port,
            most,
            free: Arc::new(Semaphore::new(most)),
            seated: Mutex::default(),
            turned_away: AtomicU64::new(0),
            refused: AtomicU64::new(0),
            warned_at: Mutex::default(),
        })
    }

    pub fn unlimited(port: &'static str) -> Arc<Self> {
        Self::new(port, Semaphore::MAX_PERMITS)
    }

    pub fn port(&self) -> &'static str {
        self.port
    }

    pub fn taken(&self) -> usize {
        self.most - self.free.available_permits()
    }

    /// How many connections were closed or refused because the port was full.
    pub fn turned_away(&self) -> u64 {
        self.turned_away.load(Relaxed)
    }

    /// How many of those were new ones, refused because no connection was idle.
    pub fn refused(&self) -> u64 {
        self.refused.load(Relaxed)
    }

    /// The next connection that gets a seat, with its address. One more socket is open meanwhile.
    pub(crate) async fn next<T, A, F>(&self, accept: impl Fn() -> F) -> (Seated<T>, A)
    where
        F: Future<Output = io::Result<(T, A)>>,
    {
        loop {
            match accept().await {
                Ok((socket, address)) => {
                    if let Some(seated) = self.seat(socket).await {
                        return (seated, address);
                    }
                }
                Err(error) => {
                    if self.is_time_to_warn() {
                        tracing::warn!(port = self.port, %error, "cannot accept a connection");
                    }
                    sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }

    async fn seat<T>(&self, socket: T) -> Option<Seated<T>> {
        let seat = match self.free.clone().try_acquire_owned() {
            Ok(seat) => seat,
            Err(_) => self.make_room().await?,
        };
        let activity = Arc::new(Activity {
            calls: Mutex::new(Calls { in_progress: 0, idle_since: Instant::now() }),
            evicted: AtomicBool::new(false),
            task: AtomicWaker::new(),
        });
        let mut seated = self.seated.lock();
        seated.retain(|activity| activity.strong_count() > 0);
        seated.push(Arc::downgrade(&activity));
        Some(Seated { socket, activity, _seat: seat })
    }

    async fn make_room(&self) -> Option<OwnedSemaphorePermit> {
        let idlest = (self.seated.lock().iter().filter_map(Weak::upgrade))
            .filter_map(|activity| Some((activity.idle_since()?, activity)))
            .min_by_key(|(since, _)| *since);
        let so_far = self.turned_away.fetch_add(1, Relaxed) + 1;
        if self.is_time_to_warn() {
            let Self { port, most, .. } = self;
            let action = match idlest {
                Some(_) => "closing the one that has been idle longest",
                None => "all are in use, so new ones are refused",
            };
            tracing::warn!(
                so_far,
                "turning connections away: the {port} port holds at most {most}; {action}"
            );
        }
        self.refused.fetch_add(idlest.is_none().into(), Relaxed);
        let (_, activity) = idlest?;
        activity.evicted.store(true, Relaxed);
        activity.task.wake();
        timeout(EVICTION_TIMEOUT, self.free.clone().acquire_owned()).await.ok()?.ok()
    }

    fn is_time_to_warn(&self) -> bool {
        let mut warned_at = self.warned_at.lock();
        let is_time = warned_at.is_none_or(|at| at.elapsed() >= WARNING_PERIOD);
        if is_time {
            *warned_at = Some(Instant::now());
        }
        is_time
    }
}

/// What a port knows of one of its connections.
#[derive(Debug)]
pub struct Activity {
    calls: Mutex<Calls>,
    evicted: AtomicBool,
    /// The task that serves the connection. It closes the socket when a read or a write fails.
    task: AtomicWaker,
}

#[derive(Debug)]
struct Calls {
    in_progress: usize,
    idle_since: Instant,
}

impl Activity {
    fn idle_since(&self) -> Option<Instant> {
        let calls = self.calls.lock();
        (calls.in_progress == 0 && !self.evicted.load(Relaxed)).then_some(calls.idle_since)
    }

    pub(crate) fn begin_call(self: &Arc<Self>) -> CallInProgress {
        self.calls.lock().in_progress += 1;
        CallInProgress(self.clone())
    }

    fn check_not_evicted(&self, context: &Context<'_>) -> io::Result<()> {
        self.task.register(context.waker());
        if self.evicted.load(Relaxed) { Err(io::ErrorKind::ConnectionAborted.into()) } else { Ok(()) }
    }
}

/// A connection keeps its seat for as long as one of these lives.
pub struct CallInProgress(Arc<Activity>);

impl Drop for CallInProgress {
    fn drop(&mut self) {
        let mut calls = self.0.calls.lock();
        calls.in_progress -= 1;
        calls.idle_since = Instant::now();
    }
}

/// A socket that has a seat.
pub struct Seated<T> {
    /// It comes first, so that it is closed before the seat is free.
    pub(crate) socket: T,
    pub(crate) activity: Arc<Activity>,
    _seat: OwnedSemaphorePermit,
}

impl<T> Connected for Seated<T> {
    type ConnectInfo = Arc<Activity>;

    fn connect_info(&self) -> Arc<Activity> {
        self.activity.clone()
    }
}

impl<T: AsyncRead + Unpin> AsyncRead for Seated<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.activity.check_not_evicted(cx)?;
        Pin::new(&mut self.socket).poll_read(cx, buf)
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for Seated<T> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        self.activity.check_not_evicted(cx)?;
        Pin::new(&mut self.socket).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.activity.check_not_evicted(cx)?;
        Pin::new(&mut self.socket).poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use tokio::{
        io::{AsyncReadExt, DuplexStream, duplex},
        task::JoinHandle,
    };

    use super::*;

    struct Client {
        activity: Arc<Activity>,
        served: JoinHandle<()>,
        _end: DuplexStream,
    }

    async fn connect(seats: &Seats) -> Option<Client> {
        let (_end, socket) = duplex(1);
        let mut seated = seats.seat(socket).await?;
        let activity = seated.activity.clone();
        Some(Client { activity, served: tokio::spawn(async move { drop(seated.read_u8().await) }), _end })
    }

    #[tokio::test]
    async fn a_full_port_closes_the_idlest_connection_and_never_one_with_a_call() {
        let seats = Seats::new("test", 3);
        let busy = connect(&seats).await.unwrap();
        let _call = busy.activity.begin_call();
        let (lately_used, idlest) = (connect(&seats).await.unwrap(), connect(&seats).await.unwrap());
        drop(lately_used.activity.begin_call());

        let new = connect(&seats).await.unwrap();
        idlest.served.await.unwrap();
        let _calls = [&lately_used, &new].map(|client| client.activity.begin_call());
        assert!(connect(&seats).await.is_none());
        assert!([busy, lately_used, new].iter().all(|client| !client.served.is_finished()));
        assert_eq!((seats.taken(), seats.turned_away()), (3, 2));
    }
}
