//! The member's part in the group's app version: which apps it refuses, and when it proposes a rise (rule 22).
//!
//! This file owns the last refusal of an app, and whether a rise waits for its verdict.

use frappe_core::{
    Annotations, Command, FIRST_APP_VERSION, Micros, Rise, SERVICE_LEVEL,
    mutants::{Mutant, broken},
};

use super::Member;
use crate::attached::Asker;

/// An app that is not attached says its version only in its reports, so its other calls are refused for this
/// long after one.
const REPORT_REMEMBERED_FOR: Micros = 15_000_000;

#[derive(Default)]
pub(super) struct Versions {
    /// Why an app was last refused, until one that fits has caught up.
    refusal: Option<String>,
    /// When an app that is not attached last reported a version that is too old.
    old_report_at: Option<Micros>,
    pub awaits_verdict: bool,
}

impl<C> Member<C> {
    pub fn annotations(&self) -> &Annotations {
        self.replica.state().trunk_state.annotations()
    }

    /// The group's app version, as far as this member's trunk reaches.
    pub fn app_version(&self) -> u64 {
        self.annotations().version()
    }

    /// What is safe to propose. Every app is at least as new as a group that has risen, or it is refused.
    pub fn lowest_app_version(&self) -> u64 {
        let reported = self.members().iter().map(|member| member.app_version).min().unwrap_or(0);
        let can_rise = self.replica.level() >= SERVICE_LEVEL
            && !self.attached.is_empty()
            && self.app_without_timers().is_none();
        let floor = if self.app_version() > FIRST_APP_VERSION { self.app_version() } else { 0 };
        // Until the rise has committed, an older app would still be let in.
        if can_rise { reported.clamp(floor, self.app_version()) } else { reported.max(floor) }
    }

    /// Refuses an app that is older than the group.
    pub(crate) fn check_app_version(&mut self, version: u64) -> Result<(), String> {
        let group = self.app_version();
        if version >= group || broken(Mutant::OldAppAdmitted) {
            return Ok(());
        }
        Err(self.refuse_app(format!(
            "the app has version {version}, and the group has risen to {group}, which cannot be undone: \
             run an app of version {group} or later"
        )))
    }

    /// Shows the reason in the status, and returns it.
    pub(crate) fn refuse_app(&mut self, why: String) -> String {
        self.versions.refusal.insert(why).clone()
    }

    pub(crate) fn why_app_is_refused(&self) -> Option<&str> {
        self.versions.refusal.as_deref().filter(|_| self.attached.is_empty())
    }

    /// An app whose version fits follows the log.
    pub(crate) fn note_fitting_app(&mut self) {
        (self.versions.refusal, self.versions.old_report_at) = (None, None);
    }

    /// Judges the version in a report from an app that is not attached, where 0 means none.
    pub(super) fn check_reported_version(&mut self, version: u64) -> Result<(), String> {
        if version == 0 {
            return Ok(());
        }
        let outcome = self.check_app_version(version);
        match outcome {
            Ok(()) => self.note_fitting_app(),
            Err(_) => self.versions.old_report_at = Some(self.now),
        }
        outcome
    }

    /// Whether an app that subscribes now may be older than the group, and has not had time to say so.
    pub fn awaits_a_reported_version(&self) -> bool {
        self.app_version() > FIRST_APP_VERSION && self.attached.is_empty() && !self.app.reports_by_call
    }

    /// Fails the calls that do not name their app's version, while the app beside this member is too old.
    pub fn check_unattached_app(&self) -> Result<(), String> {
        let is_recent = self.versions.old_report_at.is_some_and(|at| self.now - at < REPORT_REMEMBERED_FOR);
        self.versions.refusal.clone().filter(|_| is_recent).map_or(Ok(()), Err)
    }

    /// The version that all of this member's apps have. It is 0 unless they are attached and have caught up, so a
    /// release that crashes as it starts raises nothing.
    pub(super) fn supported_app_version(&self) -> u64 {
        if self.app.reports_by_call { 0 } else { self.attached.supported_version() }
    }

    /// The version that every member's apps have. A member that is silent has none.
    fn version_of_every_app(&self) -> u64 {
        let own = self.supported_app_version();
        if broken(Mutant::RiseWithoutEveryApp) {
            return own;
        }
        let branch = self.replica.newest_branch();
        let peers = || self.replica.peers().filter(|peer| !branch.retired.contains(&peer.contact.id));
        let is_known =
            |&voter| voter == self.replica.member() || peers().any(|peer| peer.contact.id == voter);
        let versions = peers().map(|peer| if peer.alive { peer.health.supported_app_version } else { 0 });
        if branch.voters.iter().all(is_known) { versions.fold(own, u64::min) } else { 0 }
    }

    pub(super) fn propose_rise_if_due(&mut self) {
        let may_propose = !self.versions.awaits_verdict
            && self.replica.leader() == Some(self.replica.member())
            && self.replica.level() >= SERVICE_LEVEL
            && self.commits_at_once()
            && self.check_writable().is_ok();
        let (previous, version) = (self.app_version(), self.version_of_every_app());
        // An app that has dropped a version may have dropped its migration too, and could not say that it has one.
        if may_propose && version > previous && version >= self.attached.oldest_version() {
            let migrates = self.attached.migrate_within(previous + 1..=version);
            self.versions.awaits_verdict = true;
            self.propose_as(Asker::Versions, [Command::rise(Rise { previous, version, migrates })]);
        }
    }
}
