//! Flags, their errors, and help.

use crate::support::*;

#[test]
fn a_wrong_command_line_names_the_flag_and_what_is_allowed() {
    for (line, words) in [
        ("first -y11", &["-y", "second chooses the format"][..]),
        ("first -l20", &["-l", "second chooses"]),
        ("second 127.0.0.1 -m226.0.0.100", &["-m", "ADDRESS"]),
        ("first -m192.0.2.9", &["-m", "192.0.2.9", "224.0.0.0"]),
        ("first -v101", &["-v", "101", "0 to 100"]),
        ("first -p0", &["-p", "1 to 65534"]),
        ("first -p 65535", &["-p", "65535"]),
        ("first –kabc", &["-k", "abc", "0 to 60000"]),
        ("first -k -5", &["-k", "-5"]),
        ("second 127.0.0.1 -y42", &["-y", "42", "100", "11"]),
        ("second 127.0.0.1 -l0", &["-l", "1 to 8191"]),
        ("second -y11 -l1e99 127.0.0.1", &["-l", "1 to 743"]),
        ("second 127.0.0.1:0", &["port"]),
        ("second", &["ADDRESS"]),
        ("first --duration NaN", &["--duration"]),
        ("first --ttl 256", &["--ttl", "0 to 255"]),
        ("first --hang-up", &["--hang-up", "--input"]),
        ("first --output heard.mp3", &["--output", ".wav"]),
        ("second 127.0.0.1 --input tone:5000", &["below 4000 Hz"]),
        ("second 127.0.0.1 -yopus -l30", &["-l", "2.5, 5, 10, 20, 40, 60"]),
        ("second 127.0.0.1 --bitrate 24k", &["--bitrate", "opus"]),
        ("first --rtpmap 96=L16/4000", &["--rtpmap", "5000 to 96000"]),
        ("first --rtpmap 96=L8/8000 --rtpmap 96=L16/8000", &["96", "two ways"]),
        ("first --impair loss=5", &["--impair", "%"]),
        ("first --output a.wav --dump ./a.wav", &["--dump", "--output"]),
        ("first -k1 -k2", &["multiple times"]),
        ("first --raw 8000", &["--raw", "--input"]),
        ("first --input - --raw 8000/9", &["--raw", "1 to 8"]),
        ("first --output heard.raw", &["--raw", ".wav"]),
        ("first --dscp 64", &["--dscp", "0 to 63", "EF"]),
        ("third", &["third"]),
    ] {
        let mut conf = Folder::new().start(&format!("conf {line}"));
        assert_eq!(conf.fails_with(2, words).stdout(), "");
    }
}

#[test]
fn values_may_be_attached_separate_or_named_in_full() {
    for options in ["-y11 -l10", "-y 11 –l 10", "--payload=11 --length 10 --volume 100 --buffer 0"]
    {
        let folder = Folder::new();
        let peer = Peer::new();
        let _second = folder.start(&peer.second(&format!("{options} {QUIET}")));
        let packet = peer.receive();
        assert_eq!((packet[1], packet.len()), (11, 12 + 512));
    }
}

#[test]
fn help_gives_units_defaults_and_examples() {
    let help = Folder::new().run("conf second --help");
    for words in ["milliseconds", "[default: 5004]", "conf second HOST -y11 -l20"] {
        assert!(help.contains(words), "{help}");
    }
}

fn shell(folder: &Folder, script: &str) -> Process {
    Process::start(folder.command("bash -c").arg(format!("conf() {{ {CONF} \"$@\"; }}; {script}")))
}

#[test]
fn bash_completes_commands_and_their_options() {
    let folder = Folder::new();
    let script = "source <(conf completions bash)
        COMP_WORDS=(conf ins); COMP_CWORD=1; _conf conf ins conf; echo ${COMPREPLY[@]}
        COMP_WORDS=(conf join --ech); COMP_CWORD=2; _conf conf --ech join; echo ${COMPREPLY[@]}";
    assert_eq!(shell(&folder, script).ends_with(0).stdout(), "inspect\n--echo-cancel\n");
    folder.start("conf completions dos").fails_with(2, &["dos", "bash", "zsh"]);
}

#[test]
fn the_manual_has_every_command_with_its_options() {
    let folder = Folder::new();
    let page = folder.run("conf man").replace("\\-", "-");
    let help = folder.run("conf --help");
    let commands = help.lines().skip_while(|&line| line != "Commands:").skip(1);
    let commands = Vec::from_iter(commands.map_while(|line| line.split_whitespace().next()));
    assert!(commands.contains(&"inspect"), "{help}");
    for command in commands.into_iter().filter(|&command| command != "help") {
        let heading = format!("\"CONF {}\"", command.to_uppercase());
        let section = page.split("\n.SH ").find(|text| text.starts_with(&heading)).expect(command);
        let help = folder.run(&format!("conf {command} --help"));
        for option in help.split_whitespace().filter(|word| word.starts_with("--")) {
            assert!(section.contains(option), "{command} lacks {option}");
        }
    }
    assert_eq!(page.matches("\n.TH ").count(), 1);
}

#[test]
fn a_full_disk_or_a_closed_pipe_is_an_error() {
    let folder = Folder::new();
    for command in ["key", "man", "completions zsh"] {
        for output in [">/dev/full", ">&3"] {
            let script = format!("exec 3> >(:); wait $!; conf {command} {output}");
            shell(&folder, &script).fails_with(1, &["error", "standard output"]);
        }
    }
}
