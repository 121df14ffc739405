//! One connection from the library or from the command line: its reads, and its wait for the write lock.

mod commit;

use std::{
    io::{self, IoSlice},
    mem::MaybeUninit,
    os::fd::AsFd,
    pin::pin,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use frappe_sdk::Cursor;
use frappe_sqlite_wire::{
    BLOCK_BYTES, MAX_BLOCKS_PER_MESSAGE, PROTOCOL, Refusal, Reply, Request, Ticket, Version, View, check_name,
};
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg};
use tokio::{
    io::{AsyncWriteExt, Interest},
    net::UnixStream,
    time::timeout,
};

use crate::{
    server::Server,
    socket::Input,
    state::{
        catalog::{Catalog, Database},
        pages::Pages,
    },
    turns::{ConnectionId, Turn},
    warnings,
};

/// An app with no busy timeout must not fail only because the lock lies idle at another member. So a first attempt
/// waits this long for it.
const HANDOVER_TIMEOUT: Duration = Duration::from_secs(1);
/// Nor must it fail because that member is gone, so it waits this long while the holder gives no sign of life. That
/// allows for an election before the holder is put out. SQLite makes no second attempt for a read that turns into a
/// write, whatever the busy timeout.
const SILENT_HOLDER_TIMEOUT: Duration = Duration::from_secs(10);
/// A turn can also come because time has passed, which nothing announces.
const TURN_POLL: Duration = Duration::from_millis(10);

/// Why a request has no ordinary answer.
enum Stop {
    Refuse(Refusal, String),
    /// The client connects again, if it is still there.
    Disconnect,
}

type Result<T> = std::result::Result<T, Stop>;

impl From<io::Error> for Stop {
    fn from(_: io::Error) -> Self {
        Self::Disconnect
    }
}

impl From<frappe_sdk::Error> for Stop {
    fn from(error: frappe_sdk::Error) -> Self {
        match error {
            // This process is about to end, and the next one can answer.
            frappe_sdk::Error::Stopped(_) => Self::Disconnect,
            error => failed(error.to_string()),
        }
    }
}

fn failed(cause: impl Into<String>) -> Stop {
    Stop::Refuse(Refusal::Failed, cause.into())
}

pub struct Session {
    server: Arc<Server>,
    id: ConnectionId,
    stream: UnixStream,
    input: Input,
    /// The database, once it is opened.
    name: String,
    /// The file whose descriptor the client has.
    pages: Option<Arc<Pages>>,
    /// The client is to be told when this version is no longer the newest.
    watched: Option<Version>,
    /// The client's busy handler has just waited, so it has a timeout of its own.
    has_waited: bool,
    has_seen_database: bool,
    /// How long the client took to send its last request.
    silence: Duration,
}

impl Drop for Session {
    fn drop(&mut self) {
        self.server.pins.lock().remove(self.id);
        self.unlock();
    }
}

impl Session {
    pub fn new(server: Arc<Server>, id: ConnectionId, stream: UnixStream) -> Self {
        let (input, name) = Default::default();
        Self {
            server,
            id,
            stream,
            input,
            name,
            pages: None,
            watched: None,
            has_waited: false,
            has_seen_database: false,
            silence: Duration::ZERO,
        }
    }

    pub async fn run(mut self) {
        loop {
            let answered = match self.answer_next().await {
                Err(Stop::Refuse(refusal, cause)) => {
                    self.send(Reply::Refused { refusal, cause: &cause }).await
                }
                other => other,
            };
            if answered.is_err() {
                return;
            }
        }
    }

    /// Answers the first request with a refusal.
    pub async fn turn_away(mut self, cause: &str) {
        if self.receive().await.is_ok() {
            let _ = self.send(Reply::Refused { refusal: Refusal::Failed, cause }).await;
        }
    }

    async fn answer_next(&mut self) -> Result<()> {
        let frame = self.receive().await?;
        match Request::decode(&frame).ok_or(Stop::Disconnect)? {
            Request::Report { cause } => self.report(cause),
            Request::List {} => self.list().await?,
            Request::Open { protocol, must_exist, is_app, name } if self.pages.is_none() => {
                self.open(protocol, must_exist, is_app, name).await?
            }
            _ if self.pages.is_none() => return Err(Stop::Disconnect),
            Request::Begin { is_local, wait_micros } => self.begin(is_local, wait_micros).await?,
            Request::Places { version, chunk } => {
                let database = self.pinned(version).await?;
                let places = database.table.chunk(chunk as usize).map(|place| place.to_bytes());
                self.send(Reply::Bytes { bytes: places.as_flattened() }).await?
            }
            Request::Read { version, first, count } => self.read(version, first, count).await?,
            Request::Lock { version } => self.lock(version).await?,
            Request::Unlock {} => self.unlock(),
            Request::Alive {} => {}
            Request::Commit { commit } => self.commit(commit).await?,
            Request::Confirm { version } => self.confirm(version).await?,
            Request::Open { .. } | Request::Blocks { .. } => return Err(Stop::Disconnect),
        }
        Ok(())
    }

    /// While this or [`send`](Self::send) waits, the client counts as silent.
    async fn receive(&mut self) -> Result<Bytes> {
        let since = Instant::now();
        self.set_heard(Some(since));
        let frame = loop {
            let Some(version) = self.watched else { break self.input.next(&mut self.stream).await? };
            let changed = until(&self.server, None, |catalog| {
                let has_same_pages =
                    self.pages.as_ref().is_some_and(|pages| Arc::ptr_eq(pages, &catalog.pages));
                (catalog.version(&self.name) != version || !has_same_pages).then_some(())
            });
            tokio::select! {
                frame = self.input.next(&mut self.stream) => break frame?,
                _ = changed => {}
            }
            self.watched = None;
            self.send(Reply::Changed {}).await?;
        };
        self.set_heard(None);
        self.silence = since.elapsed();
        Ok(frame)
    }

    async fn send(&mut self, reply: Reply<'_>) -> Result<()> {
        self.set_heard(Some(Instant::now()));
        let mut frame = Vec::new();
        reply.encode(&mut frame);
        Ok(self.stream.write_all(&frame).await?)
    }

    fn set_heard(&self, at: Option<Instant>) {
        self.server.turns.lock().set_heard(&self.name, self.id, at);
    }

    fn report(&self, cause: &str) {
        tracing::warn!("{}", cause.escape_debug());
        self.server.warnings.note_refusal(cause, Instant::now());
    }

    async fn list(&mut self) -> Result<()> {
        let lines =
            |catalog: &Catalog| catalog.list().map(|(name, size)| format!("{size}\t{name}\n")).collect();
        let lines: String = self.server.read(lines).await?;
        self.send(Reply::Bytes { bytes: lines.as_bytes() }).await
    }

    async fn open(&mut self, protocol: u32, must_exist: bool, is_app: bool, name: &str) -> Result<()> {
        if protocol != PROTOCOL {
            return Err(failed(
                "`frappe sqlite` is of another release; use its own library and command line",
            ));
        }
        check_name(name).map_err(failed)?;
        if is_app {
            self.server.warnings.note_open(name, Instant::now());
        }
        if self.server.folder.lock().has_plain_file(name) {
            return Err(failed(warnings::plain_file(name)));
        }
        let mut database = self.server.look(|catalog| catalog.database(name)).await?;
        if must_exist && database.size == 0 {
            database = self.server.read(|catalog| catalog.database(name)).await?;
            if database.size == 0 {
                return Err(Stop::Refuse(Refusal::Missing, format!("there is no database {name}")));
            }
        }
        let pages = database.table.pages.clone();
        (self.name, self.pages) = (name.into(), Some(pages.clone()));
        let mut frame = Vec::new();
        Reply::View { view: self.pin(database)? }.encode(&mut frame);
        let send_with_descriptor = || {
            let (descriptors, mut space) = ([pages.read_only.as_fd()], [MaybeUninit::uninit(); 64]);
            let mut control = SendAncillaryBuffer::new(&mut space);
            control.push(SendAncillaryMessage::ScmRights(&descriptors));
            Ok(sendmsg(&self.stream, &[IoSlice::new(&frame)], &mut control, SendFlags::empty())?)
        };
        let sent = self.stream.async_io(Interest::WRITABLE, send_with_descriptor).await?;
        Ok(self.stream.write_all(&frame[sent..]).await?)
    }

    fn pin(&mut self, database: Database) -> Result<View> {
        // After a restore the client needs the descriptor of the new file.
        if !self.pages.as_ref().is_some_and(|pages| Arc::ptr_eq(pages, &database.table.pages)) {
            return Err(Stop::Disconnect);
        }
        let view = database.view();
        // An app that has seen the database must find its file too, and upkeep may not have made that yet.
        if !std::mem::replace(&mut self.has_seen_database, view.size > 0) && view.size > 0 {
            self.server.folder.lock().add_placeholder(&self.name);
        }
        self.server.pins.lock().set(self.id, &self.name, database);
        self.watched = None;
        Ok(view)
    }

    /// A connection that has been made again has lost its pin, which is no matter if its version is still the newest.
    async fn pinned(&mut self, version: Version) -> Result<Database> {
        let find = |catalog: &Catalog| {
            let has_same_pages = self.pages.as_ref().is_some_and(|pages| Arc::ptr_eq(pages, &catalog.pages));
            (has_same_pages, self.server.pins.lock().get(self.id, version), catalog.database(&self.name))
        };
        match self.server.look(find).await? {
            (false, ..) => Err(Stop::Disconnect),
            (_, Some(pinned), _) => Ok(pinned),
            (_, None, newest) if newest.version == version => self.pin(newest.clone()).map(|_| newest),
            _ => Err(failed(
                "this read transaction's version of the database is gone, because too much has changed since it \
                 began or `frappe sqlite` has restarted; begin it again",
            )),
        }
    }

    async fn begin(&mut self, is_local: bool, wait_micros: u32) -> Result<()> {
        self.has_waited = wait_micros > 0;
        let barrier = async { if is_local { Ok(()) } else { self.server.read(|_| ()).await } };
        let turn = |catalog: &Catalog| (self.turn(catalog) == Turn::Come).then_some(());
        let wait = until(&self.server, Some(Duration::from_micros(wait_micros.into())), turn);
        tokio::try_join!(barrier, wait)?;
        let database = self.server.look(|catalog| catalog.database(&self.name)).await?;
        let view = self.pin(database)?;
        self.watched = is_local.then_some(view.version);
        self.send(Reply::View { view }).await
    }

    async fn read(&mut self, version: Version, first: u32, count: u32) -> Result<()> {
        let database = self.pinned(version).await?;
        let mut blocks = vec![[0; BLOCK_BYTES]; MAX_BLOCKS_PER_MESSAGE.min(count as usize)];
        for (block, number) in blocks.iter_mut().zip(first..=u32::MAX) {
            // After damage this process ends. The next one has sound blocks.
            database.table.read(number, block).inspect_err(|_| self.server.changed.notify_waiters())?;
        }
        drop(database);
        self.send(Reply::Bytes { bytes: blocks.as_flattened() }).await
    }

    fn turn(&self, catalog: &Catalog) -> Turn {
        self.server.turns.lock().turn_of(&self.name, self.id, catalog.locks.get(&self.name), Instant::now())
    }

    async fn lock(&mut self, version: Version) -> Result<()> {
        // Between two attempts the app does nothing else, so its silence is the way there and back.
        let (round_trip, patience) = match std::mem::take(&mut self.has_waited) {
            true => (self.silence, Duration::ZERO),
            false => (Duration::ZERO, SILENT_HOLDER_TIMEOUT),
        };
        self.join(round_trip);
        let since = Instant::now();
        let is_in_use = |catalog: &Catalog| {
            since.elapsed() >= HANDOVER_TIMEOUT
                && self.server.turns.lock().is_holder_alive(&self.name, catalog.locks.get(&self.name), since)
        };
        let turn = until(&self.server, Some(patience), |catalog| match self.take_turn(catalog, version) {
            Some(Turn::Awaited) if !is_in_use(catalog) => None,
            turn => Some(turn),
        });
        if turn.await?.flatten() != Some(Turn::Come) {
            return self.send(Reply::Busy {}).await;
        }
        let Cursor { epoch, position, .. } = self.server.replica.cursor();
        self.send(Reply::Locked { ticket: Ticket { id: fresh_id()?, epoch, position } }).await
    }

    fn join(&self, round_trip: Duration) {
        self.server.turns.lock().join(&self.name, self.id, round_trip);
        self.server.changed.notify_waiters();
    }

    /// Takes the lock if the turn has come. Returns `None` if this version is no longer the newest.
    fn take_turn(&self, catalog: &Catalog, version: Version) -> Option<Turn> {
        let turn = (catalog.version(&self.name) == version).then(|| self.turn(catalog))?;
        if turn == Turn::Come {
            self.server.turns.lock().take(&self.name, self.id);
        }
        Some(turn)
    }

    fn unlock(&self) {
        self.server.turns.lock().leave(&self.name, self.id);
        self.server.changed.notify_waiters();
    }
}

/// Transactions of all members and all times must differ in this, so it comes from the system.
fn fresh_id() -> Result<u64> {
    getrandom::u64().map_err(|error| failed(format!("no randomness: {error}")))
}

/// Waits until `find` has found something in the catalog, for at most so long. It looks at least once.
async fn until<T>(
    server: &Server,
    patience: Option<Duration>,
    mut find: impl FnMut(&Catalog) -> Option<T>,
) -> std::result::Result<Option<T>, frappe_sdk::Error> {
    let start = Instant::now();
    loop {
        let mut changed = pin!(server.changed.notified());
        changed.as_mut().enable();
        let found = server.look(&mut find).await?;
        let left = patience.map(|patience| patience.saturating_sub(start.elapsed()));
        if found.is_some() || left == Some(Duration::ZERO) {
            return Ok(found);
        }
        let _ = timeout(left.map_or(Duration::MAX, |left| left.min(TURN_POLL)), changed).await;
    }
}
