//! What `spec.sqlite` adds to a member's pod: the server's container, and the way to it from the user's.
//!
//! The server and the user's containers share one folder, into which the server puts its socket and the
//! library. The user's containers mount it read-only, so an app that misses the library gets an error and
//! never a plain file of its own.

use std::{ops::RangeInclusive, path::Path};

use k8s_openapi::api::core::v1::{Container, EnvVar, Volume};
use serde_json::json;

use super::{
    pod::{DATA_DIR, checked},
    typed,
};
use crate::resource::{GroupSpec, Sqlite, units};

const DEFAULT_DIRECTORY: &str = "/var/lib/sqlite";
const LIBRARY: &str = ".frappe/libfrappe_sqlite.so";
const SHARED_VOLUME: &str = "frappe-sqlite";
const TEMPORARY_VOLUME: &str = "frappe-sqlite-tmp";

/// A pod could not start if the directory hid one of these, or lay within one.
const NEEDED_PATHS: [&str; 6] = [DATA_DIR, "/usr/local/bin/frappe", "/etc/hosts", "/dev", "/proc", "/sys"];

const LOCK_TIMEOUT_MS: RangeInclusive<u64> = 1000..=86_400_000;
const OLD_VERSIONS_BYTES: RangeInclusive<u64> = 1 << 20..=1 << 40;

/// `spec.sqlite`, once it has been checked.
pub struct SqliteSettings {
    directory: String,
    local_reads: bool,
    server_flags: Vec<String>,
}

impl SqliteSettings {
    /// The CRD's rules have checked the directory's form, and the names in the template.
    pub fn new(sqlite: &Sqlite, spec: &GroupSpec) -> Result<Self, String> {
        let directory = sqlite.directory.as_deref().unwrap_or(DEFAULT_DIRECTORY).trim_end_matches('/');
        let overlaps = |path: &&str| is_within(path, directory) || is_within(directory, path);
        if let Some(path) = NEEDED_PATHS.into_iter().find(overlaps) {
            return Err(format!(
                "spec.sqlite.directory is {directory}, which overlaps {path}; choose another"
            ));
        }
        let settings = Self {
            directory: directory.into(),
            local_reads: sqlite.local_reads == Some(true),
            server_flags: server_flags(sqlite)?,
        };
        if let Some(pod) = &spec.template.spec {
            let mut containers = pod.containers.iter().chain(pod.init_containers.iter().flatten());
            containers.try_for_each(|container| settings.check_container(container))?;
        }
        Ok(settings)
    }

    fn check_container(&self, container: &Container) -> Result<(), String> {
        let (name, directory) = (&container.name, &self.directory);
        let mut mounts = container.volume_mounts.iter().flatten();
        if let Some(mount) = mounts.find(|mount| is_within(&mount.mount_path, directory)) {
            return Err(format!(
                "container {name} mounts the volume {} at {}, but {directory} is for replicated \
                 databases; remove the mount, or change spec.sqlite.directory",
                mount.name, mount.mount_path
            ));
        }
        if container.env.iter().flatten().any(|variable| variable.name == "FRAPPE_SQLITE_DIR") {
            return Err(format!(
                "container {name} sets FRAPPE_SQLITE_DIR; set spec.sqlite.directory instead"
            ));
        }
        Ok(())
    }

    pub fn volumes(&self) -> [Volume; 2] {
        [SHARED_VOLUME, TEMPORARY_VOLUME].map(|name| typed(json!({"name": name, "emptyDir": {}})))
    }

    /// Completes the server's container, which comes with what all of Frappe's containers have.
    pub fn make_server(&self, container: &mut Container) {
        container.args = Some([vec!["sqlite".into()], self.server_flags.clone()].concat());
        container.env.get_or_insert_default().push(variable("FRAPPE_SQLITE_DIR", &self.directory));
        let mount = json!({"name": SHARED_VOLUME, "mountPath": self.directory});
        container.volume_mounts.get_or_insert_default().push(typed(mount));
        // It holds back the user's containers until the server has caught up. It never gives up, because a
        // restart would bring back no quorum, and would only make a large state load again.
        container.startup_probe = Some(typed(json!({
            "exec": {"command": ["frappe", "sqlite", "ready"]},
            "periodSeconds": 1,
            "timeoutSeconds": 10,
            "failureThreshold": i32::MAX,
        })));
    }

    /// Makes the SQLite of one of the user's containers use the server.
    pub fn connect(&self, container: &mut Container) {
        let library = format!("{}/{LIBRARY}", self.directory);
        // Large transactions spill into files, and the image may have no other place for them.
        let temporary = format!("{DATA_DIR}/sqlite-tmp");
        let mounts = [
            json!({"name": SHARED_VOLUME, "mountPath": self.directory, "readOnly": true}),
            json!({"name": TEMPORARY_VOLUME, "mountPath": temporary}),
        ];
        container.volume_mounts.get_or_insert_default().extend(mounts.map(typed));

        let env = container.env.get_or_insert_default();
        let mut ours = vec![
            variable("FRAPPE_SQLITE_DIR", &self.directory),
            variable("FRAPPE_SQLITE_LIBRARY", &library),
            variable("SQLITE_TMPDIR", &temporary),
        ];
        ours.extend(self.local_reads.then(|| variable("FRAPPE_SQLITE_READS", "local")));
        ours.retain(|ours| env.iter().all(|theirs| theirs.name != ours.name));
        env.splice(0..0, ours);
        preload(env, &library);
    }
}

fn server_flags(sqlite: &Sqlite) -> Result<Vec<String>, String> {
    let mut flags = Vec::new();
    if let Some(text) = &sqlite.lock_timeout {
        let field = "spec.sqlite.lockTimeout";
        let millis = checked(field, units::duration(field, text)?.as_millis(), LOCK_TIMEOUT_MS, "ms")?;
        flags.push(format!("--lock-timeout={millis}ms"));
    }
    if let Some(size) = &sqlite.old_versions_size {
        let field = "spec.sqlite.oldVersionsSize";
        let bytes = checked(field, units::bytes(field, size)?.into(), OLD_VERSIONS_BYTES, "bytes")?;
        flags.push(format!("--old-versions-bytes={bytes}"));
    }
    Ok(flags)
}

/// Kubernetes takes a mount's relative path to begin at the root.
fn is_within(path: &str, folder: &str) -> bool {
    Path::new("/").join(path).starts_with(folder)
}

fn variable(name: &str, value: &str) -> EnvVar {
    EnvVar { name: name.into(), value: Some(value.into()), value_from: None }
}

/// Puts the library before any that the template preloads, because one of those may be SQLite itself.
fn preload(env: &mut Vec<EnvVar>, library: &str) {
    const PRELOAD: &str = "LD_PRELOAD";
    let Some(index) = env.iter().rposition(|variable| variable.name == PRELOAD) else {
        return env.insert(0, variable(PRELOAD, library));
    };
    let theirs = &mut env[index];
    if theirs.value_from.is_some() {
        // Only the kubelet knows this value, so it gets another name, by which ours refers to it.
        theirs.name = "FRAPPE_OTHER_PRELOAD".into();
        let both = format!("{library}:$({})", theirs.name);
        env.insert(index + 1, variable(PRELOAD, &both));
    } else {
        let others = theirs.value.as_deref().filter(|others| !others.is_empty());
        theirs.value = Some(others.map_or_else(|| library.into(), |others| format!("{library}:{others}")));
    }
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;
    use crate::objects::tests::{group, try_group};

    const PRELOADED: &str = "/var/lib/sqlite/.frappe/libfrappe_sqlite.so";

    fn fields(sqlite: Value, mut app: Value) -> Value {
        app["name"] = json!("app");
        json!({"sqlite": sqlite, "template": {"spec": {"containers": [app]}}})
    }

    fn pod_spec(fields: Value) -> Value {
        json!(group(fields).pod("kv-0", "claim", "frappe:1").spec)
    }

    /// The values of the container's variables of this name.
    fn values(container: &Value, name: &str) -> Value {
        let env = container["env"].as_array().unwrap().iter();
        env.filter(|variable| variable["name"] == name).map(|variable| variable["value"].clone()).collect()
    }

    fn mount<'a>(container: &'a Value, path: &str) -> &'a Value {
        let mut mounts = container["volumeMounts"].as_array().unwrap().iter();
        mounts.find(|mount| mount["mountPath"] == path).unwrap()
    }

    #[test]
    fn a_pod_gets_nothing_unless_the_spec_asks() {
        assert!(!pod_spec(json!({})).to_string().to_lowercase().contains("sqlite"));
    }

    #[test]
    fn each_setting_makes_a_new_revision() {
        let revision = |sqlite| group(json!({"sqlite": sqlite})).revision("frappe:1");
        assert_eq!(revision(Value::Null), group(json!({})).revision("frappe:1"));
        assert_ne!(revision(json!({})), revision(Value::Null));
        assert_ne!(revision(json!({})), revision(json!({"localReads": true})));
        assert_eq!(json!(Sqlite::default()), json!({}), "a default would restart groups after an upgrade");
    }

    #[test]
    fn the_server_starts_between_the_sidecar_and_the_users_containers_and_alone_may_write_the_folder() {
        let mut fields = fields(json!({"directory": "/data/"}), json!({}));
        fields["template"]["spec"]["initContainers"] = json!([{"name": "migrate"}]);
        let spec = pod_spec(fields);
        let [sidecar, server, migrate] = &spec["initContainers"].as_array().unwrap()[..] else { panic!() };
        assert_eq!([&sidecar["name"], &server["name"]], ["frappe", "frappe-sqlite"]);
        assert_eq!([&server["image"], &server["restartPolicy"]], ["frappe:1", "Always"]);
        assert_eq!(server["securityContext"], sidecar["securityContext"]);
        assert_eq!(mount(server, "/data"), &json!({"name": "frappe-sqlite", "mountPath": "/data"}));
        assert_eq!(mount(server, "/var/lib/frappe/app")["subPath"], "app");
        assert_eq!(values(server, "FRAPPE_SQLITE_DIR"), json!(["/data"]));
        assert_eq!(values(server, "LD_PRELOAD"), json!([]));

        for container in [migrate, &spec["containers"][0]] {
            assert_eq!(mount(container, "/data")["readOnly"], true);
            assert_eq!(values(container, "LD_PRELOAD"), json!(["/data/.frappe/libfrappe_sqlite.so"]));
            assert_eq!(values(container, "FRAPPE_SQLITE_LIBRARY"), values(container, "LD_PRELOAD"));
            let temporary = mount(container, values(container, "SQLITE_TMPDIR")[0].as_str().unwrap());
            assert!(temporary["readOnly"].is_null());
        }
    }

    #[test]
    fn the_server_does_not_inherit_the_templates_user() {
        let mut fields = fields(json!({}), json!({}));
        fields["template"]["spec"]["securityContext"] = json!({"runAsUser": 1000});
        assert_eq!(pod_spec(fields)["initContainers"][1]["securityContext"]["runAsUser"], 65532);
    }

    #[test]
    fn settings_reach_the_server_and_the_app() {
        let resources = json!({"limits": {"memory": "256Mi"}});
        let sqlite = json!({
            "lockTimeout": "1m", "oldVersionsSize": "2Gi", "localReads": true, "resources": resources,
        });
        let spec = pod_spec(fields(sqlite, json!({})));
        let (server, app) = (&spec["initContainers"][1], &spec["containers"][0]);
        let args = json!(["sqlite", "--lock-timeout=60000ms", "--old-versions-bytes=2147483648"]);
        assert_eq!((&server["args"], &server["resources"]), (&args, &resources));
        assert_eq!(values(app, "FRAPPE_SQLITE_READS"), json!(["local"]));
        let plain = pod_spec(fields(json!({"localReads": false}), json!({})));
        assert_eq!(values(&plain["containers"][0], "FRAPPE_SQLITE_READS"), json!([]));
    }

    #[test]
    fn the_templates_own_variables_are_kept() {
        let app = |variable: Value| {
            pod_spec(fields(json!({"localReads": true}), json!({"env": [variable]})))["containers"][0].take()
        };
        for name in ["SQLITE_TMPDIR", "FRAPPE_SQLITE_READS"] {
            assert_eq!(values(&app(json!({"name": name, "value": "theirs"})), name), json!(["theirs"]));
        }
        let preloads =
            |value: &str| values(&app(json!({"name": "LD_PRELOAD", "value": value})), "LD_PRELOAD");
        assert_eq!(preloads("libjemalloc.so"), json!([format!("{PRELOADED}:libjemalloc.so")]));
        assert_eq!(preloads(""), json!([PRELOADED]));

        let source = json!({"configMapKeyRef": {"name": "settings", "key": "preload"}});
        let app = app(json!({"name": "LD_PRELOAD", "valueFrom": source}));
        let both = [
            json!({"name": "FRAPPE_OTHER_PRELOAD", "valueFrom": source}),
            json!({"name": "LD_PRELOAD", "value": format!("{PRELOADED}:$(FRAPPE_OTHER_PRELOAD)")}),
        ];
        assert!(app["env"].as_array().unwrap().ends_with(&both), "{app}");
    }

    #[test]
    fn what_cannot_work_is_refused_by_name() {
        let mounts = |path: &str| json!({"volumeMounts": [{"name": "files", "mountPath": path}]});
        let elsewhere = json!({"env": [{"name": "FRAPPE_SQLITE_DIR", "value": "/data"}]});
        for (sqlite, app, words) in [
            (json!({"directory": "/var/lib"}), json!({}), "overlaps /var/lib/frappe"),
            (json!({"directory": "/var/lib/frappe/app/db"}), json!({}), "overlaps /var/lib/frappe"),
            (json!({"directory": "/usr"}), json!({}), "overlaps /usr/local/bin/frappe"),
            (json!({"lockTimeout": "10ms"}), json!({}), "spec.sqlite.lockTimeout is 10 ms, and must be"),
            (json!({"oldVersionsSize": "1k"}), json!({}), "spec.sqlite.oldVersionsSize is 1000 bytes"),
            (json!({"oldVersionsSize": "1GB"}), json!({}), "is not a size"),
            (json!({}), mounts("/var/lib/sqlite/"), "container app mounts the volume files"),
            (json!({}), mounts("var/lib/sqlite/uploads"), "container app mounts the volume files"),
            (json!({}), elsewhere, "set spec.sqlite.directory instead"),
        ] {
            let refusal = try_group(fields(sqlite, app)).err().expect(words);
            assert!(refusal.contains(words), "{refusal}");
        }
        for beside in ["/var/lib/sqlite-backups", "/data"] {
            assert!(try_group(fields(json!({"directory": "/data/db"}), mounts(beside))).is_ok());
        }
    }
}
