//! The live view, in tmux.

use crate::conferences::Room;
use crate::support::*;

/// A shell in a tmux server of its own.
struct Tmux<'a> {
    folder: &'a Folder,
    _server: Process,
}

impl<'a> Tmux<'a> {
    fn new(folder: &'a Folder) -> Self {
        let tmux = Self { folder, _server: folder.start("tmux -u -f /dev/null -S tmux.socket -D") };
        wait_until("tmux listens", || folder.path("tmux.socket").exists());
        tmux.run("new-session -d -x 100 -y 20 sh");
        tmux
    }

    fn run(&self, command: &str) -> String {
        self.folder.run(&format!("tmux -u -S tmux.socket {command}"))
    }

    /// Runs conf, and prints "restored" if the terminal's settings are unchanged afterwards.
    fn conf(&self, arguments: &str) {
        let script = format!(
            "before=$(stty -g); sh -c 'echo $$ >pid; exec {CONF} {arguments}'; echo exit $?; [ $before = $(stty -g) ] && echo restored"
        );
        std::fs::write(self.folder.path("script"), script).unwrap();
        self.press("clear Enter . Space ./script Enter");
    }

    fn press(&self, keys: &str) {
        self.run(&format!("send-keys {keys}"));
    }

    /// Waits for a line with all of `words`.
    #[track_caller]
    fn shows(&self, words: &[&str]) {
        wait_for(|| {
            let screen = self.run("capture-pane -p");
            let found = screen.lines().any(|line| words.iter().all(|word| line.contains(word)));
            found.then_some(()).ok_or(format!("{words:?} are on\n{screen}"))
        });
    }

    #[track_caller]
    fn is_restored_after(&self, status: i32) {
        self.shows(&[&format!("exit {status}")]);
        self.shows(&["restored"]);
        assert_eq!(self.run("display -p #{alternate_on}#{cursor_flag}#{wrap_flag}"), "011\n");
    }
}

#[test]
fn a_guest_sees_the_room_and_keys_change_what_is_heard() {
    let room = Room::new("");
    let folder = &room.folder;
    let tmux = Tmux::new(&room.folder);
    let _others = room.choir(["-y8", "-y8"]);
    tmux.conf(&format!("join 127.0.0.1 -p{} -y8 {}", room.port, voice(2)));
    tmux.shows(&["●", "voice1", "█", "%", "ms"]);
    let selected = usize::from(tmux.run("capture-pane -p").contains("› ● voice1"));
    tmux.press("Space m");
    tmux.shows(&[&format!("voice{selected}"), "muted"]);
    folder.hears(2, &[1 - selected]);
    folder.each_hears_the_others(&[0, 1]);
    tmux.press("s");
    folder.hears(2, &[]);
    tmux.press("q");
    tmux.is_restored_after(0);
}

#[test]
fn a_muted_guest_is_heard_only_while_the_key_is_held() {
    let room = Room::new("");
    let tmux = Tmux::new(&room.folder);
    let _listener = room.join(&format!("-y8 {}", voice(0)));
    // With its sound on standard output, the view is on standard error.
    let input = format!("--input tone:{} --output - >sound", TONES[1]);
    tmux.conf(&format!("join 127.0.0.1 -p{} -y8 --muted {input}", room.port));
    tmux.shows(&["(you)", "mic off"]);
    room.folder.hears(0, &[]);
    std::thread::scope(|scope| {
        let hearing = scope.spawn(|| room.folder.hears(0, &[1]));
        while !hearing.is_finished() {
            tmux.press("t");
        }
    });
    tmux.shows(&["(you)", "mic off"]);
    room.folder.hears(0, &[]);
    tmux.press("q");
    tmux.is_restored_after(0);
    assert!(std::fs::read(room.folder.path("sound")).unwrap().starts_with(b"RIFF"));

    tmux.conf("first --input none --output -");
    tmux.shows(&["error", "this terminal"]);
}

#[test]
fn a_guest_and_the_operator_chat() {
    let folders = [Folder::new(), Folder::new()];
    let port = free_port();
    let [operator, guest] = [0, 1].map(|n| Tmux::new(&folders[n]));
    operator.conf(&format!("serve -p{port}"));
    guest.conf(&format!("join 127.0.0.1 -p{port} --name ana {QUIET}"));
    guest.shows(&["c chat"]);
    operator.shows(&["ana joined"]);
    guest.press("c quizz BSpace Space olá");
    guest.shows(&["> quiz olá"]);
    guest.press("Enter");
    operator.shows(&["<ana> quiz olá"]);
    operator.press("Enter hi Enter");
    guest.shows(&["<operator> hi"]);
    guest.press("Escape");
    guest.shows(&["c chat"]);
    guest.press("q");
    guest.is_restored_after(0);
}

#[test]
fn a_latecomer_sees_the_earlier_chat_and_scrolls_back_through_it() {
    let folders = [Folder::new(), Folder::new()];
    let port = free_port();
    let [operator, guest] = [0, 1].map(|n| Tmux::new(&folders[n]));
    operator.conf(&format!("serve -p{port}"));
    operator.shows(&["c chat"]);
    operator.press(&format!("c{}", String::from_iter((10..30).map(|n| format!(" no{n} Enter")))));
    operator.shows(&["<operator> no29"]);

    let plain = folders[0].start(&format!("conf join 127.0.0.1 -p{port} --name bob {QUIET}"));
    guest.conf(&format!("join 127.0.0.1 -p{port} --name ana {QUIET}"));
    guest.shows(&["(earlier) <operator> no29"]);
    guest.shows(&["PgUp older lines"]);
    guest.press("PPage PPage");
    guest.shows(&["(earlier) <operator> no10"]);
    plain.says("(earlier) <operator> no", 20);
    guest.press("c late Enter");
    guest.shows(&["<ana> late"]);
    plain.says("\n<ana> late\n", 1);
}

#[test]
fn the_operator_mutes_and_removes() {
    let folder = Folder::new();
    let port = free_port();
    let tmux = Tmux::new(&folder);
    tmux.conf(&format!("serve -p{port}"));
    tmux.shows(&["0 here"]);
    let [mut removed, _stays] = [0, 1].map(|n| {
        let guest = folder.start(&format!("conf join 127.0.0.1 -p{port} -y8 {}", voice(n)));
        tmux.shows(&["●", &format!("voice{n}")]);
        guest
    });
    tmux.press("u");
    folder.hears(1, &[]);
    tmux.press("u d");
    folder.hears(0, &[]);
    folder.hears(1, &[0]);
    tmux.press("X");
    removed.fails_with(1, &["removed you"]);
    tmux.press("C-c");
    tmux.is_restored_after(0);
}

#[test]
fn the_operator_sees_each_room_and_acts_in_the_selected_one() {
    let folder = Folder::new();
    let port = free_port();
    let tmux = Tmux::new(&folder);
    tmux.conf(&format!("serve -p{port} --room red --room blue --room green"));
    tmux.shows(&["› [red]  empty"]);
    let [mut red, mut blue] = ["red", "blue"].map(|room| {
        let guest = folder.start(&format!("conf join 127.0.0.1:{port}/{room} --name ana {QUIET}"));
        tmux.shows(&[&format!("[{room}]  1 here")]);
        guest
    });
    tmux.shows(&["[green]  empty"]);
    tmux.press("Tab c hi");
    tmux.shows(&["[blue] > hi"]);
    tmux.press("Enter Escape");
    blue.says("<operator> hi", 1);
    tmux.shows(&["c chat"]);
    tmux.press("Down X");
    blue.fails_with(1, &["removed you"]);
    tmux.shows(&["› [blue]  empty"]);
    tmux.press("Up u");
    red.says("nobody hears you", 1);
    assert!(!red.interrupt().stdout().contains("<operator>"));
}

#[test]
fn the_terminal_is_restored_after_an_error_or_a_signal() {
    let room = Room::new("--max 1");
    let tmux = Tmux::new(&room.folder);
    let _guest = room.join(QUIET);
    room.server.says("joined", 1);
    tmux.conf(&format!("join 127.0.0.1 -p{} --name late {QUIET}", room.port));
    tmux.is_restored_after(1);
    tmux.shows(&["error", "full"]);
    for (signal, status) in [("TERM", 0), ("QUIT", 131), ("HUP", 0)] {
        tmux.conf(&format!("first -p{} --ui {QUIET}", free_port()));
        tmux.shows(&["q quit"]);
        let pid = std::fs::read_to_string(room.folder.path("pid")).unwrap();
        assert!(
            room.folder
                .command("sh -c")
                .arg(format!("kill -{signal} {pid}"))
                .status()
                .unwrap()
                .success()
        );
        tmux.is_restored_after(status);
    }
}

#[test]
fn a_paste_and_control_keys_are_not_commands() {
    let folder = Folder::new();
    let tmux = Tmux::new(&folder);
    tmux.conf(&format!("serve -p{} {QUIET} </dev/null", free_port()));
    tmux.shows(&["q quit"]);
    tmux.run("set-buffer quiz");
    tmux.run("paste-buffer -p");
    tmux.press("C-z M-q c");
    tmux.run("paste-buffer -p");
    tmux.shows(&["> quiz█"]);
    tmux.press("C-u ok");
    tmux.run("resize-window -x 30 -y 8");
    tmux.shows(&["> ok█"]);
    tmux.press("C-c");
    tmux.is_restored_after(0);
}

#[test]
fn no_thread_spins_after_the_terminal_has_closed() {
    let folder = Folder::new();
    let terminal = nix::pty::openpty(None, None).unwrap();
    let close_on_exec = nix::fcntl::FcntlArg::F_SETFD(nix::fcntl::FdFlag::FD_CLOEXEC);
    nix::fcntl::fcntl(&terminal.master, close_on_exec).unwrap();
    let mut command = folder.command(&format!("conf serve -p{}", free_port()));
    command.env("TERM", "xterm").stdin(terminal.slave.try_clone().unwrap());
    let mut server = Process::start_with_stdout(&mut command, Some(terminal.slave.into()));
    // Half of an escape sequence leaves the input thread inside a read.
    let mut screen = std::fs::File::from(terminal.master);
    std::io::Read::read_exact(&mut screen, &mut [0; 1000]).unwrap();
    std::io::Write::write_all(&mut screen, b"\x1b[").unwrap();
    let threads = || server.status("Threads");
    let before = threads();
    drop(screen);
    wait_until("the input thread ends", || threads() != before);
    server.interrupt();
}
