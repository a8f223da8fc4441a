//! The marks of the `-c` trace.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mark {
    Sent,
    Stored,
    Gap,
    GapFilled,
    TimerFilled,
    Discarded,
    ReportSent,
    ReportReceived,
}

impl Mark {
    pub const ALL: [Self; 8] = [
        Self::Sent,
        Self::Stored,
        Self::Gap,
        Self::GapFilled,
        Self::TimerFilled,
        Self::Discarded,
        Self::ReportSent,
        Self::ReportReceived,
    ];

    pub fn symbol(self) -> char {
        b".+sxtd><"[self as usize].into()
    }

    /// What a count of this mark counts.
    pub fn meaning(self) -> &'static str {
        match self {
            Self::Sent => "RTP packets sent",
            Self::Stored => "packets that entered the buffer",
            Self::Gap => "gaps in sequence numbers",
            Self::GapFilled => "missing blocks filled at a gap",
            Self::TimerFilled => "blocks filled by the timer",
            Self::Discarded => "packets discarded as late",
            Self::ReportSent => "RTCP datagrams sent",
            Self::ReportReceived => "RTCP datagrams received",
        }
    }
}
