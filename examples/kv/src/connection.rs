//! One client.
//!
//! It is served in rounds: read what has arrived, answer it all, read again. Within a round, a run
//! of writes is in flight together and a run of queries shares one barrier. Each run ends before the
//! next begins, so a pipeline behaves as if its requests were sent one by one.

use std::{io, time::Duration};

use bytes::{Buf, Bytes, BytesMut};
use frappe_sdk::{Error, Pending};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};
use tokio_util::sync::CancellationToken;

use crate::{
    command::{Command, Control, Query},
    group::{Group, failed_write, try_again},
    resp::{self, NoRequest, Reply},
    session::Session,
    store::Store,
    transaction::{MARK, Transaction},
    version::{self, Version},
};

/// The least room that is offered to each read.
const READ_BYTES: usize = 16 << 10;

/// A round stops gathering input at this size.
const ROUND_BYTES: usize = 1 << 20;

/// Replies are sent once this much has gathered, so a client that does not read holds little.
const WRITE_BYTES: usize = 64 << 10;

/// The longest run of writes or queries.
const MAX_RUN: usize = 1024;

/// How long a closing connection is drained. Closing with unread input would reset it, and the
/// client could lose the last replies.
const LINGER: Duration = Duration::from_millis(250);

pub struct Connection {
    socket: TcpStream,
    group: Group,
    session: Session,
    transaction: Transaction,
    /// Why the store could not reach a version in this round. The rest of a pipeline does not wait again.
    refusal: Option<Reply>,
    /// The current run; one of the two is empty.
    writes: Vec<Result<Pending<Reply>, Error>>,
    queries: Vec<(Query, Bytes)>,
    output: Vec<u8>,
}

impl Connection {
    pub fn new(socket: TcpStream, group: Group, id: i64) -> Self {
        let (session, transaction) = (Session::new(id), Transaction::default());
        Self {
            socket,
            group,
            session,
            transaction,
            refusal: None,
            writes: vec![],
            queries: vec![],
            output: vec![],
        }
    }

    pub async fn run(mut self, stop: CancellationToken) {
        if let Err(error) = self.serve(stop).await {
            tracing::debug!(%error, "a connection broke");
        }
    }

    async fn serve(&mut self, stop: CancellationToken) -> io::Result<()> {
        self.socket.set_nodelay(true)?;
        let mut stopped = std::pin::pin!(stop.cancelled());
        let mut buffer = BytesMut::new();
        loop {
            let last_round = stop.is_cancelled();
            buffer.reserve(READ_BYTES.max(buffer.len()));
            tokio::select! {
                biased;
                read = self.socket.read_buf(&mut buffer) => if read? == 0 { return Ok(()) },
                () = &mut stopped => break,
            }
            // A full buffer means that more may wait, and a pipeline of large values should share a
            // commit too. A broken connection shows again when the round is answered.
            while buffer.len() == buffer.capacity() && buffer.len() < ROUND_BYTES {
                buffer.reserve(buffer.len());
                drop(self.socket.try_read_buf(&mut buffer));
            }
            let mut input = buffer.freeze();
            let open = self.round(&mut input).await?;
            // Nothing else refers to the memory by now, so it is taken back rather than copied.
            buffer = input.into();
            if !open || last_round {
                break;
            }
        }
        self.socket.shutdown().await?;
        drop(timeout(LINGER, tokio::io::copy(&mut self.socket, &mut tokio::io::sink())).await);
        Ok(())
    }

    /// Answers the whole requests in `input`. Returns whether the connection stays open.
    async fn round(&mut self, input: &mut Bytes) -> io::Result<bool> {
        self.refusal = None;
        let farewell = loop {
            match resp::parse(input) {
                Ok(request) if request.words.is_empty() => input.advance(request.length),
                Ok(request) => {
                    let raw = input.split_to(request.length);
                    if !self.start(Command::parse(&request.words), raw).await? {
                        break Some(Reply::OK);
                    }
                }
                Err(NoRequest::Incomplete) => break None,
                Err(NoRequest::Malformed(why)) => {
                    break Some(Reply::error(format_args!("Protocol error: {why}")));
                }
            }
        };
        self.finish_run().await?;
        if let Some(reply) = &farewell {
            self.send(reply).await?;
        }
        self.flush().await?;
        Ok(farewell.is_none())
    }

    /// Returns false for QUIT.
    async fn start(&mut self, command: Command, raw: Bytes) -> io::Result<bool> {
        let run = match command {
            Command::Write(..) => self.writes.len(),
            Command::Query(_) => self.queries.len(),
            _ => 0,
        };
        if run == 0 || run == MAX_RUN {
            self.finish_run().await?;
        }
        let reply = match command {
            Command::Quit => return Ok(false),
            Command::Control(control) => self.control(control, &raw).await,
            command if self.transaction.is_open => self.transaction.enqueue(command, &raw),
            Command::Write(_, version) => match self.require(version).await {
                Ok(()) => {
                    self.writes.push(self.group.submit(&raw).await);
                    return Ok(true);
                }
                Err(refusal) => {
                    self.finish_run().await?;
                    refusal
                }
            },
            Command::Query(query) => {
                self.queries.push((query, raw));
                return Ok(true);
            }
            Command::Reply(reply) | Command::Invalid(reply) => reply,
            Command::Session(request) => self.session.answer(request, &self.group).await,
        };
        self.send(&reply).await?;
        Ok(true)
    }

    async fn require(&mut self, version: Version) -> Result<(), Reply> {
        if version == Version::V1 {
            return Ok(());
        }
        if self.refusal.is_none() {
            self.refusal = match version::reach(&self.group, version).await {
                Ok(true) => None,
                Ok(false) => Some(version.refusal()),
                Err(error) => Some(try_again(error)),
            };
        }
        self.refusal.clone().map_or(Ok(()), Err)
    }

    async fn control(&mut self, control: Control, raw: &[u8]) -> Reply {
        match (control, self.transaction.is_open) {
            (Control::Multi, false) => {
                self.transaction.is_open = true;
                Reply::OK
            }
            (Control::Watch(keys), false) => {
                let marks = self.execute(&[MARK.as_bytes(), raw].concat(), Version::V2).await;
                self.transaction.watch(&keys, marks)
            }
            (Control::Exec, true) => self.exec().await,
            (Control::Discard, true) | (Control::Unwatch, false) => {
                self.transaction = Transaction::default();
                Reply::OK
            }
            (Control::BadExec, _) => {
                self.transaction = Transaction::default();
                let why = "wrong number of arguments for 'exec' command";
                Reply::Error(format!("EXECABORT Transaction discarded because of: {why}"))
            }
            (Control::Unwatch, true) => self.transaction.enqueue(Command::Reply(Reply::OK), raw),
            (Control::Multi, true) => Reply::error("MULTI calls can not be nested"),
            (Control::Watch(_), true) => Reply::error("WATCH inside MULTI is not allowed"),
            (Control::Exec, false) => Reply::error("EXEC without MULTI"),
            (Control::Discard, false) => Reply::error("DISCARD without MULTI"),
        }
    }

    async fn exec(&mut self) -> Reply {
        let transaction = std::mem::take(&mut self.transaction);
        if transaction.is_spoiled {
            return Reply::Error("EXECABORT Transaction discarded because of previous errors.".into());
        }
        if transaction.has_lost_a_watch {
            return Reply::NilArray;
        }
        match self.execute(&transaction.entry(), transaction.version).await {
            Reply::Array(mut replies) => {
                for (reply, command) in replies.iter_mut().zip(transaction.into_commands()) {
                    if let Command::Session(request) = command {
                        *reply = self.session.answer(request, &self.group).await;
                    }
                }
                Reply::Array(replies)
            }
            // At TRYAGAIN, go-redis sends the transaction again from MULTI on, and by then nothing is
            // watched. At nil a client starts again from WATCH.
            Reply::Error(error) if transaction.is_guarded() && error.starts_with("TRYAGAIN") => {
                Reply::NilArray
            }
            other => other,
        }
    }

    async fn execute(&mut self, entry: &[u8], version: Version) -> Reply {
        match self.require(version).await {
            Ok(()) => self.group.execute(entry).await,
            Err(refusal) => refusal,
        }
    }

    async fn finish_run(&mut self) -> io::Result<()> {
        if !self.queries.is_empty() {
            self.answer_queries().await?;
        }
        for write in std::mem::take(&mut self.writes) {
            let reply = async { write?.await }.await.unwrap_or_else(failed_write);
            self.send(&reply).await?;
        }
        Ok(())
    }

    /// Answers the run of queries, or turns it into a run of writes if it must go through the log.
    async fn answer_queries(&mut self) -> io::Result<()> {
        let queries = std::mem::take(&mut self.queries);
        let read = |store: &Store| {
            let clock_ms = store.guess_time_ms();
            let overdue = queries.iter().any(|(query, _)| store.keys.is_overdue(query, clock_ms));
            (!overdue).then(|| queries.iter().map(|(query, _)| store.keys.answer(query)).collect::<Vec<_>>())
        };
        match self.group.read(read).await.unwrap_or_else(|error| Some(vec![try_again(error); queries.len()]))
        {
            Some(replies) => {
                for reply in &replies {
                    self.send(reply).await?;
                }
            }
            None => {
                for (_, raw) in &queries {
                    self.writes.push(self.group.submit(raw).await);
                }
            }
        }
        Ok(())
    }

    async fn send(&mut self, reply: &Reply) -> io::Result<()> {
        // `later` is a stack, so an array's elements go onto it in reverse.
        let (mut part, mut later) = (reply, Vec::new());
        loop {
            later.extend(part.encode_head(self.session.resp3, &mut self.output).iter().rev());
            if self.output.len() >= WRITE_BYTES {
                self.flush().await?;
            }
            let Some(next) = later.pop() else { return Ok(()) };
            part = next;
        }
    }

    async fn flush(&mut self) -> io::Result<()> {
        self.socket.write_all(&self.output).await?;
        self.output.clear();
        self.output.shrink_to(2 * WRITE_BYTES);
        Ok(())
    }
}
