//! The archive of a local group, and the file that tells the sidecars about it.
//!
//! That file holds the bucket's credentials, so it lasts only as long as the run that was given them.

use std::{
    fs::{self, DirBuilder},
    io::ErrorKind,
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use frappe_backup::{Bucket, Config, Policy, Settings, Url, archive::TimelineId};
use rustix::fs::{Access, access};

use crate::folder::write_text;

/// The sidecars' [`Config`], in the group's folder.
pub const CONFIG: &str = "backup.json";

/// Where a group is to keep its archive, and how.
#[derive(Clone, Debug)]
pub struct Archive {
    /// The group's own folder.
    pub url: Url,
    pub settings: Settings,
    pub policy: Policy,
}

impl Archive {
    /// It asks no service, because a group must start while its bucket is down.
    pub(crate) fn check(&self) -> Result<()> {
        let Self { url, settings, policy } = self;
        if let Err((field, range)) = policy.check() {
            bail!("{} must be {range}", flag_for(field));
        }
        ensure!(
            TimelineId::at(&url.path).is_none(),
            "{url} is one timeline of an archive; name the group's folder"
        );
        Bucket::open(url, settings).with_context(|| format!("cannot archive to {url}"))?;
        let Some(path) = self.local_path() else { return Ok(()) };
        let nearest = path.ancestors().find(|path| path.exists()).unwrap_or(&path);
        ensure!(nearest.is_dir(), "cannot archive to {url}: {} is not a folder", nearest.display());
        access(nearest, Access::WRITE_OK | Access::EXEC_OK)
            .with_context(|| format!("cannot archive to {url}: cannot write to {}", nearest.display()))
    }

    fn local_path(&self) -> Option<PathBuf> {
        self.url.is_local().then(|| Path::new("/").join(self.url.path.as_ref()))
    }

    /// Tells the sidecars of the group in `root`, and returns what they were told.
    pub(crate) fn publish(self, root: &Path, owner: &str) -> Result<Config> {
        if let Some(path) = self.local_path() {
            // It will hold the app's data.
            let made = DirBuilder::new().recursive(true).mode(0o700).create(&path);
            made.with_context(|| format!("cannot make the folder {}", path.display()))?;
        }
        let Self { url, settings, policy } = self;
        let url = Url { is_folder: true, ..url }.to_string();
        let config = Config { url, settings, owner: owner.into(), archive: Some(policy) };
        write_text(&root.join(CONFIG), &serde_json::to_string_pretty(&config)?)?;
        Ok(config)
    }
}

pub fn withdraw(root: &Path) -> Result<()> {
    let path = root.join(CONFIG);
    match fs::remove_file(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        removed => removed.with_context(|| format!("cannot remove {}", path.display())),
    }
}

/// The flag of `frappe dev` for a field that is spelled as in the resource.
fn flag_for(field: &str) -> String {
    let spell = |letter: char| match letter.is_ascii_uppercase() {
        true => format!("-{}", letter.to_ascii_lowercase()),
        false => letter.into(),
    };
    format!("--archive-{}", field.chars().map(spell).collect::<String>())
}
