use std::{fs, path::Path, sync::Arc};

use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair, date_time_ymd};
use rustls::pki_types::ServerName;
use tokio::net::{TcpListener, TcpStream};
use tonic::{
    Request,
    service::InterceptorLayer,
    transport::{Channel, Endpoint},
};
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};

use super::*;

const GROUP: &str = "kv.default";

struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    fn issue(&self, names: Vec<String>, until_year: i32) -> Pem {
        let (key, mut params) = (KeyPair::generate().unwrap(), CertificateParams::new(names).unwrap());
        params.not_after = date_time_ymd(until_year, 1, 1);
        let certificate = params.signed_by(&key, &self.0).unwrap().pem().into();
        Pem { roots: self.0.pem().into(), certificate, key: key.serialize_pem().into() }
    }

    fn member(&self, group: &str, member: &str) -> Pem {
        self.issue(member_names(group, member), 4000)
    }
}

fn tls(pem: Pem) -> Security {
    Security::from_pem(GROUP, pem).unwrap()
}

/// A server that notes the caller of each request that reaches it.
struct Served {
    address: String,
    caller: Arc<Mutex<Option<Caller>>>,
}

impl Served {
    async fn new(security: Security) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let served = Self { address: listener.local_addr().unwrap().to_string(), caller: Arc::default() };
        let caller = served.caller.clone();
        let note = move |request: Request<()>| {
            *caller.lock() = Some(Caller::of(&request)?);
            Ok(request)
        };
        let health = tonic_health::server::health_reporter().1;
        let router = server().layer(InterceptorLayer::new(note)).add_service(health);
        tokio::spawn(router.serve_with_incoming(incoming(listener, security, Seats::unlimited("test"))));
        served
    }

    async fn call_on(&self, channel: Channel) -> Option<Caller> {
        let answer = HealthClient::new(channel).check(HealthCheckRequest::default()).await;
        let caller = self.caller.lock().take();
        assert_eq!(answer.is_ok(), caller.is_some());
        caller
    }

    async fn call(&self, security: &Security) -> Option<Caller> {
        self.call_on(dial(&self.address, security, Expect::AnyMember).await.ok()?).await
    }
}

#[tokio::test]
async fn a_handler_can_tell_the_operator_and_each_member_apart() {
    let authority = Authority::new();
    let served = Served::new(tls(authority.member(GROUP, "a"))).await;
    let member = served.call(&tls(authority.member(GROUP, "b"))).await.unwrap();
    assert!(
        member.is_member("b") && !member.is_member("c") && !member.is_member("") && !member.is_operator()
    );
    let operator = served.call(&tls(authority.issue(vec![operator_name(GROUP)], 4000))).await.unwrap();
    assert!(operator.is_operator() && !operator.is_member("b"));
}

#[tokio::test]
async fn keys_are_exchanged_over_x25519() {
    let security = tls(Authority::new().member(GROUP, "a"));
    let served = Served::new(security.clone()).await;
    let connector = tokio_rustls::TlsConnector::from(security.0.unwrap().configs().await.client.clone());
    let name = ServerName::try_from(any_member_name(GROUP)).unwrap();
    let stream = connector.connect(name, TcpStream::connect(&served.address).await.unwrap()).await.unwrap();
    let group = stream.get_ref().1.negotiated_key_exchange_group().unwrap();
    assert_eq!(group.name(), rustls::NamedGroup::X25519);
}

#[tokio::test]
async fn plaintext_believes_everyone() {
    let served = Served::new(Security::plaintext()).await;
    let caller = served.call(&Security::plaintext()).await.unwrap();
    assert!(caller.is_operator() && caller.is_member("anyone"));
}

#[tokio::test]
async fn a_caller_without_a_certificate_is_refused() {
    let authority = Authority::new();
    let served = Served::new(tls(authority.member(GROUP, "a"))).await;
    assert!(served.call(&Security::plaintext()).await.is_none());

    let mut roots = rustls::RootCertStore::empty();
    roots.add(authority.0.der().clone()).unwrap();
    let provider =
        tls(authority.member(GROUP, "b")).0.unwrap().configs().await.client.crypto_provider().clone();
    let builder = rustls::ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let config = builder.unwrap().with_root_certificates(roots).with_no_client_auth();
    let (connector, address) = (tokio_rustls::TlsConnector::from(Arc::new(config)), served.address.clone());
    let connect = tower::service_fn(move |_| {
        let (connector, address) = (connector.clone(), address.clone());
        async move {
            let name = ServerName::try_from(any_member_name(GROUP)).unwrap();
            connector.connect(name, TcpStream::connect(address).await?).await.map(TokioIo::new)
        }
    });
    let channel = Endpoint::from_static("http://unused").connect_with_connector_lazy(connect);
    assert!(served.call_on(channel).await.is_none());
}

#[tokio::test]
async fn a_certificate_of_another_group_or_authority_or_time_is_refused() {
    let authority = Authority::new();
    let served = Served::new(tls(authority.member(GROUP, "a"))).await;
    let foreign = Pem { roots: authority.0.pem().into(), ..Authority::new().member(GROUP, "b") };
    for pem in
        [authority.member("other.default", "b"), foreign, authority.issue(member_names(GROUP, "b"), 2001)]
    {
        assert!(served.call(&tls(pem)).await.is_none());
    }
    assert!(served.call(&tls(authority.member(GROUP, "b"))).await.is_some());
}

#[tokio::test]
async fn a_dialler_refuses_anyone_but_whom_it_expects() {
    let authority = Authority::new();
    let served = Served::new(tls(authority.member(GROUP, "a"))).await;
    let security = tls(authority.member(GROUP, "b"));
    dial(&served.address, &security, Expect::Member("a")).await.unwrap();
    let error = dial(&served.address, &security, Expect::Member("c")).await.unwrap_err();
    assert!(error.to_string().contains("c.member.kv.default.frappe"), "{error}");
    let other = Security::from_pem("other.default", authority.member("other.default", "b")).unwrap();
    dial(&served.address, &other, Expect::AnyMember).await.unwrap_err();
}

#[tokio::test]
async fn a_silent_connection_holds_up_no_other() {
    let authority = Authority::new();
    let served = Served::new(tls(authority.member(GROUP, "a"))).await;
    let silent = TcpStream::connect(&served.address).await.unwrap();
    assert!(served.call(&tls(authority.member(GROUP, "b"))).await.is_some());
    assert_eq!(silent.try_read(&mut [0]).unwrap_err().kind(), io::ErrorKind::WouldBlock);
}

fn write(dir: &Path, pem: &Pem) {
    for (file, bytes) in
        [(ROOTS_FILE, &pem.roots), (CERTIFICATE_FILE, &pem.certificate), (KEY_FILE, &pem.key)]
    {
        fs::write(dir.join(file), bytes).unwrap();
    }
}

#[tokio::test]
async fn a_folder_is_read_again_and_a_half_written_one_changes_nothing() {
    let (old, new, dir) = (Authority::new(), Authority::new(), tempfile::tempdir().unwrap());
    write(dir.path(), &old.member(GROUP, "a"));
    let served = Served::new(Security::from_dir(GROUP, dir.path()).unwrap()).await;
    let (old_caller, new_caller) = (tls(old.member(GROUP, "b")), tls(new.member(GROUP, "b")));
    let open = dial(&served.address, &old_caller, Expect::AnyMember).await.unwrap();
    assert!(served.call_on(open.clone()).await.is_some());
    assert!(served.call(&new_caller).await.is_none());

    let renewed = new.member(GROUP, "a");
    fs::write(dir.path().join(CERTIFICATE_FILE), &renewed.certificate).unwrap();
    assert!(served.call(&old_caller).await.is_some());

    write(dir.path(), &renewed);
    assert!(served.call(&new_caller).await.is_some());
    let trusts_new = Pem { roots: renewed.roots, ..old.member(GROUP, "b") };
    assert!(served.call(&tls(trusts_new)).await.is_none());
    assert!(served.call_on(open).await.is_some());
}

#[test]
fn an_unusable_file_is_named() {
    let dir = tempfile::tempdir().unwrap();
    assert!(Security::from_dir(GROUP, dir.path()).unwrap_err().to_string().contains("ca.crt"));
    let pem = Pem { key: b"not a key".into(), ..Authority::new().member(GROUP, "a") };
    assert!(Security::from_pem(GROUP, pem).unwrap_err().to_string().contains("tls.key"));
}
