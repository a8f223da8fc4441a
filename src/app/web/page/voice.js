// The microphone, and sound both ways over WebRTC.

/** @import {Figures, Request} from "./link.js" */
import { find } from "./dom.js";

const PATIENCE_MS = 6000;

const speaker = find("speaker", HTMLAudioElement);
const choice = find("microphones", HTMLSelectElement);
const mute = find("mute", HTMLButtonElement);
const trouble = find("trouble", HTMLElement);

export class Voice {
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

  constructor() {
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
      await this.#peer?.getSenders()[0].replaceTrack(track);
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
    this.#show();
  }

  /**
   * Does not wait for the microphone, which the browser may be asking about.
   * @param {(request: Request) => void} send
   * @param {() => void} onBroken When sound that has worked no longer does.
   */
  async connect(send, onBroken) {
    if (this.#peer) return;
    const peer = (this.#peer = new RTCPeerConnection());
    let hasWorked = false;
    peer.addTransceiver(this.#track ?? "audio", { direction: "sendrecv" });
    peer.ontrack = ({ track }) => (speaker.srcObject = new MediaStream([track]));
    peer.onconnectionstatechange = () => {
      if (peer.connectionState === "connected") {
        hasWorked = true;
        this.#troubles.network = "";
        this.#show();
      } else if (hasWorked && peer.connectionState === "failed") onBroken();
    };
    setTimeout(() => {
      if (hasWorked || peer !== this.#peer) return;
      this.#troubles.network = "No sound gets through. It needs UDP to the port of this page, which a firewall may be blocking.";
      this.#show();
    }, PATIENCE_MS);
    await peer.setLocalDescription();
    if (peer === this.#peer) send({ type: "offer", sdp: peer.localDescription?.sdp ?? "" });
  }

  /** @param {string} sdp */
  async takeAnswer(sdp) {
    await this.#peer?.setRemoteDescription({ type: "answer", sdp });
  }

  disconnect() {
    this.#peer?.close();
    this.#peer = undefined;
    this.#totals = {};
    this.#troubles.network = "";
    this.#show();
  }

  /**
   * Since it was last asked.
   * @returns {Promise<{heard: Figures, sentRate?: number}>}
   */
  async measure() {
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
    mute.textContent = !this.#track ? "Use microphone" : this.#isMuted ? "Unmute" : "Mute";
    mute.classList.toggle("muted", this.#isMuted && !!this.#track);
    trouble.textContent = Object.values(this.#troubles).join(" ").trim();
  }
}
