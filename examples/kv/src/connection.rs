//! One client.
//!
//! It is served in rounds: read what has arrived, answer it all, read again. Within a round, a run
//! of writes is in flight together and a run of queries shares one barrier. Each run ends before the
//! next begins, so a pipeline behaves as if its requests were sent one by one.

use std::{io, time::Duration};

use bytes::{Buf, Bytes, BytesMut};
use frappe_sdk::{Error, Outcome, Pending, Replica};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};
use tokio_util::sync::CancellationToken;

use crate::{
    command::{Command, Query},
    resp::{self, NoRequest, Reply},
    store::Store,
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
    replica: Replica<Store>,
    speculative: bool,
    resp3: bool,
    /// The current run; one of the two is empty.
    writes: Vec<Result<Pending<Reply>, Error>>,
    queries: Vec<(Query, Bytes)>,
    output: Vec<u8>,
}

impl Connection {
    pub fn new(socket: TcpStream, replica: Replica<Store>, speculative: bool) -> Self {
        Self { socket, replica, speculative, resp3: false, writes: vec![], queries: vec![], output: vec![] }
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
            Command::Write(_) => self.writes.len(),
            Command::Query(_) => self.queries.len(),
            _ => 0,
        };
        if run == 0 || run == MAX_RUN {
            self.finish_run().await?;
        }
        match command {
            Command::Write(_) => {
                let pending = submit(&self.replica, self.speculative, &raw).await;
                self.writes.push(pending);
            }
            Command::Query(query) => self.queries.push((query, raw)),
            Command::Reply(reply) => self.send(&reply).await?,
            Command::Hello(resp3) => {
                self.resp3 = resp3.unwrap_or(self.resp3);
                self.send(&hello(self.resp3)).await?;
            }
            Command::Quit => return Ok(false),
        }
        Ok(true)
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
            let overdue = queries.iter().any(|(query, _)| store.is_overdue(query, clock_ms));
            (!overdue).then(|| queries.iter().map(|(query, _)| store.answer(query)).collect::<Vec<_>>())
        };
        let replies = if self.speculative {
            self.replica.read_local(read).await
        } else {
            self.replica.read(read).await
        };
        match replies
            .unwrap_or_else(|error| Some(vec![Reply::Error(format!("TRYAGAIN {error}")); queries.len()]))
        {
            Some(replies) => {
                for reply in &replies {
                    self.send(reply).await?;
                }
            }
            None => {
                for (_, raw) in &queries {
                    let pending = submit(&self.replica, self.speculative, raw).await;
                    self.writes.push(pending);
                }
            }
        }
        Ok(())
    }

    async fn send(&mut self, reply: &Reply) -> io::Result<()> {
        let mut elements = reply.encode_head(self.resp3, &mut self.output).iter();
        loop {
            if self.output.len() >= WRITE_BYTES {
                self.flush().await?;
            }
            let Some(element) = elements.next() else { return Ok(()) };
            element.encode_head(self.resp3, &mut self.output);
        }
    }

    async fn flush(&mut self) -> io::Result<()> {
        self.socket.write_all(&self.output).await?;
        self.output.clear();
        self.output.shrink_to(2 * WRITE_BYTES);
        Ok(())
    }
}

/// Submits a copy, so that a queued command does not hold the connection's whole buffer.
async fn submit(replica: &Replica<Store>, speculative: bool, raw: &[u8]) -> Result<Pending<Reply>, Error> {
    let command = Bytes::copy_from_slice(raw);
    if speculative { replica.submit_speculative(command).await } else { replica.submit(command).await }
}

/// The code tells the client whether it is safe to send the write again.
fn failed_write(error: Error) -> Reply {
    let code = match error.outcome() {
        Outcome::NotCommitted => "TRYAGAIN",
        Outcome::Unknown => "UNKNOWN",
        Outcome::Committed => "COMMITTED",
    };
    Reply::Error(format!("{code} {error}"))
}

fn hello(resp3: bool) -> Reply {
    let words = ["server", "frappe-kv", "version", env!("CARGO_PKG_VERSION"), "mode", "standalone", "proto"];
    let words = words.into_iter().map(|word| Reply::Bulk(word.into()));
    Reply::Map(words.chain([Reply::Integer(if resp3 { 3 } else { 2 })]).collect())
}
