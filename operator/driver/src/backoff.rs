//! The pauses between attempts at something that keeps failing, for the driver and its hosts.

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};

/// Pauses that double. Each has a random part, so that groups which failed together do not retry together.
pub struct Backoff {
    builder: ExponentialBuilder,
    pauses: ExponentialBackoff,
    longest: Duration,
}

impl Backoff {
    /// No pause is shorter than `shortest` or longer than `longest`, which is at least twice as long.
    pub fn new(shortest: Duration, longest: Duration) -> Self {
        // Jitter adds up to as much again, after the limit has been applied.
        let builder = ExponentialBuilder::new()
            .with_min_delay(shortest)
            .with_max_delay(longest / 2)
            .with_jitter()
            .without_max_times();
        Self { builder, pauses: builder.build(), longest }
    }

    pub fn next_pause(&mut self) -> Duration {
        self.pauses.next().unwrap_or(self.longest)
    }

    /// Begins again with the shortest pause.
    pub fn reset(&mut self) {
        self.pauses = self.builder.build();
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn pauses_grow_to_their_limit_differ_from_each_other_and_begin_again() {
        let seconds = Duration::from_secs;
        let mut backoff = Backoff::new(seconds(1), seconds(16));
        for least in [1, 2, 4] {
            assert!((seconds(least)..=seconds(2 * least)).contains(&backoff.next_pause()));
        }
        let later: BTreeSet<Duration> = (0..100).map(|_| backoff.next_pause()).collect();
        assert!(later.len() > 50 && later.iter().all(|pause| (seconds(8)..=seconds(16)).contains(pause)));
        backoff.reset();
        assert!(backoff.next_pause() <= seconds(2));
    }
}
