//! What a member asks of its driver, and what it tells it.

use frappe_core::{BranchId, Cursor, Delivery, Envelope, Intake, MemberId, Micros, Ticket, WriteBatch};
use frappe_store::{Chore, Clip, Halt};

use crate::{epoch_check::CheckId, newcomers::Serve, proposals::Answers, roles::MemberView};

/// The driver handles the effects of a turn in order. `C` is its own record of a caller who waits
/// for answers to proposals.
pub enum Effect<'a, C> {
    /// Send the envelope, or drop it if the link is down or full. `bulk` picks the state-transfer link.
    Send { to: MemberId, bulk: bool, envelope: Envelope },
    /// Exchange hellos with every address at which a member may be. Pass each answer to
    /// [`crate::Member::answered_epoch_check`], and then call [`crate::Member::asked_everyone`].
    CheckEpoch(CheckId),

    /// Write the batch to the log, and call [`crate::Member::synced`] once it is durable.
    Write(WriteBatch),
    /// Read this from the store, and pass the piece to [`crate::Member::served`].
    Serve(Serve),
    /// Give this to the store, and pass the result to [`crate::Member::received`].
    Receive(Intake),
    /// Give this to the store, and pass the volume's usage to [`crate::Member::clipped`].
    Clip(Clip),
    /// Have the store run this, and pass the result to [`crate::Member::chore_done`].
    Chore(Chore),
    /// Have the store sync a scratch file, and call [`crate::Member::probed_disk`] once that has ended.
    ProbeDisk,

    /// Give these answers to the caller.
    Answer { caller: &'a mut C, answers: Answers<'a> },
    /// The caller has had all of its final answers.
    Settled { caller: C, waited: Micros },
    /// Some commands of an attached app have had their final answers. The driver need not act on this.
    AttachmentAnswered { waited: Micros },
    /// The reads with tickets below `before` may be served from state that has applied `cursor`.
    ReadsReady { before: Ticket, cursor: Cursor },
    /// Step the subscribers and attachments that wait, since some of them may have something to send.
    WakeSubscribers,

    /// The history has changed. The driver need not act on this.
    History(HistoryChange<'a>),
    /// The members or their roles have changed. The driver need not act on this.
    RolesChanged(&'a [MemberView]),
    /// A repair has begun, for this reason. The driver need not act on this.
    DamageFound(&'a str),
    /// No damage is left. The driver need not act on this.
    Repaired,

    /// The member has stopped, and every later turn has only this effect. Move the
    /// [`crate::Lifecycle`] on, and record the reason on the volume.
    Halt(Halt),
}

pub enum HistoryChange<'a> {
    /// The trunk has delivered these commands.
    Committed(&'a Delivery),
    /// The speculative view has grown, because of `branch`.
    Speculated { branch: BranchId, delivery: &'a Delivery },
    /// The speculative view is empty again.
    Invalidated,
    /// The member has installed a snapshot, and its trunk has jumped to this cursor.
    Reset(Cursor),
}
