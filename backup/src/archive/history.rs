//! All the timelines in a folder: their windows, and the snapshot and the log that a restore needs.
//!
//! Timelines make up a *history* if each goes on from the one before, after a restore or a recovery. A time means
//! the same within one history. A folder holds a second one when a lost group was started again empty, or when a
//! namesake writes to it, and then a restore that could mean either is refused.

use std::fmt;

use anyhow::{Context, Result, bail};
use frappe_core::Position;
use futures::TryStreamExt;
use jiff::Timestamp;
use object_store::path::Path;

use super::{Excerpt, Kind, Object, Timeline, TimelineId, names::ARCHIVE, timeline::Span};
use crate::{
    Bucket, Refusal, Until,
    time::{from_micros, to_micros},
};

pub struct Archive {
    /// The URL of the group's folder, ending with a slash.
    url: String,
    /// The oldest comes first.
    pub timelines: Vec<Timeline>,
}

/// A stretch of one timeline, to any point of which a group can be restored.
#[derive(Clone, Debug, PartialEq)]
pub struct Window {
    /// The URL of the timeline. A restore from it means this timeline and no other.
    pub url: String,
    pub epoch: u64,
    /// Windows with the same number are of one history.
    pub history: usize,
    pub earliest_position: u64,
    pub earliest_time: Timestamp,
    pub latest_position: u64,
    pub latest_time: Timestamp,
}

impl fmt::Display for Window {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { url, earliest_position, earliest_time, latest_position, latest_time, .. } = self;
        write!(
            f,
            "{earliest_time} to {latest_time} (positions {earliest_position} to {latest_position}) in {url}"
        )
    }
}

/// A window, with the spans that it is made of.
struct Stretch<'a> {
    timeline: &'a Timeline,
    window: Window,
    spans: Vec<Span>,
}

/// The objects of one timeline. Any others in its folder are passed over.
pub(super) async fn list_timeline(bucket: &Bucket, folder: &Path, id: TimelineId) -> Result<Timeline> {
    let path = id.within(folder);
    let mut timeline = Timeline::new(id);
    let mut listed = bucket.store.list(Some(&path));
    while let Some(found) = listed
        .try_next()
        .await
        .map_err(crate::reason::reason)
        .with_context(|| format!("cannot list {}/", bucket.url(&path)))?
    {
        let object = found.location.filename().and_then(Object::parse);
        if let Some(object) = object.filter(|object| found.location == path.clone().join(object.name())) {
            timeline.objects.insert(object, found.size);
        }
    }
    Ok(timeline)
}

impl Archive {
    pub(super) fn new(bucket: &Bucket, folder: &Path, mut timelines: Vec<Timeline>) -> Self {
        timelines.sort_by_key(|timeline| {
            (timeline.id.epoch, timeline.objects.keys().map(|object| object.end.until).min())
        });
        Self { url: format!("{}/", bucket.url(folder).trim_end_matches('/')), timelines }
    }

    /// Lists the archive in a group's folder, or only the timeline that `path` names.
    pub async fn list(bucket: &Bucket, path: &Path) -> Result<Self> {
        match TimelineId::at(path) {
            Some((id, folder)) => {
                Ok(Self::new(bucket, &folder, vec![list_timeline(bucket, &folder, id).await?]))
            }
            None => Self::list_where(bucket, path, |_| true).await,
        }
    }

    pub(crate) async fn list_where(
        bucket: &Bucket,
        folder: &Path,
        is_wanted: impl Fn(TimelineId) -> bool,
    ) -> Result<Self> {
        let path = folder.clone().join(ARCHIVE);
        let listed = bucket.store.list_with_delimiter(Some(&path)).await;
        let folders = listed
            .map_err(crate::reason::reason)
            .with_context(|| format!("cannot list {}/", bucket.url(&path)))?
            .common_prefixes;
        let ids: Vec<_> = folders.iter().filter_map(|folder| TimelineId::parse(folder.filename()?)).collect();
        let mut timelines = Vec::new();
        for id in ids {
            if is_wanted(id) {
                timelines.push(list_timeline(bucket, folder, id).await?);
            }
        }
        Ok(Self::new(bucket, folder, timelines))
    }

    /// The oldest comes first.
    pub fn windows(&self) -> Vec<Window> {
        self.stretches().into_iter().map(|stretch| stretch.window).collect()
    }

    fn stretches(&self) -> Vec<Stretch<'_>> {
        // The last timeline of each history so far, and when it ended.
        let mut histories: Vec<(TimelineId, u64)> = Vec::new();
        let mut stretches = Vec::new();
        for timeline in &self.timelines {
            let (id, spans) = (timeline.id, timeline.spans());
            let times = || timeline.objects.keys().map(|object| object.end.until);
            let (false, Some(first_upload), Some(ended)) = (spans.is_empty(), times().min(), times().max())
            else {
                continue;
            };
            let may_follow = |&(earlier, ended): &(TimelineId, u64)| {
                (id.heir_of != 0 || id.epoch == earlier.epoch) && ended <= first_upload
            };
            let history = histories.iter().position(|(earlier, _)| id.is_of_same_group(*earlier));
            let history = history.or_else(|| {
                (0..histories.len())
                    .filter(|&index| may_follow(&histories[index]))
                    .max_by_key(|&index| histories[index].1)
            });
            // An epoch inherits commands with older timestamps, but at those times the group was in another state.
            let began = timeline.started_at().unwrap_or(id.prepared_at());
            let began = began.max(history.map_or(0, |index| histories[index].1));
            let history = history.unwrap_or_else(|| {
                histories.push((id, ended));
                histories.len() - 1
            });
            histories[history] = (id, ended);
            stretches.extend(join(spans).into_iter().map(|spans| Stretch {
                timeline,
                window: self.window(id, history, began, &spans),
                spans,
            }));
        }
        stretches
    }

    fn window(&self, id: TimelineId, history: usize, began: u64, spans: &[Span]) -> Window {
        let end = spans.iter().map(|span| span.end.extent()).max().unwrap_or_default();
        Window {
            url: format!("{}{ARCHIVE}/{id}/", self.url),
            epoch: id.epoch,
            history,
            earliest_position: spans[0].first_position.0,
            earliest_time: from_micros(spans[0].first_time.max(began).min(end.1)),
            latest_position: end.0.0,
            latest_time: from_micros(end.1),
        }
    }

    /// What a restore to this point needs. The outer error says that the user must choose. The inner one says that
    /// the point is in no window, and what there is.
    pub(crate) fn select(&self, until: Until) -> Result<Result<Excerpt, Refusal>> {
        let stretches = self.stretches();
        let reaching = stretches.iter().filter(|stretch| reaches(&stretch.window, until));
        let mut candidates: Vec<_> = reaching.collect();
        if until.time.is_some() {
            // Where two windows of a history meet, the later one has the state from after a restore.
            candidates = one_of_each_history(candidates.into_iter());
        } else if let [.., newest] = candidates[..]
            && candidates.iter().all(|other| other.window.history == newest.window.history)
            && stretches.iter().all(|other| {
                other.window.history != newest.window.history || other.window.epoch <= newest.window.epoch
            })
        {
            // Each epoch numbers its commands anew, and a position means the present epoch if that has it.
            candidates = vec![newest];
        }
        let begun = || stretches.iter().rev().filter(|stretch| has_begun(&stretch.window, until));
        let is_unbounded = until.position.is_none() && until.time.is_none();
        if candidates.is_empty() && (is_unbounded || until.accept_earlier_end) {
            candidates = one_of_each_history(begun());
        }
        match candidates[..] {
            [] => Ok(Err(outside(&stretches, until, begun().next().is_some()))),
            [only] => Ok(Ok(excerpt(only, until))),
            _ => bail!(
                "the archive holds more than one history that fits; use the URL of the one that you want: {}",
                enumerate(candidates.into_iter())
            ),
        }
    }
}

/// Groups the spans that leave no point out between them. The span that begins first comes first.
pub(super) fn join(mut spans: Vec<Span>) -> Vec<Vec<Span>> {
    spans.sort_by_key(|span| (span.first_position, span.first_time));
    let mut groups: Vec<((Position, u64), Vec<Span>)> = Vec::new();
    for span in spans {
        let touches = |(position, until): (Position, u64)| {
            span.first_position <= position
                || (span.first_position.0 - 1 == position.0 && span.first_time.saturating_sub(1) <= until)
        };
        match groups.last_mut().filter(|(end, _)| touches(*end)) {
            Some((end, group)) => {
                *end = span.end.extent().max(*end);
                group.push(span);
            }
            None => groups.push((span.end.extent(), vec![span])),
        }
    }
    groups.into_iter().map(|(_, group)| group).collect()
}

fn one_of_each_history<'a>(stretches: impl Iterator<Item = &'a Stretch<'a>>) -> Vec<&'a Stretch<'a>> {
    let mut firsts: Vec<&Stretch> = Vec::new();
    for stretch in stretches {
        if firsts.iter().all(|first| first.window.history != stretch.window.history) {
            firsts.push(stretch);
        }
    }
    firsts
}

fn has_begun(window: &Window, until: Until) -> bool {
    until.position.is_none_or(|position| position >= window.earliest_position)
        && until.time.is_none_or(|time| time >= window.earliest_time)
}

/// A restore stops at whichever bound comes first.
fn reaches(window: &Window, until: Until) -> bool {
    has_begun(window, until)
        && (until.position.is_some_and(|position| position <= window.latest_position)
            || until.time.is_some_and(|time| time <= window.latest_time))
}

fn enumerate<'a>(stretches: impl DoubleEndedIterator<Item = &'a Stretch<'a>>) -> String {
    const MOST: usize = 4;
    let windows: Vec<String> = stretches.rev().map(|stretch| stretch.window.to_string()).collect();
    let more = if windows.len() > MOST { "; and more, which `frappe backup --list` shows" } else { "" };
    windows[..windows.len().min(MOST)].join("; ") + more
}

fn outside(stretches: &[Stretch], until: Until, has_earlier_end: bool) -> Refusal {
    let position = until.position.map(|position| format!("position {position}"));
    let point: Vec<String> = position.into_iter().chain(until.time.map(|time| time.to_string())).collect();
    let windows = || stretches.iter().map(|stretch| &stretch.window);
    let span = windows()
        .map(|window| window.earliest_time)
        .min()
        .zip(windows().map(|window| window.latest_time).max());
    let what_there_is = match (span, until) {
        (Some((earliest, latest)), Until { position: None, time: Some(time), .. })
            if time < earliest || time > latest =>
        {
            format!("only times from {earliest} to {latest}")
        }
        _ => enumerate(stretches.iter()),
    };
    let why = format!("{} is not in the archive, which has {what_there_is}", point.join(" or "));
    if has_earlier_end { Refusal::EndsEarly(why) } else { frappe_store::Error::Refused(why).into() }
}

fn excerpt(Stretch { timeline, spans, .. }: &Stretch, until: Until) -> Excerpt {
    let (position, time) =
        (until.position.map_or(Position::MAX, Position), until.time.map_or(u64::MAX, to_micros));
    let rank = |span: &&Span| {
        let has_begun = span.first_position <= position && span.first_time <= time;
        let reaches = position <= span.end.cursor.position || time <= span.end.until;
        // A snapshot that was made after the point has blanks for the skips that came in between.
        let is_older = span.snapshot.position() <= position && span.snapshot.end.until <= time;
        (
            has_begun,
            reaches,
            (!reaches).then(|| span.end.extent()),
            is_older,
            span.first_position,
            span.snapshot,
        )
    };
    let span = spans.iter().max_by_key(rank).expect("a window has a span");
    let pieces = timeline
        .path(span.snapshot.end.cursor, span.end.cursor)
        .expect("the span was found in these objects");
    let is_needed = |piece: &Object| matches!(piece.kind, Kind::Log { after, first_time, .. } if after.position < position && first_time <= time);
    let pieces: Vec<Object> = pieces.into_iter().take_while(is_needed).collect();
    Excerpt::new(timeline, span.snapshot, pieces, span.end.until)
}

#[cfg(test)]
mod tests {
    use super::{super::timeline::samples::*, *};

    fn archive(timelines: Vec<Timeline>) -> Archive {
        Archive::new(&crate::bucket::in_memory(), &Path::from("kv"), timelines)
    }

    fn of_epoch(epoch: u64, heir_of: u64, owner: u64, objects: &[Object]) -> Timeline {
        Timeline { id: TimelineId { epoch, heir_of, owner }, ..timeline(objects) }
    }

    fn at_time(micros: u64) -> Until {
        Until { time: Some(from_micros(micros)), ..Until::default() }
    }

    fn at_position(position: u64) -> Until {
        Until { position: Some(position), ..Until::default() }
    }

    /// The epoch, and the positions at which the snapshot and the last piece end.
    fn selected(archive: &Archive, until: Until) -> (u64, u64, u64) {
        let excerpt = archive.select(until).unwrap().unwrap();
        (excerpt.timeline.epoch, excerpt.snapshot.position().0, excerpt.last().position.0)
    }

    #[test]
    fn a_restore_takes_the_latest_snapshot_before_its_point_and_no_more_log_than_it_needs() {
        let objects = [snapshot(3, 10), log(10, 20), log(20, 30), snapshot(25, 30), log(30, 40)];
        let archive = archive(vec![timeline(&objects)]);
        let times = [30, 109, 110, 270, 300, 400].map(|time| selected(&archive, at_time(time)));
        assert_eq!(times, [(0, 10, 10), (0, 10, 10), (0, 10, 20), (0, 10, 30), (0, 30, 30), (0, 30, 40)]);
        assert_eq!([20, 21].map(|position| selected(&archive, at_position(position)).2), [20, 30]);
        assert_eq!(selected(&archive, Until::default()), (0, 30, 40));
    }

    #[test]
    fn a_point_in_no_window_is_refused_with_what_there_is() {
        let archive = archive(vec![timeline(&[snapshot(3, 10), log(10, 20), snapshot(50, 60)])]);
        let refusal = |until| archive.select(until).unwrap().err().unwrap();
        assert!(matches!(refusal(at_time(29)), Refusal::Content(_)));
        assert!(refusal(at_time(601)).to_string().contains("only times from 1970-01-01T00:00:00.00003Z to"));
        for until in [at_time(201), at_position(49)] {
            let Refusal::EndsEarly(why) = refusal(until) else { panic!("{until:?}") };
            assert!(why.contains("(positions 50 to 60) in ") && why.contains("(positions 3 to 20)"), "{why}");
        }
        assert_eq!(selected(&archive, Until { accept_earlier_end: true, ..at_time(300) }), (0, 10, 20));
    }

    #[test]
    fn a_time_before_a_restore_means_the_epoch_that_the_restore_ended() {
        // Epoch 2 was prepared at the time 2000, from the first 110 commands, and began at 2100.
        let old = of_epoch(1, 0, 1, &[snapshot(100, 100), log(100, 150), mark(150, 2100)]);
        let new = of_epoch(2, 1, 1, &[snapshot(100, 110), mark(110, 2200)]);
        let archive = archive(vec![new, old]);
        assert_eq!([1200, 2100, 2101].map(|time| selected(&archive, at_time(time)).0), [1, 1, 2]);
        assert_eq!([105, 120].map(|position| selected(&archive, at_position(position)).0), [2, 1]);
        assert_eq!(selected(&archive, Until::default()).0, 2);
        let windows = archive.windows();
        assert_eq!(windows[0].latest_time, windows[1].earliest_time);
    }

    #[test]
    fn the_time_between_an_epochs_last_upload_and_the_start_of_the_next_is_in_no_window() {
        let old = of_epoch(1, 0, 1, &[snapshot(100, 100), log(100, 250)]);
        let new = of_epoch(2, 1, 1, &[Object::start(3000), snapshot(100, 110), mark(110, 3100)]);
        let archive = archive(vec![old, new]);
        assert_eq!([2500, 3000].map(|time| selected(&archive, at_time(time)).0), [1, 2]);
        assert!(archive.select(at_time(2999)).unwrap().is_err());
    }

    #[test]
    fn the_user_chooses_between_groups_unless_one_was_restored_after_the_other_had_ended() {
        let lost = of_epoch(1, 0, 1, &[snapshot(100, 100), log(100, 150)]);
        let later = |heir_of| of_epoch(2, heir_of, 2, &[snapshot(200, 200), log(200, 300)]);
        assert_eq!(selected(&archive(vec![lost.clone(), later(2)]), Until::default()).0, 2);

        let started_empty = archive(vec![lost.clone(), later(0)]);
        let refusal = started_empty.select(Until::default()).unwrap_err().to_string();
        assert!(refusal.contains("kv/archive/1-0-") && refusal.contains("kv/archive/2-0-"), "{refusal}");
        assert_eq!(selected(&started_empty, at_time(1200)).0, 1);

        let mut still_running = lost;
        still_running.objects.insert(log(150, 290), 1);
        assert!(archive(vec![still_running, later(2)]).select(at_time(2500)).is_err());
    }
}
