//! How a group is reached: its three Services and its NetworkPolicy.

use k8s_openapi::api::{core::v1::Service, networking::v1::NetworkPolicy};
use serde_json::{Value, json};

use super::{Extras, Group, HEALTH_PORT, PEER_PORT, annotation, label, revision_of, typed};
use crate::resource::ServiceSettings;

/// A policy sees the port of the DNS server's pod, which is 5353 on OpenShift.
const DNS_PORTS: [u16; 2] = [53, 5353];

/// The fields of a Service's spec that the user has set.
fn chosen_fields(settings: Option<&ServiceSettings>) -> impl Iterator<Item = (&'static str, &String)> {
    let fields = settings.into_iter().flat_map(|settings| {
        [("type", &settings.r#type), ("trafficDistribution", &settings.traffic_distribution)]
    });
    fields.filter_map(|(field, value)| Some((field, value.as_ref()?)))
}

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

    fn service_settings(&self, name: &str) -> Option<&ServiceSettings> {
        let services =
            [(self.name.clone(), &self.spec.service), (self.part("leader"), &self.spec.leader_service)];
        services.into_iter().find(|(service, _)| service == name)?.1.as_ref()
    }

    pub fn service_extras(&self, name: &str) -> Extras {
        let mut extras = self.inherited();
        if let Some(settings) = self.service_settings(name) {
            extras.add(&settings.labels, &settings.annotations);
            extras.fields.extend(chosen_fields(Some(settings)).map(|(field, _)| field));
        }
        extras
    }

    pub fn policy_extras(&self) -> Extras {
        // Both go in one write, because the type Egress without its rules would deny everything.
        let fields = if self.spec.network_policy.egress { vec!["egress", "policyTypes"] } else { Vec::new() };
        Extras { fields, ..self.inherited() }
    }

    pub fn services(&self) -> [Service; 3] {
        let ours = |name, port| json!({"name": name, "port": port, "targetPort": port, "protocol": "TCP"});
        let metrics = ours("frappe-metrics", HEALTH_PORT);
        let mut ports = self.app_ports();
        if ports.is_empty() {
            // A Service must have a port.
            ports.push(metrics.clone());
        }
        let service = |name: &str, mut spec: Value| {
            for (field, value) in chosen_fields(self.service_settings(name)) {
                spec[field] = json!(value);
            }
            let metadata = self.metadata_with(name, Some(&self.owner), &self.service_extras(name));
            typed(json!({"metadata": metadata, "spec": spec}))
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
        let mut metadata =
            self.metadata_with(&self.part("members"), Some(&self.owner), &self.policy_extras());
        // A selector that is empty or left out has a meaning, which comparing the fields that are set misses.
        metadata
            .annotations
            .get_or_insert_default()
            .insert(annotation::REVISION.into(), revision_of(json!(clients)));
        let mut spec = json!({
            "podSelector": members,
            "policyTypes": ["Ingress"],
            "ingress": [
                {"from": [{"podSelector": members}, operator], "ports": [tcp(PEER_PORT)]},
                {"from": clients, "ports": ports},
            ],
        });
        if self.spec.network_policy.egress {
            // The DNS server may be a pod or an address of the node, so only its ports are named.
            let dns = DNS_PORTS.map(|port| [tcp(port), json!({"port": port, "protocol": "UDP"})]).concat();
            spec["policyTypes"] = json!(["Ingress", "Egress"]);
            spec["egress"] = json!([
                {"to": [{"podSelector": members}]},
                {"to": [operator], "ports": [{"port": "lookup", "protocol": "TCP"}]},
                {"ports": dns},
            ]);
        }
        typed(json!({"metadata": metadata, "spec": spec}))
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
