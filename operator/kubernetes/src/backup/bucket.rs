//! An S3 bucket, as a group's owner has described it.
//!
//! The operator serves every namespace, so it lends a group nothing of its own: the only credentials
//! are those in the group's Secret. Everything is checked here before object_store sees it, since
//! that panics on text that makes no URL or header.

use std::{net::IpAddr, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use futures::{Stream, TryStreamExt};
use k8s_openapi::api::core::v1::Secret;
use kube::Api;
use object_store::{
    Certificate, ClientOptions, MultipartUpload, ObjectStore, ObjectStoreExt, RetryConfig,
    aws::AmazonS3Builder, path::Path,
};
use reqwest::Url;

use crate::{host::writes::describe, objects::records::read_text, resource::Access};

/// All the memory that an upload takes. S3 allows 10,000 parts, so a backup may have 156 GiB.
const PART_BYTES: usize = 16 << 20;
/// For sending one part, or for any sign of life in a download.
const PATIENCE: Duration = Duration::from_secs(120);

pub struct Bucket {
    name: String,
    pub store: Box<dyn ObjectStore>,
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
    /// Reads the Secret each time, so new credentials count from the next attempt.
    pub async fn open(name: &str, access: &Access, secrets: &Api<Secret>) -> Result<Self> {
        let secret = &access.credentials_secret;
        ensure!(is_name(secret), "the credentialsSecret {secret:?} is not the name of a Secret");
        match secrets.get_opt(secret).await {
            Ok(Some(found)) => Self::new(name, access, &found),
            Ok(None) => bail!("the credentialsSecret {secret} does not exist"),
            Err(error) => bail!("cannot read the credentialsSecret {secret}: {}", describe(&error)),
        }
    }

    fn new(name: &str, access: &Access, secret: &Secret) -> Result<Self> {
        let Access { credentials_secret, endpoint, region } = access;
        // A value that was made from a file often ends with a newline.
        let optional = |key| match read_text(secret, key).as_deref().map(str::trim) {
            None | Some("") => Ok(None),
            Some(text) if text.bytes().all(|byte| byte.is_ascii_graphic()) => Ok(Some(text.to_owned())),
            Some(_) => bail!("{key} in the Secret {credentials_secret} has spaces or unprintable characters"),
        };
        let required =
            |key| optional(key)?.with_context(|| format!("the Secret {credentials_secret} has no {key}"));
        ensure!(is_name(region), "the region {region:?} is not a name such as us-east-1");
        let endpoint = endpoint.clone().unwrap_or_else(|| format!("https://s3.{region}.amazonaws.com"));
        let endpoint = check_endpoint(&endpoint)?;

        // The image has no files, so the public authorities are compiled in.
        let public = webpki_root_certs::TLS_SERVER_ROOT_CERTS.iter().map(|der| Certificate::from_der(der));
        let mut roots = public.collect::<Result<Vec<_>, _>>()?;
        if let Some(pem) = read_text(secret, "ca.crt") {
            let own = Certificate::from_pem_bundle(pem.as_bytes()).ok().filter(|own| !own.is_empty());
            roots.extend(
                own.with_context(|| format!("ca.crt in the Secret {credentials_secret} is not PEM"))?,
            );
        }
        #[expect(deprecated, reason = "ring lacks post-quantum key exchange, but builds without cmake")]
        let _already_installed = rustls::crypto::ring::default_provider().install_default();
        let options = ClientOptions::new()
            .with_no_system_certificates(true)
            .with_allow_http(endpoint.scheme() == "http")
            .with_timeout_disabled()
            .with_read_timeout(PATIENCE);

        let mut builder = AmazonS3Builder::new()
            .with_client_options(roots.into_iter().fold(options, ClientOptions::with_root_certificate))
            // A few quick ones. Longer trouble should show in the status.
            .with_retry(RetryConfig { max_retries: 3, ..Default::default() })
            // Not every S3-compatible service has it.
            .with_disable_bulk_delete(true)
            .with_endpoint(endpoint)
            .with_region(region)
            .with_bucket_name(name)
            .with_access_key_id(required("AWS_ACCESS_KEY_ID")?)
            .with_secret_access_key(required("AWS_SECRET_ACCESS_KEY")?);
        if let Some(token) = optional("AWS_SESSION_TOKEN")? {
            builder = builder.with_token(token);
        }
        Ok(Self { name: name.into(), store: Box::new(builder.build()?) })
    }

    pub fn url(&self, path: &Path) -> String {
        format!("s3://{}/{path}", self.name)
    }

    /// The object appears only after `content` has ended without an error. Returns its size.
    pub async fn upload(&self, path: &Path, content: impl Stream<Item = Result<Bytes>>) -> Result<u64> {
        let failed = || format!("cannot write {}", self.url(path));
        let mut content = std::pin::pin!(content);
        let (mut part, mut size, mut unfinished) = (Vec::new(), 0, Unfinished(None));
        while let Some(mut bytes) = content.try_next().await? {
            size += bytes.len() as u64;
            while !bytes.is_empty() {
                if part.len() == PART_BYTES {
                    let upload = match &mut unfinished.0 {
                        Some(upload) => upload,
                        none => none.insert(self.store.put_multipart(path).await.with_context(failed)?),
                    };
                    upload.put_part(std::mem::take(&mut part).into()).await.with_context(failed)?;
                }
                // At once, since growing by doubling would overshoot. Untouched pages cost nothing.
                part.reserve_exact(PART_BYTES - part.len());
                part.extend_from_slice(&bytes.split_to(bytes.len().min(PART_BYTES - part.len())));
            }
        }
        match &mut unfinished.0 {
            None => drop(self.store.put(path, part.into()).await.with_context(failed)?),
            Some(upload) => {
                upload.put_part(part.into()).await.with_context(failed)?;
                upload.complete().await.with_context(failed)?;
            }
        }
        unfinished.0 = None;
        Ok(size)
    }
}

/// The parts of an upload that is given up are invisible, but paid for until it is aborted.
struct Unfinished(Option<Box<dyn MultipartUpload>>);

impl Drop for Unfinished {
    fn drop(&mut self) {
        if let (Some(mut upload), Ok(runtime)) = (self.0.take(), tokio::runtime::Handle::try_current()) {
            runtime.spawn(async move { upload.abort().await });
        }
    }
}

#[cfg(test)]
mod tests {
    use k8s_openapi::ByteString;

    use super::*;

    /// Why a bucket is refused. Making one opens no connection.
    fn refusal(endpoint: &str, region: &str, keys: &[(&str, &str)]) -> Option<String> {
        let access = Access {
            credentials_secret: "s3".into(),
            endpoint: Some(endpoint.into()),
            region: region.into(),
        };
        let data = keys.iter().map(|&(key, value)| (key.to_owned(), ByteString(value.into()))).collect();
        let made = Bucket::new("backups", &access, &Secret { data: Some(data), ..Default::default() });
        made.err().map(|error| error.to_string())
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
        let bucket = Bucket { name: "b".into(), store: Box::new(object_store::memory::InMemory::new()) };
        for size in [1, PART_BYTES, PART_BYTES + 1, 2 * PART_BYTES] {
            let mut content = b"1234567".repeat(size / 7 + 1);
            content.truncate(size);
            let (content, path) = (Bytes::from(content), Path::from(size.to_string()));
            let pieces = || content.chunks(3 << 20).map(|piece| Ok(content.slice_ref(piece)));
            let broken = futures::stream::iter(pieces().chain([Err(anyhow::anyhow!("cut short"))]));
            assert_eq!(bucket.upload(&path, broken).await.unwrap_err().to_string(), "cut short");
            assert!(bucket.store.head(&path).await.is_err());

            assert_eq!(bucket.upload(&path, futures::stream::iter(pieces())).await.unwrap(), size as u64);
            assert!(bucket.store.get(&path).await.unwrap().bytes().await.unwrap() == content);
        }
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
