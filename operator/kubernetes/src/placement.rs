//! Where a member is, and whether it could be anywhere else: what nodes and volumes say of it.

use std::collections::{BTreeMap, HashMap};

use frappe_planner::{Node, Place};
use k8s_openapi::api::core::v1::{self, NodeSelector, NodeSelectorRequirement, PodSpec, Taint, Toleration};

use crate::objects::label::ZONE;

/// An autoscaler drains a node under one of these taints, without a cordon. The second is Karpenter's before 1.0.
const DRAIN_TAINTS: [&str; 3] =
    ["karpenter.sh/disrupted", "karpenter.sh/disruption", "ToBeDeletedByClusterAutoscaler"];

/// The little that is kept of a node.
pub struct NodeInfo {
    labels: BTreeMap<String, String>,
    /// Those that keep pods off it.
    taints: Vec<Taint>,
    state: Node,
}

pub type Nodes = HashMap<String, NodeInfo>;

impl From<v1::Node> for NodeInfo {
    fn from(node: v1::Node) -> Self {
        let conditions = node.status.and_then(|status| status.conditions).unwrap_or_default();
        let ready =
            conditions.iter().any(|condition| condition.type_ == "Ready" && condition.status == "True");
        let spec = node.spec.unwrap_or_default();
        let mut taints = spec.taints.unwrap_or_default();
        taints.retain(|taint| taint.effect != "PreferNoSchedule");
        let is_drained = spec.unschedulable == Some(true)
            || taints.iter().any(|taint| DRAIN_TAINTS.contains(&&*taint.key));
        let state = match (ready, is_drained) {
            (false, _) => Node::Down,
            (true, true) => Node::Cordoned,
            (true, false) => Node::Up,
        };
        Self { labels: node.metadata.labels.unwrap_or_default(), taints, state }
    }
}

#[derive(Debug, Default, PartialEq)]
pub struct Placement {
    pub node: Node,
    pub pinned: bool,
    pub zone: Option<String>,
}

fn holds(requirement: &NodeSelectorRequirement, value: Option<&str>) -> bool {
    let listed = requirement.values.iter().flatten().any(|listed| Some(listed.as_str()) == value);
    match requirement.operator.as_str() {
        "In" => listed,
        "NotIn" => !listed,
        "DoesNotExist" => value.is_none(),
        _ => value.is_some(),
    }
}

fn admits(affinity: &NodeSelector, name: &str, info: &NodeInfo) -> bool {
    affinity.node_selector_terms.iter().any(|term| {
        let label = |key| info.labels.get(key).map(String::as_str);
        term.match_expressions.iter().flatten().all(|rule| holds(rule, label(&rule.key)))
            && term.match_fields.iter().flatten().all(|rule| holds(rule, Some(name)))
    })
}

/// `node` is where the member's pod is, and `affinity` where its volume can be used.
pub fn place(nodes: &Nodes, node: Option<&str>, affinity: Option<&NodeSelector>) -> Placement {
    let homes = |affinity| nodes.iter().filter(move |(name, info)| admits(affinity, name, info));
    let info = match (node, affinity) {
        (Some(name), _) => nodes.get(name),
        (None, Some(affinity)) => homes(affinity)
            .min_by_key(|(name, info)| (info.state != Node::Up, info.state != Node::Cordoned, *name))
            .map(|(_, info)| info),
        (None, None) => return Placement::default(),
    };
    let state = info.map_or(Node::Down, |info| info.state);
    // Being pinned matters only when the member has to leave its node, so the nodes are searched only
    // then.
    let pinned = state != Node::Up
        && affinity.is_some_and(|affinity| homes(affinity).all(|(_, home)| home.state != Node::Up));
    Placement { node: state, pinned, zone: info.and_then(|info| info.labels.get(ZONE).cloned()) }
}

fn tolerates(toleration: &Toleration, taint: &Taint) -> bool {
    let any_or =
        |own: &Option<String>, other: &str| own.as_deref().is_none_or(|own| own.is_empty() || own == other);
    let has_value = toleration.operator.as_deref() == Some("Exists")
        || toleration.value.as_deref().unwrap_or("") == taint.value.as_deref().unwrap_or("");
    any_or(&toleration.key, &taint.key) && any_or(&toleration.effect, &taint.effect) && has_value
}

/// Whether the template draws its pods to some nodes, or turns their spreading off. The scheduler would then put
/// a new member where the template likes it best, and not where it helps.
fn places_itself(pod: &PodSpec) -> bool {
    let affinity = pod.affinity.as_ref();
    let prefers_nodes = (affinity.and_then(|affinity| affinity.node_affinity.as_ref()))
        .is_some_and(|nodes| nodes.preferred_during_scheduling_ignored_during_execution.is_some());
    prefers_nodes
        || pod.node_name.is_some()
        || affinity.is_some_and(|affinity| affinity.pod_affinity.is_some())
        || pod.topology_spread_constraints.as_ref().is_some_and(Vec::is_empty)
}

/// The nodes that would take a pod of this template, if they have room: each of the `occupied`, and one other in
/// each zone.
pub fn places(nodes: &Nodes, pod: &PodSpec, occupied: &[&str]) -> Vec<Place> {
    if places_itself(pod) {
        return Vec::new();
    }
    let required = (pod.affinity.as_ref()).and_then(|affinity| {
        affinity.node_affinity.as_ref()?.required_during_scheduling_ignored_during_execution.as_ref()
    });
    let takes_it = |(name, info): &(&String, &NodeInfo)| {
        let is_tolerated =
            |taint| pod.tolerations.iter().flatten().any(|toleration| tolerates(toleration, taint));
        info.state == Node::Up
            && info.taints.iter().all(is_tolerated)
            && pod.node_selector.iter().flatten().all(|(key, value)| info.labels.get(key) == Some(value))
            && required.is_none_or(|required| admits(required, name, info))
    };
    let mut distinct = BTreeMap::new();
    for (name, info) in nodes.iter().filter(takes_it) {
        distinct.insert((info.labels.get(ZONE), occupied.contains(&name.as_str()).then_some(name)), name);
    }
    distinct.into_iter().map(|((zone, _), node)| Place { node: node.clone(), zone: zone.cloned() }).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn node(zone: &str, taints: serde_json::Value) -> NodeInfo {
        let node = json!({
            "metadata": {"labels": {ZONE: zone}},
            "spec": {"taints": taints},
            "status": {"conditions": [{"type": "Ready", "status": "True"}]},
        });
        serde_json::from_value::<v1::Node>(node).unwrap().into()
    }

    #[test]
    fn an_autoscalers_taint_is_a_drain_but_its_mere_interest_is_not() {
        let state = |key, effect| node("a", json!([{"key": key, "effect": effect}])).state;
        assert_eq!(state("karpenter.sh/disrupted", "NoSchedule"), Node::Cordoned);
        assert_eq!(state("ToBeDeletedByClusterAutoscaler", "NoSchedule"), Node::Cordoned);
        assert_eq!(state("DeletionCandidateOfClusterAutoscaler", "PreferNoSchedule"), Node::Up);
        assert_eq!(state("gpu", "NoSchedule"), Node::Up);
    }

    #[test]
    fn a_member_is_offered_only_the_places_that_its_template_allows() {
        let gpu = json!([{"key": "gpu", "value": "yes", "effect": "NoSchedule"}]);
        let nodes = [("a1", json!([])), ("a2", json!([])), ("a3", json!([])), ("b1", json!([])), ("c1", gpu)];
        let nodes = Nodes::from(nodes.map(|(name, taints)| (name.to_owned(), node(&name[..1], taints))));
        let zones = |template| {
            let places = places(&nodes, &serde_json::from_value(template).unwrap(), &["a1"]);
            places.into_iter().filter_map(|place| place.zone).collect::<String>()
        };
        assert_eq!(zones(json!({})), "aab");
        assert_eq!(zones(json!({"tolerations": [{"key": "gpu", "value": "yes"}]})), "aabc");
        assert_eq!(zones(json!({"tolerations": [{"key": "gpu", "value": "no"}]})), "aab");
        assert_eq!(zones(json!({"nodeSelector": {ZONE: "b"}})), "b");
        assert_eq!(zones(json!({"affinity": {"podAffinity": {}}})), "");
    }

    #[test]
    fn a_volume_pins_its_member_only_if_no_usable_node_can_mount_it() {
        let info = |name: &str, zone: &str, state| {
            let labels = BTreeMap::from([("host".into(), name.into()), (ZONE.into(), zone.into())]);
            (name.to_owned(), NodeInfo { labels, taints: Vec::new(), state })
        };
        let nodes = Nodes::from([info("a1", "a", Node::Cordoned), info("a2", "a", Node::Up)]);
        let only = |key, value| -> NodeSelector {
            let term = json!({"matchExpressions": [{"key": key, "operator": "In", "values": [value]}]});
            serde_json::from_value(json!({"nodeSelectorTerms": [term]})).unwrap()
        };
        let place = |node, affinity: Option<NodeSelector>| {
            let placement = place(&nodes, node, affinity.as_ref());
            (placement.node, placement.pinned)
        };
        assert_eq!(place(Some("a1"), Some(only("host", "a1"))), (Node::Cordoned, true));
        assert_eq!(place(None, Some(only("host", "a1"))), (Node::Cordoned, true));
        assert_eq!(place(Some("a1"), Some(only(ZONE, "a"))), (Node::Cordoned, false));
        assert_eq!(place(None, Some(only(ZONE, "a"))), (Node::Up, false));
        assert_eq!(place(Some("a1"), None), (Node::Cordoned, false));
        assert_eq!(place(None, Some(only("host", "gone"))), (Node::Down, true));
    }
}
