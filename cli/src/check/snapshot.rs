//! Snapshots in temporary files, and fingerprints by which they are compared once the files are gone.
//!
//! Equal states need not have equal snapshots: many apps write a hash map in whatever order it has. Such
//! snapshots still hold each byte value equally often, and a fingerprint counts that.

use std::{
    collections::VecDeque,
    fs::File,
    io::{self, BufReader, Read, Write},
    path::Path,
    sync::Arc,
};

use anyhow::{Context, Result};
use tempfile::{NamedTempFile, TempPath};

/// How alike two snapshots are, or must be. Each is stricter than the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum)]
pub enum Strictness {
    /// Do not compare them, as they are compressed or hold more than the state
    Ignore,
    /// The same bytes in any order, as when a hash map is written as it comes
    Unordered,
    /// The same bytes in the same order
    Exact,
}

impl Strictness {
    pub fn usual(has_hash: bool) -> Self {
        if has_hash { Self::Unordered } else { Self::Exact }
    }
}

#[derive(Clone, Debug)]
pub struct Fingerprint {
    pub length: u64,
    checksum: u32,
    /// How often each byte value occurs.
    counts: Box<[u64; 256]>,
}

impl Fingerprint {
    /// The strictest comparison that these two pass.
    pub fn likeness(&self, other: &Self) -> Strictness {
        match (self.counts == other.counts, self.checksum == other.checksum) {
            (true, true) => Strictness::Exact,
            (true, false) => Strictness::Unordered,
            (false, _) => Strictness::Ignore,
        }
    }
}

/// Its file is deleted with its last clone.
#[derive(Clone, Debug)]
pub struct Snapshot {
    pub position: u64,
    pub length: u64,
    pub path: Arc<TempPath>,
}

impl Snapshot {
    /// The offset at which two snapshots first differ, and the bytes of each around it.
    pub fn first_difference(&self, other: &Self) -> io::Result<Option<(u64, [Vec<u8>; 2])>> {
        const BEFORE: usize = 32;
        const AFTER: usize = 32;
        let open = |snapshot: &Self| File::open(&*snapshot.path).map(|file| BufReader::new(file).bytes());
        let (mut ours, mut theirs) = (open(self)?, open(other)?);
        let mut common = VecDeque::new();
        for offset in 0.. {
            match (ours.next().transpose()?, theirs.next().transpose()?) {
                (None, None) => break,
                (Some(one), Some(other)) if one == other => common.push_back(one),
                (one, other) => {
                    let around = |first: Option<u8>, rest: io::Bytes<BufReader<File>>| {
                        let start = common.iter().copied().chain(first).map(Ok);
                        start.chain(rest.take(AFTER)).collect::<io::Result<Vec<u8>>>()
                    };
                    return Ok(Some((offset, [around(one, ours)?, around(other, theirs)?])));
                }
            }
            if common.len() > BEFORE {
                common.pop_front();
            }
        }
        Ok(None)
    }
}

/// A snapshot that is being written.
pub struct Draft {
    file: NamedTempFile,
    pub fingerprint: Fingerprint,
}

impl Draft {
    pub fn new(folder: &Path) -> Result<Self> {
        let file = NamedTempFile::with_prefix_in("snapshot-", folder).context(CANNOT_WRITE)?;
        Ok(Self { file, fingerprint: Fingerprint { length: 0, checksum: 0, counts: Box::new([0; 256]) } })
    }

    pub fn write(&mut self, data: &[u8]) -> Result<()> {
        let Fingerprint { length, checksum, counts } = &mut self.fingerprint;
        *length += data.len() as u64;
        *checksum = crc32c::crc32c_append(*checksum, data);
        for &byte in data {
            counts[byte as usize] += 1;
        }
        self.file.write_all(data).context(CANNOT_WRITE)
    }

    pub fn finish(self, position: u64) -> (Snapshot, Fingerprint) {
        let path = Arc::new(self.file.into_temp_path());
        (Snapshot { position, length: self.fingerprint.length, path }, self.fingerprint)
    }
}

const CANNOT_WRITE: &str = "cannot write a snapshot to a temporary file; set TMPDIR to a folder with room";

#[cfg(test)]
mod tests {
    use super::*;

    fn saved(pieces: &[&str]) -> (Snapshot, Fingerprint) {
        let mut draft = Draft::new(&std::env::temp_dir()).unwrap();
        pieces.iter().for_each(|piece| draft.write(piece.as_bytes()).unwrap());
        draft.finish(1)
    }

    #[test]
    fn a_fingerprint_tells_another_order_from_another_content_however_the_bytes_are_cut() {
        let likeness = |pieces| saved(&["a=1,b=2"]).1.likeness(&saved(pieces).1);
        assert_eq!(likeness(&["a=", "", "1,b=2"]), Strictness::Exact);
        assert_eq!(likeness(&["b=2,a=1"]), Strictness::Unordered);
        assert_eq!(likeness(&["a=1,b=3"]), Strictness::Ignore);
        assert_eq!(likeness(&["a=1,b=2,"]), Strictness::Ignore);
    }

    #[test]
    fn the_first_difference_is_shown_with_what_surrounds_it() {
        let difference = |one, other| saved(one).0.first_difference(&saved(other).0).unwrap();
        assert_eq!(difference(&["same"], &["same"]), None);
        assert_eq!(difference(&["ab"], &["abc"]), Some((2, ["ab".into(), "abc".into()])));
        let (long, short) = ("x".repeat(100), "x".repeat(32));
        let around = |middle| format!("{short}{middle}{short}").into_bytes();
        let (one, other) = ([&long[..], "1", &long], [&long[..], "2", &long]);
        assert_eq!(difference(&one, &other), Some((100, [around(1), around(2)])));
    }
}
