//! DTLS for str0m, from the dimpl library.

use std::sync::{Arc, OnceLock};
use std::time::Instant;

use dimpl::{Config, Dtls, DtlsCertificate, Error, Output, ProtocolVersion};
use str0m::crypto::CryptoError;
use str0m::crypto::dtls::{DtlsInstance, DtlsProvider, DtlsVersion};

use super::{Ring, primitives};

impl DtlsProvider for Ring {
    fn generate_certificate(&self) -> Option<DtlsCertificate> {
        let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).ok()?;
        let certificate = rcgen::CertificateParams::default().self_signed(&key).ok()?;
        Some(DtlsCertificate {
            certificate: certificate.der().to_vec(),
            private_key: key.serialize_der(),
        })
    }

    /// Always DTLS 1.2, which every browser has.
    fn new_dtls(
        &self,
        certificate: &DtlsCertificate,
        now: Instant,
        _: DtlsVersion,
        mtu: Option<usize>,
    ) -> Result<Box<dyn DtlsInstance>, CryptoError> {
        // Building a configuration runs self-tests of every cipher, and str0m always asks for one MTU.
        static CONFIG: OnceLock<Arc<Config>> = OnceLock::new();
        let config = match CONFIG.get() {
            Some(config) => config.clone(),
            None => {
                // ICE has already proved the browser's address, so no cookie is needed.
                let config = Config::builder()
                    .with_crypto_provider(primitives::provider())
                    .use_server_cookie(false);
                let config = mtu.into_iter().fold(config, |config, mtu| config.mtu(mtu));
                let config = config.build().map_err(CryptoError::DtlsImpl)?;
                CONFIG.get_or_init(|| Arc::new(config)).clone()
            }
        };
        Ok(Box::new(Instance(Dtls::new_12(config, certificate.clone(), now))))
    }
}

#[derive(Debug)]
struct Instance(Dtls);

impl DtlsInstance for Instance {
    fn set_active(&mut self, active: bool) {
        self.0.set_active(active);
    }

    fn is_active(&self) -> bool {
        self.0.is_active()
    }

    fn protocol_version(&self) -> Option<ProtocolVersion> {
        self.0.protocol_version()
    }

    fn handle_packet(&mut self, packet: &[u8]) -> Result<(), Error> {
        self.0.handle_packet(packet)
    }

    fn handle_timeout(&mut self, now: Instant) -> Result<(), Error> {
        self.0.handle_timeout(now)
    }

    fn poll_output<'a>(&mut self, buffer: &'a mut [u8]) -> Output<'a> {
        self.0.poll_output(buffer)
    }

    fn send_application_data(&mut self, data: &[u8]) -> Result<usize, Error> {
        self.0.send_application_data(data)
    }

    fn close(&mut self) -> Result<(), Error> {
        self.0.close()
    }

    fn is_closing(&self) -> bool {
        self.0.is_closing()
    }

    fn is_closed(&self) -> bool {
        self.0.is_closed()
    }
}
