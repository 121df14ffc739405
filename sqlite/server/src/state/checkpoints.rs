//! The file `checkpoint`, from which a restart resumes. The log is what makes a commit durable, so this is written
//! only now and then, on a thread of its own.
//!
//! It has the cursor, the catalog in the form with places, and a CRC-32C of both.

use std::{
    fs::{self, File},
    io::{self, BufReader, BufWriter, Read, Seek, Write},
    path::{Path, PathBuf},
    sync::Arc,
};

use crc32c::{Crc32cReader, Crc32cWriter};
use frappe_sdk::Cursor;
use parking_lot::Mutex;

use super::{
    catalog::Catalog,
    format::{self, Form},
    mutants::{Mutant, broken},
    pages::Pages,
};

const FILE: &str = "checkpoint";
const DRAFT: &str = "checkpoint.draft";

pub struct Checkpoints {
    pub folder: PathBuf,
    /// It is locked while the files are changed.
    last: Mutex<Last>,
    durable: Mutex<Cursor>,
}

#[derive(Default)]
struct Last {
    /// What the file names, whose slots must not be used again. Only a catalog of the same pages may replace it.
    catalog: Option<Catalog>,
    position: u64,
}

impl Checkpoints {
    pub fn new(folder: PathBuf) -> Self {
        Self { folder, last: Mutex::default(), durable: Mutex::default() }
    }

    pub fn durable(&self) -> Cursor {
        *self.durable.lock()
    }

    /// Returns `None` if there is no checkpoint.
    pub fn load(&self) -> io::Result<Option<(Cursor, Catalog)>> {
        let mut file = match File::open(self.folder.join(FILE)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            file => BufReader::new(file?),
        };
        // The last process may have died before it synced the rename, and the older checkpoint's slots are now free.
        sync_folder(&self.folder)?;
        // The checksum comes first, so that no damaged number is acted on.
        let length = file.get_ref().metadata()?.len().saturating_sub(4);
        let (mut summed, mut stored) = (Crc32cReader::new((&mut file).take(length)), [0; 4]);
        io::copy(&mut summed, &mut io::sink())?;
        let sum = summed.crc32c();
        file.read_exact(&mut stored)?;
        if sum != u32::from_le_bytes(stored) {
            return Err(io::Error::other("it has a wrong checksum"));
        }
        file.rewind()?;
        let mut numbers = [[0; 8]; 3];
        file.read_exact(numbers.as_flattened_mut())?;
        let [epoch, position, branch] = numbers.map(u64::from_le_bytes);
        let catalog = format::decode(&mut file, Form::Places, Pages::open(&self.folder)?)?;
        catalog.pages.find_free_slots()?;
        let cursor = Cursor { epoch, position, branch };
        (*self.last.lock(), *self.durable.lock()) =
            (Last { catalog: Some(catalog.clone()), position }, cursor);
        Ok(Some((cursor, catalog)))
    }

    /// Removes the checkpoint. No other is written until [`begin_anew`](Self::begin_anew).
    pub fn discard(&self) -> io::Result<()> {
        let mut last = self.last.lock();
        match fs::remove_file(self.folder.join(FILE)) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => sync_folder(&self.folder)?,
        }
        (*last, *self.durable.lock()) = Default::default();
        Ok(())
    }

    /// Discards the checkpoint and all blocks, and returns the empty catalog.
    pub fn begin_anew(&self) -> io::Result<Catalog> {
        self.discard()?;
        let catalog = Catalog::new(Pages::create(&self.folder)?);
        self.last.lock().catalog = Some(catalog.clone());
        Ok(catalog)
    }

    /// Does nothing for a catalog that a later one has overtaken.
    pub fn save(&self, cursor: Cursor, catalog: Catalog) -> io::Result<()> {
        let mut last = self.last.lock();
        let has_same_pages =
            last.catalog.as_ref().is_some_and(|last| Arc::ptr_eq(&last.pages, &catalog.pages));
        if !has_same_pages || cursor.position <= last.position {
            return Ok(());
        }
        let written = self.write(cursor, &catalog);
        if written.is_err() {
            // Either file may be the one that lasts, and after a failed sync no later one can be trusted.
            std::mem::forget((last.catalog.take(), catalog));
            return written;
        }
        let catalog =
            if broken(Mutant::CheckpointsSlotsUsedAgain) { Catalog::new(catalog.pages) } else { catalog };
        (*last, *self.durable.lock()) = (Last { catalog: Some(catalog), position: cursor.position }, cursor);
        Ok(())
    }

    fn write(&self, cursor: Cursor, catalog: &Catalog) -> io::Result<()> {
        catalog.pages.sync()?;
        let mut file = File::create(self.folder.join(DRAFT))?;
        let mut output = BufWriter::with_capacity(1 << 18, Crc32cWriter::new(&file));
        output
            .write_all([cursor.epoch, cursor.position, cursor.branch].map(u64::to_le_bytes).as_flattened())?;
        io::copy(&mut format::encode(catalog, Form::Places), &mut output)?;
        let sum = output.into_inner().map_err(io::IntoInnerError::into_error)?.crc32c();
        file.write_all(&sum.to_le_bytes())?;
        file.sync_all()?;
        fs::rename(self.folder.join(DRAFT), self.folder.join(FILE))?;
        sync_folder(&self.folder)
    }
}

fn sync_folder(folder: &Path) -> io::Result<()> {
    File::open(folder)?.sync_all()
}
