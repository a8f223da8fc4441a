"""The command lines of conf, JackTrip and Jamulus."""

import subprocess
import time
from dataclasses import dataclass

from jam_studio import Player, Studio

HOST = "127.0.0.1"
LISTEN_S = 0.5  # for a process to open its port
CALLS = {"pcm": "PCM", "opus": "Opus", "key": "PCM and a key"}

# Stereo, at high quality. The jitter buffers stay automatic.
JAMULUS_SETTINGS = "<client><audiochannels>2</audiochannels><audioquality>2</audioquality></client>\n"


@dataclass(frozen=True)
class Route:
    """Sound is measured from the talker's inputs to the listener's outputs."""

    name: str
    talker: Player
    listener: Player


def jacktrip_call(studio: Studio) -> Route:
    def end(name: str, *role: str) -> Player:
        studio.start(name, ["jacktrip", *role, "-D", "-J", name])
        time.sleep(LISTEN_S)
        return Player([f"{name}:send_{side}" for side in (1, 2)], [f"{name}:receive_{side}" for side in (1, 2)])

    listener = end("jacktrip_server", "-s")
    talker = end("jacktrip_client", "-c", HOST, "-B", "4465", "-P", "4464")
    return Route("JackTrip", talker, listener)


class Jamulus:
    name = "Jamulus"

    def serve(self, studio: Studio) -> subprocess.Popen[bytes]:
        server = studio.start("jamulus_server", ["Jamulus", "-s", "-n", "-F"])
        time.sleep(LISTEN_S)
        return server

    def join(self, studio: Studio, number: int) -> Player:
        name = f"jamulus{number}"
        settings = studio.folder / f"{name}.ini"
        settings.write_text(JAMULUS_SETTINGS)
        studio.start(name, ["Jamulus", "-n", "-j", "-c", HOST, "-i", str(settings), "--clientname", name])
        sides = ("left", "right")
        return Player(
            [f"Jamulus {name}:input {side}" for side in sides], [f"Jamulus {name}:output {side}" for side in sides]
        )

    def room(self, studio: Studio) -> Route:
        self.serve(studio)
        player = self.join(studio, 0)
        return Route(self.name, player, player)


@dataclass(frozen=True)
class Conf:
    binary: str
    options: list[str]
    name = "conf"

    def play(self, studio: Studio, name: str, arguments: list[str]) -> Player:
        devices = ["--input", f"jack:{name}", "--output", f"jack:{name}"]
        studio.start(name, [self.binary, *arguments, "--music", "--no-ui", *devices, *self.options])
        return Player([f"{name}_in:in_{side}" for side in (0, 1)], [f"{name}_out:out_{side}" for side in (0, 1)])

    def calls(self, studio: Studio, wanted: list[str]) -> list[Route]:
        key = studio.folder / "key"
        key.touch(mode=0o600)
        key.write_bytes(subprocess.run([self.binary, "key"], stdout=subprocess.PIPE, check=True).stdout)
        routes = []
        for index, kind in enumerate(wanted):
            both = [f"-p{6000 + 10 * index}"]
            both += ["--rtpmap", "97=L16/48000/2"] if kind != "opus" else []
            both += ["--key-file", str(key)] if kind == "key" else []
            codec = ["-y97"] if kind != "opus" else []
            listener = self.play(studio, f"{kind}_first", ["first", *both])
            time.sleep(LISTEN_S)
            talker = self.play(studio, f"{kind}_second", ["second", HOST, "-l2.5", *codec, *both])
            routes.append(Route(f"conf, {CALLS[kind]}", talker, listener))
        return routes

    def serve(self, studio: Studio) -> subprocess.Popen[bytes]:
        server = studio.start("conf_server", [self.binary, "serve", "-l2.5", "--no-ui"])
        time.sleep(LISTEN_S)
        return server

    def join(self, studio: Studio, number: int) -> Player:
        name = f"conf{number}"
        return self.play(studio, name, ["join", HOST, "-l2.5", "--name", name])

    def room(self, studio: Studio) -> Route:
        self.serve(studio)
        return Route(self.name, self.join(studio, 0), self.join(studio, 1))
