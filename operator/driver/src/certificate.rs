//! Makes and reads certificates. Nothing here knows when they are due.

use std::time::Duration;

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer,
    KeyPair, KeyUsagePurpose, PublicKeyData,
};
use serde::{Deserialize, Serialize};
use time::OffsetDateTime;
use x509_parser::{
    asn1_rs::{Any, FromDer},
    pem::Pem,
};

/// Certificates are valid from this long ago, for the sake of clocks that lag.
const CLOCK_SKEW: Duration = Duration::from_secs(3600);

/// How long an authority of our own lasts. No certificate is made to last longer.
pub const AUTHORITY_LIFETIME: Duration = Duration::from_secs(3650 * 86_400);

const END: &str = "-----END CERTIFICATE-----";

/// The PEM files `ca.crt`, `tls.crt` and `tls.key`.
#[derive(Clone, PartialEq, Eq)]
pub struct Credentials {
    pub ca: String,
    pub certificate: String,
    pub key: String,
}

/// A certificate that may sign others, and its key, in PEM.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signer {
    pub certificate: String,
    pub key: String,
}

impl Signer {
    pub(crate) fn generate(group: &str, now: OffsetDateTime) -> Result<Self, String> {
        let key = new_key()?;
        // Two authorities are trusted at once during a change, and are told apart by name.
        let tag: String = key.der_bytes().iter().rev().take(4).map(|byte| format!("{byte:02x}")).collect();
        let mut params =
            params(Vec::new(), &format!("Frappe authority {tag} of {group}"), now, AUTHORITY_LIFETIME)?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        Ok(Self { certificate: params.self_signed(&key).map_err(text)?.pem(), key: key.serialize_pem() })
    }

    /// Checks a user's authority, and leaves out any chain above it: that is not to be trusted.
    pub(crate) fn checked(&self, now: OffsetDateTime) -> Result<Self, String> {
        let pem = first_certificate(&self.certificate)?;
        let certificate = pem.parse_x509().map_err(text)?;
        if !certificate.is_ca() {
            return Err("its certificate may not sign others (it lacks CA:TRUE)".into());
        }
        if certificate.validity().not_after.to_datetime() <= now {
            return Err("its certificate has expired".into());
        }
        let key = read_key(&self.key, certificate.public_key().raw)?;
        if key.der_bytes() != &*certificate.public_key().subject_public_key.data {
            return Err("its key does not belong to its certificate".into());
        }
        let first = self.certificate.split_inclusive(END).next().unwrap_or_default();
        let signer = Self { certificate: format!("{}\n", first.trim()), key: key.serialize_pem() };
        signer.issue(Vec::new(), "", now, CLOCK_SKEW)?;
        Ok(signer)
    }

    /// A new key, and a certificate for it that is followed by the signer's own.
    pub(crate) fn issue(
        &self,
        names: Vec<String>,
        roots: &str,
        now: OffsetDateTime,
        lifetime: Duration,
    ) -> Result<Credentials, String> {
        let issuer =
            KeyPair::from_pem(&self.key).and_then(|key| Issuer::from_ca_cert_pem(&self.certificate, key));
        let holder = names.last().cloned().unwrap_or_default();
        let mut params = params(names, &holder, now, lifetime)?;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        params.use_authority_key_identifier_extension = true;
        let key = new_key()?;
        let certificate =
            params.signed_by(&key, &issuer.map_err(text)?).map_err(text)?.pem() + &self.certificate;
        Ok(Credentials { ca: roots.to_owned(), certificate, key: key.serialize_pem() })
    }

    pub(crate) fn issued(&self, credentials: &Credentials) -> bool {
        credentials.certificate.ends_with(&self.certificate)
    }
}

/// Whether a certificate has less than a third of `lifetime` left, far more than all of it, or is unreadable.
pub fn is_due(certificate: &str, now: OffsetDateTime, lifetime: Duration) -> bool {
    let lifetime = lifetime.min(AUTHORITY_LIFETIME);
    let end =
        first_certificate(certificate).ok().and_then(|pem| Some(pem.parse_x509().ok()?.validity().not_after));
    end.is_none_or(|end| !(now + lifetime / 3..now + lifetime + CLOCK_SKEW).contains(&end.to_datetime()))
}

fn params(
    names: Vec<String>,
    subject: &str,
    now: OffsetDateTime,
    lifetime: Duration,
) -> Result<CertificateParams, String> {
    let mut params = CertificateParams::new(names).map_err(text)?;
    params.distinguished_name = DistinguishedName::new();
    // X.509 allows a common name 64 characters.
    params.distinguished_name.push(DnType::CommonName, subject.chars().take(64).collect::<String>());
    params.not_before = now - CLOCK_SKEW;
    params.not_after = now + lifetime.min(AUTHORITY_LIFETIME);
    Ok(params)
}

fn first_certificate(pem: &str) -> Result<Pem, String> {
    let first = Pem::iter_from_buffer(pem.as_bytes()).next().and_then(Result::ok);
    first.filter(|pem| pem.label == "CERTIFICATE").ok_or_else(|| "it holds no PEM certificate".into())
}

/// Reads PKCS #8, and also the bare RSA and EC keys that cert-manager and OpenSSL write, which ring
/// takes only inside a PKCS #8 envelope. The algorithm for that is the one in the public key's.
fn read_key(pem: &str, public_key_info: &[u8]) -> Result<KeyPair, String> {
    let mut blocks = Pem::iter_from_buffer(pem.as_bytes()).map_while(Result::ok);
    let block =
        blocks.find(|block| block.label.ends_with("PRIVATE KEY")).ok_or("it holds no PEM private key")?;
    let der = if block.label == "PRIVATE KEY" {
        block.contents
    } else {
        let fields = Any::from_der(public_key_info).map_err(text)?.1.data;
        let algorithm = &fields[..fields.len() - Any::from_der(fields).map_err(text)?.0.len()];
        const INTEGER: u8 = 0x02;
        const OCTETS: u8 = 0x04;
        const SEQUENCE: u8 = 0x30;
        der(SEQUENCE, &[&der(INTEGER, &[0]), algorithm, &der(OCTETS, &block.contents)].concat())
    };
    KeyPair::try_from(der).map_err(|_| "its key is encrypted, or is not RSA, P-256, P-384 or Ed25519".into())
}

fn der(tag: u8, content: &[u8]) -> Vec<u8> {
    let length: Vec<u8> = content.len().to_be_bytes().into_iter().skip_while(|&byte| byte == 0).collect();
    match u8::try_from(content.len()) {
        Ok(short @ ..0x80) => [&[tag, short], content].concat(),
        _ => [&[tag, 0x80 | length.len() as u8], &length[..], content].concat(),
    }
}

fn text(error: impl ToString) -> String {
    error.to_string()
}

/// rcgen's default is P-384, which makes each handshake several milliseconds longer.
fn new_key() -> Result<KeyPair, String> {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).map_err(text)
}
