//! Opening one epoch's files after a stop or a crash.
//!
//! This file builds the index, and removes the files that nothing needs. It runs before anything else
//! uses that epoch's files, and keeps no state.

use std::sync::Arc;

use frappe_core::{Boot, Incarnation, MemberId, Position, Slot};

use crate::{
    Error, HistoryStore, Result, Snapshot, Wal,
    format::{self, DRAFT},
    incoming::{self, INCOMING},
    index::{Index, ListedSegment, Shared},
    segment::{self, Segment},
    snapshot::{self, Draft},
    wal::Replayed,
};

pub struct Recovered {
    pub boot: Boot,
    pub wal: Wal,
    pub history_store: Arc<HistoryStore>,
}

/// Repairs what a crash left, and replays the last segment. Returns `None` if there is no log.
pub(crate) fn recover(
    shared: Arc<Shared>,
    member: MemberId,
    incarnation: Incarnation,
) -> Result<Option<Recovered>> {
    let disk = &*shared.disk.clone();
    let names = disk.list()?;
    let mut needless: Vec<_> = names.iter().filter(|name| name.ends_with(DRAFT)).cloned().collect();
    let mut numbers = format::numbered(&names, segment::PREFIX);
    let Some(last) = numbers.pop() else {
        return Ok(None);
    };

    let mut index = Index::default();
    let last = Segment::open(disk, last)?;
    index.segments.push_front(ListedSegment { head: last.head.clone(), bytes: 0 });
    loop {
        let first = index.segments[0].head.number;
        let lacks_backlog = index.first_needed_for_backlogs().is_none();
        let trunk_goes_back = index.segments.iter().all(|listed| listed.head.follows);
        match numbers.pop_if(|number| (trunk_goes_back || lacks_backlog) && *number + 1 == first) {
            Some(number) => {
                let segment = Segment::open(disk, number)?;
                index.segments.push_front(ListedSegment { bytes: segment.file.size()?, head: segment.head });
            }
            None if lacks_backlog => {
                return Err(Error::damaged(&segment::name(first), "the segment before it is missing"));
            }
            None => break,
        }
    }
    needless.extend(numbers.into_iter().map(segment::name));

    let mut positions: Vec<_> =
        format::numbered(&names, snapshot::PREFIX).into_iter().map(Position).collect();
    let snapshot =
        positions.pop().map(|position| Snapshot::open(disk, &snapshot::name(position))).transpose()?;
    let first = index.trunk_segments().next().map_or(&last.head, |listed| &listed.head);
    if first.slot > snapshot.as_ref().map_or(Slot::ZERO, |snapshot| snapshot.info.slot) {
        return Err(Error::damaged(
            &segment::name(first.number),
            "the log or the snapshot before it is missing",
        ));
    }
    // An older snapshot was kept because some member was fetching it, and that member may ask again.
    let mut superseded = Vec::new();
    for name in positions.into_iter().map(snapshot::name) {
        match Snapshot::open(disk, &name) {
            Ok(older) if older.info.slot >= first.slot => superseded.push(Arc::new(older)),
            _ => needless.push(name),
        }
    }
    index.snapshot = snapshot.map(Arc::new);

    let snapshot = index.snapshot.clone();
    *shared.index.lock() = index;
    let Replayed { mut wal, mut state, write_number, mut since_checkpoint } =
        Wal::recover(shared.clone(), last)?;
    needless.iter().try_for_each(|name| disk.remove(name))?;
    if let Some(snapshot) = snapshot.filter(|snapshot| snapshot.info.slot > state.trunk_state.slot) {
        // The crash came between receiving a snapshot and turning the log to it.
        state.install(snapshot.trunk_state()?);
        wal.roll(&state, false, write_number)?;
        since_checkpoint = 0;
    }
    let mut incoming = None;
    if names.iter().any(|name| name == INCOMING) {
        incoming = Draft::resume(disk, INCOMING).ok();
        if incoming.is_none() {
            disk.remove(INCOMING)?;
        }
    }
    let partial = incoming.as_ref().map(incoming::progress);
    let boot = Boot { member, incarnation, state, write_number, since_checkpoint, partial };
    Ok(Some(Recovered {
        boot,
        wal,
        history_store: Arc::new(HistoryStore::new(shared, incoming, superseded)),
    }))
}
