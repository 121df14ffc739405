//! Where a Restore's task and its group's task meet. The first asks for an epoch, and the second, which alone
//! may begin one, tells what each of its passes has found.

use std::{
    collections::{HashMap, hash_map::Entry},
    sync::Arc,
    time::{Duration, Instant},
};

use frappe_driver::GroupBackupClient;
use frappe_status::Status;
use parking_lot::Mutex;

use crate::{cache::Key, objects::Group};

/// A wish lapses unless it is repeated, so a task that cannot read its Restore any more asks for nothing.
const WISH_LIFETIME: Duration = Duration::from_secs(5);
/// Asking for any later epoch makes the planner add members if none is usable. This one is never prepared.
const NEVER_PREPARED: u64 = u64::MAX;

/// A group as one pass found it.
#[derive(Clone)]
pub struct Sighting {
    pub group: Arc<Group>,
    pub status: Status,
    pub backup_client: GroupBackupClient,
}

#[derive(Clone, Copy)]
pub enum Wish {
    UsableMembers,
    Begin(u64),
}

struct Place {
    /// The name of the Restore whose turn it is.
    holder: String,
    wish: Option<(Wish, Instant)>,
    sighting: Option<Sighting>,
}

/// It has a place for each group and epoch that a Restore is at work on.
#[derive(Clone, Default)]
pub struct Desk(Arc<Mutex<HashMap<(Key, u64), Place>>>);

/// The sole right, within this process, to replace one epoch of a group. Dropping it withdraws its wish.
pub struct Turn {
    desk: Desk,
    place: (Key, u64),
}

impl Desk {
    /// The error is the name of the Restore whose turn it is.
    pub(super) fn take_turn(&self, group: &Key, epoch: u64, restore: &str) -> Result<Turn, String> {
        let place = (group.clone(), epoch);
        match self.0.lock().entry(place.clone()) {
            Entry::Occupied(taken) => Err(taken.get().holder.clone()),
            Entry::Vacant(free) => {
                free.insert(Place { holder: restore.into(), wish: None, sighting: None });
                Ok(Turn { desk: self.clone(), place })
            }
        }
    }

    /// The epoch that the planner is to be asked for, given the one that the group's spec names.
    pub fn begin_epoch(&self, group: &Key, in_spec: Option<u64>) -> Option<u64> {
        let places = self.0.lock();
        let ours = places.iter().filter(|((key, _), _)| key == group);
        let wished = ours.filter_map(|((_, replaced), place)| {
            Some(match place.wish.filter(|(_, made)| made.elapsed() < WISH_LIFETIME)?.0 {
                Wish::Begin(epoch) => epoch,
                Wish::UsableMembers => in_spec.filter(|named| named > replaced).unwrap_or(NEVER_PREPARED),
            })
        });
        wished.max().or(in_spec)
    }

    /// Call it after a pass has taken its steps. `sighting` is called only if a Restore wants to know.
    pub fn tell(&self, group: &Key, sighting: impl Fn() -> Option<Sighting>) {
        for (_, place) in self.0.lock().iter_mut().filter(|((key, _), _)| key == group) {
            place.sighting = sighting();
        }
    }
}

impl Turn {
    /// It is from a pass that ended during this turn. So no pass is under way that could still act on the
    /// wish of an earlier turn.
    pub fn sighting(&self) -> Option<Sighting> {
        self.desk.0.lock().get(&self.place)?.sighting.clone()
    }

    pub fn wish(&self, wish: Option<Wish>) {
        if let Some(place) = self.desk.0.lock().get_mut(&self.place) {
            place.wish = wish.map(|wish| (wish, Instant::now()));
        }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.desk.0.lock().remove(&self.place);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(name: &str) -> Key {
        Key { namespace: "shop".into(), name: name.into() }
    }

    #[test]
    fn one_restore_at_a_time_asks_for_an_epoch_and_only_while_it_has_its_turn() {
        let (desk, kv) = (Desk::default(), key("kv"));
        let turn = desk.take_turn(&kv, 10, "first").unwrap();
        assert_eq!(desk.take_turn(&kv, 10, "second").err().unwrap(), "first");
        assert_eq!(desk.begin_epoch(&kv, Some(15)), Some(15));
        turn.wish(Some(Wish::Begin(20)));
        assert_eq!(
            [desk.begin_epoch(&kv, Some(15)), desk.begin_epoch(&key("other"), None)],
            [Some(20), None]
        );
        drop(turn);
        assert_eq!(desk.begin_epoch(&kv, None), None);
        assert!(desk.take_turn(&kv, 10, "second").is_ok());
    }

    #[test]
    fn a_wish_for_members_does_not_get_in_the_way_of_the_command_line() {
        let (desk, kv) = (Desk::default(), key("kv"));
        let turn = desk.take_turn(&kv, 10, "first").unwrap();
        turn.wish(Some(Wish::UsableMembers));
        let asked = [None, Some(10), Some(15)].map(|in_spec| desk.begin_epoch(&kv, in_spec));
        assert_eq!(asked, [NEVER_PREPARED, NEVER_PREPARED, 15].map(Some));
    }
}
