//! Has members read and write a bucket themselves, so that the bytes pass through neither the operator nor the
//! command line.

use std::time::Duration;

use frappe_api::backup::{
    BackUpRequest, BackupOrder, BackupOutcome, ListRequest, Listing, Location, SelectRequest, Selection,
    backup_client::BackupClient,
};
use tokio::time::timeout;
use tonic::{Code, Status, transport::Channel};

use crate::{BackupError, GroupBackupClient, RestoreHandle, Until, backup_client::STALL_TIMEOUT};

/// A listing of a large archive takes a request for each thousand objects.
const LISTING_TIMEOUT: Duration = Duration::from_secs(300);
const MOST_REFUSALS: usize = 3;

async fn in_time<T>(limit: Duration, call: impl Future<Output = Result<T, Status>>) -> Result<T, Status> {
    timeout(limit, call).await.unwrap_or_else(|_| Err(Status::deadline_exceeded("no answer in time")))
}

/// A failure that is about the bucket or its contents does not name the member.
pub(crate) fn refusal(member: &str, status: &Status) -> BackupError {
    let why = status.message().to_owned();
    match status.code() {
        Code::OutOfRange => BackupError::EndsEarly(why),
        Code::FailedPrecondition => BackupError::Group(why),
        _ => BackupError::Member { member: member.into(), why },
    }
}

async fn back_up(mut client: BackupClient<Channel>, request: BackUpRequest) -> Result<BackupOutcome, Status> {
    let mut answers = in_time(STALL_TIMEOUT, client.back_up(request)).await?.into_inner();
    loop {
        let answer = in_time(STALL_TIMEOUT, answers.message()).await?;
        if let Some(outcome) = answer.ok_or_else(|| Status::unavailable("it has stopped"))?.outcome {
            return Ok(outcome);
        }
    }
}

impl GroupBackupClient {
    /// Whether every member that answers can use a bucket, as it can from release 0.4.0 on. If not, the caller
    /// must move the bytes. Some member must answer.
    pub async fn members_use_buckets(&self) -> Result<bool, BackupError> {
        let survivors = self.survey().await;
        match survivors.is_empty() {
            true => Err(BackupError::Group("no member answers".into())),
            false => Ok(survivors.iter().all(|survivor| survivor.survey.uses_buckets)),
        }
    }

    /// Tries the members in turn. One member may be unable to reach a bucket that others can, so it takes several
    /// refusals to give up.
    async fn ask_any<T, F: Future<Output = Result<T, Status>>>(
        &self,
        ask: impl Fn(BackupClient<Channel>) -> F,
    ) -> Result<T, BackupError> {
        let (mut refusals, mut first_failure) = (Vec::new(), None);
        for (member, client) in &self.members {
            match ask(client.clone()).await.map_err(|status| refusal(&member.name, &status)) {
                Err(error @ BackupError::Member { .. }) => {
                    tracing::debug!("{error}");
                    first_failure = first_failure.or(Some(error));
                }
                Err(error @ BackupError::Group(_)) => refusals.push(error),
                answer => return answer,
            }
            if refusals.len() == MOST_REFUSALS {
                break;
            }
        }
        Err(refusals
            .into_iter()
            .next()
            .or(first_failure)
            .unwrap_or(BackupError::Group("no member answers".into())))
    }

    /// What a restore to this point needs.
    pub async fn select(&self, location: &Location, until: Until) -> Result<Selection, BackupError> {
        let request = SelectRequest { location: Some(location.clone()), until: Some(until.into()) };
        let select = |mut client: BackupClient<Channel>| {
            let request = request.clone();
            async move { in_time(LISTING_TIMEOUT, client.select(request)).await }
        };
        Ok(self.ask_any(select).await?.into_inner())
    }

    pub async fn list(&self, location: &Location) -> Result<Listing, BackupError> {
        let list = |mut client: BackupClient<Channel>| {
            let request = ListRequest { location: Some(location.clone()) };
            async move { in_time(LISTING_TIMEOUT, client.list(request)).await }
        };
        Ok(self.ask_any(list).await?.into_inner())
    }

    /// Makes a scheduled backup in a folder. Only the operator may.
    pub async fn back_up_to(
        &self,
        folder: &Location,
        order: &BackupOrder,
    ) -> Result<BackupOutcome, BackupError> {
        let request = BackUpRequest { location: Some(folder.clone()), order: Some(order.clone()) };
        self.ask_any(|client| back_up(client, request.clone())).await
    }

    /// Has members fetch what [`Self::select`] has given, as the history of a new epoch. `progress` is told how many
    /// bytes the slowest of them has.
    pub async fn prepare_restore_from(
        &self,
        location: &Location,
        selection: &Selection,
        until: Until,
        progress: impl Fn(u64) + Sync,
    ) -> Result<RestoreHandle, BackupError> {
        RestoreHandle::prepare_by_fetch(self, location, selection, until, &progress).await
    }
}
