//! The loop that carries out what the replica asks for, and the thread that writes the log.

use std::{
    sync::{Arc, mpsc},
    time::{Duration, Instant},
};

use frappe_core::{Chunk, HistoryRequest, Output, Piece, Received, WriteBatch};
use frappe_store::{Error, Wal};
use tokio::time::MissedTickBehavior;

use crate::{
    discovery, newcomers,
    node::{Node, State, Vetting},
};

const FULL_DISK_RETRY: Duration = Duration::from_millis(100);

pub async fn run(node: Arc<Node>, wal: Wal) {
    let (batches, inbox) = mpsc::sync_channel(1);
    let writer = node.clone();
    if let Err(error) =
        std::thread::Builder::new().name("log".into()).spawn(move || write(&writer, wal, inbox))
    {
        return node.sidecar.fail(format!("cannot start the log's thread: {error}"));
    }
    let mut ticks = tokio::time::interval(Duration::from_micros(node.lock().replica.config().tick()));
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            biased;
            () = node.wake.notified() => {}
            _ = ticks.tick() => {}
        }
        // A freeze during the look makes another due.
        while node.lock().vetting == Vetting::Due {
            node.lock().vetting = Vetting::UnderWay;
            discovery::look_for_later_epoch(&node).await;
            let mut state = node.lock();
            if state.vetting == Vetting::UnderWay {
                state.vetting = Vetting::Done;
            }
        }
        let mut state = node.lock();
        state.turn(&node);
        if let Some(batch) = state.replica.take_write() {
            // The replica has one batch out at a time, so this never blocks. It fails only after
            // the writer has failed, and then the process is ending.
            let _ = batches.send(batch);
        }
    }
}

fn write(node: &Node, mut wal: Wal, inbox: mpsc::Receiver<WriteBatch>) {
    for mut batch in inbox {
        let started = Instant::now();
        while let Err(error) = wal.write(&mut batch) {
            // The files of an epoch that has ended may be gone.
            if node.stopped.is_cancelled() {
                return;
            }
            if !matches!(error, Error::Full) {
                return node.sidecar.fail(format!("cannot write the log: {error}"));
            }
            if !std::mem::replace(&mut node.lock().disk_full, true) {
                tracing::error!("the disk is full: this member writes nothing until there is room");
            }
            std::thread::sleep(FULL_DISK_RETRY);
        }
        node.sidecar.metrics.sync_seconds.observe(started.elapsed().as_secs_f64());
        node.input(|state| {
            state.disk_full = false;
            state.replica.synced();
        });
    }
}

impl State {
    pub fn turn(&mut self, node: &Arc<Node>) {
        if self.vetting != Vetting::Done || node.stopped.is_cancelled() {
            return;
        }
        let mut news = false;
        for output in self.replica.flush() {
            news |=
                !matches!(output, Output::Send { .. } | Output::Answered { .. } | Output::ReadsReady { .. });
            match output {
                Output::Send { to, bulk, envelope } => self.links.send(node, to, bulk, &envelope),
                Output::Committed(delivery) => self.feed.commit(delivery),
                Output::Speculated { branch, delivery } => self.feed.speculate(branch, delivery),
                Output::Invalidated => self.feed.invalidate(),
                Output::Reset(cursor) => {
                    tracing::info!(position = cursor.position, "installed a snapshot");
                    self.feed.reset(cursor);
                }
                Output::Answered { first, verdicts, speculative } => {
                    self.proposals.answer(node, first, &verdicts, speculative);
                }
                Output::ReadsReady { before, cursor } => {
                    node.reads_ready.send_replace((before, cursor));
                }
                Output::Serve(request) => node.spawn(serve(node.clone(), request)),
                Output::Receive(chunk) => node.spawn(receive(node.clone(), chunk)),
                Output::Damaged(why) => node.sidecar.condemn(why),
            }
        }
        if news {
            node.news.send_replace(());
        }
    }
}

async fn serve(node: Arc<Node>, request: HistoryRequest) {
    let partial = newcomers::first_snapshot(&node, &request).await.or(request.partial);
    let (to_read, now) = (HistoryRequest { partial, ..request }, node.now());
    let piece = node.with_archive(move |archive| archive.serve(to_read, now)).await.unwrap_or_else(|error| {
        tracing::warn!("cannot read the history for a transfer: {error}");
        Piece::Entries(Vec::new())
    });
    node.input(|state| state.replica.served(request, piece));
}

async fn receive(node: Arc<Node>, chunk: Chunk) {
    let received = node.with_archive(move |archive| archive.receive(&chunk)).await.unwrap_or_else(|error| {
        tracing::warn!("cannot store the snapshot that is being fetched: {error}");
        Received::Partial(None)
    });
    node.input(|state| state.replica.received(received));
}
