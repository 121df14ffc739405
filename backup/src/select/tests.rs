//! Times are in seconds here. Each epoch has its command N at 10 N seconds after its own number.

use frappe_core::{Annotations, ArchiveEnd, Command, Delivery, Kind};
use frappe_store::{LogPieceWriter, backup::Writer};

use super::*;
use crate::{Scan, archive, bucket::in_memory, catalogue::Name, time::from_micros};

const SECOND: u64 = 1_000_000;
const FOLDER: &str = "s3://b/kv/";
const EPOCH: u64 = 1000;

fn time_of(epoch: u64, position: u64) -> u64 {
    (epoch + 10 * position) * SECOND
}

fn cursor(position: u64) -> Cursor {
    Cursor { position: Position(position), line: 1 }
}

fn backup(epoch: u64, state: u64, last: u64, taken_at: u64) -> Bytes {
    let mut writer = Writer::new(&Head {
        epoch: epoch * 1000,
        taken_at,
        position: Position(last),
        snapshot_position: Position(state),
        snapshot_time: time_of(epoch, state),
        ..Head::default()
    });
    (state + 1..=last).for_each(|n| writer.run(time_of(epoch, n), 1, Kind::Command, &[Command::default()]));
    writer.end();
    writer.output.into()
}

/// Returns its URL.
async fn schedule(bucket: &Bucket, epoch: u64, state: u64, last: u64, second: u64) -> String {
    let path = Name { time: from_micros(second * SECOND), epoch: epoch * 1000 }.within(&"kv".into());
    bucket.put(&path, backup(epoch, state, last, second * SECOND)).await.unwrap();
    bucket.url(&path)
}

/// A snapshot at position 10, and a piece of log for each position through 13. Returns the timeline's URL.
async fn archived() -> (Bucket, String) {
    let (bucket, id) = (in_memory(), TimelineId { epoch: EPOCH * 1000, heir_of: 0, owner: 1 });
    let (folder, time) = (id.within(&"kv".into()), time_of(EPOCH, 10));
    let kind = archive::Kind::Snapshot { position: Position(10), time };
    let mut objects =
        vec![(ArchiveEnd { cursor: cursor(10), until: time }, kind, backup(EPOCH, 10, 10, time))];
    for position in 11..=13 {
        let (after, time) = (cursor(position - 1), time_of(EPOCH, position));
        let mut piece = LogPieceWriter::new(after, &Annotations::default());
        piece.push(&Delivery { first: cursor(position), time, commands: vec![Command::default()] });
        let piece = piece.finish("kv", id.epoch, ArchiveEnd::default()).unwrap();
        objects.push((
            piece.end,
            archive::Kind::Log { after, first_time: time, voids_from: None },
            piece.content,
        ));
    }
    for (end, kind, content) in objects {
        bucket.put(&folder.clone().join(Object { end, kind }.name()), content).await.unwrap();
    }
    let url = format!("{}/", bucket.url(&folder));
    (bucket, url)
}

fn at_second(second: u64) -> Until {
    Until { time: Some(from_micros(second * SECOND)), ..Until::default() }
}

fn at_position(position: u64) -> Until {
    Until { position: Some(position), ..Until::default() }
}

/// The URL that is selected, and the position that a restore of it reaches.
async fn restore(bucket: &Bucket, url: &str, until: Until) -> Result<(String, u64)> {
    let selection = select(bucket, &url.parse()?, until).await?;
    let (mut content, mut scan) = (read(bucket, &selection, until).await?, Scan::new(until));
    while let Some(data) = content.try_next().await? {
        scan.feed(&data)?;
    }
    Ok((selection.url, scan.finish()?.1.position))
}

async fn refusal(bucket: &Bucket, url: &str, until: Until) -> String {
    format!("{:#}", restore(bucket, url, until).await.unwrap_err())
}

#[tokio::test]
async fn the_url_of_an_object_means_that_backup_and_no_other() {
    let (bucket, _) = archived().await;
    let url = schedule(&bucket, EPOCH, 2, 5, 1055).await;
    assert_eq!(restore(&bucket, &url, Until::default()).await.unwrap(), (url.clone(), 5));
    assert!(ends_early(&restore(&bucket, &url, at_position(11)).await.unwrap_err()));
    assert!(refusal(&bucket, &url, at_position(1)).await.contains("use an older backup"));
}

#[tokio::test]
async fn a_url_with_no_backup_behind_it_is_refused_with_the_reason() {
    let bucket = in_memory();
    bucket.put(&"empty".into(), Bytes::new()).await.unwrap();
    bucket.put(&"text".into(), "some other file".into()).await.unwrap();
    for (url, why) in [
        ("s3://b/empty", "cut short, after 0 bytes"),
        ("s3://b/text", "not a Frappe backup"),
        ("s3://b/missing", "s3://b/missing does not exist"),
        (FOLDER, "no scheduled backup in s3://b/kv/, and no archive"),
    ] {
        let refusal = refusal(&bucket, url, Until::default()).await;
        assert!(refusal.contains(why), "{refusal}");
    }
}

#[tokio::test]
async fn a_folder_without_an_archive_means_the_first_backup_after_the_time_or_the_newest() {
    let bucket = in_memory();
    let (older, newer) =
        (schedule(&bucket, EPOCH, 2, 5, 1055).await, schedule(&bucket, EPOCH, 6, 9, 1095).await);
    assert_eq!(restore(&bucket, FOLDER, at_second(1035)).await.unwrap(), (older, 3));
    assert_eq!(restore(&bucket, "s3://b/kv", Until::default()).await.unwrap(), (newer, 9));
}

#[tokio::test]
async fn the_archive_comes_first_and_a_scheduled_backup_serves_a_point_outside_it() {
    let (bucket, timeline) = archived().await;
    let (older, newer) =
        (schedule(&bucket, EPOCH, 2, 5, 1055).await, schedule(&bucket, EPOCH, 9, 16, 1165).await);
    for (until, url, position) in [
        (at_second(1125), &timeline, 12),
        (at_position(11), &timeline, 11),
        (at_second(1035), &older, 3),
        (at_second(1155), &newer, 15),
        (at_position(14), &newer, 14),
        (Until::default(), &newer, 16),
        (Until { accept_earlier_end: true, ..at_second(2000) }, &newer, 16),
    ] {
        assert_eq!(restore(&bucket, FOLDER, until).await.unwrap(), (url.clone(), position), "{until:?}");
    }
    for until in [at_second(1075), at_second(2000)] {
        let window = "only times from 1970-01-01T00:18:20Z to 1970-01-01T00:18:50Z";
        assert!(refusal(&bucket, FOLDER, until).await.contains(window), "{until:?}");
    }
}

#[tokio::test]
async fn the_url_of_a_timeline_means_no_scheduled_backup() {
    let (bucket, timeline) = archived().await;
    schedule(&bucket, EPOCH, 9, 16, 1165).await;
    assert_eq!(restore(&bucket, &timeline, Until::default()).await.unwrap(), (timeline.clone(), 13));
    assert!(ends_early(&restore(&bucket, &timeline, at_position(14)).await.unwrap_err()));
    assert!(!ends_early(&restore(&bucket, &timeline, at_position(9)).await.unwrap_err()));
}

#[tokio::test]
async fn a_newer_backup_counts_only_if_it_adds_commands_and_the_user_chooses_if_it_is_of_another_epoch() {
    let (bucket, timeline) = archived().await;
    schedule(&bucket, EPOCH, 9, 13, 1500).await;
    assert_eq!(restore(&bucket, FOLDER, Until::default()).await.unwrap(), (timeline.clone(), 13));
    let other = schedule(&bucket, 2000, 0, 1, 2015).await;
    let refusal = refusal(&bucket, FOLDER, Until::default()).await;
    assert!(refusal.ends_with(&format!("{other} or {timeline}")), "{refusal}");
}

#[tokio::test]
async fn a_selection_fails_if_its_log_is_deleted_before_it_is_read() {
    let (bucket, timeline) = archived().await;
    let scheduled = schedule(&bucket, EPOCH, 2, 5, 1055).await;
    let selection = select(&bucket, &FOLDER.parse().unwrap(), Until::default()).await.unwrap();
    let listing = list(&bucket, &"kv".into()).await.unwrap();
    assert_eq!((&listing.windows[0].url, &listing.backups[0].url), (&timeline, &scheduled));
    assert_eq!((listing.archive_objects, listing.archive_bytes), (4, selection.bytes));

    let folder = timeline.parse::<Url>().unwrap().path;
    let objects: Vec<_> = bucket.store.list(Some(&folder)).try_collect().await.unwrap();
    bucket.delete(&objects[2].location).await.unwrap();
    let error = read(&bucket, &selection, Until::default()).await.err().unwrap();
    assert!(error.to_string().contains("deleted meanwhile"), "{error}");
}

#[tokio::test]
async fn a_restore_that_never_reached_the_archive_is_not_silently_undone() {
    let (bucket, timeline) = archived().await;
    let restored = TimelineId { epoch: 2000 * 1000, heir_of: EPOCH * 1000, owner: 1 };
    let start = restored.within(&"kv".into()).join(Object::start(2000 * SECOND).name());
    bucket.put(&start, Bytes::new()).await.unwrap();
    let folder = FOLDER.parse().unwrap();
    assert!(ends_early(&select(&bucket, &folder, Until::default()).await.unwrap_err()));
    let anyway = Until { accept_earlier_end: true, ..Until::default() };
    assert_eq!(select(&bucket, &folder, anyway).await.unwrap().url, timeline);
}
