//! The load generator: a fixed number of callers, each with one request in flight.

use std::{
    cell::{Cell, RefCell},
    time::Duration,
};

use futures::future::join_all;
use tokio::time::{Instant, sleep, sleep_until, timeout};

pub const WINDOW: Duration = Duration::from_millis(100);

/// Keeps a refused caller from spinning.
const RETRY_PAUSE: Duration = Duration::from_millis(5);

#[derive(Default)]
pub struct Timeline {
    /// When each successful request ended, in order, and how long it had taken.
    done: Vec<(Duration, Duration)>,
    pub failed: u64,
    pub length: Duration,
}

impl Timeline {
    /// Repeats `request` from `callers` callers while `during` runs. An attempt that takes longer
    /// than `patience` has failed. Requests in flight at the end are waited for.
    pub async fn record(
        callers: usize,
        patience: Duration,
        request: impl AsyncFn() -> bool,
        during: impl Future<Output = ()>,
    ) -> Self {
        Self::record_paced(callers, f64::INFINITY, patience, request, during).await
    }

    /// Like [`Self::record`], but the callers together begin at most `per_second` requests a second.
    /// After a delay they make up for it.
    pub async fn record_paced(
        callers: usize,
        per_second: f64,
        patience: Duration,
        request: impl AsyncFn() -> bool,
        during: impl Future<Output = ()>,
    ) -> Self {
        let (timeline, began, over) = (RefCell::new(Self::default()), Instant::now(), Cell::new(false));
        let period = Duration::from_secs_f64(1.0 / per_second);
        let next_due = Cell::new(began);
        let caller = async |_| {
            while !over.get() {
                if !period.is_zero() {
                    sleep_until(next_due.replace(next_due.get() + period)).await;
                }
                let called = Instant::now();
                if timeout(patience, request()).await == Ok(true) {
                    let now = Instant::now();
                    timeline.borrow_mut().done.push((now - began, now - called));
                } else {
                    timeline.borrow_mut().failed += 1;
                    sleep(RETRY_PAUSE).await;
                }
            }
        };
        let end = async {
            during.await;
            timeline.borrow_mut().length = began.elapsed();
            over.set(true);
        };
        tokio::join!(join_all((0..callers).map(caller)), end);
        timeline.into_inner()
    }

    /// The last `length` of the run. Failures have no time, so they are all kept.
    pub fn last(mut self, length: Duration) -> Self {
        let from = self.length.saturating_sub(length);
        self.done.retain(|(ended, _)| *ended >= from);
        self.done.iter_mut().for_each(|(ended, _)| *ended -= from);
        Self { length: self.length - from, ..self }
    }

    /// When the slowest request ended.
    pub fn slowest_ended(&self) -> Duration {
        self.done.iter().max_by_key(|(_, took)| *took).map_or(Duration::ZERO, |(ended, _)| *ended)
    }

    pub fn per_second(&self) -> f64 {
        self.done.partition_point(|done| done.0 <= self.length) as f64 / self.length.as_secs_f64()
    }

    /// The latency that this fraction of the requests did not pass.
    pub fn latency_ms(&self, fraction: f64) -> f64 {
        percentile_ms(self.done.iter().map(|done| done.1).collect(), fraction)
    }

    /// The longest time in which no request succeeded.
    pub fn longest_pause_ms(&self) -> f64 {
        let ends: Vec<_> = self.done.iter().map(|done| done.0).chain([self.length]).collect();
        percentile_ms(ends.windows(2).map(|pair| pair[1].saturating_sub(pair[0])).collect(), 1.0)
    }

    /// The rate in each whole [`WINDOW`].
    pub fn windows(&self) -> Vec<f64> {
        let mut rates = vec![0.0; self.length.div_duration_f64(WINDOW) as usize];
        for (ended, _) in &self.done {
            if let Some(rate) = rates.get_mut(ended.div_duration_f64(WINDOW) as usize) {
                *rate += 1.0 / WINDOW.as_secs_f64();
            }
        }
        rates
    }

    pub fn worst_window(&self) -> f64 {
        self.windows().into_iter().reduce(f64::min).unwrap_or(f64::NAN)
    }
}

pub fn percentile_ms(mut times: Vec<Duration>, fraction: f64) -> f64 {
    times.sort();
    let index = (times.len().saturating_sub(1) as f64 * fraction).round() as usize;
    times.get(index).map_or(f64::NAN, |time| time.as_secs_f64() * 1000.0)
}
