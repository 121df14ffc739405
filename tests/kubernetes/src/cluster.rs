//! The cluster itself: its API, the programs that talk to it, and the script that breaks it.

use std::{
    env,
    ffi::OsStr,
    net::SocketAddr,
    path::{Path, PathBuf},
    process::Stdio,
};

use futures::future::try_join3;
use kube::{Client, Config, config::Kubeconfig};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    process::{Child, Command},
    sync::{OnceCell, RwLock},
};

pub const IMAGE: &str = concat!("localhost/frappe:", env!("CARGO_PKG_VERSION"));

/// The tag that tests/run gives to the last release's image.
pub const RELEASED_TAG: &str = "released";

/// Held for reading by every test, and for writing by those that touch nodes or every namespace.
pub static TURNS: RwLock<()> = RwLock::const_new(());

fn setting(name: &str) -> String {
    env::var(name).unwrap_or_else(|_| panic!("{name} is not set; run these tests with tests/run"))
}

pub fn repository() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../.."))
}

/// The `frappe` that was built along with the tests.
pub fn binary() -> PathBuf {
    env::current_exe().unwrap().parent().unwrap().with_file_name("frappe")
}

/// Says that a test is skipped, which in CI is a failure.
pub fn skip(why: &str) {
    assert!(env::var_os("CI").is_none(), "{why}");
    // Unlike eprintln!, this is shown although the test passes.
    std::io::Write::write_all(&mut std::io::stderr(), format!("SKIPPED: {why}\n").as_bytes()).unwrap();
}

/// The last release's source tree. tests/run names it once the release's image is on the nodes.
pub fn released_source() -> Option<PathBuf> {
    let source = env::var_os("FRAPPE_RELEASED_SOURCE").map(PathBuf::from);
    if source.is_none() {
        skip("the upgrade test needs the git history of the last release");
    }
    source
}

/// On kind, pods can be reached from here only through a port-forward.
pub fn reaches_pods() -> bool {
    env::var_os("FRAPPE_TEST_PORT_FORWARD").is_none()
}

/// A `PATH` on which that binary comes first.
pub fn path_with_frappe() -> String {
    format!("{}:{}", binary().parent().unwrap().display(), setting("PATH"))
}

/// An address of this machine that pods can reach.
pub fn host_address() -> String {
    setting("FRAPPE_TEST_HOST_ADDRESS")
}

pub fn kubeconfig() -> String {
    setting("FRAPPE_TEST_KUBECONFIG")
}

pub async fn client() -> Client {
    let file = Kubeconfig::read_from(kubeconfig()).unwrap();
    Config::from_custom_kubeconfig(file, &Default::default()).await.unwrap().try_into().unwrap()
}

/// A command that runs at the top of the repository and knows of no other cluster.
pub fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    for (name, _) in env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("HELM_")) {
        command.env_remove(name);
    }
    command.env("KUBECONFIG", kubeconfig()).current_dir(repository());
    command.kill_on_drop(true).stdin(Stdio::null());
    command
}

/// What the command printed, or why it failed.
pub async fn output(command: &mut Command, input: &str) -> Result<String, String> {
    let spawned = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
    let mut child = spawned.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    // A command that fails early does not read its input, and says why itself.
    let _ = child.stdin.take().unwrap().write_all(input.as_bytes()).await;
    let (mut stdout, mut stderr) = (child.stdout.take().unwrap(), child.stderr.take().unwrap());
    let (mut printed, mut complaint) = (Vec::new(), Vec::new());
    let end = try_join3(child.wait(), stdout.read_to_end(&mut printed), stderr.read_to_end(&mut complaint));
    let ended = tokio::time::timeout(2 * crate::DEADLINE, end).await;
    let (printed, complaint) = (String::from_utf8_lossy(&printed), String::from_utf8_lossy(&complaint));
    let (status, ..) = ended.unwrap_or_else(|_| panic!("{command:?} hangs:\n{printed}{complaint}")).unwrap();
    if status.success() { Ok(printed.into()) } else { Err(format!("{printed}{complaint}")) }
}

pub async fn run(command: &mut Command) -> String {
    println!("$ {:?}", command.as_std().get_args().collect::<Vec<_>>());
    output(command, "").await.unwrap_or_else(|error| panic!("{command:?} failed:\n{error}"))
}

/// Runs a line of arguments, split at spaces.
pub async fn kubectl(line: &str) -> String {
    run(command("kubectl").args(line.split_whitespace())).await
}

pub async fn helm(line: &str) -> String {
    run(command("helm").args(line.split_whitespace())).await
}

pub fn script_path() -> String {
    setting("FRAPPE_TEST_CLUSTER")
}

/// A command of tests/cluster/cluster.sh, or of kind.sh.
pub async fn script(line: &str) {
    run(command(script_path()).args(line.split_whitespace())).await;
}

pub async fn install_crd() {
    kubectl("apply -f crds/").await;
    let served =
        async || output(command("kubectl").args(["get", "rg,restores.frappe.dev"]), "").await.is_ok();
    crate::until("the CRDs are served", served).await;
}

/// A second tag of the image, which stands for Frappe's next release.
pub async fn next_release() -> &'static str {
    static TAGGED: OnceCell<()> = OnceCell::const_new();
    TAGGED.get_or_init(async || script(&format!("tag-image {IMAGE} localhost/frappe:next")).await).await;
    "next"
}

/// An address, and whatever process keeps it open.
pub struct Route {
    pub address: SocketAddr,
    _keeper: Option<Child>,
}

impl Route {
    pub fn direct(address: SocketAddr) -> Self {
        Self { address, _keeper: None }
    }

    /// Runs a kubectl command that listens on a free port of loopback, and names it in its first line.
    pub async fn through(line: &str) -> Option<Self> {
        let mut kubectl = command("kubectl");
        kubectl.args(line.split_whitespace()).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut child = kubectl.spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let address = lines.next_line().await.ok()??.split(' ').find_map(|word| word.parse().ok())?;
        tokio::spawn(async move { while let Ok(Some(_)) = lines.next_line().await {} });
        Some(Self { address, _keeper: Some(child) })
    }

    pub async fn to_pod(pod: &k8s_openapi::api::core::v1::Pod, port: u16) -> Option<Self> {
        if reaches_pods() {
            return Some(Self::direct(SocketAddr::new(
                pod.status.as_ref()?.pod_ip.as_ref()?.parse().ok()?,
                port,
            )));
        }
        let (namespace, name) = (pod.metadata.namespace.as_ref()?, pod.metadata.name.as_ref()?);
        Self::through(&format!("port-forward -n {namespace} --address 127.0.0.1 pod/{name} :{port}")).await
    }
}
