//! The messages. One connection serves one database, and has one request under way at a time.
//!
//! The server *pins* one version of the database for each connection, and keeps that version's blocks until the
//! connection gets another. So the end of a read transaction needs no message.

use alloc::vec::Vec;

use crate::encoding::{Field, HEADER_BYTES, frames, record};

/// Names the contents of a database by the transaction that made them. The default is that of a database that has
/// never been written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Version {
    /// Where the transaction is in the log.
    pub position: u64,
    /// The transaction's random number, which tells it from one at the same position in another epoch.
    pub id: u64,
}

/// The version that is pinned for a connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct View {
    pub version: Version,
    pub size: u64,
    /// While this stays the same, each version descends from the one before by SQL. An import or a restore changes
    /// it, and then equal counters in the database's header no longer mean equal contents.
    pub lineage: u64,
}

/// What a write transaction is given with the lock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ticket {
    pub id: u64,
    /// Where the log was. The transaction can have committed only later.
    pub epoch: u64,
    pub position: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Commit {
    pub ticket: Ticket,
    /// The commit is refused unless the database still has this version.
    pub base: Version,
    pub size: u64,
    /// How many blocks follow, in ascending order.
    pub blocks: u32,
    /// It is an import or a removal, and so begins a new lineage.
    pub replaces: bool,
    /// It has been sent before, and may have committed.
    pub is_repeat: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request<'a> {
    /// Chooses the database. The answer is a view, with a read-only descriptor of the server's file of blocks.
    Open { protocol: u32, must_exist: bool, is_app: bool, name: &'a str },
    /// Begins a transaction, and is answered with a view. With `wait_micros` it first waits at most that long for
    /// this connection's turn at the write lock. After a local one, the server sends [`Reply::Changed`].
    Begin { is_local: bool, wait_micros: u32 },
    /// Asks for one chunk of the page table, as the bytes of its places.
    Places { version: Version, chunk: u32 },
    /// Asks for blocks, for a client that cannot read the server's file, or has found a wrong checksum there.
    Read { version: Version, first: u32, count: u32 },
    /// Asks for the write lock. The answer is `Busy` also if this version is no longer the newest.
    Lock { version: Version },
    /// Gives the write lock back. It has no answer.
    Unlock {},
    /// Says that the holder of the write lock is at work. It has no answer.
    Alive {},
    /// Is followed by its blocks, and gives the write lock back. It is answered with the view that it has made.
    Commit { commit: Commit },
    /// Ends a write transaction that has changed nothing, and gives the write lock back. That it had nothing to change
    /// is true only if this version is still the newest, which a majority must confirm. It is answered with a view.
    Confirm { version: Version },
    /// Each block is preceded by its number.
    Blocks { blocks: &'a [u8] },
    /// Gives a cause for the group's status. It has no answer, and needs no `Open`.
    Report { cause: &'a str },
    /// Asks for a line for each database, with its size, a tab and its name. It needs no `Open`.
    List {},
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reply<'a> {
    View {
        view: View,
    },
    Bytes {
        bytes: &'a [u8],
    },
    Locked {
        ticket: Ticket,
    },
    Busy {},
    /// The commit may or may not have happened. Sending it again is safe, and finds out.
    InDoubt {},
    Refused {
        refusal: Refusal,
        cause: &'a str,
    },
    /// The pinned version is no longer the newest. This answers no request, and may come at any time.
    Changed {},
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// Nothing was changed.
    Failed,
    /// The database does not exist.
    Missing,
    /// The commit would pass a limit, and nothing was changed.
    Full,
    /// Nobody knows any more whether the commit has happened.
    Forgotten,
}

impl Field<'_> for Refusal {
    fn put(&self, output: &mut Vec<u8>) {
        output.push(*self as u8);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        [Self::Failed, Self::Missing, Self::Full, Self::Forgotten].get(usize::from(u8::take(input)?)).copied()
    }
}

record!(Version { position, id });
record!(View { version, size, lineage });
record!(Ticket { id, epoch, position });
record!(Commit { ticket, base, size, blocks, replaces, is_repeat });

frames!(Request {
    1 => Open { protocol, must_exist, is_app, name },
    2 => Begin { is_local, wait_micros },
    3 => Places { version, chunk },
    4 => Read { version, first, count },
    5 => Lock { version },
    6 => Unlock {},
    7 => Alive {},
    8 => Commit { commit },
    9 => Blocks { blocks },
    10 => Report { cause },
    11 => List {},
    12 => Confirm { version },
});

frames!(Reply {
    1 => View { view },
    2 => Bytes { bytes },
    3 => Locked { ticket },
    4 => Busy {},
    5 => InDoubt {},
    6 => Refused { refusal, cause },
    7 => Changed {},
});

#[cfg(test)]
mod tests {
    use super::*;
    use crate::frame_length;

    #[test]
    fn a_frame_gives_its_message_back_and_no_part_of_it_does() {
        let base = Version { position: 7, id: u64::MAX };
        let commit = Commit {
            ticket: Ticket { id: 1, epoch: 4, position: 5 },
            base,
            size: 2,
            blocks: 3,
            replaces: false,
            is_repeat: true,
        };
        let mut frame = Vec::new();
        Request::Commit { commit }.encode(&mut frame);
        let (header, body) = frame.split_first_chunk().unwrap();
        assert_eq!(frame_length(*header), Some(body.len()));
        assert_eq!(Request::decode(body), Some(Request::Commit { commit }));
        assert!((0..body.len()).all(|end| Request::decode(&body[..end]).is_none()));
        assert_eq!(Request::decode(&[body, &[0]].concat()), None);
    }

    #[test]
    fn each_refusal_keeps_its_kind_and_its_cause() {
        for refusal in [Refusal::Failed, Refusal::Missing, Refusal::Full, Refusal::Forgotten] {
            let (reply, mut frame) = (Reply::Refused { refusal, cause: "née" }, Vec::new());
            reply.encode(&mut frame);
            assert_eq!(Reply::decode(&frame[HEADER_BYTES..]), Some(reply));
        }
    }
}
