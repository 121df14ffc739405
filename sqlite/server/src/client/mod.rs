//! Lists, exports, imports and removes databases, over any link to a server's socket.

mod source;

use std::{io::Write, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use frappe_sqlite_wire::{
    BLOCK_BYTES, Commit, MAX_BLOCKS_PER_MESSAGE, PROTOCOL, Refusal, Reply, Request, Ticket, View, blocks_in,
};
use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt},
    time::{Instant, timeout},
};

pub use self::source::Source;
use crate::socket::Input;

/// The server gives up on a quorum well before this, and says so.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(120);
const LOCK_TIMEOUT: Duration = Duration::from_secs(60);
const LOCK_WAIT_MICROS: u32 = 100_000;

/// An export asks this far ahead, so that a distant server is not idle between its answers.
const READS_UNDER_WAY: usize = 32;

const UNEXPECTED: &str = "`frappe sqlite` has given an answer that makes no sense";
const UNKNOWN: &str = "it may or may not have been done, and it is safe to run this again";

pub trait Link: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Link for T {}

pub struct Client {
    link: Box<dyn Link>,
    input: Input,
    reply: Bytes,
}

impl Client {
    pub fn new(link: Box<dyn Link>) -> Self {
        Self { link, input: Input::default(), reply: Bytes::new() }
    }

    async fn send(&mut self, request: Request<'_>) -> Result<()> {
        let mut frame = Vec::new();
        request.encode(&mut frame);
        let send = async {
            self.link.write_all(&frame).await?;
            self.link.flush().await
        };
        let sent = timeout(ANSWER_TIMEOUT, send).await.context("`frappe sqlite` does not answer")?;
        sent.context("the connection to `frappe sqlite` has broken")
    }

    async fn receive_any(&mut self) -> Result<Reply<'_>> {
        let frame = timeout(ANSWER_TIMEOUT, self.input.next(&mut self.link)).await;
        let frame = frame.context("`frappe sqlite` does not answer")?;
        self.reply = frame.context("the connection to `frappe sqlite` has broken")?;
        Reply::decode(&self.reply).context(UNEXPECTED)
    }

    async fn receive(&mut self) -> Result<Reply<'_>> {
        match self.receive_any().await? {
            Reply::Refused { cause, .. } => bail!("{cause}"),
            reply => Ok(reply),
        }
    }

    async fn ask_for_view(&mut self, request: Request<'_>) -> Result<View> {
        self.send(request).await?;
        let Reply::View { view } = self.receive().await? else { bail!(UNEXPECTED) };
        Ok(view)
    }

    /// Each database with its size.
    pub async fn list(&mut self) -> Result<Vec<(String, u64)>> {
        self.send(Request::List {}).await?;
        let Reply::Bytes { bytes } = self.receive().await? else { bail!(UNEXPECTED) };
        let parse = |line: &str| {
            line.split_once('\t').and_then(|(size, name)| Some((name.into(), size.parse().ok()?)))
        };
        String::from_utf8_lossy(bytes).lines().map(parse).collect::<Option<_>>().context(UNEXPECTED)
    }

    /// Chooses the database for all that follows, and returns its newest version. Its size is 0 if it does not exist.
    pub async fn open(&mut self, name: &str) -> Result<View> {
        self.ask_for_view(Request::Open { protocol: PROTOCOL, must_exist: false, is_app: false, name })
            .await?;
        self.ask_for_view(Request::Begin { is_local: false, wait_micros: 0 }).await
    }

    /// Writes the version that [`open`](Self::open) has returned.
    pub async fn export(
        &mut self,
        view: View,
        output: &mut impl Write,
        mut progress: impl FnMut(usize),
    ) -> Result<()> {
        let (blocks, mut missing) = (blocks_in(view.size), view.size);
        let mut firsts = (0..blocks).step_by(MAX_BLOCKS_PER_MESSAGE);
        let mut to_ask = READS_UNDER_WAY;
        while missing > 0 {
            for first in firsts.by_ref().take(std::mem::replace(&mut to_ask, 1)) {
                let count = (blocks - first).min(MAX_BLOCKS_PER_MESSAGE as u32);
                self.send(Request::Read { version: view.version, first, count }).await?;
            }
            let Reply::Bytes { bytes: bytes @ [_, ..] } = self.receive().await? else { bail!(UNEXPECTED) };
            let bytes = &bytes[..missing.min(bytes.len() as u64) as usize];
            output.write_all(bytes).context("cannot write the database")?;
            missing -= bytes.len() as u64;
            progress(bytes.len());
        }
        Ok(())
    }

    /// Puts the file in the database's place in one transaction. Without a file, it removes the database.
    pub async fn replace(
        &mut self,
        source: Option<&Source>,
        may_exist: bool,
        mut progress: impl FnMut(usize),
    ) -> Result<()> {
        let (base, ticket) = self.lock().await?;
        ensure!(may_exist || base.size == 0, "the database exists already; pass --replace to replace it");
        let size = source.map_or(0, Source::size);
        let blocks = blocks_in(size);
        let commit = Commit { ticket, base: base.version, size, blocks, replaces: true, is_repeat: false };
        self.send(Request::Commit { commit }).await?;
        let (mut records, mut block) = (Vec::new(), [0; BLOCK_BYTES]);
        for (number, source) in (0..blocks).zip(source.iter().cycle()) {
            source.read(number, &mut block)?;
            records.extend_from_slice(&number.to_le_bytes());
            records.extend_from_slice(&block);
            progress(BLOCK_BYTES);
            if number + 1 == blocks {
                source.check_unchanged()?;
                self.send(Request::Blocks { blocks: &records }).await.context(UNKNOWN)?;
            } else if records.len() >= MAX_BLOCKS_PER_MESSAGE * BLOCK_BYTES {
                self.send(Request::Blocks { blocks: &records }).await.context("nothing was changed")?;
                records.clear();
            }
        }
        match self.receive_any().await.context(UNKNOWN)? {
            Reply::View { .. } => Ok(()),
            Reply::Refused { refusal: Refusal::Forgotten, .. } | Reply::InDoubt {} => {
                bail!("the group has not confirmed it; {UNKNOWN}")
            }
            Reply::Refused { cause, .. } => bail!("{cause}"),
            _ => bail!(UNEXPECTED),
        }
    }

    async fn lock(&mut self) -> Result<(View, Ticket)> {
        let (give_up_at, mut wait_micros) = (Instant::now() + LOCK_TIMEOUT, 0);
        while Instant::now() < give_up_at {
            let view = self.ask_for_view(Request::Begin { is_local: false, wait_micros }).await?;
            self.send(Request::Lock { version: view.version }).await?;
            match self.receive().await? {
                Reply::Locked { ticket } => return Ok((view, ticket)),
                Reply::Busy {} => wait_micros = LOCK_WAIT_MICROS,
                _ => bail!(UNEXPECTED),
            }
        }
        bail!(
            "another transaction has held the database's write lock for {LOCK_TIMEOUT:?}; nothing was changed"
        )
    }
}
