use std::fs;
use std::io::Read;
use std::path::PathBuf;

use nix::sys::stat::Mode;
use tempfile::TempDir;

use super::*;
use crate::testing::wait_until;

/// Its header is `[` and `]` around its length, which only sound tells.
struct Bracketed(Content);

impl FileFormat for Bracketed {
    fn content(&self) -> Content {
        self.0
    }

    fn header(&self, length: Option<u64>) -> Vec<u8> {
        let length = length.filter(|_| self.0 == Content::Sound);
        length.map_or("[?]".into(), |length| format!("[{length}]")).into()
    }

    fn describe(&self, amount: Amount) -> String {
        amount.count_as("record")
    }
}

fn folder_with(name: &str) -> (TempDir, PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join(name);
    (folder, path)
}

fn create(path: &Path, content: Content) -> Writer {
    Writer::create(path, Arc::new(Bracketed(content)), Existing::MoveAside, Urgency::RealTime)
        .unwrap()
}

#[track_caller]
fn holds(path: &Path, text: &str) {
    wait_until(|| fs::read(path).is_ok_and(|bytes| bytes == text.as_bytes()));
}

fn said(writer: &Writer) -> Vec<String> {
    writer.take_notices().iter().map(Notice::to_string).collect()
}

#[test]
fn a_truncated_file_begins_again_with_its_header_and_no_hole() {
    for (content, before, after) in
        [(Content::Log, "[?]abc", "[?]de"), (Content::Sound, "[3]abc", "[2]de")]
    {
        let (_folder, path) = folder_with("log");
        let writer = create(&path, content);
        writer.write(b"abc");
        holds(&path, before);
        File::create(&path).unwrap();
        writer.write(b"de");
        writer.close().unwrap();
        assert_eq!((&*fs::read_to_string(path).unwrap(), said(&writer)), (after, vec![]));
    }
}

#[test]
fn a_renamed_file_is_written_until_it_is_reopened() {
    let (_folder, path) = folder_with("log");
    let rotated = path.with_extension("1");
    let writer = create(&path, Content::Log);
    writer.write(b"a");
    writer.reopen();
    holds(&path, "[?]a");
    wait_until(|| writer.0.lock().thread == Activity::Sleeping && !writer.0.lock().must_reopen);
    fs::rename(&path, &rotated).unwrap();
    writer.write(b"b");
    holds(&rotated, "[?]ab");
    writer.reopen();
    holds(&path, "[?]");
    writer.write(b"c");
    writer.close().unwrap();
    holds(&path, "[?]c");
}

#[test]
fn a_removed_file_is_reported_and_made_anew_even_at_the_end() {
    for rest in ["c", ""] {
        let (_folder, path) = folder_with("log");
        let writer = create(&path, Content::Log);
        [b"a", b"b"].iter().for_each(|record| writer.write(*record));
        holds(&path, "[?]ab");
        fs::remove_file(&path).unwrap();
        rest.bytes().for_each(|byte| writer.write(&[byte]));
        let error = writer.close().unwrap_err().to_string();
        assert!(error.ends_with("log: it was removed; left out: 2 records"), "{error}");
        assert!(
            matches!(&said(&writer)[..], [only] if only.contains("removed, and 2 records with it"))
        );
        holds(&path, &format!("[?]{rest}"));
    }
}

#[test]
fn what_cannot_be_written_waits_and_draws_one_warning() {
    let (folder, path) = folder_with("inner/log");
    let inner = folder.path().join("inner");
    fs::create_dir(&inner).unwrap();
    let writer = create(&path, Content::Log);
    fs::rename(&inner, folder.path().join("away")).unwrap();
    writer.reopen();
    wait_until(|| writer.check().is_err());
    (0..1000).for_each(|_| writer.write(b"a"));
    fs::create_dir(&inner).unwrap();
    holds(&path, &format!("[?]{}", "a".repeat(1000)));
    assert!(writer.close().unwrap_err().to_string().ends_with("left out: nothing"));
    let said = said(&writer);
    assert!(
        said.len() == 2 && said[0].contains("No such file") && said[1].contains("again"),
        "{said:?}"
    );
}

#[test]
fn every_earlier_file_is_kept_under_its_date() {
    let (folder, path) = folder_with("room.wav");
    for text in ["one", "two", ""] {
        fs::write(&path, text).unwrap();
        let date = std::time::UNIX_EPOCH + Duration::from_secs(1_772_375_100);
        File::open(&path).unwrap().set_modified(date).unwrap();
        create(&path, Content::Sound).close().unwrap();
    }
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 3);
    holds(&folder.path().join("room-2026-03-01T142500Z.wav"), "one");
    holds(&folder.path().join("room-2026-03-01T142500Z-2.wav"), "two");
}

#[test]
fn a_stalled_pipe_gets_whole_records_and_the_rest_is_counted() {
    let (_folder, path) = folder_with("pipe");
    nix::unistd::mkfifo(&path, Mode::S_IRWXU).unwrap();
    let writer = create(&path, Content::Log);
    let mut reader = File::open(&path).unwrap();
    (0..3000).for_each(|n| writer.write(&[n as u8; 1000]));
    assert!(matches!(&said(&writer)[..], [only] if only.contains("nothing reads it")));
    let reading = thread::spawn(move || {
        let mut bytes = Vec::new();
        reader.read_to_end(&mut bytes).map(|_| bytes).unwrap()
    });
    wait_until(|| writer.is_idle());
    let error = writer.close().unwrap_err().to_string();
    let bytes = reading.join().unwrap();
    let (records, []) = bytes[3..].as_chunks::<1000>() else { panic!("a record is cut") };
    assert!(records.iter().all(|record| *record == [record[0]; 1000]));
    assert!(error.ends_with(&format!("left out: {} records", 3000 - records.len())), "{error}");
}

#[test]
fn each_reader_of_a_named_pipe_gets_a_header_and_no_stale_sound() {
    let (_folder, path) = folder_with("pipe");
    nix::unistd::mkfifo(&path, Mode::S_IRWXU).unwrap();
    let writer = create(&path, Content::Sound);
    let read = |reader: &mut File| {
        let mut bytes = [0; 4];
        reader.read_exact(&mut bytes).map(|()| bytes).unwrap()
    };
    writer.write(b"a");
    assert_eq!(&read(&mut File::open(&path).unwrap()), b"[?]a");
    wait_until(|| {
        writer.write(b"b");
        writer.0.lock().thread == Activity::AwaitingReader
    });
    writer.write(b"b");
    let mut reader = File::open(&path).unwrap();
    wait_until(|| writer.0.lock().thread != Activity::AwaitingReader);
    writer.write(b"c");
    assert_eq!(&read(&mut reader), b"[?]c");
    assert!(writer.close().unwrap_err().to_string().contains("its reader has left"));
}
