"""The receivers under test, and the recording of what each plays."""

import asyncio
import io
import shlex
import socket
import struct
import subprocess
import sys
import threading
import time
from typing import Any, TextIO

import aioice.ice
import aiortc
import numpy as np

from browser import chromium_command
from speech import OPUS_PT, RATE, Samples


class Recording(threading.Thread):
    """Records a null sink and works out the wall-clock time of its samples."""

    def __init__(self, sink: str) -> None:
        super().__init__(daemon=True)
        self.data = bytearray()
        self.origins: list[tuple[float, float]] = []
        self.process = subprocess.Popen(
            ["parec", "-d", f"{sink}.monitor", "--format=s16le", f"--rate={RATE}", "--channels=1", "--latency-msec=10"],
            stdout=subprocess.PIPE,
        )
        self.start()

    def run(self) -> None:
        assert isinstance(self.process.stdout, io.BufferedReader)
        while chunk := self.process.stdout.read1(65536):
            self.data += chunk
            now = time.monotonic()
            self.origins.append((now, now - len(self.data) / 2 / RATE))

    def since(self, start: float) -> Samples:
        self.process.terminate()
        self.join()
        origin = np.percentile([o for at, o in self.origins if at > start], 10)
        samples = np.frombuffer(self.data[: len(self.data) // 2 * 2], "<i2")
        return samples[int((start - origin) * RATE) :].astype(float)


class UdpReceiver:
    def __init__(self, command: str, port: int) -> None:
        self.command, self.port = command, port
        self.socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)

    async def start(self, env: dict[str, str], log: TextIO) -> None:
        self.process = subprocess.Popen(
            shlex.split(self.command), env=env, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True
        )

    async def send(self, header: bytes, payload: bytes) -> None:
        self.socket.sendto(header + struct.pack("!I", 0x1234) + payload, ("127.0.0.1", self.port))


PAGE = b"""<audio autoplay></audio><script type=module>
(await navigator.mediaDevices.getUserMedia({audio: true})).getTracks().forEach(t => t.stop());
const pc = window.pc = new RTCPeerConnection();
pc.addTransceiver('audio', {direction: 'recvonly'});
pc.ontrack = e => document.querySelector('audio').srcObject = new MediaStream([e.track]);
await pc.setLocalDescription();
await new Promise(r => setTimeout(r, 500));
const answer = await fetch('/', {method: 'POST', body: pc.localDescription.sdp});
await pc.setRemoteDescription({type: 'answer', sdp: await answer.text()});
</script>"""


class Chromium:
    """WebRTC's NetEQ, fed the same packets over DTLS-SRTP."""

    def __init__(self, folder: str) -> None:
        self.folder = folder

    async def start(self, env: dict[str, str], log: TextIO) -> None:
        class Mute(aiortc.AudioStreamTrack):
            async def recv(self) -> Any:
                await asyncio.Event().wait()

        aioice.ice.get_host_addresses = lambda use_ipv4, use_ipv6: ["127.0.0.1"]
        self.peer = aiortc.RTCPeerConnection(aiortc.RTCConfiguration(iceServers=[]))

        async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            try:
                head = (await reader.readuntil(b"\r\n\r\n")).decode().lower()
            except asyncio.IncompleteReadError:
                return
            body = PAGE
            if head.startswith("post"):
                offer = await reader.readexactly(int(head.split("content-length:")[1].split()[0]))
                await self.peer.setRemoteDescription(aiortc.RTCSessionDescription(offer.decode(), "offer"))
                self.sender = self.peer.addTrack(Mute())
                await self.peer.setLocalDescription(await self.peer.createAnswer())
                body = self.peer.localDescription.sdp.encode()
            writer.write(b"HTTP/1.0 200 OK\r\nContent-Type: text/html\r\n\r\n" + body)
            writer.close()

        self.server = await asyncio.start_server(serve, "127.0.0.1", 8080)
        self.process = subprocess.Popen(
            [*chromium_command(f"{self.folder}/chromium"), "http://127.0.0.1:8080/"],
            env=env,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
        for _ in range(300):
            if self.peer.connectionState == "connected":
                return
            await asyncio.sleep(0.1)
        sys.exit("Chromium did not connect")

    async def send(self, header: bytes, payload: bytes) -> None:
        await self.sender.transport._send_rtp(header + struct.pack("!I", self.sender._ssrc) + payload)


def receiver(name: str, codec: str, port: int, folder: str, conf: str) -> UdpReceiver | Chromium:
    """`conf` is the command that starts conf first, without its port."""
    if name == "chromium":
        return Chromium(folder)
    if name == "conf":
        return UdpReceiver(f"{conf} -p{port}", port)
    caps, decode = {
        "pcmu": ("clock-rate=8000,encoding-name=PCMU,payload=0", "rtppcmudepay ! mulawdec ! spanplc"),
        "opus": (
            f"clock-rate=48000,encoding-name=OPUS,payload={OPUS_PT}",
            "rtpopusdepay ! opusdec plc=true use-inband-fec=true",
        ),
    }[codec]
    return UdpReceiver(
        f"gst-launch-1.0 udpsrc address=127.0.0.1 port={port} caps=application/x-rtp,media=audio,{caps} "
        f"! rtpjitterbuffer latency={int(name.removeprefix('gst'))} do-lost=true ! {decode} "
        "! audioconvert ! audioresample ! pulsesink buffer-time=40000 latency-time=10000",
        port,
    )
