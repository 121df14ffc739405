//! The sidecar's use of buckets: the archive, scheduled backups, and restores.
//!
//! All of it runs on a thread of its own, so that hashing and encrypting megabytes never delays a commit. This file
//! owns that thread and the group's settings, and decides which credentials a call may use.

pub mod archiver;
mod source;

use std::{
    io,
    path::Path,
    sync::{Arc, OnceLock},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use frappe_api::backup::Location;
use frappe_backup::{Bucket, Config, Settings, Url, explain};
use tokio::{runtime::Handle, sync::watch};
use tokio_util::task::AbortOnDropHandle;

const REREAD_PERIOD: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Buckets {
    pub config: watch::Sender<Option<Arc<Config>>>,
    /// It is started when it is first needed.
    thread: OnceLock<Handle>,
}

/// A missing file means that the group has no bucket.
fn read_config(path: &Path) -> Result<Option<Config>> {
    let text = match std::fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        read => read?,
    };
    // The parser's own message may quote a credential.
    let config: Config = serde_json::from_slice(&text).map_err(|error| {
        anyhow::anyhow!("it is malformed at line {}, column {}", error.line(), error.column())
    })?;
    if let Some(Err((field, range))) = config.archive.map(|policy| policy.check()) {
        bail!("its {field} must be {range}");
    }
    Ok(Some(config))
}

impl Buckets {
    /// Takes the settings from the file. If it cannot be read, the last ones stay.
    pub async fn load(&self, path: &Path) -> Result<()> {
        let owned = path.to_owned();
        let config = tokio::task::spawn_blocking(move || read_config(&owned)).await?;
        let config = config.with_context(|| format!("cannot use {}", path.display()))?.map(Arc::new);
        self.config.send_if_modified(|known| std::mem::replace(known, config) != *known);
        Ok(())
    }

    pub async fn keep_loading(&self, path: &Path) {
        let mut last_failure = None;
        loop {
            let failure = self.load(path).await.err().as_ref().map(explain);
            if let Some(why) = failure.as_ref().filter(|_| failure != last_failure) {
                tracing::error!("{why}");
            }
            last_failure = failure;
            tokio::time::sleep(REREAD_PERIOD).await;
        }
    }

    pub fn config(&self) -> Option<Arc<Config>> {
        self.config.borrow().clone()
    }

    /// Runs a task on the buckets' thread, until it ends or its handle is dropped.
    pub fn spawn<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> AbortOnDropHandle<T> {
        let thread = self.thread.get_or_init(|| {
            let mut builder = tokio::runtime::Builder::new_multi_thread();
            match builder.worker_threads(1).thread_name("buckets").enable_all().build() {
                // It lasts as long as the process.
                Ok(runtime) => Box::leak(Box::new(runtime)).handle().clone(),
                Err(error) => {
                    tracing::warn!("cannot start a thread for buckets, so they share the member's: {error}");
                    Handle::current()
                }
            }
        });
        AbortOnDropHandle::new(thread.spawn(task))
    }

    /// The app's port has no authentication. So a caller there gets the group's credentials only for the group's own
    /// folder, and neither the pod's identity nor the sidecar's files.
    pub fn open(&self, location: Option<Location>, is_operator: bool) -> Result<(Bucket, Url)> {
        let Location { url, settings } = location.unwrap_or_default();
        if let Some(settings) = settings.map(Settings::from) {
            let url: Url = url.parse()?;
            ensure!(!url.is_local(), "a member reads no file:// URL but that of its own archive");
            ensure!(
                is_operator || !settings.workload_identity,
                "only the operator may use the pod's identity"
            );
            return Ok((Bucket::open(&url, &settings)?, url));
        }
        let config = self
            .config()
            .context("this group has no bucket of its own, or this member has yet to be told")?;
        let own = Url { is_folder: true, ..config.url.parse()? };
        let url = if url.is_empty() { own.clone() } else { url.parse()? };
        ensure!(own.contains(&url), "the group's credentials are only for its own folder, {own}");
        Ok((Bucket::open(&url, &config.settings)?, url))
    }
}

#[cfg(test)]
mod tests {
    use frappe_api::backup::BucketSettings;

    use super::*;

    #[test]
    fn a_caller_on_the_apps_port_gets_no_further_than_the_groups_own_folder() {
        let buckets = Buckets::default();
        let url = "file:///backups/shop/kv".into();
        let config = Config { url, settings: Settings::default(), owner: "a".into(), archive: None };
        buckets.config.send_replace(Some(Arc::new(config)));
        let refusal = |url: &str, settings| {
            buckets
                .open(Some(Location { url: url.into(), settings }), false)
                .err()
                .map(|error| error.to_string())
        };
        assert_eq!([refusal("", None), refusal("file:///backups/shop/kv/archive/", None)], [None, None]);
        for url in ["file:///backups/shop/kv2", "file:///backups/shop/", "s3://backups/shop/kv"] {
            assert!(refusal(url, None).unwrap().contains("only for its own folder"), "{url}");
        }
        assert!(refusal("file:///etc/", Some(BucketSettings::default())).unwrap().contains("no file:// URL"));
        let identity = BucketSettings { workload_identity: true, ..BucketSettings::default() };
        assert!(refusal("s3://backups/shop/kv", Some(identity)).unwrap().contains("only the operator"));
    }

    #[test]
    fn a_missing_file_means_no_bucket_and_a_malformed_one_is_not_quoted() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("backup.json");
        assert_eq!(read_config(&path).unwrap(), None);
        std::fs::write(&path, r#"{"url": "s3://a", "owner": "b", "settings": "secret"}"#).unwrap();
        let refusal = read_config(&path).unwrap_err().to_string();
        assert!(refusal.contains("line 1") && !refusal.contains("secret"), "{refusal}");
    }
}
