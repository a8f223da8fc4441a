//! `conf inspect --wav` and `--trace`.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::{Failure, Inspect, Inspection};
use crate::app::cli::files::check_distinct;
use crate::app::inspect::{
    self, Direction, Export, Extent, Listener, Numbered, Recording, SHORT_PAUSE,
};
use crate::app::ui::Console;
use crate::base::error::{Error, Result};
use crate::base::trace::Mark;
use crate::endpoint::diagnosis::spoken;
use crate::endpoint::driver::Observer;
use crate::endpoint::{Config, Role, Statistics};
use crate::io::audio::{FileLayout, SoundWriter};
use crate::io::defaults::{CONTRACT_DELAY, plain_config};
use crate::io::writer::{Existing, Urgency, Writers};
use crate::media::frames::{Frames, SampleSpec, Sound};
use crate::media::playout::{Concealment, PlayoutConfig};
use crate::wire::payload::{Format, Mapping};

/// Each has a file and a thread.
const MAX_TRACKS: usize = 256;
/// A replay cuts a longer pause to this.
const MAX_REPLAYED_PAUSE: Duration = Duration::from_secs(600);
/// A stream with less sound than this, beside one with this many times more, is a stray.
const MIN_SOUND: Duration = Duration::from_secs(1);
const STRAY_RATIO: u32 = 10;
/// From this size on, the user is told before anything is written.
const LARGE: f64 = 1e9;

/// Returns the `conf first` that replays a capture.
pub(super) fn receiver(options: &Inspect) -> Config {
    let plain = plain_config(Role::First, CONTRACT_DELAY, Duration::ZERO, None, None);
    let downmix = options.channels.is_none_or(|channels| channels == 1);
    let playout = PlayoutConfig { downmix, ..options.playout.settings(CONTRACT_DELAY) };
    Config { playout, statistics: true, ..plain }
}

pub(super) fn run(
    options: &Inspect,
    inspection: &Inspection<'_>,
    streams: &[Numbered<'_>],
    console: &mut Console,
) -> Result<(), Failure> {
    let mut job = Job { options, inspection, console };
    let sources = Direction::all(&inspection.survey, streams);
    match options.wav.as_deref() {
        _ if sources.is_empty() => Err(match streams.first() {
            Some((_, stream)) => {
                cannot_replay(stream.refusal().unwrap_or("it holds no audio".into()))
            }
            None => inspection.no_stream(),
        }),
        Some(folder) if options.tracks => job.write_tracks(&sources, folder),
        Some(path) if options.stereo => job.write_stereo(path),
        _ => job.play_one(&sources),
    }
}

fn cannot_replay(why: String) -> Failure {
    Failure::Verdict(format!("cannot replay the stream: {why}"))
}

/// Returns the source's format, or else why it gives no sound.
fn format_of(source: &Direction<'_>) -> Result<Format, String> {
    let stream = source.main();
    match (stream.refusal(), stream.codec().and_then(Mapping::format)) {
        (None, Some(format)) => Ok(format),
        (why, _) => Err(why.unwrap_or_default()),
    }
}

fn has_only_headers(source: &Direction<'_>) -> bool {
    source.each().all(|stream| stream.bare == stream.numbering.packets() as u64)
}

fn label(source: &Direction<'_>) -> String {
    let (number, stream) = source.streams[0];
    format!("stream {number}, SSRC {}", stream.id.ssrc)
}

struct Job<'a> {
    options: &'a Inspect,
    inspection: &'a Inspection<'a>,
    console: &'a mut Console,
}

impl<'a> Job<'a> {
    fn play_one(&mut self, sources: &[Direction<'_>]) -> Result<(), Failure> {
        let options = self.options;
        let source = self.choose(sources);
        let format = match (format_of(source), options.wav.as_deref()) {
            (Ok(format), _) => format,
            (Err(why), Some(path)) => {
                let remedy = self.write_payloads(source, path)?;
                return Err(cannot_replay(
                    why + &remedy.map(|it| format!(". {it}")).unwrap_or_default(),
                ));
            }
            (Err(why), None) => return Err(cannot_replay(why)),
        };
        if options.wav.is_some() && has_only_headers(source) {
            return Err(Failure::Verdict(
                "the capture has only headers and no audio; --trace still works".into(),
            ));
        }
        if options.trace {
            self.console.start_trace();
        }
        let spec = format.spec(options.channels.unwrap_or(1).into());
        let export = self.plan(&[(source, spec)])?;
        let paths = Vec::from_iter(options.wav.clone());
        let mut left_out = 0;
        let heard = self.record(&paths, FileLayout::wav(options.channels), |output| {
            if options.all_packets {
                return export.run(&[(source, spec)], output);
            }
            let streams = Vec::from_iter(source.each().filter(|stream| stream.refusal().is_none()));
            let max_pause = if options.keep_pauses {
                Duration::MAX
            } else {
                export.max_pause.min(MAX_REPLAYED_PAUSE)
            };
            left_out =
                inspect::replay(export.capture, &streams, receiver(options), max_pause, output)?;
            Ok(())
        })?;
        if options.trace {
            self.console.say_playout_time("Theoretical", heard.played);
            self.console.say_counts(&Mark::ALL[Mark::Stored as usize..=Mark::Discarded as usize]);
        }
        if let Some(path) = &options.wav {
            self.warn_of_left_out(path, left_out, source.main().packet_length, heard.removed);
        }
        Ok(())
    }

    /// Takes the first source that can be played, unless it is a stray.
    fn choose<'s>(&mut self, sources: &'s [Direction<'s>]) -> &'s Direction<'s> {
        let amount =
            |source: &Direction<'_>| source.arrivals.sound.max(source.duration().min(MIN_SOUND));
        let longest =
            sources.iter().rev().max_by_key(|source| amount(source)).unwrap_or(&sources[0]);
        let is_stray =
            |source: &Direction<'_>| amount(source) < MIN_SOUND.min(amount(longest) / STRAY_RATIO);
        let playable = sources.iter().find(|source| format_of(source).is_ok() && !is_stray(source));
        let chosen = playable.unwrap_or(longest);
        if sources.len() > 1 {
            let count: usize = sources.iter().map(|source| source.streams.len()).sum();
            self.console.warn(format!(
                "replaying {}, of {count} streams; use --stream to choose another, or --tracks for all",
                label(chosen)
            ));
        }
        if let Err(why) = format_of(longest)
            && playable.is_some()
        {
            self.console.warn(format!("{} is passed over: {why}", label(longest)));
        }
        chosen
    }

    fn write_stereo(&mut self, path: &Path) -> Result<(), Failure> {
        let calls = self.inspection.calls(self.options);
        let mut two_way = calls.iter().filter(|call| call.directions.len() > 1);
        let call = two_way.next().or_else(|| calls.iter().find(|call| !call.directions.is_empty()));
        let call = call.ok_or_else(|| self.inspection.no_stream())?;
        if calls.len() > 1 {
            self.console.warn(format!(
                "writing call {} of {}; use --call to choose another",
                call.number,
                calls.len()
            ));
        }
        let left = &call.directions[0];
        let others = || call.directions[1..].iter();
        // Through a relay, the other direction is the one that comes back the same way.
        let right = others().find(|other| other.to() == left.from()).or_else(|| others().next());
        let mut sides = Vec::new();
        for source in [left].into_iter().chain(right) {
            match format_of(source) {
                Ok(format) => sides.push((source, format.spec(1))),
                Err(why) => {
                    return Err(Failure::Verdict(format!(
                        "cannot replay {}: {why}; --tracks writes what can be had",
                        label(source)
                    )));
                }
            }
        }
        if right.is_none() {
            self.console.warn(format!(
                "call {} has only one direction, so the right channel is silent",
                call.number
            ));
        }
        let best = sides.iter().map(|&(_, spec)| spec).max_by_key(|spec| (spec.rate, spec.bits));
        sides.iter_mut().for_each(|(_, spec)| *spec = best.unwrap_or(*spec));
        let export = self.plan(&sides)?;
        self.record(&[path.into()], FileLayout::Channels(2), |output| export.run(&sides, output))?;
        Ok(())
    }

    fn write_tracks(&mut self, sources: &[Direction<'_>], folder: &Path) -> Result<(), Failure> {
        if sources.len() > MAX_TRACKS {
            return Err(Failure::Verdict(format!(
                "--tracks writes at most {MAX_TRACKS} files, and there are {} sources; choose some with --call",
                sources.len()
            )));
        }
        let channels = self.options.channels.unwrap_or(1).into();
        let path_of =
            |source: &Direction<'_>| folder.join(format!("stream-{}.wav", source.streams[0].0));
        let tracks = Vec::from_iter(
            sources.iter().filter_map(|it| Some((it, format_of(it).ok()?.spec(channels)))),
        );
        let export = self.plan(&tracks)?;
        fs::create_dir_all(folder).map_err(|cause| Error::Write { path: folder.into(), cause })?;
        let mut has_payloads = false;
        for source in sources {
            let Err(why) = format_of(source) else { continue };
            let remedy = self.write_payloads(source, &path_of(source))?;
            has_payloads |= remedy.is_some();
            let remedy = remedy.map(|it| format!(". {it}")).unwrap_or_default();
            self.console.warn(format!("{} has no track: {why}{remedy}", label(source)));
        }
        if tracks.is_empty() && !has_payloads {
            return Err(Failure::Verdict("no stream can be played".into()));
        }
        let paths = Vec::from_iter(tracks.iter().map(|(source, _)| path_of(source)));
        paths.iter().try_for_each(|path| self.check_distinct(path))?;
        self.record(&paths, FileLayout::wav(self.options.channels), |output| {
            export.run(&tracks, output)
        })?;
        Ok(())
    }

    /// Writes what conf cannot decode beside `wav`, if ffmpeg can. Returns a sentence on how to go on.
    fn write_payloads(
        &self,
        source: &Direction<'_>,
        wav: &Path,
    ) -> Result<Option<String>, Failure> {
        let Some(layout) =
            source.main().raw_file().filter(|_| wav != "-" && !wav.starts_with("/dev"))
        else {
            return Ok(None);
        };
        let path = wav.with_extension(layout.extension);
        self.check_distinct(&path)?;
        let fail = |cause| Error::Write { path: path.clone(), cause };
        let mut file = BufWriter::new(File::create(&path).map_err(fail)?);
        self.export(Duration::MAX).write_payloads(source, &layout, &mut file, fail)?;
        file.flush().map_err(fail)?;
        let [input, output] = [&path, &wav.with_extension("wav")].map(|path| shell_word(path));
        Ok(Some(format!(
            "Its payloads are in {}. To decode them, run: ffmpeg {} -i {input} {output}",
            path.display(),
            layout.input_options
        )))
    }

    fn check_distinct(&self, path: &Path) -> Result<(), Failure> {
        let read = [
            ("the capture", Some(self.inspection.file)),
            ("--sdp", self.options.types.sdp.as_deref()),
        ];
        check_distinct(&read, &[("--wav", Some(path))])
    }

    fn export(&self, max_pause: Duration) -> Export<'a> {
        let Inspection { capture, survey, .. } = self.inspection;
        let concealment = self.options.playout.conceal.unwrap_or(Concealment::Best);
        let settings = PlayoutConfig { concealment, ..receiver(self.options).playout };
        Export { capture, survey, settings, max_pause }
    }

    /// Says what the files will lack, and how large they are if that is much.
    fn plan(&mut self, tracks: &[(&Direction<'_>, SampleSpec)]) -> Result<Export<'a>, Failure> {
        let streams = Vec::from_iter(tracks.iter().flat_map(|(source, _)| source.each()));
        let extent = Extent::of(&streams);
        let is_cut = extent.is_sparse() && !self.options.keep_pauses;
        let export = self.export(if is_cut { SHORT_PAUSE } else { Duration::MAX });
        if self.options.wav.is_none() {
            return Ok(export);
        }
        self.warn_of_missing(tracks);
        let rate: usize =
            tracks.iter().map(|(_, spec)| spec.rate as usize * spec.frame_size()).sum();
        let size = extent.span.as_secs_f64() * rate as f64;
        let whole =
            format!("{:.1} GB for {:.1} hours", size / 1e9, extent.span.as_secs_f64() / 3600.0);
        let of_all_tracks =
            Extent { span: extent.span.saturating_mul(tracks.len() as u32), ..extent };
        if is_cut {
            self.console.warn(format!(
                "the capture has only {} of sound, so its pauses are shortened; --keep-pauses writes {whole}",
                spoken(extent.sound)
            ));
        } else if size > LARGE && of_all_tracks.is_sparse() && !self.options.keep_pauses {
            return Err(Failure::Verdict(format!(
                "the tracks would take {whole}, nearly all of it silence; choose some with --call, or add --keep-pauses"
            )));
        } else if size > LARGE {
            self.console.warn(format!("writing {whole}"));
        }
        Ok(export)
    }

    fn warn_of_missing(&mut self, tracks: &[(&Direction<'_>, SampleSpec)]) {
        for &(number, stream) in tracks.iter().flat_map(|(source, _)| &source.streams) {
            let what = match (stream.refusal(), stream.truncated, stream.undecrypted) {
                (Some(why), ..) => format!("stream {number} is left out: {why}"),
                (None, 0, 0) => continue,
                (None, 0, count) => {
                    format!("no key fits {count} packets of stream {number}, which are left out")
                }
                (None, cut, _) => format!(
                    "{cut} packets were captured only in part; their missing audio is replaced with silence"
                ),
            };
            self.console.warn(what);
        }
    }

    fn warn_of_left_out(&mut self, path: &Path, late: u64, block: Duration, removed: Duration) {
        let late_length = block.as_secs_f64() * late as f64;
        let losses = [
            (late > 0).then(|| {
                format!("{late_length:.3} s in {late} packets that came too late or out of order")
            }),
            (!removed.is_zero()).then(|| {
                format!(
                    "{:.3} s that was dropped to keep the jitter buffer at its target delay",
                    removed.as_secs_f64()
                )
            }),
        ];
        let losses = Vec::from_iter(losses.into_iter().flatten());
        if !losses.is_empty() {
            let losses = losses.join(", and ");
            self.console
                .warn(format!("{} leaves out {losses}; --all-packets keeps them", path.display()));
        }
    }

    /// Has `play` write to these files, and closes them.
    fn record(
        &mut self,
        paths: &[PathBuf],
        layout: FileLayout,
        play: impl FnOnce(&mut Output<'_>) -> Result<()>,
    ) -> Result<Heard> {
        let mut files = Writers::new(Existing::Replace, Urgency::Patient);
        let wavs = paths.iter().map(|path| SoundWriter::create(path, layout, &mut files));
        let mut output = Output {
            wavs: wavs.collect::<Result<_>>()?,
            console: self.console,
            is_stereo: self.options.stereo,
            heard: Heard::default(),
        };
        let played = play(&mut output);
        output.wavs.iter_mut().for_each(SoundWriter::flush);
        played.and(files.close().pop().map_or(Ok(output.heard), Err))
    }
}

/// Quotes a path for a shell, so that ffmpeg takes it for neither an option nor a URL.
fn shell_word(path: &Path) -> String {
    let text = path.to_string_lossy();
    let here =
        if path.is_relative() && (text.starts_with('-') || text.contains(':')) { "./" } else { "" };
    match text.chars().all(|it| it.is_alphanumeric() || "/._-".contains(it)) {
        true => format!("{here}{text}"),
        false => format!("'{here}{}'", text.replace('\'', r"'\''")),
    }
}

#[derive(Clone, Copy, Default)]
struct Heard {
    played: Duration,
    removed: Duration,
}

struct Output<'a> {
    console: &'a mut Console,
    wavs: Vec<SoundWriter>,
    is_stereo: bool,
    heard: Heard,
}

impl Listener for Output<'_> {
    fn mark(&mut self, mark: Mark) {
        self.console.mark(mark);
    }

    fn measure(&mut self, statistics: &Statistics, _began: Duration) {
        self.heard.removed += statistics.removed;
    }

    fn hear(&mut self, sound: &Sound<'_>) -> Result<()> {
        self.heard.played += sound.duration();
        self.wavs.iter_mut().for_each(|wav| wav.write(sound));
        self.wavs.iter().try_for_each(SoundWriter::check)
    }
}

impl Recording for Output<'_> {
    fn mark(&mut self, mark: Mark) {
        self.console.mark(mark);
    }

    fn write(&mut self, pieces: &[Frames]) -> Result<()> {
        match pieces {
            [left, right @ ..] if self.is_stereo => {
                let right =
                    right.iter().flat_map(|right| &right.samples).chain([&0.0].into_iter().cycle());
                let samples =
                    left.samples.iter().zip(right).flat_map(|(&left, &right)| [left, right]);
                let both = Frames {
                    spec: SampleSpec { channels: 2, ..left.spec },
                    samples: Vec::from_iter(samples),
                };
                self.hear(&both.view())
            }
            [only] => self.hear(&only.view()),
            _ => self.wavs.iter_mut().zip(pieces).try_for_each(|(wav, piece)| {
                wav.write(&piece.view());
                wav.check()
            }),
        }
    }
}
