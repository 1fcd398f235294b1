//! The certificate that devices are shown.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use aot_client::Client;
use aot_net::files;
use aot_net::tls::TlsAcceptor;
use aot_wire::codec::Wire;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, PrivatePkcs8KeyDer};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use crate::exit::bad_input;

const STASH: &str = "certificate";
const MAX_PEM_BYTES: usize = 64 << 10;

pub struct Certificate {
    pub acceptor: TlsAcceptor,
    /// SHA-256, as browsers show it.
    pub fingerprint: String,
}

fn assemble(chain: Vec<CertificateDer<'static>>, key: PrivateKeyDer<'static>) -> Result<Certificate> {
    let digest = Sha256::digest(chain.first().context("there is no certificate in it")?);
    let config =
        rustls::ServerConfig::builder_with_provider(Arc::new(rustls::crypto::aws_lc_rs::default_provider()))
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_no_client_auth()
            .with_single_cert(chain, key)?;
    let fingerprint = digest.iter().map(|byte| format!("{byte:02X}")).collect::<Vec<_>>().join(":");
    Ok(Certificate { acceptor: Arc::new(config).into(), fingerprint })
}

pub fn read(chain: &Path, key: &Path) -> Result<Certificate> {
    let text = |path| files::read_text(path, MAX_PEM_BYTES).map(Zeroizing::new).map_err(bad_input);
    let (chain_text, key_text) = (text(chain)?, text(key)?);
    let parse = || {
        let chain = CertificateDer::pem_slice_iter(chain_text.as_bytes()).collect::<Result<_, _>>()?;
        assemble(chain, PrivateKeyDer::from_pem_slice(key_text.as_bytes()).context("no key was found")?)
    };
    let advice = "give a certificate and its own unencrypted key, both as PEM";
    parse().map_err(|cause| {
        bad_input(format!("{} with {} cannot be used: {cause}; {advice}", chain.display(), key.display()))
    })
}

/// Made once and kept in the profile, so that a browser that warns again has a reason.
pub async fn self_made(client: &Client) -> Result<Certificate> {
    let stashed = match client.stashed(STASH).await? {
        Some(stashed) => stashed,
        None => {
            // Browsers take no Ed25519 certificates.
            let key = Zeroizing::new(rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?);
            let mut params = rcgen::CertificateParams::new(["aot.invalid".into()])?;
            params.distinguished_name.push(rcgen::DnType::CommonName, "AOT");
            params.extended_key_usages = vec![rcgen::ExtendedKeyUsagePurpose::ServerAuth];
            let made = Zeroizing::new(
                (params.self_signed(&*key)?.der().to_vec(), Zeroizing::new(key.serialize_der())).encode(),
            );
            client.stash(STASH, made.clone()).await?;
            made
        }
    };
    let (certificate, key) = <(Vec<u8>, Vec<u8>)>::decode(&stashed)?;
    assemble(vec![certificate.into()], PrivatePkcs8KeyDer::from(key).into())
}
