//! A backup on its way from the members. It is checked as it comes.
//!
//! This file owns the call that is being read, and turns to the next member when that fails. The store's
//! [`Relay`] decides whether that member can go on where the last one broke off.

use std::{collections::VecDeque, io, sync::Arc, time::Duration};

use bytes::Bytes;
use frappe_api::{
    backup::{ReadRequest, ReadResponse, backup_client::BackupClient},
    v1,
};
use frappe_core::Cursor;
use frappe_store::Relay;
use futures::{Stream, stream};
use tokio::sync::mpsc;
use tonic::{Streaming, transport::Channel};

use crate::{
    Account, BackupError, Summary, Survivor,
    backup_client::{STALL_TIMEOUT, call},
};

/// How long a member gets to begin a backup, which takes a quorum.
const BEGIN_TIMEOUT: Duration = Duration::from_secs(15);

type Members = VecDeque<(String, BackupClient<Channel>)>;

enum Pieces {
    OfMember(Box<Streaming<ReadResponse>>),
    OfSalvage(mpsc::Receiver<frappe_store::Result<Bytes>>),
}

pub struct Download {
    /// The names of the members that have sent a part, and of the one that is sending.
    pub sources: Vec<String>,
    /// A guess at its size, once a piece has come, or else 0.
    pub expected_bytes: u64,
    pieces: Pieces,
    relay: Relay,
    /// The members that have yet to be tried.
    spares: Members,
    /// The last of `sources` has taken another's place, and has sent nothing new so far.
    is_trying_spare: bool,
    has_ended: bool,
    has_failed: bool,
}

async fn read(
    member: &str,
    mut client: BackupClient<Channel>,
    through: Option<v1::Cursor>,
) -> Result<Pieces, BackupError> {
    let response = call(member, BEGIN_TIMEOUT, client.read(ReadRequest { through })).await?;
    Ok(Pieces::OfMember(Box::new(response.into_inner())))
}

/// Takes members out until one begins a backup of all that is committed.
async fn read_from_next(members: &mut Members) -> Result<(String, Pieces), BackupError> {
    let mut first_failure = None;
    while let Some((name, client)) = members.pop_front() {
        match read(&name, client, None).await {
            Ok(pieces) => return Ok((name, pieces)),
            Err(error) => first_failure = first_failure.or(Some(error)),
        }
    }
    Err(first_failure.unwrap_or(BackupError::Group("no member answers".into())))
}

impl Download {
    fn new(sources: Vec<String>, pieces: Pieces, account: Option<Account>) -> Self {
        Self {
            sources,
            expected_bytes: 0,
            pieces,
            relay: Relay::new(account),
            spares: Members::new(),
            is_trying_spare: false,
            has_ended: false,
            has_failed: false,
        }
    }

    /// All that is committed, from the first of the members that can give it.
    pub(crate) async fn of_committed(mut members: Members) -> Result<Self, BackupError> {
        let (name, pieces) = read_from_next(&mut members).await?;
        Ok(Self { spares: members, ..Self::new(vec![name], pieces, None) })
    }

    /// One survivor's own history, which needs no quorum.
    pub(crate) async fn of_survivor(
        survivor: &Survivor,
        through: Cursor,
        account: Option<Account>,
    ) -> Result<Self, BackupError> {
        let name = &survivor.status.name;
        let through = v1::Cursor { epoch: 0, position: through.position.0, branch: through.line };
        let pieces = read(name, survivor.client.clone(), Some(through)).await?;
        Ok(Self::new(vec![name.clone()], pieces, account))
    }

    pub(crate) fn of_salvage(salvage: Arc<frappe_store::Salvage>, account: Account) -> Self {
        let (sender, pieces) = mpsc::channel(2);
        tokio::task::spawn_blocking(move || {
            let send = |piece| sender.blocking_send(Ok(piece)).map_err(|_| io::ErrorKind::BrokenPipe.into());
            if let Err(error) = salvage.write(send) {
                let _ = sender.blocking_send(Err(error));
            }
        });
        Self::new(account.sources.clone(), Pieces::OfSalvage(pieces), Some(account))
    }

    /// The next piece. It is `None` only once the whole backup has come and passed its checks.
    pub async fn next(&mut self) -> Result<Option<Bytes>, BackupError> {
        let mut first_failure = None;
        while !self.has_ended {
            match self.receive().await {
                Ok(data) if data.is_empty() => {}
                Ok(data) => {
                    self.is_trying_spare = false;
                    return Ok(Some(data));
                }
                Err(error) => {
                    tracing::debug!("{error}");
                    let error = first_failure.take().unwrap_or(error);
                    if !self.try_spare().await {
                        self.has_failed = true;
                        return Err(error);
                    }
                    first_failure = Some(error);
                }
            }
        }
        Ok(None)
    }

    async fn receive(&mut self) -> Result<Bytes, BackupError> {
        let source = self.sources.last().map_or("the members", String::as_str);
        let piece = match &mut self.pieces {
            Pieces::OfMember(pieces) => {
                let piece = call(source, STALL_TIMEOUT, pieces.message()).await?;
                self.expected_bytes =
                    piece.as_ref().map_or(self.expected_bytes, |piece| piece.expected_bytes);
                piece.map(|piece| piece.data)
            }
            Pieces::OfSalvage(pieces) => pieces.recv().await.transpose()?,
        };
        let data = match &piece {
            Some(data) => self.relay.feed(data),
            None => self.relay.finish(),
        };
        let data =
            data.map_err(|error| BackupError::Member { member: source.into(), why: error.to_string() })?;
        self.has_ended = piece.is_none();
        Ok(data)
    }

    /// Returns false if no other member begins a backup.
    async fn try_spare(&mut self) -> bool {
        let Ok((name, pieces)) = read_from_next(&mut self.spares).await else { return false };
        if self.is_trying_spare {
            self.sources.pop();
        }
        self.is_trying_spare = true;
        self.sources.push(name);
        self.pieces = pieces;
        self.relay.change_source();
        true
    }

    /// The member that it began with, if [`Self::next`] has failed.
    pub(crate) fn broken_off_by(&self) -> Option<&str> {
        self.has_failed.then(|| self.sources.first().map_or("", String::as_str))
    }

    /// What the backup holds, once [`Self::next`] has given `None`.
    pub fn summary(&self) -> &Summary {
        self.relay.summary()
    }

    /// Each piece comes with the guess at the whole size.
    pub fn into_stream(self) -> impl Stream<Item = io::Result<(Bytes, u64)>> {
        stream::try_unfold(self, async |mut download| {
            let piece = download.next().await.map_err(io::Error::other)?;
            Ok(piece.map(|data| ((data, download.expected_bytes), download)))
        })
    }
}
