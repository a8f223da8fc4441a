//! One source's packets on their way to a recording: sorted, placed, decoded and resampled.

use std::time::Duration;

use super::placement::{LOOK_AHEAD, Placed, Placement, Unplaced};
use super::resequence::{MAX_WAIT, Resequencer, Sorted};
use crate::base::time::{MediaTime, Span};
use crate::base::trace::Mark;
use crate::media::dsp::{Resampler, Varispeed};
use crate::media::frames::{Frames, SampleSpec};
use crate::media::playout::{Audio, OfflinePlayout, PlayoutConfig};
use crate::wire::payload::PayloadMap;
use crate::wire::rtp::{Header, Packet, PayloadType};

/// By this long after a packet came, it has its place.
const MAX_LAG: Duration =
    MAX_WAIT.saturating_add(LOOK_AHEAD).saturating_add(Duration::from_secs(5));

/// A packet, and the types of its stream.
struct Stored<'a> {
    datagram: Vec<u8>,
    payloads: &'a PayloadMap,
}

pub(super) struct Track<'a> {
    settings: PlayoutConfig,
    /// How much faster the sender's clock runs than the recording's.
    speed: f64,
    resequencer: Resequencer<Stored<'a>>,
    placement: Placement<(Stored<'a>, Option<PayloadType>)>,
    audio_type: Option<PayloadType>,
    /// How many numbers were missing since the last audio, or `None` after a restart.
    missing: Option<u32>,
    playout: Option<OfflinePlayout>,
    varispeed: Option<Varispeed>,
    resampler: Resampler,
    decoded: Frames,
    /// Sound that is ready, and how many frames have been taken before it.
    ready: Frames,
    taken: usize,
}

impl<'a> Track<'a> {
    pub fn new(settings: PlayoutConfig, spec: SampleSpec, speed: f64) -> Self {
        Self {
            settings,
            speed,
            resequencer: Resequencer::default(),
            placement: Placement::default(),
            audio_type: None,
            missing: None,
            playout: None,
            varispeed: (speed != 1.0).then(Varispeed::default),
            resampler: Resampler::default(),
            decoded: Frames::default(),
            ready: Frames::new(spec),
            taken: 0,
        }
    }

    /// `time` counts from the start of the recording.
    pub fn push(
        &mut self,
        time: Duration,
        header: Header,
        datagram: &[u8],
        payloads: &'a PayloadMap,
    ) {
        self.resequencer.push(time, header, Stored { datagram: datagram.into(), payloads });
    }

    /// Places the packets that have waited long enough by `now`.
    pub fn place(&mut self, now: Duration, mark: &mut dyn FnMut(Mark)) {
        while let Some(sorted) = self.resequencer.pop(now) {
            self.sort_out_audio(sorted);
        }
        self.place_due(now, mark);
    }

    fn sort_out_audio(&mut self, Sorted { time, missing, item }: Sorted<Stored<'a>>) {
        self.missing = self.missing.zip(missing).map(|(before, more)| before.saturating_add(more));
        let current = self.audio_type;
        let Some(audio) = item.blocks(current).next().flatten() else { return };
        let Audio { header, format, .. } = audio;
        let length = audio.length();
        self.audio_type = Some(header.payload_type);
        self.placement.push(Unplaced {
            arrival: time.mul_f64(self.speed).into(),
            header,
            clock_rate: format.clock_rate(),
            length,
            missing: self.missing.replace(0),
            item: (item, current),
        });
    }

    fn place_due(&mut self, now: Duration, mark: &mut dyn FnMut(Mark)) {
        let sorted_until = now.saturating_sub(MAX_WAIT).mul_f64(self.speed).into();
        while let Some(Placed { span, lost_until, item: (item, current) }) =
            self.placement.pop(sorted_until, self.cursor())
        {
            let mut blocks = item.blocks(current).flatten();
            let Some(audio) = blocks.next() else { continue };
            let start = self.cursor();
            let playout = self
                .playout
                .get_or_insert_with(|| OfflinePlayout::new(self.settings, &audio, start));
            let lost = (lost_until - playout.end()).max(MediaTime::ZERO).covered_by(span.length);
            if lost > 0 {
                mark(Mark::Gap);
                (0..lost).for_each(|_| mark(Mark::GapFilled));
            }
            playout.insert(span, &audio, lost_until);
            mark(Mark::Stored);
            for copy in blocks {
                let back = audio.header.timestamp.since(copy.header.timestamp);
                let start = span.start - MediaTime::from_ticks(back, copy.format.clock_rate());
                if start >= playout.cursor()
                    && playout.insert(Span { start, length: copy.length() }, &copy, MediaTime::MIN)
                {
                    mark(Mark::Stored);
                }
            }
        }
    }

    fn cursor(&self) -> MediaTime {
        let silence = || self.ready.spec.duration(self.taken).mul_f64(self.speed).into();
        self.playout.as_ref().map_or_else(silence, OfflinePlayout::cursor)
    }

    /// Where in the recording its last placed block ends.
    pub fn end(&self) -> Duration {
        self.playout.as_ref().map_or(Duration::ZERO, |it| it.end().duration().div_f64(self.speed))
    }

    /// Up to where no more sound can come, given that the capture has been read up to `now`.
    pub fn settled(&self, now: Duration) -> Duration {
        // Sound that is taken too early would leave a hole before the next block.
        self.end().saturating_sub(LOOK_AHEAD).max(now.saturating_sub(MAX_LAG))
    }

    /// Puts the sound up to `until` in `out`.
    pub fn take(&mut self, until: Duration, out: &mut Frames) {
        let frames = MediaTime::from(until).frames(self.ready.spec.rate).saturating_sub(self.taken);
        while self.ready.len() < frames {
            let Some(playout) = &mut self.playout else {
                self.ready.resize(frames);
                break;
            };
            playout.pull(&mut self.decoded);
            self.varispeed.iter_mut().for_each(|it| it.apply(self.speed, &mut self.decoded));
            self.resampler.push(self.decoded.view(), &mut self.ready);
        }
        out.reset(self.ready.spec, 0);
        out.append(self.ready.slice(..frames));
        self.ready.remove(..frames);
        self.taken += frames;
    }
}

impl Stored<'_> {
    /// Returns the primary block and then its redundant ones, each if it is audio.
    fn blocks(&self, current: Option<PayloadType>) -> impl Iterator<Item = Option<Audio<'_>>> {
        let blocks = Packet::parse(&self.datagram).ok().map(|packet| self.payloads.blocks(&packet));
        let all = blocks
            .into_iter()
            .flat_map(|blocks| [blocks.primary].into_iter().chain(blocks.redundant()));
        all.map(move |block| Audio::of(&block, self.payloads.content(&block, current)))
    }
}
