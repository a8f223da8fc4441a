// How loud, and from which side, the visitor wants to hear each of the others. It is remembered by name.

import { recall, remember } from "./storage.js";

/** @typedef {{name: string, percent: number, isMuted: boolean, pan: number}} Volume */

/** The most that a room mixes with. */
export const MAX_IN_USE = 32;
const MAX_REMEMBERED = 500;

export class Volumes {
  /**
   * With the name in lower case. The last to change comes first.
   * @type {Volume[]}
   */
  #all = recall("volumes", /** @type {Volume[]} */ ([])).filter(
    (volume) => typeof volume?.name === "string" && Number.isInteger(volume.percent) && volume.percent >= 0 && volume.percent <= 200,
  ).map((volume) => ({ ...volume, pan: Number.isInteger(volume.pan) && Math.abs(volume.pan) <= 100 ? volume.pan : 0 }));

  /** @param {string} name */
  of(name) {
    const key = name.toLowerCase();
    return this.#all.find((volume) => volume.name === key) ?? { name: key, percent: 100, isMuted: false, pan: 0 };
  }

  /**
   * @param {string} name
   * @param {Partial<Volume>} change
   */
  set(name, change) {
    const volume = { ...this.of(name), ...change };
    const others = this.#all.filter((other) => other.name !== volume.name).slice(0, MAX_REMEMBERED - 1);
    this.#all = volume.percent === 100 && !volume.isMuted && volume.pan === 0 ? others : [volume, ...others];
    remember("volumes", this.#all);
  }

  /**
   * The volumes to send. Those of absent people fill the places left, and so hold from their first word.
   * @param {string[]} present
   */
  choose(present) {
    const keys = new Set(this.#all.length > 0 ? present.map((name) => name.toLowerCase()) : []);
    const here = this.#all.filter(({ name }) => keys.has(name));
    const chosen = [...here, ...this.#all.filter(({ name }) => !keys.has(name))].slice(0, MAX_IN_USE);
    const fader = (/** @type {Volume} */ { name, percent, isMuted, pan }) => /** @type {[string, number, number]} */ ([name, isMuted ? 0 : percent, pan]);
    return { faders: chosen.map(fader), areTooMany: here.length > MAX_IN_USE };
  }
}
