// Who is there, and who is talking.

/** @import {Person} from "./link.js" */
import { find, make, tint } from "./dom.js";

const list = find("people", HTMLElement);
const count = find("count", HTMLElement);

export class People {
  /** @type {Map<number, HTMLElement>} */
  #rows = new Map();

  /**
   * @param {Person[]} people
   * @param {number} own
   */
  show(people, own) {
    this.#rows = new Map(people.map(({ ssrc, name }) => [ssrc, this.#rows.get(ssrc) ?? row(name, ssrc === own)]));
    list.replaceChildren(...this.#rows.values());
    count.textContent = String(people.length);
  }

  /** @param {number[]} talking */
  showTalking(talking) {
    this.#rows.forEach((row, ssrc) => row.classList.toggle("talking", talking.includes(ssrc)));
  }
}

/**
 * @param {string} name
 * @param {boolean} isOwn
 */
function row(name, isOwn) {
  const avatar = tint(make("span", "avatar", ([...name][0] ?? "").toUpperCase()), name);
  avatar.ariaHidden = "true";
  return make("li", "", avatar, make("bdi", "", name), isOwn ? make("span", "quiet", "you") : "", make("span", "talks", "talking"));
}
