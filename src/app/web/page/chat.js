// The chat. A message appears when the room has passed it on, so all see one order.

/** @import {Line, Request} from "./link.js" */
import { find, make, setText, tint } from "./dom.js";
import { counted, excess, oneLine, sentence } from "./words.js";

const MAX_LINES = 500;
/** A reader within this many pixels of the end is following. */
const NEAR_END = 24;
/** Punctuation at its end belongs to the sentence, except a bracket that the link itself has opened. */
const LINK = /(https?:\/\/(?:\([^\s()<>]*\)|[^\s()<>\p{Cf}])*(?:\([^\s()<>]*\)|[^\s()<>\p{Cf}.,;:!?'"»”\]]))/iu;

const meeting = find("meeting", HTMLElement);
const lines = find("lines", HTMLElement);
const text = find("text", HTMLInputElement);
const more = find("more", HTMLElement);
const opener = find("open-chat", HTMLElement);
const badge = find("unread", HTMLElement);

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
  /** Whether the newest line is kept in view. Only the reader's own scrolling ends that. */
  #isFollowing = true;
  #unread = 0;
  #wasCut = false;

  /** @param {(request: Request) => void} send */
  constructor(send) {
    find("composer", HTMLFormElement).onsubmit = (event) => {
      event.preventDefault();
      text.focus();
      const message = oneLine(text.value);
      if (this.longest === 0 || !message) return;
      this.#follow(true);
      const tooMany = excess(message, this.longest);
      if (tooMany > 0) return this.note(`Not sent: that is too long. Please shorten it by ${counted(tooMany, "character")}.`, "refused");
      send({ type: "say", text: message });
      this.#unanswered.push(message);
      text.value = "";
    };
    let size = "";
    const measure = () => `${lines.clientWidth} ${lines.clientHeight}`;
    new ResizeObserver(() => {
      size = measure();
      this.#follow(this.#isFollowing);
    }).observe(lines);
    lines.onscroll = () => {
      // A change of size scrolls too.
      if (size === measure()) this.#update(lines.scrollHeight - lines.scrollTop - lines.clientHeight < NEAR_END);
    };
    more.onclick = () => this.#follow(true);
    opener.onclick = () => this.open(!meeting.classList.contains("chatting"));
  }

  /** @param {boolean} isOpen Whether a phone shows the chat in place of the stage. */
  open(isOpen) {
    meeting.classList.toggle("chatting", isOpen);
    opener.setAttribute("aria-pressed", String(isOpen));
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
    if ("shared" in line) return this.#add(make("p", "quiet", make("bdi", "", line.name), " shared a picture"), line.ssrc !== own);
    if (line.earlier && this.#shown.includes(line.id)) return;
    // After an outage, the lines that we missed come as earlier ones.
    const isNews = line.earlier ? this.#wasCut : line.ssrc !== own;
    this.#shown = [...this.#shown.slice(-MAX_LINES), line.id];
    if (line.ssrc === own && !line.earlier) this.#unanswered.shift();
    const when = line.earlier ? make("span", "when", "earlier") : make("time", "when", new Date().toLocaleTimeString([], { timeStyle: "short" }));
    const name = tint(make("bdi", "name", line.name), line.name);
    this.#add(make("p", line.earlier ? "earlier" : "", when, name, " ", make("bdi", "", ...withLinks(line.text))), isNews);
  }

  /**
   * @param {string} news
   * @param {string} [style]
   */
  note(news, style = "quiet") {
    this.#add(make("p", style, news), false);
  }

  disconnect() {
    this.#wasCut ||= this.longest > 0;
    this.longest = 0;
    this.#unanswered.splice(0).forEach((message) => this.note(`Perhaps not sent: “${message}”`, "refused"));
  }

  /** For another room. */
  clear() {
    lines.replaceChildren();
    this.#shown = [];
    this.#unread = 0;
    this.#wasCut = false;
    this.#follow(true);
  }

  /**
   * @param {HTMLElement} line
   * @param {boolean} isNews
   */
  #add(line, isNews) {
    lines.append(line);
    if (lines.childElementCount > MAX_LINES) lines.firstElementChild?.remove();
    this.#unread += Number(isNews);
    this.#follow(this.#isFollowing);
  }

  /** @param {boolean} isFollowing */
  #follow(isFollowing) {
    if (isFollowing) lines.scrollTop = lines.scrollHeight;
    this.#update(isFollowing);
  }

  /** @param {boolean} isFollowing */
  #update(isFollowing) {
    this.#isFollowing = isFollowing;
    if (isFollowing && lines.clientWidth > 0) this.#unread = 0;
    more.hidden = isFollowing;
    setText(more, `${this.#unread > 0 ? counted(this.#unread, "new message") : "To the newest"} ↓`);
    badge.hidden = this.#unread === 0;
    setText(badge, this.#unread > 99 ? "99+" : String(this.#unread));
  }
}

/**
 * A link shows exactly where it leads, and opens beside the meeting.
 * @param {string} message
 */
function withLinks(message) {
  const link = (/** @type {string} */ href) => Object.assign(make("a", "", href), { href, target: "_blank", rel: "noopener noreferrer" });
  return message.split(LINK).map((part, index) => (index % 2 === 1 ? link(part) : part));
}
