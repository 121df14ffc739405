//! What the group's status is to say about databases that are not being replicated. It reads no clock.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

/// How long something that has happened once stays in the status.
const SHOWN_FOR: Duration = Duration::from_secs(60);

/// How long an app may take to open its first database.
const FIRST_OPEN_WITHIN: Duration = Duration::from_secs(15);

/// Some programs look at a file just before SQLite opens it. The `sqlite3` shell is one.
const LOOK_PRECEDES_OPEN_BY: Duration = Duration::from_secs(2);

const IF_STATIC: &str =
    "if the app's SQLite is linked statically, load $FRAPPE_SQLITE_LIBRARY as an extension";

#[derive(Default)]
pub struct Warnings(Mutex<Seen>);

#[derive(Default)]
struct Seen {
    plain_file: Option<String>,
    refusal: Option<(Instant, String)>,
    /// Since when the server has waited for the first open of any database.
    unused_since: Option<Instant>,
    /// When each database was last opened through the library, for a moment.
    opens: BTreeMap<String, Instant>,
    /// When each placeholder was opened without an open through the library close by.
    looks: BTreeMap<String, Instant>,
}

impl Warnings {
    /// The server has begun to serve.
    pub fn await_first_open(&self, now: Instant) {
        self.0.lock().unused_since = Some(now);
    }

    /// Another member's app has written to a database, so this one's may only be idle.
    pub fn note_use(&self) {
        self.0.lock().unused_since = None;
    }

    pub fn note_open(&self, name: &str, now: Instant) {
        let mut seen = self.0.lock();
        seen.unused_since = None;
        seen.opens.retain(|_, at| now - *at < LOOK_PRECEDES_OPEN_BY);
        seen.opens.insert(name.into(), now);
        if seen.looks.get(name).is_some_and(|&at| now - at < LOOK_PRECEDES_OPEN_BY) {
            seen.looks.remove(name);
        }
    }

    /// Something has opened the placeholder of this database.
    pub fn note_look(&self, name: &str, now: Instant) {
        let mut seen = self.0.lock();
        seen.looks.retain(|_, at| now - *at < SHOWN_FOR);
        if seen.opens.get(name).is_none_or(|&at| now - at >= LOOK_PRECEDES_OPEN_BY) {
            // The first look counts, or an app that restarts quickly would never be reported.
            seen.looks.entry(name.into()).or_insert(now);
        }
    }

    pub fn note_refusal(&self, cause: &str, now: Instant) {
        self.0.lock().refusal = Some((now, cause.into()));
    }

    pub fn set_plain_file(&self, name: Option<String>) {
        self.0.lock().plain_file = name;
    }

    /// The most serious warning.
    pub fn current(&self, now: Instant) -> Option<String> {
        let seen = self.0.lock();
        let is_shown = |at: Instant| (LOOK_PRECEDES_OPEN_BY..SHOWN_FOR).contains(&(now - at));
        if let Some(name) = &seen.plain_file {
            Some(plain_file(name))
        } else if let Some((name, _)) = seen.looks.iter().find(|(_, at)| is_shown(**at)) {
            Some(format!(
                "a process has opened {name} without libfrappe_sqlite.so, and found no database; {IF_STATIC}"
            ))
        } else if let Some((_, cause)) = seen.refusal.as_ref().filter(|(at, _)| now - *at < SHOWN_FOR) {
            Some(cause.clone())
        } else {
            seen.unused_since.filter(|&since| now - since >= FIRST_OPEN_WITHIN).map(|_| {
                format!("no process has opened a database in $FRAPPE_SQLITE_DIR, so nothing is replicated; check the database's path, and {IF_STATIC}")
            })
        }
    }
}

pub fn plain_file(name: &str) -> String {
    format!(
        "{name} in $FRAPPE_SQLITE_DIR is a plain file, which is not replicated; move it away, and bring it in with `frappe sqlite import`"
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_look_at_a_placeholder_is_reported_unless_the_library_opens_that_database_close_by() {
        let (warnings, start) = (Warnings::default(), Instant::now());
        let at = |seconds| start + Duration::from_secs(seconds);
        warnings.note_look("a", at(0));
        warnings.note_open("a", at(1));
        warnings.note_look("a", at(2));
        assert_eq!(warnings.current(at(9)), None);
        (10..13).for_each(|second| warnings.note_look("a", at(second)));
        warnings.note_open("b", at(12));
        assert!(warnings.current(at(12)).unwrap().contains("opened a without"));
        assert_eq!(warnings.current(at(70)), None);
    }

    #[test]
    fn an_app_that_opens_nothing_is_reported_until_it_does() {
        let (warnings, start) = (Warnings::default(), Instant::now());
        warnings.await_first_open(start);
        assert_eq!(warnings.current(start), None);
        assert!(warnings.current(start + FIRST_OPEN_WITHIN).unwrap().starts_with("no process has opened"));
        warnings.note_open("a", start + FIRST_OPEN_WITHIN);
        assert_eq!(warnings.current(start + FIRST_OPEN_WITHIN), None);
    }
}
