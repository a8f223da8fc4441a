// One connection to the server. `messages.rs` has the other end's side of these types.

/**
 * @typedef {[count: number, millis: number]} Stamp
 * @typedef {[x: number, y: number] | null} Place
 * @typedef {{ssrc: number, name: string}} Person
 * @typedef {Person & {presence: number}} Member
 * @typedef {Person & {text: string, id?: number, earlier?: boolean} | Person & {shared: string} | {refused: string, text: string}} Line
 * @typedef {{text: number, file: number}} Limits
 * @typedef {{loss?: number | null, jitter?: number | null, buffer?: number | null, rate?: number}} Figures
 * @typedef {"listener" | "guest" | "moderator"} Role
 * @typedef {{role: Role, silenced: boolean, deafened: boolean, locked: boolean, recording: boolean}} Standing
 * @typedef {{muted: boolean, hand: boolean, music: boolean, volumes: [name: string, percent: number, pan: number][]}} Choices
 * @typedef {{type: "admissible", room: string | null, role: Role, recording: boolean}} Admissible
 * @typedef {{type: "refused", cause: string, text: string}} Refused
 * @typedef {{type: "outcome", id: number, error: string | null, invitation: string | null}} Outcome
 * @typedef {Admissible | Refused | Outcome
 *   | {type: "welcome", ssrc: number, room: string | null, limits: Limits}
 *   | {type: "standing"} & Standing
 *   | {type: "answer", sdp: string}
 *   | {type: "people", changed: Member[], gone: number[]}
 *   | {type: "status", talking: number[], voice: Figures, received: number | null}
 *   | {type: "chat", stamp: Stamp, body: Line}
 *   | {type: "pointer", stamp: Stamp, body: Person & {at: Place}}
 *   | {type: "piece", stamp: Stamp, isFirst: boolean, isLast: boolean, part: ArrayBuffer}
 *   | {type: "sound", stamp: Stamp, opus: ArrayBuffer}
 *   | {type: "more", size: number}
 *   | {type: "lost"}} News
 * @typedef {{type: "moderate", command: {verb: string, name?: string}} | {type: "invite", role: string, seconds: number}} Command
 * @typedef {{type: "join", name: string, tab: string, device: string, invitation: string, room: string | null}
 *   | {type: "choices"} & Choices
 *   | Command & {id: number}
 *   | {type: "offer", sdp: string}
 *   | {type: "tcp", on: boolean}
 *   | {type: "heard", packets: Stamp[]}
 *   | {type: "say", text: string}
 *   | {type: "point", at: Place}
 *   | {type: "share", size: number}
 *   | {type: "cancel" | "got"}} Request
 * @typedef {(request: Request | Uint8Array<ArrayBuffer>) => void} Send
 */

import { address } from "./address.js";
import { recall, remember } from "./storage.js";

/** The server speaks at least once a second. */
const MAX_SILENCE_MS = 6000;
/** TCP, TLS, the upgrade and the join take up to seven round trips with a self-signed certificate. */
const MAX_OPENING_MS = 20000;
/** The kind of a binary message that is no piece of a picture. */
export const SOUND = 2;
/** The flags of a member's presence, as in the room protocol. */
export const PRESENCE = { muted: 1, hand: 2, poorLink: 4, silenced: 8, deafened: 16, listener: 32, moderator: 64, promoted: 128 };

/** By the tab's id, the server knows a newcomer for the visitor who has just gone. */
const TAB = lastingId("sessionStorage");
/** By the device's, a server behind a proxy knows whom it has banned. */
const DEVICE = lastingId("localStorage");

/** Whether the last connection ended by itself. */
let hasFailed = false;

/** Whether the server answers a plain request. */
export function isServerUp() {
  return fetch("icon.svg", { cache: "no-store", signal: AbortSignal.timeout(MAX_OPENING_MS / 2) }).then(({ ok }) => ok, () => false);
}

/** @param {import("./storage.js").Place} place */
function lastingId(place) {
  const fresh = Array.from(crypto.getRandomValues(new Uint32Array(4)), (word) => word.toString(36)).join("");
  const id = recall("id", fresh, place);
  remember("id", id, place);
  return id;
}

/**
 * @param {ArrayBuffer} bytes
 * @returns {News}
 */
function readBinary(bytes) {
  const view = new DataView(bytes);
  /** @type {Stamp} */
  const stamp = [view.getUint32(0), view.getUint32(4)];
  if (view.getUint8(8) === SOUND) return { type: "sound", stamp, opus: bytes.slice(9) };
  return {
    type: "piece",
    stamp,
    isLast: view.getUint8(8) === 1,
    isFirst: view.getUint8(9) === 1,
    part: bytes.slice(10),
  };
}

export class Link {
  /** @type {WebSocket | undefined} */
  #socket;
  #hear;
  #isClosed = false;
  #watchdog = 0;
  #heard = performance.now();

  /**
   * @param {() => {name: string, knock?: boolean, choices?: Choices}} introduce
   * @param {(news: News, size: number) => void} hear
   */
  constructor(introduce, hear) {
    this.#hear = hear;
    this.#watch(MAX_OPENING_MS);
    // After each WebSocket that fails, Firefox delays the next one longer, up to a minute.
    if (hasFailed) isServerUp().then((isUp) => (isUp ? this.#open(introduce) : this.#lose()));
    else this.#open(introduce);
  }

  /** For how many milliseconds nothing has come. */
  get silence() {
    return performance.now() - this.#heard;
  }

  /** @param {Request | Uint8Array<ArrayBuffer>} request */
  send(request) {
    if (this.#socket?.readyState !== WebSocket.OPEN) return;
    this.#socket.send(request instanceof Uint8Array ? request : JSON.stringify(request));
  }

  close() {
    this.#isClosed = true;
    clearTimeout(this.#watchdog);
    if (!this.#socket) return;
    this.#socket.onclose = this.#socket.onmessage = null;
    this.#socket.close();
  }

  /** @param {() => {name: string}} introduce */
  #open(introduce) {
    if (this.#isClosed) return;
    const started = performance.now();
    let opening = 0;
    const socket = (this.#socket = new WebSocket(address.socket));
    socket.binaryType = "arraybuffer";
    socket.onopen = () => {
      this.send({ type: "join", ...introduce(), tab: TAB, device: DEVICE, invitation: address.invitation, room: address.room || null });
    };
    socket.onclose = () => this.#lose();
    socket.onmessage = (/** @type {MessageEvent<string | ArrayBuffer>} */ { data }) => {
      hasFailed = false;
      this.#heard = performance.now();
      // A path that was slow to open is as slow to repair a loss.
      opening ||= this.#heard - started;
      this.#watch(MAX_SILENCE_MS + opening);
      if (typeof data === "string") this.#hear(JSON.parse(data), data.length);
      else this.#hear(readBinary(data), data.byteLength);
    };
  }

  /** @param {number} millis */
  #watch(millis) {
    clearTimeout(this.#watchdog);
    this.#watchdog = setTimeout(() => this.#lose(), millis);
  }

  #lose() {
    if (this.#isClosed) return;
    hasFailed = true;
    this.close();
    this.#hear({ type: "lost" }, 0);
  }
}
