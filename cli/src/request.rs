//! What a command has written into a group's spec, and whether it still stands.
//!
//! The spec has no lock: another command, a person or a GitOps tool may overwrite it at any time. A command
//! that waits must notice that, or it would wait for something that nobody is working on.

use frappe_planner::Spec;
use frappe_status::Status;

const ADVICE: &str =
    "if a GitOps tool or an autoscaler manages the group, change it there or pause that tool";

pub enum Request<'a> {
    Scale(usize),
    Replace(&'a [String]),
    Leader(&'a str),
    Restart,
    /// New members, to hold an epoch whose number is not known yet.
    MembersForEpoch,
    /// An epoch whose restore is prepared.
    BeginEpoch(u64),
    /// An epoch that has begun, and whose members are to become ready.
    ServeEpoch(u64),
}

impl Request<'_> {
    /// Why the request will not be carried out any more, if that is so.
    pub fn overtaken(&self, status: &Status, spec: &Spec) -> Option<String> {
        let what = match *self {
            Self::Scale(replicas) if spec.replicas == replicas => return None,
            Self::Scale(_) => format!("asked for {} members", spec.replicas),
            _ if spec.replicas == 0 => "stopped the group".into(),
            Self::Restart => return None,
            Self::Replace(names) => {
                // A member that has lost its vote leaves even if its name is taken out of the spec.
                let staying =
                    status.members.iter().filter(|member| !member.leaving).map(|member| &member.name);
                let mut asked = staying.filter(|name| names.contains(name));
                let name =
                    asked.find(|name| !spec.replace.contains(name) && !spec.replace_now.contains(name))?;
                format!("called off the replacement of {name}")
            }
            Self::Leader(name) => match &spec.leader {
                Some(leader) if leader == name => return None,
                Some(leader) => format!("asked for {leader} to lead"),
                None => "left the choice of leader to the policy".into(),
            },
            Self::MembersForEpoch | Self::BeginEpoch(_) => match (spec.begin_epoch, self) {
                (None, _) => "removed beginEpoch from the spec".into(),
                (Some(named), Self::BeginEpoch(epoch)) if named != *epoch => {
                    format!("set beginEpoch to {named}")
                }
                _ => return None,
            },
            Self::ServeEpoch(epoch) => {
                return (status.epoch > epoch).then(|| "another epoch has begun meanwhile".into());
            }
        };
        Some(format!("someone has {what} meanwhile; {ADVICE}"))
    }
}

#[cfg(test)]
mod tests {
    use frappe_status::MemberStatus;

    use super::*;

    /// kv-0 stays, kv-1 is leaving, and kv-2 is gone.
    fn cause(request: Request, spec: Spec) -> Option<String> {
        let member = |name: &str, leaving| MemberStatus { name: name.into(), leaving, ..Default::default() };
        let members = vec![member("kv-0", false), member("kv-1", true)];
        let why = request.overtaken(&Status { epoch: 7, members, ..Status::default() }, &spec)?;
        Some(why.trim_start_matches("someone has ").split(" meanwhile").next()?.to_owned())
    }

    #[test]
    fn a_request_that_is_in_the_spec_or_past_calling_off_stands() {
        let names = ["kv-0".to_owned(), "kv-1".into(), "kv-2".into()];
        for (request, spec) in [
            (Request::Scale(0), Spec::new(0)),
            (Request::Replace(&names), Spec { replace: names[..1].into(), ..Spec::new(3) }),
            (Request::Replace(&names), Spec { replace_now: names[..1].into(), ..Spec::new(5) }),
            (Request::Leader("kv-0"), Spec { leader: Some("kv-0".into()), ..Spec::new(3) }),
            (Request::MembersForEpoch, Spec { begin_epoch: Some(9), ..Spec::new(3) }),
            (Request::BeginEpoch(8), Spec { begin_epoch: Some(8), ..Spec::new(3) }),
            (Request::ServeEpoch(7), Spec::new(3)),
        ] {
            assert_eq!(cause(request, spec), None);
        }
    }

    #[test]
    fn a_request_that_was_overwritten_names_what_took_its_place() {
        let names = ["kv-0".to_owned()];
        let rival = || Spec { leader: Some("kv-1".into()), begin_epoch: Some(9), ..Spec::new(3) };
        for (request, spec, expected) in [
            (Request::Scale(5), Spec::new(4), "asked for 4 members"),
            (Request::Replace(&names), Spec::new(3), "called off the replacement of kv-0"),
            (Request::Replace(&names), Spec { replace: names.to_vec(), ..Spec::new(0) }, "stopped the group"),
            (Request::Leader("kv-0"), rival(), "asked for kv-1 to lead"),
            (Request::Leader("kv-0"), Spec::new(3), "left the choice of leader to the policy"),
            (Request::MembersForEpoch, Spec::new(3), "removed beginEpoch from the spec"),
            (Request::BeginEpoch(8), Spec::new(3), "removed beginEpoch from the spec"),
            (Request::BeginEpoch(8), rival(), "set beginEpoch to 9"),
            (Request::ServeEpoch(6), Spec::new(3), "another epoch has begun"),
        ] {
            assert_eq!(cause(request, spec).as_deref(), Some(expected));
        }
    }
}
