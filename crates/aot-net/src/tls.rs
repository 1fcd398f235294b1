//! TLS 1.3 in which the directory's Ed25519 keys stand in for certificate authorities.
//!
//! There is no resumption, which would link a client's connections, and no server name.

use std::sync::Arc;

use aot_wire::crypto::{PublicKey, Secret, SigningSeed};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{NoServerSessionStorage, ParsedCertificate};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, Error, ServerConfig,
    SignatureScheme,
};
pub use tokio_rustls::{TlsAcceptor, TlsConnector};
use zeroize::Zeroizing;

/// The DER in front of an Ed25519 seed and of a public key (RFC 8410).
const PKCS8_PREFIX: [u8; 16] = [0x30, 0x2e, 2, 1, 0, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 4, 0x22, 4, 0x20];
const SPKI_PREFIX: [u8; 12] = [0x30, 0x2a, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 3, 0x21, 0];

/// A node's self-signed certificate and its key.
#[derive(Clone)]
pub struct Identity(Arc<SingleCertAndKey>);

impl Identity {
    pub fn new(seed: &SigningSeed) -> Self {
        let der = Zeroizing::new([&PKCS8_PREFIX[..], seed.expose()].concat());
        let der = PrivatePkcs8KeyDer::from(&der[..]);
        let pair = rcgen::KeyPair::from_pkcs8_der_and_sign_algo(&der, &rcgen::PKCS_ED25519)
            .expect("the DER is well-formed");
        let certificate =
            rcgen::CertificateParams::default().self_signed(&pair).expect("the default parameters are valid");
        let key = aws_lc_rs::sign::any_eddsa_type(&der).expect("the DER is well-formed");
        Self(Arc::new(CertifiedKey::new(vec![certificate.der().clone()], key).into()))
    }
}

/// The Ed25519 key in a certificate. Nothing else in it matters.
pub fn key_of(certificate: &CertificateDer<'_>) -> Option<PublicKey> {
    let info = ParsedCertificate::try_from(certificate).ok()?.subject_public_key_info();
    info.strip_prefix(&SPKI_PREFIX)?.try_into().ok().map(PublicKey)
}

/// Callers may show a certificate; whether its key is a member's is decided for each request.
pub fn acceptor(identity: &Identity) -> TlsAcceptor {
    let provider = Arc::new(aws_lc_rs::default_provider());
    let mut config = ServerConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(&[&rustls::version::TLS13])
        .expect("the provider supports TLS 1.3")
        .with_client_cert_verifier(Arc::new(KeyCheck { pinned: None, provider }))
        .with_cert_resolver(identity.0.clone());
    config.session_storage = Arc::new(NoServerSessionStorage {});
    config.send_tls13_tickets = 0;
    TlsAcceptor::from(Arc::new(config))
}

/// Connects only to the holder of `pinned`.
pub fn connector(pinned: PublicKey, identity: Option<&Identity>) -> TlsConnector {
    connector_to(Some(pinned), identity)
}

/// Without a key, anyone may answer.
pub(crate) fn connector_to(pinned: Option<PublicKey>, identity: Option<&Identity>) -> TlsConnector {
    let provider = Arc::new(aws_lc_rs::default_provider());
    let builder = ClientConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(&[&rustls::version::TLS13])
        .expect("the provider supports TLS 1.3")
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(KeyCheck { pinned, provider }));
    let mut config = match identity {
        Some(identity) => builder.with_client_cert_resolver(identity.0.clone()),
        None => builder.with_no_client_auth(),
    };
    config.resumption = rustls::client::Resumption::disabled();
    config.enable_sni = false;
    TlsConnector::from(Arc::new(config))
}

/// Why a handshake failed, for a user.
pub(crate) fn explain(error: std::io::Error) -> std::io::Error {
    use std::io::ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, UnexpectedEof};
    std::io::Error::other(match error.get_ref().and_then(|cause| cause.downcast_ref::<Error>()) {
        Some(Error::InvalidCertificate(_) | Error::NoCertificatesPresented) => {
            "it did not prove the key that the directory lists; another node, or something in between, answers there".into()
        }
        Some(cause) => format!("it does not speak a node's TLS, so another program may have that port: {cause}"),
        None if matches!(error.kind(), UnexpectedEof | ConnectionReset | ConnectionAborted | BrokenPipe) => {
            "it closed the connection during the handshake; it may be restarting or over its limits".into()
        }
        None => format!("the line failed during the handshake: {error}"),
    })
}

/// The name that rustls insists on; it is neither sent nor checked.
pub fn any_name() -> ServerName<'static> {
    ServerName::try_from("aot.invalid").expect("the name is well-formed")
}

#[derive(Debug)]
struct KeyCheck {
    pinned: Option<PublicKey>,
    provider: Arc<CryptoProvider>,
}

impl KeyCheck {
    fn key(&self, certificate: &CertificateDer<'_>) -> Result<(), Error> {
        let key = key_of(certificate).filter(|key| self.pinned.is_none_or(|pinned| pinned == *key));
        key.map(drop).ok_or(Error::InvalidCertificate(CertificateError::UnknownIssuer))
    }
}

/// The part that both of rustls's verifier traits spell out alike.
macro_rules! signature_checks {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(Error::General("TLS 1.2 is not used".into()))
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            rustls::crypto::verify_tls13_signature(
                message,
                certificate,
                signature,
                &self.provider.signature_verification_algorithms,
            )
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }
    };
}

impl ServerCertVerifier for KeyCheck {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.key(certificate).map(|()| ServerCertVerified::assertion())
    }

    signature_checks!();
}

impl ClientCertVerifier for KeyCheck {
    fn client_auth_mandatory(&self) -> bool {
        false
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.key(certificate).map(|()| ClientCertVerified::assertion())
    }

    signature_checks!();
}
