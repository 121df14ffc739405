//! Turns a resource's URL and credentials into what opens a bucket, and decides who opens it.
//!
//! Members move the bytes wherever they can. The operator does so only with a Secret's credentials, and never
//! with an identity: its own would let anyone who may create a group reach all that the operator can.

use anyhow::{Context, Result, anyhow, ensure};
use frappe_api::backup::Location;
use frappe_backup::{Bucket, Settings, Url};
use frappe_driver::GroupBackupClient;
use k8s_openapi::api::core::v1::Secret;
use kube::Api;

use crate::{
    errors::describe,
    objects::records::read_text,
    resource::{Access, Addressing, GroupSpec},
};

/// The name of the Secret to read, unless the pods' identity is to be used.
pub fn secret_name(access: &Access) -> Result<Option<&str>> {
    let name = access.credentials_secret.as_deref();
    ensure!(
        name.is_some() != access.uses_identity(),
        "set either credentialsSecret or workloadIdentity: true"
    );
    let Some(name) = name else { return Ok(None) };
    // The name becomes part of a URL of the Kubernetes API.
    let is_name = name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
    ensure!(is_name, "the credentialsSecret {name:?} is not the name of a Secret");
    Ok(Some(name))
}

/// Checks all that can be checked without a connection. `secret` is the one of [`secret_name`], if it exists.
pub fn settings(url: &str, access: &Access, secret: Option<&Secret>) -> Result<Settings> {
    let url: Url = url.parse()?;
    ensure!(!url.is_local(), "a group on Kubernetes cannot use a file:// URL; use s3://, gs:// or az://");
    let mut settings = Settings {
        endpoint: access.endpoint.clone(),
        region: Some(access.region.clone()),
        virtual_hosted: access.addressing == Some(Addressing::VirtualHosted),
        workload_identity: access.uses_identity(),
        ..Settings::default()
    };
    // Only a member can open a bucket with its identity, so it is the member that finds fault with the rest.
    let Some(name) = secret_name(access)? else {
        let is_named = !url.root.starts_with("az://") || access.endpoint.is_some();
        ensure!(is_named, "with workloadIdentity, set endpoint to https://ACCOUNT.blob.core.windows.net");
        return Ok(settings);
    };
    let secret = secret.with_context(|| format!("the credentialsSecret {name} does not exist"))?;
    // Whatever else the Secret holds stays where it is.
    let entry = |key: &str| Some((key.to_owned(), read_text(secret, key)?));
    settings.credentials = Settings::KEYS.into_iter().filter_map(entry).collect();
    settings.credentials_source = format!("the Secret {name}");
    Bucket::open(&url, &settings)?;
    Ok(settings)
}

/// Reads the Secret each time, so new credentials count from the next attempt.
pub async fn location(url: &str, access: &Access, secrets: &Api<Secret>) -> Result<Location> {
    let secret = match secret_name(access)? {
        Some(name) => (secrets.get_opt(name).await)
            .map_err(|error| anyhow!("cannot read the credentialsSecret {name}: {}", describe(&error)))?,
        None => None,
    };
    Ok(Location { url: url.into(), settings: Some(settings(url, access, secret.as_ref())?.into()) })
}

/// What to pass to [`mover`] as `has_tls`. It is also false where the group's own NetworkPolicy keeps the members
/// from the bucket, which before release 0.4.0 they had no need to reach. For an archive the user has let them.
pub fn may_send_credentials(spec: &GroupSpec) -> bool {
    let has_archive = spec.backup.as_ref().is_some_and(|backup| backup.archive.is_some());
    let is_shut_in = spec.network_policy.enabled && spec.network_policy.egress && !has_archive;
    spec.tls.enabled && !is_shut_in
}

/// `None` if the members are to move the bytes, and otherwise the bucket for the operator to do so itself.
/// Without `has_tls`, no member is sent a Secret's credentials.
pub async fn mover(
    location: &Location,
    client: &GroupBackupClient,
    has_tls: bool,
) -> Result<Option<(Bucket, Url)>> {
    choose_mover(location, has_tls, async { Ok(client.members_use_buckets().await?) }).await
}

async fn choose_mover(
    location: &Location,
    has_tls: bool,
    members_use_buckets: impl Future<Output = Result<bool>>,
) -> Result<Option<(Bucket, Url)>> {
    let settings = Settings::from(location.settings.clone().context("the bucket has no credentials")?);
    if (has_tls || settings.workload_identity) && members_use_buckets.await? {
        return Ok(None);
    }
    ensure!(
        !settings.workload_identity,
        "workloadIdentity needs sidecars of release 0.4.0 or later; upgrade them, or use a credentialsSecret"
    );
    let url: Url = location.url.parse()?;
    Ok(Some((Bucket::open(&url, &settings)?, url)))
}

#[cfg(test)]
pub mod tests {
    use k8s_openapi::ByteString;
    use serde_json::{Value, json};

    use super::*;
    use crate::objects::tests::group;

    pub fn secret(keys: &[(&str, &str)]) -> Secret {
        let data = keys.iter().map(|&(key, value)| (key.into(), ByteString(value.into()))).collect();
        Secret { data: Some(data), ..Secret::default() }
    }

    pub const KEYS: [(&str, &str); 2] = [("AWS_ACCESS_KEY_ID", "id"), ("AWS_SECRET_ACCESS_KEY", "hush")];

    fn read(url: &str, access: Value, secret: Option<&Secret>) -> Result<Settings> {
        settings(url, &serde_json::from_value(access).unwrap(), secret)
    }

    #[test]
    fn only_the_keys_that_a_store_reads_are_taken_from_a_secret() {
        let secret = secret(&[KEYS[0], KEYS[1], ("DATABASE_PASSWORD", "other")]);
        let access = json!({"credentialsSecret": "s3", "addressing": "VirtualHosted"});
        let settings = read("s3://b/kv/", access, Some(&secret)).unwrap();
        assert!(settings.virtual_hosted && settings.credentials.keys().eq(KEYS.map(|(key, _)| key)));
    }

    #[test]
    fn a_mistake_is_refused_before_any_connection() {
        let (named, identity) = (json!({"credentialsSecret": "s3"}), json!({"workloadIdentity": true}));
        let (good, half) = (secret(&KEYS), secret(&KEYS[..1]));
        for (url, access, secret, words) in [
            ("file:///etc/", named.clone(), Some(&good), "cannot use a file:// URL"),
            ("s3://a b", identity.clone(), None, "not of the form"),
            ("az://a", identity, None, "set endpoint"),
            ("s3://a", json!({"workloadIdentity": false}), None, "set either"),
            ("s3://a", json!({"credentialsSecret": "s3", "workloadIdentity": true}), None, "set either"),
            ("s3://a", json!({"credentialsSecret": "../s3"}), None, "not the name of a Secret"),
            ("s3://a", named.clone(), None, "s3 does not exist"),
            ("s3://a", named, Some(&half), "the Secret s3 has no AWS_SECRET_ACCESS_KEY"),
        ] {
            let refusal = format!("{:#}", read(url, access, secret).unwrap_err());
            assert!(refusal.contains(words), "{words}: {refusal}");
        }
    }

    #[tokio::test]
    async fn the_operator_moves_bytes_only_with_a_secret_and_only_if_the_members_cannot() {
        let who = async |access: Value, has_tls, are_new| {
            let settings = Some(read("s3://b/", access, Some(&secret(&KEYS))).unwrap().into());
            let location = Location { url: "s3://b/".into(), settings };
            match choose_mover(&location, has_tls, async { Ok(are_new) }).await {
                Ok(None) => "members",
                Ok(Some(_)) => "operator",
                Err(_) => "nobody",
            }
        };
        for (has_tls, are_new, with_secret, with_identity) in [
            (true, true, "members", "members"),
            (false, true, "operator", "members"),
            (true, false, "operator", "nobody"),
            (false, false, "operator", "nobody"),
        ] {
            assert_eq!(who(json!({"credentialsSecret": "s3"}), has_tls, are_new).await, with_secret);
            assert_eq!(who(json!({"workloadIdentity": true}), has_tls, are_new).await, with_identity);
        }
    }

    #[test]
    fn members_that_a_network_policy_shuts_in_are_asked_only_if_they_archive() {
        let may = |fields| may_send_credentials(&group(fields).spec);
        let shut_in = json!({"enabled": true, "egress": true});
        let archive = json!({"url": "s3://b", "credentialsSecret": "s3", "archive": {}});
        assert!(may(json!({"networkPolicy": {"enabled": true}})));
        assert!(!may(json!({"networkPolicy": shut_in})) && !may(json!({"tls": {"enabled": false}})));
        assert!(may(json!({"networkPolicy": shut_in, "backup": archive})));
    }
}
