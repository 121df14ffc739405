//! The labels, annotations and settings that the spec adds to an object, and may later take away again.
//!
//! Others write to the same objects, so only what the operator has added may be removed. Each object lists the keys
//! that it was given in an annotation.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::{Group, Installation, annotation, label};
use crate::resource::{GroupSpec, ServiceSettings};

/// An older API server drops a Service's `trafficDistribution`.
const TRAFFIC_DISTRIBUTION_SINCE: u32 = 31;

type Pairs = BTreeMap<String, String>;

#[derive(Clone, Debug, Default)]
pub struct Extras {
    pub(super) labels: Pairs,
    pub(super) annotations: Pairs,
    /// The optional fields that the object's spec has. Their values are kept right along with the rest of it.
    pub(super) fields: Vec<&'static str>,
}

#[derive(Default, Deserialize, Serialize)]
#[serde(default)]
struct Keys {
    #[serde(skip_serializing_if = "Vec::is_empty")]
    labels: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    annotations: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    spec: Vec<String>,
}

/// The operator's own labels and annotations decide what an object is, so no spec can set them.
pub(super) fn is_reserved(key: &str) -> bool {
    key.starts_with("frappe.dev/")
}

impl Extras {
    pub(super) fn add(&mut self, labels: &Pairs, annotations: &Pairs) {
        self.labels.extend(labels.clone());
        self.annotations.extend(annotations.clone());
        self.labels.retain(|key, _| !is_reserved(key) && key != label::MANAGED_BY);
        self.annotations.retain(|key, _| !is_reserved(key));
    }

    /// The annotations, and the one that lists the keys.
    fn all_annotations(&self) -> Pairs {
        let keys = json!(Keys {
            labels: self.labels.keys().cloned().collect(),
            annotations: self.annotations.keys().cloned().collect(),
            spec: self.fields.iter().map(|&field| field.into()).collect(),
        });
        let mut annotations = self.annotations.clone();
        if keys != json!({}) {
            annotations.insert(annotation::EXTRAS.into(), keys.to_string());
        }
        annotations
    }

    /// For a new object.
    pub(super) fn metadata(&self) -> ObjectMeta {
        let annotations = Some(self.all_annotations()).filter(|annotations| !annotations.is_empty());
        ObjectMeta { labels: Some(self.labels.clone()), annotations, ..ObjectMeta::default() }
    }

    /// The merge patch that gives an object these extras in place of those that it has, if they differ.
    pub fn patch(&self, found: &ObjectMeta) -> Option<Value> {
        let listed = found.annotations.as_ref().and_then(|annotations| annotations.get(annotation::EXTRAS));
        let mut given: Keys = listed.and_then(|keys| serde_json::from_str(keys).ok()).unwrap_or_default();
        given.annotations.push(annotation::EXTRAS.into());
        let labels = changes(found.labels.as_ref(), &self.labels, given.labels);
        let annotations = changes(found.annotations.as_ref(), &self.all_annotations(), given.annotations);
        if labels.is_empty() && annotations.is_empty() {
            return None;
        }
        let mut patch = json!({"metadata": {"labels": labels, "annotations": annotations}});
        for field in given.spec.iter().filter(|field| !self.fields.contains(&field.as_str())) {
            patch["spec"][field] = Value::Null;
        }
        Some(patch)
    }
}

fn changes(found: Option<&Pairs>, wanted: &Pairs, given: Vec<String>) -> Map<String, Value> {
    let keys = given.into_iter().chain(wanted.keys().cloned());
    let differing = keys.filter(|key| found.and_then(|found| found.get(key)) != wanted.get(key));
    differing.map(|key| (key.clone(), json!(wanted.get(&key)))).collect()
}

impl Group {
    /// What every object gets.
    pub fn inherited(&self) -> Extras {
        let mut extras = Extras::default();
        if let Some(inherited) = &self.spec.inherited_metadata {
            extras.add(&inherited.labels, &inherited.annotations);
        }
        extras
    }
}

/// Refuses what the API server would refuse in every object, certificates and the disruption budget included.
pub(super) fn check(spec: &GroupSpec, installation: &Installation) -> Result<(), String> {
    if let Some(inherited) = &spec.inherited_metadata {
        check_pairs("spec.inheritedMetadata", &inherited.labels, &inherited.annotations)?;
    }
    for (field, settings) in [("spec.service", &spec.service), ("spec.leaderService", &spec.leader_service)] {
        let Some(ServiceSettings { labels, annotations, traffic_distribution, .. }) = settings else {
            continue;
        };
        check_pairs(field, labels, annotations)?;
        if traffic_distribution.is_some() && installation.minor_version < TRAFFIC_DISTRIBUTION_SINCE {
            return Err(format!(
                "{field}.trafficDistribution needs Kubernetes 1.{TRAFFIC_DISTRIBUTION_SINCE} or later"
            ));
        }
    }
    Ok(())
}

fn check_pairs(field: &str, labels: &Pairs, annotations: &Pairs) -> Result<(), String> {
    const RULE: &str = "at most 63 letters, digits, '-', '_' or '.', with a letter or digit at each end";
    let mut keys = labels.keys().cloned().chain(annotations.keys().map(|key| key.to_lowercase()));
    if let Some(key) = keys.find(|key| !is_key(key)) {
        return Err(format!("{field} has the key {key:?}; after an optional DOMAIN/, a key has {RULE}"));
    }
    match labels.iter().find(|(_, value)| !value.is_empty() && !is_name(value, 63)) {
        Some((key, value)) => Err(format!("{field} has the label {key}={value:?}; a value has {RULE}")),
        None => Ok(()),
    }
}

fn is_key(key: &str) -> bool {
    let is_domain_part =
        |part: &str| is_name(part, 253) && !part.contains(|c: char| c.is_uppercase() || c == '_');
    match key.split_once('/') {
        Some((domain, name)) => {
            domain.len() <= 253 && domain.split('.').all(is_domain_part) && is_name(name, 63)
        }
        None => is_name(key, 63),
    }
}

fn is_name(text: &str, longest: usize) -> bool {
    let is_end = |c: char| c.is_ascii_alphanumeric();
    text.len() <= longest
        && text.starts_with(is_end)
        && text.ends_with(is_end)
        && text.chars().all(|c| is_end(c) || "-_.".contains(c))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::objects::{tests::group, typed};

    fn inherited(labels: Value) -> Extras {
        group(json!({"inheritedMetadata": {"labels": labels}})).inherited()
    }

    #[test]
    fn only_what_the_operator_has_added_is_taken_away() {
        let before = Extras { fields: vec!["type"], ..inherited(json!({"team": "a", "tier": "b"})) };
        let mut found = before.metadata();
        found.labels.get_or_insert_default().insert("theirs".into(), "c".into());
        assert_eq!(before.patch(&found), None);

        let patch = inherited(json!({"team": "z"})).patch(&found).unwrap();
        assert_eq!(patch["metadata"]["labels"], json!({"team": "z", "tier": null}));
        assert_eq!(patch["spec"], json!({"type": null}));
        let patch = Extras::default().patch(&found).unwrap();
        assert_eq!(patch["metadata"]["annotations"], json!({"frappe.dev/extras": null}));
        assert_eq!(Extras::default().patch(&ObjectMeta::default()), None);
    }

    #[test]
    fn the_operators_own_labels_cannot_be_set() {
        let labels =
            json!({"frappe.dev/group": "other", "app.kubernetes.io/managed-by": "Helm", "team": "a"});
        assert_eq!(json!(inherited(labels).labels), json!({"team": "a"}));
    }

    #[test]
    fn what_kubernetes_would_refuse_is_refused_by_name() {
        let check =
            |key: &str, value: &str| check_pairs("spec.x", &typed(json!({key: value})), &Pairs::new());
        assert_eq!(check("example.com/Cost_centre", ""), Ok(()));
        for (key, value) in
            [("cost centre", "a"), ("a/b/c", "a"), ("Example.com/a", "a"), ("", "a"), ("a", "b c")]
        {
            assert!(check(key, value).unwrap_err().starts_with("spec.x has the"), "{key}={value}");
        }
    }
}
