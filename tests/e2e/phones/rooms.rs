//! Phones in the rooms of `conf serve --sip`.

use std::fs;

use serde_json::json;

use super::*;

/// A server with the rooms red and blue, and voice 0 in blue. It has ports for one phone.
struct Server {
    callee: Callee,
    _member: Process,
}

impl Server {
    /// `blue` are the options with which that room is opened.
    fn start(folder: &Folder, blue: &str) -> Self {
        let [port, media, phones] = [(); 3].map(|()| free_port());
        let conf = folder.ready(&format!(
            "conf serve -p{media} --sip 127.0.0.1:{port} --sip-ports {phones}-{} \
             --control control --state state --room red",
            phones + 1
        ));
        control(folder, &format!("open blue {blue}"));
        fs::write(folder.path("invitation"), folder.run("conf control control invite blue"))
            .unwrap();
        let member = folder
            .start(&format!("conf join 127.0.0.1:{media} --invite-file invitation {}", voice(0)));
        conf.says("voice0 joined", 1);
        Self { callee: Callee { conf, port }, _member: member }
    }
}

fn members_of_blue(folder: &Folder) -> Vec<Value> {
    control(folder, "status")["rooms"][1]["members"].as_array().unwrap().clone()
}

#[test]
fn a_phone_is_listed_recorded_muted_and_removed() {
    let folder = Folder::new();
    let server = Server::start(&folder, "");
    folder.start(&second(&server.callee.uri("green"), QUIET)).fails_with(1, &["404"]);
    let recording = control(&folder, "record blue start")["folder"].as_str().unwrap().to_owned();
    let mut phone = folder.start(&second(&server.callee.uri("blue"), &format!("-y9 {}", voice(1))));
    folder.each_hears_the_others(&[0, 1]);
    let members = members_of_blue(&folder);
    let listed = members.iter().find(|member| member["transport"] == "phone").unwrap();
    assert_eq!((members.len(), &listed["name"]), (2, &json!("voice1")));

    control(&folder, "record blue stop");
    let manifest: Value = wait_for(|| {
        let text = fs::read_to_string(format!("{recording}/manifest.json")).unwrap();
        let manifest = text.parse::<Value>().ok().filter(|it| it["complete"] == true);
        manifest.ok_or(format!("the recording is complete: {text}"))
    });
    let tracks = manifest["tracks"].as_array().unwrap();
    let track = tracks.iter().find(|track| track["name"] == "voice1").expect("the phone's track");
    let file = track["file"].as_str().unwrap();
    folder.run(&format!("ffmpeg -v error -i {recording}/{file} -f s16le -ar 8000 track"));
    let samples = floats(&folder.read_raw("track"));
    assert!(samples.chunks_exact(800).any(|piece| purity(piece, TONES[1], 8000) > 0.9));

    control(&folder, "mute blue voice1");
    folder.hears(0, &[]);
    folder.hears(1, &[0]);
    control(&folder, "unmute blue voice1");
    folder.hears(0, &[1]);
    control(&folder, "remove blue voice1");
    phone.ends_with(0);
    assert_eq!(members_of_blue(&folder).len(), 1);
}

#[test]
fn a_private_room_takes_a_phone_only_with_its_pin() {
    let folder = Folder::new();
    let server = Server::start(&folder, "--private");
    let pin = control(&folder, "invite blue")["pin"].as_str().unwrap().to_owned();
    let options = format!("--dtmf ,12# --control phone {}", voice(1));
    let _phone = folder.start(&second(&server.callee.uri("blue"), &options));
    server.callee.conf.says("wrong PIN", 1);
    folder.hears(0, &[]);
    assert_eq!(members_of_blue(&folder).len(), 1);

    folder.run(&format!("conf control phone dtmf {pin}"));
    folder.each_hears_the_others(&[0, 1]);
    let said = server.callee.conf.stdout() + &server.callee.conf.stderr();
    assert!(!said.contains(&pin) && !said.contains(" pressed "), "{said}");
}

#[test]
fn a_phone_is_called_into_a_private_room_and_is_hung_up_when_the_server_stops() {
    let folder = Folder::new();
    let mut server = Server::start(&folder, "--private");
    let mut phone = Callee::start(&folder, &format!("first {} --dump call.pcap", voice(1)));
    control(&folder, &format!("dial blue {}", phone.uri("door")));
    folder.each_hears_the_others(&[0, 1]);
    assert!(members_of_blue(&folder).iter().any(|member| member["name"] == "door"));
    server.callee.conf.interrupt();
    phone.conf.ends_with(0);
    assert!(folder.run("conf inspect call.pcap").contains("ended by the caller"));
}
