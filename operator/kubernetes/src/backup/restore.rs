//! `spec.restoreFrom`: a group that has never been born waits for a backup instead of starting empty.
//!
//! Once its members run and are all blank, the backup is offered to them as their first epoch. The
//! planner does the rest. After the birth nothing here acts, so the field may stay in the manifest.

use anyhow::{Context, Result};
use frappe_backup::{catalogue, split_url};
use frappe_driver::{Archivist, Event, Offer, Until};
use frappe_status::{Draft, Problem, ProblemKind};
use k8s_openapi::api::core::v1::Secret;
use kube::Api;

use super::{Job, access::open_bucket};
use crate::{objects::Group, resource::RestoreFrom};

/// Returns the offer, and the URL of the backup that it was made from.
async fn offer(source: RestoreFrom, secrets: Api<Secret>, archivist: Archivist) -> Result<(Offer, String)> {
    let position =
        source.until_position.map(u64::try_from).transpose().context("untilPosition is negative")?;
    let time = source.until_time.map(|time| time.0);
    let until = Until { position, time: time.map(Into::into) };
    let (bucket, mut path) = split_url(&source.url)?;
    let bucket = open_bucket(bucket, &source.access, &secrets).await?;
    if source.url.ends_with('/') || path.as_ref().is_empty() {
        let found = catalogue::list(&bucket, &path).await?;
        let chosen = catalogue::choose(&found, time);
        path =
            chosen.with_context(|| format!("there is no scheduled backup in {}", source.url))?.within(&path);
    }
    let url = bucket.url(&path);
    let offered = archivist.offer(bucket.download(&path).await?, until).await;
    Ok((offered.with_context(|| format!("cannot restore {url}"))?, url))
}

#[derive(Default)]
pub struct Restorer {
    /// What the job and the offer are for: the source, and the number of members.
    aim: Option<(RestoreFrom, i32)>,
    job: Job<(Offer, String)>,
    offered: Option<(Offer, String)>,
    failure: Option<String>,
    /// Ahead of the stored status if that could not be written.
    restored_from: Option<String>,
}

impl Restorer {
    /// The epoch to begin now, if a backup has been offered for this spec.
    pub fn epoch(&mut self, group: &Group) -> Option<u64> {
        let aim = group.spec.restore_from.clone().map(|source| (source, group.spec.replicas));
        if self.aim != aim {
            *self = Self { aim, ..Self::default() };
        }
        self.offered.as_ref().filter(|(offer, _)| offer.is_open()).map(|(offer, _)| offer.epoch)
    }

    /// Offers the backup when the time has come, and adds to `draft` how that goes. Returns the
    /// backup's URL once the group has been born from it.
    pub fn tend(
        &mut self,
        draft: &mut Draft,
        secrets: Api<Secret>,
        archivist: Option<Archivist>,
        events: &mut Vec<Event>,
    ) -> Option<String> {
        let (source, _) = self.aim.as_ref()?;
        if draft.details.epoch != 0 {
            self.job = Job::default();
            self.failure = None;
            if let Some((offer, url)) =
                self.offered.take().filter(|(offer, _)| offer.epoch == draft.details.epoch)
            {
                let message = format!("restored {url} through position {}", offer.position);
                events.push(Event { kind: "Restored", message, failed: false });
                self.restored_from = Some(url);
            }
            return self.restored_from.clone();
        }

        if let Some(result) = self.job.collect() {
            self.failure = result.as_ref().err().map(|why| format!("spec.restoreFrom: {why}"));
            self.offered = result.ok();
        } else if let Some(archivist) = archivist.filter(Archivist::is_unborn)
            && self.offered.as_ref().is_none_or(|(offer, _)| !offer.is_open())
            && self.job.may_start()
        {
            self.offered = None;
            self.job.start(offer(source.clone(), secrets, archivist));
        }
        if self.job.is_running() || self.offered.is_some() {
            draft.findings.restoring_from = Some(source.url.clone());
        }
        draft
            .findings
            .problems
            .extend(self.failure.as_ref().map(|why| Problem::new(ProblemKind::RestoreFailed, why)));
        None
    }
}
