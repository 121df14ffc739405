//! Kubernetes as a host for the driver: a member is a claim and a pod of the same name.
//!
//! A host lives for one pass and acts on one view of the group's objects. That view may be stale,
//! and another operator may be at work, so the API server checks each write's condition: a UID, a
//! resource version, or that the name is still free.

mod admission;
pub mod backup;
mod hindrance;
pub mod image;
pub mod maintenance;
pub mod members;
pub mod reads;
mod roles;
mod volumes;
pub mod writes;

use std::{collections::BTreeSet, sync::Arc};

use frappe_driver::{Credentials, HostError, HostResult, HostedMember, Inventory, Signer, Tls, Wanted};
use frappe_planner::{BootstrapRecord, Budget, MemberId, Ordinal, Process};
use k8s_openapi::api::core::v1::{ConfigMap, PersistentVolumeClaim, Secret};
use kube::ResourceExt;
use parking_lot::{Mutex, RwLock};
use serde_json::json;

use self::{
    members::{Handle, Surroundings, is_deleting, is_outdated},
    reads::Reads,
    volumes::Verdict,
    writes::{Writer, failed, is_group},
};
use crate::{
    cache::{Kind, Objects},
    objects::{
        Group, annotation,
        records::{self, State},
    },
    placement::{Nodes, Placement, place, places},
};

pub struct Host<'a> {
    group: &'a Group,
    objects: &'a Objects,
    writer: &'a Writer,
    reads: &'a Reads,
    nodes: Option<&'a RwLock<Nodes>>,
    /// The state record as it was last written, since one pass may move the counter several times.
    state_record: tokio::sync::Mutex<Option<ConfigMap>>,
    state: State,
    /// Why the API server refuses every pod of this spec.
    pub rejection: Option<String>,
    size: Verdict,
    /// The authority's Secret as the inventory saw it.
    authority: Mutex<Option<Arc<Secret>>>,
}

fn counter(state_record: Option<&ConfigMap>) -> HostResult<Ordinal> {
    let state = state_record.map(records::read_state).transpose().map_err(HostError::Failed)?;
    Ok(state.map_or(0, |state| state.next_ordinal))
}

impl<'a> Host<'a> {
    pub fn new(
        group: &'a Group,
        objects: &'a Objects,
        writer: &'a Writer,
        reads: &'a Reads,
        nodes: Option<&'a RwLock<Nodes>>,
        history_bytes: Option<u64>,
    ) -> HostResult<Self> {
        let record = objects.records.get(&group.part("state"));
        let mut state = match record {
            Some(record) => records::read_state(record).map_err(HostError::Failed)?,
            None => State {
                next_ordinal: 0,
                sidecar_image: group.installation.sidecar_image.clone(),
                upgrading: false,
            },
        };
        // The counter may have yet to move past the newest claim.
        let used = objects.claims.keys().chain(objects.pods.keys()).filter_map(|name| group.ordinal(name));
        state.next_ordinal =
            used.map(|ordinal| ordinal.saturating_add(1)).fold(state.next_ordinal, Ordinal::max);
        let mut host = Self {
            group,
            objects,
            writer,
            reads,
            nodes,
            state_record: record.map(|record| (**record).clone()).into(),
            state,
            rejection: None,
            size: Verdict::Accepted,
            authority: Mutex::default(),
        };
        host.size = Verdict::of(group, &host.live_claims(), history_bytes);
        objects
            .claims
            .values()
            .filter(|claim| !is_deleting(&***claim))
            .try_for_each(|claim| host.check_kept(&**claim))?;
        objects.records.values().try_for_each(|record| host.check_kept(&**record))?;
        Ok(host)
    }

    /// Fails if the object is being deleted with an earlier resource of this name. Adopting the part that
    /// is left would make a group with half of its data.
    fn check_kept<K: Kind>(&self, object: &K) -> HostResult {
        if object.owner_references().iter().any(|owner| is_group(owner) && owner.uid != self.group.owner.uid)
        {
            let kind = K::kind(&());
            let name = object.name_any();
            return Err(HostError::Failed(format!(
                "waiting for {kind} {name} of an earlier group to be deleted"
            )));
        }
        Ok(())
    }

    /// What the driver is to aim for.
    pub async fn wanted(&self) -> HostResult<Wanted> {
        let spec = &self.group.spec.tls;
        let mut tls = Tls {
            lifetime: self.group.certificate_lifetime,
            rotation: spec.authority_generation.to_string(),
            ..Tls::default()
        };
        if let Some(name) = spec.authority_secret.as_ref().filter(|_| spec.enabled) {
            let secret = self.reads.secret(self.writer, name).await?;
            let file = |key| records::read_text(secret.as_ref()?, key);
            tls.signer =
                file("tls.crt").zip(file("tls.key")).map(|(certificate, key)| Signer { certificate, key });
            if tls.signer.is_none() {
                let why =
                    if secret.is_none() { "does not exist" } else { "needs tls.crt and tls.key, in PEM" };
                tls.signer_unreadable =
                    Some(format!("spec.tls.authoritySecret names the Secret {name}, which {why}"));
            }
        }
        Ok(Wanted {
            spec: self.group.planned.clone(),
            policy: self.group.spec.policy.for_planner(),
            tls: spec.enabled.then_some(tls),
            backup: None,
        })
    }

    /// Why parts of the spec are not carried out.
    pub fn refusals(&self) -> impl Iterator<Item = &String> {
        let size = if let Verdict::Refused(why) = &self.size { Some(why) } else { None };
        self.rejection.iter().chain(size)
    }

    fn handle(&self, name: &str) -> Handle {
        Handle { pod: self.objects.pods.get(name).cloned(), claim: self.objects.claims.get(name).cloned() }
    }

    async fn placement(&self, handle: &Handle) -> HostResult<Placement> {
        let Some(nodes) = self.nodes else { return Ok(Placement::default()) };
        let affinity = match handle.claim.as_ref().and_then(|claim| claim.spec.as_ref()?.volume_name.as_ref())
        {
            Some(volume) => self.reads.affinity(self.writer, volume).await?,
            None => None,
        };
        Ok(place(&nodes.read(), handle.node_name(), affinity.as_ref()))
    }

    async fn own_secret(&self, name: &str) -> HostResult<Option<Arc<Secret>>> {
        if !self.group.spec.tls.enabled {
            return Ok(None);
        }
        let Some(secret) = self.reads.secret(self.writer, name).await? else { return Ok(None) };
        let usable = self.writer.check_ours(&*secret).and_then(|()| self.check_kept(&*secret));
        usable.inspect_err(|_| self.reads.forget_secret(name)).map(|()| Some(secret))
    }

    async fn store_secret(&self, seen: Option<&Secret>, wanted: &Secret) -> HostResult {
        self.reads.forget_secret(&wanted.name_any());
        match seen {
            Some(seen) => self.writer.patch_if_unchanged(seen, json!(wanted)).await.map(drop),
            None => self.writer.create(wanted).await.map(drop),
        }
    }

    /// Moves the counter past `ordinal`, unless it is already. No member starts or is deleted before that.
    async fn advance_counter(&self, ordinal: Ordinal) -> HostResult {
        let mut record = self.state_record.lock().await;
        if counter(record.as_ref())? > ordinal {
            return Ok(());
        }
        let next_ordinal = self.state.next_ordinal.max(ordinal.saturating_add(1));
        *record = Some(match &*record {
            Some(seen) => {
                let data = json!({"nextMember": next_ordinal.to_string()});
                self.writer.patch_if_unchanged(seen, json!({"data": data})).await?
            }
            None => {
                self.writer
                    .create(&self.group.state_record(&State { next_ordinal, ..self.state.clone() }))
                    .await?
            }
        });
        Ok(())
    }
}

impl frappe_driver::Host for Host<'_> {
    type Handle = Handle;

    async fn inventory(&self) -> HostResult<Inventory<Handle>> {
        let group = self.group;
        let objects = self.objects;
        let revision = self.rejection.is_none().then(|| group.revision(&self.state.sidecar_image));
        let created = |outdated: bool| {
            let is_such = |pod| revision.as_ref().is_some_and(|wanted| is_outdated(pod, wanted) == outdated);
            let pods = self.live_pods().filter(|(_, pod)| is_such(pod));
            pods.filter_map(|(_, pod)| Some(pod.creation_timestamp()?.0)).collect::<BTreeSet<_>>()
        };
        let (outdated_until, current_since) = (created(true).pop_last(), created(false).pop_first());
        let names = objects.claims.keys().chain(objects.pods.keys());
        let mut members = Vec::new();
        for ordinal in names.filter_map(|name| group.ordinal(name)).collect::<BTreeSet<_>>() {
            let name = group.part(ordinal);
            let handle = self.handle(&name);
            if handle.live_pod().is_none() && handle.live_claim().is_none() {
                continue;
            }
            let secret = self.own_secret(&records::credentials_name(&name)).await?;
            let surroundings = Surroundings {
                revision: revision.as_deref(),
                outdated_until,
                current_since,
                volume: self.volume(handle.live_claim()),
                placement: self.placement(&handle).await?,
                hindrance: self.hindrance(&handle).await,
            };
            members.push(HostedMember {
                member: handle.member(group, ordinal, surroundings),
                address: handle.peer_address(),
                credentials: secret.and_then(|secret| records::read_credentials(&secret)),
                handle,
            });
        }
        let bootstrap =
            objects.records.get(&group.part("birth")).map(|record| records::read_bootstrap(record));
        let authority = self.own_secret(&group.part("authority")).await?;
        self.authority.lock().clone_from(&authority);
        let occupied: Vec<&str> = members.iter().filter_map(|hosted| hosted.handle.node_name()).collect();
        let template = group.spec.template.spec.as_ref().filter(|_| self.refusals().next().is_none());
        let places =
            self.nodes.zip(template).map(|(nodes, template)| places(&nodes.read(), template, &occupied));
        Ok(Inventory {
            places: places.unwrap_or_default(),
            record: bootstrap.transpose().map_err(HostError::Failed)?,
            next_ordinal: self.state.next_ordinal,
            authority: authority.and_then(|secret| records::read_authority(&secret)),
            members,
        })
    }

    /// The claim comes before the counter, so that a crash or a quota between the two writes uses up
    /// no name and undoes no work. Until the counter has moved, the claim itself holds the name.
    async fn create(&self, ordinal: Ordinal) -> HostResult {
        self.check_accepted()?;
        let record =
            self.writer.api::<ConfigMap>().get_opt(&self.group.part("state")).await.map_err(failed)?;
        record.iter().try_for_each(|record| self.writer.check_ours(record))?;
        if ordinal < counter(record.as_ref())?.max(self.state.next_ordinal) {
            return Err(HostError::Stale);
        }
        *self.state_record.lock().await = record;
        self.writer.create(&self.new_claim(&self.group.part(ordinal))?).await?;
        self.advance_counter(ordinal).await
    }

    async fn start(&self, hosted: &HostedMember<Handle>) -> HostResult {
        self.check_accepted()?;
        let name = &hosted.member.name;
        let claim_uid = hosted.handle.live_claim().and_then(ResourceExt::uid).ok_or(HostError::Stale)?;
        self.advance_counter(hosted.member.ordinal).await?;
        // If the Secret has been deleted, the pod waits for it: notice that on the next pass.
        self.reads.forget_secret(&records::credentials_name(name));
        self.writer.create(&self.group.pod(name, &claim_uid, &self.state.sidecar_image)).await.map(drop)
    }

    async fn stop(&self, hosted: &HostedMember<Handle>) -> HostResult {
        match hosted.handle.live_pod() {
            Some(pod) => self.writer.delete(pod, false).await,
            None => Ok(()),
        }
    }

    async fn stop_for_restart(&self, hosted: &HostedMember<Handle>) -> HostResult {
        // A member that does not run has nothing to lose.
        if hosted.member.process == Process::Running {
            self.check_successor(&hosted.member.name).await?;
        }
        self.stop(hosted).await
    }

    async fn record_id(&self, hosted: &HostedMember<Handle>, id: MemberId) -> HostResult {
        let claim =
            hosted.handle.live_claim().filter(|_| hosted.member.id.is_none()).ok_or(HostError::Stale)?;
        let patch = json!({"metadata": {"annotations": {annotation::ID: records::format_id(id)}}});
        self.writer.patch_if_unchanged(claim, patch).await.map(drop)
    }

    async fn mark_retiring(&self, hosted: &HostedMember<Handle>) -> HostResult {
        let patch = json!({"metadata": {"annotations": {annotation::RETIRING: "true"}}});
        match (&hosted.handle.claim, &hosted.handle.pod) {
            (Some(claim), _) => self.writer.patch(&**claim, patch).await.map(drop),
            (None, Some(pod)) => self.writer.patch(&**pod, patch).await.map(drop),
            (None, None) => Err(HostError::Stale),
        }
    }

    /// The claim's deletion is asked for first, since it carries the check. Kubernetes holds it back
    /// until the pod is gone, and then collects the Secret. A recorded id never changes.
    async fn delete(&self, hosted: &HostedMember<Handle>) -> HostResult {
        if self.is_only_way_to_leader(&hosted.member.name) {
            return Err(HostError::Stale);
        }
        self.advance_counter(hosted.member.ordinal).await?;
        if let Some(claim) = hosted.handle.live_claim() {
            self.writer.delete(claim, hosted.member.id.is_none()).await?;
        }
        self.stop(hosted).await
    }

    async fn record_bootstrap(&self, bootstrap: &BootstrapRecord, claims: &[Ordinal]) -> HostResult {
        let found = self.writer.list::<PersistentVolumeClaim>().await?;
        let live = found.iter().filter(|(_, claim)| !is_deleting(&***claim));
        let mut ordinals = live.filter_map(|(name, _)| self.group.ordinal(name));
        if ordinals.any(|ordinal| !claims.contains(&ordinal)) {
            return Err(HostError::Stale);
        }
        self.writer.create(&self.group.bootstrap_record(bootstrap)).await.map(drop)
    }

    async fn replace_bootstrap(&self, bootstrap: &BootstrapRecord, replaces: u64) -> HostResult {
        let records = self.writer.list::<ConfigMap>().await?;
        let is_it = |record: &&Arc<ConfigMap>| {
            records::read_bootstrap(record).is_ok_and(|old| old.bootstrap.epoch == replaces)
        };
        let seen = records.get(&self.group.part("birth")).filter(is_it).ok_or(HostError::Stale)?;
        self.writer
            .patch_if_unchanged(&**seen, json!({"data": self.group.bootstrap_record(bootstrap).data}))
            .await
            .map(drop)
    }

    async fn protect(&self, budget: &Budget) -> HostResult {
        self.maintain_budget(budget).await
    }

    async fn store_authority(&self, previous: Option<&str>, text: &str) -> HostResult {
        let seen = self.authority.lock().clone();
        if seen.as_deref().and_then(records::read_authority).as_deref() != previous {
            return Err(HostError::Stale);
        }
        self.store_secret(seen.as_deref(), &self.group.authority(text)).await
    }

    async fn store_credentials(
        &self,
        hosted: &HostedMember<Handle>,
        credentials: &Credentials,
    ) -> HostResult {
        // With its claim gone, the Secret would be collected at once.
        let Some(claim) = &hosted.handle.claim else { return Ok(()) };
        let wanted = self.group.credentials(claim, credentials);
        self.store_secret(self.own_secret(&wanted.name_any()).await?.as_deref(), &wanted).await?;
        // Left alone, the kubelet takes a minute or more to refresh a mounted Secret.
        if let Some(pod) = hosted.handle.live_pod() {
            let stamp = crc32c::crc32c(format!("{}{}", credentials.ca, credentials.certificate).as_bytes());
            let patch =
                json!({"metadata": {"annotations": {annotation::CREDENTIALS: format!("{stamp:08x}")}}});
            self.writer.patch(pod, patch).await?;
        }
        Ok(())
    }
}
