//! The self-signed certificate. It is kept in a file, so that a browser that has accepted it need
//! not be asked again after a restart.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, RootCertStore};

use crate::base::error::invalid;
use crate::io::net::tls::Tls;

/// The number is the format's version: a line of names, then the certificate and its key as PEM.
const FILE: &str = "conf/certificate-1.pem";
const NAMES_LABEL: &str = "Names:";
const MAX_NAMES: usize = 64;
const MAX_FILE: u64 = 64 << 10;

/// The user's state folder, as the XDG Base Directory Specification defines it.
pub(super) fn state_folder() -> Option<PathBuf> {
    let absolute =
        |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    absolute("XDG_STATE_HOME").or_else(|| Some(absolute("HOME")?.join(".local/state")))
}

/// Returns the certificate that is kept under `state`, or makes one for `host` and `other_names`
/// and keeps that. Only `host` must be in a kept one, since a machine's other names come and go.
pub(super) fn load_or_make(
    state: Option<&Path>,
    host: &str,
    other_names: &[String],
    warn: &mut dyn FnMut(String),
) -> io::Result<Tls> {
    let mut names = vec![host];
    names.extend(other_names.iter().map(String::as_str));
    let not_kept = |why: String| {
        format!(
            "cannot keep the page's certificate {why}, so browsers will warn again after a \
             restart; XDG_STATE_HOME chooses the folder"
        )
    };
    let Some(path) = state.map(|state| state.join(FILE)) else {
        warn(not_kept("without a home folder".into()));
        return parse(&generate(&names)?);
    };
    let not_kept = |cause| not_kept(format!("in {}: {cause}", path.display()));
    let kept = match read(&path) {
        Ok(kept) => kept,
        Err(cause) => {
            warn(not_kept(cause));
            return parse(&generate(&names)?);
        }
    };
    if let Some(kept) = &kept {
        match check(kept, host, UnixTime::now()) {
            Ok(tls) => return Ok(tls),
            Err(fault) => warn(format!(
                "the certificate in {} {fault}, so there is a new one, and browsers will warn again",
                path.display()
            )),
        }
        // With the old names too, two servers that share the file do not renew it in turn.
        let listed = kept.lines().find_map(|line| line.strip_prefix(NAMES_LABEL));
        let listed = listed.unwrap_or_default().split_whitespace();
        names.extend(listed.filter(|&name| ServerName::try_from(name).is_ok()));
    }
    let text = generate(&names)?;
    write(&path, &text).unwrap_or_else(|cause| warn(not_kept(cause)));
    parse(&text)
}

/// Returns the text of the file. The certificate is valid until the year 4096.
pub(super) fn generate(names: &[&str]) -> io::Result<String> {
    let mut unique = Vec::new();
    for name in names.iter().map(ToString::to_string) {
        if !unique.contains(&name) && unique.len() < MAX_NAMES {
            unique.push(name);
        }
    }
    let heading = format!("{NAMES_LABEL} {}\n", unique.join(" "));
    let key = rcgen::KeyPair::generate().map_err(io::Error::other)?;
    let mut params = rcgen::CertificateParams::new(unique).map_err(io::Error::other)?;
    params.distinguished_name.push(rcgen::DnType::CommonName, "conf");
    let certificate = params.self_signed(&key).map_err(io::Error::other)?;
    Ok(heading + &pem("CERTIFICATE", certificate.der()) + &pem("PRIVATE KEY", key.serialized_der()))
}

pub(super) fn parse(text: &str) -> io::Result<Tls> {
    let certificate = CertificateDer::from_pem_slice(text.as_bytes()).map_err(io::Error::other)?;
    let key = PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(io::Error::other)?;
    Tls::new(vec![certificate], key).map_err(io::Error::other)
}

/// Returns the certificate in `text`, or what is wrong with it.
fn check(text: &str, host: &str, now: UnixTime) -> Result<Tls, String> {
    const DAMAGED: &str = "is damaged";
    let tls = parse(text).map_err(|_| DAMAGED)?;
    match verify_signature_and_dates(&tls, now) {
        Ok(()) if tls.is_for(host) => Ok(tls),
        Ok(()) => Err(format!("is not for {host}")),
        Err(rustls::Error::InvalidCertificate(CertificateError::ExpiredContext { .. })) => {
            Err("has expired".into())
        }
        Err(_) => Err(DAMAGED.into()),
    }
}

fn verify_signature_and_dates(tls: &Tls, now: UnixTime) -> Result<(), rustls::Error> {
    let mut itself = RootCertStore::empty();
    itself.add(tls.certificate.clone())?;
    rustls::client::verify_server_cert_signed_by_trust_anchor(
        &ParsedCertificate::try_from(&tls.certificate)?,
        &itself,
        &[],
        now,
        tls.config.crypto_provider().signature_verification_algorithms.all,
    )
}

/// RFC 7468 §2.
fn pem(label: &str, der: &[u8]) -> String {
    let lines = der.chunks(48).map(|chunk| data_encoding::BASE64.encode(chunk) + "\n");
    format!("-----BEGIN {label}-----\n{}-----END {label}-----\n", String::from_iter(lines))
}

/// Returns `None` if there is no file yet. A file that others could read is made private again.
fn read(path: &Path) -> io::Result<Option<String>> {
    let metadata = match fs::metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        other => other?,
    };
    if !metadata.is_file() {
        return Err(invalid("it is not a file"));
    }
    if metadata.permissions().mode() & 0o077 != 0 {
        fs::set_permissions(path, Permissions::from_mode(0o600))?;
    }
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE).read_to_end(&mut bytes)?;
    Ok(Some(String::from_utf8_lossy(&bytes).into()))
}

/// Renames a finished file into place, so that a crash or a full disk leaves no half of one.
fn write(path: &Path, text: &str) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path.parent().unwrap_or(path))?;
    let draft = path.with_extension(format!("{:x}", crate::io::defaults::random()));
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
    file.write_all(text.as_bytes())
        .and_then(|()| file.sync_all())
        .and_then(|()| fs::rename(&draft, path))
        .inspect_err(|_| drop(fs::remove_file(&draft)))
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    /// Returns the fingerprint, and all warnings.
    fn start(state: Option<&Path>, host: &str) -> (String, String) {
        let mut warnings = String::new();
        let other_names = [format!("container{}", fastrand::u32(..))];
        let tls = load_or_make(state, host, &other_names, &mut |text| warnings += &text).unwrap();
        assert!(tls.is_for(host));
        (tls.fingerprint(), warnings)
    }

    #[test]
    fn it_is_kept_private_and_renewed_only_for_a_name_that_it_lacks() {
        let folder = tempfile::tempdir().unwrap();
        let state = Some(folder.path());
        let file = folder.path().join(FILE);
        let mode = |path: &Path| fs::metadata(path).unwrap().permissions().mode() & 0o777;
        let first = start(state, "192.0.2.1");
        assert_eq!((&*first.1, mode(&file), mode(file.parent().unwrap())), ("", 0o600, 0o700));
        fs::set_permissions(&file, Permissions::from_mode(0o644)).unwrap();
        assert_eq!((start(state, "192.0.2.1"), mode(&file)), (first.clone(), 0o600));

        let (renewed, warning) = start(state, "example.org");
        assert!(renewed != first.0 && warning.contains("is not for example.org"), "{warning}");
        assert_eq!(start(state, "192.0.2.1"), (renewed, String::new()));
        assert_eq!(fs::read_dir(file.parent().unwrap()).unwrap().count(), 1);
    }

    #[test]
    fn a_damaged_or_expired_one_is_replaced() {
        let folder = tempfile::tempdir().unwrap();
        let state = Some(folder.path());
        start(state, "a");
        let [whole, other] = [(); 2].map(|()| generate(&["a"]).unwrap());
        let key_at = |text: &str| text.find("-----BEGIN PRIVATE").unwrap();
        let with_other_key = [&whole[..key_at(&whole)], &other[key_at(&other)..]].concat();
        let mut der = parse(&whole).unwrap().certificate.to_vec();
        *der.last_mut().unwrap() ^= 1;
        let badly_signed = pem("CERTIFICATE", &der) + &whole[key_at(&whole)..];
        for text in ["", "Names: \u{fffd}", &whole[..300], &with_other_key, &badly_signed] {
            fs::write(folder.path().join(FILE), text).unwrap();
            let (renewed, warning) = start(state, "a");
            assert!(warning.contains("is damaged"), "{text}");
            assert_eq!(start(state, "a"), (renewed, String::new()));
        }
        let far_future = UnixTime::since_unix_epoch(Duration::from_secs(1 << 37));
        assert_eq!(check(&whole, "a", far_future).err().unwrap(), "has expired");
    }

    #[test]
    fn with_nowhere_to_write_each_start_has_its_own() {
        let file = tempfile::NamedTempFile::new().unwrap();
        for state in [None, Some(file.path()), Some(Path::new("/proc/none"))] {
            let [first, second] = [(); 2].map(|()| start(state, "a"));
            assert!(first.0 != second.0 && first.1.contains("cannot keep"), "{first:?}");
        }
    }
}
