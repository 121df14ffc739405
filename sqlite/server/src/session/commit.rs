//! A connection's commit: it turns the blocks into commands as they arrive, and finds out what became of them.

use std::{collections::VecDeque, time::Duration};

use frappe_sdk::{Pending, Reason};
use frappe_sqlite_wire::{
    BLOCK_BYTES, Block, Commit, MAX_BYTES, Refusal, Reply, Request, Version, View, blocks_in,
};

use super::{Result, Session, Stop, failed, until};
use crate::{
    server::Server,
    state::{
        catalog::{Database, Fate, MAX_DATABASES, Outcome},
        command::{Action, Part, Patch},
    },
    turns::Turn,
};

/// A part ends once it has this much. Other databases' commits and reads wait behind the parts that are under way.
const PART_BYTES: usize = 512 << 10;
const PARTS_UNDER_WAY: usize = 8;

/// How long a commit that has lost the lock waits for it, before its client is asked to send it again.
const LOCK_TIMEOUT: Duration = Duration::from_secs(10);

const STALE: &str =
    "the transaction has not committed, because it lost the write lock and another has committed since";

/// A transaction on its way into the log.
struct Proposal {
    commit: Commit,
    base: Database,
    patches: Vec<u8>,
    parts: u32,
    under_way: VecDeque<Pending<Outcome>>,
}

/// Why a proposal ends before its last part has been applied.
enum End {
    Refused(Outcome),
    /// The sidecar has refused a command for good, in these words.
    DiskFull(String),
    /// A command may or may not be in the log.
    InDoubt,
}

impl From<frappe_sdk::Error> for End {
    fn from(error: frappe_sdk::Error) -> Self {
        let is_refused = error.outcome() == frappe_sdk::Outcome::NotCommitted;
        match error {
            frappe_sdk::Error::Failed(failure) if is_refused && failure.reason() == Reason::DiskFull => {
                Self::DiskFull(failure.message)
            }
            _ => Self::InDoubt,
        }
    }
}

impl Proposal {
    async fn add(
        &mut self,
        server: &Server,
        name: &str,
        number: u32,
        block: &Block,
    ) -> std::result::Result<(), End> {
        let mut old = [0; BLOCK_BYTES];
        self.base.table.read(number, &mut old).map_err(|_| End::InDoubt)?;
        Patch::encode(number, &old, block, &mut self.patches);
        if self.patches.len() >= PART_BYTES {
            self.submit(server, name, false).await?;
            let is_far_ahead = self.under_way.len() > PARTS_UNDER_WAY;
            if let Some(oldest) = self.under_way.pop_front_if(|_| is_far_ahead) {
                match oldest.await? {
                    Outcome::Other => {}
                    refusal => return Err(End::Refused(refusal)),
                }
            }
        }
        Ok(())
    }

    async fn submit(&mut self, server: &Server, name: &str, is_last: bool) -> std::result::Result<(), End> {
        let Commit { ticket, base, size, replaces, .. } = self.commit;
        let (index, patches) = (self.parts, std::mem::take(&mut self.patches).into());
        let part = Part {
            id: ticket.id,
            base_position: base.position,
            base_id: base.id,
            size,
            index,
            is_last,
            replaces,
            patches,
        };
        self.under_way.push_back(server.submit(name, Action::Part(part)).await?);
        self.parts += 1;
        Ok(())
    }

    async fn finish(mut self, server: &Server, name: &str) -> std::result::Result<Outcome, End> {
        self.submit(server, name, true).await?;
        drop(self.base);
        Ok(self.under_way.pop_back().ok_or(End::InDoubt)?.await?)
    }
}

impl Session {
    pub(super) async fn commit(&mut self, commit: Commit) -> Result<()> {
        let outcome = self.propose(commit).await;
        self.unlock();
        let view = match outcome? {
            Ok(Outcome::Committed(database)) => Some(self.pin(database)?),
            // This was the only copy of the transaction.
            Ok(refusal @ (Outcome::Stale | Outcome::TooLarge | Outcome::TooMany)) if !commit.is_repeat => {
                return Err(self.refuse(&refusal, Refusal::Full));
            }
            Err(End::DiskFull(cause)) if !commit.is_repeat => return Err(Stop::Refuse(Refusal::Full, cause)),
            outcome => self.find_out(commit, outcome.ok()).await?,
        };
        self.send(view.map_or(Reply::InDoubt {}, |view| Reply::View { view })).await
    }

    pub(super) async fn confirm(&mut self, version: Version) -> Result<()> {
        let newest = self.server.read(|catalog| catalog.database(&self.name).view()).await;
        self.unlock();
        match newest? {
            view if view.version == version => self.send(Reply::View { view }).await,
            _ => Err(failed(STALE)),
        }
    }

    /// Waits for the lock if the transaction has lost it, since the parts of two at once would push each other out.
    /// Returns the newest version of the database, which may not be the base any more.
    async fn regain_lock(&self, base: Version) -> std::result::Result<Database, End> {
        if !self.server.turns.lock().is_writing(&self.name, self.id) {
            self.join(Duration::ZERO);
            let is_decided =
                |catalog: &_| matches!(self.take_turn(catalog, base), None | Some(Turn::Come)).then_some(());
            until(&self.server, Some(LOCK_TIMEOUT), is_decided).await?.ok_or(End::InDoubt)?;
        }
        Ok(self.server.look(|catalog| catalog.database(&self.name)).await?)
    }

    /// Takes all of the transaction's blocks, whatever becomes of them. Returns what its last command has done.
    async fn propose(&mut self, commit: Commit) -> Result<std::result::Result<Outcome, End>> {
        let (server, name) = (self.server.clone(), self.name.clone());
        let mut proposal = match self.regain_lock(commit.base).await {
            _ if commit.size > MAX_BYTES => Err(End::Refused(Outcome::TooLarge)),
            Ok(base) if base.version == commit.base => {
                Ok(Proposal { commit, base, patches: Vec::new(), parts: 0, under_way: VecDeque::new() })
            }
            Ok(_) => Err(End::Refused(Outcome::Stale)),
            Err(end) => Err(end),
        };
        let (mut missing, mut lowest) = (commit.blocks as usize, 0);
        while missing > 0 {
            let frame = self.receive().await?;
            let Some(Request::Blocks { blocks }) = Request::decode(&frame) else {
                return Err(Stop::Disconnect);
            };
            let (records, []) = blocks.as_chunks::<{ 4 + BLOCK_BYTES }>() else {
                return Err(Stop::Disconnect);
            };
            missing = missing.checked_sub(records.len()).ok_or(Stop::Disconnect)?;
            for [a, b, c, d, block @ ..] in records {
                let number = u32::from_le_bytes([*a, *b, *c, *d]);
                let Ok(open) = &mut proposal else { break };
                if !(lowest..blocks_in(commit.size)).contains(&number) {
                    return Err(Stop::Disconnect);
                }
                lowest = number + 1;
                if let Err(end) = open.add(&server, &name, number, block).await {
                    proposal = Err(end);
                }
            }
        }
        Ok(match async { proposal?.finish(&server, &name).await }.await {
            Err(End::Refused(outcome)) => Ok(outcome),
            other => other,
        })
    }

    /// Looks the transaction up in a state that has all that has committed. Returns `None` if it may still commit.
    async fn find_out(&mut self, commit: Commit, outcome: Option<Outcome>) -> Result<Option<View>> {
        let (name, ticket) = (&self.name, commit.ticket);
        let found = self.server.replica.read(|store| {
            // Positions of another epoch say nothing.
            let after = if store.cursor().epoch == ticket.epoch { ticket.position } else { 0 };
            let fate = store.catalog.fate_of(name, ticket.id, commit.base, after);
            store.check().map(|()| (fate, store.catalog.database(name)))
        });
        let Ok(Ok((fate, newest))) = found.await else { return Ok(None) };
        match (fate, outcome) {
            (Fate::Committed(version), _) => {
                Ok(Some(View { version, size: commit.size, ..self.pin(newest)? }))
            }
            (Fate::Stale, _) => Err(self.refuse(&Outcome::Stale, Refusal::Failed)),
            (Fate::Forgotten, _) => Err(Stop::Refuse(
                Refusal::Forgotten,
                "the transaction may or may not have committed, and too many have followed to find out"
                    .into(),
            )),
            // An earlier copy could still get in, if room is made.
            (Fate::Open, Some(limit @ (Outcome::TooLarge | Outcome::TooMany))) => {
                Err(self.refuse(&limit, Refusal::Forgotten))
            }
            (Fate::Open, _) => Ok(None),
        }
    }

    /// `if_full` is the kind of refusal for a limit.
    fn refuse(&self, outcome: &Outcome, if_full: Refusal) -> Stop {
        let mut cause = match outcome {
            Outcome::TooLarge => {
                format!("replicated databases may hold at most {} GiB in all", MAX_BYTES >> 30)
            }
            Outcome::TooMany => {
                format!("a group may have at most {MAX_DATABASES} databases, counting removed ones")
            }
            _ => return failed(STALE),
        };
        self.report(&format!("{}: {cause}", self.name));
        if if_full == Refusal::Forgotten {
            cause += "; the transaction was sent twice, and its first copy may yet commit";
        }
        Stop::Refuse(if_full, cause)
    }
}
