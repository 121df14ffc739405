//! A subscriber's events in the API's words, encoded within the memory budget.

use std::sync::Arc;

use frappe_api::v1::{self, SubscribeResponse, subscribe_response::Event as Api};
use frappe_core::{Annotations, Cursor, Kind, Position};
use frappe_member::{Entry, EntryBatch, Event};
use frappe_store::HistoryStore;
use prost::Message;

use crate::{
    active::{
        Active,
        large_events::{LargeEvent, Span},
    },
    cursors::{from_api, to_api},
    memory::{
        Charge,
        outbox::{PIECE_BYTES, encode_sized},
    },
    status::describe_member,
};

pub enum Encoded {
    /// The call's own charge covers it.
    Small(Vec<u8>),
    Large(Arc<LargeEvent>),
}

/// If the budget has no room for the event, and `reserved` is too little, the error is the number of bytes needed.
pub fn try_encode(
    active: &Active,
    response: &SubscribeResponse,
    reserved: Option<Charge>,
) -> Result<Encoded, usize> {
    let length = response.encoded_len();
    let Some(span) = span_of(response).filter(|_| length > PIECE_BYTES) else {
        return Ok(Encoded::Small(encode_sized(response, length)));
    };
    if let Some(shared) = active.large_events.find(span) {
        return Ok(Encoded::Large(shared));
    }
    let share = &active.process.budget.events;
    let charge = reserved.filter(|charge| share.is_covered_by(charge, length));
    let charge = charge.or_else(|| share.try_take(length)).ok_or(length)?;
    Ok(Encoded::Large(active.large_events.insert(span, encode_sized(response, length), charge)))
}

/// Waits for room. The entries stay in memory meanwhile, so the caller must hold a turn at reading the log,
/// unless they are still in the tail cache.
pub async fn encode(active: &Active, response: SubscribeResponse) -> Encoded {
    let mut reserved = None;
    loop {
        match try_encode(active, &response, reserved) {
            Ok(encoded) => return encoded,
            Err(bytes) => reserved = Some(active.process.budget.events.take(bytes).await),
        }
    }
}

fn span_of(response: &SubscribeResponse) -> Option<Span> {
    let Some(Api::Entries(v1::Entries { entries })) = &response.event else { return None };
    let (first, last) = (entries.first()?, entries.last()?);
    let last = from_api(last.cursor?).cursor;
    Some(Span { first: Position(first.cursor?.position), last, speculative: first.speculative })
}

/// Makes an event once more from the log on disk. Returns `None` if the log does not hold those entries.
pub fn read_again(
    history_store: &HistoryStore,
    epoch: u64,
    annotations: &Annotations,
    span: Span,
) -> frappe_store::Result<Option<SubscribeResponse>> {
    let mut entries = Vec::new();
    for delivery in history_store.replay(span.first - 1)?.deliveries() {
        let delivery = delivery?;
        for (index, command) in delivery.commands.into_iter().enumerate() {
            let cursor = Cursor { position: delivery.first.position + index as u64, ..delivery.first };
            if cursor.position >= span.first {
                let entry = Entry {
                    cursor,
                    time: delivery.time,
                    command: command.payload,
                    tag: command.tag,
                    version: annotations.version_at(cursor.position),
                    kind: Kind::Command,
                };
                entries.push(describe_entry(epoch, entry, span.speculative));
            }
            if cursor.position == span.last.position {
                let event = Some(Api::Entries(v1::Entries { entries }));
                return Ok((cursor == span.last).then_some(SubscribeResponse { event }));
            }
        }
    }
    Ok(None)
}

fn describe_entry(epoch: u64, entry: Entry, speculative: bool) -> v1::Entry {
    v1::Entry {
        cursor: Some(to_api(epoch, entry.cursor)),
        command: entry.command,
        timestamp: Some(prost_types::Timestamp {
            seconds: (entry.time / 1_000_000) as i64,
            nanos: (entry.time % 1_000_000 * 1000) as i32,
        }),
        tag: entry.tag,
        version: entry.version,
        speculative,
    }
}

/// What is no command is an event of its own, so that an app which predates it does not take it for one.
fn describe_entries(
    epoch: u64,
    annotations: &Annotations,
    batch: &EntryBatch,
    speculative: bool,
) -> Vec<Api> {
    let (mut events, mut entries) = (Vec::new(), Vec::new());
    let end_run = |entries: &mut Vec<_>| {
        (!entries.is_empty()).then(|| Api::Entries(v1::Entries { entries: std::mem::take(entries) }))
    };
    batch.map_entries(annotations, |entry| {
        let (cursor, timestamp_micros, version) =
            (Some(to_api(epoch, entry.cursor)), entry.time, entry.version);
        let event = match entry.kind {
            Kind::Command => return entries.push(describe_entry(epoch, entry, speculative)),
            Kind::Tick => Api::Tick(v1::Tick { cursor, timestamp_micros, version, speculative }),
            Kind::Migration { previous } => {
                Api::Migrate(v1::Migrate { cursor, timestamp_micros, previous, version })
            }
            Kind::Blank => Api::Blank(v1::Blank { cursor, timestamp_micros }),
        };
        events.extend(end_run(&mut entries));
        events.push(event);
    });
    events.extend(end_run(&mut entries));
    events
}

pub fn describe(epoch: u64, annotations: &Annotations, event: Event) -> Vec<SubscribeResponse> {
    let respond = |event| SubscribeResponse { event: Some(event) };
    let at = |cursor| Some(to_api(epoch, cursor));
    let event = match event {
        Event::Entries { batch, speculative } => {
            return describe_entries(epoch, annotations, &batch, speculative)
                .into_iter()
                .map(respond)
                .collect();
        }
        Event::Reset(cursor) => Api::Reset(v1::Reset { cursor: at(cursor) }),
        Event::CaughtUp(cursor) => Api::CaughtUp(v1::CaughtUp { cursor: at(cursor) }),
        Event::SnapshotWanted => Api::SnapshotWanted(v1::SnapshotWanted {}),
        Event::MembersChanged(members) => Api::MembersChanged(v1::MembersChanged {
            members: members.into_iter().map(describe_member).collect(),
        }),
        Event::BranchOpened { cursor, branch } => {
            Api::BranchOpened(v1::BranchOpened { cursor: at(cursor), branch: branch.0 })
        }
        Event::Validated(cursor) => Api::Validated(v1::Validated { cursor: at(cursor) }),
        Event::Invalidated(cursor) => Api::Invalidated(v1::Invalidated { cursor: at(cursor) }),
        Event::SpeculationCaughtUp(cursor) => {
            Api::SpeculationCaughtUp(v1::SpeculationCaughtUp { cursor: at(cursor) })
        }
    };
    vec![respond(event)]
}
