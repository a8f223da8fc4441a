// Sound both ways: over WebRTC's UDP, or over TCP while that does not work.

/** @import {Figures, Send} from "./link.js" */
/** @import {Speaker} from "./speaker.js" */
import { find, setText } from "./dom.js";
import { music, withOpusParameters } from "./music.js";
import { notify } from "./notices.js";
import { RecentLoss } from "./status.js";
import { TcpAudio, whyNoTcpAudio } from "./tcp-audio.js";

/** After this long with no packet, a way counts as down. TCP then takes over from UDP. */
const MAX_SILENCE_MS = 1900;
/** After this long with no sound at all, the page says why. */
const MAX_SILENT_WAIT_MS = 6000;
/** How long after WebRTC has given up it is tried again. */
const RETRY_MS = 10000;
const SETTLING_MS = 400;

const way = find("way", HTMLElement);

export class Voice {
  /**
   * Present while sound goes over TCP.
   * @type {TcpAudio | undefined}
   */
  tcp;
  /** Whether sound comes over UDP. */
  hasUdp = false;
  #send;
  #speaker;
  #isInRoom = false;
  #hadSound = false;
  #isMusic = false;
  #isStereo = false;
  /** Only the answer to the last of them counts. */
  #openOffers = 0;
  /** When a packet last came over UDP, or else when we joined. */
  #heardUdp = 0;
  #retry = 0;
  /** @type {RTCPeerConnection | undefined} */
  #peer;
  /** @type {MediaStreamTrack | undefined} */
  #track;
  /** @type {Record<string, number>} */
  #totals = {};
  #loss = new RecentLoss();

  /**
   * @param {Send} send
   * @param {Speaker} speaker
   */
  constructor(send, speaker) {
    this.#send = send;
    this.#speaker = speaker;
  }

  /** @param {MediaStreamTrack | undefined} track */
  record(track) {
    this.#track = track;
    this.tcp?.record(track);
    this.#feedPeer();
  }

  /** Does not wait for the microphone, which the browser may be asking about. */
  connect() {
    if (this.#isInRoom) return;
    this.#isInRoom = true;
    this.#heardUdp = performance.now();
    if ("RTCPeerConnection" in window) this.#offer();
  }

  /**
   * Makes a new offer if the kind of sound has changed.
   * @param {boolean} hasPans
   */
  adjust(hasPans) {
    // A stereo decoder plays mono too, so it is kept.
    const isStereo = this.#isStereo || hasPans || music.isOn;
    if (this.#isMusic === music.isOn && this.#isStereo === isStereo) return;
    [this.#isMusic, this.#isStereo] = [music.isOn, isStereo];
    if (this.tcp) {
      this.tcp.close();
      this.tcp = undefined;
      this.#chooseWay();
    }
    // The server takes only a few offers in a row.
    clearTimeout(this.#retry);
    if (this.#peer) this.#retry = setTimeout(() => this.#offer(), SETTLING_MS);
  }

  /** @param {string} sdp */
  async takeAnswer(sdp) {
    if (--this.#openOffers > 0) return;
    await this.#peer?.setRemoteDescription({ type: "answer", sdp: music.amendAnswer(sdp) });
  }

  disconnect() {
    this.#isInRoom = this.#hadSound = this.hasUdp = false;
    this.#openOffers = 0;
    clearTimeout(this.#retry);
    this.#peer?.close();
    this.tcp?.close();
    this.#peer = this.tcp = undefined;
    this.#speaker.play(undefined);
    setText(way, "");
    notify("network", "");
  }

  /**
   * Since it was last asked. The figures also decide which way the sound goes.
   * @param {Figures} overTcp How the mix has arrived over the WebSocket.
   * @returns {Promise<{heard: Figures, sentRate?: number}>}
   */
  async measure(overTcp) {
    const overUdp = await this.#measureUdp();
    this.#chooseWay();
    return this.tcp ? { heard: { ...overTcp, buffer: this.tcp.buffer }, sentRate: this.tcp.readSentRate() } : overUdp;
  }

  async #offer() {
    this.#peer?.close();
    const peer = (this.#peer = new RTCPeerConnection());
    this.#totals = { bytesReceived: 0, timestamp: 0 };
    this.#loss = new RecentLoss();
    peer.addTransceiver(this.#track ?? "audio", { direction: "sendrecv" });
    this.#feedPeer();
    peer.onconnectionstatechange = () => {
      if (peer.connectionState === "failed") this.#retry = setTimeout(() => this.#offer(), RETRY_MS);
      if (peer.connectionState === "connected" && !this.tcp) this.#heardUdp = performance.now();
      this.#chooseWay();
    };
    const { sdp = "" } = await peer.createOffer();
    if (peer !== this.#peer) return;
    await peer.setLocalDescription({ type: "offer", sdp: this.#isStereo ? withOpusParameters(sdp, { stereo: 1 }) : sdp });
    if (peer !== this.#peer) return;
    this.#openOffers += 1;
    this.#send({ type: "offer", sdp: peer.localDescription?.sdp ?? "" });
  }

  #feedPeer() {
    // It fails if the connection is closed meanwhile.
    this.#peer?.getSenders()[0].replaceTrack(this.tcp ? null : (this.#track ?? null)).catch(() => {});
  }

  #chooseWay() {
    if (!this.#isInRoom) return;
    const silence = performance.now() - this.#heardUdp;
    const hadTcp = !!this.tcp;
    this.hasUdp = this.#peer?.connectionState === "connected" && silence < MAX_SILENCE_MS;
    if (this.hasUdp) {
      this.tcp?.close();
      this.tcp = undefined;
      this.#speaker.play(this.#peer?.getReceivers()[0].track);
    } else if (!this.tcp && !whyNoTcpAudio() && (silence >= MAX_SILENCE_MS || this.#hadSound)) {
      this.tcp = new TcpAudio(this.#send);
      this.tcp.record(this.#track);
      this.#speaker.play(this.tcp.track);
    }
    if (hadTcp !== !!this.tcp) this.#feedPeer();
    this.#showWay(silence > MAX_SILENT_WAIT_MS);
  }

  /** @param {boolean} isOverdue Whether UDP has been silent for long enough to explain. */
  #showWay(isOverdue) {
    const obstacle = this.hasUdp ? "" : whyNoTcpAudio() || this.tcp?.trouble(MAX_SILENT_WAIT_MS);
    const hasTcp = !obstacle && !!this.tcp && this.tcp.silence < MAX_SILENCE_MS;
    this.#hadSound ||= this.hasUdp || hasTcp;
    const working = this.#speaker.isBlocked ? "" : this.hasUdp ? "Sound over UDP" : hasTcp ? "Sound over TCP" : "";
    const isLost = !working && (this.#hadSound || isOverdue);
    setText(way, working || (isLost ? "No sound" : "Starting sound…"));
    way.classList.toggle("lost", isLost);
    way.title = hasTcp ? "UDP does not get through, so sound shares this page's connection. It may lag on a poor network." : "";
    const text = `No sound gets through. UDP does not reach the server, perhaps because of a firewall, and ${obstacle}. Try another network or browser.`;
    notify("network", isOverdue && obstacle ? text : "");
  }

  /** @returns {Promise<{heard: Figures, sentRate?: number}>} */
  async #measureUdp() {
    const peer = this.#peer;
    const reports = [...((await peer?.getStats().catch(() => undefined))?.values() ?? [])];
    const inbound = reports.find((report) => report.type === "inbound-rtp");
    const outbound = reports.find((report) => report.type === "outbound-rtp");
    if (!inbound || peer !== this.#peer) return { heard: {} };
    const before = this.#totals;
    const totals = (this.#totals = { ...inbound, bytesSent: outbound?.bytesSent ?? 0 });
    const grown = (/** @type {string} */ field) => totals[field] - before[field];
    if (grown("bytesReceived") > 0) this.#heardUdp = performance.now();
    // What UDP lost while TCP carried the sound was not missed.
    if (this.tcp) this.#loss = new RecentLoss();
    const heard = {
      loss: this.#loss.update(inbound.packetsReceived, inbound.packetsReceived + inbound.packetsLost),
      jitter: 1000 * inbound.jitter,
      buffer: (1000 * grown("jitterBufferDelay")) / grown("jitterBufferEmittedCount"),
      rate: (8 * grown("bytesReceived")) / grown("timestamp"),
    };
    return { heard, sentRate: (8 * grown("bytesSent")) / grown("timestamp") };
  }
}
