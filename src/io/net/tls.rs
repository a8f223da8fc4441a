//! A server's certificate: the page's, or SIP's.

use std::io;
use std::path::Path;
use std::sync::Arc;

use ring::digest::{SHA256, digest};
use rustls::ServerConfig;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::ParsedCertificate;

use crate::base::error::{Error, Result, invalid};
use crate::base::text::Lines;

const MAX_FILE: u64 = 1 << 20;

pub(crate) struct Tls {
    pub config: Arc<ServerConfig>,
    pub certificate: CertificateDer<'static>,
}

impl Tls {
    pub fn load(chain_file: &Path, key_file: &Path) -> Result<Self> {
        let chain = read_pem(chain_file, "certificate", |text| {
            let chain: Vec<_> = CertificateDer::pem_slice_iter(text).collect::<Result<_, _>>()?;
            if chain.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(chain) }
        })?;
        let key =
            read_pem(key_file, "private key without a passphrase", PrivateKeyDer::from_pem_slice)?;
        Self::new(chain, key).map_err(|cause| {
            let (path, why) = match cause {
                rustls::Error::InconsistentKeys(_) => {
                    (key_file, format!("it is not the key of {}", chain_file.display()))
                }
                rustls::Error::InvalidCertificate(_) => (chain_file, cause.to_string()),
                _ => (key_file, cause.to_string()),
            };
            Error::Read { path: path.into(), cause: invalid(why) }
        })
    }

    /// SHA-256, as browsers show it.
    pub fn fingerprint(&self) -> String {
        let hash = digest(&SHA256, &self.certificate);
        Vec::from_iter(hash.as_ref().iter().map(|byte| format!("{byte:02X}"))).join(":")
    }

    pub fn is_for(&self, name: &str) -> bool {
        let both = ParsedCertificate::try_from(&self.certificate)
            .ok()
            .zip(ServerName::try_from(name).ok());
        both.is_some_and(|(certificate, name)| {
            rustls::client::verify_server_name(&certificate, &name).is_ok()
        })
    }

    pub fn new(
        chain: Vec<CertificateDer<'static>>,
        key: PrivateKeyDer<'static>,
    ) -> Result<Self, rustls::Error> {
        let certificate = chain.first().ok_or(rustls::Error::NoCertificatesPresented)?.clone();
        let config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(chain, key)?;
        Ok(Self { config: config.into(), certificate })
    }
}

#[allow(
    deprecated,
    reason = "the provider with post-quantum key exchange adds minutes of C to the build"
)]
pub(super) fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

/// Reads a PEM file in UTF-8 or UTF-16, with any line endings. Errors never quote the file,
/// since it may hold a private key.
fn read_pem<T>(
    path: &Path,
    what: &str,
    parse: impl Fn(&[u8]) -> Result<T, pem::Error>,
) -> Result<T> {
    let read = || {
        let file = io::Read::take(std::fs::File::open(path)?, MAX_FILE);
        let mut lines = Lines::new(io::BufReader::new(file))?;
        let mut text = String::new();
        while let Some((line, _)) = lines.read()? {
            text += &(line + "\n");
        }
        parse(text.as_bytes()).map_err(|_| invalid(format!("it holds no {what} in PEM form")))
    };
    read().map_err(|cause| Error::Read { path: path.into(), cause })
}
