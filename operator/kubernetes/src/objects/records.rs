//! What the operator stores for a group: two ConfigMaps, and Secrets.
//!
//! `NAME-birth` is written once for each epoch. `NAME-state` has the counter that names members
//! and the sidecar image for a spec that names none. `NAME-authority` has the driver's keys, and no pod mounts it.
//! `MEMBER-tls` has one member's certificate, and belongs to its claim. For `NAME-backup`, see [`super::backup`].

use std::str::FromStr;

use frappe_driver::Credentials;
use frappe_planner::{Bootstrap, BootstrapRecord, MemberId, Ordinal};
use frappe_transport::{CERTIFICATE_FILE, KEY_FILE, ROOTS_FILE};
use k8s_openapi::{
    ByteString,
    api::core::v1::{ConfigMap, PersistentVolumeClaim, Secret},
    apimachinery::pkg::apis::meta::v1::ObjectMeta,
};
use kube::{Resource, ResourceExt};
use serde_json::json;

use super::{Group, typed};

const FORMAT: &str = "1";
const AUTHORITY_KEY: &str = "authority";

#[derive(Clone)]
pub struct State {
    pub next_ordinal: Ordinal,
    pub sidecar_image: String,
    /// The group has taken the operator's image, and some of its members have yet to restart with it.
    pub upgrading: bool,
}

pub fn format_id(id: MemberId) -> String {
    format!("{id:016x}")
}

fn format_ids(ids: &[MemberId]) -> String {
    ids.iter().copied().map(format_id).collect::<Vec<_>>().join(",")
}

pub fn parse_id(text: &str) -> Option<MemberId> {
    parse_hex(text).map(MemberId)
}
fn parse_hex(text: &str) -> Option<u64> {
    u64::from_str_radix(text, 16).ok()
}

fn field<T>(record: &ConfigMap, key: &str, parse: impl Fn(&str) -> Option<T>) -> Result<T, String> {
    let name = record.name_any();
    let get = |key| record.data.as_ref()?.get(key);
    match get("format") {
        Some(format) if format != FORMAT => {
            Err(format!("ConfigMap {name} has format {format}, and this operator reads {FORMAT}; upgrade it"))
        }
        _ => get(key).and_then(|text| parse(text)).ok_or_else(|| {
            format!("ConfigMap {name} has no valid {key}; restore it as the operator wrote it")
        }),
    }
}

fn plain<T: FromStr>(text: &str) -> Option<T> {
    text.parse().ok()
}

pub fn read_bootstrap(record: &ConfigMap) -> Result<BootstrapRecord, String> {
    Ok(BootstrapRecord {
        bootstrap: Bootstrap {
            epoch: field(record, "epoch", plain)?,
            voters: field(record, "voters", |text| text.split(',').map(parse_id).collect())?,
            leader: field(record, "leader", parse_id)?,
            leader_incarnation: field(record, "leaderRun", parse_hex)?,
            heir_of: field(record, "heirOf", plain)?,
        },
        left_behind: field(record, "leftBehind", |text| text.split_terminator(',').map(parse_id).collect())?,
    })
}

pub fn read_state(record: &ConfigMap) -> Result<State, String> {
    Ok(State {
        next_ordinal: field(record, "nextMember", plain)?,
        sidecar_image: field(record, "sidecarImage", plain)?,
        upgrading: field(record, "upgrading", plain).unwrap_or(false),
    })
}

pub fn credentials_name(member: &str) -> String {
    format!("{member}-tls")
}

pub fn read_text(secret: &Secret, key: &str) -> Option<String> {
    String::from_utf8(secret.data.as_ref()?.get(key)?.0.clone()).ok()
}

pub fn read_authority(secret: &Secret) -> Option<String> {
    read_text(secret, AUTHORITY_KEY)
}

pub fn read_credentials(secret: &Secret) -> Option<Credentials> {
    Some(Credentials {
        ca: read_text(secret, ROOTS_FILE)?,
        certificate: read_text(secret, CERTIFICATE_FILE)?,
        key: read_text(secret, KEY_FILE)?,
    })
}

fn secret(metadata: ObjectMeta, files: &[(&str, &str)]) -> Secret {
    let data = files.iter().map(|&(name, text)| (name.into(), ByteString(text.into()))).collect();
    Secret { metadata, data: Some(data), ..Default::default() }
}

impl Group {
    pub fn bootstrap_record(
        &self,
        BootstrapRecord { bootstrap, left_behind }: &BootstrapRecord,
    ) -> ConfigMap {
        typed(json!({
            "metadata": self.metadata(&self.part("birth"), self.data_owner()),
            "data": {
                "format": FORMAT,
                "epoch": bootstrap.epoch.to_string(),
                "voters": format_ids(&bootstrap.voters),
                "leader": format_id(bootstrap.leader),
                "leaderRun": format!("{:016x}", bootstrap.leader_incarnation),
                "heirOf": bootstrap.heir_of.to_string(),
                "leftBehind": format_ids(left_behind),
            },
        }))
    }

    pub fn state_record(&self, state: &State) -> ConfigMap {
        typed(json!({
            "metadata": self.metadata(&self.part("state"), self.data_owner()),
            "data": {
                "format": FORMAT,
                "nextMember": state.next_ordinal.to_string(),
                "sidecarImage": state.sidecar_image,
            },
        }))
    }

    pub fn authority(&self, text: &str) -> Secret {
        secret(self.metadata(&self.part("authority"), self.data_owner()), &[(AUTHORITY_KEY, text)])
    }

    pub fn credentials(&self, claim: &PersistentVolumeClaim, credentials: &Credentials) -> Secret {
        let member = claim.name_any();
        let Credentials { ca, certificate, key } = credentials;
        secret(
            self.member_metadata(&credentials_name(&member), &member, claim.owner_ref(&()).as_ref()),
            &[(ROOTS_FILE, ca), (CERTIFICATE_FILE, certificate), (KEY_FILE, key)],
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::objects::tests::group;

    #[test]
    fn the_stored_form_of_a_bootstrap_is_fixed() {
        let bootstrap = BootstrapRecord {
            bootstrap: Bootstrap {
                epoch: 17,
                voters: vec![MemberId(1), MemberId(u64::MAX)],
                leader: MemberId(1),
                leader_incarnation: 255,
                heir_of: 9,
            },
            left_behind: vec![MemberId(2)],
        };
        let record = group(json!({})).bootstrap_record(&bootstrap);
        let stored = json!({
            "format": "1",
            "epoch": "17",
            "voters": "0000000000000001,ffffffffffffffff",
            "leader": "0000000000000001",
            "leaderRun": "00000000000000ff",
            "heirOf": "9",
            "leftBehind": "0000000000000002",
        });
        assert_eq!(json!(record.data), stored);
        assert_eq!(read_bootstrap(&record), Ok(bootstrap));
    }

    #[test]
    fn a_record_of_another_format_or_a_damaged_one_is_refused_by_name() {
        let read = |data| read_bootstrap(&typed(json!({"metadata": {"name": "kv-birth"}, "data": data})));
        assert!(read(json!({"format": "2"})).unwrap_err().contains("kv-birth has format 2"));
        assert!(
            read(json!({"format": "1", "epoch": "1", "voters": ""})).unwrap_err().contains("no valid voters")
        );
    }
}
