//! Statistics as one HTML page, with inline SVG, no script, and nothing loaded from elsewhere.

use super::printable;
use crate::app::inspect::{Histories, History, Numbered, Series};

struct Plot {
    title: &'static str,
    unit: &'static str,
    /// The factor that converts the log's unit to the plot's unit.
    scale: f64,
    /// For each line of the plot, its field in the log and its label.
    lines: &'static [(&'static str, &'static str)],
}

const LOSS: Plot = Plot { title: "Loss", unit: "%", scale: 100.0, lines: &[("loss", "loss")] };
const DELAYS: Plot = Plot {
    title: "Network",
    unit: "ms",
    scale: 1.0,
    lines: &[("jitter_ms", "jitter"), ("round_trip_ms", "round trip")],
};
const GAPS: Plot = Plot {
    title: "Peak jitter and longest gap",
    unit: "ms",
    scale: 1.0,
    lines: &[("jitter_ms", "jitter"), ("gap_ms", "gap")],
};
const BUFFER: Plot = Plot {
    title: "Jitter buffer",
    unit: "ms",
    scale: 1.0,
    lines: &[("buffer_ms", "depth"), ("target_ms", "target")],
};
const CONCEALMENT: Plot = Plot {
    title: "Concealment and time stretching",
    unit: "ms/s",
    scale: 1.0,
    lines: &[("concealed_ms", "concealed"), ("stretched_ms", "stretched")],
};
const DRIFT: Plot =
    Plot { title: "Clock drift", unit: "ppm", scale: 1.0, lines: &[("drift_ppm", "drift")] };
const BITRATE: Plot =
    Plot { title: "Bitrate", unit: "kbit/s", scale: 1e-3, lines: &[("bitrate", "bitrate")] };

/// Those of a statistics log.
const PLOTS: [Plot; 6] = [LOSS, DELAYS, BUFFER, CONCEALMENT, DRIFT, BITRATE];

/// The plotting area within a drawing of 380 by 170: left, right, top and bottom.
const FRAME: (f64, f64, f64, f64) = (40.0, 364.0, 10.0, 150.0);

/// Returns each measure's label, and its mean with the unit.
pub(crate) fn means(source: &History) -> impl Iterator<Item = (&'static str, String)> {
    PLOTS.iter().flat_map(move |plot| {
        plot.lines.iter().map(move |&(measure, label)| (label, plot.mean(source, measure)))
    })
}

/// Returns each source's plots as HTML, under a `heading` such as `h2`.
pub(crate) fn sections(histories: &Histories, heading: &str) -> String {
    let section = |source: &History| {
        let History { packets, lost, seconds, .. } = *source;
        let plots = figures(&PLOTS, source, histories.start.unwrap_or(0.0));
        format!(
            "<{heading}>{}</{heading}>\n<p>{}, {seconds} s, {packets} packets, {lost} lost</p>\n{plots}",
            title(source),
            escaped(&source.codec)
        )
    };
    histories.sources.iter().map(section).collect()
}

/// Returns a captured stream as HTML: what the network did to it, and apart from that, what a
/// receiver with `-k` set to `delay` makes of it.
pub(crate) fn stream_section(
    (number, stream): Numbered<'_>,
    series: &Series,
    delay: &str,
    heading: &str,
) -> String {
    let drawn = |plots: &[Plot], histories: &Histories| {
        let start = stream.start.as_secs_f64();
        String::from_iter(histories.sources.iter().map(|source| figures(plots, source, start)))
    };
    let path = stream.id.from.zip(stream.id.to).map(|(from, to)| format!(" from {from} to {to}"));
    let jitter = stream
        .jitter_millis()
        .map(|(mean, most)| format!(", jitter {mean:.1} ms on average and {most:.1} ms at most"));
    let replay = match &series.replay {
        Some((histories, left_out)) => format!(
            "<p><b>A replay</b> by a receiver with -k{delay}, which is not the network: {left_out} packets \
             came too late to be played.</p>\n{}",
            drawn(&[BUFFER, CONCEALMENT, DRIFT], histories)
        ),
        None => format!(
            "<p><b>No replay:</b> {}.</p>\n",
            escaped(&stream.refusal().unwrap_or_default())
        ),
    };
    format!(
        "<{heading}>Stream {number}: SSRC {}{}</{heading}>\n\
         <p><b>The network</b> at the capture point: {}, {:.1} s, {} packets, {} lost{}. The legends show mean values.</p>\n{}{replay}",
        stream.id.ssrc,
        path.unwrap_or_default(),
        escaped(&stream.codec_name().unwrap_or("unknown codec".into())),
        stream.duration().as_secs_f64(),
        stream.numbering.packets(),
        stream.numbering.missing(),
        jitter.unwrap_or_default(),
        drawn(&[LOSS, GAPS, BITRATE], &series.network),
    )
}

fn figures(plots: &[Plot], source: &History, start: f64) -> String {
    let figures = String::from_iter(plots.iter().map(|plot| plot.figure(source, start)));
    format!("<div class=\"plots\">\n{figures}</div>\n")
}

/// Returns HTML such as `ana in red, SSRC 8`. `bdi` keeps a name in a right-to-left script from
/// reordering the words around it.
fn title(source: &History) -> String {
    let labels =
        Vec::from_iter(source.labels().map(|(_, text)| format!("<bdi>{}</bdi>", escaped(text))));
    let comma = if labels.is_empty() { "" } else { ", " };
    format!("{}{comma}SSRC {}", labels.join(" in "), source.ssrc)
}

/// Returns a whole page. `title` and `note` are escaped, but `sections` must be HTML already.
pub(crate) fn document(title: &str, note: &str, sections: &str) -> String {
    let title = escaped(title);
    let note = escaped(note);
    let style = include_str!("plots.css");
    format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <title>{title}</title>\n<style>\n{style}</style>\n<h1>{title}</h1>\n<p>{note}</p>\n{sections}</html>\n"
    )
}

pub(super) fn escaped(text: &str) -> String {
    printable(text.as_bytes())
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}

/// An axis that starts and ends at round numbers, with about four steps between them.
pub(super) struct Axis {
    low: f64,
    step: f64,
    steps: u32,
}

impl Axis {
    pub fn covering(values: impl Iterator<Item = f64>) -> Self {
        let (low, high) =
            values.fold((0f64, 1f64), |(low, high), value| (low.min(value), high.max(value)));
        let magnitude = 10f64.powf(((high - low) / 5.0).log10().floor());
        let step = [1.0, 2.0, 5.0]
            .into_iter()
            .find(|size| size * magnitude * 5.0 >= high - low)
            .unwrap_or(10.0)
            * magnitude;
        let low = (low / step).floor() * step;
        Self { low, step, steps: ((high - low) / step).ceil() as u32 }
    }

    pub fn place(&self, value: f64, from: f64, to: f64) -> f64 {
        from + (to - from) * (value - self.low) / (self.step * f64::from(self.steps))
    }

    pub fn ticks(&self) -> impl Iterator<Item = f64> {
        (0..=self.steps).map(|n| ((self.low + self.step * f64::from(n)) * 100.0).round() / 100.0)
    }
}

impl Plot {
    fn mean(&self, source: &History, measure: &str) -> String {
        source
            .mean(measure)
            .map_or("unknown".into(), |mean| format!("{:.1} {}", mean * self.scale, self.unit))
    }

    fn figure(&self, source: &History, start: f64) -> String {
        let (left, right, top, bottom) = FRAME;
        let series = |measure| {
            source
                .series(measure, start)
                .map(|(time, value)| (time, value.map(|value| value * self.scale)))
        };
        let points = || self.lines.iter().flat_map(|&(measure, _)| series(measure));
        let times = Axis::covering(points().map(|(time, _)| time));
        let values = Axis::covering(points().filter_map(|(_, value)| value));

        let mut drawing = String::new();
        for tick in values.ticks() {
            let y = values.place(tick, bottom, top);
            drawing += &format!(
                "<line x1=\"{left}\" x2=\"{right}\" y1=\"{y:.1}\" y2=\"{y:.1}\"/>\
                 <text x=\"34\" y=\"{y:.1}\" dy=\"4\" text-anchor=\"end\">{tick}</text>"
            );
        }
        for tick in times.ticks() {
            drawing += &format!(
                "<text x=\"{:.1}\" y=\"166\" text-anchor=\"middle\">{tick} s</text>",
                times.place(tick, left, right)
            );
        }
        let mut legend = String::new();
        for (index, &(measure, label)) in self.lines.iter().enumerate() {
            let mut path = String::new();
            let mut pen_down = false;
            for (time, value) in series(measure) {
                if let Some(value) = value {
                    let point = format!(
                        "{:.1} {:.1}",
                        times.place(time, left, right),
                        values.place(value, bottom, top)
                    );
                    // `h0` draws a line of zero length, so that a single point shows as a dot.
                    path += &if pen_down { format!("L{point}") } else { format!("M{point}h0") };
                }
                pen_down = value.is_some();
            }
            drawing += &format!("<path class=\"line{index}\" d=\"{path}\"/>");
            legend += &format!(
                "<span class=\"line{index}\">{} {label}: {}</span>",
                ["━", "╍"][index],
                self.mean(source, measure)
            );
        }
        let Self { title, unit, .. } = self;
        format!(
            "<figure><figcaption><b>{title} ({unit})</b>{legend}</figcaption>\n\
             <svg viewBox=\"0 0 380 170\" role=\"img\" aria-label=\"{title} over time\">{drawing}</svg></figure>\n"
        )
    }
}
