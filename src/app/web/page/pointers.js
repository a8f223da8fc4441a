// Everybody's pointer over the picture.

/** @import {Person, Place, Request} from "./link.js" */
import { find, make, tint } from "./dom.js";

const INTERVAL_MS = 50;
/** A pointer may be lost on its way, so one at rest is told again, and one that is not goes away. */
const REPEAT_MS = 1000;
const MAX_AGE_MS = 3500;
/** How long a pointer stays where a finger has left the picture. */
const TAP_MS = 3000;
const KEY_STEP = 0.02;
/** @type {Record<string, [number, number] | undefined>} */
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

const frame = find("frame", HTMLElement);
const layer = find("pointers", HTMLElement);

export class Pointers {
  /** How long the others' pointers wait here, as their voices do. */
  delay = 0;
  /** @type {Person} */
  own = { ssrc: 0, name: "" };
  #send;
  /** @type {Place} */
  #place = null;
  #told = -Infinity;
  #timer = 0;
  #lifted = 0;
  /** When the last pointer to come will be shown. None overtakes it when the delay falls. */
  #due = 0;
  /** @type {Map<number, {element: HTMLElement, expiry: number}>} */
  #shown = new Map();

  /** @param {(request: Request) => void} send */
  constructor(send) {
    this.#send = send;
    frame.onpointermove = frame.onpointerdown = ({ clientX, clientY }) => {
      clearTimeout(this.#lifted);
      const { left, top, width, height } = frame.getBoundingClientRect();
      this.#move([(clientX - left) / width, (clientY - top) / height]);
    };
    frame.onpointerleave = ({ pointerType }) => {
      this.#lifted = setTimeout(() => this.#move(null), pointerType === "mouse" ? 0 : TAP_MS);
    };
    // A swipe that turns into a scroll cancels the pointer.
    frame.onpointercancel = frame.onblur = () => this.#move(null);
    frame.onkeydown = (event) => {
      const [arrow, [x, y]] = [ARROWS[event.key], this.#place ?? [0.5, 0.5]];
      if (event.key === "Escape") this.#move(null);
      if (!arrow) return;
      event.preventDefault();
      const step = KEY_STEP * (event.shiftKey ? 5 : 1);
      this.#move([x + step * arrow[0], y + step * arrow[1]]);
    };
  }

  /** @param {Person & {at: Place}} pointer */
  take(pointer) {
    this.#due = Math.max(this.#due + 1, performance.now() + this.delay);
    setTimeout(() => this.#show(pointer), this.#due - performance.now());
  }

  /** @param {number[]} [gone] Everybody, by default. */
  remove(gone = [...this.#shown.keys()]) {
    gone.forEach((ssrc) => this.#show({ ssrc, name: "", at: null }));
  }

  /** @param {Place} place */
  #move(place) {
    const share = (/** @type {number} */ value) => Math.round(1e4 * Math.min(1, Math.max(0, value))) / 1e4;
    this.#place = place && [share(place[0]), share(place[1])];
    this.#show({ ...this.own, at: this.#place });
    this.#tellAfter(this.#told + INTERVAL_MS - performance.now());
  }

  /** @param {number} millis */
  #tellAfter(millis) {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => {
      this.#told = performance.now();
      this.#send({ type: "point", at: this.#place });
      this.#show({ ...this.own, at: this.#place });
      if (this.#place) this.#tellAfter(REPEAT_MS);
    }, Math.max(0, millis));
  }

  /** @param {Person & {at: Place}} pointer */
  #show({ ssrc, name, at }) {
    const known = this.#shown.get(ssrc);
    clearTimeout(known?.expiry);
    if (!at) {
      known?.element.remove();
      return void this.#shown.delete(ssrc);
    }
    const element = known?.element ?? layer.appendChild(tint(make("div", "pointer", make("bdi", "", name)), name));
    [element.style.left, element.style.top] = at.map((share) => `${100 * share}%`);
    element.classList.toggle("leftward", at[0] > 0.5);
    element.classList.toggle("upward", at[1] > 0.5);
    this.#shown.set(ssrc, { element, expiry: setTimeout(() => this.#show({ ssrc, name, at: null }), MAX_AGE_MS) });
  }
}
