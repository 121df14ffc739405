//! How to reach a store, from a Secret or from the environment. `stores` checks what is set here.

use std::{collections::BTreeMap, fmt, fs};

use anyhow::{Context, Result, bail};
use serde::{Deserialize, Serialize};

use crate::url::{Service, Url};

// The keys of a Secret. They are the variables that each service's own tools read.
pub(crate) const AWS_KEY_ID: &str = "AWS_ACCESS_KEY_ID";
pub(crate) const AWS_KEY: &str = "AWS_SECRET_ACCESS_KEY";
pub(crate) const AWS_TOKEN: &str = "AWS_SESSION_TOKEN";
/// In a Secret this holds the JSON key itself. In the environment it names the file that does.
pub(crate) const GOOGLE_KEY: &str = "GOOGLE_APPLICATION_CREDENTIALS";
pub(crate) const AZURE_ACCOUNT: &str = "AZURE_STORAGE_ACCOUNT";
pub(crate) const AZURE_KEY: &str = "AZURE_STORAGE_KEY";
pub(crate) const AZURE_TOKEN: &str = "AZURE_STORAGE_SAS_TOKEN";
pub(crate) const AUTHORITY: &str = "ca.crt";

/// Looks up a variable of the environment. One that is empty counts as not set.
pub(crate) type Environment<'a> = &'a dyn Fn(&str) -> Option<String>;

pub(crate) fn process_variable(name: &str) -> Option<String> {
    std::env::var_os(name).filter(|value| !value.is_empty()).map(|value| value.to_string_lossy().into())
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Settings {
    /// The URL of the service, or `None` for that of Amazon, Google or Microsoft.
    pub endpoint: Option<String>,
    /// For S3. `None` means `us-east-1`.
    pub region: Option<String>,
    /// For S3: the bucket's name goes before the endpoint's host, and not into the path.
    pub virtual_hosted: bool,
    /// Use the identity of the pod in which the bucket is opened, in place of keys.
    pub workload_identity: bool,
    /// The keys and values of a Secret.
    pub credentials: BTreeMap<String, String>,
    /// Where the credentials came from, for messages: "the Secret s3".
    pub credentials_source: String,
}

impl Settings {
    /// Every key of a Secret that some store reads.
    pub const KEYS: [&str; 8] =
        [AWS_KEY_ID, AWS_KEY, AWS_TOKEN, GOOGLE_KEY, AZURE_ACCOUNT, AZURE_KEY, AZURE_TOKEN, AUTHORITY];

    /// Reads only the variables of the service that `url` names.
    pub fn from_environment(url: &Url) -> Result<Self> {
        Self::from_variables(url, &process_variable)
    }

    fn from_variables(url: &Url, variable: Environment) -> Result<Self> {
        let first = |names: &[&str]| names.iter().find_map(|name| variable(name));
        let mut settings = Self { credentials_source: "the environment".into(), ..Self::default() };
        // Each file is a key of the credentials, and a variable that may name it. The first one counts.
        let (keys, files): (&[&str], &[(&str, &str)]) = match url.bucket()?.0 {
            Service::File => return Ok(settings),
            Service::S3 => {
                settings.endpoint = first(&["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"]);
                settings.region = first(&["AWS_REGION", "AWS_DEFAULT_REGION"]);
                settings.virtual_hosted = switch(variable, "FRAPPE_S3_ADDRESSING", "Path", "VirtualHosted")?;
                (&[AWS_KEY_ID, AWS_KEY, AWS_TOKEN], &[(AUTHORITY, "AWS_CA_BUNDLE")])
            }
            Service::Gcs => {
                let with_scheme =
                    |host: String| if Url::is_url(&host) { host } else { format!("http://{host}") };
                settings.endpoint = variable("STORAGE_EMULATOR_HOST").map(with_scheme);
                (&[], &[(GOOGLE_KEY, GOOGLE_KEY)])
            }
            Service::Azure => {
                settings.endpoint = variable("AZURE_STORAGE_SERVICE_ENDPOINT");
                (&[AZURE_ACCOUNT, AZURE_KEY, AZURE_TOKEN], &[])
            }
        };
        settings.workload_identity = switch(variable, "FRAPPE_WORKLOAD_IDENTITY", "false", "true")?;
        settings.credentials.extend(keys.iter().filter_map(|&key| Some((key.into(), variable(key)?))));
        for &(key, name) in files.iter().chain(&[(AUTHORITY, "SSL_CERT_FILE")]) {
            if let (Some(file), false) = (variable(name), settings.credentials.contains_key(key)) {
                // The value is left out of the message, because it may be a key and not the name of one.
                let text = fs::read_to_string(file);
                let text = text.with_context(|| format!("cannot read the file that {name} names"))?;
                settings.credentials.insert(key.into(), text);
            }
        }
        Ok(settings)
    }

    pub(crate) fn source(&self) -> &str {
        if self.credentials_source.is_empty() { "the configuration" } else { &self.credentials_source }
    }

    /// A value of the credentials. One that was made from a file often ends with a newline.
    pub(crate) fn text(&self, key: &str) -> Option<&str> {
        self.credentials.get(key).map(|text| text.trim()).filter(|text| !text.is_empty())
    }

    /// A value of the credentials that must fit into a header.
    pub(crate) fn word(&self, key: &str) -> Result<Option<&str>> {
        match self.text(key) {
            Some(text) if !text.bytes().all(|byte| byte.is_ascii_graphic()) => {
                bail!("{key} in {} has spaces or unprintable characters", self.source())
            }
            word => Ok(word),
        }
    }

    pub(crate) fn lacks(&self, key: &str) -> String {
        format!("{} has no {key}", self.source())
    }
}

fn switch(variable: Environment, name: &str, off: &str, on: &str) -> Result<bool> {
    match variable(name) {
        Some(value) if value.eq_ignore_ascii_case(on) => Ok(true),
        Some(value) if !value.eq_ignore_ascii_case(off) => {
            bail!("{name} must be {off} or {on}, not {value:?}")
        }
        _ => Ok(false),
    }
}

impl fmt::Debug for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Settings")
            .field("endpoint", &self.endpoint.as_deref().map(crate::url::without_secrets))
            .field("region", &self.region)
            .field("virtual_hosted", &self.virtual_hosted)
            .field("workload_identity", &self.workload_identity)
            .field("credentials", &self.credentials.keys())
            .field("credentials_source", &self.credentials_source)
            .finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(url: &str, variables: &[(&str, &str)]) -> Result<Settings> {
        let variable = |name: &str| Some(variables.iter().find(|pair| pair.0 == name)?.1.to_owned());
        Settings::from_variables(&url.parse().unwrap(), &variable)
    }

    #[test]
    fn each_service_takes_its_own_variables_and_no_others() {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, "content").unwrap();
        let file = file.path().to_str().unwrap();
        let variables = [
            (AWS_KEY_ID, "id"),
            ("AWS_ENDPOINT_URL", "http://127.0.0.1:1"),
            ("AWS_ENDPOINT_URL_S3", "http://127.0.0.1:2"),
            ("AWS_DEFAULT_REGION", "auto"),
            ("AWS_CA_BUNDLE", file),
            ("FRAPPE_S3_ADDRESSING", "VirtualHosted"),
            (GOOGLE_KEY, file),
            ("STORAGE_EMULATOR_HOST", "127.0.0.1:3"),
            (AZURE_TOKEN, "sig=1"),
            ("AZURE_STORAGE_SERVICE_ENDPOINT", "http://127.0.0.1:4"),
        ];
        for (url, port, credentials) in [
            ("s3://a", Some(2), &[(AWS_KEY_ID, "id"), (AUTHORITY, "content")][..]),
            ("gs://a", Some(3), &[(GOOGLE_KEY, "content")]),
            ("az://a", Some(4), &[(AZURE_TOKEN, "sig=1")]),
            ("file:///a", None, &[]),
        ] {
            let expected = Settings {
                endpoint: port.map(|port| format!("http://127.0.0.1:{port}")),
                region: (url == "s3://a").then(|| "auto".into()),
                virtual_hosted: url == "s3://a",
                workload_identity: false,
                credentials: credentials.iter().map(|&(key, value)| (key.into(), value.into())).collect(),
                credentials_source: "the environment".into(),
            };
            assert_eq!(read(url, &variables).unwrap(), expected);
        }
    }

    #[test]
    fn a_bad_variable_is_refused_by_name() {
        assert!(read("gs://a", &[("FRAPPE_WORKLOAD_IDENTITY", "true")]).unwrap().workload_identity);
        let refusal = |variable| format!("{:#}", read("gs://a", &[variable]).unwrap_err());
        assert!(refusal(("FRAPPE_WORKLOAD_IDENTITY", "yes")).contains("must be false or true"));
        let pasted = refusal((GOOGLE_KEY, r#"{"private_key": "hush"}"#));
        assert!(pasted.contains(GOOGLE_KEY) && !pasted.contains("hush"), "{pasted}");
    }

    #[test]
    fn credentials_are_serialised_but_never_printed() {
        let json = r#"{"virtualHosted": true, "credentials": {"AZURE_STORAGE_KEY": "hush"}}"#;
        let settings: Settings = serde_json::from_str(json).unwrap();
        assert!(settings.virtual_hosted && settings.text(AZURE_KEY) == Some("hush"));
        assert_eq!(serde_json::from_value::<Settings>(serde_json::json!(settings)).unwrap(), settings);
        let printed = format!("{settings:?}");
        assert!(printed.contains(AZURE_KEY) && !printed.contains("hush"), "{printed}");
    }
}
