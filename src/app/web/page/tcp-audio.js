// Sound over the WebSocket, coded as Opus with WebCodecs. `tcp_audio.rs` is its other end.

/** @import {Send, Stamp} from "./link.js" */
/** @typedef {{samples: Float32Array<ArrayBuffer>, frame: number}} Block */
import { SOUND } from "./link.js";
import { music } from "./music.js";

const SAMPLE_RATE = 48000;
const FORMAT = { codec: "opus", sampleRate: SAMPLE_RATE, numberOfChannels: 1 };
const BITRATE = 32000;
const MUSIC_BITRATE = 96000;
/** Recorded blocks are dropped while a receipt is this much later than the two round trips that it takes after a loss. */
const MAX_LATENESS_MS = 1000;
/** The round trip until the first receipt. */
const ASSUMED_ROUND_TRIP_MS = 2000;
const HEADER_SIZE = 8;

/** Returns a clause, or "" if nothing is in the way. */
export function whyNoTcpAudio() {
  if (!isSecureContext) return "sound over TCP needs an https:// page";
  return "AudioEncoder" in window && "AudioWorkletNode" in window ? "" : "this browser cannot send sound over TCP, for which it needs WebCodecs";
}

/** @type {{context: AudioContext, loaded: Promise<void>} | undefined} */
let prepared;

/**
 * Loads the worklet ahead of need, which takes several round trips. Some browsers also let a context
 * start only if it was made at a click.
 */
export function prepareTcpAudio() {
  if (prepared) return prepared;
  // Some browsers connect a microphone only to a context at their own rate, so the worklet resamples.
  const context = new AudioContext({ latencyHint: "interactive" });
  const loaded = context.audioWorklet.addModule(new URL("worklet.js", import.meta.url));
  context.suspend();
  loaded.catch(() => {
    prepared = undefined;
    context.close();
  });
  return (prepared = { context, loaded });
}

export class TcpAudio {
  /** The jitter buffer, in milliseconds. */
  buffer = NaN;
  #send;
  #context = prepareTcpAudio().context;
  /** The microphone's way to the worklet, which loads later. It also mixes down to mono. */
  #input = new GainNode(this.#context, { channelCount: 1, channelCountMode: "explicit" });
  #output = new MediaStreamAudioDestinationNode(this.#context);
  /** @type {AudioNode | undefined} */
  #microphone;
  /** @type {AudioWorkletNode | undefined} */
  #worklet;
  #failure = "";
  #fail = (/** @type {Error} */ error) => void (this.#failure = `sound over TCP has failed: ${error.message.replace(/\.$/, "")}`);
  #encoder = new AudioEncoder({ output: (chunk) => this.#sendPacket(chunk), error: this.#fail });
  #decoder = new AudioDecoder({ output: (audio) => this.#passOn(audio), error: this.#fail });
  /**
   * The blocks that are in the encoder.
   * @type {Block[]}
   */
  #encoding = [];
  /** Both start at random, so that the room takes this for a new stream (RFC 3550 §5.1). */
  #sequence = Math.floor(Math.random() * 2 ** 16);
  #firstTimestamp = Math.floor(Math.random() * 2 ** 32);
  /**
   * When each packet was sent that has no receipt yet. Oldest first.
   * @type {number[]}
   */
  #inFlight = [];
  /** @type {number | undefined} */
  #minRoundTrip;
  /** @type {Stamp[]} */
  #arrivals = [];
  #started = performance.now();
  #heard = -Infinity;
  #sent = { bytes: 0, since: performance.now() };
  #resume = () => this.#context.resume().catch(this.#fail);

  /** @param {Send} send */
  constructor(send) {
    this.#send = send;
    this.#encoder.configure({ ...FORMAT, bitrate: music.isOn ? MUSIC_BITRATE : BITRATE });
    this.#decoder.configure(FORMAT);
    this.#startWorklet().catch(this.#fail);
    this.#resume();
    // Some browsers start sound only at a click.
    document.addEventListener("click", this.#resume);
    send({ type: "tcp", on: true });
  }

  /** What there is to hear. */
  get track() {
    return this.#output.stream.getAudioTracks()[0];
  }

  /** For how many milliseconds no packet has come. */
  get silence() {
    return performance.now() - this.#heard;
  }

  /**
   * Returns a clause that says why no sound passes, or "".
   * @param {number} patience In milliseconds.
   */
  trouble(patience) {
    if (this.#failure) return this.#failure;
    if (this.#context.state === "suspended") return "this browser starts sound over TCP only after a click on the page";
    return Math.min(this.silence, performance.now() - this.#started) > patience ? "no sound arrives over TCP either" : "";
  }

  /** @param {MediaStreamTrack | undefined} track */
  record(track) {
    this.#microphone?.disconnect();
    this.#microphone = undefined;
    try {
      this.#microphone = track && this.#context.createMediaStreamSource(new MediaStream([track]));
      this.#microphone?.connect(this.#input);
    } catch (error) {
      if (error instanceof Error) this.#fail(error);
    }
  }

  /**
   * @param {number} number
   * @param {ArrayBuffer} opus
   */
  play(number, opus) {
    this.#heard = performance.now();
    this.#arrivals.push([number, Math.round(this.#heard) >>> 0]);
    if (this.#decoder.state === "configured") this.#decoder.decode(new EncodedAudioChunk({ type: "key", timestamp: 0, data: opus }));
  }

  /** @param {number | null} received The sequence number of our newest packet at the server. */
  exchangeReceipts(received) {
    const later = received === null ? Infinity : (this.#sequence - received) & 0xffff;
    const sent = this.#inFlight.splice(0, this.#inFlight.length - later).pop();
    if (sent) this.#minRoundTrip = Math.min(this.#minRoundTrip ?? Infinity, performance.now() - sent);
    if (this.#arrivals.length > 0) this.#send({ type: "heard", packets: this.#arrivals.splice(0) });
  }

  /** In kbit/s, since it was last asked. */
  readSentRate() {
    const { bytes, since } = this.#sent;
    this.#sent = { bytes: 0, since: performance.now() };
    return (8 * bytes) / (this.#sent.since - since);
  }

  close() {
    this.#send({ type: "tcp", on: false });
    document.removeEventListener("click", this.#resume);
    [this.#encoder, this.#decoder].filter(({ state }) => state !== "closed").forEach((codec) => codec.close());
    this.record(undefined);
    this.#worklet?.port.postMessage(null);
    this.#worklet?.disconnect();
    if (this.#context.state !== "closed") this.#context.suspend();
  }

  async #startWorklet() {
    await prepareTcpAudio().loaded;
    if (this.#encoder.state === "closed") return;
    const node = new AudioWorkletNode(this.#context, "sound", { outputChannelCount: [1] });
    this.#input.connect(node).connect(this.#output);
    this.#worklet = node;
    node.port.onmessage = (/** @type {MessageEvent<Block & {buffered: number}>} */ { data }) => {
      this.buffer = (1000 * data.buffered) / SAMPLE_RATE;
      this.#encode(data);
    };
  }

  /** @param {Block} block */
  #encode(block) {
    const isStalled = performance.now() - this.#inFlight[0] > 2 * (this.#minRoundTrip ?? ASSUMED_ROUND_TRIP_MS) + MAX_LATENESS_MS;
    if (!this.#microphone || isStalled || this.#encoder.state !== "configured") return;
    const { samples: data, frame } = block;
    const timestamp = Math.round((1e6 * frame) / SAMPLE_RATE);
    const audio = new AudioData({ ...FORMAT, format: "f32-planar", numberOfFrames: data.length, timestamp, data });
    this.#encoding.push(block);
    this.#encoder.encode(audio);
    audio.close();
  }

  /** @param {EncodedAudioChunk} chunk */
  #sendPacket(chunk) {
    const block = this.#encoding.shift();
    if (!block) return;
    const packet = new Uint8Array(HEADER_SIZE + chunk.byteLength);
    const header = new DataView(packet.buffer);
    this.#sequence += 1;
    this.#inFlight.push(performance.now());
    this.#sent.bytes += chunk.byteLength;
    header.setUint8(0, SOUND);
    header.setUint16(1, this.#sequence);
    header.setUint32(3, this.#firstTimestamp + block.frame);
    header.setUint8(7, levelOf(block.samples));
    chunk.copyTo(packet.subarray(HEADER_SIZE));
    this.#send(packet);
  }

  /** @param {AudioData} audio */
  #passOn(audio) {
    const samples = new Float32Array(audio.numberOfFrames);
    audio.copyTo(samples, { planeIndex: 0, format: "f32-planar" });
    audio.close();
    this.#worklet?.port.postMessage(samples, [samples.buffer]);
  }
}

/**
 * In −dBov (RFC 6464).
 * @param {Float32Array} samples
 */
function levelOf(samples) {
  const power = samples.reduce((sum, sample) => sum + sample * sample, 0) / samples.length;
  return Math.max(0, Math.min(127, Math.round(-10 * Math.log10(power))));
}
