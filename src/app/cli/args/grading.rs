//! The options of `conf inspect --check`.

use std::path::{Path, PathBuf};

use clap::Args;

use crate::app::cli::files::has_extension;
use crate::app::cli::values;
use crate::app::inspect::OptionalFeature;

#[derive(Debug, Args)]
pub(in crate::app::cli) struct GradingOptions {
    /// Grade the capture against the rules of first and second
    #[arg(long)]
    pub check: bool,

    /// Treat an optional part of the call as required: rtcp, bye, or rtcp,bye
    #[arg(long, value_name = "PART", requires = "check", value_delimiter = ',', value_parser = values::part)]
    pub require: Vec<OptionalFeature>,

    /// Write the grades as CSV to OUT.csv, or to standard output if no such file is named
    #[arg(long, value_name = "OUT.csv", requires = "check", conflicts_with_all = ["json", "wav", "trace"])]
    pub csv: Option<Option<PathBuf>>,
}

impl GradingOptions {
    /// Whether the results are given as rows, even for one file.
    pub fn is_for_class(&self) -> bool {
        self.csv.is_some()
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
        Vec::new()
    }

    pub fn files_written(&self) -> Vec<(&'static str, Option<&Path>)> {
        vec![("--csv", self.csv_file())]
    }
}
