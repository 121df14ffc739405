//! Puts what a URL holds on a group's members, as the history of a new epoch. Both `spec.restoreFrom` and a
//! `Restore` go through here. The members fetch it if they can, and otherwise the operator relays it.

use std::io;

use anyhow::{Context, Result, anyhow};
use frappe_api::{
    admin::Window,
    backup::{Location, Selection},
};
use frappe_backup::{Bucket, Url, explain, select};
use frappe_driver::{BackupError, Event, GroupBackupClient, Reach, RestoreHandle, Until};
use futures::TryStreamExt;
use k8s_openapi::api::core::v1::Secret;
use kube::Api;

use super::access::{location, may_send_credentials, mover};
use crate::resource::{Access, GroupSpec, RestoredThrough};

pub struct Prepared {
    pub handle: RestoreHandle,
    /// The backup, or the timeline of an archive, that was chosen.
    pub url: String,
    /// The backups that were not, although their names are later.
    passed_over: Vec<String>,
}

impl Prepared {
    pub fn through(&self) -> RestoredThrough {
        RestoredThrough { position: self.handle.reach.position, time: self.handle.reach.time }
    }

    /// How it falls short of what was asked for. `asker` names the part of the spec that did.
    pub fn warnings(&self, asker: &str) -> Vec<Event> {
        let Reach { time, is_short, .. } = self.handle.reach;
        let mut events = Vec::new();
        if is_short {
            let message = format!("the backup ends at {time}, before the point that {asker} asks for");
            events.push(Event { kind: "RestoreEndedEarlier", message, failed: true });
        }
        if !self.passed_over.is_empty() {
            let names = self.passed_over.join(", ");
            let message = format!("passed over what is dated in the future but is not newer: {names}");
            events.push(Event { kind: "BackupMisdated", message, failed: true });
        }
        events
    }
}

pub fn describe(url: &str, RestoredThrough { position, time }: &RestoredThrough) -> String {
    format!("restored {url} through position {position}, as of {time}")
}

pub struct Failure {
    pub error: anyhow::Error,
    /// It is the bucket's answer, and not a mishap of a member or of the transfer.
    pub is_refusal: bool,
}

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        Self { error, is_refusal: false }
    }
}

impl Failure {
    fn refusal(error: anyhow::Error) -> Self {
        match select::ends_early(&error) {
            true => Self::ends_early(&explain(&error)),
            false => Self { error, is_refusal: true },
        }
    }

    fn ends_early(why: &str) -> Self {
        Self { error: anyhow!("{why}; to take what there is, set acceptEarlierEnd: true"), is_refusal: true }
    }

    fn of_transfer(error: BackupError, url: &str) -> Self {
        let failure = match error {
            BackupError::EndsEarly(why) => Self::ends_early(&why),
            BackupError::Content(error) => Self::refusal(error.into()),
            error => anyhow::Error::from(error).into(),
        };
        Self { error: failure.error.context(format!("cannot restore {url}")), ..failure }
    }
}

/// A URL to restore from, and the members to restore it to.
pub struct Source {
    url: String,
    access: Access,
    secrets: Api<Secret>,
    may_send_credentials: bool,
    members: GroupBackupClient,
}

impl Source {
    pub fn new(
        url: &str,
        access: &Access,
        secrets: Api<Secret>,
        group: &GroupSpec,
        members: GroupBackupClient,
    ) -> Self {
        let may_send_credentials = may_send_credentials(group);
        Self { url: url.into(), access: access.clone(), secrets, may_send_credentials, members }
    }

    /// `progress` is told how many bytes have been fetched, and about how many there are.
    pub async fn prepare(
        self,
        until: Until,
        progress: impl Fn(u64, u64) + Send + Sync,
    ) -> Result<Prepared, Failure> {
        let location = location(&self.url, &self.access, &self.secrets).await?;
        let (selection, relay) = self.select(&location, until).await?;
        let Selection { url, bytes, passed_over, .. } = selection.clone();
        let prepared = match relay {
            None => {
                let progress = |fetched| progress(fetched, bytes);
                self.members.prepare_restore_from(&location, &selection, until, progress).await
            }
            Some(bucket) => {
                let content = select::read(&bucket, &selection, until).await;
                let content = content.with_context(|| format!("cannot restore {url}"))?;
                let mut fetched = 0;
                let content =
                    content.map_err(|error| io::Error::other(explain(&error))).inspect_ok(|piece| {
                        fetched += piece.len() as u64;
                        progress(fetched, bytes);
                    });
                self.members.prepare_restore(content, until).await
            }
        };
        Ok(Prepared {
            handle: prepared.map_err(|error| Failure::of_transfer(error, &url))?,
            url,
            passed_over,
        })
    }

    /// With it comes the bucket to relay it from, unless the members are to fetch it.
    async fn select(
        &self,
        location: &Location,
        until: Until,
    ) -> Result<(Selection, Option<Bucket>), Failure> {
        let select_here = async |(bucket, url): (Bucket, Url)| {
            let selection = select::select(&bucket, &url, until).await.map_err(Failure::refusal)?;
            Ok::<_, Failure>((selection, Some(bucket)))
        };
        if let Some(relay) = mover(location, &self.members, self.may_send_credentials).await? {
            return select_here(relay).await;
        }
        let theirs = match self.members.select(location, until).await {
            Ok(selection) => return Ok((selection, None)),
            Err(BackupError::EndsEarly(why)) => return Err(Failure::ends_early(&why)),
            Err(error) => {
                Failure { is_refusal: !matches!(error, BackupError::Member { .. }), error: error.into() }
            }
        };
        // A NetworkPolicy that the operator knows nothing of may keep the members from the bucket.
        let Ok(Some(relay)) = mover(location, &self.members, false).await else { return Err(theirs) };
        let ours = match select_here(relay).await {
            Ok(found) => {
                tracing::warn!("the operator relays the restore, for a member: {}", explain(&theirs.error));
                return Ok(found);
            }
            Err(failure) => explain(&failure.error),
        };
        Err(match explain(&theirs.error) {
            same if same == ours => theirs,
            other => Failure { error: anyhow!("{ours}; a member says: {other}"), ..theirs },
        })
    }

    /// The windows of the archive in the folder.
    pub async fn windows(self) -> Result<Vec<Window>> {
        let location = location(&self.url, &self.access, &self.secrets).await?;
        let listing = match mover(&location, &self.members, self.may_send_credentials).await? {
            Some((bucket, url)) => select::list(&bucket, &url.path).await?,
            None => self.members.list(&location).await?,
        };
        Ok(listing.windows)
    }
}
