// The room's picture. While there is one, it takes the people's place on the stage.

/** @import {Send} from "./link.js" */
import { find } from "./dom.js";
import { closing, notify } from "./notices.js";

/** A picture that takes longer than this to come is announced. */
const PATIENCE_MS = 700;

const picture = find("picture", HTMLImageElement);
const board = find("board", HTMLElement);
const reveal = find("show-picture", HTMLElement);

export class Picture {
  #send;
  /** @type {ArrayBuffer[]} */
  #parts = [];
  #timer = 0;

  /** @param {Send} send */
  constructor(send) {
    this.#send = send;
    picture.onload = () => {
      board.style.setProperty("--aspect", String(picture.naturalWidth / picture.naturalHeight));
      show(true, true);
    };
    picture.onerror = () => {
      show(false, false);
      notify("picture", "This browser cannot show the picture that was shared.", { actions: closing("picture") });
    };
    find("hide-picture", HTMLElement).onclick = () => show(true, false);
    reveal.onclick = () => show(true, true);
  }

  /** @param {{isFirst: boolean, isLast: boolean, part: ArrayBuffer}} piece */
  takePiece({ isFirst, isLast, part }) {
    this.#send({ type: "got" });
    if (isFirst) {
      this.disconnect();
      this.#timer = setTimeout(() => notify("picture", "A picture is coming…", { isCalm: true }), PATIENCE_MS);
    }
    this.#parts.push(part);
    if (!isLast) return;
    URL.revokeObjectURL(picture.src);
    // A browser tells one raster format from another by itself, and takes none of them for a page.
    picture.src = URL.createObjectURL(new Blob(this.#parts, { type: "image/png" }));
    this.disconnect();
  }

  /** The bytes of a picture that is not whole yet. */
  get pending() {
    return this.#parts.reduce((sum, part) => sum + part.byteLength, 0);
  }

  /** Forgets a picture that is not whole. */
  disconnect() {
    clearTimeout(this.#timer);
    notify("picture", "");
    this.#parts = [];
  }

  clear() {
    show(false, false);
  }
}

/**
 * @param {boolean} isThere
 * @param {boolean} isShown
 */
function show(isThere, isShown) {
  board.hidden = !isShown;
  reveal.hidden = isShown || !isThere;
  find("meeting", HTMLElement).classList.toggle("with-picture", isShown);
}
