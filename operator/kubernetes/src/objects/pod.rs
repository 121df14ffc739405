//! A member's pod: the user's template, with the sidecar and the member's volume added.
//!
//! Whatever the template sets wins over a default of ours. A pod is outdated only when its revision
//! differs, and that covers what the user wrote and not what is added here, so a new release of the
//! operator restarts nobody.

use std::ops::RangeInclusive;

use frappe_api::flag::*;
use k8s_openapi::api::core::v1::{Container, Pod, PodSpec, ResourceRequirements};
use serde_json::{Value, json};

use super::{
    APP_PORT, Extras, Group, HEALTH_PORT, PEER_PORT, SIDECAR, SQLITE_SERVER, annotation, extras::is_reserved,
    full_name, label, records, revision_of, typed,
};
use crate::{
    resource::{Sidecar, units},
    start_hook,
};

const DATA_VOLUME: &str = "frappe-data";
pub(super) const DATA_DIR: &str = "/var/lib/frappe";
const TLS_VOLUME: &str = "frappe-tls";
const TLS_DIR: &str = "/etc/frappe/tls";

/// The user and the group of the sidecar's image.
const USER: i64 = 65532;

/// How long an app goes on after its pod begins to stop, while the nodes learn to send it no new connection.
const LINGER_SECONDS: i64 = 3;
/// An older API server refuses a hook that sleeps.
const SLEEP_HOOK_SINCE: u32 = 30;

pub(super) fn sidecar_flags(sidecar: &Sidecar) -> Result<Vec<String>, String> {
    let Sidecar { log_limit, transfer_rate, caller_memory, election_timeout, request_timeout, .. } = sidecar;
    let size = |field, name, size: &Option<_>, range| {
        let bytes = units::bytes(field, size.as_ref()?);
        Some(bytes.and_then(|bytes| checked_flag(field, name, bytes.into(), range, "bytes")))
    };
    let time = |field, name, time: &Option<String>, range| {
        let time = units::duration(field, time.as_ref()?);
        Some(time.and_then(|time| checked_flag(field, name, time.as_millis(), range, "ms")))
    };
    let app_timeout = |text: &String| {
        let field = "spec.sidecar.appTimeout";
        match units::duration(field, text)?.as_millis() {
            0 => Ok("--app-timeout-ms=0".to_owned()),
            millis => checked_flag(field, "app-timeout-ms", millis, APP_TIMEOUT_MS, "ms"),
        }
    };
    let flags = [
        size("spec.sidecar.logLimit", "log-limit-bytes", log_limit, LOG_LIMIT_BYTES),
        size("spec.sidecar.transferRate", "transfer-bytes-per-second", transfer_rate, TRANSFER_RATE),
        time("spec.sidecar.electionTimeout", "election-timeout-ms", election_timeout, ELECTION_TIMEOUT_MS),
        time("spec.sidecar.requestTimeout", "request-timeout-ms", request_timeout, REQUEST_TIMEOUT_MS),
        size("spec.sidecar.callerMemory", "caller-memory-bytes", caller_memory, CALLER_MEMORY_BYTES),
        sidecar.app_timeout.as_ref().map(app_timeout),
    ];
    flags.into_iter().flatten().collect()
}

fn checked_flag(
    field: &str,
    name: &str,
    value: u128,
    range: RangeInclusive<u64>,
    unit: &str,
) -> Result<String, String> {
    checked(field, value, range, unit).map(|value| format!("--{name}={value}"))
}

pub(super) fn checked(
    field: &str,
    value: u128,
    range: RangeInclusive<u64>,
    unit: &str,
) -> Result<u64, String> {
    match u64::try_from(value) {
        Ok(value) if range.contains(&value) => Ok(value),
        _ => Err(format!("{field} is {value} {unit}, and must be from {} to {}", range.start(), range.end())),
    }
}

impl Group {
    /// `first_image` is the sidecar image that the group's state records.
    pub fn revision(&self, first_image: &str) -> String {
        let mut sidecar = self.spec.sidecar.clone();
        sidecar.image.get_or_insert_with(|| first_image.into());
        let mut inputs = vec![json!(self.spec.template), json!(sidecar), json!(self.spec.tls.enabled)];
        inputs.extend(self.spec.sqlite.iter().map(|sqlite| json!(sqlite)));
        inputs.extend(self.identity_annotation().map(|annotation| json!(annotation)));
        revision_of(inputs.into())
    }

    /// What a pod gets without a restart. It leaves out every key that the template sets.
    pub fn pod_extras(&self) -> Extras {
        let mut extras = self.inherited();
        let written = self.spec.template.metadata.clone().unwrap_or_default();
        extras.labels.retain(|key, _| written.labels.iter().all(|labels| !labels.contains_key(key)));
        extras.annotations.retain(|key, _| written.annotations.iter().all(|notes| !notes.contains_key(key)));
        extras
    }

    pub fn pod(&self, member: &str, claim_uid: &str, first_image: &str) -> Pod {
        let template = self.spec.template.clone();
        let written = template.metadata.unwrap_or_default();
        let mut metadata = self.metadata_with(member, Some(&self.owner), &self.pod_extras());
        let labels = metadata.labels.get_or_insert_default();
        labels.extend(written.labels.into_iter().flatten().filter(|(key, _)| !is_reserved(key)));
        labels.insert(label::MEMBER.into(), member.into());
        let annotations = metadata.annotations.get_or_insert_default();
        annotations.extend(written.annotations.into_iter().flatten().filter(|(key, _)| !is_reserved(key)));
        annotations.entry(annotation::SAFE_TO_EVICT.into()).or_insert_with(|| "true".into());
        annotations.insert(annotation::REVISION.into(), self.revision(first_image));
        annotations.insert(annotation::CLAIM.into(), claim_uid.into());
        annotations.insert(annotation::BACKUP.into(), String::new());
        annotations.extend(self.identity_annotation().map(|(key, containers)| (key.into(), containers)));

        let mut spec = template.spec.unwrap_or_default();
        let mut ours = vec![self.sidecar(member, claim_uid, first_image)];
        ours.extend(self.sqlite_server(member, first_image));
        ours.iter_mut().for_each(|container| self.keep_user(&spec, container));
        let init_containers = spec.init_containers.get_or_insert_default();
        for container in spec.containers.iter_mut().chain(init_containers.iter_mut()) {
            self.sqlite.iter().for_each(|sqlite| sqlite.connect(container));
            self.connect(container, member);
        }
        // First, so that the user's init containers find their folder and the log.
        init_containers.splice(0..0, ours);
        self.add_volumes(&mut spec, member);
        self.linger(&mut spec);
        self.spread(&mut spec);
        spec.hostname.get_or_insert_with(|| member.into());
        spec.subdomain.get_or_insert_with(|| self.part("peers"));
        Pod { metadata, spec: Some(spec), status: None }
    }

    /// A container of ours runs as its image's user, or as the one that the platform assigns. It must not
    /// inherit the template's, or a change of that would leave it unable to read its own files.
    fn keep_user(&self, spec: &PodSpec, container: &mut Container) {
        let names_user = (spec.security_context.as_ref())
            .is_some_and(|security| security.run_as_user.is_some() || security.run_as_group.is_some());
        if names_user && !self.installation.platform_assigns_ids {
            let security = container.security_context.get_or_insert_default();
            (security.run_as_user, security.run_as_group) = (Some(USER), Some(USER));
        }
    }

    fn linger(&self, spec: &mut PodSpec) {
        // The hook's time is taken from the app's own.
        let seconds = spec
            .termination_grace_period_seconds
            .map_or(LINGER_SECONDS, |grace| LINGER_SECONDS.min(grace / 2));
        if self.installation.minor_version < SLEEP_HOOK_SINCE || seconds <= 0 {
            return;
        }
        for container in &mut spec.containers {
            if container.ports.as_ref().is_some_and(|ports| !ports.is_empty()) {
                let lifecycle = container.lifecycle.get_or_insert_default();
                lifecycle.pre_stop.get_or_insert_with(|| typed(json!({"sleep": {"seconds": seconds}})));
            }
        }
    }

    fn identity(&self, member: &str) -> [Value; 2] {
        [
            json!({"name": "FRAPPE_GROUP", "value": full_name(&self.name, &self.namespace)}),
            json!({"name": "FRAPPE_MEMBER", "value": member}),
        ]
    }

    /// Gives an app's container the sidecar's address and its own folder, and no more access.
    fn connect(&self, container: &mut Container, member: &str) {
        let folder = format!("{DATA_DIR}/app");
        let ours = self.identity(member).into_iter().chain([
            json!({"name": "FRAPPE_ENDPOINT", "value": format!("127.0.0.1:{APP_PORT}")}),
            json!({"name": "FRAPPE_DATA_DIR", "value": folder}),
        ]);
        // Ours come first, so that the user's can refer to them.
        container.env.get_or_insert_default().splice(0..0, ours.map(typed));
        let mount = json!({"name": DATA_VOLUME, "mountPath": folder, "subPath": "app"});
        container.volume_mounts.get_or_insert_default().push(typed(mount));
        // The kubelet then keeps the end of a failed container's log, which the status quotes.
        container.termination_message_policy.get_or_insert_with(|| "FallbackToLogsOnError".into());
    }

    fn add_volumes(&self, spec: &mut PodSpec, member: &str) {
        let volumes = spec.volumes.get_or_insert_default();
        volumes.push(typed(json!({"name": DATA_VOLUME, "persistentVolumeClaim": {"claimName": member}})));
        if self.spec.tls.enabled {
            let secret = json!({"secretName": records::credentials_name(member), "defaultMode": 0o440});
            volumes.push(typed(json!({"name": TLS_VOLUME, "secret": secret})));
        }
        volumes.push(self.backup_volume());
        volumes.extend(self.sqlite.iter().flat_map(|sqlite| sqlite.volumes()));
        // Without a group of its own, a new volume is writable by root alone.
        let security = spec.security_context.get_or_insert_default();
        if !self.installation.platform_assigns_ids {
            security.fs_group.get_or_insert(USER);
        }
        security.fs_group_change_policy.get_or_insert_with(|| "OnRootMismatch".into());
    }

    /// The scheduler ignores all of a pod's spread constraints on a node that lacks the label of any one. So
    /// separate nodes are also asked for by an anti-affinity, which holds where nodes name no zone.
    fn spread(&self, spec: &mut PodSpec) {
        const NODE: &str = "kubernetes.io/hostname";
        if spec.topology_spread_constraints.is_some() {
            return;
        }
        let staying = json!({
            "matchLabels": {label::GROUP: self.name},
            "matchExpressions": [{"key": label::LEAVING, "operator": "DoesNotExist"}],
        });
        let over = |key| json!({"topologyKey": key, "maxSkew": 1, "whenUnsatisfiable": "ScheduleAnyway", "labelSelector": staying});
        spec.topology_spread_constraints = Some(typed(json!([over(label::ZONE), over(NODE)])));
        let apart =
            json!({"weight": 100, "podAffinityTerm": {"topologyKey": NODE, "labelSelector": staying}});
        let affinity = spec.affinity.get_or_insert_default();
        if affinity.pod_affinity.is_none() && affinity.pod_anti_affinity.is_none() {
            affinity.pod_anti_affinity =
                Some(typed(json!({"preferredDuringSchedulingIgnoredDuringExecution": [apart]})));
        }
    }

    /// What the containers from Frappe's image have in common.
    fn own_container(
        &self,
        name: &str,
        first_image: &str,
        resources: Option<&ResourceRequirements>,
    ) -> Container {
        let settings = &self.spec.sidecar;
        let level = settings.log_level.iter().map(|level| json!({"name": "RUST_LOG", "value": level}));
        let form = settings.log_format.iter().map(|form| json!({"name": "FRAPPE_LOG_FORMAT", "value": form}));
        let requests = || json!({"requests": {"cpu": "50m", "memory": "64Mi"}});
        typed(json!({
            "name": name,
            "image": settings.image.as_deref().unwrap_or(first_image),
            // A native sidecar: it starts before the app and stops after it.
            "restartPolicy": "Always",
            "env": level.chain(form).collect::<Vec<_>>(),
            "resources": resources.map_or_else(requests, |resources| json!(resources)),
            "terminationMessagePolicy": "FallbackToLogsOnError",
            "securityContext": {
                "runAsNonRoot": true,
                "allowPrivilegeEscalation": false,
                "readOnlyRootFilesystem": true,
                "capabilities": {"drop": ["ALL"]},
                "seccompProfile": {"type": "RuntimeDefault"},
            },
        }))
    }

    /// To the sidecar, the SQLite server is the app.
    fn sqlite_server(&self, member: &str, first_image: &str) -> Option<Container> {
        let resources = self.spec.sqlite.as_ref()?.resources.as_ref();
        let mut server = self.own_container(SQLITE_SERVER, first_image, resources);
        self.connect(&mut server, member);
        self.sqlite.as_ref()?.make_server(&mut server);
        Some(server)
    }

    fn sidecar(&self, member: &str, claim_uid: &str, first_image: &str) -> Container {
        let any = if self.installation.ipv6 { "[::]" } else { "0.0.0.0" };
        let mut args = vec![
            "sidecar".to_owned(),
            format!("--volume={DATA_DIR}"),
            format!("--volume-id={claim_uid}"),
            format!("--app-listen=127.0.0.1:{APP_PORT}"),
            format!("--peer-listen={any}:{PEER_PORT}"),
            format!("--health-listen={any}:{HEALTH_PORT}"),
            "--advertise-host=$(POD_IP)".to_owned(),
            format!("--seed={}.{}.svc:{PEER_PORT}", self.part("peers"), self.namespace),
        ];
        args.extend(self.installation.lookup_address.iter().map(|address| format!("--lookup={address}")));
        args.extend(self.sidecar_flags.iter().cloned());
        let mut mounts = vec![json!({"name": DATA_VOLUME, "mountPath": DATA_DIR})];
        if self.spec.tls.enabled {
            args.push(format!("--tls-dir={TLS_DIR}"));
            mounts.push(json!({"name": TLS_VOLUME, "mountPath": TLS_DIR, "readOnly": true}));
        } else {
            args.push("--no-tls".into());
        }

        let mut env = self.identity(member).to_vec();
        env.push(json!({"name": "POD_IP", "valueFrom": {"fieldRef": {"fieldPath": "status.podIP"}}}));
        let (mount, variable) = self.backup_mount_and_variable();
        mounts.push(mount);
        env.push(variable);
        let probe = |path, delay, period, failures| {
            json!({
                "httpGet": {"path": path, "port": HEALTH_PORT},
                "initialDelaySeconds": delay,
                "periodSeconds": period,
                "timeoutSeconds": 5,
                "failureThreshold": failures,
            })
        };
        let mut sidecar = self.own_container(SIDECAR, first_image, self.spec.sidecar.resources.as_ref());
        sidecar.env.get_or_insert_default().splice(0..0, env.into_iter().map(typed));
        Container {
            args: Some(args),
            ports: typed(json!([
                {"name": "frappe-peer", "containerPort": PEER_PORT},
                {"name": "frappe-metrics", "containerPort": HEALTH_PORT},
            ])),
            volume_mounts: typed(mounts.into()),
            lifecycle: typed(json!({"postStart": {"exec": {"command": start_hook::COMMAND}}})),
            // /livez needs no quorum. In a mesh, probes fail until the proxy runs, which may be much later.
            liveness_probe: typed(probe("/livez", 300, 10, 6)),
            readiness_probe: typed(probe("/readyz", 0, 1, 5)),
            ..sidecar
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::objects::tests::group;

    #[test]
    fn the_revision_of_a_spec_never_changes_between_releases() {
        assert_eq!(group(json!({})).revision("frappe:1"), "a7cb40ad");
    }

    #[test]
    fn only_the_template_and_the_sidecar_make_a_new_revision() {
        let revision = |fields| group(fields).revision("frappe:1");
        let plain = revision(json!({}));
        assert_eq!(
            plain,
            revision(json!({"replicas": 5, "policy": {"leader": "kv-1"}, "replace": ["kv-0"]}))
        );
        assert_eq!(plain, revision(json!({"tls": {"authorityGeneration": 2}, "storage": {"size": "2Gi"}})));
        assert_eq!(plain, revision(json!({"sidecar": {"image": "frappe:1"}})));
        assert_ne!(plain, revision(json!({"sidecar": {"image": "frappe:2"}})));
        assert_ne!(plain, revision(json!({"template": {"spec": {"containers": [{"name": "app"}]}}})));
    }

    #[test]
    fn the_app_sees_its_own_folder_and_neither_the_log_nor_the_key() {
        let pod = json!(group(json!({})).pod("kv-0", "claim", "frappe:1"));
        let mounts = json!([{"name": "frappe-data", "mountPath": "/var/lib/frappe/app", "subPath": "app"}]);
        assert_eq!(pod["spec"]["containers"][0]["volumeMounts"], mounts);
    }

    #[test]
    fn the_kubelet_keeps_an_apps_last_words_unless_the_template_says_otherwise() {
        let containers = json!([{"name": "app"}, {"name": "discreet", "terminationMessagePolicy": "File"}]);
        let group = group(json!({"template": {"spec": {"containers": containers}}}));
        let pod = json!(group.pod("kv-0", "claim", "frappe:1"));
        let policy = |index: usize| &pod["spec"]["containers"][index]["terminationMessagePolicy"];
        assert_eq!([policy(0), policy(1)], ["FallbackToLogsOnError", "File"]);
    }

    #[test]
    fn the_check_of_the_app_can_be_slowed_or_turned_off() {
        let flags = |timeout| sidecar_flags(&typed(json!({"appTimeout": timeout}))).unwrap();
        assert_eq!([flags("1m"), flags("0s")], [["--app-timeout-ms=60000"], ["--app-timeout-ms=0"]]);
    }

    fn pod_spec(mut spec: Value, installed: impl FnOnce(&mut crate::objects::Installation)) -> Value {
        spec["containers"] = json!([{"name": "app", "ports": [{"containerPort": 80}]}, {"name": "helper"}]);
        let mut group = group(json!({"template": {"spec": spec}}));
        installed(&mut group.installation);
        json!(group.pod("kv-0", "claim", "frappe:1").spec)
    }

    #[test]
    fn the_sidecar_names_a_user_only_to_keep_from_inheriting_the_templates() {
        let ids = |spec, assigned| {
            let spec = pod_spec(spec, |installation| installation.platform_assigns_ids = assigned);
            json!([
                spec["initContainers"][0]["securityContext"]["runAsUser"],
                spec["securityContext"]["fsGroup"]
            ])
        };
        let with_user = || json!({"securityContext": {"runAsUser": 1000}});
        assert_eq!(ids(json!({}), false), json!([null, USER]));
        assert_eq!(ids(with_user(), false), json!([USER, USER]));
        assert_eq!(ids(with_user(), true), json!([null, null]));
    }

    #[test]
    fn an_app_with_a_port_lingers_where_kubernetes_and_its_grace_period_allow_it() {
        let sleeps = |spec, minor| {
            let spec = pod_spec(spec, |installation| installation.minor_version = minor);
            json!([0, 1].map(|index| &spec["containers"][index]["lifecycle"]["preStop"]["sleep"]["seconds"]))
        };
        assert_eq!(sleeps(json!({}), 30), json!([3, null]));
        assert_eq!(sleeps(json!({}), 29), json!([null, null]));
        assert_eq!(sleeps(json!({"terminationGracePeriodSeconds": 2}), 30), json!([1, null]));
        assert_eq!(sleeps(json!({"terminationGracePeriodSeconds": 0}), 30), json!([null, null]));
    }

    #[test]
    fn a_template_cannot_forge_our_labels() {
        let labels = json!({"frappe.dev/group": "other", "frappe.dev/voter": "true", "team": "a"});
        let group = group(json!({"template": {"metadata": {"labels": labels}, "spec": {"containers": []}}}));
        let labels = group.pod("kv-0", "claim", "frappe:1").metadata.labels.unwrap();
        assert_eq!((&*labels[label::GROUP], labels.get(label::VOTER), &*labels["team"]), ("kv", None, "a"));
    }

    #[test]
    fn a_setting_that_the_sidecar_would_refuse_is_refused_by_name() {
        for (field, value) in [
            ("logLimit", "1k"),
            ("transferRate", "2Ti"),
            ("callerMemory", "1Mi"),
            ("electionTimeout", "50ms"),
            ("requestTimeout", "2d"),
            ("appTimeout", "1s"),
        ] {
            let refusal = sidecar_flags(&typed(json!({field: value}))).unwrap_err();
            assert!(
                refusal.starts_with(&format!("spec.sidecar.{field} is")) && refusal.contains("must be from")
            );
        }
    }

    #[test]
    fn settings_become_the_sidecars_flags() {
        let group = group(json!({"sidecar": {"logLimit": "1Mi", "electionTimeout": "2s"}}));
        assert_eq!(group.sidecar_flags, ["--log-limit-bytes=1048576", "--election-timeout-ms=2000"]);
    }

    #[test]
    fn the_memory_budget_is_in_the_flags_and_the_revision_only_if_it_is_set() {
        let flags = sidecar_flags(&typed(json!({"callerMemory": "1Gi"}))).unwrap();
        assert_eq!(flags, ["--caller-memory-bytes=1073741824"]);
        assert!(sidecar_flags(&Sidecar::default()).unwrap().is_empty());
        assert_eq!(json!(Sidecar::default()), json!({}));
    }
}
