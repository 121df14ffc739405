//! Who may use the peer port.

use frappe_api::{
    admin::{ObserveRequest, admin_client::AdminClient},
    peer::{Frame, Hello, frame::Content, peer_client::PeerClient},
    v1::{StatusRequest, log_client::LogClient},
};
use frappe_process_tests::{Authority, Group, Load, Setup, within};
use frappe_transport::{Expect, Pem, Security, dial, member_names, operator_name};
use tokio_stream::StreamExt;
use tonic::{Code, Status, transport::Channel};

async fn channel(group: &Group, pem: Option<Pem>) -> Result<Channel, Status> {
    let security = pem.map_or(Security::plaintext(), |pem| Security::from_pem("test", pem).unwrap());
    let dialled = dial(&group[0].peer_address(), &security, Expect::Member("m0")).await;
    dialled.map_err(|error| Status::unavailable(error.to_string()))
}

async fn observe(group: &Group, pem: Option<Pem>) -> Result<(), Status> {
    AdminClient::new(channel(group, pem).await?).observe(ObserveRequest::default()).await.map(drop)
}

/// Opens a link in the name of member 1.
async fn link(group: &Group, pem: Option<Pem>) -> Result<(), Status> {
    let contact = group[1].contact();
    let hello = Hello {
        oldest_version: 1,
        newest_version: 1,
        group: "test".into(),
        epoch: group.birth.epoch,
        id: contact.id,
        name: contact.name,
        address: contact.address,
        bulk: false,
        ..Hello::default()
    };
    let frames =
        tokio_stream::once(Frame { content: Some(Content::Hello(hello)) }).chain(tokio_stream::pending());
    let mut answer = PeerClient::new(channel(group, pem).await?).link(frames).await?.into_inner();
    within("a hello", answer.message()).await?.map(drop).ok_or_else(|| Status::aborted("no hello"))
}

#[tokio::test]
async fn only_the_operator_administers_and_only_the_named_member_links() {
    let group = Setup::voters(2).tls().start().await;
    let authority = group.authority.as_ref().unwrap();
    let issue = |names| Some(authority.issue(names));
    let (operator, member) = (issue(vec![operator_name("test")]), issue(member_names("test", "m1")));
    observe(&group, operator.clone()).await.unwrap();
    link(&group, member.clone()).await.unwrap();

    assert_eq!(observe(&group, member).await.unwrap_err().code(), Code::PermissionDenied);
    assert_eq!(link(&group, operator.clone()).await.unwrap_err().code(), Code::PermissionDenied);
    assert_eq!(
        link(&group, issue(member_names("test", "m7"))).await.unwrap_err().code(),
        Code::PermissionDenied
    );

    let all_names = |group| [member_names(group, "m1"), vec![operator_name(group)]].concat();
    let roots = operator.clone().unwrap().roots;
    let foreign = Pem { roots, ..Authority::generate().issue(all_names("test")) };
    for pem in [None, issue(all_names("other")), Some(foreign)] {
        observe(&group, pem.clone()).await.unwrap_err();
        link(&group, pem).await.unwrap_err();
    }

    let log_on_peer_port =
        LogClient::new(channel(&group, operator).await.unwrap()).status(StatusRequest {}).await;
    assert_eq!(log_on_peer_port.unwrap_err().code(), Code::Unimplemented);
    let admin_on_app_port = AdminClient::new(group[0].app().0).observe(ObserveRequest::default()).await;
    assert_eq!(admin_on_app_port.unwrap_err().code(), Code::Unimplemented);
    group[1].app().propose("unharmed").await;
}

#[tokio::test]
async fn a_new_authority_needs_no_restart_and_fails_no_write() {
    let mut group = Setup::voters(3).tls().start().await;
    let load = Load::start(group[0].app(), 100);
    let old_operator = group.authority.as_ref().unwrap().issue(vec![operator_name("test")]);
    let new = Authority::generate();
    let new_operator = new.issue(vec![operator_name("test")]);
    for member in &mut group.members {
        new.issue_into(member.tls_dir.as_ref().unwrap(), member_names("test", &member.name));
        member.operator = Security::from_pem("test", new_operator.clone()).unwrap();
    }
    observe(&group, Some(Pem { roots: new_operator.roots, ..old_operator })).await.unwrap_err();

    // A member that knows only the new authority can join only if the others have taken it up.
    group.authority = Some(new);
    let joined = group.add().await;
    group.reconfigure(&[joined, 1, 2]).await;
    load.verify(&group).await;
    group.assert_sound().await;
}

#[tokio::test]
async fn the_sidecar_will_not_offer_the_apps_port_beyond_loopback() {
    let mut group = Setup::voters(1).prepare().await;
    // An address reserved for documentation, which no machine has: even a faulty sidecar cannot bind it.
    group[0].flags.push("--app-listen=192.0.2.1:17070".into());
    let mut sidecar = group[0].spawn_at(group[0].host);
    assert!(!sidecar.exited().await.success());
    assert!(sidecar.output().contains("loopback"), "{}", sidecar.output());
}

/// That is what a dial looks like which was meant for another member, at an address that has moved.
#[tokio::test]
async fn a_member_that_says_hello_and_hangs_up_is_not_taken_for_dead() {
    let mut group = Setup::voters(2).tls().patient().start().await;
    group.reconfigure(&[1, 0]).await;
    // Frozen, the leader cannot undo a wrong verdict by speaking again.
    group[1].freeze().await;
    for _ in 0..5 {
        link(&group, Some(group.authority.as_ref().unwrap().issue(member_names("test", "m1"))))
            .await
            .unwrap();
        assert_eq!(group[0].status().await.leader, "m1");
    }
}
