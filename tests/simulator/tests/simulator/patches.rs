//! What a store gives to a peer that repairs its own history.

use frappe_core::{MemberId, Partial, PatchRequest, Position};
use frappe_store::{Chore, ChoreResult, Contents};

use crate::formats::{fixture, open};

#[test]
fn a_snapshot_that_a_peer_is_copying_outlasts_a_newer_one() {
    let Ok(Contents::Member(recovered)) = open(fixture("volume-1"), "simulated", "") else {
        panic!("refused")
    };
    let store = recovered.history_store;
    let info = store.snapshot().unwrap().info;
    let read = || {
        let request = PatchRequest { partial: Some(Partial { info, offset: 0 }), ..Default::default() };
        let ChoreResult::ReadPatch { patch, .. } = store.run(Chore::ReadPatch { peer: MemberId(2), request })
        else {
            panic!("that is the result of another chore")
        };
        patch.data
    };
    let before = read();

    let mut upload = store.upload(store.locate(Position(12)).unwrap().0).unwrap();
    upload.append(b"a newer state").unwrap();
    upload.finish().unwrap();
    assert_ne!(store.snapshot().unwrap().info, info);
    assert!(!before.is_empty() && read() == before);
}
