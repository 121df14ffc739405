//! An S3 bucket, as a group's owner has described it.
//!
//! The operator serves every namespace, so it lends a group nothing of its own: the only credentials
//! are those that the caller passes in. Every setting is checked here before object_store sees it,
//! because object_store panics on text that makes no URL or header.

use std::{collections::BTreeMap, io, net::IpAddr, sync::Arc, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use futures::{Stream, TryStreamExt};
use object_store::{
    Attribute, Attributes, Certificate, ClientOptions, GetOptions, ObjectStore, ObjectStoreExt, RetryConfig,
    aws::AmazonS3Builder, buffered::BufWriter, path::Path,
};
use reqwest::Url;
use tokio::io::AsyncWriteExt;

/// An upload holds one part in memory. S3 allows 10,000 parts, so a backup may have 156 GiB.
const PART_BYTES: usize = 16 << 20;
/// How long to wait for one part to be sent, or for any sign of life in a download.
const READ_TIMEOUT: Duration = Duration::from_secs(120);

/// The key of the metadata in which an object names its history.
const HISTORY: &str = "frappe-history";

/// How to reach a bucket.
pub struct Settings {
    /// The URL of an S3-compatible service, or `None` for Amazon S3.
    pub endpoint: Option<String>,
    pub region: String,
    /// `AWS_ACCESS_KEY_ID` and `AWS_SECRET_ACCESS_KEY`, and perhaps `AWS_SESSION_TOKEN` and `ca.crt`.
    pub credentials: BTreeMap<String, String>,
    /// Where the credentials came from, for messages: "the Secret s3".
    pub credentials_source: String,
}

pub struct Bucket {
    name: String,
    pub(crate) store: Arc<dyn ObjectStore>,
}

fn is_name(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphanumeric())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
}

/// The bucket and the path of `s3://BUCKET/PATH`.
pub fn split_url(url: &str) -> Result<(&str, Path)> {
    let parts = url.strip_prefix("s3://").map(|rest| rest.split_once('/').unwrap_or((rest, "")));
    let parts = parts.filter(|(bucket, _)| is_name(bucket));
    let parts = parts.and_then(|(bucket, path)| Some((bucket, Path::parse(path).ok()?)));
    parts.with_context(|| format!("the url {url:?} is not of the form s3://BUCKET/PATH"))
}

fn check_endpoint(text: &str) -> Result<Url> {
    let plain = |url: &Url| {
        matches!(url.scheme(), "http" | "https")
            && (url.username(), url.password(), url.query(), url.fragment()) == ("", None, None, None)
            && url.as_str().parse::<http::Uri>().is_ok()
    };
    let url = Url::parse(text).ok().filter(plain);
    let url = url.with_context(|| format!("the endpoint {text:?} is not of the form https://HOST:PORT"))?;
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    let link_local = match host.parse::<IpAddr>().map(|address| address.to_canonical()) {
        Ok(IpAddr::V4(address)) => address.is_link_local(),
        Ok(IpAddr::V6(address)) => address.is_unicast_link_local(),
        Err(_) => false,
    };
    ensure!(!link_local, "the endpoint {text} is a link-local address, which belongs to the operator's node");
    Ok(url)
}

impl Bucket {
    /// Checks the settings. It opens no connection.
    pub fn new(name: &str, settings: &Settings) -> Result<Self> {
        let Settings { endpoint, region, credentials, credentials_source } = settings;
        // A value that was made from a file often ends with a newline.
        let optional = |key: &str| match credentials.get(key).map(|text| text.trim()) {
            None | Some("") => Ok(None),
            Some(text) if text.bytes().all(|byte| byte.is_ascii_graphic()) => Ok(Some(text.to_owned())),
            Some(_) => bail!("{key} in {credentials_source} has spaces or unprintable characters"),
        };
        let required = |key| optional(key)?.with_context(|| format!("{credentials_source} has no {key}"));
        ensure!(is_name(region), "the region {region:?} is not a name such as us-east-1");
        let endpoint = endpoint.clone().unwrap_or_else(|| format!("https://s3.{region}.amazonaws.com"));
        let endpoint = check_endpoint(&endpoint)?;

        // The image has no files, so the public authorities are compiled in.
        let public = webpki_root_certs::TLS_SERVER_ROOT_CERTS.iter().map(|der| Certificate::from_der(der));
        let mut roots = public.collect::<Result<Vec<_>, _>>()?;
        if let Some(pem) = credentials.get("ca.crt") {
            let own = Certificate::from_pem_bundle(pem.as_bytes()).ok().filter(|own| !own.is_empty());
            roots.extend(own.with_context(|| format!("ca.crt in {credentials_source} is not PEM"))?);
        }
        #[expect(deprecated, reason = "ring lacks post-quantum key exchange, but builds without cmake")]
        let _already_installed = rustls::crypto::ring::default_provider().install_default();
        let options = ClientOptions::new()
            .with_no_system_certificates(true)
            .with_allow_http(endpoint.scheme() == "http")
            .with_timeout_disabled()
            .with_read_timeout(READ_TIMEOUT);

        let mut builder = AmazonS3Builder::new()
            .with_client_options(roots.into_iter().fold(options, ClientOptions::with_root_certificate))
            // Only a few quick retries, because longer trouble should show in the status.
            .with_retry(RetryConfig { max_retries: 3, ..Default::default() })
            // Not every S3-compatible service has bulk deletion.
            .with_disable_bulk_delete(true)
            .with_endpoint(endpoint)
            .with_region(region)
            .with_bucket_name(name)
            .with_access_key_id(required("AWS_ACCESS_KEY_ID")?)
            .with_secret_access_key(required("AWS_SECRET_ACCESS_KEY")?);
        if let Some(token) = optional("AWS_SESSION_TOKEN")? {
            builder = builder.with_token(token);
        }
        Ok(Self { name: name.into(), store: Arc::new(builder.build()?) })
    }

    pub fn url(&self, path: &Path) -> String {
        format!("s3://{}/{path}", self.name)
    }

    /// The object appears only after `content` has ended without an error. Returns its size.
    /// `history` is stored with it, as metadata.
    pub async fn upload(
        &self,
        path: &Path,
        history: u64,
        content: impl Stream<Item = Result<Bytes>>,
    ) -> Result<u64> {
        let failed = || format!("cannot write {}", self.url(path));
        let mut content = std::pin::pin!(content);
        let writer = BufWriter::with_capacity(self.store.clone(), path.clone(), PART_BYTES);
        let metadata = Attributes::from_iter([(Attribute::Metadata(HISTORY.into()), history.to_string())]);
        let mut upload = AbortOnDrop(Some(writer.with_attributes(metadata).with_max_concurrency(1)));
        let mut size = 0;
        while let Some(writer) = &mut upload.0
            && let Some(bytes) = content.try_next().await?
        {
            size += bytes.len() as u64;
            writer.put(bytes).await.with_context(failed)?;
        }
        if let Some(mut writer) = upload.0.take() {
            // A writer cannot be aborted once it is finishing, so it finishes even if this call is dropped.
            tokio::spawn(async move { writer.shutdown().await }).await?.with_context(failed)?;
        }
        Ok(size)
    }

    /// Fails, and deletes the object, unless the service has stored as many bytes as were `sent`.
    pub async fn check_size(&self, path: &Path, sent: u64) -> Result<()> {
        let url = self.url(path);
        let stored = self.store.head(path).await.with_context(|| format!("cannot read {url} back"))?.size;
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
            found => found.with_context(|| format!("cannot read {url}"))?,
        };
        Ok(object.into_stream().map_err(io::Error::from))
    }

    /// So many of the first bytes of an object, or else all of them, and the history that it was uploaded with.
    pub(crate) async fn peek(&self, path: &Path, bytes: Option<u64>) -> Result<(Bytes, Option<u64>)> {
        let failed = || format!("cannot read {}", self.url(path));
        let options = GetOptions::new().with_range(bytes.map(|bytes| 0..bytes));
        let object = self.store.get_opts(path, options).await.with_context(failed)?;
        let history = object.attributes.get(&Attribute::Metadata(HISTORY.into()));
        let history = history.and_then(|history| history.parse().ok());
        Ok((object.bytes().await.with_context(failed)?, history))
    }

    pub async fn delete(&self, path: &Path) -> Result<()> {
        Ok(self.store.delete(path).await?)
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
    Bucket { name: "b".into(), store: Arc::new(object_store::memory::InMemory::new()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Why a bucket is refused. Making one opens no connection.
    fn refusal(endpoint: &str, region: &str, keys: &[(&str, &str)]) -> Option<String> {
        let settings = Settings {
            endpoint: Some(endpoint.into()),
            region: region.into(),
            credentials: keys.iter().map(|&(key, value)| (key.into(), value.into())).collect(),
            credentials_source: "the Secret s3".into(),
        };
        Bucket::new("backups", &settings).err().map(|error| error.to_string())
    }

    const ID: (&str, &str) = ("AWS_ACCESS_KEY_ID", "id\n");
    const KEY: (&str, &str) = ("AWS_SECRET_ACCESS_KEY", "key");
    const ENDPOINT: &str = "https://127.0.0.1:8333";

    #[test]
    fn the_secret_is_the_only_source_of_credentials_and_must_be_usable() {
        assert_eq!(refusal(ENDPOINT, "auto", &[ID, KEY]), None);
        for (keys, words) in [
            (&[][..], "has no AWS_ACCESS_KEY_ID"),
            (&[ID, (KEY.0, "")], "has no AWS_SECRET_ACCESS_KEY"),
            (&[ID, KEY, ("AWS_SESSION_TOKEN", "a\nb")], "unprintable"),
            (&[ID, KEY, ("ca.crt", "nonsense")], "is not PEM"),
        ] {
            assert!(refusal(ENDPOINT, "auto", keys).unwrap().contains(words), "{words}");
        }
        assert!(refusal(ENDPOINT, "a\nb", &[ID, KEY]).unwrap().starts_with("the region"));
    }

    #[tokio::test]
    async fn an_object_appears_whole_or_not_at_all() {
        let bucket = in_memory();
        for size in [1, PART_BYTES, PART_BYTES + 1, 2 * PART_BYTES] {
            let mut content = b"1234567".repeat(size / 7 + 1);
            content.truncate(size);
            let content = Bytes::from(content);
            let path = Path::from(size.to_string());
            let pieces = || content.chunks(3 << 20).map(|piece| Ok(content.slice_ref(piece)));
            let broken = futures::stream::iter(pieces().chain([Err(anyhow::anyhow!("cut short"))]));
            assert_eq!(bucket.upload(&path, 7, broken).await.unwrap_err().to_string(), "cut short");
            assert!(bucket.store.head(&path).await.is_err());

            assert_eq!(bucket.upload(&path, 7, futures::stream::iter(pieces())).await.unwrap(), size as u64);
            assert!(bucket.store.get(&path).await.unwrap().bytes().await.unwrap() == content);
        }
    }

    #[tokio::test]
    async fn an_object_of_another_size_than_was_sent_is_deleted() {
        let bucket = in_memory();
        let path = Path::from("a");
        bucket.upload(&path, 7, futures::stream::iter([Ok(Bytes::from("123"))])).await.unwrap();
        bucket.check_size(&path, 3).await.unwrap();
        assert!(bucket.check_size(&path, 4).await.unwrap_err().to_string().contains("3 of the 4 bytes"));
        assert!(
            bucket.download(&path).await.is_err_and(|error| error.to_string().contains("does not exist"))
        );
    }

    #[test]
    fn what_is_no_endpoint_or_url_is_refused_by_name() {
        for text in ["", "s3.example", "ftp://a", "https://me:pw@a", "https://a/?b", "https://a{b}"] {
            assert!(check_endpoint(text).unwrap_err().to_string().contains("not of the form"), "{text}");
        }
        for text in ["http://169.254.0.1", "http://[fe80::1]", "http://[::ffff:169.254.0.1]"] {
            assert!(check_endpoint(text).unwrap_err().to_string().contains("link-local"), "{text}");
        }
        for text in ["", "backups/kv", "s3://", "s3://a b", "s3://../a", "s3://a//b//c", "s3://a/../b"] {
            assert!(split_url(text).is_err(), "{text}");
        }
        assert_eq!(split_url("s3://a").unwrap(), ("a", Path::default()));
        assert_eq!(split_url("s3://a/b/c/").unwrap(), ("a", Path::from("b/c")));
    }
}
