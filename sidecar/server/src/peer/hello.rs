//! The first frame that each end of a link sends, between its wire form and the member's.

use std::time::Duration;

use frappe_api::peer::{self, Frame, frame::Content};
use frappe_core::MemberId;
use frappe_member::{Hello, Identity};
use tonic::{Status, Streaming};

use crate::active::Active;

const HELLO_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Greeting {
    pub hello: Hello,
    /// The link is for state transfer.
    pub bulk: bool,
}

pub fn own_hello(active: &Active, bulk: bool) -> Frame {
    let hello = active.member_now().hello();
    let hello = peer::Hello {
        group: hello.identity.group,
        name: hello.identity.name,
        address: hello.identity.address,
        id: hello.id.0,
        epoch: hello.epoch,
        lineage: hello.first_epoch,
        oldest_version: hello.level,
        newest_version: hello.supported_level,
        vouches: hello.confirms_epoch,
        bulk,
    };
    Frame { content: Some(Content::Hello(hello)) }
}

/// Reads the other end's first frame. The member has yet to accept it.
pub async fn read_hello(frames: &mut Streaming<Frame>) -> Result<Greeting, Status> {
    let first = tokio::time::timeout(HELLO_TIMEOUT, frames.message()).await;
    let first = first.map_err(|_| Status::deadline_exceeded("no hello came"))??;
    let Some(Content::Hello(sent)) = first.and_then(|frame| frame.content) else {
        return Err(Status::invalid_argument("a link must begin with a hello"));
    };
    let hello = Hello {
        identity: Identity { group: sent.group, name: sent.name, address: sent.address },
        id: MemberId(sent.id),
        epoch: sent.epoch,
        first_epoch: sent.lineage,
        level: sent.oldest_version,
        supported_level: sent.newest_version,
        confirms_epoch: sent.vouches,
    };
    Ok(Greeting { hello, bulk: sent.bulk })
}

/// How often the accepting end of a link sends an empty frame, to show that it is still there.
pub fn receipt_period(active: &Active) -> Duration {
    Duration::from_millis(active.process.options.election_timeout_ms)
}
