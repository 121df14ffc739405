//! A failure of the app's code at one position of the log: how it is caught, and how it is put into words.

use std::{
    any::Any,
    fmt, io,
    panic::{AssertUnwindSafe, catch_unwind},
    time::Duration,
};

use frappe_api::v1;

use crate::{Error, abort};

/// How long a stopping app waits for the sidecar to take note of its crash.
pub(crate) const REPORT_TIMEOUT: Duration = Duration::from_secs(1);
/// The sidecar keeps no more than this.
const MAX_MESSAGE_BYTES: usize = 256;

#[derive(Clone, Copy)]
pub(crate) enum Work {
    Command,
    Tick,
    Migration { version: u64 },
}

/// What the app is carrying out.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    pub position: u64,
    pub work: Work,
    pub speculative: bool,
}

pub(crate) struct Crash {
    place: Place,
    has_panicked: bool,
    message: String,
}

/// Runs the app's code, and turns its error or its panic into a [`Crash`].
pub(crate) fn guard<T>(place: Place, act: impl FnOnce() -> io::Result<T>) -> Result<T, Crash> {
    match abort::at(place, || catch_unwind(AssertUnwindSafe(act))) {
        Ok(Ok(value)) => Ok(value),
        Ok(Err(error)) => Err(Crash { place, has_panicked: false, message: error.to_string() }),
        Err(payload) => Err(Crash::of_panic(place, &*payload)),
    }
}

impl Crash {
    pub fn of_panic(place: Place, payload: &(dyn Any + Send)) -> Self {
        let text = payload.downcast_ref::<String>().map(String::as_str);
        let text = text.or_else(|| payload.downcast_ref::<&str>().copied());
        Self { place, has_panicked: true, message: text.unwrap_or("the panic has no message").into() }
    }

    /// What to tell the sidecar. That is nothing for a speculative entry, whose position may go to another.
    pub fn report(&self) -> Option<v1::Crash> {
        let message = self.message[..self.message.floor_char_boundary(MAX_MESSAGE_BYTES)].into();
        (!self.place.speculative).then_some(v1::Crash { position: self.place.position, message })
    }
}

impl fmt::Display for Crash {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Place { position, work, speculative }, message) = (self.place, &self.message);
        let verb = if self.has_panicked { "panicked" } else { "failed" };
        write!(out, "the app {verb} at position {position}")?;
        match work {
            Work::Command if speculative => write!(out, ", in a speculative command: {message}"),
            Work::Command => {
                write!(out, ": {message}; fix the app, or take the command out with `frappe skip {position}`")
            }
            Work::Tick => write!(out, ", in a tick: {message}"),
            Work::Migration { version } => write!(out, ", in the migration to version {version}: {message}"),
        }
    }
}

impl From<Crash> for Error {
    fn from(crash: Crash) -> Self {
        Self::Stopped(crash.to_string())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn crash(speculative: bool, message: &str) -> Crash {
        let place = Place { position: 7, work: Work::Command, speculative };
        guard::<()>(place, || panic!("{message}")).unwrap_err()
    }

    #[test]
    fn only_a_committed_command_is_reported_and_offered_for_a_skip() {
        let (committed, speculative) = (crash(false, "no"), crash(true, "no"));
        assert_eq!(committed.report(), Some(v1::Crash { position: 7, message: "no".into() }));
        assert_eq!(
            committed.to_string(),
            "the app panicked at position 7: no; fix the app, or take the command out with `frappe skip 7`"
        );
        assert_eq!(speculative.report(), None);
        assert_eq!(speculative.to_string(), "the app panicked at position 7, in a speculative command: no");
    }

    #[test]
    fn a_long_message_is_cut_between_characters() {
        assert_eq!(crash(false, &"€".repeat(100)).report().unwrap().message, "€".repeat(85));
    }
}
