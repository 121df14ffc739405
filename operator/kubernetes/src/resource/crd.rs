//! Generates the CRDs and the reference in docs/resource.md from the types, and fails when the files
//! have drifted. To rewrite them: `FRAPPE_GENERATE=1 cargo test --workspace --lib generated`.

mod restore;

use std::{fmt::Write, fs, path::Path};

use kube::CustomResourceExt;
use serde_json::{Value, json};

use super::ReplicationGroup;

/// `NAME-leader` and every member's `NAME-NUMBER` must fit the 63 characters of a DNS label.
const MAX_NAME: usize = 52;

const IS_DURATION: &str = "self.matches('^([0-9]{1,9}(ms|s|m|h|d))+$')";

/// Schemas that Kubernetes documents itself. Their descriptions would make the CRD too large for
/// the annotation in which `kubectl apply` keeps it.
const BORROWED: [&str; 5] = [
    "spec.template",
    "spec.sidecar.resources",
    "spec.sqlite.resources",
    "spec.networkPolicy.clients",
    "status.conditions",
];

/// The schema of the field at a dotted path, looking through lists.
fn at<'a>(root: &'a mut Value, path: &str) -> &'a mut Value {
    path.split('.').filter(|name| !name.is_empty()).fold(root, |schema, name| {
        let schema = if schema.get("items").is_some() { &mut schema["items"] } else { schema };
        schema["properties"].get_mut(name).unwrap_or_else(|| panic!("no field {path}"))
    })
}

/// Visits every schema below this one, with the name of its field.
fn descend(schema: &mut Value, name: &str, visit: &impl Fn(&str, &mut serde_json::Map<String, Value>)) {
    let Some(schema) = schema.as_object_mut() else { return };
    for (key, value) in schema {
        let children = match key.as_str() {
            "properties" => value.as_object_mut().unwrap().iter_mut().map(|(k, v)| (k.as_str(), v)).collect(),
            "items" | "additionalProperties" => vec![(name, value)],
            _ => Vec::new(),
        };
        for (name, child) in children {
            child.as_object_mut().into_iter().for_each(|child| visit(name, child));
            descend(child, name, visit);
        }
    }
}

fn rule(root: &mut Value, path: &str, rule: &str, message: &str) {
    let rules =
        at(root, path).as_object_mut().unwrap().entry("x-kubernetes-validations").or_insert(json!([]));
    rules.as_array_mut().unwrap().push(json!({"rule": rule, "message": message}));
}

/// The API server accepts a rule only if the sizes of what it reads are bounded.
fn add_rules(root: &mut Value) {
    let name = "self.metadata.name";
    rule(
        root,
        "",
        &format!("{name}.matches('^[a-z][-a-z0-9]*$')"),
        "the name is also that of a Service, so it must start with a letter and contain no dot",
    );
    rule(
        root,
        "",
        &format!("size({name}) <= {MAX_NAME}"),
        &format!("the name may have at most {MAX_NAME} characters, to leave room for the names made from it"),
    );
    rule(
        root,
        "",
        &format!("!{name}.endsWith('-leader') && !{name}.endsWith('-peers')"),
        "the name must not end in -leader or -peers, as the Services of another group do",
    );

    let members = frappe_planner::MAX_MEMBERS;
    let voters = frappe_planner::MAX_VOTERS;
    let range = |low, high| format!("self >= {low} && self <= {high}");
    rule(root, "spec.replicas", &range(0, members), &format!("replicas must be from 0 to {members}"));
    rule(root, "spec.maxVoters", &range(1, voters), &format!("maxVoters must be from 1 to {voters}"));
    // The scale subresource checks these, but not the rules.
    at(root, "spec.replicas")["minimum"] = json!(0);
    at(root, "spec.replicas")["maximum"] = json!(members);
    rule(
        root,
        "spec.policy",
        "has(self.leaderZone) == (has(self.name) && self.name == 'LeaderInZone')",
        "set leaderZone together with name: LeaderInZone",
    );
    rule(root, "spec.tls.enabled", "self == oldSelf", "TLS cannot be turned on or off in an existing group");
    at(root, "spec.sidecar.logFormat")["enum"] = json!(["text", "json"]);
    for service in ["spec.service", "spec.leaderService"] {
        at(root, &format!("{service}.type"))["enum"] = json!(["ClusterIP", "NodePort", "LoadBalancer"]);
    }
    rule(root, "spec.rollout.minReadySeconds", "self >= 0", "minReadySeconds must not be negative");
    rule(root, "spec.rollout.canary", "self >= 0", "canary must not be negative");
    rule(root, "spec.featureLevel", "self >= 1", "featureLevel must be at least 1");
    at(root, "spec.restoreFrom.untilPosition")["minimum"] = json!(0);
    add_access_rules(at(root, "spec.restoreFrom"));
    for path in [
        "spec.policy.moveVoteAfter",
        "spec.policy.replaceAfter",
        "spec.policy.waitForNode",
        "spec.policy.rebalanceAfter",
        "spec.sidecar.electionTimeout",
        "spec.sidecar.requestTimeout",
        "spec.sidecar.appTimeout",
        "spec.sqlite.lockTimeout",
        "spec.tls.certificateLifetime",
        "spec.backup.archive.interval",
        "spec.backup.archive.snapshotEvery",
        "spec.backup.archive.keepFor",
    ] {
        at(root, path)["maxLength"] = json!(32);
        rule(root, path, IS_DURATION, "must be a duration such as 500ms, 30s, 1h30m or 90d");
    }

    at(root, "spec.template")["required"] = json!(["spec"]);
    let pod = at(root, "spec.template.spec");
    rule(pod, "containers", "size(self) > 0", "the template needs a container for the app");
    rule(pod, "restartPolicy", "self == 'Always'", "a member runs for good: restartPolicy must be Always");
    rule(pod, "hostNetwork", "!self", "hostNetwork would open the sidecar's loopback port to the whole node");
    for list in ["containers", "initContainers"] {
        at(pod, list)["maxItems"] = json!(64);
        at(pod, &format!("{list}.ports"))["maxItems"] = json!(256);
        let container = at(pod, list);
        rule(container, "name", "self != 'frappe'", "the name frappe is the sidecar's; choose another");
        rule(
            container,
            "ports.containerPort",
            "self < 7070 || self > 7072",
            "ports 7070 to 7072 are the sidecar's; choose another",
        );
    }
    at(pod, "volumes")["maxItems"] = json!(1024);
    rule(
        pod,
        "volumes.name",
        "self != 'frappe-data' && self != 'frappe-tls'",
        "the volumes frappe-data and frappe-tls are the sidecar's; choose another name",
    );
}

/// For a section with a `url` and the fields of [`super::Access`].
fn add_access_rules(section: &mut Value) {
    let url = "url must be of the form s3://BUCKET/PATH, gs://BUCKET/PATH or az://CONTAINER/PATH";
    for (field, shape, form) in [
        ("url", "^(s3|gs|az)://[^/]", url),
        ("endpoint", "^https?://", "endpoint must begin with https:// or http://"),
    ] {
        at(section, field)["maxLength"] = json!(1024);
        rule(section, field, &format!("self.matches('{shape}')"), form);
    }
    rule(
        section,
        "",
        "has(self.credentialsSecret) != (has(self.workloadIdentity) && self.workloadIdentity)",
        "set either credentialsSecret or workloadIdentity: true",
    );
    rule(
        section,
        "",
        "!has(self.addressing) || self.url.startsWith('s3://')",
        "addressing is only for s3://",
    );
}

/// Earlier releases took any text for a schedule. A group that has such a one must stay editable, and its manifest
/// must still create it after a disaster. So a schedule is checked only if it changes, or beside a newer field.
fn add_schedule_rules(root: &mut Value) {
    at(root, "spec.backup.schedule")["maxLength"] = json!(256);
    let macros = "yearly|annually|monthly|weekly|daily|midnight|hourly";
    let shape = format!(r"^\s*((?i:@({macros}))|@every \s*[0-9].*|[0-9*?]\S*(\s+\S+){{4,6}})\s*$");
    let is_fine = |backup| format!("!has({backup}.schedule) || {backup}.schedule.matches(r'{shape}')");
    let message = "schedule must be a cron expression such as '0 3 * * *', '@daily' or '@every 6h'";

    let newer = ["timeZone", "suspend", "archive", "workloadIdentity", "addressing"];
    let has_newer = newer.map(|field| format!("has(self.{field})")).join(" || ");
    rule(root, "spec.backup", &format!("!({has_newer}) || {}", is_fine("self")), message);
    let is_unchanged = "has(oldSelf.backup) && has(oldSelf.backup.schedule) \
                        && oldSelf.backup.schedule == self.backup.schedule";
    rule(
        root,
        "spec",
        &format!("!has(self.backup) || {} || ({is_unchanged})", is_fine("self.backup")),
        message,
    );
}

fn add_backup_rules(root: &mut Value) {
    add_schedule_rules(root);
    let backup = at(root, "spec.backup");
    add_access_rules(backup);
    for keep in ["keep", "archive.keep"] {
        rule(backup, keep, "self >= 1", "keep must be at least 1");
    }
    at(backup, "timeZone")["maxLength"] = json!(64);
    let is_zone = "self.matches('^[A-Za-z][-+_A-Za-z0-9]*(/[-+_A-Za-z0-9]+)*$') && self != 'Local'";
    rule(backup, "timeZone", is_zone, "timeZone must be a name such as Europe/Berlin");

    // CEL's durations have no days.
    let is_within =
        "!self.contains('d') && duration(self) >= duration('1s') && duration(self) <= duration('1h')";
    rule(
        backup,
        "archive.interval",
        &format!("!{IS_DURATION} || ({is_within})"),
        "interval must be from 1s to 1h",
    );
    for field in ["snapshotEvery", "keepFor"] {
        let is_long = "self.matches('[1-9][0-9]*([dhs]|m($|[0-9])|[0-9]{3}ms)')";
        rule(backup, &format!("archive.{field}"), is_long, &format!("{field} must be at least 1s"));
    }
    // Other quantities may be of any type, but one that cannot be read stops the care of the group.
    let max_log = at(backup, "archive.maxLog");
    max_log.as_object_mut().unwrap().remove("x-kubernetes-preserve-unknown-fields");
    max_log["x-kubernetes-int-or-string"] = json!(true);
    max_log["pattern"] = json!("^[0-9]+([.][0-9]+)?([kMGTP]|[KMGTP]i)?$");
}

fn add_sqlite_rules(root: &mut Value) {
    // With it, the log and the snapshots are the SQLite server's. Without it, they are the app's.
    rule(
        root,
        "spec",
        "has(self.sqlite) == has(oldSelf.sqlite)",
        "sqlite cannot be added to an existing group or removed from one; create a new group",
    );
    // The loader splits LD_PRELOAD at spaces and colons, and the path of a socket has at most 107 bytes.
    at(root, "spec.sqlite.directory")["maxLength"] = json!(90);
    rule(
        root,
        "spec.sqlite.directory",
        "self.matches('^(/[.]?[-_a-zA-Z0-9][-_.a-zA-Z0-9]*)+/?$')",
        "directory must be an absolute path such as /data/db, of letters, digits and -_. with no . or .. in it",
    );
    // A group without SQLite may have these names.
    for (list, names, message) in [
        ("containers", "['frappe-sqlite']", "the container name frappe-sqlite is"),
        ("initContainers", "['frappe-sqlite']", "the init container name frappe-sqlite is"),
        (
            "volumes",
            "['frappe-sqlite', 'frappe-sqlite-tmp']",
            "the volume names frappe-sqlite and frappe-sqlite-tmp are",
        ),
    ] {
        let list = format!("self.template.spec.{list}");
        let is_free = format!("!has(self.sqlite) || !has({list}) || !{list}.exists(x, x.name in {names})");
        rule(root, "spec", &is_free, &format!("{message} taken by sqlite; choose another"));
    }
}

/// Turns what schemars writes into what the API server wants.
fn normalize(root: &mut Value) {
    descend(root, "", &|name, schema| {
        // An int-or-string refuses `cpu: 0.5`. In a pod, all but ports are quantities.
        if name != "port" && schema.remove("x-kubernetes-int-or-string").is_some() {
            schema.insert("x-kubernetes-preserve-unknown-fields".into(), json!(true));
        }
        // The API server drops a null field that is not nullable, as it does for built-in kinds.
        schema.remove("nullable");
        if let Some(Value::Array(choices)) = schema.get_mut("enum") {
            choices.retain(|choice| !choice.is_null());
        }
        // OpenAPI has no unsigned formats.
        if let Some(Value::String(format)) = schema.get_mut("format")
            && format.starts_with("uint")
        {
            format.remove(0);
            schema.remove("minimum");
        }
        if let Some(Value::String(text)) = schema.get_mut("description") {
            *text = text.replace('\n', " ");
        }
    });
}

fn prepare_status(root: &mut Value) {
    let status = at(root, "status");
    descend(status, "", &|_, schema| drop(schema.remove("default")));
    // Until the operator has seen a resource, tools must not take it for finished.
    status["default"] = json!({"observedGeneration": -1});
    at(status, "conditions")["x-kubernetes-list-type"] = json!("map");
    at(status, "conditions")["x-kubernetes-list-map-keys"] = json!(["type"]);
}

fn schema(mut root: Value) -> Value {
    normalize(&mut root);
    for path in BORROWED {
        descend(at(&mut root, path), "", &|_, schema| drop(schema.remove("description")));
    }
    // Each field's own default applies within an empty object, and stays out of diffs.
    for section in ["storage", "policy", "sidecar", "tls", "networkPolicy"] {
        at(&mut root, &format!("spec.{section}"))["default"] = json!({});
    }
    prepare_status(&mut root);
    add_rules(&mut root);
    add_backup_rules(&mut root);
    add_sqlite_rules(&mut root);
    root
}

fn crd() -> Value {
    let mut crd = json!(ReplicationGroup::crd());
    let version = &mut crd["spec"]["versions"][0];
    version["schema"]["openAPIV3Schema"] = schema(version["schema"]["openAPIV3Schema"].take());
    version["subresources"]["scale"] = json!({
        "specReplicasPath": ".spec.replicas",
        "statusReplicasPath": ".status.replicas",
        "labelSelectorPath": ".status.selector",
    });
    version["additionalPrinterColumns"] = json!([
        {"name": "Phase", "type": "string", "jsonPath": ".status.phase"},
        {"name": "Replicas", "type": "integer", "jsonPath": ".spec.replicas"},
        {"name": "Ready", "type": "integer", "jsonPath": ".status.readyReplicas"},
        {"name": "Tolerates", "type": "integer", "jsonPath": ".status.failuresTolerated"},
        {"name": "Leader", "type": "string", "jsonPath": ".status.leader"},
        {"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"},
        {"name": "Sidecar", "type": "string", "jsonPath": ".status.sidecarVersion"},
        {"name": "Survives-Node", "type": "boolean", "jsonPath": ".status.survivesNodeLoss", "priority": 1},
        {"name": "Survives-Zone", "type": "boolean", "jsonPath": ".status.survivesZoneLoss", "priority": 1},
        {"name": "Message", "type": "string", "jsonPath": ".status.conditions[?(@.type==\"Ready\")].message"},
    ]);
    crd["spec"]["names"].as_object_mut().unwrap().retain(|_, value| *value != json!([]));
    crd
}

/// One row for each described field below `schema`.
fn rows(table: &mut String, prefix: &str, schema: &Value) {
    for (name, field) in schema["properties"].as_object().into_iter().flatten() {
        let Some(description) = field["description"].as_str() else { continue };
        let default = match &field["default"] {
            Value::Null | Value::Object(_) => String::new(),
            Value::String(text) => format!(" Default: `{text}`."),
            other => format!(" Default: `{other}`."),
        };
        let kind = field["type"].as_str().unwrap_or("quantity");
        writeln!(table, "| `{prefix}{name}` | {kind} | {}{default} |", description.replace('*', "\\*"))
            .unwrap();
        rows(table, &format!("{prefix}{name}."), field);
        rows(table, &format!("{prefix}{name}[]."), &field["items"]);
    }
}

fn repository() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../.."))
}

fn check(path: &str, wanted: &str) {
    let file = repository().join(path);
    if std::env::var_os("FRAPPE_GENERATE").is_some() {
        fs::write(&file, wanted).unwrap();
    }
    assert!(
        fs::read_to_string(file).is_ok_and(|found| found == wanted),
        "{path} has drifted; run: FRAPPE_GENERATE=1 cargo test --workspace --lib generated"
    );
}

fn check_crd(plural: &str, crd: &Value) {
    let yaml = serde_saphyr::to_string(crd).unwrap();
    let text = format!("# Generated from operator/kubernetes/src/resource. Do not edit.\n{yaml}");
    check(&format!("crds/{plural}.yaml"), &text);
    check(&format!("charts/frappe/files/{plural}.yaml"), &text);
}

#[test]
fn the_generated_crd_is_current_and_small_enough_for_kubectl_apply() {
    let crd = crd();
    assert!(crd.to_string().len() < 128 << 10, "kubectl apply keeps it in an annotation of at most 256 KiB");
    check_crd("replicationgroups", &crd);
}

#[test]
fn the_generated_reference_is_current() {
    const MARK: &str = "<!-- The rest is generated from operator/kubernetes/src/resource. -->\n";
    let page = fs::read_to_string(repository().join("docs/resource.md")).unwrap();
    let mut page = format!("{}{MARK}", page.split_once(MARK).unwrap().0);
    let (group, restore) = (crd(), restore::crd());
    for (title, crd, part) in [
        ("Spec", &group, "spec"),
        ("Status", &group, "status"),
        ("A Restore's spec", &restore, "spec"),
        ("A Restore's status", &restore, "status"),
    ] {
        write!(page, "\n## {title}\n\n| field | type | meaning |\n| --- | --- | --- |\n").unwrap();
        rows(&mut page, "", &crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"][part]);
    }
    check("docs/resource.md", &page);
}

#[test]
fn the_chart_and_the_examples_name_this_version() {
    let version = env!("CARGO_PKG_VERSION");
    let chart = fs::read_to_string(repository().join("charts/frappe/Chart.yaml")).unwrap();
    assert!(chart.contains(&format!("\nversion: {version}\nappVersion: {version}\n")));
    for example in ["examples/kv.yaml", "examples/kv-production.yaml", "docs/backup.md"] {
        let text = fs::read_to_string(repository().join(example)).unwrap();
        assert!(text.contains(&format!("localhost/frappe:{version}\n")), "{example}");
    }
}
