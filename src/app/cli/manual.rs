//! `conf man` and `conf completions`, both generated from the definition of the command line.

use std::io::{self, Write};

use clap::CommandFactory;
use clap_complete::Shell;
use clap_mangen::Man;

use super::args::Cli;

pub(super) fn completions(shell: Shell) -> Vec<u8> {
    // clap_complete panics if a write fails, so it writes to memory.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "conf", &mut script);
    script
}

/// Returns one manual page in roff, with a section for each subcommand.
pub(super) fn page() -> io::Result<Vec<u8>> {
    let mut conf = Cli::command().disable_help_subcommand(true);
    conf.build();
    let mut page = Vec::new();
    let man = Man::new(conf.clone()).title("CONF").date(env!("CARGO_PKG_VERSION"));
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    man.render_synopsis_section(&mut page)?;
    man.render_options_section(&mut page)?;
    for command in conf.get_subcommands() {
        writeln!(page, ".SH \"CONF {}\"", command.get_name().to_uppercase())?;
        let man = Man::new(command.clone());
        let mut section = Vec::new();
        man.render_description_section(&mut section)?;
        man.render_synopsis_section(&mut section)?;
        man.render_options_section(&mut section)?;
        for verb in command.get_subcommands().filter(|verb| verb.get_name() != "help") {
            let man = Man::new(verb.clone());
            let mut text = Vec::new();
            man.render_synopsis_section(&mut text)?;
            man.render_description_section(&mut text)?;
            man.render_options_section(&mut text)?;
            let text = String::from_utf8_lossy(&text)
                .replace(".SH SYNOPSIS", &format!(".SH {}", verb.get_name()));
            section.extend(
                text.replace(".SH DESCRIPTION", ".PP").replace(".SH OPTIONS\n", "").bytes(),
            );
        }
        if command.get_after_help().is_some() {
            man.render_extra_section(&mut section)?;
        }
        // clap_mangen expects a page for each subcommand, so its sections become subsections.
        // The examples are aligned in columns, which `.nf` keeps.
        let section = String::from_utf8_lossy(&section)
            .replace("\n.SH DESCRIPTION\n", "\n")
            .replace("\n.SH EXTRA\n", "\n.PP\n.nf\n")
            .replace("\n.SH ", "\n.SS ");
        writeln!(page, "{section}.fi")?;
    }
    Ok(page)
}
