//! Brings the members' claims to the spec's size: in place if their class allows it, and otherwise by saying that
//! they are outdated, which replaces their members.
//!
//! A claim remembers the size that the spec last gave it. So a claim that someone has raised can be told from a
//! spec that someone has lowered, and only the second makes a volume smaller.

use std::time::Duration;

use frappe_driver::{HostError, HostResult};
use frappe_planner::Volume;
use k8s_openapi::{
    api::core::v1::PersistentVolumeClaim as Claim, apimachinery::pkg::api::resource::Quantity,
    jiff::Timestamp,
};
use kube::ResourceExt;
use serde_json::json;

use super::{Host, members::is_deleting};
use crate::{
    objects::{Group, annotation},
    resource::units,
};

const SMALLEST_BYTES: u64 = 16 << 20;

fn request(claim: &Claim) -> Option<&Quantity> {
    claim.spec.as_ref()?.resources.as_ref()?.requests.as_ref()?.get("storage")
}

fn bytes(size: Option<&Quantity>) -> u64 {
    size.and_then(|size| units::bytes("", size).ok()).unwrap_or(0)
}

fn capacity(claim: &Claim) -> Option<&Quantity> {
    claim.status.as_ref()?.capacity.as_ref()?.get("storage")
}

fn recorded_size(claim: &Claim) -> Option<u64> {
    claim.annotations().get(annotation::SIZE)?.parse().ok()
}

/// A claim of release 0.1.0 has no record, so whatever it asks for beyond the spec counts as someone's wish.
fn made_for(claim: &Claim, group: &Group) -> u64 {
    recorded_size(claim).unwrap_or_else(|| bytes(request(claim)).min(group.storage_bytes))
}

/// Whether the spec's size is carried out.
#[derive(Clone, Debug, PartialEq)]
pub enum Verdict {
    Accepted,
    /// It is lower, and no member has said yet how much it holds.
    Unknown,
    Refused(String),
}

impl Verdict {
    /// `history_bytes` is the room that a member needs for the log and its snapshots.
    pub fn of(group: &Group, claims: &[&Claim], history_bytes: Option<u64>) -> Self {
        let (size, written) = (group.storage_bytes, &group.spec.storage.size.0);
        let refused = |why: String| Self::Refused(format!("spec.storage.size is {written}, {why}"));
        // Some platforms round a size up or ignore it, so a group that has claims of this size goes on with it.
        if claims.iter().any(|claim| recorded_size(claim).unwrap_or(bytes(request(claim))) == size) {
            return Self::Accepted;
        }
        if size < SMALLEST_BYTES {
            return refused("which is less than 16Mi; give it a unit such as Mi or Gi".into());
        }
        match history_bytes {
            _ if claims.iter().all(|claim| made_for(claim, group) <= size) => Self::Accepted,
            Some(needed) if needed > size => {
                // Rounded up generously, so that the message does not change with every write.
                let mebibytes = (needed >> 20).saturating_add(1).next_power_of_two();
                refused(format!("which cannot hold the log and two snapshots; {mebibytes}Mi can"))
            }
            Some(_) => Self::Accepted,
            None => Self::Unknown,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Need {
    Nothing,
    /// It is large enough, and only its record of the spec's size is missing or old.
    Record,
    Expand,
    /// It has been asked to expand, and its volume has yet to follow.
    Wait,
    Replace,
}

fn need(group: &Group, verdict: &Verdict, claim: &Claim, is_unexpandable: bool, now: Timestamp) -> Need {
    let size = group.storage_bytes;
    let class = &group.spec.storage.storage_class_name;
    let expanded_at =
        claim.annotations().get(annotation::EXPANDED_AT).and_then(|at| at.parse::<Timestamp>().ok());
    if class.is_some() && claim.spec.as_ref().is_some_and(|spec| spec.storage_class_name != *class) {
        Need::Replace
    } else if *verdict != Verdict::Accepted {
        Need::Nothing
    } else if made_for(claim, group) > size {
        Need::Replace
    } else if bytes(request(claim)) < size {
        // Only a claim that has its volume can be changed.
        if is_unexpandable || capacity(claim).is_none() { Need::Replace } else { Need::Expand }
    } else if recorded_size(claim) != Some(size) {
        Need::Record
    } else if let Some(since) = expanded_at.filter(|_| bytes(capacity(claim)) < size) {
        // A class may allow what its driver cannot do, or can do only while no pod uses the volume.
        let waited = Duration::try_from(now.duration_since(since)).unwrap_or_default();
        if group.planned.replace_after <= waited { Need::Replace } else { Need::Wait }
    } else {
        Need::Nothing
    }
}

/// The size of a new claim, and the size that it is made for. It is as large as any that someone has raised, since
/// the data may need that.
fn new_size<'a>(group: &'a Group, verdict: &Verdict, claims: &[&'a Claim]) -> Option<(&'a Quantity, u64)> {
    let accepted = *verdict == Verdict::Accepted;
    let kept = claims.iter().filter(|claim| !accepted || made_for(claim, group) <= group.storage_bytes);
    let largest = kept.max_by_key(|claim| bytes(request(claim)));
    if accepted {
        let raised =
            largest.and_then(|claim| request(claim)).filter(|&size| bytes(Some(size)) > group.storage_bytes);
        return Some((raised.unwrap_or(&group.spec.storage.size), group.storage_bytes));
    }
    let size = request(largest?)?;
    Some((size, recorded_size(largest?).unwrap_or(bytes(Some(size)))))
}

impl Host<'_> {
    pub(super) fn live_claims(&self) -> Vec<&Claim> {
        let ours = self.objects.claims.iter().filter(|(name, _)| self.group.ordinal(name).is_some());
        ours.map(|(_, claim)| &**claim).filter(|claim| !is_deleting(*claim)).collect()
    }

    fn need(&self, claim: &Claim) -> Need {
        let is_unexpandable = claim.uid().is_some_and(|uid| self.reads.unexpandable.lock().contains(&uid));
        need(self.group, &self.size, claim, is_unexpandable, Timestamp::now())
    }

    pub(super) fn volume(&self, claim: Option<&Claim>) -> Volume {
        let is_lost = |claim: &Claim| {
            claim.status.as_ref().is_some_and(|status| status.phase.as_deref() == Some("Lost"))
        };
        match claim.filter(|claim| !is_lost(claim)).map(|claim| self.need(claim)) {
            None => Volume::Lost,
            Some(Need::Replace) => Volume::Outdated,
            Some(_) => Volume::Current,
        }
    }

    pub(super) fn new_claim(&self, member: &str) -> HostResult<Claim> {
        match (new_size(self.group, &self.size, &self.live_claims()), &self.size) {
            (Some((size, made_for)), _) => Ok(self.group.claim(member, size, made_for)),
            (None, Verdict::Refused(why)) => Err(HostError::Failed(why.clone())),
            (None, _) => Err(HostError::Stale),
        }
    }

    pub async fn maintain_volumes(&self) -> HostResult {
        let size = self.group.storage_bytes.to_string();
        for claim in self.live_claims() {
            let patch = match self.need(claim) {
                Need::Record => json!({"metadata": {"annotations": {annotation::SIZE: size}}}),
                Need::Expand => json!({
                    "metadata": {"annotations": {annotation::SIZE: size, annotation::EXPANDED_AT: Timestamp::now()}},
                    "spec": {"resources": {"requests": {"storage": self.group.spec.storage.size}}},
                }),
                Need::Nothing | Need::Wait | Need::Replace => continue,
            };
            // Asking is the only way to know that needs no right to read storage classes.
            match self.writer.patch(claim, patch).await {
                Err(HostError::Failed(why)) if why.contains("must support resize") => {
                    self.reads.unexpandable.lock().extend(claim.uid());
                }
                Ok(_) | Err(HostError::Stale) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// What the volumes are waited for, if they are not yet as the spec asks.
    pub fn awaited_volumes(&self) -> Option<String> {
        if self.size == Verdict::Unknown {
            return Some("waiting to learn whether the data fits the new size".into());
        }
        let growing = self
            .live_claims()
            .into_iter()
            .filter(|claim| matches!(self.need(claim), Need::Expand | Need::Wait));
        let names: Vec<String> = growing.map(ResourceExt::name_any).collect();
        (!names.is_empty()).then(|| format!("waiting for the volumes of {} to be expanded", names.join(", ")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::objects::tests::group;

    const GIB: u64 = 1 << 30;

    fn sized(size: &str) -> Group {
        group(json!({"storage": {"size": size}}))
    }

    /// A claim of the class `local` that has its volume.
    fn claim(request: &str, made_for: Option<u64>) -> Claim {
        let annotations = made_for.map(|bytes| json!({annotation::SIZE: bytes.to_string()}));
        let claim = json!({
            "metadata": {"annotations": annotations},
            "spec": {"storageClassName": "local", "resources": {"requests": {"storage": request}}},
            "status": {"capacity": {"storage": request}},
        });
        serde_json::from_value(claim).unwrap()
    }

    fn needs(group: &Group, claim: &Claim) -> Need {
        need(group, &Verdict::Accepted, claim, false, Timestamp::UNIX_EPOCH)
    }

    #[test]
    fn only_another_class_or_a_lower_spec_replaces_a_claim_that_can_be_expanded() {
        let plain = claim("1Gi", Some(GIB));
        assert_eq!(needs(&sized("1024Mi"), &plain), Need::Nothing);
        assert_eq!(needs(&sized("2Gi"), &plain), Need::Expand);
        assert_eq!(
            need(&sized("2Gi"), &Verdict::Accepted, &plain, true, Timestamp::UNIX_EPOCH),
            Need::Replace
        );
        assert_eq!(needs(&sized("512Mi"), &plain), Need::Replace);
        assert_eq!(needs(&group(json!({"storage": {"storageClassName": "local"}})), &plain), Need::Nothing);
        assert_eq!(needs(&group(json!({"storage": {"storageClassName": "fast"}})), &plain), Need::Replace);
    }

    #[test]
    fn a_claim_that_someone_has_raised_stays_and_new_claims_are_as_large() {
        let (raised, adopted) = (claim("5Gi", Some(GIB)), claim("5Gi", None));
        assert_eq!(needs(&sized("1Gi"), &raised), Need::Nothing);
        assert_eq!(needs(&sized("2Gi"), &raised), Need::Record);
        assert_eq!(needs(&sized("1Gi"), &adopted), Need::Record);
        let new =
            |size| new_size(&sized(size), &Verdict::Accepted, &[&raised]).map(|(size, _)| size.0.clone());
        assert_eq!([new("1Gi"), new("8Gi"), new("512Mi")].map(Option::unwrap), ["5Gi", "8Gi", "512Mi"]);
    }

    #[test]
    fn an_expansion_that_never_ends_gives_way_to_a_replacement() {
        let mut asked = Claim { status: claim("1Gi", None).status, ..claim("2Gi", Some(2 * GIB)) };
        asked.annotations_mut().insert(annotation::EXPANDED_AT.into(), Timestamp::UNIX_EPOCH.to_string());
        let after = |seconds| {
            need(&sized("2Gi"), &Verdict::Accepted, &asked, false, Timestamp::from_second(seconds).unwrap())
        };
        assert_eq!([after(-5), after(299), after(300)], [Need::Wait, Need::Wait, Need::Replace]);
    }

    #[test]
    fn a_size_that_cannot_hold_the_data_is_refused_and_changes_no_claim() {
        let plain = claim("1Gi", Some(GIB));
        let verdict = |size, history| Verdict::of(&sized(size), &[&plain], history);
        let is_refused = |verdict, words| matches!(verdict, Verdict::Refused(why) if why.contains(words));
        assert!(is_refused(verdict("10", None), "less than 16Mi"));
        assert!(is_refused(Verdict::of(&sized("500m"), &[], None), "less than 16Mi"));
        assert!(is_refused(verdict("64Mi", Some(100 << 20)), "128Mi can"));
        assert_eq!(verdict("128Mi", Some(100 << 20)), Verdict::Accepted);
        assert_eq!([verdict("128Mi", None), verdict("2Gi", None)], [Verdict::Unknown, Verdict::Accepted]);
        assert_eq!(Verdict::of(&sized("10"), &[&claim("10", None)], None), Verdict::Accepted);

        let (tiny, refused) = (sized("10"), verdict("10", None));
        assert_eq!(need(&tiny, &refused, &plain, false, Timestamp::UNIX_EPOCH), Need::Nothing);
        assert_eq!(new_size(&tiny, &refused, &[&plain]), Some((&Quantity("1Gi".into()), GIB)));
        assert_eq!(new_size(&tiny, &refused, &[]), None);
    }
}
