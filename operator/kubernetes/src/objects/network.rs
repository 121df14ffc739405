//! How a group is reached: its three Services and its NetworkPolicy.

use k8s_openapi::api::{core::v1::Service, networking::v1::NetworkPolicy};
use serde_json::{Value, json};

use super::{Group, HEALTH_PORT, PEER_PORT, annotation, label, revision_of, typed};

impl Group {
    /// The ports that the app's containers declare, each once, as a Service lists them.
    pub fn app_ports(&self) -> Vec<Value> {
        let containers = self.spec.template.spec.iter().flat_map(|spec| &spec.containers);
        let mut ports = Vec::<Value>::new();
        for port in containers.flat_map(|container| container.ports.iter().flatten()) {
            let number = port.container_port;
            let protocol = port.protocol.as_deref().unwrap_or("TCP");
            if ports.iter().any(|other| other["port"] == number && other["protocol"] == protocol) {
                continue;
            }
            // By name where there is one, so that a rollout may change the number.
            let (name, target) = match &port.name {
                Some(name) if !name.is_empty() && ports.iter().all(|other| other["name"] != *name) => {
                    (name.clone(), json!(name))
                }
                _ => (format!("{}-{number}", protocol.to_lowercase()), json!(number)),
            };
            ports.push(json!({"name": name, "port": number, "targetPort": target, "protocol": protocol}));
        }
        ports
    }

    pub fn services(&self) -> [Service; 3] {
        let ours = |name, port| json!({"name": name, "port": port, "targetPort": port, "protocol": "TCP"});
        let metrics = ours("frappe-metrics", HEALTH_PORT);
        let mut ports = self.app_ports();
        if ports.is_empty() {
            // A Service must have a port.
            ports.push(metrics.clone());
        }
        let service = |name: &str, spec| {
            typed(json!({"metadata": self.metadata(name, Some(&self.owner)), "spec": spec}))
        };
        let everyone = json!({label::GROUP: self.name});
        [
            service(
                &self.part("peers"),
                json!({
                    "selector": everyone,
                    "clusterIP": "None",
                    // Members must find each other in order to become ready.
                    "publishNotReadyAddresses": true,
                    "ports": [ours("frappe-peer", PEER_PORT), metrics],
                }),
            ),
            service(&self.name, json!({"selector": everyone, "ports": ports})),
            service(
                &self.part("leader"),
                json!({"selector": {label::GROUP: self.name, label::ROLE: "leader"}, "ports": ports}),
            ),
        ]
    }

    pub fn network_policy(&self) -> NetworkPolicy {
        let members = json!({"matchLabels": {label::GROUP: self.name}});
        let operator = json!({
            "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": self.installation.namespace}},
            "podSelector": {"matchLabels": {"app.kubernetes.io/name": "frappe-operator"}},
        });
        let tcp = |port| json!({"port": port, "protocol": "TCP"});
        let open = |port: &Value| json!({"port": port["targetPort"], "protocol": port["protocol"]});
        let ports: Vec<_> = self.app_ports().iter().map(open).chain([tcp(HEALTH_PORT)]).collect();
        let clients = &self.spec.network_policy.clients;
        let mut metadata = self.metadata(&self.part("members"), Some(&self.owner));
        // A selector that is empty or left out has a meaning, which comparing the fields that are set misses.
        metadata.annotations = Some([(annotation::REVISION.into(), revision_of(json!(clients)))].into());
        typed(json!({
            "metadata": metadata,
            "spec": {
                "podSelector": members,
                "policyTypes": ["Ingress"],
                "ingress": [
                    {"from": [{"podSelector": members}, operator], "ports": [tcp(PEER_PORT)]},
                    {"from": clients, "ports": ports},
                ],
            },
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::objects::tests::group;

    #[test]
    fn every_port_of_a_service_has_its_own_name() {
        let group = group(json!({"template": {"spec": {"containers": [
            {"name": "a", "ports": [{"containerPort": 53}, {"containerPort": 53, "protocol": "UDP"}]},
            {"name": "b", "ports": [{"containerPort": 53}, {"containerPort": 80, "name": "web"}]},
            {"name": "c", "ports": [{"containerPort": 81, "name": "web"}]},
        ]}}}));
        let names: Vec<_> = group.app_ports().iter().map(|port| port["name"].clone()).collect();
        assert_eq!(names, ["tcp-53", "udp-53", "web", "tcp-81"]);
    }
}
