//! `FRAPPE_SQLITE_DIR`, and which paths are in it.

use alloc::{format, string::String, vec::Vec};

use frappe_sqlite_wire::OWN_FOLDER;

use crate::boundary::system;

#[derive(Clone)]
pub struct Folder {
    /// The path without symbolic links, and as it was given. Which of them SQLite uses depends on its version.
    paths: [Vec<u8>; 2],
    pub has_local_reads: bool,
}

impl Folder {
    /// Returns `None` if the variable is not set.
    pub fn from_environment() -> Option<Result<Self, String>> {
        let given = system::variable(c"FRAPPE_SQLITE_DIR").filter(|path| !path.is_empty())?;
        let reads = system::variable(c"FRAPPE_SQLITE_READS").filter(|reads| !reads.is_empty());
        let has_local_reads = reads.map_or(Ok(false), |reads| are_local(&reads));
        let real = system::real_path(&given).unwrap_or_else(|| given.clone());
        Some(has_local_reads.map(|has_local_reads| Self { paths: [real, given], has_local_reads }))
    }

    /// The rest of the path, if it leads into the folder.
    pub fn name_of<'a>(&self, path: &'a [u8]) -> Option<&'a [u8]> {
        self.paths.iter().find_map(|folder| {
            let end = folder.iter().rposition(|&byte| byte != b'/').map_or(0, |last| last + 1);
            path.strip_prefix(&folder[..end])?.strip_prefix(b"/")
        })
    }

    pub fn servers_folder(&self) -> Vec<u8> {
        [&self.paths[0][..], b"/", OWN_FOLDER.as_bytes()].concat()
    }
}

/// Reads the setting for reads.
pub fn are_local(reads: &[u8]) -> Result<bool, String> {
    match &reads.to_ascii_lowercase()[..] {
        b"local" => Ok(true),
        b"linearizable" => Ok(false),
        _ => Err(format!("reads must be local or linearizable, not \"{}\"", reads.escape_ascii())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_paths_below_the_folder_have_names() {
        let folder = Folder { paths: [b"/mnt/data".into(), b"/data//".into()], has_local_reads: false };
        let name = |path: &'static str| folder.name_of(path.as_bytes());
        assert_eq!([name("/mnt/data/a/b.db"), name("/data/a/b.db")], [Some(&b"a/b.db"[..]); 2]);
        assert_eq!([name("/data"), name("/database/a"), name("/mnt/a")], [None; 3]);
    }
}
