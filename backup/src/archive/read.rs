//! Reading an archive: one snapshot and the log after it as a single backup, or every object to verify it.
//!
//! It holds a few pieces of log in memory at a time, however long the chain is.

use std::collections::BTreeSet;

use anyhow::{Context, Result};
use bytes::Bytes;
use frappe_core::{Cursor, Position};
use frappe_store::{
    Splice,
    backup::{Link, Part, Reader},
};
use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use object_store::path::Path;

use super::{
    Archive, Kind, Object, Timeline, TimelineId,
    history::list_timeline,
    mutants::{Mutant, broken},
};
use crate::Bucket;

/// So many pieces of log are fetched at once, which hides most of the bucket's latency.
const FETCHED_AT_ONCE: usize = 6;

/// A snapshot and a chain of log after it.
#[derive(Clone, Debug, PartialEq)]
pub struct Excerpt {
    pub timeline: TimelineId,
    pub snapshot: Object,
    pieces: Vec<Object>,
    /// A restore to this time or an earlier one needs no command that is in no piece.
    pub until: u64,
    pub bytes: u64,
}

enum Input {
    /// The next bytes of the snapshot.
    Snapshot(Bytes),
    Piece(Object, Bytes),
    End,
}

impl Excerpt {
    pub(super) fn new(timeline: &Timeline, snapshot: Object, pieces: Vec<Object>, until: u64) -> Self {
        let bytes = pieces.iter().chain([&snapshot]).filter_map(|object| timeline.objects.get(object)).sum();
        Self { timeline: timeline.id, snapshot, pieces, until, bytes }
    }

    /// Finds again what someone else has selected. `folder` is the group's.
    pub(crate) async fn find(
        bucket: &Bucket,
        folder: &Path,
        (id, snapshot): (TimelineId, Object),
        last: Cursor,
        until: u64,
    ) -> Result<Self> {
        let timeline = list_timeline(bucket, folder, id).await?;
        let pieces = timeline.path(snapshot.end.cursor, last).with_context(|| {
            format!("a part of the log in {}/ has been deleted meanwhile", bucket.url(&id.within(folder)))
        })?;
        Ok(Self::new(&timeline, snapshot, pieces, until))
    }

    pub fn last(&self) -> Cursor {
        self.pieces.last().unwrap_or(&self.snapshot).end.cursor
    }

    /// The excerpt as one backup, as of `until_position`: a skip that came after that position is not applied.
    pub(crate) async fn read(
        self,
        bucket: &Bucket,
        folder: &Path,
        until_position: Option<u64>,
    ) -> Result<BoxStream<'static, Result<Bytes>>> {
        let folder = self.timeline.within(folder);
        let skipped = self.skipped(bucket, &folder, until_position.map_or(Position::MAX, Position)).await?;
        let (first_end, last) = (self.snapshot.end.cursor, self.last().position);
        let mut splice = Splice::new(self.timeline.epoch, first_end, last, self.until, skipped);

        let snapshot = bucket.download(&folder.clone().join(self.snapshot.name())).await?;
        let folder_url = bucket.url(&folder);
        let bucket = bucket.clone();
        let fetch = move |piece: Object| {
            let (bucket, path) = (bucket.clone(), folder.clone().join(piece.name()));
            async move { Ok(Input::Piece(piece, bucket.get(&path).await?)) }
        };
        let inputs = (snapshot.map_ok(Input::Snapshot).map_err(anyhow::Error::from))
            .chain(stream::iter(self.pieces).map(fetch).buffered(FETCHED_AT_ONCE))
            .chain(stream::iter([Ok(Input::End)]));
        let mut present = self.snapshot;
        let output = inputs.map(move |input| {
            let fed = match input? {
                Input::Snapshot(data) => splice.feed(&data),
                Input::Piece(piece, content) => splice.end_input().and_then(|()| {
                    present = piece;
                    splice.begin_piece(piece.end.cursor);
                    splice.feed(&content)
                }),
                Input::End => splice.end_input().map(|()| splice.finish()),
            };
            fed.with_context(|| format!("cannot use {folder_url}/{}", present.name()))
        });
        Ok(output.boxed())
    }

    async fn skipped(&self, bucket: &Bucket, folder: &Path, until: Position) -> Result<BTreeSet<Position>> {
        let until = if broken(Mutant::LaterSkipApplied) { Position::MAX } else { until };
        let mut skipped = BTreeSet::new();
        for piece in &self.pieces {
            if matches!(piece.kind, Kind::Log { voids_from: Some(_), .. }) {
                let path = folder.clone().join(piece.name());
                let link = read_link(&bucket.get(&path).await?);
                let skips = link.with_context(|| format!("cannot use {}", bucket.url(&path)))?.skips;
                skipped.extend(skips.iter().filter(|skip| skip.at <= until).map(|skip| skip.skipped));
            }
        }
        Ok(skipped)
    }
}

fn read_link(content: &[u8]) -> Result<Link> {
    let mut reader = Reader::of_log();
    reader.feed(content);
    let link = if let Some(Part::Head(head)) = reader.next_part()? { head.link } else { None };
    link.context("it is cut short")
}

/// What verifying an archive has found.
#[derive(Debug, Default)]
pub struct Verified {
    pub objects: usize,
    pub bytes: u64,
    /// One line for each object that cannot be read, is damaged, or is not what its name says.
    pub faults: Vec<String>,
}

impl Archive {
    /// Reads every snapshot and every piece of log. The windows hold if there is no fault, since they follow from
    /// the names. `path` is the one that was listed, and `progress` is told the size of each object.
    pub async fn verify(&self, bucket: &Bucket, path: &Path, mut progress: impl FnMut(u64)) -> Verified {
        let folder = TimelineId::at(path).map_or(path.clone(), |(_, folder)| folder);
        let objects = self.timelines.iter().flat_map(|timeline| {
            let filled = timeline
                .objects
                .iter()
                .filter(|(object, _)| !matches!(object.kind, Kind::Mark | Kind::Start));
            filled.map(|(&object, &bytes)| (timeline.id, object, bytes))
        });
        let check = |(id, object, bytes): (TimelineId, Object, u64)| {
            let path = id.within(&folder).join(object.name());
            async move {
                let verified = verify_object(bucket, &path, id.epoch, object).await;
                (bytes, verified.with_context(|| bucket.url(&path)))
            }
        };
        let mut results = stream::iter(objects).map(check).buffered(FETCHED_AT_ONCE);
        let mut verified = Verified::default();
        while let Some((bytes, result)) = results.next().await {
            progress(bytes);
            verified.objects += 1;
            verified.bytes += bytes;
            verified.faults.extend(result.err().as_ref().map(crate::explain));
        }
        verified
    }
}

async fn verify_object(bucket: &Bucket, path: &Path, epoch: u64, object: Object) -> Result<()> {
    let mut reader = if object.is_snapshot() { Reader::default() } else { Reader::of_log() };
    let mut content = std::pin::pin!(bucket.download(path).await?);
    while let Some(data) = content.try_next().await? {
        reader.check(&data)?;
    }
    let head = reader.finish()?.head;
    let is_as_named = match object.kind {
        Kind::Snapshot { position, time } => (head.snapshot_position, head.snapshot_time) == (position, time),
        Kind::Log { after, .. } => {
            head.link.is_some_and(|link| (link.after, link.last) == (after, object.end.cursor))
        }
        Kind::Mark | Kind::Start => true,
    };
    let is_as_named = is_as_named && (head.epoch, head.position) == (epoch, object.position());
    anyhow::ensure!(is_as_named, "it does not hold the part of the history that its name says");
    Ok(())
}
