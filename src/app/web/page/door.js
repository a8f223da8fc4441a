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
/** The refusals that pass by themselves, those of the name, and those after which one may simply join again. */
const PASSING = ["full", "locked", "busy"];
const OF_NAME = ["taken", "name"];
const ONE_TIME = ["removed", "other_tab"];

const field = find("name", HTMLInputElement);
const fault = find("name-fault", HTMLElement);
const entry = find("entry", HTMLElement);
const refusal = find("refusal", HTMLElement);
const news = find("door-news", HTMLElement);
const join = find("join", HTMLElement);
const cancel = find("cancel", HTMLElement);
const again = find("knock", HTMLElement);

/**
 * @typedef {object} Listener
 * @property {(answer: Admissible | undefined) => void} preview The visitor may be able to get in.
 * @property {() => void} shut They are not.
 * @property {(hasWaited: boolean) => void} join
 * @property {() => void} giveUp
 */

export class Door {
  /** As it is sent. */
  name = "";
  /** Whether the visitor wants to get in as soon as that is possible. */
  isPatient = false;
  #listener;
  /** @type {Link | undefined} */
  #link;
  #timer = 0;
  #mustWait = false;
  /** Why the visitor is outside. It stays on screen until they join again. */
  #farewell = "";
  /** @type {"idle" | "waiting" | "joining"} */
  #phase = "idle";

  /** @param {Listener} listener */
  constructor(listener) {
    this.#listener = listener;
    field.value ||= recall("name", "");
    find("door", HTMLFormElement).onsubmit = (event) => {
      event.preventDefault();
      if (this.#phase !== "idle" || !this.#takeName()) return;
      this.#farewell = "";
      this.isPatient = this.#mustWait;
      if (!this.#mustWait) return this.#join();
      this.#show("waiting", refusal.textContent ?? "");
      this.knock();
    };
    cancel.onclick = () => {
      this.isPatient = false;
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
        if (answer.type !== "refused") return this.fail();
        const hadToWait = this.#mustWait;
        this.refuse(answer);
        if (this.#mustWait && !hadToWait) this.#listener.preview(undefined);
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

  /** @param {Refused} why */
  refuse(why) {
    const text = explainRefusal(why);
    this.#mustWait = PASSING.includes(why.cause);
    this.isPatient &&= this.#mustWait;
    if (OF_NAME.includes(why.cause)) return setText(fault, text);
    if (ONE_TIME.includes(why.cause)) {
      this.#show("idle", (this.#farewell = text));
      return this.knock();
    }
    this.#show(this.isPatient ? "waiting" : "idle", `${this.#farewell} ${text}`.trim());
    if (this.#mustWait) return this.#knockSoon();
    entry.hidden = true;
    again.hidden = false;
    this.#listener.shut();
  }

  /** The server could not be reached. */
  async fail() {
    if (this.isPatient) {
      this.#show("waiting", "The server does not answer. This page keeps trying.");
      return this.#knockSoon();
    }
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
    if (this.isPatient) this.#join();
    else this.#show("idle", this.#farewell);
  }

  #join() {
    this.#stopKnocking();
    this.#show("joining", "");
    this.#listener.join(this.isPatient);
  }

  /** Returns whether the name can be used. */
  #takeName() {
    // Joiners and variation selectors shape emoji and some scripts, so they stay beside other letters than ASCII.
    const invisible = /(?![\u200c\u200d]|\p{VS})\p{DI}|(?<ascii>^|[ -~])[\u200c\u200d]+/gu;
    const name = oneLine(field.value.normalize().replace(invisible, "$<ascii>")).replace(/\s+/g, " ");
    const tooMany = excess(name, MAX_NAME_BYTES, MAX_NAME_CHARACTERS);
    const isBlank = !/[^\s\p{DI}\u2800]/u.test(name);
    if (isBlank || tooMany > 0) {
      setText(fault, isBlank ? "Please type your name, so that the others know who you are." : `That name is too long. Please shorten it by ${counted(tooMany, "character")}.`);
      field.focus();
      return false;
    }
    setText(fault, "");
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
