//! What a member knows of the app beside it: how far it has got, and which log it still needs.

use frappe_core::{Cursor, Position};

/// A cursor as apps hold it. They may keep one across a restore, so it names its epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct AppCursor {
    /// 0 stands for any epoch.
    pub epoch: u64,
    pub cursor: Cursor,
}

impl AppCursor {
    /// The cursor, unless it is of another epoch.
    pub fn within(self, epoch: u64) -> Option<Cursor> {
        [0, epoch].contains(&self.epoch).then_some(self.cursor)
    }
}

/// What an app says of itself.
#[derive(Clone, Debug, Default)]
pub struct AppReport {
    pub applied: Option<AppCursor>,
    /// Where an app that has durable state of its own would resume.
    pub durable: Option<AppCursor>,
    pub version: u64,
    /// The hash of its state at `applied`, or nothing.
    pub state_hash: Vec<u8>,
    /// It promises to report once a second.
    pub periodic: bool,
}

#[derive(Default)]
pub struct App {
    pub applied: Position,
    /// It has said how far it is. Until then `applied` is 0, and its lag is unknown.
    pub has_reported: bool,
    pub version: u64,
    /// Its last report came by the call that apps used before they could attach.
    pub reports_by_call: bool,
    durable: Option<Position>,
    /// It has reported, or saved a snapshot, since the member started.
    heard: bool,
}

impl App {
    pub fn note_report(&mut self, report: &AppReport, epoch: u64) {
        // A cursor of another epoch is from an app that has not acted on its reset yet.
        let position = |cursor: Option<AppCursor>| Some(cursor?.within(epoch)?.position);
        self.applied = position(report.applied).unwrap_or(Position::ZERO);
        self.has_reported = report.applied.is_some();
        self.durable = position(report.durable);
        self.version = report.version;
        self.heard = true;
    }

    pub fn note_snapshot(&mut self) {
        self.heard = true;
    }

    /// The position after which the app still needs the log, if it keeps state of its own. A sidecar
    /// starts before its app, and until it hears from the app it must assume that all is needed.
    pub fn resumes_after(&self) -> Option<Position> {
        if self.heard { self.durable } else { Some(Position::ZERO) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn durable_at(epoch: u64, position: Position) -> AppReport {
        let cursor = Some(AppCursor { epoch, cursor: Cursor { position, line: 1 } });
        AppReport { applied: cursor, durable: cursor, ..AppReport::default() }
    }

    #[test]
    fn all_of_the_log_is_needed_until_the_app_is_heard() {
        let mut app = App::default();
        assert_eq!(app.resumes_after(), Some(Position::ZERO));
        app.note_snapshot();
        assert_eq!(app.resumes_after(), None);
        app.note_report(&durable_at(7, Position(40)), 7);
        assert_eq!(app.resumes_after(), Some(Position(40)));
    }

    #[test]
    fn positions_of_another_epoch_do_not_count() {
        let mut app = App::default();
        app.note_report(&durable_at(6, Position(40)), 7);
        assert_eq!((app.applied, app.resumes_after()), (Position::ZERO, None));
    }
}
