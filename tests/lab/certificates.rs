//! Certificates made for one run.

use openssl::asn1::Asn1Time;
use openssl::ec::{EcGroup, EcKey};
use openssl::hash::MessageDigest;
use openssl::nid::Nid;
use openssl::pkey::{PKey, Private};
use openssl::ssl::{SslAcceptor, SslMethod, SslVerifyMode};
use openssl::symm::Cipher;
use openssl::x509::extension::{BasicConstraints, SubjectAlternativeName};
use openssl::x509::{X509, X509Name};

pub struct Identity {
    key: PKey<Private>,
    certificate: X509,
}

impl Identity {
    /// Self-signed, for `name` and for 127.0.0.1.
    pub fn new(name: &str) -> Identity {
        Identity::make(name, &mut BasicConstraints::new(), Asn1Time::days_from_now(2).unwrap())
    }

    /// The same, marked as an issuer's as `openssl req -x509` marks it. `expiry` is in Unix time.
    pub fn as_issuer(name: &str, expiry: i64) -> Identity {
        Identity::make(name, BasicConstraints::new().critical().ca(), Asn1Time::from_unix(expiry).unwrap())
    }

    fn make(name: &str, constraints: &mut BasicConstraints, expiry: Asn1Time) -> Identity {
        let key =
            PKey::from_ec_key(EcKey::generate(&EcGroup::from_curve_name(Nid::X9_62_PRIME256V1).unwrap()).unwrap())
                .unwrap();
        let mut subject = X509Name::builder().unwrap();
        subject.append_entry_by_text("CN", name).unwrap();
        let (subject, mut builder) = (subject.build(), X509::builder().unwrap());
        builder.set_version(2).unwrap();
        builder.set_subject_name(&subject).unwrap();
        builder.set_issuer_name(&subject).unwrap();
        builder.set_pubkey(&key).unwrap();
        builder.set_not_before(&Asn1Time::from_unix(1_600_000_000).unwrap()).unwrap();
        builder.set_not_after(&expiry).unwrap();
        builder.append_extension(constraints.build().unwrap()).unwrap();
        let names =
            SubjectAlternativeName::new().dns(name).ip("127.0.0.1").build(&builder.x509v3_context(None, None)).unwrap();
        builder.append_extension(names).unwrap();
        builder.sign(&key, MessageDigest::sha256()).unwrap();
        Identity { key, certificate: builder.build() }
    }

    pub fn certificate_pem(&self) -> Vec<u8> {
        self.certificate.to_pem().unwrap()
    }

    pub fn encrypted_key_pem(&self, password: &str) -> Vec<u8> {
        self.key.private_key_to_pem_pkcs8_passphrase(Cipher::aes_128_cbc(), password.as_bytes()).unwrap()
    }

    /// With `client`, it demands that client's certificate.
    pub fn acceptor(&self, client: Option<&Identity>) -> SslAcceptor {
        let mut builder = SslAcceptor::mozilla_intermediate_v5(SslMethod::tls()).unwrap();
        builder.set_private_key(&self.key).unwrap();
        builder.set_certificate(&self.certificate).unwrap();
        if let Some(client) = client {
            builder.cert_store_mut().add_cert(client.certificate.clone()).unwrap();
            builder.set_verify(SslVerifyMode::PEER | SslVerifyMode::FAIL_IF_NO_PEER_CERT);
        }
        builder.build()
    }
}
