//! The connection to `frappe sqlite`. It is made again after a failure, and in the child of a fork.

use alloc::{format, string::String, vec::Vec};
use core::{ops::Range, time::Duration};

use frappe_sqlite_wire::{
    HEADER_BYTES, PROTOCOL, Reply, Request, SHELL_VARIABLE, SOCKET_FILE, View, frame_length,
};

use crate::{
    boundary::system::{self, Descriptor, Errno},
    error::{Error, Result},
    folder::Folder,
};

/// How long the server may be away.
pub const PATIENCE: Duration = Duration::from_secs(30);
/// The server gives up on a quorum after as long, and then needs a moment to say so.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(35);
pub const RETRY_PAUSE: Duration = Duration::from_millis(20);
const RECEIVE_BYTES: usize = 8192;

/// Why a request got no answer that can be used.
pub enum Failure {
    /// The connection is gone, and another may work.
    Broken(Errno),
    Final(Error),
}

impl From<Errno> for Failure {
    fn from(errno: Errno) -> Self {
        Self::Broken(errno)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Final(error)
    }
}

pub struct Connection {
    socket: Descriptor,
    process: i32,
    /// The server's file of blocks. A bridge to another machine cannot pass it on.
    pub blocks: Option<Descriptor>,
    /// The pinned version was the newest, and the server will say when that changes.
    pub is_watched: bool,
    input: Vec<u8>,
    /// The body of the last reply, which is at the start of `input`.
    reply: Range<usize>,
}

impl Connection {
    fn new(folder: &Folder) -> core::result::Result<Self, Errno> {
        let socket = Descriptor::connect(&folder.servers_folder(), SOCKET_FILE)?;
        Ok(Self {
            socket,
            process: system::process(),
            blocks: None,
            is_watched: false,
            input: Vec::new(),
            reply: 0..0,
        })
    }

    /// Without a deadline it waits for ever.
    pub fn send(&mut self, frames: &[u8], deadline: Option<Duration>) -> core::result::Result<(), Errno> {
        self.socket.send(frames, deadline)
    }

    /// Waits for the next reply. If the deadline passes, the connection can still be used.
    pub fn receive(&mut self, deadline: Duration) -> core::result::Result<(), Errno> {
        loop {
            self.input.drain(..core::mem::take(&mut self.reply).end);
            let header = self.input.first_chunk().map(|header| frame_length(*header).ok_or(Errno::PROTOCOL));
            let end = HEADER_BYTES + header.transpose()?.unwrap_or(0);
            if self.input.len() < end {
                let wanted = (end - self.input.len()).max(RECEIVE_BYTES);
                let passed = self.socket.receive(&mut self.input, wanted, deadline)?;
                self.blocks = passed.or(self.blocks.take());
                continue;
            }
            self.reply = HEADER_BYTES..end;
            match Reply::decode(&self.input[HEADER_BYTES..end]).ok_or(Errno::PROTOCOL)? {
                Reply::Changed {} => self.is_watched = false,
                _ => return Ok(()),
            }
        }
    }

    /// What [`receive`](Self::receive) has waited for.
    pub fn reply(&self) -> Result<Reply<'_>> {
        match Reply::decode(&self.input[self.reply.clone()]) {
            Some(Reply::Refused { refusal, cause }) => Err(Error::refused(refusal, cause)),
            reply => reply.ok_or_else(unexpected),
        }
    }

    fn ask(&mut self, request: Request<'_>) -> core::result::Result<(), Errno> {
        let deadline = system::now() + ANSWER_TIMEOUT;
        self.send(&frame(request), Some(deadline))?;
        self.receive(deadline)
    }
}

fn frame(request: Request<'_>) -> Vec<u8> {
    let mut frame = Vec::new();
    request.encode(&mut frame);
    frame
}

pub fn unexpected() -> Error {
    Error::io("`frappe sqlite` has given an answer that makes no sense")
}

pub fn unreachable(errno: Errno) -> Error {
    Error::io(format!("`frappe sqlite` has not answered for {PATIENCE:?}: {errno}"))
}

pub fn view_in(reply: Reply<'_>) -> Result<View> {
    match reply {
        Reply::View { view } => Ok(view),
        _ => Err(unexpected()),
    }
}

/// Refuses something that the app has asked for, and has the group's status say why, if the server is there.
pub fn refuse(folder: &Folder, name: &str, error: Error) -> Error {
    let report = frame(Request::Report { cause: &format!("{name}: {}", error.cause) });
    let _ = Connection::new(folder).and_then(|mut connection| connection.send(&report, Some(Duration::ZERO)));
    error
}

pub struct Link {
    pub folder: Folder,
    pub name: String,
    connection: Option<Connection>,
    /// How many connections have been made. The server's file may be another one after each.
    pub generation: u64,
}

impl Link {
    pub fn open(folder: Folder, name: String, must_exist: bool) -> Result<(Self, View)> {
        let mut link = Self { folder, name, connection: None, generation: 0 };
        link.persist(|link| link.connect(must_exist)).map(|view| (link, view))
    }

    fn connect(&mut self, must_exist: bool) -> core::result::Result<View, Failure> {
        let mut connection = Connection::new(&self.folder)?;
        let is_app = system::variable(SHELL_VARIABLE).is_none();
        connection.ask(Request::Open { protocol: PROTOCOL, must_exist, is_app, name: &self.name })?;
        let view = view_in(connection.reply()?)?;
        (self.connection, self.generation) = (Some(connection), self.generation + 1);
        Ok(view)
    }

    /// The connection, if this process has one. The child of a fork closes its copy of its parent's.
    fn own(&mut self) -> Option<&mut Connection> {
        self.connection.take_if(|connection| connection.process != system::process());
        self.connection.as_mut()
    }

    pub fn connection(&mut self) -> core::result::Result<&mut Connection, Failure> {
        if self.own().is_none() {
            self.connect(false)?;
        }
        self.connection.as_mut().ok_or_else(|| unexpected().into())
    }

    pub fn disconnect(&mut self) {
        self.connection = None;
    }

    pub fn blocks(&self) -> Option<&Descriptor> {
        self.connection.as_ref()?.blocks.as_ref()
    }

    fn persist<T>(&mut self, attempt: impl Fn(&mut Self) -> core::result::Result<T, Failure>) -> Result<T> {
        let deadline = system::now() + PATIENCE;
        loop {
            match attempt(self) {
                Ok(outcome) => return Ok(outcome),
                Err(Failure::Final(error)) => return Err(error),
                Err(Failure::Broken(errno)) => {
                    self.disconnect();
                    if system::now() >= deadline {
                        return Err(unreachable(errno));
                    }
                    system::sleep(RETRY_PAUSE);
                }
            }
        }
    }

    /// Sends a request that is safe to repeat, until it is answered.
    pub fn ask(&mut self, request: Request<'_>) -> Result<Reply<'_>> {
        self.persist(|link| Ok(link.connection()?.ask(request)?))?;
        self.connection.as_ref().ok_or_else(unexpected)?.reply()
    }

    /// Sends a request that has no answer, and means nothing on another connection.
    pub fn tell(&mut self, request: Request<'_>) {
        if self.own().is_some_and(|own| own.send(&frame(request), Some(Duration::ZERO)).is_err()) {
            self.disconnect();
        }
    }

    pub fn set_watched(&mut self, is_watched: bool) {
        if let Some(connection) = &mut self.connection {
            connection.is_watched = is_watched;
        }
    }

    /// Whether the pinned version is known to be this member's newest. It takes no round trip.
    pub fn is_current(&mut self) -> bool {
        self.own()
            .is_some_and(|own| own.is_watched && own.input.len() == own.reply.end && own.socket.is_quiet())
    }
}
