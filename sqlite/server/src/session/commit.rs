//! A connection's commit: it turns the blocks into commands as they arrive, and finds out what became of them.

use std::collections::VecDeque;

use frappe_sdk::Pending;
use frappe_sqlite_wire::{BLOCK_BYTES, Block, Commit, MAX_BYTES, Refusal, Reply, Request, View, blocks_in};

use super::{Result, Session, Stop, failed};
use crate::{
    server::Server,
    state::{
        catalog::{Database, Fate, MAX_DATABASES, Outcome},
        command::{Action, Part, Patch},
    },
};

/// A part ends once it has this much. Other databases' commits and reads wait behind the parts that are under way.
const PART_BYTES: usize = 512 << 10;
const PARTS_UNDER_WAY: usize = 8;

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
    /// A command may or may not be in the log.
    InDoubt,
}

impl From<frappe_sdk::Error> for End {
    fn from(_: frappe_sdk::Error) -> Self {
        Self::InDoubt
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
            if let Some(oldest) =
                self.under_way.drain(..usize::from(self.under_way.len() > PARTS_UNDER_WAY)).next_back()
            {
                match oldest.await? {
                    Outcome::Other => {}
                    refusal => return Err(End::Refused(refusal)),
                }
            }
        }
        Ok(())
    }

    async fn submit(&mut self, server: &Server, name: &str, is_last: bool) -> std::result::Result<(), End> {
        let Commit { id, base, size, replaces, .. } = self.commit;
        let (index, patches) = (self.parts, std::mem::take(&mut self.patches).into());
        let part = Part {
            id,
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
            Some(Outcome::Committed(database)) => Some(self.pin(database)?),
            // This was the only copy of the transaction.
            Some(refusal @ (Outcome::Stale | Outcome::TooLarge | Outcome::TooMany)) if !commit.is_repeat => {
                return Err(self.refuse(&refusal, Refusal::Full));
            }
            outcome => self.find_out(commit, outcome).await?,
        };
        if view.is_some_and(|view| view.size > 0) && (commit.base.position == 0 || commit.replaces) {
            self.server.folder.lock().add_placeholder(&self.name);
        }
        self.send(view.map_or(Reply::InDoubt {}, |view| Reply::View { view })).await
    }

    /// Takes all of the transaction's blocks, whatever becomes of them. Returns what its last command has done, if that
    /// is known.
    async fn propose(&mut self, commit: Commit) -> Result<Option<Outcome>> {
        let (server, name) = (self.server.clone(), self.name.clone());
        let mut proposal = match server.look(|catalog| catalog.database(&name)).await {
            _ if commit.size > MAX_BYTES => Err(End::Refused(Outcome::TooLarge)),
            Ok(base) if base.version == commit.base => {
                Ok(Proposal { commit, base, patches: Vec::new(), parts: 0, under_way: VecDeque::new() })
            }
            Ok(_) => Err(End::Refused(Outcome::Stale)),
            Err(error) => Err(error.into()),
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
            Ok(outcome) | Err(End::Refused(outcome)) => Some(outcome),
            Err(End::InDoubt) => None,
        })
    }

    /// Looks the transaction up in a state that has all that has committed. Returns `None` if it may still commit.
    async fn find_out(&mut self, commit: Commit, outcome: Option<Outcome>) -> Result<Option<View>> {
        let name = &self.name;
        let found = self
            .server
            .read(|catalog| (catalog.fate_of(name, commit.id, commit.base), catalog.database(name)));
        let Ok((fate, newest)) = found.await else { return Ok(None) };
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
