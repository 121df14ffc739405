//! One test's namespace, its operator, and the ways to look at its group, which is named `kv`.

use std::{
    any::Any,
    collections::{BTreeMap, BTreeSet},
    fmt::Debug,
    fs,
    path::Path,
    process::Stdio,
};

use frappe_kubernetes::resource::{GroupStatus, ReplicationGroup};
use k8s_openapi::{
    NamespaceResourceScope,
    api::{
        coordination::v1::{Lease, LeaseSpec},
        core::v1::{Event, Namespace, PersistentVolumeClaim, Pod},
        discovery::v1::EndpointSlice,
    },
};
use kube::{
    Api, Client, Resource, ResourceExt,
    api::{ListParams, Patch},
};
use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    sync::OnceCell,
};

use crate::{
    cluster::{self, Route, TURNS, command, output, run},
    eventually, load, until,
};

/// examples/kv.yaml, with these fields added to its spec.
pub fn kv(fields: Value) -> Value {
    let example = fs::read_to_string(cluster::repository().join("examples/kv.yaml")).unwrap();
    let mut manifest: Value = serde_saphyr::from_str(&example).unwrap();
    manifest["spec"].as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
    // Several groups of unoptimised sidecars share the machine, and must not take that for a failure.
    manifest["spec"]["sidecar"]["electionTimeout"] = json!("2s");
    manifest
}

/// Adds the container `tools`, whose shell sees the pod's processes, and its whole volume at /volume.
pub fn with_tools(mut manifest: Value) -> Value {
    let pod = &mut manifest["spec"]["template"]["spec"];
    pod["shareProcessNamespace"] = json!(true);
    let mut security = pod["containers"][0]["securityContext"].clone();
    (security["runAsUser"], security["runAsGroup"]) = (json!(65532), json!(65532));
    pod["containers"].as_array_mut().unwrap().push(json!({
        "name": "tools",
        "image": "localhost/busybox:test",
        "command": ["sleep", "86400"],
        "securityContext": security,
        "volumeMounts": [{"name": "frappe-data", "mountPath": "/volume"}],
    }));
    manifest
}

pub fn is_ready(pod: &Pod) -> bool {
    let mut conditions = pod.status.iter().flat_map(|status| status.conditions.iter().flatten());
    pod.metadata.deletion_timestamp.is_none()
        && conditions.any(|condition| condition.type_ == "Ready" && condition.status == "True")
}

pub struct Site {
    pub namespace: String,
    pub client: Client,
    /// Commands that put the cluster right again, also after a failure.
    undo: Mutex<Vec<Vec<String>>>,
    pub(crate) dir: tempfile::TempDir,
    pub(crate) variables: Mutex<BTreeMap<String, String>>,
    _turn: Box<dyn Any>,
}

impl Site {
    /// A namespace that enforces the restricted Pod Security level, with its operator.
    pub async fn new(name: &str) -> Self {
        let site = Self::bare(name, false).await;
        site.install("").await;
        site
    }

    /// The same with two operators, as the chart has by default, while no other test runs.
    pub async fn alone(name: &str) -> Self {
        let site = Self::bare(name, true).await;
        site.install("--set replicas=2").await;
        site
    }

    /// With no operator yet.
    pub async fn bare(name: &str, alone: bool) -> Self {
        static CRD: OnceCell<()> = OnceCell::const_new();
        // Those that run alone ask for their turns while the others still wait for the CRD. A test
        // that got in between two of them would have the cluster to itself, with every other thread idle.
        let own_turn = if alone { Some(TURNS.write().await) } else { None };
        CRD.get_or_init(cluster::install_crd).await;
        let turn: Box<dyn Any> = match own_turn {
            Some(turn) => Box::new(turn),
            None => Box::new(TURNS.read().await),
        };
        let mut site = Self {
            namespace: String::new(),
            client: cluster::client().await,
            undo: Mutex::default(),
            dir: tempfile::tempdir().unwrap(),
            variables: Mutex::default(),
            _turn: turn,
        };
        site.make_namespace(name).await;
        site
    }

    async fn make_namespace(&mut self, name: &str) {
        let namespace = format!("{name}-{}", fastrand::u16(..));
        let labels = json!({"pod-security.kubernetes.io/enforce": "restricted"});
        let object =
            serde_json::from_value(json!({"metadata": {"name": namespace, "labels": labels}})).unwrap();
        Api::<Namespace>::all(self.client.clone()).create(&Default::default(), &object).await.unwrap();
        let role = format!("frappe.{namespace}.nodes");
        self.afterwards(&format!(
            "kubectl delete --wait=false --ignore-not-found ns/{namespace} clusterrole/{role} clusterrolebinding/{role}"
        ));
        self.namespace = namespace;
    }

    /// Waits until it is gone, with the operator and all else in it.
    pub async fn delete_namespace(&self) {
        cluster::kubectl(&format!("delete namespace {} --wait=false", self.namespace)).await;
        let namespaces = Api::<Namespace>::all(self.client.clone());
        until("the namespace is gone", async || namespaces.get_opt(&self.namespace).await.unwrap().is_none())
            .await;
    }

    /// Goes on in a new namespace, with a new operator.
    pub async fn move_to(&mut self, name: &str) {
        self.make_namespace(name).await;
        self.install("").await;
    }

    /// Has a command run when the test ends, the latest first.
    pub fn afterwards(&self, line: &str) {
        self.undo.lock().push(line.split_whitespace().map(Into::into).collect());
    }

    /// Installs or upgrades one replica of the operator, for this namespace only, and waits until it is up.
    pub async fn install(&self, flags: &str) {
        self.install_chart(Path::new("charts/frappe"), flags).await;
    }

    /// The same, from any release's chart.
    pub async fn install_chart(&self, chart: &Path, flags: &str) {
        let scope = format!(
            "-n {0} --set watchNamespaces={{{0}}} --set crds.install=false,replicas=1",
            self.namespace
        );
        let mut helm = command("helm");
        helm.args(["upgrade", "--install", "frappe"]).arg(chart);
        run(helm.args(scope.split_whitespace()).args(flags.split_whitespace())).await;
        self.kubectl(&format!("rollout status deployment/frappe --timeout={}s", crate::DEADLINE.as_secs()))
            .await;
    }

    pub async fn operators(&self) -> Vec<Pod> {
        self.list("app.kubernetes.io/name=frappe-operator").await.into_values().collect()
    }

    /// Waits until the operator has made so many whole passes over the group. A test that shows that
    /// nothing happens waits for these, because on a busy machine a fixed time may hold no pass at all.
    pub async fn passes(&self, count: u32) {
        let operators: Vec<_> = self.operators().await.iter().map(ResourceExt::name_any).collect();
        let made = async || {
            let mut sum = 0.0;
            for operator in &operators {
                sum += self.metric(operator, "frappe_operator_pass_duration_seconds_count").await;
            }
            sum
        };
        // The first pass that ends may have begun before this call.
        let goal = made().await + f64::from(count + 1);
        until(&format!("the operator has made {count} passes"), async || made().await >= goal).await;
    }

    pub async fn stop_operator(&self) {
        self.kubectl("scale deployment/frappe --replicas=0").await;
        until("the operator is gone", async || self.operators().await.is_empty()).await;
    }

    pub async fn start_operator(&self) {
        self.kubectl("scale deployment/frappe --replicas=1").await;
        until("the operator is back", async || self.operators().await.iter().any(is_ready)).await;
    }

    pub async fn kubectl(&self, line: &str) -> String {
        cluster::kubectl(&format!("-n {} {line}", self.namespace)).await
    }

    pub async fn try_kubectl(&self, line: &str, input: &str) -> Result<String, String> {
        output(command("kubectl").args(["-n", &self.namespace]).args(line.split_whitespace()), input).await
    }

    /// A command of `frappe` on the group.
    pub async fn frappe(&self, line: &str) -> String {
        run(command(cluster::binary()).args(line.split_whitespace()).args([
            "--group",
            "kv",
            "-n",
            &self.namespace,
        ]))
        .await
    }

    /// Runs a script in the container that [`with_tools`] adds.
    pub async fn shell(&self, pod: &str, script: &str) -> Result<String, String> {
        let exec = ["exec", "-n", &self.namespace, pod, "-c", "tools", "--", "sh", "-ec", script];
        output(command("kubectl").args(exec), "").await
    }

    /// The same, with the id of the sidecar's process in `$pid`.
    pub async fn at_sidecar(&self, pod: &str, script: &str) {
        let find = r#"pid=$(ps -o pid,args | awk '$3 == "sidecar" { print $1 }')"#;
        self.shell(pod, &format!("{find}; {script}")).await.unwrap();
    }

    /// Kills a member's sidecar, after running `first` while it is frozen.
    pub async fn kill_sidecar(&self, pod: &str, first: &str) {
        self.at_sidecar(pod, &format!("kill -STOP $pid; {first}; kill -KILL $pid")).await;
    }

    /// Deletes pods at once, without waiting for their processes. kubectl must not wait either: the
    /// operator soon makes new pods with the same names, and kubectl can take those for the old ones.
    pub async fn force_delete(&self, arguments: &str) {
        self.kubectl(&format!("delete pod {arguments} --force --grace-period=0 --wait=false")).await;
    }

    pub async fn apply(&self, manifest: &Value) {
        self.try_kubectl("apply -f -", &manifest.to_string()).await.unwrap();
    }

    /// Creates the group and waits until it is ready.
    pub async fn create(&self, manifest: &Value) -> GroupStatus {
        self.apply(manifest).await;
        self.ready().await
    }

    /// Merges fields into the group's spec.
    pub async fn change(&self, fields: Value) {
        println!("$ change {fields}");
        let patch = Patch::Merge(json!({"spec": fields}));
        self.api::<ReplicationGroup>().patch("kv", &Default::default(), &patch).await.unwrap();
    }

    pub fn api<K: Resource<DynamicType = (), Scope = NamespaceResourceScope>>(&self) -> Api<K> {
        Api::namespaced(self.client.clone(), &self.namespace)
    }

    pub async fn list<K>(&self, selector: &str) -> BTreeMap<String, K>
    where
        K: Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + DeserializeOwned,
    {
        let found = self.api::<K>().list(&ListParams::default().labels(selector)).await.unwrap();
        found.into_iter().map(|object| (object.name_any(), object)).collect()
    }

    pub async fn pods(&self) -> BTreeMap<String, Pod> {
        self.list("frappe.dev/group=kv").await
    }

    pub async fn pod(&self, name: &str) -> Pod {
        self.api().get(name).await.unwrap()
    }

    pub async fn node_of(&self, pod: &str) -> String {
        self.pod(pod).await.spec.unwrap().node_name.unwrap()
    }

    /// The UID of each claim.
    pub async fn claims(&self) -> BTreeMap<String, String> {
        let claims = self.list::<PersistentVolumeClaim>("frappe.dev/group=kv").await;
        claims.into_iter().map(|(name, claim)| (name, claim.uid().unwrap())).collect()
    }

    /// Each pod's UID and restarts: equal as long as nothing was restarted.
    pub async fn lives(&self) -> BTreeMap<String, (String, i32)> {
        let life = |pod: Pod| {
            let status = pod.status.unwrap_or_default();
            let containers =
                status.init_container_statuses.into_iter().chain(status.container_statuses).flatten();
            (pod.metadata.uid.unwrap(), containers.map(|container| container.restart_count).sum())
        };
        self.pods().await.into_iter().map(|(name, pod)| (name, life(pod))).collect()
    }

    /// The operator's events, in the order of their names.
    pub async fn all_events(&self) -> Vec<Event> {
        let events = self.list::<Event>("").await.into_values();
        events.filter(|event| event.reporting_component.as_deref() == Some("frappe.dev/operator")).collect()
    }

    /// The messages of those with this reason.
    pub async fn events(&self, reason: &str) -> Vec<String> {
        let events = self.all_events().await.into_iter();
        events
            .filter(|event| event.reason.as_deref() == Some(reason))
            .filter_map(|event| event.message)
            .collect()
    }

    /// The pods that a Service sends new connections to.
    pub async fn endpoints(&self, service: &str) -> Vec<String> {
        let slices = self.list::<EndpointSlice>(&format!("kubernetes.io/service-name={service}")).await;
        let endpoints = slices.into_values().flat_map(|slice| slice.endpoints);
        let ready = endpoints.filter(|endpoint| json!(endpoint.conditions)["ready"] == true);
        ready.filter_map(|endpoint| endpoint.target_ref?.name).collect::<BTreeSet<_>>().into_iter().collect()
    }

    pub async fn lease(&self) -> LeaseSpec {
        eventually("the Lease is held", async || {
            let lease = self.api::<Lease>().get_opt("frappe").await.unwrap()?.spec?;
            lease.holder_identity.is_some().then_some(lease)
        })
        .await
    }

    /// Waits until some member's note has these words.
    pub async fn noted(&self, words: &str) -> GroupStatus {
        let says = |status: &GroupStatus| {
            status.members.iter().any(|member| member.note.as_ref().is_some_and(|note| note.contains(words)))
        };
        self.status_where(&format!("a member's note says {words:?}"), says).await
    }

    /// Applies an object that has no namespace, and deletes it when the test ends.
    pub async fn apply_to_cluster(&self, object: &Value) {
        let (kind, name) = (object["kind"].as_str().unwrap(), object["metadata"]["name"].as_str().unwrap());
        self.afterwards(&format!("kubectl delete --wait=false {kind}/{name}"));
        self.apply(object).await;
    }

    /// Waits for a status of the latest spec of which `holds` is true.
    pub async fn status_where(&self, what: &str, holds: impl Fn(&GroupStatus) -> bool) -> GroupStatus {
        eventually(what, async || {
            let group = self.api::<ReplicationGroup>().get("kv").await.unwrap();
            let current =
                |status: &GroupStatus| Some(status.observed_generation) == group.metadata.generation;
            group.status.clone().filter(|status| current(status) && holds(status))
        })
        .await
    }

    pub async fn ready(&self) -> GroupStatus {
        self.status_where("the group is ready", |status| status.holds("Ready")).await
    }

    /// Waits until the group needs help, and says why with these words.
    pub async fn blocked_by(&self, words: &str) -> GroupStatus {
        let says =
            |status: &GroupStatus| status.blocked.as_ref().is_some_and(|blocked| blocked.contains(words));
        let status = self.status_where(&format!("the status says {words:?}"), says).await;
        assert!(status.holds("Stalled") && !status.holds("Ready"), "{status:#?}");
        status
    }

    /// Waits until the group is ready without `gone`, and has no pod, claim or Secret but its members'.
    pub async fn settled_without(&self, gone: &[&str]) -> GroupStatus {
        let what = format!("the group is ready without {gone:?}");
        let without =
            |status: &GroupStatus| status.members.iter().all(|member| !gone.contains(&&*member.name));
        let status = self.status_where(&what, |status| status.holds("Ready") && without(status)).await;
        let mut members: Vec<_> = status.members.iter().map(|member| &member.name).collect();
        members.sort();
        until("nothing else is left", async || {
            let secrets =
                self.list::<k8s_openapi::api::core::v1::Secret>("frappe.dev/group=kv,frappe.dev/member");
            self.pods().await.keys().eq(members.clone())
                && self.claims().await.keys().eq(members.clone())
                && secrets.await.len() <= members.len()
        })
        .await;
        status
    }

    pub async fn route(&self, pod: &str, port: u16) -> Route {
        Route::to_pod(&self.pod(pod).await, port).await.unwrap()
    }

    /// A stock Redis client on one pod, good for as long as the route is kept.
    pub async fn connect(&self, pod: &str) -> (Route, MultiplexedConnection) {
        eventually(&format!("{pod} takes a connection"), async || load::connect(&self.pod(pod).await).await)
            .await
    }

    /// Sets the keys from 0 up to `mebibytes`, each to 1 MiB of its own number.
    pub async fn fill(&self, pod: &str, mebibytes: usize) {
        let (_route, mut connection) = self.connect(pod).await;
        for n in 0..mebibytes {
            redis::cmd("SET").arg(n).arg(vec![n as u8; 1 << 20]).exec_async(&mut connection).await.unwrap();
        }
    }

    /// What redis-cli prints for a command sent to one pod.
    pub async fn redis(&self, pod: &str, line: &str) -> String {
        let route = self.route(pod, 6379).await;
        let mut redis = command("redis-cli");
        redis.args(["-u", &format!("redis://{}", route.address)]).args(line.split_whitespace());
        run(&mut redis).await.trim().into()
    }

    /// A scrape of an operator's or a member's pod.
    pub async fn metrics(&self, pod: &str) -> String {
        let route = self.route(pod, 7072).await;
        let mut stream = TcpStream::connect(route.address).await.unwrap();
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").await.unwrap();
        let mut page = String::new();
        stream.read_to_string(&mut page).await.unwrap();
        page.split_once("\r\n\r\n").unwrap().1.into()
    }

    /// The sum of the series that begin with `prefix`.
    pub async fn metric(&self, pod: &str, prefix: &str) -> f64 {
        let page = self.metrics(pod).await;
        let series = page.lines().filter(|line| line.starts_with(prefix));
        let values = series.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap());
        values.reduce(|a, b| a + b).unwrap_or_else(|| panic!("no metric {prefix} in:\n{page}"))
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        if std::thread::panicking() {
            for line in [
                "get rg,restores.frappe.dev -o jsonpath={.items[*].status}",
                "get pods,pvc,pdb -o wide",
                "get events --field-selector type=Warning",
                "get nodes,rg --all-namespaces",
                "logs -l app.kubernetes.io/name=frappe-operator --ignore-errors --tail=80",
                "logs -l frappe.dev/group --all-containers --ignore-errors --prefix --tail=25",
            ] {
                let mut kubectl = command("kubectl");
                let printed =
                    kubectl.args(["-n", &self.namespace]).args(line.split(' ')).as_std_mut().output();
                let printed = printed.map(|all| [all.stdout, all.stderr].concat()).unwrap_or_default();
                println!("---- {line}\n{}", String::from_utf8_lossy(&printed));
            }
        }
        for words in self.undo.get_mut().drain(..).rev() {
            let mut undo = command(&words[0]);
            let _ = undo.args(&words[1..]).stdout(Stdio::null()).stderr(Stdio::null()).as_std_mut().status();
        }
    }
}
