//! The FILE of `backup` and `restore`: a regular file, a symbolic link to one, or `-` for a stream.
//!
//! Pipes and devices are not opened by name, because opening one can wait for ever.

use std::{
    fs::{self, File, Metadata},
    io::{self, IsTerminal},
    os::{
        fd::AsFd,
        unix::fs::{MetadataExt, OpenOptionsExt, fchown},
    },
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use tempfile::NamedTempFile;

/// Linux follows no more links than this either.
const MAX_LINKS: usize = 40;

fn is_stream(name: &Path) -> bool {
    name.as_os_str() == "-"
}

/// A backup to read.
pub struct Input {
    /// How messages call it.
    pub name: String,
    pub file: File,
    /// `None` for standard input, which can be read only once.
    pub bytes: Option<u64>,
}

impl Input {
    pub fn open(path: &Path) -> Result<Self> {
        if is_stream(path) {
            ensure!(
                !io::stdin().is_terminal(),
                "standard input is a terminal; pipe a backup in, or name a file"
            );
            let file = io::stdin().as_fd().try_clone_to_owned().context("cannot read standard input")?.into();
            return Ok(Self { name: "standard input".into(), file, bytes: None });
        }
        let name = path.display().to_string();
        let cannot_open = || format!("cannot open {name}");
        let found = fs::metadata(path).with_context(cannot_open)?;
        if found.is_dir() {
            let whole = std::path::absolute(path).with_context(cannot_open)?;
            bail!(
                "{name} is a folder; name a file in it, or for an archive write file://{}",
                whole.display()
            );
        }
        ensure!(found.is_file(), "{name} is not a regular file; to read from a pipe, use `- < {name}`");
        let file = File::open(path).with_context(cannot_open)?;
        Ok(Self { name, file, bytes: Some(found.len()) })
    }
}

/// Where a backup is to go.
pub enum Output {
    Stream,
    /// `path` is not a symbolic link.
    File {
        path: PathBuf,
        overwrite: bool,
    },
}

/// A backup that is being written. A file's draft is deleted if this is dropped.
pub enum Draft<'a> {
    Stream(File),
    File { draft: NamedTempFile, path: &'a Path, overwrite: bool },
}

impl Output {
    /// It fails now for whatever would otherwise fail only after the whole backup has been read.
    pub fn new(path: &Path, overwrite: bool) -> Result<Self> {
        if is_stream(path) {
            ensure!(
                !io::stdout().is_terminal(),
                "standard output is a terminal; redirect it, or name a file"
            );
            return Ok(Self::Stream);
        }
        let name = path.display();
        let cannot_write = || format!("cannot write {name}");
        let names_folder =
            [&b"/"[..], b"/."].iter().any(|end| path.as_os_str().as_encoded_bytes().ends_with(end));
        match existing(path).with_context(cannot_write)? {
            Some(found) if found.is_dir() => bail!("{name} is a folder; name a file in it"),
            Some(found) if !found.is_file() => {
                bail!("{name} is not a regular file; to write to a pipe or a device, use `- > {name}`")
            }
            None if names_folder => bail!("{name} is the name of a folder; name a file"),
            found => ensure!(
                overwrite || (found.is_none() && !path.is_symlink()),
                "{name} exists; choose another name, or pass --overwrite"
            ),
        }
        let target = follow_links(path).with_context(cannot_write)?;
        let folder = folder_of(&target);
        ensure!(folder.is_dir(), "cannot write {name}: there is no folder {}", folder.display());
        Ok(Self::File { path: target, overwrite })
    }

    pub fn name(&self) -> String {
        match self {
            Self::Stream => "standard output".into(),
            Self::File { path, .. } => path.display().to_string(),
        }
    }

    pub fn begin(&self) -> io::Result<Draft<'_>> {
        match self {
            Self::Stream => Ok(Draft::Stream(io::stdout().as_fd().try_clone_to_owned()?.into())),
            Self::File { path, overwrite } => {
                // The library's own way to create it would put the draft's name into an error.
                let create =
                    |name: &Path| File::options().write(true).create_new(true).mode(0o600).open(name);
                let draft =
                    tempfile::Builder::new().prefix(".frappe-backup-").make_in(folder_of(path), create)?;
                Ok(Draft::File { draft, path, overwrite: *overwrite })
            }
        }
    }
}

impl Draft<'_> {
    pub fn file(&self) -> &File {
        match self {
            Self::Stream(file) => file,
            Self::File { draft, .. } => draft.as_file(),
        }
    }

    /// Syncs the backup, unless it went into a pipe, and gives a file its name.
    pub fn finish(self) -> io::Result<()> {
        match self {
            Self::Stream(file) if file.metadata()?.is_file() => file.sync_all(),
            Self::Stream(_) => Ok(()),
            Self::File { draft, path, overwrite } => {
                // Only its owner can read a backup, so root must not take it from another user. But in a
                // shared folder anyone could have planted the old file in order to be given the new one.
                let folder = fs::metadata(folder_of(path))?;
                if let Some(old) = existing(path)?.filter(|old| old.uid() == folder.uid()) {
                    // Only root is allowed to give a file away. Anyone else keeps it.
                    let _ = fchown(draft.as_file(), Some(old.uid()), Some(old.gid()));
                }
                draft.as_file().sync_all()?;
                if overwrite { draft.persist(path) } else { draft.persist_noclobber(path) }?;
                File::open(folder_of(path))?.sync_all()
            }
        }
    }
}

fn existing(path: &Path) -> io::Result<Option<Metadata>> {
    match fs::metadata(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        found => found.map(Some),
    }
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// The name that a chain of links ends at, which need not exist.
fn follow_links(path: &Path) -> io::Result<PathBuf> {
    let mut path = path.to_owned();
    for _ in 0..MAX_LINKS {
        if !path.is_symlink() {
            return Ok(path);
        }
        let target = path.with_file_name(fs::read_link(&path)?);
        // Otherwise any user could have root overwrite any file.
        let maker = fs::symlink_metadata(&path)?.uid();
        let is_trusted = [0, rustix::process::geteuid().as_raw()].contains(&maker)
            || fs::metadata(folder_of(&target))?.uid() == maker;
        if !is_trusted {
            return Err(io::Error::other("another user's symbolic link leads out of that user's folders"));
        }
        path = target;
    }
    Err(io::Error::other("it leads through too many symbolic links"))
}
