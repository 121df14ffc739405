//! An attachment's messages in the API's words, and the checks of their sizes.

use frappe_api::{
    MAX_COMMAND_BYTES, MAX_TAG_BYTES,
    v1::{self, AttachRequest, AttachResponse, Failure, Outcome, Reason, step::Step},
};
use frappe_core::{Micros, Position};
use frappe_member::attach::{
    Cause, Claim, CommandFailure, Ending, Follow, Greeting, Instruction, Progress, Proposal, Request,
};

use crate::{
    app::propose::{idle_seconds, refusal},
    bad_input::check_length,
    cursors::{from_api, to_api},
};

const DEFAULT_TIMEOUT_MILLIS: u32 = 30_000;
const MAX_STORAGE_BYTES: usize = 4096;

pub fn greeting(hello: v1::Hello) -> Result<Greeting, Failure> {
    check_length("storage's name", hello.storage.as_bytes(), MAX_STORAGE_BYTES)?;
    let timeout_millis =
        if hello.timeout_millis == 0 { DEFAULT_TIMEOUT_MILLIS } else { hello.timeout_millis };
    Ok(Greeting {
        client: hello.client.into(),
        memo: hello.memo.into(),
        sent_through: hello.sent_through,
        speculative: hello.speculative,
        version: hello.version,
        oldest_version: hello.oldest_version,
        migrations: hello.migrations,
        hash_every: hello.hash_every,
        storage: hello.storage,
        timeout: Micros::from(timeout_millis) * 1000,
        session_idle_seconds: idle_seconds(hello.session_idle_seconds)?,
    })
}

pub fn request(message: AttachRequest) -> Result<Request, Failure> {
    let AttachRequest {
        hello,
        follow,
        progress,
        proposals,
        read,
        claims,
        releases,
        clock_millis,
        detach,
        crash,
    } = message;
    if hello.is_some() {
        return Err(Failure::refused(Reason::InvalidRequest, "only the first message may hold hello"));
    }
    proposals
        .iter()
        .try_for_each(|proposal| check_length("command", &proposal.command, MAX_COMMAND_BYTES))?;
    progress
        .iter()
        .try_for_each(|progress| check_length("state hash", &progress.state_hash, MAX_TAG_BYTES))?;
    let cursor = |cursor: Option<v1::Cursor>| cursor.map(from_api).unwrap_or_default();
    let proposal = |v1::Proposal { number, command, speculative }| Proposal { number, command, speculative };
    let claim = |v1::Claim { id, name, duration_millis }| Claim { id, name, duration_millis };
    Ok(Request {
        follow: follow
            .map(|follow| Follow { applied: cursor(follow.applied), committed: cursor(follow.committed) }),
        progress: progress.map(|progress| Progress {
            report: progress.report,
            committed: cursor(progress.committed),
            durable: progress.durable.map(from_api),
            state_hash: progress.state_hash.to_vec(),
            deadline: (progress.deadline_micros != 0).then_some(progress.deadline_micros),
            warning: progress.warning,
        }),
        proposals: proposals.into_iter().map(proposal).collect(),
        read,
        claims: claims.into_iter().map(claim).collect(),
        releases,
        clock_millis,
        detach,
        crash: crash.map(|crash| (Position(crash.position), crash.message)),
    })
}

pub fn response(epoch: u64, instructions: Vec<Instruction>) -> AttachResponse {
    let step = |instruction| v1::Step { step: Some(describe(epoch, instruction)) };
    AttachResponse { steps: instructions.into_iter().map(step).collect() }
}

fn describe(epoch: u64, instruction: Instruction) -> Step {
    let at = |cursor| Some(to_api(epoch, cursor));
    match instruction {
        Instruction::Apply { first, time, version, commands, numbers, speculative } => {
            Step::Apply(v1::Apply {
                cursor: at(first),
                timestamp_micros: time,
                version,
                commands,
                numbers,
                speculative,
            })
        }
        Instruction::Tick { cursor, time, version, speculative } => {
            Step::Tick(v1::Tick { cursor: at(cursor), timestamp_micros: time, version, speculative })
        }
        Instruction::Migrate { cursor, time, previous, version } => {
            Step::Migrate(v1::Migrate { cursor: at(cursor), timestamp_micros: time, previous, version })
        }
        Instruction::Blank { cursor, time } => {
            Step::Blank(v1::Blank { cursor: at(cursor), timestamp_micros: time })
        }
        Instruction::Done { through } => Step::Done(v1::Done { through }),
        Instruction::Failed { number, failure } => {
            Step::Failed(v1::Failed { number, failure: Some(describe_failure(failure)) })
        }
        Instruction::ReadReady { through } => Step::ReadReady(v1::ReadReady { through }),
        Instruction::Ready => Step::Ready(v1::Ready {}),
        Instruction::Report { id, with_hash } => Step::Report(v1::Report { id, with_hash }),
        Instruction::Remember { memo } => Step::Remember(v1::Remember { memo: memo.into() }),
        Instruction::Flush => Step::Flush(v1::Flush {}),
        Instruction::Save => Step::Save(v1::Save {}),
        Instruction::Restore => Step::Restore(v1::Restore {}),
        Instruction::Granted { claim, until_millis, token } => Step::Granted(v1::Granted {
            claim,
            until_millis,
            token: Some(v1::Token { epoch, number: token }),
        }),
        Instruction::Checkpoint => Step::Checkpoint(v1::Checkpoint {}),
        Instruction::Commit(cursor) => Step::Commit(v1::Commit { cursor: at(cursor) }),
        Instruction::Rollback => Step::Rollback(v1::Rollback {}),
    }
}

fn describe_failure(CommandFailure { cause, is_in_doubt }: CommandFailure) -> Failure {
    let reason = match cause {
        Cause::Unwritable(why) => refusal(why).reason(),
        Cause::TooManySessions | Cause::AppLags => Reason::Overloaded,
        Cause::SessionEnded => Reason::SessionExpired,
    };
    Failure::new(
        reason,
        if is_in_doubt { Outcome::Unknown } else { Outcome::NotCommitted },
        cause.to_string(),
    )
}

/// What the stream ends with. The commands that are pending may still commit.
pub fn describe_ending(ending: Ending) -> Option<Failure> {
    let reason = match ending {
        Ending::Detached => return None,
        Ending::Superseded | Ending::AnswersMissed => Reason::Unavailable,
        Ending::StorageInUse(_) => Reason::StorageInUse,
        Ending::WrongVersion(_) => Reason::AppVersion,
        Ending::Invalid(_) => Reason::InvalidRequest,
    };
    Some(Failure::new(reason, Outcome::Unknown, ending.to_string()))
}
