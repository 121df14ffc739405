//! Describes a member to the planner from its pod and its claim. It writes nothing.

use std::{
    net::{IpAddr, SocketAddr},
    sync::Arc,
};

use frappe_driver::last_words;
use frappe_planner::{Member, MemberId, Node, Ordinal, Process, Volume};
use k8s_openapi::{
    api::core::v1::{ContainerStateTerminated, ContainerStatus, PersistentVolumeClaim, Pod, PodCondition},
    jiff::{SignedDuration, Timestamp},
};
use kube::{Resource, ResourceExt};

use super::hindrance::Hindrance;
use crate::{
    objects::{Group, PEER_PORT, SIDECAR, SQLITE_SERVER, annotation, records},
    placement::Placement,
};

/// The scheduler also turns a pod down for a moment when it has yet to see the pod's claim.
const SCHEDULING_GRACE: SignedDuration = SignedDuration::from_secs(5);

/// The last words of our own containers can be long, and go into the status.
const MAX_PROBLEM_CHARS: usize = 600;

/// An app that runs again after a crash, and is not ready yet, counts as failing for this long.
const CRASH_LINGERS: SignedDuration = SignedDuration::from_secs(30);

/// Many apps exit once or twice as they boot, until what they depend on is there. That is no crash.
const BOOT_TIME: SignedDuration = SignedDuration::from_secs(5);
const BOOT_ATTEMPTS: i32 = 3;

/// What is known of a member besides its pod and its claim.
#[derive(Default)]
pub struct Surroundings<'a> {
    /// The revision that a pod should have, or `None` if none should be restarted.
    pub revision: Option<&'a str>,
    /// When the youngest outdated pod was created. Any current pod that is younger is the work of this rollout.
    pub outdated_until: Option<Timestamp>,
    /// When the oldest current pod was created.
    pub current_since: Option<Timestamp>,
    pub volume: Volume,
    pub placement: Placement,
    pub hindrance: Option<Hindrance>,
}

/// The objects that were seen. A write applies to these and to no later ones of the same name.
pub struct Handle {
    pub pod: Option<Arc<Pod>>,
    pub claim: Option<Arc<PersistentVolumeClaim>>,
}

pub fn is_deleting(object: &impl Resource) -> bool {
    object.meta().deletion_timestamp.is_some()
}

fn condition<'a>(pod: &'a Pod, kind: &str) -> Option<&'a PodCondition> {
    pod.status.as_ref()?.conditions.as_ref()?.iter().find(|condition| condition.type_ == kind)
}

fn phase(pod: &Pod) -> Option<&str> {
    pod.status.as_ref()?.phase.as_deref()
}

pub fn is_pending(pod: &Pod) -> bool {
    phase(pod) == Some("Pending")
}

pub fn is_outdated(pod: &Pod, revision: &str) -> bool {
    pod.annotations().get(annotation::REVISION).is_none_or(|found| found != revision)
}

fn has_ended(pod: &Pod) -> bool {
    matches!(phase(pod), Some("Failed" | "Succeeded"))
}

pub fn is_ready(pod: &Pod) -> bool {
    !is_deleting(pod) && condition(pod, "Ready").is_some_and(|ready| ready.status == "True")
}

/// An ended pod still shows its address, which may be another's by now.
pub fn address(pod: &Pod) -> Option<IpAddr> {
    pod.status.as_ref()?.pod_ip.as_ref()?.parse().ok().filter(|_| !has_ended(pod))
}

fn containers(pod: &Pod) -> impl Iterator<Item = &ContainerStatus> {
    let status = pod.status.iter();
    status
        .flat_map(|status| status.init_container_statuses.iter().chain(&status.container_statuses))
        .flatten()
}

/// Whether the container is from Frappe's image.
fn is_ours(container: &str) -> bool {
    container == SIDECAR || container == SQLITE_SERVER
}

fn sqlite_server(pod: &Pod) -> Option<&ContainerStatus> {
    let mut init_containers = pod.status.as_ref()?.init_container_statuses.iter().flatten();
    init_containers.find(|container| container.name == SQLITE_SERVER)
}

/// The user's containers start only once the SQLite server has passed its startup probe.
fn wait_for_sqlite(pod: &Pod) -> Option<String> {
    let server = sqlite_server(pod)?;
    let is_starting = server.state.as_ref()?.running.is_some() && server.started != Some(true);
    is_starting.then(|| format!("container {SQLITE_SERVER} is catching up"))
}

fn last_end(container: &ContainerStatus) -> Option<&ContainerStateTerminated> {
    [&container.state, &container.last_state]
        .into_iter()
        .find_map(|state| state.as_ref()?.terminated.as_ref())
}

fn container_problem(container: &ContainerStatus) -> Option<String> {
    let name = &container.name;
    let state = container.state.as_ref()?;
    if let Some(waiting) = &state.waiting {
        match waiting.reason.as_deref()? {
            "ContainerCreating" | "PodInitializing" => return None,
            // The hook fails only because the sidecar has ended, and that says more.
            "CrashLoopBackOff" | "PostStartHookError" => {}
            reason => {
                return Some(format!(
                    "container {name}: {reason}: {}",
                    waiting.message.as_deref().unwrap_or("")
                ));
            }
        }
    } else if state.terminated.as_ref().is_none_or(|end| end.exit_code == 0) || container.restart_count == 0 {
        // One crash is not yet a reason to call for help.
        return None;
    }
    let end = last_end(container)?;
    Some(format!("container {name} keeps exiting with code {}: {}", end.exit_code, quote(name, end)))
}

/// All the message of one of our containers, which may end with its usage, or one line of an app's. The pods of
/// release 0.1.0 keep no message of the app, so they have only the kubelet's reason.
fn quote(container: &str, end: &ContainerStateTerminated) -> String {
    let (message, reason) = (end.message.as_deref(), end.reason.as_deref());
    // The log of a process that was killed for its memory does not say so.
    let words = reason.filter(|reason| *reason == "OOMKilled").or(message).or(reason).unwrap_or("").trim();
    if !is_ours(container) {
        return last_words(words).unwrap_or_default();
    }
    if words.contains("unrecognized subcommand 'sqlite'") {
        return "its image is of a release without SQLite; set spec.sidecar.image to a later one".into();
    }
    words.chars().skip(words.chars().count().saturating_sub(MAX_PROBLEM_CHARS)).collect()
}

/// How one of the user's containers last ended, unless it has recovered or had only a job to do.
fn app_failure(pod: &Pod, now: Timestamp) -> Option<String> {
    let failure = |container: &ContainerStatus| {
        let state = container.state.as_ref()?;
        let end = last_end(container)?;
        let is_recent = end.finished_at.as_ref().is_some_and(|at| now.duration_since(at.0) < CRASH_LINGERS);
        let (name, code) = (&container.name, end.exit_code);
        let is_app = app_containers(pod).any(|app| app.name == *name);
        ((is_app || code != 0) && (state.running.is_none() || is_recent)).then(|| {
            format!("container {name} of {} exited with code {code}: {}", pod.name_any(), quote(name, end))
        })
    };
    containers(pod).filter(|container| container.name != SIDECAR && !container.ready).find_map(failure)
}

/// How one of our containers or an app has ever crashed in this pod. After its node has restarted, the reason is `Unknown`.
fn crash(pod: &Pod) -> Option<String> {
    let ours = containers(pod).filter(|container| is_ours(&container.name));
    ours.chain(app_containers(pod)).find_map(|container| {
        let end = last_end(container).filter(|end| end.reason.as_deref() != Some("Unknown"))?;
        let ran = end
            .started_at
            .as_ref()
            .zip(end.finished_at.as_ref())
            .map(|(start, end)| end.0.duration_since(start.0));
        let name = &container.name;
        (ran.is_some_and(|ran| ran >= BOOT_TIME) || container.restart_count >= BOOT_ATTEMPTS)
            .then(|| format!("container {name} exited with code {}: {}", end.exit_code, quote(name, end)))
    })
}

fn app_containers(pod: &Pod) -> impl Iterator<Item = &ContainerStatus> {
    pod.status.iter().flat_map(|status| status.container_statuses.iter().flatten())
}

/// Whether the app's containers are ready. The pod may still not be, because the sidecar has a say too.
fn app_passes_probes(pod: &Pod) -> bool {
    app_containers(pod).next().is_some() && app_containers(pod).all(|container| container.ready)
}

/// Whether the process that is to follow the log takes connections. With SQLite that is the server, on its
/// socket. The user's containers then never follow the log, and need it whether they have a port or not.
fn app_listens(group: &Group, pod: &Pod) -> bool {
    match sqlite_server(pod) {
        Some(server) => server.ready,
        None => app_passes_probes(pod) && !group.app_ports().is_empty(),
    }
}

impl Handle {
    pub fn live_pod(&self) -> Option<&Pod> {
        self.pod.as_deref().filter(|pod| !is_deleting(*pod))
    }

    pub fn live_claim(&self) -> Option<&PersistentVolumeClaim> {
        self.claim.as_deref().filter(|claim| !is_deleting(*claim))
    }

    pub fn node_name(&self) -> Option<&str> {
        self.pod.as_ref()?.spec.as_ref()?.node_name.as_deref()
    }

    pub fn peer_address(&self) -> Option<String> {
        Some(SocketAddr::new(address(self.pod.as_ref()?)?, PEER_PORT).to_string())
    }

    /// Marks are on the claim, or on the pod if the claim is gone.
    fn mark(&self, key: &str) -> Option<&String> {
        match &self.claim {
            Some(claim) => claim.annotations().get(key),
            None => self.pod.as_ref()?.annotations().get(key),
        }
    }

    pub fn id(&self) -> Option<MemberId> {
        records::parse_id(self.mark(annotation::ID)?)
    }

    /// Why the scheduler has no node for the pod.
    fn refusal(&self, node: Node, now: Timestamp) -> Option<String> {
        let refusal =
            condition(self.live_pod()?, "PodScheduled").filter(|placed| placed.status == "False")?;
        let since = refusal.last_transition_time.as_ref().map_or(now, |time| time.0);
        let has_lasted = node != Node::Up || now.duration_since(since) >= SCHEDULING_GRACE;
        has_lasted.then(|| refusal.message.as_deref().unwrap_or("").trim_end().to_owned())
    }

    /// The refusal, if it is for want of a volume that no new node would bring.
    fn lacks_volume(&self, refusal: &str, hindrance: Option<&Hindrance>) -> Option<String> {
        let spec = self.claim.as_ref()?.spec.as_ref().filter(|_| refusal.contains("unbound"))?;
        let why = match &spec.storage_class_name {
            None => "there is no default storage class; set spec.storage.storageClassName".to_owned(),
            Some(class) => {
                let failure = hindrance.filter(|hindrance| hindrance.claim_failed)?;
                format!("{}; see the storage class {class:?}", failure.words)
            }
        };
        Some(format!("cannot be scheduled: {why}"))
    }

    fn process(&self, refused: bool) -> Process {
        let Some(pod) = self.pod.as_deref() else { return Process::Absent };
        // A pod that was restored along with its claim still names the old claim, so its sidecar would
        // take the copied volume for the original.
        let foreign = |claim: &Arc<PersistentVolumeClaim>| {
            pod.annotations().get(annotation::CLAIM) != claim.metadata.uid.as_ref()
        };
        let runs = |container: &ContainerStatus| {
            container.name == SIDECAR && container.state.as_ref().is_some_and(|state| state.running.is_some())
        };
        if is_deleting(pod) {
            Process::Stopping
        } else if has_ended(pod) || self.claim.as_ref().is_some_and(foreign) {
            Process::Failed
        } else if refused {
            Process::Unschedulable
        } else if containers(pod).any(runs) {
            Process::Running
        } else {
            Process::Starting
        }
    }

    pub fn member(&self, group: &Group, ordinal: Ordinal, surroundings: Surroundings) -> Member {
        let Surroundings { revision, outdated_until, current_since, volume, placement, hindrance } =
            surroundings;
        let refusal = self.refusal(placement.node, Timestamp::now());
        let pod = self.live_pod();
        let created = pod.and_then(Pod::creation_timestamp);
        let is_younger = |than: Option<Timestamp>| {
            than.zip(created.as_ref()).is_some_and(|(than, created)| created.0 > than)
        };
        let outdated = pod.zip(revision).is_some_and(|(pod, wanted)| is_outdated(pod, wanted));
        let lacks_volume =
            refusal.as_ref().and_then(|refusal| self.lacks_volume(refusal, hindrance.as_ref()));
        Member {
            ordinal,
            name: group.part(ordinal),
            id: self.id(),
            retiring: self.mark(annotation::RETIRING).is_some(),
            volume,
            process: self.process(refusal.is_some()),
            outdated,
            reverted: outdated && is_younger(current_since),
            app_ready: pod.is_some_and(is_ready),
            app_listens: pod.is_some_and(|pod| app_listens(group, pod)),
            app_failure: pod.and_then(|pod| app_failure(pod, Timestamp::now())),
            crash_since_update: pod.filter(|_| is_younger(outdated_until)).and_then(crash),
            node: placement.node,
            pinned: placement.pinned,
            node_name: self.node_name().map(Into::into),
            zone: placement.zone,
            problem: lacks_volume.or_else(|| containers(pod?).find_map(container_problem)),
            delay: pod.and_then(wait_for_sqlite).or(hindrance.map(|hindrance| hindrance.words)).or(refusal),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::objects::tests::{claim, group};

    fn member(claim_uid: &str, status: Value) -> Member {
        member_of(group(json!({})), claim_uid, status)
    }

    fn member_of(group: Group, claim_uid: &str, status: Value) -> Member {
        let mut pod = group.pod("kv-0", "claim", "frappe:1");
        pod.status = serde_json::from_value(status).unwrap();
        pod.metadata.creation_timestamp = serde_json::from_value(json!("2026-01-01T00:00:00Z")).unwrap();
        let mut claim = claim(&group);
        claim.metadata.uid = Some(claim_uid.into());
        let handle = Handle { pod: Some(pod.into()), claim: Some(claim.into()) };
        let outdated_until = Some(Timestamp::UNIX_EPOCH);
        handle.member(&group, 0, Surroundings { outdated_until, ..Surroundings::default() })
    }

    #[test]
    fn a_pod_made_for_another_claim_must_go() {
        assert_eq!(member("claim", json!({})).process, Process::Starting);
        assert_eq!(member("restored", json!({})).process, Process::Failed);
    }

    #[test]
    fn a_pod_is_unschedulable_only_once_that_has_lasted() {
        let refused = |since: Timestamp| {
            let condition = json!({"type": "PodScheduled", "status": "False", "message": "no cpu", "lastTransitionTime": since});
            member("claim", json!({"conditions": [condition]}))
        };
        assert_eq!(refused(Timestamp::MAX).process, Process::Starting);
        let stuck = refused(Timestamp::UNIX_EPOCH);
        assert_eq!(
            (stuck.process, stuck.problem, stuck.delay),
            (Process::Unschedulable, None, Some("no cpu".into()))
        );
    }

    #[test]
    fn an_updated_app_has_crashed_unless_it_only_stumbled_at_boot_or_its_node_restarted() {
        let has_crashed = |seconds: u8, reason: &str, restarts: u8| {
            let end = json!({
                "exitCode": 1, "reason": reason,
                "startedAt": "2026-01-01T00:00:00Z", "finishedAt": format!("2026-01-01T00:00:{seconds:02}Z"),
            });
            let mut status = app(true, json!({"running": {}}), json!({"terminated": end}));
            status["containerStatuses"][0]["restartCount"] = json!(restarts);
            member("claim", status).crash_since_update.is_some()
        };
        assert!(has_crashed(40, "Error", 1) && has_crashed(1, "Error", 3));
        assert!(!has_crashed(1, "Error", 2) && !has_crashed(40, "Unknown", 1));
    }

    fn app(ready: bool, state: Value, last_state: Value) -> Value {
        json!({"containerStatuses": [{
            "name": "app", "image": "", "imageID": "", "ready": ready, "restartCount": 0,
            "state": state, "lastState": last_state,
        }]})
    }

    #[test]
    fn an_app_is_failing_from_its_first_crash_until_it_is_ready_or_has_run_for_a_while() {
        let failure = |ready, state, last_state| member("claim", app(ready, state, last_state)).app_failure;
        let crash = |at: Timestamp| json!({"terminated": {"exitCode": 3, "message": "starting\nno such table\n", "finishedAt": at}});
        let (lately, long_ago) = (crash(Timestamp::now()), crash(Timestamp::UNIX_EPOCH));
        let (running, waiting) = (json!({"running": {}}), json!({"waiting": {"reason": "CrashLoopBackOff"}}));
        let quoted = Some("container app of kv-0 exited with code 3: no such table".to_owned());
        assert_eq!(failure(false, lately.clone(), Value::Null), quoted);
        assert_eq!(failure(false, waiting, long_ago.clone()), quoted);
        assert_eq!(failure(false, running.clone(), lately.clone()), quoted);
        assert_eq!(failure(true, running.clone(), lately), None);
        assert_eq!(failure(false, running.clone(), long_ago), None);
        assert_eq!(failure(false, running, Value::Null), None);

        let adopted = json!({"terminated": {"exitCode": 3, "reason": "Error"}});
        assert!(failure(false, adopted, Value::Null).unwrap().ends_with("code 3: Error"));
        let killed =
            json!({"terminated": {"exitCode": 137, "reason": "OOMKilled", "message": "all is well"}});
        assert!(failure(false, killed, Value::Null).unwrap().ends_with("code 137: OOMKilled"));
    }

    #[test]
    fn an_app_listens_if_it_has_a_port_and_is_ready_even_while_its_pod_is_not() {
        let listens = |ports: Value, ready| {
            let group =
                group(json!({"template": {"spec": {"containers": [{"name": "app", "ports": ports}]}}}));
            member_of(group, "claim", app(ready, json!({"running": {}}), Value::Null)).app_listens
        };
        let port = json!([{"containerPort": 80}]);
        assert!(listens(port.clone(), true) && !listens(port, false) && !listens(json!([]), true));
    }

    #[test]
    fn a_crash_loop_is_reported_with_its_last_words() {
        let container = json!({
            "name": "frappe", "image": "", "imageID": "", "ready": false, "restartCount": 2,
            "state": {"waiting": {"reason": "CrashLoopBackOff"}},
            "lastState": {"terminated": {"exitCode": 1, "message": "the volume is locked\n"}},
        });
        let problem = member("claim", json!({"initContainerStatuses": [container]})).problem;
        assert_eq!(problem.unwrap(), "container frappe keeps exiting with code 1: the volume is locked");
    }

    /// A member whose sidecar runs, and whose app has yet to start.
    fn with_sqlite_server(started: bool, state: Value, last_state: Value) -> Member {
        let container = |name, started, state, last_state| {
            json!({
                "name": name, "image": "", "imageID": "", "ready": started, "started": started,
                "restartCount": 3, "state": state, "lastState": last_state,
            })
        };
        let sidecar = container("frappe", true, json!({"running": {}}), Value::Null);
        let server = container("frappe-sqlite", started, state, last_state);
        let status = json!({"phase": "Pending", "initContainerStatuses": [sidecar, server]});
        member_of(group(json!({"sqlite": {}})), "claim", status)
    }

    #[test]
    fn a_member_runs_while_its_sqlite_server_catches_up_and_then_listens_although_it_has_no_port() {
        let waiting = with_sqlite_server(false, json!({"running": {}}), Value::Null);
        assert_eq!((waiting.process, waiting.app_listens, waiting.problem), (Process::Running, false, None));
        assert_eq!(waiting.delay.unwrap(), "container frappe-sqlite is catching up");
        let started = with_sqlite_server(true, json!({"running": {}}), Value::Null);
        assert_eq!((started.app_listens, started.delay), (true, None));
    }

    #[test]
    fn a_crashing_sqlite_server_is_quoted_in_full_and_halts_a_rollout() {
        let crashing = |message: &str| {
            let end = json!({"terminated": {"exitCode": 1, "message": message}});
            with_sqlite_server(false, json!({"waiting": {"reason": "CrashLoopBackOff"}}), end)
        };
        let words = "error: cannot store a page; make room\n  cause: No space left on device";
        let member = crashing(words);
        assert_eq!(
            member.problem.unwrap(),
            format!("container frappe-sqlite keeps exiting with code 1: {words}")
        );
        assert!(member.crash_since_update.unwrap().ends_with(words));
        assert_eq!((member.process, member.app_listens), (Process::Running, false));

        let too_old = crashing("error: unrecognized subcommand 'sqlite'\n\nUsage: frappe <COMMAND>");
        assert!(too_old.problem.unwrap().ends_with("set spec.sidecar.image to a later one"));
    }
}
