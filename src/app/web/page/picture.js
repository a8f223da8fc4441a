// The shared picture. It travels in pieces, at a pace that the server sets.

/** @import {Limits, Request} from "./link.js" */
import { find, sentence } from "./dom.js";

const picture = find("picture", HTMLImageElement);
const frame = find("frame", HTMLElement);
const invitation = find("no-picture", HTMLElement);
const news = find("picture-news", HTMLElement);
const progress = find("progress", HTMLProgressElement);
const chooser = find("file", HTMLInputElement);
const choose = find("choose", HTMLButtonElement);

export class Picture {
  /**
   * Known while we are in the room.
   * @type {Limits | undefined}
   */
  limits;
  #send;
  #upload = new Uint8Array();
  #sent = 0;
  /** @type {ArrayBuffer[]} */
  #parts = [];

  /** @param {(request: Request | Uint8Array<ArrayBuffer>) => void} send */
  constructor(send) {
    this.#send = send;
    choose.onclick = () => this.limits && chooser.click();
    chooser.onchange = () => this.#share(chooser.files?.[0]).finally(() => (chooser.value = ""));
    document.onpaste = ({ clipboardData }) => this.#share(clipboardData?.files[0]);
    document.ondragover = document.ondragleave = document.ondrop = (event) => {
      if (!event.dataTransfer?.types.includes("Files")) return;
      event.preventDefault();
      document.body.classList.toggle("dragging", event.type === "dragover");
      if (event.type === "drop") this.#share(event.dataTransfer.files[0]);
    };
    picture.onload = () => frame.style.setProperty("--aspect", String(picture.naturalWidth / picture.naturalHeight));
    picture.onerror = () => tell("This browser cannot show that picture.", true);
  }

  /**
   * The server has asked for one, and gets an answer even if there is none.
   * @param {number} size
   */
  sendPiece(size) {
    const part = this.#upload.subarray(this.#sent, this.#sent + size);
    const isFirst = this.#sent === 0;
    this.#sent += part.length;
    const isLast = this.#sent === this.#upload.length;
    this.#send(new Uint8Array(part.length ? [Number(isLast), Number(isFirst), ...part] : []));
    progress.value = this.#sent;
    progress.hidden = isLast;
  }

  /** @param {{isFirst: boolean, isLast: boolean, part: ArrayBuffer}} piece */
  takePiece({ isFirst, isLast, part }) {
    this.#send({ type: "got" });
    if (isFirst) {
      this.#parts = [];
      tell("A picture is coming…");
    }
    this.#parts.push(part);
    if (!isLast) return;
    URL.revokeObjectURL(picture.src);
    // A browser tells one raster format from another by itself, and takes none of them for a page.
    picture.src = URL.createObjectURL(new Blob(this.#parts.splice(0), { type: "image/png" }));
    [frame.hidden, invitation.hidden] = [false, true];
    tell("");
  }

  /** The bytes of a picture that is not whole yet. */
  get pending() {
    return this.#parts.reduce((sum, part) => sum + part.byteLength, 0);
  }

  /** @param {string} why */
  refuse(why) {
    this.#begin(new Uint8Array());
    tell(`Not shared. ${sentence(why)}`, true);
  }

  disconnect() {
    tell("");
    if (this.#sent < this.#upload.length) this.refuse("the connection was lost");
    this.limits = undefined;
    this.#parts = [];
  }

  clear() {
    [frame.hidden, invitation.hidden] = [true, false];
  }

  /** @param {File} [file] */
  async #share(file) {
    if (!file || !this.limits) return;
    if (file.size > this.limits.file) return this.refuse(`a picture is at most ${this.limits.file >> 20} MB`);
    const bytes = await read(file).catch(() => undefined);
    if (!bytes) return this.refuse("a picture is a PNG, JPEG, GIF or WebP file, and this one cannot be read as that");
    if (!this.limits) return this.refuse("the connection was lost");
    tell("");
    this.#begin(bytes);
  }

  /** @param {Uint8Array<ArrayBuffer>} bytes */
  #begin(bytes) {
    [this.#upload, this.#sent] = [bytes, 0];
    [progress.value, progress.max, progress.hidden] = [0, bytes.length || 1, bytes.length === 0];
    this.#send({ type: "share", pieces: Math.ceil(bytes.length / (this.limits?.piece ?? 1)) });
  }
}

/**
 * @param {string} text
 * @param {boolean} [isError]
 */
function tell(text, isError = false) {
  news.textContent = text;
  news.classList.toggle("refused", isError);
}

/**
 * Fails on a damaged file, which the server would pass on if its head were whole.
 * @param {File} file
 */
async function read(file) {
  (await createImageBitmap(file)).close();
  return new Uint8Array(await file.arrayBuffer());
}
