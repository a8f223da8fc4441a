//! Packets in a stream of bytes, each after its length (RFC 4571).

/// Appends `packet` after its length. One of 64 KiB or more cannot be framed and is dropped.
pub(crate) fn write(packet: &[u8], out: &mut Vec<u8>) {
    if let Ok(length) = u16::try_from(packet.len()) {
        out.extend(length.to_be_bytes().iter().chain(packet));
    }
}

#[derive(Default)]
pub(crate) struct Reader {
    /// An incomplete frame, and so never more than 64 KiB.
    unfinished: Vec<u8>,
}

impl Reader {
    /// Hands on each packet that `bytes` complete.
    pub fn read(&mut self, bytes: &[u8], mut handle: impl FnMut(&[u8])) {
        self.unfinished.extend(bytes);
        let mut rest = &self.unfinished[..];
        while let Some((&length, after)) = rest.split_first_chunk()
            && let Some((packet, after)) = after.split_at_checked(u16::from_be_bytes(length).into())
        {
            handle(packet);
            rest = after;
        }
        self.unfinished.drain(..self.unfinished.len() - rest.len());
    }
}
