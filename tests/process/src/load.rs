//! A writer that runs beside a test's steps, and allows no write to fail.

use std::time::Duration;

use bytes::Bytes;
use frappe_api::v1::{ProposeRequest, ProposeStreamRequest};
use tokio::{
    sync::{mpsc, watch},
    time::sleep,
};
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use crate::{App, Group, noise, within};

const BATCH: usize = 4;

/// Leaves the processor to the processes under test.
const PAUSE: Duration = Duration::from_millis(5);

pub struct Load {
    stop: CancellationToken,
    count: watch::Receiver<usize>,
    writer: AbortOnDropHandle<Vec<(u64, Bytes)>>,
}

impl Load {
    /// Writes distinct commands of `length` bytes through one `ProposeStream`.
    pub fn start(app: App, length: usize) -> Self {
        let (stop, (progress, count)) = (CancellationToken::new(), watch::channel(0));
        let writer = AbortOnDropHandle::new(tokio::spawn(write(app, length, stop.clone(), progress)));
        Self { stop, count, writer }
    }

    /// Waits until writes that were sent after this call have committed.
    pub async fn progress(&mut self) {
        let goal = *self.count.borrow() + 2 * BATCH;
        within("more writes", self.count.wait_for(|&count| count >= goal)).await.expect("a write failed");
    }

    /// Stops, and returns each command with its position.
    pub async fn finish(mut self) -> Vec<(u64, Bytes)> {
        self.progress().await;
        self.stop.cancel();
        within("the last writes", self.writer).await.expect("a write failed")
    }

    /// Stops, and checks that every running member's log is these writes and nothing else.
    pub async fn verify(self, group: &Group) {
        let written = self.finish().await;
        let logged: Vec<_> = (1..).zip(group.history().await).collect();
        assert!(written == logged, "{} writes differ from the log of {}", written.len(), logged.len());
    }
}

async fn write(
    app: App,
    length: usize,
    stop: CancellationToken,
    count: watch::Sender<usize>,
) -> Vec<(u64, Bytes)> {
    let (requests, outgoing) = mpsc::channel(1);
    let mut responses = app.log().propose_stream(ReceiverStream::new(outgoing)).await.unwrap().into_inner();
    let mut written = Vec::new();
    while !stop.is_cancelled() {
        let first = written.len();
        let commands: Vec<_> = (first..first + BATCH).map(|seed| noise(seed as u64, length)).collect();
        let proposals =
            commands.iter().map(|command| ProposeRequest { command: command.clone(), ..Default::default() });
        requests
            .send(ProposeStreamRequest { proposals: proposals.collect(), ..Default::default() })
            .await
            .unwrap();
        while written.len() < first + BATCH {
            for answer in responses.message().await.unwrap().unwrap().answers {
                assert_eq!(
                    (answer.index, answer.failure, answer.speculative),
                    (written.len() as u64, None, false)
                );
                written.push((answer.cursor.unwrap().position, commands[written.len() - first].clone()));
            }
        }
        count.send_replace(written.len());
        sleep(PAUSE).await;
    }
    written
}
