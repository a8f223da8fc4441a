// One connection to the server. `visitor.rs` is its other end.

/**
 * @typedef {[count: number, millis: number]} Stamp
 * @typedef {[x: number, y: number] | null} Place
 * @typedef {{ssrc: number, name: string}} Person
 * @typedef {Person & {text: string, id?: number, earlier?: boolean} | Person & {shared: string} | {refused: string, text: string}} Line
 * @typedef {{text: number, file: number, piece: number}} Limits
 * @typedef {{loss?: number, jitter?: number, buffer?: number, rate?: number}} Figures
 * @typedef {{type: "welcome", ssrc: number, limits: Limits}
 *   | {type: "refused" | "notice", text: string}
 *   | {type: "answer", sdp: string}
 *   | {type: "people", people: Person[]}
 *   | {type: "status", talking: number[], voice: Figures | null}
 *   | {type: "chat", stamp: Stamp, body: Line}
 *   | {type: "pointer", stamp: Stamp, body: Person & {at: Place}}
 *   | {type: "piece", stamp: Stamp, isFirst: boolean, isLast: boolean, part: ArrayBuffer}
 *   | {type: "more"}
 *   | {type: "lost"}} News
 * @typedef {{type: "join", name: string, tab: string, invitation: string}
 *   | {type: "offer", sdp: string}
 *   | {type: "say", text: string}
 *   | {type: "point", at: Place}
 *   | {type: "share", pieces: number}
 *   | {type: "got"}} Request
 */

/** The server speaks five times a second. */
const SILENCE_MS = 6000;

/** It outlasts a reload, so that the server knows the newcomer for the visitor who has just gone. */
function tab() {
  const fresh = crypto.getRandomValues(new Uint32Array(4)).join("-");
  try {
    sessionStorage.tab ??= fresh;
    return String(sessionStorage.tab);
  } catch {
    return fresh;
  }
}

/**
 * @param {ArrayBuffer} bytes
 * @returns {News}
 */
function readPiece(bytes) {
  const view = new DataView(bytes);
  return {
    type: "piece",
    stamp: [view.getUint32(0), view.getUint32(4)],
    isLast: view.getUint8(8) === 1,
    isFirst: view.getUint8(9) === 1,
    part: bytes.slice(10),
  };
}

export class Link {
  #socket = new WebSocket(`${location.origin.replace("http", "ws")}/room`);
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
    const watch = () => {
      clearTimeout(this.#watchdog);
      this.#watchdog = setTimeout(lose, SILENCE_MS);
    };
    const invitation = new URLSearchParams(location.hash.slice(1)).get("invite") ?? "";
    this.#socket.binaryType = "arraybuffer";
    this.#socket.onopen = () => this.send({ type: "join", name, tab: tab(), invitation });
    this.#socket.onclose = lose;
    this.#socket.onmessage = (/** @type {MessageEvent<string | ArrayBuffer>} */ { data }) => {
      watch();
      if (typeof data === "string") hear(JSON.parse(data), data.length);
      else hear(readPiece(data), data.byteLength);
    };
    watch();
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
