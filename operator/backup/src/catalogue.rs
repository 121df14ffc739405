//! The scheduled backups in one folder. Their names are the whole catalogue: `TIME-EPOCH.frappe`.
//!
//! Retention looks at one epoch alone. A group that was founded empty by mistake, or restored from
//! the wrong file, or that has a namesake in another cluster, is in another epoch, so its backups
//! never push out the ones that are needed.

use anyhow::{Context, Result};
use jiff::{Timestamp, civil::DateTime, tz::Offset};
use object_store::{ObjectStore, path::Path};

use crate::Bucket;

const TIME: &str = "%Y%m%dT%H%M%SZ";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name {
    /// When the backup began, in whole seconds.
    pub time: Timestamp,
    pub epoch: u64,
}

impl Name {
    pub fn file(self) -> String {
        format!("{}-{}.frappe", self.time.strftime(TIME), self.epoch)
    }

    pub fn within(self, folder: &Path) -> Path {
        folder.clone().join(self.file())
    }

    /// Accepts only the names that [`Self::file`] makes.
    pub fn parse(file: &str) -> Option<Self> {
        let (time, epoch) = file.strip_suffix(".frappe")?.split_once('-')?;
        let time = Offset::UTC.to_timestamp(DateTime::strptime(TIME, time).ok()?).ok()?;
        Some(Self { time, epoch: epoch.parse().ok()? }).filter(|name| name.file() == file)
    }
}

/// The backups in a folder with their sizes, oldest first.
/// Other objects, and folders below this one, are not looked at.
pub async fn list(bucket: &Bucket, folder: &Path) -> Result<Vec<(Name, u64)>> {
    let listed = bucket.store.list_with_delimiter(Some(folder)).await;
    let objects = listed.with_context(|| format!("cannot list {}/", bucket.url(folder)))?.objects;
    let mut found: Vec<_> = objects
        .iter()
        .filter_map(|object| Some((Name::parse(object.location.filename()?)?, object.size)))
        .collect();
    found.sort();
    Ok(found)
}

/// The backup to restore, out of `found`, which is oldest first. The first one that began after `until`
/// has every command up to that time, and the oldest snapshot. If there is none, the newest is chosen.
pub fn choose(found: &[(Name, u64)], until: Option<Timestamp>) -> Option<Name> {
    let covering = until.and_then(|until| found.iter().find(|(name, _)| name.time > until));
    covering.or(found.last()).map(|&(name, _)| name)
}

/// The backups that may be deleted now that `newest` is known to be whole. `found` is oldest first.
pub fn expired(found: &[(Name, u64)], newest: Name, keep: usize) -> Vec<Name> {
    let older =
        found.iter().map(|&(name, _)| name).filter(|name| name.epoch == newest.epoch && *name < newest);
    older.rev().skip(keep.saturating_sub(1)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name(second: i64, epoch: u64) -> Name {
        Name { time: Timestamp::from_second(second).unwrap(), epoch }
    }

    #[test]
    fn names_keep_their_form_and_no_other_object_has_one() {
        assert_eq!(Name::parse("19700102T000001Z-7.frappe"), Some(name(86_401, 7)));
        for file in [
            "19700102T000001Z-07.frappe",
            "19700102T000001Z-+7.frappe",
            "19700102T000001Z-7.frappe.keep",
            "copy of 19700102T000001Z-7.frappe",
            "19701302T000001Z-7.frappe",
            "before-upgrade.frappe",
        ] {
            assert_eq!(Name::parse(file), None, "{file}");
        }
    }

    #[test]
    fn a_restore_takes_the_first_backup_after_its_time_or_else_the_newest() {
        let found = [(name(10, 7), 1), (name(20, 7), 1), (name(30, 7), 1)];
        let until = |second| choose(&found, Timestamp::from_second(second).ok());
        assert_eq!(until(10), Some(name(20, 7)));
        assert_eq!(until(99), Some(name(30, 7)));
        assert_eq!(choose(&found, None), Some(name(30, 7)));
        assert_eq!(choose(&[], None), None);
    }

    #[test]
    fn retention_spares_the_newest_the_future_and_other_epochs() {
        let found = [name(1, 6), name(2, 7), name(3, 7), name(4, 8), name(5, 7), name(6, 7), name(99, 7)];
        let expired = |keep| expired(&found.map(|name| (name, 1)), name(6, 7), keep);
        assert_eq!(expired(4), []);
        assert_eq!(expired(2), [name(3, 7), name(2, 7)]);
        assert_eq!(expired(1), [name(5, 7), name(3, 7), name(2, 7)]);
        assert_eq!(expired(0), expired(1));
    }
}
