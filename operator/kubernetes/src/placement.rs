//! Where a member is, and whether it could be anywhere else: what nodes and volumes say of it.

use std::collections::{BTreeMap, HashMap};

use frappe_planner::Node;
use k8s_openapi::api::core::v1::{self, NodeSelector, NodeSelectorRequirement};

use crate::objects::label::ZONE;

/// The little that is kept of a node.
pub struct NodeInfo {
    labels: BTreeMap<String, String>,
    state: Node,
}

pub type Nodes = HashMap<String, NodeInfo>;

impl From<v1::Node> for NodeInfo {
    fn from(node: v1::Node) -> Self {
        let conditions = node.status.and_then(|status| status.conditions).unwrap_or_default();
        let ready =
            conditions.iter().any(|condition| condition.type_ == "Ready" && condition.status == "True");
        let state = match (ready, node.spec.and_then(|spec| spec.unschedulable)) {
            (false, _) => Node::Down,
            (true, Some(true)) => Node::Cordoned,
            (true, _) => Node::Up,
        };
        Self { labels: node.metadata.labels.unwrap_or_default(), state }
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

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_volume_pins_its_member_only_if_no_usable_node_can_mount_it() {
        let info = |name: &str, zone: &str, state| {
            let labels = BTreeMap::from([("host".into(), name.into()), (ZONE.into(), zone.into())]);
            (name.to_owned(), NodeInfo { labels, state })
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
