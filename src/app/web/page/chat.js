// The chat. A message appears when the room has passed it on, so all see one order.

/** @import {Line, Request} from "./link.js" */
import { find, make, sentence, tint } from "./dom.js";

const MAX_LINES = 500;

const lines = find("lines", HTMLElement);
const composer = find("composer", HTMLFormElement);
const text = find("text", HTMLInputElement);

export class Chat {
  /** In bytes, and 0 while we are not in the room. */
  longest = 0;
  /**
   * Our messages that have yet to come back.
   * @type {string[]}
   */
  #unanswered = [];
  /**
   * The ids of the newest lines. After a reconnection, the room sends them again as earlier ones.
   * @type {(number | undefined)[]}
   */
  #shown = [];

  /** @param {(request: Request) => void} send */
  constructor(send) {
    composer.onsubmit = (event) => {
      event.preventDefault();
      if (this.longest === 0) return;
      lines.scrollTop = lines.scrollHeight;
      const message = text.value.replace(/\p{Cc}/gu, " ").toWellFormed().trim();
      const excess = new TextEncoder().encode(message).length - this.longest;
      if (excess > 0) return this.note(`Not sent: that is ${excess} bytes too long. A message has up to ${this.longest}.`, "refused");
      if (!message) return;
      send({ type: "say", text: message });
      this.#unanswered.push(message);
      text.value = "";
    };
  }

  /**
   * @param {Line} line
   * @param {number} own
   */
  show(line, own) {
    if ("refused" in line) {
      this.#unanswered.shift();
      return this.note(`Not sent: “${line.text}” ${sentence(line.refused)}`, "refused");
    }
    if ("shared" in line) return add(make("p", "quiet", make("bdi", "", line.name), " shared a picture"));
    if (line.earlier && this.#shown.includes(line.id)) return;
    this.#shown = [...this.#shown.slice(-MAX_LINES), line.id];
    if (line.ssrc === own && !line.earlier) this.#unanswered.shift();
    const when = line.earlier ? make("span", "when", "earlier") : make("time", "when", new Date().toLocaleTimeString([], { timeStyle: "short" }));
    add(make("p", line.earlier ? "earlier" : "", when, tint(make("bdi", "name", line.name), line.name), " ", make("bdi", "", line.text)));
  }

  /**
   * @param {string} news
   * @param {string} [style]
   */
  note(news, style = "quiet") {
    add(make("p", style, news));
  }

  disconnect() {
    this.longest = 0;
    this.#unanswered.splice(0).forEach((message) => this.note(`Perhaps not sent: “${message}”`, "refused"));
  }
}

/** @param {HTMLElement} line */
function add(line) {
  const wasAtEnd = lines.scrollHeight - lines.scrollTop - lines.clientHeight < 40;
  lines.append(line);
  if (lines.childElementCount > MAX_LINES) lines.firstElementChild?.remove();
  if (wasAtEnd) lines.scrollTop = lines.scrollHeight;
}
