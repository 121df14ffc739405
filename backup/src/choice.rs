//! Chooses the backup that a restore from a folder means, or says why the user must. It does no I/O.
//!
//! "The newest" means something only within one history. A folder holds a second one when a lost group
//! was started again empty, or when a namesake in another cluster writes to it. And a name's time is only
//! as good as the clock that gave it.

use std::collections::BTreeMap;

use anyhow::{Result, bail};
use jiff::Timestamp;

use crate::catalogue::{Content, Entry, Name};

#[derive(Debug, PartialEq)]
pub struct Choice {
    pub backup: Name,
    /// Backups that are dated in the future, and are known to hold nothing that the restore needs.
    pub passed_over: Vec<Name>,
}

/// Whether the names alone decide. If not, the entries must be inspected before [`choose`] is called.
pub fn is_plain(found: &[Entry], now: Timestamp) -> bool {
    found.iter().all(|entry| entry.name.epoch == found[0].name.epoch && !entry.is_misdated(now))
}

/// The backup to restore, out of `found`, which is sorted by name. `None` if there is no backup.
pub fn choose(found: &[Entry], until: Option<Timestamp>, now: Timestamp) -> Result<Option<Choice>> {
    let (misdated, dated): (Vec<&Entry>, Vec<&Entry>) =
        found.iter().partition(|entry| entry.is_misdated(now));
    let (passed_over, doubtful): (Vec<&Entry>, Vec<&Entry>) =
        misdated.into_iter().partition(|entry| adds_nothing(entry, &dated, until));
    let mut candidates: Vec<&Entry> =
        histories(&dated).iter().flat_map(|history| candidates(history, until)).collect();
    let why = match (&candidates[..], &doubtful[..]) {
        ([], []) => return Ok(None),
        ([only], []) => {
            let passed_over = passed_over.iter().map(|entry| entry.name).collect();
            return Ok(Some(Choice { backup: only.name, passed_over }));
        }
        (_, []) => "it holds more than one history",
        _ => "a backup in it is dated in the future, and may or may not be the newest",
    };
    candidates.sort_by_key(|entry| std::cmp::Reverse(entry.name));
    let choices: Vec<String> = candidates.into_iter().chain(doubtful).map(describe).collect();
    bail!("{why}; add the name of the backup that you want to the url: {}", choices.join(", "))
}

fn describe(entry: &Entry) -> String {
    match entry.content {
        Content::Backup { position, .. } => format!("{} ({position} commands)", entry.name.file()),
        Content::Unknown | Content::Foreign => format!("{} (unreadable)", entry.name.file()),
    }
}

/// Within an epoch, positions show which backup is later, whatever the clocks said.
fn adds_nothing(misdated: &Entry, dated: &[&Entry], until: Option<Timestamp>) -> bool {
    let Content::Backup { epoch, position } = misdated.content else {
        return misdated.content == Content::Foreign;
    };
    dated.iter().any(|other| match other.content {
        Content::Backup { epoch: other_epoch, position: other_position } if other_epoch == epoch => {
            other_position >= position || until.is_some_and(|until| other.name.time > until)
        }
        _ => false,
    })
}

/// Splits backups, which are oldest first, into histories. An epoch goes on from an earlier one if both name
/// the same history and the earlier one had stopped making backups.
fn histories<'a>(dated: &[&'a Entry]) -> Vec<Vec<&'a Entry>> {
    let mut epochs: BTreeMap<u64, Vec<&Entry>> = BTreeMap::new();
    for &entry in dated {
        epochs.entry(entry.name.epoch).or_default().push(entry);
    }
    // Objects that merely have a backup's name are no history. The newest object counts whatever it holds,
    // so that a restore reports it instead of falling back to an older one.
    let newest = dated.last().map(|entry| entry.name);
    let counts = |entry: &&Entry| entry.content != Content::Foreign || Some(entry.name) == newest;
    let mut histories: Vec<Vec<&Entry>> = Vec::new();
    for epoch in epochs.into_values().filter(|epoch| epoch.iter().any(counts)) {
        let (first, last) = (epoch[0], epoch[epoch.len() - 1]);
        let leads_to_it = |end: &&Entry| end.history() == last.history() && end.name.time <= first.name.time;
        match histories.iter_mut().find(|history| history.last().is_some_and(leads_to_it)) {
            Some(history) => history.extend(epoch),
            None => histories.push(epoch),
        }
    }
    histories
}

/// The first backup that began after `until` has every command up to that time, and the oldest snapshot.
/// If there is none, the newest comes closest.
fn candidates<'a>(history: &[&'a Entry], until: Option<Timestamp>) -> Vec<&'a Entry> {
    let covering = until.and_then(|until| history.iter().position(|entry| entry.name.time > until));
    let (Some(until), Some(index)) = (until, covering) else {
        return history.last().copied().into_iter().collect();
    };
    // An epoch is the millisecond in which it began. If that is after `until`, a restore may have dropped
    // commands that the group held then, and which the last backup of the epoch before still has.
    let epoch = history[index].name.epoch;
    let began_later = i128::from(epoch) > i128::from(until.as_millisecond());
    let before = history[..index].last().filter(|before| began_later && before.name.epoch != epoch);
    before.copied().into_iter().chain([history[index]]).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: i64 = 100_000;
    const IN_2099: i64 = 4_070_908_800;

    fn at(second: i64) -> Timestamp {
        Timestamp::from_second(second).unwrap()
    }

    /// A backup as the first release wrote it, of an epoch that began at the second `began`.
    fn backup(second: i64, began: u64, position: u64) -> Entry {
        let epoch = began * 1000;
        Entry {
            name: Name { time: at(second), epoch },
            bytes: 1,
            stored_at: at(second.min(NOW)),
            content: Content::Backup { epoch, position },
            recorded_history: None,
        }
    }

    fn continuing(began: u64, entry: Entry) -> Entry {
        Entry { recorded_history: Some(began * 1000), ..entry }
    }

    fn holding(content: Content, entry: Entry) -> Entry {
        Entry { content, ..entry }
    }

    fn chosen(found: &[Entry], until: Option<i64>) -> i64 {
        choose(found, until.map(at), at(NOW)).unwrap().unwrap().backup.time.as_second()
    }

    fn refusal(found: &[Entry], until: Option<i64>) -> String {
        choose(found, until.map(at), at(NOW)).unwrap_err().to_string()
    }

    #[test]
    fn a_restore_takes_the_first_backup_after_its_time_or_else_the_newest() {
        let found = [10, 20, 30].map(|second| holding(Content::Unknown, backup(second, 7, 0)));
        assert!(is_plain(&found, at(NOW)));
        assert_eq!([Some(1), Some(10), Some(99), None].map(|until| chosen(&found, until)), [10, 20, 30, 30]);
        assert_eq!(choose(&[], None, at(NOW)).unwrap(), None);
    }

    #[test]
    fn the_user_chooses_between_a_lost_group_and_the_empty_one_that_took_its_place() {
        let found = [backup(10, 7, 500), backup(20, 7, 900), continuing(40, backup(41, 40, 0))];
        assert!(!is_plain(&found, at(NOW)));
        let expected = "it holds more than one history; add the name of the backup that you want to the url: \
                        19700101T000041Z-40000.frappe (0 commands), 19700101T000020Z-7000.frappe (900 commands)";
        assert_eq!(refusal(&found, None), expected);
        assert_eq!(refusal(&found, Some(30)), expected);
        assert!(refusal(&found, Some(8)).contains("(500 commands)"));
    }

    #[test]
    fn a_history_goes_on_through_a_recovery_but_not_into_a_namesake_that_runs_beside_it() {
        let mut found = vec![backup(10, 7, 5), backup(20, 7, 9), continuing(7, backup(50, 40, 9))];
        assert_eq!([None, Some(15), Some(45)].map(|until| chosen(&found, until)), [50, 20, 50]);
        // Either epoch may have the commands of that time.
        assert!(refusal(&found, Some(30)).contains("more than one history"));
        found.push(backup(60, 7, 12));
        assert!(refusal(&found, None).contains("more than one history"));
    }

    #[test]
    fn what_is_no_backup_is_no_history_but_a_restore_never_falls_back_past_a_damaged_one() {
        let older = |content| [holding(content, backup(5, 1, 0)), backup(20, 7, 9)];
        assert_eq!(chosen(&older(Content::Foreign), None), 20);
        assert!(refusal(&older(Content::Unknown), None).contains("(unreadable)"));
        let newer = |began| [backup(20, 7, 9), holding(Content::Foreign, backup(50, began, 0))];
        assert_eq!(chosen(&newer(7), None), 50);
        assert!(refusal(&newer(40), None).contains("(unreadable)"));
    }

    #[test]
    fn a_backup_from_the_future_is_never_taken_for_the_newest() {
        let with = |misdated| [backup(10, 7, 5), backup(20, 7, 9), misdated];
        let stale = with(backup(IN_2099, 7, 9));
        assert!(!is_plain(&stale, at(NOW)));
        let expected = Choice { backup: stale[1].name, passed_over: vec![stale[2].name] };
        assert_eq!(choose(&stale, None, at(NOW)).unwrap(), Some(expected));
        assert_eq!(chosen(&stale, Some(25)), 20);
        assert_eq!(chosen(&with(holding(Content::Foreign, backup(IN_2099, 7, 0))), None), 20);

        // It may really be the newest if it holds more, or another epoch, or cannot be read.
        let unreadable = holding(Content::Unknown, backup(IN_2099, 7, 0));
        for doubtful in [backup(IN_2099, 7, 10), backup(IN_2099, 8, 1), unreadable] {
            assert!(refusal(&with(doubtful), None).contains("dated in the future"));
        }
        assert!(refusal(&[backup(IN_2099, 7, 1)], None).contains("20990101T000000Z-7000.frappe"));
        assert_eq!(chosen(&with(backup(IN_2099, 7, 10)), Some(15)), 20);
    }

    #[test]
    fn a_date_that_was_in_the_future_when_the_backup_was_stored_stays_wrong() {
        let eight_hours_ahead = Entry { stored_at: at(15), ..backup(15 + 8 * 3600, 7, 6) };
        assert_eq!(chosen(&[backup(20, 7, 9), eight_hours_ahead], None), 20);
    }
}
