//! A private file of bytes, for journals and for what a transaction has written. Its start is in memory, and the
//! rest in a temporary file that has no name.

use alloc::{format, vec::Vec};

use crate::{
    boundary::system::{self, Descriptor, Errno},
    error::{Error, FULL, IOERR, Result},
};

const BYTES_IN_MEMORY: usize = 4 << 20;

#[derive(Default)]
pub struct Spool {
    start: Vec<u8>,
    /// The file, and the process that made it. After a fork both processes have it, and only that one may write.
    rest: Option<(Descriptor, i32)>,
    size: u64,
}

fn explain(errno: Errno) -> Error {
    let cause = format!("cannot use a temporary file for a large transaction: {errno}; see SQLITE_TMPDIR");
    Error { code: if errno == Errno::NO_SPACE { FULL } else { IOERR }, cause }
}

/// The folders in which SQLite looks for its own temporary files, in its order.
fn temporary_file() -> Result<Descriptor> {
    let named = [c"SQLITE_TMPDIR", c"TMPDIR"].into_iter().filter_map(system::variable);
    let mut made = Err(Errno::NO_SPACE);
    for folder in named.chain(["/var/tmp", "/usr/tmp", "/tmp"].map(Vec::from)) {
        made = made.or_else(|_| Descriptor::temporary_file(&folder));
    }
    made.map_err(explain)
}

/// How many of these bytes are in memory, and the offset of the others in the file.
fn split(offset: u64, length: usize) -> (usize, u64) {
    let in_memory = (BYTES_IN_MEMORY as u64).saturating_sub(offset).min(length as u64);
    (in_memory as usize, (offset + in_memory).saturating_sub(BYTES_IN_MEMORY as u64))
}

impl Spool {
    pub fn size(&self) -> u64 {
        self.size
    }

    /// What has not been written reads as zeros.
    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        buffer.fill(0);
        let (in_memory, in_file_at) = split(offset, buffer.len());
        let (head, tail) = buffer.split_at_mut(in_memory);
        let stored = self.start.get(offset as usize..).unwrap_or_default();
        let count = stored.len().min(head.len());
        head[..count].copy_from_slice(&stored[..count]);
        match &self.rest {
            Some((file, _)) => file.read_at(in_file_at, tail).map(drop).map_err(explain),
            None => Ok(()),
        }
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        let (in_memory, in_file_at) = split(offset, bytes.len());
        let (head, tail) = bytes.split_at(in_memory);
        if !head.is_empty() {
            let end = offset as usize + head.len();
            self.start.resize(self.start.len().max(end), 0);
            self.start[offset as usize..end].copy_from_slice(head);
        }
        if !tail.is_empty() {
            self.own_file()?.write_at(in_file_at, tail).map_err(explain)?;
        }
        self.size = self.size.max(offset + bytes.len() as u64);
        Ok(())
    }

    pub fn truncate(&mut self, size: u64) -> Result<()> {
        self.start.truncate(size as usize);
        match size.checked_sub(BYTES_IN_MEMORY as u64) {
            Some(in_file @ 1..) => self.own_file()?.truncate(in_file).map_err(explain)?,
            _ => self.rest = None,
        }
        self.size = size;
        Ok(())
    }

    fn own_file(&mut self) -> Result<&Descriptor> {
        let rest = self.rest.take().map_or_else(|| Ok((temporary_file()?, system::process())), Ok)?;
        let (file, owner) = self.rest.insert(rest);
        if *owner != system::process() {
            return Err(Error::io("a transaction cannot go on in the child of a fork"));
        }
        Ok(file)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_behaves_as_a_file_on_both_sides_of_the_end_of_its_memory() {
        let (mut random, mut spool, mut model) = (fastrand::Rng::with_seed(1), Spool::default(), Vec::new());
        for turn in 0..300 {
            let offset = random.usize(BYTES_IN_MEMORY - 5000..BYTES_IN_MEMORY + 5000);
            let mut bytes = vec![turn as u8; random.usize(1..6000)];
            let end = offset + bytes.len();
            match random.u8(..5) {
                0 => {
                    spool.truncate(offset as u64).unwrap();
                    model.resize(offset, 0);
                }
                1 | 2 => {
                    spool.write(offset as u64, &bytes).unwrap();
                    model.resize(model.len().max(end), 0);
                    model[offset..end].copy_from_slice(&bytes);
                }
                _ => {
                    spool.read(offset as u64, &mut bytes).unwrap();
                    assert!((offset..end).map(|at| model.get(at).unwrap_or(&0)).eq(&bytes), "turn {turn}");
                }
            }
            assert_eq!(spool.size(), model.len() as u64);
        }
    }
}
