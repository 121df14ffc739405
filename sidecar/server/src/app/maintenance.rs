//! This file serves `frappe.maintenance.v1.Maintenance`: skips, repairs, and snapshots that are asked for.

use std::{sync::Arc, time::Duration};

use frappe_api::{
    maintenance::{amend_request::Amendment, maintenance_server::Maintenance, *},
    v1::{Failure, Outcome, Reason},
};
use frappe_core::Position;
use frappe_member::{AmendError, WishProgress};
use tokio::time::{Instant, sleep};
use tonic::{Request, Response, Status};

use super::propose;
use crate::{cursors::describe_snapshot, sidecar::Sidecar};

const POLL: Duration = Duration::from_millis(50);
/// A durable app says within a second or two that it needs the older log no more.
const CLIP_PATIENCE: Duration = Duration::from_secs(15);

pub struct Service(pub Arc<Sidecar>);

fn refusal(error: AmendError) -> Failure {
    let reason = match error {
        AmendError::LevelTooLow | AmendError::OldApp(_) => Reason::LevelTooLow,
        AmendError::PastTheEnd(_) => Reason::BadCursor,
        AmendError::Migration | AmendError::TooManySkips => Reason::InvalidRequest,
        AmendError::AlreadySkipped => {
            return Failure::new(Reason::CursorForgotten, Outcome::Committed, error.to_string());
        }
        AmendError::InTheSnapshot => Reason::NoSnapshot,
        AmendError::Busy => Reason::Unavailable,
        AmendError::Unwritable(why) => return propose::refusal(why),
    };
    Failure::refused(reason, error.to_string())
}

#[tonic::async_trait]
impl Maintenance for Service {
    async fn amend(&self, request: Request<AmendRequest>) -> Result<Response<AmendResponse>, Status> {
        let AmendRequest { epoch, amendment } = request.into_inner();
        let amendment =
            amendment.ok_or(Failure::refused(Reason::InvalidRequest, "name a skip or a repair"))?;
        let active = self.0.active().await?;
        if epoch != active.epoch {
            let message = format!("this member is in epoch {}, and not in {epoch}", active.epoch);
            return Err(Failure::refused(Reason::BadCursor, message).into());
        }
        // The member judges by its own trunk, which must hold all that the caller has seen.
        active.barrier().await?;
        let answer = propose::await_answer(&active, 0, |member, caller| match amendment {
            Amendment::Skip(position) => member.skip(Position(position), caller).map_err(refusal),
            Amendment::Repair(_) => member.repair_others(caller).map_err(refusal),
        });
        let declined = Failure::refused(Reason::Unavailable, "another skip came first: try again");
        let cursor = answer.await?.cursor.ok_or(declined)?;
        tracing::warn!(?amendment, at = cursor.position, "amended the history");
        Ok(Response::new(AmendResponse { cursor: Some(cursor) }))
    }

    async fn save_and_clip(
        &self,
        _: Request<SaveAndClipRequest>,
    ) -> Result<Response<SaveAndClipResponse>, Status> {
        let active = self.0.active().await?;
        active.barrier().await?;
        let wish = active.input(|member| member.wish_for_snapshot());
        let mut saved_at = None;
        let is_clipped = loop {
            let progress = active.member().progress_of(wish);
            match progress {
                WishProgress::Clipped => break true,
                WishProgress::Saved
                    if saved_at.get_or_insert_with(Instant::now).elapsed() >= CLIP_PATIENCE =>
                {
                    break false;
                }
                _ => {}
            }
            let slept = active.stopped.run_until_cancelled(sleep(POLL)).await;
            slept.ok_or_else(|| active.why_stopped(Outcome::Unknown))?;
        };
        let snapshot = active.member().newest_snapshot().map(|info| describe_snapshot(active.epoch, info));
        Ok(Response::new(SaveAndClipResponse { snapshot, is_clipped }))
    }
}
