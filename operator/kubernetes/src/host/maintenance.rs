//! Maintains what a group has on Kubernetes besides members: Services, owners, inherited metadata,
//! the disruption budget and the NetworkPolicy. Each is compared first, so a group at rest costs no write.

use frappe_driver::{HostError, HostResult};
use frappe_planner::{Budget, Ordinal};
use k8s_openapi::{api::core::v1::Pod, apimachinery::pkg::util::intstr::IntOrString};
use kube::ResourceExt;
use serde_json::json;

use super::{
    Host,
    members::{is_deleting, is_ready},
};
use crate::objects::{annotation, label, records};

/// Maintenance that lost a race is simply done again on the next pass.
pub fn unless_stale(result: HostResult) -> HostResult {
    result.or_else(|error| if matches!(error, HostError::Stale) { Ok(()) } else { Err(error) })
}

impl Host<'_> {
    pub(super) fn live_pods(&self) -> impl Iterator<Item = (Ordinal, &Pod)> {
        let pods = self.objects.pods.iter().filter(|(_, pod)| !is_deleting(&***pod));
        pods.filter_map(|(name, pod)| Some((self.group.ordinal(name)?, &**pod)))
    }

    /// A vote may move to a member whose app is still starting. Until every voter's pod is ready, the
    /// ready pods that gave up their votes stay covered, or a drain could leave few to serve clients.
    /// Each adds one to the number, so the voters are protected no less.
    fn widened(&self, budget: &Budget) -> Budget {
        let ready = || self.live_pods().filter(|(_, pod)| is_ready(pod));
        let mut widened = budget.clone();
        if ready().filter(|(ordinal, _)| budget.members.contains(ordinal)).count() < budget.members.len() {
            for (ordinal, pod) in ready() {
                if !budget.members.contains(&ordinal) && pod.labels().contains_key(label::VOTER) {
                    widened.members.push(ordinal);
                    widened.min_available += 1;
                }
            }
        }
        widened
    }

    /// The selector and the number cannot change in one write. The higher number holds while pods
    /// first leave and then join the selection, so no moment allows more than the old or new budget.
    pub(super) async fn maintain_budget(&self, budget: &Budget) -> HostResult {
        let budget = &self.widened(budget);
        let wanted = self.group.budget(budget.min_available);
        let found = self.objects.budgets.get(&wanted.name_any());
        let lowering = found.and_then(|found| found.spec.as_ref()?.min_available.as_ref()).is_some_and(
            |number| matches!(number, IntOrString::Int(number) if *number as usize > budget.min_available),
        );
        if !lowering {
            self.writer.ensure(&self.objects.budgets, &wanted).await?;
        }
        for joining in [false, true] {
            for (ordinal, pod) in self.live_pods() {
                if budget.members.contains(&ordinal) == joining
                    && pod.labels().contains_key(label::VOTER) != joining
                {
                    let patch = json!({"metadata": {"labels": {label::VOTER: joining.then_some("true")}}});
                    self.writer.patch(pod, patch).await?;
                }
            }
        }
        if lowering {
            self.writer.ensure(&self.objects.budgets, &wanted).await?;
        }
        Ok(())
    }

    pub async fn maintain_network(&self) -> HostResult {
        // Ports that no pod has must not reach the Services of a running group.
        if self.rejection.is_some() {
            return Ok(());
        }
        let policy = self.group.network_policy();
        let mut result =
            match (self.group.spec.network_policy.enabled, self.objects.policies.get(&policy.name_any())) {
                (true, _) => unless_stale(self.writer.ensure(&self.objects.policies, &policy).await),
                (false, Some(found)) => unless_stale(self.writer.delete(&**found, false).await),
                (false, None) => Ok(()),
            };
        for service in self.group.services() {
            result = result.and(unless_stale(self.writer.ensure(&self.objects.services, &service).await));
        }
        result
    }

    /// Adopts what an earlier resource left behind, and follows `storage.whenDeleted`. Stale if a kept
    /// object was missed: told `Ready` after a change to `Retain`, the user may delete the resource.
    pub async fn maintain_owners(&self) -> HostResult {
        let group = self.group;
        let objects = self.objects;
        let writer = self.writer;
        let owner = Some(&group.owner);
        let data_owner = group.data_owner();
        for (_, pod) in self.live_pods() {
            unless_stale(writer.own(pod, owner).await)?;
        }
        for name in [group.name.clone(), group.part("leader"), group.part("peers")] {
            if let Some(service) = objects.services.get(&name) {
                unless_stale(writer.own(&**service, owner).await)?;
            }
        }
        if let Some(budget) = objects.budgets.get(&group.part("voters")) {
            unless_stale(writer.own(&**budget, owner).await)?;
        }
        if let Some(policy) = objects.policies.get(&group.part("members")) {
            unless_stale(writer.own(&**policy, owner).await)?;
        }
        for (name, claim) in &objects.claims {
            if group.ordinal(name).is_some() {
                writer.own(&**claim, data_owner).await?;
            }
        }
        for name in [group.part("birth"), group.part("state")] {
            if let Some(record) = objects.records.get(&name) {
                writer.own(&**record, data_owner).await?;
            }
        }
        let name = group.part("authority");
        if let Some(secret) = self.own_secret(&name).await?
            && secret.owner_references().contains(&group.owner) != data_owner.is_some()
        {
            self.reads.forget_secret(&name);
            writer.own(&*secret, data_owner).await?;
        }
        Ok(())
    }

    /// Gives every object the labels and annotations that the spec has for it now.
    pub async fn maintain_extras(&self) -> HostResult {
        let (group, objects, writer) = (self.group, self.objects, self.writer);
        let (inherited, for_pods) = (group.inherited(), group.pod_extras());
        for (_, pod) in self.live_pods() {
            unless_stale(writer.set_extras(pod, &for_pods).await)?;
            if !pod.annotations().contains_key(annotation::SAFE_TO_EVICT) {
                let patch = json!({"metadata": {"annotations": {annotation::SAFE_TO_EVICT: "true"}}});
                unless_stale(writer.patch(pod, patch).await.map(drop))?;
            }
        }
        let mut secrets = vec![group.part("authority")];
        for claim in self.live_claims() {
            unless_stale(writer.set_extras(claim, &inherited).await)?;
            secrets.push(records::credentials_name(&claim.name_any()));
        }
        for name in secrets {
            if let Some(secret) = self.own_secret(&name).await?
                && inherited.patch(&secret.metadata).is_some()
            {
                self.reads.forget_secret(&name);
                unless_stale(writer.set_extras(&*secret, &inherited).await)?;
            }
        }
        for record in ["birth", "state"].into_iter().filter_map(|part| objects.records.get(&group.part(part)))
        {
            unless_stale(writer.set_extras(&**record, &inherited).await)?;
        }
        for name in [group.name.clone(), group.part("leader"), group.part("peers")] {
            if let Some(service) = objects.services.get(&name) {
                unless_stale(writer.set_extras(&**service, &group.service_extras(&name)).await)?;
            }
        }
        if let Some(budget) = objects.budgets.get(&group.part("voters")) {
            unless_stale(writer.set_extras(&**budget, &inherited).await)?;
        }
        if let Some(policy) = objects.policies.get(&group.part("members")) {
            unless_stale(writer.set_extras(&**policy, &group.policy_extras()).await)?;
        }
        Ok(())
    }
}
