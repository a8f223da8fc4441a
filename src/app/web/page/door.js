// The form before the room. It knocks first, so a visitor learns of a bad link before typing a name.

/** @import {Admissible, Refused} from "./link.js" */
import { address } from "./address.js";
import { find, setText, setUsable } from "./dom.js";
import { Link, isServerUp } from "./link.js";
import { recall, remember } from "./storage.js";
import { counted, excess, explainFailure, explainRefusal, oneLine } from "./words.js";

/** As in `name.rs`. */
const MAX_NAME_CHARACTERS = 64;
const MAX_NAME_BYTES = 128;
const WAITING_INTERVAL_MS = 2000;
/** The refusals that pass by themselves, and those after which the visitor may simply join again. */
const PASSING = ["full", "locked", "busy"];
const MENDABLE = ["taken", "name", "removed", "other_tab"];

const field = find("name", HTMLInputElement);
const entry = find("entry", HTMLElement);
const refusal = find("refusal", HTMLElement);
const news = find("door-news", HTMLElement);
const join = find("join", HTMLElement);
const cancel = find("cancel", HTMLElement);
const again = find("knock", HTMLElement);

/**
 * @typedef {object} Listener
 * @property {(answer: Admissible | undefined) => void} preview The visitor may be able to get in.
 * @property {(hasWaited: boolean) => void} join
 * @property {() => void} giveUp
 */

export class Door {
  /** As it is sent. */
  name = "";
  #listener;
  /** @type {Link | undefined} */
  #link;
  #timer = 0;
  #mustWait = false;
  /** @type {"idle" | "waiting" | "joining"} */
  #phase = "idle";

  /** @param {Listener} listener */
  constructor(listener) {
    this.#listener = listener;
    field.value ||= recall("name", "");
    find("door", HTMLFormElement).onsubmit = (event) => {
      event.preventDefault();
      if (this.#phase === "idle" && this.#takeName()) this.#begin(this.#mustWait ? "waiting" : "joining");
    };
    cancel.onclick = () => {
      listener.giveUp();
      this.knock();
    };
    again.onclick = () => this.knock();
  }

  knock() {
    this.#stopKnocking();
    again.hidden = true;
    this.#link = new Link(
      () => ({ name: "", knock: true }),
      (answer) => {
        this.#stopKnocking();
        if (answer.type === "admissible") return this.#admit(answer);
        if (answer.type !== "refused") return this.#phase === "waiting" ? this.#knockSoon() : this.fail();
        const wasIdle = this.#phase === "idle" && !this.#mustWait;
        this.refuse(answer);
        if (wasIdle && this.#mustWait) this.#listener.preview(undefined);
      },
    );
  }

  /** Shows the form afresh. */
  open() {
    this.#stopKnocking();
    this.#mustWait = false;
    this.#show("idle", "");
    field.focus();
  }

  /**
   * @param {Refused} why
   * @param {boolean} [waits] Whether the visitor wants to wait, if the refusal is one that passes.
   */
  refuse(why, waits = this.#phase === "waiting") {
    this.#mustWait = PASSING.includes(why.cause);
    this.#show(this.#mustWait && waits ? "waiting" : "idle", explainRefusal(why));
    entry.hidden = !this.#mustWait && !MENDABLE.includes(why.cause);
    again.hidden = !entry.hidden;
    if (this.#mustWait) this.#knockSoon();
  }

  /** The server could not be reached. */
  async fail() {
    this.#show("idle", "The connection has failed.");
    const text = explainFailure(await isServerUp());
    if (this.#phase === "idle" && refusal.textContent) this.#show("idle", text);
  }

  /** @param {Admissible} answer */
  #admit(answer) {
    address.pin(answer.room);
    this.#mustWait = false;
    const facts = [
      address.isInvitationCut && "The invitation in this link is cut short, so you will join as an ordinary guest.",
      answer.role === "listener" && "You are invited to listen. You can raise a hand to ask to speak.",
      answer.role === "moderator" && "You are invited as a moderator.",
    ];
    setText(news, facts.filter(Boolean).join(" "));
    this.#listener.preview(answer);
    if (this.#phase === "waiting") this.#begin("joining");
    else this.#show("idle", "");
  }

  /** @param {"waiting" | "joining"} phase */
  #begin(phase) {
    const hasWaited = this.#phase === "waiting";
    this.#stopKnocking();
    this.#show(phase, phase === "waiting" ? (refusal.textContent ?? "") : "");
    if (phase === "waiting") this.knock();
    else this.#listener.join(hasWaited);
  }

  /** Returns whether the name can be used. */
  #takeName() {
    // Joiners and variation selectors shape emoji and some scripts, so they stay beside other letters than ASCII.
    const invisible = /(?![\u200c\u200d]|\p{VS})\p{DI}|(?<ascii>^|[ -~])[\u200c\u200d]+/gu;
    const name = oneLine(field.value.normalize().replace(invisible, "$<ascii>")).replace(/\s+/g, " ");
    const tooMany = excess(name, MAX_NAME_BYTES, MAX_NAME_CHARACTERS);
    const isBlank = !/[^\s\p{DI}\u2800]/u.test(name);
    if (isBlank || tooMany > 0) {
      setText(refusal, isBlank ? "Please type your name, so that the others know who you are." : `That name is too long. Please shorten it by ${counted(tooMany, "character")}.`);
      field.focus();
      return false;
    }
    remember("name", (this.name = field.value = name));
    return true;
  }

  #knockSoon() {
    this.#timer = setTimeout(() => this.knock(), WAITING_INTERVAL_MS);
  }

  #stopKnocking() {
    clearTimeout(this.#timer);
    this.#link?.close();
  }

  /**
   * @param {"idle" | "waiting" | "joining"} phase
   * @param {string} why
   */
  #show(phase, why) {
    this.#phase = phase;
    setText(refusal, why);
    setText(join, { idle: this.#mustWait ? "Wait, and join when I can" : "Join", waiting: "Waiting…", joining: "Connecting…" }[phase]);
    setUsable(join, phase === "idle");
    field.readOnly = phase !== "idle";
    cancel.hidden = phase === "idle";
    entry.hidden = false;
    again.hidden = true;
  }
}
