//! The scheduled backups in one folder. There is no index: each is named `TIME-EPOCH.frappe`, and its
//! metadata names its history.
//!
//! Retention looks at one epoch alone. A group that was founded empty by mistake, or restored from
//! the wrong file, or that has a namesake in another cluster, is in another epoch, so its backups
//! never push out the ones that are needed.

use anyhow::{Context, Result};
use frappe_store::backup::{Head, Part, Reader};
use futures::{StreamExt, TryStreamExt, stream};
use jiff::{SignedDuration, Timestamp, civil::DateTime, tz::Offset};
use object_store::{ObjectStore, path::Path};

use crate::Bucket;

const TIME: &str = "%Y%m%dT%H%M%SZ";

/// A time that is further ahead than this came from a wrong clock. S3 allows its callers as much skew.
const CLOCK_TOLERANCE: SignedDuration = SignedDuration::from_mins(15);

/// The head of a backup fits in this many bytes.
pub(crate) const HEAD_BYTES: u64 = 4096;
const INSPECTED_AT_ONCE: usize = 8;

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

/// Whether `time` is too far ahead of `now` for both to have come from good clocks.
pub fn is_in_future(time: Timestamp, now: Timestamp) -> bool {
    time.duration_since(now) > CLOCK_TOLERANCE
}

/// An object that has the name of a scheduled backup.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Entry {
    pub name: Name,
    pub bytes: u64,
    /// When it was written, by the storage service's clock.
    pub stored_at: Timestamp,
    /// This and the next field are known only after [`inspect`].
    pub content: Content,
    pub recorded_history: Option<u64>,
}

/// What the first bytes of an object show.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Content {
    /// They have not been read, or are damaged, or are of a later format.
    Unknown,
    /// It is not a backup at all.
    Foreign,
    /// It is a backup whose last command is at this position.
    Backup { epoch: u64, position: u64 },
}

impl Content {
    pub fn of(start: &[u8]) -> Self {
        match read_head(start) {
            Ok(Some(head)) => Self::Backup { epoch: head.epoch, position: head.position.0 },
            Err(frappe_store::Error::Refused(_)) => Self::Foreign,
            _ => Self::Unknown,
        }
    }
}

/// The head of the backup that begins with these bytes, unless they are too few.
pub(crate) fn read_head(start: &[u8]) -> frappe_store::Result<Option<Head>> {
    let mut reader = Reader::default();
    reader.feed(start);
    Ok(if let Some(Part::Head(head)) = reader.next_part()? { Some(head) } else { None })
}

impl Entry {
    /// The epoch with which its history began. A backup that does not say is taken to begin its own.
    pub fn history(&self) -> u64 {
        self.recorded_history.unwrap_or(self.name.epoch)
    }

    /// Its name says that it began after it was stored, or that it has yet to begin.
    pub fn is_misdated(&self, now: Timestamp) -> bool {
        is_in_future(self.name.time, self.stored_at.min(now))
    }
}

/// The backups in a folder, sorted by name. Other objects, and folders below this one, are not looked at.
pub async fn list(bucket: &Bucket, folder: &Path) -> Result<Vec<Entry>> {
    let listed = bucket.store.list_with_delimiter(Some(folder)).await;
    let objects = listed
        .map_err(crate::reason::reason)
        .with_context(|| format!("cannot list {}/", bucket.url(folder)))?
        .objects;
    let entry = |object: &object_store::ObjectMeta| {
        Some(Entry {
            name: Name::parse(object.location.filename()?)?,
            bytes: object.size,
            stored_at: Timestamp::from_second(object.last_modified.timestamp()).unwrap_or(Timestamp::MAX),
            content: Content::Unknown,
            recorded_history: None,
        })
    };
    let mut found: Vec<Entry> = objects.iter().filter_map(entry).collect();
    found.sort_by_key(|entry| entry.name);
    Ok(found)
}

/// Reads the metadata and the first bytes of each entry. `read_head` says what those bytes show.
pub async fn inspect(
    bucket: &Bucket,
    folder: &Path,
    entries: Vec<Entry>,
    read_head: fn(&[u8]) -> Content,
) -> Result<Vec<Entry>> {
    let inspect = |entry: Entry| async move {
        if entry.bytes == 0 {
            return Ok(entry);
        }
        let path = entry.name.within(folder);
        let (start, recorded_history) =
            bucket.peek(&path, (entry.bytes > HEAD_BYTES).then_some(HEAD_BYTES)).await?;
        anyhow::Ok(Entry { content: read_head(&start), recorded_history, ..entry })
    };
    stream::iter(entries).map(inspect).buffered(INSPECTED_AT_ONCE).try_collect().await
}

/// Whether the folder holds backups, and all of them are of other epochs.
pub fn holds_only_others(found: &[Entry], epoch: u64) -> bool {
    !found.is_empty() && found.iter().all(|entry| entry.name.epoch != epoch)
}

/// The backups that may be deleted now that `newest` is known to be whole. `found` is sorted by name.
pub fn expired(found: &[Entry], newest: Name, keep: usize) -> Vec<Name> {
    let older =
        found.iter().map(|entry| entry.name).filter(|name| name.epoch == newest.epoch && *name < newest);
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

    #[tokio::test]
    async fn a_folder_gives_back_the_history_and_the_head_of_each_backup() {
        let bucket = crate::bucket::in_memory();
        let folder = Path::from("shop/kv");
        let in_2099 = name(4_070_908_800, 8);
        for (name, length) in [(in_2099, 3), (name(1, 7), 10_000), (name(2, 7), 0)] {
            let content = stream::iter([Ok(vec![0; length].into())]);
            bucket.upload(&name.within(&folder), Some(5), content).await.unwrap();
        }
        let found = list(&bucket, &folder).await.unwrap();
        let misdated: Vec<bool> = found.iter().map(|entry| entry.is_misdated(Timestamp::MAX)).collect();
        assert_eq!(misdated, [false, false, true]);
        assert!(holds_only_others(&found, 9) && !holds_only_others(&found, 7) && !holds_only_others(&[], 7));

        let measure = |start: &[u8]| Content::Backup { epoch: 0, position: start.len() as u64 };
        let found = inspect(&bucket, &folder, found, measure).await.unwrap();
        let read = |position| Content::Backup { epoch: 0, position };
        let found: Vec<_> = found.iter().map(|entry| (entry.history(), entry.content)).collect();
        assert_eq!(found, [(5, read(HEAD_BYTES)), (7, Content::Unknown), (5, read(3))]);
    }

    #[test]
    fn a_damaged_backup_is_not_mistaken_for_some_other_object() {
        let backup = include_bytes!("../../tests/simulator/fixtures/backup-1/backup");
        assert!(matches!(Content::of(backup), Content::Backup { position: 1.., .. }));
        let mut flipped = backup.to_vec();
        flipped[24] ^= 1;
        assert_eq!([Content::of(&flipped), Content::of(&backup[..10])], [Content::Unknown; 2]);
        assert_eq!(Content::of(b"not this epoch's backup"), Content::Foreign);
    }

    #[test]
    fn retention_spares_the_newest_the_future_and_other_epochs() {
        let found = [name(1, 6), name(2, 7), name(3, 7), name(4, 8), name(5, 7), name(6, 7), name(99, 7)];
        let found = found.map(|name| Entry {
            name,
            bytes: 1,
            stored_at: name.time,
            content: Content::Unknown,
            recorded_history: None,
        });
        let expired = |keep| expired(&found, name(6, 7), keep);
        assert_eq!(expired(4), []);
        assert_eq!(expired(2), [name(3, 7), name(2, 7)]);
        assert_eq!(expired(1), [name(5, 7), name(3, 7), name(2, 7)]);
        assert_eq!(expired(0), expired(1));
    }
}
