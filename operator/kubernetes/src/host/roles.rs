//! Labels each pod with its member's role, which is how the Service `NAME-leader` follows the leader.
//!
//! Any member can serve any call, so a label that stays a moment too long harms nobody, but a Service with no
//! endpoint refuses its clients. The old leader therefore keeps its label until the Service has the new one.

use frappe_driver::HostResult;
use frappe_status::{Role, Status};
use kube::ResourceExt;
use serde_json::json;

use super::{Host, maintenance::unless_stale};
use crate::objects::{annotation, label, records};

const SERVICE_NAME: &str = "kubernetes.io/service-name";

impl Host<'_> {
    /// The pods that a Service sends new connections to.
    fn endpoints(&self, service: String) -> impl Iterator<Item = &str> {
        let slices = self
            .objects
            .endpoints
            .values()
            .filter(move |slice| slice.labels().get(SERVICE_NAME) == Some(&service));
        slices
            .flat_map(|slice| &slice.endpoints)
            .filter(|endpoint| {
                endpoint.conditions.as_ref().is_some_and(|conditions| conditions.ready == Some(true))
            })
            .filter_map(|endpoint| endpoint.target_ref.as_ref()?.name.as_deref())
    }

    fn is_reached_as_leader(&self, member: &str) -> bool {
        self.endpoints(self.group.part("leader")).any(|pod| pod == member)
    }

    /// Deleting such a member would leave the leader's Service with no endpoint until it has caught up.
    pub(super) fn is_only_way_to_leader(&self, member: &str) -> bool {
        self.is_reached_as_leader(member)
            && self.endpoints(self.group.part("leader")).all(|pod| pod == member)
    }

    /// What clients would wait for, although every member is ready.
    pub fn awaited_endpoints(&self, status: &Status) -> Option<String> {
        let service = if self.endpoints(self.group.name.clone()).next().is_none() {
            self.group.name.clone()
        } else {
            status.leader.as_ref().filter(|leader| !self.is_reached_as_leader(leader))?;
            self.group.part("leader")
        };
        Some(format!("waiting for the Service {service} to have its endpoints"))
    }

    pub async fn maintain_labels(&self, status: &Status) -> HostResult {
        let stays_leader = status.leader.as_ref().is_none_or(|leader| !self.is_reached_as_leader(leader));
        let mut members: Vec<_> = status.members.iter().collect();
        members.sort_by_key(|member| member.role != Role::Leader);
        for member in members {
            let handle = self.handle(&member.name);
            let Some(pod) = handle.live_pod() else { continue };
            let label = |key| pod.labels().get(key).map(String::as_str);
            let has_led = label(label::ROLE) == Some(Role::Leader.as_str());
            let role = Some(if has_led && stays_leader { Role::Leader } else { member.role }.as_str());
            let leaving = member.leaving.then_some("true");
            let id = handle.id().map(records::format_id);
            if (label(label::ROLE), label(label::LEAVING), pod.annotations().get(annotation::ID))
                != (role, leaving, id.as_ref())
            {
                let labels = json!({label::ROLE: role, label::LEAVING: leaving});
                let patch = json!({"metadata": {"labels": labels, "annotations": {annotation::ID: id}}});
                unless_stale(self.writer.patch(pod, patch).await.map(drop))?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::{convert::Infallible, sync::Arc};

    use frappe_driver::{Host as _, HostError, HostedMember};
    use frappe_planner::Member;
    use kube::{Client, client::Body};
    use tonic::codegen::http::{Request, Response};

    use super::*;
    use crate::{
        cache::{Key, Objects},
        host::{reads::Reads, writes::Writer},
        metrics::Metrics,
        objects::tests::group,
    };

    /// Whether deleting kv-0 is put off while the leader's Service has these pods. The API server refuses all.
    async fn is_put_off(pods: &[&str]) -> bool {
        let ready = |pod| json!({"addresses": [], "conditions": {"ready": true}, "targetRef": {"name": pod}});
        let slice = json!({
            "metadata": {"labels": {SERVICE_NAME: "kv-leader"}},
            "addressType": "IPv4",
            "endpoints": pods.iter().map(ready).collect::<Vec<_>>(),
        });
        let mut objects = Objects::default();
        objects.endpoints.insert("slice".into(), Arc::new(serde_json::from_value(slice).unwrap()));
        let refuse = tower::service_fn(|_: Request<Body>| async {
            Ok::<_, Infallible>(Response::builder().status(403).body(Body::empty()).unwrap())
        });
        let key = Key { namespace: "shop".into(), name: "kv".into() };
        let writer = Writer::new(Client::new(refuse, "shop"), key, Arc::new(Metrics::new()));
        let (group, reads) = (group(json!({})), Reads::default());
        let host = Host::new(&group, &objects, &writer, &reads, None, None).unwrap();
        let member = Member { name: "kv-0".into(), ..Member::default() };
        let hosted = HostedMember { member, address: None, credentials: None, handle: host.handle("kv-0") };
        matches!(host.delete(&hosted).await, Err(HostError::Stale))
    }

    #[tokio::test]
    async fn the_old_leader_is_not_deleted_before_its_service_has_the_new_one() {
        assert!(is_put_off(&["kv-0"]).await);
        assert!(
            !is_put_off(&["kv-0", "kv-3"]).await && !is_put_off(&["kv-3"]).await && !is_put_off(&[]).await
        );
    }
}
