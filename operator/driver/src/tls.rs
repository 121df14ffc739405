//! Keeps a group's certificates as they should be: the authority, each member's, and the operator's
//! own, which is never stored.

use std::time::{Duration, Instant};

use frappe_planner::{Node, Ordinal, Process, Volume};
use frappe_transport::{Pem, Security, member_names, operator_name};
use time::OffsetDateTime;

use crate::{Credentials, Event, Host, HostError, Inventory, Signer, admin::Admin, authority::Authority};

const OPERATOR_LIFETIME: Duration = Duration::from_secs(86_400);

/// With a shorter lifetime, a certificate would be due again as soon as it is made.
const MIN_LIFETIME: Duration = Duration::from_secs(3);

/// How often members are asked whether a change of authority can go on, and a failed write is retried.
const RETRY_EVERY: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct Tls {
    /// How long a member's certificate lasts. It is renewed when a third of that is left.
    pub lifetime: Duration,
    /// The user's own authority. Without one, the driver makes and renews its own.
    pub signer: Option<Signer>,
    /// Why the host could not read the authority that the user named. The present one then stays in use.
    pub signer_unreadable: Option<String>,
    /// Changing this text replaces the driver's own authority.
    pub rotation: String,
}

impl Default for Tls {
    fn default() -> Self {
        Self {
            lifetime: Duration::from_secs(90 * 86_400),
            signer: None,
            signer_unreadable: None,
            rotation: String::new(),
        }
    }
}

#[derive(Default)]
pub struct CertificateManager {
    operator: Option<(Credentials, Security)>,
    /// The user's authority as it was given, and what checking it gave.
    checked: Option<(Signer, Result<Signer, String>)>,
    probed_at: Option<Instant>,
    /// The last write that the host refused.
    refused: Option<(Instant, String)>,
}

/// The state of the certificates after one pass.
#[derive(Default)]
pub struct CertificateReport {
    /// How to reach the members, once there is an authority.
    pub security: Option<Security>,
    /// The members that have no credentials to start with.
    pub without_credentials: Vec<Ordinal>,
    /// The authority is being replaced.
    pub changing: bool,
    /// Why certificates could not be made or stored.
    pub failures: Vec<String>,
    pub events: Vec<Event>,
}

impl CertificateManager {
    pub async fn reconcile<H: Host>(
        &mut self,
        group: &str,
        tls: &Tls,
        host: &H,
        inventory: &Inventory<H::Handle>,
    ) -> CertificateReport {
        let lacking = inventory.members.iter().filter(|hosted| hosted.credentials.is_none());
        let mut report = CertificateReport {
            without_credentials: lacking.map(|hosted| hosted.member.ordinal).collect(),
            ..CertificateReport::default()
        };
        self.refused.take_if(|(at, _)| at.elapsed() >= RETRY_EVERY);
        let outcome = self.try_reconcile(group, tls, host, inventory, &mut report).await;
        report.failures.extend(outcome.err());
        report.failures.extend(self.refused.as_ref().map(|(_, why)| why.clone()));
        report.security = self.operator.as_ref().map(|(_, security)| security.clone());
        report
    }

    async fn try_reconcile<H: Host>(
        &mut self,
        group: &str,
        tls: &Tls,
        host: &H,
        inventory: &Inventory<H::Handle>,
        report: &mut CertificateReport,
    ) -> Result<(), String> {
        let now = OffsetDateTime::now_utc();
        let stored = inventory.authority.as_deref().map(Authority::parse).transpose()?;
        let checked = self.check(tls, now);
        let mut settled = false;
        if let Some(authority) = &stored {
            self.renew_operator(group, authority, now)?;
            report.changing = authority.is_changing();
            settled = self.issue_to_members(group, tls, authority, host, inventory, report).await?;
        }

        // Until here, an unusable authority from the user has not kept the present one from working.
        let tls = checked?;
        let mut next = stored.clone().map_or_else(|| Authority::new(group, &tls, now), Ok)?;
        next.aim_for(group, &tls, now)?;
        let message = match &stored {
            None => "making the group's certificate authority",
            Some(stored) if *stored != next => "changing which certificate authorities the members trust",
            Some(stored)
                if stored.is_changing() && settled && self.probe(group, stored, inventory).await? =>
            {
                next.advance();
                match next.is_changing() {
                    true => "switching to the new certificate authority, which every member trusts",
                    false => "dropping the old certificate authority, which no member uses",
                }
            }
            Some(_) => return Ok(()),
        };
        report.changing |= next.is_changing();
        if self.refused.is_none() {
            let outcome = host.store_authority(inventory.authority.as_deref(), &next.to_text()).await;
            self.note(outcome, "ChangeAuthority", message.into(), report);
        }
        Ok(())
    }

    fn check(&mut self, tls: &Tls, now: OffsetDateTime) -> Result<Tls, String> {
        if let Some(why) = &tls.signer_unreadable {
            return Err(why.clone());
        }
        let Some(given) = &tls.signer else { return Ok(tls.clone()) };
        self.checked.take_if(|(before, _)| before != given);
        let (_, outcome) = self.checked.get_or_insert_with(|| (given.clone(), given.checked(now)));
        let signer = outcome
            .clone()
            .map_err(|why| format!("the given certificate authority cannot be used: {why}"))?;
        Ok(Tls { signer: Some(signer), ..tls.clone() })
    }

    fn renew_operator(
        &mut self,
        group: &str,
        authority: &Authority,
        now: OffsetDateTime,
    ) -> Result<(), String> {
        let held = self.operator.as_ref().map(|(credentials, _)| credentials);
        if let Some(fresh) = authority.renew(held, vec![operator_name(group)], now, OPERATOR_LIFETIME)? {
            self.operator = Some((fresh.clone(), security(group, fresh)?));
        }
        Ok(())
    }

    /// Issues the certificates that are missing or due. Returns whether none was.
    async fn issue_to_members<H: Host>(
        &mut self,
        group: &str,
        tls: &Tls,
        authority: &Authority,
        host: &H,
        inventory: &Inventory<H::Handle>,
        report: &mut CertificateReport,
    ) -> Result<bool, String> {
        let now = OffsetDateTime::now_utc();
        let lifetime = tls.lifetime.max(MIN_LIFETIME);
        let mut settled = true;
        for hosted in &inventory.members {
            if hosted.member.volume == Volume::Lost && hosted.credentials.is_none() {
                continue;
            }
            if self.refused.is_some() {
                return Ok(false);
            }
            let names = member_names(group, &hosted.member.name);
            if let Some(fresh) = authority.renew(hosted.credentials.as_ref(), names, now, lifetime)? {
                settled = false;
                let outcome = host.store_credentials(hosted, &fresh).await;
                self.note(
                    outcome,
                    "IssueCertificate",
                    format!("issuing certificates to {}", hosted.member.name),
                    report,
                );
            }
        }
        Ok(settled)
    }

    /// A member that does not run will read its files when it starts, so it need not be waited for.
    async fn probe<H>(
        &mut self,
        group: &str,
        authority: &Authority,
        inventory: &Inventory<H>,
    ) -> Result<bool, String> {
        if self.probed_at.is_some_and(|at| at.elapsed() < RETRY_EVERY) {
            return Ok(false);
        }
        let credentials =
            authority.probe(vec![operator_name(group)], OffsetDateTime::now_utc(), OPERATOR_LIFETIME)?;
        let answers = Admin::default().observe(inventory, &security(group, credentials)?).await;
        self.probed_at = Some(Instant::now());
        Ok(inventory.members.iter().map(|hosted| &hosted.member).all(|member| {
            member.process != Process::Running
                || member.node == Node::Down
                || answers.get(&member.ordinal).is_some_and(Result::is_ok)
        }))
    }

    fn note(
        &mut self,
        outcome: Result<(), HostError>,
        kind: &'static str,
        message: String,
        report: &mut CertificateReport,
    ) {
        match outcome {
            Ok(()) => report.events.push(Event { kind, message, failed: false }),
            Err(HostError::Stale) => {}
            Err(HostError::Failed(why)) => {
                let message = format!("{message}: {why}");
                self.refused = Some((Instant::now(), message.clone()));
                report.events.push(Event { kind, message, failed: true });
            }
        }
    }
}

fn security(group: &str, Credentials { ca, certificate, key }: Credentials) -> Result<Security, String> {
    let pem = Pem { roots: ca.into(), certificate: certificate.into(), key: key.into() };
    Security::from_pem(group, pem).map_err(|error| error.to_string())
}
