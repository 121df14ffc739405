//! What `spec.backup` adds to a group: the Secret `NAME-backup`, and the parts of a pod that keep the bucket to the
//! sidecar alone.
//!
//! Every pod mounts that Secret, whether or not it exists, so a group can begin to archive with no restart.

use frappe_backup::Config;
use k8s_openapi::{
    ByteString,
    api::core::v1::{Secret, Volume},
};
use serde_json::{Value, json};

use super::{Group, SQLITE_SERVER, records::read_text, typed};

const VOLUME: &str = "frappe-backup";
const DIR: &str = "/etc/frappe/backup";
const FILE: &str = "frappe-backup.json";

/// For each scheme whose cloud has one: the annotation that lists the containers which get no identity, and what
/// separates their names.
const SKIP_CONTAINERS: [(&str, &str, &str); 2] = [
    ("s3://", "eks.amazonaws.com/skip-containers", ","),
    ("az://", "azure.workload.identity/skip-containers", ";"),
];

/// Whether the operator wrote this Secret. Users had that name for their own before, and may have labelled it too.
pub fn holds_config(secret: &Secret) -> bool {
    secret.data.as_ref().is_some_and(|data| data.contains_key(FILE))
}

pub fn read_config(secret: &Secret) -> Option<Config> {
    serde_json::from_str(&read_text(secret, FILE)?).ok()
}

impl Group {
    pub fn backup_secret(&self, config: &Config) -> Secret {
        let data = [(FILE.to_owned(), ByteString(json!(config).to_string().into()))];
        let metadata = self.metadata(&self.part("backup"), Some(&self.owner));
        Secret { metadata, data: Some(data.into()), ..Secret::default() }
    }

    /// A template may have a volume of that name, which earlier releases left free.
    fn backup_volume_name(&self) -> String {
        let volumes = || self.spec.template.spec.iter().flat_map(|spec| spec.volumes.iter().flatten());
        let names = [VOLUME.to_owned()].into_iter().chain((2..).map(|number| format!("{VOLUME}-{number}")));
        names.into_iter().find(|name| volumes().all(|volume| volume.name != *name)).unwrap_or_default()
    }

    /// It has only the one key, so it shows nothing of a user's own Secret of that name.
    pub(super) fn backup_volume(&self) -> Volume {
        let secret = json!({
            "secretName": self.part("backup"),
            "optional": true,
            "items": [{"key": FILE, "path": FILE}],
            "defaultMode": 0o440,
        });
        typed(json!({"name": self.backup_volume_name(), "secret": secret}))
    }

    /// The sidecar's mount, and its variable. An older sidecar ignores a variable, but would refuse a flag.
    pub(super) fn backup_mount_and_variable(&self) -> (Value, Value) {
        (
            json!({"name": self.backup_volume_name(), "mountPath": DIR, "readOnly": true}),
            json!({"name": "FRAPPE_BACKUP_FILE", "value": format!("{DIR}/{FILE}")}),
        )
    }

    /// The annotation that keeps the cloud's identity from all containers but the sidecar, unless the user has set
    /// it. The cloud reads it only as a pod is created, so it is part of the revision.
    pub(super) fn identity_annotation(&self) -> Option<(&'static str, String)> {
        let backup = self.spec.backup.as_ref().filter(|backup| backup.access.uses_identity())?;
        let (_, key, separator) =
            SKIP_CONTAINERS.into_iter().find(|cloud| backup.url.starts_with(cloud.0))?;
        let template = &self.spec.template;
        let written = template.metadata.as_ref().and_then(|metadata| metadata.annotations.as_ref());
        if written.into_iter().chain([&self.inherited().annotations]).any(|notes| notes.contains_key(key)) {
            return None;
        }
        let spec = template.spec.as_ref()?;
        let containers = spec.containers.iter().chain(spec.init_containers.iter().flatten());
        let names = containers.map(|container| container.name.as_str());
        let names: Vec<_> = names.chain(self.sqlite.as_ref().map(|_| SQLITE_SERVER)).collect();
        Some((key, names.join(separator)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::objects::tests::group;

    fn pod(fields: Value) -> Value {
        json!(group(fields).pod("kv-0", "claim", "frappe:1"))
    }

    #[test]
    fn a_bucket_changes_nothing_in_a_pod_and_only_the_sidecar_can_read_its_credentials() {
        let backup = json!({"url": "s3://b", "credentialsSecret": "s3", "archive": {}});
        let with_bucket = pod(json!({"sqlite": {}, "backup": backup}));
        assert_eq!(with_bucket, pod(json!({"sqlite": {}})));
        let spec = &with_bucket["spec"];
        let knows = |container: &Value| {
            ["frappe-backup", "FRAPPE_BACKUP_FILE"].map(|it| container.to_string().contains(it))
        };
        let containers = [&spec["initContainers"][0], &spec["initContainers"][1], &spec["containers"][0]];
        assert_eq!(containers.map(knows), [[true; 2], [false; 2], [false; 2]]);
    }

    #[test]
    fn a_template_keeps_its_own_volume_of_our_name() {
        let spec = json!({"containers": [{"name": "app"}], "volumes": [{"name": VOLUME, "emptyDir": {}}]});
        let spec = pod(json!({"template": {"spec": spec}}))["spec"].take();
        let find = |list: &Value, at, value: &str| {
            list.as_array().unwrap().iter().find(|item| item.pointer(at) == Some(&json!(value))).unwrap()["name"].clone()
        };
        assert_eq!(find(&spec["volumes"], "/secret/secretName", "kv-backup"), "frappe-backup-2");
        assert_eq!(find(&spec["initContainers"][0]["volumeMounts"], "/mountPath", DIR), "frappe-backup-2");
    }

    #[test]
    fn an_identity_is_kept_from_the_app_where_the_cloud_can_and_only_that_restarts_a_pod() {
        let [(_, eks, _), (_, aks, _)] = SKIP_CONTAINERS;
        let look = |url: &str, annotations: Value, key: &str| {
            let spec = json!({"containers": [{"name": "app"}], "initContainers": [{"name": "setup"}]});
            let mut fields =
                json!({"sqlite": {}, "template": {"metadata": {"annotations": annotations}, "spec": spec}});
            let before = group(fields.clone()).revision("frappe:1");
            fields["backup"] = json!({"url": url, "workloadIdentity": true});
            let restarts = group(fields.clone()).revision("frappe:1") != before;
            (pod(fields)["metadata"]["annotations"][key].take(), restarts)
        };
        assert_eq!(look("s3://b", json!({}), eks), (json!("app,setup,frappe-sqlite"), true));
        assert_eq!(look("az://b", json!({}), aks), (json!("app;setup;frappe-sqlite"), true));
        assert_eq!(look("gs://b", json!({}), eks), (Value::Null, false));
        assert_eq!(look("s3://b", json!({eks: "setup"}), eks), (json!("setup"), false));
    }
}
