//! Turns a URL and its settings into a client of S3, Google Cloud Storage, Azure Blob or the file system.
//!
//! The only credentials are those in the settings, or the pod's identity if the settings ask for it.
//! object_store turns to the node's metadata service when it is given none, so that never happens here.
//! Every setting is checked before object_store sees it, because it panics on text that makes no URL or
//! header, and its own refusals may quote a key.

use std::{net::IpAddr, sync::Arc};

use anyhow::{Context, Result, anyhow, bail, ensure};
use object_store::{
    ClientOptions, ObjectStore, RetryConfig,
    aws::{AmazonS3Builder, AmazonS3ConfigKey},
    azure::{AzureAccessKey, MicrosoftAzureBuilder, split_sas},
    gcp::GoogleCloudStorageBuilder,
    local::LocalFileSystem,
};
use serde::{Deserialize, Serialize};

use crate::{
    connection::Connector,
    settings::{
        AWS_KEY, AWS_KEY_ID, AWS_TOKEN, AZURE_ACCOUNT, AZURE_KEY, AZURE_TOKEN, Environment, GOOGLE_KEY,
        Settings,
    },
    signing::SigningConnector,
    url::{Service, Url, is_name, without_secrets},
};

/// It opens no connection. `variable` is asked only for what a cloud tells a pod about its identity.
pub(crate) fn open(url: &Url, settings: &Settings, variable: Environment) -> Result<Arc<dyn ObjectStore>> {
    let (service, bucket) = url.bucket()?;
    ensure!(
        service == Service::S3 || !settings.virtual_hosted,
        "virtual-hosted addressing is only for s3://"
    );
    let key = [AWS_KEY_ID, AWS_KEY, GOOGLE_KEY, AZURE_KEY, AZURE_TOKEN];
    if let Some(key) = key.iter().find(|key| settings.workload_identity && settings.text(key).is_some()) {
        bail!("workload identity is asked for, but {} has {key}; use one or the other", settings.source());
    }
    match service {
        Service::S3 => s3(bucket, settings, variable),
        Service::Gcs => gcs(bucket, settings),
        Service::Azure => azure(bucket, settings, variable),
        Service::File => Ok(Arc::new(LocalFileSystem::new().with_fsync(true))),
    }
}

fn s3(bucket: &str, settings: &Settings, variable: Environment) -> Result<Arc<dyn ObjectStore>> {
    let region = settings.region.as_deref().unwrap_or("us-east-1");
    ensure!(is_name(region), "the region {region:?} is not a name such as us-east-1");
    let endpoint = s3_endpoint(bucket, region, settings)?;
    let connector = Connector::new(settings, &endpoint)?;
    let mut builder = AmazonS3Builder::new()
        .with_http_connector(connector.clone())
        .with_client_options(options(&endpoint))
        .with_retry(retries())
        // Not every S3-compatible service has bulk deletion.
        .with_disable_bulk_delete(true)
        .with_endpoint(base(&endpoint))
        .with_virtual_hosted_style_request(settings.virtual_hosted)
        .with_region(region)
        .with_bucket_name(bucket);
    if settings.workload_identity {
        builder = with_eks_identity(builder, variable)?;
    } else {
        let required = |key| settings.word(key)?.with_context(|| settings.lacks(key));
        builder =
            builder.with_access_key_id(required(AWS_KEY_ID)?).with_secret_access_key(required(AWS_KEY)?);
        if let Some(token) = settings.word(AWS_TOKEN)? {
            builder = builder.with_token(token);
        }
    }
    // Only a whole client gives out object_store's source of credentials, which renews them.
    let credentials = builder.clone().build()?.credentials().clone();
    let signing = SigningConnector { connector, credentials: credentials.clone(), region: region.into() };
    let builder = builder.with_credentials(credentials).with_skip_signature(true);
    Ok(Arc::new(builder.with_http_connector(signing).build()?))
}

/// With virtual-hosted addressing, its host begins with the bucket's name.
fn s3_endpoint(bucket: &str, region: &str, settings: &Settings) -> Result<reqwest::Url> {
    let amazon = format!("https://s3.{region}.amazonaws.com");
    let mut endpoint = check_endpoint(settings.endpoint.as_ref().unwrap_or(&amazon))?;
    if settings.virtual_hosted {
        let host = endpoint.domain().map(|domain| format!("{bucket}.{domain}"));
        let host = host.context("virtual-hosted addressing needs an endpoint with a name, not an address")?;
        let is_kept = endpoint.set_host(Some(&host)).is_ok() && endpoint.domain() == Some(&host);
        ensure!(is_kept, "the bucket {bucket} cannot be part of a host's name, so it needs path addressing");
    }
    Ok(endpoint)
}

/// EKS sets one pair of variables for IRSA, and another for Pod Identity.
fn with_eks_identity(mut builder: AmazonS3Builder, variable: Environment) -> Result<AmazonS3Builder> {
    use AmazonS3ConfigKey as Key;
    let pair = |first, second| variable(first).zip(variable(second));
    if let Some((role, file)) = pair("AWS_ROLE_ARN", "AWS_WEB_IDENTITY_TOKEN_FILE") {
        if let Some(sts) = variable("AWS_ENDPOINT_URL_STS") {
            builder = builder.with_config(Key::StsEndpoint, check_endpoint(&sts)?);
        }
        let session = variable("AWS_ROLE_SESSION_NAME").unwrap_or_else(|| "frappe".into());
        let builder = builder.with_config(Key::RoleArn, role).with_config(Key::RoleSessionName, session);
        return Ok(builder.with_config(Key::WebIdentityTokenFile, file));
    }
    let agent = pair("AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE");
    let (agent, file) = agent.context(
        "this container has no workload identity: neither IRSA nor EKS Pod Identity has set its variables",
    )?;
    let token = std::fs::read(&file).with_context(|| format!("cannot read the identity's token {file}"))?;
    ensure!(token.iter().all(u8::is_ascii_graphic), "the token {file} has spaces or unprintable characters");
    // The agent's address is link-local by design, and comes from the platform.
    let builder = builder.with_config(Key::ContainerCredentialsFullUri, parse_endpoint(&agent)?);
    Ok(builder.with_config(Key::ContainerAuthorizationTokenFile, file))
}

/// All that object_store is shown of a key. It would obey other fields, such as one for the endpoint.
#[derive(Serialize, Deserialize)]
struct ServiceAccountKey {
    client_email: String,
    private_key_id: String,
    private_key: String,
}

fn gcs(bucket: &str, settings: &Settings) -> Result<Arc<dyn ObjectStore>> {
    let endpoint = check_endpoint(settings.endpoint.as_deref().unwrap_or("https://storage.googleapis.com"))?;
    let builder = GoogleCloudStorageBuilder::new()
        .with_http_connector(Connector::new(settings, &endpoint)?)
        .with_client_options(options(&endpoint))
        .with_retry(retries())
        .with_base_url(base(&endpoint))
        .with_bucket_name(bucket);
    if settings.workload_identity {
        // With no key, object_store asks the metadata server, which on GKE answers for the pod.
        return Ok(Arc::new(builder.build()?));
    }
    let key = settings.text(GOOGLE_KEY).with_context(|| settings.lacks(GOOGLE_KEY))?;
    let unusable =
        || anyhow!("{GOOGLE_KEY} in {} is not the JSON key of a service account", settings.source());
    let key: ServiceAccountKey = serde_json::from_str(key).map_err(|_| unusable())?;
    let builder = builder.with_service_account_key(serde_json::to_string(&key)?);
    Ok(Arc::new(builder.build().map_err(|_| unusable())?))
}

fn azure(container: &str, settings: &Settings, variable: Environment) -> Result<Arc<dyn ObjectStore>> {
    let (source, key) = (settings.source(), settings.word(AZURE_KEY)?);
    let account = match settings.word(AZURE_ACCOUNT)? {
        Some(account) if is_name(account) => account,
        Some(_) => bail!("{AZURE_ACCOUNT} in {source} is not the name of a storage account"),
        // The name is needed only to find the endpoint, and to sign with a key.
        None if settings.endpoint.is_some() && key.is_none() => "",
        None => bail!("{}", settings.lacks(AZURE_ACCOUNT)),
    };
    let microsoft = format!("https://{account}.blob.core.windows.net");
    let endpoint = check_endpoint(settings.endpoint.as_ref().unwrap_or(&microsoft))?;
    let builder = MicrosoftAzureBuilder::new()
        .with_http_connector(Connector::new(settings, &endpoint)?)
        .with_client_options(options(&endpoint))
        .with_retry(retries())
        .with_endpoint(base(&endpoint).into())
        .with_account(account)
        .with_container_name(container);
    let builder = match (key, settings.word(AZURE_TOKEN)?) {
        (None, None) if settings.workload_identity => with_aks_identity(builder, variable)?,
        (None, None) => bail!("{} or {AZURE_TOKEN}", settings.lacks(AZURE_KEY)),
        (Some(_), Some(_)) => bail!("{source} has both {AZURE_KEY} and {AZURE_TOKEN}; use one or the other"),
        (Some(key), None) => {
            ensure!(AzureAccessKey::try_new(key).is_ok(), "{AZURE_KEY} in {source} is not base64");
            builder.with_access_key(key)
        }
        (None, Some(token)) => {
            let pairs = split_sas(token).ok().filter(|pairs| pairs.iter().any(|(name, _)| name == "sig"));
            let pairs = pairs.with_context(|| format!("{AZURE_TOKEN} in {source} is not a SAS token"))?;
            builder.with_sas_authorization(pairs)
        }
    };
    Ok(Arc::new(builder.build()?))
}

fn with_aks_identity(builder: MicrosoftAzureBuilder, variable: Environment) -> Result<MicrosoftAzureBuilder> {
    let required = |name| {
        variable(name).with_context(|| format!("this container has no workload identity: {name} is not set"))
    };
    let tenant = required("AZURE_TENANT_ID")?;
    ensure!(is_name(&tenant), "AZURE_TENANT_ID is not the id of a tenant");
    let builder = builder
        .with_credential_type("workload_identity")
        .with_tenant_id(tenant)
        .with_client_id(required("AZURE_CLIENT_ID")?)
        .with_federated_token_file(required("AZURE_FEDERATED_TOKEN_FILE")?);
    Ok(match variable("AZURE_AUTHORITY_HOST") {
        Some(authority) => builder.with_authority_host(base(&check_endpoint(&authority)?)),
        None => builder,
    })
}

fn options(endpoint: &reqwest::Url) -> ClientOptions {
    ClientOptions::new().with_allow_http(endpoint.scheme() == "http")
}

/// Only a few quick retries, because longer trouble should show in the status.
fn retries() -> RetryConfig {
    RetryConfig { max_retries: 3, ..Default::default() }
}

/// object_store adds a slash of its own.
fn base(endpoint: &reqwest::Url) -> &str {
    endpoint.as_str().trim_end_matches('/')
}

fn parse_endpoint(text: &str) -> Result<reqwest::Url> {
    let plain = |url: &reqwest::Url| {
        matches!(url.scheme(), "http" | "https")
            && (url.username(), url.password(), url.query(), url.fragment()) == ("", None, None, None)
            && url.as_str().parse::<http::Uri>().is_ok()
    };
    let url = reqwest::Url::parse(text).ok().filter(plain);
    url.with_context(|| {
        format!("the endpoint {:?} is not of the form https://HOST:PORT", without_secrets(text))
    })
}

fn check_endpoint(text: &str) -> Result<reqwest::Url> {
    let url = parse_endpoint(text)?;
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    let link_local = match host.parse::<IpAddr>().map(|address| address.to_canonical()) {
        Ok(IpAddr::V4(address)) => address.is_link_local(),
        Ok(IpAddr::V6(address)) => address.is_unicast_link_local(),
        Err(_) => false,
    };
    ensure!(!link_local, "the endpoint {text} is a link-local address, which belongs to the node");
    Ok(url)
}

#[cfg(test)]
mod tests {
    use super::*;

    const ID: (&str, &str) = (AWS_KEY_ID, "id\n");
    const KEY: (&str, &str) = (AWS_KEY, "hush");
    const ACCOUNT: (&str, &str) = (AZURE_ACCOUNT, "shop");

    fn settings(keys: &[(&str, &str)]) -> Settings {
        Settings {
            endpoint: Some("https://127.0.0.1:8333".into()),
            credentials: keys.iter().map(|&(key, value)| (key.into(), value.into())).collect(),
            credentials_source: "the Secret s3".into(),
            ..Settings::default()
        }
    }

    /// Why a store is refused, in an empty environment. Opening one makes no connection.
    fn refusal(url: &str, settings: &Settings) -> Option<String> {
        open(&url.parse().unwrap(), settings, &|_| None).err().map(|error| format!("{error:#}"))
    }

    #[test]
    fn credentials_must_be_usable_and_are_never_quoted() {
        assert_eq!(refusal("s3://a", &settings(&[ID, KEY])), None);
        assert_eq!(refusal("az://a", &settings(&[ACCOUNT, (AZURE_KEY, "hush")])), None);
        assert_eq!(refusal("az://a", &settings(&[(AZURE_TOKEN, "?sp=r&sig=hush")])), None);
        let no_rsa = r#"{"client_email": "a", "private_key_id": "b", "private_key": "hush"}"#;
        for (url, keys, words) in [
            ("s3://a", &[][..], "the Secret s3 has no AWS_ACCESS_KEY_ID"),
            ("s3://a", &[ID, (AWS_KEY, "")], "has no AWS_SECRET_ACCESS_KEY"),
            ("s3://a", &[ID, KEY, (AWS_TOKEN, "hush\nhush")], "unprintable"),
            ("s3://a", &[ID, KEY, ("ca.crt", "nonsense")], "is not PEM"),
            ("gs://a", &[ID, KEY], "has no GOOGLE_APPLICATION_CREDENTIALS"),
            ("gs://a", &[(GOOGLE_KEY, r#""hush""#)], "not the JSON key"),
            ("gs://a", &[(GOOGLE_KEY, no_rsa)], "not the JSON key"),
            ("az://a", &[ACCOUNT], "has no AZURE_STORAGE_KEY or AZURE_STORAGE_SAS_TOKEN"),
            ("az://a", &[(AZURE_KEY, "hush")], "has no AZURE_STORAGE_ACCOUNT"),
            ("az://a", &[(AZURE_ACCOUNT, "hush/"), (AZURE_KEY, "hush")], "not the name"),
            ("az://a", &[ACCOUNT, (AZURE_KEY, "hush!")], "is not base64"),
            ("az://a", &[ACCOUNT, (AZURE_TOKEN, "hush==")], "is not a SAS token"),
            ("az://a", &[ACCOUNT, (AZURE_KEY, "hush"), (AZURE_TOKEN, "sig=hush")], "has both"),
        ] {
            let refusal = refusal(url, &settings(keys)).unwrap();
            assert!(refusal.contains(words) && !refusal.contains("hush"), "{words}: {refusal}");
        }
    }

    #[test]
    fn workload_identity_never_falls_back_to_the_node_or_to_keys() {
        let refusal = |url, keys| refusal(url, &Settings { workload_identity: true, ..settings(keys) });
        assert!(refusal("s3://a", &[]).unwrap().contains("has no workload identity"));
        assert!(refusal("az://a", &[ACCOUNT]).unwrap().contains("has no workload identity"));
        assert!(refusal("s3://a", &[ID, KEY]).unwrap().contains("use one or the other"));
    }

    #[test]
    fn virtual_hosted_addressing_puts_the_bucket_before_the_host() {
        let endpoint = |bucket, endpoint: Option<&str>, virtual_hosted| {
            let settings = Settings { endpoint: endpoint.map(Into::into), virtual_hosted, ..settings(&[]) };
            s3_endpoint(bucket, "eu-west-1", &settings).map_or_else(|error| error.to_string(), String::from)
        };
        assert_eq!(endpoint("a", None, false), "https://s3.eu-west-1.amazonaws.com/");
        assert_eq!(endpoint("a", None, true), "https://a.s3.eu-west-1.amazonaws.com/");
        assert_eq!(endpoint("a", Some("http://localhost:81"), true), "http://a.localhost:81/");
        assert!(endpoint("a", Some("http://127.0.0.1"), true).contains("not an address"));
        assert!(endpoint("Capital", None, true).contains("needs path addressing"));
        let virtual_hosted = Settings { virtual_hosted: true, ..settings(&[]) };
        assert!(refusal("gs://a", &virtual_hosted).unwrap().contains("only for s3://"));
    }

    #[test]
    fn what_is_no_endpoint_or_region_is_refused_by_name() {
        for text in ["", "s3.example", "ftp://a", "https://me:hush@a", "https://a/?hush", "https://a{b}"] {
            let refusal = check_endpoint(text).unwrap_err().to_string();
            assert!(refusal.contains("not of the form") && !refusal.contains("hush"), "{text}");
        }
        for text in ["http://169.254.0.1", "http://[fe80::1]", "http://[::ffff:169.254.0.1]"] {
            assert!(check_endpoint(text).unwrap_err().to_string().contains("link-local"), "{text}");
        }
        let settings = Settings { region: Some("a\nb".into()), ..settings(&[ID, KEY]) };
        assert!(refusal("s3://a", &settings).unwrap().starts_with("the region"));
    }
}
