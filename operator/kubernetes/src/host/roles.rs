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
