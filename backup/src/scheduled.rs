//! One attempt at a scheduled backup, on the bucket's side. Whoever has the backup's bytes makes it: a member, or
//! the operator for members that cannot.
//!
//! The bucket has the last word on what is due, so a backup that the status has missed is not repeated.

use anyhow::{Result, ensure};
use bytes::Bytes;
use frappe_api::backup::{BackupOrder, BackupOutcome};
use futures::Stream;
use object_store::path::Path;

use crate::{
    Bucket, Url,
    archive::TimelineId,
    catalogue::{self, Content, Entry, Name},
    explain,
    select::listed,
    time::{from_micros, to_micros},
};

pub struct Attempt {
    bucket: Bucket,
    folder: Path,
    order: BackupOrder,
    found: Vec<Entry>,
    /// The backup that meets the order and its size, once there is one.
    made: Option<(Name, u64)>,
}

/// A group that is lost, and whose manifest is applied again, starts empty. Its first backup would look like the
/// lost group's newest, to people and to the first release's restore.
fn check_not_held_back(order: &BackupOrder, found: &[Entry], folder: &str) -> Result<()> {
    ensure!(
        !(order.is_held_back_by_others && catalogue::holds_only_others(found, order.epoch)),
        "backups are held back, because this group started empty and {folder}/ holds those of an earlier one; to get \
         that data back, delete this group and its volumes and create it with spec.restoreFrom, or to keep this group, \
         set spec.backup.allowEpoch: {}",
        order.epoch
    );
    Ok(())
}

impl Attempt {
    pub async fn begin(bucket: Bucket, folder: Path, order: BackupOrder) -> Result<Self> {
        let found = catalogue::list(&bucket, &folder).await?;
        let now = from_micros(order.now);
        let last = found.iter().rfind(|entry| {
            entry.name.epoch == order.epoch && entry.name.time <= now && !entry.is_misdated(now)
        });
        let made = last.filter(|last| to_micros(last.name.time) >= order.fresh_since);
        if made.is_none() {
            check_not_held_back(&order, &found, &bucket.url(&folder))?;
        }
        Ok(Self { made: made.map(|entry| (entry.name, entry.bytes)), bucket, folder, order, found })
    }

    pub fn needs_upload(&self) -> bool {
        self.made.is_none()
    }

    /// `content` must hold all that was committed before the order's time. After a failure it may be called again.
    pub async fn upload(&mut self, content: impl Stream<Item = Result<Bytes>>) -> Result<()> {
        let time = from_micros(self.order.now / 1_000_000 * 1_000_000);
        let name = Name { time, epoch: self.order.epoch };
        let path = name.within(&self.folder);
        let sent = self.bucket.upload(&path, Some(self.history().await), content).await?;
        // Older backups are about to be deleted on the strength of this one.
        self.bucket.check_size(&path, sent).await?;
        self.made = Some((name, sent));
        Ok(())
    }

    /// The epoch with which the group's history began. A group that started from its own folder goes on with the
    /// history that it found there.
    async fn history(&self) -> u64 {
        let source = self.order.restored_from.parse::<Url>().ok();
        let source =
            source.filter(|source| self.bucket.url(&source.path) == source.to_string().trim_end_matches('/'));
        let Some(Url { path, .. }) = source else { return self.order.first_epoch };
        if let Some((timeline, _)) = TimelineId::at(&path).filter(|(_, folder)| *folder == self.folder) {
            return timeline.first_epoch();
        }
        let Some(source) =
            path.filename().and_then(Name::parse).filter(|name| name.within(&self.folder) == path)
        else {
            return self.order.first_epoch;
        };
        let entries = self.found.iter().filter(|entry| entry.name == source).copied().collect();
        // Without the answer a later restore may have to ask the user, which is no reason to fail a backup.
        let inspected =
            catalogue::inspect(&self.bucket, &self.folder, entries, Content::of).await.unwrap_or_default();
        inspected.first().map_or(source.epoch, Entry::history)
    }

    /// Deletes the backups that have expired. `position` is the last of the backup that was uploaded, if one was.
    pub async fn finish(self, position: Option<u64>) -> Result<BackupOutcome> {
        let (name, bytes) = self.made.ok_or_else(|| anyhow::anyhow!("no backup was uploaded"))?;
        let backup = Some(listed(&self.bucket, &self.folder, name, bytes));
        let mut outcome = BackupOutcome { backup, position, ..BackupOutcome::default() };
        for old in catalogue::expired(&self.found, name, self.order.keep.try_into().unwrap_or(usize::MAX)) {
            if let Err(error) = self.bucket.delete(&old.within(&self.folder)).await {
                outcome.deletion_failure = format!("cannot delete an old backup: {}", explain(&error));
                break;
            }
        }
        Ok(outcome)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Carries out an order at this second. Returns whether it uploaded, and the seconds of the backups left.
    async fn carry_out(bucket: &Bucket, second: u64, order: BackupOrder) -> Result<(bool, Vec<i64>)> {
        let folder = Path::from("kv");
        let order = BackupOrder { now: second * 1_000_000 + 7, keep: 2, ..order };
        let mut attempt = Attempt::begin(bucket.clone(), folder.clone(), order).await?;
        let uploads = attempt.needs_upload();
        if uploads {
            attempt.upload(futures::stream::iter([Ok(Bytes::from("backup"))])).await?;
        }
        attempt.finish(None).await?;
        let left = catalogue::list(bucket, &folder).await?;
        Ok((uploads, left.iter().map(|entry| entry.name.time.as_second()).collect()))
    }

    fn order(epoch: u64, fresh_since: u64) -> BackupOrder {
        BackupOrder { epoch, fresh_since: fresh_since * 1_000_000, ..BackupOrder::default() }
    }

    #[tokio::test]
    async fn a_backup_that_is_there_already_is_not_repeated_and_old_ones_go() {
        let bucket = crate::bucket::in_memory();
        assert_eq!(carry_out(&bucket, 10, order(7, 10)).await.unwrap(), (true, vec![10]));
        assert_eq!(carry_out(&bucket, 15, order(7, 10)).await.unwrap(), (false, vec![10]));
        assert_eq!(carry_out(&bucket, 20, order(7, 20)).await.unwrap(), (true, vec![10, 20]));
        assert_eq!(carry_out(&bucket, 30, order(7, 30)).await.unwrap(), (true, vec![20, 30]));
    }

    #[tokio::test]
    async fn only_the_first_backup_of_an_empty_start_beside_another_groups_backups_is_held_back() {
        let bucket = crate::bucket::in_memory();
        let empty_start = |epoch, since| BackupOrder { is_held_back_by_others: true, ..order(epoch, since) };
        carry_out(&bucket, 10, empty_start(6, 10)).await.unwrap();
        let refusal = carry_out(&bucket, 20, empty_start(7, 20)).await.unwrap_err().to_string();
        assert!(refusal.contains("spec.restoreFrom") && refusal.ends_with("allowEpoch: 7"), "{refusal}");
        carry_out(&bucket, 20, order(7, 20)).await.unwrap();
        assert_eq!(carry_out(&bucket, 30, empty_start(7, 30)).await.unwrap(), (true, vec![10, 20, 30]));
    }
}
