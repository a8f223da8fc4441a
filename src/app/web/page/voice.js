// The microphone, and sound both ways: over WebRTC's UDP, or over TCP while that does not work.

/** @import {Figures, Send} from "./link.js" */
import { find, setText } from "./dom.js";
import { TcpAudio, whyNoTcpAudio } from "./tcp-audio.js";

/** After this long with no sound over UDP, TCP takes over. */
const MAX_UDP_SILENCE_MS = 1900;
/** After this long with no sound at all, the page says why. */
const MAX_SILENT_WAIT_MS = 6000;
/** How long after WebRTC has given up it is tried again. */
const RETRY_MS = 10000;

const speaker = find("speaker", HTMLAudioElement);
const choice = find("microphones", HTMLSelectElement);
const mute = find("mute", HTMLButtonElement);
const way = find("way", HTMLElement);
const trouble = find("trouble", HTMLElement);

export class Voice {
  /**
   * Present while sound goes over TCP.
   * @type {TcpAudio | undefined}
   */
  tcp;
  #send;
  #isInRoom = false;
  /** When a packet last came over UDP, or else when we joined. */
  #heardUdp = 0;
  #retry = 0;
  /** @type {RTCPeerConnection | undefined} */
  #peer;
  /** @type {MediaStreamTrack | undefined} */
  #track;
  /** Counts requests for a microphone, so that one which is answered late can be dropped. */
  #asked = 0;
  #isMuted = false;
  #troubles = { microphone: "", network: "" };
  /** @type {Record<string, number>} */
  #totals = {};

  /** @param {Send} send */
  constructor(send) {
    this.#send = send;
    choice.onchange = () => this.openMicrophone(choice.value);
    mute.onclick = () => this.toggle();
    navigator.mediaDevices?.addEventListener("devicechange", () => this.#listMicrophones());
  }

  toggle() {
    if (!this.#track) return void this.openMicrophone();
    this.#isMuted = !this.#isMuted;
    this.#show();
  }

  /** @param {string} [deviceId] */
  async openMicrophone(deviceId) {
    this.closeMicrophone();
    const asked = this.#asked;
    try {
      const stream = await navigator.mediaDevices.getUserMedia({ audio: deviceId ? { deviceId: { exact: deviceId } } : true });
      const [track] = stream.getAudioTracks();
      if (asked !== this.#asked) return track.stop();
      track.onended = () => this.openMicrophone();
      this.#track = track;
      this.#troubles.microphone = "";
      this.#show();
      this.tcp?.record(track);
      if (!this.tcp) await this.#peer?.getSenders()[0].replaceTrack(track);
    } catch (error) {
      const isRefused = error instanceof DOMException && error.name === "NotAllowedError";
      const why = isRefused ? "This page may not use the microphone" : "No microphone could be opened";
      this.#troubles.microphone = `${why}, so you are only listening.`;
      this.#show();
    }
    await this.#listMicrophones();
  }

  closeMicrophone() {
    this.#asked += 1;
    this.#track?.stop();
    this.#track = undefined;
    this.tcp?.record(undefined);
    this.#show();
  }

  /** Does not wait for the microphone, which the browser may be asking about. */
  connect() {
    if (this.#isInRoom) return;
    this.#isInRoom = true;
    this.#heardUdp = performance.now();
    if ("RTCPeerConnection" in window) this.#offer();
  }

  /** @param {string} sdp */
  async takeAnswer(sdp) {
    await this.#peer?.setRemoteDescription({ type: "answer", sdp });
  }

  disconnect() {
    this.#isInRoom = false;
    clearTimeout(this.#retry);
    this.#peer?.close();
    this.tcp?.close();
    this.#peer = this.tcp = undefined;
    this.#troubles.network = way.textContent = "";
    this.#show();
  }

  /**
   * Since it was last asked. The figures also decide which way the sound goes.
   * @param {Figures} overTcp How the mix has arrived over the WebSocket.
   * @returns {Promise<{heard: Figures, sentRate?: number}>}
   */
  async measure(overTcp) {
    const overUdp = await this.#measureUdp();
    if (overUdp.heard.rate) this.#heardUdp = performance.now();
    this.#chooseWay();
    return this.tcp ? { heard: { ...overTcp, buffer: this.tcp.buffer }, sentRate: this.tcp.readSentRate() } : overUdp;
  }

  async #offer() {
    this.#peer?.close();
    const peer = (this.#peer = new RTCPeerConnection());
    this.#totals = { bytesReceived: 0, timestamp: 0 };
    const { sender } = peer.addTransceiver(this.#track ?? "audio", { direction: "sendrecv" });
    if (this.tcp) sender.replaceTrack(null);
    peer.onconnectionstatechange = () => {
      if (peer.connectionState === "failed") this.#retry = setTimeout(() => this.#offer(), RETRY_MS);
      if (peer.connectionState === "connected" && !this.tcp) this.#heardUdp = performance.now();
      this.#chooseWay();
    };
    await peer.setLocalDescription();
    if (peer === this.#peer) this.#send({ type: "offer", sdp: peer.localDescription?.sdp ?? "" });
  }

  #chooseWay() {
    if (!this.#isInRoom) return;
    const silence = performance.now() - this.#heardUdp;
    const peer = this.#peer?.connectionState === "connected" && silence < MAX_UDP_SILENCE_MS ? this.#peer : undefined;
    const obstacle = whyNoTcpAudio();
    if (peer) {
      if (this.tcp) peer.getSenders()[0].replaceTrack(this.#track ?? null);
      this.tcp?.close();
      this.tcp = undefined;
      const { track } = peer.getReceivers()[0];
      if (!(speaker.srcObject instanceof MediaStream && speaker.srcObject.getTrackById(track.id))) speaker.srcObject = new MediaStream([track]);
    } else if (!this.tcp && !obstacle && (silence >= MAX_UDP_SILENCE_MS || way.textContent)) {
      this.#peer?.getSenders()[0].replaceTrack(null);
      this.tcp = new TcpAudio(this.#send);
      this.tcp.record(this.#track);
      speaker.srcObject = this.tcp.stream;
    }
    const why = silence > MAX_SILENT_WAIT_MS ? obstacle || this.tcp?.trouble(MAX_SILENT_WAIT_MS) : "";
    this.#troubles.network = why ? `No sound gets through. UDP does not reach the server, perhaps because of a firewall, and ${why}.` : "";
    setText(way, why ? "No sound" : peer ? "Sound over UDP" : this.tcp ? "Sound over TCP" : "");
    way.title = this.tcp ? "UDP does not get through, so sound shares this page's connection. It may lag on a poor network." : "";
    this.#show();
  }

  /** @returns {Promise<{heard: Figures, sentRate?: number}>} */
  async #measureUdp() {
    const reports = [...((await this.#peer?.getStats())?.values() ?? [])];
    const inbound = reports.find((report) => report.type === "inbound-rtp");
    const outbound = reports.find((report) => report.type === "outbound-rtp");
    if (!inbound) return { heard: {} };
    const before = this.#totals;
    const totals = (this.#totals = { ...inbound, bytesSent: outbound?.bytesSent ?? 0 });
    const grown = (/** @type {string} */ field) => totals[field] - before[field];
    const heard = {
      loss: Math.max(0, inbound.packetsLost) / (inbound.packetsLost + inbound.packetsReceived),
      jitter: 1000 * inbound.jitter,
      buffer: (1000 * grown("jitterBufferDelay")) / grown("jitterBufferEmittedCount"),
      rate: (8 * grown("bytesReceived")) / grown("timestamp"),
    };
    return { heard, sentRate: (8 * grown("bytesSent")) / grown("timestamp") };
  }

  async #listMicrophones() {
    const devices = (await navigator.mediaDevices?.enumerateDevices()) ?? [];
    const microphones = devices.filter(({ kind, label }) => kind === "audioinput" && label);
    const current = this.#track?.getSettings().deviceId;
    choice.replaceChildren(...microphones.map(({ label, deviceId }) => new Option(label, deviceId, false, deviceId === current)));
    choice.hidden = microphones.length === 0;
  }

  #show() {
    if (this.#track) this.#track.enabled = !this.#isMuted;
    setText(mute, !this.#track ? "Use microphone" : this.#isMuted ? "Unmute" : "Mute");
    mute.classList.toggle("muted", this.#isMuted && !!this.#track);
    setText(trouble, Object.values(this.#troubles).join(" ").trim());
  }
}
