// Shares a picture of the visitor's. It travels in pieces, at a pace that the server sets.

/** @import {Send} from "./link.js" */
import { ask, find } from "./dom.js";
import { closing, notify } from "./notices.js";
import { prepare } from "./scale.js";
import { sentence } from "./words.js";

const chooser = find("file", HTMLInputElement);
const progress = document.createElement("progress");
progress.setAttribute("aria-label", "Sent so far");

export class Upload {
  /** The largest file in bytes, and 0 while we may not share one. */
  largest = 0;
  #send;
  /** The picture that is on its way, until the room has announced it. */
  #file = new Uint8Array();
  #sent = 0;
  /** The numbers of the last file chosen and of the last begun. One that is slow to scale overtakes no later one. */
  #chosen = 0;
  #begun = 0;

  /** @param {Send} send */
  constructor(send) {
    this.#send = send;
    find("choose", HTMLElement).onclick = () => this.largest && chooser.click();
    chooser.onchange = () => this.#share(chooser.files?.[0], false).finally(() => (chooser.value = ""));
    document.onpaste = ({ clipboardData, target }) => {
      // Spreadsheets and word processors put a picture of the copied text beside it.
      if (target instanceof HTMLInputElement && clipboardData?.types.includes("text/plain")) return;
      this.#share(clipboardData?.files[0], true);
    };
    document.ondragover = document.ondragleave = document.ondrop = (event) => {
      if (!event.dataTransfer?.types.includes("Files")) return;
      event.preventDefault();
      document.body.classList.toggle("dragging", event.type === "dragover" && this.largest > 0);
      if (event.type === "drop") this.#share(event.dataTransfer.files[0], false);
    };
  }

  /**
   * The server has asked for one, and gets an answer even if there is none.
   * @param {number} size
   */
  sendPiece(size) {
    const part = this.#file.subarray(this.#sent, this.#sent + size);
    const piece = new Uint8Array(2 + part.length);
    piece.set([Number(this.#sent + part.length === this.#file.length), Number(this.#sent === 0)]);
    piece.set(part, 2);
    this.#send(part.length > 0 ? piece : new Uint8Array());
    progress.value = this.#sent += part.length;
    // It is too late to cancel.
    if (part.length > 0 && this.#isSent) notify("upload", "Your picture is on its way to everyone…", { isCalm: true });
  }

  /** The room has announced a picture of ours. */
  confirm() {
    if (!this.#isSent) return;
    this.#file = new Uint8Array();
    notify("upload", "");
  }

  /** @param {string} why */
  refuse(why) {
    const file = this.#file;
    if (file.length === 0) return;
    this.#cancel();
    const again = () => this.largest && this.#begin(file);
    notify("upload", `Your picture was not shared. ${sentence(why)}`, { actions: { "Try again": again, ...closing("upload") } });
  }

  disconnect() {
    this.largest = 0;
    this.refuse("the connection was lost");
  }

  get #isSent() {
    return this.#file.length > 0 && this.#sent >= this.#file.length;
  }

  /**
   * @param {File | undefined} file
   * @param {boolean} isPasted Nobody sees what is on the clipboard, so the visitor is asked first.
   */
  async #share(file, isPasted) {
    if (!file) return;
    if (!this.largest) return isPasted ? undefined : notify("file", "You cannot share a picture just now.", { actions: closing("file") });
    const chosen = ++this.#chosen;
    const bytes = await prepare(file, this.largest).catch(() => undefined);
    const unreadable = `“${file.name}” cannot be read as a picture. Choose a photo, or a PNG, JPEG, GIF or WebP file.`;
    notify("file", bytes ? "" : unreadable, { actions: closing("file") });
    if (!bytes || chosen < this.#begun || (isPasted && !(await isWanted(bytes)))) return;
    this.#begun = chosen;
    this.#begin(bytes);
    if (!this.largest) this.refuse("the connection was lost");
  }

  /** @param {Uint8Array<ArrayBuffer>} bytes */
  #begin(bytes) {
    this.#file = bytes;
    progress.value = this.#sent = 0;
    progress.max = bytes.length;
    this.#send({ type: "share", size: bytes.length });
    notify("upload", "Sending your picture…", { isCalm: true, beside: progress, actions: { Cancel: () => this.#cancel() } });
  }

  #cancel() {
    this.#file = new Uint8Array();
    this.#send({ type: "cancel" });
    notify("upload", "");
  }
}

/** @param {Uint8Array<ArrayBuffer>} bytes */
async function isWanted(bytes) {
  const src = URL.createObjectURL(new Blob([bytes], { type: "image/png" }));
  const isAgreed = await ask(["Share this picture with everyone?"], Object.assign(new Image(), { src, alt: "The pasted picture" }), "Share");
  URL.revokeObjectURL(src);
  return isAgreed;
}
