//! Mutual TLS: who is refused, and certificates that change under load.

use frappe_api::admin::{ObserveRequest, admin_client::AdminClient};
use frappe_kubernetes_tests::{Load, Site, kv, until, with_tools};
use frappe_transport::{Expect, Pem, Security, dial, operator_name};
use k8s_openapi::api::core::v1::Secret;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use serde_json::json;

use crate::names;

async fn credentials(site: &Site, member: &str) -> Pem {
    let mut files = site.api::<Secret>().get(&format!("{member}-tls")).await.unwrap().data.unwrap();
    let mut take = |name| files.remove(name).unwrap().0;
    Pem { roots: take("ca.crt"), certificate: take("tls.crt"), key: take("tls.key") }
}

/// Makes an admin call to kv-0.
async fn observe(site: &Site, security: Security) -> Result<(), tonic::Code> {
    let route = site.route("kv-0", 7071).await;
    let channel = dial(&route.address.to_string(), &security, Expect::AnyMember).await;
    let mut admin = AdminClient::new(channel.map_err(|_| tonic::Code::Unavailable)?);
    admin.observe(ObserveRequest::default()).await.map(drop).map_err(|status| status.code())
}

#[tokio::test]
async fn authorities_change_under_load_and_only_the_operator_may_administer() {
    let site = Site::new("authority").await;
    site.create(&with_tools(kv(json!({})))).await;
    let (load, lives) = (Load::start(&site).await, site.lives().await);

    let first = credentials(&site, "kv-0").await;
    site.change(json!({"tls": {"authorityGeneration": 1}})).await;
    site.ready().await;
    let second = credentials(&site, "kv-0").await;
    let (old_root, roots) =
        (String::from_utf8(first.roots).unwrap(), String::from_utf8(second.roots).unwrap());
    assert!(!roots.contains(old_root.trim()), "the old authority is no longer trusted");

    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let authority = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
    let files = json!({"tls.crt": authority.pem(), "tls.key": authority.key().serialize_pem()});
    site.change(json!({"tls": {"authoritySecret": "ours"}})).await;
    assert!(site.blocked_by("the Secret ours, which does not exist").await.holds("Available"));
    site.apply(
        &json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "ours"}, "stringData": files}),
    )
    .await;
    site.ready().await;
    let member = credentials(&site, "kv-1").await;
    assert_eq!(String::from_utf8_lossy(&member.roots).trim(), authority.pem().trim());
    assert_eq!(site.lives().await, lives);
    load.finish().await.assert_flawless();

    // Holding the authority, the test can show that it is the name that is refused, and nothing else.
    let group = format!("kv.{}", site.namespace);
    let operator_of = |other: &str| {
        let key = KeyPair::generate().unwrap();
        let signed =
            CertificateParams::new([operator_name(other)]).unwrap().signed_by(&key, &authority).unwrap();
        let pem = Pem {
            roots: authority.pem().into(),
            certificate: signed.pem().into(),
            key: key.serialize_pem().into(),
        };
        Security::from_pem(&group, pem).unwrap()
    };
    assert_eq!(observe(&site, operator_of(&group)).await, Ok(()));
    assert!(observe(&site, operator_of("other.default")).await.is_err());
    assert!(observe(&site, Security::plaintext()).await.is_err());
    assert_eq!(
        observe(&site, Security::from_pem(&group, member).unwrap()).await,
        Err(tonic::Code::PermissionDenied)
    );

    let neighbour = site.pod("kv-1").await.status.unwrap().pod_ip.unwrap();
    let opens =
        async |host: &str, port| site.shell("kv-0", &format!("nc -w 2 {host} {port} -e true")).await.is_ok();
    assert!(opens("127.0.0.1", 7070).await && opens(&neighbour, 7072).await);
    assert!(!opens(&neighbour, 7070).await, "the app's port is closed to other pods");
}

#[tokio::test]
async fn short_certificates_are_renewed_and_a_group_wakes_after_they_expire() {
    const LIFETIME: u64 = 24;
    let site = Site::new("renewal").await;
    let born = site.create(&kv(json!({"tls": {"certificateLifetime": format!("{LIFETIME}s")}}))).await;
    let (load, lives) = (Load::start(&site).await, site.lives().await);

    // By the second renewal the first certificates have expired. A new member must shake hands anew.
    for _ in 0..2 {
        let before = credentials(&site, "kv-0").await.certificate;
        until("a certificate is renewed", async || credentials(&site, "kv-0").await.certificate != before)
            .await;
    }
    site.change(json!({"replicas": 4})).await;
    site.ready().await;
    load.goes_on_through("kv-3").await;
    assert!(site.lives().await.iter().all(|(name, life)| name == "kv-3" || lives[name] == *life));
    load.finish().await.assert_flawless();

    let load = Load::start(&site).await;
    site.stop_operator().await;
    site.kubectl("delete pod -l frappe.dev/group=kv --wait=false").await;
    // Certificates expire by the clock, and no operator is there to renew them.
    tokio::time::sleep(std::time::Duration::from_secs(LIFETIME)).await;
    site.start_operator().await;
    load.goes_on().await;
    assert_eq!(site.ready().await.epoch, born.epoch);
    load.finish().await.assert_failed_only_on(&[names(&born), vec!["kv-3"]].concat());
}
