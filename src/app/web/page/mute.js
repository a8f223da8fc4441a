// Whether the visitor is muted. Anything may mute them, and only they themselves can unmute.

/** @import {Standing} from "./link.js" */
import { find, setText, setUsable } from "./dom.js";
import { closing, notify } from "./notices.js";
import { recall, remember } from "./storage.js";

const button = find("mute", HTMLButtonElement);
const box = find("join-muted", HTMLInputElement);

/** What stops a visitor from speaking, with what they are told while it holds, and when it ends. */
const BARS = {
  listener: {
    label: "Listener",
    text: "You are a listener, so nobody hears you. Raise your hand to ask to speak.",
    end: "A moderator has let you speak. Press Unmute when you are ready.",
  },
  silenced: {
    label: "Muted",
    text: "A moderator has muted you, so nobody hears you. Raise your hand to ask to speak.",
    end: "The moderator's mute has ended. Your microphone stays off until you press Unmute.",
  },
};

export class Mute {
  /** A tab's own setting comes first, so that another tab cannot change what a reload finds. */
  isMuted = recall("muted", recall("muted", false), "sessionStorage");
  /** @type {keyof typeof BARS | undefined} */
  #bar;
  #change;

  /** @param {() => void} change */
  constructor(change) {
    this.#change = change;
    button.onclick = () => this.set(!this.isMuted);
    box.onchange = () => this.set(box.checked);
    this.#show();
  }

  /** @param {boolean} isMuted */
  set(isMuted) {
    this.isMuted = isMuted || !!this.#bar;
    remember("muted", this.isMuted);
    remember("muted", this.isMuted, "sessionStorage");
    if (!this.isMuted) notify("mute", "");
    this.#show();
    this.#change();
  }

  /** @param {Standing | undefined} standing It is undefined outside the room. */
  obey(standing) {
    const before = this.#bar;
    const bar = standing?.role === "listener" ? "listener" : standing?.silenced ? "silenced" : undefined;
    if (bar === before) return;
    this.#bar = bar;
    if (bar) this.set(true);
    const text = bar ? BARS[bar].text : standing && before ? BARS[before].end : "";
    notify("mute", text, bar === "silenced" ? {} : { isCalm: true, actions: closing("mute") });
    this.#show();
  }

  #show() {
    setText(find("mute-label", HTMLElement), this.#bar ? BARS[this.#bar].label : this.isMuted ? "Unmute" : "Mute");
    setUsable(button, !this.#bar);
    button.classList.toggle("muted", this.isMuted);
    box.checked = this.isMuted;
  }
}
