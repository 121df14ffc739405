//! The best history that the survivors can give without a quorum, for a recovery or a backup.
//!
//! While no volume is damaged, the best survivor sends its own history. Otherwise the store pieces one
//! together from the survivors' files. This file owns the choice between the two. Either way the history is
//! read through before anything is said of it, since damage shows only when it is read.

use std::{io, sync::Arc};

use frappe_api::admin::State;
use frappe_core::{Cursor, Holding};
use frappe_status::Status;
use frappe_store::{Disk, Terms};

use crate::{Account, BackupError, Download, Survivor, remote_disk::RemoteDisk};

pub struct Salvage {
    pub account: Account,
    source: Source,
}

enum Source {
    /// The survivor, and the cursor that it is read through.
    Whole(Box<Survivor>, Cursor),
    Pieced(Arc<frappe_store::Salvage>),
}

impl Salvage {
    /// Reads from the `chosen` survivors, or from all if none is named. The others only say how far they have
    /// committed.
    pub async fn plan(
        status: &Status,
        survivors: &[Survivor],
        chosen: &[String],
        speculative: bool,
    ) -> Result<Self, BackupError> {
        let holdings = survivors.iter().filter_map(|survivor| survivor.holding.as_ref());
        let terms = Terms {
            group: status.group.clone(),
            epoch: status.epoch,
            speculative,
            committed_elsewhere: holdings.map(|holding| (holding.epoch, holding.committed)).collect(),
        };
        let is_read = |survivor: &&Survivor| {
            survivor.survey.state() != State::Blank
                && (chosen.is_empty() || chosen.contains(&survivor.status.name))
        };
        let read: Vec<_> = survivors.iter().filter(is_read).cloned().collect();
        let mut salvage = Self::best_of(&read, &terms).await?;
        salvage.account.lacks_commits |=
            survivors.iter().any(|survivor| survivor.has_backlog_beyond(&salvage.account));
        // Damage has left nothing of the present epoch.
        salvage.account.lacks_commits |=
            salvage.account.epoch < status.epoch && !salvage.account.faults.is_empty();
        Ok(salvage)
    }

    async fn best_of(survivors: &[Survivor], terms: &Terms) -> Result<Self, BackupError> {
        if !survivors.iter().any(|survivor| survivor.is_harmed() || survivor.survey.is_state_void)
            && let Some((best, holding)) = Survivor::best(survivors, terms.speculative)
        {
            match Self::whole(best, holding, survivors, terms).await {
                Ok(salvage) => return Ok(salvage),
                Err(error) => tracing::debug!("{error}; piecing the history together"),
            }
        }

        let (mut volumes, mut older) = (Vec::new(), Vec::new());
        for survivor in survivors {
            match RemoteDisk::open(survivor).await? {
                Some(disk) => volumes.push((survivor.status.name.clone(), Arc::new(disk) as Arc<dyn Disk>)),
                None => older.push(survivor.clone()),
            }
        }
        let own_terms = terms.clone();
        let pieced = tokio::task::spawn_blocking(move || frappe_store::Salvage::plan(volumes, &own_terms));
        let pieced = match pieced.await.map_err(io::Error::from)? {
            Ok(pieced) => {
                Ok(Self { account: pieced.account.clone(), source: Source::Pieced(Arc::new(pieced)) })
            }
            Err(frappe_store::Error::Refused(why)) => Err(why),
            Err(error) => return Err(error.into()),
        };
        Self::or_older_release(pieced, older, terms).await
    }

    /// A member of the first release gives its whole history or nothing. That is taken if it is better than
    /// what was pieced together from the others, or if that is only the reason why nothing could be.
    async fn or_older_release(
        mut best: Result<Self, String>,
        mut older: Vec<Survivor>,
        terms: &Terms,
    ) -> Result<Self, BackupError> {
        let unread = |name: &str, why: &str| {
            format!("{name}: {why}; its sidecar must be upgraded before the rest of its volume can be read")
        };
        let unreadable = older.iter().filter(|survivor| survivor.holding.is_none() && survivor.is_harmed());
        let mut faults: Vec<_> =
            unreadable.map(|survivor| unread(&survivor.status.name, &survivor.survey.problem)).collect();
        while let Some((survivor, holding)) = Survivor::best(&older, terms.speculative)
            && best.as_ref().ok().is_none_or(|pieced| is_better(holding, &pieced.account, terms.speculative))
        {
            let name = survivor.status.name.clone();
            match Self::whole(survivor, holding, &older, terms).await {
                // It was cut back to what it has committed, and the pieces reach further.
                Ok(whole)
                    if best.as_ref().is_ok_and(|pieced| reaches_as_far(&pieced.account, &whole.account)) => {}
                Ok(mut whole) => {
                    if let Some(pieced) =
                        best.ok().filter(|pieced| pieced.account.epoch == whole.account.epoch)
                    {
                        whole.account.note_also(pieced.account);
                    }
                    best = Ok(whole);
                    break;
                }
                // A sound member's failure may pass, and it may have writes that no other has. One that has met
                // damage stops as damaged, so the next attempt gets past it.
                Err(BackupError::Member { why, .. }) if survivor.is_harmed() => {
                    faults.push(unread(&name, &why))
                }
                Err(error) => return Err(error),
            }
            older.retain(|survivor| survivor.status.name != name);
        }
        match best {
            Ok(mut salvage) => {
                salvage.account.faults.extend(faults);
                Ok(salvage)
            }
            Err(why) => Err(BackupError::Group([vec![why], faults].concat().join("; "))),
        }
    }

    /// `best` is the best of `among`, and `holding` is its own.
    async fn whole(
        best: &Survivor,
        holding: &Holding,
        among: &[Survivor],
        terms: &Terms,
    ) -> Result<Self, BackupError> {
        let known = terms.committed_elsewhere.iter().filter(|(epoch, _)| *epoch == holding.epoch);
        let known = known.map(|(_, cursor)| *cursor).max_by_key(|cursor| cursor.position).unwrap_or_default();
        // Where others have committed what it lacks, what it has only accepted may have been replaced.
        let lacks_commits = !holding.contains(known, terms.speculative);
        let unspeculative = Survivor::best(among, false).map_or(holding, |(_, holding)| holding);
        let (accepted, through) = match lacks_commits {
            true => (holding.committed, holding.committed),
            false => (unspeculative.end(false), holding.end(terms.speculative)),
        };
        let mut download = Download::of_survivor(best, through, None).await?;
        while download.next().await?.is_some() {}
        // Its snapshot may be ahead of its log.
        let summary = download.summary();
        let in_snapshot = summary.head.snapshot_position;
        let or_snapshot = |cursor: Cursor| Cursor { position: cursor.position.max(in_snapshot), ..cursor };
        let account = Account {
            epoch: holding.epoch,
            first_epoch: best.survey.lineage,
            committed: or_snapshot(holding.committed),
            accepted: or_snapshot(accepted),
            end: or_snapshot(through),
            end_slot: holding.end_slot(terms.speculative),
            time: summary.time,
            lacks_commits,
            undoes_amendment: best.survey.is_state_void,
            known_position: known.position,
            sources: vec![best.status.name.clone()],
            faults: Vec::new(),
        };
        Ok(Self { account, source: Source::Whole(Box::new(best.clone()), through) })
    }

    /// Reads the history again, as a backup whose head tells what the account does.
    pub async fn download(&self) -> Result<Download, BackupError> {
        let account = self.account.clone();
        match &self.source {
            Source::Whole(survivor, through) => {
                Download::of_survivor(survivor, *through, Some(account)).await
            }
            Source::Pieced(salvage) => Ok(Download::of_salvage(salvage.clone(), account)),
        }
    }
}

fn reaches_as_far(one: &Account, other: &Account) -> bool {
    one.epoch == other.epoch && one.end.position >= other.end.position
}

/// Whether the holding is of a later epoch, or has all that was pieced together as committed and ends later.
fn is_better(holding: &Holding, pieced: &Account, speculative: bool) -> bool {
    let goes_further = holding.end(speculative).position > pieced.end.position;
    holding.epoch > pieced.epoch
        || (holding.epoch == pieced.epoch && holding.contains(pieced.committed, speculative) && goes_further)
}
