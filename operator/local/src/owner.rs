//! The user whom a local group belongs to.
//!
//! A group's files are private to that user. So whatever another user, such as root, writes in the folder
//! must be given to the owner, or the group could no longer read it.

use std::{
    fs::{self, File, OpenOptions},
    io,
    os::unix::fs::{MetadataExt, OpenOptionsExt, fchown},
    path::Path,
};

#[derive(Clone, Copy, Debug)]
pub struct Owner {
    pub user: u32,
    group: u32,
}

impl Owner {
    pub fn of(path: &Path) -> io::Result<Self> {
        fs::metadata(path).map(|file| Self { user: file.uid(), group: file.gid() })
    }

    /// Makes a new private file that belongs to this owner, or leaves none.
    pub fn create(self, path: &Path) -> io::Result<File> {
        let file = create_private(path)?;
        if file.metadata()?.uid() != self.user {
            fchown(&file, Some(self.user), Some(self.group)).inspect_err(|_| drop(fs::remove_file(path)))?;
        }
        Ok(file)
    }

    /// Whether the files that this process makes in `folder` are this owner's. Some file systems map users,
    /// so a different user id proves nothing until a file has been made.
    pub fn is_this_process(self, folder: &Path) -> io::Result<bool> {
        if rustix::process::geteuid().as_raw() == self.user {
            return Ok(true);
        }
        let probe = folder.join(format!("probe-{:016x}", fastrand::u64(..)));
        match create_private(&probe) {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(false),
            file => fs::remove_file(&probe).and(Ok(file?.metadata()?.uid() == self.user)),
        }
    }
}

/// It fails if the name exists, so it never writes through a link that someone has left there.
pub fn create_private(path: &Path) -> io::Result<File> {
    OpenOptions::new().create_new(true).write(true).mode(0o600).open(path)
}
