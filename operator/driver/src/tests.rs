//! The driver's certificates, judged by real handshakes with stand-ins for the sidecars.

use std::{
    collections::BTreeMap,
    fs,
    process::Command,
    sync::{Arc, Mutex},
    time::Duration,
};

use frappe_api::{
    admin::{
        admin_client::AdminClient,
        admin_server::{Admin, AdminServer},
        *,
    },
    v1::StatusResponse,
};
use frappe_planner::{self as planner, Budget, Member, MemberId, Ordinal, Process, Spec, SpreadOverZones};
use frappe_transport::{
    CERTIFICATE_FILE, Expect, KEY_FILE, ROOTS_FILE, Seats, Security, dial, incoming, server,
};
use tempfile::TempDir;
use time::OffsetDateTime;
use tokio::{
    net::TcpListener,
    time::{Instant, sleep},
};
use tonic::{Request, Response};

use crate::{authority::Authority, *};

const GROUP: &str = "kv.default";
const NAMES: [&str; 2] = ["kv-0", "kv-1"];

/// A blank member, as far as an operator can tell.
struct Blank(&'static str);

type Answer<T> = Result<Response<T>, tonic::Status>;

#[tonic::async_trait]
impl Admin for Blank {
    async fn observe(&self, _: Request<ObserveRequest>) -> Answer<Observation> {
        let status = Some(StatusResponse { member: self.0.into(), ..Default::default() });
        Ok(Response::new(Observation { id: 1, state: State::Blank.into(), status, ..Default::default() }))
    }

    async fn introduce(&self, _: Request<IntroduceRequest>) -> Answer<IntroduceResponse> {
        panic!("there has been no birth")
    }

    async fn reconfigure(&self, _: Request<ReconfigureRequest>) -> Answer<ReconfigureResponse> {
        panic!("there has been no birth")
    }
}

/// Two members, and no quota for a third. Stored credentials reach a member only by `deliver`.
#[derive(Default)]
struct FakeHost {
    authority: Mutex<Option<String>>,
    stored: Mutex<BTreeMap<Ordinal, Credentials>>,
    running: Vec<(String, TempDir)>,
    /// How often each kind of write was asked for.
    writes: Mutex<BTreeMap<&'static str, usize>>,
}

impl FakeHost {
    async fn start(tls: &Tls) -> Self {
        let mut host = Self::default();
        host.pass(tls).await;
        host.pass(tls).await;
        assert_eq!(host.count("start"), 0, "a member was started before it had credentials");
        for (index, name) in NAMES.into_iter().enumerate() {
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            host.running.push((listener.local_addr().unwrap().to_string(), TempDir::new().unwrap()));
            host.deliver(index);
            let connections = incoming(listener, host.security(index), Seats::unlimited("peer"));
            tokio::spawn(
                server().add_service(AdminServer::new(Blank(name))).serve_with_incoming(connections),
            );
        }
        host
    }

    /// Each pass is by a new driver, as if the operator had been killed after the last.
    async fn pass(&self, tls: &Tls) -> Status {
        let (status, _) = Driver::new(GROUP).reconcile(self, &wanted(tls)).await.unwrap().draft.finish(None);
        for (index, _) in self.running.iter().enumerate() {
            assert!(status.members[index].note.as_deref() == Some("joining"), "{status:?}");
            assert!(self.connects(index, 1 - index).await, "{} cannot reach the other member", NAMES[index]);
        }
        status
    }

    fn credentials(&self, index: usize) -> Credentials {
        self.stored.lock().unwrap()[&(index as u64)].clone()
    }

    fn deliver(&self, index: usize) {
        let Credentials { ca, certificate, key } = self.credentials(index);
        for (file, text) in [(ROOTS_FILE, ca), (CERTIFICATE_FILE, certificate), (KEY_FILE, key)] {
            fs::write(self.running[index].1.path().join(file), text).unwrap();
        }
    }

    fn security(&self, index: usize) -> Security {
        Security::from_dir(GROUP, self.running[index].1.path()).unwrap()
    }

    async fn connects(&self, from: usize, to: usize) -> bool {
        self.admits(&self.security(from), to).await
    }

    async fn admits(&self, security: &Security, to: usize) -> bool {
        let Ok(channel) = dial(&self.running[to].0, security, Expect::Member(NAMES[to])).await else {
            return false;
        };
        AdminClient::new(channel).observe(ObserveRequest::default()).await.is_ok()
    }

    /// Runs a change of authority to its end, with one member always getting its files late.
    async fn change(&self, tls: &Tls) {
        for _ in 0..3 {
            for _ in 0..4 {
                self.pass(tls).await;
                self.deliver(0);
            }
            self.deliver(1);
        }
        assert!(!Authority::parse(self.authority.lock().unwrap().as_ref().unwrap()).unwrap().is_changing());
    }

    fn wrote(&self, kind: &'static str) {
        *self.writes.lock().unwrap().entry(kind).or_default() += 1;
    }

    fn count(&self, kind: &str) -> usize {
        self.writes.lock().unwrap().get(kind).copied().unwrap_or(0)
    }
}

fn wanted(tls: &Tls) -> Wanted {
    Wanted { spec: Spec::new(3), policy: Arc::new(SpreadOverZones), tls: Some(tls.clone()), backup: None }
}

impl Host for FakeHost {
    type Handle = ();

    async fn inventory(&self) -> HostResult<Inventory<()>> {
        let hosted = |(ordinal, name): (Ordinal, &str)| {
            let address = self.running.get(ordinal as usize).map(|(address, _)| address.clone());
            let process = if address.is_some() { Process::Running } else { Process::Absent };
            let member = Member { ordinal, name: name.into(), process, ..Member::default() };
            HostedMember {
                member,
                address,
                credentials: self.stored.lock().unwrap().get(&ordinal).cloned(),
                handle: (),
            }
        };
        let authority = self.authority.lock().unwrap().clone();
        let members = (0..).zip(NAMES).map(hosted).collect();
        Ok(Inventory { record: None, next_ordinal: 2, authority, members, places: Vec::new() })
    }

    async fn create(&self, _: Ordinal) -> HostResult {
        self.wrote("create");
        Err(HostError::Failed("exceeded quota".into()))
    }

    async fn start(&self, _: &HostedMember<()>) -> HostResult {
        self.wrote("start");
        Ok(())
    }

    async fn stop(&self, _: &HostedMember<()>) -> HostResult {
        panic!("certificates must restart nobody")
    }

    async fn record_id(&self, _: &HostedMember<()>, _: MemberId) -> HostResult {
        panic!("a member is missing")
    }

    async fn mark_retiring(&self, _: &HostedMember<()>) -> HostResult {
        panic!("nobody is to leave")
    }

    async fn delete(&self, _: &HostedMember<()>) -> HostResult {
        panic!("nobody is to leave")
    }

    async fn replace_bootstrap(&self, _: &planner::BootstrapRecord, _: u64) -> HostResult {
        panic!("there has been no birth")
    }

    async fn record_bootstrap(&self, _: &planner::BootstrapRecord, _: &[Ordinal]) -> HostResult {
        panic!("a member is missing")
    }

    async fn protect(&self, _: &Budget) -> HostResult {
        Ok(())
    }

    async fn store_authority(&self, previous: Option<&str>, text: &str) -> HostResult {
        self.wrote("authority");
        assert_eq!(self.authority.lock().unwrap().replace(text.into()).as_deref(), previous);
        Ok(())
    }

    async fn store_credentials(&self, hosted: &HostedMember<()>, credentials: &Credentials) -> HostResult {
        self.wrote("credentials");
        self.stored.lock().unwrap().insert(hosted.member.ordinal, credentials.clone());
        Ok(())
    }
}

/// An authority as a user would make it. `generate` is the command for its key.
fn openssl_authority(generate: &str, constraint: &str) -> Signer {
    let dir = TempDir::new().unwrap();
    fs::write(dir.path().join("config"), "[req]\ndistinguished_name = name\n[name]\n").unwrap();
    let certify = format!(
        "req -config config -x509 -new -key key -out certificate -days 2 -subj /O=Example/CN=Root \
         -addext basicConstraints=critical,{constraint}"
    );
    for command in [generate, &certify] {
        let run = Command::new("openssl").args(command.split(' ')).current_dir(&dir).output();
        let run = run.expect("this test needs the openssl command");
        assert!(run.status.success(), "{}", String::from_utf8_lossy(&run.stderr));
    }
    let read = |file| fs::read_to_string(dir.path().join(file)).unwrap();
    Signer { certificate: read("certificate"), key: read("key") }
}

const EC_KEY: &str = "ecparam -name prime256v1 -genkey -out key";

#[tokio::test]
async fn at_rest_no_certificate_is_written() {
    let host = FakeHost::start(&Tls::default()).await;
    for _ in 0..5 {
        host.pass(&Tls::default()).await;
    }
    assert_eq!((host.count("authority"), host.count("credentials")), (1, 2));
}

#[tokio::test]
async fn a_change_of_authority_waits_for_the_slowest_member_and_then_shuts_out_the_old_one() {
    let host = FakeHost::start(&Tls::default()).await;
    let Credentials { ca, certificate, key } = host.credentials(0);
    host.change(&Tls { rotation: "2".into(), ..Tls::default() }).await;

    let roots = host.credentials(0).ca;
    assert!(!roots.contains(&ca));
    let old = frappe_transport::Pem { roots: roots.into(), certificate: certificate.into(), key: key.into() };
    assert!(!host.admits(&Security::from_pem(GROUP, old).unwrap(), 1).await);
}

#[tokio::test]
async fn a_change_of_authority_can_be_called_off() {
    let host = FakeHost::start(&Tls::default()).await;
    let before = host.credentials(0);
    for _ in 0..3 {
        host.pass(&Tls { rotation: "2".into(), ..Tls::default() }).await;
        host.deliver(0);
    }
    host.change(&Tls::default()).await;
    assert!(host.credentials(0) == before);
}

#[tokio::test]
async fn the_users_own_authority_is_taken_in_each_usual_key_format() {
    let host = FakeHost::start(&Tls::default()).await;
    let keys = [
        (EC_KEY, "BEGIN EC PRIVATE KEY"),
        ("genrsa -traditional -out key 2048", "BEGIN RSA PRIVATE KEY"),
        ("genpkey -algorithm ed25519 -out key", "BEGIN PRIVATE KEY"),
    ];
    for (generate, label) in keys {
        let signer = openssl_authority(generate, "CA:TRUE");
        assert!(signer.key.contains(label));
        host.change(&Tls { signer: Some(signer.clone()), ..Tls::default() }).await;
        assert_eq!(host.credentials(1).ca, signer.certificate);
    }
}

#[tokio::test]
async fn an_unusable_authority_is_reported_and_the_present_one_goes_on() {
    let host = FakeHost::start(&Tls::default()).await;
    let good = openssl_authority(EC_KEY, "CA:TRUE");
    let leaf = openssl_authority(EC_KEY, "CA:FALSE");
    let cases = [
        (Signer { key: leaf.key.clone(), ..good.clone() }, "does not belong"),
        (Signer { key: String::new(), ..good.clone() }, "no PEM private key"),
        (Signer { certificate: "hello".into(), ..good.clone() }, "no PEM certificate"),
        (leaf, "CA:TRUE"),
    ];
    for (signer, complaint) in cases {
        let blocked = host.pass(&Tls { signer: Some(signer), ..Tls::default() }).await.blocked.unwrap();
        assert!(blocked.contains(complaint), "{blocked}");
    }
    assert_eq!(host.count("authority"), 1);
    let later = OffsetDateTime::now_utc() + Duration::from_secs(3 * 86_400);
    assert!(good.checked(later).is_err_and(|why| why.contains("expired")));
}

#[tokio::test]
async fn an_unreadable_authority_and_a_refused_step_are_two_problems() {
    let host = FakeHost::start(&Tls::default()).await;
    let status = host.pass(&Tls { signer_unreadable: Some("no such Secret".into()), ..Tls::default() }).await;
    let kinds: Vec<_> = status.problems.iter().map(|problem| problem.kind).collect();
    assert_eq!(kinds, [status::ProblemKind::CertificatesFailed, status::ProblemKind::StepFailed]);
    assert_eq!(status.blocked.as_deref(), Some("no such Secret"));
    assert_eq!(host.count("authority"), 1);
}

#[test]
fn certificates_are_renewed_with_a_third_left_and_also_long_after_they_expire() {
    let born = OffsetDateTime::now_utc();
    let day = Duration::from_secs(86_400);
    let mut authority = Authority::new(GROUP, &Tls::default(), born).unwrap();
    let renew =
        |held, days, lifetime| authority.renew(held, vec!["a".into()], born + day * days, day * lifetime);
    let held = renew(None, 0, 90).unwrap();
    let due = |days, lifetime| renew(held.as_ref(), days, lifetime).unwrap().is_some();
    assert_eq!(
        [due(0, 90), due(59, 90), due(61, 90), due(999, 90), due(0, 1)],
        [false, false, true, true, true]
    );

    for (days, changing) in [(2400, false), (2500, true)] {
        authority.aim_for(GROUP, &Tls::default(), born + day * days).unwrap();
        assert_eq!(authority.is_changing(), changing);
    }
}

#[tokio::test]
async fn an_authority_of_an_unknown_format_is_refused_by_name_and_left_alone() {
    for (text, complaint) in [(r#"{"version": 2}"#, "format 2"), ("{", "damaged")] {
        let host = FakeHost { authority: Mutex::new(Some(text.into())), ..FakeHost::default() };
        assert!(host.pass(&Tls::default()).await.blocked.unwrap().contains(complaint));
        assert_eq!((host.count("authority"), host.count("start")), (0, 0));
    }
}

#[tokio::test]
async fn a_refused_step_is_reported_in_the_hosts_words_and_retried_ever_more_slowly() {
    let host = FakeHost::start(&Tls::default()).await;
    let mut driver = Driver::new(GROUP);
    let before = host.count("create");
    let started = Instant::now();
    while host.count("create") < before + 3 {
        let pass = driver.reconcile(&host, &wanted(&Tls::default())).await.unwrap();
        assert!(pass.draft.finish(None).0.blocked.unwrap().ends_with("exceeded quota"));
        sleep(Duration::from_millis(50)).await;
    }
    assert!(started.elapsed() >= Duration::from_millis(500 + 1000));
}
