//! Certificates for tests.

use std::{fs, path::Path};

use frappe_transport::{CERTIFICATE_FILE, KEY_FILE, Pem, ROOTS_FILE};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    pub fn generate() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Self(CertifiedIssuer::self_signed(params, new_key()).unwrap())
    }

    pub fn issue(&self, names: Vec<String>) -> Pem {
        let key = new_key();
        let certificate = CertificateParams::new(names).unwrap().signed_by(&key, &self.0).unwrap();
        Pem {
            roots: self.0.pem().into(),
            certificate: certificate.pem().into(),
            key: key.serialize_pem().into(),
        }
    }

    /// Issues into a folder, as `--tls-dir` wants it.
    pub fn issue_into(&self, dir: &Path, names: Vec<String>) {
        let pem = self.issue(names);
        fs::create_dir_all(dir).unwrap();
        for (file, bytes) in
            [(ROOTS_FILE, pem.roots), (CERTIFICATE_FILE, pem.certificate), (KEY_FILE, pem.key)]
        {
            fs::write(dir.join(file), bytes).unwrap();
        }
    }
}

/// Of the kind that the operator makes.
fn new_key() -> KeyPair {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap()
}
