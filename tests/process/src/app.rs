//! The test as an app, on the bare `Log` API.

use std::collections::VecDeque;

use bytes::Bytes;
use frappe_api::{
    CONNECTION_WINDOW_BYTES, STREAM_WINDOW_BYTES,
    v1::{
        load_snapshot_response::Part as Loaded, log_client::LogClient, save_snapshot_request::Part,
        subscribe_response::Event, *,
    },
};
use tonic::{
    Status, Streaming,
    transport::{Channel, Endpoint},
};

use crate::{eventually, within};

/// Bytes that do not compress and do not repeat, the same for the same seed.
pub fn noise(seed: u64, length: usize) -> Bytes {
    let mut bytes = vec![0; length.min(65_521)];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    // A prime period is quick to make, and still shows a chunk that is out of place.
    Bytes::from(bytes.repeat(length.div_ceil(65_521))).slice(..length)
}

/// One connection to a sidecar. Methods without `try_` panic on an error.
#[derive(Clone)]
pub struct App(pub Channel);

impl App {
    pub fn new(endpoint: &str) -> Self {
        let uri = if endpoint.starts_with("unix:") { endpoint.into() } else { format!("http://{endpoint}") };
        let endpoint = Endpoint::from_shared(uri).unwrap().initial_stream_window_size(STREAM_WINDOW_BYTES);
        Self(endpoint.initial_connection_window_size(CONNECTION_WINDOW_BYTES).connect_lazy())
    }

    pub fn log(&self) -> LogClient<Channel> {
        LogClient::new(self.0.clone())
    }

    pub async fn try_propose(&self, request: ProposeRequest) -> Result<ProposeResponse, Failure> {
        Ok(within("an answer to Propose", self.log().propose(request)).await?.into_inner())
    }

    pub async fn propose(&self, command: impl Into<Bytes>) -> Cursor {
        let request = ProposeRequest { command: command.into(), ..Default::default() };
        self.try_propose(request).await.unwrap().cursor.unwrap()
    }

    /// Commits `count` commands of `length` bytes, one by one, and returns the last cursor.
    pub async fn fill(&self, count: u64, length: usize) -> Cursor {
        let mut last = Cursor::default();
        for seed in 0..count {
            last = self.propose(noise(seed, length)).await;
        }
        last
    }

    pub async fn open_session(&self, idle_seconds: u32) -> u64 {
        let request = OpenSessionRequest { idle_seconds, early_answer: false };
        let opened = within("a session", self.log().open_session(request)).await;
        opened.unwrap().into_inner().session
    }

    pub async fn try_close_session(&self, session: u64) -> Result<(), Failure> {
        within("a session to close", self.log().close_session(CloseSessionRequest { session })).await?;
        Ok(())
    }

    pub async fn try_in_session(&self, session: u64, sequence: u64) -> Result<ProposeResponse, Failure> {
        let command = format!("number {sequence}").into();
        self.try_propose(ProposeRequest { command, session, sequence, ..Default::default() }).await
    }

    pub async fn try_barrier(&self) -> Result<Cursor, Failure> {
        let answer = within("a read barrier", self.log().read_barrier(ReadBarrierRequest {})).await?;
        Ok(answer.into_inner().cursor.unwrap())
    }

    pub async fn barrier(&self) -> Cursor {
        self.try_barrier().await.unwrap()
    }

    pub async fn try_subscribe(&self, request: SubscribeRequest) -> Result<Subscription, Failure> {
        let position = request.after.map_or(0, |after| after.position);
        let stream = within("a subscription", self.log().subscribe(request)).await?.into_inner();
        Ok(Subscription { stream, position, entries: VecDeque::new() })
    }

    pub async fn subscribe(&self, after: Option<Cursor>) -> Subscription {
        self.try_subscribe(SubscribeRequest { after, ..Default::default() }).await.unwrap()
    }

    pub async fn subscribe_speculative(
        &self,
        after: Option<Cursor>,
        validated: Option<Cursor>,
    ) -> Subscription {
        self.try_subscribe(SubscribeRequest { after, speculative: true, validated, observer: false })
            .await
            .unwrap()
    }

    /// All that is committed now. The log must not have been clipped.
    pub async fn history(&self) -> Vec<Entry> {
        let end = eventually("a barrier is served", async || self.try_barrier().await.ok()).await;
        self.subscribe(None).await.entries(end.position).await
    }

    pub async fn try_save_parts(
        &self,
        parts: impl Iterator<Item = Part> + Send + 'static,
    ) -> Result<Snapshot, Failure> {
        let requests = tokio_stream::iter(parts.map(|part| SaveSnapshotRequest { part: Some(part) }));
        Ok(self.log().save_snapshot(requests).await?.into_inner().snapshot.unwrap())
    }

    pub async fn try_save(&self, cursor: Cursor, state: &Bytes) -> Result<Snapshot, Failure> {
        let mut parts = vec![Part::Cursor(cursor)];
        parts.extend(state.chunks(1 << 20).map(|chunk| Part::Data(state.slice_ref(chunk))));
        parts.push(Part::Length(state.len() as u64));
        self.try_save_parts(parts.into_iter()).await
    }

    pub async fn save(&self, cursor: Cursor, state: &Bytes) -> Snapshot {
        within("SaveSnapshot", self.try_save(cursor, state)).await.unwrap()
    }

    pub async fn try_load(&self, request: LoadSnapshotRequest) -> Result<(Snapshot, Bytes), Failure> {
        let mut stream = within("LoadSnapshot", self.log().load_snapshot(request)).await?.into_inner();
        let (mut header, mut state) = (None, Vec::new());
        while let Some(response) = within("a part of the snapshot", stream.message()).await? {
            match response.part.unwrap() {
                Loaded::Snapshot(snapshot) => assert!(header.replace(snapshot).is_none() && state.is_empty()),
                Loaded::Data(data) => state.extend_from_slice(&data),
            }
        }
        Ok((header.unwrap(), state.into()))
    }

    pub async fn load(&self) -> (Snapshot, Bytes) {
        self.try_load(LoadSnapshotRequest::default()).await.unwrap()
    }

    pub async fn report(&self, request: ReportAppliedRequest) {
        within("ReportApplied", self.log().report_applied(request)).await.unwrap();
    }
}

/// A subscription that panics at any gap or repeat.
pub struct Subscription {
    stream: Streaming<SubscribeResponse>,
    position: u64,
    /// Received, but not yet asked for.
    entries: VecDeque<Entry>,
}

impl Subscription {
    pub async fn try_event(&mut self) -> Result<Event, Failure> {
        if !self.entries.is_empty() {
            return Ok(Event::Entries(Entries { entries: self.entries.drain(..).collect() }));
        }
        let response = self.stream.message().await?;
        let event = response.ok_or_else(|| Status::unavailable("the stream ended"))?.event.unwrap();
        match &event {
            Event::Entries(batch) => {
                for entry in &batch.entries {
                    self.position += 1;
                    assert_eq!(entry.cursor.unwrap().position, self.position, "a gap or a repeat");
                }
            }
            Event::Reset(Reset { cursor }) | Event::Invalidated(Invalidated { cursor }) => {
                self.position = cursor.unwrap().position;
            }
            Event::Tick(tick) => {
                self.position += 1;
                assert_eq!(tick.cursor.unwrap().position, self.position, "a gap or a repeat");
            }
            _ => {}
        }
        Ok(event)
    }

    /// The next event that is part of the history: neither news nor a request.
    pub async fn event(&mut self) -> Event {
        let news = |event: &Event| {
            matches!(
                event,
                Event::CaughtUp(_)
                    | Event::SpeculationCaughtUp(_)
                    | Event::SnapshotWanted(_)
                    | Event::MembersChanged(_)
            )
        };
        self.find("an event", |event| (!news(&event)).then_some(event)).await
    }

    /// Skips events until `pick` takes one.
    pub async fn find<T>(&mut self, what: &str, mut pick: impl FnMut(Event) -> Option<T>) -> T {
        within(what, async {
            loop {
                if let Some(found) = pick(self.try_event().await.unwrap()) {
                    return found;
                }
            }
        })
        .await
    }

    /// The next `count` entries, with nothing else of the history between them.
    pub async fn entries(&mut self, count: u64) -> Vec<Entry> {
        let mut entries = Vec::new();
        while entries.len() < count as usize {
            match self.event().await {
                Event::Entries(batch) => entries.extend(batch.entries),
                other => panic!("expected entries, got {other:?}"),
            }
        }
        self.entries.extend(entries.drain(count as usize..));
        entries
    }

    /// Reads on, through resets too, until the subscriber has been sent `position`.
    pub async fn reach(&mut self, position: u64) {
        while self.position < position {
            self.event().await;
        }
    }
}
