//! The URLs that commands take in place of a file, and whether the members or this machine read them.

use std::{net::IpAddr, path::Path};

use anyhow::{Context, Result};
use frappe_api::backup::Location;
use frappe_backup::{Bucket, Settings, Url};
use tonic::transport::Uri;

use crate::target::Target;

/// `None` if the argument names a file.
pub fn url_in(argument: &Path) -> Result<Option<Url>> {
    argument.to_str().filter(|text| Url::is_url(text)).map(str::parse).transpose()
}

/// Opens the bucket from this machine, with the credentials in the environment.
pub fn open(url: &Url) -> Result<Bucket> {
    Bucket::open(url, &Settings::from_environment(url)?).with_context(|| format!("cannot use {url}"))
}

/// Who reads a URL for a group whose members can use buckets.
pub enum Route {
    /// The members, with the group's credentials if the location has no settings.
    Members(Location),
    /// This machine, for this reason.
    Relay(&'static str),
}

impl Route {
    /// `own_folder` is the group's.
    pub fn choose(url: &Url, own_folder: Option<&Url>, target: &Target) -> Result<Self> {
        if own_folder.is_some_and(|own| own.contains(url)) {
            return Ok(Self::Members(Location { url: url.to_string(), settings: None }));
        }
        if url.is_local() {
            return Ok(Self::Relay("the members read no folder but their own"));
        }
        let settings = Settings::from_environment(url)?;
        Bucket::open(url, &settings).with_context(|| format!("cannot use {url}"))?;
        let is_remote = matches!(target, Target::Cluster(_));
        Ok(match &settings.endpoint {
            _ if settings.workload_identity => Self::Relay("its identity cannot be handed on"),
            Some(endpoint) if is_remote && is_loopback(endpoint) => {
                Self::Relay("the endpoint is on this machine")
            }
            _ => Self::Members(Location { url: url.to_string(), settings: Some(settings.into()) }),
        })
    }
}

/// In a pod, such an endpoint would mean that pod.
fn is_loopback(endpoint: &str) -> bool {
    let is_own = |host: &str| match host.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(address) => address.is_loopback(),
        Err(_) => host.rsplit('.').next() == Some("localhost"),
    };
    endpoint.parse::<Uri>().is_ok_and(|uri| uri.host().is_some_and(is_own))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_endpoint_on_this_machine_is_told_from_others() {
        let own = ["http://127.0.0.1:9000", "http://localhost:1/a", "https://s3.localhost", "http://[::1]:2"];
        assert!(own.into_iter().all(is_loopback));
        assert!(
            !["https://s3.example.com", "http://10.0.0.1", "http://localhost.example"]
                .into_iter()
                .any(is_loopback)
        );
    }

    #[test]
    fn a_mistyped_scheme_is_refused_and_not_taken_for_a_file() {
        assert!(url_in(Path::new("gcs://a/b")).is_err());
        assert_eq!(url_in(Path::new("./s3://a")).unwrap(), None);
    }
}
