//! The guide's state machine in the SDK's test kit.

use std::time::Duration;

use frappe_sdk::testing::Group;

use super::Seats;

#[test]
fn a_seat_is_held_until_its_time_is_up() {
    let mut group = Group::new(Seats::default);
    assert_eq!(group.execute("12 60"), "held");
    assert_eq!(group.execute("13 3600"), "held");
    group.advance(Duration::from_secs(59));
    assert_eq!(group.execute("12 60"), "taken");
    group.advance(Duration::from_secs(1));
    assert_eq!(Vec::from_iter(group.state().held_until.keys()), [&13]);
    assert_eq!(group.execute("12 60"), "held");
}

#[test]
fn a_malformed_command_holds_nothing() {
    let mut group = Group::new(Seats::default);
    assert_eq!(group.execute("twelve"), "malformed");
    assert!(group.state().held_until.is_empty());
}
