// What a moderator can do. The server checks each command, so hiding the buttons protects nothing.

/** @import {Command, Member, Outcome, Send, Standing} from "./link.js" */
import { address } from "./address.js";
import { ask, find, findDialog, make, setText } from "./dom.js";
import { PRESENCE } from "./link.js";
import { closing, notify } from "./notices.js";
import { counted, sentence } from "./words.js";

/** @type {Record<string, [action: string, consequence: string] | undefined>} */
const QUESTIONS = {
  remove: ["Remove", "They can join again, unless you lock the room."],
  ban: ["Ban", "They cannot join again. Nobody new gets in with the invitation that they used either, nor without one from where they are."],
};

const dialog = findDialog("management");
const opener = find("manage", HTMLElement);
const news = find("management-news", HTMLElement);
const lock = find("lock", HTMLElement);
const record = find("record", HTMLElement);
const link = find("invitation", HTMLInputElement);

export class Moderator {
  isActive = false;
  #send;
  #lastId = 0;
  /** @type {Map<number, (outcome: Pick<Outcome, "error" | "invitation">) => void>} */
  #waiting = new Map();

  /** @param {Send} send */
  constructor(send) {
    this.#send = send;
    opener.onclick = () => {
      setText(news, "");
      dialog.showModal();
    };
    find("invite", HTMLElement).onclick = () => this.#invite();
    find("copy", HTMLElement).onclick = async () => {
      link.select();
      const isCopied = await navigator.clipboard?.writeText(link.value).then(() => true, () => false);
      setText(news, isCopied ? "The link is copied." : "Copy the selected link, and send it.");
    };
  }

  /** @param {Standing | undefined} standing It is undefined while we are not connected. */
  obey(standing) {
    this.isActive = standing?.role === "moderator";
    opener.hidden = !this.isActive;
    if (!standing || !this.isActive) {
      dialog.close();
      notify("hands", "");
      return this.#waiting.forEach((_, id) => this.takeOutcome({ id, error: "the connection was lost", invitation: null }));
    }
    setText(lock, standing.locked ? "Unlock the room" : "Lock the room");
    lock.onclick = () => this.#moderate(standing.locked ? "unlock" : "lock");
    setText(record, standing.recording ? "Stop recording" : "Start recording");
    record.onclick = () => this.#moderate(standing.recording ? "stop_recording" : "start_recording");
  }

  /**
   * Offers to let those speak who have raised a hand and cannot.
   * @param {Member[]} others
   */
  showHands(others) {
    const isAsking = (/** @type {Member} */ { presence }) => presence & PRESENCE.hand && presence & (PRESENCE.listener | PRESENCE.silenced);
    const [first, ...rest] = this.isActive ? others.filter(isAsking) : [];
    if (!first) return notify("hands", "");
    const text = `${isolated(first.name)} asks to speak${rest.length > 0 ? `, as well as ${counted(rest.length, "other")}` : ""}.`;
    const allow = () => this.actOn(first.name, first.presence & PRESENCE.listener ? "promote" : "unmute");
    notify("hands", text, { isCalm: true, actions: { "Let speak": allow, Later: () => document.getElementById("hands-notice")?.toggleAttribute("hidden", true) } });
  }

  /**
   * @param {string} name
   * @param {string} verb
   */
  async actOn(name, verb) {
    const [action, consequence = ""] = QUESTIONS[verb] ?? [];
    if (action && !(await ask([`${action} `, make("bdi", "", name), "?"], consequence, action))) return;
    const { error } = await this.#moderate(verb, name);
    if (verb !== "ban" || error) return;
    notify("command", `${isolated(name)} is banned.`, { isCalm: true, actions: { Undo: () => this.#moderate("unban", name), ...closing("command") } });
  }

  /** @param {Omit<Outcome, "type">} outcome */
  takeOutcome(outcome) {
    this.#waiting.get(outcome.id)?.(outcome);
    this.#waiting.delete(outcome.id);
  }

  async #invite() {
    const role = find("invited-role", HTMLSelectElement).value;
    const seconds = Number(find("invited-for", HTMLSelectElement).value);
    const { invitation } = await this.#command({ type: "invite", role, seconds });
    find("invited", HTMLElement).hidden = !invitation;
    link.value = invitation ? address.linkWith(invitation) : "";
    link.select();
  }

  /**
   * @param {string} verb
   * @param {string} [name]
   */
  #moderate(verb, name) {
    return this.#command({ type: "moderate", command: { verb, name } });
  }

  /**
   * Shows any failure.
   * @param {Command} command
   */
  async #command(command) {
    const id = ++this.#lastId;
    /** @type {Promise<Pick<Outcome, "error" | "invitation">>} */
    const answer = new Promise((resolve) => this.#waiting.set(id, resolve));
    if (this.isActive) this.#send({ ...command, id });
    else this.takeOutcome({ id, error: "the connection was lost", invitation: null });
    const outcome = await answer;
    const text = outcome.error ? `Not done. ${sentence(outcome.error)}` : "";
    if (dialog.open) setText(news, text);
    else notify("command", text, { actions: closing("command") });
    return outcome;
  }
}

/**
 * Keeps a right-to-left name from reordering the sentence around it.
 * @param {string} name
 */
function isolated(name) {
  return `\u2068${name}\u2069`;
}
