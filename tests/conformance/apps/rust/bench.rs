//! Measures how many commands the SDK commits in a second.

use std::{
    collections::VecDeque,
    io::{self, Read},
    time::{Duration, Instant},
};

use bytes::Bytes;
use frappe_sdk::{Entry, Replica, Snapshot, StateMachine};

const IN_FLIGHT: usize = 512;

struct Counter(u64);

impl StateMachine for Counter {
    type Output = u64;

    fn apply(&mut self, _: &Entry) -> u64 {
        self.0 += 1;
        self.0
    }

    fn snapshot(&mut self) -> io::Result<impl Read + Send + 'static> {
        Ok(io::Cursor::new(self.0.to_string()))
    }

    fn restore(&mut self, snapshot: Option<Snapshot>) -> io::Result<()> {
        self.0 = snapshot.map_or(Ok("0".into()), io::read_to_string)?.parse().map_err(io::Error::other)?;
        Ok(())
    }
}

pub async fn commands_per_second(span: Duration) -> anyhow::Result<f64> {
    let replica = Replica::start(Counter(0)).await?;
    let (started, mut in_flight, mut count) = (Instant::now(), VecDeque::new(), 0u32);
    while started.elapsed() < span {
        in_flight.push_back(replica.submit(Bytes::from_static(&[0; 100])).await?);
        if in_flight.len() == IN_FLIGHT
            && let Some(oldest) = in_flight.pop_front()
        {
            oldest.await?;
            count += 1;
        }
    }
    let rate = f64::from(count) / started.elapsed().as_secs_f64();
    replica.close().await;
    Ok(rate)
}
