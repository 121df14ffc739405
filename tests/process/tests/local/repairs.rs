//! `frappe backup` of a group in which no member has a whole history.

use std::{fs, os::unix::fs::FileExt};

use frappe_process_tests::{noise, until};

use crate::dev::*;

const KEYS: u64 = 35;
const VALUE_BYTES: usize = 100_000;

#[tokio::test]
async fn a_backup_is_whole_although_each_member_has_a_flipped_bit_in_another_old_segment() {
    let dev = Dev::start(&["--sidecar-arg=--log-limit-bytes=4194304"]).await;
    let before = dev.ready().await;
    let mut client = kv(&before.members[0]).await;
    for key in 0..KEYS {
        redis::cmd("SET").arg(key).arg(&noise(key, VALUE_BYTES)[..]).exec_async(&mut client.0).await.unwrap();
    }
    for (member, key) in before.members.iter().zip([5, 16, 27]) {
        let value = noise(key, VALUE_BYTES);
        let flip = |file: fs::DirEntry| {
            let offset = fs::read(file.path()).ok()?.windows(32).position(|window| window == &value[..32])?;
            let file = fs::File::options().write(true).open(file.path()).unwrap();
            file.write_all_at(&[value[0] ^ 1], offset as u64).ok()
        };
        let flips = || fs::read_dir(store(member)).unwrap().flatten().filter_map(flip).count();
        until("the value is on the volume", async || flips() > 0).await;
    }

    let file = dev.scratch.path().join("whole.backup");
    let output = frappe(["backup", file.to_str().unwrap(), "--dir", dev.dir().to_str().unwrap()]).await;
    assert!(output.status.success(), "{output:?}");
    let backup = fs::read(file).unwrap();
    let mut rest = &backup[..];
    for key in 0..KEYS {
        let value = noise(key, VALUE_BYTES);
        let start =
            rest.windows(32).position(|window| window == &value[..32]).expect("the backup has the value");
        assert!(rest[start..].starts_with(&value));
        rest = &rest[start + VALUE_BYTES..];
    }
    client.run::<()>("SET after 1").await;
    let after = dev.ready().await;
    assert_eq!((names(&after), after.failures_tolerated), (names(&before), 1));
}
