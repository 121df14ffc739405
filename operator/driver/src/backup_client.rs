//! The client of a group's backups, restores and recoveries, for the command line and the operator.
//!
//! A recovery is a backup of what the survivors hold, restored. Neither changes the group by itself: they end
//! in a prepared restore, held by a [`RestoreHandle`], which the planner takes only if the group's spec
//! names it.

use std::{collections::BTreeMap, io, sync::Arc, time::Duration};

use bytes::Bytes;
use frappe_api::{
    admin::State,
    backup::{Backlog, SurveyRequest, SurveyResponse, backup_client::BackupClient},
};
use frappe_backup::Refusal;
use frappe_core::{Bootstrap, Holding, Slot};
use frappe_planner::{Policy, SpreadOverZones};
use frappe_status::{MemberStatus, Role, Status};
use futures::{Stream, future::join_all};
use prost::Message;
use tokio::time::timeout;
use tonic::transport::Channel;

use crate::{Account, Download, RestoreHandle, Until};

/// How long a member gets to say what it holds, which takes reading the end of its log.
const SURVEY_TIMEOUT: Duration = Duration::from_secs(6);
/// How often a backup is begun, if it breaks off where no other member can continue it.
const ATTEMPTS: usize = 3;
/// How long a backup may stand still, in either direction.
pub(crate) const STALL_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Debug, thiserror::Error)]
pub enum BackupError {
    #[error("{member}: {why}")]
    Member { member: String, why: String },
    /// The bytes are not a whole backup, or cannot be restored as asked.
    #[error(transparent)]
    Content(#[from] frappe_store::Error),
    /// The backup is whole, but does not reach the point that the restore is to stop at.
    #[error("{0}")]
    EndsEarly(String),
    #[error("cannot read the backup: {0}")]
    Source(#[from] io::Error),
    #[error("{0}")]
    Group(String),
}

impl From<Refusal> for BackupError {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Content(error) => Self::Content(error),
            Refusal::EndsEarly(why) => Self::EndsEarly(why),
        }
    }
}

/// Bounds a call to a member, and puts its name on the failure.
pub(crate) async fn call<T>(
    member: &str,
    limit: Duration,
    call: impl Future<Output = Result<T, tonic::Status>>,
) -> Result<T, BackupError> {
    let why = match timeout(limit, call).await {
        Ok(Ok(value)) => return Ok(value),
        Ok(Err(status)) => status.message().to_owned(),
        Err(_) => "no answer in time".to_owned(),
    };
    Err(BackupError::Member { member: member.into(), why })
}

/// Calls the `Backup` services of the members that one status listed.
#[derive(Clone)]
pub struct GroupBackupClient {
    /// The members that could be reached. The best one to read from comes first.
    pub(crate) members: Vec<(MemberStatus, BackupClient<Channel>)>,
    pub(crate) epoch: u64,
    pub(crate) unborn: bool,
    /// How the present epoch began. Only the driver knows it.
    pub(crate) bootstrap: Option<Bootstrap>,
    /// The members that a new epoch may leave behind, if they are still silent.
    pub given_up: Vec<String>,
    /// Chooses the first voters and the first leader of a new epoch.
    pub policy: Arc<dyn Policy>,
    /// The group's first epoch, or 0. A new epoch goes by it if no member that is asked can tell.
    pub lineage: u64,
    broken_off: usize,
}

/// A member that has answered a survey.
#[derive(Clone)]
pub struct Survivor {
    pub status: MemberStatus,
    pub survey: SurveyResponse,
    pub holding: Option<Holding>,
    pub(crate) client: BackupClient<Channel>,
}

impl Survivor {
    /// Whether it could vote in a new epoch.
    pub fn is_usable(&self) -> bool {
        matches!(self.survey.state(), State::Blank | State::Active | State::Fenced) && !self.status.broken
    }

    /// Whether its volume is damaged, or could not be read for the survey.
    pub fn is_harmed(&self) -> bool {
        let state = self.survey.state();
        state == State::Damaged || (state != State::Blank && self.survey.lineage == 0)
    }

    /// Whether it holds committed entries in a backlog that go beyond the end of this history.
    pub fn has_backlog_beyond(&self, kept: &Account) -> bool {
        let beyond = |backlog: &Backlog| backlog.epoch == kept.epoch && Slot(backlog.through) > kept.end_slot;
        self.survey.backlog.as_ref().is_some_and(beyond)
    }

    /// The survivor with the best history, of those whose logs can be read to the end.
    pub fn best(survivors: &[Self], speculative: bool) -> Option<(&Self, &Holding)> {
        let (holders, holdings): (Vec<_>, Vec<_>) =
            survivors.iter().filter_map(|survivor| Some((survivor, survivor.holding.as_ref()?))).unzip();
        Holding::best(&holdings, speculative).map(|index| (holders[index], holdings[index]))
    }
}

impl GroupBackupClient {
    /// `channels` lead to the members' `Backup` services, by name.
    pub fn new(status: &Status, mut channels: BTreeMap<String, Channel>) -> Self {
        let reached =
            |member: &MemberStatus| Some((member.clone(), BackupClient::new(channels.remove(&member.name)?)));
        let mut members: Vec<_> = status.members.iter().filter_map(reached).collect();
        members.sort_by_key(|(member, _)| {
            (
                !crate::has_joined(member),
                member.role == Role::Leader,
                member.leaving,
                member.role == Role::Voter,
            )
        });
        Self {
            members,
            epoch: status.epoch,
            unborn: false,
            bootstrap: None,
            given_up: Vec::new(),
            policy: Arc::new(SpreadOverZones),
            lineage: 0,
            broken_off: 0,
        }
    }

    /// There is no bootstrap record, and all the wanted members answer that they are blank.
    pub fn is_unborn(&self) -> bool {
        self.unborn
    }

    /// The epoch with which the group first started, before any restore in place or recovery.
    pub fn first_epoch(&self) -> Option<u64> {
        self.bootstrap.as_ref().map(Bootstrap::first_epoch)
    }

    /// The present epoch began with no commands: it came from neither a restore nor a recovery.
    pub fn began_empty(&self) -> bool {
        self.bootstrap.as_ref().is_some_and(|bootstrap| !bootstrap.inherits())
    }

    /// Leaves out every member but these, unless none is named.
    pub fn keep_only(&mut self, names: &[String]) {
        self.members.retain(|(member, _)| names.is_empty() || names.contains(&member.name));
    }

    /// Whether to begin a backup again that has ended with an error. If so, its first source comes last.
    pub fn begins_again(&mut self, download: &Download) -> bool {
        let Some(source) = download.broken_off_by() else { return false };
        self.members.sort_by_key(|(member, _)| member.name == source);
        self.broken_off += 1;
        self.broken_off < ATTEMPTS
    }

    /// Begins a backup that holds every command that was committed before this call.
    pub async fn backup(&self) -> Result<Download, BackupError> {
        let members = self.members.iter().map(|(member, client)| (member.name.clone(), client.clone()));
        Download::of_committed(members.collect()).await
    }

    /// Asks every member what it holds. Those that do not answer are left out.
    pub async fn survey(&self) -> Vec<Survivor> {
        let ask = async |(status, client): &(MemberStatus, BackupClient<Channel>)| {
            let mut client = client.clone();
            let survey = call(&status.name, SURVEY_TIMEOUT, client.survey(SurveyRequest {})).await;
            let survey = survey.inspect_err(|error| tracing::debug!("{error}")).ok()?.into_inner();
            let holding = Holding::decode(survey.holding.clone()).ok().filter(|holding| holding.epoch != 0);
            Some(Survivor { status: status.clone(), survey, holding, client })
        };
        let asked: Vec<_> = self.members.iter().map(ask).collect();
        join_all(asked).await.into_iter().flatten().collect()
    }

    /// Puts a backup on the members, as the history of a new epoch.
    pub async fn prepare_restore(
        &self,
        content: impl Stream<Item = io::Result<Bytes>>,
        until: Until,
    ) -> Result<RestoreHandle, BackupError> {
        RestoreHandle::prepare(self, content, until, false).await
    }

    /// Puts a survivor's history on the members. Its epoch can begin only while there is no quorum.
    pub async fn prepare_recovery(
        &self,
        content: impl Stream<Item = io::Result<Bytes>>,
    ) -> Result<RestoreHandle, BackupError> {
        RestoreHandle::prepare(self, content, Until::default(), true).await
    }
}
