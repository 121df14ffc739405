//! The URL of an object or a folder in a store. Nothing here does I/O.

use std::{fmt, str::FromStr};

use anyhow::{Context, Result, bail};
use object_store::path::Path;

/// The kinds of store.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Service {
    S3,
    Gcs,
    Azure,
    File,
}

impl Service {
    /// The service of a URL, and what follows its `://`.
    pub(crate) fn split(url: &str) -> Option<(Self, &str)> {
        match url.split_once("://")? {
            ("s3", rest) => Some((Self::S3, rest)),
            ("gs", rest) => Some((Self::Gcs, rest)),
            ("az", rest) => Some((Self::Azure, rest)),
            ("file", rest) => Some((Self::File, rest)),
            _ => None,
        }
    }

    fn form(self) -> &'static str {
        match self {
            Self::S3 => "s3://BUCKET/PATH",
            Self::Gcs => "gs://BUCKET/PATH",
            Self::Azure => "az://CONTAINER/PATH",
            Self::File => "file:///ABSOLUTE/PATH",
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Url {
    /// The scheme and the bucket, such as `s3://backups`, or else `file://`.
    pub root: String,
    /// It is taken as it is written, so `%20` is three characters.
    pub path: Path,
    /// The URL ends with a slash, or has no path.
    pub is_folder: bool,
}

impl Url {
    /// Whether `text` begins with any scheme, so that a mistyped one is not taken for the name of a file.
    pub fn is_url(text: &str) -> bool {
        text.split_once("://").is_some_and(|(scheme, _)| {
            scheme.starts_with(|c: char| c.is_ascii_alphabetic())
                && scheme.chars().all(|c| c.is_ascii_alphanumeric() || "+-.".contains(c))
        })
    }

    pub fn is_local(&self) -> bool {
        self.root == "file://"
    }

    /// Whether `other` has this path or one below it, in the same bucket.
    pub fn contains(&self, other: &Url) -> bool {
        self.root == other.root && other.path.prefix_matches(&self.path)
    }

    /// The service, and the name of the bucket.
    pub(crate) fn bucket(&self) -> Result<(Service, &str)> {
        let parts = Service::split(&self.root).filter(|&(service, name)| is_bucket(service, name));
        parts.with_context(|| format!("{:?} is not the root of a store", without_secrets(&self.root)))
    }
}

impl FromStr for Url {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let refusal = |form| format!("the url {:?} is not of the form {form}", without_secrets(text));
        let Some((service, rest)) = Service::split(text) else {
            let [s3, gcs, azure, file] =
                [Service::S3, Service::Gcs, Service::Azure, Service::File].map(Service::form);
            bail!(refusal(format!("{s3}, {gcs}, {azure} or {file}")));
        };
        let (bucket, path) = rest.split_once('/').unwrap_or((rest, ""));
        // A SAS token that was pasted with the URL would otherwise show in every message.
        let has_token = service == Service::Azure && path.contains('?');
        let is_valid = is_bucket(service, bucket) && !rest.is_empty() && !has_token;
        let path = Path::parse(path).ok().filter(|_| is_valid);
        let path = path.with_context(|| refusal(service.form().into()))?;
        let root = text[..text.len() - rest.len() + bucket.len()].to_owned();
        Ok(Self { root, is_folder: text.ends_with('/') || path.as_ref().is_empty(), path })
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let slash = if self.is_folder && !self.path.as_ref().is_empty() { "/" } else { "" };
        write!(f, "{}/{}{slash}", self.root, self.path)
    }
}

fn is_bucket(service: Service, name: &str) -> bool {
    if service == Service::File { name.is_empty() } else { is_name(name) }
}

/// Whether `text` can stand in a host's name and in a path as it is.
pub(crate) fn is_name(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphanumeric())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
}

/// A URL that was refused, without the two places where people put credentials.
pub(crate) fn without_secrets(url: &str) -> String {
    let (scheme, rest) = url.split_at(url.find("://").map_or(0, |at| at + 3));
    let (rest, query) = rest.split_once('?').map_or((rest, ""), |(rest, _)| (rest, "?***"));
    let (user, rest) = rest.rsplit_once('@').map_or(("", rest), |(_, rest)| ("***@", rest));
    [scheme, user, rest, query].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn url(text: &str) -> Url {
        text.parse().unwrap()
    }

    #[test]
    fn a_url_has_a_root_and_a_path_and_prints_so_that_it_parses_again() {
        for (text, root, path, is_folder, printed) in [
            ("s3://a", "s3://a", "", true, "s3://a/"),
            ("s3://a/b/c/", "s3://a", "b/c", true, "s3://a/b/c/"),
            ("s3://a//b", "s3://a", "b", false, "s3://a/b"),
            ("gs://a.b/c d%20", "gs://a.b", "c d%20", false, "gs://a.b/c d%20"),
            ("az://a/b/", "az://a", "b", true, "az://a/b/"),
            ("file:///var/a.frappe", "file://", "var/a.frappe", false, "file:///var/a.frappe"),
            ("file:///", "file://", "", true, "file:///"),
        ] {
            let url = url(text);
            assert_eq!((&*url.root, url.path.as_ref(), url.is_folder), (root, path, is_folder));
            assert_eq!((&*url.to_string(), url.is_local()), (printed, root == "file://"));
            assert_eq!(printed.parse::<Url>().unwrap(), url);
        }
    }

    #[test]
    fn what_is_no_url_is_refused_with_the_right_form_and_without_its_secrets() {
        let refusal = |text: &str| text.parse::<Url>().unwrap_err().to_string();
        for text in ["", "backups/kv", "s3://", "s3://a b", "s3://../a", "s3://a//b//c", "s3://a/../b"] {
            assert!(refusal(text).contains("not of the form s3://BUCKET/PATH"), "{text}");
        }
        for text in ["file://", "file://relative/a", "file:///a/../b", "gcs://a/b"] {
            assert!(refusal(text).ends_with("file:///ABSOLUTE/PATH"), "{text}");
        }
        for text in ["s3://id:se/cret@a/b", "az://a/b?sig=cret", "https://a.example/b?sig=cret"] {
            assert!(!refusal(text).contains("cret"), "{text}");
        }
    }

    #[test]
    fn any_scheme_makes_a_url() {
        assert!(["s3://a", "S3://a", "gcs://", "file:///a"].into_iter().all(Url::is_url));
        assert!(!["-", "a.frappe", "s3:a", "://a", "./s3://a", "a/b://c"].into_iter().any(Url::is_url));
    }

    #[test]
    fn a_url_contains_whole_segments_in_its_own_bucket() {
        let contains = |other| url("s3://a/b/").contains(&url(other));
        assert!(["s3://a/b", "s3://a/b/", "s3://a/b/c/d"].into_iter().all(contains));
        assert!(!["s3://a", "s3://a/bc", "s3://c/b/c", "gs://a/b/c"].into_iter().any(contains));
        assert!(url("s3://a").contains(&url("s3://a/b")));
    }
}
