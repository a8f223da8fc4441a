//! Datagrams that a released build has sent. Every later build must accept them.

/// The lines of a file under `tests/released` that begin with `sender`. Each is JSON, or hexadecimal.
pub fn datagrams(file: &str, sender: &str) -> Vec<Vec<u8>> {
    let lines = read(file);
    let decode =
        |text: &str| data_encoding::HEXLOWER.decode(text.as_bytes()).unwrap_or(text.into());
    lines.lines().filter_map(|line| line.strip_prefix(sender)).map(str::trim).map(decode).collect()
}

pub fn read(file: &str) -> String {
    std::fs::read_to_string(format!("{}/tests/released/{file}", env!("CARGO_MANIFEST_DIR")))
        .unwrap()
}
