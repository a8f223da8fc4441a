// One connection to the server. `visitor.rs` is its other end.

/**
 * @typedef {[count: number, millis: number]} Stamp
 * @typedef {[x: number, y: number] | null} Place
 * @typedef {{ssrc: number, name: string}} Person
 * @typedef {Person & {text: string, id?: number, earlier?: boolean} | Person & {shared: string} | {refused: string, text: string}} Line
 * @typedef {{text: number, file: number, piece: number}} Limits
 * @typedef {{loss?: number, jitter?: number, buffer?: number, rate?: number}} Figures
 * @typedef {{type: "welcome", ssrc: number, room: string | null, limits: Limits}
 *   | {type: "refused" | "notice", text: string}
 *   | {type: "recording", on: boolean}
 *   | {type: "answer", sdp: string}
 *   | {type: "people", people: Person[]}
 *   | {type: "status", talking: number[], voice: Figures | null, received: number | null}
 *   | {type: "chat", stamp: Stamp, body: Line}
 *   | {type: "pointer", stamp: Stamp, body: Person & {at: Place}}
 *   | {type: "piece", stamp: Stamp, isFirst: boolean, isLast: boolean, part: ArrayBuffer}
 *   | {type: "sound", stamp: Stamp, opus: ArrayBuffer}
 *   | {type: "more", size: number}
 *   | {type: "lost"}} News
 * @typedef {{type: "join", name: string, tab: string, device: string, invitation: string, room: string | null}
 *   | {type: "offer", sdp: string}
 *   | {type: "tcp", on: boolean}
 *   | {type: "heard", packets: Stamp[]}
 *   | {type: "say", text: string}
 *   | {type: "point", at: Place}
 *   | {type: "share", pieces: number}
 *   | {type: "got"}} Request
 * @typedef {(request: Request | Uint8Array<ArrayBuffer>) => void} Send
 */

/** The server speaks at least once a second. */
const MAX_SILENCE_MS = 6000;
/** TCP, TLS, the upgrade and the join take up to seven round trips with a self-signed certificate. */
const MAX_OPENING_MS = 20000;
/** The kind of a binary message that is no piece of a picture. */
export const SOUND = 2;

const base = new URL(document.baseURI);
/** The room that the page's address names, or "" for the server's first. */
export const ROOM = `${location.pathname}/`
  .slice(`${location.pathname}/`.startsWith(base.pathname) ? base.pathname.length : 0)
  .replace(/\/|index\.html/g, "");

/** Whether the server answers a plain request. */
export function isServerUp() {
  return fetch("icon.svg", { cache: "no-store", signal: AbortSignal.timeout(MAX_OPENING_MS / 2) }).then(({ ok }) => ok, () => false);
}

/**
 * A random id that outlasts a reload. By the tab's, the server knows the newcomer for the visitor who has just gone.
 * By the device's, a server behind a proxy knows whom it has banned.
 * @param {"tab" | "device"} name
 */
function lastingId(name) {
  const fresh = crypto.getRandomValues(new Uint32Array(4)).join("-");
  try {
    const storage = name === "tab" ? sessionStorage : localStorage;
    storage[name] ??= fresh;
    return String(storage[name]);
  } catch {
    return fresh;
  }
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
  /** The room's name is for a proxy, which can so spread rooms over servers. */
  #socket = new WebSocket(`${base.href.replace("http", "ws")}room?name=${encodeURIComponent(ROOM.toLowerCase())}`);
  #watchdog = 0;

  /**
   * @param {string} name
   * @param {(news: News, size: number) => void} hear
   */
  constructor(name, hear) {
    const lose = () => {
      this.close();
      hear({ type: "lost" }, 0);
    };
    const watch = (/** @type {number} */ millis) => {
      clearTimeout(this.#watchdog);
      this.#watchdog = setTimeout(lose, millis);
    };
    const started = performance.now();
    let opening = 0;
    const invitation = new URLSearchParams(location.hash.slice(1)).get("invite") ?? "";
    this.#socket.binaryType = "arraybuffer";
    const ids = { tab: lastingId("tab"), device: lastingId("device") };
    this.#socket.onopen = () => this.send({ type: "join", name, ...ids, invitation, room: ROOM || null });
    this.#socket.onclose = lose;
    this.#socket.onmessage = (/** @type {MessageEvent<string | ArrayBuffer>} */ { data }) => {
      // A path that was slow to open is as slow to repair a loss.
      opening ||= performance.now() - started;
      watch(MAX_SILENCE_MS + opening);
      if (typeof data === "string") hear(JSON.parse(data), data.length);
      else hear(readBinary(data), data.byteLength);
    };
    watch(MAX_OPENING_MS);
  }

  /** @param {Request | Uint8Array<ArrayBuffer>} request */
  send(request) {
    if (this.#socket.readyState !== WebSocket.OPEN) return;
    this.#socket.send(request instanceof Uint8Array ? request : JSON.stringify(request));
  }

  close() {
    clearTimeout(this.#watchdog);
    this.#socket.onclose = this.#socket.onmessage = null;
    this.#socket.close();
  }
}
