//! Opening one epoch's files after a stop or a crash.
//!
//! This file builds the index, marks the files that are lost, and removes those that nothing needs. It runs
//! before anything else uses that epoch's files, and keeps no state.

use std::sync::Arc;

use frappe_core::{Boot, Incarnation, MemberId, Position};

use crate::{
    Disk, Error, HistoryStore, Result, Snapshot, Wal,
    format::{self, DRAFT},
    incoming::{self, INCOMING},
    index::{Index, ListedSegment, Shared},
    scrub::as_damage,
    segment::{self, Head, Segment},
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

    let last = Segment::open(disk, last)?;
    let mut snapshots: Vec<_> =
        format::numbered(&names, snapshot::PREFIX).into_iter().map(Position).map(snapshot::name).collect();
    let mut index = Index::default();
    list_snapshot(disk, &mut index, &mut snapshots)?;
    index.segments.push_front(ListedSegment::new(last.head.clone(), 0));
    list_earlier_segments(disk, &mut index, &mut numbers)?;
    needless.extend(numbers.into_iter().map(segment::name));
    // An older snapshot was kept because some member was fetching it, and that member may ask again.
    let mut superseded = Vec::new();
    for name in snapshots {
        match Snapshot::open(disk, &name) {
            Ok(older) if older.info.slot >= index.first_slot() => superseded.push(Arc::new(older)),
            _ => needless.push(name),
        }
    }

    let snapshot = index.snapshot.clone();
    *shared.index.lock() = index;
    let Replayed { mut wal, mut state, write_number, mut since_checkpoint } =
        Wal::recover(shared.clone(), last)?;
    needless.iter().try_for_each(|name| disk.remove(name))?;
    if let Some(snapshot) = snapshot.filter(|snapshot| snapshot.info.slot > state.trunk_state.slot) {
        // The crash came between receiving a snapshot and turning the log to it.
        match snapshot.trunk_state() {
            Ok(trunk_state) => {
                state.install(trunk_state);
                wal.roll(&state, false, write_number)?;
                since_checkpoint = 0;
            }
            // Nothing has rested on this snapshot yet, so the member goes on without it.
            Err(error) => {
                as_damage(&snapshot::name(snapshot.info.cursor.position), error)?;
                let mut index = shared.index.lock();
                (index.snapshot, index.snapshot_damage) = (None, None);
            }
        }
    }
    let mut incoming = None;
    if names.iter().any(|name| name == INCOMING) {
        incoming = Draft::resume(disk, INCOMING).ok();
        if incoming.is_none() {
            disk.remove(INCOMING)?;
        }
    }
    let partial = incoming.as_ref().map(incoming::progress);
    let history_store = Arc::new(HistoryStore::new(shared, state.bootstrap.clone(), incoming, superseded));
    let boot = Boot { member, incarnation, state, write_number, since_checkpoint, partial };
    Ok(Some(Recovered { boot, wal, history_store }))
}

/// Takes the newest snapshot that opens out of `names`, and lists it. Any newer ones are taken out too, and
/// their files stay until the scrub has verified the rest.
fn list_snapshot(disk: &dyn Disk, index: &mut Index, names: &mut Vec<String>) -> Result<()> {
    while let Some(name) = names.pop() {
        match Snapshot::open_unfinished(disk, &name) {
            Ok(snapshot) => {
                index.snapshot_damage = snapshot.check_size().err().map(|error| error.to_string());
                index.snapshot = Some(Arc::new(snapshot));
                break;
            }
            Err(error) => _ = as_damage(&name, error)?,
        }
    }
    Ok(())
}

/// Lists the segments before the last one, as far back as the trunk or a backlog goes, and takes them out
/// of `numbers`.
///
/// The loss of a backlog is a loss of votes, and so an error. Any other segment that is lost gets a stand-in,
/// which is marked for repair.
fn list_earlier_segments(disk: &dyn Disk, index: &mut Index, numbers: &mut Vec<u64>) -> Result<()> {
    let covered = index.snapshot.as_ref().map(|snapshot| snapshot.info).unwrap_or_default();
    loop {
        let first = index.segments[0].clone();
        let lacks_backlog = index.first_needed_for_backlogs().is_none();
        let trunk_goes_back = index.segments.iter().all(|listed| listed.head.follows);
        if !(trunk_goes_back || lacks_backlog) {
            return Ok(());
        }
        let number = first.head.number.saturating_sub(1);
        let opened = match numbers.last() == Some(&number) {
            true if lacks_backlog => Segment::open(disk, number),
            true => {
                Segment::open(disk, number).or_else(|error| Err(as_damage(&segment::name(number), error)?))
            }
            false => Err(Error::damaged(&segment::name(number), "it is missing")),
        };
        let listed = match opened {
            Ok(segment) => {
                let mut listed = ListedSegment::new(segment.head, segment.file.size()?);
                // It has to make up for the entries of a stand-in after it.
                listed.damage = first.damage.filter(|_| first.bytes == 0);
                listed
            }
            Err(Error::Damaged { .. }) if !lacks_backlog && first.head.slot <= covered.slot => return Ok(()),
            Err(error @ Error::Damaged { .. }) if !lacks_backlog && number > 0 => {
                // Where it began is lost with its head. So it stands for nothing if a segment before it is
                // left, and else for all that the snapshot does not cover.
                let follows = numbers.first().is_some_and(|&oldest| oldest < number);
                let (slot, position) = match follows {
                    true => (first.head.slot, first.head.position),
                    false => (covered.slot, covered.cursor.position),
                };
                let salt = !first.head.salt;
                let head = Head { number, salt, slot, position, follows, backlogs: Vec::new() };
                ListedSegment { damage: Some(error.to_string()), ..ListedSegment::new(head, 0) }
            }
            Err(error) => return Err(error),
        };
        numbers.pop_if(|last| *last == number);
        index.segments.push_front(listed);
    }
}
