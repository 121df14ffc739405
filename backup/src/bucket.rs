//! Moves bytes to and from one bucket, whichever store holds it. Every error names the object's URL.

use std::{io, sync::Arc, time::Duration};

use anyhow::{Context, Result, anyhow, bail};
use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream::BoxStream};
use object_store::{
    Attribute, Attributes, GetOptions, GetResult, GetResultPayload, ObjectStore, ObjectStoreExt, PutOptions,
    buffered::BufWriter, path::Path,
};
use tokio::{io::AsyncWriteExt, time::timeout};
use tokio_util::io::ReaderStream;

use crate::{
    connection::Progress,
    reason::reason,
    settings::{Settings, process_variable},
    stores,
    url::{Service, Url},
};

/// An upload holds one part in memory. S3 allows 10,000 parts, so a backup may have 156 GiB.
const PART_BYTES: usize = 16 << 20;
/// How much of a file is read at a time. object_store would go to another thread for every 8 KiB.
const FILE_READ_BYTES: usize = 256 << 10;
/// How long a small object may go with no byte moved, retries included.
const SMALL_STALL_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub struct Bucket {
    root: String,
    /// Pass its errors through [`reason`]. Only S3 and GCS list in order and obey an offset everywhere.
    pub(crate) store: Arc<dyn ObjectStore>,
    stall_timeout: Duration,
}

impl Bucket {
    /// The bucket that holds `url`. This checks the settings, and opens no connection.
    pub fn open(url: &Url, settings: &Settings) -> Result<Self> {
        Ok(Self::over(&url.root, stores::open(url, settings, &process_variable)?))
    }

    /// A bucket in any store. `root` is like [`Url::root`].
    pub fn over(root: &str, store: Arc<dyn ObjectStore>) -> Self {
        Self { root: root.into(), store, stall_timeout: SMALL_STALL_TIMEOUT }
    }

    pub fn url(&self, path: &Path) -> String {
        format!("{}/{path}", self.root)
    }

    /// The metadata in which an object names its history. Files have none, and Azure allows no hyphen.
    fn history_key(&self) -> Option<Attribute> {
        match Service::split(&self.root) {
            Some((Service::File, _)) => None,
            Some((Service::Azure, _)) => Some(Attribute::Metadata("frappe_history".into())),
            _ => Some(Attribute::Metadata("frappe-history".into())),
        }
    }

    /// The object appears only after `content` has ended without an error. Returns its size.
    /// `history` is stored with it, if the store has metadata.
    pub async fn upload(
        &self,
        path: &Path,
        history: Option<u64>,
        content: impl Stream<Item = Result<Bytes>>,
    ) -> Result<u64> {
        let failed = || format!("cannot write {}", self.url(path));
        let mut content = std::pin::pin!(content);
        let writer = BufWriter::with_capacity(self.store.clone(), path.clone(), PART_BYTES);
        let metadata = Attributes::from_iter(self.history_key().zip(history.map(|epoch| epoch.to_string())));
        let mut upload = AbortOnDrop(Some(writer.with_attributes(metadata).with_max_concurrency(1)));
        let mut size = 0;
        while let Some(writer) = &mut upload.0
            && let Some(bytes) = content.try_next().await?
        {
            size += bytes.len() as u64;
            writer.put(bytes).await.map_err(reason).with_context(failed)?;
        }
        if let Some(mut writer) = upload.0.take() {
            // A writer cannot be aborted once it is finishing, so it finishes even if this call is dropped.
            tokio::spawn(async move { writer.shutdown().await })
                .await?
                .map_err(reason)
                .with_context(failed)?;
        }
        Ok(size)
    }

    /// Writes a small object in one request. After an error the object may still appear, whole.
    pub async fn put(&self, path: &Path, content: Bytes) -> Result<()> {
        let (progress, mut options) = (Progress::default(), PutOptions::default());
        options.extensions.insert(progress.clone());
        let put = self.store.put_opts(path, content.into(), options);
        let outcome = progress.unless_stalled(self.stall_timeout, put).await;
        let outcome = outcome.ok_or_else(|| self.stalled()).and_then(|outcome| outcome.map_err(reason));
        outcome.map(drop).with_context(|| format!("cannot write {}", self.url(path)))
    }

    /// Reads a small object into memory.
    pub async fn get(&self, path: &Path) -> Result<Bytes> {
        let read = async {
            let mut pieces = content(self.promptly(self.store.get(path)).await?.map_err(reason)?);
            let mut all = Vec::new();
            while let Some(piece) = self.promptly(pieces.try_next()).await?? {
                all.push(piece);
            }
            anyhow::Ok(if all.len() == 1 { all.remove(0) } else { all.concat().into() })
        };
        read.await.with_context(|| format!("cannot read {}", self.url(path)))
    }

    async fn promptly<T>(&self, step: impl Future<Output = T>) -> Result<T> {
        timeout(self.stall_timeout, step).await.map_err(|_| self.stalled())
    }

    fn stalled(&self) -> anyhow::Error {
        anyhow!("the store was silent for {:?}", self.stall_timeout)
    }

    /// Fails, and deletes the object, unless the service has stored as many bytes as were `sent`.
    pub async fn check_size(&self, path: &Path, sent: u64) -> Result<()> {
        let url = self.url(path);
        let object = self.store.head(path).await.map_err(reason);
        let stored = object.with_context(|| format!("cannot read {url} back"))?.size;
        if stored != sent {
            self.delete(path).await.with_context(|| format!("{url} is damaged: delete it"))?;
            bail!("the service stored {stored} of the {sent} bytes of {url}");
        }
        Ok(())
    }

    pub async fn download(&self, path: &Path) -> Result<impl Stream<Item = io::Result<Bytes>> + use<>> {
        let url = self.url(path);
        let object = match self.store.get(path).await {
            Err(object_store::Error::NotFound { .. }) => {
                bail!("{url} does not exist; the url of a folder ends with a slash")
            }
            found => found.map_err(reason).with_context(|| format!("cannot read {url}"))?,
        };
        Ok(content(object).map_err(move |error| io::Error::other(format!("cannot read {url}: {error}"))))
    }

    /// So many of the first bytes of an object, or else all of them, and the history that it was uploaded with.
    pub(crate) async fn peek(&self, path: &Path, bytes: Option<u64>) -> Result<(Bytes, Option<u64>)> {
        let failed = || format!("cannot read {}", self.url(path));
        let options = GetOptions::new().with_range(bytes.map(|bytes| 0..bytes));
        let object = self.store.get_opts(path, options).await.map_err(reason).with_context(failed)?;
        let history = self.history_key().and_then(|key| object.attributes.get(&key)?.parse().ok());
        Ok((object.bytes().await.map_err(reason).with_context(failed)?, history))
    }

    /// An object that does not exist counts as deleted.
    pub async fn delete(&self, path: &Path) -> Result<()> {
        match self.store.delete(path).await {
            Err(object_store::Error::NotFound { .. }) => Ok(()),
            outcome => outcome.map_err(reason).with_context(|| format!("cannot delete {}", self.url(path))),
        }
    }
}

/// The bytes of an object that was asked for with no range.
fn content(object: GetResult) -> BoxStream<'static, Result<Bytes>> {
    match object.payload {
        GetResultPayload::File(file, _) => {
            ReaderStream::with_capacity(tokio::fs::File::from(file), FILE_READ_BYTES).map_err(reason).boxed()
        }
        GetResultPayload::Stream(pieces) => pieces.map_err(reason).boxed(),
    }
}

/// The parts of an upload that is given up are invisible, but paid for until it is aborted.
struct AbortOnDrop(Option<BufWriter>);

impl Drop for AbortOnDrop {
    fn drop(&mut self) {
        if let (Some(mut writer), Ok(runtime)) = (self.0.take(), tokio::runtime::Handle::try_current()) {
            runtime.spawn(async move { writer.abort().await });
        }
    }
}

#[cfg(test)]
pub fn in_memory() -> Bucket {
    Bucket::over("s3://b", Arc::new(object_store::memory::InMemory::new()))
}

#[cfg(test)]
mod tests {
    use object_store::throttle::{ThrottleConfig, ThrottledStore};

    use super::*;

    /// A folder that does not exist yet.
    fn on_disk(dir: &tempfile::TempDir) -> (Bucket, Path) {
        let url: Url = format!("file://{}/new folder/100%/", dir.path().display()).parse().unwrap();
        (Bucket::open(&url, &Settings::default()).unwrap(), url.path)
    }

    #[tokio::test]
    async fn an_object_appears_whole_or_not_at_all() {
        let dir = tempfile::tempdir().unwrap();
        let (files, folder) = on_disk(&dir);
        check_whole_or_nothing(&files, &folder, None).await;
        check_whole_or_nothing(&in_memory(), &folder, Some(7)).await;
    }

    async fn check_whole_or_nothing(bucket: &Bucket, folder: &Path, history: Option<u64>) {
        for size in [1, PART_BYTES, PART_BYTES + 1, 2 * PART_BYTES] {
            let mut content = b"1234567".repeat(size / 7 + 1);
            content.truncate(size);
            let content = Bytes::from(content);
            let path = folder.clone().join(size.to_string());
            let pieces = || content.chunks(3 << 20).map(|piece| Ok(content.slice_ref(piece)));
            let broken = futures::stream::iter(pieces().chain([Err(anyhow::anyhow!("cut short"))]));
            assert_eq!(bucket.upload(&path, Some(7), broken).await.unwrap_err().to_string(), "cut short");
            assert!(bucket.store.head(&path).await.is_err());

            assert_eq!(
                bucket.upload(&path, Some(7), futures::stream::iter(pieces())).await.unwrap(),
                size as u64
            );
            let stored: Vec<Bytes> = bucket.download(&path).await.unwrap().try_collect().await.unwrap();
            assert!(stored.concat() == content);
            assert_eq!(bucket.peek(&path, Some(1)).await.unwrap(), ("1".into(), history));
        }
    }

    #[tokio::test]
    async fn an_object_of_another_size_than_was_sent_is_deleted() {
        let bucket = in_memory();
        let path = Path::from("a");
        bucket.upload(&path, Some(7), futures::stream::iter([Ok(Bytes::from("123"))])).await.unwrap();
        bucket.check_size(&path, 3).await.unwrap();
        assert!(bucket.check_size(&path, 4).await.unwrap_err().to_string().contains("3 of the 4 bytes"));
        assert!(
            bucket.download(&path).await.is_err_and(|error| error.to_string().contains("does not exist"))
        );
    }

    #[tokio::test]
    async fn a_missing_folder_lists_as_empty_and_is_made_by_a_write() {
        let dir = tempfile::tempdir().unwrap();
        let (bucket, folder) = on_disk(&dir);
        let path = folder.clone().join("a");
        let listed = async || {
            let all = bucket.store.list(Some(&folder)).map_ok(|object| object.location);
            let all: Vec<Path> = all.try_collect().await.unwrap();
            assert_eq!(
                bucket.store.list_with_delimiter(Some(&folder)).await.unwrap().objects.len(),
                all.len()
            );
            all
        };
        assert_eq!(listed().await, []);
        bucket.delete(&path).await.unwrap();
        let missing = format!("{:#}", bucket.get(&path).await.unwrap_err());
        assert!(
            missing.starts_with(&format!("cannot read {}: No such file", bucket.url(&path))),
            "{missing}"
        );

        bucket.put(&path, "123".into()).await.unwrap();
        assert_eq!(std::fs::read(dir.path().join("new folder/100%/a")).unwrap(), b"123");
        assert_eq!((bucket.get(&path).await.unwrap(), listed().await), ("123".into(), vec![path.clone()]));
        bucket.delete(&path).await.unwrap();
        assert_eq!(listed().await, []);
    }

    #[tokio::test]
    async fn a_small_object_does_not_wait_for_a_silent_store() {
        let (bucket, path, hour) = (in_memory(), Path::from("a"), Duration::from_secs(3600));
        bucket.put(&path, "1".into()).await.unwrap();
        let slowed = |config| Bucket {
            store: Arc::new(ThrottledStore::new(bucket.store.clone(), config)),
            stall_timeout: Duration::from_millis(10),
            ..bucket.clone()
        };
        let prompt = ThrottleConfig::default();
        let no_answer = slowed(ThrottleConfig { wait_put_per_call: hour, wait_get_per_call: hour, ..prompt });
        let no_body = slowed(ThrottleConfig { wait_get_per_byte: hour, ..prompt });
        let error = no_answer.put(&path, "1".into()).await.unwrap_err();
        assert_eq!(format!("{error:#}"), "cannot write s3://b/a: the store was silent for 10ms");
        for bucket in [no_answer, no_body] {
            let error = bucket.get(&path).await.unwrap_err();
            assert_eq!(format!("{error:#}"), "cannot read s3://b/a: the store was silent for 10ms");
        }
    }
}
