//! Feeds any bytes to the parsers. Each function panics on a fault, and says whether the input was
//! accepted. They are the bodies of the targets in `tests/fuzz`, and of the seeded tests.
//!
//! A file's checksums are made right first. Otherwise no mutation would get past them.
//!
//! [`replica()`] goes deeper: it changes the messages of a running group.

mod fields;
mod replica;

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use crc32c::{crc32c, crc32c_append};
use frappe_core::{Bootstrap, Envelope, MemberId, Slot};
use frappe_store::{Contents, Volume};

pub use self::replica::{Outcome, replica};
use crate::{SimDisk, Tuning, storage::history_after};

/// Makes choices from a fuzzer's bytes, so that a small change in the input is a small change in the run.
struct Choices<'a>(&'a [u8]);

impl Choices<'_> {
    fn is_spent(&self) -> bool {
        self.0.is_empty()
    }

    /// A number below `count` and below 256. It is 0 if `count` is, or if the bytes are spent.
    fn below(&mut self, count: usize) -> usize {
        self.0.split_off_first().map_or(0, |&byte| usize::from(byte) % count.max(1))
    }

    fn pick<'t, T>(&mut self, options: &'t [T]) -> Option<&'t T> {
        options.get(self.below(options.len()))
    }
}

pub fn envelope(bytes: &[u8]) -> bool {
    let Ok(envelope) = Envelope::from_bytes(Bytes::copy_from_slice(bytes)) else { return false };
    assert_eq!(Envelope::from_bytes(envelope.to_bytes()).as_ref(), Ok(&envelope));
    true
}

fn number_at(bytes: &[u8], at: usize) -> Option<usize> {
    Some(u32::from_le_bytes(*bytes.get(at..)?.first_chunk()?) as usize)
}

fn put(bytes: &mut [u8], at: usize, checksum: u32) -> Option<()> {
    bytes.get_mut(at..at + 4).map(|place| place.copy_from_slice(&checksum.to_le_bytes()))
}

/// Returns where the head ends.
fn mend_head(bytes: &mut [u8]) -> Option<usize> {
    let end = 20 + number_at(bytes, 16)?;
    put(bytes, end, crc32c(bytes.get(..end)?))?;
    Some(end + 4)
}

fn mend_frames(bytes: &mut [u8]) -> Option<()> {
    let mut at = mend_head(bytes)?;
    // It follows a one-byte number and two tags.
    let salt = crc32c(bytes.get(23..31)?);
    loop {
        at = at.next_multiple_of(8);
        let length = number_at(bytes, at).filter(|&length| length > 0)?;
        put(bytes, at + 16, crc32c(bytes.get(at + 24..at + 24 + length)?))?;
        put(
            bytes,
            at + 20,
            crc32c_append(crc32c_append(salt, &(at as u64).to_le_bytes()), &bytes[at..at + 20]),
        )?;
        at += 24 + length;
    }
}

/// Opens the checked-in volume with one file replaced, and reads all of it.
fn open_with(prefix: &str, bytes: Vec<u8>) -> bool {
    static FIXTURE: std::sync::LazyLock<BTreeMap<String, Vec<u8>>> = std::sync::LazyLock::new(|| {
        let folder = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/volume-1"));
        let file = |entry: std::fs::DirEntry| {
            Some((entry.file_name().into_string().ok()?, std::fs::read(entry.path()).ok()?))
        };
        folder.expect("the fixture is there").flatten().filter_map(file).collect()
    });
    let mut files = FIXTURE.clone();
    *files.iter_mut().rfind(|(name, _)| name.starts_with(prefix)).expect("the fixture has one").1 = bytes;
    let volume =
        Volume::open(Arc::new(SimDisk::with_files(files)), Default::default(), "simulated", "", MemberId(1));
    let Ok(Contents::Member(recovered)) = volume.and_then(|mut volume| volume.recover(1)) else {
        return false;
    };
    let (history_store, end) = (&recovered.history_store, recovered.boot.state.trunk_state.cursor.position);
    let served = [0, 5, 10].map(|after| history_store.serve(history_after(Slot(after), None), 0).is_ok());
    let read = history_store.snapshot().is_some_and(|snapshot| snapshot.read_app(1, 1 << 20).is_ok());
    served == [true; 3] && read && history_store.locate(end).is_ok()
}

pub fn segment(bytes: &[u8]) -> bool {
    let mut bytes = bytes.to_vec();
    mend_frames(&mut bytes);
    open_with("log-", bytes)
}

pub fn snapshot(bytes: &[u8]) -> bool {
    let mut bytes = bytes.to_vec();
    mend_head(&mut bytes);
    for (block, number) in bytes.get_mut(256..).unwrap_or_default().chunks_mut(260).zip(0u32..) {
        if let Some((content, checksum)) = block.split_last_chunk_mut() {
            *checksum = crc32c_append(!number, content).to_le_bytes();
        }
    }
    open_with("snapshot-", bytes)
}

fn mend_backup(bytes: &mut [u8]) -> Option<()> {
    put(bytes, 12, crc32c(bytes.get(..12)?))?;
    let mut at = mend_head(bytes)?;
    loop {
        let end = at + 5 + number_at(bytes, at)?;
        put(bytes, end, crc32c_append(number_at(bytes, at - 4)? as u32, bytes.get(at..end)?))?;
        at = end + 4;
    }
}

/// Whatever is accepted must also open, and hold as much as it said.
pub fn backup(bytes: &[u8]) -> bool {
    let mut bytes = bytes.to_vec();
    mend_backup(&mut bytes);
    let bootstrap = Bootstrap {
        epoch: 1 << 57,
        voters: vec![MemberId(1)],
        leader: MemberId(1),
        leader_incarnation: 1,
        heir_of: 1,
    };
    let mut volume =
        Volume::open(Arc::new(SimDisk::default()), Tuning::default().store, "", "", MemberId(1)).unwrap();
    let mut import = volume.import(bootstrap.clone(), Default::default(), 1).unwrap();
    let Ok(position) = import.feed(&bytes).and_then(|()| volume.stage(import)) else { return false };
    let Ok(Contents::Member(recovered)) = volume.join(&bootstrap, false, Vec::new(), 1) else {
        panic!("it does not open")
    };
    assert_eq!(recovered.history_store.locate(position).unwrap().0.position, position);
    true
}
