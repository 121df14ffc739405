//! The receiving end of one stream of history: flow control, and noticing that the stream has died.
//!
//! The receiver tells its source how much has arrived and how much more may be under way. That
//! window doubles with each round trip, as in TCP's slow start, and is regularly cut back to what
//! the link has really carried. So a fast link stays full, and a slow one has no long queue.
//!
//! This file owns the window of one stream. It builds requests, and leaves sending them to its caller.

use crate::{
    Config, Fetch, MemberId, Micros,
    mutants::{Mutant, broken},
};

pub(super) struct Download {
    source: MemberId,
    /// This number tells this stream's pieces from the late pieces of an earlier stream.
    stream: u64,
    received: u64,
    window: usize,
    /// When the window was last cut back, and how much had arrived by then.
    measured_at: Micros,
    received_when_measured: u64,
    /// When the last request went out, and how much had arrived by then.
    asked_at: Option<Micros>,
    received_when_asked: u64,
    /// The source has owed a piece since this time.
    waiting_since: Micros,
    /// The source is of the first release. It sends one piece for every request, a repeated one too.
    one_piece_each: bool,
}

impl Download {
    /// `stream` must not be 0, which marks the pieces from a source that knows no streams.
    pub fn new(source: MemberId, stream: u64, now: Micros, config: &Config) -> Self {
        Self {
            source,
            stream,
            received: 0,
            window: config.least_transfer_window(),
            measured_at: now,
            received_when_measured: 0,
            asked_at: None,
            received_when_asked: 0,
            waiting_since: now,
            one_piece_each: false,
        }
    }

    pub fn source(&self) -> MemberId {
        self.source
    }

    /// The source is of the first release, so a repeated request would bring a repeated piece.
    pub fn expect_one_piece_each(&mut self) {
        self.one_piece_each = true;
    }

    /// Whether a piece answers this download. One without a stream does so only if it is `wanted`:
    /// otherwise each late piece would prompt another request, and so another late piece.
    pub fn owns(&self, from: MemberId, stream: u64, wanted: bool) -> bool {
        from == self.source && (stream == self.stream || (stream == 0 && wanted))
    }

    pub fn has_received(&self) -> bool {
        self.received > 0
    }

    pub fn is_overdue(&self, now: Micros, config: &Config) -> bool {
        now >= self.waiting_since + config.transfer_timeout()
    }

    /// The receiver is not ready for more, so the silence is not the fault of the source.
    pub fn hold(&mut self, now: Micros) {
        self.waiting_since = now;
    }

    pub fn note_arrived(&mut self, bytes: usize, now: Micros, config: &Config) {
        self.received += bytes as u64;
        self.waiting_since = now;
        self.window = (self.window + bytes).min(config.transfer_window());
        if now >= self.measured_at + config.election_timeout / 2 {
            let carried = (self.received - self.received_when_measured) as usize;
            self.window = self.window.min(carried).max(config.least_transfer_window());
            self.measured_at = now;
            self.received_when_measured = self.received;
        }
    }

    /// The request to send now, if any: the first, one after each arrival, and repeats in case one was
    /// lost. The caller fills in what it wants. `room` is how many more bytes it can take.
    pub fn request(&mut self, room: usize, now: Micros, config: &Config) -> Option<Fetch> {
        let repeat_due = self.asked_at.is_none_or(|at| now >= at + config.retry() && !self.one_piece_each);
        if self.received == self.received_when_asked && !repeat_due {
            return None;
        }
        self.asked_at = Some(now);
        self.received_when_asked = self.received;
        let mut window = self.window.min(room).max(config.least_transfer_window());
        if broken(Mutant::FetchStopsAndWaits) {
            window = 1;
        }
        Some(Fetch {
            stream: self.stream,
            received: self.received,
            window: window as u64,
            ..Fetch::default()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MILLISECOND: Micros = 1000;

    /// The window after ten seconds on a link that carries `bytes_per_round_trip`, with 50 ms each.
    fn settled_window(bytes_per_round_trip: usize) -> usize {
        let config = &Config::default();
        let mut download = Download::new(MemberId(1), 1, 0, config);
        let mut window = 0;
        for now in (0..200).map(|round_trip| round_trip * 50 * MILLISECOND) {
            window = download.request(usize::MAX, now, config).unwrap().window as usize;
            download.note_arrived(window.min(bytes_per_round_trip), now + 50 * MILLISECOND, config);
        }
        window
    }

    #[test]
    fn the_window_fills_a_fast_link_and_queues_under_a_second_on_a_slow_one() {
        assert_eq!(settled_window(usize::MAX), Config::default().transfer_window());
        let slow = 50_000;
        assert!((slow..20 * slow).contains(&settled_window(slow)));
    }

    #[test]
    fn a_request_is_repeated_only_after_a_while_and_a_silent_source_becomes_overdue() {
        let config = &Config::default();
        let mut download = Download::new(MemberId(1), 1, 0, config);
        assert!(download.request(0, 0, config).is_some());
        assert!(download.request(0, config.retry() - 1, config).is_none());
        assert!(download.request(0, config.retry(), config).is_some());
        let late = 4 * config.election_timeout;
        assert!(download.is_overdue(late, config));
        download.hold(late);
        assert!(!download.is_overdue(late, config));
    }

    #[test]
    fn a_source_of_the_first_release_is_asked_once_and_its_late_pieces_prompt_nothing() {
        let config = &Config::default();
        let mut download = Download { one_piece_each: true, ..Download::new(MemberId(1), 1, 0, config) };
        assert!(download.request(0, 0, config).is_some());
        assert!(download.request(0, 3 * config.retry(), config).is_none());
        assert!(download.owns(MemberId(1), 0, true) && !download.owns(MemberId(1), 0, false));
    }
}
