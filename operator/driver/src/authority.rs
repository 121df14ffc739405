//! A group's authority, and its replacement in three stages, none of which breaks a connection.
//!
//! | stage | trusted | signs | ends when every running member |
//! | --- | --- | --- | --- |
//! | announced | old, new | old | accepts a certificate from the new one |
//! | switched | old, new | new | shows a certificate from the new one |
//! | steady | new | new | |
//!
//! Stages end on evidence and not after a delay, since files may take any time to reach a member.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use time::OffsetDateTime;

use crate::{
    Credentials, Signer, Tls,
    certificate::{AUTHORITY_LIFETIME, is_due},
};

const VERSION: u32 = 1;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Authority {
    version: u32,
    current: Root,
    /// The authority that the members are being told to trust, and that signs nothing yet.
    next: Option<Root>,
    /// The certificate of the previous authority, while members may still show what it signed.
    previous: Option<String>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Root {
    signer: Signer,
    /// The [`Tls::rotation`] that it was made for, or `None` if it is the user's.
    rotation: Option<String>,
}

impl Root {
    /// `tls.signer` must have been checked.
    fn new(group: &str, tls: &Tls, now: OffsetDateTime) -> Result<Self, String> {
        Ok(match &tls.signer {
            Some(signer) => Self { signer: signer.clone(), rotation: None },
            None => Self { signer: Signer::generate(group, now)?, rotation: Some(tls.rotation.clone()) },
        })
    }

    fn satisfies(&self, tls: &Tls, now: OffsetDateTime) -> bool {
        match &tls.signer {
            Some(signer) => self.signer.certificate == signer.certificate,
            None => {
                self.rotation.as_ref() == Some(&tls.rotation)
                    && !is_due(&self.signer.certificate, now, AUTHORITY_LIFETIME)
            }
        }
    }
}

impl Authority {
    pub fn new(group: &str, tls: &Tls, now: OffsetDateTime) -> Result<Self, String> {
        Ok(Self { version: VERSION, current: Root::new(group, tls, now)?, next: None, previous: None })
    }

    pub fn parse(text: &str) -> Result<Self, String> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        // serde's own message could quote a key.
        let damaged = |_| "the stored authority is damaged; delete it to have a new one made".to_owned();
        match serde_json::from_str::<Versioned>(text).map_err(damaged)?.version {
            VERSION => serde_json::from_str(text).map_err(damaged),
            other => {
                Err(format!("the stored authority has format {other}, which needs a newer version of Frappe"))
            }
        }
    }

    pub fn to_text(&self) -> String {
        serde_json::to_string_pretty(self).expect("it holds only strings")
    }

    pub fn is_changing(&self) -> bool {
        self.next.is_some() || self.previous.is_some()
    }

    /// Announces, amends or calls off a change, as `tls` needs. One that has switched finishes first.
    pub fn aim_for(&mut self, group: &str, tls: &Tls, now: OffsetDateTime) -> Result<(), String> {
        if self.current.satisfies(tls, now) {
            self.next = None;
        } else if self.previous.is_none() && !self.next.as_ref().is_some_and(|next| next.satisfies(tls, now))
        {
            self.next = Some(Root::new(group, tls, now)?);
        }
        Ok(())
    }

    /// Credentials with which a member can be reached only if it is ready for the next stage.
    pub fn probe(
        &self,
        names: Vec<String>,
        now: OffsetDateTime,
        lifetime: Duration,
    ) -> Result<Credentials, String> {
        match &self.next {
            Some(next) => next.signer.issue(names, &self.roots(), now, lifetime),
            None => self.current.signer.issue(names, &self.current.signer.certificate, now, lifetime),
        }
    }

    pub fn advance(&mut self) {
        self.previous =
            self.next.take().map(|next| std::mem::replace(&mut self.current, next).signer.certificate);
    }

    /// The credentials that should replace `held`, or `None` if `held` is still good.
    pub fn renew(
        &self,
        held: Option<&Credentials>,
        names: Vec<String>,
        now: OffsetDateTime,
        lifetime: Duration,
    ) -> Result<Option<Credentials>, String> {
        let signer = &self.current.signer;
        let ca = self.roots();
        match held.filter(|held| signer.issued(held) && !is_due(&held.certificate, now, lifetime)) {
            Some(held) => Ok((held.ca != ca).then(|| Credentials { ca, ..held.clone() })),
            None => signer.issue(names, &ca, now, lifetime).map(Some),
        }
    }

    fn roots(&self) -> String {
        let next = self.next.as_ref().map(|next| &next.signer.certificate);
        self.previous
            .iter()
            .chain([&self.current.signer.certificate])
            .chain(next)
            .map(String::as_str)
            .collect()
    }
}
