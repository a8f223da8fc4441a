//! The options of `conf inspect --check`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use clap::builder::{OsStringValueParser, TypedValueParser};

use crate::app::cli::files::has_extension;
use crate::app::cli::values;
use crate::app::inspect::{End, OptionalFeature};
use crate::io::audio::{InputChoice, RawFormat};

#[derive(Debug, Args)]
pub(in crate::app::cli) struct GradingOptions {
    /// Grade the capture against the rules of first and second
    #[arg(long)]
    pub check: bool,

    /// Treat an optional part of the call as required: rtcp, bye, or rtcp,bye
    #[arg(long, value_name = "PART", requires = "check", value_delimiter = ',', value_parser = values::part)]
    pub require: Vec<OptionalFeature>,

    /// Fail a call that is shorter than this [default: a call under 1 s gets a remark]
    #[arg(long, value_name = "SECONDS", requires = "check", value_parser = values::seconds)]
    pub min_duration: Option<Duration>,

    /// The audio file or tone[:HZ] that was played into the call. The call's sound must match it
    #[arg(long, value_name = "FILE", requires = "check", value_parser = OsStringValueParser::new().try_map(values::input))]
    pub reference: Option<InputChoice>,

    /// Read the reference as raw 16-bit little-endian samples, with this rate and these channels
    #[arg(long, value_name = "RATE[/CHANNELS]", requires = "reference", value_parser = values::raw)]
    pub reference_raw: Option<RawFormat>,

    /// The ends that must send the reference: first, second, or first,second [default: either]
    #[arg(long, value_name = "END", requires = "reference", value_delimiter = ',', value_parser = end)]
    pub played_by: Vec<End>,

    /// What each rule counts for in the score, as CSV lines such as pacing,2 [default: 1 each]
    #[arg(long, value_name = "FILE", requires = "check")]
    pub weights: Option<PathBuf>,

    /// Write an HTML page for each capture into this folder, with only that capture's results
    #[arg(long, value_name = "DIR", requires = "check", conflicts_with_all = ["wav", "trace"])]
    pub reports: Option<PathBuf>,

    /// Write the grades as CSV to OUT.csv, or to standard output if no such file is named
    #[arg(long, value_name = "OUT.csv", requires = "check", conflicts_with_all = ["json", "wav", "trace"])]
    pub csv: Option<Option<PathBuf>>,
}

fn end(text: &str) -> Result<End, &'static str> {
    End::BOTH.into_iter().find(|end| end.to_string() == text).ok_or("expected first or second")
}

impl GradingOptions {
    /// Whether the results are given as rows, even for one file.
    pub fn is_for_class(&self) -> bool {
        self.csv.is_some() || self.reports.is_some()
    }

    /// The word after --csv is the output file only if it ends in .csv. Otherwise it is a capture,
    /// so that `--csv *.rtp` does not overwrite the first capture.
    pub fn csv_file(&self) -> Option<&Path> {
        self.csv.as_ref()?.as_deref().filter(|path| has_extension(path, &["csv"]))
    }

    pub fn capture_after_csv(&self) -> Option<&PathBuf> {
        self.csv.as_ref()?.as_ref().filter(|_| self.csv_file().is_none())
    }

    pub fn files_read(&self) -> Vec<(&'static str, Option<&Path>)> {
        vec![
            ("--reference", self.reference.as_ref().and_then(InputChoice::path)),
            ("--weights", self.weights.as_deref()),
        ]
    }

    pub fn files_written(&self) -> Vec<(&'static str, Option<&Path>)> {
        vec![("--csv", self.csv_file())]
    }
}
