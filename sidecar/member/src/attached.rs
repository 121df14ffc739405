//! What a member knows of the apps that are attached to it: their deadlines, warnings and verdicts.
//!
//! The driver holds each [`crate::Attachment`], and the member's turn cannot reach it. So the turn leaves its
//! verdicts here, and it takes them at its next step. This file owns only that table.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::RangeInclusive,
};

use frappe_core::{Position, Tick, Verdict};

use crate::attachment::messages::Ending;

/// Every member's warnings go into the group's status, which must stay small however many apps there are.
const WARNING_BYTES: usize = 512;
const SHOWN_WARNINGS: usize = 4;

/// The start of a text that comes from an app, without anything that could drive a terminal.
pub(crate) fn printable(text: &str, most_bytes: usize) -> String {
    text[..text.floor_char_boundary(most_bytes)].replace(char::is_control, " ")
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct AttachmentId(u64);

/// For whom the member has made proposals itself.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Asker {
    Timers,
    Versions,
    Attachment(AttachmentId, Purpose),
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    /// The app's proposals from this number on.
    Commands {
        first: u64,
    },
    /// With `early`, the verdict of a speculative branch will do.
    Open {
        session: u64,
        early: bool,
    },
    Lease {
        claim: u64,
    },
    /// A release of a lease or a closing of sessions, on whose verdict nothing depends.
    Parting,
}

/// Verdicts, each with the index of its command among those that were proposed together.
pub(crate) struct Heard {
    pub purpose: Purpose,
    pub verdicts: Vec<(u64, Verdict)>,
}

#[derive(Default)]
struct App {
    client: Vec<u8>,
    storage: String,
    /// The tick that its earliest deadline calls for.
    tick: Option<Tick>,
    has_claims: bool,
    /// Its version, or 0 while it has not caught up.
    supported_version: u64,
    oldest_version: u64,
    migrations: Vec<u64>,
    heard: Vec<Heard>,
    /// That of its latest report. It is empty if there was none.
    warning: String,
}

#[derive(Default)]
pub(crate) struct AttachedApps {
    next_id: AttachmentId,
    apps: BTreeMap<AttachmentId, App>,
}

impl AttachedApps {
    pub fn is_empty(&self) -> bool {
        self.apps.is_empty()
    }

    pub fn count(&self) -> usize {
        self.apps.len()
    }

    /// The id that [`Self::add`] gives next.
    pub fn next_id(&self) -> AttachmentId {
        self.next_id
    }

    /// A client that attaches again takes the place of its earlier stream, which may not be known to be dead.
    pub fn add(&mut self, client: &[u8], storage: &str) -> Result<(), Ending> {
        if !storage.is_empty() && self.apps.values().any(|app| app.storage == storage && app.client != client)
        {
            return Err(Ending::StorageInUse(storage.into()));
        }
        self.apps.retain(|_, app| app.client != client);
        self.apps
            .insert(self.next_id, App { client: client.into(), storage: storage.into(), ..App::default() });
        self.next_id.0 += 1;
        Ok(())
    }

    pub fn remove(&mut self, id: AttachmentId) {
        self.apps.remove(&id);
    }

    pub fn set_tick(&mut self, id: AttachmentId, tick: Option<Tick>) {
        self.apps.entry(id).and_modify(|app| app.tick = tick);
    }

    pub fn set_has_claims(&mut self, id: AttachmentId, has_claims: bool) {
        self.apps.entry(id).and_modify(|app| app.has_claims = has_claims);
    }

    pub fn set_supported_version(&mut self, id: AttachmentId, version: u64) {
        self.apps.entry(id).and_modify(|app| app.supported_version = version);
    }

    /// The lowest of the apps', or 0 if there is no app.
    pub fn supported_version(&self) -> u64 {
        self.apps.values().map(|app| app.supported_version).min().unwrap_or(0)
    }

    pub fn set_migrations(&mut self, id: AttachmentId, oldest_version: u64, migrations: Vec<u64>) {
        self.apps
            .entry(id)
            .and_modify(|app| (app.oldest_version, app.migrations) = (oldest_version, migrations));
    }

    /// The lowest version that every app can apply.
    pub fn oldest_version(&self) -> u64 {
        self.apps.values().map(|app| app.oldest_version).max().unwrap_or(0)
    }

    /// Whether an app has a migration for one of these versions.
    pub fn migrate_within(&self, versions: RangeInclusive<u64>) -> bool {
        self.apps.values().flat_map(|app| &app.migrations).any(|version| versions.contains(version))
    }

    pub fn set_warning(&mut self, id: AttachmentId, warning: &str) {
        self.apps.entry(id).and_modify(|app| app.warning = printable(warning, WARNING_BYTES).trim().into());
    }

    /// What several apps say alike comes once. The order does not depend on when each has attached.
    pub fn warnings(&self) -> impl Iterator<Item = &str> {
        let distinct: BTreeSet<&str> = self.apps.values().map(|app| app.warning.as_str()).collect();
        distinct.into_iter().filter(|warning| !warning.is_empty()).take(SHOWN_WARNINGS)
    }

    pub fn have_claims(&self) -> bool {
        self.apps.values().any(|app| app.has_claims)
    }

    /// The earliest tick that any app asks for, of those that have seen the tick at `last_tick`.
    pub fn next_tick(&self, last_tick: Position) -> Option<Tick> {
        let ticks = self.apps.values().filter_map(|app| app.tick);
        ticks.filter(|tick| tick.named_at >= last_tick).min_by_key(|tick| tick.deadline)
    }

    pub fn leave_verdicts(&mut self, id: AttachmentId, heard: Heard) {
        if let Some(app) = self.apps.get_mut(&id) {
            app.heard.push(heard);
        }
    }

    /// Returns `None` if another stream has taken the attachment's place.
    pub fn take_verdicts(&mut self, id: AttachmentId) -> Option<Vec<Heard>> {
        Some(std::mem::take(&mut self.apps.get_mut(&id)?.heard))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_storage_belongs_to_one_client_which_may_attach_again() {
        let mut apps = AttachedApps::default();
        let first = apps.next_id();
        apps.add(b"one", "ledger.db").unwrap();
        assert_eq!(apps.add(b"two", "ledger.db"), Err(Ending::StorageInUse("ledger.db".into())));
        assert_eq!([apps.add(b"two", ""), apps.add(b"three", "")], [Ok(()), Ok(())]);
        assert!(apps.take_verdicts(first).is_some());
        apps.add(b"one", "ledger.db").unwrap();
        assert!(apps.take_verdicts(first).is_none());
    }

    fn add_warning_app(apps: &mut AttachedApps, client: &[u8], warning: &str) -> AttachmentId {
        let id = apps.next_id();
        apps.add(client, "").unwrap();
        apps.set_warning(id, warning);
        id
    }

    #[test]
    fn a_warning_lasts_until_each_app_that_gave_it_has_taken_it_back_or_has_gone() {
        let mut apps = AttachedApps::default();
        let [one, two] = [b"one", b"two"].map(|client| add_warning_app(&mut apps, client, "no key"));
        assert!(apps.warnings().eq(["no key"]));
        apps.set_warning(one, "");
        assert!(apps.warnings().eq(["no key"]));
        apps.remove(two);
        assert_eq!(apps.warnings().count(), 0);
    }

    #[test]
    fn warnings_are_few_short_and_printable() {
        let mut apps = AttachedApps::default();
        add_warning_app(&mut apps, b"blank", " \n");
        add_warning_app(&mut apps, b"escape", "a\x1b[2J\nb\n");
        add_warning_app(&mut apps, b"long", &format!("b{}", "é".repeat(WARNING_BYTES)));
        assert!(apps.warnings().eq(["a [2J b", &format!("b{}", "é".repeat(WARNING_BYTES / 2 - 1))]));
        for client in 0..100 {
            add_warning_app(&mut apps, &[client], &client.to_string());
        }
        assert_eq!(apps.warnings().count(), SHOWN_WARNINGS);
    }

    #[test]
    fn an_app_that_has_not_seen_the_last_tick_asks_for_none() {
        let mut apps = AttachedApps::default();
        for (client, deadline, named_at) in [(b"one", 100, 4), (b"two", 200, 7)] {
            let id = apps.next_id();
            apps.add(client, "").unwrap();
            apps.set_tick(id, Some(Tick { deadline, named_at: Position(named_at) }));
        }
        let deadlines = [4, 7, 8].map(|last| apps.next_tick(Position(last)).map(|tick| tick.deadline));
        assert_eq!(deadlines, [Some(100), Some(200), None]);
    }
}
