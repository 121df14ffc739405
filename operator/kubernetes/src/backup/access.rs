//! Opens a bucket with the credentials in a group's Secret.

use anyhow::{Result, bail, ensure};
use frappe_backup::{Bucket, Settings};
use k8s_openapi::api::core::v1::Secret;
use kube::Api;

use crate::{errors::describe, resource::Access};

/// Reads the Secret each time, so new credentials count from the next attempt.
pub async fn open_bucket(bucket: &str, access: &Access, secrets: &Api<Secret>) -> Result<Bucket> {
    let name = &access.credentials_secret;
    // The name becomes part of a URL of the Kubernetes API.
    let is_name = name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
    ensure!(is_name, "the credentialsSecret {name:?} is not the name of a Secret");
    let secret = match secrets.get_opt(name).await {
        Ok(Some(secret)) => secret,
        Ok(None) => bail!("the credentialsSecret {name} does not exist"),
        Err(error) => bail!("cannot read the credentialsSecret {name}: {}", describe(&error)),
    };
    let values = secret.data.into_iter().flatten();
    let settings = Settings {
        endpoint: access.endpoint.clone(),
        region: access.region.clone(),
        credentials: values
            .filter_map(|(key, value)| Some((key, String::from_utf8(value.0).ok()?)))
            .collect(),
        credentials_source: format!("the Secret {name}"),
    };
    Bucket::new(bucket, &settings)
}
